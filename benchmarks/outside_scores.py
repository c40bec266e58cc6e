"""The processor time of `evaluate --scores` for one day and for ten, at one score a second, to the finished report.

python benchmarks/outside_scores.py
"""

import logging
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import table

import ictal

SFREQ = 64


def seconds_to_evaluate(hours: int, folder: Path) -> float:
    """Time a run on files of an hour of noise, with a labelled seizure in every fourth, and random scores."""
    rng = np.random.default_rng(hours)
    starts = np.arange(3600)
    recordings = []
    parts = []
    for hour in range(hours):
        seizures = [(1000, 1060)] if hour % 4 == 0 else []
        eeg = 30 * rng.standard_normal((1, 3600 * SFREQ), np.float32)
        about = {"name": f"hour-{hour}", "patient": f"patient-{hour // 8}", "seizures": seizures}
        recordings.append(ictal.Recording.from_array(eeg, SFREQ, ["Cz"], **about))
        logits = rng.normal(-3.5, 1, 3600)
        for start_s, end_s in seizures:
            logits[start_s:end_s] += 2
        columns = {"start_s": starts, "end_s": starts + 1, "score": 1 / (1 + np.exp(-logits))}
        parts.append(pd.DataFrame({"recording": about["name"], **columns}))
    pd.concat(parts).to_csv(folder / "scores.csv", index=False)

    started = time.process_time()
    ictal.evaluate(scores=folder / "scores.csv", data=recordings, out=folder / "run")
    return time.process_time() - started


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    seconds = []
    for hours in (1, 24, 240):  # the first only warms up
        with tempfile.TemporaryDirectory() as scratch:
            seconds.append(seconds_to_evaluate(hours, Path(scratch)))
    _, day, ten_days = seconds
    table(("a day (s)", "ten days (s)", "ratio"), [[f"{day:.1f}", f"{ten_days:.1f}", f"{ten_days / day:.1f}"]])
