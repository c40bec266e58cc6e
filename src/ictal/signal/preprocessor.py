"""The preprocessing stage for networks: it fills the cache with images or signals, and opens it for training."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ictal.core.forks import in_processes
from ictal.core.parallel import in_threads
from ictal.core.schema import Config
from ictal.data.problems import announce, note
from ictal.signal.cache import Cache, Job, Piece
from ictal.signal.cutting import Timeline
from ictal.signal.findings import measure_amplitudes, problems_found
from ictal.signal.labelled import Windows
from ictal.signal.signal_store import SignalStore, signal_job, signals_shape
from ictal.signal.window_store import BaselineStore, baseline_job, baselines_shape
from ictal.signal.windower import Screened, screen_cut

_HALF_BYTES = 2


class Preprocessor:
    """Test data that came apart is left out: it is only ever streamed.

    Once it has run, it has the `images`, or else the `signals` with their `fates` and any `baselines`.
    """

    def __init__(self, config: Config, windows: Windows, cache: Cache) -> None:
        self.config = config
        self.windows = windows
        self.cache = cache
        own_rows = np.flatnonzero(~windows.external[windows.table["recording"]])
        self._rows = dict(windows.by_recording(own_rows))
        self._timelines = {at: windows.timelines[at] for at in np.unique(windows.timeline_of[[*self._rows]]).tolist()}
        self.images: dict[int, Piece] = {}  # by recording
        self.signals: SignalStore | None = None
        self.fates = np.zeros((0, 0), np.int8)  # [rows, channels]
        self.baselines: BaselineStore | None = None

    @property
    def _with_signals(self) -> list[int]:
        """The numbers of the recordings that a window of the table, or its baseline, may come from."""
        return [number for timeline in self._timelines.values() for number in timeline.numbers]

    @cached_property
    def _sizes(self) -> dict[str, np.ndarray]:
        """The bytes that either kind of store would take, for each recording."""
        cutters = self.windows.cutters
        images = np.zeros(len(cutters), np.int64)
        signals = np.zeros(len(cutters), np.int64)
        for number, rows in self._rows.items():
            images[number] = len(rows) * len(cutters[number].montage.names) * math.prod(self.config.transform.shape)
        for timeline in self._timelines.values():
            signals[timeline.numbers] = [math.prod(signals_shape(cutter)) for cutter in timeline.cutters]
            signals[timeline.numbers[0]] += math.prod(baselines_shape(timeline))
        return {"images": images * _HALF_BYTES, "signals": signals * _HALF_BYTES}

    @property
    def kind(self) -> str:
        """By the settings, not by free space, so that every job of a run chooses alike."""
        config = self.config
        if config.augment.changes_signal or config.baseline_bins or config.uses_waveform:
            return "signals"
        if config.transform.is_own:  # its code may change at any time, and stored images would not
            return "signals"
        if config.cache.store != "auto":
            return config.cache.store
        most_bytes = max(config.cache.max_gb * 1e9, self._sizes["signals"].sum())
        return "images" if self._sizes["images"].sum() <= most_bytes else "signals"

    @property
    def bytes_by_recording(self) -> np.ndarray:
        return self._sizes[self.kind]

    @property
    def n_bytes(self) -> int:
        return int(self.bytes_by_recording.sum())

    def _built(self, jobs: Mapping[int, Job], what: str, on_cores: Callable[..., Any]) -> dict[int, Piece]:
        self.cache.build(list(jobs.values()), what, on_cores)
        return {number: piece for number, (piece, _) in jobs.items()}

    def contents(self) -> list[str]:
        """A hash of each recording. A new file's signals are prepared at once, while the system still holds it."""
        if self.kind == "signals":
            cutters = [self.windows.cutters[number] for number in self._with_signals]
            new = [cutter for cutter in cutters if self.cache.is_new(cutter.recording)]
            new.sort(key=lambda cutter: -cutter.recording.recorded_s)
            n_bytes = sum(math.prod(signals_shape(cutter)) for cutter in new) * _HALF_BYTES
            self.cache.build_each(new, partial(signal_job, self.cache), n_bytes, "signals", in_processes)
        return self.cache.contents(self.windows.recordings)

    def _prepare_signals(self) -> None:
        cutters = self.windows.cutters
        jobs = {number: signal_job(self.cache, cutters[number]) for number in self._with_signals}
        signals = SignalStore(self.windows, self._built(jobs, "signals", in_processes))
        for number in self._with_signals:
            note(cutters[number].recording, *problems_found(self.cache, cutters[number]))

        jobs = {at: signals.fates_job(self.cache, at, cutters[at], rows) for at, rows in self._rows.items()}
        self.fates = np.zeros((len(self.windows.table), signals.n_chans), np.int8)
        for number, piece in self._built(jobs, "windows", in_processes).items():
            self.fates[self._rows[number], : piece.shape[1]] = piece.open()

        if self.config.baseline_bins:
            jobs = {at: baseline_job(self.cache, timeline, signals) for at, timeline in self._timelines.items()}
            self.baselines = BaselineStore(self.windows, self._built(jobs, "baselines", in_processes))
        self.signals = signals

    def run(self, device: str = "cpu") -> None:
        """Compute what the cache lacks, any images on `device`."""
        if self.signals or self.images:
            return
        self.contents()
        if self.kind == "signals":
            self._prepare_signals()
        else:
            from ictal.signal.window_store import image_jobs  # signals need no torch

            self.images = self._built(image_jobs(self.config, self.windows, self.cache, device), "images", in_threads)
        measure_amplitudes(self.windows, self.cache)
        announce(self.windows.recordings)

    def screened(self, timeline: Timeline, rows: np.ndarray, size: int) -> Iterator[Screened]:
        """Scored `rows` of a timeline as the pipeline takes them, from the cached signals and baselines."""
        assert self.signals is not None
        for cut in self.signals.cuts(timeline, size, rows):
            batch = screen_cut(cut, self.config.signal)
            own, rows = np.split(rows, [len(batch.starts)])
            if self.baselines:
                batch = replace(batch, baselines=self.baselines.read(own)[:, : len(batch.names)])
            yield batch
