"""A run's figures, from its predictions and its list of recordings alone."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ictal.config.schema import Config
from ictal.evaluation.alarms import alarm_rates, count_alarms
from ictal.evaluation.decisions import Alarms, Decision, form_events
from ictal.evaluation.events import Counts, count_events, rates, ratio, total
from ictal.evaluation.tuning import scores_are_continuous
from ictal.evaluation.windows import bootstrap_interval, confusion, mean_of_known, window_metrics
from ictal.recordings.recording import Event

Recordings = Mapping[str, dict[str, Any]]  # by name, as `data.json` describes them
Decisions = Mapping[int, Decision]  # by fold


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


def detected_events(
    predictions: pd.DataFrame, recordings: Recordings, decisions: Decisions
) -> Iterator[tuple[str, str, list[Event], Counts]]:
    """Patient, recording, detections and SzCORE counts for each tested stretch."""
    for (patient, name, fold), own in predictions.groupby(["patient", "recording", "fold"], sort=False, observed=True):
        about, decision = recordings[name], decisions[fold]
        starts, ends, scores = (own[column].to_numpy() for column in ("start_s", "end_s", "score"))
        found = form_events(starts, ends, scores, decision)
        # The tail too short for a window is tested time as well: a seizure there is missed.
        first, last = (
            starts[0],
            about["duration_s"] if about["duration_s"] - ends[-1] < decision.step_s else ends[-1],
        )
        true = [Event(a - first, b - first) for a, b in about["seizures"] or [] if b > first and a < last]
        counts = count_events(true, [Event(e.start_s - first, e.end_s - first) for e in found], last - first)
        if about["recorded_s"] < about["duration_s"]:
            counts["seconds"] = min(counts["seconds"], len(own) * decision.step_s)
        yield patient, name, found, counts


def event_figures(counts: Counts) -> dict[str, float]:
    figures = rates(counts)
    return {
        "event_sensitivity": figures["sensitivity"],
        "event_precision": figures["precision"],
        "event_f1": figures["f1"],
        "false_alarms_per_day": figures["fpRate"],
        "onset_delay_s": ratio(counts["delay_s"], counts["hit"]),
    }


def raised_alarms(
    predictions: pd.DataFrame, recordings: Recordings, decisions: Decisions, config: Config
) -> Iterator[tuple[str, int, list[Event], Counts]]:
    """Patient, timeline, alarms and counts for each tested timeline."""
    seizures: dict[int, list[Event]] = defaultdict(list)
    for about in recordings.values():
        offset = about["offset_s"]
        seizures[about["timeline"]] += [Event(a + offset, b + offset) for a, b in about["seizures"] or []]
    placed = predictions.assign(
        timeline=[recordings[name]["timeline"] for name in predictions["recording"]],
        offset=[recordings[name]["offset_s"] for name in predictions["recording"]],
    ).sort_values(["offset", "start_s"], kind="stable")
    for (patient, timeline, fold), own in placed.groupby(["patient", "timeline", "fold"], observed=True):
        decision = decisions[fold]
        starts, ends = ((own[column] + own["offset"]).to_numpy() for column in ("start_s", "end_s"))
        raised = form_events(starts, ends, own["score"].to_numpy(), decision)
        rules = (decision.step_s, Alarms.of(config), config.task.postictal_s)
        yield patient, timeline, raised, count_alarms(raised, seizures[timeline], ends, *rules)


def _unit_figures(predictions: pd.DataFrame, unit: list[str], classes: list[str], decisions: Decisions) -> Any:
    """One prediction per person or clip: the mean of its windows."""
    numbers = [name for name in predictions if name in ("score", "raw_score") or name.startswith("p_")]
    thresholds = predictions["fold"].map({fold: decision.threshold for fold, decision in decisions.items()})
    groups = predictions.assign(threshold=thresholds).groupby([*unit, "label"], observed=True)
    means = groups[[*numbers, "threshold"]].mean().reset_index()
    chosen = (
        means["score"] >= means["threshold"] if len(classes) == 2 else class_probabilities(means, classes).argmax(1)
    )
    figures = _window_figures(means.assign(predicted=np.array(classes)[np.asarray(chosen, int)]), classes)
    return {"count": figures.pop("windows"), **figures}


def summarise(
    predictions: pd.DataFrame, data: Mapping[str, Any], decisions: Decisions, config: Config
) -> dict[str, Any]:
    """Figures per patient, their mean with a 95 % interval, and pooled over all test windows."""
    classes, recordings = data["classes"], {about["name"]: about for about in data["recordings"]}
    labelled = predictions[predictions["label"] != ""]
    if labelled.empty:  # `ictal train` without validation
        return {"pooled": {}, "mean": {}, "interval": {}, "per_patient": {}, "background_hours": 0.0}
    groups = labelled.groupby("patient", sort=False, observed=True) if data["patients_known"] else ()
    per_patient = {patient: _window_figures(own, classes) for patient, own in groups}
    summary: dict[str, Any] = {"pooled": _window_figures(labelled, classes)}
    counts = defaultdict(list)
    continuous = scores_are_continuous(config, data["split"]) and data["patients_known"]
    if config.task.name in ("detection", "prediction") and continuous:
        detects = config.task.name == "detection"
        tested = (predictions, recordings, decisions)
        for patient, _, _, own in detected_events(*tested) if detects else raised_alarms(*tested, config):
            counts[patient].append(own)

        def figures(own: list[Counts]) -> dict[str, float]:
            return event_figures(total(own)) if detects else alarm_rates(total(own), Alarms.of(config))

        for patient, owns in counts.items():
            per_patient.setdefault(patient, {}).update(figures(owns))
        everything = [own for owns in counts.values() for own in owns]
        summary["pooled"] |= figures(everything)
        summary["counts"] = total(everything)
    if config.task.name == "label" or not data["patients_known"]:
        summary["per_person"] = _unit_figures(labelled, ["patient"], classes, decisions)
    names = [name for name in summary["pooled"] if name not in ("windows", "p_value")] if per_patient else []
    columns = {name: [own.get(name, math.nan) for own in per_patient.values()] for name in names}
    labels, predicted = (class_numbers(labelled[column], classes) for column in ("label", "predicted"))
    return summary | {
        "mean": {name: mean_of_known(values) for name, values in columns.items()},
        "interval": {name: bootstrap_interval(values) for name, values in columns.items()},
        "per_patient": per_patient,
        "confusion": confusion(labels, predicted, len(classes)),
        "background_hours": (labels == 0).sum() * next(iter(decisions.values())).step_s / 3600,
    }
