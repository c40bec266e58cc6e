"""Scores for rows of the window table, smoothed and put together by timeline."""

import numpy as np

from ictal.data.facts import RecordingFacts, Span
from ictal.detection.counting import ScoredRecording
from ictal.detection.coverage import Unscored, find_unscored, unscored_within
from ictal.detection.decision import Decision
from ictal.detection.events import smooth
from ictal.signal.cutting import Timeline
from ictal.signal.folds import Split
from ictal.signal.labelled import Windows
from ictal.signal.usable import Verdict


def tested_span(facts: RecordingFacts, starts: np.ndarray, ends: np.ndarray, step_s: float, split: type[Split]) -> Span:
    """A whole recording answers for all of its time, so a seizure where no window fits is missed."""
    if not split.cuts_recordings:
        return 0.0, facts.duration_s
    first_s = 0.0 if starts[0] < step_s else starts[0]
    last_s = facts.duration_s if facts.duration_s - ends[-1] < step_s else ends[-1]
    return first_s, last_s


def smoothed(windows: Windows, rows: np.ndarray, scores: np.ndarray, decision: Decision) -> np.ndarray:
    """The `scores` of sorted `rows` of the window table, smoothed along each timeline. NaN stays out."""
    result = scores.copy()
    for _, own in windows.by_timeline(rows[~np.isnan(scores)]):
        places = np.searchsorted(rows, own)
        result[places] = smooth(windows.timeline_starts[own], scores[places], decision)
    return result


def _tested_spans(windows: Windows, rows: np.ndarray, step_s: float, split: type[Split]) -> dict[int, Span]:
    """By number, in each recording's own time. Where patients are tested whole, so are their files without a window."""
    starts = windows.table["start_s"].to_numpy()
    ends = windows.table["end_s"].to_numpy()
    spans = {}
    for number, own in windows.by_recording(rows):
        spans[number] = tested_span(windows.facts[number], starts[own], ends[own], step_s, split)
    if split.tests_new_patients:
        has_windows = np.isin(np.arange(len(windows.cutters)), windows.table["recording"])
        is_tested = np.isin(windows.patients, windows.patients_in(rows)) & (windows.external == windows.external.any())
        for number in np.flatnonzero(is_tested & ~has_windows).tolist():
            spans[number] = 0.0, windows.facts[number].duration_s
    return spans


def _unscored_on(
    timeline: Timeline, tested: dict[int, Span], bounds: np.ndarray, verdicts: np.ndarray, step_s: float
) -> dict[int, list[Unscored]]:
    """For those of its recordings that are `tested`. `bounds` are its tested windows, `[n, 2]` on its clock."""
    offsets = {number: own.offset_s for number, own in zip(timeline.numbers, timeline.cutters, strict=True)}
    numbers = [number for number in timeline.numbers if number in tested]
    spans = np.array([np.add(tested[number], offsets[number]) for number in numbers])
    causes = [Verdict(verdict).cause if verdict else None for verdict in verdicts.tolist()]
    whole = find_unscored(bounds, causes, step_s, (spans[0, 0], spans[-1, 1]))
    unscored = {}
    for number, own in zip(numbers, unscored_within(whole, spans), strict=True):
        first_s = tested[number][0]
        unscored[number] = [Unscored(span.start_s + first_s, span.end_s + first_s, cause=span.cause) for span in own]
    return unscored


def scored_recordings(
    windows: Windows,
    rows: np.ndarray,
    scores: np.ndarray,
    step_s: float,
    split: type[Split],
    verdicts: np.ndarray | None = None,
) -> list[ScoredRecording]:
    """Sorted `rows` of the window table with their smoothed `scores`, by recording.

    NaN marks an unscored one, and its entry in `verdicts` says why.
    """
    if verdicts is None:
        verdicts = np.where(np.isnan(scores), Verdict.NO_SIGNAL, Verdict.USABLE)
    starts = windows.table["start_s"].to_numpy()
    ends = windows.table["end_s"].to_numpy()
    tested = _tested_spans(windows, rows, step_s, split)
    rows_by_timeline = {timeline.numbers[0]: own for timeline, own in windows.by_timeline(rows)}
    unscored: dict[int, list[Unscored]] = {}
    for timeline in windows.timelines:
        if not tested.keys().isdisjoint(timeline.numbers):
            own = rows_by_timeline.get(timeline.numbers[0], rows[:0])
            bounds = windows.timeline_starts[own, None] + np.outer(ends[own] - starts[own], [0, 1])
            unscored |= _unscored_on(timeline, tested, bounds, verdicts[np.searchsorted(rows, own)], step_s)

    scored_rows = dict(windows.by_recording(rows[~np.isnan(scores)]))
    recordings = []
    for number, span in sorted(tested.items()):
        facts = windows.facts[number]
        own = scored_rows.get(number, rows[:0])
        own_windows = starts[own], ends[own], scores[np.searchsorted(rows, own)]
        recordings.append(ScoredRecording(facts, span, windows.postictal[facts.name], *own_windows, unscored[number]))
    return [own.as_far_as_reviewed() for own in recordings]
