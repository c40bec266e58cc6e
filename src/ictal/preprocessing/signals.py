"""Conditioned signals in the cache, from which training cuts any window that it wants."""

import math
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from ictal.preprocessing.cache import Cache, Job, Piece
from ictal.windows.cutting import Cutter, rebatch
from ictal.windows.labelled import Windows
from ictal.windows.screened import fill_window, least_channels, screen_windows

_BLOCK = 128
_LEVEL_UNIT_UV = 64.0
_LARGEST = float(np.finfo(np.float16).max)


def compact_shape(cutter: Cutter) -> tuple[int, int, int]:
    """`[blocks, a level and its samples, channels]`."""
    n_blocks = math.ceil(sum(cutter.segment_lengths) / _BLOCK)
    return n_blocks, 1 + _BLOCK, len(cutter.montage.names)


def _compact(cutter: Cutter) -> Iterator[np.ndarray]:
    """Blocks of a level, then samples less that level: an amplifier's offset would use up half precision."""
    n_chans = len(cutter.montage.names)
    for samples in rebatch(map(np.transpose, cutter.blocks()), 256 * _BLOCK):
        padding = -len(samples) % _BLOCK
        blocks = np.pad(samples, ((0, padding), (0, 0))).reshape(-1, _BLOCK, n_chans)
        first_not_lost = np.isfinite(blocks).argmax(axis=1, keepdims=True)
        levels = np.nan_to_num(np.take_along_axis(blocks, first_not_lost, axis=1)[:, 0]) / _LEVEL_UNIT_UV
        out = np.empty((len(blocks), 1 + _BLOCK, n_chans), np.float16)
        out[:, 0] = levels.clip(-_LARGEST, _LARGEST)
        blocks -= out[:, :1].astype(np.float32) * _LEVEL_UNIT_UV
        out[:, 1:] = blocks.clip(-_LARGEST, _LARGEST, out=blocks)
        yield out


def signal_job(cache: Cache, cutter: Cutter) -> Job:
    """A piece in single precision, where the cache already has one, else a compact one."""
    whole = cache.piece("signals", cutter, None, (sum(cutter.segment_lengths), len(cutter.montage.names)), "f4")
    piece = whole if whole.is_ready else cache.piece("compact", cutter, None, compact_shape(cutter), "f2")
    return piece, partial(_compact, cutter)


def _read(piece: Piece, first: int, stop: int) -> np.ndarray:
    """`[samples, channels]` microvolts."""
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
        self.pieces = dict(pieces)
        self.n_times = windows.cutters[0].n_times
        self.recording = windows.table["recording"].to_numpy()
        self.position = windows.table["position"].to_numpy()
        stops = []
        for number, rows in windows.by_recording(np.arange(len(self.position))):
            stops.append(windows.cutters[number].stops(self.position[rows]))
        self.stop = np.concatenate(stops)
        self.sfreq = windows.cutters[0].signal.sfreq
        self.least_channels = np.array([least_channels(own.montage, own.signal) for own in windows.cutters])
        self.n_chans = max(piece.shape[-1] for piece in pieces.values())

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """`[len(rows), channels, n_times]` microvolts, screened."""
        out = np.zeros((len(rows), self.n_chans, self.n_times), np.float32)
        for window, row in zip(out, rows, strict=True):
            samples = _read(self.pieces[self.recording[row]], int(self.position[row]), int(self.stop[row])).T
            window[: len(samples)] = fill_window(samples, self.n_times)
        lengths = self.stop[rows] - self.position[rows]
        screen_windows(out, lengths, self.sfreq, self.least_channels[self.recording[rows]])
        return out
