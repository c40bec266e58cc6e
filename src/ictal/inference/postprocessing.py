"""From a timeline's probabilities to a `Detection` for each file, and to events that run across the files' cuts."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ictal.data.info import Span
from ictal.inference.attribution import DetectedEvent, Scorer, WindowInput, strongest_channels
from ictal.inference.coverage import Coverage, Unscored, joined, unscored_within
from ictal.inference.decision import Decision
from ictal.inference.events import GAP_TOLERANCE_S, EventFormer, Score, Smoother, event_former
from ictal.io.source import Event
from ictal.preprocessing.quality import WindowStatus
from ictal.preprocessing.windower import ScreenedWindows
from ictal.utils.spans import as_spans, cut_by_spans, span_indices_of

_LONGEST_CUT_S = 60.0  # between two files, for a seizure to go on across it
_AT_THE_EDGE_S = 0.01


@dataclass
class Detection:
    """Smoothed scores, one per scored window; the seizures or alarms that they form; and what could not be scored.

    A stream also says in `started` which events have just begun. Each reaches to the window that raised it.
    """

    STATE = ("scores", "events", "unscored")

    scores: list[Score] = field(default_factory=list)
    events: list[DetectedEvent] = field(default_factory=list)
    unscored: list[Unscored] = field(default_factory=list)
    started: list[Event] = field(default_factory=list, compare=False)
    span: Span | None = field(default=None, compare=False, repr=False)  # of its recording, on its timeline
    start: datetime | None = field(default=None, compare=False, repr=False)  # of its recording, as the file states it

    def extend(self, later: "Detection") -> None:
        self.scores += later.scores
        self.events += later.events
        self.unscored = self.unscored[:-1] + joined(self.unscored[-1:] + later.unscored)

    def by_recording(self, spans: np.ndarray) -> list["Detection"]:
        """Split a timeline's detection among its recordings, which lie at `spans`, each in its own time.

        A seizure is cut where its file ends. A score belongs where its window starts, and an alarm where it is raised.
        """
        parts = []
        for unscored, (start_s, end_s) in zip(unscored_within(self.unscored, spans), spans.tolist(), strict=True):
            parts.append(Detection(unscored=unscored, span=(start_s, end_s)))
        offsets = spans[:, 0].tolist()
        for score, at in zip(self.scores, span_indices_of(as_spans(self.scores)[:, 0], spans), strict=True):
            start_s, end_s = (max(0.0, round(edge - offsets[at], 6)) for edge in score[:2])
            parts[at].scores.append(score if at == 0 else Score(start_s, end_s, score.score))
        for event in self.events:
            if event.label == "seizure":
                pieces, numbers = cut_by_spans(as_spans([event]), spans)
            else:
                numbers = span_indices_of(np.array([event.start_s - GAP_TOLERANCE_S]), spans)
                pieces = as_spans([event]) - offsets[numbers[0]]
            for (start_s, end_s), at in zip(pieces.tolist(), numbers, strict=True):
                parts[at].events.append(DetectedEvent(start_s, end_s, event.label, event.channels, event.peak))
        return parts


class Postprocessor:
    """Smooths a timeline's scores in order, and forms events. `scorer` is asked which channels raised a seizure."""

    STATE = ("smoother", "former", "coverage", "_waiting", "_peak", "_has_started")

    def __init__(self, decision: Decision, scorer: Scorer) -> None:
        self.scorer = scorer
        self.smoother = Smoother(decision)
        self.former = event_former(decision)
        self.coverage = Coverage(decision.step_s)
        self._waiting: deque[WindowInput] = deque()  # for their smoothed scores
        self._peak: tuple[float, WindowInput] | None = None  # the open seizure's highest score, and its window
        self._has_started = False  # whether the open seizure has been announced
        self._completed = Detection()

    def _end_seizures(self, events: list[Event]) -> None:
        for event in events:
            assert self._peak is not None
            peak, window = self._peak
            self._completed.events.append(DetectedEvent(*event, strongest_channels(window, self.scorer), peak))

    def _follow_seizure(self, former: EventFormer, score: Score, window: WindowInput) -> None:
        """Track the open seizure's peak and announce its start, once `former` has taken `score`."""
        event = former.open
        if event is None:
            return
        if event.start_s == score.start_s:
            self._peak = None
            self._has_started = False
        if self._peak is None or score.score > self._peak[0]:
            self._peak = score.score, window
        if not self._has_started and former.is_long_enough(event):
            self._completed.started.append(event)
            self._has_started = True

    def _add_scores(self, scores: list[Score]) -> None:
        for score in scores:
            self._completed.scores.append(score)
            window = self._waiting.popleft()
            events = self.former.push(score)
            if not isinstance(self.former, EventFormer):
                self._completed.started += events
                self._completed.events += [DetectedEvent(*alarm, peak=score.score) for alarm in events]
                continue
            self._end_seizures(events)
            self._follow_seizure(self.former, score, window)

    def _end_stretch(self) -> None:
        """Flush the smoother and close any event: neither reaches across unscored time."""
        self._add_scores(self.smoother.finish())
        self._end_seizures(self.former.finish())

    def push(self, batch: ScreenedWindows, probabilities: np.ndarray) -> None:
        """Take the next windows, with their calibrated probabilities `[windows, 2]`."""
        raw = probabilities[:, 1]
        for at, status in enumerate(batch.statuses):
            start_s, end_s = float(batch.starts[at]), float(batch.ends[at])
            if status == WindowStatus.USABLE:
                self._completed.unscored += self.coverage.push(start_s, end_s, None)
                self._waiting.append(WindowInput.of(batch, at))
                self._add_scores(self.smoother.push(Score(start_s, end_s, float(raw[at]))))
            else:
                self._completed.unscored += self.coverage.push(start_s, end_s, WindowStatus(status).cause)
                self._end_stretch()

    def skip_to(self, time_s: float) -> None:
        """Take note that no window starts before `time_s`, and complete at once what that shows to be over."""
        if not self.coverage.follows_on(time_s):
            self._completed.unscored += self.coverage.skip_to(time_s)
            self._end_stretch()

    def finish(self, last_s: float) -> None:
        """End the timeline at `last_s`."""
        self._completed.unscored += self.coverage.finish(last_s)
        self._end_stretch()

    def take(self) -> Detection:
        """Return the scores, events and unscored spans that have been completed since the last call."""
        completed = self._completed
        self._completed = Detection()
        completed.unscored = joined(completed.unscored)
        return completed


class WholeEvent(NamedTuple):
    """An event that may span files. Its times are seconds of the recording `first`, past whose end it may last."""

    first: str
    last: str
    event: DetectedEvent


def _runs_to_its_end(event: DetectedEvent, detection: Detection) -> bool:
    """Say whether an event lasts to its recording's end, or to the last window where the tail is too short for one."""
    assert detection.span is not None
    rest_s = detection.span[1] - detection.span[0] - event.end_s
    if rest_s < _AT_THE_EDGE_S or not detection.scores:
        return rest_s < _AT_THE_EDGE_S
    last = detection.scores[-1]
    return event.end_s >= last.end_s - _AT_THE_EDGE_S and rest_s < last.end_s - last.start_s


def whole_events(found: Mapping[str, Detection]) -> list[WholeEvent]:
    """Join the seizures that were cut at the ends of files. `found` has each timeline's recordings in their order."""
    events: list[WholeEvent] = []
    open_end_s = None  # the end of the last recording, if a seizure lasted until then
    for name, detection in found.items():
        offset_s, end_s = detection.span or (0.0, 0.0)
        follows_closely = offset_s > 0 and open_end_s is not None and offset_s - open_end_s <= _LONGEST_CUT_S
        for event in detection.events:
            if not (follows_closely and event.start_s < _AT_THE_EDGE_S):
                events.append(WholeEvent(name, name, event))
                continue
            first, _, begun = events.pop()
            first_offset_s, _ = found[first].span or (0.0, 0.0)
            strongest = max(begun, event, key=lambda piece: piece.peak)
            whole_end_s = round(offset_s + event.end_s - first_offset_s, 6)
            whole = DetectedEvent(begun.start_s, whole_end_s, event.label, strongest.channels, strongest.peak)
            events.append(WholeEvent(first, name, whole))
        open_end_s = None
        if detection.span and detection.events and detection.events[-1].label == "seizure":
            open_end_s = end_s if _runs_to_its_end(detection.events[-1], detection) else None
    return events
