"""`make bench`: measure everything in one run, and write the table in docs/performance.md.

With names (`python benchmarks/run.py transforms`), only those are measured, and only printed.
"""

import os
import platform
import re
import sys
import tempfile
from pathlib import Path

import scale
import speed
import torch
from measuring import DEVICE

from ictal.base.files import write_text
from ictal.training.hardware import automatic_precision

BENCHMARKS = (speed.transforms, speed.data_module, speed.networks, scale.start_up, scale.detection, scale.corpora)
PAGE = Path(__file__).parents[1] / "docs/performance.md"


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    gpu = torch.cuda.get_device_name() if DEVICE.type == "cuda" else "no GPU"
    cpu = f"{os.cpu_count()} cores of {model[1] if model else platform.processor()}"
    return f"{cpu}, {gpu}, {automatic_precision(DEVICE)}, torch {torch.__version__.split('+')[0]}"


def main(names: list[str]) -> None:
    lines = [f"Measured on {hardware()}.", "", "| work | ours | beside | ratio | target |", "|---|---|---|---|---|"]
    for benchmark in BENCHMARKS:
        if not names or benchmark.__name__ in names:
            with tempfile.TemporaryDirectory() as scratch:
                for row in benchmark(Path(scratch)):
                    lines.append(f"| {' | '.join(row.cells())} |")
                    print(lines[-1], flush=True)
    if not names:
        before, _, after = PAGE.read_text().split("<!-- bench -->")
        write_text(PAGE, "\n".join([f"{before}<!-- bench -->", *lines, f"<!-- bench -->{after}"]))


if __name__ == "__main__":
    main(sys.argv[1:])
