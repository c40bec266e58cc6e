"""A predictor's metrics, beside those of a random predictor."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel

from ictal.detection.decision import Alarms, Decision
from ictal.detection.events import GAP_TOLERANCE_S
from ictal.detection.prediction import AlarmCounts, total
from ictal.detection.szcore import ratio


class Predictor(BaseModel):
    """What `detect` keeps beside a predictor's alarms, so that `score` can judge them."""

    alarms: Alarms
    step_s: float
    postictal_s: float
    decided: list[tuple[float, int]]  # runs of decisions a step apart: the first one's second, and their number

    @property
    def moments(self) -> np.ndarray:
        return np.concatenate([[], *(first_s + self.step_s * np.arange(count) for first_s, count in self.decided)])


def describe_predictor(decision: Decision, postictal_s: float, moments: Sequence[float]) -> dict[str, Any]:
    """A `Predictor` as JSON, for one recording in which it made a decision at each of `moments`."""
    assert decision.alarms is not None
    breaks = np.flatnonzero(np.abs(np.diff(moments) - decision.step_s) > GAP_TOLERANCE_S) + 1
    decided = [(float(run[0]), len(run)) for run in np.split(np.array(moments), breaks) if len(run)]
    predictor = Predictor(alarms=decision.alarms, step_s=decision.step_s, postictal_s=postictal_s, decided=decided)
    return predictor.model_dump()


def chance_of_a_hit(false_alarms: float, possible_s: float, alarms: Alarms) -> float:
    """That alarms at random times, at this rate, warn of one seizure. Where no rate is known, nothing is ruled out."""
    if not possible_s:
        return 1.0
    return 1 - math.exp(-false_alarms / possible_s * alarms.occurrence_s)


def _p_value(patients: Sequence[AlarmCounts], alarms: Alarms) -> float:
    """The chance that random predictors, each at its own patient's rate, hit at least as many seizures in all."""
    from scipy.stats import binom

    chance_of_hits = np.ones(1)  # of 0, 1, 2, ... hits in the patients so far
    for counts in patients:
        # No false alarm in a finite time does not prove a rate of zero, so the test assumes one more.
        chance = chance_of_a_hit(counts["false"] + 1, counts["possible_s"], alarms)
        own = binom.pmf(np.arange(counts["true"] + 1), counts["true"], chance)
        chance_of_hits = np.convolve(chance_of_hits, own)
    n_hits = int(sum(counts["hit"] for counts in patients))
    return min(1.0, float(chance_of_hits[n_hits:].sum()))


def alarm_rates(patients: Sequence[AlarmCounts], alarms: Alarms) -> dict[str, float]:
    """The figures of these patients together.

    Chance is judged at each patient's own rate of false alarms. A pooled rate would take it for skill to warn all
    the time in those who have many seizures.
    """
    counts = total(patients)
    expected_hits = sum(own["true"] * chance_of_a_hit(own["false"], own["possible_s"], alarms) for own in patients)
    return {
        "alarm_sensitivity": ratio(counts["hit"], counts["true"]),
        "false_alarms_per_hour": ratio(counts["false"], counts["possible_s"]) * 3600,
        "time_in_warning": ratio(counts["warning_s"], counts["seconds"]),
        "chance_sensitivity": ratio(expected_hits, counts["true"]),
        "p_value": _p_value(patients, alarms) if counts["true"] else math.nan,
    }
