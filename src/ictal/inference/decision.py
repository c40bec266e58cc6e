"""A model's decision rule: the settings that turn its probabilities into events. `events.py` applies them."""

import numpy as np

from ictal.config.schema import AlarmConfig, Config, Memory, Section, Smoothing
from ictal.preprocessing.baseline import RESET_LIMITS, RunningMedian
from ictal.tasks import task_of

DEPARTURE = 3.0  # a logit this far from the running median is an outlier, and does not enter that median
# The values of `Decision.chosen_by` that other code looks for.
BY_TARGET_RATE = "a false-alarm budget"
INHERITED = "the initial model"
BY_EXPORT = "ictal export"


class AdaptiveOffset(Section):
    """The adaptive score offset, which quietens a patient whose background scores high.

    Each logit is lowered by `share` of the amount by which the running median of earlier logits lies above `usual`.
    """

    share: float
    usual: float  # the median calibrated logit of the validation set's background windows
    memory: Memory = "long"


class OffsetTracker:
    """Applies an `AdaptiveOffset` to one timeline's logits, in time order."""

    STATE = ("past",)

    def __init__(self, level: AdaptiveOffset, step_s: float) -> None:
        self.level = level
        self.past = RunningMedian(step_s, RESET_LIMITS[level.memory])

    def _as_background(self, recent: float) -> float:
        """A median above 0 may be a seizure that the recording starts in, so the higher it is, the less it counts."""
        if self.level.memory == "short":
            return min(recent, 0.0)
        return -abs(recent)

    def lowered(self, start_s: float, logit: float) -> float:
        """Return the `logit` of the window that starts at `start_s`, less the offset from the windows before it."""
        recent = self.past.median_at(start_s)
        if recent is None:
            self.past.add(start_s, logit, False, False)
            return logit
        self.past.add(start_s, logit, logit > recent + DEPARTURE, logit < recent - DEPARTURE)
        excess = max(0.0, self._as_background(recent) - self.level.usual)
        return logit - self.level.share * excess


class AlarmRule(AlarmConfig):
    """How a predictor's scores become alarms, and when an alarm is right, with every default filled in."""

    horizon_s: float
    occurrence_s: float
    silence_s: float

    @classmethod
    def of(cls, config: Config) -> "AlarmRule":
        """Return the config's rule. By default the occurrence period is the pre-ictal span."""
        occurrence = config.alarms.occurrence_s or config.task.preictal_s
        silence = config.alarms.silence_s
        return cls(
            **config.alarms.model_dump(include={"rule", "windows", "share"}),
            horizon_s=config.task.horizon_s,
            occurrence_s=occurrence,
            silence_s=config.task.horizon_s + occurrence if silence is None else silence,
        )


class Decision(Section):
    """In the order of use: calibration, the adaptive offset, smoothing, the threshold, and the forming of events."""

    step_s: float
    slope: float = 1.0  # calibration, on the logit
    intercept: float = 0.0
    level: AdaptiveOffset | None = None
    smoothing: int = 1
    smoother: Smoothing = "causal"
    threshold: float = 0.5
    merge_gap_s: float = 0.0
    min_duration_s: float = 0.0
    alarms: AlarmRule | None = None
    chosen_by: str = "default"
    false_alarms_per_day: float | None = None  # the target rate, if one set the threshold
    time_in_warning: float | None = None  # a predictor's other kind of target

    @classmethod
    def unfitted(cls, config: Config, is_continuous: bool = True) -> "Decision":
        """Return the rule that the config alone gives. Scores that are not continuous in time are not smoothed."""
        settings = config.decision
        step = round((config.windows.step_s or config.windows.length_s) * config.signal.sfreq)
        return cls(
            step_s=step / config.signal.sfreq,
            smoothing=settings.smoothing[0] if is_continuous else 1,
            smoother=settings.smoother,
            threshold=0.5 if settings.threshold is None else settings.threshold,
            merge_gap_s=settings.merge_gap_s,
            min_duration_s=settings.min_duration_s,
            alarms=AlarmRule.of(config) if task_of(config).warns_ahead else None,
            chosen_by="default" if settings.threshold is None else "config",
        )

    @property
    def steps_waited(self) -> int:
        """Return the number of later windows for which a smoothed score has to wait."""
        return self.smoothing // 2 if self.smoother == "centred" else 0

    def changed(self, **values: object) -> "Decision":
        """Return a copy with other values in some fields."""
        return self.model_copy(update=values)

    def calibrated(self, probabilities: np.ndarray) -> np.ndarray:
        """Calibrate `[n_windows, n_classes]` probabilities. Those of more than two classes stay as they are."""
        if probabilities.shape[1] != 2 or (self.slope, self.intercept) == (1, 0):
            return probabilities
        target = 0.5 + 0.5 * np.tanh((self.slope * logit(probabilities) + self.intercept) / 2)
        return np.stack([1 - target, target], axis=1)


def logit(probabilities: np.ndarray) -> np.ndarray:
    """Return the logit of the second class from `[n_windows, 2]`. Using both columns keeps the digits near 1."""
    logs = np.log(probabilities.astype(np.float64).clip(min=1e-30))
    return logs[:, 1] - logs[:, 0]
