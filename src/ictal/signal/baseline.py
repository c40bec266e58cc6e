"""Each channel's baseline: its usual spectrum in the timeline's recent past.

A spectrum is `[bins]` amplitudes in µV at 0, 1, 2, ... Hz. All zeros means that there is none.
"""

from functools import cache

import numpy as np

from ictal.core.schema import SignalConfig, WindowsConfig
from ictal.signal.grid import window_samples
from ictal.signal.past import PATIENCE, Past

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


class Baseline:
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
