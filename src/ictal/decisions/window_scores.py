"""Scores for rows of the window table, smoothed and put together by recording."""

import numpy as np

from ictal.decisions.decision import Decision
from ictal.decisions.events import smooth
from ictal.decisions.scored import ScoredRecording
from ictal.recordings.facts import RecordingFacts, Span
from ictal.windows.labelled import Windows
from ictal.windows.splits import PERSONAL


def tested_span(facts: RecordingFacts, starts: np.ndarray, ends: np.ndarray, step_s: float, split: str) -> Span:
    """A whole recording answers for all of its time, so a seizure where no window fits is missed."""
    if split not in (*PERSONAL, "all"):
        return 0.0, facts.duration_s
    reaches_the_end = facts.duration_s - ends[-1] < step_s
    return starts[0], facts.duration_s if reaches_the_end else ends[-1]


def smoothed(windows: Windows, rows: np.ndarray, scores: np.ndarray, decision: Decision) -> np.ndarray:
    """The `scores` of sorted `rows` of the window table, smoothed within each recording. NaN stays out."""
    starts = windows.table["start_s"].to_numpy()
    result = scores.copy()
    for _, own in windows.by_recording(rows[~np.isnan(scores)]):
        places = np.searchsorted(rows, own)
        result[places] = smooth(starts[own], scores[places], decision)
    return result


def scored_recordings(
    windows: Windows, rows: np.ndarray, scores: np.ndarray, step_s: float, split: str
) -> list[ScoredRecording]:
    """Sorted `rows` of the window table with their smoothed `scores`, by recording. NaN marks an unscored one."""
    starts = windows.table["start_s"].to_numpy()
    ends = windows.table["end_s"].to_numpy()
    recordings = []
    for number, own in windows.by_recording(rows):
        facts = windows.facts[number]
        span = tested_span(facts, starts[own], ends[own], step_s, split)
        own = own[~np.isnan(scores[np.searchsorted(rows, own)])]
        own_scores = scores[np.searchsorted(rows, own)]
        postictal = windows.postictal[facts.name]
        recordings.append(ScoredRecording(facts, span, postictal, starts[own], ends[own], own_scores))
    return recordings
