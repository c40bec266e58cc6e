"""From raw scores to a `Detection`, as they arrive. A file and a stream both go through this."""

from bisect import bisect_left
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ictal.decisions.attribution import Detected, Scorer, Window, strongest_channels
from ictal.decisions.coverage import Coverage, Unscored, joined
from ictal.decisions.decision import Decision
from ictal.decisions.events import EventFormer, Score, Smoother, event_former
from ictal.formats.source import Event
from ictal.recordings.screening import Verdict
from ictal.windows.screened import Screened


@dataclass
class Detection:
    """Smoothed scores, one per scored window; the seizures or alarms that they form; and what could not be scored."""

    scores: list[Score] = field(default_factory=list)
    events: list[Detected] = field(default_factory=list)
    unscored: list[Unscored] = field(default_factory=list)


def peak_scores(detection: Detection) -> list[float]:
    """The highest score within each event; for an alarm, the score that raised it."""
    starts = [score.start_s for score in detection.scores]
    peaks = []
    for event in detection.events:
        first = bisect_left(starts, event.start_s)
        if event.label == "seizure":
            own = detection.scores[first : bisect_left(starts, event.end_s)]
        else:
            own = detection.scores[first - 1 : first]
        peaks.append(max(score.score for score in own))
    return peaks


class Decider:
    """Takes a recording's windows in time order. `scorer` is asked which of the channels `names` raised an event."""

    def __init__(self, decision: Decision, names: Sequence[str], scorer: Scorer) -> None:
        self.names = names
        self.scorer = scorer
        self.smoother = Smoother(decision)
        self.former = event_former(decision)
        self.coverage = Coverage(decision.step_s)
        self._waiting: deque[Window] = deque()  # for their smoothed scores
        self._peak: tuple[float, Window] | None = None  # the open event's highest score, and its window
        self._news = Detection()

    def _add_events(self, events: list[Event]) -> None:
        for event in events:
            channels = strongest_channels(self._peak[1], self.names, self.scorer) if self._peak else ()
            self._news.events.append(Detected(*event, channels))

    def _follow_peak(self, score: Score, window: Window) -> None:
        if not isinstance(self.former, EventFormer) or not self.former.open:
            return
        is_first = self.former.open.start_s == score.start_s
        if is_first or self._peak is None or score.score > self._peak[0]:
            self._peak = score.score, window

    def _add_scores(self, scores: list[Score]) -> None:
        for score in scores:
            self._news.scores.append(score)
            self._add_events(self.former.push(score))
            self._follow_peak(score, self._waiting.popleft())

    def _end_stretch(self) -> None:
        """No score is smoothed across unscored time, and no event spans it."""
        self._add_scores(self.smoother.finish())
        self._add_events(self.former.finish())

    def push(self, starts: np.ndarray, ends: np.ndarray, batch: Screened, raw: np.ndarray) -> None:
        """The next windows, with their times in seconds and their `raw` scores."""
        for at, verdict in enumerate(batch.verdicts):
            start_s, end_s = float(starts[at]), float(ends[at])
            if verdict == Verdict.USABLE:
                self._news.unscored += self.coverage.push(start_s, end_s, None)
                self._waiting.append(Window(batch.eeg[at], batch.baselines[at]))
                self._add_scores(self.smoother.push(Score(start_s, end_s, float(raw[at]))))
            else:
                self._news.unscored += self.coverage.push(start_s, end_s, Verdict(verdict).cause)
                self._end_stretch()

    def finish(self, last_s: float) -> None:
        """The recording ends at `last_s`."""
        self._news.unscored += self.coverage.finish(last_s)
        self._end_stretch()

    def take(self) -> Detection:
        """What has been completed since the last call."""
        news = self._news
        self._news = Detection()
        news.unscored = joined(news.unscored)
        return news
