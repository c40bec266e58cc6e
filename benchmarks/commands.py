"""Whole commands: start-up, detection, preparing, and what more cores and more hours do to them."""

import io
import shutil
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import edfio
import numpy as np
from measuring import ICTAL, ROOT, Cost, Row, in_turns, process

from ictal.data.montage import BIPOLAR, ELECTRODE_POSITIONS
from ictal.datasets.simulate import SimulatedPatient, simulate_eeg

RELEASE = "a5f618d"


def start_up(scratch: Path) -> Iterator[Row]:
    ours, numpy = in_turns(partial(process, *ICTAL, "--help"), partial(process, sys.executable, "-c", "import numpy"))
    beside = f"`import numpy`, {numpy.seconds:.3f} s"
    yield Row("`ictal --help`", f"{ours.seconds:.3f} s", beside, ours.seconds / numpy.seconds)


def _write_hours(path: Path, hours: int, seed: int = 0) -> Path:
    """One simulated hour of 18 bipolar channels, repeated."""
    rng = np.random.default_rng(seed)
    eeg = dict(
        zip(ELECTRODE_POSITIONS, simulate_eeg(SimulatedPatient.draw(rng), 3600, [], rng).astype(float), strict=True)
    )
    pairs = [(name, *name.split("-")) for name in BIPOLAR]
    hour = edfio.Edf([edfio.EdfSignal(eeg[a] - eeg[b], 256, label=n, physical_dimension="uV") for n, a, b in pairs])
    content, header = hour.to_bytes(), hour.bytes_in_header_record
    with path.open("wb") as file:
        file.write(content[:236] + b"%-8d" % (3600 * hours) + content[244:header])
        file.writelines([content[header:]] * hours)
    return path


def _faster(work: str, ours: Cost, beside: str, theirs: Cost) -> Row:
    return Row(work, f"{ours.seconds:.1f} s", f"{beside}, {theirs.seconds:.1f} s", theirs.seconds / ours.seconds)


def since_release(scratch: Path) -> Iterator[Row]:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(scratch / RELEASE, filter="data")
    detect = partial(process, *ICTAL, "detect", _write_hours(scratch / "hour.edf", 1))
    ours, released = in_turns(detect, partial(detect, variables={"PYTHONPATH": str(scratch / RELEASE / "src")}))
    yield _faster("`ictal detect`, 1 h of 18 channels", ours, f"release `{RELEASE}` with its own starter", released)


def detection(scratch: Path) -> Iterator[Row]:
    hour, day = _write_hours(scratch / "hour.edf", 1), _write_hours(scratch / "day.edf", 24)
    detect, work = partial(process, *ICTAL, "detect"), "`ictal detect`, 1 h of 18 channels"
    plain_detect = partial(process, sys.executable, Path(__file__).with_name("plain_detect.py"), hour)
    ours, plain = in_turns(partial(detect, hour), plain_detect, rounds=3)
    yield _faster(work, ours, "MNE, ssqueezepy per window and the same network in torch", plain)
    whole = detect(day)
    yield Row("`ictal detect`, 24 h", f"{whole.seconds:.0f} s", "")
    growth, beside = whole.megabytes / ours.megabytes, f"1 h, {ours.megabytes:,.0f} MB"
    yield Row("`ictal detect`, 24 h, peak memory", f"{whole.megabytes:,.0f} MB", beside, growth)


def cores(scratch: Path) -> Iterator[Row]:
    (folder := scratch / "ward/a").mkdir(parents=True)
    for seed in range(8):
        _write_hours(folder / f"{seed}.edf", 2, seed)
    (folder.parent / "seizures.csv").write_text("file,start,end\n0.edf,100,160\n")
    (small := scratch / "small").mkdir()
    for path in sorted(folder.iterdir())[:2]:
        (small / path.name).hardlink_to(path)

    def prepare(cores: int) -> Cost:
        shutil.rmtree(scratch / "cache", ignore_errors=True)
        words = ["prepare", "--data", folder.parent, "--seizure-free", "--cache.dir", scratch / "cache"]
        return process(*ICTAL, *words, cores=cores)

    for work, run in (
        ("`ictal detect` on a folder of 4 h, two cores", partial(process, *ICTAL, "detect", small)),
        ("`ictal prepare`, 16 h, two cores", prepare),
    ):
        two, one = in_turns(partial(run, cores=2), partial(run, cores=1), rounds=3)
        yield _faster(work, two, "one core", one)
