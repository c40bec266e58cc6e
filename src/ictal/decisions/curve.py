"""Threshold against false alarms and sensitivity, and the threshold that a budget of false alarms allows."""

import math

import numpy as np

from ictal.config.schema import Section
from ictal.decisions import szcore
from ictal.decisions.counting import EventCounter
from ictal.decisions.events import SCORE_EDGE

_TAIL_ALARMS = 15


def hours_needed(false_alarms_per_day: float) -> float:
    """The time in which the budget allows one alarm. Less says next to nothing about so small a rate."""
    return 24 / false_alarms_per_day


def _logit(scores: np.ndarray) -> np.ndarray:
    inside = scores.clip(SCORE_EDGE, 1 - SCORE_EDGE)
    return np.log(inside / (1 - inside))


class Curve(Section):
    """Measured on people that the weights had not seen. Thresholds fall, so both figures rise."""

    hours: float  # all scored time; in cards before version 3, only the ordinary EEG, whose alarms alone they count
    seizures: int
    thresholds: list[float]
    false_alarms_per_day: list[float]
    sensitivity: list[float | None]

    @classmethod
    def of(cls, counter: EventCounter) -> "Curve":
        """Needs some scored time. Where alarms get fewer only by running together, their count is held."""
        thresholds = counter.thresholds()
        alarms = [counter.charged_alarms(threshold).sum() for threshold in thresholds]
        most_so_far = np.maximum.accumulate(alarms)
        return cls(
            hours=counter.hours,
            seizures=len(szcore.as_events(counter.seizures)),
            thresholds=thresholds.tolist(),
            false_alarms_per_day=(most_so_far * 24 / counter.hours).tolist(),
            sensitivity=[counter.sensitivity(threshold) for threshold in thresholds],
        )

    def supports(self, false_alarms_per_day: float) -> bool:
        return self.hours >= hours_needed(false_alarms_per_day)

    def _alarm_levels(self) -> np.ndarray:
        """The threshold at which the first false alarm comes, then the second, and so on."""
        counts = np.round(np.array(self.false_alarms_per_day) * self.hours / 24).astype(int)
        return np.repeat(self.thresholds, np.diff(counts, prepend=0))

    def _from_tail(self, allowed: float) -> float:
        """Where an exponential tail, fitted to the highest alarms' logits, is expected to leave `allowed` of them.

        The tail's own scale is uncertain, and allowing for that turns the usual logarithm into a root.
        """
        levels = _logit(self._alarm_levels()[: _TAIL_ALARMS + 1])
        if len(levels) - 1 <= allowed:
            return 0.0
        excess = levels[:-1] - levels[-1]
        above = excess.sum() * ((len(levels) / allowed) ** (1 / len(excess)) - 1)
        return 1 / (1 + math.exp(-levels[-1] - above))

    def _from_count(self, allowed: float) -> float:
        """Just above the first alarm too many; or where the curve is sparse, its last point within the budget."""
        levels = self._alarm_levels()
        too_many = int(allowed + 1e-9)
        if too_many >= len(levels):
            return self.thresholds[-1]
        above = [threshold for threshold in self.thresholds if threshold > levels[too_many]]
        return above[-1] if above and too_many >= _TAIL_ALARMS else float(levels[too_many]) + SCORE_EDGE

    def threshold_for(self, false_alarms_per_day: float) -> float:
        """The lowest threshold that both the count and the fitted tail keep within the budget.

        The count alone would hang on the one or two highest alarms, and allow more than the budget elsewhere.
        """
        allowed = false_alarms_per_day * self.hours / 24
        return min(1.0, max(self._from_count(allowed), self._from_tail(allowed)))
