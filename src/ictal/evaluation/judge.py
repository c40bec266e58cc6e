"""The one judge of a detector: from its alarms to a table each of recordings, seizures and alarms, and to metrics.

Validation, the test, `tune`, `score`, `compare` and `Trainer.test` all show what `judge` returns.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from ictal.data.spans import as_spans, joined_where, merged, overlap_any, overlap_s
from ictal.detection import szcore
from ictal.detection.counting import EventCounter
from ictal.detection.szcore import Counts, ratio
from ictal.evaluation.chance import by_chance
from ictal.evaluation.intervals import Interval, mean_interval, pooled_rate_interval, share_found_interval
from ictal.evaluation.stored_types import EventMetrics, GroupMetrics, Summary
from ictal.evaluation.window_metrics import mean_of_known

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


def _live_delays(counter: EventCounter, seizures: np.ndarray) -> np.ndarray:
    """From each onset until the first alarm that lasts beyond it rings, but at least -30 s; NaN if none does."""
    threshold = counter.decision.threshold
    detections = counter.detections(threshold)
    _, rings_s = counter.rings(threshold)
    is_rung = overlap_any(seizures + np.array([0, szcore.LATE_S]), detections)
    first = np.searchsorted(detections[:, 1], seizures[is_rung, 0], side="right")
    delays = np.full(len(seizures), np.nan)
    delays[is_rung] = np.maximum(rings_s[first] - seizures[is_rung, 0], -szcore.EARLY_S)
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
    alarms, _ = counter.rings(threshold)
    _, first_pieces = np.unique(alarms, return_index=True)
    is_true = np.isin(alarms[first_pieces], alarms[overlap_any(detections, merged(counter.seizures))])
    count = counter.per_recording
    return pd.DataFrame(
        {
            "patient": [own.facts.patient for own in counter.recordings],
            "source": [own.facts.source for own in counter.recordings],
            "seizures": count(matching.seizures),
            "found": count(found),
            "delay_s": count(found, onset_delays(found, detections)),
            "false_alarms": count(false_alarms),
            "postictal": count(false_alarms[_start_in(false_alarms, counter.postictal)]),
            "maybe_postictal": count(false_alarms[_start_in(false_alarms, counter.maybe_postictal)]),
            "ordinary_alarms": count(counter.ordinary_alarms(threshold)),
            "rings": count(detections[first_pieces]),
            "false_rings": count(detections[first_pieces[~is_true]]),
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
    detections = counter.detections(counter.decision.threshold)
    delays = onset_delays(seizures, detections)
    table = _placed(counter, seizures)
    types = [kind for kind, is_rest in zip(_types(counter), [False, *goes_on], strict=False) if not is_rest]
    table["type"] = pd.Series(types, dtype=object)
    table["found"] = ~np.isnan(delays)
    table["delay_s"] = delays.round(3)
    table["peak_score"] = counter.peaks(seizures)
    table["unscored_s"] = overlap_s(seizures, counter.unscored).round(3)
    table["overlapped"] = overlap_any(seizures, detections)
    table["live_delay_s"] = _live_delays(counter, seizures).round(3)
    table["threshold"] = counter.decision.threshold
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
        rings=int(sums["rings"]),
        false_rings=int(sums["false_rings"]),
        budget_alarms=int(np.maximum(recordings["false_alarms"], recordings["ordinary_alarms"]).sum()),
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


def _events_section(recordings: pd.DataFrame, seizures: pd.DataFrame, with_seizures: set[str]) -> EventMetrics:
    """Everyone, the patients (those named in `with_seizures`), other people, and more."""
    is_patient = recordings["patient"].isin(with_seizures)
    is_mostly_unscored = seizures["unscored_s"] >= seizures["duration_s"] / 2
    durations = pd.cut(seizures["duration_s"], [0, *_DURATIONS.values()], labels=list(_DURATIONS), right=False)
    live_delays = seizures["live_delay_s"].dropna()
    return {
        **group_metrics(recordings),
        "ordinary_alarms": int(recordings["ordinary_alarms"].sum()),
        "roc_auc_per_source": {},
        "missed_in_unscored_time": int((~seizures["found"] & is_mostly_unscored).sum()),
        "labelled_seizures": len(seizures),
        "overlapped": int(seizures["overlapped"].sum()),
        "live_delay_s": live_delays.median() if len(live_delays) else math.nan,
        "patients": group_metrics(recordings[is_patient]),
        "others": group_metrics(recordings[~is_patient]),
        "per_source": {name: group_metrics(own) for name, own in recordings.groupby("source", sort=False)},
        "per_patient": {name: vars(counts) for name, counts in counts_by_person(recordings).items()},
        "by_duration": _found_by(seizures, durations),
        "by_type": _found_by(seizures, seizures["type"]),
    }


def judge(counters: Sequence[EventCounter], with_seizures: Iterable[str] = ()) -> Summary:
    """All that is known of a detector's alarms, at each counter's own threshold, under the keys of `metrics.json`.

    `with_seizures` names those who are patients though no seizure of theirs is counted here.
    """
    recordings = recordings_table(counters)
    people = counts_by_person(recordings)
    patients = {*with_seizures, *(name for name, own in people.items() if own.seizures)}
    per_patient = {name: event_metrics(own) for name, own in recordings.groupby("patient", sort=False)}
    pooled = event_metrics(recordings)
    return {
        "per_patient": per_patient,
        "pooled": pooled,
        "mean": {key: mean_of_known([own[key] for own in per_patient.values()]) for key in pooled},
        "interval": event_intervals(recordings),
        "counts": stored_counts(Counts.total(people.values()), float(recordings["delay_s"].sum())),
        "szcore": szcore_metrics(recordings),
        "events": _events_section(recordings, seizures_table(counters), patients),
        "chance": by_chance(counters, people),
        "background_hours": float(recordings["ordinary_s"].sum() + recordings["maybe_postictal_s"].sum()) / 3600,
    }
