"""What release f6a4d48 stored still opens and gives the same scores, and its commands still work."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from archives import BRIEF, as_initial_weights, cached_pieces, copy_of

import ictal
from ictal.cli import main
from ictal.config.loading import shipped_configs
from ictal.features.classifiers import predict_probabilities

NETWORKS = ["network", "amplitude"]


@pytest.fixture(autouse=True)
def stored(once, tmp_path, monkeypatch):
    monkeypatch.chdir(copy_of("f6a4d48", once, tmp_path))


def assert_detects_as_it_did(name, model):
    found = ictal.detect("eeg", model=model)
    for recording, scores in json.loads(Path("scores.json").read_text())[name].items():
        assert np.ptp(np.array(scores)[:, 2]) > 0.02
        np.testing.assert_allclose(found[recording].scores, scores, atol=1e-3)


@pytest.mark.parametrize("name", [*NETWORKS, "features"])
def test_a_run_reports_the_same_figures(name):
    before = ictal.Run(name)
    metrics, predictions = before.metrics, before.predictions
    assert "ROC curve" in ictal.report(name).read_text()
    after = ictal.Run(name)
    pd.testing.assert_frame_equal(after.predictions, predictions)
    assert set(metrics) <= set(after.metrics)
    for part in ("mean", "pooled", "counts"):
        assert {key: after.metrics[part][key] for key in metrics[part]} == pytest.approx(metrics[part])


@pytest.mark.parametrize("name", NETWORKS)
def test_an_onnx_file_gives_the_same_scores(name):
    assert_detects_as_it_did(name, f"{name}.onnx")
    ictal.detect("eeg", model=f"{name}.onnx", threshold=0.1, report="page.html")
    assert "data:image" in Path("page.html").read_text()


@pytest.mark.parametrize("name", NETWORKS)
def test_a_run_exports_to_the_same_scores(name):
    assert_detects_as_it_did(name, ictal.export(name, "again.onnx", fold=0))


def test_a_classifier_gives_the_same_scores():
    run = ictal.Run("features")
    ictal.prepare("features/config.yaml", "eeg", features_to="table.csv")
    table = pd.read_csv("table.csv").merge(run.predictions[["recording", "start_s", "raw_score"]])
    card = json.loads(Path("features/folds/0/card.json").read_text())
    odds = np.log(predict_probabilities(run.load_model(), table[card["feature_columns"]].to_numpy()))
    logits = card["decision"]["slope"] * (odds[:, 1] - odds[:, 0]) + card["decision"]["intercept"]
    np.testing.assert_allclose(1 / (1 + np.exp(-logits)), table["raw_score"], atol=1e-3)


@pytest.mark.parametrize("name", ["network", "features"])
@pytest.mark.usefixtures("without_report")
def test_an_unfinished_run_goes_on_from_its_cache(name):
    pieces = cached_pieces()
    as_initial_weights("network/folds/0/model.ckpt", "start.ckpt")
    first = ictal.Run(name).predictions
    run = ictal.evaluate(f"{name}/config.yaml", "eeg", name)
    assert run.metrics["missing_folds"] == [] and len(run.predictions) == 2 * len(first)
    assert cached_pieces() == pieces


@pytest.mark.parametrize("source", ["network", "network.onnx", "amplitude/folds/0/model.ckpt"])
@pytest.mark.usefixtures("without_report")
def test_fine_tuning_starts_from_its_weights(source):
    original = ictal.Run(source.split("/")[0].removesuffix(".onnx"))
    tuned = ictal.train(original.config, "eeg", "tuned", init=source, overrides=BRIEF)
    for ours, theirs in zip(tuned.load_model().parameters(), original.load_model().parameters(), strict=True):
        torch.testing.assert_close(ours, theirs)


@pytest.mark.usefixtures("without_report")
def test_todays_recipe_fine_tunes_its_networks():
    settings = BRIEF | {"model.repeats": [1, 1, 1, 1], "train.learning_rate": 1e-30}
    tuned = ictal.train("detection", "eeg", "tuned", init="network.onnx", overrides=settings)
    for ours, theirs in zip(
        tuned.load_model().parameters(), ictal.Run("network").load_model().parameters(), strict=True
    ):
        torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize(
    "settings",
    [
        {"signal.notch": [60, 120]},
        {"signal.bandpass": [0.5, 70], "transform.fmax": 100},
        {"signal.sfreq": 80, "windows.length_s": 1},
        {"model.coupling_head": 0.7, "model.amplitude_head": 0.5, "cache.store": "images"},
        {"image.pooling": "per_channel", "image.scaling": "relative", "augment.gain": 0.3, "transform.name": "cwt"},
    ],
    ids=str,
)
def test_its_overrides_still_fit_the_detection_recipe(settings):
    module, data = (
        ictal.Classifier(overrides=settings),
        ictal.DataModule("detection", "eeg", overrides=settings | BRIEF),
    )
    module.loss(list(next(iter(data.train_dataloader())))).backward()
    for key, value in settings.items():
        assert module.config.by_dotted_key()[key] == value
    gradients = torch.cat([parameter.grad.flatten() for parameter in module.parameters()])
    assert gradients.isfinite().all() and gradients.any()


@pytest.mark.parametrize("config", ["detection", "detection-network"])
@pytest.mark.usefixtures("without_report")
def test_the_starter_can_be_fine_tuned(config):
    words = ["train", "--config", config, "--init", "starter", "--data", "eeg", "--out", "tuned"]
    assert main([*words, *(f"--{key}={value}" for key, value in BRIEF.items())]) == 0
    card = json.loads(torch.load("tuned/folds/0/model.ckpt", weights_only=True)["card"])
    assert {"chb01", "sim01"} <= set(card["provenance"]["patients"])


def test_its_configs_are_still_shipped():
    names = "alzheimer-tf alzheimer bandpower bonn-dwt bonn-hvd bonn-rstft demo detection-network detection dmd dwt "
    names += "emd hvd-prediction lgbp paper-detection paper-prediction prediction sleep-network sleep study texture"
    assert {*names.split(), "tf-features"} <= set(shipped_configs())
