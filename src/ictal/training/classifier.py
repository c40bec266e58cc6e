"""`ictal.Classifier`: the LightningModule that trains every network.

`steps.py` has what its steps compute, `optimizers.py` its optimiser, and `callbacks.py` all that happens around them.
"""

import copy
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import torch
from lightning import Callback, LightningModule
from torch import Tensor, nn

from ictal.config.loading import ConfigLike, Overrides, load_config
from ictal.config.plugins import PluginName, find_plugin
from ictal.config.schema import Config, Marker
from ictal.data.montage import channel_names
from ictal.inference.decision import Decision
from ictal.metrics.thresholds import Validation
from ictal.models.build import make_model, trusted_config
from ictal.models.card import ModelCard
from ictal.models.checkpoints import CHECKPOINT_FORMAT, load_weights, read_weights, refuse_edited_code
from ictal.models.initial_weights import (
    fitted_to_init,
    inherited_provenance,
    initial_model,
    keep_statistics,
    model_to_fine_tune,
)
from ictal.models.networks import NetworkLike
from ictal.models.resnet import image_layout
from ictal.models.weights import with_classifier_names
from ictal.models.window_models import SIGNAL_NDIM, ImageModel, ThroughForward, WindowModel
from ictal.splits.base import fold_seed
from ictal.tasks import task_of
from ictal.training import steps
from ictal.training.batches import Batch, inputs_and_labels, model_inputs
from ictal.training.callbacks import SaveForResuming, custom_callbacks, standard_callbacks
from ictal.training.cross_validation import FoldConfig, fold_card
from ictal.training.datamodule import DataModule, find_datamodule
from ictal.training.devices import choose_hardware, require_usable_precision
from ictal.training.optimizers import make_optimizer, rate_factor
from ictal.training.predict import predict
from ictal.transforms.precision import make_matmul_flags_agree, without_tf32
from ictal.utils.errors import IctalError
from ictal.utils.files import PathLike


class _ClassOnlyMethod(classmethod):
    """A class method that gives a new object. Called on one that exists, it would only seem to change that."""

    def __get__(self, instance: Any, owner: Any = None) -> Callable[..., Any]:
        def refuse(*_: Any, **__: Any) -> None:
            name = f"{type(instance).__name__}.{self.__func__.__name__}"
            raise TypeError(f"{name} gives a new module, and leaves this one as it is. Write module = {name}(...).")

        return super().__get__(None, owner) if instance is None else refuse


class Classifier(LightningModule):
    """A network with its transform, augmentation and optimiser, for any Lightning `Trainer`.

    It logs `train_loss`, then `validation_loss` (also as `val_loss`), `validation_roc_auc` and
    `validation_balanced_accuracy`, and in a test `test_` metrics. Called on a batch, it gives logits.
    What a subclass overrides is what runs, here and under `evaluate` and `train`.

    Args:
        config: A shipped config's name, a YAML path, a mapping, or what `load_config` returned.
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
        if type(self) is not Classifier:
            self.config.train.module = PluginName.of(type(self))
        # Of the first weights and the augmentation: that of fold 0, unless `seed_everything` asks for another.
        self.seed = fold_seed(self.config.seed, int(os.environ.get("PL_GLOBAL_SEED", 0)))
        if isinstance(config, FoldConfig):
            self.seed = config.training_seed
        self.card = _card_before_data(self.config)
        self.card.has_own_forward = type(self).forward is not Classifier.forward
        self.history: list[dict[str, float]] = []  # each epoch's loss and validation metrics
        self.step_outputs: list[tuple[Tensor, Tensor, np.ndarray]] = []  # of a validation or a test, for its metrics
        self.epoch_metrics: dict[str, float] = {}  # of the epoch that is ending, from `LogMetrics`
        self.own_parts: steps.CustomComponents | None = None  # made only for a training; checkpoints have this name
        self.graphed_losses: Callable[..., Tensor] | None = None  # `window_losses` as a CUDA graph, in our own loop
        self._before_fine_tuning: list[Any] = [None]  # in a list, to stay out of the checkpoints
        self._training_device: torch.device | None = None
        # Otherwise only the data can say how large the first or the last layer is.
        if self.card.classes and not self.config.features and (self.card.channels or not self.config.uses_waveform):
            self.build_for(self.card)

    def forward(self, *inputs: Tensor | Batch) -> Tensor:
        """Return the logits `[batch, classes]` of a loader's batch, or of windows with optional baseline spectra."""
        return steps.logits(self.model, model_inputs(inputs))

    @property
    def _image_model(self) -> ImageModel:
        if not self.config.uses_images:
            given = "features" if self.config.features else "the waveform"
            raise IctalError(f"This config's network is given {given}, not images. Use a config such as detection.")
        if isinstance(model := getattr(self, "model", None), ImageModel):
            return model
        raise IctalError("Only the data can tell this network's classes. Fit the module first.")

    def images(self, *inputs: Tensor | np.ndarray | Batch | None) -> Tensor:
        """Return the time-frequency images that the network is given, without augmentation.

        `plane_names`, `freqs` (Hz) and `times` (seconds in the window) label the last three axes.

        Args:
            inputs: A loader's batch; or microvolts `[batch, channels, samples]`, and perhaps their baseline spectra.

        Returns:
            `[batch, channels, planes, freqs, frames]` for a network that takes each channel, as ours does.
            For one over planes that are pooled across channels, `[batch, planes, freqs, frames]`.

        Example:
            >>> module = ictal.Classifier("detection")
            >>> module.images(torch.randn(3, 18, 1280) * 30).shape
            torch.Size([3, 18, 5, 39, 20])
            >>> module.plane_names
            ['sst', 'stft', 'coupling', 'change', 'has baseline']
        """
        model = self._image_model
        tensors = model_inputs(inputs)
        if tensors[0].ndim < SIGNAL_NDIM:
            raise IctalError(f"The windows have shape {list(tensors[0].shape)}. Give [batch, channels, samples].")
        return model.seen_images(steps.transformed(model, tensors)[0])

    @property
    def plane_names(self) -> list[str]:
        """The name of each plane of `images`."""
        return self._image_model.plane_names

    @property
    def freqs(self) -> np.ndarray:
        """The frequency of each row of the first plane of `images`, in Hz."""
        return self._image_model.planes.freqs

    @property
    def plane_freqs(self) -> np.ndarray:
        """The frequencies of every plane, `[planes, freqs]`. They differ from `freqs` beside a CWT."""
        per_channel = self._image_model.planes.plane_freqs
        return np.tile(per_channel, (len(self.plane_names) // len(per_channel), 1))  # once for each pooling

    @property
    def times(self) -> np.ndarray:
        """The time of each column of `images`, in seconds from the window's start."""
        return self._image_model.planes.main.times

    def forward_features(self, *inputs: Tensor | Batch) -> Tensor:
        """Return the embeddings of a batch's inputs: what the last layer is given. Gradients flow through them.

        Args:
            inputs: As for a call of the module: a batch; or windows with optional baseline spectra.

        Returns:
            `[batch, features]`.

        Example:
            >>> ictal.Classifier("detection").forward_features(torch.randn(3, 18, 1280) * 30).shape
            torch.Size([3, 256])
        """
        return steps.embeddings(self.model, model_inputs(inputs))

    @property
    def scorer(self) -> nn.Module:
        """What is trained, scored and exported: the model, through the subclass's `forward` if it has one."""
        if self.card.has_own_forward and isinstance(self.model, WindowModel):
            return ThroughForward(self, self.config, len(self.card.classes))
        return self.model

    def window_losses(self, *tensors: Tensor) -> Tensor:
        """Return each window's loss after augmentation, `[batch]`, from a batch's inputs and then its labels."""
        *inputs, labels = tensors
        arguments = self.scorer, self.config, inputs, labels, self.own_parts, self._before_fine_tuning[0]
        if not self.config.train.compile:
            return steps.training_losses(*arguments)
        accumulates = self._trainer is not None and self.trainer.accumulate_grad_batches > 1
        with without_tf32(labels.device):
            losses = steps.compiled_losses(labels.device.type, accumulates)(*arguments)
        return losses.clone()  # a CUDA graph writes over its output at the next step

    def loss(self, batch: Batch | Sequence[Tensor]) -> Tensor:
        """Return a training batch's loss after augmentation. `fit` minimises it, as a custom loop may too."""
        self.prepare_training(len(self.card.classes))
        inputs, labels = inputs_and_labels(batch)
        return (self.graphed_losses or self.window_losses)(*inputs, labels).mean()

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return self.loss(batch)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        inputs, labels = inputs_and_labels(batch)
        rows = getattr(batch, "rows", np.full(len(labels), -1))
        self.step_outputs.append((steps.probabilities(self.scorer, inputs), labels, rows))

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def _log_epoch_metrics(self) -> None:
        for name, value in self.epoch_metrics.items():
            is_shown = name in ("train_loss", "val_loss")
            to_loggers = False if name == "val_loss" else None  # they get it as `validation_loss`
            self.log(name, value, prog_bar=is_shown, logger=to_loggers, sync_dist=True)
        self.epoch_metrics = {}

    # The module logs, and not the callback, so that a subclass which overrides a hook may log the same names there.
    on_train_epoch_end = on_validation_epoch_end = on_test_epoch_end = _log_epoch_metrics

    def predict_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        """Return calibrated probabilities `[batch, classes]`, before any smoothing; NaN for a window without signal."""
        raw = steps.probabilities(self.scorer, inputs_and_labels(batch)[0])
        return torch.from_numpy(self.card.decision.calibrated(raw.cpu().numpy())).float()

    @property
    def learning_rate(self) -> float:
        """`train.learning_rate`, scaled to an automatic batch size. Lightning's Tuner may change it."""
        return self.config.train.learning_rate * rate_factor(self._trainer)

    @learning_rate.setter
    def learning_rate(self, rate: float) -> None:
        unscaled = float(rate) / rate_factor(self._trainer)
        self.config.train.learning_rate = self.card.config.train.learning_rate = unscaled

    def configure_optimizers(self) -> Any:
        if self._trainer and not find_datamodule(self._trainer):
            self._trainer.fit_loop.setup_data()  # or the Trainer would not show its loader, which the rate follows
        return make_optimizer(self, self.config, self.learning_rate, self._trainer)

    def configure_callbacks(self) -> list[Callback]:
        """Give a Trainer of the user's the callbacks that the Trainer of `evaluate` and `train` has already."""
        present = self.trainer.callbacks  # type: ignore[attr-defined]
        is_ours = SaveForResuming in map(type, present)
        custom = custom_callbacks(self.config) if self.trainer.state.fn == "fit" and not is_ours else []
        return [*custom, *standard_callbacks(present)]

    def build_for(self, card: ModelCard) -> None:
        """Take this card, and build the model unless it exists."""
        self.card = card
        if hasattr(self, "model"):
            return
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed)
            self.model = make_model(self.config, card)
        if not (self.config.model.is_plugin or self.config.uses_waveform):  # other code may count on the usual layout
            self.model.to(memory_format=image_layout())
        if initial := initial_model(self.config):
            initial.copy_weights_to(self.model)

    def prepare_training(self, n_classes: int) -> None:
        """Build and try the custom loss and augmentation that the config names."""
        if self.config.model.has_heads:
            raise IctalError(
                "A model with model.amplitude_head or model.coupling_head cannot be trained. Set both to 0; "
                "--init can still start from such a model's network."
            )
        if self.own_parts is None and (self.config.train.loss or self.config.augment.extra):
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(self.seed)
                self.own_parts = steps.CustomComponents(self.config, n_classes).to(self.device)

    def fit_to(self, data: DataModule) -> None:
        """Record on the card whom the weights are about to learn from, and forget any threshold."""
        data.require_labels()
        _require_same_input(self.config, data.config, is_training=True)
        self.build_for(_card_for_data(self.config, self.card, data))

    def setup(self, stage: str) -> None:
        require_usable_precision(self.trainer.precision)
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        callbacks += standard_callbacks(callbacks)  # if a subclass's `configure_callbacks` has left them out
        self.step_outputs.clear()
        data = find_datamodule(self.trainer)
        if data and stage == "fit":
            self.fit_to(data)
        elif data:
            _require_same_input(self.config, data.config, is_training=False)
            if not hasattr(self, "model"):
                self.build_for(_card_for_data(self.config, self.card, data))
        if stage == "fit":
            self.prepare_training(len(self.card.classes))
            if not any(layer.training for layer in self.model.modules()):  # as `load_from_checkpoint` leaves it
                self.train()

    def on_train_start(self) -> None:
        self._training_device = self.device
        if data := find_datamodule(self.trainer, self.trainer.train_dataloader):  # `setup` cannot see a loader
            self.fit_to(data)
        if initial := model_to_fine_tune(self.config):
            keep_statistics(self.model)
            self._before_fine_tuning = [initial.frozen_like(self.model)]

    def on_train_end(self) -> None:
        self._before_fine_tuning = [None]

    def on_test_start(self) -> None:
        """Refuse test patients whom the weights have seen. Only now has any `ckpt_path` been read, which names them."""
        if data := find_datamodule(self.trainer, self.trainer.test_dataloaders):
            data.require_labels()
            patients = data.patients
            is_new = ~np.isin(data.windows.patient_of(data.fold.test), patients["train"] + patients["validation"])
            self.card.provenance.refuse_as_test(data.windows, data.fold.test[is_new], "The model")

    def choose_threshold(self, data: DataModule) -> float:
        """Choose calibration, smoothing and threshold on `data`'s validation set, and keep them with the model.

        Args:
            data: The fold that this model was trained on.

        Returns:
            The threshold. It meets `decision.false_alarms_per_day` if the validation set has the hours for that.

        Example:
            >>> data, module = ictal.DataModule("detection", "my-eeg", folds=2), ictal.Classifier("detection")
            >>> 0 < module.choose_threshold(data) <= 1
            True
        """
        _require_same_input(self.config, data.config, is_training=False)
        rows = data.fold.validation
        if not len(rows):
            raise IctalError("This data has no validation set. Set split.validation above 0, or add patients.")
        device = home = self.device
        if home.type == "cpu":  # to which Lightning moves a module after training
            device = self._training_device or choose_hardware(self.config).device
        was_training = self.training
        try:
            probabilities = predict(self.to(device).eval().scorer, data, rows, device).probabilities
        finally:
            self.to(home).train(was_training)
            data.teardown()
        validation = Validation(self.config, data.split_kind, data.windows, rows, probabilities)
        self.card.decision = validation.choose()
        self.card.curve = validation.curve(self.card.decision)
        self.card.provenance.add_training(data.windows, rows)
        return self.card.decision.threshold

    def exportable(self) -> nn.Module:
        """Return a copy of the `scorer` on the CPU, in evaluation mode."""
        return copy.deepcopy(self.scorer).cpu().eval()

    def to_onnx(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise IctalError("to_onnx would leave out the card and the threshold. Call ictal.export(module, 'model.onnx').")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(format_version=CHECKPOINT_FORMAT, card=self.card.to_json())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Bring the card back with the weights: their threshold, and the patients whom they have seen."""
        checkpoint["state_dict"] = weights = with_classifier_names(checkpoint["state_dict"])
        stored = ModelCard.from_json(checkpoint["card"], "The checkpoint")
        _require_same_input(self.config, stored.config, is_training=False, whose="the checkpoint")
        if self.trainer.state.fn == "fit":
            self.card.provenance.inherit(stored.provenance)
            return
        self.card = stored.model_copy(update={"config": self.config, "has_own_forward": self.card.has_own_forward})
        if self.own_parts is None:  # only a training has a use for their weights
            checkpoint["state_dict"] = {name: weights[name] for name in weights if not name.startswith("own_parts.")}

    @_ClassOnlyMethod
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
            network: The custom network, if the model was trained with one.
            trust_code: Import the custom components that the file names, in place of `network`.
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
        load_weights(module, weights, path)
        refuse_edited_code(path, module.scorer, card)
        return module.to(map_location if isinstance(map_location, str | torch.device) else "cpu").eval()


def with_network(config: Config, network: NetworkLike | None) -> Config:
    """Return the config as a run records it: naming a network from Python, and fitted to any initial model."""
    if not config.uses_network or (network is not None and config.features):
        raise IctalError(
            "This config works on features, so it has no network for images. Use a config such as detection."
        )
    if network is not None and not callable(network):
        raise IctalError(f"network is a {type(network).__name__}. Pass a torch module, or a name as model.name.")
    return fitted_to_init(config if network is None else load_config(config, {"model.name": PluginName.of(network)}))


def _card_before_data(config: Config) -> ModelCard:
    """Return a new model's card. Its classes and channels are empty where only the data can tell them."""
    initial = initial_model(config)
    return ModelCard(
        config=config,
        amplitude_uv=initial.card.amplitude_uv if initial else None,
        classes=list(task_of(config).classes_from(config.task)),
        channels=list(channel_names(config.signal.channels) or ()),
        decision=Decision.unfitted(config),
        provenance=inherited_provenance(config),
    )


def _card_for_data(config: Config, card: ModelCard, data: DataModule) -> ModelCard:
    """Return the card of a model that has had `card` so far, and is now trained on `data`."""
    if config.uses_waveform and len({cutter.montage.names for cutter in data.windows.cutters}) > 1:
        raise IctalError(
            "A network on the waveform needs the same channels in every recording, and these differ. "
            "Name them with --signal.channels."
        )
    if config.uses_waveform and card.channels and len(card.channels) != len(data.channels):
        raise IctalError(
            f"The network takes {len(card.channels)} channels, and the data has {len(data.channels)}. "
            "Name the data's with --signal.channels, or set that to any."
        )
    channels = data.features.channels if data.features else data.channels
    columns = list(data.features.columns) if data.features else []
    return fold_card(config, data.windows, data.fold, data.preprocessor.cache, card, channels, columns)


def _require_same_input(ours: Config, theirs: Config, is_training: bool, whose: str = "its data") -> None:
    """Refuse data or a checkpoint whose config gives other inputs than the module's, as that would pass in silence."""

    def inputs(config: Config) -> dict[str, object]:
        values = config.by_dotted_key(only=Marker.WINDOWS) | {"features": config.features}
        if config.baseline_bins:
            values["windows.memory"] = config.windows.memory
        if config.uses_waveform:
            values["signal.channels"] = config.signal.channels
        if is_training:
            values["augment"] = "of the signal" if config.augment.changes_signal else "of the images"
        if whose != "its data" or not config.augment.changes_signal:  # the cache may hold images
            values |= config.by_dotted_key(only=Marker.IMAGES)
        return values

    for key, value in inputs(ours).items():
        if value != (other := inputs(theirs).get(key, value)):
            raise IctalError(f"{key} is {value} for the module, but {other} for {whose}. Give both the same config.")
