"""Writing a fold's results, and joining the folds into a run's."""

from typing import Any

import numpy as np
import pandas as pd

from ictal.base.files import plain, write_json
from ictal.base.spreadsheet import read_csv, write_csv
from ictal.decisions.coverage import Unscored, hours_by_cause
from ictal.decisions.decision import Decision
from ictal.decisions.window_scores import smoothed
from ictal.evaluation.event_tables import alarms_table, seizures_table
from ictal.evaluation.limits import list_limits, rate_caveat
from ictal.evaluation.records import RUN_FORMAT, FoldRecord
from ictal.evaluation.summary import summarise
from ictal.evaluation.tested import UNSCORED_COLUMNS, Tested, forms_events
from ictal.runs.run import TEXT_COLUMNS, Run, finished_folds, fold_folder
from ictal.runs.traces import write_traces
from ictal.runs.unscored import tabulate_unscored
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


def finish_fold(run: Run, windows: Windows, about: FoldRecord, rows: np.ndarray, probabilities: np.ndarray) -> None:
    """Write the results for the tested `rows`, from calibrated `probabilities` that are NaN where unscored."""
    folder, decision, split = fold_folder(run, about.fold), about.decision, run.data.split
    is_scored = ~np.isnan(probabilities[:, 0])
    predictions = tabulate_predictions(windows, about.fold, rows[is_scored], probabilities[is_scored], decision)
    is_whole = forms_events(run.config, run.data)
    unscored = tabulate_unscored(windows, about.fold, rows, is_scored, decision.step_s, split, is_whole)
    write_csv(folder / "predictions.csv", predictions)
    write_csv(folder / "unscored.csv", unscored)
    write_traces(folder, windows, Tested(predictions, run.data, {about.fold: decision}, run.config, unscored))
    write_json(folder / "fold.json", about.model_dump())
    for spent in [*folder.rglob("resume.ckpt"), *folder.rglob(".*.tmp")]:
        spent.unlink()


def _joined(run: Run, parts: list[pd.DataFrame]) -> pd.DataFrame:
    """In the order of the recordings, and of time."""
    order = {facts.name: at for at, facts in enumerate(run.data.recordings)}
    table = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    return table.iloc[np.lexsort([table["start_s"].to_numpy(float), table["recording"].map(order).to_numpy(int)])]


def _read_tested(run: Run, folds: dict[int, FoldRecord]) -> Tested:
    predictions = []
    unscored = [pd.DataFrame(columns=UNSCORED_COLUMNS)]  # runs of earlier releases have no such file
    for index in folds:
        folder = fold_folder(run, index)
        predictions.append(read_csv(folder / "predictions.csv", TEXT_COLUMNS))
        if (folder / "unscored.csv").exists():
            unscored.append(read_csv(folder / "unscored.csv", ("patient", "recording", "cause")))
    decisions = {index: about.decision for index, about in folds.items()}
    return Tested(_joined(run, predictions), run.data, decisions, run.config, _joined(run, unscored))


def _unscored_hours(tested: Tested) -> dict[str, float]:
    spans = tested.unscored[["start_s", "end_s", "cause"]].itertuples(index=False)
    return hours_by_cause(Unscored(start_s, end_s, cause=cause) for start_s, end_s, cause in spans)


def join_folds(run: Run) -> tuple[Tested, dict[str, Any]]:
    """Write the run's tables and `metrics.json` from the folds that are finished."""
    data, folds = run.data, finished_folds(run)
    tested = _read_tested(run, folds)
    write_csv(run.path / "unscored.csv", tested.unscored)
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
        "unscored_hours": _unscored_hours(tested),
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
