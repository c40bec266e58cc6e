"""Threshold against false alarms and sensitivity, and the threshold that a budget of false alarms allows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ictal.core.schema import Config, Section
from ictal.detection import szcore
from ictal.detection.counting import EventCounter
from ictal.detection.decision import Alarms
from ictal.detection.events import SCORE_EDGE
from ictal.detection.prediction import WarningCounter, by_patient, mean_sensitivity, total

_TAIL_ALARMS = 15
_THRESHOLDS_BY_RANK = 30  # for a predictor, whose alarms are slow to count
_THRESHOLDS_BY_LOGIT = 15


class Budget(NamedTuple):
    """What a threshold may cost: false alarms a day or, for a predictor, a share of the time in warning."""

    false_alarms_per_day: float | None = None
    time_in_warning: float | None = None

    @classmethod
    def of(cls, config: Config) -> "Budget | None":
        """None where the config asks for another way to a threshold."""
        settings = config.decision
        if settings.threshold is not None or settings.criterion != "auto":
            return None
        if settings.time_in_warning:
            return cls(time_in_warning=settings.time_in_warning)
        return cls(settings.false_alarms_per_day) if settings.false_alarms_per_day else None

    def __str__(self) -> str:
        if self.time_in_warning:
            return f"{100 * self.time_in_warning:g} % of the time in warning"
        return f"{self.false_alarms_per_day:g} false alarms a day"

    def hours_needed(self, alarms: Alarms | None) -> float:
        """The time in which it allows one alarm. Less says next to nothing about so small a rate."""
        if self.time_in_warning and alarms:
            return (alarms.horizon_s + alarms.occurrence_s) / 3600 / self.time_in_warning
        return 24 / (self.false_alarms_per_day or math.inf)


def logits_of(scores: np.ndarray) -> np.ndarray:
    inside = scores.clip(SCORE_EDGE, 1 - SCORE_EDGE)
    return np.log(inside / (1 - inside))


class Curve(Section):
    """Measured on people that the weights had not seen. Thresholds fall, so both metrics rise."""

    hours: float  # all scored time
    seizures: int
    thresholds: list[float]
    false_alarms_per_day: list[float]
    sensitivity: list[float | None]
    time_in_warning: list[float] = []  # noqa: RUF012  (a predictor's, whose `hours` are those open to a false alarm)
    of_ordinary_eeg: bool = False  # whether its hours and alarms leave out seizures and post-ictal time

    @classmethod
    def of(cls, counter: EventCounter, also: Sequence[float] = ()) -> "Curve":
        """Needs some scored time. Where alarms get fewer only by running together, their count is held."""
        thresholds = np.union1d(counter.thresholds(), also)[::-1]
        alarms = [counter.charged_alarms(threshold).sum() for threshold in thresholds]
        most_so_far = np.maximum.accumulate(alarms)
        return cls(
            hours=counter.hours,
            seizures=len(szcore.as_events(counter.seizures)),
            thresholds=thresholds.tolist(),
            false_alarms_per_day=(most_so_far * 24 / counter.hours).tolist(),
            sensitivity=[counter.sensitivity(threshold) for threshold in thresholds],
        )

    @classmethod
    def of_warnings(cls, counter: WarningCounter) -> "Curve":
        """Needs some time in which a false alarm is possible. The thresholds are evenly spread in rank and in logit."""
        lowest, highest = logits_of(np.array([counter.scores.min(), counter.scores.max()]))
        by_logit = 1 / (1 + np.exp(-np.linspace(lowest, highest, _THRESHOLDS_BY_LOGIT)))
        least_share = min(1.0, counter.rules.windows / len(counter.scores) / 2)  # fewer windows raise no alarm
        by_rank = np.quantile(counter.scores, 1 - np.geomspace(least_share, 1, _THRESHOLDS_BY_RANK))
        silent = min(1.0, counter.scores.max() + SCORE_EDGE)
        thresholds = np.unique([*by_logit, *by_rank, silent])[::-1].tolist()
        patients = [by_patient(counter.warned(threshold)).values() for threshold in thresholds]
        totals = [total(own) for own in patients]
        rates = [86400 * own["false"] / own["possible_s"] if own["false"] else 0.0 for own in totals]
        return cls(
            hours=counter.hours,
            seizures=int(totals[0]["true"]),
            thresholds=thresholds,
            false_alarms_per_day=np.maximum.accumulate(rates).tolist(),
            sensitivity=[mean_sensitivity(own) for own in patients],
            time_in_warning=np.maximum.accumulate([own["warning_s"] / own["seconds"] for own in totals]).tolist(),
        )

    def _alarm_levels(self) -> np.ndarray:
        """The threshold at which the first false alarm comes, then the second, and so on."""
        counts = np.round(np.array(self.false_alarms_per_day) * self.hours / 24).astype(int)
        return np.repeat(self.thresholds, np.diff(counts, prepend=0))

    def _from_tail(self, allowed: float) -> float:
        """Where an exponential tail, fitted to the highest alarms' logits, is expected to leave `allowed` of them.

        The tail's own scale is uncertain, and allowing for that turns the usual logarithm into a root.
        """
        levels = logits_of(self._alarm_levels()[: _TAIL_ALARMS + 1])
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

    def in_hindsight(self, false_alarms_per_day: float) -> float:
        """The lowest of its thresholds that kept within this rate, on the very EEG that it was measured on."""
        n_within = int(np.sum(np.array(self.false_alarms_per_day) <= false_alarms_per_day))
        return self.thresholds[n_within - 1] if n_within else math.inf

    def _for_warnings(self, budget: Budget) -> float:
        """A rate is kept with one more false alarm than was seen, since other people will raise some."""
        if budget.time_in_warning:
            is_within = np.array(self.time_in_warning) <= budget.time_in_warning
        else:
            is_within = np.array(self.false_alarms_per_day) + 24 / self.hours <= (budget.false_alarms_per_day or 0)
        return self.thresholds[max(0, int(is_within.sum()) - 1)]

    def threshold_for(self, budget: Budget) -> float:
        """The lowest threshold that keeps within it; for a detector, both by the count and by the fitted tail.

        The count alone would hang on the one or two highest alarms, and allow more than the budget elsewhere.
        """
        if self.time_in_warning:
            return self._for_warnings(budget)
        allowed = (budget.false_alarms_per_day or 0) * self.hours / 24
        return min(1.0, max(self._from_count(allowed), self._from_tail(allowed)))
