"""One run's metrics less another's, paired by patient or by seed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ictal.evaluation.stored_types import Metrics
from ictal.evaluation.window_metrics import bootstrap_interval, mean_of_known


class Difference(NamedTuple):
    """With its 95 % interval, which is NaN where there are too few pairs."""

    mean: float
    low: float
    high: float

    @property
    def is_clear(self) -> bool:
        return self.low > 0 or self.high < 0


def paired_difference(metrics: Metrics, first: Metrics, key: str) -> Difference:
    """Of a metric under `per_patient`, in the patients who have it in both runs."""
    differences = []
    for name, values in metrics["per_patient"].items():
        ours = values.get(key)
        theirs = first["per_patient"].get(name, {}).get(key)
        if ours is not None and theirs is not None:
            differences.append(ours - theirs)
    return Difference(mean_of_known(differences), *bootstrap_interval(differences))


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
