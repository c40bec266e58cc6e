"""The LightningDataModule: one fold's batches, read from the cache."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

from ictal.config.schema import TrainConfig

_WATCHED_WINDOWS = 256


class Store(Protocol):
    def __getitem__(self, rows: np.ndarray) -> np.ndarray: ...


class Batches(Dataset[list[Tensor]]):
    """Indexed by a whole batch at a time: a tensor from each store, then the labels."""

    def __init__(self, stores: Sequence[Store], rows: np.ndarray, labels: np.ndarray) -> None:
        self.stores, self.rows, self.labels = stores, rows, labels

    def __getitem__(self, picks: np.ndarray) -> list[Tensor]:
        inputs = [torch.from_numpy(store[self.rows[picks]]) for store in self.stores]
        return [*inputs, torch.from_numpy(self.labels[picks]).long()]


class EpochSampler(Sampler[np.ndarray]):
    """An epoch's batches follow from the seed and the epoch alone, so a resumed run repeats them.

    Every process draws the same list and takes its own share of it.
    """

    def __init__(
        self,
        n_rows: int,
        weights: np.ndarray | None,
        config: TrainConfig,
        seed: int,
        epoch: Callable[[], int],
        rank: int = 0,
        world_size: int = 1,
    ) -> None:
        self.n_rows, self.weights, self.seed, self.epoch = n_rows, weights, seed, epoch
        self.batch_size, self.rank, self.world_size = config.batch_size, rank, world_size
        self.steps = config.steps_per_epoch or -(-n_rows // (config.batch_size * world_size))

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[np.ndarray]:
        rng = np.random.default_rng([self.seed, self.epoch()])
        count = self.steps * self.batch_size * self.world_size
        # Even steps along the cumulative weights: no row is drawn more often than its weight asks.
        order = rng.permutation(self.n_rows)
        edges = np.cumsum(np.ones(self.n_rows) if self.weights is None else self.weights[order])
        drawn = order[np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1])]
        yield from rng.permutation(drawn).reshape(self.steps, self.world_size, -1)[:, self.rank]


class FoldData(LightningDataModule):
    """Balancing applies to training only. Validation watches a fixed sample of its windows, as they are."""

    def __init__(
        self, train: Batches, weights: np.ndarray | None, validation: Batches, config: TrainConfig, seed: int
    ) -> None:
        super().__init__()
        self.train, self.weights, self.validation, self.config, self.seed = (
            train,
            weights,
            validation,
            config,
            seed,
        )
        rng, labels = np.random.default_rng(seed), validation.labels
        most = _WATCHED_WINDOWS * (8 if config.keep == "best" else 1) // 2
        of_class = [rng.permutation(np.flatnonzero(labels == label))[:most] for label in np.unique(labels)]
        self.watched = np.sort(np.concatenate(of_class)) if of_class else np.zeros(0, int)

    def sampler(self) -> EpochSampler:
        trainer = self.trainer
        assert trainer is not None
        place = (lambda: trainer.current_epoch, trainer.global_rank, trainer.world_size)
        return EpochSampler(len(self.train.rows), self.weights, self.config, self.seed, *place)

    def _loader(self, batches: Batches, sampler: EpochSampler | list[np.ndarray]) -> DataLoader:
        on_gpu = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        workers = self.config.workers if self.config.workers is not None else 4 * on_gpu
        # Its own generator keeps the loader from drawing on the random numbers that augmentation uses.
        return DataLoader(
            batches, None, sampler=sampler, num_workers=workers, pin_memory=on_gpu, generator=torch.Generator()
        )

    def train_dataloader(self) -> DataLoader:
        return self._loader(self.train, self.sampler())

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        if not len(self.watched):
            return []
        size = self.config.batch_size
        return self._loader(self.validation, [self.watched[at : at + size] for at in range(0, len(self.watched), size)])
