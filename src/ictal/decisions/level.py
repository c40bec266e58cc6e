"""Scores against their own recent level, so that EEG which always looks abnormal does not always alarm."""

import math
from collections import deque
from statistics import median_low

from ictal.config.schema import Section
from ictal.windows.past import LEAST_PAST_S, MEMORY_S, PATIENCE

LASTING_S, _, FORGOTTEN_AFTER_S = PATIENCE["short"]
_RAISED = 3.0  # a logit this far above the level may be a seizure's, and stays out of it
_HIGHEST_LEVEL = 0.0  # so that a recording which starts inside a seizure still alarms
_EDGE = 1e-7  # single precision tells no closer scores apart near 1


class Level(Section):
    """`share` of the amount by which the recent logits lie above `usual` is taken off each logit."""

    share: float
    usual: float  # the median calibrated logit of the validation side's background


class LevelFollower:
    """Takes one recording's scores in time order. It remembers and forgets as a channel's baseline does."""

    STATE = ("logits", "raised_s", "last_start_s")

    def __init__(self, level: Level, step_s: float) -> None:
        self.level = level
        self.step_s = step_s
        self.least = math.ceil(LEAST_PAST_S / step_s)
        self.logits: deque[float] = deque(maxlen=max(self.least, round(MEMORY_S / step_s)))
        self.raised_s = 0.0  # goes up with each raised logit, and down with each other one
        self.last_start_s = -math.inf

    def lowered(self, start_s: float, score: float) -> float:
        """The score of the window that starts at `start_s`, by the level of those before it."""
        if start_s - self.last_start_s > FORGOTTEN_AFTER_S + self.step_s or self.raised_s >= LASTING_S:
            self.logits.clear()
            self.raised_s = 0.0
        self.last_start_s = start_s

        inside = min(max(score, _EDGE), 1 - _EDGE)
        logit = math.log(inside / (1 - inside))
        if len(self.logits) < self.least:
            self.logits.append(logit)
            return score

        recent = median_low(self.logits)
        if logit > recent + _RAISED:
            self.raised_s += self.step_s
        else:
            self.raised_s = max(0.0, self.raised_s - self.step_s)
            self.logits.append(logit)
        excess = max(0.0, min(recent, _HIGHEST_LEVEL) - self.level.usual)
        return 1 / (1 + math.exp(self.level.share * excess - logit))
