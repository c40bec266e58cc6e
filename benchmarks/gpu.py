"""`make gpu`: all that needs a GPU, from simulated EEG alone. It prints a table for docs/performance.md.

Without a GPU it runs the same on the CPU, and the table says so.
"""

import subprocess
import sys
import time

import in_process
from measuring import DEVICE, ICTAL, ROOT, Row, measure

BENCHMARKS = (in_process.transforms, in_process.engines, in_process.training_step, in_process.data_module)
COMMANDS = {
    "`ictal check`": (*ICTAL, "check"),
    "the GPU tests": (sys.executable, "-m", "pytest", "--quiet", "-rs", "tests/training/test_gpu.py"),
}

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
    measure(BENCHMARKS, rows)
    sys.exit(has_failed)
