"""A detector's outcome: a table each of recordings, seizures and alarms, their metrics, and its worst mistakes."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from ictal.decisions import szcore
from ictal.decisions.counting import EventCounter
from ictal.decisions.szcore import Counts, ratio
from ictal.evaluation.intervals import Interval, mean_interval, pooled_rate_interval, share_found_interval
from ictal.evaluation.stored_types import EventMetrics, GroupMetrics, MetricValues
from ictal.evaluation.window_metrics import mean_of_known
from ictal.recordings.spans import as_spans, joined_where, merged, overlap_any, overlap_s

_UNKNOWN_TYPE = "seizure"
# The names that SzCORE's metrics have under `mean`, `pooled` and `per_patient`.
EVENT_KEYS = {
    "sensitivity": "event_sensitivity",
    "precision": "event_precision",
    "f1": "event_f1",
    "fpRate": "false_alarms_per_day",
}
_DURATIONS = {"under 10 s": 10, "10 to 30 s": 30, "30 to 60 s": 60, "1 to 5 min": 300, "5 min or more": math.inf}


def _start_in(spans: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which `spans` begin inside any of `others`, to the second."""
    first_moments = spans[:, :1] + np.array([0, 1e-6])
    return overlap_any(first_moments, merged(szcore.in_whole_seconds(others)))


def onset_delays(seizures: np.ndarray, detections: np.ndarray) -> np.ndarray:
    """From each onset to the start of the first detection that finds it, but at least -30 s; NaN for a miss."""
    tolerated = szcore.with_tolerance(np.floor(seizures))
    counted = detections[np.floor(detections[:, 1]) > np.floor(detections[:, 0])]
    is_found = overlap_any(tolerated, np.floor(counted))
    first = np.searchsorted(np.floor(counted[:, 1]), tolerated[is_found, 0], side="right")
    delays = np.full(len(seizures), np.nan)
    delays[is_found] = np.maximum(counted[first, 0] - seizures[is_found, 0], -szcore.EARLY_S)
    return delays


def _recordings(counter: EventCounter) -> pd.DataFrame:
    """One fold's rows of the recordings table."""
    threshold = counter.decision.threshold
    detections = counter.detections(threshold)
    matching = counter.match(threshold)
    found = matching.seizures[matching.is_found]
    false_alarms = matching.false_alarms
    in_alarm_s = detections[:, 1] - detections[:, 0]
    background_s = np.array([own.background_s(counter.decision.step_s) for own in counter.recordings])
    count = counter.per_recording
    return pd.DataFrame(
        {
            "patient": [own.facts.patient for own in counter.recordings],
            "source": [own.facts.source for own in counter.recordings],
            "seizures": count(matching.seizures),
            "found": count(found),
            "found_during": count(found[overlap_any(found, detections)]),
            "delay_s": count(found, onset_delays(found, detections)),
            "false_alarms": count(false_alarms),
            "postictal": count(false_alarms[_start_in(false_alarms, counter.postictal)]),
            "maybe_postictal": count(false_alarms[_start_in(false_alarms, counter.maybe_postictal)]),
            "ordinary_alarms": count(counter.ordinary_alarms(threshold)),
            "scored_s": counter.scored_s,
            "unscored_s": counter.unscored_s,
            "ordinary_s": background_s[:, 0],
            "maybe_postictal_s": background_s[:, 1],
            "in_alarm_s": count(detections, in_alarm_s),
            "in_alarm_without_seizure_s": count(detections, in_alarm_s - overlap_s(detections, counter.seizures)),
        }
    )


def _placed(counter: EventCounter, spans: np.ndarray) -> pd.DataFrame:
    """The columns that say where each span is, in its own recording's time."""
    numbers = counter.recording_of(spans)
    facts = [counter.recordings[number].facts for number in numbers]
    return pd.DataFrame(
        {
            "patient": pd.Series([own.patient for own in facts], dtype=object),
            "recording": pd.Series([own.name for own in facts], dtype=object),
            "onset_s": (spans[:, 0] - counter.offsets[numbers]).round(3),
            "duration_s": (spans[:, 1] - spans[:, 0]).round(3),
        }
    )


def _types(counter: EventCounter) -> list[str]:
    """Of `counter.seizures`."""
    types = []
    for own in counter.recordings:
        labelled = as_spans(own.facts.seizures or [])
        for _, end_s in own.seizures:
            place = int(np.searchsorted(labelled[:, 0], end_s)) - 1
            types.append(own.facts.seizure_types[place] if own.facts.seizure_types else _UNKNOWN_TYPE)
    return types


def _goes_on(counter: EventCounter) -> np.ndarray:
    """For each of `counter.seizures` but the first: whether it is the rest of the one before, in the next file."""
    facts = [counter.recordings[number].facts for number in counter.recording_of(counter.seizures)]
    return np.array([later.continues == earlier.name for earlier, later in pairwise(facts)], bool)


def _seizures(counter: EventCounter) -> pd.DataFrame:
    """One fold's rows of `seizures.csv`. A seizure that runs into the next file has one row."""
    goes_on = _goes_on(counter)
    seizures = joined_where(counter.seizures, goes_on)
    delays = onset_delays(seizures, counter.detections(counter.decision.threshold))
    table = _placed(counter, seizures)
    types = [kind for kind, is_rest in zip(_types(counter), [False, *goes_on], strict=False) if not is_rest]
    table["type"] = pd.Series(types, dtype=object)
    table["found"] = ~np.isnan(delays)
    table["delay_s"] = delays.round(3)
    table["peak_score"] = counter.peaks(seizures)
    table["unscored_s"] = overlap_s(seizures, counter.unscored).round(3)
    return table


def _alarms(counter: EventCounter) -> pd.DataFrame:
    matching = counter.match(counter.decision.threshold)
    table = _placed(counter, matching.alarms)
    table["is_true"] = ~matching.is_false
    table["postictal"] = matching.is_false & _start_in(matching.alarms, counter.postictal)
    table["peak_score"] = counter.peaks(matching.alarms)
    return table


def recordings_table(counters: Sequence[EventCounter]) -> pd.DataFrame:
    """Counts and seconds that add up over recordings. Seizures and alarms are counted as SzCORE does."""
    return pd.concat([_recordings(counter) for counter in counters], ignore_index=True)


def seizures_table(counters: Sequence[EventCounter]) -> pd.DataFrame:
    """`seizures.csv`. Each labelled seizure stands alone here, where SzCORE joins close ones and splits long ones."""
    return pd.concat([_seizures(counter) for counter in counters], ignore_index=True)


def alarms_table(counters: Sequence[EventCounter]) -> pd.DataFrame:
    """`alarms.csv`: the alarms as SzCORE counts them, so its false rows are the run's false alarms."""
    return pd.concat([_alarms(counter) for counter in counters], ignore_index=True)


def counts_by_person(recordings: pd.DataFrame) -> dict[str, Counts]:
    """Over each person's scored time."""
    sums = recordings.groupby("patient", sort=False)[["seizures", "found", "false_alarms", "scored_s"]].sum()
    return {
        patient: Counts(int(seizures), int(found), int(false_alarms), float(seconds))
        for patient, seizures, found, false_alarms, seconds in sums.itertuples()
    }


def szcore_metrics(recordings: pd.DataFrame) -> dict[str, float]:
    """What the official evaluator gives. It cannot know what went unscored, so it divides by all time."""
    whole = recordings.assign(scored_s=recordings["scored_s"] + recordings["unscored_s"])
    return szcore.mean_over_people(list(counts_by_person(whole).values()))


def event_metrics(recordings: pd.DataFrame) -> dict[str, float]:
    """SzCORE's metrics of these recordings together, over their scored time, and the mean delay."""
    counts = Counts.total(counts_by_person(recordings).values())
    metrics = {EVENT_KEYS[name]: value for name, value in counts.metrics().items()}
    metrics["onset_delay_s"] = ratio(float(recordings["delay_s"].sum()), counts.found)
    return metrics


def event_intervals(recordings: pd.DataFrame) -> dict[str, Interval]:
    """Of the means over people of `event_metrics`."""
    people = list(counts_by_person(recordings).values())
    return {key: mean_interval(people, metric) for metric, key in EVENT_KEYS.items()}


def stored_counts(counts: Counts, delay_s: float) -> dict[str, float]:
    """Under the names that `metrics.json` and `ictal score` give them."""
    names = {"true": counts.seizures, "hit": counts.found, "false": counts.false_alarms, "seconds": counts.seconds}
    return names | {"delay_s": delay_s}


def group_metrics(recordings: pd.DataFrame) -> GroupMetrics:
    """Of these rows of the recordings table."""
    people = list(counts_by_person(recordings).values())
    total = Counts.total(people)
    sums = recordings.sum(numeric_only=True)
    seizure_free_s = float(sums["ordinary_s"] + sums["maybe_postictal_s"])
    return GroupMetrics(
        people=len(people),
        people_with_seizures=sum(counts.seizures > 0 for counts in people),
        seizures=total.seizures,
        found=total.found,
        share_found=total.metrics()["sensitivity"],
        share_found_interval=share_found_interval(people),
        hours=total.seconds / 3600,
        unscored_hours=float(sums["unscored_s"]) / 3600,
        false_alarms=total.false_alarms,
        false_alarms_per_day=total.metrics()["fpRate"],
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
    metrics = {}
    for name, own in seizures.groupby(groups, observed=True):
        metrics[str(name)] = {
            "seizures": len(own),
            "found": int(own["found"].sum()),
            "patients": own["patient"].nunique(),
            "median_delay_s": own["delay_s"].median() if own["found"].any() else math.nan,
        }
    return metrics


def events_section(
    recordings: pd.DataFrame, seizures: pd.DataFrame, with_seizures: set[str], per_patient: dict[str, MetricValues]
) -> EventMetrics:
    """`events` of `metrics.json`: everyone, the patients (those named in `with_seizures`), other people, and more."""
    is_patient = recordings["patient"].isin(with_seizures)
    is_mostly_unscored = seizures["unscored_s"] >= seizures["duration_s"] / 2
    durations = pd.cut(seizures["duration_s"], [0, *_DURATIONS.values()], labels=list(_DURATIONS), right=False)
    aucs = {}
    for source, own in recordings.groupby("source", sort=False):
        aucs[source] = mean_of_known([per_patient[name].get("roc_auc", math.nan) for name in own["patient"].unique()])
    return {
        **group_metrics(recordings),
        "ordinary_alarms": int(recordings["ordinary_alarms"].sum()),
        "roc_auc_per_source": aucs,
        "missed_in_unscored_time": int((~seizures["found"] & is_mostly_unscored).sum()),
        "patients": group_metrics(recordings[is_patient]),
        "others": group_metrics(recordings[~is_patient]),
        "per_source": {name: group_metrics(own) for name, own in recordings.groupby("source", sort=False)},
        "per_patient": {name: vars(counts) for name, counts in counts_by_person(recordings).items()},
        "by_duration": _found_by(seizures, durations),
        "by_type": _found_by(seizures, seizures["type"]),
    }


class Mistake(NamedTuple):
    """Times are seconds in its recording."""

    kind: str  # "false alarm" or "miss"
    recording: str
    start_s: float
    end_s: float
    peak: float
    peak_s: float  # the middle of the window with that score


def _described(counter: EventCounter, kind: str, spans: np.ndarray) -> list[Mistake]:
    mistakes = []
    for span, number, top in zip(spans, counter.recording_of(spans), counter.highest_windows(spans), strict=True):
        offset_s = counter.offsets[number]
        start_s, end_s = (span - offset_s).tolist()
        peak = 0.0
        peak_s = start_s
        if top >= 0:
            peak = float(counter.scores[top])
            peak_s = counter.middle_of(top, number)
        mistakes.append(Mistake(kind, counter.recordings[number].facts.name, start_s, end_s, peak, peak_s))
    return mistakes


def _patients_in_turn(counter: EventCounter, mistakes: list[Mistake]) -> list[Mistake]:
    """Each patient's first, then each one's second, and so on."""
    patient_of = {own.facts.name: own.facts.patient for own in counter.recordings}
    seen = Counter[str]()
    turns = []
    for mistake in mistakes:
        patient = patient_of[mistake.recording]
        turns.append(seen[patient])
        seen[patient] += 1
    return [mistakes[at] for at in np.argsort(turns, kind="stable")]


def worst_mistakes(counter: EventCounter, most: int) -> list[Mistake]:
    """Up to `most` false alarms with the highest scores, then as many misses with the lowest."""
    matching = counter.match(counter.decision.threshold)
    false_alarms = _described(counter, "false alarm", matching.false_alarms)
    false_alarms.sort(key=lambda mistake: -mistake.peak)
    misses = _described(counter, "miss", matching.seizures[~matching.is_found])
    misses.sort(key=lambda mistake: mistake.peak)
    return _patients_in_turn(counter, false_alarms)[:most] + _patients_in_turn(counter, misses)[:most]
