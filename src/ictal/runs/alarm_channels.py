"""A fold's `alarm_channels.csv`: for each alarm, the channels that raised its highest score."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from ictal.base.spreadsheet import read_csv, write_csv
from ictal.decisions.attribution import Detected
from ictal.evaluation.event_tables import alarms_table
from ictal.evaluation.run_results import RunResults

_FILE = "alarm_channels.csv"
_KEYS = ["recording", "onset_s"]


def write_alarm_channels(folder: Path, results: RunResults, events: Mapping[str, Sequence[Detected]]) -> None:
    """For one fold's `results`, from the pipeline's `events` by recording. An alarm takes those of its strongest."""
    if not results.counts_seizures:
        return
    alarms = alarms_table(results.counters)
    cells = []
    for alarm in alarms.itertuples():
        end_s = alarm.onset_s + alarm.duration_s
        own = [
            event for event in events.get(alarm.recording, []) if event.start_s < end_s and event.end_s > alarm.onset_s
        ]
        cells.append(",".join(max(own, key=lambda event: event.peak).channels) if own else "")
    write_csv(folder / _FILE, alarms[_KEYS].assign(channels=cells))


def with_channels(alarms: pd.DataFrame, folders: list[Path]) -> pd.DataFrame:
    """The rows of `alarms.csv`, with the channels that these folds hold. Earlier releases stored none."""
    known = {}
    for folder in folders:
        if (folder / _FILE).exists():
            for recording, onset_s, channels in read_csv(folder / _FILE, ("recording", "channels")).to_numpy():
                known[recording, onset_s] = channels
    channels = [known.get(key, "") for key in alarms[_KEYS].itertuples(index=False, name=None)]
    return alarms.assign(channels=pd.Series(channels, dtype=object))
