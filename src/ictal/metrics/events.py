"""A detector's event metrics, and its tables of seizures and alarms. docs/evaluation.md defines each metric.

To add an event metric, return it from `event_metrics`, and list it in `registry.py`. A metric that needs a new sum over
each recording takes it from a new column in `_recording_rows`.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from ictal.inference.curve import Curve, logits_of
from ictal.inference.events import SCORE_EDGE
from ictal.metrics import statistics, szcore
from ictal.metrics.chance import shifted_alarms_test
from ictal.metrics.counts import (
    Counts,
    SeizureScorer,
    known_values,
    mean_over_patients,
    ratio,
    share_of_time,
    sum_by_patient,
)
from ictal.metrics.szcore import EventCounter
from ictal.utils.spans import as_spans, join_spans_where, merge_spans, overlap_any, overlap_s

_MOST_THRESHOLDS = 60  # on a plotted curve
# Properties of `Counts`, by their keys in `metrics.json` and by their keys in the output of SzCORE's evaluator.
_STORED_KEYS = {
    "event_sensitivity": "sensitivity",
    "event_precision": "precision",
    "event_f1": "f1",
    "false_alarms_per_day": "false_alarms_per_day",
}
SZCORE_KEYS = {"sensitivity": "sensitivity", "precision": "precision", "f1": "f1", "fpRate": "false_alarms_per_day"}
_UNKNOWN_TYPE = "seizure"
_DURATIONS = {"under 10 s": 10, "10 to 30 s": 30, "30 to 60 s": 60, "1 to 5 min": 300, "5 min or more": math.inf}

# One fold's rows of the tables.


def _start_in(spans: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Tell which `spans` begin inside any of `others`, to the second."""
    first_moments = spans[:, :1] + np.array([0, 1e-6])
    return overlap_any(first_moments, merge_spans(szcore.in_whole_seconds(others)))


def onset_delays(seizures: np.ndarray, detections: np.ndarray) -> np.ndarray:
    """Return the seconds from each seizure's onset to the start of its first detection: at least -30, NaN if missed."""
    tolerated = szcore.with_tolerance(np.floor(seizures))
    counted = detections[np.floor(detections[:, 1]) > np.floor(detections[:, 0])]
    is_detected = overlap_any(tolerated, np.floor(counted))
    first = np.searchsorted(np.floor(counted[:, 1]), tolerated[is_detected, 0], side="right")
    delays = np.full(len(seizures), np.nan)
    delays[is_detected] = np.maximum(counted[first, 0] - seizures[is_detected, 0], -szcore.EARLY_S)
    return delays


def _live_delays(counter: EventCounter, seizures: np.ndarray) -> np.ndarray:
    """Return the seconds from each onset until a live stream raises the first alarm that lasts beyond the onset."""
    _, raised_s = counter.live_alarms
    has_alarm = overlap_any(seizures + np.array([0, szcore.LATE_S]), counter.detections)
    first = np.searchsorted(counter.detections[:, 1], seizures[has_alarm, 0], side="right")
    delays = np.full(len(seizures), np.nan)
    delays[has_alarm] = np.maximum(raised_s[first] - seizures[has_alarm, 0], -szcore.EARLY_S)
    return delays


def _recording_rows(counter: EventCounter) -> pd.DataFrame:
    """Return a row for each recording, with the fields of `Counts` and all else that adds up over recordings."""
    detections = counter.detections
    detected = counter.matching.detected
    false_alarms = counter.matching.false_alarms
    false_alarms = false_alarms[counter.is_fully_reviewed[counter.recording_of(false_alarms)]]
    seizure_free_s = np.array([recording.seizure_free_s(counter.decision.step_s) for recording in counter.recordings])
    outside_seizures_s = detections[:, 1] - detections[:, 0] - overlap_s(detections, counter.seizures)
    alarm_numbers, _ = counter.live_alarms
    _, first_pieces = np.unique(alarm_numbers, return_index=True)
    is_true = np.isin(
        alarm_numbers[first_pieces], alarm_numbers[overlap_any(detections, merge_spans(counter.seizures))]
    )
    count = counter.per_recording
    return pd.DataFrame(counter.counts()).assign(
        patient=counter.patients,
        source=[recording.facts.source for recording in counter.recordings],
        delay_s=count(detected, onset_delays(detected, detections)),
        postictal=count(false_alarms[_start_in(false_alarms, counter.postictal)]),
        maybe_postictal=count(false_alarms[_start_in(false_alarms, counter.maybe_postictal)]),
        background_alarms=count(counter.background_alarms(counter.decision.threshold)),
        live_alarms=count(detections[first_pieces]),
        false_live_alarms=count(detections[first_pieces[~is_true]]),
        unscored_s=counter.unscored_s,
        is_fully_reviewed=counter.is_fully_reviewed,
        seizure_free_s=seizure_free_s.sum(axis=1),
        seizure_free_in_alarm_s=count(detections, outside_seizures_s) * counter.is_fully_reviewed,
    )


def _placed(counter: EventCounter, spans: np.ndarray) -> pd.DataFrame:
    """Return the columns that say where each span lies: its patient, its recording, and its time in that recording."""
    numbers = counter.recording_of(spans)
    facts = [counter.recordings[number].facts for number in numbers]
    return pd.DataFrame(
        {
            "patient": pd.Series([recording.patient for recording in facts], dtype=object),
            "recording": pd.Series([recording.name for recording in facts], dtype=object),
            "onset_s": (spans[:, 0] - counter.offsets[numbers]).round(3),
            "duration_s": (spans[:, 1] - spans[:, 0]).round(3),
        }
    )


def _seizure_types(counter: EventCounter) -> list[str]:
    """Return the labelled type of each of `counter.seizures`."""
    types = []
    for recording in counter.recordings:
        facts = recording.facts
        for _, end_s in recording.seizures:
            place = int(np.searchsorted(as_spans(facts.seizures or [])[:, 0], end_s)) - 1
            types.append(facts.seizure_types[place] if facts.seizure_types else _UNKNOWN_TYPE)
    return types


def _seizure_rows(counter: EventCounter) -> pd.DataFrame:
    """Return a row for each labelled seizure. A seizure that runs into the next file has one row."""
    facts = [counter.recordings[number].facts for number in counter.recording_of(counter.seizures)]
    goes_on = np.array([later.continues == earlier.name for earlier, later in pairwise(facts)], bool)
    seizures = join_spans_where(counter.seizures, goes_on)
    types = [kind for kind, is_rest in zip(_seizure_types(counter), [False, *goes_on], strict=False) if not is_rest]
    delays = onset_delays(seizures, counter.detections)
    return _placed(counter, seizures).assign(
        type=pd.Series(types, dtype=object),
        found=~np.isnan(delays),
        delay_s=delays.round(3),
        peak_score=counter.peaks(seizures),
        unscored_s=overlap_s(seizures, counter.unscored).round(3),
        overlapped=overlap_any(seizures, counter.detections),
        live_delay_s=_live_delays(counter, seizures).round(3),
        threshold=counter.decision.threshold,
    )


def _alarm_rows(counter: EventCounter) -> pd.DataFrame:
    matching = counter.matching
    return _placed(counter, matching.alarms).assign(
        is_true=~matching.is_false,
        postictal=matching.is_false & _start_in(matching.alarms, counter.postictal),
        peak_score=counter.peaks(matching.alarms),
    )


# From rows to metrics, under their stored keys.


def _patient_counts(recordings: pd.DataFrame) -> list[Counts]:
    """Sum some rows of `_recording_rows` by patient."""
    counts = map(Counts._make, recordings[list(Counts._fields)].itertuples(index=False, name=None))
    return list(sum_by_patient(zip(recordings["patient"], counts, strict=True)).values())


def szcore_metrics(counts: Counts) -> dict[str, float]:
    """Return one patient's metrics under the keys of SzCORE's evaluator."""
    return {key: getattr(counts, metric) for key, metric in SZCORE_KEYS.items()}


def szcore_means(patients: Collection[Counts]) -> dict[str, float]:
    """Return what SzCORE's evaluator reports: each metric's mean over patients, and under `_std` its deviation."""
    means = {}
    for key, metric in SZCORE_KEYS.items():
        values = known_values(patients, metric)
        means[key] = float(values.mean()) if len(values) else math.nan
        means[f"{key}_std"] = float(values.std()) if len(values) else math.nan
    return means


def event_metrics(recordings: pd.DataFrame) -> dict[str, float]:
    """Return the event metrics of some rows of `_recording_rows` together: one patient's rows, or everyone's."""
    counts = Counts.total(_patient_counts(recordings))
    metrics = {key: getattr(counts, metric) for key, metric in _STORED_KEYS.items()}
    metrics["onset_delay_s"] = ratio(float(recordings["delay_s"].sum()), counts.detected)
    return metrics


def _group_metrics(recordings: pd.DataFrame) -> dict[str, Any]:
    """Return the details of a group of subjects, with their seizures and their hours put together."""
    patients = _patient_counts(recordings)
    total = Counts.total(patients)
    sums = recordings.sum(numeric_only=True)
    return {
        "people": len(patients),
        "people_with_seizures": sum(counts.seizures > 0 for counts in patients),
        "seizures": total.seizures,
        "found": total.detected,
        "share_found": total.sensitivity,
        "share_found_interval": statistics.pooled_sensitivity_interval(patients),
        "hours": total.seconds / 3600,
        "unscored_hours": float(sums["unscored_s"]) / 3600,
        "false_alarms": total.false_alarms,
        "false_alarms_per_day": total.false_alarms_per_day,
        "false_alarms_interval": statistics.pooled_rate_interval(patients),
        "postictal_false_alarms": int(sums["postictal"]),
        "maybe_postictal_false_alarms": int(sums["maybe_postictal"] - sums["postictal"]),
        "time_in_alarm": total.time_in_alarm,
        "seizure_free_time_in_alarm": share_of_time(sums["seizure_free_in_alarm_s"], sums["seizure_free_s"]),
        "rings": int(sums["live_alarms"]),  # the alarms that a live stream would raise, none joined or split
        "false_rings": int(sums["false_live_alarms"]),  # those of them that overlap no seizure
        "budget_alarms": int(np.maximum(recordings["false_alarms"], recordings["background_alarms"]).sum()),
    }


def _detected_by(seizures: pd.DataFrame, groups: pd.Series) -> dict[str, dict[str, float]]:
    """Return how many seizures are detected, and how soon, in each of `groups`."""
    metrics = {}
    for name, group in seizures.groupby(groups, observed=True):
        metrics[str(name)] = {
            "seizures": len(group),
            "found": int(group["found"].sum()),
            "patients": group["patient"].nunique(),
            "median_delay_s": group["delay_s"].dropna().median(),
        }
    return metrics


@dataclass
class EventScorer(SeizureScorer):
    """Scores a detector's events by SzCORE's rules.

    Attributes:
        counters: One for each fold, as each fold has its own decision rule.
        with_seizures: The subjects who have a labelled seizure, whether or not it was tested. The others are controls.
    """

    counters: Sequence[EventCounter]
    with_seizures: Collection[str] = ()

    def counts(self, threshold: float | None = None, strict: bool = False) -> dict[str, Counts]:
        parts: list[tuple[str, Counts]] = []
        for counter in self.counters:
            parts += zip(counter.patients, counter.counts(threshold, strict), strict=True)
        return sum_by_patient(parts)

    @cached_property
    def background_hours(self) -> float:
        """Return the scored hours that are neither in a seizure nor possibly post-ictal."""
        seconds = 0.0
        for counter in self.counters:
            seconds += sum(recording.seizure_free_s(counter.decision.step_s)[0] for recording in counter.recordings)
        return seconds / 3600

    @property
    def n_partly_reviewed(self) -> int:
        """Return the number of tested recordings that have unreviewed time, and so count in no rate."""
        recordings = (recording for counter in self.counters for recording in counter.recordings)
        return len({recording.facts.name for recording in recordings if recording.facts.unreviewed})

    def thresholds(self) -> np.ndarray:
        return np.unique(np.concatenate([counter.thresholds() for counter in self.counters]))[::-1]

    @cached_property
    def aligned(self) -> "EventScorer":
        """Return all folds as one, with each fold's logits shifted so that its own threshold lies at 0.5."""
        recordings = []
        for counter in self.counters:
            threshold = counter.decision.threshold
            for recording in counter.recordings:
                scores = expit(logits_of(recording.scores) - logits_of(np.array(threshold)))
                scores = np.where(recording.scores >= threshold, scores, scores.clip(max=0.5 - SCORE_EDGE))
                recordings.append(replace(recording, scores=scores))
        return EventScorer([EventCounter(recordings, self.counters[0].decision.changed(threshold=0.5))])

    @cached_property
    def aligned_curve(self) -> Curve:
        """Return the curve of `aligned`. Its point at 0.5 is what the folds' own thresholds give."""
        return self.aligned.curve(also=[0.5])

    def mean_trade_off(self) -> list[list[float]]:
        """Return the mean false-alarm rate and the mean sensitivity at falling thresholds, each applied to all folds.

        The points end at the highest rate. Below that threshold, alarms become fewer only by running together.
        """
        thresholds = self.aligned.thresholds()
        ranks = np.unique(np.geomspace(1, len(thresholds), _MOST_THRESHOLDS).round().astype(int)) - 1
        thresholds = np.union1d(thresholds[ranks], [0.5])[::-1]  # every fold's own threshold is aligned to 0.5
        points = []
        for threshold in thresholds:
            patients = self.aligned.counts(threshold).values()
            points.append([mean_over_patients(patients, key) for key in ("false_alarms_per_day", "sensitivity")])
        last = max(np.argmax([rate for rate, _ in points]), thresholds.tolist().index(0.5))
        return points[: last + 1]

    @cached_property
    def chance(self) -> dict[str, float]:
        return shifted_alarms_test(self.counters, self.counts())

    def seizures_table(self) -> pd.DataFrame:
        """Return `seizures.csv`. Each labelled seizure stands alone, while SzCORE joins close and splits long ones."""
        return pd.concat(map(_seizure_rows, self.counters), ignore_index=True)

    def alarms_table(self) -> pd.DataFrame:
        """Return `alarms.csv`: the alarms as SzCORE counts them, with those in partly reviewed recordings."""
        return pd.concat(map(_alarm_rows, self.counters), ignore_index=True)

    def _details(self, recordings: pd.DataFrame) -> dict[str, Any]:
        """Return the section `events`: the details of everyone, and again of each group."""
        seizures = self.seizures_table()
        is_patient = recordings["patient"].isin(self.with_seizures)
        is_mostly_unscored = seizures["unscored_s"] >= seizures["duration_s"] / 2
        durations = pd.cut(seizures["duration_s"], [0, *_DURATIONS.values()], labels=list(_DURATIONS), right=False)
        keys = "seizures", "found", "false_alarms", "seconds"
        return _group_metrics(recordings) | {
            "ordinary_alarms": int(recordings["background_alarms"].sum()),
            "roc_auc_per_source": {},  # `summary.py` fills it in, as it needs the windows' labels
            "missed_in_unscored_time": int((~seizures["found"] & is_mostly_unscored).sum()),
            "labelled_seizures": len(seizures),  # none joined or split
            "overlapped": int(seizures["overlapped"].sum()),  # those of them that an alarm overlaps, without tolerance
            "live_delay_s": seizures["live_delay_s"].dropna().median(),
            "patients": _group_metrics(recordings[is_patient]),
            "others": _group_metrics(recordings[~is_patient]),
            "per_source": {name: _group_metrics(rows) for name, rows in recordings.groupby("source", sort=False)},
            "per_patient": {name: dict(zip(keys, counts, strict=False)) for name, counts in self.counts().items()},
            "by_duration": _detected_by(seizures, durations),
            "by_type": _detected_by(seizures, seizures["type"]),
        }

    def metrics(self) -> dict[str, Any]:
        recordings = pd.concat(map(_recording_rows, self.counters), ignore_index=True)
        patients = _patient_counts(recordings)
        total = Counts.total(patients)
        # SzCORE's evaluator cannot know what went unscored, so it divides by all time.
        all_time_s = recordings["seconds"] + recordings["unscored_s"] * recordings["is_fully_reviewed"]
        over_all_time = _patient_counts(recordings.assign(seconds=all_time_s))
        return {
            "per_patient": {name: event_metrics(rows) for name, rows in recordings.groupby("patient", sort=False)},
            "pooled": event_metrics(recordings),
            "interval": {key: statistics.mean_interval(patients, metric) for key, metric in _STORED_KEYS.items()},
            "counts": total.stored() | {"seconds": total.seconds, "delay_s": float(recordings["delay_s"].sum())},
            "szcore": szcore_means(over_all_time),
            "chance": self.chance,
            "background_hours": float(recordings["seizure_free_s"].sum()) / 3600,
            "events": self._details(recordings),
        }
