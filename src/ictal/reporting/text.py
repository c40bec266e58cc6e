"""A run's metrics in words and tables, for the terminal and the page. A rate always says whose hours it is of."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ictal.core.errors import some
from ictal.core.terminal import counted, format_hours, format_share, format_table, format_value
from ictal.evaluation.chance import beats_chance
from ictal.evaluation.differences import Difference
from ictal.evaluation.limits import chance_warning
from ictal.evaluation.stored_types import Chance, EventMetrics, GroupMetrics, Metrics
from ictal.metrics.registry import METRICS
from ictal.signal.splits import SPLITS, RecordingSplit

Table = tuple[list[str], list[list[Any]]]  # its header and its rows
Bounds = Sequence[float | None] | None
NAMES = {key: metric.title for key, metric in METRICS.items()}
_PER_PATIENT = ("roc_auc", "balanced_accuracy", "sensitivity", "specificity", "event_f1")
_PER_PATIENT_ALARMS = ("false_alarms_per_hour", "alarm_sensitivity", "chance_sensitivity", "time_in_warning")
_EVENTS = ("event_sensitivity", "event_precision", "event_f1", "false_alarms_per_day")
_IN_THE_TERMINAL = (*_EVENTS, "roc_auc", "balanced_accuracy", "accuracy", *_PER_PATIENT_ALARMS)
_WITHOUT_SEIZURES = ("specificity", "false_alarms_per_day")
_MOST_PATIENT_ROWS = 12
_HARDEST = 5
_LEAST_HOURS_FOR_A_RATE = 1.0


def interval_text(interval: Bounds) -> str:
    """Empty where there is no interval."""
    if not interval or interval[0] is None or math.isnan(interval[0]):
        return ""
    return f"{format_value(interval[0])} to {format_value(interval[1])}"


def with_interval(value: float | None, interval: Bounds, lead: str = "") -> str:
    """As in `0.82 (0.61 to 0.93)`."""
    text = format_value(value)
    if bounds := interval_text(interval):
        text += f" ({lead}{bounds})"
    return text


def difference_text(difference: Difference) -> str:
    """With its sign, unless it is too small to show."""
    if math.isnan(difference.mean):
        return ""
    sign = "+" if difference.mean >= 0.001 else ""
    return sign + with_interval(difference.mean, (difference.low, difference.high))


def found_text(counts: Mapping[str, Any]) -> str:
    return f"{counts['found']} of {counts['seizures']}" if counts["seizures"] else ""


def _people(count: int) -> str:
    return counted(count, "person", "people")


def _rate_text(group: GroupMetrics) -> str:
    """As in `3 in 6 h, or 12 a day (2.1 to 41)`."""
    text = f"{group['false_alarms']} in {format_hours(group['hours'])}"
    if group["hours"]:
        text += f", or {with_interval(group['false_alarms_per_day'], group['false_alarms_interval'])} a day"
    return text


def chance_text(chance: Chance) -> str:
    return (
        f"The same alarms at random times give a sensitivity of {format_value(chance['sensitivity'])} and an F1 of "
        f"{format_value(chance['f1'])} (p = {chance['p_value']:.2g})."
    )


def fails_chance(metrics: Metrics) -> str | None:
    """The sentence that must come first, for a detector or a predictor."""
    return chance_warning(metrics["chance"]["p_value"] if "chance" in metrics else metrics["pooled"].get("p_value"))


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
        f"Precision is {format_value(mean['event_precision'])} and F1 {format_value(mean['event_f1'])}. {closing} "
        f"{chance_text(metrics['chance'])}"
    )


def _postictal_line(events: EventMetrics) -> str:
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


def _ward_line(events: EventMetrics) -> str:
    """Without SzCORE's tolerance, and with no alarms joined."""
    line = f"On a ward: {counted(events['rings'], 'alarm')} would ring, {events['false_rings']} outside any seizure."
    if events["labelled_seizures"]:
        line += f" An alarm overlaps {events['overlapped']} of {counted(events['labelled_seizures'], 'seizure')}."
    if events["live_delay_s"] is not None:
        line += f" A live stream rings a median of {events['live_delay_s']:.1f} s after the onset."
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
    lines.append(_ward_line(events))
    if events["unscored_hours"]:
        lines.append(_unscored_line(metrics))
    return lines


def requirement_lines(metrics: Metrics) -> list[str]:
    lines = []
    for own in metrics.get("requirements", []):
        target = f"{own['target']:g}"
        wanted = (
            f"a sensitivity of {target}" if own["name"] == "sensitivity" else f"at most {target} false alarms a day"
        )
        line = f"Required, {wanted}: {own['answer']}"
        if own["value"] is not None:
            line += f", at {with_interval(own['value'], own['interval'])}"
        lines.append(f"{line}; {own['reason']}." if own["reason"] else f"{line}.")
    return lines


def initial_table(metrics: Metrics) -> Table:
    """Without rows unless this is a fine-tuning: the initial model beside it, on the same people."""
    header = [
        "model",
        "event sensitivity",
        "event F1",
        "F1 by chance",
        "seizures found",
        "false alarms",
        "time in alarm",
    ]
    rows = []
    if "events" in metrics.get("initial", {}):
        both: dict[str, Any] = {"initial": metrics["initial"], "fine-tuned": metrics}
        for name, own in both.items():
            events = own["events"]
            row = [name, own["mean"]["event_sensitivity"], own["mean"]["event_f1"], own["chance"]["f1"]]
            rows.append([*row, found_text(events), _rate_text(events), format_share(events["time_in_alarm"])])
    return header, rows


def sources_table(metrics: Metrics) -> Table:
    """Without rows unless the recordings came from several data sets."""
    header = ["source", "people", "seizures found", "ROC-AUC", "false alarms", "a day", "time in alarm"]
    sources = metrics["events"]["per_source"] if "events" in metrics else {}
    if len(sources) < 2:
        return header, []
    rows = []
    for name, own in sources.items():
        auc = metrics["events"]["roc_auc_per_source"][name]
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


def _name(metrics: Metrics, key: str) -> str:
    """With a star where a note under the table says why the rate is weak."""
    if metrics["rate_caveat"] and key.startswith("false_alarms"):
        return f"{NAMES[key]} *"
    return NAMES[key]


def tested_on(metrics: Metrics) -> str:
    """The answer's opening: on whom it was measured."""
    simulated = "simulated " if metrics["simulated"] else ""
    count = len(metrics["per_patient"])
    if "events" in metrics and metrics["events"]["people_with_seizures"] < count:
        people = counted(count, f"{simulated}person", f"{simulated}people")
    else:
        people = counted(count, f"{simulated}patient")

    split = SPLITS[metrics["split"]]
    if split.tests_new_patients and not count:
        split = RecordingSplit
    return split.tested_on.format(people=people, simulated=simulated)


def _window_answer(metrics: Metrics) -> str:
    """For a run without events."""
    pooled = metrics["pooled"]
    mean = metrics["mean"]
    if len(metrics["classes"]) > 2:
        return (
            f"accuracy is {format_value(pooled['accuracy'])} (the majority class gives "
            f"{format_value(pooled['majority_rate'])}) and Cohen's kappa {format_value(pooled['kappa'])}."
        )
    if mean.get("roc_auc") is not None:
        auc = with_interval(mean["roc_auc"], metrics["interval"]["roc_auc"], "95 % interval ")
        return f"mean ROC-AUC is {auc} and balanced accuracy {format_value(mean['balanced_accuracy'])}."
    if metrics["per_patient"] and "per_person" in metrics:
        figures = metrics["per_person"]
        unit = "per person"
    else:
        figures = pooled
        unit = "per window"
    return (
        f"ROC-AUC {unit} is {format_value(figures['roc_auc'])}, balanced accuracy "
        f"{format_value(figures['balanced_accuracy'])} and accuracy {format_value(figures['accuracy'])}."
    )


def _prediction_answer(metrics: Metrics) -> str:
    counts = metrics["counts"]
    text = (
        f"It warns of {counts['hit']} of {counted(counts['true'], 'seizure')}, with "
        f"{counted(counts['false'], 'false alarm')} in {format_hours(counts['seconds'] / 3600)} of their EEG. "
        f"A false alarm was possible in {format_hours(counts['possible_s'] / 3600)} of that, which the rate divides by."
    )
    p_value = metrics["pooled"]["p_value"]
    if p_value is not None:
        verdict = "better" if beats_chance(p_value) else "no better"
        text += f" It is {verdict} than chance at each patient's own rate (p = {p_value:.1g})."
    if lead_s := metrics.get("warnings", {}).get("median_lead_s"):
        text += f" The median warning comes {format_hours(lead_s / 3600)} before its seizure."
    return text


def headline(metrics: Metrics) -> str:
    """The plain answer."""
    if not metrics["pooled"] and metrics["unscored_hours"]:
        return "Nothing could be scored, so no seizure could have been found."
    if not metrics["pooled"]:
        return "The model was trained on all the data; nothing was held back to measure it."
    answer = detection_answer(metrics) if "events" in metrics else _window_answer(metrics)
    sentences = [fails_chance(metrics), f"{tested_on(metrics)}, {answer}"]
    if "warnings" in metrics:
        sentences.append(_prediction_answer(metrics))
    return " ".join(filter(None, sentences))


def figures_table(metrics: Metrics, keys: tuple[str, ...] = tuple(NAMES)) -> Table:
    """A row for each of `keys` that was measured, and a column for each way of averaging it."""
    intervals = {key: interval_text(interval) for key, interval in metrics["interval"].items()}
    columns: dict[str, Mapping[str, object]] = {
        "mean of patients": metrics["mean"],
        "95 % interval": intervals,
        "pooled": metrics["pooled"],
    }
    columns["per person" if metrics["per_patient"] else "per recording"] = metrics.get("per_person", {})
    columns = {title: figures for title, figures in columns.items() if figures}

    if "chance" in metrics and metrics["events"]["seizures"]:
        by_chance = {"event_sensitivity": metrics["chance"]["sensitivity"], "event_f1": metrics["chance"]["f1"]}
        columns["by chance"] = dict.fromkeys(keys, "") | by_chance

    shown = [key for key in keys if metrics["pooled"].get(key) is not None]
    if "events" in metrics and not metrics["events"]["seizures"]:  # an F1 of 0 would read as a failure
        shown = [key for key in shown if key in _WITHOUT_SEIZURES]
    if metrics["background_hours"] < _LEAST_HOURS_FOR_A_RATE:
        shown = [key for key in shown if key != "false_alarms_per_hour"]
    rows = [[_name(metrics, key), *(figures.get(key) for figures in columns.values())] for key in shown]
    return ["figure", *columns], rows


def warning_cells(counts: Mapping[str, float]) -> list[object]:
    """Seizures warned of; then the false alarms, the time in which one was possible, and all that was judged."""
    hours = [format_hours(counts[name] / 3600) for name in ("possible_s", "seconds")]
    return [f"{counts['hit']} of {counts['true']}", counts["false"], *hours]


def worst_first(metrics: Metrics) -> list[str]:
    """The people, by the seizures that were missed and then by their false alarms, where those are counted."""
    faults = dict.fromkeys(metrics["per_patient"], (0.0, 0.0))
    if "events" in metrics:
        for name, own in metrics["events"]["per_patient"].items():
            faults[name] = own["seizures"] - own["found"], own["false_alarms"]
    elif "warnings" in metrics:
        for name, own in metrics["warnings"]["per_patient"].items():
            faults[name] = own["true"] - own["hit"], own["false"]
    return sorted(faults, key=faults.__getitem__, reverse=True)


def patients_table(metrics: Metrics, keys: tuple[str, ...] = _PER_PATIENT_ALARMS + _PER_PATIENT) -> Table:
    """A row for each patient, and a column for each of `keys` that was measured."""
    has_events = "events" in metrics
    if (
        not has_events
        and "warnings" not in metrics
        and (len(metrics["classes"]) > 2 or metrics["mean"].get("roc_auc") is None)
    ):
        keys = ("accuracy", "majority_rate", "kappa")
    shown = [key for key in keys if metrics["mean"].get(key) is not None]

    rows = []
    lead: list[object]
    for name in worst_first(metrics):
        figures = metrics["per_patient"][name]
        if has_events:
            counts = metrics["events"]["per_patient"][name]
            lead = [found_text(counts), f"{counts['false_alarms']} in {format_hours(counts['seconds'] / 3600)}"]
        elif "warnings" in metrics:
            lead = warning_cells(metrics["warnings"]["per_patient"][name])
        else:
            lead = [figures.get("windows", 0)]
        rows.append([name, *lead, *(figures.get(key) for key in shown)])
    lead_titles = ["windows"]
    if has_events:
        lead_titles = ["seizures found", "false alarms"]
    elif "warnings" in metrics:
        lead_titles = ["seizures warned of", "false alarms", "possible in", "judged"]
    return ["patient", *lead_titles, *(_name(metrics, key) for key in shown)], rows


def _lowest_patients(metrics: Metrics) -> str:
    key = "roc_auc" if metrics["mean"].get("roc_auc") is not None else "accuracy"
    ranked = sorted((own[key], name) for name, own in metrics["per_patient"].items() if own.get(key) is not None)
    names = [f"{name} ({format_value(value)})" for value, name in ranked[:_HARDEST]]
    return f"Lowest {NAMES[key]}: {some(names)}"


def format_run(metrics: Metrics) -> str:
    """Tables, then the answer with its details and its limits. Of many patients, only the hardest are named."""
    has_few_patients = len(metrics["per_patient"]) <= _MOST_PATIENT_ROWS
    tables = [sources_table(metrics), figures_table(metrics, _IN_THE_TERMINAL), initial_table(metrics)]
    if has_few_patients:
        tables.insert(0, patients_table(metrics, (*_PER_PATIENT_ALARMS, "roc_auc", "balanced_accuracy")))
    parts = [fails_chance(metrics) or "", *(format_table(header, rows) for header, rows in tables if rows)]
    if any(" *" in part for part in parts):
        parts.append(f"* {metrics['rate_caveat']}")
    if not has_few_patients:
        parts.append(hardest_patients(metrics, _HARDEST) if "events" in metrics else _lowest_patients(metrics))

    answer = [headline(metrics), *(f"  {line}" for line in event_details(metrics))]
    answer += [f"  - {limit}" for limit in metrics["limits"]]
    parts += ["\n".join(answer), "\n".join(requirement_lines(metrics))]
    return "\n\n".join(part for part in parts if part)
