"""The measures that `features.measures` can name. Each reduces a component to one or more numbers for each channel.

Every public function of this module is a measure, under its own name. Its first argument is `component`, whose type
annotation says which kinds of component it accepts. Further arguments are floats that a config passes as in
`higuchi:8`. It returns an array `[windows, channels]`, or a dict of such arrays, which gives one column for each key. A
flat or very short window must give finite numbers. Entropies are in bits, except sample and approximate entropy, which
are in nats.

antropy and scikit-image have several of these measures, but for one window at a time. The tests compare ours with
theirs.
"""

from collections.abc import Callable
from math import factorial

import numpy as np
from numba import njit
from scipy.spatial import KDTree
from scipy.special import stdtr

from ictal.features.components import (
    CLINICAL_BANDS,
    TINY,
    Cooccurrence,
    Spectrum,
    TimeFrequencyImage,
    Wave,
    safe_divide,
)
from ictal.features.texture import cooccurrence

HasValues = Wave | TimeFrequencyImage
HasSpectrum = Wave | Spectrum | TimeFrequencyImage

_DMD_BANDS = {"delta": (0, 4), "theta": (4, 8), "alpha": (8, 12), "beta": (12, 30), "gamma": (30, 60)}
_DIVERGENCE_STEPS = 4
_THEILER_WINDOW = 5  # samples; states that are closer in time than this do not count as neighbours
_GLCM_LEVELS = 8


def _proportions(values: np.ndarray) -> np.ndarray:
    """Scale `values` to sum to 1 along the last axis. All zeros stay zeros."""
    return safe_divide(values, values.sum(axis=-1, keepdims=True))


def _shannon_entropy(proportions: np.ndarray) -> np.ndarray:
    return -(proportions * np.log2(np.maximum(proportions, TINY))).sum(axis=-1)


def _renyi_entropy(proportions: np.ndarray, order: float) -> np.ndarray:
    summed = (proportions**order).sum(axis=-1)
    return np.log2(np.where(summed > 0, summed, 1)) / (1 - order)


# Statistics of the values, whatever their order


def _centred(component: HasValues) -> np.ndarray:
    return component.values - component.values.mean(axis=-1, keepdims=True)


def values(component: Wave) -> dict[str, np.ndarray]:
    """Return the values themselves, such as a window's coefficients, as one column each."""
    return {str(index): component.values[..., index] for index in range(component.values.shape[-1])}


def mean(component: HasValues) -> np.ndarray:
    """Return the mean of the values."""
    return component.values.mean(axis=-1)


def median(component: HasValues) -> np.ndarray:
    """Return the median of the values."""
    return np.median(component.values, axis=-1)


def maximum(component: HasValues) -> np.ndarray:
    """Return the largest value."""
    return component.values.max(axis=-1)


def minimum(component: HasValues) -> np.ndarray:
    """Return the smallest value."""
    return component.values.min(axis=-1)


def variance(component: HasValues) -> np.ndarray:
    """Return the population variance of the values."""
    return component.values.var(axis=-1)


def deviation(component: HasValues) -> np.ndarray:
    """Return the population standard deviation of the values."""
    return component.values.std(axis=-1)


def energy(component: HasValues) -> np.ndarray:
    """Return the sum of the squared values."""
    return np.square(component.values).sum(axis=-1)


def rms(component: HasValues) -> np.ndarray:
    """Return the root mean square of the values."""
    return np.sqrt(energy(component) / component.values.shape[-1])


def mean_absolute_deviation(component: HasValues) -> np.ndarray:
    """Return the mean absolute difference between the values and their mean."""
    return np.abs(_centred(component)).mean(axis=-1)


def variation(component: HasValues) -> np.ndarray:
    """Return the coefficient of variation: the standard deviation divided by the mean."""
    return safe_divide(deviation(component), mean(component))


def skewness(component: HasValues) -> np.ndarray:
    """Return the skewness of the values, which is 0 for a symmetric distribution."""
    centred = _centred(component)
    return safe_divide((centred * centred * centred).mean(axis=-1), variance(component) ** 1.5)


def kurtosis(component: HasValues) -> np.ndarray:
    """Return Pearson's kurtosis of the values, which is 3 for a normal distribution."""
    return safe_divide(np.square(np.square(_centred(component))).mean(axis=-1), variance(component) ** 2)


def energy_entropy(component: Wave) -> np.ndarray:
    """Return the Shannon entropy of the distribution of energy over the samples."""
    return _shannon_entropy(_proportions(np.square(component.values)))


# Dynamics: how the signal changes over time


def _slope(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the slope of the least-squares line through `y[..., len(x)]`, or 0 with fewer than two points."""
    centred = x - x.mean() if len(x) else x
    return safe_divide(y @ centred, np.asarray(centred @ centred))


def _for_each_signal(measure: Callable[[np.ndarray], float], component: Wave, min_samples: int) -> np.ndarray:
    """Apply a `measure` of one signal `[samples]` to every channel of every window. Flat or short signals give 0."""
    signals = np.ascontiguousarray(component.values, np.float64)
    result = np.zeros(signals.shape[:-1])
    for index in np.ndindex(result.shape):
        if signals.shape[-1] >= min_samples and signals[index].std() > 0:
            result[index] = measure(signals[index])
    return result


def line_length(component: Wave) -> np.ndarray:
    """Return the mean absolute difference between consecutive samples."""
    return np.abs(np.diff(component.values)).sum(axis=-1) / max(1, component.values.shape[-1] - 1)


def _std_of_differences(component: Wave, order: int) -> np.ndarray:
    if order >= component.values.shape[-1]:
        return np.zeros(component.values.shape[:-1])
    return np.diff(component.values, order).std(axis=-1)


def hjorth(component: Wave) -> dict[str, np.ndarray]:
    """Return Hjorth's (1970) activity, mobility and complexity. Derivatives are per sample, not per second."""
    std, std_first_difference, std_second_difference = (_std_of_differences(component, order) for order in range(3))
    mobility = safe_divide(std_first_difference, std)
    complexity = safe_divide(safe_divide(std_second_difference, std_first_difference), mobility)
    return {"activity": std**2, "mobility": mobility, "complexity": complexity}


def hurst(component: Wave) -> np.ndarray:
    """Return the Hurst exponent: the log-log slope of the rescaled range over blocks of 8, 16, 32, ... samples."""
    n_times = component.values.shape[-1]
    sizes = 2 ** np.arange(3, int(np.log2(n_times)) + 1)
    ranges = np.zeros((*component.values.shape[:-1], len(sizes)))
    for index, size in enumerate(sizes):
        blocks = component.values[..., : n_times // size * size].reshape(*component.values.shape[:-1], -1, size)
        walks = (blocks - blocks.mean(axis=-1, keepdims=True)).cumsum(axis=-1)
        ranges[..., index] = safe_divide(np.ptp(walks, axis=-1), blocks.std(axis=-1)).mean(axis=-1)
    return _slope(np.log(sizes), np.log(ranges + TINY))


@njit(nogil=True, cache=True, fastmath=True)
def _curve_lengths(signals: np.ndarray, kmax: int) -> np.ndarray:
    """Return Higuchi's normalised curve length of `signals`, `[n, samples]`, at intervals 1 to `kmax`: `[n, kmax]`."""
    n_times = signals.shape[1]
    lengths = np.zeros((len(signals), kmax))
    for index in range(len(signals)):
        for k in range(1, kmax + 1):
            for first in range(k):
                length = 0.0
                for t in range(first + k, n_times, k):
                    length += abs(signals[index, t] - signals[index, t - k])
                n_steps = (n_times - first - 1) // k
                lengths[index, k - 1] += length * (n_times - 1) / (n_steps * k**3)
    return lengths


def higuchi(component: Wave, kmax: float = 30) -> np.ndarray:
    """Return Higuchi's fractal dimension, from intervals of up to `kmax` samples or half the window."""
    *shape, n_times = component.values.shape
    max_interval = min(int(kmax), n_times // 2)
    signals = np.ascontiguousarray(component.values.reshape(-1, n_times), np.float64)
    log_lengths = np.log(_curve_lengths(signals, max_interval) + TINY)
    return _slope(-np.log(np.arange(1, max_interval + 1)), log_lengths).reshape(shape)


@njit(nogil=True, cache=True, fastmath=True)
def _count_matches(x: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Count, for each template of the signal `x`, the other templates within `tolerance` in Chebyshev distance.

    Returns:
        The counts for templates of 2 samples and for templates of 3 samples, each `[len(x) - 2]`.
    """
    order = np.argsort(x[:-2])  # once sorted by their first sample, only nearby templates can match
    first, second, third = x[order], x[order + 1], x[order + 2]
    pairs = np.zeros(len(order), np.int64)
    triples = np.zeros(len(order), np.int64)
    low = high = 0
    for a in range(len(order)):
        while first[a] - first[low] > tolerance:
            low += 1
        while high < len(order) and first[high] - first[a] <= tolerance:
            high += 1
        seconds = second[low:high]
        thirds = third[low:high]
        n_pairs = n_triples = 0
        for b in range(len(seconds)):
            close = abs(seconds[b] - second[a]) <= tolerance
            n_pairs += close
            n_triples += close & (abs(thirds[b] - third[a]) <= tolerance)
        pairs[order[a]] = n_pairs - 1
        triples[order[a]] = n_triples - 1
    return pairs, triples


def sample_entropy(component: Wave) -> np.ndarray:
    """Return the sample entropy, with order 2 and a tolerance of 0.2 standard deviations."""

    def of_signal(signal: np.ndarray) -> float:
        tolerance = 0.2 * signal.std()
        pairs, triples = _count_matches(signal, tolerance)
        return np.log(max(pairs.sum(), 2) / max(triples.sum(), 2))

    return _for_each_signal(of_signal, component, min_samples=4)


def approximate_entropy(component: Wave) -> np.ndarray:
    """Return the approximate entropy, with order 2 and a tolerance of 0.2 standard deviations."""

    def of_signal(signal: np.ndarray) -> float:
        tolerance = 0.2 * signal.std()
        pairs, triples = _count_matches(signal, tolerance)
        # Unlike in sample entropy, each template matches itself, and the last 2 samples are a template too.
        matches_last = np.maximum(abs(signal[:-2] - signal[-2]), abs(signal[1:-1] - signal[-1])) <= tolerance
        pairs = np.append(pairs + matches_last, matches_last.sum())
        return np.log((pairs + 1) / len(pairs)).mean() - np.log((triples + 1) / len(triples)).mean()

    return _for_each_signal(of_signal, component, min_samples=4)


def lyapunov(component: Wave, dimension: float = 3) -> np.ndarray:
    """Return the largest Lyapunov exponent per sample (Rosenstein 1993).

    The signal is embedded in `dimension` delays. The exponent is the slope of the mean log distance between each state
    and its nearest neighbour, over the first steps of their divergence.
    """
    n_unused = int(dimension) - 1 + _DIVERGENCE_STEPS  # the last samples start no state that can be followed

    def of_signal(signal: np.ndarray) -> float:
        n_states = len(signal) - n_unused
        states = np.lib.stride_tricks.sliding_window_view(signal, int(dimension))
        indices = np.arange(n_states)
        _, nearest = KDTree(states[:n_states]).query(states[:n_states], 2 * _THEILER_WINDOW + 2)
        is_far_in_time = np.abs(nearest - indices[:, None]) > _THEILER_WINDOW
        neighbours = nearest[indices, is_far_in_time.argmax(axis=1)]

        divergence = np.zeros(_DIVERGENCE_STEPS)
        for step in range(_DIVERGENCE_STEPS):
            distances = np.linalg.norm(states[indices + step] - states[neighbours + step], axis=1)
            divergence[step] = np.log(distances + 1e-9 * signal.std()).mean()
        return float(_slope(np.arange(_DIVERGENCE_STEPS, dtype=float), divergence))

    return _for_each_signal(of_signal, component, min_samples=n_unused + 4 * _THEILER_WINDOW)


# Measures of the power spectrum: a wave's periodogram, an image's mean over time, or a spectrum as it is


def _power_in_bands(spectrum: Spectrum, bands: dict[str, tuple[int, int]]) -> dict[str, np.ndarray]:
    sums = {}
    for name, (low, high) in bands.items():
        is_in_band = (spectrum.freqs >= low) & (spectrum.freqs < high)
        sums[name] = (spectrum.power * is_in_band).sum(axis=-1)
    return sums


def band_powers(component: HasSpectrum) -> dict[str, np.ndarray]:
    """Return the power in µV² at 0-4, 4-8, 8-12, 12-30 and 30-60 Hz."""
    return _power_in_bands(component.spectrum, _DMD_BANDS)


def band_energies(component: HasSpectrum) -> dict[str, np.ndarray]:
    """Return the power in µV² in the clinical bands: 0-4, 4-8, 8-13, 13-30 and 30-50 Hz."""
    return _power_in_bands(component.spectrum, CLINICAL_BANDS)


def band_shares(component: HasSpectrum) -> dict[str, np.ndarray]:
    """Return the power in each band of `band_powers` as a fraction of the total power."""
    return _power_in_bands(Spectrum(component.spectrum.freqs, _proportions(component.spectrum.power)), _DMD_BANDS)


def total_power(component: HasSpectrum) -> np.ndarray:
    """Return the power summed over all frequencies, in µV²."""
    return component.spectrum.power.sum(axis=-1)


def log_power(component: HasSpectrum) -> np.ndarray:
    """Return the natural logarithm of the total power in µV²."""
    return np.log(total_power(component) + 1e-12)


def spectral_entropy(component: HasSpectrum) -> np.ndarray:
    """Return the Shannon entropy of the distribution of power over frequencies."""
    return _shannon_entropy(_proportions(component.spectrum.power))


def spectral_renyi(component: HasSpectrum, order: float = 2) -> np.ndarray:
    """Return the Rényi entropy of the distribution of power over frequencies."""
    return _renyi_entropy(_proportions(component.spectrum.power), order)


def spectral_moments(component: HasSpectrum) -> dict[str, np.ndarray]:
    """Return the first three spectral moments: the sums of power times frequency to the power of 1, 2 and 3."""
    return {str(k): (component.spectrum.power * component.spectrum.freqs**k).sum(axis=-1) for k in (1, 2, 3)}


def mean_frequency(component: HasSpectrum) -> np.ndarray:
    """Return the mean frequency in Hz, weighted by power."""
    return (_proportions(component.spectrum.power) * component.spectrum.freqs).sum(axis=-1)


def peak_frequency(component: HasSpectrum) -> np.ndarray:
    """Return the frequency in Hz that has the most power."""
    power = component.spectrum.power
    freqs = np.broadcast_to(component.spectrum.freqs, power.shape)
    return np.take_along_axis(freqs, power.argmax(axis=-1)[..., None], axis=-1)[..., 0]


# Measures of a time-frequency image (Karabiber Cura 2021), and of texture


def joint_moments(component: TimeFrequencyImage) -> dict[str, np.ndarray]:
    """Return the joint moments log(<t^i f^j> / (i! j!)) for i and j from 1 to 4, with t in seconds and f in Hz."""
    orders = np.arange(1, 5)
    moments = (component.freqs ** orders[:, None]) @ component.power @ (component.times[:, None] ** orders)
    return {
        f"t{i}f{j}": np.log(moments[..., j - 1, i - 1] / (factorial(i) * factorial(j)) + TINY)
        for i in orders
        for j in orders
    }


def flux(component: TimeFrequencyImage) -> dict[str, np.ndarray]:
    """Return the summed absolute change of power along time, along frequency, and along the diagonal."""
    power = component.power
    changes = {
        "time": np.diff(power),
        "frequency": np.diff(power, axis=-2),
        "diagonal": power[..., 1:, 1:] - power[..., :-1, :-1],
    }
    return {name: np.abs(change).sum(axis=(-2, -1)) for name, change in changes.items()}


def flatness(component: TimeFrequencyImage) -> np.ndarray:
    """Return the geometric mean of the pixels divided by their arithmetic mean.

    The pixels get a small floor, as the empty pixels of an SST would otherwise always make the geometric mean 0.
    """
    mean = component.values.mean(axis=-1)
    floored = component.values + 1e-9 * mean[..., None] + TINY
    geometric_mean = np.exp(np.log(floored).mean(axis=-1))
    return safe_divide(geometric_mean, mean)


def concentration(component: TimeFrequencyImage) -> np.ndarray:
    """Return Stanković's concentration measure, which is about the number of pixels that hold the energy."""
    return np.sqrt(_proportions(component.values)).sum(axis=-1) ** 2


def image_entropy(component: TimeFrequencyImage) -> np.ndarray:
    """Return the Shannon entropy of the distribution of power over the pixels."""
    return _shannon_entropy(_proportions(component.values))


def image_renyi(component: TimeFrequencyImage, order: float = 3) -> np.ndarray:
    """Return the Rényi entropy of the distribution of power over the pixels."""
    return _renyi_entropy(_proportions(component.values), order)


def haralick(component: Cooccurrence) -> dict[str, np.ndarray]:
    """Return 16 texture features of a co-occurrence matrix, after Haralick (1973).

    In the formulas, `p` is the fraction of pixel pairs that have the grey levels `i` and `j`.
    """
    levels = component.matrix.shape[-1]
    p = component.matrix.reshape(*component.matrix.shape[:-2], -1)
    i, j = np.indices((levels, levels)).reshape(2, -1)
    mean = p @ i
    variance = p @ i**2 - mean**2
    sums = p @ (np.arange(2 * levels - 1) == (i + j)[:, None])
    differences = p @ (np.arange(levels) == np.abs(i - j)[:, None])
    centred_sums = np.arange(2 * levels - 1) - 2 * mean[..., None]
    joint = _shannon_entropy(p)
    marginal = _shannon_entropy(component.matrix.sum(axis=-1))
    information = (2 * marginal - joint).clip(min=0)
    return {
        "energy": (p**2).sum(axis=-1),
        "contrast": p @ (i - j) ** 2,
        "correlation": safe_divide(p @ (i * j) - mean**2, variance),
        "homogeneity": p @ (1 / (1 + (i - j) ** 2)),
        "variance": variance,
        "entropy": joint,
        "sum_average": 2 * mean,
        "sum_variance": (sums * centred_sums**2).sum(axis=-1),
        "sum_entropy": _shannon_entropy(sums),
        "difference_variance": p @ (i - j) ** 2 - (p @ np.abs(i - j)) ** 2,
        "difference_entropy": _shannon_entropy(differences),
        "information_1": -safe_divide(information, marginal),
        "information_2": np.sqrt(1 - 4.0**-information),
        "dissimilarity": p @ np.abs(i - j),
        "cluster_shade": (sums * centred_sums**3).sum(axis=-1),
        "cluster_prominence": (sums * centred_sums**4).sum(axis=-1),
    }


def glcm(component: TimeFrequencyImage) -> dict[str, np.ndarray]:
    """Return four Haralick features of the magnitude image, scaled to its peak, for neighbours along time."""
    grey = np.sqrt(safe_divide(component.power, component.power.max(axis=(-2, -1), keepdims=True)))
    features = haralick(cooccurrence(grey, _GLCM_LEVELS, 0, 1))
    return {name: features[name] for name in ("contrast", "correlation", "energy", "homogeneity")}


# Criteria for selecting components


def imf_criteria(component: Wave) -> dict[str, np.ndarray]:
    """Return four criteria of how well a component represents the signal that it came from (Karabiber Cura 2021).

    They are its energy, its correlation with the signal, the closeness of their spectra, and the p-value of a t-test
    for a zero mean. Larger is better in each. `features.select_imfs` ranks components by them.
    """
    if component.original is None:
        raise ValueError("IMF selection needs the emd, eemd, memd or hvd decomposition")
    centred = _centred(component)
    original = _centred(component.original)
    spectrum = _proportions(component.spectrum.power)
    original_spectrum = _proportions(component.original.spectrum.power)
    log_ratio = np.log((original_spectrum + TINY) / (spectrum + TINY))
    n_times = centred.shape[-1]
    t = safe_divide(component.values.mean(axis=-1), centred.std(axis=-1, ddof=1) / np.sqrt(n_times))
    return {
        "energy": energy(component),
        "correlation": safe_divide((centred * original).mean(axis=-1), centred.std(axis=-1) * original.std(axis=-1)),
        "closeness": -(original_spectrum * log_ratio).sum(axis=-1),  # the negative Kullback-Leibler divergence
        "p_value": 2 * stdtr(n_times - 1, -np.abs(t)) * (energy(component) > 0),
    }
