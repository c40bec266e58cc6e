"""Running medians of the preceding EEG: each channel's baseline spectrum, and the typical level of a detector's scores.

A channel's baseline is the median of its amplitude spectra over the preceding five minutes, and lets a network see what
has changed. A spectrum is `[bins]` amplitudes in µV at 0, 1, 2, ... Hz. All zeros means that there is no baseline. No
label is used.

`RunningMedianRule` describes which values enter a median. `RunningMedians` applies the rule to spectra, and
`RunningMedian` to the logits from which `detection` computes its adaptive score offset.
"""

import math
from bisect import insort
from collections import deque
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ictal.config.schema import SignalConfig, WindowsConfig
from ictal.preprocessing.window_grid import window_samples

MEMORY_S = 300.0
MIN_HISTORY_S = 30.0
EMPTY = 1e30  # marks an unused slot, and sorts after every value

# A spectrum is raised or lowered by its ratio to the baseline in `BAND_HZ`.
BAND_HZ = slice(2, 30)
RAISED_ON_AVERAGE = 1.7
RAISED_IN_ONE_BIN = 3.0  # as a rhythm does
LOWERED_ON_AVERAGE = 0.5
ALL_RAISED_FROM_ONE_IN = 3  # if a third of the usable channels are raised, all are treated as raised
TINY_UV = 0.1  # added to both sides of the ratio


class ResetLimits(NamedTuple):
    """For how many seconds each kind of departure may last before a running median is reset."""

    raised_s: float  # as in a seizure
    lowered_s: float  # as in post-ictal suppression; with 0, lowered values are not excluded at all
    absent_s: float  # without usable signal


RESET_LIMITS = {  # by `windows.memory`
    "long": ResetLimits(raised_s=3600, lowered_s=600, absent_s=900),
    "short": ResetLimits(raised_s=720, lowered_s=0, absent_s=60),
}


class RunningMedianRule:
    """The settings of a running median over the last five minutes of accepted values, which arrive every `step_s`.

    The median is known after 30 s of values. From then on, a value that the caller marks as raised or lowered is
    excluded, so that neither a seizure nor the suppression after it becomes the baseline. If values keep being excluded
    for longer than `patience` allows, the change is taken to be lasting, such as a new gain, and the median starts
    again.
    """

    def __init__(self, step_s: float, patience: ResetLimits) -> None:
        self.step_s = step_s
        self.patience = patience
        self.min_values = math.ceil(MIN_HISTORY_S / step_s)
        self.capacity = max(self.min_values, round(MEMORY_S / step_s))
        # Raised and lowered values share one timer, which runs out at `raised_s`. Lowered values advance it faster.
        self.lowered_step_s = step_s * patience.raised_s / patience.lowered_s if patience.lowered_s else 0.0


class RunningMedian(RunningMedianRule):
    """The running median of one series of numbers."""

    STATE = ("values", "ranked", "departed_s", "last_seen_s")

    def __init__(self, step_s: float, patience: ResetLimits) -> None:
        super().__init__(step_s, patience)
        self.last_seen_s = -math.inf
        self._forget()

    def _forget(self) -> None:
        self.values: deque[float] = deque()  # the oldest first
        self.ranked: list[float] = []
        self.departed_s = 0.0  # the timer: up with each excluded value, and down with each accepted one

    def median_at(self, time_s: float) -> float | None:
        """Return the lower median at `time_s`, or None with too few values. A long absence resets the median."""
        if time_s - self.last_seen_s > self.patience.absent_s + self.step_s:
            self._forget()
        return self.ranked[(len(self.ranked) - 1) // 2] if len(self.ranked) >= self.min_values else None

    def add(self, time_s: float, value: float, is_raised: bool, is_lowered: bool) -> None:
        """Add the `value` at `time_s`, unless it is excluded as raised or lowered."""
        self.last_seen_s = time_s
        if is_raised:
            self.departed_s += self.step_s
        elif is_lowered and self.lowered_step_s:
            self.departed_s += self.lowered_step_s
        else:
            self.departed_s = max(0.0, self.departed_s - self.step_s)
            if len(self.values) == self.capacity:
                self.ranked.remove(self.values.popleft())
            self.values.append(value)
            insort(self.ranked, value)
        if self.departed_s >= self.patience.raised_s:
            self._forget()


class RunningMedians(RunningMedianRule):
    """The elementwise running medians of `n_series` series of non-negative vectors, each of `width` values.

    All arrays have a fixed size. The result is in `usual`, `[n_series, width]`.
    """

    STATE = ("values", "ranked", "n_added", "departed_s", "last_seen_s", "usual", "is_known")

    def __init__(self, n_series: int, width: int, step_s: float, patience: ResetLimits) -> None:
        super().__init__(step_s, patience)
        self.values = np.full((self.capacity, n_series, width), EMPTY, np.float32)  # a ring buffer
        self.ranked = self.values.copy()  # the same values, sorted along the first axis
        self.n_added = np.zeros(n_series, int)
        self.departed_s = np.zeros(n_series)
        self.last_seen_s = np.full(n_series, -np.inf)
        self.usual = np.zeros((n_series, width), np.float32)  # the medians; zeros where `is_known` is False
        self.is_known = np.zeros(n_series, bool)

    def rearrange(self, indices: Sequence[int | None]) -> None:
        """Keep the series at `indices`, in that order. An index of None adds an empty series."""
        blank = RunningMedians(len(indices), self.usual.shape[1], self.step_s, self.patience)
        targets = [target for target, source in enumerate(indices) if source is not None]
        sources = [source for source in indices if source is not None]
        for name in self.STATE:
            rearranged = getattr(blank, name)
            if rearranged.ndim == 3:
                rearranged[:, targets] = getattr(self, name)[:, sources]
            else:
                rearranged[targets] = getattr(self, name)[sources]
            setattr(self, name, rearranged)

    def _forget(self, series: np.ndarray) -> None:
        """Reset the series that the mask `series` selects."""
        series = series & (self.n_added > 0)
        if series.any():
            self.values[:, series] = self.ranked[:, series] = EMPTY
            self.n_added[series] = self.departed_s[series] = self.usual[series] = 0
            self.is_known[series] = False

    def advance_to(self, time_s: float) -> None:
        """Reset the series that have had no usable value for too long before `time_s`."""
        self._forget(self.last_seen_s < time_s - self.patience.absent_s - self.step_s)

    def _replace(self, old: np.ndarray, new: np.ndarray) -> None:
        """Replace `old` with `new`, both `[series, width]`, in `ranked`, four times as fast as sorting again."""
        ranked = self.ranked
        moved_down = ranked[1:] * (ranked[:-1] >= old)
        others = np.maximum(ranked[:-1], moved_down, out=moved_down)
        np.minimum(others, new, out=ranked[:-1])
        ranked[-1] = new
        np.maximum(ranked[1:], others, out=ranked[1:])

    def add(
        self, time_s: float, values: np.ndarray, is_usable: np.ndarray, is_raised: np.ndarray, is_lowered: np.ndarray
    ) -> None:
        """Add one step's `values`, `[series, width]`, to the usable series that are neither raised nor lowered.

        The three masks are `[series]`. A series whose median is not known yet accepts every usable value.
        """
        is_comparable = is_usable & self.is_known
        departure_s = np.where(is_raised, self.step_s, is_lowered * self.lowered_step_s) * is_comparable
        is_added = is_usable & (departure_s == 0)
        self.last_seen_s[is_usable] = time_s
        self.departed_s = np.maximum(0, self.departed_s + departure_s - self.step_s * is_added)

        if is_added.any():
            all_series = np.arange(len(values))
            oldest = self.n_added % self.capacity
            old = self.values[oldest, all_series]
            new = np.where(is_added[:, None], values, old)
            self.values[oldest, all_series] = new
            self._replace(old, new)
            self.n_added += is_added
            self.is_known = self.n_added >= self.min_values
            middle = (np.minimum(self.n_added, self.capacity) - 1) // 2
            self.usual = self.ranked[middle, all_series] * self.is_known[:, None]
        self._forget(self.departed_s >= self.patience.raised_s)


@cache
def spectrum_basis(frame_length: int, bins: int) -> np.ndarray:
    """Return a Hann-tapered DFT that is scaled to amplitudes, `[frame_length, 2 * bins]`, with the real parts first."""
    taper = np.hanning(frame_length + 1)[:-1]
    waves = np.fft.rfft(np.diag(taper))[:, :bins] * 2 / taper.sum()
    return np.concatenate([waves.real, waves.imag], axis=1).astype(np.float32)


def amplitude_spectra(signals: np.ndarray, sfreq: float, bins: int) -> np.ndarray:
    """Return the amplitude spectra `[..., bins]` of signals `[..., samples]`, both in µV.

    Power is averaged over consecutive Hann-tapered frames of 1 s. A signal shorter than 1 s gives zeros.
    """
    frame_length = round(sfreq)
    n_seconds = signals.shape[-1] // frame_length
    if not n_seconds:
        return np.zeros((*signals.shape[:-1], bins), np.float32)
    whole = signals[..., : n_seconds * frame_length]
    frames = (whole - whole.mean(axis=-1, keepdims=True)).reshape(-1, frame_length)
    parts = (frames @ spectrum_basis(frame_length, bins)).reshape(*signals.shape[:-1], 2 * n_seconds, bins)
    return np.sqrt(np.einsum("...pb,...pb->...b", parts, parts) / n_seconds)


class BaselineTracker:
    """Takes the windows of one timeline in order, and keeps each channel's baseline spectrum of `bins` bins."""

    STATE = ("names", "past")

    def __init__(self, signal: SignalConfig, windows: WindowsConfig, bins: int) -> None:
        step = window_samples(signal, windows)[1]
        self.sfreq = signal.sfreq
        self.bins = bins
        self.first_step = slice(0, max(step, round(signal.sfreq)))  # so that overlapping windows count samples once
        self.uses_bridged = windows.memory == "long"
        self.names: tuple[str, ...] = ()
        self.past = RunningMedians(0, bins, step / signal.sfreq, RESET_LIMITS[windows.memory])

    def bridged(self, eeg: np.ndarray) -> np.ndarray:
        """Return the mask `[windows, channels]` of spectra to exclude because of lost samples, before screening.

        Only `windows.memory: short` excludes them.
        """
        if self.uses_bridged:
            return np.zeros(eeg.shape[:2], bool)
        return np.isnan(eeg[..., self.first_step].sum(axis=2))

    def measure(self, eeg: np.ndarray) -> np.ndarray:
        """Return the spectra `[windows, channels, bins]` of screened windows, each up to the next window's start."""
        return amplitude_spectra(eeg[..., self.first_step], self.sfreq, self.bins)

    def _add(self, time_s: float, spectra: np.ndarray, is_usable: np.ndarray) -> None:
        """Compare one window's spectra `[channels, bins]` with the baselines, and add them to the running medians."""
        is_comparable = is_usable & self.past.is_known
        ratios = (spectra[:, BAND_HZ] + TINY_UV) / (self.past.usual[:, BAND_HZ] + TINY_UV)
        mean_ratios = ratios.sum(axis=1) / ratios.shape[1]
        is_raised = is_comparable & ((mean_ratios > RAISED_ON_AVERAGE) | (ratios.max(axis=1) > RAISED_IN_ONE_BIN))
        if np.count_nonzero(is_raised) * ALL_RAISED_FROM_ONE_IN >= np.count_nonzero(is_usable):
            is_raised = is_comparable
        self.past.add(time_s, spectra, is_usable, is_raised, mean_ratios < LOWERED_ON_AVERAGE)

    def follow(self, names: tuple[str, ...], starts: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """Return the baselines from before each of the next windows, and add the windows' spectra to them.

        Args:
            names: The channels. A channel keeps its baseline by name when the montage changes.
            starts: The windows' start times on the timeline in seconds, `[windows]`.
            spectra: `[windows, channels, bins]`, as `measure` returns them; zeros for an unusable channel.

        Returns:
            `[windows, channels, bins]` in µV; zeros where there is no baseline yet.
        """
        if names != self.names:
            self.past.rearrange([self.names.index(name) if name in self.names else None for name in names])
            self.names = names
        baselines = np.empty_like(spectra)
        is_usable = spectra.max(axis=2) > 0
        for window, start_s in enumerate(starts):
            self.past.advance_to(start_s)
            baselines[window] = self.past.usual
            self._add(start_s, spectra[window], is_usable[window])
        return baselines
