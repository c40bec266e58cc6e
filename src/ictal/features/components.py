"""What decompositions give and measures take. Leading axes are `[windows, channels]` throughout."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import periodogram

TINY = 1e-20


def share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """A ratio that is 0 where the whole is, as it is in a flat window."""
    return np.where(np.abs(whole) > TINY, part / np.where(np.abs(whole) > TINY, whole, 1), 0.0)


def entropy_bits(shares: np.ndarray) -> np.ndarray:
    """Shannon entropy of shares that sum to 1 along the last axis."""
    return -(shares * np.log2(np.maximum(shares, TINY))).sum(axis=-1)


def renyi_bits(shares: np.ndarray, order: float) -> np.ndarray:
    """Rényi entropy of the same."""
    summed = (shares**order).sum(axis=-1)
    return np.log2(np.where(summed > 0, summed, 1)) / (1 - order)


def normalised(values: np.ndarray) -> np.ndarray:
    """As shares that sum to 1 along the last axis."""
    return share(values, values.sum(axis=-1, keepdims=True))


@dataclass
class Spectrum:
    """Power in µV² at each frequency; `freqs` may differ from window to window."""

    freqs: np.ndarray
    power: np.ndarray

    @property
    def spectrum(self) -> "Spectrum":
        return self


@dataclass
class Wave:
    """Samples, or any other sequence of numbers, along the last axis."""

    values: np.ndarray
    sfreq: float
    original: "Wave | None" = None  # the window that this is a component of

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(*periodogram(self.values, self.sfreq, scaling="spectrum"))


@dataclass
class Image:
    """Power `[..., freqs, times]`."""

    freqs: np.ndarray
    times: np.ndarray
    power: np.ndarray

    @cached_property
    def values(self) -> np.ndarray:
        return self.power.reshape(*self.power.shape[:-2], -1)

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.freqs, self.power.mean(axis=-1))


@dataclass
class Cooccurrence:
    """A grey-level co-occurrence matrix `[..., levels, levels]` that sums to 1."""

    matrix: np.ndarray


Part = Wave | Spectrum | Image | Cooccurrence
Parts = dict[str, Part]
