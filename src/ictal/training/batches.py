"""Batches for a loader: read from the cache in training, and streamed from the files in scoring."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from ictal.base.threads import read_ahead, usable_cores
from ictal.config.schema import Config
from ictal.preprocessing.stage import Store
from ictal.transforms.planes import windows_per_batch
from ictal.windows.labelled import Windows

_MOST_READERS = 8
_AHEAD_BYTES = 2**26
_FEATURE_BATCH = 256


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
        return Batch([change(own) for own in self.tensors], None if self.baselines is None else change(self.baselines))

    def to(self, *where: Any, **options: Any) -> "Batch":
        return self._changed(lambda tensor: tensor.to(*where, **options))

    def pin_memory(self) -> "Batch":
        return self._changed(Tensor.pin_memory)


def inputs_and_labels(batch: Batch | Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
    """All that a model is given, baselines included, and the labels."""
    *inputs, labels = batch
    if isinstance(batch, Batch) and batch.baselines is not None:
        inputs.append(batch.baselines)
    return inputs, labels


class CachedBatches(Dataset[Batch]):
    """Indexed by a whole batch at a time: a tensor from each store, then the labels."""

    def __init__(self, stores: Sequence[Store], baselines: Store | None, rows: np.ndarray, labels: np.ndarray) -> None:
        self.stores, self.baselines, self.rows, self.labels = stores, baselines, rows, labels

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, picks: np.ndarray) -> Batch:
        rows = self.rows[picks]
        inputs = [torch.from_numpy(store[rows]).float() for store in self.stores]
        baselines = None if self.baselines is None else torch.from_numpy(self.baselines[rows])
        return Batch([*inputs, torch.from_numpy(self.labels[picks]).long()], baselines)


class StreamedBatches(IterableDataset[Batch]):
    """One process's share of `rows`, in order and each once, through the cutter that `ictal detect` uses.

    Recordings are read ahead on several cores, so that the device does not wait.
    """

    def __init__(
        self,
        config: Config,
        windows: Windows,
        rows: np.ndarray,
        features: Store | None,
        device: torch.device,
        rank: int = 0,
        processes: int = 1,
    ) -> None:
        self.windows, self.features = windows, features
        self.parts = windows.by_recording(rows)[rank::processes]
        self.rows = np.concatenate([rows[:0], *(own for _, own in self.parts)])
        n_chans = len(windows.channels)
        self.size = _FEATURE_BATCH if features else windows_per_batch(config, n_chans, device)
        self.depth = max(2, _AHEAD_BYTES // (4 * self.size * n_chans * config.n_times))

    def _inputs(self, number: int, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Batches of a recording's features, or of its windows and any baselines."""
        if self.features:
            for at in range(0, len(rows), self.size):
                yield self.features[rows[at : at + self.size]], None
            return
        cutter = self.windows.cutters[number]
        for batch in cutter.screened(self.windows.table["position"].to_numpy()[rows], self.size):
            yield batch.eeg, batch.baselines if cutter.baseline_bins else None

    def _of_recording(self, number: int, rows: np.ndarray) -> Iterator[Batch]:
        labels = torch.from_numpy(self.windows.labels[rows].astype(np.int64))
        for inputs, baselines in self._inputs(number, rows):
            own_labels, labels = labels[: len(inputs)], labels[len(inputs) :]
            tensors = [torch.from_numpy(inputs), own_labels]
            yield Batch(tensors, None if baselines is None else torch.from_numpy(baselines))

    def __iter__(self) -> Iterator[Batch]:
        streams = (self._of_recording(*part) for part in self.parts)
        return read_ahead(streams, min(usable_cores(), _MOST_READERS), self.depth)
