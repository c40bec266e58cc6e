"""Writing a fold's results, with its alarms' channels and its worst mistakes' EEG; joining the folds into a run's."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ictal.core.files import plain, read_json, write_arrays, write_json
from ictal.core.spreadsheet import read_csv, write_csv
from ictal.detection.attribution import Detected, Effect, Explanation
from ictal.detection.coverage import GAP, TOO_SHORT, Unscored, hours_by_cause
from ictal.detection.decision import Decision
from ictal.detection.rows import Tested
from ictal.detection.window_scores import scored_recordings, smoothed
from ictal.evaluation import judge as detection_metrics
from ictal.evaluation import warning_tables
from ictal.evaluation.judge import alarms_table
from ictal.evaluation.limits import list_limits, rate_caveat
from ictal.evaluation.mistakes import Mistake, typical_cases, worst_mistakes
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
from ictal.signal.conditioning import excerpt
from ictal.signal.labelled import Windows
from ictal.signal.usable import Verdict

_FILE = "alarm_channels.csv"
_KEYS = ["recording", "onset_s"]
TRACES_FILE = "traces.npz"
EXPLANATIONS_FILE = "explanations.json"
_PER_KIND = 4
_SHOWN_S = 20.0


def write_alarm_channels(folder: Path, results: RunResults, events: Mapping[str, Sequence[Detected]]) -> None:
    """For one fold's `results`, from the pipeline's `events` by recording. An alarm takes those of its strongest."""
    if not results.counts_seizures:
        return
    alarms = alarms_table(results.counters)
    cells = []
    for alarm in alarms.itertuples():
        end_s = alarm.onset_s + alarm.duration_s
        own = [
            event for event in events.get(alarm.recording, []) if event.start_s < end_s and event.end_s > alarm.onset_s
        ]
        cells.append(",".join(max(own, key=lambda event: event.peak).channels) if own else "")
    write_csv(folder / _FILE, alarms[_KEYS].assign(channels=cells))


def with_channels(alarms: pd.DataFrame, folders: list[Path]) -> pd.DataFrame:
    """The rows of `alarms.csv`, with the channels that these folds hold. A feature method names none."""
    known = {}
    for folder in folders:
        if (folder / _FILE).exists():
            for recording, onset_s, channels in read_csv(folder / _FILE, ("recording", "channels")).to_numpy():
                known[recording, onset_s] = channels
    channels = [known.get(key, "") for key in alarms[_KEYS].itertuples(index=False, name=None)]
    return alarms.assign(channels=pd.Series(channels, dtype=object))


class Trace(NamedTuple):
    """A mistake with its EEG, which covers the seconds of `span`."""

    mistake: Mistake
    eeg: np.ndarray  # [channels, samples] microvolts
    channels: list[str]
    span: tuple[float, float]


def write_traces(folder: Path, windows: Windows, results: RunResults) -> None:
    """Store the EEG around the peak of each of a fold's worst mistakes."""
    if not results.counts_seizures:
        return
    (counter,) = results.counters
    cutters = {cutter.recording.name: cutter for cutter in windows.cutters}
    arrays = {}
    for at, mistake in enumerate(worst_mistakes(counter, _PER_KIND)):
        cutter = cutters[mistake.recording]
        duration_s = cutter.recording.duration_s
        start_s = max(0.0, min(mistake.peak_s - _SHOWN_S / 2, duration_s - _SHOWN_S))
        span = (start_s, min(start_s + _SHOWN_S, duration_s))
        arrays[f"{at}.eeg"] = excerpt(cutter.recording, cutter.montage, cutter.signal, span)
        arrays[f"{at}.names"] = np.array([mistake.kind, mistake.recording, *cutter.montage.names])
        arrays[f"{at}.numbers"] = np.array([*mistake[2:], *span])
    if arrays:
        write_arrays(folder / TRACES_FILE, arrays)


def read_traces(path: Path) -> Iterator[Trace]:
    """What `write_traces` stored, which is three arrays for each."""
    with np.load(path) as stored:
        for at in range(len(stored) // 3):
            kind, recording, *channels = stored[f"{at}.names"].tolist()
            *numbers, start_s, end_s = stored[f"{at}.numbers"].tolist()
            yield Trace(Mistake(kind, recording, *numbers), stored[f"{at}.eeg"], channels, (start_s, end_s))


def _write_explanations(
    folder: Path, rows: np.ndarray, results: RunResults, explain: Callable[[np.ndarray], list[Explanation]]
) -> None:
    """Of the strongest window of a fold's typical hit, miss and false alarm. `rows` are those of its predictions."""
    table = results.predictions
    middles_s = (table["start_s"] + table["end_s"]) / 2
    cases = {}
    for case in typical_cases(results.counters[0]):
        distances_s = (middles_s - case.peak_s).abs().where(table["recording"] == case.recording, np.inf)
        cases[rows[distances_s.argmin()]] = case
    chosen = np.array(sorted(cases), int)
    stored = {}
    for row, why in zip(chosen, explain(chosen) if len(chosen) else [], strict=True):
        stored[cases[row].kind] = why._replace(planes=why.planes.astype(float).round(2))._asdict() | {
            "peak": cases[row].peak
        }
    write_json(folder / EXPLANATIONS_FILE, stored)


def read_explanations(paths: Iterable[Path]) -> dict[str, tuple[float, Explanation]]:
    """By kind: of the folds' typical cases the middle one, with its score."""
    by_kind = defaultdict(list)
    for path in paths:
        for kind, own in read_json(path).items():
            effects = ([Effect(*values) for values in own[key]] for key in ("bands", "times"))
            by_kind[kind].append(
                (own["peak"], Explanation(own["channel"], np.array(own["planes"]), own["freqs"], *effects))
            )
    return {kind: sorted(own, key=lambda case: case[0])[len(own) // 2] for kind, own in by_kind.items()}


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
    run: RunFolder, windows: Windows, record: FoldRecord, rows: np.ndarray, tested: Tested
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


def finish_fold(run: RunFolder, windows: Windows, record: FoldRecord, rows: np.ndarray, tested: Tested) -> None:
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
        _write_explanations(folder, rows[is_scored], results, tested.explain)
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
