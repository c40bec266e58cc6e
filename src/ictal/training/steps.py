"""What a step computes: from a batch to its losses or its probabilities, whatever the cache holds and for any model.

Nothing here reads a value back from the device, and no shape depends on the data. So a GPU is never waited for,
and `torch.compile` can take a whole step.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional

from ictal.augment.images import drop_channels, pick_channel, recolour
from ictal.augment.signal import augment_signal
from ictal.config.plugins import build_plugin, parameter_names, require_shape, try_plugin
from ictal.config.schema import Config
from ictal.models.window_models import SIGNAL_NDIM, ImageModel, WindowModel
from ictal.transforms.precision import full_float32
from ictal.utils.errors import IctalError

_RISE_WEIGHT = 2.0  # background is half of a batch, so its mean squared rise counts as much as the cross-entropy


def _custom_loss(config: Config, n_classes: int) -> Callable[[Tensor, Tensor], Tensor]:
    key, name = "train.loss", config.train.loss or ""
    offered = {"reduction": "none", "n_classes": n_classes, "num_classes": n_classes}
    loss = build_plugin(key, name, offered, config.train.loss_options)
    contract = f"It must map logits [batch, {n_classes}] and labels [batch] to a loss for each window, [batch]."
    logits = torch.randn(5, n_classes, requires_grad=True)
    with torch.enable_grad():
        losses = try_plugin(key, name, contract, lambda: loss(logits, torch.arange(5) % n_classes))
    require_shape(key, name, contract, losses, (5,))
    if not getattr(losses, "requires_grad", False):
        raise IctalError(f"{key}: {name} has no gradient. Compute it from the logits with torch.")
    return loss


class CustomComponents(nn.Module):
    """The user's `train.loss` and `augment.extra`, each built and tried once, or None where the config names none.

    As a module it moves to the device with the model, and any weights of theirs are trained.
    """

    def __init__(self, config: Config, n_classes: int) -> None:
        super().__init__()
        self.loss = _custom_loss(config, n_classes) if config.train.loss else None
        self.extra = None
        if name := config.augment.extra:
            key = "augment.extra"
            self.extra = build_plugin(key, name, {"sfreq": config.signal.sfreq}, config.augment.extra_options)
            self.extra_takes_labels = "labels" in parameter_names(self.extra)
            contract = f"It must map microvolts [batch, channels, {config.n_times}] to the same; it may take labels."
            eeg = torch.randn(4, 3, config.n_times)
            result = try_plugin(key, name, contract, lambda: self.augment(eeg, torch.arange(4) % n_classes))
            require_shape(key, name, contract, result, tuple(eeg.shape))

    def augment(self, eeg: Tensor, labels: Tensor) -> Tensor:
        if self.extra is None:
            return eeg
        return self.extra(eeg, labels=labels) if self.extra_takes_labels else self.extra(eeg)


def transformed(model: WindowModel, inputs: list[Tensor]) -> list[Tensor]:
    """Apply the model's transform to a batch of signals, on their device. Cached images pass as they are."""
    return model.measure(*inputs) if inputs[0].ndim == SIGNAL_NDIM else inputs


@torch.no_grad()
def _augmented(model: WindowModel, config: Config, inputs: list[Tensor], labels: Tensor) -> list[Tensor]:
    """Augment the signals, transform them, and augment the images. Return the arguments of `model.logits`."""
    with full_float32(labels.device):
        if config.augment.changes_signal or config.baseline_bins:
            inputs = augment_signal(inputs, labels, config)
        values, *others = transformed(model, inputs)
        usable = drop_channels(model.usable(values), config.augment.channel_dropout)
        if isinstance(model, ImageModel):
            if config.image.pooling == "per_channel":
                values, usable = pick_channel(values, usable)
            values = recolour(values, model.planes.n_power, config.augment)
        return [values, usable, *others]


def _has_signal(model: nn.Module, inputs: Tensor) -> Tensor:
    """Return `[batch]`: False for a window that screening has made flat, or whose features are all zero."""
    if not isinstance(model, WindowModel):
        return inputs.flatten(1).any(dim=1)
    if inputs.ndim == SIGNAL_NDIM:
        return (inputs.amax(dim=2) > inputs.amin(dim=2)).any(dim=1)
    return model.usable(inputs).any(dim=1)


def rise_penalty(logits: Tensor, initial_logits: Tensor, labels: Tensor) -> Tensor:
    """Return `[batch]`: what background pays for scoring higher than before fine-tuning, from logits `[batch, 2]`.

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
    custom: CustomComponents | None = None,
    initial: WindowModel | None = None,
) -> Tensor:
    """Augment a training batch, and return each window's loss, `[batch]`. A window without signal has 0.

    `initial` is the detector as it was before fine-tuning.
    """

    def loss(logits: Tensor) -> Tensor:
        if custom is not None and custom.loss is not None:
            return custom.loss(logits, labels)
        return functional.cross_entropy(logits, labels, reduction="none", label_smoothing=config.train.label_smoothing)

    has_signal = _has_signal(model, inputs[0])
    if not isinstance(model, WindowModel):
        return loss(model(*inputs).float()) * has_signal
    if custom is not None:
        with full_float32(labels.device):
            inputs = [custom.augment(inputs[0], labels), *inputs[1:]]
    values = _augmented(model, config, inputs, labels)
    current = model.logits(*values)
    if initial is None:
        return loss(current) * has_signal
    return (loss(current) + rise_penalty(current, initial.logits(*values), labels)) * has_signal


@cache
def compiled_losses(device_type: str, accumulates: bool) -> Callable[..., Tensor]:
    """Return `training_losses` as one graph. A GPU replays it, unless that would overwrite accumulated gradients."""
    mode = "reduce-overhead" if device_type == "cuda" and not accumulates else "default"
    return torch.compile(training_losses, mode=mode, dynamic=False)


def logits(model: nn.Module, inputs: list[Tensor]) -> Tensor:
    """Return the logits `[batch, classes]`, without augmentation."""
    if not isinstance(model, WindowModel):
        return model(*inputs).float()
    values, *others = transformed(model, inputs)
    return model.logits(values, model.usable(values), *others)


def embeddings(model: nn.Module, inputs: list[Tensor]) -> Tensor:
    """Return `[batch, features]`: what the network's last layer is given, as a mean over any places or channels."""
    last: dict[str, Tensor] = {}
    network = getattr(model, "network", model)
    layers = [layer for layer in network.modules() if isinstance(layer, nn.Linear | nn.Conv1d | nn.Conv2d)]
    hooks = [layer.register_forward_pre_hook(lambda _, given: last.update(input=given[0])) for layer in layers]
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
    """Return uncalibrated probabilities `[batch, classes]`, in the precision that the exported model has.

    A window without signal has NaN, and one on which a diverged network gives no number has infinity.
    """
    with full_float32(inputs[0].device):
        if isinstance(model, WindowModel):
            values = model.classify(*transformed(model, inputs))
        else:
            values = model(*inputs).softmax(dim=1)
    values = torch.where(values.isnan(), torch.inf, values)
    return torch.where(_has_signal(model, inputs[0])[:, None], values, torch.nan)
