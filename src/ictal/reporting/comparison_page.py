"""The table and the page of several runs."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ictal.base.spreadsheet import write_csv
from ictal.base.terminal import format_hours, format_value
from ictal.evaluation.differences import Difference, false_alarms_difference, paired_difference
from ictal.reporting import curves
from ictal.reporting.page import write_page
from ictal.reporting.wording import NAMES, Metrics, Table, interval_text
from ictal.runs.run import Run

_SHOWN = ("roc_auc", "balanced_accuracy", "accuracy")


def _difference_columns(name: str, difference: Difference) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), difference, strict=True))


def _detection_columns(metrics: Metrics, first: Metrics) -> dict[str, Any]:
    if not (found := metrics.get("detections")):
        return {}
    return {
        "seizures_found": found["sensitivity"],
        **_difference_columns("found_difference", paired_difference(metrics, first, "event_sensitivity")),
        **{key: found[key] for key in ("false_alarms", "hours", "false_alarms_per_day")},
        **_difference_columns("false_alarms_difference", false_alarms_difference(metrics, first)),
    }


def _row(metrics: Metrics, first: Metrics, key: str) -> dict[str, Any]:
    """Means over patients where each has the figure; otherwise over all test windows."""
    by_patient = metrics["mean"].get(key) is not None
    known = {name: value for name, value in metrics["mean"].items() if by_patient and value is not None}
    figures = metrics["pooled"] | known
    low, high = metrics["interval"].get(key) or (None, None)
    return {
        "split": metrics["split"] + " (optimistic)" * metrics["optimistic"],
        **{name: figures.get(name) for name in (*_SHOWN, "event_f1")},
        "compared": key,
        "over": "patients" if by_patient else "windows",
        "low": low,
        "high": high,
        **_difference_columns("difference", paired_difference(metrics, first, key)),
        **_detection_columns(metrics, first),
        "parameters": metrics["parameters"],
        "training_s": metrics["training_s"],
    }


def _verdict(row: Mapping[str, Any], name: str, first: str) -> str:
    if math.isnan(row[f"{name}_low"]):
        return ""
    is_clear = not row[f"{name}_low"] <= 0 <= row[f"{name}_high"]
    return f" Its difference from {first} is {'beyond' if is_clear else 'within'} what chance explains."


def _headline(table: pd.DataFrame, names: list[str], key: str) -> str:
    honest = table[~table["split"].str.contains("optimistic")]
    ranked = honest if len(honest) else table
    if "false_alarms" in table and ranked["seizures_found"].isna().all() and ranked["hours"].min() > 0:
        at = ranked["false_alarms_per_day"].idxmin()
        text = f"There were no seizures to find. The fewest false alarms are {table['false_alarms'][at]:.0f} in "
        text += f"{format_hours(table['hours'][at])}, from {names[at]}."
        return text + _verdict(table.loc[at], "false_alarms_difference", names[0]) * (at != 0)
    if ranked[key].isna().all():
        return "The test windows hold one class only, so these runs cannot be ranked."
    at = ranked[key].idxmax()
    text = f"The highest {NAMES[key]} is {format_value(table[key][at])}, from {names[at]} (split {table['split'][at]})."
    text += _verdict(table.loc[at], "difference", names[0]) * (at != 0)
    if 0 < len(honest) < len(table):
        pooled = format_value(table.drop(honest.index)[key].max())
        text += f" Pooled windows give {pooled}, which new patients will not match."
    return text


def readable(table: pd.DataFrame) -> Table:
    """For the terminal and the page: each difference with its interval, and no empty column."""

    def difference(row: Mapping[str, Any], name: str) -> str | None:
        if row is rows[0] or pd.isna(row.get(name)):
            return None
        interval = interval_text([None if pd.isna(row[end]) else row[end] for end in (f"{name}_low", f"{name}_high")])
        return "+" * (row[name] >= 0.001) + format_value(row[name]) + f" ({interval})" * bool(interval)

    def cells(row: Mapping[str, Any]) -> dict[str, Any]:
        has_hours = row.get("hours", 0) >= 1
        return {
            "split": row["split"] if table["split"].nunique() > 1 else None,
            "seizures found": row.get("seizures_found"),
            "difference in seizures": difference(row, "found_difference"),
            "false alarms": f"{row['false_alarms']:.0f} in {format_hours(row['hours'])}"
            if row.get("hours", 0) > 0
            else None,
            "a day": row["false_alarms_per_day"] if has_hours else None,
            "difference a day": difference(row, "false_alarms_difference") if has_hours else None,
            **{NAMES[key]: row[key] for key in _SHOWN},
            f"difference in {NAMES[row['compared']]}": difference(row, "difference"),
            "parameters": None if pd.isna(row["parameters"]) else f"{row['parameters']:,.0f}",
            "training (s)": row["training_s"] or None,
        }

    rows = table.to_dict("records")
    shown = pd.DataFrame(map(cells, rows), index=table.attrs["names"]).dropna(axis=1, how="all")
    return ["run", *shown], shown.astype(object).where(shown.notna(), "").reset_index().to_numpy().tolist()


def write_comparison(out: Path, cells: list[dict[str, Any]], runs: list[Run]) -> pd.DataFrame:
    metrics = [run.metrics for run in runs]
    key = "roc_auc" if all(len(m["classes"]) == 2 and m["mean"].get("roc_auc") for m in metrics) else "accuracy"
    names = [", ".join(f"{name}={value}" for name, value in cell.items()) for cell in cells]
    shown = [{k: str(v) if isinstance(v, list | tuple | dict) else v for k, v in cell.items()} for cell in cells]
    table = pd.DataFrame(
        {**c, **_row(m, metrics[0], key), "run": r.path.name} for c, m, r in zip(shown, metrics, runs, strict=True)
    )
    table.attrs["names"] = names
    write_csv(out / "comparison.csv", table)
    cautions = dict.fromkeys(limit for m in metrics for limit in m["limits"])
    write_page(
        out / "report.html",
        "comparison.html",
        title=f"Comparison: {out.resolve().name}",
        headline=_headline(table, names, key),
        cautions=[*cautions, "The best row was picked on test figures, so its own figure is a little high."],
        plot=curves.intervals(names, table[key].tolist(), table[["low", "high"]].to_numpy().tolist(), NAMES[key]),
        runs=readable(table),
    )
    return table
