"""From a scores table to its metrics: per patient, as means over patients with intervals, and pooled.

A metric that cannot be computed is NaN here, and null in `metrics.json`. docs/formats.md lists the sections.
"""

import math
from typing import Any

import pandas as pd

from ictal.inference.curve import TargetRate
from ictal.metrics.counts import Counts, mean_of_known
from ictal.metrics.events import EventScorer
from ictal.metrics.registry import AT_EQUAL_RATE
from ictal.metrics.scores import ScoreTable
from ictal.metrics.statistics import bootstrap_interval, mean_interval
from ictal.metrics.windows import class_numbers, confusion, roc_auc, window_metrics
from ictal.tasks import task_of

Metrics = dict[str, Any]  # the content of `metrics.json`, or some of its sections
EQUAL_RATE = TargetRate(24.0)  # detectors are ranked by their sensitivity at this rate of false alarms


def counted_unit(results: Metrics) -> str:
    """Return the word for what `results` count and average over: "subject", or "recording" if patients are unknown."""
    return "subject" if results.get("patients_known", True) else "recording"


def row_metrics(table: ScoreTable, rows: pd.DataFrame) -> dict[str, float]:
    """Return the window metrics of some labelled rows of the table together, and their number as `windows`."""
    labels = class_numbers(rows["label"], table.classes)
    metrics = window_metrics(labels, class_numbers(rows["predicted"], table.classes), table.probabilities(rows))
    if len(table.classes) == 2:
        metrics["roc_auc_unsmoothed"] = roc_auc(labels == 1, rows["raw_score"].to_numpy())
    return metrics | {"windows": len(labels)}


def fold_metrics(table: ScoreTable, fold: int) -> dict[str, float]:
    """Return the window metrics of one fold's rows together, and `mean_roc_auc` over its patients."""
    rows = table.labelled[table.labelled["fold"] == fold]
    if rows.empty:
        return {}
    aucs = []
    if len(table.classes) == 2:
        aucs = [roc_auc(part["label"] == table.classes[1], part["score"]) for _, part in rows.groupby("patient")]
    return row_metrics(table, rows) | {"mean_roc_auc": mean_of_known(aucs)}


def _per_person(table: ScoreTable) -> dict[str, float]:
    """Return the metrics of one prediction per subject or clip, which is made from the mean of its windows."""
    thresholds = {fold: decision.threshold for fold, decision in table.decisions.items()}
    rows = table.labelled.assign(threshold=table.labelled["fold"].map(thresholds))
    means = rows.groupby(["patient", "label"]).mean(numeric_only=True).reset_index()
    metrics = row_metrics(table, means.assign(predicted=table.classify(means, means["threshold"])))
    return {"count": metrics.pop("windows"), **metrics}


def _add_threshold_free(summary: Metrics, table: ScoreTable, scorer: EventScorer) -> None:
    """Add what ranks a detector whatever its threshold: ROC-AUC by source, and sensitivity at `EQUAL_RATE`."""
    events = summary["events"]
    for source in events["per_source"]:
        patients = {facts.patient for facts in table.recordings if facts.source == source}
        aucs = [values.get("roc_auc", math.nan) for name, values in summary["per_patient"].items() if name in patients]
        events["roc_auc_per_source"][source] = mean_of_known(aucs)
    if events["seizures"] and scorer.background_hours >= EQUAL_RATE.hours_needed(None):
        by_patient = scorer.aligned.counts(scorer.aligned_curve.in_hindsight(EQUAL_RATE))
        for patient, counts in by_patient.items():
            summary["per_patient"][patient][AT_EQUAL_RATE] = counts.sensitivity
        summary["pooled"][AT_EQUAL_RATE] = Counts.total(by_patient.values()).sensitivity
        summary["interval"][AT_EQUAL_RATE] = mean_interval(list(by_patient.values()), "sensitivity")


def _add_means(summary: Metrics) -> None:
    """Add each metric's mean over patients, with a bootstrap interval unless the scorer gave a better one."""
    for name in summary["pooled"]:
        if name not in ("windows", "p_value"):
            values = [metrics.get(name, math.nan) for metrics in summary["per_patient"].values()]
            summary["mean"][name] = mean_of_known(values)
            if name not in summary["interval"]:
                summary["interval"][name] = bootstrap_interval(values)


def summarise(table: ScoreTable) -> Metrics:
    """Compute every metric of a scores table."""
    summary: Metrics = {"pooled": {}, "mean": {}, "interval": {}, "per_patient": {}, "background_hours": 0.0}
    rows = table.labelled
    if rows.empty:  # `ictal train` without validation
        return summary

    # Windows.
    labels = class_numbers(rows["label"], table.classes)
    step_s = next(iter(table.decisions.values())).step_s
    summary["pooled"] = row_metrics(table, rows)
    summary["confusion"] = confusion(labels, class_numbers(rows["predicted"], table.classes), len(table.classes))
    summary["background_hours"] = (labels == 0).sum() * step_s / 3600
    if table.patients_known or table.has_events:
        summary["per_patient"] = {name: row_metrics(table, part) for name, part in rows.groupby("patient", sort=False)}

    # Seizures and alarms; or else whole subjects or clips.
    if table.has_events:
        sections = table.scorer.metrics()
        for patient, values in sections.pop("per_patient").items():
            summary["per_patient"].setdefault(patient, {}).update(values)
        summary["pooled"] |= sections.pop("pooled")
        summary |= sections
    elif task_of(table.config).is_scored_per_person or not table.patients_known:
        summary["per_person"] = _per_person(table)
    if table.event_scorer:
        _add_threshold_free(summary, table, table.event_scorer)

    if summary["per_patient"]:
        _add_means(summary)
    return summary
