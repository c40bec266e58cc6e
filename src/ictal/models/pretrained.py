"""torchvision's networks and ImageNet's weights, with a first layer that takes our planes in place of colours."""

import math
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

from ictal.core.errors import IctalError, import_extra
from ictal.core.files import PathLike

_SUFFIXES = (".safetensors", ".bin", ".pth", ".pt")
# Below 32, ResNet-50 has strided convolutions on one column, whose bf16 gradients on a CPU are garbage.
_SMALLEST_SIDE = {"resnet50": 32, "alexnet": 63, "vgg16": 32, "squeezenet": 32}
# Adam moves every weight by about the learning rate. Without normalisation, that kills layers of thousands of inputs.
RATE_FACTORS = {"alexnet": 0.1, "vgg16": 0.1}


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


def read_pretrained(path: PathLike) -> dict[str, Tensor]:
    """The weights of a file, or of the first one in a folder."""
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
    weights = _download_stock(name) if source is True else read_pretrained(str(source))
    load_fitting(network, weights, source, name)


def load_fitting(network: nn.Module, weights: dict[str, Tensor], source: object, name: str) -> None:
    """Those of the `weights` that have the right shape, which must be all but the last layer's."""
    own = network.state_dict()
    fitting = {key: value for key, value in weights.items() if key in own and value.shape == own[key].shape}
    lacking = {key.rpartition(".")[0] for key, _ in network.named_parameters() if key not in fitting}
    if len(lacking) > 1:
        raise IctalError(f"model.pretrained: {source} holds another network than {name}. Change it or model.name.")
    network.load_state_dict(fitting, strict=False)


def load_own_pretrained(model: nn.Module, source: Path) -> None:
    """For the modified ResNet-50: the state of a `Classifier`, or of its `model`. Only the last layer may be new."""
    weights = {name.removeprefix("model."): tensor for name, tensor in read_pretrained(source).items()}
    own = model.state_dict()
    fitting = {name: tensor for name, tensor in weights.items() if name in own and tensor.shape == own[name].shape}
    lacking = [name for name, _ in model.named_parameters() if name not in fitting and ".head." not in name]
    if lacking:
        raise IctalError(
            f"model.pretrained: {source} has no weights that fit {lacking[0]}. Save the state_dict() of an "
            "ictal.Classifier with the same config."
        )
    model.load_state_dict(fitting, strict=False)


class Baseline(nn.Module):
    """`[batch, planes, freqs, frames]` to logits. Images too small for the network are padded."""

    def __init__(self, name: str, shape: tuple[int, int, int], n_classes: int, pretrained: bool | str = False) -> None:
        from torchvision.models import get_model

        super().__init__()
        stock = "squeezenet1_1" if name == "squeezenet" else name
        self.network = get_model(stock, num_classes=n_classes)
        if pretrained:
            load_pretrained(self.network, pretrained, stock)
        fit_first_layer(self.network, shape[0], keep_filters=bool(pretrained))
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
        """`[side, size]`: each output's share of each input."""
        rows = []
        for output in range(self.side):
            inputs = range(output * size // self.side, math.ceil((output + 1) * size / self.side))
            rows.append([1 / len(inputs) if at in inputs else 0.0 for at in range(size)])
        return like.new_tensor(rows)

    def forward(self, x: Tensor) -> Tensor:
        over_rows = self._weights(x, int(x.shape[2]))
        over_columns = self._weights(x, int(x.shape[3]))
        return over_rows @ x @ over_columns.T
