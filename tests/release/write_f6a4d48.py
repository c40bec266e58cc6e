"""Wrote f6a4d48.tar.xz. It runs only against that release: PYTHONPATH=CHECKOUT_OF_IT/src python write_f6a4d48.py

The networks start from repeating weights and learn only their statistics, so that the archive stays small.
"""

import contextlib
import json
import shutil
import tarfile
import tempfile
from pathlib import Path

import edfio
import torch

import ictal
from ictal.evaluation.card import ModelCard
from ictal.evaluation.decisions import Decision
from ictal.models.checkpoints import save_checkpoint
from ictal.models.classifier import ImageClassifier

SMALL = {
    "transform": {"n_freqs": 16, "n_frames": 8},
    "model.repeats": [1, 1, 1, 1],
    "train": {"epochs": 1, "steps_per_epoch": 60, "batch_size": 8, "learning_rate": 1e-30, "weight_decay": 0},
    "decision.smoothing": [3],
    "split.refit": False,
    "cache.dir": "cache",
}
AMPLITUDE = {"model": {"coupling_head": 0, "amplitude_head": 0.5}, "image.pooling": "per_channel"}


def repeating_weights(settings):
    config = ictal.load_config("detection", settings)
    model = ImageClassifier(config, 2)
    for weights in model.parameters():
        pattern = torch.randn(251) * (weights[0].numel() ** -0.5 if weights.ndim > 1 else 0.5)
        weights.data = pattern[torch.arange(weights.numel()) % 251].view_as(weights)
    about = {"classes": [], "channels": [], "decision": Decision(step_s=5), "provenance": {"patients": []}}
    save_checkpoint(Path("start.ckpt"), model, ModelCard(config=config, **about))
    return settings | {"model.init": "start.ckpt"}


def write():
    torch.manual_seed(0)
    for path in ictal.simulate("eeg", patients=4, recordings=1, duration_s=60, seizures=1, sfreq=64).rglob("*.edf"):
        edf = edfio.read_edf(path, lazy_load_data=False)
        edf.drop_signals([label for label in edf.labels if label not in ("FP1", "F7", "T7", "P7", "O1")])
        edf.write(path)
    scores = {}
    for name, settings in (("network", SMALL), ("amplitude", SMALL | AMPLITUDE)):
        run = ictal.evaluate("detection", "eeg", name, folds=2, fold=0, overrides=repeating_weights(settings))
        found = ictal.detect("eeg", model=ictal.export(run, f"{name}.onnx"))
        scores[name] = {recording: detection.scores for recording, detection in found.items()}
    Path("scores.json").write_text(json.dumps(scores))
    features = {"features.classifier": "logistic", "cache.dir": "cache"}
    ictal.evaluate("bandpower", "eeg", "features", folds=2, fold=0, overrides=features)
    # Pages are drawn again, and logs and file hashes name the machine.
    for spare in ["start.ckpt", *Path().glob("*/report.html"), *Path().rglob("*.lock")]:
        Path(spare).unlink()
    for spare in ["cache/v1/hashes", *Path().glob("*/folds/*/tensorboard")]:
        shutil.rmtree(spare)


if __name__ == "__main__":
    archive = Path(__file__).with_name("f6a4d48.tar.xz").absolute()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write()
        with tarfile.open(archive, "w:xz") as packed:
            packed.add(".")
