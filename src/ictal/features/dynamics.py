"""Measures of how a signal moves. antropy has several, one window at a time; tests hold ours to it."""

import numpy as np
from numba import njit

from ictal.features.waves import TINY, Wave, share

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
