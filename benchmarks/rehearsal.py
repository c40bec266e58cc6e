"""A first run on the whole of CHB-MIT, rehearsed on a stand-in. It writes its table in benchmarks/README.md.

python benchmarks/rehearsal.py FOLDER [CHECKOUT]

FOLDER holds the corpus's summaries, and a `headers.tsv` with the columns file, start, duration_s and signals.
CHECKOUT is another release's, which is measured in the same run.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import stand_in
from measuring import ICTAL, ROOT, process, publish, table

import ictal

FILLED = ("chb08", "chb16", "chb17", "chb23")
_FOLDS = 4
_REST = "the rest"  # as `stages.py` calls it
_TRAINED_WINDOWS = 7.4e6  # in all trainings of those folds on the whole corpus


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


def _measured(script: Path, checkout: Path, cores: int, *words: object) -> dict:
    """What a script prints, with that checkout's ictal."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    result = subprocess.run(
        [sys.executable, script, *words],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONPATH": str(checkout / "src")},
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )
    if result.returncode:
        raise RuntimeError(result.stderr)
    return json.loads(result.stdout)


def first_run(checkout: Path, corpus: Path, scratch: Path, cores: int, batch_size: int) -> tuple[dict, float]:
    """On the filled cases: each stage's processor and wall seconds; and the loader's windows for a processor second."""
    cache = scratch / "cache"
    words = ["evaluate", "--data", corpus, f"--data.patients={','.join(FILLED)}", f"--folds={_FOLDS}"]
    words += [f"--cache.dir={cache}", "--out", scratch / "run"]
    seconds = _measured(checkout / "benchmarks/stages.py", checkout, cores, *words)["stages"]
    pace = _measured(ROOT / "benchmarks/loader.py", checkout, 1, corpus, cache, str(batch_size), *FILLED)["windows"]
    shutil.rmtree(cache)
    shutil.rmtree(scratch / "run")
    return seconds, pace


def stages(corpus: Path, scratch: Path, other: Path | None) -> tuple[list[list[str]], list[str]]:
    """A row for each stage, scaled from the filled cases' hours to the corpus's; and some lines to go below."""
    files = ictal.inspect(corpus)["files"]
    hours = sum(file["duration_s"] for file in files if file["patient"] in FILLED) / 3600
    to_minutes = sum(file["duration_s"] for file in files) / 3600 / hours / 60
    training = ictal.evaluate("detection", corpus, folds=_FOLDS, dry_run=True)["training"]
    batch_size = int(re.findall(r"steps of (\d+) windows", training)[0])
    (one, pace), (two, _) = (first_run(ROOT, corpus, scratch, cores, batch_size) for cores in (1, 2))
    rest_s, _ = one.pop(_REST)
    minutes = {name: to_minutes * np.array([*one[name], two[name][1]]) for name in one}
    together = minutes["**together**"] = sum(minutes.values())
    rows = [[name, *(f"{cost:.1f}" for cost in costs)] for name, costs in minutes.items()]
    rows.append(["the loader, where it runs on a CPU", f"{_TRAINED_WINDOWS / pace / 60:.1f}", "", ""])
    lines = [
        f"That is scaled from {hours:.0f} h. Two cores are {together[1] / together[2]:.2f} times as fast as one.",
        f"The rest of that command (imports, the plan, and 16 trainings of one step) took {rest_s:.0f} s.",
        f"At the plan's batch of {batch_size}, the loader gives {pace:,.0f} windows for a second of processor time.",
    ]
    if other:
        theirs, their_pace = first_run(other, corpus, scratch, 1, batch_size)
        theirs.pop(_REST, None)
        their_minutes = to_minutes * sum(processor_s for processor_s, _ in theirs.values())
        print(f"{other}: {their_minutes:.1f} core-minutes; our loader gives {pace / their_pace:.1f} times its windows")
    return rows, lines


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        corpus = stand_in.build(Path(sys.argv[1]), scratch / "chbmit", FILLED)
        lines = table(("work", "data or plan", "time", "peak memory"), plans(corpus, scratch))
        rows, below = stages(corpus, scratch, Path(sys.argv[2]).resolve() if sys.argv[2:] else None)
        header = ("stage of a four-fold `evaluate`", "core-minutes", "minutes on one core", "on two")
        print(*below, sep="\n")
        publish("rehearsal", [*lines, *table(header, rows)[1:], "", *below])
