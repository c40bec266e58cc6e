"""Empirical mode decomposition (EMD): plain (Huang 1998), ensemble (Wu 2009) and multivariate (Rehman 2010).

EMD splits a signal into intrinsic mode functions (IMFs), the fastest first. Each IMF is found by sifting: the mean of
the spline envelopes through the signal's peaks is subtracted, here ten times. The IMF is then removed, and the residue
is sifted for the next.

One compiled routine serves all three forms. The existing libraries take hours on a corpus, and lack the multivariate
form.
"""

import numpy as np
from numba import njit

from ictal.features.components import Components, Wave

_SIFTINGS = 10
_UPPER_AND_LOWER = np.array([[1.0], [-1.0]])  # the directions that give one channel's two envelopes


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _add_spline(knots: np.ndarray, values: np.ndarray, total: np.ndarray) -> None:
    """Evaluate the natural cubic spline through (`knots`, `values`) at 0, 1, 2, ..., and add it to `total`."""
    n = len(knots)
    # The second derivative at each knot, by the Thomas algorithm.
    curvature = np.zeros(n)
    sweep = np.zeros(n)
    for i in range(1, n - 1):
        before, after = knots[i] - knots[i - 1], knots[i + 1] - knots[i]
        bend = 6 * ((values[i + 1] - values[i]) / after - (values[i] - values[i - 1]) / before)
        pivot = 2 * (before + after) - before * sweep[i - 1]
        sweep[i] = after / pivot
        curvature[i] = (bend - before * curvature[i - 1]) / pivot
    for i in range(n - 2, 0, -1):
        curvature[i] -= sweep[i] * curvature[i + 1]
    for i in range(n - 1):
        width = knots[i + 1] - knots[i]
        slope = (values[i + 1] - values[i]) / width - width * (2 * curvature[i] + curvature[i + 1]) / 6
        cubic = (curvature[i + 1] - curvature[i]) / (6 * width)
        for t in range(max(knots[i], 0), min(knots[i + 1], len(total))):
            d = t - knots[i]
            total[t] += values[i] + d * (slope + d * (curvature[i] / 2 + d * cubic))


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _local_mean(signal: np.ndarray, directions: np.ndarray, mean: np.ndarray) -> bool:
    """Fill `mean` with the mean of the envelopes of `signal`, both `[channels, samples]`.

    Each row of `directions` gives one envelope, through the peaks of the signal's projection on that direction. Returns
    False if a projection has fewer than two peaks.
    """
    n_chans, n_times = signal.shape
    mean[:] = 0
    peaks = np.empty(n_times + 4, np.int64)  # with room for two more at each end
    projection = np.empty(n_times)
    for direction in directions:
        projection[:] = 0
        for channel in range(n_chans):
            for t in range(n_times):
                projection[t] += direction[channel] * signal[channel, t]
        end = 2
        for t in range(1, n_times - 1):
            peaks[end] = t
            end += (projection[t] > projection[t - 1]) & (projection[t] >= projection[t + 1])
        if end < 4:
            return False
        # Two peaks mirrored beyond each edge keep the spline from swinging there.
        peaks[0], peaks[1] = peaks[3], peaks[2]
        peaks[end], peaks[end + 1] = peaks[end - 1], peaks[end - 2]
        knots = peaks[: end + 2].copy()
        knots[:2] = -knots[:2]
        knots[end:] = 2 * (n_times - 1) - knots[end:]
        for channel in range(n_chans):
            _add_spline(knots, signal[channel][peaks[: end + 2]], mean[channel])
    mean /= len(directions)
    return True


@njit(nogil=True, cache=True)
def _sift(signals: np.ndarray, directions: np.ndarray, n_imfs: int) -> np.ndarray:
    """Decompose `[n, channels, samples]` into IMFs `[n_imfs, n, channels, samples]`. IMFs that a signal lacks are 0."""
    imfs = np.zeros((n_imfs, len(signals), signals.shape[1], signals.shape[2]))
    mean = np.empty(signals.shape[1:])
    for index in range(len(signals)):
        residue = signals[index].copy()
        for number in range(n_imfs):
            mode = residue.copy()
            siftings = 0
            while siftings < _SIFTINGS and _local_mean(mode, directions, mean):
                mode -= mean
                siftings += 1
            if siftings == 0:
                break
            imfs[number, index] = mode
            residue -= mode
    return imfs


def _sift_each_channel(windows: np.ndarray, n_imfs: int) -> np.ndarray:
    """Decompose each channel of `[windows, channels, samples]` alone, into `[n_imfs, windows, channels, samples]`."""
    single = np.ascontiguousarray(windows.reshape(-1, 1, windows.shape[-1]))
    return _sift(single, _UPPER_AND_LOWER, n_imfs).reshape(n_imfs, *windows.shape)


def _as_components(imfs: np.ndarray, wave: Wave) -> Components:
    return {f"imf{number}": Wave(imf, wave.sfreq, wave) for number, imf in enumerate(imfs, 1)}


def emd(wave: Wave, n_imfs: int = 7) -> Components:
    """Decompose each channel into the intrinsic mode functions `imf1`, `imf2`, ..., the fastest first."""
    return _as_components(_sift_each_channel(wave.values, n_imfs), wave)


def eemd(wave: Wave, n_imfs: int = 7, trials: int = 20, noise: float = 0.2) -> Components:
    """Decompose each channel by ensemble EMD: the IMFs are averaged over `trials` copies with added white noise.

    `noise` is the noise's standard deviation as a fraction of the channel's. Noise is added in pairs of opposite sign,
    so that it cancels. Every window gets the same noise, so the result is reproducible.
    """
    noise_std = noise * wave.values.std(axis=-1, keepdims=True)
    unit_noises = np.random.default_rng(0).standard_normal((max(1, trials // 2), wave.values.shape[-1]))
    total = np.zeros((n_imfs, *wave.values.shape))
    for unit_noise in unit_noises:
        total += _sift_each_channel(wave.values + noise_std * unit_noise, n_imfs)
        total += _sift_each_channel(wave.values - noise_std * unit_noise, n_imfs)
    return _as_components(total / (2 * len(unit_noises)), wave)


def memd(wave: Wave, n_imfs: int = 7, directions: int = 32, noise_channels: int = 0) -> Components:
    """Decompose all channels together by multivariate EMD, so that each IMF covers the same band in every channel.

    Envelopes are taken along `directions` seeded random directions. A single channel needs `noise_channels` of white
    noise beside it (noise-assisted MEMD).
    """
    rng = np.random.default_rng(0)
    _, n_chans, n_times = wave.values.shape
    noise = 0.2 * wave.values.std(axis=(1, 2), keepdims=True) * rng.standard_normal((noise_channels, n_times))
    half = rng.standard_normal((max(1, directions // 2), n_chans + noise_channels))
    signals = np.ascontiguousarray(np.concatenate([wave.values, noise], axis=1))
    return _as_components(_sift(signals, np.concatenate([half, -half]), n_imfs)[:, :, :n_chans], wave)
