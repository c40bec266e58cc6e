"""Random changes to a training batch's images `[windows, channels, planes, freqs, frames]`, after the transform."""

import torch
from torch import Tensor
from torch.nn import functional

from ictal.config.schema import AugmentConfig

_RIPPLE_KNOTS = 6


def drop_channels(usable: Tensor, share: float) -> Tensor:
    """Zero each channel of the mask `usable`, `[windows, channels]`, with probability `share`, but never the last."""
    draws = torch.rand_like(usable) * usable
    return usable * ((draws > share) | (draws == draws.amax(dim=1, keepdim=True)))


def pick_channel(images: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """Keep one random usable channel of each window, in both the images and the mask `usable`."""
    picked = (torch.rand_like(usable) * usable).argmax(dim=1)
    windows = torch.arange(len(picked), device=picked.device)
    return images[windows, picked][:, None], usable[windows, picked][:, None]


def recolour(images: Tensor, n_power: int, config: AugmentConfig) -> Tensor:
    """Add a random gain, spectral tilt and smooth ripple to the first `n_power` planes, the same in all channels."""
    if not (config.gain or config.tilt or config.ripple):
        return images
    knots = torch.randn(len(images), 1, 2 + _RIPPLE_KNOTS, device=images.device)
    ramp = torch.linspace(-1, 1, _RIPPLE_KNOTS, device=images.device)
    gain = config.gain * knots[..., :1]
    tilt = config.tilt * knots[..., 1:2] * ramp
    ripple = config.ripple * knots[..., 2:]
    curve = gain + tilt + ripple
    by_row = functional.interpolate(curve, images.shape[3], mode="linear", align_corners=True)
    is_power = torch.arange(images.shape[2], device=images.device) < n_power
    return images + (by_row * is_power[:, None])[:, None, ..., None]
