"""A fold's `alarm_channels.csv`: for each alarm, the channels that raised its highest score."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from ictal.base.spreadsheet import read_csv, write_csv
from ictal.decisions.attribution import Scorer, Window, strongest_channels
from ictal.evaluation.event_tables import alarms_table
from ictal.evaluation.run_results import RunResults
from ictal.windows.cutting import Cutter
from ictal.windows.labelled import Windows

ScorerFor = Callable[[Cutter], Scorer]
_FILE = "alarm_channels.csv"
_KEYS = ["recording", "onset_s"]


def _channels_at(cutter: Cutter, starts: np.ndarray, scorer: Scorer) -> list[str]:
    """Of the scored windows that start at these rising seconds."""
    grid = cutter.grid()
    positions = grid.positions[np.searchsorted(grid.starts, starts - 1e-3)]
    distinct, places = np.unique(positions, return_inverse=True)
    cells = []
    for batch in cutter.screened(distinct):
        for eeg, baseline in zip(batch.eeg, batch.baselines, strict=True):
            cells.append(",".join(strongest_channels(Window(eeg, baseline), cutter.montage.names, scorer)))
    return [cells[place] for place in places]


def write_alarm_channels(folder: Path, windows: Windows, results: RunResults, scorer_for: ScorerFor) -> None:
    """For one fold's `tested`. Only recordings with an alarm are read again."""
    if not results.counts_seizures:
        return
    (counter,) = results.counters
    alarms = counter.match(counter.decision.threshold).alarms
    highest = counter.highest_windows(alarms)
    has_window = highest >= 0  # a piece of a long alarm may lie in a gap
    peaks = counter.windows[highest[has_window]]
    numbers = counter.recording_of(peaks)
    cutters = {cutter.recording.name: cutter for cutter in windows.cutters}

    cells = []
    for number in np.unique(numbers):
        cutter = cutters[counter.recordings[number].facts.name]
        cells += _channels_at(cutter, peaks[numbers == number, 0] - counter.offsets[number], scorer_for(cutter))
    write_csv(folder / _FILE, alarms_table([counter]).loc[has_window, _KEYS].assign(channels=cells))


def with_channels(alarms: pd.DataFrame, folders: list[Path]) -> pd.DataFrame:
    """The rows of `alarms.csv`, with the channels that these folds hold. Earlier releases stored none."""
    known = {}
    for folder in folders:
        if (folder / _FILE).exists():
            for recording, onset_s, channels in read_csv(folder / _FILE, ("recording", "channels")).to_numpy():
                known[recording, onset_s] = channels
    channels = [known.get(key, "") for key in alarms[_KEYS].itertuples(index=False, name=None)]
    return alarms.assign(channels=pd.Series(channels, dtype=object))
