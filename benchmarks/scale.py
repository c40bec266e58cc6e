"""Whole commands: start-up, detection, and how time and memory grow with the data."""

import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import edfio
import numpy as np
from measuring import ICTAL, Row, process

import ictal
from ictal.corpora.simulation import Patient, simulate_eeg
from ictal.recordings.montage import BIPOLAR, POSITIONS

# A light recipe, so that 100 h take minutes. What grows with the data is the same as in any other.
LIGHT = ["--signal.sfreq=64", "--transform.fmax=32", "--transform.n_freqs=16", "--transform.n_frames=8"]
LIGHT += ["--windows.train_shifts=1", "--model.repeats=1,1,1,1", "--train.epochs=1", "--split.refit=false"]


def start_up(scratch: Path) -> Iterator[Row]:
    ours, numpy = (
        min(process(*w)[0] for _ in range(5)) for w in ((*ICTAL, "--help"), (sys.executable, "-c", "import numpy"))
    )
    yield Row("`ictal --help`", f"{ours:.3f} s", f"`import numpy`, {numpy:.3f} s", ours / numpy, at_most=4)


def _write_hours(path: Path, hours: int) -> Path:
    """One simulated hour of 18 bipolar channels, repeated."""
    rng = np.random.default_rng(0)
    eeg = dict(zip(POSITIONS, simulate_eeg(Patient.draw(rng), 3600, [], rng).astype(float), strict=True))
    pairs = [(name, *name.split("-")) for name in BIPOLAR]
    hour = edfio.Edf([edfio.EdfSignal(eeg[a] - eeg[b], 256, label=n, physical_dimension="uV") for n, a, b in pairs])
    content, header = hour.to_bytes(), hour.bytes_in_header_record
    with path.open("wb") as file:
        file.write(content[:236] + b"%-8d" % (3600 * hours) + content[244:header])
        file.writelines([content[header:]] * hours)
    return path


def _growth(
    work: str, small: tuple[float, float], large: tuple[float, float], factor: int, memory: float
) -> Iterator[Row]:
    beside = f"a {factor}th of the data"
    yield Row(
        f"{work}, time", f"{large[0]:.1f} s", f"{beside}, {small[0]:.1f} s", large[0] / small[0], at_most=factor * 1.1
    )
    yield Row(
        f"{work}, peak memory",
        f"{large[1]:,.0f} MB",
        f"{beside}, {small[1]:,.0f} MB",
        large[1] / small[1],
        at_most=memory,
    )


def detection(scratch: Path) -> Iterator[Row]:
    hour, day = _write_hours(scratch / "hour.edf", 1), _write_hours(scratch / "day.edf", 24)
    ours = sorted(process(*ICTAL, "detect", hour) for _ in range(5))[2]  # the median: a day cannot be lucky throughout
    plain = min(process(sys.executable, Path(__file__).with_name("plain_detect.py"), hour)[0] for _ in range(2))
    beside = f"MNE, ssqueezepy per window and torch, {plain:.1f} s"
    yield Row("`ictal detect`, 1 h of 18 channels", f"{ours[0]:.1f} s", beside, plain / ours[0], 4)
    yield from _growth("`ictal detect`, 24 h", ours, process(*ICTAL, "detect", day), 24, 1.25)


def corpora(scratch: Path) -> Iterator[Row]:
    large = ictal.simulate(scratch / "100", patients=10, recordings=10, duration_s=3600, seizures=1, sfreq=64)
    small = shutil.copytree(large, scratch / "10", ignore=shutil.ignore_patterns("*run-0[2-9]*", "*run-10*"))
    measured: dict[str, list[tuple[float, float]]] = {}
    for data in (small, large):
        options = ["--data", data, "--cache.dir", f"{data}-cache", *LIGHT]
        commands = {"inspect": [data], "prepare": options, "evaluate": [*options, "--folds=2", "--out", f"{data}-run"]}
        for name, words in commands.items():
            measured.setdefault(name, []).append(process(*ICTAL, name, *words))
    for name, (of_small, of_large) in measured.items():
        yield from _growth(f"`ictal {name}`, 100 h", of_small, of_large, 10, 1.5)
