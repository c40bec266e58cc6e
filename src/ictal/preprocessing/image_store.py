"""Each window's images in the cache, for recipes that leave the signal itself as it is."""

import threading
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from ictal.config.schema import Config
from ictal.preprocessing.cache import Cache, Job, Piece
from ictal.preprocessing.window_store import recording_positions, windows_key
from ictal.transforms.coupling import BandCoupling
from ictal.transforms.factory import choose_engine
from ictal.transforms.planes import Planes, windows_per_batch
from ictal.windows.cutting import Cutter
from ictal.windows.labelled import Windows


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
