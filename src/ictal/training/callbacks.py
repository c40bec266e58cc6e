"""What happens around `Classifier`'s steps: logging, the best weights, resuming and progress.

Each hook's `module` is the `Classifier`. What a checkpoint keeps for these callbacks lies under its key "ictal".
"""

import math
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer
from torch import Tensor

from ictal.config.plugins import build_plugin
from ictal.config.schema import Config
from ictal.data.problems import log_new_problems
from ictal.runs.caveats import chance_warning, endless_alarm_warning
from ictal.training.datamodule import find_datamodule
from ictal.training.tracking import log_images, log_settings, metrics_of_test, tensorboards, validation_metrics
from ictal.utils.distributed import from_all
from ictal.utils.errors import IctalError
from ictal.utils.terminal import format_hours, log, progress_bar, shows_bars

_STEPS_LOGGED_AT_ONCE = 50
_LOSS_SHOWN_EVERY_S = 0.5
_IN_AN_EPOCHS_LINE = {
    "train_loss": "loss",
    "validation_loss": "validation loss",
    "validation_roc_auc": "ROC-AUC",
    "validation_balanced_accuracy": "balanced accuracy",
}


def _step_loss(trainer: Trainer, outputs: Any) -> Tensor | None:
    """Return a training step's loss, undoing Lightning's division among the batches that are accumulated."""
    if not outputs or "loss" not in outputs:
        return None
    return outputs["loss"].detach().float() * trainer.accumulate_grad_batches


class SeedEachEpoch(Callback):
    """Seeds the augmentation by the epoch, so that a resumed training repeats an unbroken one."""

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        rng = np.random.default_rng([module.seed, trainer.current_epoch, trainer.global_rank])
        torch.manual_seed(int(rng.integers(2**31)))


class LogMetrics(Callback):
    """Computes each epoch's loss and validation metrics, and a test's metrics, for the module to log.

    Those of a training are also appended to `module.history`.
    """

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.losses: list[Tensor] = []  # of this epoch's steps
        self.validation: dict[str, float] = {}
        module.step_outputs.clear()  # of a Tuner's trials, which run without callbacks

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if (loss := _step_loss(trainer, outputs)) is not None:
            self.losses.append(loss)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if self.losses:
            loss = float(np.mean(from_all(float(torch.stack(self.losses).mean()))))
            module.epoch_metrics = {"train_loss": loss}
            module.history.append({"epoch": trainer.current_epoch + 1, "train_loss": loss, **self.validation})
            self.losses.clear()

    def _take_outputs(self, module: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the probabilities, labels and rows of this epoch's validation or test steps."""
        nothing = torch.zeros(0, len(module.card.classes)), torch.zeros(0, dtype=torch.int64), np.zeros(0, int)
        probabilities, labels, rows = zip(*(module.step_outputs or [nothing]), strict=True)
        module.step_outputs.clear()
        return torch.cat(probabilities).cpu().numpy(), torch.cat(labels).cpu().numpy(), np.concatenate(rows)

    def on_validation_epoch_end(self, trainer: Trainer, module: Any) -> None:
        probabilities, labels, _ = self._take_outputs(module)
        is_scored = ~np.isnan(probabilities[:, 0])
        if is_scored.any() and not trainer.sanity_checking:
            self.validation = validation_metrics(probabilities[is_scored], labels[is_scored])
            module.epoch_metrics = self.validation | {"val_loss": self.validation["validation_loss"]}

    def on_test_epoch_end(self, trainer: Trainer, module: Any) -> None:
        probabilities, labels, rows = map(np.concatenate, zip(*from_all(self._take_outputs(module)), strict=True))
        data = find_datamodule(trainer, trainer.test_dataloaders)
        if data and np.isin(rows, data.fold.test).all():
            log_new_problems(data.windows.recordings)
        else:  # the loader is the user's own, so nothing is known of the windows' times
            data = None
        metrics = metrics_of_test(data, module.card.decision, rows, probabilities, labels)
        has_seizures = not np.isnan(metrics.get("test_seizures_found", np.nan))
        warnings = [chance_warning(metrics.get("test_chance_p_value"), has_seizures)]
        warnings.append(endless_alarm_warning(metrics.get("test_seizure_free_time_in_alarm")))
        for warning in filter(None, warnings):
            log.warning("%s", warning)
        module.epoch_metrics = metrics

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault("ictal", {})["history"] = module.history

    def on_load_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        module.history = checkpoint.get("ictal", {}).get("history", module.history)


class KeepWeights(Callback):
    """Ends a `fit` with the weights that `train.keep` asks for, the same in every process."""

    best: dict[str, Any] = {"loss": math.inf, "weights": None}  # noqa: RUF012  (it is replaced, never changed)

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        self.best = KeepWeights.best

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        loss = float(trainer.callback_metrics.get("validation_loss", math.inf))
        if module.config.train.keep == "best" and not trainer.sanity_checking and loss < self.best["loss"]:
            weights = {name: tensor.to("cpu", copy=True) for name, tensor in module.model.state_dict().items()}
            self.best = {"loss": loss, "weights": weights}

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        weights = self.best["weights"] or module.model.state_dict()
        if trainer.world_size > 1:  # processes differ in their BatchNorm statistics, and the first one's are saved
            on_cpu = {name: tensor.cpu() for name, tensor in weights.items()}
            weights = from_all(on_cpu if trainer.is_global_zero else None)[0]
        module.model.load_state_dict(weights)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault("ictal", {})["best"] = self.best

    def on_load_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        self.best = checkpoint.get("ictal", {}).get("best", self.best)


class LogSteps(Callback):
    """Gives every logger the settings, and TensorBoard some first images and each step's loss and learning rate.

    Other loggers get no steps, as they may send each value over the network.
    """

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.unlogged: list[tuple[int, float, Tensor]] = []
        if trainer.is_global_zero:
            log_settings(trainer.loggers, module.config)

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, batch_idx: int) -> None:
        self.rate = trainer.optimizers[0].param_groups[0]["lr"] if trainer.optimizers else math.nan
        if trainer.global_step == 0:
            log_images(trainer.loggers, module.model, batch)

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if (loss := _step_loss(trainer, outputs)) is not None:
            self.unlogged.append((trainer.global_step, self.rate, loss))
        if len(self.unlogged) >= _STEPS_LOGGED_AT_ONCE:  # several at once, as reading a loss waits for the GPU
            self.on_train_epoch_end(trainer, module)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        for board in tensorboards(trainer.loggers) if self.unlogged else []:
            steps, rates, losses = zip(*self.unlogged, strict=True)
            for step, rate, loss in zip(steps, rates, torch.stack(losses).tolist(), strict=True):
                board.add_scalar("step/loss", loss, step)
                board.add_scalar("step/learning_rate", rate, step)
        self.unlogged = []


class SaveForResuming(Callback):
    """Writes a checkpoint to `path` after each epoch, from which `evaluate` and `train` go on after a stop."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault("ictal", {})["processes"] = trainer.world_size

    def on_load_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        if (processes := checkpoint["ictal"]["processes"]) != trainer.world_size:
            raise IctalError(
                f"{self.path}: this training began with {processes} process(es), and now there are "
                f"{trainer.world_size}. Start it as before, or delete that file to repeat this training alone."
            )


class ShowProgress(Callback):
    """Shows one bar over all steps, with the loss. Where no terminal shows bars, it logs a line for each epoch."""

    bar: Any = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        total = int(trainer.estimated_stepping_batches) if (trainer.max_epochs or 0) > 0 else None
        self.bar = progress_bar(None, "training", total=total, initial=trainer.global_step, unit="step")
        self.first_step = trainer.global_step
        self.started = self.loss_shown = time.perf_counter()

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        self.epoch_started = time.perf_counter()
        self.n_windows = 0

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.n_windows += len(batch[-1]) * trainer.world_size
        is_due = batch_idx == 0 or time.perf_counter() - self.loss_shown > _LOSS_SHOWN_EVERY_S  # it waits for the GPU
        if is_due and (loss := _step_loss(trainer, outputs)) is not None:
            self.loss_shown = time.perf_counter()
            self.bar.set_postfix_str(f"loss {float(loss):.3f}", False)
        self.bar.update(trainer.global_step - self.bar.n)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if shows_bars() or trainer.global_step == self.first_step or not module.history:
            return
        now = time.perf_counter()
        record = module.history[-1]
        parts = [f"{label} {record[name]:.3f}" for name, label in _IN_AN_EPOCHS_LINE.items() if name in record]
        parts.append(f"{self.n_windows / (now - self.epoch_started):,.0f} windows a second")
        if self.bar.total:
            step_s = (now - self.started) / (trainer.global_step - self.first_step)
            parts.append(f"{format_hours((self.bar.total - trainer.global_step) * step_s / 3600)} left")
        log.info("Epoch %d of %d: %s", record["epoch"], trainer.max_epochs, ", ".join(parts))

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.bar.close()

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        if self.bar is not None:
            self.bar.close()


def standard_callbacks(present: list[Callback]) -> list[Callback]:
    """Make those of the callbacks that every training of a `Classifier` has which are not `present` yet."""
    kinds = (SeedEachEpoch, LogMetrics, KeepWeights, LogSteps)
    return [kind() for kind in kinds if kind not in map(type, present)]


def custom_callbacks(config: Config) -> list[Callback]:
    """Make the callbacks of `train.callbacks` anew, for one training."""
    options = config.train.callback_options
    if strays := sorted(set(options) - set(config.train.callbacks)):
        raise IctalError(f"train.callback_options: {strays[0]} is not among train.callbacks. Give each by its name.")
    callbacks = []
    for name in config.train.callbacks:
        callbacks.append(build_plugin("train.callbacks", name, {}, options.get(name, {})))
        if not isinstance(callbacks[-1], Callback):
            raise IctalError(f"train.callbacks: {name} is no callback. It must be a subclass of lightning.Callback.")
    return callbacks
