"""The modified ResNet-50, and the encoder that all channels share in place of its stem."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

WIDTHS = ((16, 32, 64), (32, 64, 128), (128, 128, 128), (256, 256, 256))
_STRIDES = ((2, 2), (1, 2), (2, 1))  # of the first layers, along frequency and time: a quarter of each, as the stem


def image_layout() -> torch.memory_format:
    """Return channels-last, the fastest for convolutions; but not on a Mac, whose BatchNorm gradient is wrong in it."""
    return torch.contiguous_format if torch.backends.mps.is_available() else torch.channels_last


def conv_norm(inputs: int, outputs: int, size: int, stride: int | tuple[int, int] = 1) -> list[nn.Module]:
    """Return a convolution that keeps the size, but for its stride, and its batch normalisation."""
    return [nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False), nn.BatchNorm2d(outputs)]


class Conv3x3(nn.Conv2d):
    """A 3x3 convolution that skips the two thirds of its kernel that meet only padding on an image one column wide."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[3] == 1 and not torch.onnx.is_in_onnx_export():  # a runtime wants its weights as they are stored
            return functional.conv2d(x, self.weight[..., 1:2], padding=(1, 0))
        return super().forward(x)


class Bottleneck(nn.Module):
    """Convolutions of 1x1, 3x3 and 1x1, added to the input or, if it `projects`, to a 1x1 convolution of that."""

    def __init__(self, inputs: int, widths: Sequence[int], stride: int = 1, projects: bool = False) -> None:
        super().__init__()
        last_conv, last_norm = conv_norm(widths[1], widths[2], 1)
        nn.init.zeros_(last_norm.get_parameter("weight"))  # each block starts as the identity
        self.residual = nn.Sequential(
            *conv_norm(inputs, widths[0], 1, stride),
            nn.ReLU(inplace=True),
            Conv3x3(widths[0], widths[1]),
            nn.BatchNorm2d(widths[1]),
            nn.ReLU(inplace=True),
            last_conv,
            last_norm,
        )
        self.shortcut = nn.Sequential(*conv_norm(inputs, widths[2], 1, stride)) if projects else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return self.residual(x).add_(self.shortcut(x)).relu_()


class ModifiedResNet50(nn.Module):
    """A ResNet from `[batch, planes, freqs, frames]` to logits. `repeats` counts each stage's identity blocks."""

    def __init__(
        self, n_planes: int = 3, n_classes: int = 2, repeats: Sequence[int] = (2, 3, 5, 2), has_stem: bool = True
    ) -> None:
        super().__init__()
        self.stem = nn.Sequential()
        self.stages = nn.Sequential()
        if has_stem:  # pooling and ReLU commute; in this order the ReLU has a quarter of the work
            self.stem.extend([*conv_norm(n_planes, 64, 7, 2), nn.MaxPool2d(3, 2, 1), nn.ReLU(inplace=True)])
        inputs = 64 if has_stem else n_planes
        for number, (widths, count) in enumerate(zip(WIDTHS, repeats, strict=True)):
            projection = Bottleneck(inputs, widths, stride=2 if number else 1, projects=True)
            inputs = widths[2]
            identities = [Bottleneck(inputs, widths) for _ in range(count)]
            self.stages.append(nn.Sequential(projection, *identities))
        self.head = nn.Linear(inputs, n_classes)

    def forward(self, images: Tensor) -> Tensor:
        maps = self.stages(self.stem(images))
        return self.head(maps.mean(dim=(2, 3)))


def _with_flat_ones_replaced(images: Tensor, usable: Tensor) -> Tensor:
    """Put usable images in place of the flat ones among `[n, ...]`, which would skew the batch's statistics.

    Leaving them out would give a shape that depends on the data, and a GPU would have to be waited for.
    """
    places = torch.arange(len(usable), device=usable.device)
    usable_first = usable.argsort(descending=True, stable=True)
    stand_ins = usable_first[places % usable.sum().long().clamp(min=1)]
    return images.index_select(0, torch.where(usable > 0, places, stand_ins))


class ChannelEncoder(nn.Module):
    """Encodes each channel's images `[batch, channels, planes, freqs, frames]`, and pools by mean and by maximum.

    A seizure may show in two channels of eighteen. Encoded first, it survives the pooling.
    """

    def __init__(self, n_planes: int, widths: Sequence[int]) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.BatchNorm2d(n_planes, affine=False))
        for at, (inputs, outputs) in enumerate(zip([n_planes, *widths], widths, strict=False)):
            stride = _STRIDES[at] if at < len(_STRIDES) else 1
            self.layers.extend([*conv_norm(inputs, outputs, 3, stride), nn.ReLU(inplace=True)])
        self.layout = image_layout()
        self.n_outputs = 2 * widths[-1]

    def forward(self, images: Tensor, usable: Tensor) -> Tensor:
        """`usable` is `[batch, channels]`: 1 for a channel that counts, and 0 for one that does not."""
        each = images.flatten(0, 1)
        if self.training:
            each = _with_flat_ones_replaced(each, usable.flatten())
        scaling, *convolutions = self.layers
        codes = scaling(each)
        if self.training:  # convolutions learn faster in this layout, but the scaling of few planes is slower
            codes = codes.contiguous(memory_format=self.layout)
        for layer in convolutions:
            codes = layer(codes)
        codes = codes.unflatten(0, usable.shape) * usable[..., None, None, None]
        count = usable.sum(dim=1).clamp(min=1)[:, None, None, None]
        return torch.cat([codes.sum(dim=1) / count, codes.amax(dim=1)], dim=1)  # codes are never negative
