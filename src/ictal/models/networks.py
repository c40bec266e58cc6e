"""Every network by name. Each maps `[batch, planes, height, width]` to logits."""

from torch import Tensor, nn
from torch.nn import functional

from ictal.config.schema import ModelConfig
from ictal.models.resnet import ModifiedResNet50

# Below 32, ResNet-50 has strided convolutions on one column, whose bf16 gradients on a CPU are garbage.
_SMALLEST_SIDE = {"resnet50": 32, "alexnet": 63, "vgg16": 32, "squeezenet": 32}


class Baseline(nn.Module):
    """A stock torchvision network, with its first layer fitted to the number of planes."""

    def __init__(self, name: str, n_planes: int, n_classes: int, size: tuple[int, int]) -> None:
        from torchvision.models import get_model

        super().__init__()
        self.network = get_model("squeezenet1_1" if name == "squeezenet" else name, num_classes=n_classes)
        path, first = next((p, m) for p, m in self.network.named_modules() if isinstance(m, nn.Conv2d))
        if n_planes != first.in_channels:
            shape = (first.kernel_size[0], first.stride[0], first.padding[0])
            self.network.set_submodule(path, nn.Conv2d(n_planes, first.out_channels, *shape, bias=name != "resnet50"))
        if name == "squeezenet":  # its ReLU on the logits can silence one of few classes for good
            self.network.classifier[2] = nn.Identity()
        self.padding = [max(0, _SMALLEST_SIDE.get(name, 0) - side) for side in size]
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
        spans = [range(i * size // self.side, -(-(i + 1) * size // self.side)) for i in range(self.side)]
        return like.new_tensor([[(j in span) / len(span) for j in range(size)] for span in spans])

    def forward(self, x: Tensor) -> Tensor:
        return self._weights(x, int(x.shape[2])) @ x @ self._weights(x, int(x.shape[3])).T


class FeatureCnn(nn.Module):
    """The 1-D CNN of Büyükçakır (2020) over `[batch, channels, features]`: five convolutions, two dense."""

    def __init__(self, n_chans: int, n_features: int, n_classes: int) -> None:
        super().__init__()
        self.scale = nn.BatchNorm1d(n_chans * n_features, affine=False, momentum=None)
        self.body = nn.Sequential()
        inputs, length = n_chans, n_features
        for width in (32, 32, 64, 64, 64):
            self.body.extend([nn.Conv1d(inputs, width, 3, padding=1), nn.ReLU(), nn.MaxPool1d(2, ceil_mode=True)])
            inputs, length = width, -(-length // 2)
        self.head = nn.Sequential(nn.Flatten(), nn.Linear(inputs * length, 64), nn.ReLU(), nn.Linear(64, n_classes))

    def forward(self, features: Tensor) -> Tensor:
        compressed = features.nan_to_num().asinh().flatten(1)
        return self.head(self.body(self.scale(compressed).view_as(features)))


def make_network(config: ModelConfig, n_planes: int, n_classes: int, size: tuple[int, int]) -> nn.Module:
    if config.name == "modified_resnet50":
        return ModifiedResNet50(n_planes, n_classes, config.repeats)
    return Baseline(config.name, n_planes, n_classes, size)
