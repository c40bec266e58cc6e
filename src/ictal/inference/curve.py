"""A model's curve of false alarms and sensitivity against the threshold, and the threshold for a target rate.

`SeizureScorer.curve` measures a curve. It is stored in the model card, so that `ictal detect` can pick from it.
"""

import math
from typing import NamedTuple

import numpy as np

from ictal.config.schema import Config, Section
from ictal.inference.decision import AlarmRule
from ictal.inference.events import SCORE_EDGE

_TAIL_ALARMS = 15


class TargetRate(NamedTuple):
    """The most that a threshold may cost: false alarms per 24 h or, for a predictor, a share of time in warning."""

    false_alarms_per_day: float | None = None
    time_in_warning: float | None = None

    @classmethod
    def of(cls, config: Config) -> "TargetRate | None":
        """Return the config's target, or None if the config asks for another way to choose the threshold."""
        settings = config.decision
        if settings.threshold is not None or settings.criterion != "auto":
            return None
        if settings.time_in_warning:
            return cls(time_in_warning=settings.time_in_warning)
        return cls(settings.false_alarms_per_day) if settings.false_alarms_per_day else None

    def __str__(self) -> str:
        if self.time_in_warning:
            return f"{100 * self.time_in_warning:g} % of the time in warning"
        return f"{self.false_alarms_per_day:g} false alarms per 24 h"

    def hours_needed(self, rule: AlarmRule | None) -> float:
        """Return the hours in which the target allows one alarm. Fewer say next to nothing about so small a rate."""
        if self.time_in_warning and rule:
            return (rule.horizon_s + rule.occurrence_s) / 3600 / self.time_in_warning
        return 24 / (self.false_alarms_per_day or math.inf)


def logits_of(scores: np.ndarray) -> np.ndarray:
    """Return the logits of probabilities, which are kept a little away from 0 and 1."""
    inside = scores.clip(SCORE_EDGE, 1 - SCORE_EDGE)
    return np.log(inside / (1 - inside))


class Curve(Section):
    """False alarms and sensitivity at each of some falling thresholds, on patients that the weights had not seen."""

    hours: float  # all scored time; for a predictor, the time in which a false alarm is possible
    seizures: int
    thresholds: list[float]
    false_alarms_per_day: list[float]
    sensitivity: list[float | None]  # the mean over patients
    time_in_warning: list[float] = []  # noqa: RUF012  (only a predictor has it)
    of_ordinary_eeg: bool = False  # whether its hours and alarms leave out seizures and post-ictal time

    def in_hindsight(self, target: TargetRate) -> float:
        """Return the lowest threshold that kept within the target on the curve's own EEG; infinity if none did."""
        if target.time_in_warning:
            n_within = np.sum(np.array(self.time_in_warning) <= target.time_in_warning)
        else:
            n_within = np.sum(np.array(self.false_alarms_per_day) <= target.false_alarms_per_day)
        return self.thresholds[n_within - 1] if n_within else math.inf

    def threshold_for(self, target: TargetRate) -> float:
        """Return the lowest threshold that is expected to keep within the target on other patients.

        A predictor's rate must hold with one more false alarm than was seen. A detector's must hold both by the count
        and by a fitted tail, because the count alone would hang on the one or two highest alarms.
        """
        rate = target.false_alarms_per_day or 0
        if self.time_in_warning:
            stricter = target._replace(false_alarms_per_day=rate - 24 / self.hours)
            return min(self.thresholds[0], self.in_hindsight(stricter))
        allowed = rate * self.hours / 24
        return min(1.0, max(self._from_count(allowed), self._from_tail(allowed)))

    def _alarm_levels(self) -> np.ndarray:
        """Return the threshold at which the first false alarm comes, then the second, and so on."""
        counts = np.round(np.array(self.false_alarms_per_day) * self.hours / 24).astype(int)
        return np.repeat(self.thresholds, np.diff(counts, prepend=0))

    def _from_tail(self, allowed: float) -> float:
        """Fit an exponential tail to the highest alarms' logits, and return the threshold that leaves `allowed` alarms.

        The tail's scale is itself uncertain, and allowing for that turns the usual logarithm into a root.
        """
        levels = logits_of(self._alarm_levels()[: _TAIL_ALARMS + 1])
        if len(levels) - 1 <= allowed:
            return 0.0
        excess = levels[:-1] - levels[-1]
        above = excess.sum() * ((len(levels) / allowed) ** (1 / len(excess)) - 1)
        return 1 / (1 + math.exp(-levels[-1] - above))

    def _from_count(self, allowed: float) -> float:
        """Return a threshold just above the first alarm too many; where the curve is sparse, its last point before."""
        levels = self._alarm_levels()
        too_many = int(allowed + 1e-9)
        if too_many >= len(levels):
            return self.thresholds[-1]
        above = [threshold for threshold in self.thresholds if threshold > levels[too_many]]
        return above[-1] if above and too_many >= _TAIL_ALARMS else float(levels[too_many]) + SCORE_EDGE
