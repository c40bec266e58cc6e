"""The network that `model.name` names: ours, timm's or the user's. Each maps pooled planes to logits."""

import inspect
import pkgutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ictal.base.errors import IctalError, import_extra, suggest
from ictal.config.schema import ModelConfig
from ictal.models.baselines import Baseline
from ictal.models.pretrained import download_failed, fit_first_layer, load_pretrained
from ictal.models.resnet import ModifiedResNet50

Shape = tuple[int, int, int]  # planes, frequencies, frames
NetworkLike = nn.Module | Callable[..., nn.Module]


def name_of(network: NetworkLike) -> str:
    """What a run records as `model.name` for a network that came from Python."""
    maker = network if hasattr(network, "__qualname__") else type(network)
    return f"{maker.__module__}:{maker.__qualname__}"


def _from_timm(config: ModelConfig, shape: Shape, n_classes: int) -> nn.Module:
    timm, name = import_extra("timm", "timm"), config.name.removeprefix("timm/")
    if not timm.is_model(name):
        raise IctalError(
            f"model.name: timm has no '{name}'. {suggest(name, timm.list_models(name[:3] + '*') or ['resnet18'])}"
        )
    if "checkpoint_path" in config.options:
        raise IctalError("model.options: checkpoint_path is not taken. Give the file as model.pretrained.")
    try:
        network = timm.create_model(name, config.pretrained is True, num_classes=n_classes, **config.options)
    except Exception as error:  # timm and the hub's client raise many types
        if config.pretrained is True and not isinstance(error, TypeError):
            raise download_failed(name, error) from error
        raise IctalError(f"model.name: timm cannot make '{name}' ({error}). Check model.options.") from error
    if isinstance(config.pretrained, str):
        load_pretrained(network, config.pretrained, name)
    fit_first_layer(network, shape[0], keep_filters=bool(config.pretrained))
    return network


def _imported(name: str) -> Any:
    """The working folder is searched too, as `python -m ictal` would."""
    sys.path.append(str(Path.cwd()))
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise IctalError(
            f"model.name: cannot import {name} ({error}). Install its module, run from its folder, or pass the "
            "network from Python."
        ) from error
    finally:
        sys.path.pop()


def _from_code(maker: NetworkLike, config: ModelConfig, shape: Shape, n_classes: int) -> nn.Module:
    """A class or function is given those of our facts that it has an argument for."""
    if isinstance(maker, nn.Module):
        network = maker
    else:
        facts: dict[str, object] = dict.fromkeys(("n_planes", "in_channels", "in_chans"), shape[0])
        facts |= {"n_classes": n_classes, "num_classes": n_classes, "n_freqs": shape[1], "n_frames": shape[2]}
        try:
            taken = inspect.signature(maker).parameters
            network = maker(**{name: value for name, value in facts.items() if name in taken} | config.options)
        except Exception as error:  # it is the user's code
            raise IctalError(f"model.name: cannot make {config.name} ({error}). Check model.options.") from error
    if not isinstance(network, nn.Module):
        raise IctalError(f"model.name: {config.name} gives a {type(network).__name__}. It must give a torch module.")
    if config.pretrained is True:
        raise IctalError(f"model.pretrained: no hub knows {config.name}. Give the file or folder of its weights.")
    if config.pretrained:
        load_pretrained(network, config.pretrained, config.name)
    try:
        _check_shapes(network, config.name, shape, n_classes)
    except IctalError:  # most likely it was made for three colours
        fit_first_layer(network, shape[0], keep_filters=True)
    return network


def _check_shapes(network: nn.Module, name: str, shape: Shape, n_classes: int) -> None:
    """One trial batch, which also gives lazy layers their sizes."""
    contract = f"It must map [batch, {shape[0]}, {shape[1]}, {shape[2]}] to [batch, {n_classes}] logits."
    was_training, device = network.training, next(network.parameters(), torch.zeros(0)).device
    try:
        with torch.no_grad():
            found = tuple(network.eval()(torch.zeros(2, *shape, device=device)).shape)
    except Exception as error:  # it is the user's code
        cause = str(error).strip().split("\n")[0]
        raise IctalError(f"The network {name} cannot take our planes ({cause}). {contract}") from error
    if found != (2, n_classes):
        raise IctalError(f"The network {name} gives {list(found)} for a batch of 2. {contract}")
    network.train(was_training)


def make_network(config: ModelConfig, shape: Shape, n_classes: int, given: NetworkLike | None = None) -> nn.Module:
    if given is not None or config.names_code:
        network = _from_code(_imported(config.name) if given is None else given, config, shape, n_classes)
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
