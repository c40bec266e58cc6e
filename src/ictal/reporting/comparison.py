"""A comparison of runs as sentences and tables, for the terminal and for its page."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ictal.metrics.registry import COMPARISON, METRICS, Metric, shown_in
from ictal.metrics.statistics import SIGNIFICANT
from ictal.reporting.figures import curves
from ictal.reporting.figures.plot import Plot
from ictal.reporting.page import write_page
from ictal.reporting.run_summary import fails_chance
from ictal.reporting.run_tables import count_in_hours
from ictal.reporting.table import Estimate, Row, Table
from ictal.runs.comparison import CHOSEN, cell_name, rivals
from ictal.runs.comparison_table import ComparedRun, Comparison, column_of, contenders
from ictal.utils.errors import join_some
from ictal.utils.terminal import format_share, format_value

_MOST_NAMED = 3


def difference_in(row: Row, column: str = "difference") -> Estimate:
    """Return a difference with its interval, from its columns in a row of `comparison.csv` or `seeds.csv`."""
    return Estimate(row.get(column), (row.get(f"{column}_low"), row.get(f"{column}_high")), is_difference=True)


def _over_patients(runs: pd.DataFrame, index: int, column: str) -> str:
    """Return the sentence on whether a run's difference from the first of `runs` is significant."""
    p_value = runs[f"{column}_p"][index]
    if index == runs.index[0] or pd.isna(p_value):
        return ""
    side = "beyond" if p_value < SIGNIFICANT else "within"
    first = runs["name"].iloc[0]
    return f" Its difference from {first} is {side} what the choice of patients explains (p = {p_value:.2g})."


def _against_pooled(best: float, pooled: float) -> str:
    if format_value(pooled) == format_value(best) or pooled < best:
        return f" Pooled windows give no more: at most {format_value(pooled)}."
    return f" Pooled windows give up to {format_value(pooled)}, which the other splits did not match."


def _ranking(runs: pd.DataFrame, metric: Metric) -> str:
    """Return the sentences on the best of one task's runs. An optimistic split is ranked only if all splits are."""
    is_optimistic = runs["split"].str.contains("optimistic")
    ranked = runs if is_optimistic.all() else runs[~is_optimistic]
    if "seizures" in runs and (ranked["seizures"] == 0).all() and ranked["scored_hours"].min() > 0:
        index = ranked["mean_false_alarms_per_day"].idxmin()
        fewest = count_in_hours(runs["all_false_alarms"][index], runs["scored_hours"][index])
        if ranked["mean_false_alarms_per_day"].nunique() == 1:
            return f"There were no seizures to find. All have the same false alarms: {fewest}."
        text = f"There were no seizures to find. The lowest rate of false alarms is that of {runs['name'][index]}"
        return f"{text}: {fewest}.{_over_patients(runs, index, 'rate_difference')}"
    if ranked[metric.key].isna().all():
        return "The test windows hold one class only, so these runs cannot be ranked."

    best_first = contenders(ranked, metric)
    index = best_first.index[0]
    best = runs[metric.key][index]
    event_f1 = best_first["event_f1"].fillna(0)
    is_leader = (best_first[metric.key] == best) & (event_f1 == event_f1[index])
    leaders = " and ".join(best_first["name"][is_leader].tolist()[:_MOST_NAMED])
    value = f"{metric.title} is {metric.format(best)}"
    text = f"The {'highest ' if len(ranked) > 1 else ''}{value}, from {leaders}"
    if best < ranked[metric.key].max():
        text = f"By seizures, false alarms and chance, the best is {leaders}, whose {value}"
    text += f" (split {runs['split'][index]}).{_over_patients(runs, index, 'difference')}"
    if (pooled := runs.drop(ranked.index)[metric.key]).notna().any():
        text += _against_pooled(best, pooled.max())
    return text


def _over_seeds(row: Row) -> str:
    """Return whether a row's difference in `seeds.csv` is "beyond" or "within" the seeds' spread, if that is known."""
    if pd.isna(row["difference_low"]):
        return ""
    return "beyond" if row["difference_low"] > 0 or row["difference_high"] < 0 else "within"


def seeds_headline(seeds: pd.DataFrame, metric: Metric) -> str | None:
    """Return the sentences on the method with the highest mean over seeds, or None if no method has the metric."""
    rows = [row for row in seeds.to_dict("records") if row["figure"] == column_of(metric) and pd.notna(row["mean"])]
    if not rows:
        return None
    best = max(rows, key=lambda row: row["mean"])
    value = f"{metric.title} is {Estimate(best['mean'], deviation=best['std'], format=metric.format)}"
    if len(rows) == 1:
        return f"Over {best['seeds']} seeds, {value}."
    text = f"Over {best['seeds']} seeds, the highest {value}, from {best['method']}."
    other = max(rows[1:], key=lambda row: row["mean"])  # differences are known from the first method only
    if side := _over_seeds(other):
        text += f" The difference between {other['method']} and {rows[0]['method']} is {side} the spread over seeds."
        text += " Only the test over patients, in the table of runs, can call it real."
    return text


def _headline(comparison: Comparison) -> str:
    """Return the comparison's result. A detector and a predictor answer different questions, and are ranked apart."""
    metric = comparison.ranked_by
    runs = comparison.table.assign(name=[run.name for run in comparison.runs])
    if runs["task"].nunique() > 1:
        sentences = [
            f"{task.capitalize()}: {_ranking(rows, metric)}" for task, rows in runs.groupby("task", sort=False)
        ]
    elif runs["split"].str.contains("optimistic").any():
        sentences = [_ranking(runs, metric)]
    else:
        sentences = [seeds_headline(comparison.seeds, metric) or _ranking(runs, metric)]
    for run in comparison.chosen:
        which = f" ({run.name})" if len(comparison.chosen) > 1 else ""
        sentences.append(f"Chosen on each fold's validation side{which}, it is {metric.format(run.row[metric.key])}.")
    if all(fails_chance(run.metrics) for run in comparison.runs):
        sentences.insert(0, "None of these runs beats chance.")
    return " ".join(sentences)


def _cautions(comparison: Comparison) -> list[str]:
    """Return each of the runs' caveats once, and the comparison's own. A caveat of only some runs names them."""
    runs = comparison.runs
    cautions = []
    if missing := [cell_name(cell) for cell in comparison.missing]:
        cautions.append(f"Incomplete: no fold is finished of {join_some(missing, _MOST_NAMED)}.")

    holders: dict[str, list[str]] = {}
    for run in runs:
        for caveat in filter(None, [fails_chance(run.metrics), *run.metrics["limits"]]):
            holders.setdefault(caveat, []).append(run.name)
    for caveat, names in holders.items():
        whose = "; ".join(names) if len(names) <= _MOST_NAMED else f"{len(names)} of the runs"
        cautions.append(caveat if len(names) == len(runs) else f"{whose}: {caveat}")

    methods = {(run.metrics["task"], cell_name(run.cell | {"seed": None, "split": None})) for run in runs}
    if len(methods) > len({task for task, _ in methods}):
        cautions.append("The best row was picked on test figures, which flatters it.")
        if comparison.chosen:
            cautions[-1] += f" Report the row that was {CHOSEN}."
        elif rivals(comparison.members):
            cautions[-1] += " With split.validation above 0, a row would be chosen without the test patients."
    return cautions


def _run_cells(run: ComparedRun, ranked_by: Metric, is_first: bool) -> Row:
    """Return one row of the table of runs. The first run of a task has no differences."""
    row = {column: value for column, value in run.row.items() if pd.notna(value)}
    if is_first:
        row = {column: value for column, value in row.items() if "difference" not in column}
    if row.get("seizures") == 0:  # an F1 of 0 would read as a failure
        row |= {"event_precision": None, "event_f1": None}
    false_alarms = count_in_hours(row["all_false_alarms"], row["scored_hours"]) if "scored_hours" in row else None
    following: dict[str, Row] = {
        "event_sensitivity": {"its difference": difference_in(row, "found_difference")},
        "event_f1": {"F1 by chance": row.get("chance_f1"), METRICS["p_value"].title: row.get("chance_p_value")},
        "false_alarms_per_day": {
            "their difference": difference_in(row, "rate_difference"),
            "in everyone's hours": false_alarms,
            "time in alarm": Estimate(row.get("time_in_alarm"), format=format_share),
        },
    }

    cells: Row = {key: str(value) for key, value in run.cell.items()} | {"task": row["task"], "split": row["split"]}
    for metric in shown_in(COMPARISON):
        cells[metric.title] = Estimate(row.get(column_of(metric)), format=metric.format)
        cells |= following.get(metric.key, {})
    return cells | {
        f"difference in {ranked_by.title}": difference_in(row),
        "its p": row.get("difference_p"),
        "parameters": Estimate(row.get("parameters"), format="{:,.0f}".format),
        "training (s)": row["training_s"] or None,
    }


def _runs_table(comparison: Comparison) -> Table:
    """Return a row for each run and each choice. The task and the split are shown where they differ."""
    rows = []
    tasks = set()
    for run in comparison.runs + comparison.chosen:
        rows.append(_run_cells(run, comparison.ranked_by, is_first=run.metrics["task"] not in tasks))
        tasks.add(run.metrics["task"])
    varied = comparison.runs[0].cell
    alike = [title for title in ("task", "split") if title not in varied and len({row[title] for row in rows}) == 1]
    return Table(rows, n_lead=len(varied), unknown="").without(alike)


def seeds_table(seeds: pd.DataFrame) -> Table:
    """Return the rows of `seeds.csv` as a table. The first method has no differences."""
    by_column = {column_of(metric): metric for metric in METRICS.values()}
    rows = []
    for row in seeds.to_dict("records"):
        metric = by_column[row["figure"]]
        spread = Estimate(row["mean"], deviation=row["std"], format=metric.format)
        cells: dict[str, Any] = {"metric": metric.title, "method": row["method"]}
        cells[f"mean ± s.d. of {row['seeds']} seeds"] = spread
        if row["method"] != seeds["method"][0]:
            cells |= {"difference (95 % interval)": difference_in(row), "the seeds' spread": _over_seeds(row)}
        rows.append(cells)
    return Table(rows)


def _chosen_table(comparison: Comparison) -> Table:
    """Return a row for each fold of each choice, with the run that it chose."""
    rows = []
    for choice in comparison.choices:
        title = METRICS[choice.by.removeprefix("mean_")].title
        for fold, member in zip(choice.metrics["folds"], choice.chosen.values(), strict=True):
            value = fold["validation"][choice.by]
            rows.append({"run": member.name, "fold": fold["fold"], "chosen by": title, "on validation": value})
    return Table(rows)


def write_comparison_page(folder: Path, comparison: Comparison) -> str:
    """Write the comparison's `report.html`, and return its summary for the terminal."""
    runs = comparison.runs + comparison.chosen
    headline = _headline(comparison)
    cautions = _cautions(comparison)
    tables = {"runs": _runs_table(comparison), "seeds": seeds_table(comparison.seeds)}
    values = [run.row[comparison.ranked_by.key] for run in runs]
    bounds = [(run.row["low"], run.row["high"]) for run in runs]
    dots = partial(curves.dots, [run.name for run in runs], values, bounds, comparison.ranked_by.title)
    detectors = {member.name: member.curve for member in comparison.members if member.curve}
    trade_off = partial(curves.trade_off_of_runs, detectors)
    changed = comparison.gained_and_lost.rename(columns={"onset_s": "onset (s)", "duration_s": "duration (s)"})
    write_page(
        folder / "report.html",
        "comparison.html",
        title=f"Comparison: {folder.resolve().name}",
        headline=headline,
        cautions=cautions,
        dots=Plot("With 95 % intervals by bootstrap over patients", dots),
        trade_off=Plot("At every threshold, in hindsight. A star is the run's own.", trade_off) if detectors else None,
        gained_and_lost=Table(changed.to_dict("records")),
        chosen=_chosen_table(comparison),
        **tables,
    )
    answer = "\n".join([headline, *(f"  - {caution}" for caution in cautions)])
    return "\n\n".join([*(str(table) for table in tables.values() if table), answer])
