"""How sure a metric is: 95 % intervals, tests against chance, and differences between runs."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use, and `scipy.stats` takes a second

from ictal.metrics import szcore
from ictal.metrics.counts import SECONDS_PER_DAY, Counts, known_values, mean_of_known
from ictal.metrics.szcore import EventCounter
from ictal.utils.spans import cut_by_spans, merge_spans, overlap_any

Interval = tuple[float, float]
UNKNOWN: Interval = (math.nan, math.nan)
SIGNIFICANT = 0.05
_DRAWS = 10_000
_DRAWS_AT_A_TIME = 500
_SHIFTS = 999
_SPANS_AT_A_TIME = 500_000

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


def _beyond(values: np.ndarray, one_alarm: float) -> float:
    """Return the upper pseudo-patient's alarms: about twice the sample's most, which is seldom the population's."""
    return max(one_alarm, 2 * values.max() - one_alarm)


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
    resampled = _resampled_ratio(alarms, days, lowest=(0, days.mean()), highest=(_beyond(alarms, 1), 0))
    return min(low, resampled[0]), max(high, resampled[1])


def pooled_sensitivity_interval(patients: Iterable[Counts]) -> Interval:
    """Return the interval of the share of all seizures that are detected; NaN unless two patients have seizures."""
    patients = [counts for counts in patients if counts.seizures]
    if len(patients) < 2:
        return UNKNOWN
    detected = np.array([counts.detected for counts in patients], float)
    seizures = np.array([counts.seizures for counts in patients], float)
    return _resampled_ratio(detected, seizures, lowest=(0, seizures.mean()), highest=(seizures.mean(), seizures.mean()))


def mean_interval(patients: Sequence[Counts], metric: str) -> Interval:
    """Return the interval of the mean over patients of one property of `Counts`, such as `"f1"`."""
    values = known_values(patients, metric)
    is_rate = metric == "false_alarms_per_day"
    if len(values) < 2:
        return pooled_rate_interval(patients) if is_rate else UNKNOWN
    highest: Interval = (1, 1)
    if is_rate:
        one_alarm = SECONDS_PER_DAY / min(counts.seconds for counts in patients if counts.seconds)
        highest = (_beyond(values, one_alarm), 0)
    return _resampled_ratio(values, np.ones(len(values)), lowest=(0, 1), highest=highest)


# Chance.


def beats_chance(p_value: float | None) -> bool:
    return p_value is not None and p_value < SIGNIFICANT


def _scored_stretches(counter: EventCounter) -> dict[str, np.ndarray]:
    """Return, by patient in sorted order, the `[n, 2]` stretches of the counter's clock that can hold an alarm."""
    unscored = merge_spans(counter.unscored)
    stretches = defaultdict(list)
    for recording, offset_s in zip(counter.recordings, counter.offsets, strict=True):
        first_s, last_s = np.add(recording.span, offset_s)
        holes = unscored[overlap_any(unscored, np.array([[first_s, last_s]]))].clip(first_s, last_s)
        between_holes = np.concatenate([[first_s], holes.ravel(), [last_s]]).reshape(-1, 2)
        stretches[recording.facts.patient].append(szcore.in_whole_seconds(between_holes))
    return {patient: np.concatenate(stretches[patient]) for patient in sorted(stretches)}


def _shifted_counts(
    seizures: np.ndarray, detections: np.ndarray, stretches: np.ndarray, shifts_s: np.ndarray
) -> np.ndarray:
    """Count one patient's detected seizures and false alarms with the detections shifted, `[n_shifts, 2]`.

    The scored `stretches` are joined end to end in a ring, and the detections are turned round it.
    """
    lengths = stretches[:, 1] - stretches[:, 0]
    ring_s = lengths.sum()
    on_ring = np.stack([np.cumsum(lengths) - lengths, np.cumsum(lengths)], axis=1)
    pieces, numbers = cut_by_spans(detections, stretches)
    alarms = pieces + on_ring[numbers, :1]

    copies = np.arange(len(shifts_s))
    twice_round = np.concatenate([alarms - ring_s, alarms])
    shifted = (twice_round + shifts_s[:, None, None]).clip(0, ring_s)
    copy, place = np.nonzero(shifted[..., 1] > shifted[..., 0])
    rings = (on_ring + ring_s * copies[:, None, None]).reshape(-1, 2)
    pieces, numbers = cut_by_spans(shifted[copy, place] + ring_s * copy[:, None], rings)

    # Each shift gets a copy of the clock to itself, so that all shifts are matched in one call.
    room_s = 2 * szcore.MERGED_UNDER_S
    copy_s = np.ceil(max(stretches.max(), seizures.max(initial=0))) + 2 * room_s
    copy, stretch = np.divmod(numbers, len(stretches))
    on_copies = pieces + stretches[stretch, :1] + copy_s * copy[:, None]
    matching = szcore.match((seizures + copy_s * copies[:, None, None]).reshape(-1, 2), on_copies)
    counts = []
    for spans in (matching.detected, matching.false_alarms):
        counts.append(np.bincount((spans[:, 0] // copy_s).astype(int), minlength=len(shifts_s)))
    return np.stack(counts, axis=1)


def _shifted_counts_by_patient(counters: Sequence[EventCounter]) -> dict[str, np.ndarray]:
    """Return `_shifted_counts` for each patient, summed over the folds. The first shift is zero."""
    rng = np.random.default_rng(0)
    counts: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((_SHIFTS + 1, 2)))
    for counter in counters:
        detections = szcore.in_whole_seconds(counter.detections)
        patients = np.array(counter.patients)
        for patient, stretches in _scored_stretches(counter).items():
            seizures = counter.seizures[patients[counter.recording_of(counter.seizures)] == patient]
            alarms = detections[patients[counter.recording_of(detections)] == patient]
            if not len(alarms) or not len(stretches):
                continue
            shifts_s = np.append(0, rng.integers(np.sum(stretches[:, 1] - stretches[:, 0]), size=_SHIFTS))
            n_parts = math.ceil(len(shifts_s) * (len(alarms) + len(stretches) + len(seizures)) / _SPANS_AT_A_TIME)
            parts = np.array_split(shifts_s, min(n_parts, len(shifts_s)))
            counts[patient] += np.concatenate([_shifted_counts(seizures, alarms, stretches, part) for part in parts])
    return counts


def shifted_alarms_test(counters: Sequence[EventCounter], patients: Mapping[str, Counts]) -> dict[str, float]:
    """Test a detector against its own alarms, shifted 999 times at random along each patient's scored time.

    The shifted alarms are as many and as long as the real ones, and know nothing of the seizures. So a detector that is
    mostly in alarm, or data that is mostly seizures, gives chance the same high metrics as the detector.

    Returns:
        The `sensitivity` and `f1` (means over patients) averaged over the shifts, and as `p_value` the share of the
        shifts whose F1 reaches the real F1.
    """
    if not Counts.total(patients.values()).seizures:
        return {"sensitivity": math.nan, "f1": math.nan, "p_value": math.nan}
    shifted = _shifted_counts_by_patient(counters)
    sensitivities = []
    f1_scores = []
    for patient, counts in patients.items():
        detected, false_alarms = shifted[patient].T
        if counts.seizures:
            sensitivities.append(detected / counts.seizures)
        if counts.seizures or counts.false_alarms:
            f1_scores.append(2 * detected / np.maximum(1, detected + false_alarms + counts.seizures))
    f1 = np.mean(f1_scores, axis=0)
    return {
        "sensitivity": float(np.mean(sensitivities, axis=0)[1:].mean()),
        "f1": float(f1[1:].mean()),
        "p_value": float(np.mean(f1 >= f1[0] - 1e-9)),
    }


def random_predictor_test(patients: Sequence[Counts], occurrence_s: float) -> dict[str, float]:
    """Test a predictor against random predictors, each with one patient's own rate of false alarms.

    A pooled rate would count it as skill to warn all the time in the patients who have many seizures.

    Returns:
        The random predictors' expected `sensitivity`, and as `p_value` the chance that they warn of at least as many
        seizures. Their `f1` is NaN.
    """

    def chance_of_warning(false_alarms: int, seconds: float) -> float:
        return 1 - math.exp(-false_alarms / seconds * occurrence_s) if seconds else 1.0

    total = Counts.total(patients)
    if not total.seizures:
        return {"sensitivity": math.nan, "f1": math.nan, "p_value": math.nan}
    expected = 0.0
    distribution = np.ones(1)  # the chance of warning of 0, 1, 2, ... seizures in the patients so far
    for counts in patients:
        expected += counts.seizures * chance_of_warning(counts.false_alarms, counts.seconds)
        # No false alarm in a finite time does not prove a rate of zero, so the test assumes one more.
        chance = chance_of_warning(counts.false_alarms + 1, counts.seconds)
        of_patient = scipy.stats.binom.pmf(np.arange(counts.seizures + 1), counts.seizures, chance)
        distribution = np.convolve(distribution, of_patient)
    p_value = min(1.0, float(distribution[total.detected :].sum()))
    return {"sensitivity": expected / total.seizures, "f1": math.nan, "p_value": p_value}


# Differences between runs.


class Difference(NamedTuple):
    """A mean difference with its 95 % interval, which is NaN where there are too few pairs."""

    mean: float
    low: float
    high: float
    p_value: float = math.nan  # over patients, corrected for the number of comparisons


def signed_rank_p(differences: Sequence[float]) -> float:
    """Return the p-value of Wilcoxon's two-sided signed-rank test. It is exact, also with ties."""
    values = np.round(differences, 9)
    values = values[values != 0]
    ranks = (2 * scipy.stats.rankdata(np.abs(values))).astype(int)  # whole numbers, also where a tie gives halves
    chances = np.zeros(ranks.sum() + 1)  # of each sum of the positive ranks, over all ways to flip the signs
    chances[0] = 1
    for rank in ranks:
        chances = (chances + np.roll(chances, rank)) / 2
    smaller_sum = min(ranks[values > 0].sum(), ranks[values < 0].sum())
    return min(1.0, 2 * float(chances[: smaller_sum + 1].sum()))


def paired_difference(
    metrics: Mapping[str, Any], first: Mapping[str, Any], key: str, n_comparisons: int = 1
) -> Difference:
    """Subtract the `first` run's metric `key` from another run's, in the patients who have it in both.

    Both runs are given as the content of their `metrics.json`. The p-value has Bonferroni's correction.
    """
    differences = []
    for patient, values in metrics["per_patient"].items():
        ours = values.get(key)
        theirs = first["per_patient"].get(patient, {}).get(key)
        if ours is not None and theirs is not None:
            differences.append(ours - theirs)
    p_value = min(1.0, n_comparisons * signed_rank_p(differences)) if differences else math.nan
    return Difference(mean_of_known(differences), *bootstrap_interval(differences), p_value)


def difference_over_seeds(ours: Sequence[float], theirs: Sequence[float]) -> Difference:
    """Subtract one method's metric from another's seed by seed, with Student's interval. A seed fixes the folds."""
    differences = np.array(ours, float) - np.array(theirs, float)
    differences = differences[~np.isnan(differences)]
    mean = mean_of_known(differences)
    if len(differences) < 2:
        return Difference(mean, *UNKNOWN)
    standard_error = differences.std(ddof=1) / math.sqrt(len(differences))
    margin = float(scipy.special.stdtrit(len(differences) - 1, 0.975) * standard_error)
    return Difference(mean, mean - margin, mean + margin)
