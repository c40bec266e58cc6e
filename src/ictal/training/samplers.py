"""How long a training lasts, and which windows each of its batches holds.

Signal is counted in window lengths, so that overlapping and shifted windows do not count several times.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch.utils.data import DistributedSampler

from ictal.core.schema import Config

MOST_DRAWS = 15  # of one window length in an epoch, on a whole corpus
_LEAST_PER_EPOCH = 4000
_WITH_BASELINE_PER_EPOCH = 19_200  # a baseline pays only after a longer training
_SMALL_SET_DRAWS = 32  # for each window length of the rarest class, until that is reached
_SHARE_PER_EPOCH = 0.5
_LEAST_RARE_SHARE = 1 / 8  # of a batch
_SPILLING_ROUNDS = 50
USUAL_BATCH = 32  # for which a recipe's learning rate is given
_LARGEST_BATCH = 256
_LEAST_STEPS = 3000  # of a training whose batch has grown


class Epochs(NamedTuple):
    """Of one training."""

    n_epochs: int
    steps_per_epoch: int
    batch_size: int  # in each process
    is_whole_corpus: bool  # whether the data sets the length; then no signal is drawn over `MOST_DRAWS` times

    @property
    def steps(self) -> int:
        return self.n_epochs * self.steps_per_epoch

    @property
    def n_windows(self) -> int:
        """That each process trains on."""
        return self.steps * self.batch_size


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


def _windows_per_epoch(config: Config, labels: np.ndarray) -> tuple[float, bool]:
    """As `_automatic_windows`, for any config that does not give its steps."""
    return (len(labels), False) if config.train.steps_per_epoch is None else _automatic_windows(config, labels)


def _n_epochs(config: Config) -> int:
    return config.trainer.get("max_epochs") or config.train.epochs


def batch_size_for(config: Config, labels: np.ndarray) -> int:
    """For training rows with these `labels`. An automatic batch grows with the data, and never with the device."""
    train = config.train
    if isinstance(train.batch_size, int):
        return train.batch_size
    size = USUAL_BATCH
    if isinstance(train.steps_per_epoch, int):
        return size
    n_windows = _n_epochs(config) * _windows_per_epoch(config, labels)[0]
    while size < _LARGEST_BATCH and n_windows / (2 * size) >= _LEAST_STEPS:
        size *= 2
    return size


def plan_epochs(config: Config, labels: np.ndarray, processes: int = 1) -> Epochs:
    """For training rows with these `labels`. Unless the config gives a number of steps, processes share an epoch."""
    batch_size = batch_size_for(config, labels)
    if isinstance(config.train.steps_per_epoch, int):
        return Epochs(_n_epochs(config), config.train.steps_per_epoch, batch_size, False)
    n_windows, is_whole_corpus = _windows_per_epoch(config, labels)
    return Epochs(_n_epochs(config), math.ceil(n_windows / (batch_size * processes)), batch_size, is_whole_corpus)


def _spilled(chances: np.ndarray, most: float) -> np.ndarray:
    """With none above `most`. What is cut off goes to the others, in proportion, as long as they have room."""
    total = chances.sum()
    for _ in range(_SPILLING_ROUNDS):
        chances = chances.clip(max=most)
        has_room = (chances > 0) & (chances < most)
        excess = total - chances.sum()
        if not has_room.any() or excess < 1e-6 * total:
            break
        chances[has_room] *= 1 + excess / chances[has_room].sum()
    return chances.clip(max=most)


def bounded(chances: np.ndarray, labels: np.ndarray, most: float) -> np.ndarray:
    """`chances` that sum to 1, with none above `most`. A class keeps its share as long as it has the signal for it."""
    result = np.empty_like(chances)
    for label in np.unique(labels):
        result[labels == label] = _spilled(chances[labels == label], most)
    return _spilled(result / result.sum(), most)


class EpochSampler(DistributedSampler):
    """Yields whole batches. They follow from the seed and the epoch, so a resumed run repeats them.

    Every process draws the same list and takes its own share of it. Being a `DistributedSampler`, it is left
    alone by Lightning.
    """

    def __init__(
        self,
        labels: np.ndarray,
        weights: np.ndarray | None,
        config: Config,
        epochs: Epochs,
        seed: int,
        rank: int = 0,
        processes: int = 1,
    ) -> None:
        super().__init__(range(len(labels)), processes, rank, seed=seed)  # type: ignore[arg-type]
        self.shape = (epochs.steps_per_epoch, processes, epochs.batch_size)
        most_chance = MOST_DRAWS / rows_per_length(config) / math.prod(self.shape)  # of a row, at each draw

        if weights is None:
            weights = np.ones(len(labels))
        self.chances = weights / weights.sum()
        if epochs.is_whole_corpus:
            self.chances = bounded(self.chances, labels, most_chance)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        rng = np.random.default_rng([self.seed, self.epoch])
        self.epoch += 1  # a plain loop never calls `set_epoch`
        count = math.prod(self.shape)
        # Even steps along the cumulative chances: no row is drawn more often than its chance asks.
        order = rng.permutation(len(self.chances))
        edges = np.cumsum(self.chances[order])
        steps = (np.arange(count) + rng.random()) / count * edges[-1]
        drawn = order[np.searchsorted(edges, steps)]
        yield from rng.permutation(drawn).reshape(self.shape)[:, self.rank]


class InOrder(DistributedSampler):
    """The same consecutive batches for every process, which Lightning therefore neither splits nor pads."""

    def __init__(self, n_rows: int, batch_size: int) -> None:
        super().__init__(range(n_rows), 1, 0)  # type: ignore[arg-type]
        self.batches = np.split(np.arange(n_rows), range(batch_size, n_rows, batch_size))

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(self.batches)
