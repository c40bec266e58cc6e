"""Random changes to training batches of log power, on their own device."""

import torch
from torch import Tensor
from torch.nn import functional

from ictal.config.schema import AugmentConfig

_RIPPLE_KNOTS = 6


def drop_channels(usable: Tensor, share: float) -> Tensor:
    """Leave out each channel with probability `share`, but never a window's last."""
    draws = torch.rand_like(usable) * usable
    return usable * ((draws > share) | (draws == draws.amax(dim=1, keepdim=True)))


def pick_channel(log_power: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """One random usable channel of each window."""
    picked = (torch.rand_like(usable) * usable).argmax(dim=1)
    windows = torch.arange(len(picked), device=picked.device)
    return log_power[windows, picked][:, None], usable[windows, picked][:, None]


def recolour(pooled: Tensor, config: AugmentConfig) -> Tensor:
    """Another gain, spectral tilt and smooth ripple, as another patient or amplifier would give.

    Each is the same for all channels, so it moves the mean and the maximum and leaves the deviation.
    """
    knots = torch.randn(len(pooled), 1, 2 + _RIPPLE_KNOTS, device=pooled.device)
    ramp = torch.linspace(-1, 1, _RIPPLE_KNOTS, device=pooled.device)
    curve = config.gain * knots[..., :1] + config.tilt * knots[..., 1:2] * ramp + config.ripple * knots[..., 2:]
    pooled[:, :2] += functional.interpolate(curve, pooled.shape[3], mode="linear", align_corners=True)[
        :, None, ..., None
    ]
    return pooled
