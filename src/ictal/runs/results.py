"""Writing a run's results: each fold's scores, and from all finished folds the run's tables and `metrics.json`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ictal.inference.coverage import GAP, TOO_SHORT, Unscored, hours_by_cause
from ictal.inference.decision import Decision
from ictal.inference.predictions import Predictions
from ictal.metrics.counts import mean_of_known
from ictal.metrics.requirements import answer_requirements
from ictal.metrics.scores import ScoreTable
from ictal.metrics.summary import Metrics, fold_metrics, summarise
from ictal.preprocessing.quality import WindowStatus
from ictal.preprocessing.windows import Windows
from ictal.runs.caveats import list_caveats, rate_caveat
from ictal.runs.folder import INITIAL_FOLDER, REQUIRED_FILE, RunFolder, finished_folds, fold_folder, read_table
from ictal.runs.mistakes import with_channels, write_alarm_channels, write_explanations, write_traces
from ictal.runs.records import RUN_FORMAT, DataRecord, FoldRecord
from ictal.utils.files import read_json, to_json_types, write_json
from ictal.utils.spreadsheet import write_csv

_UNKNOWN_PATIENTS = "patients unknown: each recording counts by itself, and the model may have seen its patient"
_UNKNOWN_TO_MODEL = "patients may be shared: the model has learnt from recordings whose patients were unknown"


def _screened_again(windows: Windows, rows: np.ndarray, is_scored: np.ndarray) -> np.ndarray:
    """Return the windows' statuses for scores from the cache, which keeps none. Only unscored windows are read."""
    statuses = np.zeros(len(rows), np.int8)
    for number, unscored in windows.by_recording(rows[~is_scored]):
        screened = np.array(windows.cutters[number].statuses(windows.table["position"].to_numpy()[unscored]))
        screened[screened == WindowStatus.USABLE] = WindowStatus.NO_SIGNAL  # it gave no feature
        statuses[np.searchsorted(rows, unscored)] = screened
    return statuses


def tabulate_fold(
    run: RunFolder, fold: int, windows: Windows, rows: np.ndarray, predicted: Predictions, decision: Decision
) -> ScoreTable:
    """Return a fold's scores table, from the calibrated predictions for the sorted `rows` of the window table."""
    statuses = predicted.statuses
    if statuses is None:
        statuses = _screened_again(windows, rows, ~np.isnan(predicted.probabilities[:, 0]))
    about = run.config, run.data.split_kind, windows, rows
    return ScoreTable.from_windows(*about, predicted.probabilities, decision, statuses, fold)


def store_fold(
    run: RunFolder, record: FoldRecord, table: ScoreTable, windows: Windows, rows: np.ndarray, predicted: Predictions
) -> None:
    """Store a fold's scores, what explains its mistakes, and last the record that marks the fold finished."""
    folder = fold_folder(run, record.fold)
    if table.has_events:
        write_traces(folder, windows, table.scorer)
    if scorer := table.event_scorer:
        (counter,) = scorer.counters
        if predicted.explain:
            write_explanations(folder, counter, windows, rows, predicted.explain)
        if predicted.channels_of:
            write_alarm_channels(folder, scorer, windows, rows, predicted.channels_of)

    unscored = table.unscored
    if not table.is_continuous:  # the time between sampled windows was never meant to be tested
        unscored = unscored[~unscored["cause"].isin([GAP, TOO_SHORT])]
    write_csv(folder / "predictions.csv", table.predictions)
    write_csv(folder / "unscored.csv", unscored)
    write_json(folder / "fold.json", record.model_dump())
    for spent in [*folder.rglob("resume.ckpt"), *folder.rglob(".*.tmp")]:
        spent.unlink()


def compute_metrics(table: ScoreTable, data: DataRecord, folds: Mapping[int, FoldRecord]) -> Metrics:
    """Return the content of `metrics.json`: the table's metrics, and what is needed to read them."""
    summary = summarise(table)
    split = table.split
    records = list(folds.values())
    is_in_doubt = split.tests_new_patients and bool(data.doubt_about_patients)
    may_be_shared = split.tests_new_patients and data.model_has_unknown_patients
    description = _UNKNOWN_TO_MODEL if may_be_shared else split.description
    unscored = table.unscored[["start_s", "end_s", "cause"]].itertuples(index=False)
    validation = pd.DataFrame([record.validation for record in records], dtype=float)
    metrics = {
        "format_version": RUN_FORMAT,
        "task": table.config.task.name,
        "classes": data.classes,
        "split": data.split,
        "split_description": _UNKNOWN_PATIENTS if is_in_doubt else description,
        "optimistic": split.is_optimistic or may_be_shared or (is_in_doubt and split.has_training),
        "patients_known": data.patients_known and not data.doubt_about_patients,
        "simulated": data.simulated,
        "each_alone": data.each_alone,
        "timelines": sum(facts.follows is None for facts in data.recordings),
        "missing_folds": [index for index in range(data.folds) if index not in folds],
        **summary,
        "unscored_hours": hours_by_cause(Unscored(start_s, end_s, cause=cause) for start_s, end_s, cause in unscored),
        "rate_caveat": rate_caveat(summary),
        "limits": [],
        "skipped": data.skipped,
        "parameters": records[0].parameters,
        "training_s": sum(record.training_s for record in records),
        "validation": {name: mean_of_known(validation[name]) for name in validation},
        "folds": [
            record.model_dump() | {"test": fold_metrics(table, record.fold) if split.has_test else {}}
            for record in records
        ],
    }
    metrics["limits"] = list_caveats(metrics, table, data)
    return to_json_types(metrics)


def write_metrics(run: RunFolder) -> tuple[ScoreTable, Metrics]:
    """Join the finished folds into one scores table, and write the run's CSV files and `metrics.json` from it."""
    folds = finished_folds(run)
    table = read_table(run, folds)
    write_csv(run.path / "unscored.csv", table.unscored)
    write_csv(run.path / "predictions.csv", table.predictions)
    if table.has_events:
        alarms = table.scorer.alarms_table()
        if table.event_scorer:
            alarms = with_channels(alarms, [fold_folder(run, index) for index in folds])
        write_csv(run.path / "seizures.csv", table.scorer.seizures_table())
        write_csv(run.path / "alarms.csv", alarms)

    metrics = compute_metrics(table, run.data, folds)
    if (run.path / REQUIRED_FILE).exists():
        is_conclusive = metrics["patients_known"] and not metrics["missing_folds"] and not metrics["optimistic"]
        scorer = table.scorer if table.has_events else None
        metrics["requirements"] = to_json_types(
            answer_requirements(read_json(run.path / REQUIRED_FILE), scorer, is_conclusive)
        )
    if (run.path / INITIAL_FOLDER / "metrics.json").exists():
        initial = read_json(run.path / INITIAL_FOLDER / "metrics.json")
        metrics["initial"] = {key: initial[key] for key in ("mean", "events", "chance") if key in initial}
    write_json(run.path / "metrics.json", metrics)
    return table, metrics
