"""The small encoder that all channels share, in place of the ResNet's stem."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ictal.models.resnet import conv_norm

_STRIDES = ((2, 2), (1, 2), (2, 1))  # of the first layers, along frequency and time: a quarter of each, as the stem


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
        self.n_outputs = 2 * widths[-1]

    def _encode_usable(self, images: Tensor, usable: Tensor) -> Tensor:
        """Flat channels are skipped, or they would skew the batch's statistics. Their code is zero."""
        kept = usable.flatten().nonzero()[:, 0] if usable.any() else torch.arange(usable.numel(), device=usable.device)
        chosen = images.flatten(0, 1)[kept].contiguous(memory_format=torch.channels_last)
        codes = self.layers(chosen).permute(0, 2, 3, 1)
        spread = codes.new_zeros(usable.numel(), *codes.shape[1:]).index_copy_(0, kept, codes)
        return spread.permute(0, 3, 1, 2).unflatten(0, usable.shape)

    def forward(self, images: Tensor, usable: Tensor) -> Tensor:
        if self.training:
            codes = self._encode_usable(images, usable)
        else:
            codes = self.layers(images.flatten(0, 1)).unflatten(0, usable.shape) * usable[..., None, None, None]
        count = usable.sum(dim=1).clamp(min=1)[:, None, None, None]
        return torch.cat([codes.sum(dim=1) / count, codes.amax(dim=1)], dim=1)  # codes are never negative
