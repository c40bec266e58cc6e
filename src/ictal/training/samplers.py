"""How long a training lasts, and which windows each of its batches holds.

Signal is counted in window lengths, so that overlapping and shifted windows do not count several times.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch.utils.data import DistributedSampler

from ictal.config.schema import BASE_BATCH, Config
from ictal.utils.errors import IctalError

MAX_DRAWS = 15  # of one window length in an epoch, on a whole corpus
_MIN_PER_EPOCH = 4000
_WITH_BASELINE_PER_EPOCH = 19_200  # a baseline pays only after a longer training
_SMALL_SET_DRAWS = 32  # for each window length of the rarest class, until that is reached
_SHARE_PER_EPOCH = 0.5
_MIN_RARE_SHARE = 1 / 8  # of a batch
_CAPPING_ROUNDS = 50
_MAX_BATCH = 256
_MIN_STEPS = 2000  # of a training whose batch has grown


class Epochs(NamedTuple):
    """The length and the batch size of one training."""

    n_epochs: int
    steps_per_epoch: int
    batch_size: int  # of all processes together
    is_whole_corpus: bool  # whether the data sets the length; then no signal is drawn over `MAX_DRAWS` times

    @property
    def steps(self) -> int:
        return self.n_epochs * self.steps_per_epoch

    @property
    def n_windows(self) -> int:
        """The number of windows that are drawn in the whole training."""
        return self.steps * self.batch_size


def _windows_per_epoch(config: Config, labels: np.ndarray, rows_per_length: float | None) -> tuple[float, bool]:
    """Return how many windows an epoch draws where no number of steps is given, and whether this is a whole corpus."""
    if config.train.steps_per_epoch is None:
        return len(labels), False
    lengths_by_class = np.unique(labels, return_counts=True)[1] / (rows_per_length or config.windows.rows_per_length)
    rarest = lengths_by_class.min()
    minimum = _MIN_PER_EPOCH
    if config.baseline_bins:
        minimum = np.clip(_SMALL_SET_DRAWS * rarest, _MIN_PER_EPOCH, _WITH_BASELINE_PER_EPOCH)
    wanted = _SHARE_PER_EPOCH * lengths_by_class.sum()
    affordable = MAX_DRAWS * rarest / _MIN_RARE_SHARE
    from_data = min(wanted, affordable)
    return max(minimum, from_data), bool(from_data > minimum)


def _n_epochs(config: Config) -> int:
    return config.trainer.get("max_epochs") or config.train.epochs


def batch_size_for(config: Config, labels: np.ndarray, rows_per_length: float | None = None) -> int:
    """Return the batch size for training rows with these `labels`. `auto` follows the data, and never the device."""
    train = config.train
    if isinstance(train.batch_size, int):
        return train.batch_size
    if isinstance(train.steps_per_epoch, int):
        return BASE_BATCH
    n_windows = _n_epochs(config) * _windows_per_epoch(config, labels, rows_per_length)[0]
    largest = int(n_windows / _MIN_STEPS / BASE_BATCH) * BASE_BATCH
    return min(max(BASE_BATCH, largest), _MAX_BATCH)


def plan_epochs(config: Config, labels: np.ndarray, processes: int = 1, rows_per_length: float | None = None) -> Epochs:
    """Plan a training on rows with these `labels`.

    The `processes` share an automatic batch, so their number changes nothing. Each takes a given batch size whole.
    `rows_per_length` counts the rows for each window length of EEG, where a split keeps fewer than the config has.
    """
    batch_size = batch_size_for(config, labels, rows_per_length)
    if isinstance(config.train.batch_size, int):
        batch_size *= processes
    if batch_size < 2 * processes:  # batch normalisation needs two windows
        raise IctalError(
            f"This data's batch of {batch_size} windows cannot be shared among {processes} processes. "
            "Use fewer, or run the folds as separate jobs with --fold."
        )
    if isinstance(config.train.steps_per_epoch, int):
        return Epochs(_n_epochs(config), config.train.steps_per_epoch, batch_size, False)
    n_windows, is_whole_corpus = _windows_per_epoch(config, labels, rows_per_length)
    return Epochs(_n_epochs(config), math.ceil(n_windows / batch_size), batch_size, is_whole_corpus)


def _cap(chances: np.ndarray, limit: float) -> np.ndarray:
    """Cap `chances` at `limit`. What is cut off goes to the others, in proportion, as long as they have room."""
    total = chances.sum()
    for _ in range(_CAPPING_ROUNDS):
        chances = chances.clip(max=limit)
        has_room = (chances > 0) & (chances < limit)
        excess = total - chances.sum()
        if not has_room.any() or excess < 1e-6 * total:
            break
        chances[has_room] *= 1 + excess / chances[has_room].sum()
    return chances.clip(max=limit)


def cap_by_class(chances: np.ndarray, labels: np.ndarray, limit: float) -> np.ndarray:
    """Cap `chances` that sum to 1 at `limit`. A class keeps its share as long as it has the signal for it."""
    result = np.empty_like(chances)
    for label in np.unique(labels):
        result[labels == label] = _cap(chances[labels == label], limit)
    return _cap(result / result.sum(), limit)


class EpochSampler(DistributedSampler):
    """Draws whole training batches, as places among the training rows, with chances in proportion to `weights`.

    The batches follow from the seed and the epoch, so a resumed run repeats them. Every process draws the same list
    and takes its own share. Lightning leaves a `DistributedSampler` alone.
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
        rows_per_length: float | None = None,
    ) -> None:
        super().__init__(range(len(labels)), processes, rank, seed=seed)  # type: ignore[arg-type]
        self.shape = (epochs.steps_per_epoch, epochs.batch_size)
        rows_per_length = rows_per_length or config.windows.rows_per_length
        max_chance = MAX_DRAWS / rows_per_length / math.prod(self.shape)  # of a row, at each draw

        if weights is None:
            weights = np.ones(len(labels))
        self.chances = weights / weights.sum()
        if epochs.is_whole_corpus:
            self.chances = cap_by_class(self.chances, labels, max_chance)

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
        yield from np.array_split(rng.permutation(drawn).reshape(self.shape), self.num_replicas, axis=1)[self.rank]


class InOrderSampler(DistributedSampler):
    """Yields the same consecutive batches in every process, which Lightning therefore neither splits nor pads."""

    def __init__(self, n_rows: int, batch_size: int) -> None:
        super().__init__(range(n_rows), 1, 0)  # type: ignore[arg-type]
        self.batches = [np.arange(first, min(first + batch_size, n_rows)) for first in range(0, n_rows, batch_size)]

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(self.batches)
