"""Wrote e88a847.tar.xz. It runs only against that release: PYTHONPATH=ITS_CHECKOUT/src:.. python write_e88a847.py

The networks start from repeating weights and learn only their statistics, so that the archive stays small.
"""

import contextlib
import json
import shutil
import tarfile
import tempfile
from pathlib import Path

import torch
from course import PAIRS, SFREQ
from playwright.sync_api import sync_playwright
from write_a5f618d import write_detections
from write_ddfe8e7 import (
    BUDGET,
    FEATURES,
    PREDICTION,
    SMALL,
    repeating_weights,
    without_owner,
    write_eeg,
    write_manuals_program,
    write_trainer_checkpoint,
)

import ictal
from ictal.config.loading import shipped_configs


def write_configs():
    """Files as a user writes them, and every value that each came to."""
    texts = {name: f"extends: {name}" for name in shipped_configs()}
    texts["alone"] = "transform: {with_baseline: true}\ndecision: {smoothing: [3]}"
    texts["mining"] = "extends: detection\ntrain.mining: 0.2"
    Path("configs").mkdir()
    for name, text in texts.items():
        Path(f"configs/my-{name}.yaml").write_text(f"format_version: 4\n{text}\n")
    values = {str(path): ictal.load_config(path).by_dotted_key() for path in Path("configs").iterdir()}
    Path("configs.json").write_text(json.dumps(values))


def write_review():
    """On the release's own page: one event is accepted, one rejected, and one recording is reviewed throughout."""
    ictal.detect("eeg", model="model.onnx", threshold=0, report="page.html")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(Path("page.html").absolute().as_uri())
        events = page.locator("[data-event]")
        events.nth(0).get_by_role("button", name="Seizure", exact=True).click()
        events.nth(0).get_by_label("to").fill("25")
        events.nth(1).get_by_role("button", name="No seizure").click()
        events.nth(2).get_by_role("button", name="No seizure").click()
        page.get_by_label("Reviewed throughout").first.check()
        with page.expect_download() as download:
            page.get_by_role("button", name="Save").click()
        download.value.save_as("review.csv")
    reviewed = ictal.inspect("eeg", overrides={"data.table": "review.csv"})["files"]
    Path("review.json").write_text(json.dumps({file["name"]: file["seizures"] for file in reviewed}))


def write():
    torch.manual_seed(0)
    write_eeg()
    settings = repeating_weights("detection", SMALL | BUDGET | {"train.mining": 0.2})
    network = ictal.evaluate("detection", "eeg", "network", folds=2, fold=0, overrides=settings)
    write_trainer_checkpoint(settings)
    ictal.export(network, "model.onnx")
    ictal.export("model.onnx", "live.onnx", stream=True, sfreq=SFREQ, channels=PAIRS)
    first, second = network.metrics["folds"][0]["test_patients"]
    ictal.tune("model.onnx", "eeg", "tuned.onnx", false_alarms=2000, overrides={"data.patients": [first]})
    ictal.evaluate(model="tuned.onnx", data="eeg", out="tested", overrides={"data.patients": [second]})

    predicting = repeating_weights("prediction", SMALL | PREDICTION | {"split.refit": False})
    predictor = ictal.evaluate("prediction", "eeg", "predictor", folds=2, fold=0, overrides=predicting)
    ictal.export(predictor, "predictor.onnx")
    ictal.compare("bandpower", "eeg", "comparison", vary={"seed": [0, 1]}, overrides=FEATURES | {"folds": 2})

    write_detections(["model.onnx", "tuned.onnx", "trainer.ckpt", "predictor.onnx"])
    ictal.detect("eeg", "detected", model="model.onnx")
    Path("score.json").write_text(json.dumps(ictal.score("eeg", "detected")))
    write_manuals_program()
    write_configs()
    write_review()
    # Pages are drawn again, a cache is computed again, and logs name the machine.
    for spare in [*Path().glob("*-start.ckpt"), *Path().rglob("*.html"), *Path().rglob("*.lock")]:
        spare.unlink()
    for spare in ["cache", *Path().rglob("tensorboard"), *Path().rglob(".ictal-progress")]:
        shutil.rmtree(spare)


if __name__ == "__main__":
    archive = Path(__file__).with_name("e88a847.tar.xz").absolute()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write()
        with tarfile.open(archive, "w:xz", preset=9) as packed:
            packed.add(".", filter=without_owner)
