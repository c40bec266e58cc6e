"""One run's figures less another's, paired by patient or by seed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ictal.evaluation.metrics import Metrics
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
    """Of a figure under `per_patient`, in the patients who have it in both runs."""
    differences = []
    for name, figures in metrics["per_patient"].items():
        ours = figures.get(key)
        theirs = first["per_patient"].get(name, {}).get(key)
        if ours is not None and theirs is not None:
            differences.append(ours - theirs)
    return Difference(mean_of_known(differences), *bootstrap_interval(differences))


def ordinary_rate_difference(metrics: Metrics, first: Metrics) -> Difference:
    """Of the false alarms a day in ordinary EEG. Patients weigh by their hours, as in the pooled rate."""
    rates = []
    hours = []
    for name, ours in metrics["detections"]["per_patient"].items():
        theirs = first.get("detections", {}).get("per_patient", {}).get(name)
        if theirs and ours["hours"] and theirs["hours"]:
            rates.append(24 * (ours["false_alarms"] / ours["hours"] - theirs["false_alarms"] / theirs["hours"]))
            hours.append(ours["hours"])
    if not rates:
        return Difference(math.nan, math.nan, math.nan)
    return Difference(float(np.average(rates, weights=hours)), *bootstrap_interval(rates, hours))


def difference_over_seeds(ours: Sequence[float], theirs: Sequence[float]) -> Difference:
    """One figure of two methods, seed by seed, with Student's interval. A seed gives both the same folds."""
    differences = np.array(ours, float) - np.array(theirs, float)
    differences = differences[~np.isnan(differences)]
    mean = mean_of_known(differences.tolist())
    if len(differences) < 2:
        return Difference(mean, math.nan, math.nan)
    standard_error = differences.std(ddof=1) / math.sqrt(len(differences))
    margin = float(stdtrit(len(differences) - 1, 0.975) * standard_error)
    return Difference(mean, mean - margin, mean + margin)
