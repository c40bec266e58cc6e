"""The preprocessing stage for networks: it fills the cache with images or signals, and opens it for training."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Protocol

import numpy as np

from ictal.config.schema import Config
from ictal.preprocessing.amplitudes import measure_amplitudes
from ictal.preprocessing.baselines import BaselineStore, baseline_job, baselines_shape
from ictal.preprocessing.cache import Cache, Job, Piece
from ictal.preprocessing.signals import SignalStore, compact_shape, signal_job
from ictal.preprocessing.store import WindowStore
from ictal.recordings.problems import announce
from ictal.windows.labelled import Windows

_HALF_BYTES = 2


class Store(Protocol):
    """Gives one input of a batch for rows of the window table."""

    def __getitem__(self, rows: np.ndarray) -> np.ndarray: ...


class Stage:
    """Test data that came apart is left out: it is only ever streamed."""

    def __init__(self, config: Config, windows: Windows, cache: Cache) -> None:
        self.config = config
        self.windows = windows
        self.cache = cache
        counts = np.bincount(windows.table["recording"], minlength=len(windows.cutters))
        counts[windows.external] = 0
        self._counts = {int(number): int(counts[number]) for number in np.flatnonzero(counts)}  # windows by recording
        self._stores: list[Store] = []
        self.baselines: BaselineStore | None = None  # once it has run, if the config has them

    @cached_property
    def _sizes(self) -> dict[str, int]:
        """The bytes that either kind of store would take."""
        pixels = math.prod(self.config.transform.shape)
        images = signals = 0
        for number, n_windows in self._counts.items():
            cutter = self.windows.cutters[number]
            images += n_windows * len(cutter.montage.names) * pixels
            signals += math.prod(compact_shape(cutter)) + math.prod(baselines_shape(cutter))
        return {"images": images * _HALF_BYTES, "signals": signals * _HALF_BYTES}

    @property
    def kind(self) -> str:
        """By the settings, not by free space, so that every job of a run chooses alike."""
        settings = self.config.cache
        sizes = self._sizes
        if self.config.augment.changes_signal or self.config.baseline_bins or self.config.uses_waveform:
            return "signals"
        if settings.store != "auto":
            return settings.store
        return "images" if sizes["images"] <= max(settings.max_gb * 1e9, sizes["signals"]) else "signals"

    @property
    def n_bytes(self) -> int:
        return self._sizes[self.kind]

    def _built(self, jobs: Mapping[int, Job], what: str) -> dict[int, Piece]:
        self.cache.build(list(jobs.values()), what)
        return {number: piece for number, (piece, _) in jobs.items()}

    def _signal_stores(self) -> list[Store]:
        jobs = {number: signal_job(self.cache, self.windows.cutters[number]) for number in self._counts}
        signals = SignalStore(self.windows, self._built(jobs, "signals"))
        if self.config.baseline_bins:
            jobs = {number: baseline_job(self.cache, self.windows.cutters[number]) for number in self._counts}
            self.baselines = BaselineStore(self.windows, self._built(jobs, "baselines"))
        return [signals]

    def _image_stores(self, device: str) -> list[Store]:
        from ictal.preprocessing.images import ImageJobs  # signals need no torch

        jobs = ImageJobs(self.config, self.windows, self.cache, device)
        flat = math.log(self.config.image.floor)
        stores: list[Store] = [WindowStore(self.windows, self._built(jobs.images(), "images"), flat)]
        if self.config.model.coupling_head:
            stores.append(WindowStore(self.windows, self._built(jobs.couplings(), "coupling")))
        return stores

    def run(self, device: str = "cpu") -> list[Store]:
        """Compute what the cache lacks, images on `device`, and return a store for each input of a batch."""
        if not self._stores:
            self.cache.contents(self.windows.recordings)
            self._stores = self._signal_stores() if self.kind == "signals" else self._image_stores(device)
            measure_amplitudes(self.windows, self.cache)
            announce(self.windows.recordings)
        return self._stores
