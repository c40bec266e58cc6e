"""A stand-in for the whole of CHB-MIT: its names, times, signals' labels and summaries, but none of its EEG."""

import csv
import re
import shutil
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from ictal.data.montage import ELECTRODE_POSITIONS
from ictal.datasets.chbmit import parse_summary
from ictal.datasets.simulate import SimulatedPatient, simulate_eeg
from ictal.io.source import Event
from ictal.utils.files import read_text

SFREQ = 256
_STEPS_PER_UV = 10
_SAMPLE_S = 600


def _header(start: str, seconds: int, labels: Sequence[str]) -> bytes:
    count, limit = len(labels), 32000
    head = [("0", 8), ("X", 80), ("X", 80), *((part, 8) for part in start.split()), (256 * (count + 1), 8), ("", 44)]
    head += [(seconds, 8), (1, 8), (count, 4), *((label, 16) for label in labels)]
    ranges = [(value, 8) for value in (-limit // _STEPS_PER_UV, limit // _STEPS_PER_UV, -limit, limit)]
    for field in (("", 80), ("uV", 8), *ranges, ("", 80), (SFREQ, 8), ("", 32)):
        head += [field] * count
    return "".join(str(value).ljust(width) for value, width in head).encode()


@lru_cache(maxsize=1)
def _samples(case: str, labels: tuple[str, ...]) -> np.ndarray:
    """Ten minutes of one simulated patient's background and of a seizure, as `[2, records, signals, samples]`."""
    rng = np.random.default_rng(list(case.encode()))
    eeg = simulate_eeg(SimulatedPatient.draw(rng), 2 * _SAMPLE_S, [Event(_SAMPLE_S, 2 * _SAMPLE_S)], rng, SFREQ)
    at = dict(zip(ELECTRODE_POSITIONS, eeg, strict=True))
    pairs = [[at.get(end, eeg[0] / (1 + n)) for n, end in enumerate(label.upper().split("-")[:2])] for label in labels]
    signals = np.array([pair[0] - pair[-1] for pair in pairs]) * _STEPS_PER_UV
    return signals.reshape(len(labels), 2, _SAMPLE_S, SFREQ).transpose(1, 2, 0, 3).clip(-32000, 32000).astype("<i2")


def build(annotations: Path, to: Path, filled: Sequence[str]) -> Path:
    """The `filled` cases hold simulated EEG with seizures at the listed times. The other files are sparse."""
    shutil.copytree(annotations, to, ignore=shutil.ignore_patterns("*.tsv"), copy_function=shutil.copyfile)
    seizures = {}
    for summary in to.glob("*/*-summary.txt"):
        summary.parent.chmod(0o755)
        seizures |= parse_summary(read_text(summary), summary)
    with (annotations / "headers.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    for number, row in enumerate(rows):
        path, seconds, rng = to / row["file"], int(float(row["duration_s"])), np.random.default_rng(number)
        labels = tuple(re.sub(r"(?<=.)-\d+$", "", label) for label in row["signals"].split(","))
        header, record_bytes = _header(row["start"], seconds, labels), 2 * SFREQ * len(labels)
        with path.open("wb") as edf:
            edf.write(header)
            edf.truncate(len(header) + seconds * record_bytes)
            if path.parent.name in filled:
                background, seizure = _samples(path.parent.name, labels)
                records = background[(np.arange(seconds) + rng.integers(_SAMPLE_S)) % _SAMPLE_S]
                for start, end, *_ in seizures.get(path.name) or []:
                    records[int(start) : int(end)] = seizure[(np.arange(int(end) - int(start)) + 60) % _SAMPLE_S]
                edf.write(records.data)
            edf.seek(len(header) + seconds // 2 * record_bytes)  # so that no two files hold the same samples
            edf.write(rng.integers(-300, 300, record_bytes // 2, "<i2").data)
    return to
