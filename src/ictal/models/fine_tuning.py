"""Starting from a stored model: `model.init`."""

import copy
import re
from pathlib import Path

from torch import nn

from ictal.base.errors import IctalError
from ictal.base.files import shipped
from ictal.base.terminal import log
from ictal.config.loading import load_config
from ictal.config.schema import Config
from ictal.decisions.card import STARTER, ModelCard
from ictal.models.checkpoints import Weights, read_weights
from ictal.models.classifier import WindowClassifier

_HEADS = ("network.scale.", "network.head.", "coupling_head.")


def find_weights(source: str) -> Path:
    """`starter`, a run folder, a checkpoint or an ONNX file."""
    path = shipped("checkpoints") / STARTER if source == "starter" else Path(source)
    if path.is_dir():
        return min(path.glob("folds/*/model.ckpt"), default=path / "model.ckpt")
    return path


def initial_card(config: Config) -> ModelCard | None:
    """Of the model that `model.init` names."""
    if not config.model.init:
        return None
    _, card = read_weights(find_weights(config.model.init))
    return card


def fitted_to_init(config: Config) -> Config:
    """`config`, with the initial model's windows and images if its network was built for other planes."""
    card = initial_card(config)
    if card is None or config.features:
        return config
    theirs = card.config
    if theirs.baseline_bins:  # its weights and its threshold are used to its own rule
        config = load_config(config, {"windows.memory": theirs.windows.memory})
    same_network = (theirs.model.name, theirs.model.repeats) == (config.model.name, config.model.repeats)
    same_planes = theirs.transform.planes[1:] == config.transform.planes[1:]
    same_input = same_planes and theirs.uses_encoder == config.uses_encoder
    if config.uses_encoder and theirs.model.encoder != config.model.encoder:
        same_input = False
    if same_input or not same_network or theirs.features:
        return config
    log.info("%s was trained on other planes than the config's, so its own are used", config.model.init)
    taken = {"windows": {"length_s", "step_s"}, "model": {"encoder", "amplitude_head", "coupling_head"}}
    settings = theirs.model_dump(include={"transform": True, "image": True, **taken})
    return load_config(config, settings | {"signal.sfreq": max(config.signal.sfreq, theirs.signal.sfreq)})


def initialise_from(model: nn.Module, weights: Weights, source: str) -> None:
    """Copy the weights in. A head that the source lacks starts afresh, as last layers for other classes do."""

    def unwrapped(name: str) -> str:  # an amplitude head puts the network one level deeper
        return re.sub(r"^network\.network\.", "network.", name)

    given = {unwrapped(name): tensor for name, tensor in weights.items()}
    fitting = {}
    for name, own in model.state_dict().items():
        theirs = given.get(unwrapped(name))
        if not own.is_floating_point():
            continue
        if theirs is not None and theirs.shape == own.shape:
            fitting[name] = theirs
        elif not name.startswith(_HEADS) and (theirs is None or theirs.shape[1:] != own.shape[1:]):
            raise IctalError(f"model.init: {source} is another network. Use the config that it was trained with.")
    model.load_state_dict(fitting, strict=False)


def is_further_training(config: Config) -> bool:
    """Whether a detector is trained on as a detector, with the planes that it knows."""
    card = initial_card(config)
    if card is None or not card.decision.false_alarms_per_day:
        return False
    return config.task.name == "detection" and card.config.transform == config.transform


def initial_detector(model: nn.Module, config: Config) -> WindowClassifier | None:
    """A frozen copy of `model` with the weights of `model.init`, which a resumed training no longer has."""
    if not (isinstance(model, WindowClassifier) and config.model.init):
        return None
    initial = copy.deepcopy(model)
    weights, _ = read_weights(find_weights(config.model.init))
    initialise_from(initial, weights, config.model.init)
    return initial.eval().requires_grad_(False)


def keep_statistics(model: nn.Module) -> None:
    """Batch normalisation would take a few patients' EEG for the usual, and so move every other score."""
    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm2d):
            layer.eval()
