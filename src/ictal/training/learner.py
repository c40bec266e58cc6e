"""What an experiment needs from any kind of model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ictal.base.terminal import counted, format_hours
from ictal.decisions.card import ModelCard, Provenance
from ictal.decisions.decision import Decision
from ictal.pipeline.rows import Tested
from ictal.preprocessing.cache import Cache
from ictal.windows.splits import Fold, Splitter


class Cost(NamedTuple):
    """Of some folds. Steps and seconds are None where they cannot be told beforehand."""

    trainings: int
    steps: int | None = None
    seconds: float | None = None

    def __str__(self) -> str:
        text = counted(self.trainings, "training")
        if self.steps is not None:
            text += f", {self.steps:,} steps"
        if self.seconds is not None:
            hours = max(1.0, self.seconds) / 3600
            text += f"; about {format_hours(hours)} at the pace of a few timed steps, without reading"
        return text


class Planned(NamedTuple):
    """The trainings of each of the `n_folds` that are to run; or of a sample, where those are many."""

    trainings: list[list[Fold]]
    n_folds: int

    @property
    def first(self) -> list[Fold]:
        return self.trainings[0]

    def total(self, count: Callable[[list[Fold]], int]) -> int:
        """Of something that is counted in each fold."""
        return round(sum(map(count, self.trainings)) * self.n_folds / len(self.trainings))


class Fitted(ABC):
    """A trained model."""

    n_parameters: int | None = None
    feature_columns: tuple[str, ...] = ()
    channels: tuple[str, ...] = ()  # where they are not the windows' own
    card: ModelCard | None = None  # as far as its training has filled one in

    @abstractmethod
    def predict(self, rows: np.ndarray) -> np.ndarray:
        """Uncalibrated probabilities `[rows, classes]` for sorted rows, from the cache; NaN if unscored."""

    def test(self, rows: np.ndarray, decision: Decision | None) -> Tested:
        """The same for test rows. With a `decision`, a model that can name their channels gives its events too."""
        return Tested(self.predict(rows))

    def track(self, card: ModelCard, test: np.ndarray, probabilities: np.ndarray) -> None:  # noqa: B027
        """Give the figures of uncalibrated `probabilities` to the training's loggers, if it has any."""

    @abstractmethod
    def save(self, folder: Path, card: ModelCard, test: np.ndarray, probabilities: np.ndarray) -> None:
        """Write the model, and what the report shows about it. `probabilities` are those of `test`."""


class Learner(ABC):
    """Trains models on the folds of one split."""

    def __init__(self, splitter: Splitter) -> None:
        self.splitter = splitter
        self.config = splitter.config
        self.windows = splitter.windows
        self.cache = Cache(self.config.cache)
        self.inherited = Provenance()  # whoever had a say in the weights that training starts from
        self.fine_tunes: ModelCard | None = None  # the detector that it starts from, if this is a fine-tuning

    @abstractmethod
    def plan(self, planned: Planned) -> dict[str, str]:
        """A few lines by topic. Of a fold's trainings, the last one's model is kept."""

    def cost(self, planned: Planned) -> Cost:
        return Cost(planned.total(len))

    def contents(self) -> list[str]:
        """A hash of each recording, for a new run."""
        return self.cache.contents(self.windows.recordings)

    @abstractmethod
    def prepare(self) -> None:
        """Fill the cache with what training will read."""

    @abstractmethod
    def fit(self, fold: Fold, folder: Path) -> Fitted:
        """Learn from the fold's `train` rows. `folder` keeps logs, and whatever is needed to resume."""
