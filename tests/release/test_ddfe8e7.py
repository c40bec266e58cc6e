"""What release ddfe8e7 stored still opens and gives the same scores, and its programs still run."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from archives import copy_of
from helpers import ROOT

import ictal

BRIEF = {"train.epochs": 1, "train.steps_per_epoch": 2, "train.batch_size": 4, "split.validation": 0}
# These were too narrow or too hopeful, and have been corrected. Their keys stay.
CORRECTED = ("false_alarms_interval", "p_value", "chance_sensitivity")


@pytest.fixture(autouse=True)
def stored(once, tmp_path, monkeypatch):
    monkeypatch.chdir(copy_of("ddfe8e7", once, tmp_path))


def read(name):
    return json.loads(Path(name).read_text())


def assert_holds(now, before, where=""):
    """`now` has every key of `before`, at any depth, with the same value."""
    if not isinstance(before, dict):
        assert now == pytest.approx(before), where
        return
    for key, value in before.items():
        assert key in now, f"{where}/{key}"
        if key not in CORRECTED:
            assert_holds(now[key], value, f"{where}/{key}")


def assert_detects_as_it_did(name, model):
    found = ictal.detect("eeg", model=model)
    for recording, before in read("detected.json")[name].items():
        assert np.ptp(np.array(before["scores"])[:, 2]) > 0.005
        np.testing.assert_allclose(found[recording].scores, before["scores"], atol=1e-4)
        assert [list(event) for event in found[recording].events] == before["events"]


def cached_pieces():
    return {path: path.stat().st_mtime_ns for path in Path("cache").rglob("*.npy")}


@pytest.mark.parametrize("name", ["network", "images", "tested", "prediction", "comparison/seed=0"])
def test_a_run_reports_the_same_figures_under_the_same_keys(name):
    before = ictal.Run(name)
    metrics, predictions = before.metrics, before.predictions
    assert "ROC curve" in ictal.report(name).read_text()
    after = ictal.Run(name)
    pd.testing.assert_frame_equal(after.predictions, predictions)
    assert set(metrics) <= set(after.metrics)
    for part in ("mean", "pooled", "counts", "per_patient", "detections", "background_hours"):
        if part in metrics:
            assert_holds(after.metrics[part], metrics[part], part)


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


@pytest.mark.parametrize("name", ["network", "images"])
@pytest.mark.usefixtures("without_report")
def test_an_unfinished_run_goes_on_from_its_cache(name):
    pieces, first = cached_pieces(), ictal.Run(name).predictions
    content = torch.load("images/folds/0/model.ckpt", weights_only=True)
    card = json.loads(content["card"])
    card["provenance"]["patients"] = []
    torch.save(content | {"card": json.dumps(card)}, "study-start.ckpt")
    run = ictal.evaluate(f"{name}/config.yaml", "eeg", name)
    assert run.metrics["missing_folds"] == [] and len(run.predictions) == 2 * len(first)
    assert cached_pieces() == pieces


@pytest.mark.usefixtures("without_report")
def test_finished_runs_are_kept_by_the_commands_that_made_them():
    pieces = cached_pieces()
    marks = {path: path.stat().st_mtime_ns for path in Path().rglob("fold.json")}
    before = pd.read_csv("comparison/comparison.csv")
    table = ictal.compare("comparison/seed=0/config.yaml", "eeg", "comparison", vary={"seed": [0, 1]})
    assert set(before) <= set(table)
    for column in ("roc_auc", "seizures_found", "false_alarms", "hours", "false_alarms_per_day"):
        assert table[column].tolist() == pytest.approx(before[column].tolist())
    patients = list(ictal.Run("tested").metrics["per_patient"])
    ictal.evaluate(model="tuned.onnx", data="eeg", out="tested", overrides={"data.patients": patients})
    assert {path: path.stat().st_mtime_ns for path in Path().rglob("fold.json")} == marks
    assert cached_pieces() == pieces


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
    assert_holds(ictal.score("eeg", "detected"), read("score.json"))
    assert "own detections" in refused("score", "detected", "detected")


def run_manuals_program():
    """In a process of its own, which must not need ictal or torch."""
    ending = "\nimport sys\nassert not {'ictal', 'torch'} & set(sys.modules)\nprint(probabilities.tolist())"
    words = [sys.executable, "-c", Path("program.txt").read_text() + ending]
    printed = subprocess.run(words, capture_output=True, text=True, check=True).stdout
    return np.array(json.loads(printed.splitlines()[-1]))


def test_the_manuals_program_gives_the_same_probabilities():
    np.testing.assert_allclose(run_manuals_program(), read("program.json"), atol=1e-4)


@pytest.mark.parametrize("which", ["starter", "newly exported"])
def test_the_manuals_program_runs_todays_models(which, model):
    shutil.copy(ROOT / "checkpoints/starter.onnx" if which == "starter" else model, "model.onnx")
    probabilities = run_manuals_program()
    assert probabilities.shape == (12, 2) and probabilities.sum(axis=1) == pytest.approx(1)
    assert np.ptp(probabilities[:, 1]) > 0
