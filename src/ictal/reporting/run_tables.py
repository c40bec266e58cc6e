"""A run's detailed tables and notes, for its page and for `--verbose`. All are made from `metrics.json`."""

from ictal.metrics.counts import Counts
from ictal.metrics.registry import METRICS, PAGE, Metric, shown_in
from ictal.metrics.summary import Metrics, counted_unit
from ictal.reporting.table import Cells, Estimate, Table, format_interval
from ictal.utils.terminal import format_count, format_hours, format_share, format_value, short_names

INTERVAL = "95 % interval"
POOLED = "pooled"
# By section of `metrics.json`, the keys that hold the first fields of `Counts`.
_STORED_COUNTS = {
    "events": ("seizures", "found", "false_alarms", "seconds", "seconds"),
    "warnings": ("true", "hit", "false", "possible_s", "seconds"),
}


def mean_heading(results: Metrics) -> str:
    """Return the heading of a column of means, such as "mean over subjects"."""
    return f"mean over {counted_unit(results)}s"


def count_in_hours(count: float, hours: float) -> str:
    """Return a count of false alarms with the time in which they were raised, as in "3 in 6 h"."""
    return f"{count:.0f} in {format_hours(hours)}"


def _detected_text(counts: Metrics) -> str:
    return f"{counts['found']} of {counts['seizures']}" if counts["seizures"] else ""


def is_supported(metrics: Metrics, metric: Metric) -> bool:
    """Return whether the run measured this metric, on data that can support it."""
    if metrics["pooled"].get(metric.key) is None:
        return False
    if "events" in metrics and not metrics["events"]["seizures"]:  # an F1 of 0 would read as a failure
        return metric.key in ("specificity", "false_alarms_per_day")
    return True


def per_person_rows(metrics: Metrics, shown: list[Metric]) -> list[Cells]:
    """Return rows such as "subject accuracy", which are of one prediction for each subject or each recording."""
    unit = counted_unit(metrics) if metrics["per_patient"] else "recording"
    values = metrics.get("per_person", {})
    return [
        {"": f"{unit} {metric.label}", POOLED: Estimate(values[metric.key], format=metric.format)}
        for metric in shown
        if values.get(metric.key) is not None
    ]


def metric_row(metrics: Metrics, metric: Metric) -> Cells:
    """Return a metric's name, its mean over subjects with the interval, and its pooled value."""
    return {
        "": metric.title,
        mean_heading(metrics): Estimate(metrics["mean"].get(metric.key), format=metric.format),
        INTERVAL: format_interval(metrics["interval"].get(metric.key), metric.format),
        POOLED: Estimate(metrics["pooled"][metric.key], format=metric.format),
    }


def metrics_table(metrics: Metrics) -> Table:
    """Return a row for every metric of the run."""
    shown = [metric for metric in shown_in(PAGE) if is_supported(metrics, metric)]
    return Table([*(metric_row(metrics, metric) for metric in shown), *per_person_rows(metrics, shown)], unknown="")


def seizure_counts(metrics: Metrics) -> dict[str, Counts]:
    """Return each patient's counts, of a detector or a predictor alike; nothing if the run counts no seizures."""
    section = "events" if "events" in metrics else "warnings"
    stored = metrics.get(section, {}).get("per_patient", {})
    return {name: Counts(*(counts[key] for key in _STORED_COUNTS[section])) for name, counts in stored.items()}


def worst_first(metrics: Metrics) -> list[str]:
    """Return the patients in the one order of all tables and plots: by misses, false alarms, and then accuracy."""
    by_patient = seizure_counts(metrics)

    def merit(name: str) -> tuple[float, ...]:
        counts = by_patient.get(name, Counts())
        accuracy = metrics["per_patient"][name].get("accuracy") or 0
        return -counts.missed, -counts.missed / max(1, counts.seizures), -counts.false_alarms, accuracy

    return sorted(metrics["per_patient"], key=merit)


def caught(metrics: Metrics) -> str:
    """Return the word for a seizure that the run's model did not miss."""
    return "predicted" if "warnings" in metrics else "detected"


def patients_table(metrics: Metrics) -> Table:
    """Return a row for each patient, worst first, with the few metrics that say most about a single patient."""
    if "events" in metrics:
        keys = ["event_f1", "roc_auc", "sensitivity", "specificity"]
    elif "warnings" in metrics:
        keys = ["chance_sensitivity", "false_alarms_per_hour", "time_in_warning", "roc_auc"]
    else:
        keys = ["accuracy", "balanced_accuracy", "roc_auc", "kappa"]
    names = short_names(metrics["per_patient"])
    by_patient = seizure_counts(metrics)
    rows = []
    for patient in worst_first(metrics):
        values = metrics["per_patient"][patient]
        row: Cells = {counted_unit(metrics): names[patient]}
        if counts := by_patient.get(patient):
            row[f"seizures {caught(metrics)}"] = f"{counts.detected} of {counts.seizures}" if counts.seizures else ""
            row["false alarms"] = count_in_hours(counts.false_alarms, counts.seconds / 3600)
        else:
            row["windows"] = values.get("windows", 0)
        rows.append(row | {METRICS[key].title: Estimate(values.get(key), format=METRICS[key].format) for key in keys})
    return Table(rows, unknown="")


def groups_table(metrics: Metrics) -> Table:
    """Return a detector's pooled counts: of all subjects, of those with and without seizures, and of each source."""
    if "events" not in metrics:
        return Table([])
    events = metrics["events"]
    groups = [("all", events, None)]
    if events["patients"]["people"] and events["others"]["people"]:
        groups += [("with seizures", events["patients"], None), ("without seizures", events["others"], None)]
    if len(events["per_source"]) > 1:
        groups += [(name, group, events["roc_auc_per_source"][name]) for name, group in events["per_source"].items()]
    rows = []
    for name, group, roc_auc in groups:
        rate = Estimate(group["false_alarms_per_day"], group["false_alarms_interval"])
        row = {
            "group": name,
            f"{counted_unit(metrics)}s": group["people"],
            "seizures detected": _detected_text(group),
            "false alarms": count_in_hours(group["false_alarms"], group["hours"]),
            f"per 24 h ({INTERVAL})": rate,
            METRICS["time_in_alarm"].title: format_share(group["time_in_alarm"]),
            f"mean {METRICS['roc_auc'].title}": roc_auc,
        }
        rows.append(row)
    return Table(rows, unknown="")


def seizure_tables(metrics: Metrics) -> list[Table]:
    """Return a detector's detected seizures by their duration, and by their labelled type if there are several."""
    if "events" not in metrics:
        return []
    tables = []
    for title in ("duration", "type"):
        rows = [
            {title: name, "seizures detected": _detected_text(group), f"{counted_unit(metrics)}s": group["patients"]}
            for name, group in metrics["events"][f"by_{title}"].items()
        ]
        if title == "duration" or len(rows) > 1:
            tables.append(Table(rows))
    return tables


def event_notes(metrics: Metrics) -> list[str]:
    """Return sentences on a detector's post-ictal false alarms, its alarms in a live stream, and unscored time."""
    if "events" not in metrics:
        return []
    events = metrics["events"]
    notes = []
    if events["patients"]["false_alarms"]:
        note = (
            f"Post-ictal: {events['postictal_false_alarms']} of the false alarms start within 2 min of a seizure's end"
        )
        if maybe := events["maybe_postictal_false_alarms"]:
            note += f"; {maybe} more may be post-ictal, as they come at the start of a file whose time is unknown"
        notes.append(f"{note}.")

    note = f"A live stream would raise {format_count(events['rings'], 'alarm')}, {events['false_rings']} of them"
    note += " outside any seizure."
    if events["labelled_seizures"]:
        note += f" An alarm overlaps {events['overlapped']} of {format_count(events['labelled_seizures'], 'seizure')}."
    if events["live_delay_s"] is not None:
        note += f" The median alarm comes {events['live_delay_s']:.1f} s after the onset."
    notes.append(note)

    official = format_value(metrics["szcore"]["fpRate"])
    if official != format_value(metrics["mean"]["false_alarms_per_day"]):
        notes.append(f"SzCORE's evaluator also divides by unscored time, and gives {official} false alarms per 24 h.")
    return notes


def warning_notes(metrics: Metrics) -> list[str]:
    """Return sentences on a predictor's counts, the time that its rate divides by, and its lead time."""
    if "warnings" not in metrics:
        return []
    counts = metrics["counts"]
    notes = [
        f"{counts['hit']} of {format_count(counts['true'], 'seizure')} predicted, with "
        f"{format_count(counts['false'], 'false alarm')} in {format_hours(counts['seconds'] / 3600)}. A false alarm "
        f"was possible in {format_hours(counts['possible_s'] / 3600)} of that time, and rates divide by those hours."
    ]
    if lead_s := metrics["warnings"]["median_lead_s"]:
        notes.append(f"The median warning comes {format_hours(lead_s / 3600)} before its seizure.")
    return notes
