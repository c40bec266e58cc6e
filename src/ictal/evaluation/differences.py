"""One run's figures less another's, paired by patient."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ictal.evaluation.window_metrics import bootstrap_interval, mean_of_known

Metrics = Mapping[str, Any]


class Difference(NamedTuple):
    mean: float
    low: float
    high: float


def paired_difference(metrics: Metrics, first: Metrics, key: str) -> Difference:
    pairs = (
        (own.get(key), first["per_patient"].get(name, {}).get(key)) for name, own in metrics["per_patient"].items()
    )
    differences = [ours - theirs for ours, theirs in pairs if ours is not None and theirs is not None]
    return Difference(mean_of_known(differences), *bootstrap_interval(differences))


def false_alarms_difference(metrics: Metrics, first: Metrics) -> Difference:
    """A day. Patients weigh by their hours, as in the pooled rate."""
    ours, theirs = (own.get("detections", {}).get("per_patient", {}) for own in (metrics, first))
    pairs = [
        (ours[name], theirs[name]) for name in ours if name in theirs and ours[name]["hours"] and theirs[name]["hours"]
    ]
    if not pairs:
        return Difference(math.nan, math.nan, math.nan)
    rates = [24 * (a["false_alarms"] / a["hours"] - b["false_alarms"] / b["hours"]) for a, b in pairs]
    hours = [a["hours"] for a, _ in pairs]
    return Difference(float(np.average(rates, weights=hours)), *bootstrap_interval(rates, hours))
