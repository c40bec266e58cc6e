"""`make bench`: measure everything in one run, and write the table in docs/performance.md.

With names (`python benchmarks/run.py transforms`), only those are measured, and only printed.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import commands
import in_process
from measuring import publish, table

BENCHMARKS = (
    commands.detection,
    commands.cores,
    commands.start_up,
    in_process.stream,
    in_process.transforms,
    in_process.engines,
    in_process.networks,
    in_process.data_module,
)


def rows(names: list[str]) -> Iterator[list[str]]:
    for benchmark in BENCHMARKS:
        if not names or benchmark.__name__ in names:
            with tempfile.TemporaryDirectory() as scratch:
                yield from (row.cells() for row in benchmark(Path(scratch)))


if __name__ == "__main__":
    lines = table(("work", "ours", "beside", "ratio", "target"), rows(sys.argv[1:]))
    if not sys.argv[1:]:
        publish("bench", lines)
