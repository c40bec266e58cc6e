"""Running Lightning's Trainer: quietly, with a progress bar, and resuming from the last whole epoch."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ictal.base.errors import IctalError
from ictal.base.terminal import log, progress
from ictal.config.schema import Config
from ictal.models.checkpoints import save_atomically
from ictal.training.allocator import keeping_freed_memory
from ictal.training.datamodule import FoldData
from ictal.training.hardware import trainer_options
from ictal.training.module import Training

# Advice that does not apply: batches come ready from the cache, and epochs may be short on purpose.
_NOISE = (
    ".*does not have many workers",
    ".*smaller than the logging interval",
    ".*LeafSpec",
    ".*`srun` command is avail",
    ".*Total length of `list` across ranks is zero",
    ".*Grad strides do not match",
)


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        save_atomically(checkpoint, Path(path))


class _Progress(Callback):
    bar: Any = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        total = int(trainer.estimated_stepping_batches) if (trainer.max_epochs or 0) > 0 else None
        self.bar = progress(None, "training", total=total, initial=trainer.global_step, unit="step")

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self.bar.update(trainer.global_step - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


@contextmanager
def _without_chatter() -> Iterator[None]:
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


def make_trainer(config: Config, folder: Path, callbacks: tuple[Callback, ...] = ()) -> Trainer:
    options: dict[str, Any] = {"logger": TensorBoardLogger(folder, "tensorboard", "", default_hp_metric=False)}
    options |= {"default_root_dir": folder} | trainer_options(config)

    def listed(key: str) -> list[Any]:
        given: Any = options.pop(key, None) or []
        return given if isinstance(given, list) else [given]

    callbacks_, plugins = [*callbacks, *listed("callbacks")], [_AtomicCheckpoints(), *listed("plugins")]
    try:
        with _without_chatter():
            return Trainer(callbacks=callbacks_, plugins=plugins, **options)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise IctalError(f"trainer: {' '.join(str(error).split())} Correct the trainer settings.") from error


def run_training(module: Training, data: FoldData, folder: Path) -> None:
    bar = _Progress()
    trainer = make_trainer(module.config, folder, (bar,))
    resume = module.resume_file if module.resume_file and module.resume_file.exists() else None
    if resume:
        log.info("Going on from the last finished epoch")
    try:
        with _without_chatter(), keeping_freed_memory():
            trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    except torch.OutOfMemoryError as error:
        raise IctalError("The GPU ran out of memory. Lower train.batch_size, with a new --out.") from error
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):  # Lightning turns Ctrl-C into an exit
            raise KeyboardInterrupt from None
        raise SystemExit(stop.code or 143) from None  # and SIGTERM into one that looks like success
    finally:
        bar.close()
