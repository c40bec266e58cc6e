"""Starting from a stored model: `model.init`."""

import re
from pathlib import Path

from torch import nn

from ictal.base.errors import IctalError
from ictal.base.files import shipped
from ictal.base.terminal import log
from ictal.config.loading import load_config
from ictal.config.schema import Config
from ictal.decisions.card import STARTER
from ictal.models.checkpoints import Weights, read_weights

_HEADS = ("network.scale.", "network.head.", "coupling_head.")


def find_weights(source: str) -> Path:
    """`starter`, a run folder, a checkpoint or an ONNX file."""
    path = shipped("checkpoints") / STARTER if source == "starter" else Path(source)
    return min(path.glob("folds/*/model.ckpt"), default=path / "model.ckpt") if path.is_dir() else path


def fitted_to_init(config: Config) -> Config:
    """`config`, with the initial model's windows and images if its network was built for other planes."""
    if not config.model.init or config.features:
        return config
    theirs = read_weights(find_weights(config.model.init))[1].config
    same_network = (theirs.model.name, theirs.model.repeats) == (config.model.name, config.model.repeats)
    same_planes = theirs.transform.planes[1:] == config.transform.planes[1:]
    same_input = same_planes and theirs.uses_encoder == config.uses_encoder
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

    given, fitting = {unwrapped(name): tensor for name, tensor in weights.items()}, {}
    for name, own in model.state_dict().items():
        theirs = given.get(unwrapped(name))
        if not own.is_floating_point():
            continue
        if theirs is not None and theirs.shape == own.shape:
            fitting[name] = theirs
        elif not name.startswith(_HEADS) and (theirs is None or theirs.shape[1:] != own.shape[1:]):
            raise IctalError(f"model.init: {source} is another network. Use the config that it was trained with.")
    model.load_state_dict(fitting, strict=False)
