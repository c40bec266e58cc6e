"""`make bench`: measure everything in one run, and write the table in benchmarks/README.md.

With names (`python benchmarks/run.py transforms`), only those are measured, and only printed.
`since_release` is measured only when it is named: it compares `detect` with the last release.
"""

import sys

import commands
import in_process
from measuring import measure, publish

BENCHMARKS = (
    commands.detection,
    commands.cores,
    commands.start_up,
    in_process.stream,
    in_process.transforms,
    in_process.engines,
    in_process.networks,
    in_process.training_step,
    in_process.data_module,
)


if __name__ == "__main__":
    names = sys.argv[1:]
    lines = measure([own for own in (*BENCHMARKS, commands.since_release) if own.__name__ in names] or BENCHMARKS)
    if not names:
        publish("bench", lines)
