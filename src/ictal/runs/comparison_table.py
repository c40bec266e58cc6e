"""The numbers of a comparison: each run's metrics, its differences from the first run, and the spread over seeds."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ictal.metrics.registry import AT_EQUAL_RATE, COMPARISON, HEADLINE, METRICS, Metric, shown_in
from ictal.metrics.statistics import SIGNIFICANT, difference_over_seeds, paired_difference
from ictal.metrics.summary import Metrics
from ictal.runs.comparison import Cell, CellRun, Choice, cell_name, chosen_cell, gained_and_lost
from ictal.utils.spreadsheet import write_csv


def column_of(metric: Metric) -> str:
    """Return a metric's column in `comparison.csv`, which is also its name in `seeds.csv`."""
    return "mean_false_alarms_per_day" if metric.key == "false_alarms_per_day" else metric.key


def compared_value(metrics: Metrics, metric: Metric, is_by_patient: bool) -> float | None:
    """Return the value that stands for a run in a comparison.

    Events are averaged over patients, as SzCORE does, and alarms are pooled. Windows are averaged over patients if
    `is_by_patient` and the patients have the metric, and are pooled otherwise.
    """
    mean = metrics["mean"].get(metric.key)
    if metric.level == "event" or (metric.level == "window" and is_by_patient and mean is not None):
        return mean
    return metrics["pooled"].get(metric.key)


def _row(metrics: Metrics, first: Metrics, ranked_by: Metric, n_comparisons: int) -> dict[str, Any]:
    """Return a run's columns of `comparison.csv`. Its differences are from `first`, the first run of its task."""
    is_by_patient = metrics["mean"].get(ranked_by.key) is not None

    def values(shown: list[Metric]) -> dict[str, float | None]:
        return {column_of(metric): compared_value(metrics, metric, is_by_patient) for metric in shown}

    def difference(name: str, key: str) -> dict[str, float]:
        columns = [name, f"{name}_low", f"{name}_high", f"{name}_p"]
        return dict(zip(columns, paired_difference(metrics, first, key, n_comparisons), strict=True))

    low, high = metrics["interval"].get(ranked_by.key) or (None, None)
    row: dict[str, Any] = {
        "task": metrics["task"],
        "split": f"{metrics['split']} (optimistic)" if metrics["optimistic"] else metrics["split"],
        **values(shown_in(COMPARISON, "window")),
        "event_f1": metrics["mean"].get("event_f1"),
        "compared": ranked_by.key,
        "over": "patients" if is_by_patient else "windows",
        "low": low,
        "high": high,
        **difference("difference", ranked_by.key),
    }
    if events := metrics.get("events"):
        row |= {
            **values(shown_in(HEADLINE, "event")),  # these stand before their differences, and the others after
            **difference("found_difference", "event_sensitivity"),
            **difference("rate_difference", "false_alarms_per_day"),
            **values(shown_in(COMPARISON, "event")),
            **{f"chance_{name}": value for name, value in metrics["chance"].items()},
            "seizures": events["seizures"],
            "found": events["found"],
            "budget_alarms": events["budget_alarms"],
            "all_false_alarms": events["false_alarms"],
            "scored_hours": events["hours"],
            "time_in_alarm": events["time_in_alarm"],
        }
    if "warnings" in metrics:
        row |= values(shown_in(COMPARISON, "alarm"))
    return row | {"parameters": metrics["parameters"], "training_s": metrics["training_s"]}


def over_seeds(cells: Sequence[Cell], runs: pd.DataFrame) -> pd.DataFrame:
    """Return `seeds.csv`: a row for each metric and method, with its difference from the first method.

    `runs` has a row of `comparison.csv` for each of `cells`, which must form a full grid.
    """
    rows_by_method = defaultdict(list)
    for index, cell in enumerate(cells):
        method = cell_name({key: value for key, value in cell.items() if key != "seed"})
        rows_by_method[method or "all seeds"].append(index)
    first_rows = next(iter(rows_by_method.values()))

    rows = []
    merits = [column_of(metric) for metric in shown_in(COMPARISON) if metric.key != "chance_sensitivity"]
    measured = runs.reindex(columns=merits).astype(float)
    for column, values in measured.dropna(axis=1, how="all").items():
        for method, indices in rows_by_method.items():
            difference = difference_over_seeds(values[indices].tolist(), values[first_rows].tolist())
            rows.append([method, column, len(indices), values[indices].mean(), values[indices].std(), *difference[:3]])
    columns = ["method", "figure", "seeds", "mean", "std", "difference", "difference_low", "difference_high"]
    return pd.DataFrame(rows, columns=columns)


def contenders(runs: pd.DataFrame, ranked_by: Metric) -> pd.DataFrame:
    """Return those rows of `comparison.csv` that may be called the best, the best first.

    A detector that does not beat chance is passed over if another does. Where there are too few hours to compare at
    equal false alarms, so is a detector that detects fewer seizures than another, with at least as many false alarms.
    """
    columns = [column_of(ranked_by)]
    if "found" in runs and runs["found"].notna().all():
        columns.append("event_f1")
        is_above_chance = runs["chance_p_value"].astype(float) < SIGNIFICANT
        if is_above_chance.any():
            runs = runs[is_above_chance]
        if ranked_by.key != AT_EQUAL_RATE:
            is_unbeaten = [
                not ((runs["found"] > run.found) & (runs["budget_alarms"] <= run.budget_alarms)).any()
                for run in runs.itertuples()
            ]
            runs = runs[is_unbeaten]
    return runs.sort_values(columns, ascending=not ranked_by.higher_is_better, kind="stable")


class ComparedRun(NamedTuple):
    """One row of a comparison: a run, or the runs that the folds chose on their validation sets.

    Attributes:
        cell: The config values that set it apart from the others.
        metrics: The content of its `metrics.json`.
        row: Its line of `comparison.csv` or `chosen.csv`, by column.
    """

    cell: Cell
    metrics: Metrics
    row: dict[str, Any]

    @property
    def name(self) -> str:
        """Return the cell in words, as in "transform=sst, seed=1"."""
        return cell_name({key: value for key, value in self.cell.items() if value != ""})


def _ranking_metric(runs: Sequence[Metrics]) -> Metric:
    """Return the most telling metric that every run has."""
    if all(metrics["mean"].get(AT_EQUAL_RATE) is not None for metrics in runs):
        return METRICS[AT_EQUAL_RATE]
    if all(len(metrics["classes"]) == 2 and metrics["mean"].get("roc_auc") is not None for metrics in runs):
        return METRICS["roc_auc"]
    return METRICS["accuracy"]


class Comparison:
    """All the numbers that a comparison stores and shows.

    Args:
        members: The runs that have a finished fold.
        choices: What each group of rival runs chose on its validation sets.
        missing: The cells of the runs that have no finished fold yet.

    Attributes:
        ranked_by: The metric that ranks the runs, and that the column `difference` is of.
        runs: A row for each member.
        chosen: A row for each choice.
        table: The content of `comparison.csv`.
        seeds: The content of `seeds.csv`; empty unless the seed is varied and every run has results.
        gained_and_lost: The content of `gained_and_lost.csv`.
    """

    def __init__(self, members: Sequence[CellRun], choices: Sequence[Choice], missing: Sequence[Cell]) -> None:
        self.members = members
        self.choices = choices
        self.missing = missing
        self.ranked_by = _ranking_metric([member.metrics for member in members])
        first_of_task = {member.metrics["task"]: member.metrics for member in reversed(members)}
        n_comparisons = max(1, len(members) - len(first_of_task))

        def compared(cell: Cell, metrics: Metrics, **folders: str) -> ComparedRun:
            row = _row(metrics, first_of_task[metrics["task"]], self.ranked_by, n_comparisons)
            return ComparedRun(cell, metrics, cell | row | folders)

        self.runs = [compared(cell, metrics, run=cell.get("run", run.path.name)) for cell, run, metrics, *_ in members]
        self.chosen = []
        for choice in choices:
            folders = " ".join(member.run.path.name for member in choice.chosen.values())
            self.chosen.append(compared(chosen_cell(choice), choice.metrics, runs=folders))
        self.table = pd.DataFrame([run.row for run in self.runs])
        cells = [member.cell for member in members]
        has_seeds = len({cell.get("seed") for cell in cells}) > 1 and not missing
        self.seeds = over_seeds(cells, self.table) if has_seeds else pd.DataFrame()
        self.gained_and_lost = gained_and_lost(members)

    def write_tables(self, folder: Path) -> None:
        """Write `comparison.csv`, and each of the other CSV files that has rows. One without rows is removed."""
        chosen = pd.DataFrame([run.row for run in self.chosen])
        tables = {"comparison": self.table, "chosen": chosen, "seeds": self.seeds}
        for name, table in (tables | {"gained_and_lost": self.gained_and_lost}).items():
            if table.empty:
                (folder / f"{name}.csv").unlink(missing_ok=True)
            else:
                write_csv(folder / f"{name}.csv", table)
