"""Each rule for a decision, on scores so plain that the answer can be worked out on paper."""

import numpy as np
import pytest
from helpers import noise
from scipy.special import expit, logit

import ictal
from ictal.metrics.thresholds import Validation, background_hours, usable_target
from ictal.preprocessing.windows import load_windows
from ictal.splits.kinds import SPLITS

PLAIN = {"signal.min_channels": 1, "windows.length_s": 10, "decision.calibrate": False}


def people(count, seconds, seizures, settings):
    """A config, and its windows. The signal is never read."""
    config = ictal.load_config({}, PLAIN | settings)
    recordings = []
    for number in range(count):
        labels = {"name": f"{number}", "patient": f"p{number}", "seizures": seizures}
        recordings.append(ictal.Recording.from_array(noise(1, seconds, 1, number), 1, ["FP1-F7"], **labels))
    return config, load_windows(config, recordings, to_train=False)


def validation(scores, settings, count=2, split="pid"):
    """Each person has these `scores` for windows of 10 s, and a seizure in windows 30 to 33."""
    config, windows = people(count, 10 * len(scores), [(300, 340)], settings)
    scores = np.tile(scores, count)
    return Validation(config, SPLITS[split], windows, np.arange(len(scores)), np.stack([1 - scores, scores], axis=1))


def two_levels(background, seizure, length=100):
    scores = np.full(length, background, float)
    scores[30:34] = seizure
    return scores


@pytest.mark.parametrize(("background", "seizure"), [(1, 3), (4, 10)])
def test_calibration_balances_the_loss_against_the_prior(background, seizure):
    scores = two_levels(expit(background), expit(seizure))
    scores[50] = np.nan  # unscored
    chosen = validation(scores, {"decision.calibrate": True}).choose()
    logits = np.array([background, seizure])
    errors = (expit(chosen.slope * logits + chosen.intercept) - [0, 1]) / 2  # the classes weigh alike
    prior = 0.25 / 2
    gradient = [errors @ logits + prior * (chosen.slope - 1), errors.sum() + prior * chosen.intercept]
    assert gradient == pytest.approx([0, 0], abs=1e-3)


def test_the_usual_level_is_the_backgrounds():
    scores = two_levels(expit(-3), 0.9)
    assert validation(scores, {"decision.recent_level": 0.5}).choose().level.usual == pytest.approx(-3)
    assert validation(scores, {}).choose().level is None


def test_pooled_windows_form_no_events():
    settings = {"decision.recent_level": 0.5, "decision.smoothing": [3], "decision.criterion": "event_f1"}
    pooled = validation(two_levels(0.1, 0.9), settings, split="pcd")
    chosen = pooled.choose()
    assert (chosen.level, chosen.smoothing, chosen.chosen_by) == (None, 1, "validation balanced accuracy")
    assert pooled.curve(chosen) is None


def test_one_class_chooses_nothing():
    config, windows = people(2, 100, [], {"decision.smoothing": [3]})
    for split, smoothing in (("pid", 3), ("pcd", 1)):
        chosen = Validation(config, SPLITS[split], windows, np.arange(20), np.full((20, 2), 0.5)).choose()
        assert (chosen.chosen_by, chosen.smoothing) == ("default", smoothing)


@pytest.mark.parametrize(
    ("settings", "split", "applies"),
    [
        ({}, "pid", True),
        ({}, "pcd", False),
        ({"decision.false_alarms_per_day": 23.9}, "pid", False),
        ({"decision.false_alarms_per_day": None}, "pid", False),
        ({"decision.threshold": 0.5}, "pid", False),
        ({"decision.criterion": "event_f1"}, "pid", False),
        ({"task.name": "prediction"}, "pid", True),
    ],
)
def test_when_a_budget_applies_to_one_quiet_hour(settings, split, applies):
    config, windows = people(2, 1800, [], {"decision.false_alarms_per_day": 24})
    rows = np.arange(360)
    assert bool(usable_target(ictal.load_config(config, settings), SPLITS[split], windows, rows)) == applies
    assert (background_hours(config, windows, rows), background_hours(config, windows, rows[:0])) == (1, 0)


def test_a_budget_takes_the_smoothing_that_finds_most():
    scores = two_levels(0.01, 0.8, 200)
    scores[60::20] = np.linspace(0.9, 0.99, 7)  # lone spikes, which smoothing flattens
    chosen = validation(scores, {"decision.false_alarms_per_day": 100, "decision.smoothing": [1, 3]}).choose()
    assert (chosen.smoothing, chosen.chosen_by) == (3, "a false-alarm budget")


def test_unscored_hours_do_not_count_for_a_budget():
    scores = two_levels(0.1, 0.9, 200)
    scores[100:] = np.nan
    assert validation(scores, {"decision.false_alarms_per_day": 24}).choose().false_alarms_per_day is None


def test_of_equal_event_f1s_the_threshold_is_the_halfway_point_nearest_a_half():
    scores = two_levels(0.01, 0.98)
    scores[[41, 43]] = [0.8, 0.3]  # post-ictal, and joined to the seizure's alarm
    assert validation(scores, {"decision.criterion": "event_f1"}).choose().threshold == pytest.approx(0.55)
    assert validation(scores, {"decision.criterion": "event_f1", "decision.threshold": 0.2}).choose().threshold == 0.2


@pytest.mark.parametrize(
    ("length", "criterion", "chosen_by"),
    [(904, "auto", "event F1"), (903, "auto", "balanced accuracy"), (904, "balanced_accuracy", "balanced accuracy")],
)
def test_events_choose_from_five_hours_of_background(length, criterion, chosen_by):
    chosen = validation(two_levels(0.1, 0.9, length), {"decision.criterion": criterion}).choose()
    assert chosen.chosen_by == f"validation {chosen_by}"


def test_balanced_accuracy_parts_the_classes_in_the_middle_whatever_a_few_windows_say():
    scores = two_levels(0.1, 0.7)
    scores[80:] = 0.99
    assert validation(scores, {}).choose().threshold == 0.4
    assert validation(two_levels(0.3, 0.3), {}).choose().threshold == 0.5


@pytest.mark.parametrize(("count", "trust"), [(1, 1), (2, 2 / 8)])
def test_the_prior_needs_two_patients(count, trust):
    chosen = validation(two_levels(0.1, 0.5), {"decision.prior_patients": 6}, count).choose()
    assert chosen.threshold == round(expit(trust * logit(0.3)), 3)


def test_there_is_no_curve_without_ordinary_eeg():
    config, windows = people(1, 100, [(20, 60)], {})
    after_a_seizure = Validation(config, SPLITS["pid"], windows, np.arange(2, 10), np.full((8, 2), 0.5))
    assert after_a_seizure.curve(after_a_seizure.choose()) is None


def test_the_best_event_f1_wins_however_far_it_is_from_a_half():
    by_events = {"decision.criterion": "event_f1"}
    assert validation(two_levels(0.7, 0.9), by_events).choose().threshold == pytest.approx(0.8)
    hidden = two_levels(0.1, 0.1)
    hidden[[70, 90]] = [0.9, 0.8]
    assert validation(hidden, by_events).choose().threshold == 0.1
