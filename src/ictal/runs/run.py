"""Reading a run folder."""

from pathlib import Path
from typing import Any

import pandas as pd

from ictal.base.errors import IctalError, require_format
from ictal.base.files import PathLike, read_json
from ictal.base.spreadsheet import read_csv
from ictal.config.loading import load_config
from ictal.config.schema import Config
from ictal.evaluation.decisions import Decision

RUN_FORMAT = 1
TEXT_COLUMNS = ("patient", "recording", "label", "predicted")


class Run:
    """A run folder, as `evaluate` or `train` wrote it."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        if not (self.path / "data.json").is_file() or not (self.path / "config.yaml").is_file():
            raise IctalError(f"{path}: is not a run folder. Give the --out of 'ictal evaluate' or 'ictal train'.")
        self._data: dict[str, Any] = read_json(self.path / "data.json")
        require_format(self._data.get("format_version"), RUN_FORMAT, path)
        self.config: Config = load_config(self.path / "config.yaml")

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    @property
    def metrics(self) -> dict[str, Any]:
        """The content of `metrics.json`."""
        return read_json(self.path / "metrics.json")

    @property
    def predictions(self) -> pd.DataFrame:
        """The content of `predictions.csv`."""
        return read_csv(self.path / "predictions.csv", TEXT_COLUMNS)

    def load_model(self, fold: int | None = None) -> Any:
        """A fold's torch module (microvolts to uncalibrated probabilities) or scikit-learn pipeline."""
        folder = fold_folder(self, pick_fold(self, fold))
        if self.config.uses_network:
            from ictal.models.checkpoints import load_checkpoint

            return load_checkpoint(folder / "model.ckpt")[0]
        from ictal.features.classifiers import load_classifier

        return load_classifier(folder / "classifier.skops")


def data_of(run: Run) -> dict[str, Any]:
    """The content of `data.json`: the split, the classes and every recording."""
    return run._data


def fold_folder(run: Run, index: int) -> Path:
    return run.path / "folds" / str(index)


def is_finished(run: Run, index: int) -> bool:
    """`fold.json` is written last, so it vouches for the rest of its folder."""
    return (fold_folder(run, index) / "fold.json").exists()


def finished_folds(run: Run) -> dict[int, dict[str, Any]]:
    done = [index for index in range(data_of(run)["folds"]) if is_finished(run, index)]
    if not done:
        raise IctalError(f"{run.path}: has no finished fold. Run its command again; it goes on where it stopped.")
    return {index: read_json(fold_folder(run, index) / "fold.json") for index in done}


def decisions_of(run: Run) -> dict[int, Decision]:
    return {index: Decision.model_validate(about["decision"]) for index, about in finished_folds(run).items()}


def pick_fold(run: Run, fold: int | None) -> int:
    done = list(finished_folds(run))
    if fold is not None and fold not in done:
        raise IctalError(f"{run.path}: has no finished fold {fold}. Choose from {', '.join(map(str, done))}.")
    return done[0] if fold is None else fold
