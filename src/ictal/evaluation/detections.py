"""How many seizures a detector finds, and at how many false alarms. All comes from the tables of `event_tables`."""

import math

import numpy as np
import pandas as pd

from ictal.decisions import szcore
from ictal.decisions.szcore import Counts, ratio
from ictal.evaluation.intervals import Interval, mean_interval, pooled_rate_interval, share_found_interval
from ictal.evaluation.metrics import EventFigures, GroupFigures

# The names that SzCORE's figures have under `mean`, `pooled` and `per_patient`.
EVENT_KEYS = {
    "sensitivity": "event_sensitivity",
    "precision": "event_precision",
    "f1": "event_f1",
    "fpRate": "false_alarms_per_day",
}
_DURATIONS = {"under 10 s": 10, "10 to 30 s": 30, "30 to 60 s": 60, "1 to 5 min": 300, "5 min or more": math.inf}


def counts_by_person(recordings: pd.DataFrame) -> dict[str, Counts]:
    """Over each person's scored time."""
    sums = recordings.groupby("patient", sort=False)[["seizures", "found", "false_alarms", "scored_s"]].sum()
    return {
        patient: Counts(int(seizures), int(found), int(false_alarms), float(seconds))
        for patient, seizures, found, false_alarms, seconds in sums.itertuples()
    }


def szcore_figures(recordings: pd.DataFrame) -> dict[str, float]:
    """What the official evaluator gives. It cannot know what went unscored, so it divides by all time."""
    whole = recordings.assign(scored_s=recordings["scored_s"] + recordings["unscored_s"])
    return szcore.mean_over_people(list(counts_by_person(whole).values()))


def event_figures(recordings: pd.DataFrame) -> dict[str, float]:
    """SzCORE's figures of these recordings together, over their scored time, and the mean delay."""
    counts = Counts.total(counts_by_person(recordings).values())
    figures = {EVENT_KEYS[name]: value for name, value in counts.figures().items()}
    figures["onset_delay_s"] = ratio(float(recordings["delay_s"].sum()), counts.found)
    return figures


def event_intervals(recordings: pd.DataFrame) -> dict[str, Interval]:
    """Of the means over people of `event_figures`."""
    people = list(counts_by_person(recordings).values())
    return {key: mean_interval(people, figure) for figure, key in EVENT_KEYS.items()}


def stored_counts(counts: Counts, delay_s: float) -> dict[str, float]:
    """Under the names that `metrics.json` and `ictal score` give them."""
    names = {"true": counts.seizures, "hit": counts.found, "false": counts.false_alarms, "seconds": counts.seconds}
    return names | {"delay_s": delay_s}


def group_figures(recordings: pd.DataFrame) -> GroupFigures:
    """Of these rows of the recordings table."""
    people = list(counts_by_person(recordings).values())
    total = Counts.total(people)
    sums = recordings.sum(numeric_only=True)
    seizure_free_s = float(sums["ordinary_s"] + sums["maybe_postictal_s"])
    return GroupFigures(
        people=len(people),
        people_with_seizures=sum(counts.seizures > 0 for counts in people),
        seizures=total.seizures,
        found=total.found,
        share_found=total.figures()["sensitivity"],
        share_found_interval=share_found_interval(people),
        hours=total.seconds / 3600,
        unscored_hours=float(sums["unscored_s"]) / 3600,
        false_alarms=total.false_alarms,
        false_alarms_per_day=total.figures()["fpRate"],
        false_alarms_interval=pooled_rate_interval(people),
        postictal_false_alarms=int(sums["postictal"]),
        maybe_postictal_false_alarms=int(sums["maybe_postictal"] - sums["postictal"]),
        time_in_alarm=_share(float(sums["in_alarm_s"]), total.seconds),
        seizure_free_time_in_alarm=_share(float(sums["in_alarm_without_seizure_s"]), seizure_free_s),
    )


def _share(part_s: float, whole_s: float) -> float:
    """The whole is counted in windows or in whole seconds, so the part may pass it a little."""
    return float(np.minimum(1.0, ratio(part_s, whole_s)))


def _found_by(seizures: pd.DataFrame, groups: pd.Series) -> dict[str, dict[str, float]]:
    """How many seizures are found, and how soon, in each of `groups`."""
    figures = {}
    for name, own in seizures.groupby(groups, observed=True):
        figures[str(name)] = {
            "seizures": len(own),
            "found": int(own["found"].sum()),
            "patients": own["patient"].nunique(),
            "median_delay_s": own["delay_s"].median() if own["found"].any() else math.nan,
        }
    return figures


def events_section(recordings: pd.DataFrame, seizures: pd.DataFrame, with_seizures: set[str]) -> EventFigures:
    """`events` of `metrics.json`: everyone, the patients (those named in `with_seizures`), other people, and more."""
    is_patient = recordings["patient"].isin(with_seizures)
    is_mostly_unscored = seizures["unscored_s"] >= seizures["duration_s"] / 2
    durations = pd.cut(seizures["duration_s"], [0, *_DURATIONS.values()], labels=list(_DURATIONS), right=False)
    return {
        **group_figures(recordings),
        "missed_in_unscored_time": int((~seizures["found"] & is_mostly_unscored).sum()),
        "patients": group_figures(recordings[is_patient]),
        "others": group_figures(recordings[~is_patient]),
        "per_source": {name: group_figures(own) for name, own in recordings.groupby("source", sort=False)},
        "per_patient": {name: vars(counts) for name, counts in counts_by_person(recordings).items()},
        "by_duration": _found_by(seizures, durations),
        "by_type": _found_by(seizures, seizures["type"]),
    }
