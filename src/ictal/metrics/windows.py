"""Metrics of windows, such as ROC-AUC and accuracy.

To add a window metric, return it from `_one_against_rest` or `window_metrics`, and list it in `registry.py`.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ictal.metrics.counts import mean_of_known, ratio


def class_numbers(names: pd.Series, classes: Sequence[str]) -> np.ndarray:
    """Return the index in `classes` of each name."""
    return pd.Index(classes).get_indexer(names)


def confusion(labels: np.ndarray, predicted: np.ndarray, n_classes: int) -> np.ndarray:
    """Count the windows of each true and predicted class, `[n_classes, n_classes]`, with a row per true class."""
    return np.bincount(labels * n_classes + predicted, minlength=n_classes**2).reshape(n_classes, n_classes)


def roc_auc(is_true: np.ndarray, scores: np.ndarray) -> float:
    """Return the area under the ROC curve, or NaN unless both classes occur."""
    from sklearn.metrics import roc_auc_score  # it takes seconds to import, which a scan should not wait for

    return roc_auc_score(is_true, scores) if 0 < is_true.sum() < len(is_true) else math.nan


def _one_against_rest(is_true: np.ndarray, is_predicted: np.ndarray, scores: np.ndarray) -> dict[str, float]:
    """Return the metrics of one class, from the truth, the decision and the score of each window."""
    from sklearn.metrics import average_precision_score

    (tn, fp), (fn, tp) = confusion(is_true.astype(int), is_predicted.astype(int), 2)
    return {
        "roc_auc": roc_auc(is_true, scores),
        "pr_auc": average_precision_score(is_true, scores) if 0 < is_true.sum() < len(is_true) else math.nan,
        "sensitivity": ratio(tp, tp + fn),
        "specificity": ratio(tn, tn + fp),
        "precision": ratio(tp, tp + fp),
        "f1": ratio(2 * tp, 2 * tp + fp + fn),
        "false_positive_rate": ratio(fp, fp + tn),
        "false_discovery_rate": ratio(fp, fp + tp),
        "mse": float(np.mean((scores - is_true) ** 2)),
    }


def window_metrics(labels: np.ndarray, predicted: np.ndarray, probabilities: np.ndarray) -> dict[str, float]:
    """Compute the metrics of some windows. A metric that they cannot support, such as an AUC of one class, is NaN.

    Of two classes the second is the positive one. More classes are averaged, each against the rest.

    Args:
        labels: The true class numbers, `[n_windows]`.
        predicted: The predicted class numbers, `[n_windows]`.
        probabilities: `[n_windows, n_classes]`.
    """
    n_classes = probabilities.shape[1]
    positives = [1] if n_classes == 2 else np.unique(labels)
    by_class = [_one_against_rest(labels == k, predicted == k, probabilities[:, k]) for k in positives]
    means = {name: mean_of_known(metrics[name] for metrics in by_class) for name in by_class[0]}

    table = confusion(labels, predicted, n_classes)
    support = table.sum(axis=1)
    accuracy = table.trace() / len(labels)
    expected = float(support @ table.sum(axis=0)) / len(labels) ** 2
    recalls = table.diagonal()[support > 0] / support[support > 0]
    of_true_class = probabilities[np.arange(len(labels)), labels]
    return means | {
        "accuracy": accuracy,
        "balanced_accuracy": recalls.mean() if len(recalls) > 1 else math.nan,
        "kappa": ratio(accuracy - expected, 1 - expected) if len(recalls) > 1 else math.nan,
        "cross_entropy": -np.log(of_true_class.clip(min=1e-12)).mean(),
        "majority_rate": support.max() / len(labels),
    }
