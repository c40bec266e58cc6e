"""Any rows of the window table from the cache, and making the images that a recipe may keep there."""

import threading
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import torch

from ictal.base.files import digest
from ictal.config.schema import Config
from ictal.preprocessing.cache import Cache, Job, Piece
from ictal.transforms.coupling import BandCoupling
from ictal.transforms.factory import choose_engine
from ictal.transforms.planes import Planes, windows_per_batch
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


class ImageJobs:
    """Several threads read and condition recordings, and take turns on the device."""

    def __init__(self, config: Config, windows: Windows, cache: Cache, device: str) -> None:
        self.config = config
        self.windows = windows
        self.cache = cache
        self.device = torch.device(device)
        self.engine = choose_engine(config.transform, self.device)
        self._turn = threading.Lock()

    def _computed(self, module: torch.nn.Module, cutter: Cutter, positions: np.ndarray) -> Iterator[np.ndarray]:
        """What `module` gives for the windows at `positions`, batch by batch."""
        size = windows_per_batch(self.config, len(cutter.montage.names), self.device)
        for batch in cutter.batches(positions, size):
            with self._turn, torch.no_grad():
                values = module(torch.from_numpy(batch).to(self.device)).cpu().numpy()
            yield values

    def _recordings(self) -> Iterator[tuple[int, Cutter, np.ndarray, str]]:
        """The number, cutter, window positions and key of each that is not test data apart."""
        for number, positions in recording_positions(self.windows).items():
            if not self.windows.external[number]:
                cutter = self.windows.cutters[number]
                yield number, cutter, positions, windows_key(self.cache, cutter, positions)

    def _piece(self, cutter: Cutter, key: str, shape: tuple[int, ...]) -> Piece:
        """Both engines give the same images, so all are stored under torch's name. Older ones may have the other."""

        def named_for(engine: str) -> Piece:
            settings = [self.config.transform, engine, self.config.image.floor]
            return self.cache.piece("images", cutter, [settings, key], shape, "f2")

        usual = named_for("torch")
        older = named_for("ssqueezepy")
        return older if older.is_ready and not usual.is_ready else usual

    def images(self) -> dict[int, Job]:
        """By recording, a piece of `[windows, channels, planes, freqs, frames]`."""
        planes = Planes(self.config, self.engine).to(self.device)
        jobs: dict[int, Job] = {}
        for number, cutter, positions, key in self._recordings():
            shape = (len(positions), len(cutter.montage.names), *planes.shape)
            jobs[number] = self._piece(cutter, key, shape), partial(self._computed, planes, cutter, positions)
        return jobs

    def couplings(self) -> dict[int, Job]:
        """By recording, a piece of `[windows, bands]` for `model.coupling_head`."""
        coupling = BandCoupling(self.config.signal.sfreq, self.config.n_times).to(self.device)
        jobs: dict[int, Job] = {}
        for number, cutter, positions, key in self._recordings():
            piece = self.cache.piece("coupling", cutter, key, (len(positions), coupling.n_bands), "f4")
            jobs[number] = piece, partial(self._computed, coupling, cutter, positions)
        return jobs
