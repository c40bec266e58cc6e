"""The folder `paper`: tables as CSV and LaTeX, and figures as PDF and SVG at a journal's column width."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ictal.metrics.registry import METRICS, PAPER, Level, shown_in
from ictal.metrics.summary import Metrics, counted_unit
from ictal.reporting import comparison as compared
from ictal.reporting.figures import curves
from ictal.reporting.figures.plot import COLUMN_INCHES, Plot, save_for_paper
from ictal.reporting.run_summary import all_caveats, result_table, tested_on, title_lines
from ictal.reporting.run_tables import INTERVAL, caught, mean_heading, seizure_counts
from ictal.reporting.table import RULE, Cells, Estimate, Table
from ictal.runs.comparison import CellRun
from ictal.runs.comparison_caveats import comparison_caveats
from ictal.runs.comparison_table import Comparison
from ictal.runs.ranking import ComparedRun, Method
from ictal.utils.files import write_text

# From a clause that names a command, a flag, a file or a config key, to the end of its sentence.
_ABOUT_ICTAL = re.compile(r"(^|[,;:] )[^,;:]*('ictal| --\w|[a-z]\.[a-z]{3,}).*")
_CURVES_IN_A_FIGURE = 6


def _cells(values: Mapping[str, Any], level: Level) -> Cells:
    """Return the paper's metrics of one level by their titles, from `values` by their keys."""
    return {metric.title: values.get(metric.key) for metric in shown_in(PAPER, level)}


def _by_patient(metrics: Metrics) -> list[Cells]:
    return [{counted_unit(metrics): name} | _cells(values, "window") for name, values in metrics["per_patient"].items()]


def _by_fold(metrics: Metrics) -> list[Cells]:
    return [{"fold": fold["fold"]} | _cells(fold["test"], "window") for fold in metrics["folds"] if fold["test"]]


def _events_by_patient(metrics: Metrics) -> list[Cells]:
    """Return each patient's event or alarm metrics, after the counts and hours that they are made of."""
    rows = []
    for name, counts in seizure_counts(metrics).items():
        row: Cells = {counted_unit(metrics): name, "seizures": counts.seizures, caught(metrics): counts.detected}
        row |= {"false alarms": counts.false_alarms, "hours": counts.scored_s / 3600}
        if "warnings" in metrics:
            row["hours open to false alarms"] = counts.seconds / 3600
        rows.append(row | _cells(metrics["per_patient"][name], "alarm" if "warnings" in metrics else "event"))
    return rows


# By its file's name: a table's rows, its subject, and whether it counts seizures rather than windows.
_TABLES_OF_A_RUN = {
    "patients": (_by_patient, "Window metrics", False),
    "folds": (_by_fold, "Window metrics", False),
    "events": (_events_by_patient, "Seizures and false alarms", True),
}


def _caveats(metrics: Metrics, of_seizures: bool = True) -> list[str]:
    """Return on whom a run was tested, and the gist of each caveat. Windows get none on alarms or chance."""
    sentences = [tested_on(metrics)]
    for caveat in all_caveats(metrics) if of_seizures else metrics["limits"]:
        gist = caveat.partition(". ")[0].removesuffix(".")
        if of_seizures or "alarm" not in gist:
            sentences.append(_ABOUT_ICTAL.sub("", gist))
    return [f"{sentence}." for sentence in sentences if sentence]


def _write_table(folder: Path, name: str, rows: list[Cells], floats: Sequence[str]) -> None:
    """Write `rows` as `NAME.csv`, and the LaTeX of `floats` as `NAME.tex`."""
    Table(rows).write_csv(folder / f"{name}.csv")
    write_text(folder / f"{name}.tex", "".join(floats))


def _write_tables_of_runs(folder: Path, runs: Sequence[ComparedRun]) -> None:
    """Write the tables by patient and by fold. Each run's rows end with their mean and their standard deviation."""
    for name, (rows_of, subject, of_seizures) in _TABLES_OF_A_RUN.items():
        all_rows = []
        floats: list[str] = []
        for run in runs:
            if rows := rows_of(run.metrics):
                unit, *titles = rows[0]
                values = pd.DataFrame(rows, columns=titles, dtype=float)
                caveats = " ".join(_caveats(run.metrics, of_seizures))
                rows += [RULE, {unit: "mean", **values.mean(), "limits": caveats}, {unit: "s.d.", **values.std()}]
                all_rows += [run.cell | row for row in rows if row]
                caption = f"{subject} of each {unit}{f' ({run.name})' if run.cell else ''}. {caveats}"
                latex = (
                    Table(rows).without(["limits"]).to_latex(caption, f"{name}-{len(floats) + 1}" if floats else name)
                )
                floats.append(f"\\clearpage\n{latex}" if floats else latex)  # or LaTeX runs out of room for floats
        if floats:
            _write_table(folder, name, all_rows, floats)


def _save_dots(folder: Path, name: str, labels: Sequence[str], estimates: Sequence[Estimate], title: str) -> None:
    """Save a figure with a dot for each estimate, on a line of one standard deviation to either side."""
    values = pd.Series([estimate.value for estimate in estimates], dtype=float)
    deviations = pd.Series([estimate.deviation for estimate in estimates], dtype=float)
    bounds = list(zip(values - deviations, values + deviations, strict=True))
    save_for_paper(folder, name, partial(curves.dots, labels, values, bounds, title, COLUMN_INCHES))


def _write_result(folder: Path, metrics: Metrics) -> None:
    """Write the run's result table, with each interval as numbers beside its mean."""
    intervals = {metric.title: metrics["interval"].get(key) for key, metric in METRICS.items()}
    rows = [{"metric": row.pop("")} | row for row in result_table(metrics).without([INTERVAL]).rows]
    means = [row for row in rows if isinstance(row.get(mean_heading(metrics)), Estimate)]
    for row in means:
        row[mean_heading(metrics)].interval = intervals[row["metric"]]
    caption = [*title_lines(metrics), *(["Brackets hold 95 % intervals"] if means else []), " ".join(_caveats(metrics))]
    _write_table(folder, "result", rows, [Table(rows).to_latex(". ".join(caption), "result")])


def publish_run(folder: Path, metrics: Metrics, plots: Mapping[str, Plot]) -> None:
    """Write a run's tables, and its `plots` under their names, into `folder`."""
    _write_tables_of_runs(folder, [ComparedRun({}, metrics, {}, "")])
    if metrics["pooled"]:
        _write_result(folder, metrics)
    for name, plot in plots.items():
        save_for_paper(folder, name, plot.draw)
    if patients := metrics["per_patient"]:
        accuracies = [Estimate(values.get("accuracy")) for values in patients.values()]
        _save_dots(folder, "patients", list(patients), accuracies, METRICS["accuracy"].title)


def _write_comparison_tables(folder: Path, comparison: Comparison) -> None:
    """Write the tables `ranking` and `runs`. In LaTeX, seizures and windows each have their own float and caveats."""
    first = comparison.rankings[0]
    has_seeds = not comparison.seeds.empty
    tested = [f"{compared.what_was_tested(first)}."] if len(comparison.rankings) == 1 else []

    def latex(label: str, table: Table, subject: str, of_seizures: bool) -> str:
        caveats = comparison_caveats(comparison, partial(_caveats, of_seizures=of_seizures), len(comparison.runs))
        return table.to_latex(" ".join([subject, *tested, *caveats]), label) if table else ""

    ranked = [row for ranking in comparison.rankings for _, row in compared.ranking_rows(ranking)]
    spread = "± s.d. over seeds" if has_seeds else "with 95 % intervals"
    pairing = f"Differences are paired by {'seed' if has_seeds else first.unit}, and p is corrected for their number."
    subject = " ".join([f"The runs, best first, {spread}.", pairing, *map(compared.verdict, comparison.rankings)])
    _write_table(folder, "ranking", ranked, [latex("ranking", Table(ranked), subject, first.metric.level != "window")])

    seizures, windows = compared.metric_tables(comparison, lambda method: method.name, for_paper=True)
    over = "seeds" if has_seeds else f"{first.unit}s" if comparison.runs[0].metrics["per_patient"] else "folds"
    floats = [
        latex("runs-seizures", seizures, f"Seizures and false alarms: means over {first.unit}s, {spread}.", True),
        latex("runs", windows, f"Window metrics of each run, ± s.d. over {over}.", False),
    ]
    rows = []
    for run in comparison.runs + comparison.chosen:
        alone = Method(run.name, [run])
        cells = compared.seizure_cells(alone, for_paper=True) | compared.window_cells(alone, for_paper=True)
        rows.append(run.cell | cells | {"limits": " ".join(_caveats(run.metrics))})
    _write_table(folder, "runs", rows, floats)


def _save_roc_curves(folder: Path, members: Mapping[str, CellRun]) -> None:
    """Save the ROC curves of the runs with two classes, a few to a figure."""
    names = [name for name, member in members.items() if len(member.metrics["classes"]) == 2]
    names = [name for name in names if members[name].metrics["pooled"].get("roc_auc") is not None]
    for number, first in enumerate(range(0, len(names), _CURVES_IN_A_FIGURE), 1):
        windows = {name: members[name].roc_inputs() for name in names[first : first + _CURVES_IN_A_FIGURE]}
        name = "roc" if number == 1 else f"roc-{number}"
        save_for_paper(folder, name, partial(curves.roc_of_runs, windows, COLUMN_INCHES))


def publish_comparison(folder: Path, comparison: Comparison) -> None:
    """Write a comparison's tables and figures into `folder`."""
    _write_tables_of_runs(folder, comparison.runs + comparison.chosen)
    _write_comparison_tables(folder, comparison)
    _save_roc_curves(folder, comparison.members_by_name)
    if trade_off := compared.trade_off_plot(comparison, COLUMN_INCHES):
        save_for_paper(folder, "trade-off", trade_off.draw)
    names = [method.name for method in comparison.methods]
    for key in ("accuracy", "roc_auc", "mse"):
        estimates = [compared.window_cells(method, for_paper=True)[METRICS[key].title] for method in comparison.methods]
        _save_dots(folder, key.replace("_", "-"), names, estimates, f"{METRICS[key].title}, mean ± s.d.")
