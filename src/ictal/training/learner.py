"""What the experiment needs from any kind of model."""

from abc import ABC, abstractmethod
from pathlib import Path

import numpy as np

from ictal.config.schema import Config
from ictal.evaluation.card import ModelCard
from ictal.evaluation.tuning import balanced_weights
from ictal.windows.cache import Cache
from ictal.windows.labelled import Windows


class Fitted(ABC):
    n_parameters: int | None = None
    feature_columns: tuple[str, ...] = ()

    @abstractmethod
    def predict(self, rows: np.ndarray) -> np.ndarray:
        """Uncalibrated probabilities `[rows, classes]` for sorted rows of the window table."""

    @abstractmethod
    def save(self, folder: Path, card: ModelCard, test: np.ndarray, probabilities: np.ndarray) -> None:
        """Write the model, and what the report shows about it. `probabilities` are those of `test`."""


class Learner(ABC):
    def __init__(self, config: Config, windows: Windows, cache: Cache) -> None:
        self.config, self.windows, self.cache = config, windows, cache
        self.seen_patients: list[str] = []  # those that the initial weights were trained on

    @abstractmethod
    def prepare(self) -> None:
        """Fill the cache with what training will read."""

    @abstractmethod
    def fit(self, train: np.ndarray, validation: np.ndarray, to_score: np.ndarray, folder: Path, seed: int) -> Fitted:
        """Learn from the `train` rows. `folder` keeps logs, and whatever is needed to resume."""

    def training_labels(self, train: np.ndarray, seed: int) -> np.ndarray:
        labels = self.windows.labels[train].astype(np.int64)
        return np.random.default_rng(seed).permutation(labels) if self.config.split.shuffle_labels else labels

    def training_weights(self, train: np.ndarray, labels: np.ndarray) -> np.ndarray | None:
        """How often each training row should count; None for all alike."""
        if self.config.train.balance == "none":
            return None
        by_patient = self.config.train.balance == "patients"
        return balanced_weights(labels, self.windows.patient_of(train).astype(str) if by_patient else labels)
