"""Signal quality in the streaming graph: `preprocessing.quality.screen`, for one window `[channels, samples]`.

The functions mirror those of the same names in `preprocessing.quality`, where the rules are explained, and use its
constants. `n` is the number of samples, and a mask of channels is `[channels, 1]`.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ictal.deployment.stream.tensors import GraphTensor, concatenate, running_max, where
from ictal.preprocessing import quality as rules

Complex = tuple[Any, Any]  # the real and the imaginary part, as tensors or as arrays


def _interpolate(first: GraphTensor, last: GraphTensor, fraction: GraphTensor) -> GraphTensor:
    return first + (last - first) * fraction


def _bridged(values: GraphTensor, is_known: GraphTensor, n: int) -> GraphTensor:
    """Fill a window's gaps as `bridge` does, and in its order: gaps that copy later samples are filled first."""
    indices = np.arange(n)
    known = is_known.as_float()
    first = running_max(known * (indices + 1), n)  # the start of the gap that each sample is in
    stop = n - running_max(known * (n - indices), -n)
    before = where(first > 0, first - 1, stop).at_most(n - 1)
    after = where(stop < n, stop, before)
    fraction = (indices - before) / (after - before).at_least(1)
    window = _interpolate(values.take_along_axis(before), values.take_along_axis(after), fraction)

    half = n // 2
    looks_back = stop + half > n
    source = where(looks_back, (first - half).at_least(0), first + half)
    depth = indices - first
    last_depth = stop - first - 1
    copy_indices = [(source + offset).at_most(n - 1).at_least(0) for offset in (0, depth, last_depth)]
    for is_in_this_pass in (~looks_back, looks_back):
        start, copied, end = map(window.take_along_axis, copy_indices)
        waves = copied - _interpolate(start, end, depth / last_depth.at_least(1))
        window = window + where(is_in_this_pass & ~is_known, waves, 0)
    return window


def _energy(waves: GraphTensor) -> GraphTensor:
    return (waves * waves).sum()


def _without_drift(window: GraphTensor, n: int, sfreq: float) -> tuple[GraphTensor, GraphTensor]:
    """Detrend the channels that consist mostly of a trend. Returns the window, and the window without its mean."""
    centred = window - window.mean()
    trends = rules.trends(n)
    weights = centred @ trends
    total = _energy(centred)
    line = _energy(weights.slice(0, 1))
    line_and_bend = _energy(weights.slice(0, 2))
    factor = rules.drift_threshold_factor(n, sfreq)
    drifts = line > factor * rules.LINE_OVER_REST**2 * (total - line)
    drifts = drifts | (line_and_bend > factor * rules.BEND_OVER_REST**2 * (total - line_and_bend))
    centred = where(drifts, centred - weights @ trends.T, centred)
    return where(drifts, centred, window), centred


def _correlations(waves: GraphTensor) -> GraphTensor:
    units = waves / _energy(waves).apply("Sqrt").at_least(1e-9)
    return abs(units @ units.transposed())


def _twiddle_factors(first: int, second: int, n: int) -> Complex:
    """Return the matrix `[first, second]` of exp(-2πi * row * column / n)."""
    angles = -2 * np.pi * np.outer(np.arange(first), np.arange(second)) / n
    return np.cos(angles), np.sin(angles)


def _complex_product(left: Complex, right: Complex, multiply: Callable[[Any, Any], GraphTensor]) -> Complex:
    real = multiply(left[0], right[0]) - multiply(left[1], right[1])
    return real, multiply(left[0], right[1]) + multiply(left[1], right[0])


def _dft(waves: Complex, n: int) -> Complex:
    """Return the DFT of `[channels, n]` by one Cooley-Tukey step of two small products, as TensorRT has no DFT."""
    rows = max(size for size in range(1, math.isqrt(n) + 1) if n % size == 0)
    columns = n // rows
    folded = waves[0].reshape(-1, rows, columns), waves[1].reshape(-1, rows, columns)
    by_column = _complex_product(_twiddle_factors(rows, rows, rows), folded, operator.matmul)
    twiddled = _complex_product(by_column, _twiddle_factors(rows, columns, n), operator.mul)
    by_row = _complex_product(twiddled, _twiddle_factors(columns, columns, columns), operator.matmul)
    real, imaginary = (part.apply("Transpose", perm=[0, 2, 1]).reshape(-1, n) for part in by_row)
    return real, imaginary


def _without_mains(centred: GraphTensor, n: int, sfreq: float) -> GraphTensor:
    is_kept = np.abs(np.fft.fftfreq(n, 1 / sfreq)) <= rules.EEG_BELOW_HZ
    real, imaginary = _dft((centred, centred * 0), n)
    return _dft((real * is_kept, 0 - imaginary * is_kept), n)[0] / n  # the inverse DFT, by conjugation


def _median_std_per_second(waves: GraphTensor, n: int, sfreq: float) -> GraphTensor:
    seconds = np.array_split(np.arange(n), rules.count_seconds(n, sfreq))
    averaging = np.zeros((n, len(seconds)))
    for number, indices in enumerate(seconds):
        averaging[indices, number] = 1 / len(indices)
    means = waves @ averaging
    stds = ((waves * waves) @ averaging - means * means).at_least(0).apply("Sqrt")
    return stds.smallest(len(seconds) // 2 + 1).slice((len(seconds) - 1) // 2).mean()


def _is_muscle(power: GraphTensor, freqs: np.ndarray, is_alive: GraphTensor) -> GraphTensor:
    bands = [(freqs >= low_hz) & (freqs < high_hz) for low_hz, high_hz in (rules.MUSCLE_HZ, rules.BELOW_MUSCLE_HZ)]
    if not bands[0].any():
        return is_alive & ~is_alive
    contrast = bands[0] / bands[0].sum() - bands[1] / bands[1].sum()
    is_muscle = is_alive & ((power + 1e-9).apply("Log") @ contrast[:, None] > np.log(rules.MUSCLE_OVER_BELOW))
    return is_muscle & (is_muscle.as_float().sum(axis=0) > is_alive.as_float().sum(axis=0) / 2)


def _is_noise(
    centred: GraphTensor, eeg_band: GraphTensor, is_alive: GraphTensor, shape: tuple[int, int], sfreq: float
) -> GraphTensor:
    n_chans, n = shape
    is_large = _median_std_per_second(eeg_band, n, sfreq) > rules.LARGE_UV
    is_large = is_large | (_median_std_per_second(centred, n, sfreq) > rules.HUGE_UV)
    freqs = np.fft.rfftfreq(n, 1 / sfreq)
    real, imaginary = _dft((centred * np.hanning(n), centred * 0), n)
    power = (real * real + imaginary * imaginary).slice(0, len(freqs))
    in_rhythms = (freqs >= rules.RHYTHMS_HZ[0]) & (freqs < rules.RHYTHMS_HZ[1])
    rhythmic_fraction = power @ in_rhythms[:, None] / power.sum().at_least(1e-9)

    alive = is_alive.as_float()
    correlations = _correlations(eeg_band.slice(1) - eeg_band.slice(0, -1)) * alive.transposed()
    descending = 0 - (0 - correlations).smallest(min(4, n_chans))
    rank = (alive.sum(axis=0) - 1).at_most(3).at_least(0).reshape(1)
    is_unrelated = descending.take(rank) < rules.UNRELATED_CORRELATION
    is_unlike_seizure = rhythmic_fraction < rules.ARRHYTHMIC_FRACTION
    is_unlike_seizure = is_unlike_seizure | (is_unrelated & (rhythmic_fraction < rules.RHYTHMIC_FRACTION))
    return is_alive & is_large & is_unlike_seizure & ~_is_muscle(power, freqs, is_alive)


def _noise_and_one_wave(
    centred: GraphTensor, stds: GraphTensor, is_alive: GraphTensor, shape: tuple[int, int], sfreq: float
) -> tuple[GraphTensor, GraphTensor]:
    """Return which channels are noise, `[channels, 1]`, and whether all channels carry one wave, `[1, 1]`.

    The costly spectra are computed only if a cheap test says that either is possible.
    """
    n_chans, n = shape
    alive = where(is_alive, 1, 0)  # ONNX Runtime warns of a cast that a branch uses
    n_alive = alive.sum(axis=0)
    first_two = concatenate([alive * alive.cumsum(axis=0).equals(number).as_float() for number in (1, 2)]).transposed()
    are_alike = _correlations(first_two @ centred).slice(1).slice(0, 1, axis=0) >= rules.SAME_CORRELATION
    may_be_one_wave = are_alike & (n_alive >= rules.MIN_CHANNELS_TO_COMPARE)
    may_be_noise = (n_alive > 1) & (stds.max(axis=0) > rules.LARGE_UV)

    def test_spectra() -> list[GraphTensor]:
        eeg_band = _without_mains(centred, n, sfreq)
        min_correlation = where(alive @ alive.transposed() > 0, _correlations(eeg_band), 1).min().min(axis=0)
        is_one_wave = may_be_one_wave & (min_correlation >= rules.SAME_CORRELATION)
        is_noise = may_be_noise & _is_noise(centred, eeg_band, is_alive, shape, sfreq)
        return [is_noise.as_float(), is_one_wave.as_float()]

    def skip() -> list[GraphTensor]:
        return [alive * 0, n_alive * 0]

    noise, one_wave = centred.graph.if_else(may_be_one_wave | may_be_noise, test_spectra, skip, [n_chans, 1])
    return noise.reshape(n_chans, 1) > 0, one_wave.reshape(1, 1) > 0


def screened(
    values: GraphTensor, is_known: GraphTensor, shape: tuple[int, int], sfreq: float, least_channels: int
) -> tuple[GraphTensor, GraphTensor]:
    """Return the window with zeros for its unusable channels, and whether the window is scored, `[1, 1]`."""
    n = shape[1]
    is_mostly_lost = (~is_known).as_float().sum() > rules.MAX_LOST_FRACTION * n
    window, centred = _without_drift(where(is_mostly_lost, 0, _bridged(values, is_known, n)), n, sfreq)
    energy = _energy(centred)
    stds = (energy / n).apply("Sqrt")
    autocorrelation = (centred.slice(1) * centred.slice(0, -1)).sum() / energy.at_least(1e-30)
    is_hiss = (stds < rules.HISS_UV) & (autocorrelation < rules.HISS_CORRELATION)
    is_alive = (stds >= rules.FLAT_UV) & ~is_hiss & (window.max() > window.min())

    is_noise, is_one_wave = _noise_and_one_wave(centred, stds, is_alive, shape, sfreq)
    is_usable = is_alive & ~is_noise
    n_needed = is_noise.as_float().sum(axis=0).at_least(least_channels)
    is_scored = (is_usable.as_float().sum(axis=0) >= n_needed) & ~is_one_wave
    return where(is_usable & is_scored, window, 0), is_scored
