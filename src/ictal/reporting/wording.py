"""A run's figures in words and tables, shared by the terminal and the page."""

from collections.abc import Mapping
from typing import Any

from ictal.base.terminal import format_table, format_value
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
_PER_PATIENT = (
    "roc_auc",
    "balanced_accuracy",
    "sensitivity",
    "specificity",
    "event_f1",
    "false_alarms_per_day",
    "alarm_sensitivity",
    "chance_sensitivity",
    "false_alarms_per_hour",
)
Metrics = Mapping[str, Any]
Table = tuple[list[str], list[list[Any]]]


def _name(metrics: Metrics, key: str) -> str:
    return NAMES[key] + " *" * bool(metrics["rate_caveat"] and key.startswith("false_alarms"))


def interval_text(interval: Any) -> str:
    return f"{format_value(interval[0])} to {format_value(interval[1])}" if interval and interval[0] is not None else ""


def headline(metrics: Metrics) -> str:
    """The plain answer."""
    pooled, split, count = metrics["pooled"], metrics["split"], len(metrics["per_patient"])
    if not pooled:
        return "The model was trained on all the data; nothing was held back to measure it."
    patients = f"{count} {'simulated ' * metrics['simulated']}patient{'s' * (count != 1)}"
    where = f"On {patients} that the model never saw"
    if split in POOLED:
        where = (
            f"On pooled windows of {'simulated ' * metrics['simulated']}EEG that the model also trained on (optimistic)"
        )
    elif split in PERSONAL:
        where = f"On {patients}, each with a model of their own"
    elif split == "all":
        where = "On the validation windows (not a test)"
    elif split == "recordings" or not count:
        where = "On recordings that the model never saw (patients may be shared)"
    if len(metrics["classes"]) > 2:
        figures = (format_value(pooled[key]) for key in ("accuracy", "majority_rate", "kappa"))
        return "{}, accuracy is {} (the majority class gives {}) and Cohen's kappa {}.".format(where, *figures)
    if metrics["mean"].get("roc_auc") is None:
        own, unit = (
            (metrics["per_person"], "per person") if count and "per_person" in metrics else (pooled, "per window")
        )
        figures = (format_value(own[key]) for key in ("roc_auc", "balanced_accuracy", "accuracy"))
        return "{}, ROC-AUC {} is {}, balanced accuracy {} and accuracy {}.".format(where, unit, *figures)
    interval = interval_text(metrics["interval"]["roc_auc"])
    text = f"{where}, mean ROC-AUC is {metrics['mean']['roc_auc']:.3f}{f' (95 % interval {interval})' * bool(interval)}"
    text += f" and balanced accuracy {metrics['mean']['balanced_accuracy']:.3f}."
    counts = metrics.get("counts")
    if counts:
        verb = "finds" if "event_f1" in pooled else "warns of"
        text += f" It {verb} {counts['hit']} of {counts['true']} seizures, with {counts['false']} false alarms"
        text += (
            f" in {metrics['background_hours']:.1f} h of {metrics['classes'][0]} signal."
            if verb == "finds"
            else f" in {counts['possible_s'] / 3600:.1f} h."
        )
    if pooled.get("p_value") is not None:
        verdict = "better than chance" if pooled["p_value"] < 0.05 else "no better than chance"
        text += f" That is {verdict} (p = {pooled['p_value']:.2g})."
    return text


def figures_table(metrics: Metrics) -> Table:
    sides = {
        "mean of patients": metrics["mean"],
        "95 % interval": metrics["interval"],
        "pooled": metrics["pooled"],
    }
    sides["per person" if metrics["per_patient"] else "per recording"] = metrics.get("per_person", {})
    sides = {title: figures for title, figures in sides.items() if figures}
    rows = [
        [_name(metrics, key)]
        + [interval_text(own.get(key)) if "interval" in title else own.get(key) for title, own in sides.items()]
        for key in NAMES
        if key in metrics["pooled"]
    ]
    return ["figure", *sides], rows


def patients_table(metrics: Metrics) -> Table:
    keys = [key for key in _PER_PATIENT if metrics["mean"].get(key) is not None]
    if len(metrics["classes"]) > 2 or "roc_auc" not in keys:
        keys = [key for key in ("accuracy", "majority_rate", "kappa") if metrics["mean"].get(key) is not None]
    rows = [[name, own.get("windows", 0), *map(own.get, keys)] for name, own in metrics["per_patient"].items()]
    return ["patient", "windows", *(_name(metrics, key) for key in keys)], rows


def format_run(metrics: Metrics) -> str:
    tables = [format_table(*table) for table in (patients_table(metrics), figures_table(metrics)) if table[1]]
    notes = [f"* {metrics['rate_caveat']}"] if metrics["rate_caveat"] else []
    answer = "\n".join([headline(metrics), *(f"  - {limit}" for limit in metrics["limits"])])
    return "\n\n".join([*tables, *notes, answer])
