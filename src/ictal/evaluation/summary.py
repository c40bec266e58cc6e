"""A run's figures, from its predictions and its list of recordings alone."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from ictal.decisions.decision import Alarms
from ictal.decisions.szcore import Counts, total
from ictal.evaluation.alarms import alarm_rates
from ictal.evaluation.detections import detection_figures, szcore_counts, szcore_figures
from ictal.evaluation.tested import Tested
from ictal.evaluation.window_metrics import bootstrap_interval, confusion, mean_of_known, window_metrics

Figures = dict[str, float]


def class_probabilities(predictions: pd.DataFrame, classes: list[str]) -> np.ndarray:
    if len(classes) == 2:
        return np.stack([1 - predictions["score"], predictions["score"]], axis=1)
    return predictions[[f"p_{name}" for name in classes]].to_numpy()


def class_numbers(names: pd.Series, classes: list[str]) -> np.ndarray:
    return pd.Index(classes).get_indexer(names)


def _window_figures(predictions: pd.DataFrame, classes: list[str]) -> dict[str, float]:
    labels, predicted = (class_numbers(predictions[column], classes) for column in ("label", "predicted"))
    probabilities = class_probabilities(predictions, classes)
    figures = window_metrics(labels, predicted, probabilities)
    if len(classes) == 2:
        raw = predictions["raw_score"].to_numpy()
        figures["roc_auc_unsmoothed"] = window_metrics(labels, predicted, np.stack([1 - raw, raw], 1))["roc_auc"]
    return figures | {"windows": len(labels)}


def _per_person(tested: Tested) -> Figures:
    """One prediction per person or clip: the mean of its windows."""
    predictions, classes = tested.labelled, tested.data.classes
    numbers = [name for name in predictions if name in ("score", "raw_score") or name.startswith("p_")]
    thresholds = predictions["fold"].map({fold: decision.threshold for fold, decision in tested.decisions.items()})
    groups = predictions.assign(threshold=thresholds).groupby(["patient", "label"], observed=True)
    means = groups[[*numbers, "threshold"]].mean().reset_index()
    chosen = (
        means["score"] >= means["threshold"] if len(classes) == 2 else class_probabilities(means, classes).argmax(1)
    )
    figures = _window_figures(means.assign(predicted=np.array(classes)[np.asarray(chosen, int)]), classes)
    return {"count": figures.pop("windows"), **figures}


def _event_counts(tested: Tested) -> dict[str, Counts]:
    """By patient: of detections, or of a prediction's alarms."""
    counts = defaultdict(list)
    if tested.config.task.name == "detection":
        for fold, stretch in tested.stretches:
            counts[stretch.about.patient].append(szcore_counts(tested, fold, stretch))
    else:
        for patient, _, _, own in tested.alarms():
            counts[patient].append(own)
    return {patient: total(own) for patient, own in counts.items()}


def _event_figures(tested: Tested, counts: Counts) -> Figures:
    detects = tested.config.task.name == "detection"
    return szcore_figures(counts) if detects else alarm_rates(counts, Alarms.of(tested.config))


def _detections(tested: Tested, per_patient: dict[str, Figures]) -> dict[str, Any]:
    figures = detection_figures([(stretch, tested.decisions[fold]) for fold, stretch in tested.stretches])
    for name, own in figures["per_source"].items():
        people = {about.patient for about in tested.data.recordings if about.source == name}
        own["roc_auc"] = mean_of_known([per_patient.get(p, {}).get("roc_auc", math.nan) for p in sorted(people)])
    return figures


def summarise(tested: Tested) -> dict[str, Any]:
    """Figures per patient, their mean with a 95 % interval, and pooled over all test windows."""
    classes, labelled, known = tested.data.classes, tested.labelled, tested.data.patients_known
    if labelled.empty:  # `ictal train` without validation
        return {"pooled": {}, "mean": {}, "interval": {}, "per_patient": {}, "background_hours": 0.0}
    groups = labelled.groupby("patient", sort=False, observed=True) if known or tested.has_events else ()
    per_patient = {patient: _window_figures(own, classes) for patient, own in groups}
    summary: dict[str, Any] = {"pooled": _window_figures(labelled, classes)}
    if tested.has_events:
        counts = _event_counts(tested)
        for patient, own in counts.items():
            per_patient.setdefault(patient, {}).update(_event_figures(tested, own))
        summary["counts"] = total(counts.values())
        summary["pooled"] |= _event_figures(tested, summary["counts"])
        if tested.config.task.name == "detection":
            summary["detections"] = _detections(tested, per_patient)
    elif tested.config.task.name == "label" or not known:
        summary["per_person"] = _per_person(tested)
    names = [name for name in summary["pooled"] if name not in ("windows", "p_value")] if per_patient else []
    columns = {name: [own.get(name, math.nan) for own in per_patient.values()] for name in names}
    labels, predicted = (class_numbers(labelled[column], classes) for column in ("label", "predicted"))
    hours = (labels == 0).sum() * next(iter(tested.decisions.values())).step_s / 3600
    if "detections" in summary:  # a short recording's window, or a last one, covers less than a step
        hours = summary["detections"]["hours"] + summary["detections"]["postictal_hours"]
    return summary | {
        "mean": {name: mean_of_known(values) for name, values in columns.items()},
        "interval": {name: bootstrap_interval(values) for name, values in columns.items()},
        "per_patient": per_patient,
        "confusion": confusion(labels, predicted, len(classes)),
        "background_hours": hours,
    }
