"""Wrote 321597b.tar.xz. It runs only against that release, with its `src` and `tests` on PYTHONPATH.

The networks start from repeating weights and learn only their statistics, so that the archive stays small.
"""

import contextlib
import json
import re
import shutil
import tarfile
import tempfile
from pathlib import Path

import edfio
import lightning
import numpy as np
import torch
from course import PAIRS, SFREQ, course
from playwright.sync_api import sync_playwright
from tabs import ChromiumTab

import ictal
from ictal.core.loading import shipped_configs
from ictal.detection.card import ModelCard
from ictal.detection.decision import Decision
from ictal.models.building import make_classifier
from ictal.models.checkpoints import save_checkpoint

SMALL = {
    "transform": {"n_freqs": 16, "n_frames": 8},
    "model.repeats": [1, 1, 1, 1],
    "train": {"epochs": 1, "steps_per_epoch": 60, "batch_size": 8, "learning_rate": 1e-30, "weight_decay": 0},
    "cache.dir": "cache",
}
# A target rate that minutes of EEG can meet, so that the card has a curve.
TARGET_RATE = {"decision.false_alarms_per_day": 2000, "split.inner_folds": 2}
FEATURES = {"features.classifier": "logistic", "cache.dir": "cache"}
PREDICTION = {
    "task": {"name": "prediction", "preictal_s": 30, "horizon_s": 0, "postictal_s": 10, "interictal_gap_s": 0},
    "alarms.windows": 2,
}


def repeating_weights(name, settings):
    config = ictal.load_config(name, settings)
    model = make_classifier(config, 2)
    for weights in model.parameters():
        spread = weights[0].numel() ** -0.5 if weights.ndim > 1 else 0.5
        pattern = torch.randn(251) * spread
        weights.data = pattern[torch.arange(weights.numel()) % 251].view_as(weights)
    about = {"classes": [], "channels": [], "decision": Decision(step_s=5), "provenance": {"patients": []}}
    save_checkpoint(Path(f"{name}-start.ckpt"), model, ModelCard(config=config, **about))
    return settings | {"model.init": f"{name}-start.ckpt"}


def write_eeg():
    for path in ictal.simulate("eeg", patients=4, recordings=1, duration_s=200, seizures=1, sfreq=64).rglob("*.edf"):
        edf = edfio.read_edf(path, lazy_load_data=False)
        edf.drop_signals([label for label in edf.labels if label not in ("FP1", "F7", "T7", "P7", "O1")])
        edf.write(path)


def write_ward():
    """A hospital's own files, whose table gives a record number for each patient."""
    Path("ward").mkdir()
    rows = ["file,patient,start,end"]
    for number in range(2):
        eeg = np.random.default_rng(number).normal(0, 30, (5, 200 * 64))
        names = ("FP1", "F7", "T7", "P7", "O1")
        signals = [
            edfio.EdfSignal(row, 64, label=n, physical_dimension="uV") for n, row in zip(names, eeg, strict=True)
        ]
        edfio.Edf(signals).write(f"ward/night{number}.edf")
        rows.append(f"night{number}.edf,MRN-4471{number},,")
    Path("ward/seizures.csv").write_text("\n".join(rows))


def write_trainer_checkpoint(settings):
    """With `train.keep: best`, so that it holds the history and the best weights too."""
    settings = settings | {"train.keep": "best", "split.refit": False}
    data = ictal.DataModule("detection", "eeg", folds=2, overrides=settings)
    module = ictal.Classifier("detection", overrides=settings)
    trainer = lightning.Trainer(max_epochs=1, logger=False, enable_checkpointing=False, precision="32-true")
    trainer.fit(module, datamodule=data)
    module.choose_threshold(data)
    trainer.save_checkpoint("trainer.ckpt", weights_only=True)


def as_lists(detection):
    return {
        "scores": detection.scores,
        "events": [[*event, list(event.channels)] for event in detection.events],
        "unscored": [[*span, span.cause] for span in detection.unscored],
    }


def write_detections(models):
    """Of the files; and of the long course, at a threshold that half of its windows reach."""
    detected = {}
    for model in models:
        detected[model] = {name: as_lists(found) for name, found in ictal.detect("eeg", model=model).items()}
    Path("detected.json").write_text(json.dumps(detected))

    recording = ictal.Recording.from_array(course(), SFREQ, PAIRS)
    scores = np.unique([window.score for window in ictal.Detector("model.onnx").run(recording).scores])
    middle = scores[len(scores) // 3 : -len(scores) // 3]
    widest = np.diff(middle).argmax()
    threshold = float(middle[widest : widest + 2].mean())
    followed = as_lists(ictal.Detector("model.onnx", threshold=threshold).run(recording)) | {"threshold": threshold}
    Path("course.json").write_text(json.dumps({"model.onnx": followed}))


def write_manuals_program():
    """The program of the release's manual that needs only NumPy and ONNX Runtime, and what it computed."""
    manual = (Path(ictal.__file__).parents[2] / "docs/deployment.md").read_text()
    program = re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1]
    Path("program.txt").write_text(program)
    names = {}
    exec(program, names)
    Path("program.json").write_text(json.dumps(names["probabilities"].tolist()))


def write_configs():
    """Files as a user writes them, and every value that each came to."""
    texts = {name: f"extends: {name}" for name in shipped_configs()}
    texts["alone"] = "transform: {with_baseline: true}\nmodel: {encoder: [8, 8]}\ndata.patients_from: folder"
    Path("configs").mkdir()
    for name, text in texts.items():
        Path(f"configs/my-{name}.yaml").write_text(f"format_version: 5\n{text}\n")
    values = {str(path): ictal.load_config(path).by_dotted_key() for path in Path("configs").iterdir()}
    Path("configs.json").write_text(json.dumps(values))


def write_review():
    """On the release's own page: the verdicts as the browser kept them, and the table that was saved from them."""
    ictal.detect("eeg", model="model.onnx", threshold=0, report="page.html")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = ChromiumTab(browser.new_context(viewport={"width": 1366, "height": 800}))
        tab.open(Path("page.html").absolute())
        tab.write("#reviewer", "reader 1")
        tab.press("a")
        tab.write("#comment", "left temporal")
        tab.press("j", "r")
        tab.click("#throughout")
        tab.press("j")
        tab.write("#comment", "ask a colleague")
        tab.save(Path("review.csv").absolute())
        Path("verdicts.json").write_text(json.dumps(tab.js("({...localStorage})")))
    reviewed = ictal.inspect("eeg", overrides={"data.table": "review.csv"})["files"]
    Path("review.json").write_text(json.dumps({file["name"]: file["seizures"] for file in reviewed}))


def write():
    torch.manual_seed(0)
    write_eeg()
    write_ward()
    settings = repeating_weights("detection", SMALL | TARGET_RATE)
    network = ictal.evaluate("detection", "eeg", "network", folds=2, fold=0, overrides=settings)
    write_trainer_checkpoint(settings)
    ictal.export(network, "model.onnx")
    ictal.export("model.onnx", "live.onnx", stream=True, sfreq=SFREQ, channels=PAIRS)
    ictal.tune("model.onnx", "ward", "tuned.onnx", false_alarms=2000)
    tested = {"data.patients": network.metrics["folds"][0]["test_patients"]}
    ictal.evaluate(model="tuned.onnx", data="eeg", out="tested", require={"sensitivity": 0.5}, overrides=tested)

    predicting = repeating_weights("prediction", SMALL | PREDICTION | {"split.refit": False})
    predictor = ictal.evaluate("prediction", "eeg", "predictor", folds=2, fold=0, overrides=predicting)
    ictal.export(predictor, "predictor.onnx")
    ictal.compare("bandpower", "eeg", "comparison", vary={"seed": [0, 1]}, overrides=FEATURES | {"folds": 2})
    ictal.evaluate("bandpower", "eeg", "pooled", split="pcd", folds=2, overrides=FEATURES)
    ictal.evaluate("bandpower", "eeg", "personal", split="time", folds=2, overrides=FEATURES)
    ictal.compare(runs=["comparison/seed=0", "comparison/seed=1"], out="finished")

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


def without_owner(member):
    member.uname = member.gname = ""
    return member


if __name__ == "__main__":
    archive = Path(__file__).with_name("321597b.tar.xz").absolute()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write()
        with tarfile.open(archive, "w:xz", preset=9) as packed:
            packed.add(".", filter=without_owner)
