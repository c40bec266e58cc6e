"""Tables and figures to publish: CSV and LaTeX, and PDF and SVG at a journal's column width."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import pandas as pd
from jinja2 import Environment, PackageLoader

from ictal.core.files import atomic, write_text
from ictal.core.spreadsheet import write_csv
from ictal.core.terminal import counted
from ictal.evaluation.comparison import Cell, Choice, Member, cell_name, chosen_cell
from ictal.evaluation.differences import Difference
from ictal.evaluation.run import Run
from ictal.evaluation.run_folder import PAPER_FOLDER
from ictal.evaluation.run_results import RunResults
from ictal.evaluation.stored_types import Metrics
from ictal.evaluation.summary import class_numbers
from ictal.metrics.registry import AT_EQUAL_RATE
from ictal.reporting import run_figures
from ictal.reporting.page import Plot, house_style
from ictal.reporting.run_figures import run_plots
from ictal.reporting.text import NAMES, chance_text, difference_text, fails_chance, tested_on

_ESCAPES = {char: f"\\{char}" for char in "&%$#_{}"}
_ESCAPES |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}", "\n": " ", "\r": " "}
_CHARACTERS_IN_A_COLUMN = 70
_COLUMN_INCHES = 3.5
_STYLE: Any = {"font.size": 8, "legend.fontsize": 7, "pdf.fonttype": 42, "svg.fonttype": "none", "svg.hashsalt": ""}
_WINDOW_FIGURES = {key: NAMES[key] for key in ("accuracy", "precision", "sensitivity", "specificity", "f1", "roc_auc")}
_WINDOW_FIGURES |= {"cross_entropy": "loss", "mse": "MSE"}
_EVENT_FIGURES = ("event_sensitivity", "event_precision", "event_f1", "false_alarms_per_day")
_WARNING_FIGURES = ("alarm_sensitivity", "chance_sensitivity", "false_alarms_per_hour", "time_in_warning")
_LOSS = "The loss is the cross-entropy."
_DIFFERENCES = (
    "Differences are from the first row, with an exact paired test over patients, corrected for their number."
)
_OF_DETECTORS = {key: NAMES[key] for key in ("event_sensitivity", "event_f1", AT_EQUAL_RATE)}
_OF_DETECTORS |= {"mean_false_alarms_per_day": NAMES["false_alarms_per_day"], "time_in_alarm": "time in alarm"}
_OF_DETECTORS |= {"chance_f1": "F1 by chance", "chance_p_value": NAMES["p_value"]}
_CURVES_IN_A_FIGURE = 6


class Spread(NamedTuple):
    """A cell that reads as a mean, plus or minus its standard deviation."""

    mean: float
    deviation: float


def escaped(text: str) -> str:
    return text.translate(str.maketrans(_ESCAPES))


def _cell(value: object) -> str:
    if isinstance(value, Spread):
        return _cell(value.mean) + ("" if math.isnan(value.deviation) else rf"\,$\pm$\,{_cell(value.deviation)}")
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "--"
    if isinstance(value, float):
        return f"{value:.3f}" if abs(value) < 10 else f"{value:.1f}"
    return escaped(str(value))


def latex_table(
    header: Sequence[str], rows: Sequence[Sequence[object] | None], n_lead: int, caption: str, label: str
) -> str:
    """A row of None is a rule, and `n_lead` columns are set to the left. A long table goes on in further floats."""
    titles = [escaped(title) for title in header]
    cells = [None if row is None else [_cell(value) for value in row] for row in rows]
    columns = zip(titles, *filter(None, cells), strict=True)
    width = sum(max(len(cell.replace(r"\,$\pm$\,", "+-")) for cell in column) + 2 for column in columns)
    templates = Environment(loader=PackageLoader("ictal.reporting"), trim_blocks=True, comment_start_string="<#")
    return templates.get_template("table.tex").render(
        kind="table" if width <= _CHARACTERS_IN_A_COLUMN else "table*",
        alignment="l" * n_lead + "r" * (len(header) - n_lead),
        titles=titles,
        rows=cells,
        caption=escaped(caption),
        label=label,
    )


def _titled(figures: Mapping[str, Any], titles: Mapping[str, str]) -> dict[str, Any]:
    return {title: figures.get(key) for key, title in titles.items()}


def _by_patient(metrics: Metrics) -> pd.DataFrame:
    rows = {name: _titled(own, _WINDOW_FIGURES) for name, own in metrics["per_patient"].items()}
    return pd.DataFrame.from_dict(rows, "index", dtype=float).rename_axis("patient")


def _by_fold(metrics: Metrics) -> pd.DataFrame:
    rows = {fold["fold"]: _titled(fold["test"], _WINDOW_FIGURES) for fold in metrics["folds"] if fold["test"]}
    return pd.DataFrame.from_dict(rows, "index", dtype=float).rename_axis("fold")


def _events_by_patient(metrics: Metrics) -> pd.DataFrame:
    """Seizures and alarms, with the counts and hours that the rates are made of; empty where there are none."""
    rows: dict[str, dict[str, Any]] = {}
    for name, figures in metrics["per_patient"].items():
        if "events" in metrics:
            own = metrics["events"]["per_patient"][name]
            counts = {"seizures": own["seizures"], "found": own["found"], "false alarms": own["false_alarms"]}
            rows[name] = counts | {"hours": own["seconds"] / 3600}
            rows[name] |= {NAMES[key]: figures.get(key) for key in _EVENT_FIGURES}
        elif "warnings" in metrics:
            own = metrics["warnings"]["per_patient"][name]
            counts = {"seizures": own["true"], "warned of": own["hit"], "false alarms": own["false"]}
            rows[name] = counts | {"hours": own["seconds"] / 3600, "hours open to one": own["possible_s"] / 3600}
            rows[name] |= {NAMES[key]: figures.get(key) for key in _WARNING_FIGURES}
    return pd.DataFrame.from_dict(rows, "index").apply(pd.to_numeric).rename_axis("patient")


_TABLES = {
    "patients": (_by_patient, f"Figures of each patient's test windows. {_LOSS}"),
    "folds": (_by_fold, f"Figures of each fold's test windows. {_LOSS}"),
    "events": (_events_by_patient, "Each patient's seizures and false alarms."),
}


def _write_table(folder: Path, name: str, parts: Sequence[tuple[Cell, Metrics]], about: str) -> None:
    """The rows of each run under its cell, each run closed by their mean and standard deviation."""
    make, caption = _TABLES[name]
    header: list[str] = []
    rows: list[Any] = []
    limits: list[str] = []  # of each row; those of a run stand beside its mean
    for cell, metrics in parts:
        table = make(metrics)
        if table.empty or (header and list(table) != header[len(cell) + 1 :]):  # a predictor's among detectors'
            continue
        header = [*cell, str(table.index.name), *table]
        lead = [str(value) for value in cell.values()]
        rows += [[*lead, *row] for row in table.astype(object).itertuples()]
        rows += [None, [*lead, "mean", *table.mean()], [*lead, "s.d.", *table.std()], None]
        limits += [""] * len(table) + [_about(metrics), ""]
    if rows:
        write_csv(folder / f"{name}.csv", pd.DataFrame(list(filter(None, rows)), columns=header).assign(limits=limits))
        n_lead = len(parts[0][0]) + 1
        write_text(folder / f"{name}.tex", latex_table(header, rows[:-1], n_lead, f"{about} {caption}", name))


def _save(folder: Path, plots: Iterable[Plot]) -> None:
    for plot in plots:
        with house_style(), mpl.rc_context(_STYLE):
            figure = plot.draw()
            width, height = figure.get_size_inches()
            figure.set_size_inches(_COLUMN_INCHES, height * min(1, _COLUMN_INCHES / width))
            for kind, undated in (("pdf", {"CreationDate": None}), ("svg", {"Date": None})):
                with atomic(folder / f"{plot.name}.{kind}") as temporary:
                    figure.savefig(temporary, format=kind, metadata=undated)


def _dots(name: str, labels: list[str], spreads: Sequence[Spread], title: str) -> Plot:
    bounds = [(own.mean - own.deviation, own.mean + own.deviation) for own in spreads]
    means = [own.mean for own in spreads]
    return Plot(name, title, partial(run_figures.intervals, labels, means, bounds, title, _COLUMN_INCHES))


def _about(*runs: Metrics) -> str:
    """What a table must not lose: whether it beats chance, on whom it was measured, and all that limits it."""
    sentences = [fails_chance(metrics) for metrics in runs]
    sentences += [f"{tested_on(metrics)}." for metrics in runs]
    if len(runs) == 1 and "chance" in runs[0] and runs[0]["events"]["seizures"]:
        sentences.append(chance_text(runs[0]["chance"]))
    sentences += [limit for metrics in runs for limit in metrics["limits"]]
    return " ".join(dict.fromkeys(filter(None, sentences)))


def publish_run(run: Run, results: RunResults, metrics: Metrics) -> None:
    """Write a run's `paper` folder."""
    folder = run.path / PAPER_FOLDER
    for name in _TABLES:
        _write_table(folder, name, [({}, metrics)], _about(metrics))
    plots = list(run_plots(run, results, metrics))
    patients = _by_patient(metrics)
    if not patients.empty:
        dots = [Spread(value, 0) for value in patients["accuracy"]]
        plots.append(_dots("patients", list(patients.index), dots, "accuracy"))
    _save(folder, plots)


def _spreads(metrics: Metrics, row: Mapping[str, Any]) -> tuple[str, dict[str, Spread]]:
    """The figures of its `row` in `comparison.csv`: means over patients, or else of all windows together.

    The deviation is over the patients, or else over the folds.
    """
    is_by_patient = row["over"] == "patients"
    table = _by_patient(metrics) if is_by_patient else _by_fold(metrics)
    over = counted(len(table), "patient") if is_by_patient else f"all windows of {counted(len(table), 'fold')}"
    if metrics["optimistic"]:
        over += ", optimistic"
    table = table.reindex(columns=list(_WINDOW_FIGURES.values()))
    spreads = {}
    for key, title in _WINDOW_FIGURES.items():
        value = metrics["mean"].get(key) if is_by_patient else None
        if value is None:
            value = metrics["pooled"].get(key)
        spreads[title] = Spread(math.nan if value is None else value, table[title].std())
    return over, spreads


def _write_runs(
    folder: Path, parts: Sequence[tuple[Cell, Metrics]], rows: Sequence[Mapping[str, Any]], about: str
) -> list[dict[str, Spread]]:
    """`runs.csv` and `runs.tex`, from the `rows` of the comparison. Returns their figures of windows."""
    titles = {key: title for key, title in _OF_DETECTORS.items() if any(not pd.isna(row.get(key)) for row in rows)}
    difference_title = f"difference in {NAMES[rows[0]['compared']]}"
    for_csv = []
    for_latex = []
    figures = []
    for (cell, metrics), row in zip(parts, rows, strict=True):
        over, spreads = _spreads(metrics, row)
        figures.append(spreads)
        line = cell | {"over": over}
        for title, spread in spreads.items():
            line |= {title: spread.mean, f"{title} s.d.": spread.deviation}
        line |= _titled(row, titles) | {key: value for key, value in row.items() if key.startswith("difference")}
        for_csv.append(line | {"training (s)": metrics["training_s"], "limits": _about(metrics)})
        difference = difference_text(Difference(row["difference"], row["difference_low"], row["difference_high"]))
        cells = [*map(str, cell.values()), over, *_titled(row, titles).values(), *spreads.values()]
        for_latex.append([*cells, difference, row["difference_p"], round(metrics["training_s"])])
    write_csv(folder / "runs.csv", pd.DataFrame(for_csv))
    header = [*parts[0][0], "over", *titles.values(), *_WINDOW_FIGURES.values(), difference_title, "p", "training (s)"]
    caption = f"{about} Each run's test figures, with their standard deviation. {_LOSS} {_DIFFERENCES}"
    write_text(folder / "runs.tex", latex_table(header, for_latex, len(parts[0][0]) + 1, caption, "runs"))
    return figures


def _roc_plots(members: Sequence[Member]) -> Iterable[Plot]:
    """A few runs to a figure."""
    with_curve = [own for own in members if own.metrics["pooled"].get("roc_auc") is not None]
    with_curve = [own for own in with_curve if len(own.metrics["classes"]) == 2]
    for number, first in enumerate(range(0, len(with_curve), _CURVES_IN_A_FIGURE), 1):
        lines = {}
        for member in with_curve[first : first + _CURVES_IN_A_FIGURE]:
            labelled = member.run.predictions.query("label != ''")
            lines[_label(member.cell)] = class_numbers(labelled["label"], member.run.data.classes), labelled["score"]
        yield Plot("roc" if number == 1 else f"roc-{number}", "", partial(run_figures.rocs, lines, _COLUMN_INCHES))


def _label(cell: Cell) -> str:
    """A word says what it is, and a number needs its key."""
    words = [value if isinstance(value, str) else cell_name({key: value}) for key, value in cell.items()]
    return ", ".join(dict.fromkeys(word for word in words if word))


def publish_comparison(out: Path, members: Sequence[Member], choices: Sequence[Choice], table: pd.DataFrame) -> None:
    """Write a comparison's `paper` folder, from the `table` of its page."""
    folder = out / PAPER_FOLDER
    parts = [(member.cell, member.metrics) for member in members]
    parts += [(chosen_cell(choice), choice.metrics) for choice in choices]
    about = _about(*(metrics for _, metrics in parts))
    for name in _TABLES:
        _write_table(folder, name, parts, about)
    figures = _write_runs(folder, parts, table.to_dict("records") + table.attrs["chosen"], about)
    labels = [_label(cell) for cell, _ in parts]
    plots = list(_roc_plots(members))
    if curves := {_label(member.cell): member.curve for member in members if member.curve}:
        plots.append(Plot("trade-off", "", partial(run_figures.trade_offs, curves, _COLUMN_INCHES)))
    for name, title in (("accuracy", "accuracy"), ("roc-auc", "ROC-AUC"), ("mse", "MSE")):
        plots.append(_dots(name, labels, [own[title] for own in figures], f"{title}, mean ± s.d."))
    _save(folder, plots)
