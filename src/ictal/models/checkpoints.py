"""Checkpoints: a trained model and its card, stored as tensors and JSON, so that loading runs no code."""

import copy
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ictal.config.plugins import find_plugin
from ictal.models.build import make_model, trusted_config, with_own_copy_of_network
from ictal.models.card import METADATA_KEY, ModelCard
from ictal.models.weights import Weights, as_classifier, with_classifier_names
from ictal.models.window_models import ThroughForward
from ictal.utils.errors import IctalError, require_format
from ictal.utils.files import atomic_write

CHECKPOINT_FORMAT = 1
_TRAINED = ("model.network.", "model.encoder.", "model.coupling_head.")


def save_atomically(content: object, path: Path) -> None:
    # Through a file object, so that a full disk raises OSError rather than an error of torch's own.
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        try:
            torch.save(content, file)
        except RuntimeError as error:
            raise error.__context__ or error from None


def _trial_scores(model: nn.Module, card: ModelCard) -> torch.Tensor:
    """Return the model's log probabilities for seeded noise. An edit of the user's code that matters changes them."""
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.default_generator.manual_seed(0)
        eeg = 30 * torch.randn(2, len(card.channels), card.config.n_times)
        return copy.deepcopy(model).cpu().eval()(eeg).clamp(min=1e-6).log()


def refuse_edited_code(path: Path, model: nn.Module, card: ModelCard) -> None:
    """Refuse a `model` from this file if the user's code, of which it is made, no longer gives the stored scores."""
    if not card.config.plugins() or path.suffix.lower() == ".onnx":
        return
    stored = torch.load(path, map_location="cpu", weights_only=True).get("trial_scores")
    if stored is not None and not torch.allclose(_trial_scores(model, card), stored, atol=2e-3, equal_nan=True):
        names = ", ".join(name for _, name in card.config.plugins())
        raise IctalError(
            f"{path}: no longer gives the scores that it gave when it was trained, so its code ({names}) has been "
            "edited. Restore that code, or train again."
        )


def save_checkpoint(path: Path, model: nn.Module, card: ModelCard) -> None:
    """Write the weights and the card, without the state of training."""
    has_own_code = card.config.plugins() and not card.config.features
    trial_scores = _trial_scores(model, card) if has_own_code else None
    if isinstance(model, ThroughForward):
        model = model.module
    weights = {name: tensor.cpu().contiguous() for name, tensor in model.state_dict().items()}
    content = {"format_version": CHECKPOINT_FORMAT, "card": card.to_json(), "state_dict": weights}
    content["trial_scores"] = trial_scores
    content["pytorch-lightning_version"] = version("lightning")  # without which a Trainer takes no `ckpt_path`
    save_atomically(content, path)


def _read_onnx(path: Path) -> tuple[Weights, str]:
    """Read the trained weights, which an export keeps under their names, and the card's text."""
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
    """Read the weights, named as in a `Classifier`, and the card of any checkpoint or ONNX file."""
    try:
        weights, text = _read_onnx(path) if path.suffix.lower() == ".onnx" else _read_checkpoint(path)
    except IctalError:
        raise
    except Exception as error:  # torch and protobuf raise many types
        raise IctalError(f"{path}: is missing, damaged or not an ictal model. Train or export it again.") from error
    card = ModelCard.from_json(text, path)
    if card.input == "stream":
        raise IctalError(
            f"{path}: is a streaming file, whose weights cannot be read. Give the model that it was exported from."
        )
    return with_classifier_names(weights), card


def load_weights(module: nn.Module, weights: Weights, where: object) -> None:
    """Load `weights` into a `Classifier`: all of its model's, and those of any other layers that both have."""
    state = module.state_dict()
    # An ONNX file has no counters, which scoring does not need, nor a transform's constants.
    optional = {}
    for name, tensor in state.items():
        if not tensor.is_floating_point() or name.startswith("model.planes.") or not name.startswith("model."):
            optional[name] = tensor
    wanted = {name: tensor for name, tensor in weights.items() if name.startswith("model.") or name in state}
    try:
        module.load_state_dict(optional | wanted)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:200]
        raise IctalError(
            f"{where}: does not fit its network ({cause}). Use the code that it was trained with."
        ) from error


def load_checkpoint(
    path: Path, given: Mapping[str, Any] | None = None, trust_code: bool = False
) -> tuple[nn.Module, ModelCard]:
    """Load a model, ready to score on the CPU, and its card. `given` holds the user's components by their keys."""
    weights, card = read_weights(path)
    config = with_own_copy_of_network(trusted_config(card, path, given or {}, trust_code))
    if card.has_own_forward:
        module = find_plugin("train.module", config.train.module or "")(config)
        module.build_for(card)
        load_weights(module, weights, path)
        model: nn.Module = ThroughForward(module, config, len(card.classes))
    else:
        model = make_model(config, card)
        load_weights(as_classifier(model), weights, path)
    refuse_edited_code(path, model, card)
    return model.eval(), card
