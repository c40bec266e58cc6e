"""A run's metrics, from its predictions and its list of recordings alone."""

import math

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from ictal.detection.curve import Budget
from ictal.detection.decision import Alarms
from ictal.detection.prediction import by_patient, total
from ictal.detection.szcore import Counts
from ictal.evaluation.judge import judge
from ictal.evaluation.prediction_metrics import alarm_rates
from ictal.evaluation.run_results import RunResults
from ictal.evaluation.stored_types import MetricValues, Summary
from ictal.evaluation.window_metrics import bootstrap_interval, confusion, mean_of_known, window_metrics
from ictal.metrics.registry import AT_EQUAL_RATE
from ictal.signal.tasks import task_of

EQUAL_RATE = 24.0  # the false alarms a day at which detectors are ranked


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
    """Add what the judge says, and the seizures found at equal false alarms."""
    judged = judge(results.counters, {facts.patient for facts in results.data.recordings if facts.seizures})
    for patient, own in judged["per_patient"].items():
        summary["per_patient"].setdefault(patient, {}).update(own)
    summary["pooled"] |= judged["pooled"]
    summary["interval"] |= judged["interval"]
    summary["counts"] = judged["counts"]
    summary["szcore"] = judged["szcore"]
    summary["chance"] = judged["chance"]
    summary["background_hours"] = judged["background_hours"]
    summary["events"] = events = judged["events"]

    for source in events["per_source"]:
        people = {facts.patient for facts in results.data.recordings if facts.source == source}
        aucs = [own.get("roc_auc", math.nan) for name, own in summary["per_patient"].items() if name in people]
        events["roc_auc_per_source"][source] = mean_of_known(aucs)
    if events["seizures"] and results.aligned.ordinary_hours >= Budget(EQUAL_RATE).hours_needed(None):
        counts = results.aligned.by_person(results.curve.in_hindsight(EQUAL_RATE))
        for patient, person in counts.items():
            summary["per_patient"][patient][AT_EQUAL_RATE] = person.metrics()["sensitivity"]
        summary["pooled"][AT_EQUAL_RATE] = Counts.total(counts.values()).metrics()["sensitivity"]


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
    elif task_of(results.config).has_one_class_per_recording or not results.data.patients_known:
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
