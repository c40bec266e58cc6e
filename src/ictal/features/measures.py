"""Measures of a sequence's values, whatever their order."""

from math import factorial

import numpy as np
from numba import njit

from ictal.features.components import TINY, Image, Spectrum, Wave, entropy_bits, normalised, renyi_bits, share

Values = Wave | Image


def _centred(part: Values) -> np.ndarray:
    return part.values - part.values.mean(axis=-1, keepdims=True)


def values(part: Wave) -> dict[str, np.ndarray]:
    """The values themselves, such as a window's coefficients."""
    return {str(at): part.values[..., at] for at in range(part.values.shape[-1])}


def mean(part: Values) -> np.ndarray:
    return part.values.mean(axis=-1)


def median(part: Values) -> np.ndarray:
    return np.median(part.values, axis=-1)


def maximum(part: Values) -> np.ndarray:
    return part.values.max(axis=-1)


def minimum(part: Values) -> np.ndarray:
    return part.values.min(axis=-1)


def variance(part: Values) -> np.ndarray:
    return part.values.var(axis=-1)


def deviation(part: Values) -> np.ndarray:
    return part.values.std(axis=-1)


def energy(part: Values) -> np.ndarray:
    """The sum of squares."""
    return np.square(part.values).sum(axis=-1)


def rms(part: Values) -> np.ndarray:
    """The root of the mean square."""
    return np.sqrt(energy(part) / part.values.shape[-1])


def mean_absolute_deviation(part: Values) -> np.ndarray:
    return np.abs(_centred(part)).mean(axis=-1)


def variation(part: Values) -> np.ndarray:
    """The coefficient of variation."""
    return share(deviation(part), mean(part))


def skewness(part: Values) -> np.ndarray:
    """0 for a symmetric distribution."""
    centred = _centred(part)
    return share((centred * centred * centred).mean(axis=-1), variance(part) ** 1.5)


def kurtosis(part: Values) -> np.ndarray:
    """3 for a normal distribution."""
    return share(np.square(np.square(_centred(part))).mean(axis=-1), variance(part) ** 2)


def energy_entropy(part: Wave) -> np.ndarray:
    """Shannon entropy of how the energy is spread over the samples."""
    return entropy_bits(normalised(np.square(part.values)))


_DIVERGENCE_STEPS = 4
_NEIGHBOURS_APART = 5  # samples; closer states are neighbours only because they follow one another


def _slope(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of the least-squares line through `y[..., len(x)]`; 0 with fewer than two points."""
    centred = x - x.mean() if len(x) else x
    return share(y @ centred, np.asarray(centred @ centred))


def _rows(part: Wave) -> np.ndarray:
    """`[windows x channels, samples]`, as the compiled loops need them."""
    return np.ascontiguousarray(part.values.reshape(-1, part.values.shape[-1]), np.float64)


def line_length(part: Wave) -> np.ndarray:
    """Mean absolute step between samples."""
    return np.abs(np.diff(part.values)).sum(axis=-1) / max(1, part.values.shape[-1] - 1)


def _spread_of_differences(part: Wave, order: int) -> np.ndarray:
    if order >= part.values.shape[-1]:
        return np.zeros(part.values.shape[:-1])
    return np.diff(part.values, order).std(axis=-1)


def hjorth(part: Wave) -> dict[str, np.ndarray]:
    """Hjorth's (1970) three parameters, per sample."""
    of_values, of_slopes, of_bends = (_spread_of_differences(part, order) for order in range(3))
    mobility = share(of_slopes, of_values)
    complexity = share(share(of_bends, of_slopes), mobility)
    return {"activity": of_values**2, "mobility": mobility, "complexity": complexity}


def hurst(part: Wave) -> np.ndarray:
    """The slope of the rescaled range over blocks of 8, 16, 32... samples."""
    n_times = part.values.shape[-1]
    sizes = 2 ** np.arange(3, int(np.log2(n_times)) + 1)
    ranges = np.zeros((*part.values.shape[:-1], len(sizes)))
    for at, size in enumerate(sizes):
        blocks = part.values[..., : n_times // size * size].reshape(*part.values.shape[:-1], -1, size)
        walks = (blocks - blocks.mean(axis=-1, keepdims=True)).cumsum(axis=-1)
        ranges[..., at] = share(np.ptp(walks, axis=-1), blocks.std(axis=-1)).mean(axis=-1)
    return _slope(np.log(sizes), np.log(ranges + TINY))


@njit(nogil=True, cache=True, fastmath=True)
def _curve_lengths(rows: np.ndarray, kmax: int) -> np.ndarray:
    """`[rows, kmax]`: each row's length when every kth sample is kept, as Higuchi normalises it."""
    n_times = rows.shape[1]
    lengths = np.zeros((len(rows), kmax))
    for index in range(len(rows)):
        for k in range(1, kmax + 1):
            for first in range(k):
                walked = 0.0
                for t in range(first + k, n_times, k):
                    walked += abs(rows[index, t] - rows[index, t - k])
                n_steps = (n_times - first - 1) // k
                lengths[index, k - 1] += walked * (n_times - 1) / (n_steps * k**3)
    return lengths


def higuchi(part: Wave, kmax: float = 30) -> np.ndarray:
    """Higuchi's fractal dimension."""
    reach = min(int(kmax), part.values.shape[-1] // 2)
    lengths = np.log(_curve_lengths(_rows(part), reach) + TINY)
    return _slope(-np.log(np.arange(1, reach + 1)), lengths).reshape(part.values.shape[:-1])


@njit(nogil=True, cache=True, fastmath=True)
def _count_matches(x: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """For each template, how many others lie within `tolerance`, over 2 samples and over 3."""
    order = np.argsort(x[:-2])  # sorted by first sample, only a short range can match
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
        two = three = 0
        for b in range(len(seconds)):
            close = abs(seconds[b] - second[a]) <= tolerance
            two += close
            three += close & (abs(thirds[b] - third[a]) <= tolerance)
        pairs[order[a]] = two - 1
        triples[order[a]] = three - 1
    return pairs, triples


def _regularity(part: Wave, approximate: bool) -> np.ndarray:
    """Sample entropy, or approximate entropy."""
    rows = _rows(part)
    out = np.zeros(len(rows))
    for at, row in enumerate(rows):
        tolerance = 0.2 * row.std()
        if len(row) < 4 or not tolerance > 0:
            continue
        pairs, triples = _count_matches(row, tolerance)
        if approximate:  # counts each template as its own match, and has one more of 2 samples
            distance_to_last = np.maximum(abs(row[:-2] - row[-2]), abs(row[1:-1] - row[-1]))
            like_last = distance_to_last <= tolerance
            twos = np.append(pairs + like_last, like_last.sum()) + 1
            phi_of_two = np.log(twos / len(twos)).mean()
            phi_of_three = np.log((triples + 1) / len(triples)).mean()
            out[at] = phi_of_two - phi_of_three
        else:
            out[at] = np.log(max(pairs.sum(), 2) / max(triples.sum(), 2))
    return out.reshape(part.values.shape[:-1])


def sample_entropy(part: Wave) -> np.ndarray:
    """Order 2, tolerance 0.2 deviations."""
    return _regularity(part, approximate=False)


def approximate_entropy(part: Wave) -> np.ndarray:
    """Order 2, tolerance 0.2 deviations."""
    return _regularity(part, approximate=True)


def lyapunov(part: Wave, dimension: float = 3) -> np.ndarray:
    """The largest Lyapunov exponent per sample (Rosenstein 1993), from the first steps of divergence."""
    from scipy.spatial import KDTree

    rows = _rows(part)
    out = np.zeros(len(rows))
    for at, row in enumerate(rows):
        count = len(row) - int(dimension) + 1 - _DIVERGENCE_STEPS
        if count < 4 * _NEIGHBOURS_APART or not row.std() > 0:
            continue
        states = np.lib.stride_tricks.sliding_window_view(row, int(dimension))
        own = np.arange(count)
        _, nearest = KDTree(states[:count]).query(states[:count], 2 * _NEIGHBOURS_APART + 2)
        is_far_in_time = np.abs(nearest - own[:, None]) > _NEIGHBOURS_APART
        neighbours = nearest[own, is_far_in_time.argmax(axis=1)]

        divergence = np.zeros(_DIVERGENCE_STEPS)
        for step in range(_DIVERGENCE_STEPS):
            distances = np.linalg.norm(states[own + step] - states[neighbours + step], axis=1)
            divergence[step] = np.log(distances + 1e-9 * row.std()).mean()
        out[at] = _slope(np.arange(_DIVERGENCE_STEPS, dtype=float), divergence)
    return out.reshape(part.values.shape[:-1])


Spectral = Wave | Spectrum | Image
CLINICAL_BANDS = {"delta": (0, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 50)}
_DMD_BANDS = {"delta": (0, 4), "theta": (4, 8), "alpha": (8, 12), "beta": (12, 30), "gamma": (30, 60)}


def _in_bands(part: Spectral, bands: dict[str, tuple[int, int]]) -> dict[str, np.ndarray]:
    """The summed power in each band, in µV²."""
    freqs = part.spectrum.freqs
    power = part.spectrum.power
    sums = {}
    for name, (low, high) in bands.items():
        is_in_band = (freqs >= low) & (freqs < high)
        sums[name] = (power * is_in_band).sum(axis=-1)
    return sums


def band_powers(part: Spectral) -> dict[str, np.ndarray]:
    """0-4, 4-8, 8-12, 12-30 and 30-60 Hz."""
    return _in_bands(part, _DMD_BANDS)


def band_energies(part: Spectral) -> dict[str, np.ndarray]:
    """0-4, 4-8, 8-13, 13-30 and 30-50 Hz."""
    return _in_bands(part, CLINICAL_BANDS)


def band_shares(part: Spectral) -> dict[str, np.ndarray]:
    """`band_powers` as shares of the total."""
    return _in_bands(Spectrum(part.spectrum.freqs, normalised(part.spectrum.power)), _DMD_BANDS)


def total_power(part: Spectral) -> np.ndarray:
    """In µV²."""
    return part.spectrum.power.sum(axis=-1)


def log_power(part: Spectral) -> np.ndarray:
    """The natural logarithm of `total_power`."""
    return np.log(total_power(part) + 1e-12)


def spectral_entropy(part: Spectral) -> np.ndarray:
    """Shannon entropy of how the power is spread over frequencies, in bits."""
    return entropy_bits(normalised(part.spectrum.power))


def spectral_renyi(part: Spectral, order: float = 2) -> np.ndarray:
    """Rényi entropy of the same."""
    return renyi_bits(normalised(part.spectrum.power), order)


def spectral_moments(part: Spectral) -> dict[str, np.ndarray]:
    """The sum of power times frequency to the first, second and third."""
    return {str(k): (part.spectrum.power * part.spectrum.freqs**k).sum(axis=-1) for k in (1, 2, 3)}


def mean_frequency(part: Spectral) -> np.ndarray:
    """Weighted by power, in Hz."""
    return (normalised(part.spectrum.power) * part.spectrum.freqs).sum(axis=-1)


def peak_frequency(part: Spectral) -> np.ndarray:
    """Where the power is highest, in Hz."""
    power = part.spectrum.power
    freqs = np.broadcast_to(part.spectrum.freqs, power.shape)
    return np.take_along_axis(freqs, power.argmax(axis=-1)[..., None], axis=-1)[..., 0]


def joint_moments(part: Image) -> dict[str, np.ndarray]:
    """log(<t^i f^j> / (i! j!)) for i and j from 1 to 4, in seconds and hertz."""
    orders = np.arange(1, 5)
    moments = (part.freqs ** orders[:, None]) @ part.power @ (part.times[:, None] ** orders)
    return {
        f"t{i}f{j}": np.log(moments[..., j - 1, i - 1] / (factorial(i) * factorial(j)) + TINY)
        for i in orders
        for j in orders
    }


def flux(part: Image) -> dict[str, np.ndarray]:
    """Summed absolute change along time, along frequency, and along the diagonal."""
    p = part.power
    changes = {
        "time": np.diff(p),
        "frequency": np.diff(p, axis=-2),
        "diagonal": p[..., 1:, 1:] - p[..., :-1, :-1],
    }
    return {name: np.abs(change).sum(axis=(-2, -1)) for name, change in changes.items()}


def flatness(part: Image) -> np.ndarray:
    """Geometric over arithmetic mean. A floor keeps the SST's empty pixels from making it always zero."""
    mean = part.values.mean(axis=-1)
    floored = part.values + 1e-9 * mean[..., None] + TINY
    geometric_mean = np.exp(np.log(floored).mean(axis=-1))
    return share(geometric_mean, mean)


def concentration(part: Image) -> np.ndarray:
    """Stanković's measure: about the number of pixels that hold the energy."""
    return np.sqrt(normalised(part.values)).sum(axis=-1) ** 2


def image_entropy(part: Image) -> np.ndarray:
    """Shannon entropy of how the power is spread over the pixels, in bits."""
    return entropy_bits(normalised(part.values))


def image_renyi(part: Image, order: float = 3) -> np.ndarray:
    """Rényi entropy of the same."""
    return renyi_bits(normalised(part.values), order)
