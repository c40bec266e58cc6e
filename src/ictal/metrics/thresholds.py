"""Choosing a model's calibration, smoothing and threshold. This code only ever sees validation windows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import scipy
from scipy.special import expit

from ictal.config.schema import Config
from ictal.inference.curve import Curve, TargetRate
from ictal.inference.decision import BY_TARGET_RATE, AdaptiveOffset, Decision, logit
from ictal.metrics.counts import mean_over_patients
from ictal.metrics.scores import ScoreTable
from ictal.preprocessing.windows import Windows
from ictal.splits.balancing import nested_shares
from ictal.splits.base import Split
from ictal.splits.kinds import NoTestSplit
from ictal.tasks import EXCLUDED

MIN_HOURS_FOR_RATES = 5.0
_LOGIT_LIMIT = 12.0
# A few validation patients are a small sample, so calibration is drawn toward the network's own output.
_CALIBRATION_PRIOR = 0.25
_BALANCED_THRESHOLDS = np.linspace(0.05, 0.95, 19).round(2)  # on calibrated scores, whose optimum is near 0.5
_SOFTNESS = 0.1


def _unsmoothed_table(config: Config, windows: Windows, rows: np.ndarray, probabilities: np.ndarray) -> ScoreTable:
    """Validation may hold only a part of a recording, so each recording counts only for the time of its windows."""
    decision = Decision.unfitted(config, is_continuous=False)
    return ScoreTable.from_windows(config, NoTestSplit, windows, rows, probabilities, decision)


def background_hours(config: Config, windows: Windows, rows: np.ndarray) -> float:
    """Return the seizure-free hours in the sorted `rows` of the window table, before any model has scored them."""
    rows = rows[windows.table["scored"].to_numpy()[rows]]
    return _unsmoothed_table(config, windows, rows, np.zeros((len(rows), len(windows.classes)))).scorer.background_hours


def usable_target(config: Config, split: type[Split], windows: Windows, rows: np.ndarray) -> TargetRate | None:
    """Return the config's target false-alarm rate, if the sorted `rows` hold enough seizure-free hours to meet it."""
    target = TargetRate.of(config)
    if not target or not windows.task.raises_alarms or not split.has_continuous_scores(config):
        return None
    hours_needed = target.hours_needed(Decision.unfitted(config).alarms)
    return target if background_hours(config, windows, rows) >= hours_needed else None


@dataclass
class Validation:
    """A model's predictions for windows that it was not trained on, from which its decision rule is chosen.

    Attributes:
        config: Its section `decision` says what may be chosen, and by which criterion.
        split: The kind of split, which says whether test windows follow one another.
        windows: The window table.
        rows: The sorted rows of that table that the model scored.
        probabilities: Uncalibrated, `[n_rows, n_classes]`; NaN where a window has no score.
    """

    config: Config
    split: type[Split]
    windows: Windows
    rows: np.ndarray
    probabilities: np.ndarray
    _smoothed: dict[str, ScoreTable] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self._is_scored = ~np.isnan(self.probabilities[:, 0])
        self._is_known = self._is_scored & (self.windows.labels[self.rows] != EXCLUDED)  # scored, and with a class
        self._labels = self.windows.labels[self.rows[self._is_known]]
        self._n_patients = len(self.windows.patients_in(self.rows[self._is_known]))
        self._is_continuous = self.split.has_continuous_scores(self.config)

    @cached_property
    def _weights(self) -> np.ndarray:
        """Return a weight for each known window, such that classes and patients weigh alike."""
        return nested_shares(self._labels, self.windows.patient_of(self.rows[self._is_known]).astype(str))

    @cached_property
    def _unsmoothed(self) -> ScoreTable:
        if self._is_continuous:
            return _unsmoothed_table(self.config, self.windows, self.rows, self.probabilities)
        # Scattered windows give only window metrics, so the many gaps between them are not listed.
        predictions = self.windows.describe(self.rows[self._is_scored]).assign(fold=0)
        about = self.windows.facts, self.windows.classes, self.config, self.split
        return ScoreTable(predictions, pd.DataFrame(), {0: Decision.unfitted(self.config)}, *about)

    def table(self, decision: Decision) -> ScoreTable:
        """Return the scores table under `decision`, as fold 0. Smoothing is slow, so its results are kept."""
        key = decision.model_dump_json(include={"slope", "intercept", "level", "smoothing", "smoother"})
        if key not in self._smoothed:
            calibrated = decision.calibrated(self.probabilities[self._is_scored])
            self._smoothed[key] = self._unsmoothed.with_scores(calibrated, decision)
        return self._smoothed[key].with_decision(decision)

    def choose(self) -> Decision:
        """Choose the decision rule. Without scores of both classes, or with more than two, the config's stands."""
        settings = self.config.decision
        has_two_classes = len(self.windows.classes) == 2
        forms_events = self._is_continuous and self.windows.task.target_is_seizure
        decision = Decision.unfitted(self.config, self._is_continuous and has_two_classes)
        if not has_two_classes or len(np.unique(self._labels)) < 2:
            return decision

        if settings.calibrate:
            decision = self._calibrated(decision)
        if settings.recent_level and forms_events:
            decision = self._with_offset(decision)
        widths = settings.smoothing if self._is_continuous else [1]
        options = [decision.changed(smoothing=width) for width in widths]

        if target := usable_target(self.config, self.split, self.windows, self.rows[self._is_scored]):
            return self._by_target_rate(options, target)
        hours = (self._labels == 0).sum() * decision.step_s / 3600
        has_hours = settings.criterion == "auto" and hours >= MIN_HOURS_FOR_RATES
        if forms_events and (has_hours or settings.criterion == "event_f1"):
            return self._by_event_f1(options)
        return self._by_balanced_accuracy(options)

    def curve(self, decision: Decision) -> Curve | None:
        """Measure false alarms and sensitivity at other thresholds; None where false alarms cannot be counted."""
        if not self._is_continuous or not self.windows.task.raises_alarms:
            return None
        scorer = self.table(decision).scorer
        return scorer.curve() if scorer.background_hours else None

    def _calibrated(self, decision: Decision) -> Decision:
        """Fit Platt's line on the logit."""
        logits = logit(self.probabilities[self._is_known]).clip(-_LOGIT_LIMIT, _LOGIT_LIMIT)
        prior_weight = _CALIBRATION_PRIOR / self._n_patients

        def loss(line: np.ndarray) -> float:
            slope, intercept = line
            fitted = slope * logits + intercept
            cross_entropy = self._weights @ (np.logaddexp(0, fitted) - self._labels * fitted)
            distance_from_identity = ((slope - 1) ** 2 + intercept**2) / 2
            return float(cross_entropy + prior_weight * distance_from_identity)

        slope, intercept = scipy.optimize.minimize(loss, [1.0, 0.0], bounds=[(0.05, 20), (None, None)]).x.tolist()
        return decision.changed(slope=slope, intercept=intercept)

    def _with_offset(self, decision: Decision) -> Decision:
        """Add the adaptive score offset, which needs the usual logit of background windows."""
        background = logit(decision.calibrated(self.probabilities[self._is_known]))[self._labels == 0]
        usual = float(np.median(background).clip(-_LOGIT_LIMIT, _LOGIT_LIMIT))
        offset = AdaptiveOffset(share=self.config.decision.recent_level, usual=usual, memory=self.config.windows.memory)
        return decision.changed(level=offset)

    def _by_target_rate(self, options: Sequence[Decision], target: TargetRate) -> Decision:
        """Give each option its threshold for the target rate, and return the option with the best sensitivity."""
        sensitivities = []
        decisions = []
        for option in options:
            scorer = self.table(option).scorer
            threshold = scorer.curve().threshold_for(target)
            sensitivities.append(mean_over_patients(scorer.counts(threshold).values(), "sensitivity"))
            decisions.append(option.changed(threshold=threshold, chosen_by=BY_TARGET_RATE, **target._asdict()))
        return decisions[np.nan_to_num(sensitivities).argmax()]

    def _by_event_f1(self, options: Sequence[Decision]) -> Decision:
        """Return the smoothing and threshold with the best event F1; of equals, the threshold nearest 0.5."""
        candidates = []
        merits = []
        for option in options:
            scorer = self.table(option).scorer
            if option.chosen_by == "config":
                tried = [option]
            else:
                levels = scorer.thresholds()
                # Halfway to the next level down, so that a seizure just like the weakest is still detected.
                halfway = (levels + np.append(levels[1:], levels[-1])) / 2
                tried = [option.changed(threshold=at, chosen_by="validation event F1") for at in halfway.tolist()]
            for candidate in tried:
                f1 = mean_over_patients(scorer.counts(candidate.threshold, strict=True).values(), "f1")
                candidates.append(candidate)
                merits.append((round(float(np.nan_to_num(f1)), 9), -abs(candidate.threshold - 0.5)))
        return candidates[merits.index(max(merits))]

    def _by_balanced_accuracy(self, options: Sequence[Decision]) -> Decision:
        """Return the smoothing with the best ROC-AUC, at its threshold with the best balanced accuracy."""
        from sklearn.metrics import roc_auc_score

        scores_by_option = [self.table(option).labelled["score"].to_numpy() for option in options]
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
        """For new patients, move only part of the way from the uncalibrated model's 0.5 to the chosen threshold."""
        prior = self.config.decision.prior_patients
        if not prior or self.split.tests_training_patients or len(set(self.windows.patients)) < 2:
            return decision
        trust = self._n_patients / (self._n_patients + prior)
        between = trust * scipy.special.logit(decision.threshold) + (1 - trust) * decision.intercept
        threshold = round(float(expit(between)), 3)
        return decision.changed(threshold=threshold, chosen_by=f"{decision.chosen_by}, with a prior")
