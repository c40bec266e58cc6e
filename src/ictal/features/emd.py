"""Empirical mode decomposition: plain (Huang 1998), ensemble (Wu 2009) and multivariate (Rehman 2010).

One compiled sifter serves all three; the libraries take hours on a corpus and lack the multivariate form.
"""

import numpy as np
from numba import njit

from ictal.features.components import Parts, Wave

_SIFTINGS = 10
_UP_AND_DOWN = np.array([[1.0], [-1.0]])


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _add_spline(knots: np.ndarray, values: np.ndarray, total: np.ndarray) -> None:
    """Add the natural cubic spline through (knots, values), at 0, 1, 2..., to `total`."""
    n = len(knots)
    # The second derivative at each knot, by the Thomas algorithm.
    curve = np.zeros(n)
    sweep = np.zeros(n)
    for i in range(1, n - 1):
        before, after = knots[i] - knots[i - 1], knots[i + 1] - knots[i]
        bend = 6 * ((values[i + 1] - values[i]) / after - (values[i] - values[i - 1]) / before)
        pivot = 2 * (before + after) - before * sweep[i - 1]
        sweep[i] = after / pivot
        curve[i] = (bend - before * curve[i - 1]) / pivot
    for i in range(n - 2, 0, -1):
        curve[i] -= sweep[i] * curve[i + 1]
    for i in range(n - 1):
        width = knots[i + 1] - knots[i]
        slope = (values[i + 1] - values[i]) / width - width * (2 * curve[i] + curve[i + 1]) / 6
        cubic = (curve[i + 1] - curve[i]) / (6 * width)
        for t in range(max(knots[i], 0), min(knots[i + 1], len(total))):
            d = t - knots[i]
            total[t] += values[i] + d * (slope + d * (curve[i] / 2 + d * cubic))


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _local_mean(signal: np.ndarray, directions: np.ndarray, mean: np.ndarray) -> bool:
    """The mean of the envelopes along each direction; False where there is too little oscillation."""
    n_chans, n_times = signal.shape
    mean[:] = 0
    peaks = np.empty(n_times + 4, np.int64)  # with room for two more at each end
    along = np.empty(n_times)  # the signal, projected on one direction
    for direction in directions:
        along[:] = 0
        for channel in range(n_chans):
            for t in range(n_times):
                along[t] += direction[channel] * signal[channel, t]
        end = 2
        for t in range(1, n_times - 1):
            peaks[end] = t
            end += (along[t] > along[t - 1]) & (along[t] >= along[t + 1])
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
    """`[n, channels, times]` to `[n_imfs, n, channels, times]`. Modes that a signal lacks stay zero."""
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


def _each_channel(windows: np.ndarray, n_imfs: int) -> np.ndarray:
    """`[windows, channels, samples]` to `[n_imfs, windows, channels, samples]`."""
    single = np.ascontiguousarray(windows.reshape(-1, 1, windows.shape[-1]))
    return _sift(single, _UP_AND_DOWN, n_imfs).reshape(n_imfs, *windows.shape)


def _named(imfs: np.ndarray, wave: Wave) -> Parts:
    return {f"imf{number}": Wave(imf, wave.sfreq, wave) for number, imf in enumerate(imfs, 1)}


def emd(wave: Wave, n_imfs: int = 7) -> Parts:
    """Each channel's intrinsic mode functions, the fastest first."""
    return _named(_each_channel(wave.values, n_imfs), wave)


def eemd(wave: Wave, n_imfs: int = 7, trials: int = 20, noise: float = 0.2) -> Parts:
    """Noise is added in opposite pairs, so it cancels; every window gets the same, so results repeat."""
    spread = noise * wave.values.std(axis=-1, keepdims=True)
    draws = np.random.default_rng(0).standard_normal((max(1, trials // 2), wave.values.shape[-1]))
    total = np.zeros((n_imfs, *wave.values.shape))
    for draw in draws:
        total += _each_channel(wave.values + spread * draw, n_imfs)
        total += _each_channel(wave.values - spread * draw, n_imfs)
    return _named(total / (2 * len(draws)), wave)


def memd(wave: Wave, n_imfs: int = 7, directions: int = 32, noise_channels: int = 0) -> Parts:
    """All channels at once. A single channel needs `noise_channels` beside it (noise-assisted MEMD)."""
    rng = np.random.default_rng(0)
    _, n_chans, n_times = wave.values.shape
    noise = 0.2 * wave.values.std(axis=(1, 2), keepdims=True) * rng.standard_normal((noise_channels, n_times))
    half = rng.standard_normal((max(1, directions // 2), n_chans + noise_channels))
    signals = np.ascontiguousarray(np.concatenate([wave.values, noise], axis=1))
    return _named(_sift(signals, np.concatenate([half, -half]), n_imfs)[:, :, :n_chans], wave)
