"""Linear models that vote beside a network. Each is trained apart, or the network would leave it nothing to learn."""

import torch
from torch import Tensor, nn
from torch.nn import functional

_N_BANDS = 8
_COUPLING_GAIN = 4.0  # at a network's learning rate, the weights would not get far enough in a short run
_LEAST_COUPLING = 1e-3


def _blank_linear(n_inputs: int, n_classes: int) -> nn.Linear:
    layer = nn.Linear(n_inputs, n_classes)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class WithAmplitudeHead(nn.Module):
    """A network on all planes but the last, plus a linear model of the last one's band levels.

    Given absolute amplitude, a deep network learns its patients' own; a linear model of it carries to new ones.
    """

    bands: Tensor

    def __init__(self, network: nn.Module, n_freqs: int, n_classes: int, weight: float) -> None:
        super().__init__()
        self.network, self.weight = network, weight
        n_bands = min(_N_BANDS, n_freqs)
        member = functional.one_hot(torch.arange(n_freqs) * n_bands // n_freqs).float()
        self.register_buffer("bands", member / member.sum(dim=0), persistent=False)
        self.scale, self.head = nn.BatchNorm1d(n_bands, affine=False), _blank_linear(n_bands, n_classes)

    def each(self, planes: Tensor) -> tuple[Tensor, Tensor]:
        """Both parts' logits."""
        images = planes[:, :-1].contiguous(memory_format=torch.channels_last)
        return self.network(images), self.head(self.scale(planes[:, -1].mean(dim=2) @ self.bands))

    def forward(self, planes: Tensor) -> Tensor:
        deep, linear = self.each(planes)
        return deep + self.weight * linear


class CouplingHead(nn.Module):
    """A linear model of the coupling between channels. It has no say on a window without a pair of them."""

    def __init__(self, n_bands: int, n_classes: int, share: float) -> None:
        super().__init__()
        self.share = share
        self.scale, self.head = nn.BatchNorm1d(n_bands, affine=False), _blank_linear(n_bands, n_classes)

    @staticmethod
    def has_pair(coupling: Tensor) -> Tensor:
        return coupling.amax(dim=1, keepdim=True) > _LEAST_COUPLING

    def forward(self, coupling: Tensor) -> Tensor:
        """`[batch, bands]` to logits."""
        if self.training:  # the zeros of a window without a pair would spoil the scaling
            coupling = torch.where(self.has_pair(coupling), coupling, self.scale.get_buffer("running_mean"))
        return _COUPLING_GAIN * self.head(self.scale(coupling)).float()

    def loss(self, coupling: Tensor, labels: Tensor) -> Tensor:
        each = functional.cross_entropy(self(coupling), labels, reduction="none")
        return (each * self.has_pair(coupling)[:, 0]).mean()

    def vote(self, probabilities: Tensor, coupling: Tensor) -> Tensor:
        """The network's probabilities, with `share` of their logits replaced by this model's."""
        logits = (1 - self.share) * probabilities.clamp(min=1e-30).log() + self.share * self(coupling)
        return torch.where(self.has_pair(coupling), logits.softmax(dim=1), probabilities)
