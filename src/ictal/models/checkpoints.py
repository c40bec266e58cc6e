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
    """The weights and the card, without the state of training."""
    weights = {name: tensor.cpu().contiguous() for name, tensor in model.state_dict().items()}
    save_atomically({"format_version": CHECKPOINT_FORMAT, "card": card.to_json(), "state_dict": weights}, path)


def _read_onnx(path: Path) -> tuple[Weights, str]:
    """The trained weights, which an export keeps under their names, and the card's text."""
    import onnx

    from ictal.models.onnx_weights import stored_weights

    proto = onnx.load(path, load_external_data=False)
    metadata = {entry.key: entry.value for entry in proto.metadata_props}
    stored = stored_weights(proto)
    weights = {name: torch.tensor(values) for name, values in stored.items() if name.startswith(_TRAINED)}
    return weights, metadata[METADATA_KEY]


def _read_checkpoint(path: Path) -> tuple[Weights, str]:
    content = torch.load(path, map_location="cpu", weights_only=True)
    require_format(content["format_version"], CHECKPOINT_FORMAT, path)
    return content["state_dict"], content["card"]


def read_weights(path: Path) -> tuple[Weights, ModelCard]:
    """From a run's or a Trainer's checkpoint, or from an ONNX file."""
    try:
        weights, text = _read_onnx(path) if path.suffix.lower() == ".onnx" else _read_checkpoint(path)
    except IctalError:
        raise
    except Exception as error:  # torch and protobuf raise many types
        raise IctalError(f"{path}: is missing, damaged or not an ictal model. Train or export it again.") from error
    weights = {name.removeprefix("model."): tensor for name, tensor in weights.items()}
    card = ModelCard.from_json(text, path)
    if card.input == "stream":
        raise IctalError(f"{path}: is a streaming file, whose weights cannot be read. Give the model it was made of.")
    return weights, card


def load_weights(model: nn.Module, weights: Weights, where: object) -> None:
    # An ONNX file has no counters, which scoring does not need.
    counters = {name: tensor for name, tensor in model.state_dict().items() if not tensor.is_floating_point()}
    try:
        model.load_state_dict(counters | weights)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:200]
        raise IctalError(
            f"{where}: does not fit its network ({cause}). Use the code that it was trained with."
        ) from error


def load_checkpoint(
    path: Path, network: NetworkLike | None = None, trust_code: bool = False
) -> tuple[nn.Module, ModelCard]:
    """The model, ready to score on the CPU, and its card."""
    weights, card = read_weights(path)
    require_trust(card, path, network, trust_code)
    model = make_model(card.config, card, copy.deepcopy(network))
    load_weights(model, weights, path)
    return model.eval(), card
