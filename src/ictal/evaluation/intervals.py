"""95 % intervals that resample people, because seizures and false alarms cluster in them.

Each draw gives every person a random weight (a Bayesian bootstrap). The lower bound adds one made-up person at the
lowest value and the upper bound one at the high end, for those that a small sample lacks. So no interval shrinks to a
point where nobody had an alarm or a miss. With one event a person, these are the exact binomial and Poisson intervals.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import gammaincinv

from ictal.detection import szcore
from ictal.detection.szcore import SECONDS_PER_DAY, Counts

Interval = tuple[float, float]
UNKNOWN: Interval = (math.nan, math.nan)
_DRAWS = 10_000
_DRAWS_AT_A_TIME = 500


def _resampled_ratio(parts: np.ndarray, wholes: np.ndarray, lowest: Interval, highest: Interval) -> Interval:
    """Of the sum of people's `parts` over the sum of their `wholes`. The made-up people are each (part, whole)."""
    rng = np.random.default_rng(0)
    order = np.lexsort([parts, wholes])  # so that the order of the files has no say
    lows, highs = [], []
    for _ in range(_DRAWS // _DRAWS_AT_A_TIME):
        weights = rng.standard_exponential((_DRAWS_AT_A_TIME, len(parts)))
        extra = rng.standard_exponential(_DRAWS_AT_A_TIME)
        part = weights @ parts[order]
        whole = weights @ wholes[order]
        lows.append((part + extra * lowest[0]) / (whole + extra * lowest[1]))
        highs.append((part + extra * highest[0]) / (whole + extra * highest[1]))
    return float(np.percentile(lows, 2.5)), float(np.percentile(highs, 97.5))


def _beyond(values: np.ndarray, one_alarm: float) -> float:
    """The made-up person's alarms. They have no upper limit, and a sample's busiest person is seldom the busiest."""
    return max(one_alarm, 2 * values.max() - one_alarm)


def poisson_interval(count: int, seconds: float) -> Interval:
    """The exact interval of a rate a day, were the alarms independent."""
    days = seconds / SECONDS_PER_DAY
    low = gammaincinv(count, 0.025) if count else 0.0
    return float(low / days), float(gammaincinv(count + 1, 0.975) / days)


def pooled_rate_interval(people: Sequence[Counts]) -> Interval:
    """Of all false alarms over all time, a day. It is never narrower than Poisson's, which is all for one person."""
    people = [counts for counts in people if counts.seconds]
    if not people:
        return UNKNOWN
    total = Counts.total(people)
    low, high = poisson_interval(total.false_alarms, total.seconds)
    if len(people) == 1:
        return low, high
    alarms = np.array([counts.false_alarms for counts in people], float)
    days = np.array([counts.seconds for counts in people]) / SECONDS_PER_DAY
    resampled = _resampled_ratio(alarms, days, lowest=(0, days.mean()), highest=(_beyond(alarms, 1), 0))
    return min(low, resampled[0]), max(high, resampled[1])


def share_found_interval(people: Sequence[Counts]) -> Interval:
    """Of the share of all seizures that are found."""
    patients = [counts for counts in people if counts.seizures]
    if len(patients) < 2:
        return UNKNOWN
    found = np.array([counts.found for counts in patients], float)
    seizures = np.array([counts.seizures for counts in patients], float)
    return _resampled_ratio(found, seizures, lowest=(0, seizures.mean()), highest=(seizures.mean(), seizures.mean()))


def mean_interval(people: Sequence[Counts], metric: str) -> Interval:
    """Of the mean over people of one of SzCORE's metrics."""
    values = szcore.known_values(people, metric)
    if len(values) < 2:
        return pooled_rate_interval(people) if metric == "fpRate" else UNKNOWN
    if metric != "fpRate":
        return _resampled_ratio(values, np.ones(len(values)), lowest=(0, 1), highest=(1, 1))
    one_alarm = SECONDS_PER_DAY / min(counts.seconds for counts in people if counts.seconds)
    return _resampled_ratio(values, np.ones(len(values)), lowest=(0, 1), highest=(_beyond(values, one_alarm), 0))
