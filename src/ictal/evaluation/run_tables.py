"""Writing a fold's results, and joining the folds into a run's."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ictal.core.files import plain, read_json, write_json
from ictal.core.spreadsheet import write_csv
from ictal.detection.coverage import GAP, TOO_SHORT, Unscored, hours_by_cause
from ictal.detection.decision import Decision
from ictal.detection.predictions import Predictions
from ictal.detection.window_scores import scored_recordings, smoothed
from ictal.evaluation import judge as detection_metrics
from ictal.evaluation import warning_tables
from ictal.evaluation.limits import list_limits, rate_caveat
from ictal.evaluation.mistakes import with_channels, write_alarm_channels, write_explanations, write_traces
from ictal.evaluation.requirements import answer_requirements
from ictal.evaluation.run_folder import (
    INITIAL_FOLDER,
    REQUIRED_FILE,
    RunFolder,
    finished_folds,
    fold_folder,
    fold_tables,
)
from ictal.evaluation.run_results import UNSCORED_COLUMNS, RunResults, forms_events
from ictal.evaluation.stored_types import RUN_FORMAT, FoldRecord, Metrics, MetricValues
from ictal.evaluation.summary import fold_metrics, summarise
from ictal.evaluation.window_metrics import mean_of_known
from ictal.signal.labelled import Windows
from ictal.signal.usable import Verdict


def tabulate_predictions(
    windows: Windows, fold: int, rows: np.ndarray, probabilities: np.ndarray, decision: Decision
) -> pd.DataFrame:
    """The rows of `predictions.csv`, from calibrated `probabilities` of `[rows, classes]`."""
    raw = probabilities[:, -1]
    scores = smoothed(windows, rows, raw, decision)
    if len(windows.classes) == 2:
        predicted = (scores >= decision.threshold).astype(int)
        more_columns = {"raw_score": raw}
    else:
        predicted = probabilities.argmax(axis=1)
        more_columns = {f"p_{name}": probabilities[:, at] for at, name in enumerate(windows.classes)}
    table = windows.describe(rows).assign(predicted=np.array(windows.classes)[predicted], score=scores, **more_columns)
    table.insert(4, "fold", fold)
    return table


def _screened_again(windows: Windows, rows: np.ndarray, is_scored: np.ndarray) -> np.ndarray:
    """The verdicts, for scores from the cache, which keeps none. Only unscored windows are looked at."""
    verdicts = np.zeros(len(rows), np.int8)
    for number, own in windows.by_recording(rows[~is_scored]):
        found = np.array(windows.cutters[number].verdicts(windows.table["position"].to_numpy()[own]))
        found[found == Verdict.USABLE] = Verdict.NO_SIGNAL  # it gave no feature
        verdicts[np.searchsorted(rows, own)] = found
    return verdicts


def _tabulate_unscored(
    run: RunFolder, windows: Windows, record: FoldRecord, rows: np.ndarray, tested: Predictions
) -> pd.DataFrame:
    """The rows of `unscored.csv`. Gaps and tails count only where whole recordings are tested, not a sample."""
    scores = tested.probabilities[:, -1]
    verdicts = _screened_again(windows, rows, ~np.isnan(scores)) if tested.verdicts is None else tested.verdicts
    is_whole = forms_events(run.config, run.data)
    lines = []
    for own in scored_recordings(windows, rows, scores, record.decision.step_s, run.data.split_kind, verdicts):
        for span in own.unscored:
            if is_whole or span.cause not in (GAP, TOO_SHORT):
                times = round(span.start_s, 6), round(span.end_s, 6)
                lines.append((own.facts.patient, own.facts.name, *times, record.fold, span.cause))
    return pd.DataFrame(lines, columns=UNSCORED_COLUMNS)


def finish_fold(run: RunFolder, windows: Windows, record: FoldRecord, rows: np.ndarray, tested: Predictions) -> None:
    """Write the results for the sorted `rows`, whose probabilities in `tested` are calibrated."""
    folder = fold_folder(run, record.fold)
    decision = record.decision
    is_scored = ~np.isnan(tested.probabilities[:, 0])
    predictions = tabulate_predictions(windows, record.fold, rows[is_scored], tested.probabilities[is_scored], decision)
    unscored = _tabulate_unscored(run, windows, record, rows, tested)
    write_csv(folder / "predictions.csv", predictions)
    write_csv(folder / "unscored.csv", unscored)
    results = RunResults(predictions, run.data, {record.fold: decision}, run.config, unscored)
    write_traces(folder, windows, results)
    if tested.explain and results.counts_seizures:
        write_explanations(folder, rows[is_scored], results, tested.explain)
    if tested.events is not None:
        by_name = {windows.facts[number].name: events for number, events in tested.events.items()}
        write_alarm_channels(folder, results, by_name)
    write_json(folder / "fold.json", record.model_dump())
    for spent in [*folder.rglob("resume.ckpt"), *folder.rglob(".*.tmp")]:
        spent.unlink()


def _joined(run: RunFolder, parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """In the order of the recordings, and of time."""
    order = {facts.name: at for at, facts in enumerate(run.data.recordings)}
    table = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    return table.iloc[np.lexsort([table["start_s"].to_numpy(float), table["recording"].map(order).to_numpy(int)])]


def read_results(run: RunFolder, folds: dict[int, FoldRecord]) -> RunResults:
    """Of the finished `folds`, from their files."""
    predictions, unscored = zip(*(fold_tables(run, record) for record in folds.values()), strict=True)
    decisions = {index: record.decision for index, record in folds.items()}
    return RunResults(_joined(run, predictions), run.data, decisions, run.config, _joined(run, unscored))


def _unscored_hours(results: RunResults) -> dict[str, float]:
    """By cause."""
    spans = results.unscored[["start_s", "end_s", "cause"]].itertuples(index=False)
    return hours_by_cause(Unscored(start_s, end_s, cause=cause) for start_s, end_s, cause in spans)


def _write_tables(run: RunFolder, results: RunResults, folds: Iterable[int]) -> None:
    write_csv(run.path / "unscored.csv", results.unscored)
    write_csv(run.path / "predictions.csv", results.predictions)
    if results.counts_seizures:
        write_csv(run.path / "seizures.csv", detection_metrics.seizures_table(results.counters))
        folders = [fold_folder(run, index) for index in folds]
        write_csv(run.path / "alarms.csv", with_channels(detection_metrics.alarms_table(results.counters), folders))
    elif results.counts_warnings:
        write_csv(run.path / "seizures.csv", warning_tables.seizures_table(results.warned))
        write_csv(run.path / "alarms.csv", warning_tables.alarms_table(results.warned))


def _mean_validation(records: list[FoldRecord]) -> MetricValues:
    table = pd.DataFrame([record.validation for record in records], dtype=float)
    return {name: mean_of_known(table[name].tolist()) for name in table}


def _fold_entry(record: FoldRecord, results: RunResults) -> dict[str, Any]:
    """Its record, with the metrics of its test side."""
    tested = results.predictions[(results.predictions["fold"] == record.fold) & results.data.split_kind.has_test]
    return record.model_dump() | {"test": fold_metrics(tested, results.data.classes)}


def metrics_of(results: RunResults, folds: dict[int, FoldRecord]) -> Metrics:
    """The content of `metrics.json`, for the finished `folds`."""
    data = results.data
    records = list(folds.values())
    summary = summarise(results)
    split = data.split_kind
    may_share_patients = split.tests_new_patients and split.has_training and bool(data.doubt_about_patients)
    metrics: Metrics = {
        "format_version": RUN_FORMAT,
        "task": results.config.task.name,
        "classes": data.classes,
        "split": data.split,
        "split_description": split.description,
        "optimistic": split.is_optimistic or may_share_patients,
        "simulated": data.simulated,
        "each_alone": data.each_alone,
        "timelines": sum(facts.follows is None for facts in data.recordings),
        "missing_folds": [index for index in range(data.folds) if index not in folds],
        **summary,
        "unscored_hours": _unscored_hours(results),
        "rate_caveat": rate_caveat(summary),
        "limits": [],
        "skipped": data.skipped,
        "parameters": records[0].parameters,
        "training_s": sum(record.training_s for record in records),
        "validation": _mean_validation(records),
        "folds": [_fold_entry(record, results) for record in records],
    }
    metrics["limits"] = list_limits(metrics, results)
    return plain(metrics)


def join_folds(run: RunFolder) -> tuple[RunResults, Metrics]:
    """Write the run's tables and `metrics.json` from the folds that are finished."""
    folds = finished_folds(run)
    results = read_results(run, folds)
    _write_tables(run, results, folds)
    metrics = metrics_of(results, folds)
    if (run.path / REQUIRED_FILE).exists():
        metrics["requirements"] = plain(answer_requirements(read_json(run.path / REQUIRED_FILE), metrics))
    if (run.path / INITIAL_FOLDER / "metrics.json").exists():
        initial = read_json(run.path / INITIAL_FOLDER / "metrics.json")
        metrics["initial"] = {key: initial[key] for key in ("mean", "events", "chance") if key in initial}
    write_json(run.path / "metrics.json", metrics)
    return results, metrics
