"""Seizure detection and prediction from EEG. Research software, not a medical device.

The names in `__all__`, and those of `ictal.transforms`, are the public API; everything else is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ictal.base.errors import IctalError, require_torch
from ictal.base.version import __version__

if TYPE_CHECKING:
    from ictal.config.loading import load_config
    from ictal.corpora.dataset import read
    from ictal.corpora.downloading import download
    from ictal.corpora.simulation import simulate
    from ictal.inference.detector import Detector
    from ictal.recordings.recording import Recording
    from ictal.runs.run import Run
    from ictal.training.datamodule import DataModule
    from ictal.training.module import Classifier
    from ictal.workflows.check import check
    from ictal.workflows.compare import compare
    from ictal.workflows.demo import demo
    from ictal.workflows.detect import detect
    from ictal.workflows.evaluate import evaluate
    from ictal.workflows.export import export
    from ictal.workflows.inspect import inspect
    from ictal.workflows.prepare import prepare
    from ictal.workflows.report import report
    from ictal.workflows.score import score
    from ictal.workflows.train import train
    from ictal.workflows.tune import tune

# Each is imported on first use: `ictal --help` and `ictal detect` must not wait for torch.
_HOMES = {
    "Classifier": "training.module",
    "DataModule": "training.datamodule",
    "Detector": "inference.detector",
    "Recording": "recordings.recording",
    "Run": "runs.run",
    "check": "workflows.check",
    "compare": "workflows.compare",
    "demo": "workflows.demo",
    "detect": "workflows.detect",
    "download": "corpora.downloading",
    "evaluate": "workflows.evaluate",
    "export": "workflows.export",
    "inspect": "workflows.inspect",
    "load_config": "config.loading",
    "prepare": "workflows.prepare",
    "read": "corpora.dataset",
    "report": "workflows.report",
    "score": "workflows.score",
    "simulate": "corpora.simulation",
    "train": "workflows.train",
    "tune": "workflows.tune",
}
__all__ = [
    "Classifier",
    "DataModule",
    "Detector",
    "IctalError",
    "Recording",
    "Run",
    "__version__",
    "check",
    "compare",
    "demo",
    "detect",
    "download",
    "evaluate",
    "export",
    "inspect",
    "load_config",
    "prepare",
    "read",
    "report",
    "score",
    "simulate",
    "train",
    "tune",
]


def __getattr__(name: str) -> Any:
    if name == "transforms":
        return import_module("ictal.transforms")
    if name not in _HOMES:
        raise AttributeError(f"module 'ictal' has no attribute {name!r}")
    if name in ("Classifier", "DataModule", "check"):
        require_torch(f"ictal.{name}")
    return getattr(import_module(f"ictal.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "transforms"]
