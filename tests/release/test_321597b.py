"""What release 321597b stored still opens and gives the same scores."""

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
    monkeypatch.chdir(copy_of("321597b", once, tmp_path))


@pytest.mark.parametrize("name", ["network", "tested", "predictor", "comparison/seed=0", "pooled", "personal"])
@pytest.mark.usefixtures("without_report")
def test_a_run_reports_the_same_metrics_under_the_same_keys(name):
    metrics = ictal.Run(name).metrics
    tables = {path: pd.read_csv(path) for path in Path(name).glob("*.csv")}
    ictal.report(name)
    assert_holds(ictal.Run(name).metrics, metrics, corrected=("limits", "format_version"))
    for path, table in tables.items():
        pd.testing.assert_frame_equal(pd.read_csv(path)[table.columns], table)


@pytest.mark.parametrize("name", ["comparison", "finished"])
@pytest.mark.usefixtures("without_report")
def test_a_comparison_reports_the_same_table(name):
    before = pd.read_csv(f"{name}/comparison.csv")
    before = before.drop(columns=["chance_sensitivity", "chance_f1", "chance_p_value"])  # see CHANGELOG.md
    ictal.report(name)
    pd.testing.assert_frame_equal(pd.read_csv(f"{name}/comparison.csv")[before.columns], before)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["model.onnx", "tuned.onnx", "trainer.ckpt", "predictor.onnx", "network"])
def test_a_stored_model_gives_the_same_scores_events_and_channels(name):
    detections = ictal.detect("eeg", model=name)
    for recording, before in read("detected.json")["model.onnx" if name == "network" else name].items():
        assert_same_detection(detections[recording], before)


def test_a_stored_model_gives_the_same_scores_over_a_long_recording():
    before = read("course.json")["model.onnx"]
    detector = ictal.Detector("model.onnx", threshold=before["threshold"])
    assert_same_detection(detector.run(ictal.Recording.from_array(course(), SFREQ, PAIRS)), before)


def test_its_streaming_file_and_one_that_is_exported_today_give_its_scores():
    chunks = np.split(course()[:, : 300 * SFREQ].astype(np.float32), 300, axis=1)
    expected = np.array(read("course.json")["model.onnx"]["scores"])[:58, 2]
    again = ictal.export("model.onnx", "again.onnx", stream=True, sfreq=SFREQ, channels=PAIRS)
    for path in ("live.onnx", again):
        np.testing.assert_allclose(streamed(path, chunks)[:58], expected, atol=1e-3)


def test_a_config_that_states_its_version_has_the_values_that_it_had():
    for path, before in read("configs.json").items():
        now = ictal.load_config(path).by_dotted_key()
        assert {key: now.get(key) for key in before} == before, path


def test_a_card_still_protects_its_patients(refused):
    trained_on = ictal.Run("network").metrics["folds"][0]["train_patients"][0]
    words = ["evaluate", "--model", "tuned.onnx", "--dry-run", "--data"]
    assert "was trained on" in refused(*words, "eeg", "--data.patients", trained_on)
    assert "was tuned on MRN-44710" in refused(*words, "ward")


@pytest.mark.parametrize("options", [{}, {"szcore": True}, {"stream": True, "sfreq": SFREQ, "channels": PAIRS}])
def test_a_model_that_is_exported_again_names_nobody_and_refuses_them_still(refused, options):
    assert b"44710" in Path("tuned.onnx").read_bytes()
    ictal.export("tuned.onnx", "shared/model" if "szcore" in options else "shared/model.onnx", **options)
    assert not [path for path in Path("shared").rglob("*") if path.is_file() and b"MRN-4471" in path.read_bytes()]
    if "stream" not in options:
        (again,) = Path("shared").rglob("*.onnx")
        assert "was tuned on MRN-44710" in refused("evaluate", "--model", again, "--dry-run", "--data", "ward")


def test_a_trainers_checkpoint_opens_with_its_threshold():
    stored_card = json.loads(torch.load("trainer.ckpt", weights_only=True)["card"])
    decision = ictal.Classifier.load_from_checkpoint("trainer.ckpt").card.decision
    assert decision.threshold == stored_card["decision"]["threshold"] != 0.5


def test_its_review_gives_the_same_seizures():
    reviewed = ictal.inspect("eeg", overrides={"data.table": "review.csv"})["files"]
    assert {file["name"]: file["seizures"] for file in reviewed} == read("review.json")


@pytest.mark.slow
def test_the_verdicts_that_a_browser_kept_and_their_table_open_whole(tab, tmp_path):
    ictal.detect("eeg", model="model.onnx", threshold=0, report=tmp_path / "page.html")
    tab.open(tmp_path / "page.html")
    tab.js(f"Object.assign(localStorage, {Path('verdicts.json').read_text()}) && null")
    tab.open(tmp_path / "page.html")
    saved = pd.read_csv(tab.save(tmp_path / "again.csv"))
    pd.testing.assert_frame_equal(saved, pd.read_csv("review.csv"))
    tab.js("localStorage.clear()")
    tab.open(tmp_path / "page.html").load(Path("review.csv").absolute())
    assert tab.save(tmp_path / "loaded.csv").read_bytes() == Path("review.csv").read_bytes()


def test_its_detections_score_the_same():
    assert_holds(ictal.score("eeg", "detected"), read("score.json"))


def test_the_manuals_program_gives_the_same_probabilities():
    np.testing.assert_allclose(run_program("program.txt"), read("program.json"), atol=1e-4)
