"""What release ddfe8e7 stored still opens and gives the same scores."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnx
import pandas as pd
import pytest
import torch
from archives import BRIEF, assert_holds, copy_of, read, run_program
from helpers import ROOT

import ictal

# These were too narrow or too hopeful, and have been corrected. Their keys stay.
CORRECTED = ("false_alarms_interval", "p_value", "chance_sensitivity")


@pytest.fixture(autouse=True)
def stored(once, tmp_path, monkeypatch):
    monkeypatch.chdir(copy_of("ddfe8e7", once, tmp_path))


def assert_detects_as_it_did(name, model):
    found = ictal.detect("eeg", model=model)
    for recording, before in read("detected.json")[name].items():
        assert np.ptp(np.array(before["scores"])[:, 2]) > 0.005
        np.testing.assert_allclose(found[recording].scores, before["scores"], atol=1e-4)
        assert [list(event) for event in found[recording].events] == before["events"]


@pytest.mark.parametrize("name", ["network", "images", "tested", "prediction", "comparison/seed=0"])
def test_a_run_reports_the_same_figures_under_the_same_keys(name):
    before = ictal.Run(name)
    metrics, predictions = before.metrics, before.predictions
    assert "ROC curve" in ictal.report(name).read_text()
    after = ictal.Run(name)
    pd.testing.assert_frame_equal(after.predictions, predictions)
    assert set(metrics) - {"detections"} <= set(after.metrics)
    for part in ("mean", "pooled", "counts", "per_patient", "background_hours"):
        if part in metrics:
            assert_holds(after.metrics[part], metrics[part], CORRECTED, part)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["model.onnx", "tuned.onnx", "trainer.ckpt", "images"])
def test_a_stored_model_gives_the_same_scores_and_events(name):
    assert_detects_as_it_did(name, name)


def test_a_run_exports_to_the_same_scores():
    assert_detects_as_it_did("model.onnx", ictal.export("network", "again.onnx", fold=0))


def test_a_cards_curve_gives_the_same_threshold():
    for model in ("model.onnx", "tuned.onnx"):
        assert ictal.Detector(model, false_alarms=2000).threshold == ictal.Detector(model).threshold != 0.5


def test_a_card_still_protects_its_patients(refused):
    fold = ictal.Run("network").metrics["folds"][0]
    words = ["evaluate", "--model", "tuned.onnx", "--data", "eeg", "--dry-run", "--data.patients"]
    assert "was trained on" in refused(*words, fold["train_patients"][0])
    assert "was tuned on" in refused(*words, fold["test_patients"][0])


@pytest.mark.slow
@pytest.mark.parametrize("source", ["network", "model.onnx"])
@pytest.mark.usefixtures("without_report")
def test_todays_recipe_fine_tunes_its_networks(source):
    settings = BRIEF | {"model.repeats": [1, 1, 1, 1], "train.learning_rate": 1e-30}
    tuned = ictal.train("detection", "eeg", "fine-tuned", init=source, overrides=settings).load_model()
    for ours, theirs in zip(tuned.parameters(), ictal.Run("network").load_model().parameters(), strict=True):
        torch.testing.assert_close(ours, theirs)


def test_a_trainers_checkpoint_opens_with_its_threshold():
    stored_card = json.loads(torch.load("trainer.ckpt", weights_only=True)["card"])
    decision = ictal.Classifier.load_from_checkpoint("trainer.ckpt").card.decision
    assert decision.threshold == stored_card["decision"]["threshold"] != 0.5


def test_its_detections_score_the_same_and_are_still_no_labels(refused):
    assert_holds(ictal.score("eeg", "detected"), read("score.json"), CORRECTED)
    assert "own detections" in refused("score", "detected", "detected")


def test_the_manuals_program_gives_the_same_probabilities():
    np.testing.assert_allclose(run_program("program.txt"), read("program.json"), atol=1e-4)


@pytest.mark.parametrize("which", ["starter", "newly exported"])
def test_the_manuals_program_runs_todays_models_after_the_changelogs_step(which, model):
    shutil.copy(ROOT / "checkpoints/starter.onnx" if which == "starter" else model, "model.onnx")
    upgrade_step = '"baseline": np.zeros((12, 18, about["baseline_bins"]), np.float32), "eeg":'
    Path("program.txt").write_text(Path("program.txt").read_text().replace('"eeg":', upgrade_step))
    probabilities = run_program("program.txt")
    assert probabilities.shape == (12, 2) and probabilities.sum(axis=1) == pytest.approx(1)
    assert np.ptp(probabilities[:, 1]) > 0


def test_a_curve_of_ordinary_eeg_says_so_after_another_export():
    card = json.loads(ictal.export("model.onnx", "again.onnx").with_suffix(".json").read_text())["ictal"]
    stored = json.loads({own.key: own.value for own in onnx.load("model.onnx").metadata_props}["ictal"])
    assert card["curve"]["of_ordinary_eeg"] and card["curve"]["hours"] == stored["curve"]["hours"]
