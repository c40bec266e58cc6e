"""The LightningModule that trains every network."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.nn import functional

from ictal.config.schema import Config
from ictal.evaluation.windows import window_metrics
from ictal.models.classifier import ImageClassifier
from ictal.models.heads import WithAmplitudeHead
from ictal.training.augmentation import drop_channels, pick_channel, recolour
from ictal.training.pooling import pool_batch

_WARM_UP_SHARE = 0.15


def one_cycle(step: int, total: int) -> float:
    """A factor for the learning rate: up in a line, down along a cosine."""
    warm_up = max(1.0, _WARM_UP_SHARE * total)
    if step < warm_up:
        return min(1.0, (step + 1) / warm_up)
    return 0.5 + 0.5 * math.cos(math.pi * min(1.0, (step - warm_up) / max(1.0, total - warm_up)))


def _measured(model: ImageClassifier, inputs: list[Tensor]) -> list[Tensor]:
    """Where the cache holds signals, the images are made here, on the batch's device."""
    return model.measure(inputs[0]) if inputs[0].ndim == 3 else inputs


class Training(LightningModule):
    """A batch is signals, what `ImageClassifier.measure` makes of them, or features; then its labels."""

    def __init__(self, model: nn.Module, config: Config, seed: int, resume_file: Path | None = None) -> None:
        super().__init__()
        self.model, self.config, self.seed, self.resume_file = model, config, seed, resume_file
        self.history: list[dict[str, float]] = []
        self.best: dict[str, Any] = {"loss": math.inf, "weights": None}
        self._losses: list[Tensor] = []
        self._watched: list[tuple[Tensor, Tensor]] = []
        self._figures: dict[str, float] = {}

    def _augmented_planes(self, model: ImageClassifier, log_power: Tensor) -> Tensor:
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            usable = drop_channels(model.usable(log_power), self.config.augment.channel_dropout)
            if model.per_channel:
                log_power, usable = pick_channel(log_power, usable)
            planes = model.planes(recolour(pool_batch(model, log_power, usable), self.config.augment))
        return planes.contiguous(memory_format=torch.channels_last)

    def _image_losses(self, model: ImageClassifier, inputs: list[Tensor], labels: Tensor) -> list[Tensor]:
        """The network's loss, then each head's."""
        log_power, *coupling = _measured(model, inputs)
        planes, network = self._augmented_planes(model, log_power), model.network
        if self.global_step == 0:
            self._log_images(planes, labels)
        parts = network.each(planes) if isinstance(network, WithAmplitudeHead) else (network(planes),)
        losses = [functional.cross_entropy(logits.float(), labels) for logits in parts]
        return [*losses, model.coupling_head.loss(coupling[0], labels)] if model.coupling_head else losses

    def training_step(self, batch: list[Tensor], batch_index: int) -> Tensor:
        *inputs, labels = batch
        if isinstance(self.model, ImageClassifier):
            losses = self._image_losses(self.model, inputs, labels)
        else:
            losses = [functional.cross_entropy(self.model(*inputs).float(), labels)]
        self._losses.append(losses[0].detach())
        return torch.stack(losses).sum()

    def validation_step(self, batch: list[Tensor], batch_index: int) -> None:
        *inputs, labels = batch
        if isinstance(self.model, ImageClassifier):
            probabilities = self.model.classify(*(part.float() for part in _measured(self.model, inputs)))
        else:
            probabilities = self.model(*inputs).float().softmax(dim=1)
        self._watched.append((probabilities, labels))

    def on_validation_epoch_end(self) -> None:
        if not self._watched:
            return
        probabilities, labels = (torch.cat(part).cpu().numpy() for part in zip(*self._watched, strict=True))
        self._watched.clear()
        figures = window_metrics(labels, probabilities.argmax(axis=1), np.nan_to_num(probabilities, nan=0.5))
        names = {"loss": "cross_entropy", "roc_auc": "roc_auc", "balanced_accuracy": "balanced_accuracy"}
        self._figures = {f"validation_{short}": float(figures[name]) for short, name in names.items()}
        self.log_dict(self._figures, sync_dist=True)
        if self.config.train.keep == "best" and figures["cross_entropy"] < self.best["loss"]:
            weights = {name: tensor.to("cpu", copy=True) for name, tensor in self.model.state_dict().items()}
            self.best = {"loss": float(figures["cross_entropy"]), "weights": weights}

    def on_train_epoch_start(self) -> None:
        torch.manual_seed(int(np.random.default_rng([self.seed, self.current_epoch, self.global_rank]).integers(2**31)))

    def on_train_epoch_end(self) -> None:
        if not self._losses:
            return
        loss = torch.stack(self._losses).mean()
        self._losses.clear()
        self.log("train_loss", loss, sync_dist=True)
        self.history.append({"epoch": self.current_epoch + 1, "train_loss": loss.item(), **self._figures})
        if self.resume_file:
            self.trainer.save_checkpoint(self.resume_file)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["ictal"] = {"history": self.history, "best": self.best}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history, self.best = checkpoint["ictal"]["history"], checkpoint["ictal"]["best"]

    def _log_images(self, planes: Tensor, labels: Tensor) -> None:
        if isinstance(self.logger, TensorBoardLogger):
            shown = planes[:, :1].flip(2)
            shown = (shown - shown.min()) / (shown.max() - shown.min()).clamp(min=1e-6)
            for label in labels.unique().tolist():
                self.logger.experiment.add_images(f"class {label}", shown[labels == label][:8], 0)

    def configure_optimizers(self) -> Any:
        train, trainer = self.config.train, self.trainer
        # Lightning cannot clip gradients that a fused optimiser unscales itself.
        fused = self.device.type in ("cpu", "cuda") and not trainer.gradient_clip_val
        optimiser = torch.optim.AdamW(
            self.parameters(), train.learning_rate, weight_decay=train.weight_decay, fused=fused
        )
        if train.schedule == "constant":
            return optimiser
        per_epoch = -(-len(trainer.datamodule.sampler()) // trainer.accumulate_grad_batches)  # type: ignore[attr-defined]
        limits = (trainer.max_steps, per_epoch * (trainer.max_epochs or -1))
        total = min((limit for limit in limits if limit > 0), default=per_epoch * train.epochs)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: one_cycle(step, total))
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
