"""Grey-level texture: of a time-frequency image, and of all channels drawn as one image (Samiee 2019)."""

from typing import Any

import numpy as np
from numba import njit
from scipy import fft

from ictal.features.components import Cooccurrence, Image, Parts, Wave, entropy_bits, share
from ictal.features.measures import CLINICAL_BANDS

_IMAGE_LEVELS = 8
_CHANNEL_LEVELS = 16
_OFFSETS = ((0, 1), (1, 1), (1, 0), (1, -1), (0, 2), (2, 0), (2, 2))  # rows down, columns right


@njit(nogil=True, cache=True)
def _count_pairs(images: np.ndarray, levels: int, down: int, right: int) -> np.ndarray:
    """`[n, rows, columns]` of grey levels to `[n, levels, levels]`: how often each has each other at this offset."""
    counts = np.zeros((len(images), levels, levels))
    for index in range(len(images)):
        for row in range(images.shape[1] - down):
            for column in range(max(0, -right), images.shape[2] - max(0, right)):
                counts[index, images[index, row, column], images[index, row + down, column + right]] += 1
    return counts


def cooccurrence(grey: np.ndarray, levels: int, down: int, right: int) -> Cooccurrence:
    """The symmetric GLCM of each `[..., rows, columns]` image of values from 0 to 1."""
    quantised = np.minimum(np.nan_to_num(grey) * levels, levels - 1).astype(np.uint8)
    counts = _count_pairs(np.ascontiguousarray(quantised.reshape(-1, *grey.shape[-2:])), levels, down, right)
    counts = counts + counts.transpose(0, 2, 1)
    matrices = share(counts, counts.sum(axis=(1, 2), keepdims=True))
    return Cooccurrence(matrices.reshape(*grey.shape[:-2], levels, levels))


def haralick(part: Cooccurrence) -> dict[str, np.ndarray]:
    """Haralick's (1973) features. `p` is the share of pixel pairs with the grey levels `i` and `j`."""
    levels = part.matrix.shape[-1]
    p = part.matrix.reshape(*part.matrix.shape[:-2], -1)
    i, j = np.indices((levels, levels)).reshape(2, -1)
    mean = p @ i
    variance = p @ i**2 - mean**2
    sums = p @ (np.arange(2 * levels - 1) == (i + j)[:, None])
    differences = p @ (np.arange(levels) == np.abs(i - j)[:, None])
    centred_sums = np.arange(2 * levels - 1) - 2 * mean[..., None]
    joint = entropy_bits(p)
    marginal = entropy_bits(part.matrix.sum(axis=-1))
    information = (2 * marginal - joint).clip(min=0)
    return {
        "energy": (p**2).sum(axis=-1),
        "contrast": p @ (i - j) ** 2,
        "correlation": share(p @ (i * j) - mean**2, variance),
        "homogeneity": p @ (1 / (1 + (i - j) ** 2)),
        "variance": variance,
        "entropy": joint,
        "sum_average": 2 * mean,
        "sum_variance": (sums * centred_sums**2).sum(axis=-1),
        "sum_entropy": entropy_bits(sums),
        "difference_variance": p @ (i - j) ** 2 - (p @ np.abs(i - j)) ** 2,
        "difference_entropy": entropy_bits(differences),
        "information_1": -share(information, marginal),
        "information_2": np.sqrt(1 - 4.0**-information),
        "dissimilarity": p @ np.abs(i - j),
        "cluster_shade": (sums * centred_sums**3).sum(axis=-1),
        "cluster_prominence": (sums * centred_sums**4).sum(axis=-1),
    }


def glcm(part: Image) -> dict[str, np.ndarray]:
    """Of the magnitude image scaled to its own peak, at angle 0 and distance 1."""
    grey = np.sqrt(share(part.power, part.power.max(axis=(-2, -1), keepdims=True)))
    features = haralick(cooccurrence(grey, _IMAGE_LEVELS, 0, 1))
    return {name: features[name] for name in ("contrast", "correlation", "energy", "homogeneity")}


def _rows(wave: Wave) -> np.ndarray:
    """`[windows, 6 x channels, samples]`: each channel, then its five bands."""
    n_times = wave.values.shape[-1]
    freqs = fft.rfftfreq(n_times, 1 / wave.sfreq)
    bands = [(freqs > low) & (freqs <= high) for low, high in CLINICAL_BANDS.values()]
    masks = np.array([freqs > 0, *bands])
    spectra = fft.rfft(wave.values.astype(np.float32))[:, :, None] * masks
    return fft.irfft(spectra, n_times).reshape(len(spectra), -1, n_times)


def fit_channel_texture(wave: Wave) -> dict[str, Any]:
    """From training windows: the rows by peak cross-correlation with the first, and the white level."""
    rows = _rows(wave)
    spectra = fft.rfft(share(rows, np.linalg.norm(rows, axis=-1, keepdims=True)), 2 * rows.shape[-1])
    peaks = np.abs(fft.irfft(spectra * spectra[:, :1].conj())).max(axis=-1).mean(axis=0)
    white = max(float(np.percentile(np.abs(rows), 99.5)), 1e-6)
    return {"order": np.argsort(-peaks, kind="stable").tolist(), "white_uv": white}


def channel_texture(wave: Wave, order: list[int] | None = None, white_uv: float = 200.0) -> Parts:
    """The co-occurrences, at seven offsets, of an image with a row for each channel and band."""
    rows = _rows(wave)
    if order is not None:
        rows = rows[:, order]
    grey = np.abs(rows)[:, None] / np.float32(white_uv)
    return {f"down{down}_right{right}": cooccurrence(grey, _CHANNEL_LEVELS, down, right) for down, right in _OFFSETS}
