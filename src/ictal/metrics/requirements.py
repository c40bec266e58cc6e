"""Whether a result meets what `--require` asks for: yes, no, or not yet known, and then how much data it would take."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import scipy

from ictal.metrics.chance import beats_chance
from ictal.metrics.counts import Counts, SeizureScorer
from ictal.metrics.statistics import (
    LEAST_PATIENTS,
    Interval,
    effective_patients,
    pooled_rate_interval,
    pooled_sensitivity_interval,
)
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
            allowed = (
                "a share between 0 and 1" if name == "sensitivity" else "a number of false alarms per 24 h, above 0"
            )
            raise IctalError(f"--require {name}={target}: no test can show that. Give {allowed}.")
    return dict(required)


def _sensitivity_interval(patients: list[Counts]) -> Interval:
    """With one patient there is nobody to resample, so the interval is the exact one of that patient's seizures."""
    if len(patients) != 1:
        return pooled_sensitivity_interval(patients)
    exact = scipy.stats.binomtest(patients[0].detected, patients[0].seizures).proportion_ci()
    return exact.low, exact.high


def _answer_for_sensitivity(patients: list[Counts], target: float) -> str:
    low, high = _sensitivity_interval(patients)
    if low >= target:
        return MET
    return NOT_MET if high <= target else UNDECIDED


def _answer_for_rate(patients: list[Counts], target: float) -> str:
    """Patients' rates differ widely: the interval's lower bound holds from two patients on, its upper from six.

    A few minutes of a patient say nothing about a pooled rate, so patients count by their share of the hours.
    """
    low, high = pooled_rate_interval(patients)
    if low >= target and len(patients) > 1:
        return NOT_MET
    return MET if high <= target and effective_patients(patients) > LEAST_PATIENTS - 1 else UNDECIDED


def _times_needed(
    patients: list[Counts], answer_for: Callable[[list[Counts], float], str], target: float
) -> int | None:
    """Return how many times these patients, with the same results, would decide the requirement."""
    for times in _TIMES_THE_DATA:
        if times * len(patients) > _MOST_PATIENTS:
            break
        if answer_for(patients * times, target) != UNDECIDED:
            return times
    return None


def _by_interval(name: str, target: float, patients: list[Counts]) -> dict[str, Any]:
    """Answer one requirement by where its target lies against the 95 % interval."""
    is_share = name == "sensitivity"
    patients = [counts for counts in patients if (counts.seizures if is_share else counts.seconds)]
    total = Counts.total(patients)
    value = total.sensitivity if is_share else total.false_alarms_per_day
    interval = _sensitivity_interval(patients) if is_share else pooled_rate_interval(patients)
    answer_for = _answer_for_sensitivity if is_share else _answer_for_rate
    answer = answer_for(patients, target)

    if answer != UNDECIDED:
        reason = ""
    elif math.isnan(value):
        reason = f"this run counts no {'seizures' if is_share else 'false alarms'}"
    elif not interval[0] < target < interval[1]:
        reason = f"a false-alarm rate needs {LEAST_PATIENTS} subjects with similar hours, as subjects differ widely"
    elif times := _times_needed(patients, answer_for, target):
        amount = (
            format_count(times * total.seizures, "seizure") if is_share else format_hours(times * total.seconds / 3600)
        )
        reason = f"with results like these, it would take about {amount} of {times * len(patients)} subjects"
    else:
        reason = "the result is too close to the target for any test of a usual size"
    return {"name": name, "target": target, "value": value, "interval": interval, "answer": answer, "reason": reason}


def answer_requirements(
    required: Mapping[str, float], scorer: SeizureScorer | None, is_conclusive: bool
) -> list[dict[str, Any]]:
    """Answer each requirement from everyone's seizures and hours together.

    Args:
        required: The targets, as `checked_requirements` returns them.
        scorer: The run's seizures and alarms; None if it counts none.
        is_conclusive: False if patients are unknown, folds are missing or the split is optimistic. Nothing is met then,
            nor by a result that chance could explain.
    """
    patients = list(scorer.counts().values()) if scorer else []
    p_value = scorer.chance["p_value"] if scorer else math.nan
    results = [_by_interval(name, target, patients) for name, target in required.items()]
    for result in results:
        if result["answer"] == NOT_MET or math.isnan(result["value"]):
            continue
        if not Counts.total(patients).seizures:
            result.update(answer=UNDECIDED, reason="without seizures, a model that never raises an alarm would pass")
        elif math.isnan(p_value):
            result.update(answer=UNDECIDED, reason="chance cannot be tested on this data")
        elif not beats_chance(p_value):
            result["reason"] = "; ".join(filter(None, ["not distinguishable from chance", result["reason"]]))
            if result["answer"] == MET:
                result["answer"] = NOT_MET
        elif not is_conclusive:
            result.update(
                answer=UNDECIDED, reason="patients are unknown, folds are missing, or the split is optimistic"
            )
    return results
