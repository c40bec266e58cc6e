"""A comparison of runs as a verdict and tables, for the terminal and for its page."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from urllib.parse import quote

import pandas as pd
from markupsafe import Markup

from ictal.metrics.registry import COMPARISON, METRICS, PAPER, Metric, shown_in
from ictal.metrics.statistics import LEAST_PATIENTS, SIGNIFICANT, Difference
from ictal.reporting.figures import curves
from ictal.reporting.figures.plot import Plot
from ictal.reporting.page import write_page
from ictal.reporting.run_summary import all_caveats, caveat_lines, title_lines
from ictal.reporting.run_tables import is_supported
from ictal.reporting.table import Cells, Estimate, Table
from ictal.runs.comparison_caveats import comparison_caveats
from ictal.runs.comparison_table import Comparison
from ictal.runs.ranking import Method, Ranking
from ictal.utils.terminal import format_count, format_p_value, is_verbose, short_name

_BESIDE_THE_RANKING = ("event_sensitivity", "false_alarms_per_day", "alarm_sensitivity", "false_alarms_per_hour")
_MOST_LINES = 17  # with a blank line and the report's path, that is under 20
_MOST_WORDS = 142


def estimate(method: Method, metric: Metric, with_interval: bool = False) -> Estimate:
    """Return a method's metric. Over several seeds it is their mean and standard deviation, and has no interval."""
    values = method.values(metric.key)
    interval = method.interval(metric.key) if with_interval else None
    return Estimate(values.mean(), interval, values.std() if len(values) > 1 else None, format=metric.format)


def _signed(difference: Difference, metric: Metric) -> Estimate:
    return Estimate(difference.mean, (difference.low, difference.high), is_difference=True, format=metric.format)


def verdict(ranking: Ranking) -> str:
    """Return the sentence that holds the best method against the runner-up; empty if there is only one method."""
    if len(ranking.methods) < 2:
        return ""
    best, second, *_ = ranking.methods
    difference = ranking.difference(best, second)
    over_units = ranking.over_units(best, second)
    n_units = len(best.paired_values(ranking.metric.key))
    tests = f"p = {over_units.p_value:.2g} over {format_count(n_units, ranking.unit)}"
    if n_units < LEAST_PATIENTS:
        tests += ", too few to tell"
    if pd.notna(ranking.over_seeds(best, second).p_value):  # all seeds test the same subjects, so both tests must agree
        tests = f"p = {difference.p_value:.2g} over {len(best.runs)} seeds, and {tests}"

    if flaw := ranking.passed_over(second):
        claim = f"{best.name} ranks first, because {second.name} {flaw}"
    elif over_units.p_value < SIGNIFICANT and ranking.units_favour(second, best):
        claim = f"{best.name} ranks first by its mean, but the test over {ranking.unit}s favours {second.name}"
    elif max(difference.p_value, over_units.p_value) < SIGNIFICANT:
        claim = f"{best.name} is better than the runner-up, {second.name}"
    else:
        claim = f"{best.name} ranks first, but is not distinguishable from {second.name}"
    return f"{claim}. Difference in {ranking.metric.title}: {_signed(difference, ranking.metric)}, {tests}."


def what_was_tested(ranking: Ranking) -> str:
    """Return the task and what was tested. A split or a horizon is named only if all runs share it."""
    first, *others = (title_lines(method.runs[0].metrics) for method in ranking.methods)
    task, _, tested = first[0].partition(": ")
    if recordings := ranking.methods[0].runs[0].metrics.get("per_recording"):  # the runs' windows may differ
        tested = format_count(len(recordings), "recording")
    if not all(lines[0].startswith(f"{task}:") for lines in others):
        task = task.partition(",")[0]
    return ". ".join([f"{task}: {tested}", *(line for line in first[1:] if all(line in lines for lines in others))])


def ranking_rows(ranking: Ranking, with_interval: bool = True) -> list[tuple[Method, Cells]]:
    """Return each method with its metric and its difference from the best. The choices on validation come last."""
    rows = []
    for method in ranking.methods + ranking.chosen:
        row: Cells = {"run": method.name, ranking.metric.title: estimate(method, ranking.metric, with_interval)}
        row |= {"difference from the best": None, "p": None}
        if any(method is other for other in ranking.methods[1:]):
            difference = ranking.difference(method, ranking.methods[0])
            row["difference from the best"] = _signed(difference, ranking.metric)
            row["p"] = Estimate(difference.p_value, format=format_p_value)
        rows.append((method, row))
    return rows


def seizure_cells(method: Method, for_paper: bool) -> Cells:
    """Return a method's event or alarm metrics by their titles, and its chance level. A paper gets intervals too."""
    shown = [
        metric
        for metric in shown_in(PAPER if for_paper else COMPARISON, "event", "alarm")
        if is_supported(method.runs[0].metrics, metric)
    ]
    in_alarm = METRICS["time_in_alarm"]
    return {metric.title: estimate(method, metric, for_paper) for metric in shown} | {
        f"{in_alarm.title} (pooled)": Estimate(method.column(in_alarm.key).mean(), format=in_alarm.format),
        f"{METRICS['event_f1'].title} by chance": method.column("chance_f1").mean(),
        METRICS["p_value"].title: Estimate(method.column("chance_p_value").max(), format=format_p_value),
    }


def window_cells(method: Method, for_paper: bool) -> Cells:
    """Return a method's window metrics by their titles, and its cost. A paper gets more, each with its deviation."""
    cells: Cells = {}
    for metric in shown_in(PAPER if for_paper else COMPARISON, "window"):
        cells[metric.title] = estimate(method, metric)
        if for_paper:
            cells[metric.title].deviation = method.deviation(metric.key)
    parameters = Estimate(method.column("parameters").mean(), format="{:,.0f}".format)
    return cells | {"parameters": parameters, "training (s)": method.column("training_s").mean() or None}


def metric_tables(comparison: Comparison, name_of: Callable[[Method], str], for_paper: bool) -> tuple[Table, Table]:
    """Return a table of `seizure_cells`, for the methods that count seizures, and one of `window_cells`."""
    counting = [method for method in comparison.methods if "counts" in method.runs[0].metrics]
    seizures = [{"run": name_of(method)} | seizure_cells(method, for_paper) for method in counting]
    windows = [{"run": name_of(method)} | window_cells(method, for_paper) for method in comparison.methods]
    return Table(seizures, unknown=""), Table(windows, unknown="")


def format_comparison(comparison: Comparison) -> str:
    """Return the verdict, as many of the best rows as fit one screen, and the gravest caveats."""
    opening = []
    narrow = []
    wide = []
    for ranking in comparison.rankings:
        if len(ranking.methods) > 1 or len(comparison.rankings) == 1:
            opening += [what_was_tested(ranking), verdict(ranking)]
        for method, row in ranking_rows(ranking, with_interval=False):
            narrow.append(row)
            wide.append(row | {METRICS[key].title: estimate(method, METRICS[key]) for key in _BESIDE_THE_RANKING})
    rows = narrow if "\n\n" in str(Table(wide)) else wide  # a table that is too wide goes on in a second block
    caveats = caveat_lines(comparison_caveats(comparison, all_caveats, most_named=1))
    for n_rows in range(len(rows), 0, -1):
        more = [f"... and {len(rows) - n_rows} more in the report"] if rows[n_rows:] else []
        table = "\n".join([str(Table(rows[:n_rows], unknown="")), *more])
        text = "\n\n".join(filter(None, ["\n".join(filter(None, opening)), table, "\n".join(caveats)]))
        if is_verbose() or (len(text.splitlines()) <= _MOST_LINES and len(text.split()) <= _MOST_WORDS):
            break
    return text


def trade_off_plot(comparison: Comparison, width: float = 7) -> Plot | None:
    """Return the detectors' curves of sensitivity against false alarms, `width` inches wide; None without detectors."""
    keys = "false_alarms_per_day", "event_sensitivity"
    detectors = {name: member for name, member in comparison.members_by_name.items() if member.curve}
    runs = {name: (member.curve, [member.metrics["mean"][key] for key in keys]) for name, member in detectors.items()}
    caption = f"The mean over {comparison.rankings[0].unit}s at other thresholds. A star marks each run's own."
    draw = partial(curves.trade_off_of_runs, runs, [METRICS[key].title for key in keys], width)
    return Plot(caption, draw) if runs else None


def _linked(method: Method, folder: Path) -> Markup:
    """Return a method's name as a link to its run's page; with several seeds, followed by a link for each."""
    links = []
    for run in method.runs:
        if run.path:
            page = quote(
                os.fsencode(Path(os.path.relpath(run.path.resolve(), folder.resolve()), "report.html").as_posix())
            )
            text = method.name if len(method.runs) == 1 else f"seed\xa0{run.cell['seed']}"
            links.append(Markup('<a href="{}">{}</a>').format(page, text))
    return Markup(" ").join(links if len(links) == 1 else [method.name, *links])


def write_comparison_page(folder: Path, comparison: Comparison) -> None:
    """Write the comparison's `report.html`."""
    answers = []
    for ranking in comparison.rankings:
        rows = [
            row | {"run": _linked(method, folder), "ranks lower, as it": ranking.passed_over(method)}
            for method, row in ranking_rows(ranking)
        ]
        answers.append((what_was_tested(ranking), verdict(ranking), Table(rows, unknown="")))
    seizures, windows = metric_tables(comparison, lambda method: _linked(method, folder), for_paper=False)
    names = {member.name: name for name, member in comparison.members_by_name.items()}
    titles = {"onset_s": "onset (s)", "duration_s": "duration (s)"}
    changed = comparison.gained_and_lost.replace({"run": names}).rename(columns=titles)
    write_page(
        folder / "report.html",
        "comparison.html",
        title=f"Comparison: {folder.resolve().name}",
        answers=answers,
        comparison=comparison,
        cautions=comparison_caveats(comparison, all_caveats, most_named=3),
        seizures=seizures,
        windows=windows,
        trade_off=trade_off_plot(comparison),
        gained_and_lost=Table(changed.assign(recording=changed["recording"].map(short_name)).to_dict("records")),
    )
