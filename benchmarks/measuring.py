"""Clocks for the benchmarks, and the rows that they yield."""

import os
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import torch

from ictal.training import timing
from ictal.training.devices import automatic_precision
from ictal.utils.files import write_text

ROOT = Path(__file__).parents[1]
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
ICTAL = (sys.executable, "-m", "ictal")
# A child's peak memory starts at its parent's, so a bare interpreter launches the command and reports.
_LAUNCHER = """
import os, resource, subprocess, sys, time
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1]) or None])
started = time.perf_counter()
subprocess.run(sys.argv[2:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


class Row(NamedTuple):
    work: str
    ours: str
    beside: str
    ratio: float | None = None

    def cells(self) -> list[str]:
        return [self.work, self.ours, self.beside, "" if self.ratio is None else f"{self.ratio:.2f}"]


def now() -> float:
    return timing.now(DEVICE)


def best_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The quickest of several tries, after one to warm up."""
    work()
    times = []
    for _ in range(repeats):
        started = now()
        work()
        times.append(now() - started)
    return min(times)


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # the peak of resident memory


def process(*words: object, cores: int = 0, variables: Mapping[str, str] | None = None) -> Cost:
    """A whole process, on so many cores or on all."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryFile("w+") as errors:
        command = [sys.executable, "-c", _LAUNCHER, *map(str, (cores, *words))]
        result = subprocess.run(
            command, stdout=subprocess.PIPE, stderr=errors, text=True, env=environment | dict(variables or {})
        )
        if result.returncode:
            errors.seek(0)
            raise RuntimeError(errors.read())
    return Cost(*map(float, result.stdout.split()))


def in_turns(*works: Callable[[], Cost], rounds: int = 5) -> list[Cost]:
    """Each one's median. They take turns, so that all meet the same machine."""
    costs = [[work() for work in works] for _ in range(rounds)]
    return [sorted(own)[rounds // 2] for own in zip(*costs, strict=True)]


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    gpu = torch.cuda.get_device_name() if DEVICE.type == "cuda" else "no GPU"
    cpu = f"{os.cpu_count()} cores of {model[1] if model else platform.processor()}"
    return f"{cpu}, {gpu}, {automatic_precision(DEVICE)}, torch {torch.__version__.split('+')[0]}"


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> list[str]:
    """Markdown, printed as it grows."""
    names = list(header)
    lines = [f"Measured on {hardware()}.", "", f"| {' | '.join(names)} |", "|---" * len(names) + "|"]
    print(*lines, sep="\n", flush=True)
    for row in rows:
        lines.append(f"| {' | '.join(row)} |")
        print(lines[-1], flush=True)
    return lines


def measure(benchmarks: Iterable[Callable[[Path], Iterable[Row]]], first_rows: Iterable[Row] = ()) -> list[str]:
    """Run each in a folder of its own, and give the table of all."""

    def rows() -> Iterable[Row]:
        yield from first_rows
        for benchmark in benchmarks:
            with tempfile.TemporaryDirectory() as scratch:
                yield from benchmark(Path(scratch))

    return table(("work", "ours", "beside", "ratio"), map(Row.cells, rows()))


def publish(marker: str, lines: list[str]) -> None:
    """Replace what stands between two markers in benchmarks/README.md."""
    page, mark = ROOT / "benchmarks/README.md", f"<!-- {marker} -->"
    before, _, after = page.read_text().split(mark)
    write_text(page, "\n".join([before + mark, *lines, mark + after]))
