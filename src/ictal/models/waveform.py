"""Networks on the signal itself, such as braindecode's."""

import torch
from torch import Tensor, nn

from ictal.base.errors import IctalError
from ictal.config.schema import Config
from ictal.models.classifier import WindowClassifier
from ictal.transforms.planes import FLAT_UV

UNIT_UV = 50.0  # brings EEG near 1 without a scaler that is fitted to anybody


class WaveformClassifier(WindowClassifier):
    """The network gets `[batch, channels, samples]`: each channel less its mean, in units of 50 µV.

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
