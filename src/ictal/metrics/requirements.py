"""Whether a result meets what `--require` asks for: yes, no, or not yet known, and then how much data it would take."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import scipy

from ictal.metrics.counts import Counts, SeizureScorer
from ictal.metrics.statistics import Interval, beats_chance, pooled_rate_interval, pooled_sensitivity_interval
from ictal.utils.errors import IctalError
from ictal.utils.terminal import format_count, format_hours

MET = "met"
NOT_MET = "not met"
UNDECIDED = "undecided"
_TIMES_THE_DATA = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 100, 150, 200, 300, 500, 1000)
_MOST_PATIENTS = 2000  # whom an interval resamples in reasonable time


def checked_requirements(required: Mapping[str, float]) -> dict[str, float]:
    """Return the user's targets by name, and refuse any that is unknown or that no test could show."""
    for name, target in required.items():
        if name not in ("sensitivity", "false_alarms"):
            raise IctalError(f"--require knows no '{name}'. Write, for example, sensitivity=0.9 false_alarms=6.")
        highest = 1 if name == "sensitivity" else math.inf
        if not isinstance(target, int | float) or not 0 < target < highest:
            allowed = "a share between 0 and 1" if name == "sensitivity" else "a number a day, above 0"
            raise IctalError(f"--require {name}={target}: no test can show that. Give {allowed}.")
    return dict(required)


def _sensitivity_interval(patients: list[Counts]) -> Interval:
    """With one patient there is nobody to resample, so the interval is the exact one of that patient's seizures."""
    if len(patients) != 1:
        return pooled_sensitivity_interval(patients)
    exact = scipy.stats.binomtest(patients[0].detected, patients[0].seizures).proportion_ci()
    return exact.low, exact.high


def _times_needed(patients: list[Counts], interval_of: Callable[[list[Counts]], Interval], target: float) -> int | None:
    """Return how many times these patients, with the same results, would give an interval without the target."""
    for times in _TIMES_THE_DATA:
        if times * len(patients) > _MOST_PATIENTS:
            break
        low, high = interval_of(patients * times)
        if not low < target < high:
            return times
    return None


def _by_interval(name: str, target: float, patients: list[Counts]) -> dict[str, Any]:
    """Answer one requirement by where its target lies against the 95 % interval."""
    is_share = name == "sensitivity"
    if is_share:
        patients = [counts for counts in patients if counts.seizures]
    total = Counts.total(patients)
    value = total.sensitivity if is_share else total.false_alarms_per_day
    interval_of = _sensitivity_interval if is_share else pooled_rate_interval
    low, high = interval_of(patients)

    answer, reason = UNDECIDED, ""
    if math.isnan(value):
        reason = f"this run counts no {'seizures' if is_share else 'false alarms'}"
    elif low >= target:
        answer = MET if is_share else NOT_MET
    elif high <= target:
        answer = NOT_MET if is_share else MET
    elif times := _times_needed(patients, interval_of, target):
        amount = (
            format_count(times * total.seizures, "seizure") if is_share else format_hours(times * total.seconds / 3600)
        )
        reason = f"with results like these, it would take about {amount} of {times * len(patients)} people"
    else:
        reason = "the result is too close to it for any test of a usual size"
    return {"name": name, "target": target, "value": value, "interval": (low, high), "answer": answer, "reason": reason}


def answer_requirements(
    required: Mapping[str, float], scorer: SeizureScorer | None, is_conclusive: bool
) -> list[dict[str, Any]]:
    """Answer each requirement from everyone's seizures and hours together.

    Args:
        required: The targets, as `checked_requirements` returns them.
        scorer: The run's seizures and alarms; None if it counts none.
        is_conclusive: False if folds are missing or the split is optimistic. Nothing is met then, nor by a result that
            chance could explain.
    """
    patients = list(scorer.counts().values()) if scorer else []
    p_value = scorer.chance["p_value"] if scorer else math.nan
    results = [_by_interval(name, target, patients) for name, target in required.items()]
    for result in results:
        if result["answer"] == NOT_MET or math.isnan(result["value"]):
            continue
        if math.isnan(p_value):
            result.update(answer=UNDECIDED, reason="without seizures, a model that never rings would pass")
        elif not beats_chance(p_value):
            result["reason"] = "; ".join(filter(None, ["chance is not beaten", result["reason"]]))
            if result["answer"] == MET:
                result["answer"] = NOT_MET
        elif not is_conclusive:
            result.update(answer=UNDECIDED, reason="folds are missing, or the split is optimistic")
    return results
