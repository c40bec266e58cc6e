"""A first run on the whole of CHB-MIT, rehearsed on a stand-in. It writes its table in docs/performance.md.

python benchmarks/rehearsal.py FOLDER

FOLDER holds the corpus's summaries, and a `headers.tsv` with the columns file, start, duration_s and signals.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import stand_in
from measuring import ICTAL, process, publish, table

import ictal

FILLED = ("chb01", "chb02", "chb03")
# Small images, a shallow network and one epoch. What grows with the data is the same as in the full recipe.
LIGHT = ["--transform.n_freqs=13", "--transform.n_frames=16", "--model.repeats=1,1,1,1", "--train.epochs=1"]


def rows(annotations: Path, scratch: Path) -> Iterator[list[str]]:
    corpus = stand_in.build(annotations, scratch / "chbmit", FILLED)
    found, cache = ictal.inspect(corpus), f"--cache.dir={scratch / 'cache'}"
    gigabytes = sum(path.stat().st_size for path in corpus.rglob("*.edf")) / 1e9

    def row(work: str, data: str, *words: object) -> list[str]:
        cost = process(*ICTAL, *words)
        return [work, data, f"{cost.seconds:,.0f} s", f"{cost.megabytes:,.0f} MB"]

    whole = f"{found['recordings']} files, {found['duration_s'] / 3600:.0f} h, {gigabytes:.0f} GB"
    yield row("`inspect`", f"{whole}, {found['seizures']} seizures", "inspect", corpus)
    for config in ("detection", "prediction", "paper-detection", "paper-prediction"):
        disk = ictal.evaluate(config, corpus, folds=4, dry_run=True)["disk"].partition(" in ")[0]
        words = ["evaluate", "--config", config, "--data", corpus, "--folds=4", "--dry-run", cache]
        yield row(f"`evaluate --config {config} --dry-run`", f"the same; it plans {disk}", *words)
    hours = sum(file["duration_s"] for file in found["files"] if file["patient"] in FILLED) / 3600
    words = ["--data", corpus, f"--data.patients={','.join(FILLED)}", cache, *LIGHT, "--out", scratch / "run"]
    yield row("`evaluate`, a light recipe, from files to report", f"{hours:.0f} h, 3 folds", "evaluate", *words)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        publish("rehearsal", table(("work", "data", "time", "peak memory"), rows(Path(sys.argv[1]), Path(scratch))))
