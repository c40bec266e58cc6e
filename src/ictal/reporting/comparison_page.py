"""The table and the page of several runs."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ictal.core.errors import some
from ictal.core.spreadsheet import write_csv
from ictal.core.terminal import format_hours, format_share, format_table, format_value
from ictal.evaluation.chance import SIGNIFICANT
from ictal.evaluation.comparison import CHOSEN, Cell, Choice, Member, cell_name, chosen_cell, gained_and_lost, rivals
from ictal.evaluation.differences import Difference, paired_difference
from ictal.evaluation.stored_types import Metrics
from ictal.metrics.registry import AT_EQUAL_RATE
from ictal.reporting import run_figures
from ictal.reporting.page import embedded, write_page
from ictal.reporting.seeds import over_seeds, seeds_headline, seeds_table
from ictal.reporting.text import NAMES, Table, difference_text, fails_chance

_SHOWN = ("roc_auc", "balanced_accuracy", "accuracy")
_WARNINGS = ("alarm_sensitivity", "chance_sensitivity", "false_alarms_per_hour", "time_in_warning")
_MOST_NAMED = 3
_ENDINGS = ("", "_low", "_high", "_p")  # of a difference's columns
Row = Mapping[str, Any]


def _difference_columns(name: str, difference: Difference) -> dict[str, float]:
    return {name + ending: value for ending, value in zip(_ENDINGS, difference, strict=True)}


def _difference_in(row: Row, name: str) -> Difference:
    return Difference(*(row.get(name + ending, math.nan) for ending in _ENDINGS))


def _detection_columns(metrics: Metrics, first: Metrics, n_comparisons: int) -> dict[str, Any]:
    """SzCORE's means over people, then the counts of everyone together."""
    mean = metrics["mean"]
    events = metrics["events"]
    return {
        "event_sensitivity": mean["event_sensitivity"],
        "event_precision": mean["event_precision"],
        "mean_false_alarms_per_day": mean["false_alarms_per_day"],
        **_difference_columns(
            "found_difference", paired_difference(metrics, first, "event_sensitivity", n_comparisons)
        ),
        **_difference_columns(
            "rate_difference", paired_difference(metrics, first, "false_alarms_per_day", n_comparisons)
        ),
        AT_EQUAL_RATE: mean.get(AT_EQUAL_RATE),
        **{f"chance_{name}": value for name, value in metrics["chance"].items()},
        "seizures": events["seizures"],
        "found": events["found"],
        "budget_alarms": events["budget_alarms"],
        "all_false_alarms": events["false_alarms"],
        "scored_hours": events["hours"],
        "time_in_alarm": events["time_in_alarm"],
    }


def _row(metrics: Metrics, first: Metrics, key: str, n_comparisons: int) -> dict[str, Any]:
    """Means over patients where each has the figure; otherwise over all test windows."""
    is_by_patient = metrics["mean"].get(key) is not None
    figures = dict(metrics["pooled"])
    if is_by_patient:
        figures |= {name: value for name, value in metrics["mean"].items() if value is not None}
    low, high = metrics["interval"].get(key) or (None, None)
    row = {
        "task": metrics["task"],
        "split": f"{metrics['split']} (optimistic)" if metrics["optimistic"] else metrics["split"],
        **{name: figures.get(name) for name in _SHOWN},
        "event_f1": metrics["mean"].get("event_f1"),
        "compared": key,
        "over": "patients" if is_by_patient else "windows",
        "low": low,
        "high": high,
        **_difference_columns("difference", paired_difference(metrics, first, key, n_comparisons)),
    }
    if "events" in metrics:
        row |= _detection_columns(metrics, first, n_comparisons)
    if "warnings" in metrics:
        row |= {key: metrics["pooled"][key] for key in _WARNINGS}
    return row | {"parameters": metrics["parameters"], "training_s": metrics["training_s"]}


def _verdict(table: pd.DataFrame, at: int, column: str) -> str:
    """`table` holds one task's runs, whose differences are from the first."""
    difference = _difference_in(table.loc[at], column)
    if at == table.index[0] or math.isnan(difference.p_value):
        return ""
    side = "beyond" if difference.p_value < SIGNIFICANT else "within"
    first = table["name"].iloc[0]
    return (
        f" Its difference from {first} is {side} what the choice of patients explains (p = {difference.p_value:.2g})."
    )


def _contenders(runs: pd.DataFrame, key: str) -> pd.DataFrame:
    """The best by `key` first. No detector is in the running beside one that beats chance where it does not.

    Nor is it, on too few hours for equal false alarms, beside one that finds more seizures at no greater cost.
    """
    if "found" not in runs or runs["found"].isna().any():
        return runs.sort_values(key, ascending=False, kind="stable")
    if (runs["chance_p_value"].astype(float) < SIGNIFICANT).any():
        runs = runs[runs["chance_p_value"].astype(float) < SIGNIFICANT]
    if key != AT_EQUAL_RATE:
        is_beaten = [
            ((runs["found"] > own.found) & (runs["budget_alarms"] <= own.budget_alarms)).any()
            for own in runs.itertuples()
        ]
        runs = runs[~np.array(is_beaten)]
    return runs.sort_values([key, "event_f1"], ascending=False, kind="stable")


def _against_pooled(best: float, pooled: float) -> str:
    if format_value(pooled) == format_value(best) or pooled < best:
        return f" Pooled windows give no more: at most {format_value(pooled)}."
    return f" Pooled windows give up to {format_value(pooled)}, which the other splits did not match."


def _ranking(table: pd.DataFrame, key: str) -> str:
    """Of one task's runs."""
    honest = table[~table["split"].str.contains("optimistic")]
    ranked = honest if len(honest) else table
    if "seizures" in table and (ranked["seizures"] == 0).all() and ranked["scored_hours"].min() > 0:
        at = ranked["mean_false_alarms_per_day"].idxmin()
        fewest = f"{table['all_false_alarms'][at]:.0f} in {format_hours(table['scored_hours'][at])}"
        if ranked["mean_false_alarms_per_day"].nunique() == 1:
            return f"There were no seizures to find. All have the same false alarms: {fewest}."
        text = f"There were no seizures to find. The lowest rate of false alarms is that of {table['name'][at]}"
        return f"{text}: {fewest}.{_verdict(table, at, 'rate_difference')}"
    if ranked[key].isna().all():
        return "The test windows hold one class only, so these runs cannot be ranked."
    contenders = _contenders(ranked, key)
    at = contenders.index[0]
    best = table[key][at]
    is_leader = (contenders[key] == best) & (contenders["event_f1"].fillna(0) == contenders["event_f1"].fillna(0)[at])
    leaders = " and ".join(contenders["name"][is_leader].tolist()[:3])
    highest = "highest " if len(ranked) > 1 else ""
    text = f"The {highest}{NAMES[key]} is {format_value(best)}, from {leaders}"
    if best < ranked[key].max():
        text = (
            f"By seizures, false alarms and chance, the best is {leaders}, whose {NAMES[key]} is {format_value(best)}"
        )
    text += f" (split {table['split'][at]}).{_verdict(table, at, 'difference')}"
    if len(ranked) < len(table) and table.drop(honest.index)[key].notna().any():
        text += _against_pooled(best, table.drop(honest.index)[key].max())
    return text


def _headline(table: pd.DataFrame, chosen: pd.DataFrame, key: str, seeds: pd.DataFrame | None) -> str:
    """A detector and a predictor answer different questions, so each task has its own sentences."""
    has_one_task = table["task"].nunique() == 1
    if seeds is not None and has_one_task and not table["split"].str.contains("optimistic").any():
        sentences = [seeds_headline(seeds, key) or _ranking(table, key)]
    elif has_one_task:
        sentences = [_ranking(table, key)]
    else:
        sentences = [f"{task.capitalize()}: {_ranking(own, key)}" for task, own in table.groupby("task", sort=False)]
    for row in chosen.to_dict("records"):
        which = f" ({row['name']})" if len(chosen) > 1 else ""
        sentences.append(f"Chosen on each fold's validation side{which}, it is {format_value(row[key])}.")
    return " ".join(sentences)


def _cells(row: Row, is_first: bool) -> dict[str, Any]:
    """One run's, by title. None stands for an empty cell."""

    def difference(name: str) -> str | None:
        return None if is_first else difference_text(_difference_in(row, name)) or None

    cells: dict[str, Any] = {"task": row["task"], "split": row["split"]}
    if not pd.isna(row.get("scored_hours")):
        cells["event sensitivity"] = row["event_sensitivity"]
        cells["its difference"] = difference("found_difference")
        cells["event precision"] = row["event_precision"] if row["seizures"] else None
        cells["event F1"] = row["event_f1"] if row["seizures"] else None
        cells["F1 by chance"] = row["chance_f1"]
        cells[NAMES["p_value"]] = row["chance_p_value"]
        cells[NAMES[AT_EQUAL_RATE]] = row[AT_EQUAL_RATE]
        cells["false alarms a day"] = row["mean_false_alarms_per_day"]
        cells["their difference"] = difference("rate_difference")
        cells["in everyone's hours"] = f"{row['all_false_alarms']:.0f} in {format_hours(row['scored_hours'])}"
        cells["time in alarm"] = format_share(row["time_in_alarm"])
    cells |= {NAMES[key]: row[key] for key in _WARNINGS if key in row}
    cells |= {NAMES[key]: row[key] for key in _SHOWN}
    cells[f"difference in {NAMES[row['compared']]}"] = difference("difference")
    cells["its p"] = None if is_first else row["difference_p"]
    cells["parameters"] = None if pd.isna(row["parameters"]) else f"{row['parameters']:,.0f}"
    cells["training (s)"] = row["training_s"] or None
    return cells


def _runs_table(cells: list[Cell], table: pd.DataFrame) -> Table:
    """For the terminal and the page: what was varied, each difference with its interval, and no empty column."""
    is_first = ~table["task"].duplicated()
    rows = [_cells(row, first) for row, first in zip(table.to_dict("records"), is_first, strict=True)]
    shown = pd.DataFrame(rows).dropna(axis=1, how="all")
    shown = shown.drop(columns=[name for name in ("task", "split") if shown[name].nunique() == 1])
    shown = shown.astype(object).where(shown.notna(), "")
    leads = [[str(value) for value in cell.values()] for cell in cells]
    if "split" in cells[0] and "split" in shown:  # that column says it, and whether it is optimistic
        for lead, split in zip(leads, shown.pop("split"), strict=True):
            lead[list(cells[0]).index("split")] = split
    return [*cells[0], *shown], [lead + row for lead, row in zip(leads, shown.to_numpy().tolist(), strict=True)]


def _chosen_table(choices: Sequence[Choice]) -> Table:
    """Which run each fold chose."""
    rows = []
    for choice in choices:
        for fold, member in zip(choice.metrics["folds"], choice.chosen.values(), strict=True):
            by = NAMES[choice.by.removeprefix("mean_")]
            rows.append([member.name, fold["fold"], by, fold["validation"][choice.by]])
    return ["run", "fold", "chosen by", "on validation"], rows


def _cautions(names: list[str], metrics: list[Metrics]) -> list[str]:
    """The runs' limits, each once. One that holds for only some runs names them."""
    cautions = []
    limits = [list(filter(None, [fails_chance(own), *own["limits"]])) for own in metrics]
    for limit in dict.fromkeys(limit for own in limits for limit in own):
        holders = [name for name, own in zip(names, limits, strict=True) if limit in own]
        if len(holders) == len(names):
            cautions.append(limit)
        elif len(holders) <= _MOST_NAMED:
            cautions.append(f"{'; '.join(holders)}: {limit}")
        else:
            cautions.append(f"{len(holders)} of the runs: {limit}")
    return cautions


def _cautions_on_choosing(members: Sequence[Member], choices: Sequence[Choice]) -> list[str]:
    methods = {(member.metrics["task"], cell_name(member.cell | {"seed": None, "split": None})) for member in members}
    if len(methods) == len({task for task, _ in methods}):
        return []
    caution = "The best row was picked on test figures, which flatters it."
    if choices:
        caution += f" Report the row that was {CHOSEN}."
    elif rivals(members):
        caution += " With split.validation above 0, a row would be chosen without the test patients."
    return [caution]


def format_comparison(table: pd.DataFrame) -> str:
    header, rows = table.attrs["shown"]
    parts = [format_table(header, rows, table.attrs["n_keys"])]
    if "seeds" in table.attrs:
        parts.append(format_table(*seeds_table(pd.DataFrame(table.attrs["seeds"]))))
    answer = [table.attrs["headline"], *(f"  - {caution}" for caution in table.attrs["cautions"])]
    return "\n\n".join([*parts, "\n".join(answer)])


def _write_or_remove(path: Path, table: pd.DataFrame | None) -> None:
    if table is None or table.empty:
        path.unlink(missing_ok=True)
    else:
        write_csv(path, table)


def write_comparison(
    out: Path, members: Sequence[Member], choices: Sequence[Choice], missing: Sequence[Cell]
) -> pd.DataFrame:
    """Write the tables and the page, and return a row for each run. The `missing` ones have no figures yet."""
    metrics = [member.metrics for member in members]
    all_have_auc = all(len(own["classes"]) == 2 and own["mean"].get("roc_auc") is not None for own in metrics)
    key = "roc_auc" if all_have_auc else "accuracy"
    if all(own["mean"].get(AT_EQUAL_RATE) is not None for own in metrics):
        key = AT_EQUAL_RATE
    first_of_task = {own["task"]: own for own in reversed(metrics)}
    n_comparisons = max(1, len(members) - len(first_of_task))

    def row_of(own: Metrics) -> dict[str, Any]:
        return _row(own, first_of_task[own["task"]], key, n_comparisons)

    table = pd.DataFrame(
        [{**own.cell, **row_of(own.metrics), "run": own.cell.get("run", own.run.path.name)} for own in members]
    )
    chosen_rows = []
    for choice in choices:
        folders = " ".join(member.run.path.name for member in choice.chosen.values())
        chosen_rows.append({**chosen_cell(choice), **row_of(choice.metrics), "runs": folders})
    chosen = pd.DataFrame(chosen_rows)
    cells = [member.cell for member in members]
    seeds = over_seeds(cells, table) if len({cell.get("seed") for cell in cells}) > 1 and not missing else None
    write_csv(out / "comparison.csv", table)
    _write_or_remove(out / "chosen.csv", chosen)
    _write_or_remove(out / "seeds.csv", seeds)
    changed = gained_and_lost(members)
    _write_or_remove(out / "gained_and_lost.csv", changed)

    names = [member.name for member in members]
    chosen_cells = [chosen_cell(choice) for choice in choices]
    chosen_names = [cell_name({key: own for key, own in cell.items() if own != ""}) for cell in chosen_cells]
    both = pd.DataFrame(table.to_dict("records") + chosen_rows)
    headline = _headline(table.assign(name=names), chosen.assign(name=chosen_names), key, seeds)
    if all(map(fails_chance, metrics)):
        headline = f"None of these runs beats chance. {headline}"
    curves = {member.name: member.curve for member in members if member.curve}
    cautions = _cautions(names, metrics) + _cautions_on_choosing(members, choices)
    if missing:
        cautions.insert(0, f"Incomplete: no fold is finished of {some([cell_name(cell) for cell in missing], 3)}.")
    shown = _runs_table(cells + chosen_cells, both)
    bounds = both[["low", "high"]].to_numpy().tolist()
    write_page(
        out / "report.html",
        "comparison.html",
        title=f"Comparison: {out.resolve().name}",
        headline=headline,
        cautions=cautions,
        plot=embedded(run_figures.intervals)(names + chosen_names, both[key].tolist(), bounds, NAMES[key]),
        runs=shown,
        curves=embedded(run_figures.trade_offs)(curves) if curves else None,
        changed=(["run", "seizure", "patient", "recording", "onset (s)", "duration (s)"], changed.to_numpy().tolist()),
        chosen=_chosen_table(choices),
        seeds=None if seeds is None else seeds_table(seeds),
    )
    table.attrs.update(names=names, headline=headline, cautions=cautions, chosen=chosen_rows)
    table.attrs.update(shown=shown, n_keys=len(cells[0]))
    if seeds is not None:
        table.attrs["seeds"] = seeds.to_dict("records")
    return table
