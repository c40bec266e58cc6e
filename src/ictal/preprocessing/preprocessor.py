"""Preprocessing for networks: filling the cache with signals or images, and opening it for training."""

import math
import threading
from collections.abc import Iterator, Mapping
from functools import cached_property, partial

import numpy as np

from ictal.config.schema import Config, Marker
from ictal.data.problems import add_problems, log_new_problems
from ictal.data.units import AmplitudeRange, expected_amplitude_range
from ictal.preprocessing.cache import Cache, CachedArray, Job
from ictal.preprocessing.conditioning import typical_amplitude
from ictal.preprocessing.stores import (
    SignalStore,
    WindowStore,
    baselines_shape,
    findings_path,
    problems_found,
    recording_positions,
    signal_job,
    signals_shape,
    windows_key,
)
from ictal.preprocessing.timeline import WindowCutter
from ictal.preprocessing.windows import Windows
from ictal.utils.files import read_json, write_json

_FLOAT16_BYTES = 2
_MEASURED_RECORDINGS = 300
_MEASURED_S = 30.0


def _typical_amplitudes(windows: Windows, cache: Cache) -> np.ndarray:
    """Return each recording's typical amplitude in µV. Of many, only a sample is measured, and the others are NaN."""
    numbers = np.flatnonzero(~windows.external)
    amplitudes = np.full(len(windows.cutters), np.nan)
    for number in numbers[:: len(numbers) // _MEASURED_RECORDINGS + 1]:
        cutter = windows.cutters[number]
        path = findings_path(cache, cutter)
        if not path.exists():
            typical_uv = typical_amplitude(cutter.recording, cutter.montage, _MEASURED_S)
            write_json(path, {"typical_uv": typical_uv, "problems": []})
        amplitudes[number] = read_json(path)["typical_uv"] or np.nan
    return amplitudes


def expected_amplitudes(
    windows: Windows, rows: np.ndarray, cache: Cache, earlier: AmplitudeRange | None
) -> AmplitudeRange | None:
    """Return the range of µV that a model trained on `rows` takes without a warning, widened to an `earlier` one."""
    numbers = np.unique(windows.table["recording"].to_numpy()[rows])
    measured = expected_amplitude_range(_typical_amplitudes(windows, cache)[numbers].tolist())
    if measured is None or earlier is None:
        return measured or earlier
    return min(measured[0], earlier[0]), max(measured[1], earlier[1])


class Preprocessor:
    """Caches what a network trains on. External test data is left out, as it is only ever streamed.

    Once it has `run`, it has either `images`, or `signals` with their `channel_statuses` and any `baselines`.
    """

    def __init__(self, config: Config, windows: Windows, cache: Cache) -> None:
        self.config = config
        self.windows = windows
        self.cache = cache
        cached_rows = np.flatnonzero(~windows.external[windows.table["recording"]])
        self._rows = dict(windows.by_recording(cached_rows))
        self._timelines = {at: windows.timelines[at] for at in np.unique(windows.timeline_of[[*self._rows]]).tolist()}
        # A window or its baseline may draw on any recording of its timeline.
        self._signal_numbers = [number for timeline in self._timelines.values() for number in timeline.numbers]
        self.images: WindowStore | None = None
        self.signals: SignalStore | None = None
        self.channel_statuses = np.zeros((0, 0), np.int8)  # [rows, channels]
        self.baselines: WindowStore | None = None

    def _bytes_by_recording(self, kind: str, is_padded: bool = False) -> np.ndarray:
        """Return the bytes that each recording's "images" or "signals" take, as they are or padded to the widest."""
        cutters = self.windows.cutters
        n_chans = np.array([len(cutter.montage.names) for cutter in cutters])
        if is_padded:
            n_chans[:] = n_chans[self._signal_numbers].max()
        values = np.zeros(len(cutters), np.int64)
        if kind == "images":
            for number, rows in self._rows.items():
                values[number] = len(rows) * n_chans[number] * math.prod(self.config.transform.shape)
            return values * _FLOAT16_BYTES
        for timeline in self._timelines.values():
            for number in timeline.numbers:
                n_blocks, _, block_size = signals_shape(cutters[number])
                values[number] = n_blocks * n_chans[number] * block_size
            n_windows, _, *spectra = baselines_shape(timeline)
            values[timeline.numbers[0]] += n_windows * n_chans[timeline.numbers].max() * math.prod(spectra)
        return values * _FLOAT16_BYTES

    @cached_property
    def kind(self) -> str:
        """Return "signals" or "images". The settings decide, not the free space, so every job of a run agrees."""
        config = self.config
        if config.augment.changes_signal or config.baseline_bins or config.uses_waveform:
            return "signals"
        if config.transform.is_plugin:  # its code may change at any time, and stored images would not
            return "signals"
        if config.cache.store != "auto":
            return config.cache.store
        max_bytes = max(config.cache.max_gb * 1e9, self._bytes_by_recording("signals").sum())
        return "images" if self._bytes_by_recording("images").sum() <= max_bytes else "signals"

    @cached_property
    def loaded_bytes(self) -> np.ndarray:
        """The bytes that each recording takes in a device's memory, where all have the widest one's channels."""
        return self._bytes_by_recording(self.kind, is_padded=True)

    @cached_property
    def n_bytes(self) -> int:
        """The bytes that the cache takes on the disk."""
        return int(self._bytes_by_recording(self.kind).sum())

    def contents(self) -> list[str]:
        """Return each recording's hash. A new file's signal is cached at once, while the system still holds it."""
        if self.kind == "signals":
            cutters = [self.windows.cutters[number] for number in self._signal_numbers]
            new = [cutter for cutter in cutters if self.cache.is_new(cutter.recording)]
            new.sort(key=lambda cutter: -cutter.recording.recorded_s)
            n_bytes = sum(math.prod(signals_shape(cutter)) for cutter in new) * _FLOAT16_BYTES
            self.cache.build_each(new, partial(signal_job, self.cache), n_bytes, "signals")
        return self.cache.contents(self.windows.recordings)

    def run(self, device: str = "cpu") -> None:
        """Compute what the cache lacks, any images on `device`."""
        if self.signals or self.images:
            return
        self.contents()
        if self.kind == "signals":
            self._prepare_signals()
        else:
            self._prepare_images(device)
        _typical_amplitudes(self.windows, self.cache)
        log_new_problems(self.windows.recordings)

    def _build(self, jobs: Mapping[int, Job], what: str, in_processes: bool = True) -> dict[int, CachedArray]:
        self.cache.build(jobs.values(), what, in_processes)
        return {number: piece for number, (piece, _) in jobs.items()}

    def _prepare_signals(self) -> None:
        cutters = self.windows.cutters
        jobs = {number: signal_job(self.cache, cutters[number]) for number in self._signal_numbers}
        signals = SignalStore(self.windows, self._build(jobs, "signals"))
        for number in self._signal_numbers:
            add_problems(cutters[number].recording, *problems_found(self.cache, cutters[number]))

        jobs = {at: signals.channel_statuses_job(self.cache, cutters[at], rows) for at, rows in self._rows.items()}
        self.channel_statuses = np.zeros((len(self.windows.table), signals.n_chans), np.int8)
        for number, piece in self._build(jobs, "windows").items():
            self.channel_statuses[self._rows[number], : piece.shape[1]] = piece.open()

        if self.config.baseline_bins:
            jobs = {at: signals.baselines_job(self.cache, timeline) for at, timeline in self._timelines.items()}
            self.baselines = WindowStore.by_timeline(self.windows, self._build(jobs, "baselines"))
        self.signals = signals

    def _prepare_images(self, device_name: str) -> None:
        """Cache `[windows, channels, planes, freqs, frames]` for each recording. Threads take turns on the device."""
        import torch  # signals and features need none

        from ictal.transforms.planes import Planes, choose_engine, windows_per_batch

        device = torch.device(device_name)
        planes = Planes(self.config, choose_engine(self.config.transform, device)).to(device)
        device_lock = threading.Lock()

        def compute(cutter: WindowCutter, positions: np.ndarray) -> Iterator[np.ndarray]:
            for eeg in cutter.batches(positions, windows_per_batch(self.config, len(cutter.montage.names), device)):
                with device_lock, torch.no_grad():
                    images = planes(torch.from_numpy(eeg).to(device)).cpu().numpy()
                yield images

        settings = self.config.by_dotted_key(only=Marker.IMAGES)
        jobs: dict[int, Job] = {}
        for number, positions in recording_positions(self.windows).items():
            if number in self._rows:
                cutter = self.windows.cutters[number]
                key = [settings, windows_key(self.cache, cutter, positions)]
                shape = (len(positions), len(cutter.montage.names), *planes.shape)
                jobs[number] = self.cache.piece("images", cutter, key, shape, "f2"), partial(compute, cutter, positions)
        self.images = WindowStore.by_recording(self.windows, self._build(jobs, "images", in_processes=False))
