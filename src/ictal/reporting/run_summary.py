"""A run's result on one screen: a title, one table and the gravest caveats. All is made from `metrics.json`."""

from collections.abc import Sequence

from ictal.metrics.registry import HEADLINE, METRICS, shown_in
from ictal.metrics.summary import Metrics, counted_unit
from ictal.reporting import run_tables
from ictal.reporting.run_tables import INTERVAL, POOLED, mean_heading
from ictal.reporting.table import Estimate, Table
from ictal.runs.caveats import chance_warning
from ictal.splits.kinds import SPLITS, RecordingSplit
from ictal.utils.errors import join_some
from ictal.utils.terminal import format_count, format_hours, format_share, format_value, is_verbose, short_names

_TASK_TITLES = {"detection": "Seizure detection", "prediction": "Seizure prediction", "sleep": "Sleep staging"}
_REQUIRED_METRICS = {"sensitivity": "event_sensitivity", "false_alarms": "false_alarms_per_day"}
_NOT_BESIDE_SEIZURE_COUNTS = ("chance_sensitivity", "balanced_accuracy", "accuracy")
_MOST_CAVEATS = 2
_MOST_NAMED = 3
_MOST_WORDS = 134  # with the report's path and the next command, that is under 150


def _p_value(metrics: Metrics) -> float | None:
    return (metrics.get("chance") or metrics["pooled"]).get("p_value")


def fails_chance(metrics: Metrics) -> str | None:
    """Return the warning that a detector or a predictor does not beat chance, or None if there is none to give."""
    return chance_warning(_p_value(metrics), has_seizures=bool(metrics.get("counts", {}).get("true")))


def _subjects(metrics: Metrics) -> str:
    unit = counted_unit(metrics)
    return format_count(len(metrics["per_patient"]), f"simulated {unit}" if metrics["simulated"] else unit)


def tested_on(metrics: Metrics) -> str:
    """Return words such as "On 6 subjects that the model never saw", for a caption."""
    split = SPLITS[metrics["split"]]
    are_patients_new = metrics["per_patient"] and metrics.get("patients_known", True) and not metrics["optimistic"]
    if split.tests_new_patients and not are_patients_new:
        split = RecordingSplit
    return split.tested_on.format(people=_subjects(metrics), simulated="simulated " if metrics["simulated"] else "")


def _exact_duration(seconds: float) -> str:
    return f"{seconds / 60:g} min" if seconds > 60 and seconds % 60 == 0 else f"{seconds:g} s"


def title_lines(metrics: Metrics) -> list[str]:
    """Return the task, the split and what was tested; and then a predictor's horizon, or a classifier's classes."""
    task = _TASK_TITLES.get(metrics["task"], "Classification")
    split = metrics["split_description"].partition(":")[0]
    if not metrics["pooled"] and metrics["unscored_hours"]:
        return [f"{task}: nothing could be scored, so no seizure could have been detected."]
    if not metrics["pooled"]:
        return [f"{task}: the model was trained on all the data, and nothing was held back to measure it."]

    tested = [_subjects(metrics)] if metrics["per_patient"] else []
    if counts := metrics.get("counts"):
        tested += [format_count(counts["true"], "seizure"), format_hours(counts["seconds"] / 3600)]
    else:
        tested.append(format_count(metrics["pooled"]["windows"], "window"))
    lines = [f"{task}, {split}: {', '.join(tested)}"]
    if rule := metrics.get("warnings"):
        horizon, period = (_exact_duration(rule[key]) for key in ("horizon_s", "occurrence_s"))
        lines.append(f"Prediction horizon {horizon}, occurrence period {period}")
    elif metrics["task"] not in ("detection", "prediction"):
        lines.append(f"Classes: {join_some(metrics['classes'], 8)}")
    return lines


def chance_cells(chance: Metrics, warns_ahead: bool) -> Metrics:
    """Return the cells of the column "chance" by the metric's key, from chance's `sensitivity`, `f1` and `p_value`."""
    sensitivity = "alarm_sensitivity" if warns_ahead else "event_sensitivity"
    if chance["p_value"] is None:
        return {sensitivity: "cannot be tested"}
    p_value = f"(p = {chance['p_value']:.2g})"
    if warns_ahead:
        return {sensitivity: f"{format_value(chance['sensitivity'])} {p_value}"}
    return {sensitivity: chance["sensitivity"], "event_f1": f"{format_value(chance['f1'])} {p_value}"}


def _chance_levels(metrics: Metrics, averaged: Metrics) -> Metrics:
    """Return what chance gives, by the metric's key. `averaged` has the values that these stand beside."""
    if "events" in metrics:
        return chance_cells(metrics["chance"], warns_ahead=False)
    if "warnings" in metrics:
        return chance_cells({"sensitivity": averaged["chance_sensitivity"], "p_value": _p_value(metrics)}, True)
    return {"accuracy": averaged.get("majority_rate")}


def result_table(metrics: Metrics) -> Table:
    """Return the run's main metrics: as means over subjects, or pooled where a subject has only one class."""
    counts_seizures = "counts" in metrics
    is_mean = counts_seizures or metrics["mean"].get("roc_auc") is not None
    averaged = metrics["mean" if is_mean else "pooled"]
    shown = [metric for metric in shown_in(HEADLINE) if run_tables.is_supported(metrics, metric)]
    if counts_seizures:
        shown = [metric for metric in shown if metric.key not in _NOT_BESIDE_SEIZURE_COUNTS]
    elif len(metrics["classes"]) > 2 and run_tables.is_supported(metrics, METRICS["kappa"]):
        shown.append(METRICS["kappa"])

    mean = mean_heading(metrics)
    chance = _chance_levels(metrics, averaged)
    initial = metrics.get("initial", {}).get("mean", {})
    rows = run_tables.per_person_rows(metrics, shown) if metrics["per_patient"] and not is_mean else []
    for metric in shown:
        if averaged.get(metric.key) is not None:
            row = run_tables.metric_row(metrics, metric) | {"chance": chance.get(metric.key)}
            rows.append(row | {"initial model": Estimate(initial.get(metric.key), format=metric.format)})
    if "events" in metrics:
        share = format_share(metrics["events"]["seizure_free_time_in_alarm"])
        n_of_events = sum(metric.level == "event" for metric in shown)
        rows.insert(n_of_events, {"": METRICS["seizure_free_time_in_alarm"].title, mean: f"{share} ({POOLED})"})
    return Table(rows, unknown="").without([POOLED] if is_mean else [mean, INTERVAL])


def requirement_lines(metrics: Metrics) -> list[str]:
    """Return a line for each target of `--require`, with its answer. Targets are held against pooled values."""
    lines = []
    for required in metrics.get("requirements", []):
        metric = METRICS[_REQUIRED_METRICS[required["name"]]]
        if "warnings" in metrics and required["name"] == "sensitivity":
            metric = METRICS["alarm_sensitivity"]
        line = f"Required {POOLED} {metric.title} {'>=' if metric.higher_is_better else '<='} {required['target']:g}: "
        line += required["answer"]
        if required["value"] is not None:
            line += f", {Estimate(required['value'], required['interval'])}"
        lines.append(f"{line}; {required['reason']}." if required["reason"] else f"{line}.")
    return lines


def _worst_patients_line(metrics: Metrics) -> str | None:
    """Name the first few of the worst patients, with what puts them first."""
    by_patient = run_tables.seizure_counts(metrics)
    names = short_names(metrics["per_patient"])
    worst = run_tables.worst_first(metrics)[:_MOST_NAMED]
    if len(worst) < 2:
        return None
    counted = [(name, by_patient[name]) for name in worst if name in by_patient]
    if not counted:
        title = f"Lowest {METRICS['accuracy'].title}"
        texts = {name: format_value(metrics["per_patient"][name].get("accuracy")) for name in worst}
    elif counted[0][1].missed:
        title = "Most missed"
        texts = {name: f"{counts.missed} of {counts.seizures}" for name, counts in counted if counts.missed}
    else:
        title = "Most false alarms"
        texts = {name: str(counts.false_alarms) for name, counts in counted if counts.false_alarms}
    return f"{title}: {', '.join(f'{names[name]} ({text})' for name, text in texts.items())}" if texts else None


def all_caveats(metrics: Metrics) -> list[str]:
    """Return the run's caveats with the gravest first. Failing chance leads; an untested chance shows in the table."""
    caveats = list(metrics["limits"])
    if warning := fails_chance(metrics):
        caveats.insert(_MOST_CAVEATS if _p_value(metrics) is None else 0, warning)
    return caveats


def caveat_lines(caveats: Sequence[str], most: int = _MOST_CAVEATS) -> list[str]:
    """Return the first sentences of the first few caveats, and count the others. `--verbose` gives all whole."""
    if is_verbose():
        return [f"Caveat: {caveat}" for caveat in caveats]
    lines = [f"Caveat: {caveat.partition('. ')[0].removesuffix('.')}." for caveat in caveats[:most]]
    if len(caveats) > most:
        lines[-1] += f" (--verbose: {len(caveats) - most} more)"
    return lines


def format_run(metrics: Metrics) -> str:
    """Return a run's result for the terminal. With `--verbose`, the tables and notes of the run's page follow."""
    tables = [result_table(metrics)]
    required = requirement_lines(metrics)
    caveats = all_caveats(metrics)
    if is_verbose():
        tables += [run_tables.patients_table(metrics), run_tables.groups_table(metrics)]
        tables.append(run_tables.metrics_table(metrics))
        required += [*run_tables.event_notes(metrics), *run_tables.warning_notes(metrics)]
    opening = ["\n".join(title_lines(metrics)), *(str(table) for table in tables if table)]

    # The answers to `--require` take room, for which the patients' names and then the second caveat give way.
    endings = (
        [_worst_patients_line(metrics), *required, *caveat_lines(caveats)],
        [*required, *caveat_lines(caveats)],
        [*required, *caveat_lines(caveats, 1)],
    )
    texts = ["\n\n".join([*opening, "\n".join(filter(None, ending))]) for ending in endings]
    return next((text for text in texts if len(text.split()) <= _MOST_WORDS), texts[-1])
