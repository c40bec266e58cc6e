"""Grey-level co-occurrence matrices, and the decomposition `texture` (Samiee 2019).

`texture` draws a window as one image, with a row for each channel and for each of its five clinical bands, and a column
for each sample. A pixel's grey level is the absolute amplitude. The order of the rows and the amplitude that is drawn
as white are fitted to the training windows.
"""

from typing import Any

import numpy as np
from numba import njit
from scipy import fft

from ictal.features.components import CLINICAL_BANDS, Components, Cooccurrence, Wave, safe_divide

_CHANNEL_LEVELS = 16
_OFFSETS = ((0, 1), (1, 1), (1, 0), (1, -1), (0, 2), (2, 0), (2, 2))  # (rows down, columns right)


@njit(nogil=True, cache=True)
def _count_pairs(images: np.ndarray, levels: int, down: int, right: int) -> np.ndarray:
    """Count the pairs of grey levels at one offset in `images`, `[n, rows, columns]`. Returns `[n, levels, levels]`."""
    counts = np.zeros((len(images), levels, levels))
    for index in range(len(images)):
        for row in range(images.shape[1] - down):
            for column in range(max(0, -right), images.shape[2] - max(0, right)):
                counts[index, images[index, row, column], images[index, row + down, column + right]] += 1
    return counts


def cooccurrence(grey: np.ndarray, levels: int, down: int, right: int) -> Cooccurrence:
    """Return the symmetric co-occurrence matrix of each image in `grey`, `[..., rows, columns]` from 0 to 1.

    The images are quantised to `levels` grey levels. Each pixel is paired with the pixel `down` rows below it and
    `right` columns to its right.
    """
    quantised = np.minimum(np.nan_to_num(grey) * levels, levels - 1).astype(np.uint8)
    counts = _count_pairs(np.ascontiguousarray(quantised.reshape(-1, *grey.shape[-2:])), levels, down, right)
    counts = counts + counts.transpose(0, 2, 1)
    matrices = safe_divide(counts, counts.sum(axis=(1, 2), keepdims=True))
    return Cooccurrence(matrices.reshape(*grey.shape[:-2], levels, levels))


def _channel_band_rows(wave: Wave) -> np.ndarray:
    """Return `[windows, 6 * channels, samples]`: each channel without its mean, followed by its five clinical bands."""
    n_times = wave.values.shape[-1]
    freqs = fft.rfftfreq(n_times, 1 / wave.sfreq)
    bands = [(freqs > low) & (freqs <= high) for low, high in CLINICAL_BANDS.values()]
    masks = np.array([freqs > 0, *bands])
    spectra = fft.rfft(wave.values.astype(np.float32))[:, :, None] * masks
    return fft.irfft(spectra, n_times).reshape(len(spectra), -1, n_times)


def fit_channel_texture(wave: Wave) -> dict[str, Any]:
    """Fit the options of `channel_texture` to training windows.

    Returns:
        `order`, the rows sorted by their peak cross-correlation with the first row, and `white_uv`, the 99.5th
        percentile of the absolute amplitude.
    """
    rows = _channel_band_rows(wave)
    spectra = fft.rfft(safe_divide(rows, np.linalg.norm(rows, axis=-1, keepdims=True)), 2 * rows.shape[-1])
    peaks = np.abs(fft.irfft(spectra * spectra[:, :1].conj())).max(axis=-1).mean(axis=0)
    white = max(float(np.percentile(np.abs(rows), 99.5)), 1e-6)
    return {"order": np.argsort(-peaks, kind="stable").tolist(), "white_uv": white}


def channel_texture(wave: Wave, order: list[int] | None = None, white_uv: float = 200.0) -> Components:
    """Return the co-occurrence matrices, at seven offsets, of an image with a row for each channel and band.

    `order` rearranges the rows, and an amplitude of `white_uv` or more has the highest grey level.
    """
    rows = _channel_band_rows(wave)
    if order is not None:
        rows = rows[:, order]
    grey = np.abs(rows)[:, None] / np.float32(white_uv)
    return {f"down{down}_right{right}": cooccurrence(grey, _CHANNEL_LEVELS, down, right) for down, right in _OFFSETS}
