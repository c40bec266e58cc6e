import numpy as np
import pytest
from sklearn import metrics

from ictal.metrics.statistics import bootstrap_interval
from ictal.metrics.windows import confusion, window_metrics


@pytest.mark.parametrize("n_classes", [2, 4])
def test_window_metrics_match_scikit_learn(n_classes):
    rng = np.random.default_rng(0)
    labels, probabilities = rng.integers(n_classes, size=200), rng.dirichlet(np.ones(n_classes), 200)
    predicted, average = probabilities.argmax(axis=1), "binary" if n_classes == 2 else "macro"
    ours = window_metrics(labels, predicted, probabilities)
    expected = {
        "accuracy": metrics.accuracy_score(labels, predicted),
        "balanced_accuracy": metrics.balanced_accuracy_score(labels, predicted),
        "kappa": metrics.cohen_kappa_score(labels, predicted),
        "f1": metrics.f1_score(labels, predicted, average=average),
        "sensitivity": metrics.recall_score(labels, predicted, average=average),
        "false_discovery_rate": 1 - metrics.precision_score(labels, predicted, average=average),
        "precision": metrics.precision_score(labels, predicted, average=average),
        "majority_rate": np.bincount(labels).max() / 200,
        "cross_entropy": metrics.log_loss(labels, probabilities),
        "roc_auc": metrics.roc_auc_score(
            labels, probabilities[:, 1] if n_classes == 2 else probabilities, multi_class="ovr"
        ),
    }
    assert {name: ours[name] for name in expected} == pytest.approx(expected)


def test_window_metrics_worked_out_on_paper():
    labels, scores = np.array([0, 0, 0, 0, 1, 1]), np.array([0.1, 0.2, 0.3, 0.8, 0.4, 0.9])
    ours = window_metrics(labels, (scores >= 0.5).astype(int), np.stack([1 - scores, scores], axis=1))
    expected = {"specificity": 0.75, "false_positive_rate": 0.25, "pr_auc": 5 / 6, "mse": 1.15 / 6, "kappa": 0.25}
    assert {name: ours[name] for name in expected} == pytest.approx(expected)
    one_class = window_metrics(labels[:4], labels[:4], np.stack([1 - scores, scores], axis=1)[:4])
    assert np.isnan([one_class[name] for name in ("roc_auc", "pr_auc", "balanced_accuracy", "kappa")]).all()


def test_the_bootstrap_interval_is_about_two_standard_errors():
    values = np.random.default_rng(0).normal(size=200)
    low, high = bootstrap_interval(values)
    margin = 1.96 * values.std() / 200**0.5
    assert (values.mean() - low, high - values.mean()) == pytest.approx((margin, margin), rel=0.04)


def test_a_class_of_one_window_counts():
    labels, scores = np.array([0, 0, 1]), np.array([0.1, 0.8, 0.9])
    ours = window_metrics(labels, (scores >= 0.5).astype(int), np.stack([1 - scores, scores], axis=1))
    assert (ours["roc_auc"], ours["balanced_accuracy"]) == (1, 0.75)


def test_seizure_windows_alone_have_no_auc_and_no_kappa():
    ours = window_metrics(np.array([1, 1]), np.array([0, 1]), np.array([[0.6, 0.4], [0.2, 0.8]]))
    assert np.isnan([ours["roc_auc"], ours["pr_auc"], ours["kappa"]]).all() and ours["sensitivity"] == 0.5


def test_a_class_that_never_occurs_keeps_its_row():
    assert confusion(np.array([0, 1]), np.array([1, 1]), 3).tolist() == [[0, 1, 0], [0, 1, 0], [0, 0, 0]]


def test_the_bootstrap_resamples_people():
    """Of two ones and a zero, all three draws are the zero 1 time in 27, which is over 2.5 %."""
    assert bootstrap_interval([0, 1, 1]) == (0, 1)
