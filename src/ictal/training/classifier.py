"""The LightningModule that trains every network."""

import copy
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor, nn

from ictal.core.distributed import from_all
from ictal.core.errors import IctalError
from ictal.core.files import PathLike
from ictal.core.loading import ConfigLike, Overrides, load_config
from ictal.core.plugins import PluginName, find_plugin
from ictal.core.terminal import log
from ictal.data.problems import announce
from ictal.detection.card import ModelCard
from ictal.metrics.thresholds import Validation
from ictal.models.build import trusted_config
from ictal.models.checkpoints import CHECKPOINT_FORMAT, load_module_weights, read_weights, refuse_edited_code
from ictal.models.initial_weights import keep_statistics, origin_of
from ictal.models.networks import NetworkLike
from ictal.models.window_models import ThroughForward, WindowModel
from ictal.runs.caveats import chance_warning, endless_alarm_warning
from ictal.training import steps
from ictal.training.assembly import (
    OwnParts,
    blank_card,
    card_for_data,
    needs_data_to_build,
    new_model,
    own_callbacks,
    require_same_input,
    training_seed,
    with_network,
)
from ictal.training.batches import Batch, OrderedBatches, inputs_and_labels
from ictal.training.cross_validation import FoldConfig
from ictal.training.cuda_graph import Replay, why_not_ours
from ictal.training.datamodule import DataModule
from ictal.training.devices import choose_hardware, require_usable_precision
from ictal.training.optimizers import make_optimiser, rate_factor, total_steps
from ictal.training.predict import score_rows
from ictal.training.tracking import StepRecord, log_images, log_settings, log_steps, metrics_of_test, validation_metrics
from ictal.transforms.precision import make_matmul_flags_agree, without_tf32

_STEPS_LOGGED_AT_ONCE = 50


class _OfTheClassOnly(classmethod):
    """A class method that gives a new object. Called on one that exists, it would only seem to change that."""

    def __get__(self, instance: Any, owner: Any = None) -> Callable[..., Any]:
        def refuse(*_: Any, **__: Any) -> None:
            name = f"{type(instance).__name__}.{self.__func__.__name__}"
            raise TypeError(f"{name} gives a new module, and leaves this one as it is. Write module = {name}(...).")

        return super().__get__(None, owner) if instance is None else refuse


def _owner_of(loaders: Any) -> DataModule | None:
    """The DataModule that a Trainer's loader, or its data set, comes from."""
    loader = loaders[0] if isinstance(loaders, list | tuple) and loaders else loaders
    dataset = getattr(loader, "dataset", None)
    while isinstance(dataset, torch.utils.data.Subset):
        dataset = dataset.dataset
    return getattr(dataset, "owner", None)


class Classifier(LightningModule):
    """A network with its transform, augmentation and optimiser, for any Lightning `Trainer`.

    It logs `train_loss`, then `validation_loss` (also as `val_loss`), `validation_roc_auc` and
    `validation_balanced_accuracy`, and in a test `test_` figures. Called on a batch's inputs, it gives logits.
    What a subclass overrides is what runs, here and under `evaluate` and `train`.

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
        make_matmul_flags_agree()
        self.config = with_network(load_config(config, overrides), network)
        has_own_forward = type(self).forward is not Classifier.forward
        if type(self) is not Classifier:
            self.config.train.module = PluginName.of(type(self))
        self.card = blank_card(self.config)
        self.card.has_own_forward = has_own_forward
        self.history: list[dict[str, float]] = []
        self.resume_file: Path | None = None
        self.own_parts: OwnParts | None = None  # made only for a training, as a stored model needs none of them
        self._initial: list[WindowModel | None] = [None]  # in a list, to stay out of the checkpoints
        self._replay: Replay | None = None
        self._seed = config.training_seed if isinstance(config, FoldConfig) else training_seed(self.config)
        self._best: dict[str, Any] = {"loss": math.inf, "weights": None}
        self._losses: list[Tensor] = []  # of this epoch's steps
        self._unlogged: list[StepRecord] = []
        self._scored: list[tuple[Tensor, Tensor]] = []
        self._rate = math.nan  # the learning rate of the step at hand
        self._metrics: dict[str, float] = {}
        self._training_device: torch.device | None = None
        if not needs_data_to_build(self.card):
            self.build_for(self.card)

    def build_for(self, card: ModelCard) -> None:
        """Take this card, and build the model if only a card could say how."""
        self.card = card
        if not hasattr(self, "model"):
            self.model = new_model(self.config, card, self._seed)

    @property
    def scorer(self) -> nn.Module:
        """What is trained, scored and exported: the model, through the subclass's `forward` if it has one."""
        if self.card.has_own_forward and isinstance(self.model, WindowModel):
            return ThroughForward(self, self.config, len(self.card.classes))
        return self.model

    def exportable(self) -> nn.Module:
        """A copy of that on the CPU, in evaluation mode."""
        return copy.deepcopy(self.scorer).cpu().eval()

    @property
    def learning_rate(self) -> float:
        """`train.learning_rate`, as it has followed an automatic batch. Lightning's Tuner may change it."""
        return self.config.train.learning_rate * rate_factor(self._data)

    @learning_rate.setter
    def learning_rate(self, rate: float) -> None:
        self.config.train.learning_rate = self.card.config.train.learning_rate = float(rate) / rate_factor(self._data)

    @property
    def _data(self) -> DataModule | None:
        """Also where the Trainer was given only its loaders."""
        trainer = self._trainer
        if trainer is None:
            return None
        data = getattr(trainer, "datamodule", None)
        if isinstance(data, DataModule):
            return data
        return _owner_of(trainer.test_dataloaders if trainer.testing else trainer.train_dataloader)

    def prepare_training(self, n_classes: int) -> None:
        """Make the loss and the augmentation that the config names, and try them."""
        if self.config.model.has_heads:
            raise IctalError(
                "A model with model.amplitude_head or model.coupling_head only scores. Set both to 0; "
                "with --init, such a model gives its network as a start."
            )
        if self.own_parts is None and (self.config.train.loss or self.config.augment.extra):
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(self._seed)
                self.own_parts = OwnParts(self.config, n_classes).to(self.device)

    def fit_to(self, data: DataModule) -> None:
        """Note what it is about to learn from."""
        data.require_labels()
        require_same_input(self.config, data.config, is_training=True)
        self.build_for(card_for_data(self.config, self.card, data))

    def setup(self, stage: str) -> None:
        require_usable_precision(self.trainer.precision)
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, DataModule) and stage == "fit":
            self.fit_to(data)
        elif isinstance(data, DataModule):
            require_same_input(self.config, data.config, is_training=False)
            if not hasattr(self, "model"):
                self.build_for(card_for_data(self.config, self.card, data))
        if stage == "fit":
            self.prepare_training(len(self.card.classes))
            if not any(layer.training for layer in self.model.modules()):  # as `load_from_checkpoint` leaves it
                self.train()

    def configure_callbacks(self) -> Any:
        """Those of `train.callbacks`, in a Trainer of the user's. Ours has them already."""
        is_wanted = self.trainer.state.fn == "fit" and not self.resume_file
        return own_callbacks(self.config) if is_wanted else []

    def forward(self, *inputs: Tensor) -> Tensor:
        return steps.logits(self.model, list(inputs))

    def forward_features(self, *inputs: Tensor) -> Tensor:
        """The embeddings of a batch's inputs: what the network's last layer is given. Gradients flow through them.

        Args:
            inputs: As for a call of the module: windows, and perhaps their baselines.

        Returns:
            `[batch, features]`.

        Example:
            >>> ictal.Classifier("detection").forward_features(torch.randn(3, 18, 1280) * 30).shape
            torch.Size([3, 256])
        """
        return steps.embeddings(self.model, list(inputs))

    def _window_losses_of(self, *tensors: Tensor) -> Tensor:
        """`[batch]`, from a batch's inputs and then its labels."""
        *inputs, labels = tensors
        arguments = self.scorer, self.config, inputs, labels, self.own_parts, self._initial[0]
        if not self.config.train.compile:
            return steps.training_losses(*arguments)
        accumulates = self._trainer is not None and self.trainer.accumulate_grad_batches > 1
        with without_tf32(labels.device):
            losses = steps.compiled_losses(labels.device.type, accumulates)(*arguments)
        return losses.clone()  # a CUDA graph writes over its output at the next step

    def replay_steps(self) -> None:
        """From now on, as a CUDA graph where that is safe. Each loss must be followed by its backward pass."""
        accumulates = self._trainer is not None and self.trainer.accumulate_grad_batches > 1
        reason = "gradients are accumulated" if accumulates else why_not_ours(self.config)
        if not reason and not self.config.train.compile:
            self._replay = Replay(self.model, self._window_losses_of)
        elif reason and self.device.type == "cuda":
            log.info("Steps are not replayed as a CUDA graph, as %s", reason)

    def loss(self, batch: Batch | Sequence[Tensor]) -> Tensor:
        """A training batch's loss after augmentation. `fit` minimises this, and so may a loop of your own."""
        self.prepare_training(len(self.card.classes))
        inputs, labels = inputs_and_labels(batch)
        return (self._replay or self._window_losses_of)(*inputs, labels).mean()

    def __getstate__(self) -> dict[str, Any]:
        """A copy, such as a callback's for averaging weights, has other memory than the graph reads."""
        return super().__getstate__() | {"_replay": None}

    def configure_optimizers(self) -> Any:
        return make_optimiser(self, self.config, self.learning_rate, lambda: total_steps(self, self.config, self._data))

    def on_train_start(self) -> None:
        self._training_device = self.device
        if data := self._data:
            self.fit_to(data)
        origin = origin_of(self.config)
        if origin and origin.is_fine_tuning:
            keep_statistics(self.model)
            initial = origin.frozen_like(self.model)
            self._initial = [initial if isinstance(initial, WindowModel) else None]
        if self.trainer.is_global_zero:
            log_settings(self.loggers, self.config)
        self.replay_steps()

    def on_train_end(self) -> None:
        log_steps(self.loggers, self._unlogged)
        self._unlogged = []
        self._initial = [None]
        self._replay = None

    def on_train_epoch_start(self) -> None:
        rng = np.random.default_rng([self._seed, self.current_epoch, self.global_rank])
        torch.manual_seed(int(rng.integers(2**31)))
        self._losses.clear()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        optimisers = self.trainer.optimizers
        self._rate = optimisers[0].param_groups[0]["lr"] if optimisers else math.nan

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        if self.global_step == 0:
            log_images(self.loggers, self.model, batch)
        return self.loss(batch)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if outputs and "loss" in outputs:  # Lightning has divided it among the batches that are accumulated
            self._losses.append(outputs["loss"].detach().float() * self.trainer.accumulate_grad_batches)
            self._unlogged.append(StepRecord(self.global_step, self._losses[-1], self._rate))
        if len(self._unlogged) >= _STEPS_LOGGED_AT_ONCE or self.trainer.is_last_batch:
            log_steps(self.loggers, self._unlogged)  # several at once, as reading a loss waits for the GPU
            self._unlogged = []

    def on_train_epoch_end(self) -> None:
        if self._losses:
            loss = float(np.mean(from_all(float(torch.stack(self._losses).mean()))))
            self.log("train_loss", loss, prog_bar=True, sync_dist=True)
            self.history.append({"epoch": self.current_epoch + 1, "train_loss": loss, **self._metrics})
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
        self._scored.append((steps.probabilities(self.scorer, inputs), labels))

    def on_test_start(self) -> None:
        """Only now has any `ckpt_path` been read, and with it the people whom the weights have seen."""
        if not (data := self._data):
            return
        data.require_labels()
        is_unseen = np.isin(data.windows.patient_of(data.fold.test), list(data.unseen_patients))
        self.card.provenance.refuse_as_test(data.windows, data.fold.test[is_unseen], "The model")

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def predict_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        """Calibrated probabilities `[batch, classes]`, before any smoothing; NaN for a window without signal."""
        raw = steps.probabilities(self.scorer, inputs_and_labels(batch)[0])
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
        self._metrics = validation_metrics(probabilities, labels)
        loss = self._metrics["validation_loss"]
        self.log_dict(self._metrics, sync_dist=True)
        self.log("val_loss", loss, prog_bar=True, logger=False, sync_dist=True)
        if self.config.train.keep == "best" and loss < self._best["loss"]:
            weights = {name: tensor.to("cpu", copy=True) for name, tensor in self.model.state_dict().items()}
            self._best = {"loss": loss, "weights": weights}

    def on_test_epoch_end(self) -> None:
        probabilities, labels = self._take_scored()
        has_our_order = isinstance(getattr(self.trainer.test_dataloaders, "dataset", None), OrderedBatches)
        data = self._data if has_our_order else None
        rows = np.arange(len(labels))
        if data:
            rows = data.test_batches().rows[: len(labels)]
            announce(data.windows.recordings)
        gathered = map(np.concatenate, zip(*from_all((rows, probabilities, labels)), strict=True))
        metrics = metrics_of_test(data, self.card.decision, *gathered)
        warnings = [chance_warning(metrics.get("test_chance_p_value"))]
        warnings.append(endless_alarm_warning(metrics.get("test_seizure_free_time_in_alarm")))
        for warning in filter(None, warnings):
            log.warning("%s", warning)
        self.log_dict(metrics, sync_dist=True)

    def _score_on_best_device(self, data: DataModule, rows: np.ndarray) -> np.ndarray:
        """Lightning moves a module back to the CPU after training."""
        home = self.device
        device = home
        if home.type == "cpu":
            device = self._training_device or choose_hardware(self.config).device
        try:
            return score_rows(self.to(device).scorer, data, rows, device)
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
        validation = Validation(
            self.config, data.split_kind, data.windows, rows, self._score_on_best_device(data, rows)
        )
        self.card.decision = validation.choose()
        self.card.curve = validation.curve(self.card.decision)
        self.card.provenance.add_training(data.windows, rows)
        return self.card.decision.threshold

    def to_onnx(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise IctalError("to_onnx would leave out the card and the threshold. Call ictal.export(module, 'model.onnx').")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = {"history": self.history, "best": self._best, "processes": self.trainer.world_size}
        checkpoint.update(format_version=CHECKPOINT_FORMAT, card=self.card.to_json(), ictal=state)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """The card comes back with the weights: their threshold, and the people whom they have seen."""
        state = checkpoint.get("ictal", {"history": self.history, "best": self._best})  # a run's has none
        weights = checkpoint["state_dict"]
        if not any(name.startswith("model.") for name in weights):
            checkpoint["state_dict"] = weights = {f"model.{name}": own for name, own in weights.items()}
        now = self.trainer.world_size
        if self.resume_file and state["processes"] != now:
            raise IctalError(
                f"{self.resume_file}: this training began with {state['processes']} process(es), and now there "
                f"are {now}. Start it as before, or delete that file to repeat this training alone."
            )
        self.history = state["history"]
        self._best = state["best"]
        stored = ModelCard.from_json(checkpoint["card"], "The checkpoint")
        require_same_input(self.config, stored.config, is_training=False, whose="the checkpoint")
        if self.trainer.state.fn == "fit":
            self.card.provenance.inherit(stored.provenance)
            return
        self.card = stored.model_copy(update={"config": self.config, "has_own_forward": self.card.has_own_forward})
        if self.own_parts is None:  # only a training has a use for theirs
            checkpoint["state_dict"] = {name: own for name, own in weights.items() if not name.startswith("own_parts.")}

    @_OfTheClassOnly
    def load_from_checkpoint(  # type: ignore[override]
        cls: Any,
        checkpoint_path: PathLike,
        map_location: Any = None,
        *,
        network: NetworkLike | None = None,
        trust_code: bool = False,
        **lightning_options: Any,
    ) -> "Classifier":
        """Open a Trainer's checkpoint, a run's `model.ckpt` or an exported ONNX file. No stored code is run.

        Args:
            checkpoint_path: The file.
            map_location: A device to move the module to; by default it is on the CPU.
            network: Your own network again, if the model has one.
            trust_code: Import the code that the file names instead.
            lightning_options: `strict` and `weights_only` are accepted; both always hold.

        Returns:
            The module, in evaluation mode until it is fitted again, with any threshold that was chosen before saving.

        Example:
            >>> ictal.Classifier.load_from_checkpoint("runs/all/folds/0/model.ckpt").card.classes
            ['background', 'seizure']
        """
        path = Path(checkpoint_path)
        weights, card = read_weights(path)
        given = {"model.name": network, "train.module": None if cls is Classifier else cls}
        config = trusted_config(card, path, given, trust_code)
        kind = cls
        if card.has_own_forward and config.train.module:
            kind = find_plugin("train.module", config.train.module)
        module = kind(config)
        module.build_for(
            card.model_copy(update={"config": module.config, "has_own_forward": module.card.has_own_forward})
        )
        load_module_weights(module, weights, path)
        refuse_edited_code(path, module.scorer, card)
        return module.to(map_location if isinstance(map_location, str | torch.device) else "cpu").eval()
