"""How long training lasts."""

import math

from ictal.config.schema import TrainConfig

_LEAST_PER_EPOCH = 4000
_SHARE_PER_EPOCH = 0.5


def steps_per_epoch(config: TrainConfig, n_rows: int, shifts: int, processes: int) -> int:
    """`auto` draws half as many windows as there are without their shifted copies, but enough to learn from.

    Unless the config gives a number, processes share an epoch, and so shorten it.
    """
    if isinstance(config.steps_per_epoch, int):
        return config.steps_per_epoch
    windows = max(_LEAST_PER_EPOCH, _SHARE_PER_EPOCH * n_rows / shifts) if config.steps_per_epoch else n_rows
    return math.ceil(windows / (config.batch_size * processes))
