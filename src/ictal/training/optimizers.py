"""The optimiser, and its learning rate over time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning import LightningModule
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from ictal.core.errors import IctalError
from ictal.core.plugins import call_factory, find_plugin
from ictal.core.schema import Config
from ictal.models.pretrained import RATE_FACTORS
from ictal.training.datamodule import DataModule
from ictal.training.samplers import USUAL_BATCH

_WARM_UP_SHARE = 0.15


def one_cycle(step: int, total: int) -> float:
    """A factor for the learning rate: up in a line, down along a cosine."""
    warm_up = max(1.0, _WARM_UP_SHARE * total)
    if step < warm_up:
        return min(1.0, (step + 1) / warm_up)
    share_done = min(1.0, (step - warm_up) / max(1.0, total - warm_up))
    return 0.5 + 0.5 * math.cos(math.pi * share_done)


def total_steps(module: LightningModule, config: Config, data: DataModule | None) -> int:
    """The optimiser's steps in the whole training, under any limits that the Trainer has."""
    trainer = module.trainer
    max_epochs = trainer.max_epochs or -1
    has_limit = max_epochs > 0 or trainer.max_steps > 0
    has_whole_epochs = isinstance(trainer.limit_train_batches, float) and trainer.limit_train_batches == 1
    if has_limit and not (data and has_whole_epochs):
        return int(trainer.estimated_stepping_batches)
    # Asking Lightning would start the loader before a resumed run has its state back.
    per_epoch = math.ceil(len(data.sampler) / trainer.accumulate_grad_batches) if data else 1000
    limits = [limit for limit in (trainer.max_steps, per_epoch * max_epochs) if limit > 0]
    return min(limits, default=per_epoch * config.train.epochs)


def _optimiser(module: LightningModule, config: Config, rate: float) -> torch.optim.Optimizer:
    """AdamW, or the user's own."""
    train = config.train
    if not train.optimizer:
        # Lightning cannot clip gradients that a fused optimiser unscales itself.
        is_clipped = module._trainer is not None and module.trainer.gradient_clip_val
        fused = module.device.type in ("cpu", "cuda") and not is_clipped
        options = {"lr": rate, "weight_decay": train.weight_decay, "fused": fused} | train.optimizer_options
        return call_factory("train.optimizer", "AdamW", torch.optim.AdamW, {}, options, module.parameters())
    facts = {"lr": rate, "weight_decay": train.weight_decay}
    maker = find_plugin("train.optimizer", train.optimizer)
    optimiser = None
    if callable(maker):
        optimiser = call_factory(
            "train.optimizer", train.optimizer, maker, facts, train.optimizer_options, module.parameters()
        )
    if not isinstance(optimiser, torch.optim.Optimizer):
        raise IctalError(
            f"train.optimizer: {train.optimizer} must be a class or function from the parameters to a torch optimiser."
        )
    return optimiser


def _own_scheduler(optimiser: torch.optim.Optimizer, config: Config, rate: float, total: int) -> dict[str, Any]:
    name = config.train.scheduler or ""
    facts = {"total_steps": total, "T_max": total, "total_iters": total, "max_lr": rate}
    maker = find_plugin("train.scheduler", name)
    scheduler = None
    if callable(maker):
        scheduler = call_factory("train.scheduler", name, maker, facts, config.train.scheduler_options, optimiser)
    if not isinstance(scheduler, LRScheduler):
        raise IctalError(
            f"train.scheduler: {name} must be a class or function from the optimiser to a torch scheduler."
        )
    if isinstance(scheduler, ReduceLROnPlateau):  # a refit has no validation side
        watched = "train_loss" if config.split.refit or not config.split.validation else "val_loss"
        return {"scheduler": scheduler, "interval": "epoch", "monitor": watched}
    return {"scheduler": scheduler, "interval": "step"}


def rate_factor(data: DataModule | None) -> float:
    """By which the learning rate follows an automatic batch. A square root keeps Adam's noise as it was."""
    if data is None or data.config.train.batch_size != "auto":
        return 1.0
    return math.sqrt(data.batch_size / USUAL_BATCH)


def make_optimiser(module: LightningModule, config: Config, rate: float, count_steps: Callable[[], int]) -> Any:
    """The optimiser and its schedule, as Lightning's `configure_optimizers` returns them."""
    train = config.train
    rate *= RATE_FACTORS.get(config.model.name, 1)
    optimiser = _optimiser(module, config, rate)
    if train.scheduler:
        return {"optimizer": optimiser, "lr_scheduler": _own_scheduler(optimiser, config, rate, count_steps())}
    if train.schedule == "constant":
        return optimiser
    schedule = LambdaLR(optimiser, partial(one_cycle, total=count_steps()))
    return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
