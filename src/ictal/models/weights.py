"""The names of stored weights, and pretrained weights from a file or from torchvision."""

from pathlib import Path

import torch
from torch import Tensor, nn

from ictal.utils.errors import IctalError, import_extra
from ictal.utils.files import PathLike

_SUFFIXES = (".safetensors", ".bin", ".pth", ".pt")
Weights = dict[str, Tensor]


def with_classifier_names(weights: Weights) -> Weights:
    """Name stored weights as `Classifier.state_dict()` does. This is the one place where stored names are changed.

    A run's `model.ckpt` holds the bare model's names, without the leading "model.".
    """
    if any(name.startswith("model.") for name in weights):
        return weights
    return {f"model.{name}": tensor for name, tensor in weights.items()}


def as_classifier(model: nn.Module) -> nn.Module:
    """Wrap a bare model, so that its weights have the names that they have in a `Classifier`."""
    return nn.ModuleDict({"model": model})


def find_pretrained(path: PathLike) -> Path:
    """Return the file of weights at `path`, or the first such file in that folder."""
    source = Path(path).expanduser()
    files = [source]
    if source.is_dir():
        files = []
        for suffix in _SUFFIXES:
            files += sorted(source.glob(f"*{suffix}"))
    if not files or not files[0].is_file():
        raise IctalError(
            f"model.pretrained: {source} holds no weights. Give a .safetensors or .pth file, or its folder."
        )
    return files[0]


def read_pretrained(path: PathLike) -> Weights:
    """Read the weights of a file, or of the first such file in a folder."""
    file = find_pretrained(path)
    try:
        if file.suffix == ".safetensors":
            return import_extra("safetensors.torch", "timm").load_file(file)
        content = torch.load(file, map_location="cpu", weights_only=True)
        return dict(content.get("state_dict", content))
    except IctalError:
        raise
    except Exception as error:  # torch and safetensors raise many types
        raise IctalError(f"model.pretrained: {file} is damaged, or holds more than weights. Fetch it again.") from error


def download_failed(name: str, error: Exception) -> IctalError:
    cause = str(error).strip().split("\n")[0]
    return IctalError(
        f"model.pretrained: the weights of {name} could not be fetched ({cause}). Check the name and the connection, "
        "or download them elsewhere and give their folder."
    )


def _download_stock(name: str) -> Weights:
    from torchvision.models import get_model_weights

    try:
        return dict(get_model_weights(name)["DEFAULT"].get_state_dict(progress=False, check_hash=True))
    except (OSError, RuntimeError) as error:
        raise download_failed(name, error) from error


def load_pretrained(network: nn.Module, source: bool | str, name: str) -> None:
    """Load weights from a file or folder, or with `True` from torchvision. A last layer that differs stays new."""
    weights = _download_stock(name) if source is True else read_pretrained(str(source))
    load_fitting(network, weights, source, name)


def _load_matching(network: nn.Module, weights: Weights) -> list[str]:
    """Load the `weights` whose names and shapes fit, and return the names of the parameters that got none."""
    state = network.state_dict()
    matching = {name: tensor for name, tensor in weights.items() if name in state and tensor.shape == state[name].shape}
    network.load_state_dict(matching, strict=False)
    return [name for name, _ in network.named_parameters() if name not in matching]


def load_fitting(network: nn.Module, weights: Weights, source: object, name: str) -> None:
    """Load pretrained `weights`, which must fit all layers but one."""
    if len({lacking.rpartition(".")[0] for lacking in _load_matching(network, weights)}) > 1:
        raise IctalError(f"model.pretrained: {source} holds another network than {name}. Change it or model.name.")


def load_pretrained_classifier(model: nn.Module, source: PathLike) -> None:
    """Load the state of a `Classifier`, or of its model, into the modified ResNet-50. Only the head may be new."""
    for name in _load_matching(as_classifier(model), with_classifier_names(read_pretrained(source))):
        if ".head." not in name:
            raise IctalError(
                f"model.pretrained: {source} has no weights that fit {name}. Save the state_dict() of an "
                "ictal.Classifier with the same config."
            )
