"""The models from a window's microvolts to class probabilities. One of these is trained, tested and exported.

The default is `EncoderModel`: time-frequency images of each channel (`transforms/planes.py`), then an encoder that
all channels share, pooling over the channels, and the modified ResNet-50 (all three in `resnet.py`).
"""

import torch
from torch import Tensor, nn

from ictal.config.schema import Config
from ictal.models.resnet import ChannelEncoder, ModifiedResNet50
from ictal.transforms.planes import FLAT_UV, Planes
from ictal.transforms.precision import without_autocast
from ictal.utils.errors import IctalError

UNIT_UV = 50.0  # brings EEG near 1 without a scaler that is fitted to anybody
SIGNAL_NDIM = 3  # of [batch, channels, samples]; images have more


def channel_mean(values: Tensor, usable: Tensor) -> Tensor:
    """Average `[batch, channels, n]` over each window's usable channels, to `[batch, 1, n]`."""
    shares = usable / usable.sum(dim=1, keepdim=True).clamp(min=1)
    return shares[:, None] @ values


class WindowModel(nn.Module):
    """A model in two steps: `measure`, a transform that learns nothing, and then the trained network.

    Between them travel the measured values, `[batch, channels, ...]`, and `usable`, `[batch, channels]`, which is 1
    for a channel that counts and 0 for one that is flat or left out.
    """

    network: nn.Module

    def __init__(self, config: Config, n_classes: int) -> None:
        super().__init__()
        self.register_buffer("background", torch.eye(n_classes)[0], persistent=False)

    def measure(self, eeg: Tensor, baseline: Tensor | None = None) -> list[Tensor]:
        """Transform microvolts `[batch, channels, samples]` into the arguments of `classify`."""
        raise NotImplementedError

    def usable(self, measured: Tensor) -> Tensor:
        """Return `[batch, channels]`: 1 where the measured values show any signal, else 0."""
        raise NotImplementedError

    def logits(self, measured: Tensor, usable: Tensor, *others: Tensor) -> Tensor:
        """Return the network's logits, `[batch, classes]`."""
        raise NotImplementedError

    def classify(self, measured: Tensor, *others: Tensor) -> Tensor:
        """Return class probabilities `[batch, classes]`. A window with no usable channel gets the first class."""
        usable = self.usable(measured)
        probabilities = self.logits(measured, usable, *others).softmax(dim=1)
        has_signal = usable.amax(dim=1, keepdim=True) > 0
        return torch.where(has_signal, probabilities, self.get_buffer("background"))

    def forward(self, eeg: Tensor, baseline: Tensor | None = None) -> Tensor:
        """Map microvolts `[batch, channels, samples]` to uncalibrated probabilities `[batch, classes]`.

        A model whose images compare with a baseline spectrum may be given each channel's, as `[batch, channels, bins]`.
        """
        return self.classify(*self.measure(eeg, baseline))


class ImageModel(WindowModel):
    """A model on images `[batch, channels, planes, freqs, frames]`. Flat channels are left out: any montage works."""

    def __init__(self, config: Config, n_classes: int) -> None:
        super().__init__(config, n_classes)
        self.planes = Planes(config)
        self.is_relative = config.image.scaling == "relative"

    def measure(self, eeg: Tensor, baseline: Tensor | None = None) -> list[Tensor]:
        return [self.planes(eeg, baseline)]

    def usable(self, measured: Tensor) -> Tensor:
        return self.planes.usable(measured)

    def network_input(self, images: Tensor, usable: Tensor) -> Tensor:
        """Return what the trained layers are given, which is what a file exported with `--images` takes."""
        raise NotImplementedError

    def seen_images(self, images: Tensor) -> Tensor:
        """Return `measure`'s images as they enter the first trained layer, `[batch, ..., planes, freqs, frames]`."""
        return self.network_input(images, self.usable(images))

    @property
    def plane_names(self) -> list[str]:
        """The names of the planes of `seen_images`."""
        return self.planes.settings.planes

    def network_logits(self, network_input: Tensor) -> Tensor:
        return self.network(network_input).float()

    def logits(self, measured: Tensor, usable: Tensor, *others: Tensor) -> Tensor:
        return self.network_logits(self.network_input(measured, usable))

    def without_level(self, images: Tensor, means: Tensor) -> Tensor:
        """Subtract each power plane's overall level in `means` from `images`, if `image.scaling` is relative."""
        if not self.is_relative:
            return images
        is_power = torch.arange(images.shape[2], device=images.device) < self.planes.n_power
        return images - means.mean(dim=(3, 4), keepdim=True) * is_power[:, None, None]


class EncoderModel(ImageModel):
    """The modified ResNet-50 behind an encoder that all channels share."""

    def __init__(self, config: Config, n_classes: int) -> None:
        super().__init__(config, n_classes)
        self.encoder = ChannelEncoder(self.planes.shape[0], config.model.encoder)
        self.network = ModifiedResNet50(self.encoder.n_outputs, n_classes, config.model.repeats, has_stem=False)

    def network_input(self, images: Tensor, usable: Tensor) -> Tensor:
        return images

    def network_logits(self, network_input: Tensor) -> Tensor:
        return self.logits(network_input, self.usable(network_input))

    def _levelled(self, images: Tensor, usable: Tensor) -> Tensor:
        if not self.is_relative:
            return images
        return self.without_level(images, channel_mean(images.flatten(2), usable).unflatten(2, self.planes.shape))

    def seen_images(self, images: Tensor) -> Tensor:
        return self._levelled(images, self.usable(images))

    def logits(self, measured: Tensor, usable: Tensor, *others: Tensor) -> Tensor:
        return self.network(self.encoder(self._levelled(measured, usable), usable)).float()


class PooledModel(ImageModel):
    """Any network, on the mean, maximum and deviation of each plane over the channels."""

    def __init__(self, config: Config, n_classes: int, network: nn.Module) -> None:
        super().__init__(config, n_classes)
        self.per_channel = config.image.pooling == "per_channel"
        self.network = nn.Sequential(nn.BatchNorm2d(pooled_shape(config)[0], affine=False), network)

    def pool(self, images: Tensor, usable: Tensor) -> Tensor:
        """Return the mean, maximum and deviation over the usable channels, `[batch, 3, planes, freqs, frames]`."""
        with without_autocast(images.device):
            pixels = images.flatten(2)
            mean = channel_mean(pixels, usable)
            offsets = (pixels - mean) * usable[..., None]  # zero, where left out, cannot exceed the maximum
            peak = mean + offsets.amax(dim=1, keepdim=True)
            deviation = channel_mean(offsets * offsets, usable).clamp(min=1e-12).sqrt()
        return torch.cat([mean, peak, deviation], dim=1).reshape(-1, 3, *self.planes.shape)

    def arrange(self, pooled: Tensor) -> Tensor:
        """Stack the pooled planes as the network's input, `[batch, 3 x planes, freqs, frames]`."""
        mean_and_peak = self.without_level(pooled[:, :2], pooled[:, :1])
        return torch.cat([mean_and_peak, pooled[:, 2:]], dim=1).flatten(1, 2)

    def network_input(self, images: Tensor, usable: Tensor) -> Tensor:
        return self.arrange(self.pool(images, usable))

    def seen_images(self, images: Tensor) -> Tensor:
        if self.per_channel:
            return super().seen_images(images.flatten(0, 1)[:, None]).unflatten(0, images.shape[:2])
        return super().seen_images(images)

    @property
    def plane_names(self) -> list[str]:
        names = self.planes.settings.planes
        return [f"{pooling} {name}" for pooling in ("mean", "maximum", "deviation") for name in names]

    def logits(self, measured: Tensor, usable: Tensor, *others: Tensor) -> Tensor:
        if not self.per_channel:
            return super().logits(measured, usable)
        # Each channel passes as a window of its own, and their probabilities are averaged.
        each = super().logits(measured.flatten(0, 1)[:, None], usable.reshape(-1, 1)).softmax(dim=1)
        with without_autocast(measured.device):
            mean = channel_mean(each.unflatten(0, usable.shape), usable)[:, 0]
            return mean.clamp(min=1e-30).log()


def pooled_shape(config: Config) -> tuple[int, int, int]:
    """Return the planes, frequencies and frames that a network over pooled planes is given."""
    n_planes, n_freqs, n_frames = config.transform.shape
    return 3 * n_planes, n_freqs, n_frames


class WaveformModel(WindowModel):
    """A network on `[batch, channels, samples]`: each channel less its mean, in units of 50 µV.

    Its channels have fixed places. One that is missing or unusable is all zeros.
    """

    def __init__(self, config: Config, n_classes: int, n_chans: int, network: nn.Module) -> None:
        super().__init__(config, n_classes)
        self.window_shape = (n_chans, config.n_times)
        self.network = network

    def measure(self, eeg: Tensor, baseline: Tensor | None = None) -> list[Tensor]:
        if eeg.shape[1:] != self.window_shape:
            n_chans, n_times = self.window_shape
            raise IctalError(
                f"The windows have shape {list(eeg.shape)}. Give [batch, {n_chans}, {n_times}], with the channels "
                "in the model's order, and zeros for a missing one."
            )
        centred = eeg - eeg.mean(dim=2, keepdim=True)
        # One NaN spoils its channel's mean, so the whole channel turns flat.
        return [torch.where(centred.isnan(), 0.0, centred)]

    def usable(self, measured: Tensor) -> Tensor:
        return (measured.abs().amax(dim=2) > FLAT_UV).float()

    def logits(self, measured: Tensor, usable: Tensor, *others: Tensor) -> Tensor:
        return self.network(measured * usable[..., None] / UNIT_UV).float()


class ThroughForward(WindowModel):
    """Wraps a `Classifier` that overrides `forward`, so that training, scoring and export all go through that."""

    def __init__(self, module: nn.Module, config: Config, n_classes: int) -> None:
        super().__init__(config, n_classes)
        self.module = module
        self.to(next(module.parameters()).device)
        self.training = module.training

    @property
    def inner(self) -> WindowModel:
        """The model that the config describes."""
        model = self.module.get_submodule("model")
        assert isinstance(model, WindowModel)
        return model

    def measure(self, eeg: Tensor, baseline: Tensor | None = None) -> list[Tensor]:
        return [eeg] if baseline is None else [eeg, baseline]

    def usable(self, measured: Tensor) -> Tensor:
        if measured.ndim == SIGNAL_NDIM:
            return (measured.amax(dim=2) > measured.amin(dim=2)).float()
        return self.inner.usable(measured)

    def logits(self, measured: Tensor, usable: Tensor, *others: Tensor) -> Tensor:
        if measured.ndim == SIGNAL_NDIM:
            measured = measured * usable[..., None]
        return self.module(measured, *others).float()
