"""What holds for the runs and comparisons of every release."""

from pathlib import Path

import pandas as pd
import pytest
from archives import copy_of, read

import ictal
from ictal.cli import main

RELEASES = ["f6a4d48", "ddfe8e7", "a5f618d", "e88a847"]
pytestmark = pytest.mark.usefixtures("without_report")


@pytest.fixture(autouse=True)
def stored(release, once, tmp_path, monkeypatch):
    monkeypatch.chdir(copy_of(release, once, tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_an_unfinished_run_opens_with_its_finished_folds_and_is_not_continued(refused, capsys):
    before = {path: path.read_bytes() for path in Path("network").rglob("*.*")}
    metrics = read("network/metrics.json")
    assert ictal.Run("network").metrics == metrics and metrics["missing_folds"] == [1]
    words = ["evaluate", "--config", "bandpower", "--data", "eeg", "--folds", 2, "--out", "network"]
    assert "cannot be continued" in refused(*words)
    assert all(path.read_bytes() == content for path, content in before.items())

    predictions = ictal.Run("network").predictions
    for joined in ("metrics.json", "predictions.csv"):  # as a kill leaves it
        Path("network", joined).unlink()
    assert ictal.Run("network").metrics["pooled"]["roc_auc"] == pytest.approx(metrics["pooled"]["roc_auc"])
    pd.testing.assert_frame_equal(ictal.Run("network").predictions.reset_index(drop=True), predictions)
    assert main(["report", "network"]) == 0
    printed = capsys.readouterr().out
    assert "cannot be continued" in printed and "run the missing folds" not in printed


@pytest.mark.parametrize("release", RELEASES[1:])
def test_a_comparison_is_reported_again_with_todays_figures():
    before = pd.read_csv("comparison/comparison.csv")
    ictal.report("comparison")
    after = pd.read_csv("comparison/comparison.csv")
    pd.testing.assert_frame_equal(after[["seed", "roc_auc"]], before[["seed", "roc_auc"]])
    assert "false_alarms_per_day" in before and "false_alarms_per_day" not in after
