"""Conditioned signals in the cache, from which training cuts any window that it wants."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from ictal.preprocessing.amplitudes import keep_amplitude
from ictal.preprocessing.cache import Cache, Job, Piece
from ictal.windows.cutting import Cutter, Timeline
from ictal.windows.labelled import Windows
from ictal.windows.windower import Cut, fill_window, least_channels, screen_windows

_BLOCK = 128
_LEVEL_UNIT_UV = 64.0
_LARGEST = float(np.finfo(np.float16).max)


def compact_shape(cutter: Cutter) -> tuple[int, int, int]:
    """`[blocks, a level and its samples, channels]`."""
    n_blocks = math.ceil(sum(cutter.segment_lengths) / _BLOCK)
    return n_blocks, 1 + _BLOCK, len(cutter.montage.names)


def _rebatched(arrays: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """The same rows, `size` at a time."""
    waiting: np.ndarray | None = None
    for array in arrays:
        waiting = array if waiting is None else np.concatenate([waiting, array])
        whole = len(waiting) // size * size
        yield from (waiting[at : at + size] for at in range(0, whole, size))
        waiting = waiting[whole:]
    if waiting is not None and len(waiting):
        yield waiting


def _compact(cache: Cache, cutter: Cutter) -> Iterator[np.ndarray]:
    """Blocks of a level, then samples less that level: an amplifier's offset would use up half precision."""
    n_chans = len(cutter.montage.names)
    watch = cutter.watch()
    for samples in _rebatched(map(np.transpose, cutter.blocks(watch)), 256 * _BLOCK):
        padding = -len(samples) % _BLOCK
        blocks = np.pad(samples, ((0, padding), (0, 0))).reshape(-1, _BLOCK, n_chans)
        first_not_lost = np.isfinite(blocks).argmax(axis=1, keepdims=True)
        levels = np.nan_to_num(np.take_along_axis(blocks, first_not_lost, axis=1)[:, 0]) / _LEVEL_UNIT_UV
        out = np.empty((len(blocks), 1 + _BLOCK, n_chans), np.float16)
        out[:, 0] = levels.clip(-_LARGEST, _LARGEST)
        blocks -= out[:, :1].astype(np.float32) * _LEVEL_UNIT_UV
        out[:, 1:] = blocks.clip(-_LARGEST, _LARGEST, out=blocks)
        yield out
    watch.note_problems()
    keep_amplitude(cache, cutter, watch.meter.typical_uv)


def signal_job(cache: Cache, cutter: Cutter) -> Job:
    """A piece in single precision, where the cache already has one, else a compact one."""
    whole = cache.piece("signals", cutter, None, (sum(cutter.segment_lengths), len(cutter.montage.names)), "f4")
    piece = whole if whole.is_ready else cache.piece("compact", cutter, None, compact_shape(cutter), "f2")
    return piece, partial(_compact, cache, cutter)


def first_signal_job(cache: Cache, cutter: Cutter) -> Job | None:
    """The same for a file that the cache has not met, which is hashed as it is read."""
    blank = Piece(Path("compact"), compact_shape(cutter), "f2")
    return cache.first_job(cutter, blank, partial(signal_job, cache, cutter), partial(_compact, cache, cutter))


def _read(piece: Piece, first: int, stop: int) -> np.ndarray:
    """`[samples, channels]` microvolts."""
    if stop <= first:
        return np.empty((0, piece.shape[-1]), np.float32)
    if len(piece.shape) == 2:
        whole = np.empty((stop - first, piece.shape[1]), piece.dtype)
        piece.read_rows([first], [whole])
        return whole
    first_block, skipped = divmod(first, _BLOCK)
    n_blocks = math.ceil(stop / _BLOCK) - first_block
    blocks = np.empty((n_blocks, *piece.shape[1:]), piece.dtype)
    piece.read_rows([first_block], [blocks])
    values = blocks.astype(np.float32)
    samples = (values[:, 1:] + values[:, :1] * _LEVEL_UNIT_UV).reshape(-1, piece.shape[2])
    return samples[skipped : skipped + stop - first]


class SignalStore:
    """Cuts any rows of the window table from the cached signals. Small enough to hand to worker processes."""

    def __init__(self, windows: Windows, pieces: Mapping[int, Piece]) -> None:
        cutters = windows.cutters
        self.pieces = dict(pieces)
        self.n_times = cutters[0].n_times
        self.recording = windows.table["recording"].to_numpy()
        self.position = windows.table["position"].to_numpy()
        stops = []
        for number, rows in windows.by_recording(np.arange(len(self.position))):
            stops.append(cutters[number].stops(self.position[rows]))
        self.stop = np.concatenate(stops)
        self.length = [sum(cutter.segment_lengths) for cutter in cutters]
        numbers = {cutter: number for number, cutter in enumerate(cutters)}
        self.following = [numbers[cutter.following] if cutter.following else None for cutter in cutters]
        self.sfreq = cutters[0].signal.sfreq
        self.least_channels = np.array([least_channels(own.montage, own.signal) for own in cutters])
        self.n_chans = max(piece.shape[-1] for piece in pieces.values())

    def _samples(self, number: int, first: int, stop: int) -> np.ndarray:
        """`[channels, samples]` of a recording, and past its end of those into which it runs on."""
        length = self.length[number]
        samples = _read(self.pieces[number], min(first, length), min(stop, length)).T
        following = self.following[number]
        if stop <= length or following is None:
            return samples
        return np.concatenate([samples, self._samples(following, max(0, first - length), stop - length)], axis=1)

    def cuts(self, timeline: Timeline, size: int, rows: np.ndarray | None = None) -> Iterator[Cut]:
        """A timeline's scored windows, or these `rows` of it, in order and up to `size` at a time."""
        for number, cutter in zip(timeline.numbers, timeline.cutters, strict=True):
            grid = cutter.grid()
            positions = grid.positions if rows is None else self.position[rows[self.recording[rows] == number]]
            starts = cutter.offset_s + grid.starts[np.searchsorted(grid.positions, positions)]
            stops = cutter.stops(positions)
            for first in range(0, len(positions), size):
                own = slice(first, first + size)
                yield Cut(
                    self._windows(number, positions[own], stops[own]),
                    (stops - positions)[own],
                    starts[own],
                    cutter.montage,
                )

    def _windows(self, number: int, positions: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """`[windows, channels, n_times]`. Neighbours overlap, so they are read together."""
        if stops[-1] - positions[0] > len(positions) * self.n_times:
            spans = zip(positions.tolist(), stops.tolist(), strict=True)
            return np.array([fill_window(self._samples(number, *span), self.n_times) for span in spans], order="C")
        origin = int(positions[0])
        samples = np.ascontiguousarray(self._samples(number, origin, int(stops[-1])))
        spans = zip(positions - origin, stops - origin, strict=True)
        return np.array([fill_window(samples[:, first:stop], self.n_times) for first, stop in spans])

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """`[len(rows), channels, n_times]` microvolts, screened."""
        out = np.zeros((len(rows), self.n_chans, self.n_times), np.float32)
        for window, row in zip(out, rows, strict=True):
            samples = self._samples(self.recording[row], int(self.position[row]), int(self.stop[row]))
            window[: len(samples)] = fill_window(samples, self.n_times)
        lengths = self.stop[rows] - self.position[rows]
        screen_windows(out, lengths, self.sfreq, self.least_channels[self.recording[rows]])
        return out
