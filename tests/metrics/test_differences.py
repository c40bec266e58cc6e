import math

import numpy as np
import pandas as pd
import pytest
from scipy.stats import ttest_rel

from ictal.metrics.registry import METRICS
from ictal.metrics.statistics import difference_over_seeds, paired_difference
from ictal.reporting.comparison import seeds_headline, seeds_table
from ictal.runs.comparison_table import over_seeds


def test_patients_are_paired_by_name():
    first = {"per_patient": {"a": {"auc": 0.5}, "b": {"auc": 0.7}, "c": {"auc": None}, "e": {"auc": 0.1}}}
    second = {"per_patient": {"d": {"auc": 1}, "b": {"auc": 0.8}, "a": {"auc": 0.8}, "c": {"auc": 1}, "e": {}}}
    assert paired_difference(second, first, "auc") == pytest.approx((0.2, 0.1, 0.3, 0.5))
    assert paired_difference(second, first, "auc", n_comparisons=3).p_value == 1


def test_a_difference_over_seeds_has_students_interval():
    ours, theirs = [0.82, 0.85, 0.84], [0.80, 0.81, 0.83]
    difference = difference_over_seeds([*ours, math.nan], [*theirs, 0.5])
    assert difference[:3] == pytest.approx((0.07 / 3, *ttest_rel(ours, theirs).confidence_interval()))
    assert difference_over_seeds([0.8], [0.7])[:3] == pytest.approx((0.1, math.nan, math.nan), nan_ok=True)


@pytest.mark.parametrize(("second", "verdict"), [([0.91, 0.79, 0.88], "within"), ([0.85, 0.88, 0.91], "beyond")])
def test_methods_are_held_against_the_spread_over_seeds(second, verdict):
    cells = [{"seed": seed, "transform": name} for seed in range(3) for name in ("sst", "stft")]
    runs = pd.DataFrame({"roc_auc": np.ravel([[0.8, 0.83, 0.86], second], order="F"), "event_f1": None})
    seeds = over_seeds(cells, runs)
    assert seeds["method"].tolist() == ["transform=sst", "transform=stft"]
    assert seeds.loc[0, ["seeds", "mean", "std", "difference"]].tolist() == pytest.approx([3, 0.83, 0.03, 0])
    assert seeds["difference"][1] == pytest.approx(np.mean(second) - 0.83)
    assert f"is {verdict} the spread over seeds" in seeds_headline(seeds, METRICS["roc_auc"])
    assert str(seeds_table(seeds)).splitlines()[1].split() == [
        "window",
        "ROC-AUC",
        "transform=sst",
        "0.83",
        "±",
        "0.03",
    ]
