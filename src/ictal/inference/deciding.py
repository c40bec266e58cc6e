"""From raw scores to a `Detection`, as they arrive. A file and a stream both go through this."""

from bisect import bisect_left
from dataclasses import dataclass, field

import numpy as np

from ictal.decisions.coverage import Coverage, Unscored, joined
from ictal.decisions.decision import Decision
from ictal.decisions.events import Score, Smoother, event_former
from ictal.formats.source import Event
from ictal.recordings.screening import Verdict


@dataclass
class Detection:
    """Smoothed scores, one per scored window; the seizures or alarms that they form; and what could not be scored."""

    scores: list[Score] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    unscored: list[Unscored] = field(default_factory=list)


def peak_scores(detection: Detection) -> list[float]:
    """The highest score within each event; for an alarm, the score that raised it."""
    starts = [score.start_s for score in detection.scores]
    peaks = []
    for event in detection.events:
        first, last = bisect_left(starts, event.start_s), bisect_left(starts, event.end_s)
        own = detection.scores[first:last] if event.label == "seizure" else detection.scores[first - 1 : first]
        peaks.append(max(score.score for score in own))
    return peaks


class Decider:
    def __init__(self, decision: Decision) -> None:
        self.smoother = Smoother(decision)
        self.former = event_former(decision)
        self.coverage = Coverage(decision.step_s)

    def _add(self, scores: list[Score], detection: Detection) -> None:
        detection.scores += scores
        for score in scores:
            detection.events += self.former.push(score)

    def _end_stretch(self, detection: Detection) -> None:
        """No score is smoothed across unscored time, and no event spans it."""
        self._add(self.smoother.finish(), detection)
        detection.events += self.former.finish()

    def push(
        self, starts: np.ndarray, ends: np.ndarray, raw: np.ndarray, verdicts: np.ndarray, last_s: float | None = None
    ) -> Detection:
        """Windows in time order, with their scores and `Verdict`s. `last_s` is the recording's end, if it is here."""
        detection = Detection()
        for start_s, end_s, score, verdict in zip(starts.tolist(), ends.tolist(), raw.tolist(), verdicts, strict=True):
            if verdict == Verdict.USABLE:
                detection.unscored += self.coverage.push(start_s, end_s, None)
                self._add(self.smoother.push(Score(start_s, end_s, score)), detection)
            else:
                detection.unscored += self.coverage.push(start_s, end_s, Verdict(verdict).cause)
                self._end_stretch(detection)
        if last_s is not None:
            detection.unscored += self.coverage.finish(last_s)
            self._end_stretch(detection)
        detection.unscored = joined(detection.unscored)
        return detection
