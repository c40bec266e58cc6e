"""The LightningDataModule: one fold of a data set."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Subset

from ictal.core.errors import IctalError
from ictal.core.loading import ConfigLike, Overrides, load_config, with_split
from ictal.core.parallel import usable_cores
from ictal.data.dataset import Data
from ictal.features.table import FeatureTable, feature_table
from ictal.models.initial_weights import fitted_to_init, origin_of
from ictal.models.window_models import pooled_shape
from ictal.signal.balancing import training_labels, training_weights
from ictal.signal.cache import Cache
from ictal.signal.folds import Fold, Split, fold_seed
from ictal.signal.labelled import NoLabelsError, load_windows
from ictal.signal.preprocessor import Preprocessor
from ictal.signal.splits import SPLITS, make_split
from ictal.training.batches import Batch, CachedBatches, FromCache, FromFiles, OrderedBatches, Side, TrainingBatches
from ictal.training.samplers import EpochSampler, InOrder, batch_size_for, plan_epochs
from ictal.training.supply import Supply
from ictal.transforms.planes import windows_per_batch

_MOST_WORKERS = 8
_FEATURE_BATCH = 256
_UNLABELLED = "unlabelled"


def worker_options(asked: int | None, device: torch.device) -> dict[str, Any]:
    """A loader's arguments for `train.workers`.

    Unasked, workers are only forked. A spawned one runs the user's script again, which needs a `__main__` guard.
    """
    if asked is not None:
        return {"num_workers": asked, "persistent_workers": asked > 0}
    count = min(_MOST_WORKERS, usable_cores() - 1)
    if device.type != "cuda" or sys.platform != "linux" or not count:
        return {}
    return {"num_workers": count, "persistent_workers": True, "multiprocessing_context": "fork"}


class DataModule(LightningDataModule):
    """One fold of a data set, for any Lightning `Trainer` or a plain torch loop.

    A batch unpacks as `inputs, labels`, with inputs of `[batch, *input_shape]`. Where the config has a baseline,
    the batch also has `baselines`. Training batches are balanced as the config says. The validation loader has up
    to `watched_per_class` windows of each class. The test and predict loaders stream every test window once from
    the files, as microvolts.

    `train_dataset`, `val_dataset` and `test_dataset` are the sides as plain torch data sets, each with `patients`.
    EEG without labels has all of its windows on the training side and on the test side, with the label -1.

    Args:
        config: A shipped name, a YAML path, a mapping, or what `load_config` returned.
        data: A path, a `Recording`, or a list of either.
        split: As for `evaluate`; `"all"` keeps no test side.
        folds: How many folds the split has.
        fold: Which of them, counted from 0.
        test_data: Test on this, and train on all of `data`.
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
        data: Data,
        *,
        split: str | None = None,
        folds: int | None = None,
        fold: int = 0,
        test_data: Data | None = None,
        unlabelled: bool = False,
        overrides: Overrides = None,
    ) -> None:
        settings = load_config(config, with_split(overrides, None if split == "all" else split, folds))
        if not settings.uses_network:
            raise IctalError(f"Config {config} uses a scikit-learn classifier. Run it with ictal.evaluate.")
        settings = fitted_to_init(settings)
        try:
            windows = load_windows(settings, data, test_data, unlabelled=unlabelled)
        except NoLabelsError:
            windows = load_windows(settings, data, test_data, unlabelled=True)
            unlabelled = True
        stage = Preprocessor(settings, windows, Cache(settings.cache))
        if unlabelled:
            rows = np.arange(len(windows.table))
            is_external = windows.external[windows.table["recording"]]
            own = rows[~is_external]
            test = rows[windows.table["scored"].to_numpy() & (is_external == is_external.any())]
            self._hold(stage, _UNLABELLED, 1, Fold(0, own, rows[:0], test, own, fold_seed(settings.seed, 0)))
        else:
            chosen = make_split(windows, settings, "all" if split == "all" else None)
            self._hold(stage, chosen.name, len(chosen.tests), chosen.fold(fold))

    @classmethod
    def of_fold(cls, stage: Preprocessor, supply: Supply | None, split: Split, fold: Fold) -> "DataModule":
        """For `evaluate` and `train`, which read the data once for all their folds."""
        data = cls.__new__(cls)
        data._hold(stage, split.name, len(split.tests), fold)
        data._supply = supply
        return data

    def _hold(self, stage: Preprocessor, split: str, n_folds: int, fold: Fold) -> None:
        super().__init__()
        self.config = stage.config
        self.windows = stage.windows
        self.stage = stage
        self.fold = fold
        self.split = split
        self.n_folds = n_folds
        self.features: FeatureTable | None = None
        self._supply: Supply | None = None
        self._sampler: EpochSampler | None = None

    @property
    def split_kind(self) -> type[Split]:
        """Return the class of its split, whose attributes say what results mean."""
        return SPLITS[self.split]

    @property
    def classes(self) -> tuple[str, ...]:
        """A label is a place in this; -1 marks a test window without a class."""
        return self.windows.classes

    @property
    def channels(self) -> tuple[str, ...]:
        return self.windows.channels

    @property
    def patients(self) -> dict[str, list[str]]:
        """The names on each side: `train`, `validation` and `test`."""
        return {side: self.windows.patients_in(getattr(self.fold, side)) for side in ("train", "validation", "test")}

    @property
    def batch_size(self) -> int:
        """Of a training batch. Lightning's Tuner may change it."""
        return batch_size_for(self.config, self.windows.labels[self.fold.train])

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

    def _side(self, rows: np.ndarray) -> Side:
        """It reads the mapped cache, so that it can go to a loader's workers."""
        supply = self._prepared()
        if isinstance(supply, Supply):
            stage = self.stage
            if self.windows.external[supply.recording[rows]].any():  # test data that came apart is not cached unasked
                as_own = replace(self.windows, external=np.zeros_like(self.windows.external))
                stage = Preprocessor(self.config, as_own, self.stage.cache)
                stage.run()
            supply = Supply(stage)
        side = Side(CachedBatches(supply, rows, self.windows.labels[rows]), self.windows)
        side.owner = self
        return side

    @cached_property
    def train_dataset(self) -> Side:
        return self._side(self.fold.train)

    @cached_property
    def val_dataset(self) -> Side:
        return self._side(self.fold.validation)

    @cached_property
    def test_dataset(self) -> Side:
        return self._side(self.fold.test)

    @property
    def unseen_patients(self) -> set[str]:
        """The test patients, if the split promises that training never saw them."""
        sides = self.patients
        return set(sides["test"]) - {*sides["train"], *sides["validation"]}

    @property
    def input_shape(self) -> tuple[int, ...]:
        """Of one training window: `(channels, samples)`, or its images or features if the cache holds those."""
        if self.config.features:
            return tuple(self._prepared()[self.fold.train[:1]].shape[1:])
        per_channel = self.config.transform.shape if self.stage.kind == "images" else (self.config.n_times,)
        return len(self.channels), *per_channel

    @property
    def planes_shape(self) -> tuple[int, int, int]:
        """`(planes, frequencies, frames)`: what your own network is given for each window."""
        return pooled_shape(self.config)

    @property
    def _device(self) -> torch.device:
        return self.trainer.strategy.root_device if self.trainer else torch.device("cpu")

    @property
    def _place(self) -> tuple[int, int]:
        """This process's rank, and how many there are."""
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def _prepared(self) -> Supply | FeatureTable:
        if features := self.config.features:
            if self.features is None:
                cache = self.stage.cache
                self.features = feature_table(
                    self.config, features, self.windows, cache, self.fold.train, self.fold.needed
                )
            return self.features
        if self._supply is None:
            self.stage.run(str(self._device))
            self._supply = Supply(self.stage)
        return self._supply

    def prepare_data(self) -> None:
        """The preprocessing stage: fill the cache with whatever it lacks."""
        self._prepared()

    def setup(self, stage: str | None = None) -> None:
        """Open the cache. The loaders do this themselves where nobody has."""
        self._prepared()

    def _training_labels(self) -> np.ndarray:
        return training_labels(self.windows, self.fold.train, self.config.split.shuffle_labels, self.fold.seed)

    @property
    def sampler(self) -> EpochSampler:
        rank, processes = self._place
        if self._sampler is None or (self._sampler.rank, self._sampler.num_replicas) != (rank, processes):
            labels = self._training_labels()
            origin = origin_of(self.config)
            is_fine_tuning = origin is not None and origin.is_fine_tuning
            weights = training_weights(self.config, self.windows, self.fold.train, labels, is_fine_tuning)
            epochs = plan_epochs(self.config, labels, processes)
            self._sampler = EpochSampler(labels, weights, self.config, epochs, self.fold.seed, rank, processes)
        return self._sampler

    def _loader(self, batches: Any, sampler: Any = None, **options: Any) -> DataLoader:
        batches.owner = self
        if sampler and getattr(self.trainer, "overfit_batches", 0):  # Lightning would put its own in that place
            batches = Subset(batches, list(sampler))
            sampler = None
        generator = torch.Generator()  # or the loader would draw on the random numbers that augmentation uses
        return DataLoader(batches, batch_size=None, sampler=sampler, generator=generator, **options)

    def _cached(self, rows: np.ndarray, device: torch.device | None = None) -> CachedBatches:
        """With their real baselines and labels. They are cut on `device`, or wherever the last ones were."""
        supply = self._prepared()
        if device and isinstance(supply, Supply):
            supply.settle(device, self.fold.refit)
        return CachedBatches(supply, rows, self.windows.labels[rows])

    def train_dataloader(self) -> DataLoader:
        return self.training_loader(self._device)

    def training_loader(self, device: torch.device) -> DataLoader:
        """Its batches are cut on `device` if the signals fit there; else on the CPU, by any workers that suit it."""
        train = self.fold.train
        labels = self._training_labels()
        supply = self._prepared()
        on_cpu = worker_options(self.config.train.workers, device) | {"pin_memory": device.type == "cuda"}
        if isinstance(supply, FeatureTable):
            return self._loader(CachedBatches(supply, train, labels), self.sampler, **on_cpu)
        supply.settle(device, self.fold.refit)
        if supply.holds(train) and not self.config.train.workers:
            return self._loader(TrainingBatches(self.stage, supply, train, labels, self.fold.seed), self.sampler)
        batches = TrainingBatches(self.stage, Supply(self.stage), train, labels, self.fold.seed)
        return self._loader(batches, self.sampler, **on_cpu)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        """Every process watches the same windows, so that none is counted twice or left waiting."""
        rng = np.random.default_rng(self.fold.seed)
        labels = self.windows.labels[self.fold.validation]
        watched = []
        for label in range(len(self.classes)):
            watched.append(rng.permutation(self.fold.validation[labels == label])[: self.watched_per_class])
        rows = np.sort(np.concatenate(watched))
        if not len(rows):
            return []
        return self._loader(self._cached(rows, self._device), InOrder(len(rows), self.batch_size))

    def from_cache(self, rows: np.ndarray, device: torch.device | None = None) -> OrderedBatches:
        """This process's share of any sorted rows of the window table, but for those of test data that came apart."""
        size = _FEATURE_BATCH
        if not self.config.features:
            size = windows_per_batch(self.config, len(self.channels), device or self._device)
        return FromCache(self._cached(rows, device or self._device), self.windows, size, self._place)

    def test_batches(self) -> OrderedBatches:
        """This process's share of the test side."""
        if self.config.features:
            return self.from_cache(self.fold.test)
        size = windows_per_batch(self.config, len(self.channels), self._device)
        return FromFiles(self.windows, self.fold.test, size, self._place)

    def one_by_one(self, rows: np.ndarray) -> Iterator[tuple[int, Batch]]:
        """Each of a few sorted `rows` with its batch, from the cache if that has it."""
        batches: OrderedBatches = FromFiles(self.windows, rows, 1, (0, 1))
        if not self.windows.external[self.windows.table["recording"].to_numpy()[rows]].any():
            batches = FromCache(self._cached(rows), self.windows, 1, (0, 1))
        return zip(batches.rows.tolist(), batches, strict=True)

    def test_dataloader(self) -> DataLoader:
        if not len(self.fold.test):
            raise IctalError('The split "all" has no test side. Use split="pid", or pass test_data.')
        return self._loader(self.test_batches(), pin_memory=self._device.type == "cuda")

    def predict_dataloader(self) -> DataLoader:
        """The test side again; `describe` says which windows those are."""
        return self.test_dataloader()

    def describe(self) -> Any:
        """A table of this process's test windows, in the loaders' order: patient, recording, times and label."""
        return self.windows.describe(self.test_batches().rows)

    def state_dict(self) -> dict[str, Any]:
        """Loader workers draw an epoch's batches before Lightning says which epoch it is, so that is kept here."""
        epoch = self.trainer.current_epoch + 1 if self.trainer else self.sampler.epoch
        return {"epoch": epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.sampler.epoch = state_dict["epoch"]
