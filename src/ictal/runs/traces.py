"""The EEG of a fold's worst false alarms and misses, kept so that its report needs no recordings."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ictal.base.files import write_arrays
from ictal.evaluation.mistakes import Mistake, worst_mistakes
from ictal.evaluation.run_results import RunResults
from ictal.recordings.conditioning import excerpt
from ictal.windows.labelled import Windows

TRACES_FILE = "traces.npz"
_PER_KIND = 4
_SHOWN_S = 20.0


class Trace(NamedTuple):
    """A mistake with its EEG, which covers the seconds of `span`."""

    mistake: Mistake
    eeg: np.ndarray  # [channels, samples] microvolts
    channels: list[str]
    span: tuple[float, float]


def write_traces(folder: Path, windows: Windows, results: RunResults) -> None:
    """Store the EEG around the peak of each of a fold's worst mistakes."""
    if not results.counts_seizures:
        return
    (counter,) = results.counters
    cutters = {cutter.recording.name: cutter for cutter in windows.cutters}
    arrays = {}
    for at, mistake in enumerate(worst_mistakes(counter, _PER_KIND)):
        cutter = cutters[mistake.recording]
        duration_s = cutter.recording.duration_s
        start_s = max(0.0, min(mistake.peak_s - _SHOWN_S / 2, duration_s - _SHOWN_S))
        span = (start_s, min(start_s + _SHOWN_S, duration_s))
        arrays[f"{at}.eeg"] = excerpt(cutter.recording, cutter.montage, cutter.signal, span)
        arrays[f"{at}.names"] = np.array([mistake.kind, mistake.recording, *cutter.montage.names])
        arrays[f"{at}.numbers"] = np.array([*mistake[2:], *span])
    if arrays:
        write_arrays(folder / TRACES_FILE, arrays)


def read_traces(path: Path) -> Iterator[Trace]:
    """What `write_traces` stored, which is three arrays for each."""
    with np.load(path) as stored:
        for at in range(len(stored) // 3):
            kind, recording, *channels = stored[f"{at}.names"].tolist()
            *numbers, start_s, end_s = stored[f"{at}.numbers"].tolist()
            yield Trace(Mistake(kind, recording, *numbers), stored[f"{at}.eeg"], channels, (start_s, end_s))
