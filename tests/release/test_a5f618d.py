"""What release a5f618d stored still opens and gives the same scores."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from archives import BRIEF, assert_holds, copy_of, read, run_program
from course import PAIRS, SFREQ, course
from helpers import ROOT

import ictal

RUNS = ["network", "tested", "predictor", "waveform", "comparison/seed=0"]


@pytest.fixture(autouse=True)
def stored(once, tmp_path, monkeypatch):
    monkeypatch.chdir(copy_of("a5f618d", once, tmp_path))


def assert_same_detection(now, before):
    assert np.ptp(np.array(before["scores"])[:, 2]) > 0.005
    np.testing.assert_allclose(now.scores, before["scores"], atol=1e-4)
    assert [list(event) for event in now.events] == [event[:3] for event in before["events"]]
    assert [[*span, span.cause] for span in now.unscored] == before["unscored"]


def assert_detects_as_it_did(name, model):
    found = ictal.detect("eeg", model=model)
    for recording, before in read("detected.json")[name].items():
        assert_same_detection(found[recording], before)
        assert [list(event.channels) for event in found[recording].events] == [own[3] for own in before["events"]]


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.usefixtures("without_report")
def test_a_run_reports_the_same_figures_under_the_same_keys(name):
    before = ictal.Run(name)
    metrics, predictions = before.metrics, before.predictions
    tables = {path: pd.read_csv(path) for path in Path(name).glob("*.csv")}
    ictal.report(name)
    after = ictal.Run(name)
    pd.testing.assert_frame_equal(after.predictions, predictions)
    assert_holds(after.metrics, metrics, corrected=("limits", "format_version"))
    for path, table in tables.items():
        pd.testing.assert_frame_equal(pd.read_csv(path)[table.columns], table)


@pytest.mark.parametrize("name", ["network", "predictor"])
def test_a_runs_page_is_drawn_again(name):
    assert "ROC curve" in ictal.report(name).read_text()


@pytest.mark.parametrize("name", ["model.onnx", "tuned.onnx", "trainer.ckpt", "predictor.onnx", "waveform.onnx"])
def test_a_stored_model_gives_the_same_scores_events_and_channels(name):
    assert_detects_as_it_did(name, name)


def test_a_run_exports_to_the_same_scores():
    assert_detects_as_it_did("model.onnx", ictal.export("network", "again.onnx", fold=0))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["model.onnx", "predictor.onnx"])
def test_a_stored_model_remembers_and_forgets_by_its_own_rules(name):
    before = read("course.json")[name]
    detector = ictal.Detector(name, threshold=before["threshold"])
    assert before["events"]
    assert_same_detection(detector.run(ictal.Recording.from_array(course(), SFREQ, PAIRS)), before)

    stream = detector.stream(SFREQ, PAIRS)
    updates = [stream.feed(chunk) for chunk in np.array_split(course(), 37, axis=1)] + [stream.close()]
    np.testing.assert_allclose([own for update in updates for own in update.scores], before["scores"], atol=1e-4)
    assert [list(own) for update in updates for own in update.events] == [own[:3] for own in before["events"]]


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
    assert_holds(ictal.score("eeg", "detected"), read("score.json"))
    assert "own detections" in refused("score", "detected", "detected")


@pytest.mark.parametrize("name", ["plain", "baseline"])
def test_the_manuals_programs_give_the_same_probabilities(name):
    np.testing.assert_allclose(run_program(f"{name}.txt"), read(f"{name}.json"), atol=1e-4)


@pytest.mark.parametrize("which", ["starter", "newly exported"])
def test_the_manuals_program_with_a_baseline_runs_todays_models(which, model):
    shutil.copy(ROOT / "checkpoints/starter.onnx" if which == "starter" else model, "model.onnx")
    with_baseline = run_program("baseline.txt")
    program = Path("baseline.txt").read_text()
    Path("baseline.txt").write_text(program.replace('"baseline": baseline[None]', '"baseline": 0 * baseline[None]'))
    assert with_baseline.shape == (1, 2) and with_baseline.sum() == pytest.approx(1)
    assert with_baseline[0, 1] != run_program("baseline.txt")[0, 1]
