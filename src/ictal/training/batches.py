"""Batches for a loader: read from the cache in training, and streamed from the files in scoring."""

from collections.abc import Iterator, Sequence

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


class CachedBatches(Dataset[list[Tensor]]):
    """Indexed by a whole batch at a time: a tensor from each store, then the labels."""

    def __init__(self, stores: Sequence[Store], rows: np.ndarray, labels: np.ndarray) -> None:
        self.stores, self.rows, self.labels = stores, rows, labels

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, picks: np.ndarray) -> list[Tensor]:
        inputs = [torch.from_numpy(store[self.rows[picks]]).float() for store in self.stores]
        return [*inputs, torch.from_numpy(self.labels[picks]).long()]


class StreamedBatches(IterableDataset[list[Tensor]]):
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

    def _of_recording(self, number: int, rows: np.ndarray) -> Iterator[list[Tensor]]:
        batches = [rows[at : at + self.size] for at in range(0, len(rows), self.size)]
        if self.features:
            inputs = map(self.features.__getitem__, batches)
        else:
            inputs = self.windows.cutters[number].batches(self.windows.table["position"].to_numpy()[rows], self.size)  # type: ignore[assignment]
        for values, own in zip(inputs, batches, strict=True):
            yield [torch.from_numpy(values), torch.from_numpy(self.windows.labels[own].astype(np.int64))]

    def __iter__(self) -> Iterator[list[Tensor]]:
        streams = (self._of_recording(*part) for part in self.parts)
        return read_ahead(streams, min(usable_cores(), _MOST_READERS), self.depth)
