"""A detector's seizures and false alarms in words. Wherever a rate stands, so does whose hours it is of."""

from collections.abc import Mapping
from typing import Any

from ictal.base.errors import some
from ictal.base.terminal import counted, format_hours, format_share, format_value
from ictal.evaluation.metrics import EventFigures, GroupFigures, Metrics
from ictal.reporting.phrases import Table, with_interval


def found_text(counts: Mapping[str, Any]) -> str:
    return f"{counts['found']} of {counts['seizures']}" if counts["seizures"] else ""


def _people(count: int) -> str:
    return counted(count, "person", "people")


def _rate_text(group: GroupFigures) -> str:
    """As in `3 in 6 h, or 12 a day (2.1 to 41)`."""
    text = f"{group['false_alarms']} in {format_hours(group['hours'])}"
    if group["hours"]:
        text += f", or {with_interval(group['false_alarms_per_day'], group['false_alarms_interval'])} a day"
    return text


def detection_answer(metrics: Metrics) -> str:
    """The end of the headline's sentence: SzCORE's figures, which are means over people."""
    events = metrics["events"]
    mean = metrics["mean"]
    interval = metrics["interval"]
    rate = with_interval(mean["false_alarms_per_day"], interval["false_alarms_per_day"])
    whose = f"all {_people(events['people'])}" if events["people"] > 1 else "that person"
    false_alarms = f"{rate} false alarms a day in the {format_hours(events['hours'])} of {whose}"
    closing = "These are means over people, with 95 % intervals." if events["people"] > 1 else "Intervals are 95 %."
    if not events["seizures"]:
        return f"SzCORE's rules give {false_alarms}. There were no seizures to find. {closing}"
    sensitivity = with_interval(mean["event_sensitivity"], interval["event_sensitivity"])
    return (
        f"SzCORE's rules give a sensitivity of {sensitivity} in the "
        f"{counted(events['people_with_seizures'], 'patient')} with seizures, at {false_alarms}. "
        f"Precision is {format_value(mean['event_precision'])} and F1 {format_value(mean['event_f1'])}. {closing}"
    )


def _postictal_line(events: EventFigures) -> str:
    line = f"Post-ictal: {events['postictal_false_alarms']} of the false alarms start within 2 min of a seizure's end"
    if maybe := events["maybe_postictal_false_alarms"]:
        line += f"; {maybe} more may, as they start a patient's file whose time is unknown"
    return f"{line}."


def _unscored_line(metrics: Metrics) -> str:
    events = metrics["events"]
    line = f"Not scored: {format_hours(events['unscored_hours'])}, which no rate here counts."
    if missed := events["missed_in_unscored_time"]:
        line += f" {counted(missed, 'seizure')} fell in it, and {'is a miss' if missed == 1 else 'are misses'}."
    official = format_value(metrics["szcore"]["fpRate"])
    if official != format_value(metrics["mean"]["false_alarms_per_day"]):
        line += f" SzCORE's evaluator divides by that time too, and gives {official} false alarms a day."
    return line


def event_details(metrics: Metrics) -> list[str]:
    """The lines under the headline. Here seizures and hours are put together, not averaged over people."""
    if "events" not in metrics:
        return []
    events = metrics["events"]
    patients = events["patients"]
    others = events["others"]
    lines = []
    if events["seizures"]:
        share = with_interval(events["share_found"], events["share_found_interval"])
        lines.append(f"Seizures found: {found_text(events)}, a share of {share}.")
    lines.append(f"False alarms in everyone's hours together: {_rate_text(events)}.")
    if patients["people"] and others["people"]:
        lines.append(f"In the own EEG of the {counted(patients['people'], 'patient')}: {_rate_text(patients)}.")
        lines.append(f"In the EEG of the {_people(others['people'])} without seizures: {_rate_text(others)}.")
    if patients["false_alarms"]:
        lines.append(_postictal_line(events))
    lines.append(
        f"Time in alarm: {format_share(events['time_in_alarm'])} of all, and "
        f"{format_share(events['seizure_free_time_in_alarm'])} of the seizure-free time."
    )
    if events["unscored_hours"]:
        lines.append(_unscored_line(metrics))
    return lines


def sources_table(metrics: Metrics) -> Table:
    """Without rows unless the recordings came from several data sets."""
    header = ["source", "people", "seizures found", "ROC-AUC", "false alarms", "a day", "time in alarm"]
    sources = metrics["events"]["per_source"] if "events" in metrics else {}
    if len(sources) < 2:
        return header, []
    rows = []
    for name, own in sources.items():
        auc = metrics["detections"]["per_source"][name]["roc_auc"]
        row = [name, own["people"], found_text(own), "" if auc is None else auc]
        row.append(f"{own['false_alarms']} in {format_hours(own['hours'])}")
        row.append(with_interval(own["false_alarms_per_day"], own["false_alarms_interval"]))
        row.append(format_share(own["time_in_alarm"]))
        rows.append(row)
    return header, rows


def seizure_tables(metrics: Metrics) -> list[Table]:
    """Sensitivity by duration, and by type as labelled."""
    if "events" not in metrics or not metrics["events"]["by_duration"]:
        return []
    tables = []
    for title, groups in (("duration", metrics["events"]["by_duration"]), ("type", metrics["events"]["by_type"])):
        rows = []
        for name, own in groups.items():
            rows.append([name, found_text(own), own["found"] / own["seizures"], own["patients"]])
        tables.append(([title, "found", "sensitivity", "patients"], rows))
    return tables


def hardest_patients(metrics: Metrics, most: int) -> str:
    """Who has the most misses and the most false alarms, in place of a row for each of many people."""
    people = metrics["events"]["per_patient"]
    missed = [name for name, own in people.items() if own["found"] < own["seizures"]]
    missed.sort(key=lambda name: people[name]["found"] / people[name]["seizures"])
    alarmed = [name for name, own in people.items() if own["false_alarms"]]
    alarmed.sort(key=lambda name: -people[name]["false_alarms"])
    lines = []
    if missed:
        names = [f"{name} (found {found_text(people[name])})" for name in missed]
        lines.append(f"Seizures were missed in: {some(names, most)}")
    if alarmed:
        names = [f"{name} ({people[name]['false_alarms']})" for name in alarmed]
        lines.append(f"False alarms came from: {some(names, most)}")
    return "\n".join(lines)
