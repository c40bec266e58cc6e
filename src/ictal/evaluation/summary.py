"""A run's metrics, from its predictions and its list of recordings alone."""

import math

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from ictal.decisions.decision import Alarms
from ictal.decisions.szcore import Counts
from ictal.decisions.warnings import by_patient, total
from ictal.evaluation.detection_metrics import (
    counts_by_person,
    event_intervals,
    event_metrics,
    events_section,
    recordings_table,
    seizures_table,
    stored_counts,
    szcore_metrics,
)
from ictal.evaluation.prediction_metrics import alarm_rates
from ictal.evaluation.run_results import RunResults
from ictal.evaluation.stored_types import MetricValues, Summary
from ictal.evaluation.window_metrics import bootstrap_interval, confusion, mean_of_known, window_metrics


def class_probabilities(predictions: pd.DataFrame, classes: list[str]) -> np.ndarray:
    """`[windows, classes]`."""
    if len(classes) == 2:
        return np.stack([1 - predictions["score"], predictions["score"]], axis=1)
    return predictions[[f"p_{name}" for name in classes]].to_numpy()


def class_numbers(names: pd.Series, classes: list[str]) -> np.ndarray:
    return pd.Index(classes).get_indexer(names)


def row_metrics(predictions: pd.DataFrame, classes: list[str]) -> MetricValues:
    """Of these rows of `predictions.csv` together."""
    labels = class_numbers(predictions["label"], classes)
    predicted = class_numbers(predictions["predicted"], classes)
    figures = window_metrics(labels, predicted, class_probabilities(predictions, classes))
    if len(classes) == 2:
        raw = predictions["raw_score"].to_numpy()
        unsmoothed = window_metrics(labels, predicted, np.stack([1 - raw, raw], axis=1))
        figures["roc_auc_unsmoothed"] = unsmoothed["roc_auc"]
    figures["windows"] = len(labels)
    return figures


def _per_person(results: RunResults) -> MetricValues:
    """One prediction per person or clip: the mean of its windows."""
    predictions = results.labelled
    classes = results.data.classes
    score_columns = [name for name in predictions if name in ("score", "raw_score") or name.startswith("p_")]
    threshold_of_fold = {fold: decision.threshold for fold, decision in results.decisions.items()}
    predictions = predictions.assign(threshold=predictions["fold"].map(threshold_of_fold))
    people = predictions.groupby(["patient", "label"], observed=True)
    means = people[[*score_columns, "threshold"]].mean().reset_index()
    if len(classes) == 2:
        chosen = (means["score"] >= means["threshold"]).to_numpy(int)
    else:
        chosen = class_probabilities(means, classes).argmax(axis=1)
    figures = row_metrics(means.assign(predicted=np.array(classes)[chosen]), classes)
    return {"count": figures.pop("windows"), **figures}


def _add_detection(summary: Summary, results: RunResults) -> None:
    """Add the metrics by seizures and false alarms."""
    recordings = recordings_table(results.counters)
    for patient, own in recordings.groupby("patient", sort=False):
        summary["per_patient"].setdefault(patient, {}).update(event_metrics(own))
    summary["pooled"] |= event_metrics(recordings)
    summary["interval"] |= event_intervals(recordings)
    counts = Counts.total(counts_by_person(recordings).values())
    summary["counts"] = stored_counts(counts, float(recordings["delay_s"].sum()))
    summary["szcore"] = szcore_metrics(recordings)
    with_seizures = {facts.patient for facts in results.data.recordings if facts.seizures}
    summary["events"] = events_section(
        recordings, seizures_table(results.counters), with_seizures, summary["per_patient"]
    )
    # A short recording's window, or a last one, covers less than a step.
    summary["background_hours"] = float(recordings["ordinary_s"].sum() + recordings["maybe_postictal_s"].sum()) / 3600


def _add_prediction(summary: Summary, results: RunResults) -> None:
    """Add the metrics by warnings, and their chance level."""
    rules = Alarms.of(results.config)
    patients = by_patient(results.warned)
    for patient, counts in patients.items():
        summary["per_patient"].setdefault(patient, {}).update(alarm_rates([counts], rules))
    summary["pooled"] |= alarm_rates(list(patients.values()), rules)
    summary["counts"] = total(patients.values())
    leads_s = [lead_s for own in results.warned for lead_s in own.judgement.seizure_leads_s if not math.isnan(lead_s)]
    summary["warnings"] = {"per_patient": patients, "median_lead_s": float(np.median(leads_s)) if leads_s else math.nan}


def _add_means(summary: Summary) -> None:
    """Over patients, with an interval for each metric that has none yet."""
    for name in summary["pooled"]:
        if name in ("windows", "p_value"):
            continue
        values = [figures.get(name, math.nan) for figures in summary["per_patient"].values()]
        summary["mean"][name] = mean_of_known(values)
        if name not in summary["interval"]:
            summary["interval"][name] = bootstrap_interval(values)


def summarise(results: RunResults) -> Summary:
    """Metrics per patient, their mean with a 95 % interval, and pooled over all test windows."""
    summary: Summary = {"pooled": {}, "mean": {}, "interval": {}, "per_patient": {}, "background_hours": 0.0}
    classes = results.data.classes
    labelled = results.labelled
    if labelled.empty:  # `ictal train` without validation
        return summary

    labels = class_numbers(labelled["label"], classes)
    step_s = next(iter(results.decisions.values())).step_s
    summary["pooled"] = row_metrics(labelled, classes)
    summary["confusion"] = confusion(labels, class_numbers(labelled["predicted"], classes), len(classes))
    summary["background_hours"] = (labels == 0).sum() * step_s / 3600
    if results.data.patients_known or results.has_events:
        for patient, own in labelled.groupby("patient", sort=False, observed=True):
            summary["per_patient"][patient] = row_metrics(own, classes)

    if results.counts_seizures:
        _add_detection(summary, results)
    elif results.has_events:
        _add_prediction(summary, results)
    elif results.config.task.name == "label" or not results.data.patients_known:
        summary["per_person"] = _per_person(results)
    if summary["per_patient"]:
        _add_means(summary)
    return summary


def fold_metrics(predictions: pd.DataFrame, classes: list[str]) -> MetricValues:
    """Of one side of one fold: its windows together, and `mean_roc_auc` over those of its people who have one."""
    labelled = predictions[predictions["label"] != ""]
    if labelled.empty:
        return {}
    probabilities = pd.Series(class_probabilities(labelled, classes)[:, -1], labelled.index)
    aucs = []
    for _, own in labelled.groupby("patient", observed=True):
        if len(classes) == 2 and own["label"].nunique() == 2:
            aucs.append(roc_auc_score(own["label"] == classes[1], probabilities[own.index]))
    return row_metrics(labelled, classes) | {"mean_roc_auc": mean_of_known(aucs)}
