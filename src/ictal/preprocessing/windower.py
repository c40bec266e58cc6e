"""From samples and gaps to a model's windows. Files, live streams and the cache are all cut here."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ictal.config.schema import SignalConfig, WindowsConfig
from ictal.data.montage import Montage
from ictal.preprocessing.baseline import BaselineTracker
from ictal.preprocessing.conditioning import Conditioner
from ictal.preprocessing.quality import ChannelStatus, QualityMonitor, WindowStatus, screen
from ictal.preprocessing.window_grid import closing_position, regular_positions, window_samples
from ictal.utils.parallel import MapFunction


class RawWindows(NamedTuple):
    """A batch of windows that are cut, and not yet screened for unusable signal."""

    eeg: np.ndarray  # [windows, channels, samples] microvolts, NaN where lost
    lengths: np.ndarray  # [windows] samples; a shorter window is mirrored to fill its place
    starts: np.ndarray  # [windows] seconds
    montage: Montage


@dataclass(frozen=True)
class ScreenedWindows:
    """A batch of screened windows of the channels `names`. Times are seconds on their timeline."""

    names: tuple[str, ...]
    starts: np.ndarray
    ends: np.ndarray
    eeg: np.ndarray  # [windows, channels, samples] microvolts; what is not usable is flat
    statuses: np.ndarray  # [windows]: whether each is usable, or why not
    is_noise: np.ndarray  # [windows, channels]
    baselines: np.ndarray  # [windows, channels, bins], from before each window; no bins if the model has none
    spectra: np.ndarray  # [windows, channels, bins], of each window's first step

    def picked(self, is_kept: np.ndarray) -> "ScreenedWindows":
        """Return the windows that the mask `is_kept` selects."""
        arrays = {name: values[is_kept] for name, values in vars(self).items() if name != "names"}
        return replace(self, **arrays)


def fill_window(samples: np.ndarray, n_times: int) -> np.ndarray:
    """Mirror `[channels, n]` at its end until it has the `n_times` samples of a window."""
    missing = n_times - samples.shape[1]
    return np.pad(samples, ((0, 0), (0, missing)), mode="reflect") if missing else samples


def min_usable_channels(montage: Montage, signal: SignalConfig) -> int:
    """Return how many channels must be usable for a window to be scored. A small montage may lose half of its own."""
    return max(1, min(signal.min_channels, len(montage.found) // 2))


def screen_windows(
    windows: np.ndarray, lengths: np.ndarray, sfreq: float, least: int | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Call `screen` on windows of which some hold only `lengths` samples, followed by their mirror image."""
    n_times = windows.shape[2]
    is_whole = lengths == n_times
    if is_whole.all():
        return screen(windows, sfreq, least)
    least = np.broadcast_to(least, len(windows))
    statuses = np.zeros(len(windows), np.int8)
    channel_statuses = np.zeros(windows.shape[:2], np.int8)
    whole = windows[is_whole]
    statuses[is_whole], channel_statuses[is_whole] = screen(whole, sfreq, least[is_whole])
    windows[is_whole] = whole
    for at in np.flatnonzero(~is_whole):
        samples = windows[at : at + 1, :, : lengths[at]].copy()
        statuses[at : at + 1], channel_statuses[at : at + 1] = screen(samples, sfreq, least[at])
        windows[at] = fill_window(samples[0], n_times)
    return statuses, channel_statuses


def screen_cut(cut: RawWindows, signal: SignalConfig, baseline: BaselineTracker | None = None) -> ScreenedWindows:
    """Screen a batch, mending `cut.eeg` in place. With a `baseline`, which is not changed, measure the spectra too."""
    eeg = cut.eeg
    was_bridged = baseline.bridged(eeg) if baseline else None
    statuses, channel_statuses = screen_windows(
        eeg, cut.lengths, signal.sfreq, min_usable_channels(cut.montage, signal)
    )
    spectra = np.zeros((*eeg.shape[:2], 0), np.float32)
    if baseline:
        spectra = baseline.measure(eeg)
        spectra[was_bridged] = 0
    is_noise = channel_statuses == ChannelStatus.NOISE
    ends = cut.starts + cut.lengths / signal.sfreq
    return ScreenedWindows(
        cut.montage.names, cut.starts, ends, eeg, statuses, is_noise, np.zeros_like(spectra), spectra
    )


class Stretch(NamedTuple):
    """Marks that gapless signal begins, and that any signal before it has ended."""

    start_s: float
    montage: Montage


class TimelineEnd(NamedTuple):
    """Marks that the timeline is over."""

    end_s: float


Input = Stretch | np.ndarray | TimelineEnd  # an array is `[montage.picks, n]` microvolts, with NaN for losses


class Windower:
    """Conditions a timeline and cuts it into windows. It takes chunks of any size, on which no window depends.

    Args:
        signal, windows: The model's settings.
        bins: The frequency bins of each channel's baseline spectrum; 0 for none.
        batch_size: At most so many windows are given at a time.
        parallel_map: Spreads the screening of batches over threads.
        only: The rising start times of the windows to cut, in place of the regular ones.
    """

    STATE = ("start_s", "n_stretches", "conditioner", "samples", "origin", "next_position", "baseline")

    def __init__(
        self,
        signal: SignalConfig,
        windows: WindowsConfig,
        bins: int = 0,
        batch_size: int = 16,
        parallel_map: MapFunction = map,
        only: np.ndarray | None = None,
    ) -> None:
        self.signal = signal
        self.windows = windows
        self.n_times, self.step = window_samples(signal, windows)
        self.batch_size = batch_size
        self.parallel_map = parallel_map
        self.only = only
        self.baseline = BaselineTracker(signal, windows, bins) if bins else None
        self.n_stretches = 0
        self.conditioner: Conditioner | None = None
        self._ready: list[tuple[np.ndarray, int, float]] = []  # each window with its length and its start

    def begin(self, stretch: Stretch) -> None:
        """Start a new stretch of gapless signal."""
        self.start_s = stretch.start_s
        self.n_stretches += 1
        self.conditioner = Conditioner(stretch.montage, self.signal)
        self.samples = np.empty((len(stretch.montage.names), 0), np.float32)  # those that windows still need
        self.origin = 0  # the position of the first of them
        self.next_position = 0

    def _due(self, length: int, has_ended: bool, is_last: bool) -> np.ndarray:
        """Return the positions of the windows that a stretch of `length` samples so far has completed."""
        if self.only is not None:
            stop = length if has_ended else length - self.n_times + 1
            count = np.searchsorted(self.only, self.start_s + (stop - 0.5) / self.signal.sfreq)
            times, self.only = self.only[:count], self.only[count:]
            return np.round((times - self.start_s) * self.signal.sfreq).astype(int)
        positions = regular_positions(self.next_position, length - self.n_times + 1, self.step)
        self.next_position += len(positions) * self.step
        if has_ended:
            is_only = is_last and self.n_stretches == 1
            positions = np.append(positions, closing_position(length, self.signal, self.windows, is_only))
        return positions

    def _batch(self) -> Iterator[RawWindows]:
        """Yield the windows that are ready as one batch, if there are any."""
        if self._ready and self.conditioner:
            eeg, lengths, starts = map(np.array, zip(*self._ready, strict=True))
            self._ready = []
            yield RawWindows(eeg, lengths, starts, self.conditioner.montage)

    def _take(self, block: np.ndarray, has_ended: bool = False, is_last: bool = False) -> Iterator[RawWindows]:
        """Append conditioned `[channels, n]`, and cut the windows that this completes."""
        samples = np.concatenate([self.samples, block], axis=1)
        for position in self._due(self.origin + samples.shape[1], has_ended, is_last):
            window = samples[:, position - self.origin :][:, : self.n_times]
            start_s = self.start_s + position / self.signal.sfreq
            self._ready.append((fill_window(window, self.n_times), window.shape[1], start_s))
            if len(self._ready) == self.batch_size:
                yield from self._batch()
        n_spent = max(0, samples.shape[1] - self.n_times)
        self.samples = samples[:, n_spent:]
        self.origin += n_spent

    def _cut(self, inputs: Iterable[Input], watch: QualityMonitor | None) -> Iterator[RawWindows]:
        for item in inputs:
            if isinstance(item, np.ndarray):
                assert self.conditioner is not None
                yield from self._take(self.conditioner(item, watch))
                continue
            if self.conditioner:
                stretch_watch = watch if watch and watch.montage.same_signals(self.conditioner.montage) else None
                yield from self._take(self.conditioner.finish(stretch_watch), True, isinstance(item, TimelineEnd))
                yield from self._batch()
                self.conditioner = None
            if isinstance(item, Stretch):
                self.begin(item)
        yield from self._batch()

    def screened(self, cuts: Iterable[RawWindows]) -> Iterator[ScreenedWindows]:
        """Screen the timeline's next batches, and give each window its baseline spectrum."""
        for batch in self.parallel_map(partial(screen_cut, signal=self.signal, baseline=self.baseline), cuts):
            if self.baseline:
                yield replace(batch, baselines=self.baseline.follow(batch.names, batch.starts, batch.spectra))
            else:
                yield batch

    def __call__(self, inputs: Iterable[Input], watch: QualityMonitor | None = None) -> Iterator[ScreenedWindows]:
        """Yield all windows that `inputs` complete. `watch` is told of the signal's faults."""
        for batch in self.screened(self._cut(inputs, watch)):
            if watch and batch.names == watch.montage.names:
                watch.was_noise |= batch.is_noise[batch.statuses == WindowStatus.USABLE].any(axis=0)
            yield batch
