"""Metrics over windows, and their uncertainty over patients."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.stats import bootstrap
from sklearn.metrics import average_precision_score, roc_auc_score

from ictal.detection.szcore import ratio


def confusion(labels: np.ndarray, predicted: np.ndarray, n_classes: int) -> np.ndarray:
    """`[true, predicted]` counts."""
    return np.bincount(labels * n_classes + predicted, minlength=n_classes**2).reshape(n_classes, n_classes)


def _one_against_rest(is_true: np.ndarray, is_predicted: np.ndarray, scores: np.ndarray) -> dict[str, float]:
    """The metrics of one class, from a truth value, a decision and a score for each window."""
    (tn, fp), (fn, tp) = confusion(is_true.astype(int), is_predicted.astype(int), 2)
    has_both = 0 < is_true.sum() < len(is_true)
    return {
        "roc_auc": roc_auc_score(is_true, scores) if has_both else math.nan,
        "pr_auc": average_precision_score(is_true, scores) if has_both else math.nan,
        "sensitivity": ratio(tp, tp + fn),
        "specificity": ratio(tn, tn + fp),
        "precision": ratio(tp, tp + fp),
        "f1": ratio(2 * tp, 2 * tp + fp + fn),
        "false_positive_rate": ratio(fp, fp + tn),
        "false_discovery_rate": ratio(fp, fp + tp),
        "mse": float(np.mean((scores - is_true) ** 2)),
    }


def mean_of_known(values: Sequence[float]) -> float:
    """Of the values that are not NaN; NaN without any."""
    known = [value for value in values if not math.isnan(value)]
    return float(np.mean(known)) if known else math.nan


def window_metrics(labels: np.ndarray, predicted: np.ndarray, probabilities: np.ndarray) -> dict[str, float]:
    """Of two classes the second is the positive one; more are averaged one against the rest.

    A figure that the windows cannot support, such as an AUC of one class, is NaN.
    """
    n_classes = probabilities.shape[1]
    positives = [1] if n_classes == 2 else np.unique(labels)
    each = [_one_against_rest(labels == k, predicted == k, probabilities[:, k]) for k in positives]
    table = confusion(labels, predicted, n_classes)
    support = table.sum(axis=1)
    accuracy = table.trace() / len(labels)
    expected = float(support @ table.sum(axis=0)) / len(labels) ** 2
    recalls = table.diagonal()[support > 0] / support[support > 0]
    means = {}
    for name in each[0]:
        means[name] = mean_of_known([figures[name] for figures in each])
    of_true_class = probabilities[np.arange(len(labels)), labels]
    return means | {
        "accuracy": accuracy,
        "balanced_accuracy": recalls.mean() if len(recalls) > 1 else math.nan,
        "kappa": ratio(accuracy - expected, 1 - expected) if len(recalls) > 1 else math.nan,
        "cross_entropy": -np.log(of_true_class.clip(min=1e-12)).mean(),
        "majority_rate": support.max() / len(labels),
    }


def bootstrap_interval(values: Sequence[float]) -> tuple[float, float]:
    """95 % percentile interval of the mean, resampling patients. NaN with fewer than two."""
    known = [value for value in values if not math.isnan(value)]
    if len(known) < 2:
        return math.nan, math.nan
    resampled = bootstrap((known,), np.mean, n_resamples=10_000, batch=500, method="percentile", rng=0)
    return float(resampled.confidence_interval.low), float(resampled.confidence_interval.high)
