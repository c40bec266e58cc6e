"""Putting a new model and its card together, from a config and the data that it will learn from."""

import os

import torch
from torch import nn

from ictal.base.errors import IctalError
from ictal.config.loading import load_config
from ictal.config.parts import PartName
from ictal.config.schema import Config
from ictal.decisions.card import ModelCard
from ictal.decisions.decision import Decision
from ictal.models.building import make_model
from ictal.models.initial_weights import fitted_to_init, inherited_provenance, origin_of
from ictal.models.networks import NetworkLike
from ictal.models.resnet import image_layout
from ictal.recordings.montage import channel_names
from ictal.training.datamodule import DataModule
from ictal.training.protocol import fold_card
from ictal.windows.splits import fold_seed
from ictal.windows.tasks import classes_of


def training_seed(config: Config) -> int:
    """Of a module's first weights and its augmentation: that of fold 0, unless `seed_everything` asks for others."""
    return fold_seed(config.seed, int(os.environ.get("PL_GLOBAL_SEED", 0)))


def with_network(config: Config, network: NetworkLike | None) -> Config:
    """The config as a run records it: naming a network that came from Python, and fitted to any initial model."""
    if not config.uses_network or (network is not None and config.features):
        raise IctalError("This config works on features, so it has no network over planes. Use one such as detection.")
    if network is not None and not callable(network):
        raise IctalError(f"network is a {type(network).__name__}. Pass a torch module, or a name as model.name.")
    return fitted_to_init(config if network is None else load_config(config, {"model.name": PartName.of(network)}))


def blank_card(config: Config) -> ModelCard:
    """Before any data is seen. The classes are empty where only the data can tell them."""
    origin = origin_of(config)
    return ModelCard(
        config=config,
        amplitude_uv=origin.card.amplitude_uv if origin else None,
        classes=list(classes_of(config.task)),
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
    columns = data.features.columns if data.features else ()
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
        signal = config.signal.model_dump(include={"sfreq", "notch", "bandpass"})
        values = {f"signal.{key}": value for key, value in signal.items()}
        values |= {"windows.length_s": config.windows.length_s, "windows.step_s": config.windows.step_s}
        values |= {"task.name": config.task.name, "features": config.features}
        values |= {"model.input": config.model.input, "transform.with_baseline": config.transform.with_baseline}
        if config.baseline_bins:
            values["windows.memory"] = config.windows.memory
        if config.uses_waveform:
            values["signal.channels"] = config.signal.channels
        if is_training:
            values["augment"] = "of the signal" if config.augment.changes_signal else "of the images"
        if whose != "its data" or not config.augment.changes_signal:  # the cache may hold images
            values |= {"transform": config.transform, "image.floor": config.image.floor}
        return values

    for key, value in inputs(ours).items():
        if value != (other := inputs(theirs).get(key, value)):
            raise IctalError(f"{key} is {value} for the module, but {other} for {whose}. Give both the same config.")
