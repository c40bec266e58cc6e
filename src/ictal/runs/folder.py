"""Reading a run folder: its settings, its recordings, its finished folds and their scores. docs/formats.md lists it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from ictal.config.loading import load_stored_config
from ictal.config.schema import Config
from ictal.metrics.scores import ScoreTable
from ictal.runs.records import DataRecord, FoldRecord
from ictal.runs.upgrade import unscored_between, upgrade_data, upgrade_fold
from ictal.utils.errors import IctalError
from ictal.utils.files import PathLike, read_json
from ictal.utils.spreadsheet import read_csv

TEXT_COLUMNS = ("patient", "recording", "label", "predicted")
LOCK_FILE = ".lock"
REQUIRED_FILE = "required.json"
INITIAL_FOLDER = "initial"  # in a fine-tuning: the run of its initial model
PAPER_FOLDER = "paper"


@contextmanager
def _as_ictal_wrote_it(path: Path) -> Iterator[Any]:
    """Yield a JSON file's content, and blame the file for whatever does not fit."""
    try:
        yield read_json(path)
    except (ValidationError, AttributeError, KeyError, TypeError) as error:
        raise IctalError(f"{path}: is not as ictal wrote it. Restore it, or run again with --overwrite.") from error


class RunFolder:
    """A run's `path`, its `config`, and the record of its `data`. Opening a folder runs no code that it names."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        if not (self.path / "data.json").is_file() or not (self.path / "config.yaml").is_file():
            raise IctalError(f"{path}: is not a run folder. Give the --out of 'ictal evaluate' or 'ictal train'.")
        with _as_ictal_wrote_it(self.path / "data.json") as values:
            self.data = DataRecord.model_validate(upgrade_data(values, self.path))
        self.config: Config = load_stored_config(self.path / "config.yaml")


def fold_folder(run: RunFolder, index: int) -> Path:
    return run.path / "folds" / str(index)


def is_finished(run: RunFolder, index: int) -> bool:
    """Tell whether a fold is finished. Its `fold.json` is written last, and so vouches for the rest of its folder."""
    return (fold_folder(run, index) / "fold.json").exists()


def finished_folds(run: RunFolder) -> dict[int, FoldRecord]:
    """Read the record of each finished fold, by the fold's index. A run without any is refused."""
    records = {}
    for index in range(run.data.folds):
        if is_finished(run, index):
            with _as_ictal_wrote_it(fold_folder(run, index) / "fold.json") as values:
                records[index] = FoldRecord.model_validate(upgrade_fold(values))
    if not records:
        fix = "; it resumes where it stopped" if run.data.can_be_continued else " with --overwrite"
        raise IctalError(f"{run.path}: has no finished fold. Run its command again{fix}.")
    return records


def fold_files(run: RunFolder, name: str) -> list[Path]:
    """Return the file called `name` in each finished fold that has one."""
    return [path for index in finished_folds(run) if (path := fold_folder(run, index) / name).exists()]


def pick_fold(run: RunFolder, fold: int | None) -> int:
    """Return `fold` if it is finished, and refuse it if not; by default, return the first finished fold."""
    done = list(finished_folds(run))
    if fold is not None and fold not in done:
        raise IctalError(f"{run.path}: has no finished fold {fold}. Choose from {', '.join(map(str, done))}.")
    return done[0] if fold is None else fold


def checkpoint_of(run: RunFolder, fold: int | None) -> Path:
    """Return the path of a fold's network; by default, of the first finished fold's."""
    if run.data.model:
        raise IctalError(f"{run.path}: only tested {run.data.model}, and holds no model of its own. Use that one.")
    return fold_folder(run, pick_fold(run, fold)) / "model.ckpt"


def _joined(parts: Sequence[pd.DataFrame], data: DataRecord) -> pd.DataFrame:
    """Join the folds' rows in the order of the recordings, and of time."""
    order = {facts.name: at for at, facts in enumerate(data.recordings)}
    table = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    return table.iloc[np.lexsort([table["start_s"].to_numpy(float), table["recording"].map(order).to_numpy(int)])]


def read_table(run: RunFolder, folds: Mapping[int, FoldRecord]) -> ScoreTable:
    """Read the scores of the finished `folds` into one table."""
    predictions = []
    unscored = []
    for index, record in folds.items():
        folder = fold_folder(run, index)
        predictions.append(read_csv(folder / "predictions.csv", TEXT_COLUMNS))
        if (folder / "unscored.csv").exists():
            unscored.append(read_csv(folder / "unscored.csv", ("patient", "recording", "cause")))
        else:
            unscored.append(unscored_between(predictions[-1], record, run.data, run.config))
    data = run.data
    decisions = {index: record.decision for index, record in folds.items()}
    about = data.recordings, data.classes, run.config, data.split_kind, data.patients_known
    return ScoreTable(_joined(predictions, data), _joined(unscored, data), decisions, *about)
