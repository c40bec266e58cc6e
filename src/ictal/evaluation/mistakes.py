"""A detector's worst false alarms and misses, and its typical ones, for its report."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ictal.detection.counting import EventCounter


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


def typical_cases(counter: EventCounter) -> list[Mistake]:
    """The hit, the miss and the false alarm whose highest scores are the median of their kind, where there is one."""
    matching = counter.match(counter.decision.threshold)
    kinds = {"hit": matching.seizures[matching.is_found], "miss": matching.seizures[~matching.is_found]}
    cases = []
    for kind, spans in (kinds | {"false alarm": matching.false_alarms}).items():
        scored = spans[counter.highest_windows(spans) >= 0]
        ranked = sorted(_described(counter, kind, scored), key=lambda case: case.peak)
        if ranked:
            cases.append(ranked[len(ranked) // 2])
    return cases
