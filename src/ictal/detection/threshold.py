"""Choosing calibration, smoothing and threshold. This code only ever sees validation windows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import expit
from scipy.special import logit as to_logit

from ictal.core.schema import Config
from ictal.detection import szcore
from ictal.detection.counting import EventCounter
from ictal.detection.curve import Budget, Curve
from ictal.detection.decision import Decision, Level, logit
from ictal.detection.prediction import WarningCounter, by_patient, mean_sensitivity
from ictal.detection.window_scores import scored_recordings, smoothed
from ictal.signal.balancing import nested_shares
from ictal.signal.folds import Split
from ictal.signal.labelled import Windows
from ictal.signal.splits import NoTestSplit
from ictal.signal.tasks import EXCLUDED

MIN_HOURS_FOR_RATES = 5.0
BY_BUDGET = "a false-alarm budget"
INHERITED = "the initial model"
BY_EXPORT = "ictal export"
_LOGIT_LIMIT = 12.0
# A few validation patients are a small sample, so calibration is drawn toward the network's own output.
_CALIBRATION_PRIOR = 0.25
_BALANCED_THRESHOLDS = np.linspace(0.05, 0.95, 19).round(2)  # on calibrated scores, whose optimum is near 0.5
_SOFTNESS = 0.1


def _count_rows(windows: Windows, rows: np.ndarray, scores: np.ndarray, decision: Decision) -> EventCounter:
    """Validation may hold only a part of a recording, so each answers for the time of its own windows."""
    return EventCounter(scored_recordings(windows, rows, scores, decision.step_s, NoTestSplit), decision)


def ordinary_hours(config: Config, windows: Windows, rows: np.ndarray) -> float:
    """The time of sorted `rows` that is neither in a seizure nor post-ictal."""
    rows = rows[windows.table["scored"].to_numpy()[rows]]
    if not len(rows):
        return 0.0
    return _count_rows(windows, rows, np.zeros(len(rows)), Decision.unfitted(config)).ordinary_hours


def _count_warnings(
    config: Config, windows: Windows, rows: np.ndarray, scores: np.ndarray, decision: Decision
) -> WarningCounter:
    recordings = scored_recordings(windows, rows, scores, decision.step_s, NoTestSplit)
    return WarningCounter(recordings, windows.facts, decision, config.task.postictal_s)


def usable_budget(config: Config, split: type[Split], windows: Windows, rows: np.ndarray) -> Budget | None:
    """The one that the config asks for, if sorted `rows` hold enough hours without a seizure to meet it."""
    budget = Budget.of(config)
    if not budget or not windows.task.raises_alarms or not split.has_continuous_scores(config):
        return None
    decision = Decision.unfitted(config)
    if decision.alarms:
        rows = rows[windows.table["scored"].to_numpy()[rows]]
        hours = _count_warnings(config, windows, rows, np.zeros(len(rows)), decision).hours
    else:
        hours = ordinary_hours(config, windows, rows)
    return budget if hours >= budget.hours_needed(decision.alarms) else None


def _event_f1(counter: EventCounter, threshold: float) -> float:
    """SzCORE's mean over people, but an alarm that never stops is paid for."""
    people = list(counter.by_person(threshold, charged=True).values())
    values = szcore.known_values(people, "f1")
    return float(values.mean()) if len(values) else 0.0


@dataclass
class Validation:
    """A model's uncalibrated `probabilities` for `rows` that it was not trained on. NaN marks an unscored one."""

    config: Config
    split: type[Split]
    windows: Windows
    rows: np.ndarray
    probabilities: np.ndarray
    _smoothed: dict[str, np.ndarray] = field(default_factory=dict, init=False)

    @cached_property
    def _known(self) -> np.ndarray:
        return (self.windows.labels[self.rows] != EXCLUDED) & ~np.isnan(self.probabilities[:, 0])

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
        """Platt's line on the logit, with classes and patients weighed alike."""
        from scipy.optimize import minimize

        logits = logit(self.probabilities)[self._known].clip(-_LOGIT_LIMIT, _LOGIT_LIMIT)
        prior_weight = _CALIBRATION_PRIOR / self._n_patients

        def loss(line: np.ndarray) -> float:
            slope, intercept = line
            fitted = slope * logits + intercept
            cross_entropy = self._weights @ (np.logaddexp(0, fitted) - self._labels * fitted)
            distance_from_identity = ((slope - 1) ** 2 + intercept**2) / 2
            return float(cross_entropy + prior_weight * distance_from_identity)

        slope, intercept = minimize(loss, [1.0, 0.0], bounds=[(0.05, 20), (None, None)]).x.tolist()
        return decision.changed(slope=slope, intercept=intercept)

    def _with_level(self, decision: Decision) -> Decision:
        background = logit(decision.calibrated(self.probabilities))[self._known][self._labels == 0]
        usual = float(np.median(background).clip(-_LOGIT_LIMIT, _LOGIT_LIMIT))
        level = Level(share=self.config.decision.recent_level, usual=usual, memory=self.config.windows.memory)
        return decision.changed(level=level)

    def _scores(self, decision: Decision) -> np.ndarray:
        """Smoothed. They are kept, as choosing a threshold and measuring its curve need the same."""
        key = decision.model_dump_json(include={"slope", "intercept", "level", "smoothing", "smoother"})
        if key not in self._smoothed:
            raw = decision.calibrated(self.probabilities)[:, 1]
            self._smoothed[key] = smoothed(self.windows, self.rows, raw, decision)
        return self._smoothed[key]

    def _counter(self, decision: Decision) -> EventCounter:
        return _count_rows(self.windows, self.rows, self._scores(decision), decision)

    def _warnings(self, decision: Decision) -> WarningCounter:
        return _count_warnings(self.config, self.windows, self.rows, self._scores(decision), decision)

    def _within(self, budget: Budget, option: Decision) -> tuple[float, float]:
        """The threshold for this budget, and the share of seizures that it finds."""
        if option.alarms:
            warnings = self._warnings(option)
            threshold = Curve.of_warnings(warnings).threshold_for(budget)
            return threshold, mean_sensitivity(by_patient(warnings.warned(threshold)).values()) or 0
        counter = self._counter(option)
        threshold = Curve.of(counter).threshold_for(budget)
        return threshold, counter.sensitivity(threshold) or 0

    def _by_budget(self, options: Sequence[Decision], budget: Budget) -> Decision:
        """The smoothing that finds most seizures within the budget."""
        thresholds, sensitivities = zip(*(self._within(budget, option) for option in options), strict=True)
        best = int(np.argmax(sensitivities))
        return options[best].changed(threshold=thresholds[best], chosen_by=BY_BUDGET, **budget._asdict())

    def _by_event_f1(self, options: Sequence[Decision]) -> Decision:
        """The smoothing and threshold with the best F1; of equals, the threshold nearest 0.5."""
        candidates = []
        merits = []
        for option in options:
            counter = self._counter(option)
            if option.chosen_by == "config":
                tried = [option]
            else:
                levels = counter.thresholds()
                # Halfway to the next level down, so that a seizure just like the weakest is still found.
                halfway = (levels + np.append(levels[1:], levels[-1])) / 2
                tried = [option.changed(threshold=at, chosen_by="validation event F1") for at in halfway.tolist()]
            for candidate in tried:
                candidates.append(candidate)
                merits.append((round(_event_f1(counter, candidate.threshold), 9), -abs(candidate.threshold - 0.5)))
        return candidates[merits.index(max(merits))]

    def _by_balanced_accuracy(self, options: Sequence[Decision]) -> Decision:
        """The smoothing that ranks best, then its threshold; of equals, the one nearest 0.5."""
        from sklearn.metrics import roc_auc_score

        scores_by_option = [self._scores(option)[self._known] for option in options]
        aucs = [roc_auc_score(self._labels, scores, sample_weight=self._weights) for scores in scores_by_option]
        best = options[int(np.argmax(aucs))]
        scores = scores_by_option[int(np.argmax(aucs))]
        if best.chosen_by == "config":
            return best

        def merit(threshold: float) -> tuple[float, float]:
            margins = np.where(self._labels == 1, scores - threshold, threshold - scores)
            are_right = expit(margins / _SOFTNESS)  # a soft step, so that a few windows cannot decide
            return round(self._weights @ are_right, 9), -abs(threshold - 0.5)

        threshold = max(_BALANCED_THRESHOLDS.tolist(), key=merit)
        return self._with_prior(best.changed(threshold=threshold, chosen_by="validation balanced accuracy"))

    def _with_prior(self, decision: Decision) -> Decision:
        """For new patients, only part of the way from the uncalibrated model's 0.5 to the chosen threshold."""
        prior = self.config.decision.prior_patients
        if not prior or self.split.tests_training_patients or len(set(self.windows.patients)) < 2:
            return decision
        trust = self._n_patients / (self._n_patients + prior)
        threshold = round(float(expit(trust * to_logit(decision.threshold) + (1 - trust) * decision.intercept)), 3)
        return decision.changed(threshold=threshold, chosen_by=f"{decision.chosen_by}, with a prior")

    def _forms_events(self) -> bool:
        return self.windows.task.target_is_seizure and self.split.has_continuous_scores(self.config)

    def choose(self) -> Decision:
        """Without scores of both classes, or with more than two classes, the config's settings stand."""
        settings = self.config.decision
        is_continuous = self.split.has_continuous_scores(self.config)
        has_two_classes = len(self.windows.classes) == 2
        decision = Decision.unfitted(self.config, is_continuous and has_two_classes)
        if not has_two_classes or len(np.unique(self._labels)) < 2:
            return decision

        if settings.calibrate:
            decision = self._calibrate(decision)
        if settings.recent_level and self._forms_events():
            decision = self._with_level(decision)
        widths = settings.smoothing if is_continuous else [1]
        options = [decision.changed(smoothing=width) for width in widths]

        scored_rows = self.rows[~np.isnan(self.probabilities[:, 0])]
        if budget := usable_budget(self.config, self.split, self.windows, scored_rows):
            return self._by_budget(options, budget)
        background_hours = (self._labels == 0).sum() * decision.step_s / 3600
        has_hours = settings.criterion == "auto" and background_hours >= MIN_HOURS_FOR_RATES
        if self._forms_events() and (has_hours or settings.criterion == "event_f1"):
            return self._by_event_f1(options)
        return self._by_balanced_accuracy(options)

    def curve(self, decision: Decision) -> Curve | None:
        """None where false alarms cannot be counted."""
        if not len(self.rows) or not self.split.has_continuous_scores(self.config):
            return None
        if decision.alarms:
            warnings = self._warnings(decision)
            return Curve.of_warnings(warnings) if warnings.hours else None
        if not self._forms_events():
            return None
        counter = self._counter(decision)
        return Curve.of(counter) if counter.ordinary_hours else None
