"""`ictal.Run`: a run folder, as users open it from Python."""

from typing import Any

import pandas as pd

from ictal.metrics.summary import Metrics
from ictal.runs.folder import TEXT_COLUMNS, RunFolder, checkpoint_of, finished_folds, fold_folder, pick_fold, read_table
from ictal.runs.results import compute_metrics
from ictal.utils.files import PathLike, read_json
from ictal.utils.spreadsheet import read_csv


class Run(RunFolder):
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
        super().__init__(path)
        self.given: dict[str, Any] = {}  # the custom components by config key, if the run was made with any

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    @property
    def metrics(self) -> Metrics:
        """The content of `metrics.json`. If the run was stopped before that file, the metrics of its finished folds."""
        if (self.path / "metrics.json").exists():
            return read_json(self.path / "metrics.json")
        folds = finished_folds(self)
        return compute_metrics(read_table(self, folds), self.data, folds)

    @property
    def predictions(self) -> pd.DataFrame:
        """The content of `predictions.csv`. If the run was stopped before that file, the rows of its finished folds."""
        if (self.path / "predictions.csv").exists():
            return read_csv(self.path / "predictions.csv", TEXT_COLUMNS)
        return read_table(self, finished_folds(self)).predictions

    def load_model(self, fold: int | None = None, *, network: Any = None, trust_code: bool = False) -> Any:
        """Load a fold's model.

        Args:
            fold: The fold's index; by default the first that is finished.
            network: The custom network, if the run was trained with one.
            trust_code: Import the custom network that the run names, in place of `network`.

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
    """Return the custom components for loading a model: those that `run` was made with, and a `network`."""
    given = dict(run.given) if run else {}
    if network is not None:
        given["model.name"] = network
    return given
