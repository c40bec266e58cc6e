"""The estimator for feature methods: scikit-learn classifiers on cached features."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.feature_selection import f_classif
from sklearn.pipeline import Pipeline

from ictal.config.schema import FeaturesConfig
from ictal.data.montage import channel_groups
from ictal.features.classifiers import fit_classifier, make_classifier, predict_probabilities, save_classifier
from ictal.features.extraction import FeatureExtractor
from ictal.features.table import FeatureTable, feature_table, prepare_features
from ictal.metrics.windows import window_metrics
from ictal.models.card import ModelCard
from ictal.splits.balancing import training_labels, training_weights
from ictal.splits.base import Fold, Split
from ictal.tasks import EXCLUDED
from ictal.training.cross_validation import Estimator, FittedModel, Planned, fold_card
from ictal.utils.errors import IctalError, import_extra
from ictal.utils.files import write_text
from ictal.utils.parallel import usable_cores
from ictal.utils.spreadsheet import write_csv

_BLOCK_ROWS = 8192


class FittedClassifier(FittedModel):
    """A scikit-learn pipeline, fitted to one fold's training rows."""

    def __init__(self, estimator: "FeatureEstimator", table: FeatureTable, fold: Fold, train: np.ndarray) -> None:
        self.features = estimator.features
        self.windows = estimator.windows
        self.table = table
        self.seed = seed = fold.seed
        labels = training_labels(self.windows, train, estimator.config.split.shuffle_labels, seed)
        weights = training_weights(estimator.config, self.windows, train, labels)
        if weights is None:
            weights = np.full(len(train), 1 / len(train))
        if len(train) > self.features.max_train_windows:  # rare classes are kept whole as long as they fit
            chances = np.minimum(1, weights * self.features.max_train_windows)
            is_kept = np.random.default_rng(seed).random(len(train)) < chances
            train = train[is_kept]
            labels = labels[is_kept]
            weights = (weights / chances)[is_kept]
        self.train = train
        self.labels = labels
        self.weights = weights
        self.pipeline = self._fit(None)
        self.card = fold_card(
            estimator.config, self.windows, fold, estimator.cache, None, self.windows.channels, table.names()
        )

    def _fit(self, picks: list[int] | None) -> Pipeline:
        """Fit a pipeline to the features of the channels `picks`, or of all channels."""
        return fit_classifier(self.features, self.table.matrix(self.train, picks), self.labels, self.weights, self.seed)

    def _predict(self, pipeline: Pipeline, rows: np.ndarray, picks: list[int] | None) -> np.ndarray:
        """Return a pipeline's probabilities `[rows, classes]`, from the channels `picks` that it was fitted to."""
        probabilities = np.zeros((len(rows), len(self.windows.classes)))  # a class that training lacked stays at 0
        for first in range(0, len(rows), _BLOCK_ROWS):
            block = slice(first, first + _BLOCK_ROWS)
            probabilities[block, pipeline.classes_] = predict_probabilities(
                pipeline, self.table.matrix(rows[block], picks)
            )
        return probabilities

    def predict(self, rows: np.ndarray) -> np.ndarray:
        probabilities = self._predict(self.pipeline, rows, None)
        probabilities[~self.table.has_signal(rows)] = np.nan
        return probabilities

    def _ranking(self) -> pd.DataFrame:
        """Tabulate each feature's one-way ANOVA on the training windows, and its rank in feature elimination."""
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # a constant feature has no F
            f, p = f_classif(np.arcsinh(self.table.matrix(self.train)), self.labels)
        ranking = pd.DataFrame({"feature": self.card.feature_columns, "anova_f": np.nan_to_num(f), "anova_p": p})
        if self.features.eliminate_to:
            ranking["elimination_rank"] = self.pipeline["eliminate"].ranking_
        return ranking

    def _breakdown(self, test: np.ndarray) -> pd.DataFrame:
        """Tabulate the metrics of the same classifier, fitted to one channel, hemisphere or region at a time."""
        rows = []
        for kind, name, picks in channel_groups(self.table.channels):
            probabilities = self._predict(self._fit(picks), test, picks)
            metrics = window_metrics(self.windows.labels[test].astype(int), probabilities.argmax(1), probabilities)
            rows.append(
                {
                    "kind": kind,
                    "name": name,
                    "roc_auc": metrics["roc_auc"],
                    "balanced_accuracy": metrics["balanced_accuracy"],
                }
            )
        return pd.DataFrame(rows)

    def save(self, folder: Path, card: ModelCard, test: np.ndarray, probabilities: np.ndarray) -> None:
        save_classifier(folder / "classifier.skops", self.pipeline)
        card.provenance.fitted = self.table.fitted
        write_text(folder / "card.json", card.to_json())
        write_csv(folder / "features.csv", self._ranking())
        test = test[self.windows.labels[test] != EXCLUDED]
        if self.features.breakdown and len(self.table.channels) > 1 and len(test):
            write_csv(folder / "channels.csv", self._breakdown(test))


class FeatureEstimator(Estimator):
    """Computes features once, then fits a classifier to each fold."""

    def __init__(self, split: Split, features: FeaturesConfig) -> None:
        super().__init__(split)
        self.features = features
        # Bad settings and missing packages are found here, before any work.
        import_extra("skops", "features")
        make_classifier(features, 0)
        self.extractor = FeatureExtractor(
            features, self.config.signal.sfreq, (len(self.windows.channels), self.config.n_times), {}
        )

    def plan(self, planned: Planned) -> dict[str, str]:
        fold = planned.first[-1]
        used = min(len(fold.train), self.features.max_train_windows)
        n_chans = 1 if self.extractor.joins_channels else len(self.windows.channels)
        n_bytes = 4 * len(self.windows.table) * n_chans * (1 + len(self.extractor.columns))
        return {
            "device": f"CPU, {usable_cores()} core(s)",
            "training": f"{self.features.classifier} on {used:,} windows, {used / len(fold.train):.0%} of a fold's",
            "disk": self.cache.describe_need(n_bytes, "features"),
        }

    def prepare(self) -> None:
        prepare_features(self.config, self.windows, self.cache)

    def fit(self, fold: Fold, folder: Path) -> FittedModel:
        table = feature_table(self.config, self.features, self.windows, self.cache, fold.train, fold.needed)
        train = fold.train[table.has_signal(fold.train)]
        if len(np.unique(self.windows.labels[train])) < 2:
            raise IctalError(
                f"Fold {fold.index} has usable signal of fewer than two classes to train on. "
                "'ictal inspect --check-signals' says what is wrong with it."
            )
        return FittedClassifier(self, table, fold, train)
