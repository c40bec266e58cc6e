"""Wrote a5f618d.tar.xz. It runs only against that release: PYTHONPATH=ITS_CHECKOUT/src:.. python write_a5f618d.py

The networks start from repeating weights and learn only their statistics, so that the archive stays small.
"""

import contextlib
import json
import re
import shutil
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import torch
from course import PAIRS, SFREQ, course
from write_ddfe8e7 import (
    BUDGET,
    FEATURES,
    PREDICTION,
    SMALL,
    repeating_weights,
    without_owner,
    write_eeg,
    write_trainer_checkpoint,
)

import ictal

WAVEFORM = {"model.name": "braindecode/EEGNet", "signal.channels": PAIRS, "cache.dir": "cache"}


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
        detected[model] = {name: as_lists(own) for name, own in ictal.detect("eeg", model=model).items()}
    Path("detected.json").write_text(json.dumps(detected))

    recording = ictal.Recording.from_array(course(), SFREQ, PAIRS)
    followed = {}
    for model in ("model.onnx", "predictor.onnx"):
        scores = np.unique([window.score for window in ictal.Detector(model).run(recording).scores])
        middle = scores[len(scores) // 3 : -len(scores) // 3]
        widest = np.diff(middle).argmax()
        threshold = float(middle[widest : widest + 2].mean())
        followed[model] = as_lists(ictal.Detector(model, threshold=threshold).run(recording)) | {"threshold": threshold}
    Path("course.json").write_text(json.dumps(followed))


def write_manuals_programs():
    """The two programs of the release's manual that need only NumPy and ONNX Runtime, and what they computed."""
    manual = (Path(ictal.__file__).parents[2] / "docs/deployment.md").read_text()
    for name, program in zip(
        ("plain", "baseline"), re.findall(r"```python\n(.*?)```", manual, re.DOTALL), strict=False
    ):
        Path(f"{name}.txt").write_text(program)
        names = {}
        exec(program, names)
        Path(f"{name}.json").write_text(json.dumps(names["probabilities"].tolist()))


def write():
    torch.manual_seed(0)
    write_eeg()
    settings = repeating_weights("detection", SMALL | BUDGET)
    network = ictal.evaluate("detection", "eeg", "network", folds=2, fold=0, overrides=settings)
    write_trainer_checkpoint(settings)
    ictal.export(network, "model.onnx")
    first, second = network.metrics["folds"][0]["test_patients"]
    ictal.tune("model.onnx", "eeg", "tuned.onnx", false_alarms=2000, overrides={"data.patients": [first]})
    ictal.evaluate(model="tuned.onnx", data="eeg", out="tested", overrides={"data.patients": [second]})

    predicting = repeating_weights("prediction", SMALL | PREDICTION | {"split.refit": False})
    ictal.export(
        ictal.evaluate("prediction", "eeg", "predictor", folds=2, fold=0, overrides=predicting), "predictor.onnx"
    )
    waveform = ictal.evaluate("study", "eeg", "waveform", fold=0, overrides=WAVEFORM | {"train.steps_per_epoch": 30})
    ictal.export(waveform, "waveform.onnx")
    ictal.compare("bandpower", "eeg", "comparison", vary={"seed": [0, 1]}, overrides=FEATURES | {"folds": 2})

    write_detections(["model.onnx", "tuned.onnx", "trainer.ckpt", "predictor.onnx", "waveform.onnx"])
    ictal.detect("eeg", "detected", model="model.onnx")
    Path("score.json").write_text(json.dumps(ictal.score("eeg", "detected")))
    write_manuals_programs()
    # Pages are drawn again, and logs and file hashes name the machine.
    for spare in ["prediction-start.ckpt", *Path().rglob("report.html"), *Path().rglob("*.lock")]:
        Path(spare).unlink()
    for spare in ["cache/v1/hashes", *Path().rglob("tensorboard")]:
        shutil.rmtree(spare)


if __name__ == "__main__":
    archive = Path(__file__).with_name("a5f618d.tar.xz").absolute()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write()
        with tarfile.open(archive, "w:xz", preset=9) as packed:
            packed.add(".", filter=without_owner)
