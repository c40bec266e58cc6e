"""ImageNet weights, and a first layer that takes our planes in place of three colours."""

from pathlib import Path

import torch
from torch import Tensor, nn

from ictal.base.errors import IctalError, import_extra

_SUFFIXES = (".safetensors", ".bin", ".pth", ".pt")


def fit_first_layer(network: nn.Module, n_planes: int, keep_filters: bool) -> None:
    """Kept filters repeat over the planes, scaled so that the layer's output stays as large."""
    first = next((layer for layer in network.modules() if isinstance(layer, nn.Conv2d)), None)
    if first is None or first.in_channels == n_planes or isinstance(first, nn.LazyConv2d):
        return
    colour_of_plane = torch.arange(n_planes) % first.in_channels
    repeated = first.weight.detach()[:, colour_of_plane]
    first.weight = nn.Parameter(repeated * first.in_channels / n_planes)
    first.in_channels = n_planes
    if not keep_filters:
        nn.init.kaiming_normal_(first.weight, nonlinearity="relu")


def _read_file(source: Path) -> dict[str, Tensor]:
    """The weights of a file, or of the first one in a folder."""
    files = [source]
    if source.is_dir():
        files = []
        for suffix in _SUFFIXES:
            files += sorted(source.glob(f"*{suffix}"))
    if not files or not files[0].is_file():
        raise IctalError(
            f"model.pretrained: {source} holds no weights. Give a .safetensors or .pth file, or its folder."
        )
    try:
        if files[0].suffix == ".safetensors":
            return import_extra("safetensors.torch", "timm").load_file(files[0])
        content = torch.load(files[0], map_location="cpu", weights_only=True)
        return dict(content.get("state_dict", content))
    except IctalError:
        raise
    except Exception as error:  # torch and safetensors raise many types
        raise IctalError(
            f"model.pretrained: {files[0]} is damaged, or holds more than weights. Fetch it again."
        ) from error


def download_failed(name: str, error: Exception) -> IctalError:
    cause = str(error).strip().split("\n")[0]
    return IctalError(
        f"model.pretrained: the weights of {name} could not be fetched ({cause}). Check the name and the connection, "
        "or download them elsewhere and give their folder."
    )


def _download_stock(name: str) -> dict[str, Tensor]:
    from torchvision.models import get_model_weights

    try:
        return dict(get_model_weights(name)["DEFAULT"].get_state_dict(progress=False, check_hash=True))
    except (OSError, RuntimeError) as error:
        raise download_failed(name, error) from error


def load_pretrained(network: nn.Module, source: bool | str, name: str) -> None:
    """From a file or folder, or with `True` from torchvision. The last layer, made for 1,000 classes, stays new."""
    weights = _download_stock(name) if source is True else _read_file(Path(str(source)).expanduser())
    own = network.state_dict()
    fitting = {key: value for key, value in weights.items() if key in own and value.shape == own[key].shape}
    lacking = {key.rpartition(".")[0] for key, _ in network.named_parameters() if key not in fitting}
    if len(lacking) > 1:
        raise IctalError(f"model.pretrained: {source} holds another network than {name}. Change it or model.name.")
    network.load_state_dict(fitting, strict=False)


def load_own_pretrained(model: nn.Module, source: Path) -> None:
    """For the modified ResNet-50: the state of a `Classifier`, or of its `model`. Only the last layer may be new."""
    weights = {name.removeprefix("model."): tensor for name, tensor in _read_file(source).items()}
    own = model.state_dict()
    fitting = {name: tensor for name, tensor in weights.items() if name in own and tensor.shape == own[name].shape}
    lacking = [name for name, _ in model.named_parameters() if name not in fitting and ".head." not in name]
    if lacking:
        raise IctalError(
            f"model.pretrained: {source} has no weights that fit {lacking[0]}. Save the state_dict() of an "
            "ictal.Classifier with the same config."
        )
    model.load_state_dict(fitting, strict=False)
