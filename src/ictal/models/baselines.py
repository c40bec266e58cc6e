"""torchvision's stock networks, fitted to our planes."""

import math

from torch import Tensor, nn
from torch.nn import functional

from ictal.models.pretrained import fit_first_layer, load_pretrained

# Below 32, ResNet-50 has strided convolutions on one column, whose bf16 gradients on a CPU are garbage.
_SMALLEST_SIDE = {"resnet50": 32, "alexnet": 63, "vgg16": 32, "squeezenet": 32}
# Adam moves every weight by about the learning rate. Without normalisation, that kills layers of thousands of inputs.
RATE_FACTORS = {"alexnet": 0.1, "vgg16": 0.1}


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
