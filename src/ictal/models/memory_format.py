"""How images lie in memory."""

import torch


def image_layout() -> torch.memory_format:
    """Convolutions are fastest in channels-last. On Apple's GPU, BatchNorm's gradient is wrong in it, or raises."""
    return torch.contiguous_format if torch.backends.mps.is_available() else torch.channels_last
