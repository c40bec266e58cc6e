"""What the experiment needs from any kind of model."""

from abc import ABC, abstractmethod
from pathlib import Path

import numpy as np

from ictal.decisions.card import ModelCard, Provenance
from ictal.preprocessing.cache import Cache
from ictal.windows.splits import Fold, Splitter


class Fitted(ABC):
    n_parameters: int | None = None
    feature_columns: tuple[str, ...] = ()
    channels: tuple[str, ...] = ()  # where they are not the windows' own

    @abstractmethod
    def predict(self, rows: np.ndarray) -> np.ndarray:
        """Uncalibrated probabilities `[rows, classes]` for sorted rows of the window table; NaN if unscored."""

    @abstractmethod
    def save(self, folder: Path, card: ModelCard, test: np.ndarray, probabilities: np.ndarray) -> None:
        """Write the model, and what the report shows about it. `probabilities` are those of `test`."""


class Learner(ABC):
    def __init__(self, splitter: Splitter) -> None:
        self.splitter, self.config, self.windows = splitter, splitter.config, splitter.windows
        self.cache = Cache(self.config.cache)
        self.initial_provenance = Provenance()  # names those that the initial weights were trained on

    @abstractmethod
    def plan(self, fold: Fold) -> dict[str, str]:
        """A few lines on where and how much it will train, by topic."""

    @abstractmethod
    def prepare(self) -> None:
        """Fill the cache with what training will read."""

    @abstractmethod
    def fit(self, fold: Fold, folder: Path) -> Fitted:
        """Learn from the fold's `train` rows. `folder` keeps logs, and whatever is needed to resume."""
