"""From a timeline's probabilities to a `Detection`, as they arrive."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from ictal.decisions.attribution import Detected, Scorer, Window, strongest_channels
from ictal.decisions.coverage import Coverage, Unscored, joined, unscored_within
from ictal.decisions.decision import Decision
from ictal.decisions.events import GAP_TOLERANCE_S, EventFormer, Score, Smoother, event_former
from ictal.formats.source import Event
from ictal.recordings.facts import Span
from ictal.recordings.screening import Verdict
from ictal.recordings.spans import as_spans, cut_by, span_of
from ictal.windows.screened import Screened


@dataclass
class Detection:
    """Smoothed scores, one per scored window; the seizures or alarms that they form; and what could not be scored.

    A stream also says in `started` which events have just begun. Each reaches to the window that raised it.
    """

    STATE = ("scores", "events", "unscored")

    scores: list[Score] = field(default_factory=list)
    events: list[Detected] = field(default_factory=list)
    unscored: list[Unscored] = field(default_factory=list)
    started: list[Event] = field(default_factory=list, compare=False)
    span: Span | None = field(default=None, compare=False, repr=False)  # of its recording, on its timeline

    def extend(self, later: "Detection") -> None:
        self.scores += later.scores
        self.events += later.events
        self.unscored = self.unscored[:-1] + joined(self.unscored[-1:] + later.unscored)

    def by_recording(self, spans: np.ndarray) -> list["Detection"]:
        """A timeline's, for its recordings at `spans` and in their own times.

        A seizure is cut where its file ends. A score belongs where its window starts, and an alarm where it is raised.
        """
        parts = []
        for unscored, (start_s, end_s) in zip(unscored_within(self.unscored, spans), spans.tolist(), strict=True):
            parts.append(Detection(unscored=unscored, span=(start_s, end_s)))
        offsets = spans[:, 0].tolist()
        for score, at in zip(self.scores, span_of(as_spans(self.scores)[:, 0], spans), strict=True):
            start_s, end_s = (max(0.0, round(edge - offsets[at], 6)) for edge in score[:2])
            parts[at].scores.append(score if at == 0 else Score(start_s, end_s, score.score))
        for event in self.events:
            if event.label == "seizure":
                pieces, numbers = cut_by(as_spans([event]), spans)
            else:
                numbers = span_of(np.array([event.start_s - GAP_TOLERANCE_S]), spans)
                pieces = as_spans([event]) - offsets[numbers[0]]
            for (start_s, end_s), at in zip(pieces.tolist(), numbers, strict=True):
                parts[at].events.append(Detected(start_s, end_s, event.label, event.channels, event.peak))
        return parts


class Decider:
    """Takes a timeline's windows in order. `scorer` is asked which channels raised a seizure."""

    STATE = ("smoother", "former", "coverage", "_waiting", "_peak", "_has_started")

    def __init__(self, decision: Decision, scorer: Scorer) -> None:
        self.decision = decision
        self.scorer = scorer
        self.smoother = Smoother(decision)
        self.former = event_former(decision)
        self.coverage = Coverage(decision.step_s)
        self._waiting: deque[Window] = deque()  # for their smoothed scores
        self._peak: tuple[float, Window] | None = None  # the open seizure's highest score, and its window
        self._has_started = False  # whether the open seizure has been announced
        self._news = Detection()

    def _end_seizures(self, events: list[Event]) -> None:
        for event in events:
            assert self._peak is not None
            peak, window = self._peak
            self._news.events.append(Detected(*event, strongest_channels(window, self.scorer), peak))

    def _follow_seizure(self, former: EventFormer, score: Score, window: Window) -> None:
        """Once `former` has taken `score`."""
        event = former.open
        if event is None:
            return
        if event.start_s == score.start_s:
            self._peak = None
            self._has_started = False
        if self._peak is None or score.score > self._peak[0]:
            self._peak = score.score, window
        if not self._has_started and former.is_long_enough(event):
            self._news.started.append(event)
            self._has_started = True

    def _add_scores(self, scores: list[Score]) -> None:
        for score in scores:
            self._news.scores.append(score)
            window = self._waiting.popleft()
            events = self.former.push(score)
            if not isinstance(self.former, EventFormer):
                self._news.started += events
                self._news.events += [Detected(*alarm, peak=score.score) for alarm in events]
                continue
            self._end_seizures(events)
            self._follow_seizure(self.former, score, window)

    def _end_stretch(self) -> None:
        """No score is smoothed across unscored time, and no seizure spans it."""
        self._add_scores(self.smoother.finish())
        self._end_seizures(self.former.finish())

    def push(self, batch: Screened, probabilities: np.ndarray) -> None:
        """The next windows, with the model's `[windows, 2]`."""
        raw = self.decision.calibrated(probabilities)[:, 1]
        for at, verdict in enumerate(batch.verdicts):
            start_s, end_s = float(batch.starts[at]), float(batch.ends[at])
            if verdict == Verdict.USABLE:
                self._news.unscored += self.coverage.push(start_s, end_s, None)
                self._waiting.append(Window(batch.eeg[at], batch.baselines[at], batch.names))
                self._add_scores(self.smoother.push(Score(start_s, end_s, float(raw[at]))))
            else:
                self._news.unscored += self.coverage.push(start_s, end_s, Verdict(verdict).cause)
                self._end_stretch()

    def skip_to(self, time_s: float) -> None:
        """No window starts before then. It gives at once what the next window would show to be over."""
        if not self.coverage.follows_on(time_s):
            self._news.unscored += self.coverage.skip_to(time_s)
            self._end_stretch()

    def finish(self, last_s: float) -> None:
        """The timeline ends at `last_s`."""
        self._news.unscored += self.coverage.finish(last_s)
        self._end_stretch()

    def take(self) -> Detection:
        """What has been completed since the last call."""
        news = self._news
        self._news = Detection()
        news.unscored = joined(news.unscored)
        return news
