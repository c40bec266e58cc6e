"""Measures of a sequence's values, whatever their order."""

import numpy as np

from ictal.features.waves import Image, Wave, entropy_bits, normalised, share

Values = Wave | Image


def _centred(part: Values) -> np.ndarray:
    return part.values - part.values.mean(axis=-1, keepdims=True)


def values(part: Wave) -> dict[str, np.ndarray]:
    """The values themselves, such as a window's coefficients."""
    return {str(at): part.values[..., at] for at in range(part.values.shape[-1])}


def mean(part: Values) -> np.ndarray:
    return part.values.mean(axis=-1)


def median(part: Values) -> np.ndarray:
    return np.median(part.values, axis=-1)


def maximum(part: Values) -> np.ndarray:
    return part.values.max(axis=-1)


def minimum(part: Values) -> np.ndarray:
    return part.values.min(axis=-1)


def variance(part: Values) -> np.ndarray:
    return part.values.var(axis=-1)


def deviation(part: Values) -> np.ndarray:
    return part.values.std(axis=-1)


def energy(part: Values) -> np.ndarray:
    """The sum of squares."""
    return np.square(part.values).sum(axis=-1)


def rms(part: Values) -> np.ndarray:
    """The root of the mean square."""
    return np.sqrt(energy(part) / part.values.shape[-1])


def mean_absolute_deviation(part: Values) -> np.ndarray:
    return np.abs(_centred(part)).mean(axis=-1)


def variation(part: Values) -> np.ndarray:
    """The coefficient of variation."""
    return share(deviation(part), mean(part))


def skewness(part: Values) -> np.ndarray:
    """0 for a symmetric distribution."""
    centred = _centred(part)
    return share((centred * centred * centred).mean(axis=-1), variance(part) ** 1.5)


def kurtosis(part: Values) -> np.ndarray:
    """3 for a normal distribution."""
    return share(np.square(np.square(_centred(part))).mean(axis=-1), variance(part) ** 2)


def energy_entropy(part: Wave) -> np.ndarray:
    """Shannon entropy of how the energy is spread over the samples."""
    return entropy_bits(normalised(np.square(part.values)))
