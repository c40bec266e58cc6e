"""Measures of a time-frequency image (Karabiber Cura 2021)."""

from math import factorial

import numpy as np

from ictal.features.waves import TINY, Image, entropy_bits, normalised, renyi_bits, share


def joint_moments(part: Image) -> dict[str, np.ndarray]:
    """log(<t^i f^j> / (i! j!)) for i and j from 1 to 4, in seconds and hertz."""
    orders = np.arange(1, 5)
    moments = (part.freqs ** orders[:, None]) @ part.power @ (part.times[:, None] ** orders)
    return {
        f"t{i}f{j}": np.log(moments[..., j - 1, i - 1] / (factorial(i) * factorial(j)) + TINY)
        for i in orders
        for j in orders
    }


def flux(part: Image) -> dict[str, np.ndarray]:
    """Summed absolute change along time, along frequency, and along the diagonal."""
    p = part.power
    changes = {
        "time": np.diff(p),
        "frequency": np.diff(p, axis=-2),
        "diagonal": p[..., 1:, 1:] - p[..., :-1, :-1],
    }
    return {name: np.abs(change).sum(axis=(-2, -1)) for name, change in changes.items()}


def flatness(part: Image) -> np.ndarray:
    """Geometric over arithmetic mean. A floor keeps the SST's empty pixels from making it always zero."""
    mean = part.values.mean(axis=-1)
    floored = part.values + 1e-9 * mean[..., None] + TINY
    geometric_mean = np.exp(np.log(floored).mean(axis=-1))
    return share(geometric_mean, mean)


def concentration(part: Image) -> np.ndarray:
    """Stanković's measure: about the number of pixels that hold the energy."""
    return np.sqrt(normalised(part.values)).sum(axis=-1) ** 2


def image_entropy(part: Image) -> np.ndarray:
    """Shannon entropy of how the power is spread over the pixels, in bits."""
    return entropy_bits(normalised(part.values))


def image_renyi(part: Image, order: float = 3) -> np.ndarray:
    """Rényi entropy of the same."""
    return renyi_bits(normalised(part.values), order)
