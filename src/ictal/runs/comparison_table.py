"""The numbers of a comparison: each run's metrics, its differences from the first run, and the spread over seeds."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ictal.metrics.registry import COMPARISON, HEADLINE, Metric, shown_in
from ictal.metrics.statistics import difference_over_seeds, paired_difference
from ictal.metrics.summary import Metrics
from ictal.runs.comparison import Cell, CellRun, Choice, cell_name, chosen_cell, gained_and_lost
from ictal.runs.ranking import (
    ComparedRun,
    Method,
    Ranking,
    compared_value,
    methods_of,
    paired_values,
    telling_metrics,
    without_shared_folder,
)
from ictal.utils.spreadsheet import write_csv


def column_of(metric: Metric) -> str:
    """Return a metric's column in `comparison.csv`, which is also its name in `seeds.csv`."""
    return "mean_false_alarms_per_day" if metric.key == "false_alarms_per_day" else metric.key


def _row(metrics: Metrics, first: Metrics, ranked_by: Metric, n_comparisons: int) -> dict[str, Any]:
    """Return a run's columns of `comparison.csv`. Its differences are from the run `first`."""
    is_by_patient = metrics["mean"].get(ranked_by.key) is not None

    def values(shown: list[Metric]) -> dict[str, float | None]:
        return {column_of(metric): compared_value(metrics, metric.key) for metric in shown}

    def difference(name: str, key: str) -> dict[str, float]:
        columns = [name, f"{name}_low", f"{name}_high", f"{name}_p"]
        paired = paired_difference(paired_values(metrics, key), paired_values(first, key), n_comparisons)
        return dict(zip(columns, paired, strict=True))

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
            "chance_event_sensitivity": metrics["chance"]["sensitivity"],
            "chance_f1": metrics["chance"]["f1"],
            "chance_p_value": metrics["chance"]["p_value"],
            "seizures": events["seizures"],
            "found": events["found"],
            "budget_alarms": events["budget_alarms"],
            "all_false_alarms": events["false_alarms"],
            "scored_hours": events["hours"],
            "time_in_alarm": events["time_in_alarm"],
        }
    if "warnings" in metrics:
        row |= values(shown_in(COMPARISON, "alarm")) | {"chance_p_value": metrics["pooled"]["p_value"]}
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
            rows.append([method, column, len(indices), values[indices].mean(), values[indices].std(), *difference])
    columns = [
        "method",
        "figure",
        "seeds",
        "mean",
        "std",
        "difference",
        "difference_low",
        "difference_high",
        "difference_p",
    ]
    return pd.DataFrame(rows, columns=columns)


class Comparison:
    """All the numbers that a comparison stores and shows.

    Args:
        members: The runs that have a finished fold.
        choices: What each group of competing runs chose on its validation sets.
        missing: The cells of the runs that have no finished fold yet.

    Attributes:
        ranked_by: The metric that the column `difference` is of.
        runs: A row for each member.
        chosen: A row for each choice.
        rankings: For each question, its methods with the best first.
        table: The content of `comparison.csv`.
        seeds: The content of `seeds.csv`; empty unless the seed is varied and every run has results.
        gained_and_lost: The content of `gained_and_lost.csv`.
    """

    def __init__(self, members: Sequence[CellRun], choices: Sequence[Choice], missing: Sequence[Cell]) -> None:
        self.members = members
        self.choices = choices
        self.missing = missing
        self.ranked_by = telling_metrics([member.metrics for member in members])[0]
        cells = [member.cell for member in members]
        has_seeds = len({cell.get("seed") for cell in cells}) > 1 and not missing
        is_by_seed = has_seeds and len({cell_name(cell | {"seed": None}) for cell in cells}) > 1

        def first_beside(cell: Cell, question: str) -> CellRun:
            """Return the first run of a question; with several methods and seeds, the first with the cell's seed."""
            peers = [member for member in members if member.question == question]
            return next((peer for peer in peers if is_by_seed and peer.cell["seed"] == cell["seed"]), peers[0])

        n_comparisons = max(1, sum(first_beside(member.cell, member.question) is not member for member in members))

        def compared(cell: Cell, metrics: Metrics, question: str, **folders: str) -> ComparedRun:
            row = _row(metrics, first_beside(cell, question).metrics, self.ranked_by, n_comparisons)
            return ComparedRun(without_shared_folder(cell, cells), metrics, cell | row | folders, question)

        self.runs = []
        for cell, run, metrics, question, *_ in members:
            self.runs.append(
                compared(cell, metrics, question, run=cell.get("run", run.path.name))._replace(path=run.path)
            )
        self.chosen = []
        for choice in choices:
            folders = " ".join(member.run.path.name for member in choice.chosen.values())
            self.chosen.append(compared(chosen_cell(choice), choice.metrics, choice.among[0].question, runs=folders))
        self.rankings = []
        for question in dict.fromkeys(member.question for member in members):
            sides = ([run for run in runs if run.question == question] for runs in (self.runs, self.chosen))
            self.rankings.append(Ranking(*(methods_of(runs, has_seeds) for runs in sides)))
        self.table = pd.DataFrame([run.row for run in self.runs])
        self.seeds = over_seeds(cells, self.table) if has_seeds else pd.DataFrame()
        self.gained_and_lost = gained_and_lost(members)

    @property
    def members_by_name(self) -> dict[str, CellRun]:
        """Return the members by the names that tables and figures give them."""
        return {run.name: member for run, member in zip(self.runs, self.members, strict=True)}

    @property
    def methods(self) -> list[Method]:
        """Return every ranking's methods, each ranking's with the best first and its choices last."""
        return [method for ranking in self.rankings for method in ranking.methods + ranking.chosen]

    def write_tables(self, folder: Path) -> None:
        """Write `comparison.csv`, and each of the other CSV files that has rows. One without rows is removed."""
        chosen = pd.DataFrame([run.row for run in self.chosen])
        tables = {"comparison": self.table, "chosen": chosen, "seeds": self.seeds}
        for name, table in (tables | {"gained_and_lost": self.gained_and_lost}).items():
            if table.empty:
                (folder / f"{name}.csv").unlink(missing_ok=True)
            else:
                write_csv(folder / f"{name}.csv", table)
