"""A run's figures in words and tables, shared by the terminal and the page."""

from collections.abc import Mapping
from typing import Any

from ictal.base.errors import some
from ictal.base.terminal import counted, format_hours, format_table, format_value
from ictal.windows.splits import PERSONAL, POOLED

NAMES = {
    "roc_auc": "ROC-AUC",
    "roc_auc_unsmoothed": "ROC-AUC before smoothing",
    "pr_auc": "PR-AUC",
    "balanced_accuracy": "balanced accuracy",
    "accuracy": "accuracy",
    "majority_rate": "majority-class rate",
    "sensitivity": "sensitivity",
    "specificity": "specificity",
    "precision": "precision",
    "f1": "F1",
    "kappa": "Cohen's kappa",
    "false_positive_rate": "false-positive rate",
    "false_discovery_rate": "false-discovery rate",
    "mse": "mean squared error",
    "cross_entropy": "cross-entropy",
    "event_sensitivity": "event sensitivity",
    "event_precision": "event precision",
    "event_f1": "event F1",
    "false_alarms_per_day": "false alarms a day",
    "onset_delay_s": "onset delay (s)",
    "alarm_sensitivity": "seizures predicted",
    "chance_sensitivity": "random predictor",
    "p_value": "p against chance",
    "false_alarms_per_hour": "false alarms an hour",
    "time_in_warning": "time in warning",
}
_PER_PATIENT = ("roc_auc", "balanced_accuracy", "sensitivity", "specificity", "event_f1")
_PER_PATIENT_ALARMS = ("alarm_sensitivity", "chance_sensitivity", "false_alarms_per_hour")
_IN_THE_TERMINAL = ("roc_auc", "balanced_accuracy", "accuracy", "event_f1", "onset_delay_s", *_PER_PATIENT_ALARMS)
_WITHOUT_SEIZURES = ("specificity", "false_alarms_per_day")
_MOST_PATIENT_ROWS = 12
_HARDEST = 5
_LEAST_HOURS_FOR_A_RATE = 1.0
Metrics = Mapping[str, Any]
Table = tuple[list[str], list[list[Any]]]


def _name(metrics: Metrics, key: str) -> str:
    return NAMES[key] + " *" * bool(metrics["rate_caveat"] and key.startswith("false_alarms"))


def interval_text(interval: Any) -> str:
    return f"{format_value(interval[0])} to {format_value(interval[1])}" if interval and interval[0] is not None else ""


def false_alarms_text(count: int, hours: float, interval: Any) -> str:
    """A rate a day with its Poisson interval, or only the count where minutes cannot carry a rate."""
    if hours < _LEAST_HOURS_FOR_A_RATE:
        return f"{counted(count, 'false alarm')} in {format_hours(hours)} of seizure-free EEG, too little for a rate"
    rate = f"{format_value(count * 24 / hours)} false alarms a day"
    return f"{rate} ({count} in {format_hours(hours)} of seizure-free EEG; 95 % interval {interval_text(interval)})"


def _tested_on(metrics: Metrics) -> str:
    split, count, simulated = metrics["split"], len(metrics["per_patient"]), "simulated " * metrics["simulated"]
    everyone_is_ill = metrics.get("detections", {}).get("people_with_seizures", count) == count
    people = (
        counted(count, f"{simulated}patient")
        if everyone_is_ill
        else counted(count, f"{simulated}person", f"{simulated}people")
    )
    if split in POOLED:
        return f"On pooled windows of {simulated}EEG that the model also trained on (optimistic)"
    if split in PERSONAL:
        return f"On {people}, each with a model of their own"
    if split == "all":
        return "On the validation windows (not a test)"
    if split == "recordings" or not count:
        return "On recordings that the model never saw (patients may be shared)"
    return f"On {people} that the model never saw"


def _detection_answer(found: Mapping[str, Any]) -> str:
    hours, count, after = found["hours"], found["false_alarms"], found["postictal_false_alarms"]
    if not hours:  # every quiet second follows a seizure
        alarms = f"{counted(after, 'false alarm')} in {format_hours(found['postictal_hours'])} just after seizures"
    else:
        alarms = false_alarms_text(count, hours, found["false_alarms_interval"])
    if not found["seizures"]:
        return f"it raises {alarms}. There were no seizures to find."
    text = f"it finds {found['found']} of {counted(found['seizures'], 'seizure')}"
    if found["people_with_seizures"] > 1:
        text += f" ({found['sensitivity']:.2f} as the mean of {found['people_with_seizures']} patients)"
    text += f" {'at' if hours >= _LEAST_HOURS_FOR_A_RATE else 'with'} {alarms}."
    if hours and found["postictal_hours"]:
        postictal = format_hours(found["postictal_hours"])
        text += f" Counted apart: {counted(after, 'false alarm')} in {postictal} of post-ictal EEG."
    return text


def _window_answer(metrics: Metrics) -> str:
    pooled, mean = metrics["pooled"], metrics["mean"]
    if len(metrics["classes"]) > 2:
        figures = (format_value(pooled[key]) for key in ("accuracy", "majority_rate", "kappa"))
        return "accuracy is {} (the majority class gives {}) and Cohen's kappa {}.".format(*figures)
    if mean.get("roc_auc") is None:
        by_person = metrics["per_patient"] and "per_person" in metrics
        own, unit = (metrics["per_person"], "per person") if by_person else (pooled, "per window")
        figures = (format_value(own[key]) for key in ("roc_auc", "balanced_accuracy", "accuracy"))
        return "ROC-AUC {} is {}, balanced accuracy {} and accuracy {}.".format(unit, *figures)
    interval = interval_text(metrics["interval"]["roc_auc"])
    auc = format_value(mean["roc_auc"]) + f" (95 % interval {interval})" * bool(interval)
    return f"mean ROC-AUC is {auc} and balanced accuracy {format_value(mean['balanced_accuracy'])}."


def _alarm_answer(metrics: Metrics) -> str:
    counts, p_value = metrics["counts"], metrics["pooled"]["p_value"]
    text = f" It warns of {counts['hit']} of {counted(counts['true'], 'seizure')}, with "
    text += f"{counted(counts['false'], 'false alarm')} in {format_hours(counts['possible_s'] / 3600)}."
    if p_value is not None:
        text += f" That is {'better' if p_value < 0.05 else 'no better'} than chance (p = {p_value:.1g})."
    return text


def headline(metrics: Metrics) -> str:
    """The plain answer."""
    if not metrics["pooled"]:
        return "The model was trained on all the data; nothing was held back to measure it."
    if "detections" in metrics:
        return f"{_tested_on(metrics)}, {_detection_answer(metrics['detections'])}"
    return f"{_tested_on(metrics)}, {_window_answer(metrics)}" + (_alarm_answer(metrics) if "counts" in metrics else "")


def figures_table(metrics: Metrics, keys: tuple[str, ...] = tuple(NAMES)) -> Table:
    sides = {"mean of patients": metrics["mean"], "95 % interval": metrics["interval"], "pooled": metrics["pooled"]}
    sides["per person" if metrics["per_patient"] else "per recording"] = metrics.get("per_person", {})
    sides = {title: figures for title, figures in sides.items() if figures}
    has_rates = metrics["background_hours"] >= _LEAST_HOURS_FOR_A_RATE
    if metrics.get("detections", {}).get("seizures") == 0:  # an F1 of 0 would read as a failure
        keys = tuple(key for key in keys if key in _WITHOUT_SEIZURES)
    rows = [
        [_name(metrics, key)]
        + [interval_text(own.get(key)) if "interval" in title else own.get(key) for title, own in sides.items()]
        for key in keys
        if metrics["pooled"].get(key) is not None and (has_rates or not key.startswith("false_alarms"))
    ]
    return ["figure", *sides], rows


def _found(counts: Mapping[str, Any]) -> str:
    return f"{counts['found']} of {counts['seizures']}" if counts["seizures"] else ""


def sources_table(metrics: Metrics) -> Table:
    """Empty unless the recordings came from several data sets."""
    sources = metrics.get("detections", {}).get("per_source", {})
    rows = [
        [
            *(name, own["people"], _found(own), "" if own["roc_auc"] is None else own["roc_auc"]),
            f"{own['false_alarms']} in {format_hours(own['hours'])}" if own["hours"] else "",
            own["false_alarms_per_day"] if own["hours"] >= _LEAST_HOURS_FOR_A_RATE else "",
            f"{own['postictal_false_alarms']} in {format_hours(own['postictal_hours'])}"
            if own["postictal_hours"]
            else "",
        ]
        for name, own in sources.items()
    ]
    header = ["source", "people", "seizures found", "ROC-AUC", "false alarms", "a day", "post-ictal ones"]
    return header, rows if len(rows) > 1 else []


def patients_table(metrics: Metrics, keys: tuple[str, ...] = _PER_PATIENT + _PER_PATIENT_ALARMS) -> Table:
    shown = [key for key in keys if metrics["mean"].get(key) is not None]
    counts = metrics.get("detections", {}).get("per_patient", {})
    if not counts and (len(metrics["classes"]) > 2 or "roc_auc" not in shown):
        shown = [key for key in ("accuracy", "majority_rate", "kappa") if metrics["mean"].get(key) is not None]

    def lead(name: str) -> list[Any]:
        if not counts:
            return [metrics["per_patient"][name].get("windows", 0)]
        own = counts[name]
        hours = format_hours(own["hours"] + own["postictal_hours"])
        return [_found(own), f"{own['false_alarms'] + own['postictal_false_alarms']} in {hours}"]

    rows = [[name, *lead(name), *map(own.get, shown)] for name, own in metrics["per_patient"].items()]
    return [
        "patient",
        *(["seizures found", "false alarms"] if counts else ["windows"]),
        *(_name(metrics, key) for key in shown),
    ], rows


def hardest_patients(metrics: Metrics) -> list[str]:
    """In place of a row for each of many patients."""
    counts = metrics.get("detections", {}).get("per_patient", {})
    if not counts:
        key = "roc_auc" if metrics["mean"].get("roc_auc") is not None else "accuracy"
        known = sorted((own[key], name) for name, own in metrics["per_patient"].items() if own.get(key) is not None)
        return [f"Lowest {NAMES[key]}: {some((f'{name} ({format_value(value)})' for value, name in known[:_HARDEST]))}"]
    missing = sorted(
        (own["found"] / own["seizures"], name) for name, own in counts.items() if own["found"] < own["seizures"]
    )
    alarmed = sorted((-own["false_alarms"], name) for name, own in counts.items() if own["false_alarms"])
    lines = {
        "Seizures were missed in": [f"{name} (found {_found(counts[name])})" for _, name in missing],
        "False alarms came from": [f"{name} ({-count})" for count, name in alarmed],
    }
    return [f"{lead}: {some(names, _HARDEST)}" for lead, names in lines.items() if names]


def format_run(metrics: Metrics) -> str:
    is_few = len(metrics["per_patient"]) <= _MOST_PATIENT_ROWS
    patients = [patients_table(metrics, _IN_THE_TERMINAL[:2] + _PER_PATIENT_ALARMS)] * is_few
    tables = [*patients, sources_table(metrics), figures_table(metrics, _IN_THE_TERMINAL)]
    parts = [format_table(*table) for table in tables if table[1]]
    parts += [] if is_few else ["\n".join(hardest_patients(metrics))]
    if any(" *" in part for part in parts):
        parts.append(f"* {metrics['rate_caveat']}")
    answer = "\n".join([headline(metrics), *(f"  - {limit}" for limit in metrics["limits"])])
    return "\n\n".join([*filter(None, parts), answer])
