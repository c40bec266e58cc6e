"""Scoring prediction as alarms, beside a random predictor."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel

from ictal.decisions.decision import Alarms, Decision
from ictal.decisions.events import GAP_TOLERANCE_S
from ictal.decisions.szcore import ratio
from ictal.formats.source import Event
from ictal.recordings.spans import within

# Seizures (true), those warned of (hit), false alarms (false), and seconds: possible_s, warning_s, seconds.
AlarmCounts = dict[str, float]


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


def count_alarms(
    raised: Sequence[Event],
    seizures: Sequence[Event],
    moments: np.ndarray,
    step_s: float,
    alarms: Alarms,
    postictal_s: float,
) -> AlarmCounts:
    """Counts on one timeline. `moments` are the times at which the predictor made a decision.

    Seizures and the post-ictal time after them are not scored. A seizure inside another's post-ictal time
    belongs to its cluster; only the first counts, and only if an alarm for it was possible.
    """
    seizures = sorted(seizures)
    not_scored = []
    in_time = []  # for each seizure, when an alarm for it is right
    for onset_s, end_s, _ in seizures:
        not_scored.append((onset_s, end_s + postictal_s))
        in_time.append((onset_s - alarms.horizon_s - alarms.occurrence_s, onset_s - alarms.horizon_s))
    moments = moments[~within(moments, not_scored)]
    times = np.array([alarm.start_s for alarm in raised])
    counted = times[~within(times, not_scored)]

    least_moments = min(alarms.windows * alarms.share, alarms.occurrence_s / step_s / 2)
    leads = []  # `in_time` of the seizures that count
    for at, span in enumerate(in_time):
        is_first_of_cluster = at == 0 or seizures[at].start_s >= not_scored[at - 1][1]
        if is_first_of_cluster and within(moments, [span]).sum() >= least_moments:
            leads.append(span)

    # Time in which a false alarm was possible: not silenced, and not where an alarm would be right.
    silenced = [(at + step_s / 2, at + alarms.silence_s - step_s / 2) for at in times]
    return {
        "true": len(leads),
        "hit": sum(bool(within(counted, [span]).any()) for span in leads),
        "false": int((~within(counted, in_time)).sum()),
        "possible_s": float((~within(moments, silenced + in_time)).sum() * step_s),
        "warning_s": float(within(moments, [alarm[:2] for alarm in raised]).sum() * step_s),
        "seconds": len(moments) * step_s,
    }


def total(parts: Iterable[AlarmCounts]) -> AlarmCounts:
    """The sums over timelines or patients."""
    summed: Counter[str] = Counter()
    for counts in parts:
        summed.update(counts)
    return dict(summed)


def _chance_of_a_hit(false_alarms: float, possible_s: float, alarms: Alarms) -> float:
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
        chance = _chance_of_a_hit(counts["false"] + 1, counts["possible_s"], alarms)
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
    expected_hits = sum(own["true"] * _chance_of_a_hit(own["false"], own["possible_s"], alarms) for own in patients)
    return {
        "alarm_sensitivity": ratio(counts["hit"], counts["true"]),
        "false_alarms_per_hour": ratio(counts["false"], counts["possible_s"]) * 3600,
        "time_in_warning": ratio(counts["warning_s"], counts["seconds"]),
        "chance_sensitivity": ratio(expected_hits, counts["true"]),
        "p_value": _p_value(patients, alarms) if counts["true"] else math.nan,
    }
