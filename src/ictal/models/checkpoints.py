"""A trained network with its preprocessing, stored as tensors and JSON: loading runs no code."""

from pathlib import Path

import torch
from torch import nn

from ictal.base.errors import IctalError, require_format
from ictal.base.files import atomic, shipped
from ictal.evaluation.card import METADATA_KEY, STARTER, ModelCard
from ictal.models.classifier import ImageClassifier
from ictal.models.networks import FeatureCnn

CHECKPOINT_FORMAT = 1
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
            named = (tensor for tensor in proto.graph.initializer if tensor.name.startswith("model.network."))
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
    """Copy the weights in. With another number of classes, the last layers start afresh."""
    own = {name: tensor for name, tensor in model.state_dict().items() if tensor.is_floating_point()}
    fitting = {name: weights[name] for name in own if name in weights and weights[name].shape == own[name].shape}
    if any(name not in weights or own[name].shape[1:] != weights[name].shape[1:] for name in own):
        raise IctalError(f"model.init: {source} is another network. Use the config that it was trained with.")
    model.load_state_dict(fitting, strict=False)
