"""Each scored window's baseline in the cache, for whole timelines."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from ictal.base.files import digest
from ictal.preprocessing.cache import Cache, Job, Piece
from ictal.preprocessing.signal_store import SignalStore
from ictal.windows.cutting import Timeline
from ictal.windows.labelled import Windows
from ictal.windows.windower import Windower

BASELINE, SPECTRUM = 0, 1
_BATCH = 16
_LARGEST = float(np.finfo(np.float16).max)


def baselines_shape(timeline: Timeline) -> tuple[int, int, int, int]:
    return len(timeline.starts), timeline.n_chans, 2, timeline.cutters[0].baseline_bins


def _computed(timeline: Timeline, signals: SignalStore) -> Iterator[np.ndarray]:
    first = timeline.cutters[0]
    windower = Windower(first.signal, first.windows, first.baseline_bins)
    for batch in windower.screened(signals.cuts(timeline, _BATCH)):
        both = np.zeros((len(batch.starts), timeline.n_chans, 2, first.baseline_bins), np.float16)
        both[:, : len(batch.names), BASELINE] = batch.baselines.clip(max=_LARGEST)
        both[:, : len(batch.names), SPECTRUM] = batch.spectra.clip(max=_LARGEST)
        yield both


def baseline_job(cache: Cache, timeline: Timeline, signals: SignalStore) -> Job:
    """For each scored window: its baseline, then the spectrum of its first step. No file is read again for it."""
    first = timeline.cutters[0]
    key = digest(first.n_times, first.windows.memory)
    for number, cutter in zip(timeline.numbers, timeline.cutters, strict=True):
        key = digest(key, signals.pieces[number].path.name, cutter.offset_s, cutter.grid().positions)
    return cache.piece("baselines", first, key, baselines_shape(timeline), "f2"), partial(_computed, timeline, signals)


class BaselineStore:
    """`pieces` has one for each timeline. A row's baseline is that of the last scored window at or before it."""

    def __init__(self, windows: Windows, pieces: Mapping[int, Piece]) -> None:
        self.pieces = dict(pieces)
        self.n_chans = max(piece.shape[1] for piece in pieces.values())
        self.n_bins = windows.cutters[0].baseline_bins
        # Of each row of the window table.
        self.timeline = windows.timeline_of[windows.table["recording"].to_numpy()]
        self.place = np.zeros(len(self.timeline), np.int64)  # in its timeline's piece
        for timeline, rows in windows.by_timeline(np.arange(len(self.timeline))):
            self.place[rows] = np.searchsorted(timeline.starts, windows.timeline_starts[rows] + 1e-6) - 1

    def read(self, rows: np.ndarray, part: int = BASELINE) -> np.ndarray:
        """`[len(rows), channels, bins]`."""
        out = np.zeros((len(rows), self.n_chans, self.n_bins), np.float32)
        for number in np.unique(self.timeline[rows]):
            is_here = self.timeline[rows] == number
            piece = self.pieces[number]
            out[is_here, : piece.shape[1]] = piece.open()[self.place[rows[is_here]], :, part]
        return out
