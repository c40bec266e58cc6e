"""What only programs for earlier releases read: `detections` of `metrics.json`, and its columns in a comparison.

Its false alarms and hours are those of ordinary EEG alone: whatever may be post-ictal is counted apart. That is not
SzCORE's rate, and no report shows it.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from ictal.decisions.szcore import Counts
from ictal.evaluation.differences import Difference
from ictal.evaluation.intervals import pooled_rate_interval
from ictal.evaluation.stored_types import EventMetrics, Metrics
from ictal.evaluation.window_metrics import bootstrap_interval


def _by_person(recordings: pd.DataFrame) -> pd.DataFrame:
    false_alarms = recordings["false_alarms"] - recordings["maybe_postictal"]
    columns = recordings[["patient", "seizures", "found", "found_during"]].assign(
        false_alarms=false_alarms,
        ordinary_alarms=recordings["ordinary_alarms"].clip(lower=false_alarms),
        hours=recordings["ordinary_s"] / 3600,
        postictal_false_alarms=recordings["maybe_postictal"],
        postictal_hours=recordings["maybe_postictal_s"] / 3600,
    )
    return columns.groupby("patient", sort=False).sum()


def _metrics(recordings: pd.DataFrame) -> dict[str, Any]:
    """Of these recordings together."""
    people = _by_person(recordings)
    patients = people[people["seizures"] > 0]
    values: dict[str, Any] = {name: people[name].sum().item() for name in people}
    values |= {"people": len(people), "people_with_seizures": len(patients)}
    values |= {"sensitivity": None, "false_alarms_per_day": None, "false_alarms_interval": None}
    if len(patients):
        values["sensitivity"] = float((patients["found"] / patients["seizures"]).mean())
    if values["hours"]:
        counts = [Counts(false_alarms=row.false_alarms, seconds=row.hours * 3600) for row in people.itertuples()]
        values["false_alarms_per_day"] = values["false_alarms"] * 24 / values["hours"]
        values["false_alarms_interval"] = pooled_rate_interval(counts)
    return values


def detections_section(recordings: pd.DataFrame, events: EventMetrics) -> dict[str, Any]:
    """In all, for each source and for each patient."""
    per_source = {}
    for name, own in recordings.groupby("source", sort=False):
        per_source[name] = _metrics(own) | {"roc_auc": events["roc_auc_per_source"][name]}
    return {**_metrics(recordings), "per_source": per_source, "per_patient": _by_person(recordings).to_dict("index")}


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


def comparison_columns(metrics: Metrics, first: Metrics) -> dict[str, Any]:
    """Those of a run's row in `comparison.csv`, beside the `first` run."""
    ordinary = metrics["detections"]
    difference = ordinary_rate_difference(metrics, first)
    return {
        "seizures_found": ordinary["sensitivity"],
        "false_alarms": ordinary["false_alarms"],
        "hours": ordinary["hours"],
        "false_alarms_per_day": ordinary["false_alarms_per_day"],
        "false_alarms_difference": difference.mean,
        "false_alarms_difference_low": difference.low,
        "false_alarms_difference_high": difference.high,
    }
