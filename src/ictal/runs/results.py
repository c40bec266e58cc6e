"""Writing a fold's results, and joining the folds into a run's."""

from typing import Any

import numpy as np
import pandas as pd

from ictal.base.files import plain, write_json
from ictal.base.spreadsheet import read_csv, write_csv
from ictal.evaluation.decisions import Decision
from ictal.evaluation.limits import list_limits, rate_caveat
from ictal.evaluation.summary import summarise
from ictal.evaluation.tuning import smoothed
from ictal.runs.run import RUN_FORMAT, TEXT_COLUMNS, Run, data_of, decisions_of, finished_folds, fold_folder
from ictal.windows.labelled import Windows
from ictal.windows.splits import DESCRIPTIONS, POOLED, Fold


def tabulate_predictions(
    windows: Windows, fold: int, rows: np.ndarray, probabilities: np.ndarray, decision: Decision
) -> pd.DataFrame:
    """The rows of `predictions.csv`, from calibrated `probabilities`."""
    raw = probabilities[:, -1]
    scores = smoothed(windows, rows, raw, decision) if len(rows) else raw
    if len(windows.classes) == 2:
        predicted, extra = (scores >= decision.threshold).astype(int), {"raw_score": raw}
    else:
        predicted = probabilities.argmax(axis=1)
        extra = {f"p_{name}": probabilities[:, at] for at, name in enumerate(windows.classes)}
    table = windows.describe(rows).assign(predicted=np.array(windows.classes)[predicted], score=scores, **extra)
    table.insert(4, "fold", fold)
    return table


def describe_fold(windows: Windows, fold: Fold, trained_on: np.ndarray) -> dict[str, Any]:
    counts = np.bincount(windows.labels[trained_on], minlength=len(windows.classes))
    sides = {"train": trained_on, "validation": fold.validation, "test": fold.test}
    return {
        "fold": fold.index,
        "train_windows": dict(zip(windows.classes, counts, strict=True)),
        "imbalance_ratio": counts.max() / counts[counts > 0].min(),
        **{f"{side}_patients": sorted(set(windows.patient_of(rows))) for side, rows in sides.items()},
    }


def finish_fold(run: Run, about: dict[str, Any], predictions: pd.DataFrame) -> None:
    folder = fold_folder(run, about["fold"])
    write_csv(folder / "predictions.csv", predictions)
    write_json(folder / "fold.json", about)
    for spent in [*folder.rglob("resume.ckpt"), *folder.rglob(".*.tmp")]:
        spent.unlink()


def join_folds(run: Run) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Write `predictions.csv` and `metrics.json` from the folds that are finished."""
    data, folds = data_of(run), finished_folds(run)
    parts = [read_csv(fold_folder(run, index) / "predictions.csv", TEXT_COLUMNS) for index in folds]
    order = {about["name"]: at for at, about in enumerate(data["recordings"])}
    predictions = pd.concat(parts, ignore_index=True)
    predictions = predictions.iloc[np.lexsort([predictions["start_s"], predictions["recording"].map(order)])]
    write_csv(run.path / "predictions.csv", predictions)
    metrics = {
        "format_version": RUN_FORMAT,
        "task": run.config.task.name,
        "classes": data["classes"],
        "split": data["split"],
        "split_description": DESCRIPTIONS[data["split"]],
        "optimistic": data["split"] in (*POOLED, "all"),
        "simulated": data["simulated"],
        "missing_folds": [index for index in range(data["folds"]) if index not in folds],
        **summarise(predictions, data, decisions_of(run), run.config),
    }
    metrics |= {
        "rate_caveat": rate_caveat(metrics),
        "limits": list_limits(metrics, data, run.config),
        "skipped": data["skipped"],
        "parameters": next(iter(folds.values()))["parameters"],
        "training_s": sum(about["training_s"] for about in folds.values()),
        "folds": list(folds.values()),
    }
    write_json(run.path / "metrics.json", metrics)
    return predictions, plain(metrics)
