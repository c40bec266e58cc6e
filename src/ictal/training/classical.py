"""The learner for scikit-learn classifiers on cached features."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.feature_selection import f_classif
from sklearn.pipeline import Pipeline

from ictal.base.errors import import_extra
from ictal.base.files import write_text
from ictal.base.spreadsheet import write_csv
from ictal.config.schema import Config, FeaturesConfig
from ictal.evaluation.card import ModelCard
from ictal.evaluation.windows import window_metrics
from ictal.features.classifiers import fit_classifier, make_classifier, predict_probabilities, save_classifier
from ictal.features.extraction import Extractor
from ictal.features.table import FeatureTable, feature_table
from ictal.recordings.montage import channel_groups
from ictal.training.learner import Fitted, Learner
from ictal.windows.cache import Cache
from ictal.windows.labelled import Windows
from ictal.windows.tasks import EXCLUDED

_BLOCK_ROWS = 8192


class FittedClassifier(Fitted):
    def __init__(self, learner: "ClassicalLearner", table: FeatureTable, train: np.ndarray, seed: int) -> None:
        self.features, self.windows, self.table, self.seed = learner.features, learner.windows, table, seed
        labels = learner.training_labels(train, seed)
        weights = learner.training_weights(train, labels)
        weights = np.full(len(train), 1 / len(train)) if weights is None else weights
        if len(train) > self.features.max_train_windows:  # rare classes are kept whole as long as they fit
            chances = np.minimum(1, weights * self.features.max_train_windows)
            kept = np.random.default_rng(seed).random(len(train)) < chances
            train, labels, weights = train[kept], labels[kept], (weights / chances)[kept]
        self.train, self.labels, self.weights = train, labels, weights
        self.pipeline, self.feature_columns = self._fit(None), tuple(table.names())

    def _fit(self, picks: list[int] | None) -> Pipeline:
        return fit_classifier(self.features, self.table.matrix(self.train, picks), self.labels, self.weights, self.seed)

    def _predict(self, pipeline: Pipeline, rows: np.ndarray, picks: list[int] | None) -> np.ndarray:
        out = np.zeros((len(rows), len(self.windows.classes)))  # a class that training lacked stays at 0
        for block in (slice(at, at + _BLOCK_ROWS) for at in range(0, len(rows), _BLOCK_ROWS)):
            out[block, pipeline.classes_] = predict_probabilities(pipeline, self.table.matrix(rows[block], picks))
        return out

    def predict(self, rows: np.ndarray) -> np.ndarray:
        return self._predict(self.pipeline, rows, None)

    def _ranking(self) -> pd.DataFrame:
        """One-way ANOVA of each feature on the training windows, and its place in feature elimination."""
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # a constant feature has no F
            f, p = f_classif(np.arcsinh(self.table.matrix(self.train)), self.labels)
        ranking = pd.DataFrame({"feature": self.feature_columns, "anova_f": np.nan_to_num(f), "anova_p": p})
        if self.features.eliminate_to:
            ranking["elimination_rank"] = self.pipeline["eliminate"].ranking_
        return ranking

    def _breakdown(self, test: np.ndarray) -> pd.DataFrame:
        """The same classifier, fitted on one channel, hemisphere or region at a time."""
        rows = []
        for kind, name, picks in channel_groups(self.table.channels):
            probabilities = self._predict(self._fit(picks), test, picks)
            figures = window_metrics(self.windows.labels[test].astype(int), probabilities.argmax(1), probabilities)
            rows.append({"kind": kind, "name": name, **{k: figures[k] for k in ("roc_auc", "balanced_accuracy")}})
        return pd.DataFrame(rows)

    def save(self, folder: Path, card: ModelCard, test: np.ndarray, probabilities: np.ndarray) -> None:
        save_classifier(folder / "classifier.skops", self.pipeline)
        card.provenance["fitted"] = self.table.fitted
        write_text(folder / "card.json", card.to_json())
        write_csv(folder / "features.csv", self._ranking())
        test = test[self.windows.labels[test] != EXCLUDED]
        if self.features.breakdown and len(self.table.channels) > 1 and len(test):
            write_csv(folder / "channels.csv", self._breakdown(test))


class ClassicalLearner(Learner):
    def __init__(self, config: Config, features: FeaturesConfig, windows: Windows, cache: Cache) -> None:
        super().__init__(config, windows, cache)
        self.features = features
        # Bad settings and missing packages are found here, before any work.
        import_extra("skops", "features")
        make_classifier(features, 0)
        Extractor(features, config.signal.sfreq, (len(windows.channels), windows.cutters[0].n_times), {})

    def prepare(self) -> None:
        if self.features.decomposition != "texture":  # its row order is fitted in each fold
            feature_table(self.config, self.features, self.windows, self.cache)

    def fit(self, train: np.ndarray, validation: np.ndarray, to_score: np.ndarray, folder: Path, seed: int) -> Fitted:
        table = feature_table(self.config, self.features, self.windows, self.cache, train, np.union1d(train, to_score))
        return FittedClassifier(self, table, train, seed)
