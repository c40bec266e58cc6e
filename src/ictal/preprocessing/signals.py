"""Conditioned signals in the cache, from which training cuts any window that it wants."""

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
    return -(-sum(cutter.segment_lengths) // _BLOCK), 1 + _BLOCK, len(cutter.montage.names)


def _compact(cutter: Cutter) -> Iterator[np.ndarray]:
    """Blocks of a level, then samples less that level: an amplifier's offset would use up half precision."""
    for samples in rebatch((block.T for block in cutter.blocks()), 256 * _BLOCK):
        blocks = np.pad(samples, ((0, -len(samples) % _BLOCK), (0, 0))).reshape(-1, _BLOCK, samples.shape[1])
        out = np.empty((len(blocks), *compact_shape(cutter)[1:]), np.float16)
        out[:, 0] = (np.nan_to_num(blocks[:, 0]) / _LEVEL_UNIT_UV).clip(-_LARGEST, _LARGEST)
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
        return piece.open()[first:stop]
    blocks = np.empty((-(-stop // _BLOCK) - first // _BLOCK, *piece.shape[1:]), piece.dtype)
    piece.read_rows([first // _BLOCK], [blocks])
    values = blocks.astype(np.float32)
    samples = (values[:, 1:] + values[:, :1] * _LEVEL_UNIT_UV).reshape(-1, piece.shape[2])
    return samples[first % _BLOCK :][: stop - first]


class SignalStore:
    """Small enough to hand to worker processes."""

    def __init__(self, windows: Windows, pieces: Mapping[int, Piece]) -> None:
        self.pieces, self.n_times = dict(pieces), windows.cutters[0].n_times
        self.recording, self.position = (windows.table[name].to_numpy() for name in ("recording", "position"))
        by_recording = windows.by_recording(np.arange(len(self.position)))
        self.stop = np.concatenate(
            [windows.cutters[number].stops(self.position[rows]) for number, rows in by_recording]
        )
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
