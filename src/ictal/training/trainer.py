"""Running Lightning's Trainer: quietly, with a progress bar, and resuming from the last whole epoch."""

import importlib
import inspect
import logging
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ictal.core.errors import IctalError, suggest
from ictal.core.schema import Config
from ictal.core.terminal import format_hours, log, progress, shows_bars
from ictal.models.checkpoints import save_atomically
from ictal.training.assembly import own_callbacks
from ictal.training.classifier import Classifier
from ictal.training.datamodule import DataModule
from ictal.training.devices import choose_hardware, placement
from ictal.training.tracking import end_earlier_runs, named_apart

RESUME_FILE = "resume.ckpt"
_LOSS_EVERY_S = 0.5
_IN_AN_EPOCHS_LINE = {
    "train_loss": "loss",
    "validation_loss": "validation loss",
    "validation_roc_auc": "ROC-AUC",
    "validation_balanced_accuracy": "balanced accuracy",
}
# Advice that does not apply: batches come ready from the cache, and epochs may be short on purpose.
_NOISE = (
    ".*does not have many workers",
    ".*smaller than the logging interval",
    ".*LeafSpec",
    ".*`srun` command is avail",
    ".*Total length of `list` across ranks is zero",
    ".*Grad strides do not match",
    ".*GPU available but not used",
    ".*module\\(s\\) in eval mode",
)


class _AtomicCheckpoints(TorchCheckpointIO):
    """A job that is killed while it saves keeps its earlier checkpoint."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        save_atomically(checkpoint, Path(path))


class _Progress(Callback):
    """One bar over all steps, with the loss. Where no terminal shows that, each epoch has a line."""

    bar: Any = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.total = int(trainer.estimated_stepping_batches) if (trainer.max_epochs or 0) > 0 else None
        self.first_step = trainer.global_step
        self.bar = progress(None, "training", total=self.total, initial=self.first_step, unit="step")
        self.started = self.loss_shown = time.perf_counter()
        self.n_windows = 0  # of an epoch that has no line yet

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.n_windows += len(batch[-1]) * trainer.world_size
        is_due = batch_idx == 0 or time.perf_counter() - self.loss_shown > _LOSS_EVERY_S  # it waits for the GPU
        if is_due and outputs and "loss" in outputs:
            self.loss_shown = time.perf_counter()
            self.bar.set_postfix_str(f"loss {float(outputs['loss']) * trainer.accumulate_grad_batches:.3f}", False)
        self.bar.update(trainer.global_step - self.bar.n)

    def _tell_of_last_epoch(self, trainer: Trainer, module: Any) -> None:
        """Once the module has added it to its history."""
        if self.n_windows and module.history and not shows_bars():
            now = time.perf_counter()
            record = module.history[-1]
            parts = [f"{label} {record[name]:.3f}" for name, label in _IN_AN_EPOCHS_LINE.items() if name in record]
            parts.append(f"{self.n_windows / (now - self.epoch_started):,.0f} windows a second")
            if self.total and trainer.global_step > self.first_step:
                step_s = (now - self.started) / (trainer.global_step - self.first_step)
                parts.append(f"{format_hours((self.total - trainer.global_step) * step_s / 3600)} left")
            log.info("Epoch %d of %d: %s", record["epoch"], trainer.max_epochs, ", ".join(parts))
        self.n_windows = 0

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._tell_of_last_epoch(trainer, pl_module)
        self.epoch_started: float = time.perf_counter()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._tell_of_last_epoch(trainer, pl_module)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


@contextmanager
def _without_chatter() -> Iterator[None]:
    """Hide Lightning's notices and the warnings of `_NOISE`."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for message in _NOISE:
            warnings.filterwarnings("ignore", message)
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def _instantiate(value: Any) -> Any:
    """`{class_path: ..., init_args: ...}` becomes an object. A config may name Lightning's classes only."""
    if isinstance(value, list):
        return [_instantiate(item) for item in value]
    if not isinstance(value, dict) or "class_path" not in value:
        return value
    module, _, name = str(value["class_path"]).rpartition(".")
    try:
        kind = getattr(importlib.import_module(module), name) if module.startswith("lightning.") else None
        if not inspect.isclass(kind) or not kind.__module__.startswith("lightning."):
            raise TypeError("it is not one of Lightning's classes; name a callback of your own in train.callbacks")
        return kind(**{key: _instantiate(item) for key, item in value.get("init_args", {}).items()})
    except Exception as error:
        raise IctalError(f"trainer: cannot make {value['class_path']} ({error}). Check the config.") from error


def _own_options(config: Config, folder: Path) -> dict[str, Any]:
    """The config's `trainer` section, as the Trainer's arguments."""
    known = list(inspect.signature(Trainer).parameters)
    unknown = sorted(set(config.trainer) - set(known))
    if unknown:
        raise IctalError(f"unknown key 'trainer.{unknown[0]}'. {suggest(unknown[0], known)}")
    options = dict(config.trainer)
    if "logger" in options:
        options["logger"] = named_apart(options["logger"], folder)
    return {key: _instantiate(value) for key, value in options.items()}


def _listed(given: Any) -> list[Any]:
    """Lightning takes a list, one object or None."""
    if isinstance(given, list):
        return given
    return [given] if given else []


def make_trainer(config: Config, folder: Path, callbacks: tuple[Callback, ...] = ()) -> Trainer:
    """Our arguments, overridden by the config's `trainer` section."""
    own = _own_options(config, folder)
    placed = placement(choose_hardware(config), own.get("strategy"))
    plugins = [_AtomicCheckpoints(), *_listed(own.get("plugins"))]
    if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        plugins += placed["plugins"]
    watchers = [*_listed(own.get("callbacks")), *own_callbacks(config)]
    for watcher in watchers:
        if not isinstance(watcher, Callback):
            raise IctalError(f"trainer.callbacks: {watcher!r} is no callback. Name one of your own in train.callbacks.")
        if config.split.refit and str(getattr(watcher, "monitor", "")).startswith("val"):
            raise IctalError("split.refit trains without validation, so nothing can watch it. Set split.refit false.")
    options = {
        "logger": TensorBoardLogger(folder, "tensorboard", "", default_hp_metric=False),
        "default_root_dir": folder,
        "max_epochs": config.train.epochs,
        "enable_checkpointing": any(isinstance(watcher, Checkpoint) for watcher in watchers),
        "enable_model_summary": False,
        "enable_progress_bar": False,
        "num_sanity_val_steps": 0,
        **own,
        **placed,
        "callbacks": [*callbacks, *watchers],
        "plugins": plugins,
    }
    try:
        with _without_chatter():
            return Trainer(**options)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise IctalError(f"trainer: {' '.join(str(error).split())} Correct the trainer settings.") from error


def run_training(module: Classifier, data: DataModule, folder: Path) -> Trainer:
    """Fit `module`, going on from a checkpoint in `folder` if there is one."""
    bar = _Progress()
    module.resume_file = folder / RESUME_FILE
    trainer = make_trainer(module.config, folder, (bar,))
    end_earlier_runs(trainer.loggers)
    resume = module.resume_file if module.resume_file.exists() else None
    if resume:
        log.info("Going on from the last finished epoch")
    try:
        with _without_chatter():
            trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    except torch.OutOfMemoryError as error:
        raise IctalError("The GPU ran out of memory. Lower train.batch_size, with a new --out.") from error
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):  # Lightning turns Ctrl-C into an exit
            raise KeyboardInterrupt from None
        raise SystemExit(stop.code or 143) from None  # and SIGTERM into one that looks like success
    finally:
        bar.close()
    return trainer
