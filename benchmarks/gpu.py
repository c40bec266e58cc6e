"""`make gpu`: all that needs a GPU, from simulated EEG alone. It prints a table for benchmarks/README.md.

python benchmarks/gpu.py [CHECKOUT]

CHECKOUT is another release's, whose training is timed in the same run.
Without a GPU it runs the same on the CPU, and the table says so.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import in_process
import plain_training
from measuring import DEVICE, ICTAL, ROOT, Row, measure

import ictal

COMMANDS = {
    "`ictal check`": (*ICTAL, "check"),
    "the GPU tests": (sys.executable, "-m", "pytest", "--quiet", "-rs", "tests/gpu"),
}
_STEPS = 400 if DEVICE.type == "cuda" else 20


def _training(checkout: Path, cohort: Path, batch_size: int) -> dict:
    words = [sys.executable, ROOT / "benchmarks/training_pace.py", cohort, str(batch_size), str(_STEPS)]
    environment = os.environ | {"PYTHONPATH": str(checkout / "src")}
    return json.loads(subprocess.run(words, stdout=subprocess.PIPE, env=environment, check=True).stdout)


def whole_training(scratch: Path) -> Iterator[Row]:
    """With the batch that a whole corpus gets: 256 here, and 32 before batches grew."""
    cohort = ictal.simulate(scratch / "cohort", patients=4, recordings=4)
    ours = _training(ROOT, cohort, 256)
    others = {"a plain Lightning loop over ssqueezepy": plain_training.windows_a_second(_STEPS // 2)}
    for checkout in sys.argv[1:]:
        others[checkout] = _training(Path(checkout).resolve(), cohort, 32)["windows"]
    for name, pace in others.items():
        yield Row(
            "training `detection`", f"{ours['windows']:,.0f} windows/s", f"{name}, {pace:,.0f}", ours["windows"] / pace
        )
    if DEVICE.type == "cuda":
        yield Row("the share of that time in which the GPU computes", f"{ours['busy']:.0%}", "")


if __name__ == "__main__":
    rows = []
    has_failed = False
    for name, words in COMMANDS.items():
        started = time.perf_counter()
        status = subprocess.run(words, cwd=ROOT).returncode
        has_failed |= bool(status)
        outcome = "FAILED" if status else "passed"
        if "pytest" in words and DEVICE.type != "cuda":
            outcome = "skipped, as there is no GPU"
        rows.append(Row(name, f"{outcome}, in {time.perf_counter() - started:.0f} s", ""))
    measure((in_process.transforms, in_process.engines, in_process.training_step, whole_training), rows)
    sys.exit(has_failed)
