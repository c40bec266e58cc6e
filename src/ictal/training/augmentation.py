"""Random changes to training batches of log power, on their own device."""

import torch
from torch import Tensor

from ictal.config.schema import AugmentConfig

_CHANNEL_GAIN_SHARE = 0.25


def drop_channels(usable: Tensor, share: float) -> Tensor:
    """Leave out each channel with probability `share`, but never a window's last."""
    draws = torch.rand_like(usable) * usable
    return usable * ((draws > share) | (draws == draws.amax(dim=1, keepdim=True)))


def pick_channel(log_power: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """One random usable channel of each window."""
    picked = (torch.rand_like(usable) * usable).argmax(dim=1)
    windows = torch.arange(len(picked), device=picked.device)
    return log_power[windows, picked][:, None], usable[windows, picked][:, None]


def recolour(log_power: Tensor, config: AugmentConfig) -> Tensor:
    """Another gain and spectral tilt, as another patient or amplifier would give."""
    if not (config.gain or config.tilt):
        return log_power
    n_windows, n_chans, n_freqs, _ = log_power.shape

    def normal(*shape: int) -> Tensor:
        return torch.randn(n_windows, *shape, 1, device=log_power.device)

    ramp = torch.linspace(-1, 1, n_freqs, device=log_power.device)[:, None]
    gain = config.gain * (normal(1, 1) + _CHANNEL_GAIN_SHARE * normal(n_chans, 1))
    return log_power.add_(gain + config.tilt * normal(1, 1) * ramp)
