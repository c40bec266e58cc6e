"""The one network that takes features in place of images."""

import math

from torch import Tensor, nn


class FeatureCnn(nn.Module):
    """The 1-D CNN of Büyükçakır (2020) over `[batch, channels, features]`: five convolutions, two dense."""

    def __init__(self, n_chans: int, n_features: int, n_classes: int) -> None:
        super().__init__()
        self.scale = nn.BatchNorm1d(n_chans * n_features, affine=False, momentum=None)
        self.body = nn.Sequential()
        inputs = n_chans
        length = n_features
        for width in (32, 32, 64, 64, 64):
            self.body.extend([nn.Conv1d(inputs, width, 3, padding=1), nn.ReLU(), nn.MaxPool1d(2, ceil_mode=True)])
            inputs = width
            length = math.ceil(length / 2)
        self.head = nn.Sequential(nn.Flatten(), nn.Linear(inputs * length, 64), nn.ReLU(), nn.Linear(64, n_classes))

    def forward(self, features: Tensor) -> Tensor:
        compressed = features.nan_to_num().asinh().flatten(1)
        return self.head(self.body(self.scale(compressed).view_as(features)))
