"""Each channel's baseline: its usual spectrum in the recording's own recent past.

A spectrum is `[bins]` amplitudes in µV at 0, 1, 2, ... Hz. All zeros means that there is none.
"""

import math

import numpy as np

MEMORY_S = 300.0
LEAST_PAST_S = 30.0
FORGOTTEN_AFTER_S = 60.0  # without usable signal
LASTING_S = 720.0  # longer than nearly all seizures
_RAISED_ON_AVERAGE = 1.7  # times the baseline, over the band
_RAISED_IN_ONE_BIN = 3.0  # as by a rhythm
_RAISED_SHARE = 1 / 3  # of the channels; then the others count as raised too
_RAISED_BAND_HZ = slice(2, 30)
_TINY_UV = 0.1


def amplitude_spectra(signals: np.ndarray, sfreq: float, bins: int) -> np.ndarray:
    """`[..., samples]` microvolts to `[..., bins]`: the root of the mean power of its whole seconds, Hann-tapered."""
    second = round(sfreq)
    n_seconds = signals.shape[-1] // second
    if not n_seconds:
        return np.zeros((*signals.shape[:-1], bins), np.float32)
    whole = signals[..., : n_seconds * second]
    frames = (whole - whole.mean(axis=-1, keepdims=True)).reshape(*signals.shape[:-1], n_seconds, second)
    taper = np.hanning(second + 1)[:-1].astype(np.float32)
    values = np.fft.rfft(frames * taper)[..., :bins]
    power = (values.real**2 + values.imag**2).mean(axis=-2)
    return np.sqrt(power) * (2 / taper.sum())


def median_spectra(spectra: np.ndarray, least: int) -> np.ndarray:
    """`[channels, bins, n]`, with infinity for no spectrum, to `[channels, bins]`. Under `least` give none."""
    counts = np.isfinite(spectra[:, 0]).sum(axis=1)
    middles = (counts - 1).clip(min=0) // 2
    medians = np.sort(spectra, axis=2)[np.arange(len(spectra)), :, middles]
    medians[counts < least] = 0
    return medians


class Baseline:
    """The median of the last five minutes of spectra that were not raised. Its memory does not grow.

    A raised spectrum stays out, so that a long seizure does not become its own baseline. Where they stay raised for
    twelve minutes, the change is a lasting one, such as sleep or a new gain, and the channel starts anew.
    """

    def __init__(self, n_chans: int, bins: int, step_s: float) -> None:
        self.step_s = step_s
        self.least = math.ceil(LEAST_PAST_S / step_s)
        n_kept = max(self.least, round(MEMORY_S / step_s))
        self.memory = np.full((n_chans, bins, n_kept), np.inf, np.float32)
        self.n_added = np.zeros(n_chans, int)
        self.raised_s = np.zeros(n_chans)  # goes up with each raised spectrum, and down with each other one
        self.last_usable_s = np.full(n_chans, -np.inf)
        self.current = np.zeros((n_chans, bins), np.float32)

    def _forget(self, channels: np.ndarray) -> None:
        self.memory[channels] = np.inf
        self.raised_s[channels] = 0
        self.current[channels] = 0

    def at(self, time_s: float) -> np.ndarray:
        """`[channels, bins]`, for a window that starts then."""
        self._forget(time_s - self.last_usable_s > FORGOTTEN_AFTER_S + self.step_s)
        return self.current.copy()

    def _are_raised(self, spectra: np.ndarray, is_usable: np.ndarray) -> np.ndarray:
        can_be_judged = is_usable & self.current.any(axis=1)
        ratios = (spectra[:, _RAISED_BAND_HZ] + _TINY_UV) / (self.current[:, _RAISED_BAND_HZ] + _TINY_UV)
        is_large = (ratios.mean(axis=1) > _RAISED_ON_AVERAGE) | (ratios.max(axis=1) > _RAISED_IN_ONE_BIN)
        is_raised = can_be_judged & is_large
        if is_raised.sum() >= _RAISED_SHARE * is_usable.sum():
            return can_be_judged
        return is_raised

    def add(self, time_s: float, spectra: np.ndarray) -> None:
        """Take `[channels, bins]` of the signal from `time_s` up to the next window."""
        is_usable = np.asarray(spectra.any(axis=1))
        is_raised = self._are_raised(spectra, is_usable)
        is_added = is_usable & ~is_raised

        self.last_usable_s[is_usable] = time_s
        self.raised_s[is_raised] += self.step_s
        self.raised_s[is_added] = (self.raised_s[is_added] - self.step_s).clip(min=0)
        oldest = self.n_added[is_added] % self.memory.shape[2]
        self.memory[is_added, :, oldest] = spectra[is_added]
        self.n_added[is_added] += 1
        self._forget(self.raised_s >= LASTING_S)
        self.current = median_spectra(self.memory, self.least)
