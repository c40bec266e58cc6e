"""The processor time of reading ten times the files, sidecars or table rows.

python benchmarks/reading_scale.py
"""

import logging
import tempfile
import time
from pathlib import Path

import edfio
import numpy as np
from measuring import table

import ictal


def _edf(seconds: int) -> bytes:
    signal = edfio.EdfSignal(np.random.default_rng(0).normal(0, 20, seconds), 1, label="Cz")
    return edfio.Edf([signal], annotations=[edfio.EdfAnnotation(0, None, "Eyes closed")]).to_bytes()


def files_beside_videos(folder: Path, count: int) -> None:
    for number in range(count):
        (folder / f"P{number // 4}_{number}.edf").write_bytes(_edf(4))
        (folder / f"P{number // 4}_{number}.mp4").touch()


def bids_sidecars(folder: Path, count: int) -> None:
    names = [f"sub-01_run-{number}" for number in range(count)]
    for name in names:
        (folder / f"{name}_eeg.edf").write_bytes(_edf(4))
        (folder / f"{name}_events.tsv").write_text("onset\tduration\teventType\n1\t2\tsz\n")
    scans = "".join(f"{name}_eeg.edf\t2020-05-05T10:00:00\n" for name in names)
    (folder / "sub-01_scans.tsv").write_text(f"filename\tacq_time\n{scans}")


def reviewed_rows(folder: Path, count: int) -> None:
    (folder / "a.edf").write_bytes(_edf(10))
    rows = "".join(f"a.edf,{at / count:.6f},{(at + 0.5) / count:.6f},seizure,partly\n" for at in range(count))
    (folder / "review.csv").write_text(f"file,start,end,label,reviewed\n{rows}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    rows = []
    for write in (files_beside_videos, bids_sidecars, reviewed_rows):
        seconds = []
        for count in (1, 200, 2000):  # the first only warms up
            with tempfile.TemporaryDirectory() as scratch:
                folder = Path(scratch, "a", "b", "data")
                folder.mkdir(parents=True)
                write(folder, count)
                started = time.process_time()
                ictal.read(folder)
                seconds.append(time.process_time() - started)
        rows.append([write.__name__, f"{seconds[1]:.2f}", f"{seconds[2]:.2f}", f"{seconds[2] / seconds[1]:.1f}"])
    table(("data", "200 (s)", "2,000 (s)", "ratio"), rows)
