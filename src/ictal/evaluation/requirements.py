"""Whether a result meets what its user requires: yes, no, or not yet known, and then what it would take."""

import math
from collections.abc import Callable, Mapping, Sequence

from scipy.stats import binomtest

from ictal.core.errors import IctalError
from ictal.core.terminal import counted, format_hours
from ictal.detection.szcore import Counts
from ictal.evaluation.chance import beats_chance
from ictal.evaluation.intervals import UNKNOWN, Interval, pooled_rate_interval, share_found_interval
from ictal.evaluation.stored_types import Metrics, Requirement

MET = "met"
NOT_MET = "not met"
UNDECIDED = "undecided"
_TIMES_THE_DATA = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 100, 150, 200, 300, 500, 1000)
_MOST_PEOPLE = 2000  # whom an interval resamples in reasonable time


def checked_requirements(required: Mapping[str, float]) -> dict[str, float]:
    """As the user gave them, before any work is done."""
    for name, target in required.items():
        if name not in ("sensitivity", "false_alarms"):
            raise IctalError(f"--require knows no '{name}'. Write, for example, sensitivity=0.9 false_alarms=6.")
        highest = 1 if name == "sensitivity" else math.inf
        if not isinstance(target, int | float) or not 0 < target < highest:
            allowed = "a share between 0 and 1" if name == "sensitivity" else "a number a day, above 0"
            raise IctalError(f"--require {name}={target}: no test can show that. Give {allowed}.")
    return dict(required)


def _people(metrics: Metrics) -> list[Counts]:
    """A predictor's seconds are those in which a false alarm was possible."""
    if "events" in metrics:
        detected = metrics["events"]["per_patient"].values()
        return [
            Counts(int(own["seizures"]), int(own["found"]), int(own["false_alarms"]), own["seconds"])
            for own in detected
        ]
    warned = metrics["warnings"]["per_patient"].values() if "warnings" in metrics else []
    return [Counts(int(own["true"]), int(own["hit"]), int(own["false"]), own["possible_s"]) for own in warned]


def _sensitivity_interval(people: Sequence[Counts]) -> Interval:
    """With one patient there is nobody to resample, and it is the exact interval of that patient's seizures."""
    patients = [own for own in people if own.seizures]
    if len(patients) != 1:
        return share_found_interval(patients)
    exact = binomtest(patients[0].found, patients[0].seizures).proportion_ci()
    return exact.low, exact.high


def _times_needed(people: list[Counts], interval_of: Callable[[list[Counts]], Interval], target: float) -> int | None:
    """How many times these people it would take, with the same results, for the interval to leave the target out."""
    for times in _TIMES_THE_DATA:
        if times * len(people) > _MOST_PEOPLE:
            break
        low, high = interval_of(people * times)
        if not low < target < high:
            return times
    return None


def _by_interval(name: str, target: float, people: list[Counts]) -> Requirement:
    is_share = name == "sensitivity"
    if is_share:
        people = [own for own in people if own.seizures]
    total = Counts.total(people)
    value = total.metrics()["sensitivity" if is_share else "fpRate"]
    interval_of = _sensitivity_interval if is_share else pooled_rate_interval
    low, high = UNKNOWN if math.isnan(value) else interval_of(people)

    reason = ""
    if math.isnan(value):
        answer = UNDECIDED
        reason = f"this run counts no {'seizures' if is_share else 'false alarms'}"
    elif low >= target:
        answer = MET if is_share else NOT_MET
    elif high <= target:
        answer = NOT_MET if is_share else MET
    else:
        answer = UNDECIDED
        times = _times_needed(people, interval_of, target)
        reason = "the result is too close to it for any test of a usual size"
        if times:
            amount = (
                counted(times * total.seizures, "seizure") if is_share else format_hours(times * total.seconds / 3600)
            )
            reason = f"with results like these, it would take about {amount} of {times * len(people)} people"
    return {"name": name, "target": target, "value": value, "interval": (low, high), "answer": answer, "reason": reason}


def answer_requirements(required: Mapping[str, float], metrics: Metrics) -> list[Requirement]:
    """Of everyone's seizures and hours together. Nothing is met by a result that chance or its split could explain."""
    p_value = metrics["chance"]["p_value"] if "chance" in metrics else metrics["pooled"].get("p_value")
    answers = [_by_interval(name, target, _people(metrics)) for name, target in required.items()]
    for own in answers:
        if own["answer"] == NOT_MET or math.isnan(own["value"]):
            continue
        if p_value is None or math.isnan(p_value):
            own.update({"answer": UNDECIDED, "reason": "without seizures, a model that never rings would pass"})
        elif not beats_chance(p_value):
            own["reason"] = "; ".join(filter(None, ["chance is not beaten", own["reason"]]))
            if own["answer"] == MET:
                own["answer"] = NOT_MET
        elif metrics["missing_folds"] or metrics["optimistic"]:
            own.update({"answer": UNDECIDED, "reason": "folds are missing, or the split is optimistic"})
    return answers
