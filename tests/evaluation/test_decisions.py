import math

import numpy as np
import pytest
from scored import facts, made_up_run
from sklearn import metrics

from ictal.config.schema import Config
from ictal.decisions.decision import Alarms, Decision
from ictal.decisions.events import form_events, smooth
from ictal.evaluation.alarms import alarm_rates, count_alarms, total
from ictal.evaluation.window_metrics import bootstrap_interval, window_metrics
from ictal.formats.source import Event

RULES = {"horizon_s": 100, "occurrence_s": 400, "silence_s": 500, "windows": 4, "share": 0.75}


def events(pattern, starts=None, **settings):
    starts = np.arange(len(pattern)) * 5.0 if starts is None else np.array(starts, float)
    found = form_events(starts, starts + 5, np.array([*pattern], float), Decision(step_s=5, **settings))
    return [event[:2] for event in found]


def test_smoothing_is_centred_and_stops_at_gaps():
    smoothed = smooth(
        np.array([0, 5, 10, 15, 50, 55.0]), np.array([0, 0.6, 0, 0, 1, 0]), Decision(step_s=5, smoothing=3)
    )
    assert smoothed == pytest.approx([0.3, 0.2, 0.2, 0, 0.5, 0.5])


def test_events_merge_split_and_need_a_length():
    assert events("0110100011") == [(5, 15), (20, 25), (40, 50)]
    assert events("0110100011", merge_gap_s=5) == [(5, 25), (40, 50)]
    assert events("0110100011", min_duration_s=10) == [(5, 15), (40, 50)]
    assert events("111", starts=[0, 5, 15], merge_gap_s=60) == [(0, 10), (15, 20)]


def test_alarm_rules_and_silence():
    assert events("001110001111", alarms=Alarms(**RULES)) == [(25, 525)]
    assert events("001110001111", alarms=Alarms(**RULES, rule="block")) == [(60, 560)]
    assert [start for start, _ in events("1" * 110, alarms=Alarms(**RULES))] == [15, 515]


def test_alarm_counts_worked_out_on_paper():
    alarms, moments = Alarms(**RULES), np.arange(5, 10001, 5.0)
    # Right; too late (inside the horizon); post-ictal, so not scored; false.
    raised = [Event(at, at + 500) for at in (1700, 4950, 5600, 8000)]
    seizures = [Event(2000, 2050), Event(5000, 5050), Event(5550, 5600)]  # the third is in the second's cluster
    counts = count_alarms(raised, seizures, moments, 5, alarms, postictal_s=600)
    assert (counts["true"], counts["hit"], counts["false"]) == (2, 1, 2)
    # Less 650 and 1200 s blocked, 400 s before each first onset, and 100, 50 and 500 s of silence.
    assert counts["possible_s"] == pytest.approx(10000 - 650 - 1200 - 2 * 400 - 100 - 50 - 500, abs=30)
    figures = alarm_rates([counts], alarms)
    assert figures["chance_sensitivity"] == pytest.approx(1 - math.exp(-2 / counts["possible_s"] * 400))
    assert figures["p_value"] == pytest.approx(1 - math.exp(-3 / counts["possible_s"] * 400) ** 2)


def test_chance_is_judged_patient_by_patient():
    """Random alarms would hit with a chance of 1 - 1/e in the first patient, and never in the second."""
    times = {"warning_s": 100, "seconds": 1000}
    patients = [
        {"true": 1, "hit": 1, "false": 2, "possible_s": 800},
        {"true": 2, "hit": 1, "false": 0, "possible_s": 4000},
    ]
    figures = alarm_rates([own | times for own in patients], Alarms(**RULES))
    first, second = 1 - math.exp(-3 / 2), 1 - math.exp(-1 / 10)  # with one false alarm more each
    two_or_more = first * (1 - (1 - second) ** 2) + (1 - first) * second**2
    expected = {"alarm_sensitivity": 2 / 3, "false_alarms_per_hour": 1.5, "time_in_warning": 0.1}
    assert figures == pytest.approx(expected | {"chance_sensitivity": (1 - 1 / math.e) / 3, "p_value": two_or_more})


def test_a_predictor_that_only_knows_the_patient_is_at_chance():
    """It warns all the time in the patient with twenty seizures, and never in nine with one each."""
    config = Config(task={"name": "prediction", "postictal_s": 600}, windows={"length_s": 10}, alarms={"windows": 6})
    ill = facts("ill", 200_000, [(at, at + 60) for at in range(9000, 200_000, 10_000)])
    others = [facts(f"p{n}", 200_000, [(50_000, 50_060)], timeline=n) for n in range(1, 10)]
    scores = [(ill, np.ones(20_000))] + [(about, np.zeros(20_000)) for about in others]
    by_patient = made_up_run(scores, "pip", config, Decision.unfitted(config)).alarm_counts()
    figures = alarm_rates(list(by_patient.values()), Alarms.of(config))
    assert figures["alarm_sensitivity"] > 0.5 and figures["p_value"] > 0.5
    assert figures["chance_sensitivity"] == pytest.approx(20 / 29, abs=0.01)
    assert alarm_rates([total(by_patient.values())], Alarms.of(config))["p_value"] < 1e-8  # were they one patient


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
    assert (high - low) / 2 == pytest.approx(1.96 * values.std() / 200**0.5, rel=0.05)
