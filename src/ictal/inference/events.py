"""Smoothing scores and forming events or alarms, one window at a time.

`ictal detect` and live streams run this code. Evaluation runs it too, except that it forms a detector's events all at
once, in `metrics/szcore.py`; the tests hold the two equal.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from ictal.inference.decision import AlarmRule, Decision, OffsetTracker
from ictal.io.source import Event

GAP_TOLERANCE_S = 1e-3
SCORE_EDGE = 1e-7  # single precision tells no closer scores apart near 1


class Score(NamedTuple):
    """One window's smoothed probability of the target class."""

    start_s: float
    end_s: float
    score: float


def _logit(score: float) -> float:
    inside = min(max(score, SCORE_EDGE), 1 - SCORE_EDGE)
    return math.log(inside / (1 - inside))


def _probability(logit: float) -> float:
    return 1 / (1 + math.exp(-logit))


class Smoother:
    """Applies any adaptive offset to scores, and then takes their running mean, which is shorter at edges and gaps.

    The causal mean is of a window's logit and those before it. The centred one is of probabilities on both sides.
    """

    STATE = ("follower", "recent", "waiting")

    def __init__(self, decision: Decision) -> None:
        self.step_s = decision.step_s
        self.is_causal = decision.smoother == "causal"
        self.reach = decision.steps_waited
        self.follower = OffsetTracker(decision.level, decision.step_s) if decision.level else None
        self.recent: deque[Score] = deque(maxlen=decision.smoothing)
        self.waiting = 0  # how many of `recent` have not been given back yet

    def push(self, window: Score) -> list[Score]:
        """Take the next window, and return the smoothed windows whose neighbours are now all known."""
        done = []
        if self.recent and window.start_s - self.recent[-1].start_s > self.step_s + GAP_TOLERANCE_S:
            done += self.finish()
        if self.follower:
            lowered = self.follower.lowered(window.start_s, _logit(window.score))
            window = Score(window.start_s, window.end_s, _probability(lowered))
        self.recent.append(window)
        self.waiting += 1
        if self.waiting > self.reach:
            done.append(self._next())
        return done

    def finish(self) -> list[Score]:
        """Return the windows that are still waiting, at a gap or at the end of the timeline."""
        done = [self._next() for _ in range(self.waiting)]
        self.recent.clear()
        return done

    def _next(self) -> Score:
        at = len(self.recent) - self.waiting
        self.waiting -= 1
        start_s, end_s, _ = self.recent[at]
        scores = [window.score for window in self.recent]
        if self.is_causal and len(scores) > 1:
            return Score(start_s, end_s, _probability(sum(map(_logit, scores)) / len(scores)))
        near = scores[max(0, at - self.reach) :]
        return Score(start_s, end_s, sum(near) / len(near))


class EventFormer:
    """Joins windows at or above the threshold into seizures. No event spans a gap in the recording."""

    STATE = ("open", "last_start")

    def __init__(self, decision: Decision) -> None:
        self.decision = decision
        self.open: Event | None = None
        self.last_start = -np.inf

    def push(self, window: Score) -> list[Event]:
        """Take the next smoothed window, and return the event that has now ended, if any."""
        decision = self.decision
        done = self.finish() if window.start_s - self.last_start > decision.step_s + GAP_TOLERANCE_S else []
        self.last_start = window.start_s
        if window.score >= decision.threshold:
            self.open = Event(self.open.start_s if self.open else window.start_s, window.end_s)
        elif self.open and window.start_s + decision.step_s - self.open.end_s > decision.merge_gap_s + GAP_TOLERANCE_S:
            done += self.finish()  # even the next window would be too late to join
        return done

    def finish(self) -> list[Event]:
        """End the open event, and return it if it is long enough."""
        event = self.open
        self.open = None
        return [event] if event and self.is_long_enough(event) else []

    def is_long_enough(self, event: Event) -> bool:
        return event.end_s - event.start_s >= self.decision.min_duration_s - GAP_TOLERANCE_S


class AlarmRaiser:
    """Raises an alarm when enough recent windows are pre-ictal. The event lasts as long as the warning."""

    STATE = ("recent", "silent_until", "last_start")

    def __init__(self, decision: Decision, alarms: AlarmRule) -> None:
        self.decision = decision
        self.alarms = alarms
        self.recent: deque[bool] = deque(maxlen=alarms.windows)
        self.silent_until = self.last_start = -np.inf

    def push(self, window: Score) -> list[Event]:
        """Take the next smoothed window, and return the alarm that it raises, if any."""
        alarms = self.alarms
        step_s = self.decision.step_s
        if window.start_s - self.last_start > alarms.windows * step_s + GAP_TOLERANCE_S:
            self.recent.clear()  # the few seconds between two files do not reset the count; a long gap does
        self.last_start = window.start_s
        self.recent.append(window.score >= self.decision.threshold)
        fires = sum(self.recent) >= alarms.share * alarms.windows - 1e-9
        if alarms.rule == "block":
            if len(self.recent) < alarms.windows:
                return []
            self.recent.clear()
        now = window.end_s + self.decision.steps_waited * step_s
        if not fires or now < self.silent_until - GAP_TOLERANCE_S:
            return []
        self.silent_until = now + alarms.silence_s
        return [Event(now, now + alarms.horizon_s + alarms.occurrence_s, "alarm")]

    def finish(self) -> list[Event]:
        return []


def event_former(decision: Decision) -> EventFormer | AlarmRaiser:
    """Return what turns smoothed scores into a predictor's alarms, or into a detector's events."""
    return AlarmRaiser(decision, decision.alarms) if decision.alarms else EventFormer(decision)


def smooth(starts: np.ndarray, scores: np.ndarray, decision: Decision) -> np.ndarray:
    """Smooth the `scores` of one timeline's windows, which start at the rising seconds `starts`."""
    if decision.smoothing == 1 and not decision.level:
        return scores
    smoother = Smoother(decision)
    done = []
    for start_s, score in zip(starts.tolist(), scores.tolist(), strict=True):
        done += smoother.push(Score(start_s, start_s, score))
    done += smoother.finish()
    return np.array([window.score for window in done])


def form_events(starts: np.ndarray, ends: np.ndarray, scores: np.ndarray, decision: Decision) -> list[Event]:
    """Return the events or alarms that one timeline's smoothed `scores` give, in time order."""
    former = event_former(decision)
    events = []
    for window in map(Score, starts.tolist(), ends.tolist(), scores.tolist()):
        events += former.push(window)
    return events + former.finish()


class PredictorRecord(BaseModel):
    """What `ictal detect` stores beside a predictor's alarms, so that `ictal score` can count them."""

    alarms: AlarmRule
    step_s: float
    postictal_s: float
    decided: list[tuple[float, int]]  # runs of decisions a step apart: the first one's second, and their number

    @property
    def moments(self) -> np.ndarray:
        """Return the second of each decision."""
        return np.concatenate([[], *(first_s + self.step_s * np.arange(count) for first_s, count in self.decided)])


def describe_predictor(decision: Decision, postictal_s: float, moments: Sequence[float]) -> dict[str, Any]:
    """Return a `PredictorRecord` as JSON, for one recording with a decision at each of the seconds `moments`."""
    assert decision.alarms is not None
    breaks = np.flatnonzero(np.abs(np.diff(moments) - decision.step_s) > GAP_TOLERANCE_S) + 1
    decided = [(float(run[0]), len(run)) for run in np.split(np.array(moments), breaks) if len(run)]
    record = PredictorRecord(alarms=decision.alarms, step_s=decision.step_s, postictal_s=postictal_s, decided=decided)
    return record.model_dump()
