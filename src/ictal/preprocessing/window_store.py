"""Reading any rows of the window table back from the cache."""

from collections.abc import Mapping

import numpy as np

from ictal.base.files import digest
from ictal.preprocessing.cache import Cache, Piece
from ictal.windows.cutting import Cutter
from ictal.windows.labelled import Windows


def recording_positions(windows: Windows) -> dict[int, np.ndarray]:
    """The window positions of each recording that has any."""
    positions = windows.table["position"].to_numpy()
    return {number: positions[rows] for number, rows in windows.by_recording(np.arange(len(positions)))}


def windows_key(cache: Cache, cutter: Cutter, positions: np.ndarray) -> str:
    """Of a recording's windows, whose last may run on into the next file."""
    if cutter.following:
        return digest(cutter.n_times, positions, cache.content(cutter.following.recording))
    return digest(cutter.n_times, positions)


class WindowStore:
    """Pieces of `[windows, channels, ...]`, one per recording. Small enough to hand to worker processes."""

    def __init__(self, windows: Windows, pieces: Mapping[int, Piece]) -> None:
        self.pieces = dict(pieces)
        self.recording = windows.table["recording"].to_numpy()
        self.first_row = np.searchsorted(self.recording, np.arange(len(windows.cutters)))
        self.row_shape = max(piece.shape[1:] for piece in pieces.values())

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """`[len(rows), channels, ...]`. Channels that a recording lacks hold zeros."""
        numbers = self.recording[rows]
        out = np.zeros((len(rows), *self.row_shape), np.float32)
        for number in np.unique(numbers):
            is_here = numbers == number
            piece = self.pieces[number]
            out[is_here, : piece.shape[1]] = piece.open()[rows[is_here] - self.first_row[number]]
        return out
