"""Scores against their own recent level, so that EEG which always looks abnormal does not always alarm."""

from ictal.config.schema import Memory, Section
from ictal.windows.past import PATIENCE, PastOfOne

DEPARTURE = 3.0  # a logit this far from the level is raised or lowered, and stays out of it


class Level(Section):
    """`share` of the amount by which the recent logits lie above `usual` is taken off each logit."""

    share: float
    usual: float  # the median calibrated logit of the validation side's background
    memory: Memory = "long"


class LevelFollower:
    """Takes one timeline's logits in order, and keeps their past."""

    STATE = ("past",)

    def __init__(self, level: Level, step_s: float) -> None:
        self.level = level
        self.past = PastOfOne(step_s, PATIENCE[level.memory])

    def _as_background(self, recent: float) -> float:
        """A level above 0 may be a seizure that the recording starts in, so the higher it is, the less it counts."""
        if self.level.memory == "short":
            return min(recent, 0.0)
        return -abs(recent)

    def lowered(self, start_s: float, logit: float) -> float:
        """The logit of the window that starts at `start_s`, by the level of those before it."""
        recent = self.past.usual_at(start_s)
        if recent is None:
            self.past.add(start_s, logit, False, False)
            return logit
        self.past.add(start_s, logit, logit > recent + DEPARTURE, logit < recent - DEPARTURE)
        excess = max(0.0, self._as_background(recent) - self.level.usual)
        return logit - self.level.share * excess
