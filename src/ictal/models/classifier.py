"""From microvolts to class probabilities. This one module is trained, tested and exported."""

import math

import torch
from torch import Tensor, nn

from ictal.config.schema import Config
from ictal.models.networks import make_network
from ictal.transforms.factory import make_transform
from ictal.windows.cutting import window_samples

_ABOVE_FLOOR = 0.01  # more than half precision's rounding of the cached floor
_FAR_BELOW = 1e4


class LogPower(nn.Module):
    """`[batch, channels, samples]` microvolts to log power `[batch, channels, freqs, frames]`."""

    def __init__(self, config: Config, engine: str = "torch") -> None:
        super().__init__()
        n_times = window_samples(config.signal, config.windows)[0]
        self.transform = make_transform(config.transform, config.signal.sfreq, n_times, engine)
        self.floor = config.image.floor

    def forward(self, eeg: Tensor) -> Tensor:
        centred = eeg - eeg.mean(dim=-1, keepdim=True)
        # One NaN spoils its channel's mean, so the whole channel turns flat and is left out.
        return (self.transform(torch.where(centred.isnan(), 0.0, centred)) + self.floor).log()


class ImageClassifier(nn.Module):
    """Flat channels are left out, so one model serves any montage and any number of channels."""

    def __init__(self, config: Config, n_classes: int) -> None:
        super().__init__()
        self.log_power = LogPower(config)
        self.flat_level = math.log(config.image.floor)
        self.scaling, self.per_channel = config.image.scaling, config.image.pooling == "per_channel"
        n_planes = 6 if self.scaling == "both" else 3
        size = (config.transform.n_freqs, config.transform.n_frames)
        self.network = nn.Sequential(nn.BatchNorm2d(n_planes), make_network(config.model, n_planes, n_classes, size))
        self.register_buffer("background", torch.eye(n_classes)[0], persistent=False)

    def usable(self, log_power: Tensor) -> Tensor:
        """`[batch, channels]`: 1 where a channel has any signal, else 0."""
        return (log_power.amax(dim=(2, 3)) > self.flat_level + _ABOVE_FLOOR).float()

    def planes(self, log_power: Tensor, usable: Tensor) -> Tensor:
        """The mean, maximum and deviation over the usable channels: `[batch, planes, freqs, frames]`."""
        weights = (usable / usable.sum(dim=1, keepdim=True).clamp(min=1))[:, None]
        pixels = log_power.flatten(2)
        mean = weights @ pixels
        deviation = (weights @ (pixels - mean).square()).sqrt()
        peak = (pixels + (usable[..., None] - 1) * _FAR_BELOW).amax(dim=1, keepdim=True).clamp(min=-50)
        level = mean.mean(dim=2, keepdim=True)
        planes = [mean, peak, deviation] * (self.scaling != "relative")
        planes += [mean - level, peak - level, deviation] * (self.scaling != "absolute")
        return torch.cat(planes, dim=1).reshape(-1, len(planes), *log_power.shape[2:])

    def classify(self, log_power: Tensor) -> Tensor:
        """Class probabilities. A window with no usable channel is given to the first class."""
        usable = self.usable(log_power)
        if self.per_channel:
            images = self.planes(log_power.flatten(0, 1)[:, None], usable.reshape(-1, 1))
            each = self.network(images).float().softmax(dim=1).reshape(*usable.shape, -1)
            probabilities = (each * usable[..., None]).sum(dim=1) / usable.sum(dim=1, keepdim=True).clamp(min=1)
        else:
            probabilities = self.network(self.planes(log_power, usable)).float().softmax(dim=1)
        return torch.where(usable.amax(dim=1, keepdim=True) > 0, probabilities, self.get_buffer("background"))

    def forward(self, eeg: Tensor) -> Tensor:
        """`[batch, channels, samples]` microvolts to uncalibrated probabilities `[batch, classes]`."""
        return self.classify(self.log_power(eeg))
