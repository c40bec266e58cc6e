"""Features from rational systems (Samiee 2019): coefficients, sparse components and LGBP width."""

import numpy as np
from scipy.ndimage import correlate1d
from scipy.signal import fftconvolve, hilbert

from ictal.features.components import Parts, Wave
from ictal.transforms.rational import basis, coefficients, search_poles, sparse_coefficients

_LBP_WEIGHTS = np.array([1, 2, 4, 8, 0, 16, 32, 64, 128], np.uint8)
ALL_HIGH = 255


def _analytic_and_poles(wave: Wave, n_terms: int, pole: float | complex | str) -> tuple[np.ndarray, np.ndarray]:
    """Each channel of each window as an analytic signal, `[n, samples]`, and the pole for it."""
    if n_terms >= wave.values.shape[-1]:
        raise ValueError(f"{n_terms} terms need a window of more than {n_terms} samples")
    flat = wave.values.reshape(-1, wave.values.shape[-1])
    analytic = hilbert(flat - flat.mean(axis=-1, keepdims=True))
    if pole == "search":
        return analytic, search_poles(analytic, n_terms)
    return analytic, np.full(len(flat), complex(pole))


def rational_stft(wave: Wave, system: str = "mt", n_terms: int = 32, pole: float | complex | str = "search") -> Parts:
    """The magnitudes of each window's coefficients. `pole=0` gives the DFT's."""
    analytic, poles = _analytic_and_poles(wave, n_terms, pole)
    magnitudes = np.abs(coefficients(analytic, poles, system, n_terms))
    return {"rstft": Wave(magnitudes.reshape(*wave.values.shape[:-1], n_terms), wave.sfreq)}


def sparse_rational(
    wave: Wave,
    n_terms: int = 64,
    n_components: int = 8,
    sparsity: float = 0.01,
    pole: float | complex | str = "search",
) -> Parts:
    """Sparse Malmquist-Takenaka terms, sorted by size and summed into components, the largest first."""
    analytic, poles = _analytic_and_poles(wave, n_terms, pole)
    components = np.empty((n_components, *analytic.shape), np.float32)
    for each in np.unique(poles):
        functions = basis("mt", each, n_terms, analytic.shape[-1])
        terms = sparse_coefficients(analytic[poles == each], functions, sparsity)
        rank = (-np.abs(terms)).argsort(axis=1).argsort(axis=1)  # 0 for the largest term
        group = rank * n_components // n_terms
        grouped = terms.astype(np.complex64) * (group == np.arange(n_components)[:, None, None])
        real_part = np.stack([functions.real, -functions.imag], axis=1).reshape(2 * n_terms, -1)
        components[:, poles == each] = grouped.view(np.float32) @ real_part.astype(np.float32)
    shaped = components.reshape(n_components, *wave.values.shape)
    return {f"c{number}": Wave(values, wave.sfreq, wave) for number, values in enumerate(shaped, 1)}


def gabor_envelope(wave: Wave) -> np.ndarray:
    """The mean magnitude of four Gabor filters, at 1 to 4 Hz with widths of 8, 4, 2 and 1 samples."""
    lags = np.arange(-24, 25)
    order = np.arange(1, 5)[:, None]
    sigma = 2.0 ** (4 - order)
    decay = -(lags**2) / (2 * sigma**2)
    rotation = 2j * np.pi * order * lags / wave.sfreq
    filters = np.exp(decay + rotation) / (2 * np.pi * sigma)
    values = wave.values.astype(np.float32)
    shape = (1,) * (values.ndim - 1) + (-1,)
    responses = (fftconvolve(values, taps.reshape(shape), "same", axes=-1) for taps in filters.astype(np.complex64))
    return np.mean([np.abs(response) for response in responses], axis=0)


def pattern_mode(envelope: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """The commonest 8-neighbour local binary pattern of each window; a low centre gives pattern 0."""
    high = (envelope >= threshold[..., None]).astype(np.uint8)
    patterns = (correlate1d(high, _LBP_WEIGHTS, mode="nearest") * high).reshape(-1, high.shape[-1])
    own_range = 256 * np.arange(len(patterns))[:, None]  # so that one count serves all windows
    counts = np.bincount((patterns + own_range).ravel(), minlength=256 * len(patterns))
    return counts.reshape(*high.shape[:-1], 256).argmax(axis=-1)


def run_widths(modes: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """Along axis 0, the length of the run of 255s that each window is in, else 0.

    A run's length is known only when it ends, so this looks into the future: it is for offline use.
    `follows` is False where a window does not directly follow the one before.
    """
    high = modes == ALL_HIGH
    widths = high.astype(np.float32)
    follows = np.expand_dims(follows, tuple(range(1, high.ndim)))
    joined = high[1:] & high[:-1] & follows[1:]
    for at in range(1, len(high)):
        widths[at] += widths[at - 1] * joined[at - 1]
    for at in range(len(high) - 2, -1, -1):
        widths[at] = np.where(joined[at], widths[at + 1], widths[at])
    return widths
