"""A run folder: its settings, its recordings, and the folds that are finished."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from ictal.core.errors import IctalError
from ictal.core.files import PathLike, read_json
from ictal.core.loading import load_stored_config
from ictal.core.schema import Config
from ictal.core.spreadsheet import read_csv
from ictal.evaluation.run_upgrade import unscored_between, upgrade_data, upgrade_fold
from ictal.evaluation.stored_types import DataRecord, FoldRecord

TEXT_COLUMNS = ("patient", "recording", "label", "predicted")
LOCK_FILE = ".lock"
REQUIRED_FILE = "required.json"
INITIAL_FOLDER = "initial"  # of a fine-tuning: the run of its initial model
PAPER_FOLDER = "paper"


@contextmanager
def _as_ictal_wrote_it(path: Path) -> Iterator[Any]:
    """Yield a JSON file's content, and blame the file for whatever does not fit."""
    try:
        yield read_json(path)
    except (ValidationError, AttributeError, KeyError, TypeError) as error:
        raise IctalError(f"{path}: is not as ictal wrote it. Restore it, or run again with --overwrite.") from error


class RunFolder:
    """Opening one runs no code that it names."""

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
    """`fold.json` is written last, so it vouches for the rest of its folder."""
    return (fold_folder(run, index) / "fold.json").exists()


def finished_folds(run: RunFolder) -> dict[int, FoldRecord]:
    """By index. A run without any is refused."""
    records = {}
    for index in range(run.data.folds):
        if is_finished(run, index):
            with _as_ictal_wrote_it(fold_folder(run, index) / "fold.json") as values:
                records[index] = FoldRecord.model_validate(upgrade_fold(values))
    if not records:
        fix = "; it goes on where it stopped" if run.data.can_be_continued else " with --overwrite"
        raise IctalError(f"{run.path}: has no finished fold. Run its command again{fix}.")
    return records


def fold_tables(run: RunFolder, record: FoldRecord) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A finished fold's rows of `predictions.csv` and of `unscored.csv`."""
    folder = fold_folder(run, record.fold)
    predictions = read_csv(folder / "predictions.csv", TEXT_COLUMNS)
    if not (folder / "unscored.csv").exists():
        return predictions, unscored_between(predictions, record, run.data, run.config)
    return predictions, read_csv(folder / "unscored.csv", ("patient", "recording", "cause"))


def fold_files(run: RunFolder, name: str) -> list[Path]:
    """The file of this name in each finished fold that has one."""
    return [path for index in finished_folds(run) if (path := fold_folder(run, index) / name).exists()]


def pick_fold(run: RunFolder, fold: int | None) -> int:
    """`fold` if it is finished; by default the first that is."""
    done = list(finished_folds(run))
    if fold is not None and fold not in done:
        raise IctalError(f"{run.path}: has no finished fold {fold}. Choose from {', '.join(map(str, done))}.")
    return done[0] if fold is None else fold


def checkpoint_of(run: RunFolder, fold: int | None) -> Path:
    """The path of a fold's network."""
    if run.data.model:
        raise IctalError(f"{run.path}: only tested {run.data.model}, and holds no model of its own. Use that one.")
    return fold_folder(run, pick_fold(run, fold)) / "model.ckpt"
