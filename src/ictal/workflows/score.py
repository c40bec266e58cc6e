"""`ictal score`: stored detections against true seizures, exactly as SzCORE's evaluator counts."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError
from timescoring.annotations import Annotation
from timescoring.scoring import SampleScoring

from ictal.config.loading import Overrides, load_config
from ictal.data.labels.annotations import Vocabulary
from ictal.data.labels.events_tsv import EventsFile, read_events, read_predictor, read_unscored, sidecar_path
from ictal.inference.decision import Decision
from ictal.inference.events import PredictorRecord
from ictal.io.source import MAX_DURATION_S
from ictal.metrics import szcore
from ictal.metrics.counts import Counts, sum_by_patient
from ictal.metrics.events import szcore_means, szcore_metrics
from ictal.metrics.reference import Reference, checked_labels, read_reference
from ictal.metrics.registry import METRICS
from ictal.metrics.scores import ScoreTable
from ictal.metrics.summary import counted_unit
from ictal.reporting.run_summary import caveat_lines, chance_cells
from ictal.reporting.run_tables import POOLED, mean_heading
from ictal.reporting.table import Estimate, Table
from ictal.runs.caveats import chance_warning
from ictal.splits.kinds import StoredModelSplit
from ictal.tasks import SeizureDetection
from ictal.utils.errors import IctalError, join_some
from ictal.utils.files import PathLike, to_json_types
from ictal.utils.spans import as_spans, merge_spans
from ictal.utils.terminal import format_count, format_hours, format_share, is_verbose, log

# The keys of our metrics, by the keys of SzCORE's evaluator.
_METRIC_KEYS = {
    "sensitivity": "event_sensitivity",
    "precision": "event_precision",
    "f1": "event_f1",
    "fpRate": "false_alarms_per_day",
}


def _whole_seconds(duration_s: float) -> int:
    return max(1, math.floor(round(duration_s, 2)))


def _read_detections(reference: Reference, path: Path, vocabulary: Vocabulary) -> np.ndarray:
    """Read the detected seizures `[n, 2]` in `path`, and settle the reference's length. A missing file holds none."""
    file = read_events(path, vocabulary) if path.exists() else EventsFile()
    duration = reference.facts.duration_s or file.duration_s
    if duration is None or not 0 < duration <= MAX_DURATION_S:
        cause = "is unknown" if duration is None else f"is {duration:g} s, and the limit is a year"
        raise IctalError(f"{reference.events}: the recording's length {cause}. Give it in a recordingDuration column.")
    for start_s, end_s in reference.facts.seizures or []:
        if math.floor(start_s) == math.floor(end_s):
            message = "%s: the seizure at %g s lies within one second, so SzCORE does not count it"
            log.warning(message, reference.events, start_s)

    length_s = reference.facts.duration_s = _whole_seconds(duration)
    if file.duration_s is not None and _whole_seconds(file.duration_s) != length_s:
        log.warning(
            "%s: its recordingDuration is %g s, and the reference's %g s. Its detections count here, but SzCORE's "
            "evaluator would not give these results: it treats such a file as having no detections.",
            path,
            file.duration_s,
            duration,
        )
    detected = merge_spans(as_spans(checked_labels(path, file, vocabulary).seizures or []).clip(0, length_s))
    return detected[detected[:, 1] > detected[:, 0]]


def _read_predictor(path: Path) -> PredictorRecord | None:
    try:
        stored = read_predictor(path)
        return PredictorRecord.model_validate(stored) if stored else None
    except ValidationError as error:
        raise IctalError(f"{sidecar_path(path)}: is not as ictal wrote it. Run 'ictal detect' again.") from error


def _read_alarms(path: Path) -> np.ndarray:
    events = read_events(path).events if path.exists() else []
    return as_spans(event for event in events if event.label == "alarm")


def _read_table(references: list[Reference], paths: list[Path], vocabulary: Vocabulary) -> ScoreTable:
    """Read what `detect` wrote into a scores table that has events in place of scores.

    A detector's table has no windows. A predictor's has one for each of its decisions, because only that time counts.
    """
    predictors = [_read_predictor(path) for path in paths]
    rules = next(filter(None, predictors), None)
    detections = {}
    windows = []
    unscored = []
    for reference, path, predictor in zip(references, paths, predictors, strict=True):
        facts = reference.facts
        seizures = _read_detections(reference, path, vocabulary)
        detections[facts.name] = _read_alarms(path) if rules else seizures
        unscored += [(facts.name, span.start_s, span.end_s) for span in read_unscored(path)]
        if predictor:
            windows += [(facts.patient, facts.name, end_s - predictor.step_s, end_s) for end_s in predictor.moments]
    decision = Decision(step_s=rules.step_s, alarms=rules.alarms) if rules else Decision(step_s=1)
    return ScoreTable(
        pd.DataFrame(windows, columns=["patient", "recording", "start_s", "end_s"]).assign(fold=0, score=np.nan),
        pd.DataFrame(unscored, columns=["recording", "start_s", "end_s"]).assign(fold=0),
        {0: decision},
        [reference.facts for reference in references],
        SeizureDetection.classes,
        load_config({}, {"task.postictal_s": rules.postictal_s} if rules else None),
        StoredModelSplit,
        detections=detections,
    )


def _sample_counts(table: ScoreTable) -> dict[str, Counts]:
    """Return each patient's counts second by second, so that seizures and false alarms are numbers of seconds."""
    parts = []
    for facts in table.recordings:
        length_s = int(facts.duration_s)
        sides = as_spans(facts.seizures or []).clip(0, length_s), table.detections[facts.name]
        masks = [Annotation(merge_spans(szcore.in_whole_seconds(spans)).tolist(), 1, length_s) for spans in sides]
        scoring = SampleScoring(*masks)
        parts.append((facts.patient, Counts(int(scoring.refTrue), int(scoring.tp), int(scoring.fp), length_s)))
    return sum_by_patient(parts)


def _results(table: ScoreTable) -> dict[str, Any]:
    """Return what `score` does. Like SzCORE's evaluator, it divides a detector's false alarms by unscored time too."""
    scorer = table.scorer
    metrics = scorer.metrics()
    patients = scorer.counts()
    if scorer.warns_ahead:  # samples say nothing of a predictor
        samples = dict.fromkeys(patients, Counts())
        events = {name: counts._replace(seconds=counts.scored_s) for name, counts in patients.items()}
    else:
        samples = _sample_counts(table)
        events = {name: counts._replace(seconds=samples[name].seconds) for name, counts in patients.items()}
    results = {
        "sample_results": szcore_means(samples.values()),
        "event_results": szcore_means(events.values()),
        "chance": scorer.chance,
        "patients": {
            name: {"sample_results": szcore_metrics(samples[name]), "event_results": szcore_metrics(events[name])}
            for name in patients
        },
        "counts": metrics["counts"] | {"seconds": sum(counts.seconds for counts in events.values())},
        "time_in_alarm": Counts.total(patients.values()).time_in_alarm,
        "unscored_s": table.unscored_s,
        "patients_known": all(facts.patient != facts.name for facts in table.recordings),
    }
    if scorer.warns_ahead:
        results["counts"]["delay_s"] = math.nan
        results["prediction"] = metrics["pooled"]
        for name, of_patient in results["patients"].items():
            of_patient.update(sample_results=results["sample_results"], prediction=metrics["per_patient"][name])
    return results


def score(reference: PathLike, detected: PathLike, *, overrides: Overrides = None) -> dict[str, Any]:
    """Score detections by SzCORE's rules: counts are summed per patient, then patients are averaged.

    Args:
        reference: Anything that `data` takes, or true `events.tsv` files without their recordings.
        detected: What `detect` wrote. Files pair by relative path, and a missing one counts as no detections.
        overrides: `data.` settings by dotted key, as for reading the same data to train.

    Returns:
        `sample_results` and `event_results`, with the keys of SzCORE's evaluator; the same by `patients`; the events'
        `counts`; what `chance` would give; the share of `time_in_alarm`; the `unscored_s` that `detect` recorded;
        and the files that are `missing` or `unlabelled`. A predictor's alarms are counted as `evaluate` counts them,
        and `prediction` has those metrics.

    Example:
        >>> detections = ictal.detect("my-eeg", "detected", model="model.onnx", threshold=0)
        >>> ictal.score("my-eeg", "detected")["event_results"]["sensitivity"]
        1.0
    """
    options = load_config({}, overrides).data
    true_path = Path(reference)
    detected_path = Path(detected)
    for path in (true_path, detected_path):
        if not path.exists():
            raise IctalError(f"{path}: no such file or folder. Check the path.")
    references, unlabelled = read_reference(true_path, detected_path, options)
    if detected_path.is_file() and len(references) > 1:
        raise IctalError(
            f"{detected}: is one file, but {reference} has {len(references)} recordings. Give their folder."
        )
    paths = [detected_path if detected_path.is_file() else detected_path / entry.events for entry in references]
    table = _read_table(references, paths, Vocabulary.of(options))
    if not table.scorer.warns_ahead and any(len(_read_alarms(path)) for path in paths):
        log.warning(
            "%s: holds a predictor's alarms without their rules, so they are not counted. Detect again.", detected
        )
    missing = [entry.events.as_posix() for entry, path in zip(references, paths, strict=True) if not path.exists()]
    if missing:
        log.warning("%s: missing, so scored as no detections: %s", detected, join_some(missing, 3))
    if unlabelled:
        log.warning("Not scored, as they have no labels: %s", join_some(unlabelled))
    return to_json_types(_results(table) | {"missing": missing, "unlabelled": unlabelled})


def _means_table(result: dict[str, Any]) -> Table:
    """Return SzCORE's means over patients beside chance, or a predictor's pooled metrics."""
    levels = chance_cells(result["chance"], warns_ahead="prediction" in result)
    if "prediction" in result:
        column = POOLED
        values = result["prediction"]
        keys = ["alarm_sensitivity", "false_alarms_per_hour", "time_in_warning"]
    else:
        column = mean_heading(result)
        values = {key: result["event_results"][name] for name, key in _METRIC_KEYS.items()}
        keys = list(values) if result["counts"]["true"] else ["false_alarms_per_day"]
    rows = []
    for key in keys:
        value = Estimate(values[key], format=METRICS[key].format)
        rows.append({"": METRICS[key].title, column: value, "chance": levels.get(key)})
    if "prediction" not in result:
        rows.append({"": METRICS["time_in_alarm"].title, column: f"{format_share(result['time_in_alarm'])} ({POOLED})"})
    return Table(rows, unknown="")


def _patients_table(result: dict[str, Any]) -> Table:
    """Return a row for each patient: a predictor's alarm metrics, or a detector's metrics of events and of samples."""
    rows = []
    for name, metrics in result["patients"].items():
        if "prediction" in metrics:
            cells = {METRICS[key].title: value for key, value in metrics["prediction"].items()}
        else:
            cells = {METRICS[key].title: metrics["event_results"][theirs] for theirs, key in _METRIC_KEYS.items()}
            for key in ("sensitivity", "precision", "f1"):
                cells[f"sample {METRICS[key].label}"] = metrics["sample_results"][key]
        rows.append({counted_unit(result): name} | cells)
    return Table(rows)


def format_scores(result: dict[str, Any]) -> str:
    """Return the result of `score` for the terminal: one table and its caveats. `--verbose` adds each patient."""
    counts = result["counts"]
    predicts = "prediction" in result
    title = (
        f"{format_count(len(result['patients']), counted_unit(result))}: {counts['hit']} of "
        f"{format_count(counts['true'], 'seizure')} {'predicted' if predicts else 'detected'}, with "
        f"{format_count(counts['false'], 'false alarm')} in {format_hours(counts['seconds'] / 3600)}"
    )
    caveats = [chance_warning(result["chance"]["p_value"], counts["true"] > 0)]
    scored_s = counts["possible_s"] if predicts else counts["seconds"] - result["unscored_s"]
    if result["unscored_s"] and not predicts:
        unscored = format_hours(result["unscored_s"] / 3600)
        caveats.append(f"{unscored} was not scored, and SzCORE's rate counts that time as free of alarms.")
    if scored_s < 3600:
        caveats.append(f"{format_hours(scored_s / 3600)} of EEG is too little to estimate a false-alarm rate.")
    tables = [_means_table(result), _patients_table(result)] if is_verbose() else [_means_table(result)]
    return "\n\n".join([title, *map(str, tables), "\n".join(caveat_lines([*filter(None, caveats)]))]).rstrip()
