"""Choosing calibration, smoothing and threshold. This code only ever sees validation windows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit
from scipy.special import logit as to_logit
from sklearn.metrics import roc_auc_score

from ictal.config.schema import Config
from ictal.decisions.curve import Curve, hours_needed
from ictal.decisions.decision import Decision, logit
from ictal.decisions.events import smooth
from ictal.decisions.tally import Stretch, Tally
from ictal.windows.balancing import nested_shares
from ictal.windows.labelled import Windows
from ictal.windows.splits import PERSONAL, POOLED, scores_are_continuous
from ictal.windows.tasks import EXCLUDED

MIN_HOURS_FOR_RATES = 5.0
_LOGIT_LIMIT = 12.0
# A few validation patients are a small sample, so calibration is drawn toward the network's own output.
_CALIBRATION_PRIOR = 0.25
_BALANCED_THRESHOLDS = np.linspace(0.05, 0.95, 19).round(2)  # on calibrated scores, whose optimum is near 0.5
_SOFTNESS = 0.1


def smoothed(windows: Windows, rows: np.ndarray, scores: np.ndarray, decision: Decision) -> np.ndarray:
    starts = windows.table["start_s"].to_numpy()
    parts = [smooth(starts[own], scores[np.searchsorted(rows, own)], decision) for _, own in windows.by_recording(rows)]
    return np.concatenate([scores[:0], *parts])


def tally_rows(windows: Windows, rows: np.ndarray, scores: np.ndarray, decision: Decision) -> Tally:
    starts, ends = (windows.table[name].to_numpy() for name in ("start_s", "end_s"))
    stretches = []
    for number, own in windows.by_recording(rows):
        about, span = windows.facts[number], (starts[own[0]], ends[own[-1]])
        own_scores = scores[np.searchsorted(rows, own)]
        stretches.append(Stretch(about, span, windows.postictal[about.name], starts[own], ends[own], own_scores))
    return Tally(stretches, decision)


def budget_applies(config: Config, split: str, windows: Windows, rows: np.ndarray) -> bool:
    """Whether the config asks for a false-alarm budget, and `rows` hold enough ordinary hours to meet it."""
    settings, rows = config.decision, rows[windows.table["scored"].to_numpy()[rows]]
    is_wanted = settings.threshold is None and settings.criterion == "auto" and config.task.name == "detection"
    if not (settings.false_alarms_per_day and is_wanted and scores_are_continuous(config, split) and len(rows)):
        return False
    hours = tally_rows(windows, rows, np.zeros(len(rows)), Decision.unfitted(config)).hours
    return bool(hours >= hours_needed(settings.false_alarms_per_day))


def _event_f1(tally: Tally, threshold: float) -> float:
    """The mean over the patients who have a seizure or an alarm."""
    outcome, people = tally.at(threshold), np.unique(tally.patients, return_inverse=True)[1]

    def per_patient(spans: np.ndarray) -> np.ndarray:
        return np.bincount(people[tally.stretch_of(spans)], minlength=people.max() + 1)

    true, hit = per_patient(tally.seizures), per_patient(tally.seizures[outcome.found])
    false = np.maximum(per_patient(outcome.false), per_patient(outcome.in_ordinary_eeg))
    counted = true + false > 0
    return float((2 * hit[counted] / (true + hit + false)[counted]).mean()) if counted.any() else 0.0


@dataclass
class Validation:
    """A model's uncalibrated `probabilities` for `rows` that it was not trained on."""

    config: Config
    split: str
    windows: Windows
    rows: np.ndarray
    probabilities: np.ndarray

    @cached_property
    def _known(self) -> np.ndarray:
        return self.windows.labels[self.rows] != EXCLUDED

    @cached_property
    def _labels(self) -> np.ndarray:
        return self.windows.labels[self.rows][self._known]

    @cached_property
    def _weights(self) -> np.ndarray:
        return nested_shares(self._labels, self.windows.patient_of(self.rows[self._known]).astype(str))

    @property
    def _n_patients(self) -> int:
        return len(self.windows.patients_in(self.rows[self._known]))

    def _calibrate(self, decision: Decision) -> Decision:
        logits, n_patients = logit(self.probabilities)[self._known].clip(-_LOGIT_LIMIT, _LOGIT_LIMIT), self._n_patients

        def loss(line: np.ndarray) -> float:
            fitted = line[0] * logits + line[1]
            prior = _CALIBRATION_PRIOR / n_patients * ((line[0] - 1) ** 2 + line[1] ** 2) / 2
            return float(self._weights @ (np.logaddexp(0, fitted) - self._labels * fitted) + prior)

        slope, intercept = minimize(loss, [1.0, 0.0], bounds=[(0.05, 20), (None, None)]).x.tolist()
        return decision.changed(slope=slope, intercept=intercept)

    def _scores(self, decision: Decision) -> np.ndarray:
        return smoothed(self.windows, self.rows, decision.calibrated(self.probabilities)[:, 1], decision)

    def _tally(self, decision: Decision) -> Tally:
        return tally_rows(self.windows, self.rows, self._scores(decision), decision)

    def _by_budget(self, options: Sequence[Decision], budget: float) -> Decision:
        """The smoothing that finds most seizures within the budget."""
        merits = []
        for option in options:
            tally = self._tally(option)
            threshold = Curve.of(tally).threshold_for(budget)
            merits.append((tally.sensitivity(tally.at(threshold).found) or 0, option.changed(threshold=threshold)))
        best = max(merits, key=lambda merit: merit[0])[1]
        return best.changed(chosen_by="a false-alarm budget", false_alarms_per_day=budget)

    def _by_event_f1(self, options: Sequence[Decision]) -> Decision:
        merits = []
        for option in options:
            tally, is_fixed = self._tally(option), option.chosen_by == "config"
            levels = np.array([option.threshold]) if is_fixed else tally.thresholds()
            # Halfway to the next level down, so that a seizure just like the weakest is still found.
            for threshold in levels if is_fixed else (levels + np.append(levels[1:], levels[-1])) / 2:
                merits.append((round(_event_f1(tally, threshold), 9), -abs(threshold - 0.5), float(threshold), option))
        *_, threshold, best = max(merits, key=lambda merit: merit[:2])
        return (
            best if best.chosen_by == "config" else best.changed(threshold=threshold, chosen_by="validation event F1")
        )

    def _by_balanced_accuracy(self, options: Sequence[Decision]) -> Decision:
        """The smoothing that ranks best, then its threshold."""
        labels, weights = self._labels, self._weights
        scored = [(option, self._scores(option)[self._known]) for option in options]
        best, scores = max(scored, key=lambda pair: roc_auc_score(labels, pair[1], sample_weight=weights))
        if best.chosen_by == "config":
            return best

        def merit(threshold: float) -> tuple[float, float]:  # a soft step, so that a few windows cannot decide
            return round(weights @ expit((2 * labels - 1) * (scores - threshold) / _SOFTNESS), 9), -abs(threshold - 0.5)

        threshold = max(_BALANCED_THRESHOLDS.tolist(), key=merit)
        return self._with_prior(best.changed(threshold=threshold, chosen_by="validation balanced accuracy"))

    def _with_prior(self, decision: Decision) -> Decision:
        """For new patients, only part of the way from the uncalibrated model's 0.5 to the chosen threshold."""
        prior = self.config.decision.prior_patients
        if not prior or self.split in (*POOLED, *PERSONAL) or len(set(self.windows.patients)) < 2:
            return decision
        trust = self._n_patients / (self._n_patients + prior)
        threshold = round(float(expit(trust * to_logit(decision.threshold) + (1 - trust) * decision.intercept)), 3)
        return decision.changed(threshold=threshold, chosen_by=f"{decision.chosen_by}, with a prior")

    def _forms_events(self) -> bool:
        return self.config.task.name == "detection" and scores_are_continuous(self.config, self.split)

    def choose(self) -> Decision:
        """Without any rows, or with more than two classes, the config's settings stand."""
        settings, is_continuous = self.config.decision, scores_are_continuous(self.config, self.split)
        decision = Decision.unfitted(self.config, is_continuous and len(self.windows.classes) == 2)
        if len(self.windows.classes) != 2 or not len(self.rows):
            return decision
        decision = self._calibrate(decision) if settings.calibrate else decision
        options = [decision.changed(smoothing=width) for width in (settings.smoothing if is_continuous else [1])]
        if settings.false_alarms_per_day and budget_applies(self.config, self.split, self.windows, self.rows):
            return self._by_budget(options, settings.false_alarms_per_day)
        has_hours = (self._labels == 0).sum() * decision.step_s >= MIN_HOURS_FOR_RATES * 3600
        if self._forms_events() and (settings.criterion == "event_f1" or (settings.criterion == "auto" and has_hours)):
            return self._by_event_f1(options)
        return self._by_balanced_accuracy(options)

    def curve(self, decision: Decision) -> Curve | None:
        """None where false alarms cannot be counted."""
        tally = self._tally(decision) if self._forms_events() and len(self.rows) else None
        return Curve.of(tally) if tally and tally.hours else None
