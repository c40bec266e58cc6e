"""The STFT and SST of `fourier.py` as one CPU kernel, in which an image never leaves the cache."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that numba calls, so that it can be limited)
from numba import njit
from threadpoolctl import ThreadpoolController


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _squeeze(even: np.ndarray, odd: np.ndarray, floor: float, gain: float, power: np.ndarray) -> None:
    """Fill `power` of `[frames, bins]` from the transforms with the taper and with its derivative."""
    n_bins = even.shape[1] // 2
    target = np.empty(n_bins, np.uint32)
    total = np.empty((n_bins, 2), np.float32)
    top = np.float32(n_bins - 1)
    least = np.float32(floor)
    for frame in range(len(even)):
        real = even[frame, :n_bins]
        slope_imag = even[frame, n_bins:]
        imag = odd[frame, :n_bins]
        slope_real = odd[frame, n_bins:]
        for k in range(n_bins):
            size = max(real[k] * real[k] + imag[k] * imag[k], least)
            shift = (slope_imag[k] * real[k] - slope_real[k] * imag[k]) / size
            target[k] = np.int32(min(abs(np.float32(k) - shift) + np.float32(0.5), top))
        total[:] = 0
        for k in range(n_bins):
            at = min(target[k], np.uint32(n_bins - 1))  # NaN input must not write out of bounds
            total[at, 0] += real[k]
            total[at, 1] += imag[k]
        for k in range(power.shape[1]):
            power[frame, k] = (total[k, 0] * total[k, 0] + total[k, 1] * total[k, 1]) * np.float32(gain)


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _images(
    signals: np.ndarray,
    ahead: np.ndarray,
    behind: np.ndarray,
    even: np.ndarray,
    odd: np.ndarray,
    rows: np.ndarray,
    rows_are_bins: bool,
    floor: float,
    gain: float,
    out: np.ndarray,
) -> None:
    """Fill `out` of `[signals, frames, freqs]`. A negative `floor` stands for no squeezing."""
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
        if floor < 0:
            for frame in range(n_frames):
                for k in range(len(rows)):
                    result[frame, k] = real[frame, k] * real[frame, k] + imag[frame, k] * imag[frame, k]
        else:
            _squeeze(real, imag, floor, gain, result)
        if not rows_are_bins:
            np.dot(power, rows, out[image])


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


def _folded(samples: np.ndarray, basis: np.ndarray) -> list[np.ndarray]:
    """The taper is symmetric, so half the basis needs only x[t+n] + x[t-n], and the rest only the difference."""
    reach = samples.shape[1] // 2
    halves = basis[..., reach:].copy()
    halves[..., 0] /= 2  # the centre is counted twice
    even = np.concatenate(halves[::3]).T.copy()
    odd = np.concatenate(halves[1:3]).T.copy()
    return [samples[:, reach:].astype(np.uint32), samples[:, reach::-1].astype(np.uint32), even, odd]


def fused_power(
    signals: np.ndarray,
    samples: np.ndarray,
    basis: np.ndarray,
    rows: np.ndarray,
    squeezing: tuple[float, float] | None,
    threads: int,
) -> np.ndarray:
    """`[n, n_times]` to power `[n, n_freqs, n_frames]`, from the constants of `STFT`.

    `squeezing` holds the least power that is reassigned, and the gain of the result.
    """
    signals = np.ascontiguousarray(signals)
    out = np.empty((len(signals), len(samples), len(rows)), np.float32)
    rows_are_bins = np.array_equal(rows, np.eye(len(rows)))
    constants = (*_folded(samples, basis), rows.T.copy(), rows_are_bins, *(squeezing or (-1.0, 1.0)))
    shares = zip(np.array_split(signals, threads), np.array_split(out, threads), strict=True)
    with _blas().limit(limits=1), ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda share: _images(share[0], *constants, share[1]), shares))
    return out.transpose(0, 2, 1)
