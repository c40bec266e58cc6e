"""Reading any rows of the window table back from the cache."""

from collections import defaultdict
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

    def __init__(self, windows: Windows, pieces: Mapping[int, Piece], fill: float = 0.0) -> None:
        self.pieces = dict(pieces)
        self.fill = fill
        self.recording = windows.table["recording"].to_numpy()
        self.first_row = np.searchsorted(self.recording, np.arange(len(windows.cutters)))
        self.n_chans = max(piece.shape[1] for piece in pieces.values())

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """`[len(rows), channels, ...]`. Channels that a recording lacks hold `fill`."""
        numbers = self.recording[rows]
        any_piece = self.pieces[numbers[0]]
        out = np.empty((len(rows), self.n_chans, *any_piece.shape[2:]), any_piece.dtype)
        own_rows = (rows - self.first_row[numbers]).tolist()
        places = defaultdict(list)
        for at, number in enumerate(numbers.tolist()):
            places[number].append(at)
        for number, here in places.items():
            piece = self.pieces[number]
            n_chans = piece.shape[1]
            piece.read_rows([own_rows[at] for at in here], [out[at, :n_chans] for at in here])
            if n_chans < self.n_chans:
                out[here, n_chans:] = self.fill
        return out
