"""The table and the page of several runs."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ictal.base.spreadsheet import write_csv
from ictal.base.terminal import format_hours, format_share, format_table, format_value
from ictal.evaluation.differences import Difference, ordinary_rate_difference, paired_difference
from ictal.evaluation.metrics import Metrics
from ictal.reporting import curves
from ictal.reporting.page import write_page
from ictal.reporting.phrases import Table, difference_text
from ictal.reporting.seeds import cell_name, over_seeds, seeds_headline, seeds_table
from ictal.reporting.wording import NAMES
from ictal.runs.run import Run

_SHOWN = ("roc_auc", "balanced_accuracy", "accuracy")
Row = Mapping[str, Any]


def _difference_columns(name: str, difference: Difference) -> dict[str, float]:
    return {name: difference.mean, f"{name}_low": difference.low, f"{name}_high": difference.high}


def _difference_in(row: Row, name: str) -> Difference:
    return Difference(*(row.get(column, math.nan) for column in (name, f"{name}_low", f"{name}_high")))


def _detection_columns(metrics: Metrics, first: Metrics) -> dict[str, Any]:
    """SzCORE's means over people, then the counts of everyone together."""
    mean = metrics["mean"]
    events = metrics["events"]
    ordinary = metrics["detections"]
    return {
        "event_sensitivity": mean["event_sensitivity"],
        "event_precision": mean["event_precision"],
        "mean_false_alarms_per_day": mean["false_alarms_per_day"],
        **_difference_columns("found_difference", paired_difference(metrics, first, "event_sensitivity")),
        **_difference_columns("rate_difference", paired_difference(metrics, first, "false_alarms_per_day")),
        "seizures": events["seizures"],
        "all_false_alarms": events["false_alarms"],
        "scored_hours": events["hours"],
        "time_in_alarm": events["time_in_alarm"],
        # Programs written for earlier releases read these. Their false alarms and hours are those of ordinary EEG.
        "seizures_found": ordinary["sensitivity"],
        "false_alarms": ordinary["false_alarms"],
        "hours": ordinary["hours"],
        "false_alarms_per_day": ordinary["false_alarms_per_day"],
        **_difference_columns("false_alarms_difference", ordinary_rate_difference(metrics, first)),
    }


def _row(metrics: Metrics, first: Metrics, key: str) -> dict[str, Any]:
    """Means over patients where each has the figure; otherwise over all test windows."""
    is_by_patient = metrics["mean"].get(key) is not None
    figures = dict(metrics["pooled"])
    if is_by_patient:
        figures |= {name: value for name, value in metrics["mean"].items() if value is not None}
    low, high = metrics["interval"].get(key) or (None, None)
    row = {
        "split": f"{metrics['split']} (optimistic)" if metrics["optimistic"] else metrics["split"],
        **{name: figures.get(name) for name in _SHOWN},
        "event_f1": metrics["mean"].get("event_f1"),
        "compared": key,
        "over": "patients" if is_by_patient else "windows",
        "low": low,
        "high": high,
        **_difference_columns("difference", paired_difference(metrics, first, key)),
    }
    if "events" in metrics:
        row |= _detection_columns(metrics, first)
    return row | {"parameters": metrics["parameters"], "training_s": metrics["training_s"]}


def _verdict(table: pd.DataFrame, at: int, column: str) -> str:
    difference = _difference_in(table.loc[at], column)
    if at == 0 or math.isnan(difference.low):
        return ""
    side = "beyond" if difference.is_clear else "within"
    return f" Its difference from {table.attrs['names'][0]} is {side} what the choice of patients explains."


def _headline(table: pd.DataFrame, key: str) -> str:
    names = table.attrs["names"]
    honest = table[~table["split"].str.contains("optimistic")]
    ranked = honest if len(honest) else table
    if "seizures" in table and (ranked["seizures"] == 0).all() and ranked["scored_hours"].min() > 0:
        at = ranked["mean_false_alarms_per_day"].idxmin()
        fewest = f"{table['all_false_alarms'][at]:.0f} in {format_hours(table['scored_hours'][at])}"
        text = f"There were no seizures to find. The lowest rate of false alarms is that of {names[at]}: {fewest}."
        return text + _verdict(table, at, "rate_difference")
    if ranked[key].isna().all():
        return "The test windows hold one class only, so these runs cannot be ranked."
    if "seeds" in table.attrs and len(ranked) == len(table):
        return seeds_headline(pd.DataFrame(table.attrs["seeds"]), key) or ""
    at = ranked[key].idxmax()
    text = f"The highest {NAMES[key]} is {format_value(table[key][at])}, from {names[at]} (split {table['split'][at]})."
    text += _verdict(table, at, "difference")
    if len(ranked) < len(table):
        pooled = format_value(table.drop(honest.index)[key].max())
        text += f" Pooled windows give {pooled}, which new patients will not match."
    return text


def _cells(row: Row, is_first: bool) -> dict[str, Any]:
    """One run's, by title. None stands for an empty cell."""

    def difference(name: str) -> str | None:
        return None if is_first else difference_text(_difference_in(row, name)) or None

    cells: dict[str, Any] = {"split": row["split"]}
    if not pd.isna(row.get("scored_hours")):
        cells["event sensitivity"] = row["event_sensitivity"]
        cells["its difference"] = difference("found_difference")
        cells["event precision"] = row["event_precision"] if row["seizures"] else None
        cells["event F1"] = row["event_f1"] if row["seizures"] else None
        cells["false alarms a day"] = row["mean_false_alarms_per_day"]
        cells["their difference"] = difference("rate_difference")
        cells["in everyone's hours"] = f"{row['all_false_alarms']:.0f} in {format_hours(row['scored_hours'])}"
        cells["time in alarm"] = format_share(row["time_in_alarm"])
    cells |= {NAMES[key]: row[key] for key in _SHOWN}
    cells[f"difference in {NAMES[row['compared']]}"] = difference("difference")
    cells["parameters"] = None if pd.isna(row["parameters"]) else f"{row['parameters']:,.0f}"
    cells["training (s)"] = row["training_s"] or None
    return cells


def _runs_table(table: pd.DataFrame) -> Table:
    """For the terminal and the page: each difference with its interval, and no empty column."""
    rows = [_cells(row, is_first=at == 0) for at, row in enumerate(table.to_dict("records"))]
    shown = pd.DataFrame(rows, index=table.attrs["names"]).dropna(axis=1, how="all")
    if shown["split"].nunique() == 1:
        shown = shown.drop(columns="split")
    shown = shown.astype(object).where(shown.notna(), "")
    return ["run", *shown], shown.reset_index().to_numpy().tolist()


def _cautions(names: list[str], metrics: list[Metrics]) -> list[str]:
    """The runs' limits, each once. One that holds for only some runs names them."""
    cautions = []
    for limit in dict.fromkeys(limit for own in metrics for limit in own["limits"]):
        holders = [name for name, own in zip(names, metrics, strict=True) if limit in own["limits"]]
        if len(holders) == len(names):
            cautions.append(limit)
        else:
            cautions.append(f"{'; '.join(holders)}: {limit}")
    return cautions


def format_comparison(table: pd.DataFrame) -> str:
    parts = [format_table(*_runs_table(table))]
    if "seeds" in table.attrs:
        parts.append(format_table(*seeds_table(pd.DataFrame(table.attrs["seeds"]))))
    answer = [table.attrs["headline"], *(f"  - {caution}" for caution in table.attrs["cautions"])]
    return "\n\n".join([*parts, "\n".join(answer)])


def write_comparison(out: Path, cells: list[dict[str, Any]], runs: list[Run]) -> pd.DataFrame:
    """Write the tables and the page, and return a row for each run. `cells` hold what was varied."""
    metrics: list[Metrics] = [run.metrics for run in runs]
    all_have_auc = all(len(own["classes"]) == 2 and own["mean"].get("roc_auc") for own in metrics)
    key = "roc_auc" if all_have_auc else "accuracy"
    rows = []
    for cell, own, run in zip(cells, metrics, runs, strict=True):
        settings = {
            name: str(value) if isinstance(value, list | tuple | dict) else value for name, value in cell.items()
        }
        rows.append({**settings, **_row(own, metrics[0], key), "run": run.path.name})
    table = pd.DataFrame(rows)
    write_csv(out / "comparison.csv", table)

    names = [cell_name(cell) for cell in cells]
    seeds = None
    if len({str(cell.get("seed")) for cell in cells}) > 1:
        seeds = over_seeds(cells, table)
        write_csv(out / "seeds.csv", seeds)
        table.attrs["seeds"] = seeds.to_dict("records")
    else:
        (out / "seeds.csv").unlink(missing_ok=True)
    table.attrs["names"] = names
    table.attrs["headline"] = _headline(table, key)
    table.attrs["cautions"] = _cautions(names, metrics)
    if len({cell_name(cell | {"seed": None}) for cell in cells}) > 1:
        table.attrs["cautions"].append("The best row was picked on test figures, so its own figure is a little high.")
    write_page(
        out / "report.html",
        "comparison.html",
        title=f"Comparison: {out.resolve().name}",
        headline=table.attrs["headline"],
        cautions=table.attrs["cautions"],
        plot=curves.intervals(names, table[key].tolist(), table[["low", "high"]].to_numpy().tolist(), NAMES[key]),
        runs=_runs_table(table),
        seeds=None if seeds is None else seeds_table(seeds),
    )
    return table
