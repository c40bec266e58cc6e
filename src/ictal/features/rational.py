"""Features from rational function systems (Samiee 2019): coefficients, sparse components, and the LGBP width.

The local Gabor binary pattern (LGBP) width measures for how many consecutive windows a component stays large. It takes
three steps: `gabor_envelope`, `pattern_mode` and `run_widths`.
"""

import numpy as np
from scipy.ndimage import correlate1d
from scipy.signal import fftconvolve, hilbert

from ictal.features.components import Components, Wave
from ictal.transforms.rational import basis, coefficients, search_poles, sparse_coefficients

_LBP_WEIGHTS = np.array([1, 2, 4, 8, 0, 16, 32, 64, 128], np.uint8)
_ALL_HIGH = 255  # the pattern of a sample whose eight neighbours are all above the threshold


def _analytic_and_poles(wave: Wave, n_terms: int, pole: float | complex | str) -> tuple[np.ndarray, np.ndarray]:
    """Return the analytic signal of every channel of every window, `[n, samples]`, and the pole for each, `[n]`."""
    if n_terms >= wave.values.shape[-1]:
        raise ValueError(f"{n_terms} terms need a window of more than {n_terms} samples")
    flat = wave.values.reshape(-1, wave.values.shape[-1])
    analytic = hilbert(flat - flat.mean(axis=-1, keepdims=True))
    if pole == "search":
        return analytic, search_poles(analytic, n_terms)
    return analytic, np.full(len(flat), complex(pole))


def rational_stft(
    wave: Wave, system: str = "mt", n_terms: int = 32, pole: float | complex | str = "search"
) -> Components:
    """Return the magnitudes of each window's first `n_terms` rational coefficients, as the component `rstft`.

    `pole` is a number inside the unit circle, or `"search"` for the best pole of each signal. Pole 0 gives the DFT.
    """
    analytic, poles = _analytic_and_poles(wave, n_terms, pole)
    magnitudes = np.abs(coefficients(analytic, poles, system, n_terms))
    return {"rstft": Wave(magnitudes.reshape(*wave.values.shape[:-1], n_terms), wave.sfreq)}


def sparse_rational(
    wave: Wave,
    n_terms: int = 64,
    n_components: int = 8,
    sparsity: float = 0.01,
    pole: float | complex | str = "search",
) -> Components:
    """Decompose each channel into the components `c1`, `c2`, ..., the largest first.

    The signal is approximated by a sparse sum of `n_terms` Malmquist-Takenaka functions. The terms are sorted by
    magnitude and summed in `n_components` groups of equal size.
    """
    analytic, poles = _analytic_and_poles(wave, n_terms, pole)
    components = np.empty((n_components, *analytic.shape), np.float32)
    for shared_pole in np.unique(poles):
        functions = basis("mt", shared_pole, n_terms, analytic.shape[-1])
        terms = sparse_coefficients(analytic[poles == shared_pole], functions, sparsity)
        rank = (-np.abs(terms)).argsort(axis=1).argsort(axis=1)  # 0 for the largest term
        group = rank * n_components // n_terms
        grouped = terms.astype(np.complex64) * (group == np.arange(n_components)[:, None, None])
        real_part = np.stack([functions.real, -functions.imag], axis=1).reshape(2 * n_terms, -1)
        components[:, poles == shared_pole] = grouped.view(np.float32) @ real_part.astype(np.float32)
    shaped = components.reshape(n_components, *wave.values.shape)
    return {f"c{number}": Wave(values, wave.sfreq, wave) for number, values in enumerate(shaped, 1)}


def gabor_envelope(wave: Wave) -> np.ndarray:
    """Return the envelope of `wave`, in its shape: the mean magnitude of its responses to four Gabor filters.

    The filters are centred at 1, 2, 3 and 4 Hz, and have standard deviations of 8, 4, 2 and 1 samples.
    """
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
    """Return the most frequent local binary pattern, from 0 to 255, of each envelope in `[..., samples]`.

    A sample's pattern has one bit for each of its 8 neighbours, which is set if the neighbour reaches `threshold`. A
    sample that is itself below the threshold has pattern 0.
    """
    is_high = (envelope >= threshold[..., None]).astype(np.uint8)
    patterns = (correlate1d(is_high, _LBP_WEIGHTS, mode="nearest") * is_high).reshape(-1, is_high.shape[-1])
    offsets = 256 * np.arange(len(patterns))[:, None]  # so that one `bincount` serves all windows
    counts = np.bincount((patterns + offsets).ravel(), minlength=256 * len(patterns))
    return counts.reshape(*is_high.shape[:-1], 256).argmax(axis=-1)


def run_widths(modes: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """Return, for each window along axis 0 of `modes`, the length of the run of pattern 255 that it is in, or 0.

    `follows`, `[windows]`, is False where a window does not directly follow the one before it, which ends a run. A
    run's length is known only when it ends, so this measure uses future windows and is for offline use only.
    """
    is_high = modes == _ALL_HIGH
    widths = is_high.astype(np.float32)
    follows = np.expand_dims(follows, tuple(range(1, is_high.ndim)))
    continues_run = is_high[1:] & is_high[:-1] & follows[1:]
    for window in range(1, len(is_high)):
        widths[window] += widths[window - 1] * continues_run[window - 1]
    for window in range(len(is_high) - 2, -1, -1):
        widths[window] = np.where(continues_run[window], widths[window + 1], widths[window])
    return widths
