"""The optimiser, and its learning rate over time."""

import math
from functools import partial
from typing import Any

import torch
from lightning import LightningModule, Trainer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from ictal.config.plugins import call_factory, find_plugin
from ictal.config.schema import BASE_BATCH, Config
from ictal.training.batches import CachedBatches
from ictal.training.datamodule import DataModule, find_datamodule
from ictal.utils.errors import IctalError

_WARM_UP_SHARE = 0.15
_UNKNOWN_STEPS_PER_EPOCH = 1000
# Adam moves every weight by about the learning rate. Without normalisation, that kills layers of thousands of inputs.
_RATE_FACTORS = {"alexnet": 0.1, "vgg16": 0.1}


def one_cycle(step: int, total: int) -> float:
    """Return the factor for the learning rate at a step: up in a line, then down along a cosine."""
    warm_up = max(1.0, _WARM_UP_SHARE * total)
    if step < warm_up:
        return min(1.0, (step + 1) / warm_up)
    share_done = min(1.0, (step - warm_up) / max(1.0, total - warm_up))
    return 0.5 + 0.5 * math.cos(math.pi * share_done)


def _batching_data(trainer: Trainer | None) -> DataModule | None:
    """Return the DataModule whose own training loader the Trainer runs, whichever of the two it was given."""
    if trainer is None:
        return None
    is_our_loader = isinstance(getattr(trainer.train_dataloader, "dataset", None), CachedBatches)
    return find_datamodule(trainer, trainer.train_dataloader if is_our_loader else None)


def rate_factor(trainer: Trainer | None) -> float:
    """Return the factor by which the learning rate follows an automatic batch. A square root keeps Adam's noise."""
    data = _batching_data(trainer)
    if data is None or data.config.train.batch_size != "auto":
        return 1.0
    return math.sqrt(data.batch_size / BASE_BATCH)


def _total_steps(trainer: Trainer | None, config: Config) -> int:
    """Count the optimiser's steps in the whole training, under any limits that the Trainer has."""
    if trainer is None:
        return _UNKNOWN_STEPS_PER_EPOCH * config.train.epochs
    data = _batching_data(trainer)
    max_epochs = trainer.max_epochs or -1
    has_limit = max_epochs > 0 or trainer.max_steps > 0
    has_whole_epochs = isinstance(trainer.limit_train_batches, float) and trainer.limit_train_batches == 1
    if has_limit and not (data and has_whole_epochs):
        return int(trainer.estimated_stepping_batches)
    # Asking Lightning would start the loader before a resumed run has its state back.
    per_epoch = math.ceil(len(data.sampler) / trainer.accumulate_grad_batches) if data else _UNKNOWN_STEPS_PER_EPOCH
    limits = [limit for limit in (trainer.max_steps, per_epoch * max_epochs) if limit > 0]
    return min(limits, default=per_epoch * config.train.epochs)


def _optimizer(module: LightningModule, config: Config, rate: float) -> torch.optim.Optimizer:
    """Build AdamW, or the optimiser that `train.optimizer` names."""
    train = config.train
    if not train.optimizer:
        # Lightning cannot clip gradients that a fused optimiser unscales itself.
        is_clipped = module._trainer is not None and module.trainer.gradient_clip_val
        fused = module.device.type in ("cpu", "cuda") and not is_clipped
        options = {"lr": rate, "weight_decay": train.weight_decay, "fused": fused} | train.optimizer_options
        return call_factory("train.optimizer", "AdamW", torch.optim.AdamW, {}, options, module.parameters())
    offered = {"lr": rate, "weight_decay": train.weight_decay}
    factory = find_plugin("train.optimizer", train.optimizer)
    optimizer = None
    if callable(factory):
        optimizer = call_factory(
            "train.optimizer", train.optimizer, factory, offered, train.optimizer_options, module.parameters()
        )
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise IctalError(
            f"train.optimizer: {train.optimizer} must be a class or function from the parameters to a torch optimiser."
        )
    return optimizer


def _custom_scheduler(optimizer: torch.optim.Optimizer, config: Config, rate: float, total: int) -> dict[str, Any]:
    """Build the scheduler that `train.scheduler` names, for a training of `total` steps."""
    name = config.train.scheduler or ""
    offered = {"total_steps": total, "T_max": total, "total_iters": total, "max_lr": rate}
    factory = find_plugin("train.scheduler", name)
    scheduler = None
    if callable(factory):
        scheduler = call_factory("train.scheduler", name, factory, offered, config.train.scheduler_options, optimizer)
    if not isinstance(scheduler, LRScheduler):
        raise IctalError(
            f"train.scheduler: {name} must be a class or function from the optimiser to a torch scheduler."
        )
    if isinstance(scheduler, ReduceLROnPlateau):  # a refit has no validation set
        has_validation = config.split.validation or config.split.names_validation
        watched = "val_loss" if has_validation and not config.split.refits else "train_loss"
        return {"scheduler": scheduler, "interval": "epoch", "monitor": watched}
    return {"scheduler": scheduler, "interval": "step"}


def make_optimizer(module: LightningModule, config: Config, rate: float, trainer: Trainer | None) -> Any:
    """Build the optimiser and its schedule, as Lightning's `configure_optimizers` returns them."""
    train = config.train
    rate *= _RATE_FACTORS.get(config.model.name, 1)
    optimizer = _optimizer(module, config, rate)
    if train.schedule == "constant" and not train.scheduler:
        return optimizer
    total = _total_steps(trainer, config)
    if train.scheduler:
        return {"optimizer": optimizer, "lr_scheduler": _custom_scheduler(optimizer, config, rate, total)}
    schedule = LambdaLR(optimizer, partial(one_cycle, total=total))
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
