"""The one rule by which a detector remembers: for each channel's baseline, and for the recent level of its scores."""

import math
from bisect import insort
from collections import deque
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ictal.core.schema import SignalConfig, WindowsConfig
from ictal.signal.grid import window_samples

MEMORY_S = 300.0
LEAST_PAST_S = 30.0
EMPTY = 1e30  # sorts after every value


class Patience(NamedTuple):
    """How long each kind of departure from the usual lasts, in seconds, before the past is dropped."""

    raised_s: float  # as in a seizure
    lowered_s: float  # as in the suppression after one; with 0, lowered values enter as any others do
    absent_s: float  # without usable signal


PATIENCE = {  # by `windows.memory`
    "long": Patience(raised_s=3600, lowered_s=600, absent_s=900),
    "short": Patience(raised_s=720, lowered_s=0, absent_s=60),
}


class Remembering:
    """The median of a series' last five minutes of ordinary values, which come every `step_s`.

    A raised or lowered value stays out, so that neither a seizure nor the suppression after it becomes the usual.
    Where values keep departing, the change is a lasting one, such as a new gain, and the series starts anew.
    """

    def __init__(self, step_s: float, patience: Patience) -> None:
        self.step_s = step_s
        self.patience = patience
        self.least = math.ceil(LEAST_PAST_S / step_s)
        self.n_kept = max(self.least, round(MEMORY_S / step_s))
        # A lowered value uses up the same patience as a raised one, but faster.
        self.lowered_step_s = step_s * patience.raised_s / patience.lowered_s if patience.lowered_s else 0.0


class PastOfOne(Remembering):
    """The rule for one number at a time."""

    STATE = ("values", "ranked", "departed_s", "last_seen_s")

    def __init__(self, step_s: float, patience: Patience) -> None:
        super().__init__(step_s, patience)
        self.last_seen_s = -math.inf
        self._forget()

    def _forget(self) -> None:
        self.values: deque[float] = deque()  # the oldest first
        self.ranked: list[float] = []
        self.departed_s = 0.0  # goes up with each value that stays out, and down with each other one

    def usual_at(self, time_s: float) -> float | None:
        """The lower median; None while there are too few values, or after too long without any."""
        if time_s - self.last_seen_s > self.patience.absent_s + self.step_s:
            self._forget()
        return self.ranked[(len(self.ranked) - 1) // 2] if len(self.ranked) >= self.least else None

    def add(self, time_s: float, value: float, is_raised: bool, is_lowered: bool) -> None:
        self.last_seen_s = time_s
        if is_raised:
            self.departed_s += self.step_s
        elif is_lowered and self.lowered_step_s:
            self.departed_s += self.lowered_step_s
        else:
            self.departed_s = max(0.0, self.departed_s - self.step_s)
            if len(self.values) == self.n_kept:
                self.ranked.remove(self.values.popleft())
            self.values.append(value)
            insort(self.ranked, value)
        if self.departed_s >= self.patience.raised_s:
            self._forget()


class Past(Remembering):
    """The same for several series at once, each of `width` values that are never negative. Its size is fixed."""

    STATE = ("values", "ranked", "n_added", "departed_s", "last_seen_s", "usual", "is_known")

    def __init__(self, n_series: int, width: int, step_s: float, patience: Patience) -> None:
        super().__init__(step_s, patience)
        self.values = np.full((self.n_kept, n_series, width), EMPTY, np.float32)  # a ring
        self.ranked = self.values.copy()
        self.n_added = np.zeros(n_series, int)
        self.departed_s = np.zeros(n_series)
        self.last_seen_s = np.full(n_series, -np.inf)
        self.usual = np.zeros((n_series, width), np.float32)  # zeros until it is known
        self.is_known = np.zeros(n_series, bool)

    def rearrange(self, places: Sequence[int | None]) -> None:
        """Keep the series at these `places`, in this order. None stands for a new one."""
        blank = Past(len(places), self.usual.shape[1], self.step_s, self.patience)
        targets = [at for at, place in enumerate(places) if place is not None]
        sources = [place for place in places if place is not None]
        for name in self.STATE:
            rearranged = getattr(blank, name)
            if rearranged.ndim == 3:
                rearranged[:, targets] = getattr(self, name)[:, sources]
            else:
                rearranged[targets] = getattr(self, name)[sources]
            setattr(self, name, rearranged)

    def _forget(self, series: np.ndarray) -> None:
        series = series & (self.n_added > 0)
        if series.any():
            self.values[:, series] = self.ranked[:, series] = EMPTY
            self.n_added[series] = self.departed_s[series] = self.usual[series] = 0
            self.is_known[series] = False

    def advance_to(self, time_s: float) -> None:
        """Forget the series that have had no value for too long."""
        self._forget(self.last_seen_s < time_s - self.patience.absent_s - self.step_s)

    def _replace(self, old: np.ndarray, new: np.ndarray) -> None:
        """Take `old` out of the ranks and put `new` in, which is four times as fast as sorting again."""
        ranked = self.ranked
        moved_down = ranked[1:] * (ranked[:-1] >= old)
        others = np.maximum(ranked[:-1], moved_down, out=moved_down)
        np.minimum(others, new, out=ranked[:-1])
        ranked[-1] = new
        np.maximum(ranked[1:], others, out=ranked[1:])

    def add(
        self, time_s: float, values: np.ndarray, is_usable: np.ndarray, is_raised: np.ndarray, is_lowered: np.ndarray
    ) -> None:
        """Take one step's `[series, width]` values. The three masks are `[series]`."""
        can_be_judged = is_usable & self.is_known
        departure_s = np.where(is_raised, self.step_s, is_lowered * self.lowered_step_s) * can_be_judged
        is_added = is_usable & (departure_s == 0)
        self.last_seen_s[is_usable] = time_s
        self.departed_s = np.maximum(0, self.departed_s + departure_s - self.step_s * is_added)

        if is_added.any():
            every = np.arange(len(values))
            oldest = self.n_added % self.n_kept
            old = self.values[oldest, every]
            new = np.where(is_added[:, None], values, old)
            self.values[oldest, every] = new
            self._replace(old, new)
            self.n_added += is_added
            self.is_known = self.n_added >= self.least
            self.usual = self.ranked[(np.minimum(self.n_added, self.n_kept) - 1) // 2, every] * self.is_known[:, None]
        self._forget(self.departed_s >= self.patience.raised_s)


RAISED_ON_AVERAGE = 1.7  # times the baseline, over the band
RAISED_IN_ONE_BIN = 3.0  # as by a rhythm
ALL_RAISED_FROM_ONE_IN = 3  # of the channels
LOWERED_ON_AVERAGE = 0.5
BAND_HZ = slice(2, 30)
TINY_UV = 0.1


@cache
def spectrum_basis(second: int, bins: int) -> np.ndarray:
    """`[second, 2 x bins]`: the real and then the imaginary parts of a Hann-tapered DFT, scaled to amplitudes."""
    taper = np.hanning(second + 1)[:-1]
    waves = np.fft.rfft(np.diag(taper))[:, :bins] * 2 / taper.sum()
    return np.concatenate([waves.real, waves.imag], axis=1).astype(np.float32)


def amplitude_spectra(signals: np.ndarray, sfreq: float, bins: int) -> np.ndarray:
    """`[..., samples]` microvolts to `[..., bins]`: the root of the mean power of its whole seconds, Hann-tapered."""
    second = round(sfreq)
    n_seconds = signals.shape[-1] // second
    if not n_seconds:
        return np.zeros((*signals.shape[:-1], bins), np.float32)
    whole = signals[..., : n_seconds * second]
    frames = (whole - whole.mean(axis=-1, keepdims=True)).reshape(-1, second)
    parts = (frames @ spectrum_basis(second, bins)).reshape(*signals.shape[:-1], 2 * n_seconds, bins)
    return np.sqrt(np.einsum("...pb,...pb->...b", parts, parts) / n_seconds)


class BaselineTracker:
    """Takes a timeline's scored windows in order, and keeps each channel's `Past` of spectra."""

    STATE = ("names", "past")

    def __init__(self, signal: SignalConfig, windows: WindowsConfig, bins: int) -> None:
        step = window_samples(signal, windows)[1]
        self.sfreq = signal.sfreq
        self.bins = bins
        self.first_step = slice(0, max(step, round(signal.sfreq)))
        self.takes_bridged = windows.memory == "long"
        self.names: tuple[str, ...] = ()
        self.past = Past(0, bins, step / signal.sfreq, PATIENCE[windows.memory])

    def bridged(self, eeg: np.ndarray) -> np.ndarray:
        """`[windows, channels]`: whose spectra are to stay out, of windows that are not screened yet."""
        if self.takes_bridged:
            return np.zeros(eeg.shape[:2], bool)
        return np.isnan(eeg[..., self.first_step].sum(axis=2))

    def measure(self, eeg: np.ndarray) -> np.ndarray:
        """The spectra `[windows, channels, bins]` of screened windows, each up to the start of the next."""
        return amplitude_spectra(eeg[..., self.first_step], self.sfreq, self.bins)

    def _add(self, time_s: float, spectra: np.ndarray, is_usable: np.ndarray) -> None:
        """One window's `[channels, bins]`."""
        can_be_judged = is_usable & self.past.is_known
        ratios = (spectra[:, BAND_HZ] + TINY_UV) / (self.past.usual[:, BAND_HZ] + TINY_UV)
        mean_ratios = ratios.sum(axis=1) / ratios.shape[1]
        is_raised = can_be_judged & ((mean_ratios > RAISED_ON_AVERAGE) | (ratios.max(axis=1) > RAISED_IN_ONE_BIN))
        if np.count_nonzero(is_raised) * ALL_RAISED_FROM_ONE_IN >= np.count_nonzero(is_usable):
            is_raised = can_be_judged
        self.past.add(time_s, spectra, is_usable, is_raised, mean_ratios < LOWERED_ON_AVERAGE)

    def follow(self, names: tuple[str, ...], starts: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """The baselines from before each of the next windows, whose `spectra` are `[windows, channels, bins]`."""
        if names != self.names:
            self.past.rearrange([self.names.index(name) if name in self.names else None for name in names])
            self.names = names
        baselines = np.empty_like(spectra)
        is_usable = spectra.max(axis=2) > 0
        for at, start_s in enumerate(starts):
            self.past.advance_to(start_s)
            baselines[at] = self.past.usual
            self._add(start_s, spectra[at], is_usable[at])
        return baselines
