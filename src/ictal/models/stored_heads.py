"""Linear models that vote beside a network. Only stored models have them, so they score and are never trained."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ictal.config.schema import Config
from ictal.models.resnet import image_layout
from ictal.models.window_models import PooledModel
from ictal.transforms.coupling import BandCoupling

_N_BANDS = 8
_COUPLING_GAIN = 4.0
_LEAST_COUPLING = 1e-3


class WithAmplitudeHead(nn.Module):
    """A network on all planes but the last, plus a linear model of the last one's band levels."""

    bands: Tensor

    def __init__(self, network: nn.Module, n_freqs: int, n_classes: int, weight: float) -> None:
        super().__init__()
        self.network = network
        self.weight = weight
        n_bands = min(_N_BANDS, n_freqs)
        member = functional.one_hot(torch.arange(n_freqs) * n_bands // n_freqs).float()
        self.register_buffer("bands", member / member.sum(dim=0), persistent=False)
        self.scale = nn.BatchNorm1d(n_bands, affine=False)
        self.head = nn.Linear(n_bands, n_classes)

    def forward(self, planes: Tensor) -> Tensor:
        images = planes[:, :-1].contiguous(memory_format=image_layout())
        band_levels = planes[:, -1].mean(dim=2) @ self.bands
        return self.network(images) + self.weight * self.head(self.scale(band_levels))


class CouplingHead(nn.Module):
    """A linear model of the coupling between channels. It has no say on a window without a pair of them."""

    def __init__(self, n_bands: int, n_classes: int, share: float) -> None:
        super().__init__()
        self.share = share
        self.scale = nn.BatchNorm1d(n_bands, affine=False)
        self.head = nn.Linear(n_bands, n_classes)

    @staticmethod
    def has_pair(coupling: Tensor) -> Tensor:
        return coupling.amax(dim=1, keepdim=True) > _LEAST_COUPLING

    def forward(self, coupling: Tensor) -> Tensor:
        """Map the coupling `[batch, bands]` to logits."""
        return _COUPLING_GAIN * self.head(self.scale(coupling)).float()

    def vote(self, logits: Tensor, coupling: Tensor) -> Tensor:
        """Return the network's logits, with `share` of them replaced by this model's."""
        return torch.where(self.has_pair(coupling), (1 - self.share) * logits + self.share * self(coupling), logits)


class ModelWithHeads(PooledModel):
    """A `PooledModel` with an amplitude head, a coupling head or both."""

    def __init__(self, config: Config, n_classes: int, network: nn.Module) -> None:
        super().__init__(config, n_classes, network)
        weight = config.model.amplitude_head
        share = config.model.coupling_head
        if weight:
            self.network = WithAmplitudeHead(self.network, config.transform.n_freqs, n_classes, weight)
        self.coupling = BandCoupling(config.signal.sfreq, config.n_times)
        self.coupling_head = CouplingHead(self.coupling.n_bands, n_classes, share) if share else None

    def measure(self, eeg: Tensor, baseline: Tensor | None = None) -> list[Tensor]:
        images = self.planes(eeg, baseline)
        return [images, self.coupling(eeg)] if self.coupling_head else [images]

    def arrange(self, pooled: Tensor) -> Tensor:
        planes = super().arrange(pooled)
        if not isinstance(self.network, WithAmplitudeHead):
            return planes
        amplitude_plane = 1 if self.planes.settings.with_stft else 0
        return torch.cat([planes, pooled[:, 0, amplitude_plane, None]], dim=1)

    def logits(self, measured: Tensor, usable: Tensor, *others: Tensor) -> Tensor:
        logits = super().logits(measured, usable)
        if self.coupling_head and others:
            return self.coupling_head.vote(logits, others[0])
        return logits
