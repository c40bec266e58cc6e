"""Conditioned signals in the cache, from which training cuts any window that it wants."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import partial

import numpy as np

from ictal.core.files import digest
from ictal.signal.cache import Cache, Job, Piece
from ictal.signal.cutting import Cutter, Timeline
from ictal.signal.findings import keep_findings
from ictal.signal.labelled import Windows
from ictal.signal.windower import Cut, fill_window, least_channels, screen_windows

BLOCK = 128
LEVEL_UNIT_UV = 64.0
_LARGEST = float(np.finfo(np.float16).max)
_SCREENED_AT_ONCE = 16


def signals_shape(cutter: Cutter) -> tuple[int, int, int]:
    """`[blocks, channels, a level and its samples]`."""
    n_blocks = math.ceil(sum(cutter.segment_lengths) / BLOCK)
    return n_blocks, len(cutter.montage.names), 1 + BLOCK


def _whole_blocks(signal: Iterable[np.ndarray], n_chans: int) -> Iterator[np.ndarray]:
    """Parts `[channels, n]` of a signal, as `[blocks, channels, BLOCK]`. The last block is filled with zeros."""
    rest = np.empty((n_chans, 0), np.float32)
    for part in signal:
        samples = np.concatenate([rest, part], axis=1)
        n_blocks = samples.shape[1] // BLOCK
        rest = samples[:, n_blocks * BLOCK :]
        yield samples[:, : n_blocks * BLOCK].reshape(n_chans, n_blocks, BLOCK).swapaxes(0, 1)
    if rest.size:
        yield np.pad(rest, ((0, 0), (0, BLOCK - rest.shape[1])))[None]


def _in_half_precision(cache: Cache, cutter: Cutter) -> Iterator[np.ndarray]:
    """Blocks of a level, then samples less that level: an amplifier's offset would use up half precision."""
    watch = cutter.watch()
    for blocks in _whole_blocks(cutter.blocks(watch), len(cutter.montage.names)):
        first_not_lost = np.isfinite(blocks).argmax(axis=2, keepdims=True)
        levels = np.nan_to_num(np.take_along_axis(blocks, first_not_lost, axis=2)) / LEVEL_UNIT_UV
        out = np.empty((*blocks.shape[:2], 1 + BLOCK), np.float16)
        out[..., :1] = levels.clip(-_LARGEST, _LARGEST)
        blocks -= out[..., :1].astype(np.float32) * LEVEL_UNIT_UV
        out[..., 1:] = blocks.clip(-_LARGEST, _LARGEST, out=blocks)
        yield out
    keep_findings(cache, cutter, watch.meter.typical_uv, watch.problems())


def signal_job(cache: Cache, cutter: Cutter) -> Job:
    return cache.piece("signals", cutter, None, signals_shape(cutter), "f2"), partial(_in_half_precision, cache, cutter)


def _read(piece: Piece, first: int, stop: int) -> np.ndarray:
    """`[channels, samples]` microvolts."""
    first_block, skipped = divmod(first, BLOCK)
    blocks = piece.open()[first_block : math.ceil(stop / BLOCK)].swapaxes(0, 1)
    samples = blocks[..., 1:].astype(np.float32, order="C")
    samples += blocks[..., :1].astype(np.float32) * LEVEL_UNIT_UV
    return samples.reshape(piece.shape[1], -1)[:, skipped : skipped + stop - first]


class SignalStore:
    """Cuts windows from the cached signals, on the processor. `pieces` has one for each recording's number."""

    def __init__(self, windows: Windows, pieces: Mapping[int, Piece]) -> None:
        cutters = windows.cutters
        self.pieces = dict(pieces)
        self.n_times = cutters[0].n_times
        self.sfreq = cutters[0].signal.sfreq
        self.n_chans = max(piece.shape[1] for piece in pieces.values())
        self.length = np.array([sum(cutter.segment_lengths) for cutter in cutters])
        self.least_channels = np.array([least_channels(own.montage, own.signal) for own in cutters])
        numbers = {cutter: number for number, cutter in enumerate(cutters)}
        self.following = [numbers[cutter.following] if cutter.following else None for cutter in cutters]

        # Of each row of the window table.
        self.recording = windows.table["recording"].to_numpy()
        self.position = windows.table["position"].to_numpy()
        by_recording = windows.by_recording(np.arange(len(self.position)))
        self.stop = np.concatenate([cutters[number].stops(self.position[rows]) for number, rows in by_recording])

    def _samples(self, number: int, first: int, stop: int) -> np.ndarray:
        """`[channels, samples]` of a recording, and past its end of those into which it runs on."""
        length = int(self.length[number])
        samples = _read(self.pieces[number], min(first, length), min(stop, length))
        following = self.following[number]
        if stop <= length or following is None:
            return samples
        return np.concatenate([samples, self._samples(following, max(0, first - length), stop - length)], axis=1)

    def _windows(self, number: int, positions: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """`[windows, channels, n_times]`. Neighbours overlap, so they are read together."""
        if stops[-1] - positions[0] > len(positions) * self.n_times:
            spans = zip(positions.tolist(), stops.tolist(), strict=True)
            return np.array([fill_window(self._samples(number, *span), self.n_times) for span in spans])
        origin = int(positions[0])
        samples = self._samples(number, origin, int(stops[-1]))
        spans = zip(positions - origin, stops - origin, strict=True)
        return np.array([fill_window(samples[:, first:stop], self.n_times) for first, stop in spans])

    def cuts(self, timeline: Timeline, size: int, rows: np.ndarray | None = None) -> Iterator[Cut]:
        """A timeline's scored windows, or these `rows` of it, in order and up to `size` at a time."""
        for number, cutter in zip(timeline.numbers, timeline.cutters, strict=True):
            grid = cutter.grid()
            positions = grid.positions if rows is None else self.position[rows[self.recording[rows] == number]]
            starts = cutter.offset_s + grid.starts[np.searchsorted(grid.positions, positions)]
            stops = cutter.stops(positions)
            for first in range(0, len(positions), size):
                own = slice(first, first + size)
                eeg = self._windows(number, positions[own], stops[own])
                yield Cut(eeg, (stops - positions)[own], starts[own], cutter.montage)

    def _screened(self, number: int, positions: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some windows of one recording, and each channel's `Fate` in them."""
        eeg = self._windows(number, positions, stops)
        _, fates = screen_windows(eeg, stops - positions, self.sfreq, self.least_channels[number])
        return eeg, fates

    def screened(self, row: int) -> np.ndarray:
        """One row's `[channels, n_times]` microvolts."""
        eeg, _ = self._screened(self.recording[row], self.position[[row]], self.stop[[row]])
        return np.pad(eeg[0], ((0, self.n_chans - eeg.shape[1]), (0, 0)))

    def fates_job(self, cache: Cache, number: int, cutter: Cutter, rows: np.ndarray) -> Job:
        """The `Fate` of each channel in all of a recording's `rows`, so that no batch is screened again."""
        positions = self.position[rows]
        stops = self.stop[rows]

        def compute() -> Iterator[np.ndarray]:
            for first in range(0, len(rows), _SCREENED_AT_ONCE):
                own = slice(first, first + _SCREENED_AT_ONCE)
                yield self._screened(number, positions[own], stops[own])[1]

        following = self.following[number]
        following_name = None if following is None else self.pieces[following].path.name
        key = digest(self.n_times, positions, stops, following_name)
        return cache.piece("fates", cutter, key, (len(rows), len(cutter.montage.names)), "i1"), compute
