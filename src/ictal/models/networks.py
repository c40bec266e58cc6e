"""The network that `model.name` names: ours, torchvision's, timm's, braindecode's or the user's."""

import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ictal.config.loading import load_config
from ictal.config.plugins import call_factory, find_plugin, parameter_names
from ictal.config.schema import Config, ModelConfig
from ictal.models.resnet import ModifiedResNet50
from ictal.models.weights import download_failed, load_fitting, load_pretrained, read_pretrained
from ictal.utils.errors import IctalError, import_extra, suggest_name

_KEY = "model.name"
Shape = tuple[int, int, int]  # planes, frequencies, frames
Offered = dict[str, object]  # the arguments that a network may ask for, by name
NetworkLike = nn.Module | Callable[..., nn.Module]
# Below 32, ResNet-50 has strided convolutions on one column, whose bf16 gradients on a CPU are garbage.
_SMALLEST_SIDE = {"resnet50": 32, "alexnet": 63, "vgg16": 32, "squeezenet": 32}
_USUAL_RATES = (200, 250, 256, 100)  # the foundation models were designed for the first
_USUAL_LENGTHS_S = (4, 10, 30)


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


def _fit_first_layer(network: nn.Module, n_planes: int, keep_filters: bool) -> None:
    """Give the first convolution `n_planes` inputs. Kept filters repeat over them, scaled to keep the output's size."""
    first = next((layer for layer in network.modules() if isinstance(layer, nn.Conv2d)), None)
    if first is None or first.in_channels == n_planes or isinstance(first, nn.LazyConv2d):
        return
    colour_of_plane = torch.arange(n_planes) % first.in_channels
    repeated = first.weight.detach()[:, colour_of_plane]
    first.weight = nn.Parameter(repeated * first.in_channels / n_planes)
    first.in_channels = n_planes
    if not keep_filters:
        nn.init.kaiming_normal_(first.weight, nonlinearity="relu")


class TorchvisionNetwork(nn.Module):
    """A torchvision model from `[batch, planes, freqs, frames]` to logits. Images too small for it are padded."""

    def __init__(self, name: str, shape: tuple[int, int, int], n_classes: int, pretrained: bool | str = False) -> None:
        from torchvision.models import get_model

        super().__init__()
        torchvision_name = "squeezenet1_1" if name == "squeezenet" else name
        self.network = get_model(torchvision_name, num_classes=n_classes)
        if pretrained:
            load_pretrained(self.network, pretrained, torchvision_name)
        _fit_first_layer(self.network, shape[0], keep_filters=bool(pretrained))
        if name == "squeezenet":  # its ReLU on the logits can silence one of few classes for good
            self.network.classifier[2] = nn.Identity()
        self.padding = [max(0, _SMALLEST_SIDE[name] - side) for side in shape[1:]]
        if name in ("alexnet", "vgg16"):
            self.network.avgpool = _AdaptiveAverage(self.network.avgpool.output_size[0])

    def forward(self, images: Tensor) -> Tensor:
        if any(self.padding):
            images = functional.pad(images, (0, self.padding[1], 0, self.padding[0]))
        return self.network(images)


class _AdaptiveAverage(nn.Module):
    """`nn.AdaptiveAvgPool2d` as two matrix products, which export for every input size."""

    def __init__(self, side: int) -> None:
        super().__init__()
        self.side = side

    def _weights(self, like: Tensor, size: int) -> Tensor:
        """Return each output's share of each input, `[side, size]`."""
        # Made on the device, as a CUDA graph cannot copy a list there.
        outputs = torch.arange(self.side, device=like.device)[:, None]
        inputs = torch.arange(size, device=like.device)
        overlaps = ((inputs + 1) * self.side > outputs * size) & (inputs * self.side < (outputs + 1) * size)
        shares = overlaps.to(like.dtype)
        return shares / shares.sum(dim=1, keepdim=True)

    def forward(self, x: Tensor) -> Tensor:
        over_rows = self._weights(x, int(x.shape[2]))
        over_columns = self._weights(x, int(x.shape[3]))
        return over_rows @ x @ over_columns.T


def _from_timm(config: ModelConfig, shape: Shape, n_classes: int) -> nn.Module:
    timm = import_extra("timm", "timm")
    name = config.name.removeprefix("timm/")
    if not timm.is_model(name):
        raise IctalError(
            f"model.name: timm has no '{name}'. {suggest_name(name, timm.list_models(name[:3] + '*') or ['resnet18'])}"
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


def _build(factory: Callable[..., Any], config: ModelConfig, offered: Offered) -> nn.Module:
    """Build a network. A class or function is given `model.options`, and what it has an argument for of `offered`."""
    network = (
        factory if isinstance(factory, nn.Module) else call_factory(_KEY, config.name, factory, offered, config.options)
    )
    if not isinstance(network, nn.Module):
        raise IctalError(f"model.name: {config.name} gives a {type(network).__name__}. It must give a torch module.")
    if config.pretrained is True:
        raise IctalError(f"model.pretrained: no hub knows {config.name}. Give the file or folder of its weights.")
    if config.pretrained:
        load_pretrained(network, config.pretrained, config.name)
    return network


def _check_shapes(network: nn.Module, name: str, shape: tuple[int, ...], n_classes: int) -> None:
    """Try one batch of `shape`, which also gives lazy layers their sizes."""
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


def _from_code(factory: NetworkLike, config: ModelConfig, shape: Shape, n_classes: int) -> nn.Module:
    n_planes, n_freqs, n_frames = shape
    offered: Offered = {"n_planes": n_planes, "in_channels": n_planes, "in_chans": n_planes}
    offered |= {"n_freqs": n_freqs, "n_frames": n_frames, "n_classes": n_classes, "num_classes": n_classes}
    network = _build(factory, config, offered)
    try:
        _check_shapes(network, config.name, shape, n_classes)
    except IctalError:  # most likely it was made for three colours
        _fit_first_layer(network, n_planes, keep_filters=True)
    return network


def make_network(config: ModelConfig, shape: Shape, n_classes: int) -> nn.Module:
    """Build the network from pooled planes `[batch, *shape]` to logits."""
    if config.is_plugin:
        network = _from_code(find_plugin(_KEY, config.name), config, shape, n_classes)
    elif config.name.startswith("timm/"):
        network = _from_timm(config, shape, n_classes)
    elif config.options:
        raise IctalError(f"model.options: {config.name} takes none. They are for timm and custom networks.")
    elif config.name == "modified_resnet50":
        return ModifiedResNet50(shape[0], n_classes, config.repeats)
    else:
        return TorchvisionNetwork(config.name, shape, n_classes, config.pretrained)
    _check_shapes(network, config.name, shape, n_classes)
    return network


def _braindecode_classes() -> dict[str, type[nn.Module]]:
    """Return braindecode's networks by name. Only its own list counts, so that a stored name runs no other code."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its import warns of other packages' plans
        models = import_extra("braindecode.models", "braindecode")
    known = {}
    for class_name, kind in inspect.getmembers(models, inspect.isclass):
        if issubclass(kind, models.EEGModuleMixin) and issubclass(kind, nn.Module):
            known[class_name] = kind
    return known


def _chs_info(channels: Sequence[str]) -> list[dict[str, Any]]:
    """Describe channels as MNE does. A pair lies halfway between its electrodes, and an unknown name nowhere."""
    import mne

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of a new name for this montage, which older MNE lacks
        positions = mne.channels.make_standard_montage("standard_1005").get_positions()["ch_pos"]
    spelt = {name.upper(): name for name in positions}
    electrodes = [[spelt.get(end.upper(), end) for end in name.split("-")] for name in channels]
    info = mne.create_info(["-".join(ends) for ends in electrodes], sfreq=1.0, ch_types="eeg", verbose="error")
    for channel, ends in zip(info["chs"], electrodes, strict=True):
        if all(end in positions for end in ends):
            channel["loc"][:] = 0
            channel["loc"][:3] = np.mean([positions[end] for end in ends], axis=0)
    return list(info["chs"])


def _on_waveform(factory: NetworkLike, config: Config, channels: Sequence[str], n_classes: int) -> nn.Module:
    """Build a network with braindecode's usual arguments, and try it on a batch."""
    n_chans = len(channels)
    model = config.model
    offered: Offered = {"n_chans": n_chans, "n_times": config.n_times, "sfreq": config.signal.sfreq}
    offered |= {"n_outputs": n_classes, "n_classes": n_classes, "num_classes": n_classes}
    if not isinstance(factory, nn.Module) and "chs_info" in parameter_names(factory):
        offered["chs_info"] = _chs_info(channels)
    network = _build(factory, model, offered)
    _check_shapes(network, model.name, (n_chans, config.n_times), n_classes)
    return network


def _settings_that_fit(config: Config, channels: Sequence[str], n_classes: int) -> dict[str, object] | None:
    """Find a rate, a window length or a variant with which a network of braindecode's runs, or return None.

    Its networks do not state their needs, so the usual values are tried. A variant named `Interpolated...` maps any
    montage to the electrodes that its network was designed for.
    """
    import mne

    name = config.model.name.removeprefix("braindecode/")
    classes = _braindecode_classes()
    variants = [other for other in classes if other.casefold() == f"interpolated{name}".casefold()]
    rates: list[dict[str, object]] = [{"signal.sfreq": rate} for rate in _USUAL_RATES]
    lengths: list[dict[str, object]] = [{"windows.length_s": length_s} for length_s in _USUAL_LENGTHS_S]
    signals = [rates[0], *lengths, *rates[1:], *(rates[0] | length for length in lengths)]
    tries = [{_KEY: f"braindecode/{variant}"} | signal for variant in variants for signal in ({}, rates[0])]
    for settings in [{}, *signals, *tries]:  # if it runs with no change, its pretrained weights are at fault
        with suppress(IctalError), warnings.catch_warnings(), mne.use_log_level("error"):
            warnings.simplefilter("ignore")
            changed = load_config(config, settings | {"model.pretrained": False})
            _on_waveform(classes[changed.model.name.removeprefix("braindecode/")], changed, channels, n_classes)
            return settings
    return None


def _from_braindecode(config: Config, channels: Sequence[str], n_classes: int) -> nn.Module:
    """Build one of braindecode's networks. If it cannot take the config's windows, say which keys to set."""
    name = config.model.name.removeprefix("braindecode/")
    classes = _braindecode_classes()
    if name not in classes:
        raise IctalError(f"model.name: braindecode has no '{name}'. {suggest_name(name, classes)}")
    try:
        return _on_waveform(classes[name], config, channels, n_classes)
    except IctalError as error:
        settings = _settings_that_fit(config, channels, n_classes)
        if not settings:
            raise
        windows = f"{len(channels)} channels of {config.windows.length_s:g} s at {config.signal.sfreq:g} Hz"
        flags = " ".join(f"--{key} {value}" for key, value in settings.items())
        raise IctalError(f"The network {config.model.name} cannot take {windows}. It runs with {flags}.") from error


def make_waveform_network(config: Config, channels: Sequence[str], n_classes: int) -> nn.Module:
    """Build the network from `[batch, channels, samples]` to logits: braindecode's, or the user's."""
    model = config.model
    if model.is_plugin:
        return _on_waveform(find_plugin(_KEY, model.name), config, channels, n_classes)
    if model.name.startswith("braindecode/"):
        return _from_braindecode(config, channels, n_classes)
    raise IctalError(
        f"model.input is waveform, but {model.name} takes images. Set model.name to braindecode/EEGNet, say, or "
        "to a custom network."
    )
