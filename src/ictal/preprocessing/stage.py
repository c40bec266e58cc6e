"""The preprocessing stage for networks: it fills the cache with images or signals, and opens it for training."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ictal.config.schema import Config
from ictal.preprocessing.amplitudes import measure_amplitudes
from ictal.preprocessing.baseline_store import BaselineStore, baseline_job, baselines_shape
from ictal.preprocessing.cache import Cache, Job, Piece
from ictal.preprocessing.signal_store import SignalStore, compact_shape, first_signal_job, signal_job
from ictal.preprocessing.window_store import WindowStore
from ictal.recordings.problems import announce
from ictal.windows.cutting import Timeline
from ictal.windows.labelled import Windows
from ictal.windows.windower import Screened, screen_cut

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
        self._timelines = {at: windows.timelines[at] for at in np.unique(windows.timeline_of[counts > 0]).tolist()}
        self._stores: list[Store] = []
        self.signals: SignalStore | None = None  # once it has run, if the cache is to hold them
        self.baselines: BaselineStore | None = None  # likewise

    @property
    def _with_signals(self) -> list[int]:
        """The numbers of the recordings that a window of the table, or its baseline, may come from."""
        return [number for timeline in self._timelines.values() for number in timeline.numbers]

    @cached_property
    def _sizes(self) -> dict[str, int]:
        """The bytes that either kind of store would take."""
        pixels = math.prod(self.config.transform.shape)
        images = signals = 0
        for number, n_windows in self._counts.items():
            cutter = self.windows.cutters[number]
            images += n_windows * len(cutter.montage.names) * pixels
        for timeline in self._timelines.values():
            signals += sum(math.prod(compact_shape(cutter)) for cutter in timeline.cutters)
            signals += math.prod(baselines_shape(timeline))
        return {"images": images * _HALF_BYTES, "signals": signals * _HALF_BYTES}

    @property
    def kind(self) -> str:
        """By the settings, not by free space, so that every job of a run chooses alike."""
        settings = self.config.cache
        sizes = self._sizes
        if self.config.augment.changes_signal or self.config.baseline_bins or self.config.uses_waveform:
            return "signals"
        if self.config.transform.is_own:  # its code may change at any time, and stored images would not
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

    def contents(self) -> list[str]:
        """A hash of each recording. The signals of files that are new are prepared in the same pass over them."""
        if self.kind == "signals":
            jobs = [first_signal_job(self.cache, self.windows.cutters[number]) for number in self._with_signals]
            self.cache.build([job for job in jobs if job], "signals")
        return self.cache.contents(self.windows.recordings)

    def _signal_stores(self) -> list[Store]:
        jobs = {number: signal_job(self.cache, self.windows.cutters[number]) for number in self._with_signals}
        self.signals = SignalStore(self.windows, self._built(jobs, "signals"))
        if self.config.baseline_bins:
            jobs = {at: baseline_job(self.cache, timeline, self.signals) for at, timeline in self._timelines.items()}
            self.baselines = BaselineStore(self.windows, self._built(jobs, "baselines"))
        return [self.signals]

    def screened(self, timeline: Timeline, rows: np.ndarray, size: int) -> Iterator[Screened]:
        """Scored `rows` of a timeline as the pipeline takes them, from the cached signals and baselines."""
        assert self.signals is not None
        for cut in self.signals.cuts(timeline, size, rows):
            batch = screen_cut(cut, self.config.signal)
            own, rows = np.split(rows, [len(batch.starts)])
            if self.baselines:
                batch = replace(batch, baselines=self.baselines[own][:, : len(batch.names)])
            yield batch

    def _image_stores(self, device: str) -> list[Store]:
        from ictal.preprocessing.image_store import ImageJobs  # signals need no torch

        jobs = ImageJobs(self.config, self.windows, self.cache, device)
        flat = math.log(self.config.image.floor)
        stores: list[Store] = [WindowStore(self.windows, self._built(jobs.images(), "images"), flat)]
        if self.config.model.coupling_head:
            stores.append(WindowStore(self.windows, self._built(jobs.couplings(), "coupling")))
        return stores

    def run(self, device: str = "cpu") -> list[Store]:
        """Compute what the cache lacks, images on `device`, and return a store for each input of a batch."""
        if not self._stores:
            self.contents()
            self._stores = self._signal_stores() if self.kind == "signals" else self._image_stores(device)
            measure_amplitudes(self.windows, self.cache)
            announce(self.windows.recordings)
        return self._stores
