"""Pooling a training batch over its channels, with fewer passes through memory on a CPU."""

import numpy as np
import torch
from numba import njit
from torch import Tensor

from ictal.models.classifier import ImageClassifier, channel_weights

_CPU_WINDOWS = 4  # few enough to stay in the processor's cache


@njit(nogil=True, cache=True)
def _square_offsets(pixels: np.ndarray, usable: np.ndarray, means: np.ndarray, peaks: np.ndarray) -> None:
    """Turn usable `pixels` into squared offsets from the mean, and raise `peaks` to the largest offset."""
    for window in range(len(pixels)):
        mean, peak = means[window, 0], peaks[window, 0]
        for channel in np.flatnonzero(usable[window]):
            values = pixels[window, channel]
            for at in range(len(values)):
                offset = values[at] - mean[at]
                peak[at] = max(peak[at], offset)
                values[at] = offset * offset


def pool_batch(model: ImageClassifier, log_power: Tensor, usable: Tensor) -> Tensor:
    """`model.pool` in single precision, without gradients. The sums stay with torch, so that both round alike."""
    if log_power.device.type != "cpu":
        return model.pool(log_power.float(), usable)
    usable = usable.float()
    mean, peak, variance = parts = torch.zeros(3, len(usable), 1, log_power[0, 0].numel(), dtype=torch.float32)
    whole = (log_power.flatten(2), usable, channel_weights(usable), mean, peak, variance)
    for stored, kept, weights, means, peaks, variances in zip(*(t.split(_CPU_WINDOWS) for t in whole), strict=True):
        pixels = stored.to(torch.float32, copy=True)
        torch.bmm(weights, pixels, out=means)
        _square_offsets(pixels.numpy(), kept.numpy(), means.numpy(), peaks.numpy())
        torch.bmm(weights, pixels, out=variances)
    peak += mean
    variance.sqrt_()
    return parts.transpose(0, 1).reshape(-1, 3, *log_power.shape[2:])
