"""The figures that the LightningModule logs."""

import numpy as np

from ictal.decisions import szcore
from ictal.decisions.counting import EventCounter
from ictal.decisions.decision import Decision
from ictal.decisions.window_scores import scored_recordings, smoothed
from ictal.evaluation.detections import counts_by_person, group_figures
from ictal.evaluation.event_tables import recordings_table
from ictal.evaluation.window_metrics import window_metrics
from ictal.training.datamodule import DataModule
from ictal.windows.splits import scores_are_continuous
from ictal.windows.tasks import EXCLUDED

_LOGGED = {"loss": "cross_entropy", "roc_auc": "roc_auc", "balanced_accuracy": "balanced_accuracy"}


def validation_figures(probabilities: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    """From `probabilities` of `[windows, classes]`."""
    figures = window_metrics(labels, probabilities.argmax(axis=1), np.nan_to_num(probabilities, posinf=0.5))
    return {f"validation_{short}": float(figures[name]) for short, name in _LOGGED.items()}


def test_figures(
    data: DataModule | None, decision: Decision, rows: np.ndarray, probabilities: np.ndarray, labels: np.ndarray
) -> dict[str, float]:
    """Pooled over all test windows, after calibration and smoothing; for detection also by events."""
    order = np.argsort(rows, kind="stable")
    rows = rows[order]
    labels = labels[order]
    probabilities = decision.calibrated(np.where(np.isinf(probabilities), 0.5, probabilities)[order])
    predicted = probabilities.argmax(axis=1)
    figures = {"test_windows": float(len(rows))}
    if probabilities.shape[1] == 2:
        scores = probabilities[:, 1]
        if data and scores_are_continuous(data.config, data.split):
            scores = smoothed(data.windows, rows, scores, decision)
            if data.config.task.name == "detection":
                figures |= _event_figures(data, decision, rows, scores)
        probabilities = np.stack([1 - scores, scores], axis=1)
        predicted = (scores >= decision.threshold).astype(int)
    known = (labels != EXCLUDED) & ~np.isnan(probabilities[:, 0])
    if known.any():
        measured = window_metrics(labels[known], predicted[known], probabilities[known])
        figures |= {f"test_{short}": float(measured[name]) for short, name in _LOGGED.items()}
    return figures


def _event_figures(data: DataModule, decision: Decision, rows: np.ndarray, scores: np.ndarray) -> dict[str, float]:
    """SzCORE's means over people, as `evaluate` gives them."""
    counter = EventCounter(scored_recordings(data.windows, rows, scores, decision.step_s, data.split), decision)
    recordings = recordings_table([counter])
    means = szcore.mean_over_people(list(counts_by_person(recordings).values()))
    together = group_figures(recordings)
    return {
        "test_seizures_found": means["sensitivity"],
        "test_event_precision": means["precision"],
        "test_event_f1": means["f1"],
        "test_false_alarms_per_day": means["fpRate"],
        "test_time_in_alarm": together["time_in_alarm"],
        "test_seizure_free_time_in_alarm": together["seizure_free_time_in_alarm"],
        "test_unscored_hours": together["unscored_hours"],
    }
