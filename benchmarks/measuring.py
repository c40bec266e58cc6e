"""Clocks for the benchmarks, and the rows that they yield."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import NamedTuple

import torch

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
ICTAL = (sys.executable, "-m", "ictal")
# A child's peak memory starts at its parent's, so a bare interpreter launches the command and reports.
_LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


class Row(NamedTuple):
    work: str
    ours: str
    beside: str
    ratio: float
    at_least: float | None = None
    at_most: float | None = None

    def cells(self) -> list[str]:
        target = f"≥ {self.at_least:g}" if self.at_least else f"≤ {self.at_most:g}" if self.at_most else ""
        met = (self.at_least or 0) <= self.ratio <= (self.at_most or self.ratio)
        return [self.work, self.ours, self.beside, f"{self.ratio:.2f}", target + ("" if met else " **missed**")]


def now() -> float:
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter()


def best_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The quickest of several tries, after one to warm up."""
    work()
    times = []
    for _ in range(repeats):
        started = now()
        work()
        times.append(now() - started)
    return min(times)


def process(*words: object) -> tuple[float, float]:
    """Seconds and peak resident megabytes of a whole process."""
    with tempfile.TemporaryFile("w+") as errors:
        command = [sys.executable, "-c", _LAUNCHER, *map(str, words)]
        result = subprocess.run(command, stdout=subprocess.PIPE, stderr=errors, text=True)
        if result.returncode:
            errors.seek(0)
            raise RuntimeError(errors.read())
    seconds, megabytes = map(float, result.stdout.split())
    return seconds, megabytes
