"""`ictal.DataModule`: one fold of a data set, with its loaders. `batches.py` makes the batches."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Subset

from ictal.config.loading import ConfigLike, Overrides, load_config, with_split
from ictal.datasets.loading import DataInput
from ictal.features.table import FeatureTable, feature_table
from ictal.inference.predictions import share_timelines
from ictal.models.initial_weights import fitted_to_init, model_to_fine_tune
from ictal.models.window_models import pooled_shape
from ictal.preprocessing.cache import Cache
from ictal.preprocessing.preprocessor import Preprocessor
from ictal.preprocessing.windows import NoLabelsError, load_windows
from ictal.splits.balancing import training_labels, training_weights
from ictal.splits.base import Fold, Split, fold_seed
from ictal.splits.kinds import SPLITS, make_split
from ictal.training.batches import CachedBatches, FileBatches, FileLoader, TrainingBatches, WindowDataset
from ictal.training.cuda_graph import CAPTURES_BESIDE_THREADS
from ictal.training.samplers import EpochSampler, InOrderSampler, batch_size_for, plan_epochs
from ictal.training.window_loader import WindowLoader
from ictal.transforms.planes import windows_per_batch
from ictal.utils.errors import IctalError
from ictal.utils.parallel import can_fork, exit_with_parent, usable_cores

_MAX_WORKERS = 8
_MIN_WINDOWS_FOR_WORKERS = 1000  # fewer are read in about the time that workers take to start and stop
_FEATURE_BATCH_SIZE = 256
_UNLABELLED = "unlabelled"


def _forked_workers(count: int) -> dict[str, Any]:
    """Return a loader's arguments for up to `count` workers that nobody has asked for.

    Those are only ever forked, as a spawned one would run the user's script again.
    """
    if count < 1 or usable_cores() < 2 or not can_fork():
        return {}
    options = {"num_workers": min(count, _MAX_WORKERS), "multiprocessing_context": "fork"}
    return options | {"worker_init_fn": lambda _: exit_with_parent()}


def worker_options(asked: int | None, device: torch.device) -> dict[str, Any]:
    """Return the arguments of a training loader that cuts on the CPU, for `train.workers`."""
    if asked is not None:
        return {"num_workers": asked, "persistent_workers": asked > 0}
    options = _forked_workers(usable_cores() - 1 if device.type == "cuda" else 0)
    return options | {"persistent_workers": True} if options else {}


class DataModule(LightningDataModule):
    """One fold of a data set, for any Lightning `Trainer` or a plain torch loop.

    A batch unpacks as `inputs, labels`, with inputs of `[batch, *input_shape]`. With a baseline spectrum in the config,
    the batch also has `baselines`. Training batches are balanced as the config says. The validation loader has up
    to `watched_per_class` windows of each class. The test and predict loaders stream every test window once from
    the files, as microvolts.

    `train_dataset`, `val_dataset` and `test_dataset` are plain torch data sets, each with `patients`.
    EEG without labels has all of its windows in both the training set and the test set, with the label -1.

    Args:
        config: A shipped config's name, a YAML path, a mapping, or what `load_config` returned.
        data: A path, a `Recording`, or a list of either.
        split: As for `evaluate`; `"all"` keeps no test set.
        folds: How many folds the split has.
        fold: The fold to use, counted from 0.
        test_data: A separate test set. All of `data` is then the training set.
        unlabelled: Use every recording without its labels, as is done anyway where none has any.
        overrides: Config values by dotted key.

    Returns:
        The data, with `classes`, `channels`, `input_shape`, `planes_shape`, `n_folds` and `patients`.

    Example:
        >>> data = ictal.DataModule("detection", "my-eeg", split="pid", folds=2, fold=0)
        >>> data.classes, sorted(data.patients)
        (('background', 'seizure'), ['test', 'train', 'validation'])
    """

    watched_per_class = 1024

    def __init__(
        self,
        config: ConfigLike,
        data: DataInput,
        *,
        split: str | None = None,
        folds: int | None = None,
        fold: int = 0,
        test_data: DataInput | None = None,
        unlabelled: bool = False,
        overrides: Overrides = None,
    ) -> None:
        settings = load_config(config, with_split(overrides, None if split == "all" else split, folds))
        if not settings.uses_network:
            raise IctalError(f"Config {config} uses a scikit-learn classifier. Run it with ictal.evaluate.")
        settings = fitted_to_init(settings)
        try:
            windows = load_windows(settings, data, test_data, unlabelled=unlabelled, to_test=split != "all")
        except NoLabelsError:
            windows = load_windows(settings, data, test_data, unlabelled=True, to_test=split != "all")
            unlabelled = True
        preprocessor = Preprocessor(settings, windows, Cache(settings.cache))
        if unlabelled:
            rows = np.arange(len(windows.table))
            is_external = windows.external[windows.table["recording"]]
            train = rows[~is_external]
            test = rows[windows.table["scored"].to_numpy() & (is_external == is_external.any())]
            self._set_up(
                preprocessor, _UNLABELLED, 1, Fold(0, train, rows[:0], test, train, fold_seed(settings.seed, 0))
            )
        else:
            chosen = make_split(windows, settings, "all" if split == "all" else None)
            self._set_up(preprocessor, chosen.name, len(chosen.tests), chosen.fold(fold))

    @classmethod
    def of_fold(
        cls, preprocessor: Preprocessor, window_loader: WindowLoader | None, split: Split, fold: Fold
    ) -> "DataModule":
        """Make the DataModule of one training of `evaluate` or `train`, which read the data once for all folds."""
        data = cls.__new__(cls)
        data._set_up(preprocessor, split.name, len(split.tests), fold)
        data._window_loader = window_loader
        data._shares_loader = True
        return data

    def _set_up(self, preprocessor: Preprocessor, split: str, n_folds: int, fold: Fold) -> None:
        super().__init__()
        self.config = preprocessor.config
        self.windows = preprocessor.windows
        self.preprocessor = preprocessor
        self.fold = fold
        self.split = split
        self.n_folds = n_folds
        self.features: FeatureTable | None = None
        self._window_loader: WindowLoader | None = None
        self._shares_loader = False  # with a run's other trainings, after the last of which the run frees it
        self._sampler: EpochSampler | None = None

    @property
    def split_kind(self) -> type[Split]:
        """Return the class of its split, whose attributes say what results mean."""
        return SPLITS[self.split]

    @property
    def classes(self) -> tuple[str, ...]:
        """The classes' names. A label is an index into them, and -1 marks a test window without a class."""
        return self.windows.classes

    @property
    def channels(self) -> tuple[str, ...]:
        return self.windows.channels

    @property
    def patients(self) -> dict[str, list[str]]:
        """The patients' names in the `train`, `validation` and `test` sets."""
        return {side: self.windows.patients_in(getattr(self.fold, side)) for side in ("train", "validation", "test")}

    @cached_property
    def _rows_per_length(self) -> float:
        return SPLITS.get(self.split, Split).rows_per_length(self.windows, self.config, self.fold.train)

    @property
    def batch_size(self) -> int:
        """The windows in a batch: for each process if given, and for all if automatic. The Tuner may change it."""
        return batch_size_for(self.config, self.windows.labels[self.fold.train], self._rows_per_length)

    @batch_size.setter
    def batch_size(self, size: int) -> None:
        self.config = self.config.model_copy(
            update={"train": self.config.train.model_copy(update={"batch_size": size})}
        )
        self._sampler = None

    def require_labels(self) -> None:
        if self.split == _UNLABELLED:
            raise IctalError(
                "This data has no labels, so nothing can be trained or tested on it. Add annotations, events.tsv "
                "files or a table of seizures; 'ictal inspect' shows what was found."
            )

    def _dataset(self, rows: np.ndarray) -> WindowDataset:
        """Make a data set that reads the mapped cache, so that it can go to a loader's workers."""
        source = self._source()
        if isinstance(source, WindowLoader):
            preprocessor = self.preprocessor
            if not self.is_cached(rows).all():  # external test data is cached only for this
                all_cached = replace(self.windows, external=np.zeros_like(self.windows.external))
                preprocessor = Preprocessor(self.config, all_cached, preprocessor.cache)
                preprocessor.run()
            source = WindowLoader(preprocessor)
        dataset = WindowDataset(source, rows, self.windows)
        dataset.datamodule = self
        return dataset

    @cached_property
    def train_dataset(self) -> WindowDataset:
        return self._dataset(self.fold.train)

    @cached_property
    def val_dataset(self) -> WindowDataset:
        return self._dataset(self.fold.validation)

    @cached_property
    def test_dataset(self) -> WindowDataset:
        return self._dataset(self.fold.test)

    @property
    def input_shape(self) -> tuple[int, ...]:
        """The shape of one training window: `(channels, samples)`, or that of its images or features if cached."""
        if self.config.features:
            return tuple(self._source()[self.fold.train[:1]].shape[1:])
        per_channel = self.config.transform.shape if self.preprocessor.kind == "images" else (self.config.n_times,)
        return len(self.channels), *per_channel

    @property
    def planes_shape(self) -> tuple[int, int, int]:
        """The shape `(planes, frequencies, frames)` that a custom network is given for each window."""
        return pooled_shape(self.config)

    @property
    def _device(self) -> torch.device:
        """The Trainer's device while it runs. Afterwards Lightning has moved the module back to the CPU."""
        if self.trainer and not self.trainer.state.stopped:
            return self.trainer.strategy.root_device
        return torch.device("cpu")

    @property
    def _rank_and_world_size(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def is_cached(self, rows: np.ndarray) -> np.ndarray:
        """Say for each row whether the cache holds its signal or images: it holds all but external test data."""
        return ~self.windows.external[self.windows.table["recording"].to_numpy()[rows]]

    def _source(self) -> WindowLoader | FeatureTable:
        """Fill the cache if need be, and return what reads a network's inputs from it."""
        if features := self.config.features:
            if self.features is None:
                cache = self.preprocessor.cache
                self.features = feature_table(
                    self.config, features, self.windows, cache, self.fold.train, self.fold.needed
                )
            return self.features
        if self._window_loader is None:
            self.preprocessor.run(str(self._device))
            self._window_loader = WindowLoader(self.preprocessor)
        return self._window_loader

    def _source_on(self, device: torch.device) -> WindowLoader | FeatureTable:
        source = self._source()
        if isinstance(source, WindowLoader):
            source.keep_on(device, self.preprocessor, self.fold.refit)
        return source

    def prepare_data(self) -> None:
        """Fill the cache with whatever it lacks."""
        self._source()

    def setup(self, stage: str | None = None) -> None:
        """Open the cache. The loaders do this themselves where nobody has."""
        self._source()

    def teardown(self, stage: str | None = None) -> None:
        """Give back the device's memory that the signals take. The next loader puts them there again."""
        if self._window_loader and not self._shares_loader:
            self._window_loader.release()

    def on_exception(self, exception: BaseException) -> None:
        self.teardown()

    def _training_labels(self) -> np.ndarray:
        return training_labels(self.windows, self.fold.train, self.config.split.shuffle_labels, self.fold.seed)

    @property
    def sampler(self) -> EpochSampler:
        """The sampler that draws this process's balanced training batches."""
        rank, processes = self._rank_and_world_size
        if self._sampler is None or (self._sampler.rank, self._sampler.num_replicas) != (rank, processes):
            labels = self._training_labels()
            is_fine_tuning = model_to_fine_tune(self.config) is not None
            weights = training_weights(self.config, self.windows, self.fold.train, labels, is_fine_tuning)
            epochs = plan_epochs(self.config, labels, processes, self._rows_per_length)
            self._sampler = EpochSampler(
                labels, weights, self.config, epochs, self.fold.seed, rank, processes, self._rows_per_length
            )
        return self._sampler

    def _loader(self, batches: Any, sampler: Any, kind: Any = DataLoader, **options: Any) -> DataLoader:
        batches.datamodule = self
        if sampler and getattr(self.trainer, "overfit_batches", 0):  # Lightning would put its own sampler there
            batches = Subset(batches, list(sampler))
            sampler = None
        generator = torch.Generator()  # or the loader would draw on the random numbers that augmentation uses
        return kind(batches, batch_size=None, sampler=sampler, generator=generator, **options)

    def train_dataloader(self) -> DataLoader:
        return self.training_loader(self._device)

    def training_loader(self, device: torch.device) -> DataLoader:
        """Return the loader of training batches. They are cut on `device` if the signals fit there, else on the CPU."""
        train = self.fold.train
        labels = self._training_labels()
        source = self._source_on(device)
        pins_memory = device.type == "cuda" and CAPTURES_BESIDE_THREADS
        options = worker_options(self.config.train.workers, device) | {"pin_memory": pins_memory}
        if isinstance(source, FeatureTable):
            return self._loader(CachedBatches(source, train, labels), self.sampler, **options)
        if source.holds(train) and not self.config.train.workers:
            options = {}
        else:
            source = WindowLoader(self.preprocessor)
        batches = TrainingBatches(self.preprocessor, source, train, labels, self.fold.seed)
        return self._loader(batches, self.sampler, **options)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        """Return a sample of each class. Every process gets the same, so that none is counted twice or left waiting."""
        rng = np.random.default_rng(self.fold.seed)
        labels = self.windows.labels[self.fold.validation]
        watched = []
        for label in range(len(self.classes)):
            watched.append(rng.permutation(self.fold.validation[labels == label])[: self.watched_per_class])
        rows = np.sort(np.concatenate(watched))
        return self.cache_loader(rows, self._device, self.batch_size) if len(rows) else []

    def share_of(self, rows: np.ndarray) -> np.ndarray:
        """Return this process's share of sorted `rows`: whole timelines, each in the order of time."""
        parts = share_timelines(self.windows.by_timeline(rows), *self._rank_and_world_size)
        return np.concatenate([rows[:0], *(timeline_rows for _, timeline_rows in parts)])

    def cache_loader(self, rows: np.ndarray, device: torch.device, batch_size: int | None = None) -> DataLoader:
        """Return a loader of `rows` in their order, cut on `device`. Half precision moves a score's third digit."""
        if batch_size is None:
            batch_size = _FEATURE_BATCH_SIZE
            if not self.config.features:
                batch_size = windows_per_batch(self.config, len(self.channels), device)
        batches = CachedBatches(self._source_on(device), rows, self.windows.labels[rows])
        return self._loader(batches, InOrderSampler(len(rows), batch_size))

    def file_loader(self, rows: np.ndarray, device: torch.device, in_order: bool = False) -> DataLoader:
        """Return a loader that streams `rows` from the files. Its workers' batches mingle, unless it is `in_order`."""
        parts = self.windows.by_timeline(np.sort(rows))
        is_much = sum(len(timeline.starts) for timeline, _ in parts) >= _MIN_WINDOWS_FOR_WORKERS
        n_workers = min(1 if in_order else usable_cores(), len(parts)) if is_much else 0
        batches = FileBatches(self.windows, parts, windows_per_batch(self.config, 1, device))
        return self._loader(batches, None, FileLoader, **_forked_workers(n_workers))

    def test_dataloader(self) -> DataLoader:
        """Return this process's share of the test set, in the order that `describe` gives."""
        if not len(self.fold.test):
            raise IctalError('The split "all" has no test set. Use split="pid", or pass test_data.')
        if self.config.features:
            return self.cache_loader(self.share_of(self.fold.test), self._device)
        return self.file_loader(self.share_of(self.fold.test), self._device, in_order=True)

    def predict_dataloader(self) -> DataLoader:
        return self.test_dataloader()

    def describe(self) -> Any:
        """Return a table of this process's test windows, in the loaders' order: patient, recording, times and label."""
        return self.windows.describe(self.share_of(self.fold.test))

    def state_dict(self) -> dict[str, Any]:
        """Keep the next epoch's number: a loader's workers draw its batches before Lightning says which it is."""
        epoch = self.trainer.current_epoch + 1 if self.trainer else self.sampler.epoch
        return {"epoch": epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.sampler.epoch = state_dict["epoch"]


def find_datamodule(trainer: Any, loaders: Any = None) -> DataModule | None:
    """Return the DataModule that a Trainer's `loaders` come from, or else the one that it was given, if ours."""
    loader = loaders[0] if isinstance(loaders, list | tuple) and loaders else loaders
    dataset = getattr(loader, "dataset", None)
    while isinstance(dataset, Subset):
        dataset = dataset.dataset
    data = getattr(dataset, "datamodule", None) or trainer.datamodule
    return data if isinstance(data, DataModule) else None
