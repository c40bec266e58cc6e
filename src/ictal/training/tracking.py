"""Experiment tracking: each training's name, settings and metrics, for Lightning's loggers."""

import json
import math
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from lightning.fabric.loggers import Logger
from lightning.pytorch.loggers import TensorBoardLogger
from sklearn.metrics import roc_curve
from torch import nn
from torch.utils.tensorboard.summary import hparams

from ictal.config.schema import Config, Marker
from ictal.inference.curve import Curve
from ictal.inference.decision import Decision
from ictal.metrics.counts import mean_of_known
from ictal.metrics.registry import log_names
from ictal.metrics.scores import ScoreTable
from ictal.metrics.summary import row_metrics
from ictal.metrics.windows import window_metrics
from ictal.models.window_models import ImageModel
from ictal.tasks import EXCLUDED, task_of
from ictal.training import steps
from ictal.training.batches import Batch, inputs_and_labels
from ictal.training.datamodule import DataModule

# TensorBoard shows the last value of each beside a training's settings.
_FINAL_METRICS = (
    "train_loss",
    "validation_loss",
    "validation_roc_auc",
    "validation_balanced_accuracy",
    "test_roc_auc",
    "test_seizures_found",
    "test_event_f1",
    "test_false_alarms_per_day",
)
_MAX_IMAGES = 8
_NAME_ARGUMENTS = {"MLFlowLogger": "run_name"}  # all others call it `name`
_SAVING_TO_A_FOLDER = ("CSVLogger", "TensorBoardLogger")


def validation_metrics(probabilities: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    """Return the validation metrics under the loggers' names, from `probabilities` of `[windows, classes]`."""
    metrics = window_metrics(labels, probabilities.argmax(axis=1), np.nan_to_num(probabilities, posinf=0.5))
    return {f"validation_{short}": float(metrics[name]) for name, short in log_names("window").items()}


def metrics_of_test(
    data: DataModule | None, decision: Decision, rows: np.ndarray, probabilities: np.ndarray, labels: np.ndarray
) -> dict[str, float]:
    """Return what `Trainer.test` logs, from uncalibrated `probabilities` `[n_rows, n_classes]` in any order.

    Where `data` is not known or its test windows do not follow one another, nothing is smoothed and no event is formed.
    """
    order = np.argsort(rows, kind="stable")
    probabilities = decision.calibrated(np.where(np.isinf(probabilities), 0.5, probabilities)[order])
    if data and data.split_kind.has_continuous_scores(data.config):
        table = ScoreTable.from_windows(
            data.config, data.split_kind, data.windows, rows[order], probabilities, decision
        )
        return metrics_of_table(table, len(rows))

    is_known = (labels[order] != EXCLUDED) & ~np.isnan(probabilities[:, 0])
    known = probabilities[is_known]
    predicted = (known[:, 1] >= decision.threshold).astype(int) if known.shape[1] == 2 else known.argmax(axis=1)
    return _logged(window_metrics(labels[order][is_known], predicted, known) if len(known) else {}, len(rows))


def _logged(metrics: Mapping[str, float], n_windows: int) -> dict[str, float]:
    """Return the test's pooled window metrics under the loggers' names."""
    logged = {f"test_{short}": float(metrics[name]) for name, short in log_names("window").items() if metrics}
    return {"test_windows": float(n_windows), **logged}


def metrics_of_table(table: ScoreTable, n_windows: int) -> dict[str, float]:
    """Return a test's metrics under the loggers' names: pooled over its windows, and a detector's over its patients."""
    logged = _logged(row_metrics(table, table.labelled) if len(table.labelled) else {}, n_windows)
    if task_of(table.config).target_is_seizure and table.split.has_continuous_scores(table.config):
        metrics = table.scorer.metrics()
        for name, short in log_names("event").items():
            logged[f"test_{short}"] = mean_of_known(patient[name] for patient in metrics["per_patient"].values())
        for name in ("time_in_alarm", "seizure_free_time_in_alarm", "unscored_hours"):
            logged[f"test_{name}"] = metrics["events"][name]
        logged |= {"test_chance_f1": metrics["chance"]["f1"], "test_chance_p_value": metrics["chance"]["p_value"]}
    return logged


def hyperparameters(config: Config) -> dict[str, Any]:
    """Return the settings for a logger by dotted key, each as a number, a truth value or text."""
    values = config.by_dotted_key(without=Marker.MACHINE)
    return {key: value if isinstance(value, int | float | str) else json.dumps(value) for key, value in values.items()}


def training_name(folder: Path) -> str:
    """Name a training by its folder: `runs/pid/folds/2/inner-1` gives `pid-fold-2-inner-1`."""
    parts = folder.resolve().parts
    if "folds" not in parts:
        return folder.resolve().name
    at = len(parts) - 1 - parts[::-1].index("folds")
    return "-".join([parts[at - 1], "fold", *parts[at + 1 :]])


def with_training_name(logger: Any, folder: Path) -> Any:
    """Return the config's `trainer.logger`, with the name of the training in `folder` after any name that it has."""
    if isinstance(logger, list):
        return [with_training_name(entry, folder) for entry in logger]
    if not isinstance(logger, dict) or "class_path" not in logger:
        return logger
    kind = str(logger["class_path"]).rpartition(".")[2]
    arguments = dict(logger.get("init_args", {}))
    key = _NAME_ARGUMENTS.get(kind, "name")
    if arguments.get(key):
        arguments[key] = f"{arguments[key]}-{training_name(folder)}"
    else:
        arguments[key] = training_name(folder)
    if kind in _SAVING_TO_A_FOLDER:
        arguments.setdefault("save_dir", str(folder))
    return {**logger, "init_args": arguments}


def end_earlier_runs(loggers: Sequence[Logger]) -> None:
    """Finish an open run of Weights & Biases, which would otherwise take in the next training."""
    if "wandb" in sys.modules and any(type(logger).__name__ == "WandbLogger" for logger in loggers):
        sys.modules["wandb"].finish()


def log_settings(loggers: Sequence[Logger], config: Config) -> None:
    """Log the config as hyperparameters. Call this at the start of a training, in its main process."""
    settings = hyperparameters(config)
    for logger in loggers:
        logger.log_hyperparams(settings)
        if isinstance(logger, TensorBoardLogger):  # it needs the metrics' names now, before they have values
            for summary in hparams(settings, dict.fromkeys(_FINAL_METRICS, 0)):
                logger.experiment._get_file_writer().add_summary(summary)


def log_metrics(loggers: Sequence[Logger], metrics: Mapping[str, float], step: int) -> None:
    """Log `metrics` once a training has ended, and close the loggers."""
    for logger in loggers:
        logger.log_metrics(dict(metrics), step)
        logger.finalize("success")


def tensorboards(loggers: Sequence[Logger]) -> list[Any]:
    """Return the writer of each TensorBoard logger."""
    return [logger.experiment for logger in loggers if isinstance(logger, TensorBoardLogger)]


def log_test_curves(loggers: Sequence[Logger], labels: np.ndarray, scores: np.ndarray, curve: Curve | None) -> None:
    """Give TensorBoard a two-class test's curves. Its axis of steps holds integers, so each name says what they are."""
    for board in tensorboards(loggers):
        if len(np.unique(labels)) == 2:
            board.add_pr_curve("test/precision and recall", labels, scores)
            false_shares, found_shares, _ = roc_curve(labels, scores)
            for per_cent, found in enumerate(np.interp(np.arange(101) / 100, false_shares, found_shares)):
                board.add_scalar("test/ROC, by per cent of false positives", found, per_cent)
        if curve:
            for rate, found in dict(
                zip(map(math.ceil, curve.false_alarms_per_day), curve.sensitivity, strict=True)
            ).items():
                board.add_scalar("test/event sensitivity, by false alarms per 24 h", found or 0, rate)


def log_images(loggers: Sequence[Logger], model: nn.Module, batch: Batch) -> None:
    """Give TensorBoard some images of each class, as the maximum over channels of their first plane."""
    boards = tensorboards(loggers)
    if not boards or not isinstance(model, ImageModel):
        return
    inputs, labels = inputs_and_labels(batch)
    images = steps.transformed(model, inputs)[0][:, :, :1].amax(dim=1).flip(2)
    shown = (images - images.min()) / (images.max() - images.min()).clamp(min=1e-6)
    for label in labels.unique().tolist():
        boards[0].add_images(f"class {label}", shown[labels == label][:_MAX_IMAGES], 0)
