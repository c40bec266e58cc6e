"""The Lightning Trainer of `evaluate` and `train`: built from the config, quiet, and resuming after a stop."""

import importlib
import inspect
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ictal.config.schema import Config
from ictal.models.checkpoints import save_atomically
from ictal.training.callbacks import SaveForResuming, ShowProgress, custom_callbacks, standard_callbacks
from ictal.training.classifier import Classifier
from ictal.training.cuda_graph import replaying_steps
from ictal.training.datamodule import DataModule
from ictal.training.devices import choose_hardware, placement, reporting_full_gpu
from ictal.training.tracking import end_earlier_runs, with_training_name
from ictal.utils.errors import IctalError, suggest_name
from ictal.utils.parallel import reporting_killed_workers
from ictal.utils.terminal import log

RESUME_FILE = "resume.ckpt"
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
    """Saves atomically, so that a job that is killed meanwhile keeps its earlier checkpoint."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        save_atomically(checkpoint, Path(path))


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
    """Build the objects that `{class_path: ..., init_args: ...}` names. A config may name Lightning's classes only."""
    if isinstance(value, list):
        return [_instantiate(item) for item in value]
    if not isinstance(value, dict) or "class_path" not in value:
        return value
    module, _, name = str(value["class_path"]).rpartition(".")
    try:
        kind = getattr(importlib.import_module(module), name) if module.startswith("lightning.") else None
        if not inspect.isclass(kind) or not kind.__module__.startswith("lightning."):
            raise TypeError("it is not one of Lightning's classes; name a custom callback in train.callbacks")
        return kind(**{key: _instantiate(item) for key, item in value.get("init_args", {}).items()})
    except Exception as error:
        raise IctalError(f"trainer: cannot make {value['class_path']} ({error}). Check the config.") from error


def _configured_options(config: Config, folder: Path) -> dict[str, Any]:
    """Return the config's `trainer` section as the Trainer's arguments."""
    known = list(inspect.signature(Trainer).parameters)
    unknown = sorted(set(config.trainer) - set(known))
    if unknown:
        raise IctalError(f"unknown key 'trainer.{unknown[0]}'. {suggest_name(unknown[0], known)}")
    options = dict(config.trainer)
    if "logger" in options:
        options["logger"] = with_training_name(options["logger"], folder)
    return {key: _instantiate(value) for key, value in options.items()}


def _as_list(given: Any) -> list[Any]:
    """Turn what Lightning takes, a list, one object or None, into a list."""
    if isinstance(given, list):
        return given
    return [given] if given else []


def make_trainer(config: Config, folder: Path, callbacks: tuple[Callback, ...] = ()) -> Trainer:
    """Build a Trainer that logs under `folder`. The config's `trainer` section overrides our defaults."""
    configured = _configured_options(config, folder)
    placed = placement(choose_hardware(config), configured.get("strategy"))
    plugins = [_AtomicCheckpoints(), *_as_list(configured.get("plugins"))]
    if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        plugins += placed["plugins"]
    user_callbacks = [*_as_list(configured.get("callbacks")), *custom_callbacks(config)]
    for callback in user_callbacks:
        if not isinstance(callback, Callback):
            raise IctalError(
                f"trainer.callbacks: {callback!r} is no callback. Name a custom callback in train.callbacks."
            )
        if config.split.refits and str(getattr(callback, "monitor", "")).startswith("val"):
            raise IctalError(
                "split.refit trains without validation, so no validation metric can be monitored. Set "
                "split.refit false."
            )
    options = {
        "logger": TensorBoardLogger(folder, "tensorboard", "", default_hp_metric=False),
        "default_root_dir": folder,
        "max_epochs": config.train.epochs,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in user_callbacks),
        "enable_model_summary": False,
        "enable_progress_bar": False,
        "num_sanity_val_steps": 0,
        **configured,
        **placed,
        "callbacks": [*user_callbacks, *callbacks],
        "plugins": plugins,
    }
    try:
        with _without_chatter():
            return Trainer(**options)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise IctalError(f"trainer: {' '.join(str(error).split())} Correct the trainer settings.") from error


def run_training(module: Classifier, data: DataModule, folder: Path) -> Trainer:
    """Fit `module`, going on from a checkpoint in `folder` if there is one."""
    path = folder / RESUME_FILE
    trainer = make_trainer(module.config, folder, (*standard_callbacks([]), SaveForResuming(path), ShowProgress()))
    end_earlier_runs(trainer.loggers)
    resume = path if path.exists() else None
    if resume:
        log.info("Resuming from the last finished epoch")
    try:
        with _without_chatter(), reporting_killed_workers(), reporting_full_gpu(), replaying_steps(module):
            trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):  # Lightning turns Ctrl-C into an exit
            raise KeyboardInterrupt from None
        raise SystemExit(stop.code or 143) from None  # and SIGTERM into one that looks like success
    return trainer
