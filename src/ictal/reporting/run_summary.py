"""A run's metrics as sentences and tables, for the terminal and the run's page.

Everything here is a function of the content of `metrics.json`. A rate always says in whose hours it was measured.
"""

from collections.abc import Mapping
from typing import Any

from ictal.metrics.chance import beats_chance
from ictal.metrics.registry import HEADLINE, METRICS, PAGE, Metric, Prominence, shown_in
from ictal.metrics.summary import Metrics
from ictal.reporting.table import Estimate, Row, Table, format_interval
from ictal.runs.caveats import chance_warning
from ictal.splits.kinds import SPLITS, RecordingSplit
from ictal.utils.errors import join_some
from ictal.utils.terminal import format_count, format_hours, format_share, format_value

_MOST_PATIENT_ROWS = 12
_MOST_NAMED = 5
_LEAST_HOURS_FOR_A_RATE = 1.0


def _found_text(counts: Mapping[str, Any]) -> str:
    return f"{counts['found']} of {counts['seizures']}" if counts["seizures"] else ""


def _people(count: int) -> str:
    return format_count(count, "person", "people")


def count_in_hours(count: float, hours: float) -> str:
    """Return a count of false alarms with the time in which they were raised, as in "3 in 6 h"."""
    return f"{count:.0f} in {format_hours(hours)}"


def _rate_text(group: Metrics) -> str:
    """Return a group's false alarms, as in "3 in 6 h, or 12 (2.1 to 41) a day"."""
    text = count_in_hours(group["false_alarms"], group["hours"])
    if group["hours"]:
        text += f", or {Estimate(group['false_alarms_per_day'], group['false_alarms_interval'])} a day"
    return text


def chance_text(chance: Metrics) -> str:
    """Return the sentence that gives a detector's chance level, or an empty string if chance cannot be tested."""
    if chance["p_value"] is None:
        return ""
    return (
        f"The same alarms at random times give a sensitivity of {format_value(chance['sensitivity'])} and an F1 of "
        f"{format_value(chance['f1'])} (p = {chance['p_value']:.2g})."
    )


def fails_chance(metrics: Metrics) -> str | None:
    """Return the warning that a detector or a predictor does not beat chance, or None if there is none to give."""
    p_value = (metrics.get("chance") or metrics["pooled"]).get("p_value")
    return chance_warning(p_value, has_seizures=bool(metrics.get("counts", {}).get("true")))


def tested_on(metrics: Metrics) -> str:
    """Return the words that open the headline, and say on whom the run was tested."""
    simulated = "simulated " if metrics["simulated"] else ""
    count = len(metrics["per_patient"])
    if "events" in metrics and metrics["events"]["people_with_seizures"] < count:
        people = format_count(count, f"{simulated}person", f"{simulated}people")
    else:
        people = format_count(count, f"{simulated}patient")

    split = SPLITS[metrics["split"]]
    if split.tests_new_patients and not count:
        split = RecordingSplit
    return split.tested_on.format(people=people, simulated=simulated)


def _detection_answer(metrics: Metrics) -> str:
    """Return the rest of a detector's headline: SzCORE's metrics, which are means over people."""
    events = metrics["events"]
    mean = metrics["mean"]
    rate = Estimate(mean["false_alarms_per_day"], metrics["interval"]["false_alarms_per_day"])
    whose = f"all {_people(events['people'])}" if events["people"] > 1 else "that person"
    false_alarms = f"{rate} false alarms a day in the {format_hours(events['hours'])} of {whose}"
    closing = "These are means over people, with 95 % intervals." if events["people"] > 1 else "Intervals are 95 %."
    if not events["seizures"]:
        return f"SzCORE's rules give {false_alarms}. There were no seizures to find. {closing}"
    sensitivity = Estimate(mean["event_sensitivity"], metrics["interval"]["event_sensitivity"])
    return (
        f"SzCORE's rules give a sensitivity of {sensitivity} in the "
        f"{format_count(events['people_with_seizures'], 'patient')} with seizures, at {false_alarms}. "
        f"Precision is {format_value(mean['event_precision'])} and F1 {format_value(mean['event_f1'])}. {closing} "
        f"{chance_text(metrics['chance'])}"
    )


def _window_answer(metrics: Metrics) -> str:
    """Return the rest of the headline of a run without events."""
    pooled = metrics["pooled"]
    mean = metrics["mean"]
    if len(metrics["classes"]) > 2:
        return (
            f"accuracy is {format_value(pooled['accuracy'])} (the majority class gives "
            f"{format_value(pooled['majority_rate'])}) and Cohen's kappa {format_value(pooled['kappa'])}."
        )
    if mean.get("roc_auc") is not None:
        auc = format_value(mean["roc_auc"])
        if bounds := format_interval(metrics["interval"]["roc_auc"]):
            auc += f" (95 % interval {bounds})"
        return f"mean ROC-AUC is {auc} and balanced accuracy {format_value(mean['balanced_accuracy'])}."
    is_per_person = metrics["per_patient"] and "per_person" in metrics
    values, unit = (metrics["per_person"], "person") if is_per_person else (pooled, "window")
    return (
        f"ROC-AUC per {unit} is {format_value(values['roc_auc'])}, balanced accuracy "
        f"{format_value(values['balanced_accuracy'])} and accuracy {format_value(values['accuracy'])}."
    )


def _prediction_answer(metrics: Metrics) -> str:
    """Return the sentences that a predictor's headline adds on its alarms."""
    counts = metrics["counts"]
    text = (
        f"It warns of {counts['hit']} of {format_count(counts['true'], 'seizure')}, with "
        f"{format_count(counts['false'], 'false alarm')} in {format_hours(counts['seconds'] / 3600)} of their EEG. "
        f"A false alarm was possible in {format_hours(counts['possible_s'] / 3600)} of that, which the rate divides by."
    )
    p_value = metrics["pooled"]["p_value"]
    if p_value is not None:
        verdict = "better than" if beats_chance(p_value) else "not distinguishable from"
        text += f" It is {verdict} chance at each patient's own rate (p = {p_value:.1g})."
    if lead_s := metrics["warnings"].get("median_lead_s"):
        text += f" The median warning comes {format_hours(lead_s / 3600)} before its seizure."
    return text


def headline(metrics: Metrics) -> str:
    """Return the run's result in a few sentences."""
    if not metrics["pooled"] and metrics["unscored_hours"]:
        return "Nothing could be scored, so no seizure could have been found."
    if not metrics["pooled"]:
        return "The model was trained on all the data; nothing was held back to measure it."
    answer = _detection_answer(metrics) if "events" in metrics else _window_answer(metrics)
    sentences = [fails_chance(metrics), f"{tested_on(metrics)}, {answer}"]
    if "warnings" in metrics:
        sentences.append(_prediction_answer(metrics))
    return " ".join(filter(None, sentences))


def _postictal_line(events: Metrics) -> str:
    line = f"Post-ictal: {events['postictal_false_alarms']} of the false alarms start within 2 min of a seizure's end"
    if maybe := events["maybe_postictal_false_alarms"]:
        line += f"; {maybe} more may, as they start a patient's file whose time is unknown"
    return f"{line}."


def _unscored_line(metrics: Metrics) -> str:
    events = metrics["events"]
    line = f"Not scored: {format_hours(events['unscored_hours'])}, which no rate here counts."
    if missed := events["missed_in_unscored_time"]:
        line += f" {format_count(missed, 'seizure')} fell in it, and {'is a miss' if missed == 1 else 'are misses'}."
    official = format_value(metrics["szcore"]["fpRate"])
    if official != format_value(metrics["mean"]["false_alarms_per_day"]):
        line += f" SzCORE's evaluator divides by that time too, and gives {official} false alarms a day."
    return line


def _ward_line(events: Metrics) -> str:
    """Describe the alarms as a live stream raises them: none is joined, and SzCORE's tolerance does not apply."""
    line = (
        f"On a ward: {format_count(events['rings'], 'alarm')} would ring, {events['false_rings']} outside any seizure."
    )
    if events["labelled_seizures"]:
        line += f" An alarm overlaps {events['overlapped']} of {format_count(events['labelled_seizures'], 'seizure')}."
    if events["live_delay_s"] is not None:
        line += f" A live stream rings a median of {events['live_delay_s']:.1f} s after the onset."
    return line


def event_details(metrics: Metrics) -> list[str]:
    """Return the lines under a detector's headline. They pool seizures and hours, where the headline averages."""
    events = metrics["events"]
    patients = events["patients"]
    others = events["others"]
    lines = []
    if events["seizures"]:
        share = Estimate(events["share_found"], events["share_found_interval"])
        lines.append(f"Seizures found: {_found_text(events)}, a share of {share}.")
    lines.append(f"False alarms in everyone's hours together: {_rate_text(events)}.")
    if patients["people"] and others["people"]:
        lines.append(f"In the own EEG of the {format_count(patients['people'], 'patient')}: {_rate_text(patients)}.")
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
    """Return a line for each target of `--require`, with its answer."""
    lines = []
    for required in metrics.get("requirements", []):
        wanted = "a sensitivity of {:g}" if required["name"] == "sensitivity" else "at most {:g} false alarms a day"
        line = f"Required, {wanted.format(required['target'])}: {required['answer']}"
        if required["value"] is not None:
            line += f", at {Estimate(required['value'], required['interval'])}"
        lines.append(f"{line}; {required['reason']}." if required["reason"] else f"{line}.")
    return lines


def hardest_patients(metrics: Metrics, most: int) -> list[str]:
    """Return lines that name up to `most` patients each: those with missed seizures, and those with false alarms."""
    counts = metrics["events"]["per_patient"]
    missed = [name for name in counts if counts[name]["found"] < counts[name]["seizures"]]
    missed.sort(key=lambda name: counts[name]["found"] / counts[name]["seizures"])
    alarmed = [name for name in counts if counts[name]["false_alarms"]]
    alarmed.sort(key=lambda name: -counts[name]["false_alarms"])
    names_by_fault = {
        "Seizures were missed in": [f"{name} (found {_found_text(counts[name])})" for name in missed],
        "False alarms came from": [f"{name} ({counts[name]['false_alarms']})" for name in alarmed],
    }
    return [f"{fault}: {join_some(names, most)}" for fault, names in names_by_fault.items() if names]


def _lowest_patients(metrics: Metrics) -> str:
    """Name the patients with the lowest ROC-AUC, or where patients have none, with the lowest accuracy."""
    key = "roc_auc" if metrics["mean"].get("roc_auc") is not None else "accuracy"
    patients = metrics["per_patient"].items()
    ranked = sorted((values[key], name) for name, values in patients if values.get(key) is not None)
    names = [f"{name} ({format_value(value)})" for value, name in ranked[:_MOST_NAMED]]
    return f"Lowest {METRICS[key].title}: {join_some(names)}"


def _title(metrics: Metrics, metric: Metric) -> str:
    """Return a metric's title, with a star where a note under the table says why a rate cannot be trusted."""
    is_doubtful = metrics["rate_caveat"] and metric.key.startswith("false_alarms")
    return f"{metric.title} *" if is_doubtful else metric.title


def _is_supported(metrics: Metrics, metric: Metric) -> bool:
    """Return whether the run measured this metric, on data that can support it."""
    if metrics["pooled"].get(metric.key) is None:
        return False
    if "events" in metrics and not metrics["events"]["seizures"]:  # an F1 of 0 would read as a failure
        return metric.key in ("specificity", "false_alarms_per_day")
    return metric.key != "false_alarms_per_hour" or metrics["background_hours"] >= _LEAST_HOURS_FOR_A_RATE


def metrics_table(metrics: Metrics, place: Prominence = PAGE) -> Table:
    """Return a row for each metric that `place` shows, with a column for each way of averaging it."""
    chance: Mapping[str, Any] = metrics.get("chance", {})
    by_chance = {"event_sensitivity": chance.get("sensitivity"), "event_f1": chance.get("f1")}
    per_person = "per person" if metrics["per_patient"] else "per recording"
    rows = []
    for metric in shown_in(place):
        if _is_supported(metrics, metric):
            row = {
                "metric": _title(metrics, metric),
                "mean of patients": Estimate(metrics["mean"].get(metric.key), format=metric.format),
                "95 % interval": format_interval(metrics["interval"].get(metric.key), metric.format),
                "pooled": Estimate(metrics["pooled"][metric.key], format=metric.format),
                per_person: Estimate(metrics.get("per_person", {}).get(metric.key), format=metric.format),
                "by chance": by_chance.get(metric.key, ""),
            }
            rows.append(row)
    return Table(rows)


def worst_first(metrics: Metrics) -> list[str]:
    """Return the patients by their missed seizures and then by their false alarms, where the run counts those."""
    faults = dict.fromkeys(metrics["per_patient"], (0.0, 0.0))
    if "events" in metrics:
        for name, counts in metrics["events"]["per_patient"].items():
            faults[name] = counts["seizures"] - counts["found"], counts["false_alarms"]
    elif "warnings" in metrics:
        for name, counts in metrics["warnings"]["per_patient"].items():
            faults[name] = counts["true"] - counts["hit"], counts["false"]
    return sorted(faults, key=faults.__getitem__, reverse=True)


def patient_counts(metrics: Metrics, patient: str) -> Row:
    """Return the cells that say what one patient's metrics rest on: seizures, false alarms and hours, or windows."""
    if "events" in metrics:
        counts = metrics["events"]["per_patient"][patient]
        false_alarms = count_in_hours(counts["false_alarms"], counts["seconds"] / 3600)
        return {"seizures found": _found_text(counts), "false alarms": false_alarms}
    if "warnings" in metrics:
        counts = metrics["warnings"]["per_patient"][patient]
        return {
            "seizures warned of": f"{counts['hit']} of {counts['true']}",
            "false alarms": counts["false"],
            "possible in": format_hours(counts["possible_s"] / 3600),
            "judged": format_hours(counts["seconds"] / 3600),
        }
    return {"windows": metrics["per_patient"][patient].get("windows", 0)}


def patients_table(metrics: Metrics, place: Prominence = PAGE) -> Table:
    """Return a row for each patient, worst first, with the few metrics that say most about a single patient."""
    keys = ["roc_auc", "balanced_accuracy"]
    if place == PAGE:
        keys += ["sensitivity", "specificity", "event_f1"]
    has_alarms = "events" in metrics or "warnings" in metrics
    if not has_alarms and (len(metrics["classes"]) > 2 or metrics["mean"].get("roc_auc") is None):
        keys = ["accuracy", "majority_rate", "kappa"]
    columns = shown_in(HEADLINE, "alarm") + [METRICS[key] for key in keys]

    rows = []
    for patient in worst_first(metrics):
        values = metrics["per_patient"][patient]
        cells = {_title(metrics, metric): Estimate(values.get(metric.key), format=metric.format) for metric in columns}
        rows.append({"patient": patient} | patient_counts(metrics, patient) | cells)
    return Table(rows)


def initial_table(metrics: Metrics) -> Table:
    """Return a fine-tuned detector beside its initial model, on the same people. Any other run gives no rows."""
    if "events" not in metrics.get("initial", {}):
        return Table([])
    models: dict[str, Any] = {"initial": metrics["initial"], "fine-tuned": metrics}
    rows = [
        {
            "model": name,
            **{METRICS[key].title: model["mean"][key] for key in ("event_sensitivity", "event_f1")},
            "F1 by chance": model["chance"]["f1"],
            "seizures found": _found_text(model["events"]),
            "false alarms": _rate_text(model["events"]),
            "time in alarm": format_share(model["events"]["time_in_alarm"]),
        }
        for name, model in models.items()
    ]
    return Table(rows)


def sources_table(metrics: Metrics) -> Table:
    """Return a row for each data set that a detector was tested on, if there are several."""
    if "events" not in metrics or len(metrics["events"]["per_source"]) < 2:
        return Table([])
    rows = [
        {
            "source": name,
            "people": source["people"],
            "seizures found": _found_text(source),
            METRICS["roc_auc"].title: metrics["events"]["roc_auc_per_source"][name],
            "false alarms": count_in_hours(source["false_alarms"], source["hours"]),
            "a day": Estimate(source["false_alarms_per_day"], source["false_alarms_interval"]),
            "time in alarm": format_share(source["time_in_alarm"]),
        }
        for name, source in metrics["events"]["per_source"].items()
    ]
    return Table(rows)


def seizure_tables(metrics: Metrics) -> list[Table]:
    """Return a detector's sensitivity by the seizures' duration, and by their labelled type."""
    if "events" not in metrics:
        return []
    tables = []
    for title, groups in (("duration", metrics["events"]["by_duration"]), ("type", metrics["events"]["by_type"])):
        rows = []
        for name, group in groups.items():
            share = group["found"] / group["seizures"]
            rows.append({title: name, "found": _found_text(group), "sensitivity": share, "patients": group["patients"]})
        tables.append(Table(rows))
    return tables


def format_run(metrics: Metrics) -> str:
    """Return a run's summary for the terminal: tables, then the headline with its details and caveats.

    Of many patients, only the hardest are named.
    """
    has_few_patients = len(metrics["per_patient"]) <= _MOST_PATIENT_ROWS
    tables = [sources_table(metrics), metrics_table(metrics, HEADLINE), initial_table(metrics)]
    if has_few_patients:
        tables.insert(0, patients_table(metrics, HEADLINE))
    parts = [fails_chance(metrics) or "", *(str(table) for table in tables if table)]
    if any(" *" in part for part in parts):
        parts.append(f"* {metrics['rate_caveat']}")

    details = event_details(metrics) if "events" in metrics else []
    if not has_few_patients:
        parts.append(
            "\n".join(hardest_patients(metrics, _MOST_NAMED)) if "events" in metrics else _lowest_patients(metrics)
        )
    answer = [headline(metrics), *(f"  {line}" for line in details), *(f"  - {limit}" for limit in metrics["limits"])]
    parts += ["\n".join(answer), "\n".join(requirement_lines(metrics))]
    return "\n\n".join(part for part in parts if part)
