"""The small encoder that all channels share, in place of the ResNet's stem."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ictal.models.resnet import conv_norm, image_layout

_STRIDES = ((2, 2), (1, 2), (2, 1))  # of the first layers, along frequency and time: a quarter of each, as the stem


def _with_flat_ones_replaced(images: Tensor, usable: Tensor) -> Tensor:
    """`[n, ...]`, with usable images in place of flat ones, which would skew the batch's statistics.

    Leaving them out would give a shape that depends on the data, and a GPU would have to be waited for.
    """
    places = torch.arange(len(usable), device=usable.device)
    usable_first = usable.argsort(descending=True, stable=True)
    stand_ins = usable_first[places % usable.sum().long().clamp(min=1)]
    return images.index_select(0, torch.where(usable > 0, places, stand_ins))


class ChannelEncoder(nn.Module):
    """Images `[batch, channels, planes, freqs, frames]` to the mean and the maximum of the channels' codes.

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
