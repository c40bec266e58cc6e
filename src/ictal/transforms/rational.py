"""Rational function systems, and the rational STFT (Samiee 2019, chapter 3).

A rational system generalises the Fourier basis. Its functions live on the unit circle and share one repeated inverse
pole inside it. A pole away from 0 warps time, so that a few terms can represent a transient. The NumPy functions here
serve the rational features; `RSTFT` is the image transform with a fixed pole.
"""

from functools import lru_cache
from math import comb

import numpy as np
from scipy.signal import hilbert
from torch import Tensor

from ictal.transforms.base import Transform, reflect
from ictal.transforms.fourier import make_taper, row_weights, taper_half_length
from ictal.utils.errors import IctalError, suggest_name

SYSTEMS = ("mt", "basic", "modified", "biorthogonal")
_SEARCH_RADII = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7)


def basis(system: str, pole: complex, n_terms: int, n_times: int) -> np.ndarray:
    """Return the first `n_terms` functions of a system at `n_times` even steps around the circle, `[n_terms, n_times]`.

    `mt` is the orthonormal Malmquist-Takenaka system, and `biorthogonal` is the dual of `modified`. At pole 0, every
    system except `basic` is the Fourier basis.
    """
    if system not in SYSTEMS:
        raise IctalError(f"There is no rational system '{system}'. {suggest_name(system, SYSTEMS)}")
    if abs(pole) >= 1:
        raise IctalError(f"The pole {pole} must lie inside the unit circle.")
    z = np.exp(2j * np.pi * np.arange(n_times) / n_times)
    k = np.arange(n_terms)[:, None]
    denominator = 1 - np.conj(pole) * z
    shrink = 1 - abs(pole) ** 2
    if system == "mt":
        return np.sqrt(shrink) / denominator * ((z - pole) / denominator) ** k
    if system == "basic":
        return denominator ** -(k + 1.0)
    if system == "modified":
        return (z / denominator) ** k / denominator
    binomials = np.array([float(comb(n_terms, s)) for s in range(n_terms)])[:, None]
    partial_sums = np.cumsum(binomials * (-np.conj(pole) * (z - pole) / shrink) ** k, axis=0)
    return (shrink / denominator) ** n_terms * (z - pole) ** k * partial_sums[::-1]


@lru_cache(maxsize=512)
def _analysis_matrix(system: str, pole: complex, n_terms: int, n_times: int) -> np.ndarray:
    """Return the matrix `[n_times, n_terms]` that maps a signal to its least-squares coefficients."""
    return np.linalg.pinv(basis(system, pole, n_terms, n_times), rcond=1e-12)


@lru_cache(maxsize=8)
def _candidate_poles(n_terms: int, n_times: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid of poles over the unit disc, 0 first, and their orthonormal bases, `[n_times, poles * n_terms]`."""
    # Beyond this radius the last functions oscillate faster than the samples can show.
    limit = (n_times - n_terms) / (n_times + n_terms)
    rings = [np.zeros(1, complex)]
    for radius in _SEARCH_RADII:
        if radius < limit:
            count = round(30 * radius) + 1
            rings.append(radius * np.exp(2j * np.pi * np.arange(count) / count))
    poles = np.concatenate(rings)
    spans = [np.linalg.qr(basis("mt", pole, n_terms, n_times).T)[0].conj() for pole in poles]
    return poles, np.concatenate(spans, axis=1).astype(np.complex64)


def search_poles(signals: np.ndarray, n_terms: int) -> np.ndarray:
    """Return, for each analytic signal of `[n, n_times]`, the candidate pole with the least reconstruction error.

    The four systems span the same space, so they share the best pole. Pole 0 is a candidate.
    """
    poles, spans = _candidate_poles(n_terms, signals.shape[-1])
    best = []
    for chunk in np.array_split(signals.astype(np.complex64), len(signals) // 256 + 1):
        parts = (chunk @ spans).view(np.float32).reshape(len(chunk), len(poles), 2 * n_terms)
        best.append(np.einsum("npk,npk->np", parts, parts).argmax(axis=1))
    return poles[np.concatenate(best)]


def coefficients(signals: np.ndarray, poles: np.ndarray, system: str, n_terms: int) -> np.ndarray:
    """Return the least-squares coefficients `[n, n_terms]` of analytic signals `[n, n_times]`, each at its pole."""
    out = np.empty((len(signals), n_terms), complex)
    for pole in np.unique(poles):
        has_pole = poles == pole
        out[has_pole] = signals[has_pole] @ _analysis_matrix(system, complex(pole), n_terms, signals.shape[-1])
    return out


def sparse_coefficients(signals: np.ndarray, functions: np.ndarray, sparsity: float, steps: int = 20) -> np.ndarray:
    """Return sparse coefficients `[n, n_terms]` of `signals`, `[n, n_times]`, in `functions`, `[n_terms, n_times]`.

    This is basis-pursuit denoising, solved by at most `steps` iterations of FISTA. The L1 penalty is `sparsity` times
    each signal's largest coefficient.
    """
    n_times = functions.shape[1]
    gram = functions @ functions.conj().T / n_times
    target = signals @ functions.conj().T / n_times
    step = 1 / np.linalg.norm(gram, 2)
    threshold = step * sparsity * np.abs(target).max(axis=1, keepdims=True)
    current = extrapolated = np.zeros_like(target)
    momentum = 1.0
    for _ in range(steps):
        descended = extrapolated - step * (extrapolated @ gram - target)
        updated = descended * (1 - threshold / np.maximum(np.abs(descended), 1e-30)).clip(min=0)
        if np.abs(updated - current).max(initial=0) <= 1e-6 * np.abs(target).max(initial=0):
            return updated
        last_momentum = momentum
        momentum = (1 + np.sqrt(1 + 4 * last_momentum**2)) / 2
        extrapolated = updated + (last_momentum - 1) / momentum * (updated - current)
        current = updated
    return current


class RSTFT(Transform):
    """Squared Malmquist-Takenaka coefficients of each frame's analytic signal, at one fixed `pole`.

    Args:
        sfreq, n_times, fmin, fmax, n_freqs, n_frames, taper, taper_s, engine: As for `STFT`.
        pole: Inside the unit circle. At 0 this is an STFT.

    Returns:
        A torch module from `[..., n_times]` to power `[..., n_freqs, n_frames]`. Its `.freqs` are each
        coefficient's mean frequency.

    Example:
        >>> ictal.transforms.RSTFT(sfreq=256.0, n_times=1280, pole=0.5)(torch.randn(1280)).shape
        torch.Size([128, 128])
    """

    frames: Tensor
    real: Tensor
    imag: Tensor
    rows: Tensor

    def __init__(
        self,
        sfreq: float = 256.0,
        n_times: int = 1280,
        *,
        fmin: float = 0.0,
        fmax: float = 64.0,
        n_freqs: int = 128,
        n_frames: int = 128,
        pole: complex = 0.3,
        taper: str = "hann",
        taper_s: float | None = None,
        engine: str = "torch",
    ) -> None:
        super().__init__(sfreq, n_times, fmin, fmax, n_freqs, n_frames, engine)
        half = taper_half_length(sfreq, n_times, taper_s)
        window = make_taper(taper, half)[:-1]
        self.freqs = np.linspace(fmin, fmax, n_freqs, endpoint=False)
        n_bins = int(fmax * 2 * half / sfreq) + 2
        bins_hz = np.arange(n_bins) * sfreq / (2 * half)
        functions = basis("mt", pole, n_bins, 2 * half)
        # Tapering, the Hilbert transform and the projection are all linear: one matrix does the three.
        operator = hilbert(np.diag(window), axis=1) @ functions.conj().T / window.sum()
        self.register_constant("real", operator.real)
        self.register_constant("imag", operator.imag)
        self.register_constant("rows", row_weights(bins_hz, self.freqs))
        self.register_constant("frames", reflect(self.centres[:, None] + np.arange(-half, half), n_times))

    def torch_power(self, signals: Tensor) -> Tensor:
        frames = signals[:, self.frames]
        real, imag = frames @ self.real, frames @ self.imag
        return ((real * real + imag * imag) @ self.rows).transpose(1, 2)
