"""The keys of the config's `features` section have their documented effects."""

import numpy as np
import pandas as pd
import pytest
from helpers import noise
from sklearn.pipeline import Pipeline

import ictal

CHANNELS = ["C3", "C4", "CZ"]


def test_pool_keeps_each_channel_or_summarises_the_usable_ones(tmp_path):
    eeg = noise(4, 10) * [[1], [2], [3], [0]]  # the last channel is flat
    recording = ictal.Recording.from_array(eeg, 256, [*CHANNELS, "PZ"], seizures=[(5, 10)])

    def variances(pool):
        config = {"signal": {"channels": "any"}, "features": {"measures": ["variance"], "pool": pool}}
        ictal.prepare(config, recording, features_to=tmp_path / f"{pool}.csv")
        table = pd.read_csv(tmp_path / f"{pool}.csv").filter(like="/raw/variance")
        return table.rename(columns=lambda column: column.split("/")[0])

    by_channel = variances("none")[CHANNELS]
    np.testing.assert_allclose(by_channel, eeg[:3].reshape(3, 2, -1).var(axis=2).T, rtol=1e-4)
    summary = pd.DataFrame(
        {"mean": by_channel.mean(axis=1), "max": by_channel.max(axis=1), "std": by_channel.std(axis=1, ddof=0)}
    )
    pd.testing.assert_frame_equal(variances("mean"), summary[["mean"]], rtol=1e-4)
    pd.testing.assert_frame_equal(variances("stats"), summary, rtol=1e-4)


@pytest.fixture
def fitted_classifier(cohort, tmp_path_factory, without_report):
    """Evaluates one fold with these `features` settings, and returns the stored pipeline."""

    def fit(**settings):
        config = {"signal": {"channels": "FP1-F7,T7-P7"}, "split": {"refit": False}, "features": settings}
        return ictal.evaluate(config, cohort, tmp_path_factory.mktemp("run"), folds=2, fold=0).load_model()

    return fit


@pytest.mark.parametrize("name", ["tree", "sklearn.tree.DecisionTreeClassifier"])
def test_classifier_options_reach_the_classifier(fitted_classifier, name):
    tree = fitted_classifier(classifier=name, classifier_options={"max_depth": 1})["classify"]
    assert (tree.max_depth, tree.get_depth()) == (1, 1)


def test_max_train_windows_subsamples_the_common_class_and_spares_the_rare_one(fitted_classifier, monkeypatch):
    class_counts = []
    fit = Pipeline.fit

    def counting_fit(pipeline, matrix, labels, **options):
        class_counts.append(np.bincount(labels))
        return fit(pipeline, matrix, labels, **options)

    monkeypatch.setattr(Pipeline, "fit", counting_fit)
    fitted_classifier(classifier="logistic")
    n_background, n_seizure = class_counts[-1]
    limit = 2 * int(n_seizure)
    assert limit < n_background

    fitted_classifier(classifier="logistic", max_train_windows=limit)
    n_background_kept, n_seizure_kept = class_counts[-1]
    assert n_seizure_kept == n_seizure
    assert n_background_kept == pytest.approx(limit / 2, rel=0.5)  # each window is kept by chance
