"""From a batch to its losses or its probabilities, whatever the cache holds and whichever model it is.

Nothing here reads a value back from the device, and no shape depends on the data. So a GPU is never waited for,
and `torch.compile` can take a whole step.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional

from ictal.augment.signal import augment_signal
from ictal.core.errors import IctalError
from ictal.core.schema import AugmentConfig, Config
from ictal.models.window_models import ImageModel, WindowModel
from ictal.training.assembly import OwnParts
from ictal.transforms.precision import every_digit

_RIPPLE_KNOTS = 6
_SIGNAL_DIMENSIONS = 3
_RISE_WEIGHT = 2.0  # background is half of a batch, so its mean squared rise counts as much as the cross-entropy


def drop_channels(usable: Tensor, share: float) -> Tensor:
    """Leave out each channel with probability `share`, but never a window's last."""
    draws = torch.rand_like(usable) * usable
    return usable * ((draws > share) | (draws == draws.amax(dim=1, keepdim=True)))


def pick_channel(images: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """One random usable channel of each window."""
    picked = (torch.rand_like(usable) * usable).argmax(dim=1)
    windows = torch.arange(len(picked), device=picked.device)
    return images[windows, picked][:, None], usable[windows, picked][:, None]


def recolour(images: Tensor, n_power: int, config: AugmentConfig) -> Tensor:
    """Another gain, spectral tilt and smooth ripple on the planes of power, the same for all channels."""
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


def measured(model: WindowModel, inputs: list[Tensor]) -> list[Tensor]:
    """Where the batch holds signals, any images are made here, on its device."""
    if inputs[0].ndim == _SIGNAL_DIMENSIONS:
        return model.measure(*inputs)
    return inputs


@torch.no_grad()
def augmented(model: WindowModel, config: Config, inputs: list[Tensor], labels: Tensor) -> list[Tensor]:
    """A training batch's images or waveforms, which channels of them count, and any other input of the model."""
    with every_digit(labels.device):
        if config.augment.changes_signal or config.baseline_bins:
            inputs = augment_signal(inputs, labels, config)
        values, *others = measured(model, inputs)
        usable = drop_channels(model.usable(values), config.augment.channel_dropout)
        if isinstance(model, ImageModel):
            if config.image.pooling == "per_channel":
                values, usable = pick_channel(values, usable)
            values = recolour(values, model.planes.n_power, config.augment)
        return [values, usable, *others]


def has_signal(model: nn.Module, inputs: Tensor) -> Tensor:
    """`[batch]`: False for a window that was screened out, which is flat, or whose features are all zero."""
    if not isinstance(model, WindowModel):
        return inputs.flatten(1).any(dim=1)
    if inputs.ndim == _SIGNAL_DIMENSIONS:
        return (inputs.amax(dim=2) > inputs.amin(dim=2)).any(dim=1)
    return model.usable(inputs).any(dim=1)


def rise_penalty(logits: Tensor, initial_logits: Tensor, labels: Tensor) -> Tensor:
    """For a detector's logits `[batch, 2]`: what background pays for scoring higher than it did at first.

    Cross-entropy alone hardly minds that until the background nears the threshold, and by then other EEG is past it.
    """
    log_odds = logits[:, 1] - logits[:, 0]
    initial_log_odds = initial_logits[:, 1] - initial_logits[:, 0]
    rise = (log_odds - initial_log_odds).clamp(min=0) * (labels == 0)
    return _RISE_WEIGHT * rise.square()


def training_losses(
    model: nn.Module,
    config: Config,
    inputs: list[Tensor],
    labels: Tensor,
    own: OwnParts | None = None,
    initial: WindowModel | None = None,
) -> Tensor:
    """One for each window. Nothing is learnt from one without signal. `initial` is a detector before fine-tuning."""

    def loss(logits: Tensor) -> Tensor:
        if own is not None and own.loss is not None:
            return own.loss(logits, labels)
        return functional.cross_entropy(logits, labels, reduction="none", label_smoothing=config.train.label_smoothing)

    is_there = has_signal(model, inputs[0])
    if not isinstance(model, WindowModel):
        return loss(model(*inputs).float()) * is_there
    if own is not None:
        with every_digit(labels.device):
            inputs = [own.augmented(inputs[0], labels), *inputs[1:]]
    values = augmented(model, config, inputs, labels)
    current = model.logits(*values)
    if initial is None:
        return loss(current) * is_there
    return (loss(current) + rise_penalty(current, initial.logits(*values), labels)) * is_there


def logits(model: nn.Module, inputs: list[Tensor]) -> Tensor:
    """`[batch, classes]`, without augmentation."""
    if not isinstance(model, WindowModel):
        return model(*inputs).float()
    values, *others = measured(model, inputs)
    return model.logits(values, model.usable(values), *others)


def embeddings(model: nn.Module, inputs: list[Tensor]) -> Tensor:
    """`[batch, features]`: what the network's last layer is given, as a mean over any places or channels."""
    last: dict[str, Tensor] = {}
    network = getattr(model, "network", model)
    layers = [layer for layer in network.modules() if isinstance(layer, nn.Linear | nn.Conv1d | nn.Conv2d)]
    hooks = [layer.register_forward_pre_hook(lambda _, own: last.update(input=own[0])) for layer in layers]
    try:
        logits(model, inputs)
    finally:
        for hook in hooks:
            hook.remove()
    if not last:
        raise IctalError("This network has no linear or convolutional layer, so it has no embeddings.")
    features = last["input"]
    return features.reshape(len(inputs[0]), -1, features.shape[1], features[0, 0].numel()).mean(dim=(1, 3)).float()


def probabilities(model: nn.Module, inputs: list[Tensor]) -> Tensor:
    """Uncalibrated, and in the precision that the exported model has. NaN for a window without signal."""
    with every_digit(inputs[0].device):
        if isinstance(model, WindowModel):
            values = model.classify(*measured(model, inputs))
        else:
            values = model(*inputs).softmax(dim=1)
    diverged = torch.where(values.isnan(), torch.inf, values)  # not to be taken for a lack of signal
    return torch.where(has_signal(model, inputs[0])[:, None], diverged, torch.nan)


@cache
def compiled_losses(device_type: str, accumulates: bool) -> Callable[..., Tensor]:
    """`training_losses` as one graph. A GPU replays it, unless that would overwrite accumulated gradients."""
    mode = "reduce-overhead" if device_type == "cuda" and not accumulates else "default"
    return torch.compile(training_losses, mode=mode, dynamic=False)
