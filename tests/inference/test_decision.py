"""What a config alone decides, calibration, and what a card keeps."""

import json

import numpy as np
import pytest
from scipy.special import expit

from ictal.config.schema import Config
from ictal.inference.decision import AlarmRule, Decision
from ictal.models.card import ModelCard, Provenance


@pytest.mark.parametrize(("slope", "intercept"), [(1, 0), (2, 0), (1, 1), (0.5, -3)])
def test_calibration_is_a_line_on_the_logit(slope, intercept):
    logits = np.array([-4, 0, 1.5])
    probabilities = np.stack([expit(-logits), expit(logits)], axis=1)
    calibrated = Decision(step_s=5, slope=slope, intercept=intercept).calibrated(probabilities)
    expected = expit(slope * logits + intercept)
    np.testing.assert_allclose(calibrated, np.stack([1 - expected, expected], axis=1))


def test_three_classes_are_not_calibrated():
    assert Decision(step_s=5, slope=2).calibrated(np.array([[0.2, 0.3, 0.5]])).tolist() == [[0.2, 0.3, 0.5]]


def test_an_unfitted_decision_follows_the_config():
    assert Decision.unfitted(Config()) == Decision(step_s=5, merge_gap_s=10)
    config = Config(windows={"length_s": 10, "step_s": 2}, decision={"threshold": 0.8, "smoothing": [5, 3]})
    expected = Decision(step_s=2, smoothing=5, threshold=0.8, merge_gap_s=10, chosen_by="config")
    assert Decision.unfitted(config) == expected
    assert Decision.unfitted(config, is_continuous=False).smoothing == 1


@pytest.mark.parametrize(("asked_s", "silence_s"), [(None, 300 + 1800), (0, 0), (60, 60)])
def test_a_prediction_is_silent_while_it_warns_unless_told_otherwise(asked_s, silence_s):
    config = Config(task={"name": "prediction"}, alarms={"silence_s": asked_s})
    assert Decision.unfitted(config).alarms == AlarmRule(horizon_s=300, occurrence_s=1800, silence_s=silence_s)


def test_a_card_holds_no_folder_of_the_training_machine():
    config = Config(cache={"dir": "private"}, trainer={"default_root_dir": "private"}, data={"table": "private"})
    card = ModelCard(config=config, classes=[], channels=[], decision=Decision(step_s=5), provenance=Provenance())
    assert "private" not in card.to_json() and json.loads(card.to_json())["config"]["seed"] == 0
