"""The kinds of component that a decomposition returns and a measure takes.

The two leading axes of every array are `[windows, channels]`. A decomposition that joins the channels gives one
channel.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import periodogram

TINY = 1e-20
CLINICAL_BANDS = {"delta": (0, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 50)}  # Hz


def safe_divide(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide elementwise, and give 0 where the denominator is 0, as it is for a flat window."""
    is_defined = np.abs(denominator) > TINY
    return np.where(is_defined, numerator / np.where(is_defined, denominator, 1), 0.0)


@dataclass
class Spectrum:
    """Power in µV², `[..., n_freqs]`, at `freqs` in Hz. `freqs` is `[n_freqs]`, or has one row for each spectrum."""

    freqs: np.ndarray
    power: np.ndarray

    @property
    def spectrum(self) -> "Spectrum":
        """This object, so that a spectral measure reads `.spectrum` of any kind of component."""
        return self


@dataclass
class Wave:
    """A signal `[..., samples]` at `sfreq` Hz, or any other sequence of numbers, such as coefficients."""

    values: np.ndarray
    sfreq: float
    original: "Wave | None" = None  # the signal that was decomposed into this component and others

    @cached_property
    def spectrum(self) -> Spectrum:
        """The periodogram."""
        return Spectrum(*periodogram(self.values, self.sfreq, scaling="spectrum"))


@dataclass
class TimeFrequencyImage:
    """Power in µV², `[..., n_freqs, n_times]`, at `freqs` in Hz and `times` in seconds."""

    freqs: np.ndarray
    times: np.ndarray
    power: np.ndarray

    @cached_property
    def values(self) -> np.ndarray:
        """The pixels as one sequence, `[..., n_freqs * n_times]`."""
        return self.power.reshape(*self.power.shape[:-2], -1)

    @cached_property
    def spectrum(self) -> Spectrum:
        """The mean power over time."""
        return Spectrum(self.freqs, self.power.mean(axis=-1))


@dataclass
class Cooccurrence:
    """A grey-level co-occurrence matrix (GLCM), `[..., levels, levels]`, that sums to 1."""

    matrix: np.ndarray


Component = Wave | Spectrum | TimeFrequencyImage | Cooccurrence
Components = dict[str, Component]  # by name, such as "imf1" or "d2"
