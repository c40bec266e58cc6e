"""A user's loss, augmentation and callbacks, made and tried before any training."""

from collections.abc import Callable

import torch
from lightning import Callback
from torch import Tensor, nn

from ictal.base.errors import IctalError
from ictal.config.parts import arguments_of, make_part, require_shape, tried
from ictal.config.schema import Config


class OwnParts(nn.Module):
    """The loss and the extra augmentation that a config names; None for one that it does not.

    As a module it moves to the device with the model, and any weights of theirs are trained.
    """

    loss: Callable[[Tensor, Tensor], Tensor] | None
    extra: Callable[..., Tensor] | None

    def __init__(self, config: Config, n_classes: int) -> None:
        super().__init__()
        self.loss = _loss(config, n_classes) if config.train.loss else None
        self.extra = None
        self.extra_takes_labels = False
        if name := config.augment.extra:
            self.extra = make_part("augment.extra", name, {"sfreq": config.signal.sfreq}, config.augment.extra_options)
            self.extra_takes_labels = "labels" in arguments_of(self.extra)
            contract = f"It must map microvolts [batch, channels, {config.n_times}] to the same; it may take labels."
            eeg = torch.randn(4, 3, config.n_times)
            result = tried("augment.extra", name, contract, lambda: self.augmented(eeg, torch.arange(4) % n_classes))
            require_shape("augment.extra", name, contract, result, tuple(eeg.shape))

    def augmented(self, eeg: Tensor, labels: Tensor) -> Tensor:
        if self.extra is None:
            return eeg
        return self.extra(eeg, labels=labels) if self.extra_takes_labels else self.extra(eeg)


def _loss(config: Config, n_classes: int) -> Callable[[Tensor, Tensor], Tensor]:
    key, name = "train.loss", config.train.loss or ""
    facts = {"reduction": "none", "n_classes": n_classes, "num_classes": n_classes}
    loss = make_part(key, name, facts, config.train.loss_options)
    contract = f"It must map logits [batch, {n_classes}] and labels [batch] to a loss for each window, [batch]."
    logits = torch.randn(5, n_classes, requires_grad=True)
    with torch.enable_grad():
        losses = tried(key, name, contract, lambda: loss(logits, torch.arange(5) % n_classes))
    require_shape(key, name, contract, losses, (5,))
    if not getattr(losses, "requires_grad", False):
        raise IctalError(f"{key}: {name} has no gradient. Compute it from the logits with torch.")
    return loss


def own_callbacks(config: Config) -> list[Callback]:
    """New ones, for one training."""
    options = config.train.callback_options
    if strays := sorted(set(options) - set(config.train.callbacks)):
        raise IctalError(f"train.callback_options: {strays[0]} is not among train.callbacks. Give each by its name.")
    callbacks = []
    for name in config.train.callbacks:
        callbacks.append(make_part("train.callbacks", name, {}, options.get(name, {})))
        if not isinstance(callbacks[-1], Callback):
            raise IctalError(f"train.callbacks: {name} is no callback. It must be a subclass of lightning.Callback.")
    return callbacks
