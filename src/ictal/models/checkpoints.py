"""A trained network with its preprocessing, stored as tensors and JSON: loading runs no code."""

import copy
from pathlib import Path

import torch
from torch import nn

from ictal.base.errors import IctalError, require_format
from ictal.base.files import atomic
from ictal.decisions.card import METADATA_KEY, ModelCard
from ictal.models.building import make_model, require_trust
from ictal.models.networks import NetworkLike

CHECKPOINT_FORMAT = 1
_TRAINED = ("model.network.", "model.encoder.", "model.coupling_head.")
Weights = dict[str, torch.Tensor]


def save_atomically(content: object, path: Path) -> None:
    # Through a file object, so that a full disk raises OSError rather than an error of torch's own.
    with atomic(path) as temporary, temporary.open("wb") as file:
        try:
            torch.save(content, file)
        except RuntimeError as error:
            raise error.__context__ or error from None


def save_checkpoint(path: Path, model: nn.Module, card: ModelCard) -> None:
    weights = {name: tensor.cpu().contiguous() for name, tensor in model.state_dict().items()}
    save_atomically({"format_version": CHECKPOINT_FORMAT, "card": card.to_json(), "state_dict": weights}, path)


def read_weights(path: Path) -> tuple[Weights, ModelCard]:
    """From a run's or a Trainer's checkpoint, or from an ONNX file, which keeps its weights under their names."""
    try:
        if path.suffix.lower() == ".onnx":
            import onnx

            proto = onnx.load(path, load_external_data=False)
            text = {entry.key: entry.value for entry in proto.metadata_props}[METADATA_KEY]
            named = (tensor for tensor in proto.graph.initializer if tensor.name.startswith(_TRAINED))
            weights = {t.name: torch.tensor(onnx.numpy_helper.to_array(t)) for t in named}
        else:
            content = torch.load(path, map_location="cpu", weights_only=True)
            require_format(content["format_version"], CHECKPOINT_FORMAT, path)
            text, weights = content["card"], content["state_dict"]
    except IctalError:
        raise
    except Exception as error:  # torch and protobuf raise many types
        raise IctalError(f"{path}: is missing, damaged or not an ictal model. Train or export it again.") from error
    return {name.removeprefix("model."): tensor for name, tensor in weights.items()}, ModelCard.from_json(text, path)


def load_weights(model: nn.Module, weights: Weights, where: object) -> None:
    try:
        # An ONNX file has no counters, which scoring does not need.
        model.load_state_dict({k: v for k, v in model.state_dict().items() if not v.is_floating_point()} | weights)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:200]
        raise IctalError(
            f"{where}: does not fit its network ({cause}). Use the code that it was trained with."
        ) from error


def load_checkpoint(
    path: Path, network: NetworkLike | None = None, trust_code: bool = False
) -> tuple[nn.Module, ModelCard]:
    weights, card = read_weights(path)
    require_trust(card, path, network, trust_code)
    model = make_model(card.config, card, copy.deepcopy(network))
    load_weights(model, weights, path)
    return model.eval(), card
