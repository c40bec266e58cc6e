"""How a batch is made: cut from the cache for training and validation, or streamed from the files for a test.

For a training batch, `samplers.py` chooses the windows, `TrainingBatches` here has `window_loader.py` cut them, and
`DataModule.training_loader` joins the two. `augment/signal.py` then changes the windows, in the training step.
"""

import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, get_worker_info

from ictal.augment.baselines import ClipBaselines
from ictal.augment.onsets import OnsetSplicer, to_device
from ictal.data.problems import add_problems
from ictal.features.table import FeatureTable
from ictal.inference.predictions import TimelineRows, share_timelines
from ictal.preprocessing.preprocessor import Preprocessor
from ictal.preprocessing.windows import Windows
from ictal.training.window_loader import WindowLoader
from ictal.utils.errors import IctalError
from ictal.utils.parallel import SharedBuffer


class Batch:
    """A batch that unpacks as `inputs, labels`, and carries more beside them.

    It is no list, as libraries that move a list to a device would build a new one without the rest.

    Attributes:
        baselines: Each window's baseline spectrum, `[windows, channels, bins]`, if the config has those.
        rows: Each window's row of the window table.
        statuses: Whether each window is usable, or why not. Only a batch from the files has them.
    """

    def __init__(
        self, tensors: Sequence[Tensor], baselines: Tensor | None = None, rows: Any = None, statuses: Any = None
    ) -> None:
        self.tensors = list(tensors)
        self.baselines = baselines
        self.rows = rows
        self.statuses = statuses

    def __len__(self) -> int:
        return len(self.tensors)

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self.tensors)

    def __getitem__(self, place: Any) -> Any:
        return self.tensors[place]

    def _apply(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        baselines = None if self.baselines is None else change(self.baselines)
        return Batch([change(tensor) for tensor in self.tensors], baselines, self.rows, self.statuses)

    def to(self, *where: Any, **options: Any) -> "Batch":
        """Copy the batch to a device, without waiting for a GPU. Lightning asks for that only of a bare tensor."""
        if where and str(where[0]).startswith("cuda"):
            options.setdefault("non_blocking", True)
        return self._apply(lambda tensor: tensor.to(*where, **options))

    def pin_memory(self) -> "Batch":
        return self._apply(Tensor.pin_memory)


def inputs_and_labels(batch: Batch | Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
    """Split a batch into all that a model is given, baselines included, and the labels."""
    *inputs, labels = batch
    if isinstance(batch, Batch) and batch.baselines is not None:
        inputs.append(batch.baselines)
    return inputs, labels


def model_inputs(arguments: Sequence[Any]) -> list[Tensor]:
    """Return what a model is given, from the `arguments` of a call: a whole batch, or its arrays without labels."""
    if len(arguments) == 1 and not isinstance(arguments[0], Tensor | np.ndarray):
        return inputs_and_labels(arguments[0])[0]
    return [torch.tensor(given, dtype=torch.float32) if isinstance(given, np.ndarray) else given for given in arguments]


class KnowsDataModule:
    """A data set that names its DataModule, so that a Trainer which is given only a loader still knows the patients."""

    datamodule: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"datamodule": None}  # a loader's workers have no use for it


class CachedBatches(KnowsDataModule, Dataset[Batch]):
    """Batches from the cache, as it holds them. An index is an array of places in `rows`, and gives a whole batch."""

    def __init__(self, source: WindowLoader | FeatureTable, rows: np.ndarray, labels: np.ndarray) -> None:
        self.source = source
        self.rows = rows
        self.labels = labels.astype(np.int64)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, picks: np.ndarray) -> Batch:
        rows = self.rows[picks]
        inputs = torch.as_tensor(self.source[rows])
        baselines = self.source.baselines(rows) if isinstance(self.source, WindowLoader) else None
        return Batch([inputs, to_device(self.labels[picks], inputs.device)], baselines, rows)


class TrainingBatches(CachedBatches):
    """Batches from the cache, with spliced onsets and substituted baselines where the config has those."""

    source: WindowLoader

    def __init__(
        self, preprocessor: Preprocessor, source: WindowLoader, train: np.ndarray, labels: np.ndarray, seed: int
    ) -> None:
        super().__init__(source, train, labels)
        windows = preprocessor.windows
        share = preprocessor.config.augment.onsets if windows.task.target_is_seizure else 0
        self.seed = seed
        self.onsets = OnsetSplicer(windows, train, labels, share) if share else None
        self.clip_baselines = preprocessor.baselines and ClipBaselines(preprocessor.baselines, windows, train, seed)

    def __getitem__(self, picks: np.ndarray) -> Batch:
        batch = super().__getitem__(picks)
        rng = np.random.default_rng([self.seed, zlib.crc32(picks.tobytes())])  # a resumed run draws the same
        if self.onsets:
            self.onsets.splice(batch[0], picks, self.source.__getitem__, rng)
        if self.clip_baselines and batch.baselines is not None:
            self.clip_baselines.substitute(batch.baselines, batch.rows, rng)
        return batch


class WindowDataset(KnowsDataModule, Dataset[tuple[Tensor, ...]]):
    """The training, validation or test set: its windows in order, none balanced or augmented.

    An item is `input, label`, with an input of the DataModule's `input_shape`, and -1 for a window without a class.
    `patients` says whose each window is.
    """

    def __init__(self, source: WindowLoader | FeatureTable, rows: np.ndarray, windows: Windows) -> None:
        self._batches = CachedBatches(source, rows, windows.labels[rows])
        self._table = windows.describe(rows)
        self.patients = windows.patient_of(rows)

    def __len__(self) -> int:
        return len(self._batches)

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        return tuple(values[0] for values in self._batches[np.array([int(index)])])

    def baseline(self, index: int) -> Tensor | None:
        """Return that window's baseline spectrum, `[channels, bins]`, or None if the config has none."""
        baselines = self._batches[np.array([int(index)])].baselines
        return None if baselines is None else baselines[0]

    def describe(self) -> pd.DataFrame:
        """Return a table with a row for each window: patient, recording, times and label."""
        return self._table.copy()


class FileBatches(KnowsDataModule, IterableDataset[Any]):
    """Windows from the files, cut as `detect` cuts them, so that a test gives the very scores of `detect`.

    The workers of a `FileLoader` share the timelines. They send it windows, the problems that they find in the
    recordings, and any error.
    """

    buffers: list[SharedBuffer]  # one for each worker

    def __init__(self, windows: Windows, parts: list[TimelineRows], channels_per_batch: int) -> None:
        self.windows = windows
        self.parts = parts
        self.channels_per_batch = channels_per_batch

    def __iter__(self) -> Iterator[tuple[Any, ...] | dict[int, list[str]] | Exception]:
        worker = get_worker_info()
        try:
            for timeline, rows in share_timelines(self.parts, worker.id, worker.num_workers) if worker else self.parts:
                batch_size = max(1, self.channels_per_batch // timeline.n_chans)
                for batch in timeline.screened(self.windows.timeline_starts[rows], batch_size):
                    batch_rows, rows = np.split(rows, [len(batch.eeg)])
                    eeg = self.buffers[worker.id].put(batch.eeg) if worker else batch.eeg
                    yield worker and worker.id, eeg, batch.baselines, batch_rows, batch.statuses
                yield {number: self.windows.cutters[number].recording.problems for number in timeline.numbers}
        except (IctalError, OSError, MemoryError) as error:  # torch would put a traceback into its message
            yield error


class FileLoader(DataLoader[Any]):
    """Turns what `FileBatches` sends into batches. Its workers must be forked."""

    dataset: FileBatches

    def __iter__(self) -> Any:
        windows = self.dataset.windows
        batch_values = self.dataset.channels_per_batch * windows.cutters[0].n_times
        self.dataset.buffers = buffers = [SharedBuffer(batch_values) for _ in range(self.num_workers)]
        self.collate_fn = lambda item: item  # or every array would become a tensor in new shared memory
        for item in super().__iter__():
            if isinstance(item, Exception):
                raise item
            if isinstance(item, dict):
                for number, problems in item.items():
                    add_problems(windows.cutters[number].recording, *problems)
                continue
            worker_id, eeg, baselines, rows, statuses = item
            eeg = torch.from_numpy(buffers[worker_id].take(eeg) if buffers else eeg)
            labels = torch.from_numpy(windows.labels[rows].astype(np.int64))
            yield Batch([eeg, labels], torch.from_numpy(baselines) if baselines.size else None, rows, statuses)
