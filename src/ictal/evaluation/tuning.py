"""Choosing calibration, smoothing and threshold. This code only ever sees validation windows."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit
from scipy.special import logit as to_logit
from sklearn.metrics import roc_auc_score

from ictal.config.schema import Config
from ictal.evaluation.decisions import Alarms, Decision, form_events, logit, smooth
from ictal.evaluation.events import Counts, count_events, rates, total
from ictal.evaluation.windows import mean_of_known
from ictal.windows.cutting import window_samples
from ictal.windows.labelled import Windows
from ictal.windows.splits import PERSONAL, POOLED
from ictal.windows.tasks import EXCLUDED

MIN_HOURS_FOR_RATES = 5.0
_LOGIT_LIMIT = 12.0
# A few validation patients are a small sample, so calibration is drawn toward the network's own output.
_CALIBRATION_PRIOR = 0.25
_THRESHOLDS = np.linspace(0.05, 0.95, 19)
_EVENT_THRESHOLDS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.997)
_SOFTNESS = 0.1


def balanced_weights(labels: np.ndarray, patients: np.ndarray) -> np.ndarray:
    """Weights that sum to 1, in which classes weigh alike, and patients within a class do."""
    weights = np.zeros(len(labels))
    for label in np.unique(labels):
        _, numbers, counts = np.unique(patients[labels == label], return_inverse=True, return_counts=True)
        weights[labels == label] = 1 / counts[numbers] / len(counts)
    return weights / weights.sum()


def _calibrate(logits: np.ndarray, labels: np.ndarray, weights: np.ndarray, n_patients: int) -> np.ndarray:
    def loss(line: np.ndarray) -> float:
        fitted = line[0] * logits + line[1]
        prior = _CALIBRATION_PRIOR / n_patients * ((line[0] - 1) ** 2 + line[1] ** 2) / 2
        return float(weights @ (np.logaddexp(0, fitted) - labels * fitted) + prior)

    return minimize(loss, [1.0, 0.0], bounds=[(0.05, 20), (None, None)]).x


def _drawn_to_even_odds(decision: Decision, trust: float) -> float:
    """A threshold `trust` of the way, on the logit, from the uncalibrated model's 0.5 to the chosen one."""
    return round(float(expit(trust * to_logit(decision.threshold) + (1 - trust) * decision.intercept)), 3)


def smoothed(windows: Windows, rows: np.ndarray, scores: np.ndarray, decision: Decision) -> np.ndarray:
    starts = windows.table["start_s"].to_numpy()
    parts = [smooth(starts[own], scores[np.searchsorted(rows, own)], decision) for _, own in windows.by_recording(rows)]
    return np.concatenate(parts)


def _event_f1(windows: Windows, rows: np.ndarray, scores: np.ndarray, decision: Decision) -> float:
    starts, ends = (windows.table[name].to_numpy() for name in ("start_s", "end_s"))
    counts: dict[str, list[Counts]] = {}
    patients = windows.patients
    for number, own in windows.by_recording(rows):
        recording = windows.cutters[number].recording
        found = form_events(starts[own], ends[own], scores[np.searchsorted(rows, own)], decision)
        seizures = [s for s in recording.seizures or [] if s.end_s > starts[own[0]] and s.start_s < ends[own[-1]]]
        counts.setdefault(patients[number], []).append(count_events(seizures, found, recording.duration_s))
    return mean_of_known([rates(total(own))["f1"] for own in counts.values()])


def scores_are_continuous(config: Config, split: str) -> bool:
    """Whether test windows follow one another, as smoothing, events and alarms need."""
    return split not in POOLED and not config.task.sample_s and not config.task.before_onset_s


def choose_decision(
    config: Config, split: str, windows: Windows, rows: np.ndarray, probabilities: np.ndarray
) -> Decision:
    """`probabilities` are the model's for the validation `rows`. Without any, the defaults stand."""
    settings, continuous = config.decision, scores_are_continuous(config, split)
    widths = settings.smoothing if continuous else [1]
    decision = Decision(
        step_s=window_samples(config.signal, config.windows)[1] / config.signal.sfreq,
        smoothing=widths[0],
        threshold=0.5 if settings.threshold is None else settings.threshold,
        merge_gap_s=settings.merge_gap_s,
        min_duration_s=settings.min_duration_s,
        alarms=Alarms.of(config) if config.task.name == "prediction" else None,
        chosen_by="default" if settings.threshold is None else "config",
    )
    if len(windows.classes) != 2:
        return decision.model_copy(update={"smoothing": 1})
    if not len(rows):
        return decision
    known = windows.labels[rows] != EXCLUDED
    labels, patients = windows.labels[rows][known], windows.patient_of(rows)[known].astype(str)
    weights, n_patients = balanced_weights(labels, patients), len(set(patients))
    if settings.calibrate:
        logits = logit(probabilities)[known].clip(-_LOGIT_LIMIT, _LOGIT_LIMIT)
        decision.slope, decision.intercept = _calibrate(logits, labels, weights, n_patients).tolist()
    has_hours = (labels == 0).sum() * decision.step_s >= MIN_HOURS_FOR_RATES * 3600
    by_events = config.task.name == "detection" and continuous
    by_events &= settings.criterion == "event_f1" or (settings.criterion == "auto" and bool(has_hours))
    thresholds = _EVENT_THRESHOLDS if by_events else _THRESHOLDS.round(2).tolist()
    if settings.threshold is None:
        decision.chosen_by = "validation event F1" if by_events else "validation balanced accuracy"
    calibrated = decision.calibrated(probabilities)[:, 1]
    by_width = {w: smoothed(windows, rows, calibrated, decision.model_copy(update={"smoothing": w})) for w in widths}
    if not by_events:  # the width that ranks best; its threshold follows
        best = max(widths, key=lambda width: roc_auc_score(labels, by_width[width][known], sample_weight=weights))
        by_width = {best: by_width[best]}
    options = []
    for width, scores in by_width.items():
        for threshold in thresholds if settings.threshold is None else [settings.threshold]:
            option = decision.model_copy(update={"smoothing": width, "threshold": threshold})
            if by_events:
                merit = _event_f1(windows, rows, scores, option)
            else:  # a soft step, so that the choice does not hang on a few windows
                merit = weights @ expit((2 * labels - 1) * (scores[known] - threshold) / _SOFTNESS)
            options.append((round(float(merit), 9), -abs(threshold - 0.5), option))
    decision = max(options, key=lambda option: option[:2])[2]
    for_new_patients = split not in (*POOLED, *PERSONAL) and len(set(windows.patients)) > 1
    if settings.prior_patients and settings.threshold is None and for_new_patients and not by_events:
        decision.threshold = _drawn_to_even_odds(decision, n_patients / (n_patients + settings.prior_patients))
        decision.chosen_by += ", with a prior"
    return decision
