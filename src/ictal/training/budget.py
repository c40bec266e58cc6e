"""How long training lasts, and how often it may draw the same signal.

Signal is counted in window lengths, so that overlapping and shifted windows do not count several times.
"""

import math
from typing import NamedTuple

import numpy as np

from ictal.config.schema import Config

MOST_DRAWS = 15  # of one window length in an epoch, on a whole corpus
_LEAST_PER_EPOCH = 4000
_WITH_BASELINE_PER_EPOCH = 19_200  # a baseline pays only after a longer training
_SMALL_SET_DRAWS = 32  # for each window length of the rarest class, until that is reached
_SHARE_PER_EPOCH = 0.5
_LEAST_RARE_SHARE = 1 / 8  # of a batch


class Budget(NamedTuple):
    """Of one training."""

    epochs: int
    steps_per_epoch: int
    batch_size: int  # in each process
    is_whole_corpus: bool  # whether the data sets the length; then no signal is drawn over `MOST_DRAWS` times

    @property
    def steps(self) -> int:
        return self.epochs * self.steps_per_epoch


def rows_per_length(config: Config) -> float:
    """How many rows of the window table start within one window's length."""
    windows = config.windows
    return windows.train_shifts * max(1.0, windows.length_s / (windows.step_s or windows.length_s))


def _automatic_windows(config: Config, labels: np.ndarray) -> tuple[float, bool]:
    """How many windows an epoch draws, and whether that is more than a small set would get."""
    lengths_by_class = np.unique(labels, return_counts=True)[1] / rows_per_length(config)
    rarest = lengths_by_class.min()
    least = _LEAST_PER_EPOCH
    if config.baseline_bins:
        least = np.clip(_SMALL_SET_DRAWS * rarest, _LEAST_PER_EPOCH, _WITH_BASELINE_PER_EPOCH)
    wanted = _SHARE_PER_EPOCH * lengths_by_class.sum()
    affordable = MOST_DRAWS * rarest / _LEAST_RARE_SHARE
    from_data = min(wanted, affordable)
    return max(least, from_data), bool(from_data > least)


def plan_budget(config: Config, labels: np.ndarray, processes: int = 1) -> Budget:
    """For training rows with these `labels`. Unless the config gives a number of steps, processes share an epoch."""
    train = config.train
    epochs = config.trainer.get("max_epochs") or train.epochs
    if isinstance(train.steps_per_epoch, int):
        return Budget(epochs, train.steps_per_epoch, train.batch_size, False)
    if train.steps_per_epoch is None:
        return Budget(epochs, math.ceil(len(labels) / (train.batch_size * processes)), train.batch_size, False)

    windows, is_whole_corpus = _automatic_windows(config, labels)
    return Budget(epochs, math.ceil(windows / (train.batch_size * processes)), train.batch_size, is_whole_corpus)
