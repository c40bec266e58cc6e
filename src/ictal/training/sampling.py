"""Which windows each training batch holds."""

import math
from collections.abc import Iterator

import numpy as np
from torch.utils.data import DistributedSampler

from ictal.config.schema import TrainConfig
from ictal.training.budget import steps_per_epoch


class EpochSampler(DistributedSampler):
    """Yields whole batches. They follow from the seed, the epoch and what was mined, so a resumed run repeats them.

    Every process draws the same list and takes its own share of it. Being a `DistributedSampler`, it is left
    alone by Lightning.
    """

    def __init__(
        self,
        labels: np.ndarray,
        weights: np.ndarray | None,
        config: TrainConfig,
        seed: int,
        shifts: int = 1,
        rank: int = 0,
        processes: int = 1,
    ) -> None:
        super().__init__(range(len(labels)), processes, rank, seed=seed)  # type: ignore[arg-type]
        self.config, self.shifts, self.is_negative = config, shifts, labels == 0
        self.weights = np.ones(len(labels)) if weights is None else weights
        self.steps = steps_per_epoch(config, len(labels), shifts, processes)
        self.wrongness = np.zeros(len(labels), np.float32)  # of each negative, when it was last drawn
        self.drawn = np.zeros((0, processes, config.batch_size), int)

    def __len__(self) -> int:
        return self.steps

    def _chances(self) -> np.ndarray:
        """`train.mining` of the negatives' share goes to those that the network got wrong, and their neighbours."""
        if not (self.config.mining and self.wrongness.any()):
            return self.weights
        hard = np.convolve(self.wrongness, np.ones(2 * (self.shifts // 2) + 1), "same") * self.is_negative
        mined = self.config.mining * self.weights * self.is_negative
        return self.weights - mined + hard / hard.sum() * mined.sum()

    def remember(self, losses: np.ndarray) -> None:
        """Take the last epoch's losses, `[steps, processes, batch]`."""
        rows = self.drawn[: len(losses)].ravel()
        self.wrongness[rows] = np.nan_to_num(1 - np.exp(-losses.ravel())) ** 2 * self.is_negative[rows]

    def __iter__(self) -> Iterator[np.ndarray]:
        rng = np.random.default_rng([self.seed, self.epoch])
        self.epoch += 1  # a plain loop never calls `set_epoch`
        shape = (self.steps, self.num_replicas, self.config.batch_size)
        count = math.prod(shape)
        # Even steps along the cumulative weights: no row is drawn more often than its weight asks.
        order = rng.permutation(len(self.weights))
        edges = np.cumsum(self._chances()[order])
        drawn = order[np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1])]
        self.drawn = rng.permutation(drawn).reshape(shape)
        yield from self.drawn[:, self.rank]


class InOrder(DistributedSampler):
    """The same consecutive batches for every process, which Lightning therefore neither splits nor pads."""

    def __init__(self, n_rows: int, batch_size: int) -> None:
        super().__init__(range(n_rows), 1, 0)  # type: ignore[arg-type]
        self.batches = np.split(np.arange(n_rows), range(batch_size, n_rows, batch_size))

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(self.batches)
