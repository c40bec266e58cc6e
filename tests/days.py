"""A patient's day, as one array and as the files that hold its parts."""

import datetime
from functools import cache

import edfio
import numpy as np

from ictal.data.montage import ELECTRODE_POSITIONS
from ictal.datasets.simulate import SimulatedPatient, simulate_eeg
from ictal.io.source import Event

NAMES = ["FP1", "F7", "T7", "P7", "O1"]
MORNING = datetime.datetime(2024, 3, 1, 8)


@cache
def day(seconds, sfreq, seizures=(), seed=0):
    """Simulated `[NAMES, samples]`, in the steps of 0.125 µV that `write_part` keeps exactly."""
    rng = np.random.default_rng(seed)
    eeg = simulate_eeg(SimulatedPatient.draw(rng), seconds, [Event(*span) for span in seizures], rng, sfreq)
    picked = eeg[[list(ELECTRODE_POSITIONS).index(name) for name in NAMES]]
    return np.round(picked.clip(-4000, 4000) * 8) / 8


def write_part(path, eeg, sfreq, start_s=0, seizures=(), patient="P", names=NAMES, start=MORNING):
    """An EDF+ file that starts `start_s` into the day. `seizures` are in the day's time."""
    ranges = {"physical_range": (-4096, 4095.875), "digital_range": (-32768, 32767), "physical_dimension": "uV"}
    signals = [edfio.EdfSignal(row, sfreq, label=name, **ranges) for name, row in zip(names, eeg, strict=True)]
    length_s = eeg.shape[1] / sfreq
    marks = [edfio.EdfAnnotation(0, length_s, "bckg")]
    for first_s, last_s in np.array(seizures, float).reshape(-1, 2) - start_s:
        if last_s > 0 and first_s < length_s:
            marks.append(edfio.EdfAnnotation(max(0, first_s), min(last_s, length_s) - max(0, first_s), "seizure"))
    when = start + datetime.timedelta(seconds=start_s)
    about = {"patient": edfio.Patient(code=patient), "recording": edfio.Recording(startdate=when.date())}
    path.parent.mkdir(parents=True, exist_ok=True)
    edfio.Edf(signals, starttime=when.time(), annotations=marks, **about).write(path)
    return path


def write_day(folder, eeg, sfreq, spans, seizures=()):
    """A file for each of the `spans` of seconds, named against their order. Gives each one's start by its name."""
    starts = {}
    for number, (first_s, last_s) in enumerate(spans):
        name = f"{len(spans) - number}.edf"
        write_part(folder / name, eeg[:, first_s * sfreq : last_s * sfreq], sfreq, first_s, seizures)
        starts[name] = first_s
    return starts


def on_one_clock(found, starts, part):
    """`[n, 2 or 3]`: all files' `scores`, `events` or `unscored`, in the day's time. Pieces that touch are joined."""
    rows = []
    for name, offset_s in sorted(starts.items(), key=lambda item: item[1]):
        for row in getattr(found[name], part):
            first_s, last_s = row.start_s + offset_s, row.end_s + offset_s
            if part == "scores":
                rows.append([first_s, last_s, row.score])
            elif rows and row.start_s == 0 and abs(rows[-1][1] - first_s) < 1e-6:
                rows[-1][1] = last_s
            else:
                rows.append([first_s, last_s])
    return np.array(rows).reshape(len(rows), 3 if part == "scores" else 2)
