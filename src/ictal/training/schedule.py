"""The optimiser, and its learning rate over time."""

import math
from typing import Any

import torch
from lightning import LightningModule

from ictal.config.schema import Config
from ictal.models.baselines import RATE_FACTORS
from ictal.training.datamodule import DataModule

_WARM_UP_SHARE = 0.15


def one_cycle(step: int, total: int) -> float:
    """A factor for the learning rate: up in a line, down along a cosine."""
    warm_up = max(1.0, _WARM_UP_SHARE * total)
    if step < warm_up:
        return min(1.0, (step + 1) / warm_up)
    share_done = min(1.0, (step - warm_up) / max(1.0, total - warm_up))
    return 0.5 + 0.5 * math.cos(math.pi * share_done)


def _total_steps(module: LightningModule, config: Config, data: DataModule | None) -> int:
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


def make_optimiser(module: LightningModule, config: Config, data: DataModule | None) -> Any:
    """AdamW and its schedule, as Lightning's `configure_optimizers` returns them."""
    train = config.train
    rate = train.learning_rate * RATE_FACTORS.get(config.model.name, 1)
    # Lightning cannot clip gradients that a fused optimiser unscales itself.
    fused = module.device.type in ("cpu", "cuda") and not module.trainer.gradient_clip_val
    optimiser = torch.optim.AdamW(module.parameters(), rate, weight_decay=train.weight_decay, fused=fused)
    if train.schedule == "constant":
        return optimiser
    total = _total_steps(module, config, data)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: one_cycle(step, total))
    return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
