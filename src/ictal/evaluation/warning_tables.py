"""A predictor's outcome as tables: a row per labelled seizure, and per alarm."""

import math
from collections.abc import Sequence

import pandas as pd

from ictal.detection.prediction import Warned


def seizures_table(warned: Sequence[Warned]) -> pd.DataFrame:
    """`seizures.csv`. One that does not count says why, and is neither found nor missed."""
    rows = []
    for clock, _, judgement in warned:
        for seizure, lead_s, why in zip(clock.seizures, judgement.seizure_leads_s, judgement.left_out, strict=True):
            found = None if why else not math.isnan(lead_s)
            duration_s = round(seizure.end_s - seizure.start_s, 3)
            rows.append([clock.patient, *clock.place(seizure.start_s), duration_s, found, round(lead_s, 3), why])
    table = pd.DataFrame(rows, columns=["patient", "recording", "onset_s", "duration_s", "found", "lead_s", "left_out"])
    # Personalised folds share a clock, and a seizure counts in one of them.
    counted_first = table.sort_values("left_out", kind="stable").drop_duplicates(["recording", "onset_s"])
    return counted_first.sort_index()


def alarms_table(warned: Sequence[Warned]) -> pd.DataFrame:
    """`alarms.csv`. An alarm in or just after a seizure is neither true nor false."""
    rows = []
    for clock, raised, judgement in warned:
        for alarm, lead_s, counts in zip(raised, judgement.alarm_leads_s, judgement.is_alarm_counted, strict=True):
            is_true = not math.isnan(lead_s) if counts else None
            duration_s = round(alarm.end_s - alarm.start_s, 3)
            rows.append([clock.patient, *clock.place(alarm.start_s), duration_s, is_true, round(lead_s, 3), not counts])
    return pd.DataFrame(
        rows, columns=["patient", "recording", "onset_s", "duration_s", "is_true", "lead_s", "postictal"]
    )
