import math

import pandas as pd
import pytest
from scipy.stats import ttest_rel

from ictal.metrics.statistics import difference_over_seeds, paired_difference


def test_patients_are_paired_by_name():
    first = pd.Series({"a": 0.5, "b": 0.7, "c": None, "e": 0.1})
    second = pd.Series({"d": 1, "b": 0.8, "a": 0.8, "c": 1})
    assert paired_difference(second, first) == pytest.approx((0.2, 0.1, 0.3, 0.5))
    assert paired_difference(second, first, n_comparisons=3).p_value == 1


def test_a_difference_over_seeds_has_students_interval():
    ours, theirs = [0.82, 0.85, 0.84], [0.80, 0.81, 0.83]
    difference = difference_over_seeds([*ours, math.nan], [*theirs, 0.5])
    assert difference[:3] == pytest.approx((0.07 / 3, *ttest_rel(ours, theirs).confidence_interval()))
    assert difference.p_value == pytest.approx(ttest_rel(ours, theirs).pvalue)
    assert math.isnan(difference_over_seeds([0.8, 0.8], [0.7, 0.7]).p_value)
    assert difference_over_seeds([0.8], [0.7])[:3] == pytest.approx((0.1, math.nan, math.nan), nan_ok=True)
