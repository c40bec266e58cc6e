"""`signal.usable`, for one window `[channels, samples]`. A mask of channels is `[channels, 1]`."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ictal.deployment.stream.tensors import Tensor, joined, running_max, where
from ictal.signal import usable as rules

Complex = tuple[Any, Any]  # the real and the imaginary part, as tensors or as arrays


def _between(first: Tensor, last: Tensor, share: Tensor) -> Tensor:
    return first + (last - first) * share


def _bridged(values: Tensor, is_known: Tensor, n: int) -> Tensor:
    """`bridge`. Gaps that borrow from later in the window come first, as they do there."""
    places = np.arange(n)
    known = is_known.as_float()
    first = running_max(known * (places + 1), n)  # of the gap that each sample is in
    stop = n - running_max(known * (n - places), -n)
    before = where(first > 0, first - 1, stop).at_most(n - 1)
    after = where(stop < n, stop, before)
    window = _between(values.at(before), values.at(after), (places - before) / (after - before).at_least(1))

    half = n // 2
    looks_back = stop + half > n
    source = where(looks_back, (first - half).at_least(0), first + half)
    depth = places - first
    last_depth = stop - first - 1
    for is_its_turn in (~looks_back, looks_back):
        start, own, end = (window.at((source + offset).at_most(n - 1).at_least(0)) for offset in (0, depth, last_depth))
        waves = own - _between(start, end, depth / last_depth.at_least(1))
        window = window + where(is_its_turn & ~is_known, waves, 0)
    return window


def _energy(waves: Tensor) -> Tensor:
    return (waves * waves).sum()


def _without_drift(window: Tensor, n: int, sfreq: float) -> tuple[Tensor, Tensor]:
    """The window, and the same centred."""
    centred = window - window.mean()
    trends = rules.trends(n)
    weights = centred @ trends
    total = _energy(centred)
    line = _energy(weights.part(0, 1))
    line_and_bend = _energy(weights.part(0, 2))
    caution = rules.drift_caution(n, sfreq)
    drifts = line > caution * rules.LINE_OVER_REST**2 * (total - line)
    drifts = drifts | (line_and_bend > caution * rules.BEND_OVER_REST**2 * (total - line_and_bend))
    centred = where(drifts, centred - weights @ trends.T, centred)
    return where(drifts, centred, window), centred


def _correlations(waves: Tensor) -> Tensor:
    units = waves / _energy(waves).apply("Sqrt").at_least(1e-9)
    return abs(units @ units.transposed())


def _turns(first: int, second: int, n: int) -> Complex:
    """`[first, second]`: the roots of unity of a DFT of length `n`."""
    angles = -2 * np.pi * np.outer(np.arange(first), np.arange(second)) / n
    return np.cos(angles), np.sin(angles)


def _product(left: Complex, right: Complex, multiply: Callable[[Any, Any], Tensor]) -> Complex:
    real = multiply(left[0], right[0]) - multiply(left[1], right[1])
    return real, multiply(left[0], right[1]) + multiply(left[1], right[0])


def _spectra(waves: Complex, n: int) -> Complex:
    """The DFT of `[channels, n]`, in Cooley and Tukey's two small products. TensorRT lacks the operator."""
    rows = max(size for size in range(1, math.isqrt(n) + 1) if n % size == 0)
    columns = n // rows
    folded = waves[0].reshape(-1, rows, columns), waves[1].reshape(-1, rows, columns)
    by_column = _product(_turns(rows, rows, rows), folded, operator.matmul)
    turned = _product(by_column, _turns(rows, columns, n), operator.mul)
    by_row = _product(turned, _turns(columns, columns, columns), operator.matmul)
    real, imaginary = (part.apply("Transpose", perm=[0, 2, 1]).reshape(-1, n) for part in by_row)
    return real, imaginary


def _without_mains(centred: Tensor, n: int, sfreq: float) -> Tensor:
    is_kept = np.abs(np.fft.fftfreq(n, 1 / sfreq)) <= rules.EEG_BELOW_HZ
    real, imaginary = _spectra((centred, centred * 0), n)
    return _spectra((real * is_kept, 0 - imaginary * is_kept), n)[0] / n  # the inverse, by the conjugate


def _typical_second(waves: Tensor, n: int, sfreq: float) -> Tensor:
    seconds = np.array_split(np.arange(n), rules.count_seconds(n, sfreq))
    averaging = np.zeros((n, len(seconds)))
    for number, places in enumerate(seconds):
        averaging[places, number] = 1 / len(places)
    means = waves @ averaging
    deviations = ((waves * waves) @ averaging - means * means).at_least(0).apply("Sqrt")
    return deviations.smallest(len(seconds) // 2 + 1).part((len(seconds) - 1) // 2).mean()


def _is_muscle(power: Tensor, freqs: np.ndarray, is_alive: Tensor) -> Tensor:
    bands = [(freqs >= low_hz) & (freqs < high_hz) for low_hz, high_hz in (rules.MUSCLE_HZ, rules.BELOW_MUSCLE_HZ)]
    if not bands[0].any():
        return is_alive & ~is_alive
    contrast = bands[0] / bands[0].sum() - bands[1] / bands[1].sum()
    is_muscle = is_alive & ((power + 1e-9).apply("Log") @ contrast[:, None] > np.log(rules.MUSCLE_OVER_BELOW))
    return is_muscle & (is_muscle.as_float().sum(axis=0) > is_alive.as_float().sum(axis=0) / 2)


def _is_noise(centred: Tensor, eeg_band: Tensor, is_alive: Tensor, shape: tuple[int, int], sfreq: float) -> Tensor:
    n_chans, n = shape
    is_large = _typical_second(eeg_band, n, sfreq) > rules.LARGE_UV
    is_large = is_large | (_typical_second(centred, n, sfreq) > rules.HUGE_UV)
    freqs = np.fft.rfftfreq(n, 1 / sfreq)
    real, imaginary = _spectra((centred * np.hanning(n), centred * 0), n)
    power = (real * real + imaginary * imaginary).part(0, len(freqs))
    in_rhythms = (freqs >= rules.RHYTHMS_HZ[0]) & (freqs < rules.RHYTHMS_HZ[1])
    rhythmic_share = power @ in_rhythms[:, None] / power.sum().at_least(1e-9)

    alive = is_alive.as_float()
    correlations = _correlations(eeg_band.part(1) - eeg_band.part(0, -1)) * alive.transposed()
    falling = 0 - (0 - correlations).smallest(min(4, n_chans))
    rank = (alive.sum(axis=0) - 1).at_most(3).at_least(0).reshape(1)
    is_unrelated = falling.take(rank) < rules.UNRELATED
    is_shapeless = rhythmic_share < rules.RHYTHMLESS_SHARE
    is_shapeless = is_shapeless | (is_unrelated & (rhythmic_share < rules.RHYTHMIC_SHARE))
    return is_alive & is_large & is_shapeless & ~_is_muscle(power, freqs, is_alive)


def _noise_and_one_wave(
    centred: Tensor, deviations: Tensor, is_alive: Tensor, shape: tuple[int, int], sfreq: float
) -> tuple[Tensor, Tensor]:
    """Which channels are noise, and whether all carry one wave. The spectra are taken only where either may be so."""
    n_chans, n = shape
    alive = where(is_alive, 1, 0)  # ONNX Runtime warns of a cast that a branch uses
    n_alive = alive.sum(axis=0)
    first_two = joined([alive * alive.cumsum(axis=0).equals(number).as_float() for number in (1, 2)]).transposed()
    are_alike = _correlations(first_two @ centred).part(1).part(0, 1, axis=0) >= rules.SAME_CORRELATION
    may_be_one_wave = are_alike & (n_alive >= rules.LEAST_TO_COMPARE)
    may_be_noise = (n_alive > 1) & (deviations.max(axis=0) > rules.LARGE_UV)

    def look_closely() -> list[Tensor]:
        eeg_band = _without_mains(centred, n, sfreq)
        least_alike = where(alive @ alive.transposed() > 0, _correlations(eeg_band), 1).min().min(axis=0)
        is_one_wave = may_be_one_wave & (least_alike >= rules.SAME_CORRELATION)
        is_noise = may_be_noise & _is_noise(centred, eeg_band, is_alive, shape, sfreq)
        return [is_noise.as_float(), is_one_wave.as_float()]

    def neither() -> list[Tensor]:
        return [alive * 0, n_alive * 0]

    noise, one_wave = centred.graph.either(may_be_one_wave | may_be_noise, look_closely, neither, [n_chans, 1])
    return noise.reshape(n_chans, 1) > 0, one_wave.reshape(1, 1) > 0


def screened(
    values: Tensor, is_known: Tensor, shape: tuple[int, int], sfreq: float, least_channels: int
) -> tuple[Tensor, Tensor]:
    """The window as a model is given it, with what is not usable flat; and `[1, 1]` whether it is scored."""
    n = shape[1]
    is_mostly_lost = (~is_known).as_float().sum() > rules.MOST_LOST_SHARE * n
    window, centred = _without_drift(where(is_mostly_lost, 0, _bridged(values, is_known, n)), n, sfreq)
    energy = _energy(centred)
    deviations = (energy / n).apply("Sqrt")
    with_next = (centred.part(1) * centred.part(0, -1)).sum() / energy.at_least(1e-30)
    is_hiss = (deviations < rules.HISS_UV) & (with_next < rules.HISS_CORRELATION)
    is_alive = (deviations >= rules.FLAT_UV) & ~is_hiss & (window.max() > window.min())

    is_noise, is_one_wave = _noise_and_one_wave(centred, deviations, is_alive, shape, sfreq)
    is_usable = is_alive & ~is_noise
    n_needed = is_noise.as_float().sum(axis=0).at_least(least_channels)
    is_scored = (is_usable.as_float().sum(axis=0) >= n_needed) & ~is_one_wave
    return where(is_usable & is_scored, window, 0), is_scored
