"""From a batch to its losses or its probabilities, whatever the cache holds and whichever model it is."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ictal.config.schema import Config
from ictal.models.classifier import ImageClassifier
from ictal.training.artefacts import Draws
from ictal.training.augmentation import drop_channels, pick_channel, recolour
from ictal.training.baseline_augmentation import sometimes_wrong
from ictal.training.signal_augmentation import augment_signal
from ictal.transforms.base import every_digit
from ictal.transforms.factory import choose_engine

_SIGNAL_DIMENSIONS = 3


def measured(model: ImageClassifier, inputs: list[Tensor]) -> list[Tensor]:
    """Where the batch holds signals, the images are made here, on its device."""
    return model.measure(*inputs) if inputs[0].ndim == _SIGNAL_DIMENSIONS else inputs


@torch.no_grad()
def augmented(model: ImageClassifier, config: Config, inputs: list[Tensor], labels: Tensor) -> list[Tensor]:
    """A training batch's images, which channels of them count, and any other input of the model."""
    device = labels.device
    with every_digit(device), model.planes.using(choose_engine(config.transform, device)):
        if config.augment.changes_signal:
            inputs = augment_signal(inputs, labels, config)
        elif config.baseline_bins and len(inputs) > 1:
            inputs = [inputs[0], sometimes_wrong(inputs[1], inputs[0], Draws(inputs[0], config.signal.sfreq))]
        images, *others = measured(model, inputs)
        usable = drop_channels(model.planes.usable(images), config.augment.channel_dropout)
        if config.image.pooling == "per_channel":
            images, usable = pick_channel(images, usable)
        return [recolour(images, model.planes.n_power, config.augment), usable, *others]


def has_signal(model: nn.Module, inputs: Tensor) -> Tensor:
    """`[batch]`: False for a window that was screened out, which is flat, or whose features are all zero."""
    if not isinstance(model, ImageClassifier):
        return inputs.flatten(1).any(dim=1)
    if inputs.ndim == _SIGNAL_DIMENSIONS:
        return (inputs.amax(dim=2) > inputs.amin(dim=2)).any(dim=1)
    return model.planes.usable(inputs).any(dim=1)


def training_losses(model: nn.Module, config: Config, inputs: list[Tensor], labels: Tensor) -> Tensor:
    """One for each window. Nothing is learnt from one without signal."""
    if isinstance(model, ImageClassifier):
        losses = model.losses(labels, *augmented(model, config, inputs, labels))
    else:
        smoothing = config.train.label_smoothing
        losses = functional.cross_entropy(model(*inputs).float(), labels, reduction="none", label_smoothing=smoothing)
    return losses * has_signal(model, inputs[0])


def logits(model: nn.Module, inputs: list[Tensor]) -> Tensor:
    if not isinstance(model, ImageClassifier):
        return model(*inputs).float()
    images, *others = measured(model, inputs)
    return model.logits(images, model.planes.usable(images), *others)


def probabilities(model: nn.Module, inputs: list[Tensor]) -> Tensor:
    """Uncalibrated, and in the precision that the exported model has. NaN for a window without signal."""
    with every_digit(inputs[0].device):
        if isinstance(model, ImageClassifier):
            values = model.classify(*measured(model, inputs))
        else:
            values = model(*inputs).softmax(dim=1)
    diverged = torch.where(values.isnan(), torch.inf, values)  # not to be taken for a lack of signal
    return torch.where(has_signal(model, inputs[0])[:, None], diverged, torch.nan)
