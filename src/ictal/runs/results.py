"""Writing a fold's results, and joining the folds into a run's."""

from typing import Any

import numpy as np
import pandas as pd

from ictal.base.files import plain, write_json
from ictal.base.spreadsheet import read_csv, write_csv
from ictal.decisions.decision import Decision
from ictal.decisions.scored import smoothed
from ictal.evaluation.event_tables import alarms_table, seizures_table
from ictal.evaluation.limits import list_limits, rate_caveat
from ictal.evaluation.records import RUN_FORMAT, FoldRecord
from ictal.evaluation.summary import summarise
from ictal.evaluation.tested import Tested
from ictal.runs.run import TEXT_COLUMNS, Run, finished_folds, fold_folder
from ictal.runs.traces import write_traces
from ictal.windows.labelled import Windows
from ictal.windows.splits import DESCRIPTIONS, POOLED


def tabulate_predictions(
    windows: Windows, fold: int, rows: np.ndarray, probabilities: np.ndarray, decision: Decision
) -> pd.DataFrame:
    """The rows of `predictions.csv`, from calibrated `probabilities`."""
    raw = probabilities[:, -1]
    scores = smoothed(windows, rows, raw, decision)
    if len(windows.classes) == 2:
        predicted, extra = (scores >= decision.threshold).astype(int), {"raw_score": raw}
    else:
        predicted = probabilities.argmax(axis=1)
        extra = {f"p_{name}": probabilities[:, at] for at, name in enumerate(windows.classes)}
    table = windows.describe(rows).assign(predicted=np.array(windows.classes)[predicted], score=scores, **extra)
    table.insert(4, "fold", fold)
    return table


def finish_fold(run: Run, windows: Windows, about: FoldRecord, predictions: pd.DataFrame) -> None:
    folder = fold_folder(run, about.fold)
    write_csv(folder / "predictions.csv", predictions)
    write_traces(folder, windows, Tested(predictions, run.data, {about.fold: about.decision}, run.config))
    write_json(folder / "fold.json", about.model_dump())
    for spent in [*folder.rglob("resume.ckpt"), *folder.rglob(".*.tmp")]:
        spent.unlink()


def _joined_predictions(run: Run, folds: dict[int, FoldRecord]) -> pd.DataFrame:
    parts = [read_csv(fold_folder(run, index) / "predictions.csv", TEXT_COLUMNS) for index in folds]
    order = {about.name: at for at, about in enumerate(run.data.recordings)}
    predictions = pd.concat(parts, ignore_index=True)
    return predictions.iloc[np.lexsort([predictions["start_s"], predictions["recording"].map(order)])]


def join_folds(run: Run) -> tuple[Tested, dict[str, Any]]:
    """Write the run's tables and `metrics.json` from the folds that are finished."""
    data, folds = run.data, finished_folds(run)
    tested = Tested(
        _joined_predictions(run, folds), data, {i: about.decision for i, about in folds.items()}, run.config
    )
    write_csv(run.path / "predictions.csv", tested.predictions)
    if tested.counts_seizures:
        write_csv(run.path / "seizures.csv", seizures_table(tested.counters))
        write_csv(run.path / "alarms.csv", alarms_table(tested.counters))
    metrics = {
        "format_version": RUN_FORMAT,
        "task": run.config.task.name,
        "classes": data.classes,
        "split": data.split,
        "split_description": DESCRIPTIONS[data.split],
        "optimistic": data.split in (*POOLED, "all"),
        "simulated": data.simulated,
        "missing_folds": [index for index in range(data.folds) if index not in folds],
        **summarise(tested),
    }
    metrics |= {
        "rate_caveat": rate_caveat(metrics),
        "limits": list_limits(metrics, tested),
        "skipped": data.skipped,
        "parameters": next(iter(folds.values())).parameters,
        "training_s": sum(about.training_s for about in folds.values()),
        "folds": [about.model_dump() for about in folds.values()],
    }
    write_json(run.path / "metrics.json", metrics)
    return tested, plain(metrics)
