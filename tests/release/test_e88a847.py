"""What release e88a847 stored still opens and gives the same scores."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from archives import assert_holds, assert_same_detection, copy_of, read, run_program, streamed
from course import PAIRS, SFREQ, course

import ictal


@pytest.fixture(autouse=True)
def stored(once, tmp_path, monkeypatch):
    monkeypatch.chdir(copy_of("e88a847", once, tmp_path))


@pytest.mark.parametrize("name", ["network", "tested", "predictor", "comparison/seed=0"])
@pytest.mark.usefixtures("without_report")
def test_a_run_reports_the_same_figures_under_the_same_keys(name):
    metrics = ictal.Run(name).metrics
    tables = {path: pd.read_csv(path) for path in Path(name).glob("*.csv")}
    ictal.report(name)
    assert_holds(ictal.Run(name).metrics, metrics, corrected=("limits", "format_version"))
    for path, table in tables.items():
        pd.testing.assert_frame_equal(pd.read_csv(path)[table.columns], table)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["model.onnx", "tuned.onnx", "trainer.ckpt", "predictor.onnx", "network"])
def test_a_stored_model_gives_the_same_scores_events_and_channels(name):
    found = ictal.detect("eeg", model=name)
    for recording, before in read("detected.json")["model.onnx" if name == "network" else name].items():
        assert_same_detection(found[recording], before)


def test_a_stored_model_remembers_and_forgets_by_its_own_rules():
    before = read("course.json")["model.onnx"]
    detector = ictal.Detector("model.onnx", threshold=before["threshold"])
    assert_same_detection(detector.run(ictal.Recording.from_array(course(), SFREQ, PAIRS)), before)


def test_its_streaming_file_and_one_that_is_exported_today_give_its_scores():
    chunks = np.split(course()[:, : 300 * SFREQ].astype(np.float32), 300, axis=1)
    expected = np.array(read("course.json")["model.onnx"]["scores"])[:58, 2]
    again = ictal.export("model.onnx", "again.onnx", stream=True, sfreq=SFREQ, channels=PAIRS)
    for path in ("live.onnx", again):
        np.testing.assert_allclose(streamed(path, chunks), expected, atol=1e-3)


def test_a_config_that_states_its_version_has_the_values_that_it_had(caplog):
    for path, before in read("configs.json").items():
        now = ictal.load_config(path).by_dotted_key()
        assert {key: now.get(key) for key in before} == before | {"train.mining": None}, path
        assert now["augment.sleep"] == 0
    assert caplog.text.count("train.mining") == 1


def test_a_config_without_a_version_gets_the_best_values():
    Path("new.yaml").write_text(Path("configs/my-alone.yaml").read_text().replace("format_version: 4", ""))
    config = ictal.load_config("new.yaml")
    assert (config.windows.memory, config.decision.smoother, config.windows.score_tail) == ("long", "causal", True)


def test_a_card_still_protects_its_patients(refused):
    fold = ictal.Run("network").metrics["folds"][0]
    words = ["evaluate", "--model", "tuned.onnx", "--data", "eeg", "--dry-run", "--data.patients"]
    assert "was trained on" in refused(*words, fold["train_patients"][0])
    assert "was tuned on" in refused(*words, fold["test_patients"][0])


def test_a_trainers_checkpoint_opens_with_its_threshold():
    stored_card = json.loads(torch.load("trainer.ckpt", weights_only=True)["card"])
    decision = ictal.Classifier.load_from_checkpoint("trainer.ckpt").card.decision
    assert decision.threshold == stored_card["decision"]["threshold"] != 0.5


def test_its_review_gives_the_same_seizures():
    reviewed = ictal.inspect("eeg", overrides={"data.table": "review.csv"})["files"]
    assert {file["name"]: file["seizures"] for file in reviewed} == read("review.json")


@pytest.mark.slow
def test_its_review_loads_in_the_viewer(tab, tmp_path):
    ictal.detect("eeg", model="model.onnx", threshold=0, report=tmp_path / "page.html")
    tab.open(tmp_path / "page.html")
    tab.load(Path("review.csv").absolute())
    assert tab.counts() == "1 accepted, 2 rejected, 1 open, 0 added."
    again = ictal.inspect("eeg", overrides={"data.table": tab.save(tmp_path / "again.csv")})["files"]
    assert {file["name"]: file["seizures"] for file in again} == read("review.json")


def test_its_detections_score_the_same():
    assert_holds(ictal.score("eeg", "detected"), read("score.json"))


def test_the_manuals_program_gives_the_same_probabilities():
    np.testing.assert_allclose(run_program("program.txt"), read("program.json"), atol=1e-4)
