"""Wrote ddfe8e7.tar.xz. It runs only against that release: PYTHONPATH=CHECKOUT_OF_IT/src python write_ddfe8e7.py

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
import torch

import ictal
from ictal.decisions.card import ModelCard
from ictal.decisions.decision import Decision
from ictal.models.building import make_classifier
from ictal.models.checkpoints import save_checkpoint

SMALL = {
    "transform": {"n_freqs": 16, "n_frames": 8},
    "model.repeats": [1, 1, 1, 1],
    "train": {"epochs": 1, "steps_per_epoch": 60, "batch_size": 8, "learning_rate": 1e-30, "weight_decay": 0},
    "cache.dir": "cache",
}
# A budget that minutes of EEG can meet, so that the card has a curve.
BUDGET = {"decision.false_alarms_per_day": 2000, "split.inner_folds": 2}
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


def write_trainer_checkpoint(settings):
    data = ictal.DataModule("detection", "eeg", folds=2, overrides=settings)
    module = ictal.Classifier("detection", overrides=settings)
    trainer = lightning.Trainer(max_epochs=1, logger=False, enable_checkpointing=False, precision="32-true")
    trainer.fit(module, datamodule=data)
    module.choose_threshold(data)
    trainer.save_checkpoint("trainer.ckpt", weights_only=True)


def write_manuals_program():
    """The program of the release's manual that needs only NumPy and ONNX Runtime, and what it computed."""
    manual = (Path(ictal.__file__).parents[2] / "docs/deployment.md").read_text()
    program = re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1]
    Path("program.txt").write_text(program)
    names = {}
    exec(program, names)
    Path("program.json").write_text(json.dumps(names["probabilities"].tolist()))


def write():
    torch.manual_seed(0)
    write_eeg()
    settings = repeating_weights("detection", SMALL | BUDGET)
    network = ictal.evaluate("detection", "eeg", "network", folds=2, fold=0, overrides=settings)
    images = ictal.evaluate("study", "eeg", "images", fold=0, overrides=repeating_weights("study", SMALL))
    write_trainer_checkpoint(settings)
    ictal.export(network, "model.onnx")
    first, second = network.metrics["folds"][0]["test_patients"]
    ictal.tune("model.onnx", "eeg", "tuned.onnx", false_alarms=2000, overrides={"data.patients": [first]})
    ictal.evaluate(model="tuned.onnx", data="eeg", out="tested", overrides={"data.patients": [second]})
    ictal.evaluate("bandpower", "eeg", "prediction", folds=2, overrides=FEATURES | PREDICTION)
    ictal.compare("bandpower", "eeg", "comparison", vary={"seed": [0, 1]}, overrides=FEATURES | {"folds": 2})
    detected = {}
    for model in ("model.onnx", "tuned.onnx", "trainer.ckpt", str(images.path)):
        found = ictal.detect("eeg", model=model)
        detected[model] = {name: {"scores": own.scores, "events": own.events} for name, own in found.items()}
    Path("detected.json").write_text(json.dumps(detected))
    ictal.detect("eeg", "detected", model="model.onnx")
    Path("score.json").write_text(json.dumps(ictal.score("eeg", "detected")))
    write_manuals_program()
    # Pages are drawn again, and logs and file hashes name the machine.
    for spare in ["study-start.ckpt", *Path().rglob("report.html"), *Path().rglob("*.lock")]:
        Path(spare).unlink()
    for spare in ["cache/v1/hashes", *Path().rglob("tensorboard")]:
        shutil.rmtree(spare)


def without_owner(member):
    member.uname = member.gname = ""
    return member


if __name__ == "__main__":
    archive = Path(__file__).with_name("ddfe8e7.tar.xz").absolute()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write()
        with tarfile.open(archive, "w:xz", preset=9) as packed:
            packed.add(".", filter=without_owner)
