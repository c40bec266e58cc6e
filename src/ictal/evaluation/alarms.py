"""Scoring prediction as alarms, beside a random predictor."""

import math
from collections.abc import Sequence

import numpy as np

from ictal.decisions.decision import Alarms
from ictal.decisions.szcore import Counts, ratio
from ictal.formats.source import Event
from ictal.recordings.spans import within


def count_alarms(
    raised: Sequence[Event],
    seizures: Sequence[Event],
    moments: np.ndarray,
    step_s: float,
    alarms: Alarms,
    postictal_s: float,
) -> Counts:
    """Counts on one timeline. `moments` are the times at which the predictor made a decision.

    Seizures and the post-ictal time after them are not scored. A seizure inside another's post-ictal time
    belongs to its cluster; only the first counts, and only if an alarm for it was possible.
    """
    seizures = sorted(seizures)
    blocked = [(s.start_s, s.end_s + postictal_s) for s in seizures]
    in_time = [(s.start_s - alarms.horizon_s - alarms.occurrence_s, s.start_s - alarms.horizon_s) for s in seizures]
    moments = moments[~within(moments, blocked)]
    times = np.array([alarm.start_s for alarm in raised])
    counted = times[~within(times, blocked)]
    leads = [
        span
        for at, span in enumerate(in_time)
        if (at == 0 or seizures[at].start_s >= blocked[at - 1][1])
        and within(moments, [span]).sum() >= min(alarms.windows * alarms.share, alarms.occurrence_s / step_s / 2)
    ]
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


def alarm_rates(counts: Counts, alarms: Alarms) -> dict[str, float]:
    """`p_value` is the chance that a random predictor with this false-alarm rate hits as many seizures."""
    from scipy.stats import binom

    per_second = ratio(counts["false"], counts["possible_s"])
    chance = 1 - math.exp(-per_second * alarms.occurrence_s)
    # No false alarm in a finite time does not prove a rate of zero, so the test assumes one more.
    cautious = 1 - math.exp(-ratio(counts["false"] + 1, counts["possible_s"]) * alarms.occurrence_s)
    return {
        "alarm_sensitivity": ratio(counts["hit"], counts["true"]),
        "false_alarms_per_hour": per_second * 3600,
        "time_in_warning": ratio(counts["warning_s"], counts["seconds"]),
        "chance_sensitivity": chance,
        "p_value": float(binom.sf(counts["hit"] - 1, counts["true"], cautious)) if counts["true"] else math.nan,
    }
