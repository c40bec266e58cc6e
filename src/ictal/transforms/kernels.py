"""A numba kernel that computes the STFT and the SST of `fourier.py` on a CPU.

Framing, the DFT, reassignment and the mapping to rows are fused, so that each image stays in the CPU's cache. The
kernel has no gradients. The tests check that it equals the torch implementation.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that numba calls, so that it can be limited)
from numba import njit
from threadpoolctl import ThreadpoolController


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _squeeze(even: np.ndarray, odd: np.ndarray, min_power: float, gain: float, power: np.ndarray) -> None:
    """Reassign STFT values to the bins of their instantaneous frequency, and fill `power`, `[frames, bins]`.

    Args:
        even: `[frames, 2 * bins]`, the real part of the STFT, then the imaginary part of the STFT with the taper's
            derivative.
        odd: `[frames, 2 * bins]`, the imaginary part of the STFT, then the real part of the STFT with the taper's
            derivative.
        min_power: A bin's power is raised to this before dividing by it, so that empty bins do not move.
        gain: The factor for the resulting power.
        power: The output.
    """
    n_bins = even.shape[1] // 2
    target = np.empty(n_bins, np.uint32)
    squeezed = np.empty((n_bins, 2), np.float32)
    last_bin = np.float32(n_bins - 1)
    min_power32 = np.float32(min_power)
    for frame in range(len(even)):
        real = even[frame, :n_bins]
        slope_imag = even[frame, n_bins:]
        imag = odd[frame, :n_bins]
        slope_real = odd[frame, n_bins:]
        for k in range(n_bins):
            bin_power = max(real[k] * real[k] + imag[k] * imag[k], min_power32)
            shift = (slope_imag[k] * real[k] - slope_real[k] * imag[k]) / bin_power
            target[k] = np.int32(min(abs(np.float32(k) - shift) + np.float32(0.5), last_bin))
        squeezed[:] = 0
        for k in range(n_bins):
            target_bin = min(target[k], np.uint32(n_bins - 1))  # NaN input must not write out of bounds
            squeezed[target_bin, 0] += real[k]
            squeezed[target_bin, 1] += imag[k]
        for k in range(power.shape[1]):
            power[frame, k] = (squeezed[k, 0] * squeezed[k, 0] + squeezed[k, 1] * squeezed[k, 1]) * np.float32(gain)


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _compute_images(
    signals: np.ndarray,
    ahead: np.ndarray,
    behind: np.ndarray,
    even: np.ndarray,
    odd: np.ndarray,
    rows: np.ndarray,
    rows_are_bins: bool,
    min_power: float,
    gain: float,
    out: np.ndarray,
) -> None:
    """Fill `out`, `[signals, frames, freqs]`, with the power of `signals`, `[signals, n_times]`.

    `ahead`, `behind`, `even` and `odd` come from `_fold_basis`. `rows`, `[bins, freqs]`, averages bins into rows of the
    image. A negative `min_power` selects the plain STFT, without synchrosqueezing.
    """
    n_frames, n_lags = ahead.shape
    sums = np.empty(ahead.shape, np.float32)
    differences = np.empty(ahead.shape, np.float32)
    real = np.empty((n_frames, even.shape[1]), np.float32)
    imag = np.empty_like(real)
    power = np.empty((n_frames, len(rows)), np.float32)
    for image in range(len(signals)):
        signal = signals[image]
        for frame in range(n_frames):
            for lag in range(n_lags):
                later, earlier = signal[ahead[frame, lag]], signal[behind[frame, lag]]
                sums[frame, lag] = later + earlier
                differences[frame, lag] = later - earlier
        np.dot(sums, even, real)
        np.dot(differences, odd, imag)
        result = out[image] if rows_are_bins else power
        if min_power < 0:
            for frame in range(n_frames):
                for k in range(len(rows)):
                    result[frame, k] = real[frame, k] * real[frame, k] + imag[frame, k] * imag[frame, k]
        else:
            _squeeze(real, imag, min_power, gain, result)
        if not rows_are_bins:
            np.dot(power, rows, out[image])


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


def _fold_basis(samples: np.ndarray, basis: np.ndarray) -> list[np.ndarray]:
    """Halve the work of the DFT by using the symmetry of the taper.

    The even functions of the basis need only x[t+n] + x[t-n], and the odd ones only x[t+n] - x[t-n].

    Returns:
        The sample indices t+n and t-n, each `[frames, lags]`, then the even and the odd functions as
        `[lags, functions]`.
    """
    half_length = samples.shape[1] // 2
    halves = basis[..., half_length:].copy()
    halves[..., 0] /= 2  # the centre is counted twice
    even = np.concatenate(halves[::3]).T.copy()
    odd = np.concatenate(halves[1:3]).T.copy()
    return [samples[:, half_length:].astype(np.uint32), samples[:, half_length::-1].astype(np.uint32), even, odd]


def fused_power(
    signals: np.ndarray,
    samples: np.ndarray,
    basis: np.ndarray,
    rows: np.ndarray,
    squeezing: tuple[float, float] | None,
    threads: int,
) -> np.ndarray:
    """Transform `signals`, `[n, n_times]`, to power `[n, n_freqs, n_frames]` in `threads` threads.

    `samples`, `basis` and `rows` are the buffers of an `STFT` module. `squeezing` is None for the STFT. For the SST it
    holds the lowest power that is reassigned, and the gain of the result.
    """
    signals = np.ascontiguousarray(signals)
    out = np.empty((len(signals), len(samples), len(rows)), np.float32)
    rows_are_bins = np.array_equal(rows, np.eye(len(rows)))
    constants = (*_fold_basis(samples, basis), rows.T.copy(), rows_are_bins, *(squeezing or (-1.0, 1.0)))
    chunks = zip(np.array_split(signals, threads), np.array_split(out, threads), strict=True)
    with _blas().limit(limits=1), ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda chunk: _compute_images(chunk[0], *constants, chunk[1]), chunks))
    return out.transpose(0, 2, 1)
