"""Reading a run folder."""

from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from pydantic import BaseModel, ValidationError

from ictal.base.errors import IctalError, require_format
from ictal.base.files import PathLike, read_json
from ictal.base.spreadsheet import read_csv
from ictal.config.loading import load_stored_config
from ictal.config.schema import Config
from ictal.evaluation.metrics import Metrics
from ictal.evaluation.records import RUN_FORMAT, DataRecord, FoldRecord

TEXT_COLUMNS = ("patient", "recording", "label", "predicted")
Record = TypeVar("Record", bound=BaseModel)


def _read_record(path: Path, kind: type[Record]) -> Record:
    """A JSON file of the run, checked against its `kind`."""
    values = read_json(path)
    if isinstance(values, dict) and "format_version" in kind.model_fields:
        require_format(values.get("format_version"), RUN_FORMAT, path.parent)
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        raise IctalError(f"{path}: is not as ictal wrote it. Restore it, or run again with --overwrite.") from error


class Run:
    """A run folder, as `evaluate` or `train` wrote it. Opening one runs no code that it names.

    Args:
        path: The folder.

    Returns:
        The run, with `path`, `config`, `metrics`, `predictions` and `load_model`.

    Example:
        >>> ictal.Run("runs/all").config.task.name
        'detection'
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        if not (self.path / "data.json").is_file() or not (self.path / "config.yaml").is_file():
            raise IctalError(f"{path}: is not a run folder. Give the --out of 'ictal evaluate' or 'ictal train'.")
        self.data = _read_record(self.path / "data.json", DataRecord)
        self.config: Config = load_stored_config(self.path / "config.yaml")
        self.given: dict[str, Any] = {}  # the user's own parts by key, if the call that returned this had any

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    @property
    def metrics(self) -> Metrics:
        """The content of `metrics.json`."""
        return read_json(self.path / "metrics.json")

    @property
    def predictions(self) -> pd.DataFrame:
        """The content of `predictions.csv`."""
        return read_csv(self.path / "predictions.csv", TEXT_COLUMNS)

    def load_model(self, fold: int | None = None, *, network: Any = None, trust_code: bool = False) -> Any:
        """Load a fold's model.

        Args:
            fold: Which; by default the first that is finished.
            network: Your own network again, if the run has one.
            trust_code: Import the network that the run names instead.

        Returns:
            A torch module from microvolts to uncalibrated probabilities, or a scikit-learn pipeline.

        Example:
            >>> run = ictal.Run("runs/all")
            >>> run.load_model()(torch.randn(3, 18, run.config.n_times) * 30).shape
            torch.Size([3, 2])
        """
        if self.config.uses_network:
            from ictal.models.checkpoints import load_checkpoint

            model, _ = load_checkpoint(checkpoint_of(self, fold), given_parts(self, network), trust_code)
            return model
        from ictal.features.classifiers import load_classifier

        return load_classifier(fold_folder(self, pick_fold(self, fold)) / "classifier.skops")


def given_parts(run: Run | None, network: Any) -> dict[str, Any]:
    """The user's own parts for loading a model: those that the `run` was made with, and a `network` from Python."""
    given = dict(run.given) if run else {}
    if network is not None:
        given["model.name"] = network
    return given


def fold_folder(run: Run, index: int) -> Path:
    return run.path / "folds" / str(index)


def is_finished(run: Run, index: int) -> bool:
    """`fold.json` is written last, so it vouches for the rest of its folder."""
    return (fold_folder(run, index) / "fold.json").exists()


def finished_folds(run: Run) -> dict[int, FoldRecord]:
    """By index. A run without any is refused."""
    done = [index for index in range(run.data.folds) if is_finished(run, index)]
    if not done:
        raise IctalError(f"{run.path}: has no finished fold. Run its command again; it goes on where it stopped.")
    return {index: _read_record(fold_folder(run, index) / "fold.json", FoldRecord) for index in done}


def fold_files(run: Run, name: str) -> list[Path]:
    """The file of this name in each finished fold that has one."""
    return [path for index in finished_folds(run) if (path := fold_folder(run, index) / name).exists()]


def pick_fold(run: Run, fold: int | None) -> int:
    """`fold` if it is finished; by default the first that is."""
    done = list(finished_folds(run))
    if fold is not None and fold not in done:
        raise IctalError(f"{run.path}: has no finished fold {fold}. Choose from {', '.join(map(str, done))}.")
    return done[0] if fold is None else fold


def checkpoint_of(run: Run, fold: int | None) -> Path:
    """The path of a fold's network."""
    if run.data.model:
        raise IctalError(f"{run.path}: only tested {run.data.model}, and holds no model of its own. Use that one.")
    return fold_folder(run, pick_fold(run, fold)) / "model.ckpt"
