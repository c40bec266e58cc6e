"""From microvolts to class probabilities. This one module is trained, tested and exported."""

import math

import torch
from torch import Tensor, nn

from ictal.config.schema import Config
from ictal.models.heads import CouplingHead, WithAmplitudeHead
from ictal.models.networks import make_network
from ictal.transforms.coupling import Coupling
from ictal.transforms.factory import make_transform
from ictal.windows.cutting import window_samples

_ABOVE_FLOOR = 0.01  # more than half precision's rounding of the cached floor


def channel_weights(usable: Tensor) -> Tensor:
    """`[batch, 1, channels]`: an average over each window's usable channels."""
    return (usable / usable.sum(dim=1, keepdim=True).clamp(min=1))[:, None]


class LogPower(nn.Module):
    """`[batch, channels, samples]` microvolts to log power `[batch, channels, views, freqs, frames]`.

    The first view is the config's transform; `transform.with_stft` adds the STFT as a second.
    """

    def __init__(self, config: Config, engine: str = "torch") -> None:
        super().__init__()
        self.n_times, self.floor = window_samples(config.signal, config.windows)[0], config.image.floor
        names = [config.transform.name, *["stft"] * config.transform.with_stft]
        views = [config.transform.model_copy(update={"name": name}) for name in names]
        transforms = [make_transform(view, config.signal.sfreq, self.n_times, engine) for view in views]
        self.transforms, self.freqs = nn.ModuleList(transforms), transforms[0].freqs
        self.shape = (len(names), config.transform.n_freqs, config.transform.n_frames)

    def forward(self, eeg: Tensor) -> Tensor:
        centred = eeg - eeg.mean(dim=-1, keepdim=True)
        # One NaN spoils its channel's mean, so the whole channel turns flat and is left out.
        centred = torch.where(centred.isnan(), 0.0, centred)
        return (torch.stack([transform(centred) for transform in self.transforms], dim=2) + self.floor).log()


class ImageClassifier(nn.Module):
    """Flat channels are left out, so one model serves any montage and any number of channels."""

    def __init__(self, config: Config, n_classes: int) -> None:
        super().__init__()
        self.log_power = LogPower(config)
        self.flat_level = math.log(config.image.floor)
        self.scaling, self.per_channel = config.image.scaling, config.image.pooling == "per_channel"
        n_views, n_freqs, n_frames = self.log_power.shape
        n_planes, self.has_head = 3 * n_views, config.model.amplitude_head > 0
        network = make_network(config.model, n_planes, n_classes, (n_freqs, n_frames))
        self.network: nn.Module = nn.Sequential(nn.BatchNorm2d(n_planes, affine=False), network)
        if self.has_head:
            self.network = WithAmplitudeHead(self.network, n_freqs, n_classes, config.model.amplitude_head)
        self.coupling = Coupling(config.signal.sfreq, self.log_power.n_times)
        share = config.model.coupling_head
        self.coupling_head = CouplingHead(self.coupling.n_bands, n_classes, share) if share else None
        self.register_buffer("background", torch.eye(n_classes)[0], persistent=False)

    def usable(self, log_power: Tensor) -> Tensor:
        """`[batch, channels]`: 1 where a channel has any signal, else 0."""
        return (log_power[:, :, -1].flatten(2).amax(dim=2) > self.flat_level + _ABOVE_FLOOR).float()

    def pool(self, log_power: Tensor, usable: Tensor) -> Tensor:
        """The mean, maximum and deviation over the usable channels: `[batch, 3, views, freqs, frames]`."""
        weights, pixels = channel_weights(usable), log_power.flatten(2)
        mean = weights @ pixels
        offsets = (pixels - mean).mul_(usable[..., None])  # zero, where left out, cannot exceed the maximum
        peak = mean + offsets.amax(dim=1, keepdim=True)
        deviation = (weights @ (offsets.square() if offsets.requires_grad else offsets.square_())).sqrt()
        return torch.cat([mean, peak, deviation], dim=1).reshape(-1, 3, *self.log_power.shape)

    def planes(self, pooled: Tensor) -> Tensor:
        """What the network sees, `[batch, planes, freqs, frames]`. Relative planes are free of amplitude."""
        levels, deviation = pooled[:, :2], pooled[:, 2:]
        if self.scaling == "relative":
            levels = levels - levels[:, :1].mean(dim=(3, 4), keepdim=True)
        planes = torch.cat([levels, deviation], dim=1).flatten(1, 2)
        return torch.cat([planes, pooled[:, 0, -1:]], dim=1) if self.has_head else planes

    def measure(self, eeg: Tensor) -> list[Tensor]:
        """What `classify` takes, and the cache keeps: log power, and the coupling if it has a head."""
        return [self.log_power(eeg), self.coupling(eeg)] if self.coupling_head else [self.log_power(eeg)]

    def classify(self, log_power: Tensor, coupling: Tensor | None = None) -> Tensor:
        """Class probabilities. A window with no usable channel is given to the first class."""
        usable = self.usable(log_power)
        if self.per_channel:
            pooled = self.pool(log_power.flatten(0, 1)[:, None], usable.reshape(-1, 1))
            each = self.network(self.planes(pooled)).float().softmax(dim=1).reshape(*usable.shape, -1)
            probabilities = (each * usable[..., None]).sum(dim=1) / usable.sum(dim=1, keepdim=True).clamp(min=1)
        else:
            probabilities = self.network(self.planes(self.pool(log_power, usable))).float().softmax(dim=1)
        if self.coupling_head and coupling is not None:
            probabilities = self.coupling_head.vote(probabilities, coupling)
        return torch.where(usable.amax(dim=1, keepdim=True) > 0, probabilities, self.get_buffer("background"))

    def forward(self, eeg: Tensor) -> Tensor:
        """`[batch, channels, samples]` microvolts to uncalibrated probabilities `[batch, classes]`."""
        return self.classify(*self.measure(eeg))
