"""What release f6a4d48 stored still opens and gives the same scores."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from archives import BRIEF, copy_of

import ictal
from ictal.cli import main
from ictal.features.classifiers import predict_probabilities
from ictal.models.resnet import ModifiedResNet50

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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("source", ["network.onnx", "amplitude/folds/0/model.ckpt"])
@pytest.mark.usefixtures("without_report")
def test_todays_recipe_starts_from_its_networks(source):
    settings = BRIEF | {"model.repeats": [1, 1, 1, 1], "train.learning_rate": 1e-30}
    models = [ictal.train("detection", "eeg", "tuned", init=source, overrides=settings).load_model()]
    models.append(ictal.Run(source.split("/")[0].removesuffix(".onnx")).load_model())
    resnets = [next(own for own in model.modules() if isinstance(own, ModifiedResNet50)) for model in models]
    torch.testing.assert_close(*(list(resnet.parameters()) for resnet in resnets))


def test_a_head_only_scores(refused):
    assert "cannot be trained" in refused(
        "train", "--config", "amplitude/config.yaml", "--data", "eeg", "--dry-run", "--model.init=null"
    )


@pytest.mark.usefixtures("without_report")
def test_the_starter_can_be_fine_tuned():
    words = ["train", "--init", "starter", "--data", "eeg", "--out", "tuned"]
    assert main([*words, *(f"--{key}={value}" for key, value in BRIEF.items())]) == 0
    card = json.loads(torch.load("tuned/folds/0/model.ckpt", weights_only=True)["card"])
    assert {"chb01", "sim01"} <= set(card["provenance"]["patients"])
