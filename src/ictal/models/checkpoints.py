"""A trained network with its preprocessing, stored as tensors and JSON: loading runs no code."""

import re
from pathlib import Path

import torch
from torch import nn

from ictal.base.errors import IctalError, require_format
from ictal.base.files import atomic, shipped
from ictal.evaluation.card import METADATA_KEY, STARTER, ModelCard
from ictal.models.classifier import ImageClassifier
from ictal.models.networks import FeatureCnn

CHECKPOINT_FORMAT = 1
_TRAINED = ("model.network.", "model.coupling_head.")
_HEADS = ("network.scale.", "network.head.", "coupling_head.")
Weights = dict[str, torch.Tensor]


def build_model(card: ModelCard) -> nn.Module:
    if card.config.features:
        return FeatureCnn(len(card.channels), len(card.feature_columns), len(card.classes))
    return ImageClassifier(card.config, len(card.classes))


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
    """From a checkpoint, or from an exported ONNX file, which keeps its weights under their names."""
    try:
        if path.suffix.lower() == ".onnx":
            import onnx

            proto = onnx.load(path, load_external_data=False)
            text = {entry.key: entry.value for entry in proto.metadata_props}[METADATA_KEY]
            named = (tensor for tensor in proto.graph.initializer if tensor.name.startswith(_TRAINED))
            weights = {t.name.removeprefix("model."): torch.tensor(onnx.numpy_helper.to_array(t)) for t in named}
        else:
            content = torch.load(path, map_location="cpu", weights_only=True)
            require_format(content["format_version"], CHECKPOINT_FORMAT, path)
            text, weights = content["card"], content["state_dict"]
    except IctalError:
        raise
    except Exception as error:  # torch and protobuf raise many types
        raise IctalError(f"{path}: is missing, damaged or not an ictal model. Train or export it again.") from error
    return weights, ModelCard.from_json(text, path)


def load_checkpoint(path: Path) -> tuple[nn.Module, ModelCard]:
    weights, card = read_weights(path)
    model = build_model(card)
    model.load_state_dict(weights)
    return model.eval(), card


def find_weights(source: str) -> Path:
    """`starter`, a run folder, a checkpoint or an ONNX file."""
    path = shipped("checkpoints") / STARTER if source == "starter" else Path(source)
    return min(path.glob("folds/*/model.ckpt"), default=path / "model.ckpt") if path.is_dir() else path


def initialise_from(model: nn.Module, weights: Weights, source: str) -> None:
    """Copy the weights in. A head that the source lacks starts afresh, as last layers for other classes do."""

    def unwrapped(name: str) -> str:  # an amplitude head puts the network one level deeper
        return re.sub(r"^network\.network\.", "network.", name)

    given, fitting = {unwrapped(name): tensor for name, tensor in weights.items()}, {}
    for name, own in model.state_dict().items():
        theirs = given.get(unwrapped(name))
        if theirs is not None and theirs.shape == own.shape:
            fitting[name] = theirs
        elif name.startswith(_HEADS) or not own.is_floating_point():
            continue
        elif theirs is None or theirs.shape[1:] != own.shape[1:]:
            raise IctalError(f"model.init: {source} is another network. Use the config that it was trained with.")
    model.load_state_dict(
        {name: tensor for name, tensor in fitting.items() if tensor.is_floating_point()}, strict=False
    )
