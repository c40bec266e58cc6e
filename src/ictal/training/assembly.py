"""Putting a new model, its card and the user's own parts together, from a config and the data."""

import os
from collections.abc import Callable

import torch
from lightning import Callback
from torch import Tensor, nn

from ictal.core.errors import IctalError
from ictal.core.loading import load_config
from ictal.core.plugins import PluginName, build_plugin, parameter_names, require_shape, try_plugin
from ictal.core.schema import Config, Marker
from ictal.data.montage import channel_names
from ictal.detection.card import ModelCard
from ictal.detection.decision import Decision
from ictal.models.build import make_model
from ictal.models.initial_weights import fitted_to_init, inherited_provenance, origin_of
from ictal.models.networks import NetworkLike
from ictal.models.resnet import image_layout
from ictal.signal.folds import fold_seed
from ictal.signal.tasks import task_of
from ictal.training.cross_validation import fold_card
from ictal.training.datamodule import DataModule


class OwnParts(nn.Module):
    """The loss and the extra augmentation that a config names; None for one that it does not.

    As a module it moves to the device with the model, and any weights of theirs are trained.
    """

    loss: Callable[[Tensor, Tensor], Tensor] | None
    extra: Callable[..., Tensor] | None

    def __init__(self, config: Config, n_classes: int) -> None:
        super().__init__()
        self.loss = _loss(config, n_classes) if config.train.loss else None
        self.extra = None
        self.extra_takes_labels = False
        if name := config.augment.extra:
            self.extra = build_plugin(
                "augment.extra", name, {"sfreq": config.signal.sfreq}, config.augment.extra_options
            )
            self.extra_takes_labels = "labels" in parameter_names(self.extra)
            contract = f"It must map microvolts [batch, channels, {config.n_times}] to the same; it may take labels."
            eeg = torch.randn(4, 3, config.n_times)
            result = try_plugin(
                "augment.extra", name, contract, lambda: self.augmented(eeg, torch.arange(4) % n_classes)
            )
            require_shape("augment.extra", name, contract, result, tuple(eeg.shape))

    def augmented(self, eeg: Tensor, labels: Tensor) -> Tensor:
        if self.extra is None:
            return eeg
        return self.extra(eeg, labels=labels) if self.extra_takes_labels else self.extra(eeg)


def _loss(config: Config, n_classes: int) -> Callable[[Tensor, Tensor], Tensor]:
    key, name = "train.loss", config.train.loss or ""
    facts = {"reduction": "none", "n_classes": n_classes, "num_classes": n_classes}
    loss = build_plugin(key, name, facts, config.train.loss_options)
    contract = f"It must map logits [batch, {n_classes}] and labels [batch] to a loss for each window, [batch]."
    logits = torch.randn(5, n_classes, requires_grad=True)
    with torch.enable_grad():
        losses = try_plugin(key, name, contract, lambda: loss(logits, torch.arange(5) % n_classes))
    require_shape(key, name, contract, losses, (5,))
    if not getattr(losses, "requires_grad", False):
        raise IctalError(f"{key}: {name} has no gradient. Compute it from the logits with torch.")
    return loss


def own_callbacks(config: Config) -> list[Callback]:
    """New ones, for one training."""
    options = config.train.callback_options
    if strays := sorted(set(options) - set(config.train.callbacks)):
        raise IctalError(f"train.callback_options: {strays[0]} is not among train.callbacks. Give each by its name.")
    callbacks = []
    for name in config.train.callbacks:
        callbacks.append(build_plugin("train.callbacks", name, {}, options.get(name, {})))
        if not isinstance(callbacks[-1], Callback):
            raise IctalError(f"train.callbacks: {name} is no callback. It must be a subclass of lightning.Callback.")
    return callbacks


def training_seed(config: Config) -> int:
    """Of a module's first weights and its augmentation: that of fold 0, unless `seed_everything` asks for others."""
    return fold_seed(config.seed, int(os.environ.get("PL_GLOBAL_SEED", 0)))


def with_network(config: Config, network: NetworkLike | None) -> Config:
    """The config as a run records it: naming a network that came from Python, and fitted to any initial model."""
    if not config.uses_network or (network is not None and config.features):
        raise IctalError("This config works on features, so it has no network over planes. Use one such as detection.")
    if network is not None and not callable(network):
        raise IctalError(f"network is a {type(network).__name__}. Pass a torch module, or a name as model.name.")
    return fitted_to_init(config if network is None else load_config(config, {"model.name": PluginName.of(network)}))


def blank_card(config: Config) -> ModelCard:
    """Before any data is seen. The classes are empty where only the data can tell them."""
    origin = origin_of(config)
    return ModelCard(
        config=config,
        amplitude_uv=origin.card.amplitude_uv if origin else None,
        classes=list(task_of(config).classes_from(config.task)),
        channels=list(channel_names(config.signal.channels) or ()),
        decision=Decision.unfitted(config),
        provenance=inherited_provenance(config),
    )


def needs_data_to_build(card: ModelCard) -> bool:
    """Whether only the data can say how large the model's first or last layer is."""
    config = card.config
    return not card.classes or bool(config.features) or (config.uses_waveform and not card.channels)


def _require_one_montage(data: DataModule, card: ModelCard) -> None:
    montages = {cutter.montage.names for cutter in data.windows.cutters}
    if len(montages) > 1:
        raise IctalError(
            "A network on the waveform needs the same channels in every recording, and these differ. "
            "Name them with --signal.channels."
        )
    if card.channels and len(card.channels) != len(data.channels):
        raise IctalError(
            f"The network takes {len(card.channels)} channels, and the data has {len(data.channels)}. "
            "Name the data's with --signal.channels, or set that to any."
        )


def card_for_data(config: Config, card: ModelCard, data: DataModule) -> ModelCard:
    """Training is about to change the weights, so any threshold is forgotten."""
    if card.config.uses_waveform:
        _require_one_montage(data, card)
    channels = data.features.channels if data.features else data.channels
    columns = list(data.features.columns) if data.features else []
    return fold_card(config, data.windows, data.fold, data.stage.cache, card, channels, columns)


def new_model(config: Config, card: ModelCard, seed: int) -> nn.Module:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        model = make_model(config, card)
    if not (config.model.names_code or config.uses_waveform):  # somebody else's may count on the usual layout
        model.to(memory_format=image_layout())
    if origin := origin_of(config):
        origin.initialise(model)
    return model


def require_same_input(ours: Config, theirs: Config, is_training: bool, whose: str = "its data") -> None:
    """The module and its data each have a config, and a difference could otherwise pass in silence."""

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
