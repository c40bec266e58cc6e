"""`detections` of `metrics.json`, which programs written for earlier releases read.

Its false alarms and hours are those of ordinary EEG alone: whatever may be post-ictal is counted apart. That is not
SzCORE's rate, and no report shows it.
"""

from typing import Any

import pandas as pd

from ictal.decisions.szcore import Counts
from ictal.evaluation.intervals import pooled_rate_interval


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


def _figures(recordings: pd.DataFrame) -> dict[str, Any]:
    """Of these recordings together."""
    people = _by_person(recordings)
    patients = people[people["seizures"] > 0]
    figures: dict[str, Any] = {name: people[name].sum().item() for name in people}
    figures |= {"people": len(people), "people_with_seizures": len(patients)}
    figures |= {"sensitivity": None, "false_alarms_per_day": None, "false_alarms_interval": None}
    if len(patients):
        figures["sensitivity"] = float((patients["found"] / patients["seizures"]).mean())
    if figures["hours"]:
        counts = [Counts(false_alarms=row.false_alarms, seconds=row.hours * 3600) for row in people.itertuples()]
        figures["false_alarms_per_day"] = figures["false_alarms"] * 24 / figures["hours"]
        figures["false_alarms_interval"] = pooled_rate_interval(counts)
    return figures


def detections_section(recordings: pd.DataFrame) -> dict[str, Any]:
    """In all, for each source and for each patient."""
    return {
        **_figures(recordings),
        "per_source": {name: _figures(own) for name, own in recordings.groupby("source", sort=False)},
        "per_patient": _by_person(recordings).to_dict("index"),
    }
