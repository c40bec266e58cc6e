"""The network that `model.name` names: ours, timm's, braindecode's or the user's."""

import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ictal.core.errors import IctalError, import_extra, suggest
from ictal.core.plugins import call_factory, find_plugin, parameter_names
from ictal.core.schema import Config, ModelConfig
from ictal.models.pretrained import (
    Baseline,
    download_failed,
    fit_first_layer,
    load_fitting,
    load_pretrained,
    read_pretrained,
)
from ictal.models.resnet import ModifiedResNet50

_KEY = "model.name"
Shape = tuple[int, int, int]  # planes, frequencies, frames
Facts = dict[str, object]  # arguments that a network may ask for, by name
NetworkLike = nn.Module | Callable[..., nn.Module]


class FeatureCnn(nn.Module):
    """The 1-D CNN of Büyükçakır (2020) over `[batch, channels, features]`: five convolutions, two dense."""

    def __init__(self, n_chans: int, n_features: int, n_classes: int) -> None:
        super().__init__()
        self.scale = nn.BatchNorm1d(n_chans * n_features, affine=False, momentum=None)
        self.body = nn.Sequential()
        inputs = n_chans
        length = n_features
        for width in (32, 32, 64, 64, 64):
            self.body.extend([nn.Conv1d(inputs, width, 3, padding=1), nn.ReLU(), nn.MaxPool1d(2, ceil_mode=True)])
            inputs = width
            length = math.ceil(length / 2)
        self.head = nn.Sequential(nn.Flatten(), nn.Linear(inputs * length, 64), nn.ReLU(), nn.Linear(64, n_classes))

    def forward(self, features: Tensor) -> Tensor:
        compressed = features.nan_to_num().asinh().flatten(1)
        return self.head(self.body(self.scale(compressed).view_as(features)))


def _from_timm(config: ModelConfig, shape: Shape, n_classes: int) -> nn.Module:
    timm = import_extra("timm", "timm")
    name = config.name.removeprefix("timm/")
    if not timm.is_model(name):
        raise IctalError(
            f"model.name: timm has no '{name}'. {suggest(name, timm.list_models(name[:3] + '*') or ['resnet18'])}"
        )
    if "checkpoint_path" in config.options:
        raise IctalError("model.options: checkpoint_path is not taken. Give the file as model.pretrained.")
    options = {"num_classes": n_classes, "in_chans": shape[0]} | config.options
    try:
        network = timm.create_model(name, config.pretrained is True, **options)
    except Exception as error:  # timm and the hub's client raise many types
        if config.pretrained is True and not isinstance(error, TypeError):
            raise download_failed(name, error) from error
        raise IctalError(f"model.name: timm cannot make '{name}' ({error}). Check model.options.") from error
    if isinstance(config.pretrained, str):
        weights = read_pretrained(config.pretrained)
        first_layers = network.pretrained_cfg.get("first_conv") or []
        for layer in [first_layers] if isinstance(first_layers, str) else first_layers:
            colours = weights.get(f"{layer}.weight")
            if colours is not None and colours.shape[1] == 3:
                weights[f"{layer}.weight"] = timm.models.adapt_input_conv(shape[0], colours)
        load_fitting(network, weights, config.pretrained, name)
    return network


def _made(maker: Callable[..., Any], config: ModelConfig, facts: Facts) -> nn.Module:
    """A class or function is given those of our `facts` that it has an argument for, and `model.options`."""
    network = maker if isinstance(maker, nn.Module) else call_factory(_KEY, config.name, maker, facts, config.options)
    if not isinstance(network, nn.Module):
        raise IctalError(f"model.name: {config.name} gives a {type(network).__name__}. It must give a torch module.")
    if config.pretrained is True:
        raise IctalError(f"model.pretrained: no hub knows {config.name}. Give the file or folder of its weights.")
    if config.pretrained:
        load_pretrained(network, config.pretrained, config.name)
    return network


def _check_shapes(network: nn.Module, name: str, shape: tuple[int, ...], n_classes: int) -> None:
    """One trial batch, which also gives lazy layers their sizes."""
    contract = f"It must map [batch, {', '.join(map(str, shape))}] to [batch, {n_classes}] logits."
    was_training = network.training
    device = next(network.parameters(), torch.zeros(0)).device
    try:
        with torch.no_grad():
            found = tuple(network.eval()(torch.zeros(2, *shape, device=device)).shape)
    except Exception as error:  # it is somebody else's code
        cause = str(error).strip().split("\n")[0]
        inputs = "planes" if len(shape) == 3 else "windows"
        raise IctalError(f"The network {name} cannot take our {inputs} ({cause}). {contract}") from error
    if found != (2, n_classes):
        raise IctalError(f"The network {name} gives {list(found)} for a batch of 2. {contract}")
    network.train(was_training)


def _from_code(maker: NetworkLike, config: ModelConfig, shape: Shape, n_classes: int) -> nn.Module:
    n_planes, n_freqs, n_frames = shape
    facts: Facts = {"n_planes": n_planes, "in_channels": n_planes, "in_chans": n_planes}
    facts |= {"n_freqs": n_freqs, "n_frames": n_frames, "n_classes": n_classes, "num_classes": n_classes}
    network = _made(maker, config, facts)
    try:
        _check_shapes(network, config.name, shape, n_classes)
    except IctalError:  # most likely it was made for three colours
        fit_first_layer(network, n_planes, keep_filters=True)
    return network


def make_network(config: ModelConfig, shape: Shape, n_classes: int) -> nn.Module:
    """From pooled planes `[batch, *shape]` to logits."""
    if config.names_code:
        network = _from_code(find_plugin(_KEY, config.name), config, shape, n_classes)
    elif config.name.startswith("timm/"):
        network = _from_timm(config, shape, n_classes)
    elif config.options:
        raise IctalError(f"model.options: {config.name} takes none. They are for timm's networks and your own.")
    elif config.name == "modified_resnet50":
        return ModifiedResNet50(shape[0], n_classes, config.repeats)
    else:
        return Baseline(config.name, shape, n_classes, config.pretrained)
    _check_shapes(network, config.name, shape, n_classes)
    return network


def _braindecodes(name: str) -> type[nn.Module]:
    """Only a network of its own list, so that a stored name runs no other code."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its import warns of other packages' plans
        models = import_extra("braindecode.models", "braindecode")
    known = {}
    for own_name, kind in inspect.getmembers(models, inspect.isclass):
        if issubclass(kind, models.EEGModuleMixin) and issubclass(kind, nn.Module):
            known[own_name] = kind
    if name not in known:
        raise IctalError(f"model.name: braindecode has no '{name}'. {suggest(name, known)}")
    return known[name]


def _chs_info(channels: Sequence[str]) -> list[dict[str, Any]]:
    """As MNE describes channels. A pair lies halfway between its electrodes, and an unknown name nowhere."""
    import mne

    positions = mne.channels.make_standard_montage("standard_1005").get_positions()["ch_pos"]
    spelt = {name.upper(): name for name in positions}
    electrodes = [[spelt.get(end.upper(), end) for end in name.split("-")] for name in channels]
    info = mne.create_info(["-".join(ends) for ends in electrodes], sfreq=1.0, ch_types="eeg", verbose="error")
    for channel, ends in zip(info["chs"], electrodes, strict=True):
        if all(end in positions for end in ends):
            channel["loc"][:] = 0
            channel["loc"][:3] = np.mean([positions[end] for end in ends], axis=0)
    return list(info["chs"])


def make_waveform_network(config: Config, channels: Sequence[str], n_classes: int) -> nn.Module:
    """From `[batch, channels, samples]` to logits. A class or function is given braindecode's usual arguments."""
    n_chans = len(channels)
    model = config.model
    maker: NetworkLike
    if model.names_code:
        maker = find_plugin(_KEY, model.name)
    elif model.name.startswith("braindecode/"):
        maker = _braindecodes(model.name.removeprefix("braindecode/"))
    else:
        raise IctalError(
            f"model.input is waveform, but {model.name} takes images. Set model.name to braindecode/EEGNet, say, or "
            "to a network of your own."
        )
    facts: Facts = {"n_chans": n_chans, "n_times": config.n_times, "sfreq": config.signal.sfreq}
    facts |= {"n_outputs": n_classes, "n_classes": n_classes, "num_classes": n_classes}
    if not isinstance(maker, nn.Module) and "chs_info" in parameter_names(maker):
        facts["chs_info"] = _chs_info(channels)
    network = _made(maker, model, facts)
    _check_shapes(network, model.name, (n_chans, config.n_times), n_classes)
    return network
