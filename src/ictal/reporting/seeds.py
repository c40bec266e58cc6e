"""A comparison that varies the seed: each method's mean and spread, and its difference from the first method."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ictal.core.terminal import format_value
from ictal.evaluation.comparison import cell_name
from ictal.evaluation.differences import Difference, difference_over_seeds
from ictal.metrics.registry import AT_EQUAL_RATE
from ictal.reporting.text import NAMES, Table, difference_text

_FIGURES = {
    AT_EQUAL_RATE: NAMES[AT_EQUAL_RATE],
    "event_sensitivity": NAMES["event_sensitivity"],
    "event_precision": NAMES["event_precision"],
    "event_f1": NAMES["event_f1"],
    "mean_false_alarms_per_day": NAMES["false_alarms_per_day"],
    "roc_auc": NAMES["roc_auc"],
    "balanced_accuracy": NAMES["balanced_accuracy"],
    "accuracy": NAMES["accuracy"],
}


def over_seeds(cells: Sequence[dict[str, Any]], runs: pd.DataFrame) -> pd.DataFrame:
    """`seeds.csv`: a row per method and figure. `runs` has a row for each of `cells`, which form a full grid."""
    rows_by_method = defaultdict(list)
    for at, cell in enumerate(cells):
        method = cell_name({key: value for key, value in cell.items() if key != "seed"})
        rows_by_method[method or "all seeds"].append(at)
    first_rows = next(iter(rows_by_method.values()))

    rows = []
    for figure in _FIGURES:
        if figure not in runs or runs[figure].isna().all():
            continue
        values = runs[figure].astype(float)
        for method, own in rows_by_method.items():
            difference = difference_over_seeds(values[own].tolist(), values[first_rows].tolist())
            rows.append([method, figure, len(own), values[own].mean(), values[own].std(), *difference[:3]])
    columns = ["method", "figure", "seeds", "mean", "std", "difference", "difference_low", "difference_high"]
    return pd.DataFrame(rows, columns=columns)


def _difference(row: Any) -> Difference:
    return Difference(row.difference, row.difference_low, row.difference_high)


def _spread_text(row: Any) -> str:
    return f"{format_value(row.mean)} ± {format_value(row.std)}"


def _verdict(difference: Difference) -> str:
    if math.isnan(difference.low):
        return ""
    return "beyond" if difference.low > 0 or difference.high < 0 else "within"


def seeds_table(seeds: pd.DataFrame) -> Table:
    has_one_method = seeds["method"].nunique() == 1
    rows = []
    for row in seeds.itertuples():
        cells = [_FIGURES[row.figure], row.method, _spread_text(row)]
        if row.method != seeds["method"][0]:
            cells += [difference_text(_difference(row)), _verdict(_difference(row))]
        elif not has_one_method:
            cells += ["", ""]
        rows.append(cells)
    header = ["figure", "method", f"mean ± s.d. of {seeds['seeds'][0]} seeds"]
    if not has_one_method:
        header += ["difference (95 % interval)", "the seeds' spread"]
    return header, rows


def seeds_headline(seeds: pd.DataFrame, figure: str) -> str | None:
    """About the method that is best at `figure`; None if no method has it."""
    rows = list(seeds[seeds["figure"] == figure].dropna(subset="mean").itertuples())
    if not rows:
        return None
    best = max(rows, key=lambda row: row.mean)
    if len(rows) == 1:
        return f"Over {best.seeds} seeds, {_FIGURES[figure]} is {_spread_text(best)}."
    text = f"Over {best.seeds} seeds, the highest {_FIGURES[figure]} is {_spread_text(best)}, from {best.method}."
    other = max(rows[1:], key=lambda row: row.mean)  # differences are known from the first method only
    if verdict := _verdict(_difference(other)):
        text += f" The difference between {other.method} and {rows[0].method} is {verdict} the spread over seeds."
        text += " Only the test over patients, in the table of runs, can call it real."
    return text
