"""One run's metrics less another's, paired by patient or by seed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit
from scipy.stats import rankdata

from ictal.evaluation.stored_types import Metrics
from ictal.evaluation.window_metrics import bootstrap_interval, mean_of_known


class Difference(NamedTuple):
    """With its 95 % interval, which is NaN where there are too few pairs."""

    mean: float
    low: float
    high: float
    p_value: float = math.nan  # over patients, corrected for the number of comparisons


def signed_rank_p(differences: Sequence[float]) -> float:
    """Wilcoxon's exact two-sided test, also with ties: of all ways to flip the signs, the share as extreme."""
    values = np.round(differences, 9)
    values = values[values != 0]
    ranks = (2 * rankdata(np.abs(values))).astype(int)  # whole numbers, also where a tie gives halves
    chances = np.zeros(ranks.sum() + 1)  # of each sum of the ranks with a plus
    chances[0] = 1
    for rank in ranks:
        chances = (chances + np.roll(chances, rank)) / 2
    smaller_sum = min(ranks[values > 0].sum(), ranks[values < 0].sum())
    return min(1.0, 2 * float(chances[: smaller_sum + 1].sum()))


def paired_difference(metrics: Metrics, first: Metrics, key: str, n_comparisons: int = 1) -> Difference:
    """Of a metric under `per_patient`, in the patients who have it in both runs. The correction is Bonferroni's."""
    differences = []
    for name, values in metrics["per_patient"].items():
        ours = values.get(key)
        theirs = first["per_patient"].get(name, {}).get(key)
        if ours is not None and theirs is not None:
            differences.append(ours - theirs)
    p_value = min(1.0, n_comparisons * signed_rank_p(differences)) if differences else math.nan
    return Difference(mean_of_known(differences), *bootstrap_interval(differences), p_value)


def difference_over_seeds(ours: Sequence[float], theirs: Sequence[float]) -> Difference:
    """One metric of two methods, seed by seed, with Student's interval. A seed gives both the same folds."""
    differences = np.array(ours, float) - np.array(theirs, float)
    differences = differences[~np.isnan(differences)]
    mean = mean_of_known(differences.tolist())
    if len(differences) < 2:
        return Difference(mean, math.nan, math.nan)
    standard_error = differences.std(ddof=1) / math.sqrt(len(differences))
    margin = float(stdtrit(len(differences) - 1, 0.975) * standard_error)
    return Difference(mean, mean - margin, mean + margin)
