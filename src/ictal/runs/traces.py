"""The EEG of a fold's worst false alarms and misses, kept so that its report needs no recordings."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ictal.base.files import write_arrays
from ictal.evaluation.mistakes import Mistake, worst_mistakes
from ictal.evaluation.tested import Tested
from ictal.recordings.conditioning import excerpt
from ictal.windows.labelled import Windows

TRACES_FILE = "traces.npz"
_PER_KIND = 4
_SHOWN_S = 20.0


class Trace(NamedTuple):
    mistake: Mistake
    eeg: np.ndarray  # [channels, samples] microvolts
    channels: list[str]
    span: tuple[float, float]


def write_traces(folder: Path, windows: Windows, tested: Tested) -> None:
    if not tested.counts_seizures:
        return
    (counter,) = tested.counters
    mistakes = worst_mistakes(counter, _PER_KIND)
    cutters, arrays = {cutter.recording.name: cutter for cutter in windows.cutters}, {}
    for at, mistake in enumerate(mistakes):
        cutter = cutters[mistake.recording]
        length = cutter.recording.duration_s
        first = max(0.0, min(mistake.peak_s - _SHOWN_S / 2, length - _SHOWN_S))
        span = (first, min(first + _SHOWN_S, length))
        arrays[f"{at}.eeg"] = excerpt(cutter.recording, cutter.montage, cutter.signal, span)
        arrays[f"{at}.names"] = np.array([mistake.kind, mistake.recording, *cutter.montage.names])
        arrays[f"{at}.numbers"] = np.array([*mistake[2:], *span])
    if arrays:
        write_arrays(folder / TRACES_FILE, arrays)


def read_traces(path: Path) -> Iterator[Trace]:
    with np.load(path) as stored:
        for at in range(len(stored) // 3):
            (kind, recording, *channels), numbers = (stored[f"{at}.{part}"].tolist() for part in ("names", "numbers"))
            yield Trace(Mistake(kind, recording, *numbers[:4]), stored[f"{at}.eeg"], channels, (numbers[4], numbers[5]))
