"""Everything between a network's output and an event, as it is stored with the model."""

import numpy as np

from ictal.core.schema import AlarmConfig, Config, Memory, Section, Smoothing
from ictal.signal.baseline import PATIENCE, PastOfOne
from ictal.signal.tasks import task_of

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


class Alarms(AlarmConfig):
    """A prediction's rule for alarms, with every default filled in."""

    horizon_s: float
    occurrence_s: float
    silence_s: float

    @classmethod
    def of(cls, config: Config) -> "Alarms":
        occurrence = config.alarms.occurrence_s or config.task.preictal_s
        silence = config.alarms.silence_s
        return cls(
            **config.alarms.model_dump(include={"rule", "windows", "share"}),
            horizon_s=config.task.horizon_s,
            occurrence_s=occurrence,
            silence_s=config.task.horizon_s + occurrence if silence is None else silence,
        )


class Decision(Section):
    """In the order of use: calibration, the recent level, smoothing, the threshold, and how events are formed."""

    step_s: float
    slope: float = 1.0  # calibration, on the logit
    intercept: float = 0.0
    level: Level | None = None
    smoothing: int = 1
    smoother: Smoothing = "causal"
    threshold: float = 0.5
    merge_gap_s: float = 0.0
    min_duration_s: float = 0.0
    alarms: Alarms | None = None
    chosen_by: str = "default"
    false_alarms_per_day: float | None = None  # the budget, if one set the threshold
    time_in_warning: float | None = None  # likewise

    @classmethod
    def unfitted(cls, config: Config, is_continuous: bool = True) -> "Decision":
        """What the config alone gives."""
        settings = config.decision
        step = round((config.windows.step_s or config.windows.length_s) * config.signal.sfreq)
        return cls(
            step_s=step / config.signal.sfreq,
            smoothing=settings.smoothing[0] if is_continuous else 1,
            smoother=settings.smoother,
            threshold=0.5 if settings.threshold is None else settings.threshold,
            merge_gap_s=settings.merge_gap_s,
            min_duration_s=settings.min_duration_s,
            alarms=Alarms.of(config) if task_of(config).warns_ahead else None,
            chosen_by="default" if settings.threshold is None else "config",
        )

    @property
    def steps_waited(self) -> int:
        """For how many later windows a smoothed score has to wait."""
        return self.smoothing // 2 if self.smoother == "centred" else 0

    def changed(self, **values: object) -> "Decision":
        return self.model_copy(update=values)

    def calibrated(self, probabilities: np.ndarray) -> np.ndarray:
        """`[n, classes]` to the same. Only two classes are calibrated."""
        if probabilities.shape[1] != 2 or (self.slope, self.intercept) == (1, 0):
            return probabilities
        target = 0.5 + 0.5 * np.tanh((self.slope * logit(probabilities) + self.intercept) / 2)
        return np.stack([1 - target, target], axis=1)


def logit(probabilities: np.ndarray) -> np.ndarray:
    """Of the second of two classes, from both columns, which keeps the digits near 1."""
    logs = np.log(probabilities.astype(np.float64).clip(min=1e-30))
    return logs[:, 1] - logs[:, 0]
