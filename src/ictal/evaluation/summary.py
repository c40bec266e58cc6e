"""A run's figures, from its predictions and its list of recordings alone."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ictal.decisions.decision import Alarms
from ictal.decisions.szcore import Counts
from ictal.evaluation.alarms import alarm_rates, total
from ictal.evaluation.detections import (
    counts_by_person,
    event_figures,
    event_intervals,
    events_section,
    stored_counts,
    szcore_figures,
)
from ictal.evaluation.event_tables import recordings_table, seizures_table
from ictal.evaluation.ordinary_eeg import detections_section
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


def _add_detection(summary: dict[str, Any], tested: Tested) -> None:
    recordings = recordings_table(tested.counters)
    for patient, own in recordings.groupby("patient", sort=False):
        summary["per_patient"].setdefault(patient, {}).update(event_figures(own))
    summary["pooled"] |= event_figures(recordings)
    summary["interval"] |= event_intervals(recordings)
    counts = Counts.total(counts_by_person(recordings).values())
    summary["counts"] = stored_counts(counts, float(recordings["delay_s"].sum()))
    summary["szcore"] = szcore_figures(recordings)
    with_seizures = {facts.patient for facts in tested.data.recordings if facts.seizures}
    summary["events"] = events_section(recordings, seizures_table(tested.counters), with_seizures)
    summary["detections"] = detections_section(recordings)
    for source, own in recordings.groupby("source"):
        aucs = [summary["per_patient"][patient].get("roc_auc", math.nan) for patient in own["patient"].unique()]
        summary["detections"]["per_source"][source]["roc_auc"] = mean_of_known(aucs)
    # A short recording's window, or a last one, covers less than a step.
    summary["background_hours"] = summary["detections"]["hours"] + summary["detections"]["postictal_hours"]


def _add_prediction(summary: dict[str, Any], tested: Tested) -> None:
    rules = Alarms.of(tested.config)
    by_patient = tested.alarm_counts()
    for patient, counts in by_patient.items():
        summary["per_patient"].setdefault(patient, {}).update(alarm_rates([counts], rules))
    summary["pooled"] |= alarm_rates(list(by_patient.values()), rules)
    summary["counts"] = total(by_patient.values())


def _add_means(summary: dict[str, Any]) -> None:
    """Over patients, with an interval for each figure that has none yet."""
    for name in summary["pooled"]:
        if name in ("windows", "p_value"):
            continue
        values = [figures.get(name, math.nan) for figures in summary["per_patient"].values()]
        summary["mean"][name] = mean_of_known(values)
        if name not in summary["interval"]:
            summary["interval"][name] = bootstrap_interval(values)


def summarise(tested: Tested) -> dict[str, Any]:
    """Figures per patient, their mean with a 95 % interval, and pooled over all test windows."""
    summary: dict[str, Any] = {"pooled": {}, "mean": {}, "interval": {}, "per_patient": {}, "background_hours": 0.0}
    classes = tested.data.classes
    labelled = tested.labelled
    if labelled.empty:  # `ictal train` without validation
        return summary

    labels = class_numbers(labelled["label"], classes)
    step_s = next(iter(tested.decisions.values())).step_s
    summary["pooled"] = _window_figures(labelled, classes)
    summary["confusion"] = confusion(labels, class_numbers(labelled["predicted"], classes), len(classes))
    summary["background_hours"] = (labels == 0).sum() * step_s / 3600
    if tested.data.patients_known or tested.has_events:
        for patient, own in labelled.groupby("patient", sort=False, observed=True):
            summary["per_patient"][patient] = _window_figures(own, classes)

    if tested.counts_seizures:
        _add_detection(summary, tested)
    elif tested.has_events:
        _add_prediction(summary, tested)
    elif tested.config.task.name == "label" or not tested.data.patients_known:
        summary["per_person"] = _per_person(tested)
    if summary["per_patient"]:
        _add_means(summary)
    return summary
