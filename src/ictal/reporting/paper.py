"""The folder `paper`: tables as CSV and LaTeX, and figures as PDF and SVG at a journal's column width."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ictal.metrics.registry import METRICS, PAPER, Level, Metric, shown_in
from ictal.metrics.summary import Metrics
from ictal.metrics.windows import class_numbers
from ictal.reporting.comparison import difference_in
from ictal.reporting.figures import curves
from ictal.reporting.figures.plot import COLUMN_INCHES, Plot, save_for_paper
from ictal.reporting.run_summary import chance_text, fails_chance, tested_on
from ictal.reporting.table import RULE, Estimate, Row, Table
from ictal.runs.comparison import Cell, CellRun, cell_name
from ictal.runs.comparison_table import ComparedRun, Comparison, compared_value
from ictal.utils.files import write_text
from ictal.utils.terminal import format_count

_RUNS_CAPTION = (
    "Each run's test metrics, with their standard deviation. "
    "Differences are from the first row, with an exact paired test over patients, corrected for their number."
)
_CURVES_IN_A_FIGURE = 6


def _cells(values: Mapping[str, Any], level: Level) -> Row:
    """Return the paper's metrics of one level by their titles, from `values` by their keys."""
    return {metric.title: values.get(metric.key) for metric in shown_in(PAPER, level)}


def _by_patient(metrics: Metrics) -> list[Row]:
    return [{"patient": name} | _cells(values, "window") for name, values in metrics["per_patient"].items()]


def _by_fold(metrics: Metrics) -> list[Row]:
    return [{"fold": fold["fold"]} | _cells(fold["test"], "window") for fold in metrics["folds"] if fold["test"]]


def _events_by_patient(metrics: Metrics) -> list[Row]:
    """Return each patient's event or alarm metrics, after the counts and hours that they are made of."""
    rows = []
    for name, values in metrics["per_patient"].items():
        row: Row = {"patient": name}
        if "events" in metrics:
            counts = metrics["events"]["per_patient"][name]
            row |= {"seizures": counts["seizures"], "found": counts["found"], "false alarms": counts["false_alarms"]}
            rows.append(row | {"hours": counts["seconds"] / 3600} | _cells(values, "event"))
        elif "warnings" in metrics:
            counts = metrics["warnings"]["per_patient"][name]
            row |= {"seizures": counts["true"], "warned of": counts["hit"], "false alarms": counts["false"]}
            row |= {"hours": counts["seconds"] / 3600, "hours open to one": counts["possible_s"] / 3600}
            rows.append(row | _cells(values, "alarm"))
    return rows


_TABLES_OF_A_RUN = {
    "patients": (_by_patient, "Metrics of each patient's test windows."),
    "folds": (_by_fold, "Metrics of each fold's test windows."),
    "events": (_events_by_patient, "Each patient's seizures and false alarms."),
}


def _caveats(*runs: Metrics) -> str:
    """Return what a table must not lose: whether its runs beat chance, on whom they were tested, and their caveats."""
    sentences = [fails_chance(metrics) for metrics in runs]
    sentences += [f"{tested_on(metrics)}." for metrics in runs]
    if len(runs) == 1 and "chance" in runs[0] and runs[0]["events"]["seizures"]:
        sentences.append(chance_text(runs[0]["chance"]))
    sentences += [limit for metrics in runs for limit in metrics["limits"]]
    return " ".join(dict.fromkeys(filter(None, sentences)))


def _write_table(folder: Path, name: str, table: Table, caption: str) -> None:
    """Write `NAME.csv` and `NAME.tex`. The caveats are the column `limits` in one, and in the caption of the other."""
    table.write_csv(folder / f"{name}.csv")
    write_text(folder / f"{name}.tex", table.without(["limits"]).to_latex(caption, name))


def _write_tables_of_runs(folder: Path, runs: Sequence[tuple[Cell, Metrics]]) -> None:
    """Write the tables by patient and by fold. Each run's rows end with their mean and their standard deviation."""
    caveats = _caveats(*(metrics for _, metrics in runs))
    for name, (rows_of, caption) in _TABLES_OF_A_RUN.items():
        rows: list[Row] = []
        for cell, metrics in runs:
            if run_rows := rows_of(metrics):
                lead = {key: str(value) for key, value in cell.items()}
                unit, *titles = run_rows[0]
                values = pd.DataFrame(run_rows, columns=titles, dtype=float)
                mean = lead | {unit: "mean", **values.mean(), "limits": _caveats(metrics)}
                rows += [RULE, *(lead | row for row in run_rows), RULE, mean, lead | {unit: "s.d.", **values.std()}]
        if rows:
            _write_table(folder, name, Table(rows[1:], len(runs[0][0]) + 1), f"{caveats} {caption}")


def _save_dots(folder: Path, name: str, labels: Sequence[str], estimates: Sequence[Estimate], title: str) -> None:
    """Save a figure with a dot for each estimate, on a line of one standard deviation to either side."""
    values = pd.Series([estimate.value for estimate in estimates], dtype=float)
    deviations = pd.Series([estimate.deviation for estimate in estimates], dtype=float)
    bounds = list(zip(values - deviations, values + deviations, strict=True))
    save_for_paper(folder, name, partial(curves.dots, labels, values, bounds, title, COLUMN_INCHES))


def publish_run(folder: Path, metrics: Metrics, plots: Mapping[str, Plot]) -> None:
    """Write a run's tables, and its `plots` under their names, into `folder`."""
    _write_tables_of_runs(folder, [({}, metrics)])
    for name, plot in plots.items():
        save_for_paper(folder, name, plot.draw)
    if patients := metrics["per_patient"]:
        accuracies = [Estimate(values.get("accuracy")) for values in patients.values()]
        _save_dots(folder, "patients", list(patients), accuracies, METRICS["accuracy"].title)


def _run_cells(run: ComparedRun, ranked_by: Metric) -> Row:
    """Return a run's row of the table `runs`. Window metrics have their deviation over patients, or else over folds."""
    metrics = run.metrics
    is_by_patient = run.row["over"] == "patients"
    parts = _by_patient(metrics) if is_by_patient else _by_fold(metrics)
    over = (
        format_count(len(parts), "patient") if is_by_patient else f"all windows of {format_count(len(parts), 'fold')}"
    )
    values = {key: compared_value(metrics, metric, is_by_patient) for key, metric in METRICS.items()}

    cells: Row = {key: str(value) for key, value in run.cell.items()}
    cells["over"] = f"{over}, optimistic" if metrics["optimistic"] else over
    if "events" in metrics:
        cells |= _cells(values, "event") | {"time in alarm": run.row["time_in_alarm"]}
        cells |= {"F1 by chance": run.row["chance_f1"], METRICS["p_value"].title: run.row["chance_p_value"]}
    if "warnings" in metrics:
        cells |= _cells(values, "alarm")
    for title, value in _cells(values, "window").items():
        cells[title] = Estimate(value, deviation=pd.Series([part[title] for part in parts], dtype=float).std())
    cells |= {f"difference in {ranked_by.title}": difference_in(run.row), "p": run.row["difference_p"]}
    return cells | {"training (s)": metrics["training_s"], "limits": _caveats(metrics)}


def _label(cell: Cell) -> str:
    """Return a run's name for a figure. A word says what it is by itself, but a number needs its key."""
    words = [value if isinstance(value, str) else cell_name({key: value}) for key, value in cell.items()]
    return ", ".join(dict.fromkeys(word for word in words if word))


def _save_roc_curves(folder: Path, members: Sequence[CellRun]) -> None:
    """Save the ROC curves of the runs with two classes, a few runs to a figure."""
    members = [member for member in members if len(member.metrics["classes"]) == 2]
    members = [member for member in members if member.metrics["pooled"].get("roc_auc") is not None]
    for number, first in enumerate(range(0, len(members), _CURVES_IN_A_FIGURE), 1):
        windows = {}
        for member in members[first : first + _CURVES_IN_A_FIGURE]:
            labelled = member.run.predictions.query("label != ''")
            windows[_label(member.cell)] = class_numbers(labelled["label"], member.run.data.classes), labelled["score"]
        name = "roc" if number == 1 else f"roc-{number}"
        save_for_paper(folder, name, partial(curves.roc_of_runs, windows, COLUMN_INCHES))


def publish_comparison(folder: Path, comparison: Comparison) -> None:
    """Write a comparison's tables and figures into `folder`."""
    runs = comparison.runs + comparison.chosen
    _write_tables_of_runs(folder, [(run.cell, run.metrics) for run in runs])
    rows = [_run_cells(run, comparison.ranked_by) for run in runs]
    caveats = _caveats(*(run.metrics for run in runs))
    _write_table(folder, "runs", Table(rows, len(runs[0].cell) + 1), f"{caveats} {_RUNS_CAPTION}")

    _save_roc_curves(folder, comparison.members)
    if detectors := {_label(member.cell): member.curve for member in comparison.members if member.curve}:
        save_for_paper(folder, "trade-off", partial(curves.trade_off_of_runs, detectors, COLUMN_INCHES))
    labels = [_label(run.cell) for run in runs]
    for key in ("accuracy", "roc_auc", "mse"):
        title = METRICS[key].title
        _save_dots(folder, key.replace("_", "-"), labels, [row[title] for row in rows], f"{title}, mean ± s.d.")
