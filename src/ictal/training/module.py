"""The LightningModule that trains every network."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor, nn

from ictal.base.errors import IctalError, some
from ictal.base.files import PathLike
from ictal.base.processes import from_all
from ictal.base.terminal import log
from ictal.config.loading import ConfigLike, Overrides, load_config
from ictal.decisions.choosing import Validation
from ictal.evaluation.limits import endless_alarm_warning
from ictal.models.building import require_trust
from ictal.models.checkpoints import CHECKPOINT_FORMAT, load_weights, read_weights
from ictal.models.classifier import WindowClassifier
from ictal.models.fine_tuning import initial_detector, is_further_training, keep_statistics
from ictal.models.networks import NetworkLike
from ictal.recordings.problems import announce
from ictal.training import steps
from ictal.training.assembly import (
    blank_card,
    card_for_data,
    needs_data_to_build,
    new_model,
    require_same_input,
    with_network,
)
from ictal.training.batches import Batch, inputs_and_labels
from ictal.training.datamodule import DataModule
from ictal.training.figures import test_figures, validation_figures
from ictal.training.hardware import choose_hardware
from ictal.training.schedule import make_optimiser
from ictal.training.scoring import score_rows
from ictal.training.tracking import log_images, log_settings
from ictal.transforms.precision import without_tf32


class Classifier(LightningModule):
    """A network with its transform, augmentation and optimiser, for any Lightning `Trainer`.

    It logs `train_loss`, then `validation_loss` (also as `val_loss`), `validation_roc_auc` and
    `validation_balanced_accuracy`, and in a test `test_` figures. Called on a batch's inputs, it gives logits.

    Args:
        config: A shipped name, a YAML path, a mapping, or what `load_config` returned.
        network: A torch module from `[batch, *data.planes_shape]` to logits, or a class or function that makes
            one. By default, the config's `model.name`. With `model.input: waveform` it takes
            `[batch, channels, samples]`.
        overrides: Config values by dotted key.

    Returns:
        The module. Its checkpoints go to `ictal.export` and `Classifier.load_from_checkpoint`.

    Example:
        >>> data = ictal.DataModule("detection", "my-eeg", folds=2)
        >>> module = ictal.Classifier("detection")
        >>> lightning.Trainer(max_steps=2, logger=False, enable_checkpointing=False).fit(module, datamodule=data)
        >>> threshold = module.choose_threshold(data)
    """

    model: nn.Module

    def __init__(
        self, config: ConfigLike = "detection", network: NetworkLike | None = None, *, overrides: Overrides = None
    ) -> None:
        super().__init__()
        self.config = with_network(load_config(config, overrides), network)
        self.card = blank_card(self.config)
        self.history: list[dict[str, float]] = []
        self.resume_file: Path | None = None
        self._given = [network]  # in a list, or torch would register it twice
        self._initial: list[WindowClassifier | None] = [None]  # in a list, to stay out of the checkpoints
        self._seed = torch.initial_seed() % 2**31
        self._best: dict[str, Any] = {"loss": math.inf, "weights": None}
        self._losses: list[Tensor] = []
        self._scored: list[tuple[Tensor, Tensor]] = []
        self._figures: dict[str, float] = {}
        self._training_device: torch.device | None = None
        if not needs_data_to_build(self.card):
            self.model = new_model(self.config, self.card, network)

    @property
    def _data(self) -> DataModule | None:
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, DataModule) else None

    def setup(self, stage: str) -> None:
        if not (data := self._data):
            return
        require_same_input(self.config, data.config, is_training=stage == "fit")
        known = data.windows.patients_among(self.card.provenance.trained_people, data.fold.test)
        if stage == "test" and (seen := set(known) & data.unseen_patients):
            raise IctalError(
                f"The model was trained on {some(sorted(seen))}, so they cannot test it. Use its own fold."
            )
        if stage == "fit" or not hasattr(self, "model"):
            self.fit_to(data)

    def fit_to(self, data: DataModule) -> None:
        """Note what it is about to learn from, and build the model if only the data could say how."""
        self.card = card_for_data(self.card, data)
        if not hasattr(self, "model"):
            self.model = new_model(self.config, self.card, self._given[0])

    def forward(self, *inputs: Tensor) -> Tensor:
        return steps.logits(self.model, list(inputs))

    def _window_losses(self, batch: Batch | Sequence[Tensor]) -> Tensor:
        inputs, labels = inputs_and_labels(batch)
        initial = self._initial[0]
        if not self.config.train.compile:
            return steps.training_losses(self.model, self.config, inputs, labels, initial)
        with without_tf32(labels.device):
            losses = steps.compiled_losses(labels.device.type)(self.model, self.config, inputs, labels, initial)
        return losses.clone()  # a CUDA graph writes over its output at the next step

    def loss(self, batch: Batch | Sequence[Tensor]) -> Tensor:
        """A training batch's loss after augmentation, for a loop of your own."""
        return self._window_losses(batch).mean()

    def configure_optimizers(self) -> Any:
        return make_optimiser(self, self.config, self._data)

    def on_train_start(self) -> None:
        self._training_device = self.device
        if is_further_training(self.config):
            keep_statistics(self.model)
            self._initial = [initial_detector(self.model, self.config)]
        if self.trainer.is_global_zero:
            log_settings(self.loggers, self.config)

    def on_train_end(self) -> None:
        self._initial = [None]

    def on_train_epoch_start(self) -> None:
        rng = np.random.default_rng([self._seed, self.current_epoch, self.global_rank])
        torch.manual_seed(int(rng.integers(2**31)))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        if self.global_step == 0:
            log_images(self.loggers, self.model, batch)
        losses = self._window_losses(batch)
        self._losses.append(losses.detach())
        return losses.mean()

    def on_train_epoch_end(self) -> None:
        if not self._losses:
            return
        losses = np.stack(from_all(torch.cat(self._losses).cpu().numpy()))
        if self._data and self.config.train.mining:
            by_process = losses.reshape(len(losses), len(self._losses), -1)
            self._data.sampler.remember(by_process.swapaxes(0, 1))
        self._losses.clear()
        self.log("train_loss", float(losses.mean()), prog_bar=True, sync_dist=True)
        self.history.append({"epoch": self.current_epoch + 1, "train_loss": float(losses.mean()), **self._figures})
        if self.resume_file:
            self.trainer.save_checkpoint(self.resume_file, weights_only=False)

    def on_fit_end(self) -> None:
        """Processes differ in their BatchNorm statistics. The first one's are saved, so they are the model."""
        weights = self._best["weights"] or self.model.state_dict()
        if self.trainer.world_size > 1:
            own = None
            if self.global_rank == 0:
                own = {name: value.cpu() for name, value in weights.items()}
            weights = from_all(own)[0]
        self.model.load_state_dict(weights)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        inputs, labels = inputs_and_labels(batch)
        self._scored.append((steps.probabilities(self.model, inputs), labels))

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def predict_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        """Calibrated probabilities `[batch, classes]`, before any smoothing; NaN for a window without signal."""
        raw = steps.probabilities(self.model, inputs_and_labels(batch)[0])
        return torch.from_numpy(self.card.decision.calibrated(raw.cpu().numpy())).float()

    def _take_scored(self) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities and labels of all batches since the last call."""
        if not self._scored:
            return np.zeros((0, len(self.card.classes)), np.float32), np.zeros(0, np.int64)
        probabilities, labels = zip(*self._scored, strict=True)
        self._scored.clear()
        return torch.cat(probabilities).cpu().numpy(), torch.cat(labels).cpu().numpy()

    def on_validation_epoch_end(self) -> None:
        probabilities, labels = self._take_scored()
        is_scored = ~np.isnan(probabilities[:, 0])
        probabilities = probabilities[is_scored]
        labels = labels[is_scored]
        if not len(labels) or self.trainer.sanity_checking:
            return
        self._figures = validation_figures(probabilities, labels)
        loss = self._figures["validation_loss"]
        self.log_dict(self._figures, sync_dist=True)
        self.log("val_loss", loss, prog_bar=True, logger=False, sync_dist=True)
        if self.config.train.keep == "best" and loss < self._best["loss"]:
            weights = {name: tensor.to("cpu", copy=True) for name, tensor in self.model.state_dict().items()}
            self._best = {"loss": loss, "weights": weights}

    def on_test_epoch_end(self) -> None:
        probabilities, labels = self._take_scored()
        data = self._data
        rows = np.arange(len(labels))
        if data:
            rows = data.test_batches().rows[: len(labels)]
            announce(data.windows.recordings)
        gathered = map(np.concatenate, zip(*from_all((rows, probabilities, labels)), strict=True))
        figures = test_figures(data, self.card.decision, *gathered)
        if warning := endless_alarm_warning(figures.get("test_seizure_free_time_in_alarm")):
            log.warning("%s", warning)
        self.log_dict(figures, sync_dist=True)

    def _score_on_best_device(self, data: DataModule, rows: np.ndarray) -> np.ndarray:
        """Lightning moves a module back to the CPU after training."""
        home = self.device
        device = home
        if home.type == "cpu":
            device = self._training_device or choose_hardware(self.config).device
        try:
            return score_rows(self.to(device).model, data, rows, device)
        finally:
            self.to(home)

    def choose_threshold(self, data: DataModule) -> float:
        """Choose calibration, smoothing and threshold on `data`'s validation side, and keep them with the model.

        Args:
            data: The fold that this model was trained on.

        Returns:
            The threshold. It meets `decision.false_alarms_per_day` if the validation side has the hours for that.

        Example:
            >>> data, module = ictal.DataModule("detection", "my-eeg", folds=2), ictal.Classifier("detection")
            >>> 0 < module.choose_threshold(data) <= 1
            True
        """
        require_same_input(self.config, data.config, is_training=False)
        rows = data.fold.validation
        if not len(rows):
            raise IctalError("This data has no validation side. Set split.validation above 0, or add patients.")
        validation = Validation(self.config, data.split, data.windows, rows, self._score_on_best_device(data, rows))
        self.card.decision = validation.choose()
        self.card.curve = validation.curve(self.card.decision)
        self.card.provenance.add_training(data.windows.people_in(rows))
        return self.card.decision.threshold

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = {"history": self.history, "best": self._best, "processes": self.trainer.world_size}
        checkpoint.update(format_version=CHECKPOINT_FORMAT, card=self.card.to_json(), ictal=state)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint["ictal"]
        now = self.trainer.world_size
        if self.resume_file and state.get("processes", now) != now:
            raise IctalError(
                f"{self.resume_file}: this training began with {state['processes']} process(es), and now there "
                f"are {now}. Start it as before, or delete that file to repeat this training alone."
            )
        self.history = state["history"]
        self._best = state["best"]

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: PathLike,
        map_location: Any = None,
        *,
        network: NetworkLike | None = None,
        trust_code: bool = False,
        **lightning_options: Any,
    ) -> Self:
        """Open a Trainer's checkpoint, a run's `model.ckpt` or an exported ONNX file. No stored code is run.

        Args:
            checkpoint_path: The file.
            map_location: A device to move the module to; by default it is on the CPU.
            network: Your own network again, if the model has one.
            trust_code: Import the network that the file names instead.
            lightning_options: `strict` and `weights_only` are accepted; both always hold.

        Returns:
            The module, in evaluation mode, with any threshold that was chosen before it was saved.

        Example:
            >>> ictal.Classifier.load_from_checkpoint("runs/all/folds/0/model.ckpt").card.classes
            ['background', 'seizure']
        """
        path = Path(checkpoint_path)
        weights, card = read_weights(path)
        require_trust(card, path, network, trust_code)
        module = cls(card.config, network if card.config.model.names_code else None)
        module.card = card
        if not hasattr(module, "model"):
            module.model = new_model(module.config, card, network)
        load_weights(module.model, weights, path)
        return module.to(map_location if isinstance(map_location, str | torch.device) else "cpu").eval()
