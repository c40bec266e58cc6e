"""A detector's outcome as tables: a row per recording, per labelled seizure and per alarm."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from ictal.decisions import szcore
from ictal.decisions.counting import EventCounter
from ictal.recordings.spans import as_spans, joined_where, merged, overlap_any, overlap_s

_UNKNOWN_TYPE = "seizure"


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
