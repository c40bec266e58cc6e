"""A first run on the whole of CHB-MIT, rehearsed on a stand-in. It writes its table in docs/performance.md.

python benchmarks/rehearsal.py FOLDER

FOLDER holds the corpus's summaries, and a `headers.tsv` with the columns file, start, duration_s and signals.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import stand_in
from measuring import ICTAL, process, publish, table

import ictal

FILLED = ("chb08", "chb16", "chb17", "chb23")
_FOLDS = 4


def plans(corpus: Path, scratch: Path) -> Iterator[list[str]]:
    """What the whole corpus costs before any signal is read."""
    found = ictal.inspect(corpus)
    gigabytes = sum(path.stat().st_size for path in corpus.rglob("*.edf")) / 1e9

    def row(work: str, data: str, *words: object) -> list[str]:
        cost = process(*ICTAL, *words)
        return [work, data, f"{cost.seconds:,.0f} s", f"{cost.megabytes:,.0f} MB"]

    whole = f"{found['recordings']} files on {found['timelines']} timelines, {found['duration_s'] / 3600:.0f} h"
    yield row("`inspect`", f"{whole}, {gigabytes:.0f} GB, {found['seizures']} seizures", "inspect", corpus)
    for config in ("detection", "prediction", "paper-detection", "paper-prediction"):
        plan = ictal.evaluate(config, corpus, folds=_FOLDS, dry_run=True)
        planned = f"{plan['in all'].partition(';')[0]}; {plan['disk'].partition(' in ')[0]}"
        words = ["evaluate", "--config", config, "--data", corpus, f"--folds={_FOLDS}", "--dry-run"]
        yield row(f"`evaluate --config {config} --dry-run`", planned, *words, f"--cache.dir={scratch / 'cache'}")


def _staged(corpus: Path, scratch: Path, cores: int) -> dict:
    """What `stages.py` measures of a first run on the filled cases."""
    words = [sys.executable, Path(__file__).with_name("stages.py"), "evaluate", "--data", corpus]
    words += [f"--data.patients={','.join(FILLED)}", f"--folds={_FOLDS}", f"--cache.dir={scratch / 'cache'}"]
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    result = subprocess.run(
        [*words, "--out", scratch / "run"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )
    if result.returncode:
        raise RuntimeError(result.stderr)
    for name in ("cache", "run"):
        shutil.rmtree(scratch / name)
    return json.loads(result.stdout)


def stages(corpus: Path, scratch: Path) -> tuple[list[list[str]], str]:
    """A row for each stage, scaled from the filled cases' hours to the corpus's; and a line on what was read."""
    files = ictal.inspect(corpus)["files"]
    filled = [file for file in files if file["patient"] in FILLED]
    hours = sum(file["duration_s"] for file in filled) / 3600
    to_minutes = sum(file["duration_s"] for file in files) / 3600 / hours / 60
    one, two = (_staged(corpus, scratch, cores) for cores in (1, 2))
    seconds = {name: [*one["stages"][name], two["stages"][name][1]] for name in one["stages"]}
    seconds["**together**"] = [sum(column) for column in zip(*seconds.values(), strict=True)]
    rows = [[name, *(f"{own * to_minutes:.1f}" for own in costs)] for name, costs in seconds.items()]
    reads = one["bytes"] / sum((corpus / file["name"]).stat().st_size for file in filled)
    return rows, f"That is scaled from {hours:.0f} h in {len(filled)} files, each of which was read {reads:.2f} times."


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        corpus = stand_in.build(Path(sys.argv[1]), scratch / "chbmit", FILLED)
        lines = table(("work", "data or plan", "time", "peak memory"), plans(corpus, scratch))
        rows, reading = stages(corpus, scratch)
        header = ("stage of a four-fold `evaluate`", "core-minutes", "minutes on one core", "on two")
        print(reading)
        publish("rehearsal", [*lines, *table(header, rows)[1:], "", reading])
