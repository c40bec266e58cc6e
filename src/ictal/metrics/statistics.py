"""How sure a metric is: 95 % intervals, and differences between runs."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use, and `scipy.stats` takes a second

from ictal.metrics.counts import SECONDS_PER_DAY, Counts, known_values, mean_of_known, ratio

Interval = tuple[float, float]
UNKNOWN: Interval = (math.nan, math.nan)
SIGNIFICANT = 0.05
LEAST_PATIENTS = 6  # fewer cannot bound a rate from above, nor give a paired test a p under 0.05
_DRAWS = 10_000
_DRAWS_AT_A_TIME = 500
_MOST_EXACT_PAIRS = 200

# Intervals. They resample patients, because seizures and false alarms cluster in patients.


def bootstrap_interval(values: Sequence[float]) -> Interval:
    """Return the 95 % percentile interval of the mean of one value per patient; NaN with fewer than two values."""
    known = [value for value in values if not math.isnan(value)]
    if len(known) < 2:
        return UNKNOWN
    options = {"n_resamples": _DRAWS, "batch": _DRAWS_AT_A_TIME, "method": "percentile", "rng": 0}
    low, high = scipy.stats.bootstrap((known,), np.mean, **options).confidence_interval
    return float(low), float(high)


def _resampled_ratio(parts: np.ndarray, wholes: np.ndarray, lowest: Interval, highest: Interval) -> Interval:
    """Return the 95 % interval of `parts.sum() / wholes.sum()`, where each array has an entry per patient.

    Each draw gives every patient a random weight (a Bayesian bootstrap). A small sample may lack the extreme patients,
    so the lower bound adds a pseudo-patient with the (part, whole) `lowest`, and the upper bound one with `highest`.
    No interval therefore shrinks to a point where nobody had an alarm or a miss. With one event per patient, the
    result is the exact binomial or Poisson interval.
    """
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


def effective_patients(patients: Iterable[Counts]) -> float:
    """Return how many patients with equal hours would tell as much about a pooled rate (Kish's effective size)."""
    seconds = np.array([counts.seconds for counts in patients], float)
    return ratio(seconds.sum() ** 2, seconds @ seconds)


def _beyond(values: np.ndarray, one_alarm: float, n_patients: float) -> float:
    """Return the upper pseudo-patient's alarms: a multiple of the sample's most, which is seldom the population's.

    The multiple is about 2 from twelve patients on. Fewer patients miss the busiest ones more often, so it is larger,
    also where the busiest had a single alarm.
    """
    for_few_patients = max(0, 24 / n_patients - 2) * values.max()
    return one_alarm + 2 * max(0, values.max() - one_alarm) + for_few_patients


def poisson_interval(count: int, seconds: float) -> Interval:
    """Return the exact 95 % interval of a rate per 24 h, for independent alarms."""
    days = seconds / SECONDS_PER_DAY
    low = scipy.special.gammaincinv(count, 0.025) if count else 0.0
    return float(low / days), float(scipy.special.gammaincinv(count + 1, 0.975) / days)


def pooled_rate_interval(patients: Iterable[Counts]) -> Interval:
    """Return the interval of all false alarms over all time, per 24 h. It is never narrower than Poisson's."""
    patients = [counts for counts in patients if counts.seconds]
    if not patients:
        return UNKNOWN
    total = Counts.total(patients)
    low, high = poisson_interval(total.false_alarms, total.seconds)
    if len(patients) == 1:
        return low, high
    alarms = np.array([counts.false_alarms for counts in patients], float)
    days = np.array([counts.seconds for counts in patients]) / SECONDS_PER_DAY
    n_patients = effective_patients(patients)
    usual_days = days.sum() / n_patients
    resampled = _resampled_ratio(alarms, days, lowest=(0, usual_days), highest=(_beyond(alarms, 1, n_patients), 0))
    return min(low, resampled[0]), max(high, resampled[1])


def pooled_sensitivity_interval(patients: Iterable[Counts]) -> Interval:
    """Return the interval of the share of all seizures that are detected; NaN unless two patients have seizures."""
    patients = [counts for counts in patients if counts.seizures]
    if len(patients) < 2:
        return UNKNOWN
    detected = np.array([counts.detected for counts in patients], float)
    seizures = np.array([counts.seizures for counts in patients], float)
    return _resampled_ratio(detected, seizures, lowest=(0, seizures.mean()), highest=(seizures.mean(), seizures.mean()))


def mean_share_interval(shares: Iterable[float]) -> Interval:
    """Return the interval of the mean of one share from 0 to 1 per patient; NaN with fewer than two known shares."""
    known = np.array([share for share in shares if not math.isnan(share)])
    if len(known) < 2:
        return UNKNOWN
    return _resampled_ratio(known, np.ones(len(known)), lowest=(0, 1), highest=(1, 1))


def mean_interval(patients: Sequence[Counts], metric: str) -> Interval:
    """Return the interval of the mean over patients of one property of `Counts`, such as `"f1"`."""
    values = known_values(patients, metric)
    if metric != "false_alarms_per_day":
        return mean_share_interval(values)
    if len(values) < 2:
        return pooled_rate_interval(patients)
    one_alarm = SECONDS_PER_DAY / min(counts.seconds for counts in patients if counts.seconds)
    highest_rate = _beyond(values, one_alarm, len(values))
    return _resampled_ratio(values, np.ones(len(values)), lowest=(0, 1), highest=(highest_rate, 0))


# Differences between runs.


class Difference(NamedTuple):
    """A mean difference with its 95 % interval, which is NaN where there are too few pairs."""

    mean: float
    low: float
    high: float
    p_value: float = math.nan  # corrected for the number of comparisons


def signed_rank_p(differences: Sequence[float]) -> float:
    """Return the p-value of Wilcoxon's two-sided signed-rank test. It is exact, also with ties, up to 200 pairs."""
    values = np.round(differences, 9)
    values = values[values != 0]
    if len(values) > _MOST_EXACT_PAIRS:
        return float(scipy.stats.wilcoxon(values).pvalue)
    ranks = (2 * scipy.stats.rankdata(np.abs(values))).astype(int)  # whole numbers, also where a tie gives halves
    chances = np.zeros(ranks.sum() + 1)  # of each sum of the positive ranks, over all ways to flip the signs
    chances[0] = 1
    for rank in ranks:
        chances = (chances + np.roll(chances, rank)) / 2
    smaller_sum = min(ranks[values > 0].sum(), ranks[values < 0].sum())
    return min(1.0, 2 * float(chances[: smaller_sum + 1].sum()))


def signed_rank_sum(differences: pd.Series) -> float:
    """Return the sum of the signed ranks. Its sign is the side that Wilcoxon's test favours, which the mean may not."""
    values = differences.dropna().round(9)
    values = values[values != 0]
    return float(values.abs().rank() @ np.sign(values))


def paired_difference(ours: pd.Series, theirs: pd.Series, n_comparisons: int = 1) -> Difference:
    """Subtract one run's metric from another's, in the patients who have it in both. Both are indexed by patient.

    The interval is a bootstrap's, and the p-value is Wilcoxon's, with Bonferroni's correction.
    """
    differences = (ours - theirs).dropna().sort_index().tolist()
    p_value = min(1.0, n_comparisons * signed_rank_p(differences)) if differences else math.nan
    return Difference(mean_of_known(differences), *bootstrap_interval(differences), p_value)


def difference_over_seeds(ours: Sequence[float], theirs: Sequence[float], n_comparisons: int = 1) -> Difference:
    """Subtract one method's metric from another's seed by seed, with Student's interval and p-value."""
    differences = np.array(ours, float) - np.array(theirs, float)
    differences = differences[~np.isnan(differences)]
    mean = mean_of_known(differences)
    if len(differences) < 2:
        return Difference(mean, *UNKNOWN)
    standard_error = differences.std(ddof=1) / math.sqrt(len(differences))
    if standard_error < 1e-12:  # the seed changes nothing, so the seeds are no test
        return Difference(mean, *UNKNOWN)
    margin = float(scipy.special.stdtrit(len(differences) - 1, 0.975) * standard_error)
    p_value = 2 * float(scipy.special.stdtr(len(differences) - 1, -abs(mean) / standard_error))
    return Difference(mean, mean - margin, mean + margin, min(1.0, n_comparisons * p_value))
