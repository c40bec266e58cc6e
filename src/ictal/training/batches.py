"""Batches for a loader, from the cache or from the files; and one side of a fold as a plain `Dataset`."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from ictal.core.parallel import read_ahead, usable_cores
from ictal.features.table import FeatureTable
from ictal.signal.cutting import Timeline
from ictal.signal.labelled import Windows
from ictal.signal.preprocessor import Preprocessor
from ictal.training.borrowing import BorrowedPasts, Onsets
from ictal.training.supply import Supply, sent

_MOST_READERS = 8
_AHEAD_BYTES = 2**26


class Batch:
    """It unpacks as `inputs, labels`. The windows' baselines, if there are any, travel beside those.

    It is no list, as libraries that move a list to a device would build a new one without them.
    """

    def __init__(self, tensors: Sequence[Tensor], baselines: Tensor | None = None) -> None:
        self.tensors = list(tensors)
        self.baselines = baselines

    def __len__(self) -> int:
        return len(self.tensors)

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self.tensors)

    def __getitem__(self, place: Any) -> Any:
        return self.tensors[place]

    def _changed(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        baselines = None if self.baselines is None else change(self.baselines)
        return Batch([change(own) for own in self.tensors], baselines)

    def to(self, *where: Any, **options: Any) -> "Batch":
        """A copy to a GPU runs beside the step before. Lightning asks that only of a bare tensor."""
        if where and str(where[0]).startswith("cuda"):
            options.setdefault("non_blocking", True)
        return self._changed(lambda tensor: tensor.to(*where, **options))

    def pin_memory(self) -> "Batch":
        return self._changed(Tensor.pin_memory)


def inputs_and_labels(batch: Batch | Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
    """All that a model is given, baselines included, and the labels."""
    *inputs, labels = batch
    if isinstance(batch, Batch) and batch.baselines is not None:
        inputs.append(batch.baselines)
    return inputs, labels


class Owned:
    """A data set that knows its DataModule, so that a Trainer which is given only a loader still knows the patients."""

    owner: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """A loader's workers have no use for it."""
        return {name: value for name, value in vars(self).items() if name != "owner"}


class CachedBatches(Owned, Dataset[Batch]):
    """Indexed by a whole batch at a time, with places in `rows`."""

    def __init__(self, supply: Supply | FeatureTable, rows: np.ndarray, labels: np.ndarray) -> None:
        self.supply = supply
        self.rows = rows
        self.labels = labels.astype(np.int64)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, picks: np.ndarray) -> Batch:
        rows = self.rows[picks]
        inputs = torch.as_tensor(self.supply[rows])
        baselines = self.supply.baselines(rows) if isinstance(self.supply, Supply) else None
        return Batch([inputs, sent(self.labels[picks], inputs.device)], baselines)


class TrainingBatches(CachedBatches):
    """With spliced onsets and borrowed baselines, where the config has those."""

    def __init__(self, stage: Preprocessor, supply: Supply, train: np.ndarray, labels: np.ndarray, seed: int) -> None:
        super().__init__(supply, train, labels)
        share = stage.config.augment.onsets if stage.windows.task.target_is_seizure else 0
        self.seed = seed
        self.onsets = Onsets(stage.windows, train, labels, share) if share else None
        self.pasts = BorrowedPasts(stage.baselines, stage.windows, train, seed) if stage.baselines else None

    def __getitem__(self, picks: np.ndarray) -> Batch:
        assert isinstance(self.supply, Supply)
        batch = super().__getitem__(picks)
        rng = np.random.default_rng([self.seed, zlib.crc32(picks.tobytes())])  # a resumed run draws the same
        if self.onsets:
            self.onsets.splice(batch[0], picks, self.supply, rng)
        if self.pasts and batch.baselines is not None:
            self.pasts.lend(batch.baselines, self.rows[picks], rng)
        return batch


class OrderedBatches(Owned, IterableDataset[Batch]):
    """One process's share of sorted `rows`: each once, along each timeline."""

    def __init__(self, windows: Windows, rows: np.ndarray, size: int, place: tuple[int, int]) -> None:
        rank, processes = place
        self.windows = windows
        self.size = size
        self.parts = windows.by_timeline(rows)[rank::processes]
        self.rows = np.concatenate([rows[:0], *(own for _, own in self.parts)])


class FromFiles(OrderedBatches):
    """Cut as `ictal detect` cuts them, so that a test gives the very scores of `detect`."""

    def _of_timeline(self, timeline: Timeline, rows: np.ndarray) -> Iterator[Batch]:
        labels = torch.from_numpy(self.windows.labels[rows].astype(np.int64))
        done = 0
        for batch in timeline.screened(self.windows.timeline_starts[rows], self.size):
            own_labels = labels[done : done + len(batch.eeg)]
            baselines = torch.from_numpy(batch.baselines) if batch.baselines.size else None
            yield Batch([torch.from_numpy(batch.eeg), own_labels], baselines)
            done += len(batch.eeg)

    def __iter__(self) -> Iterator[Batch]:
        batch_bytes = 4 * self.size * len(self.windows.channels) * self.windows.cutters[0].n_times
        streams = (self._of_timeline(timeline, rows) for timeline, rows in self.parts)
        return read_ahead(streams, min(usable_cores(), _MOST_READERS), max(2, _AHEAD_BYTES // batch_bytes))


class FromCache(OrderedBatches):
    """Without reading any recording again. The cache's half precision moves a score in its third digit."""

    def __init__(self, cached: CachedBatches, windows: Windows, size: int, place: tuple[int, int]) -> None:
        super().__init__(windows, cached.rows, size, place)
        self.cached = cached

    def __iter__(self) -> Iterator[Batch]:
        picks = np.searchsorted(self.cached.rows, self.rows)
        for first in range(0, len(picks), self.size):
            yield self.cached[picks[first : first + self.size]]


class Side(Owned, Dataset[tuple[Tensor, ...]]):
    """Its windows in order, as they are: none is balanced or augmented.

    An item is `input, label`, with an input of the DataModule's `input_shape`, and -1 for a window without a class.
    `patients` says whose each window is.
    """

    def __init__(self, cached: CachedBatches, windows: Windows) -> None:
        self.cached = cached
        self.rows = cached.rows
        self.labels = cached.labels
        self.patients = windows.patient_of(self.rows)
        self._table = windows.describe(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        return tuple(values[0] for values in self.cached[np.array([int(index)])])

    def baseline(self, index: int) -> Tensor | None:
        """That window's, `[channels, bins]`; None if the config has none."""
        baselines = self.cached[np.array([int(index)])].baselines
        return None if baselines is None else baselines[0]

    def describe(self) -> pd.DataFrame:
        """A row for each window: patient, recording, times and label."""
        return self._table.copy()
