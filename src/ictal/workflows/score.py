"""`ictal score`: detections against true seizures, exactly as SzCORE's evaluator counts."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError
from timescoring.annotations import Annotation
from timescoring.scoring import SampleScoring

from ictal.core.errors import IctalError, some
from ictal.core.files import PathLike, plain
from ictal.core.loading import Overrides, load_config
from ictal.core.terminal import counted, format_hours, format_share, format_table, log
from ictal.data.annotations import Vocabulary
from ictal.data.events_file import EventsFile, mark_of, read_events, read_predictor, read_unscored
from ictal.data.facts import Postictal, RecordingFacts
from ictal.data.source import MAX_DURATION_S, Event
from ictal.data.spans import as_spans, merged
from ictal.detection import szcore
from ictal.detection.counting import EventCounter, ScoredRecording
from ictal.detection.coverage import Unscored
from ictal.detection.decision import Decision
from ictal.detection.prediction import AlarmCounts, judge_alarms, total
from ictal.detection.szcore import Counts
from ictal.evaluation.judge import judge
from ictal.evaluation.limits import chance_warning
from ictal.evaluation.prediction_metrics import Predictor, alarm_rates
from ictal.evaluation.reference import Truth, read_reference, understood
from ictal.reporting.run_summary import chance_text

_KINDS = ("sample_results", "event_results")
_MOST_ROWS = 30


def _sample_counts(labelled: np.ndarray, detected: np.ndarray, length_s: int) -> Counts:
    """Second by second."""
    masks = [Annotation(merged(szcore.in_whole_seconds(spans)).tolist(), 1, length_s) for spans in (labelled, detected)]
    scoring = SampleScoring(*masks)
    return Counts(int(scoring.refTrue), int(scoring.tp), int(scoring.fp), length_s)


def _read(truth: Truth, path: Path, vocabulary: Vocabulary) -> tuple[ScoredRecording, np.ndarray]:
    """A recording, without scores, and its `[n, 2]` detections from `path`. A missing file holds none."""
    file = read_events(path, vocabulary) if path.exists() else EventsFile()
    duration = truth.duration_s or file.duration_s
    if duration is None or not 0 < duration <= MAX_DURATION_S:
        cause = "is unknown" if duration is None else f"is {duration:g} s, and the limit is a year"
        raise IctalError(f"{truth.events}: the recording's length {cause}. Give it in a recordingDuration column.")
    for start_s, end_s, _ in truth.seizures:
        if math.floor(start_s) == math.floor(end_s):
            log.warning(
                "%s: the seizure at %g s lies within one second, so SzCORE does not count it", truth.events, start_s
            )

    length_s = max(1, math.floor(round(duration, 2)))
    if file.duration_s is not None and max(1, math.floor(round(file.duration_s, 2))) != length_s:
        log.warning(
            "%s: its recordingDuration is %g s, and the reference's %g s. Its detections count here, but SzCORE's "
            "evaluator would not give these figures: it takes such a file for one without any.",
            path,
            file.duration_s,
            duration,
        )
    facts = RecordingFacts(
        name=truth.events.as_posix(),
        patient=truth.patient,
        duration_s=length_s,
        recorded_s=length_s,
        seizures=[seizure[:2] for seizure in truth.seizures],
        timeline=0,
        offset_s=0,
        continues=truth.continues.as_posix() if truth.continues else None,
    )
    unscored = [Unscored(span.start_s, span.end_s) for span in read_unscored(path)]
    no_windows = np.zeros(0)
    recording = ScoredRecording(facts, (0, length_s), Postictal([], []), no_windows, no_windows, no_windows, unscored)
    detected = merged(as_spans(understood(path, file, vocabulary).seizures or []).clip(0, length_s))
    return recording, detected[detected[:, 1] > detected[:, 0]]


def _summary(files: list[tuple[ScoredRecording, np.ndarray]]) -> dict[str, Any]:
    """What `score` returns. As SzCORE's evaluator does, it divides by time that was not scored too."""
    stored = {recording.facts.name: detected for recording, detected in files}
    judged = judge([EventCounter([recording for recording, _ in files], Decision(step_s=1), stored)])
    by_patient = defaultdict(list)
    for recording, detected in files:
        by_patient[recording.facts.patient].append(_sample_counts(recording.seizures, detected, recording.length_s))
    samples = {name: Counts.total(own) for name, own in by_patient.items()}
    patients = {}
    for name, own in judged["events"]["per_patient"].items():
        events = Counts(int(own["seizures"]), int(own["found"]), int(own["false_alarms"]), samples[name].seconds)
        patients[name] = {"sample_results": samples[name].metrics(), "event_results": events.metrics()}
    return {
        "sample_results": szcore.mean_over_people(list(samples.values())),
        "event_results": judged["szcore"],
        "chance": judged["chance"],
        "patients": patients,
        "counts": {**judged["counts"], "seconds": sum(own.seconds for own in samples.values())},
        "time_in_alarm": judged["events"]["time_in_alarm"],
        "unscored_s": sum(recording.unscored_s for recording, _ in files),
    }


def _read_predictor(path: Path) -> Predictor | None:
    try:
        stored = read_predictor(path)
        return Predictor.model_validate(stored) if stored else None
    except ValidationError as error:
        raise IctalError(f"{mark_of(path)}: is not as ictal wrote it. Run 'ictal detect' again.") from error


def _alarms_in(path: Path) -> list[Event]:
    events = read_events(path).events if path.exists() else []
    return [event for event in events if event.label == "alarm"]


def _count_warnings(
    truths: list[Truth], paths: list[Path], predictors: list[Predictor | None], rules: Predictor
) -> dict[str, AlarmCounts]:
    """A predictor's counts by patient, each of whose clocks is counted as `evaluate` counts it."""
    by_clock = defaultdict(list)
    for at, truth in enumerate(truths):
        by_clock[truth.patient, truth.events if truth.clock is None else truth.clock].append(at)
    parts = defaultdict(list)
    for (patient, _), places in by_clock.items():
        raised = []
        seizures = []
        moments = [np.zeros(0)]
        for at in places:
            offset_s = truths[at].offset_s
            raised += [Event(own.start_s + offset_s, own.end_s + offset_s) for own in _alarms_in(paths[at])]
            seizures += [Event(own.start_s + offset_s, own.end_s + offset_s) for own in truths[at].seizures]
            if predictor := predictors[at]:
                moments.append(predictor.moments + offset_s)
        judged = judge_alarms(raised, seizures, np.concatenate(moments), rules.step_s, rules.alarms, rules.postictal_s)
        parts[patient].append(judged.counts)
    return {patient: total(own) for patient, own in parts.items()}


def _as_prediction(summary: dict[str, Any], counts: dict[str, AlarmCounts], rules: Predictor) -> dict[str, Any]:
    """`summary` with the metrics of warnings. Samples say nothing of a predictor, so theirs are unknown."""
    unknown = dict.fromkeys(summary["sample_results"], math.nan)
    events = {}
    patients = {}
    for name, own in counts.items():
        events[name] = Counts(int(own["true"]), int(own["hit"]), int(own["false"]), own["seconds"])
        patients[name] = {"sample_results": unknown, "event_results": events[name].metrics()}
        patients[name]["prediction"] = alarm_rates([own], rules.alarms)
    together = alarm_rates(list(counts.values()), rules.alarms)
    return summary | {
        "sample_results": unknown,
        "event_results": szcore.mean_over_people(list(events.values())),
        "patients": patients,
        "counts": total(counts.values()) | {"delay_s": math.nan},
        "time_in_alarm": together["time_in_warning"],
        "chance": {"sensitivity": together["chance_sensitivity"], "f1": math.nan, "p_value": together["p_value"]},
        "prediction": together,
    }


def score(reference: PathLike, detected: PathLike, *, overrides: Overrides = None) -> dict[str, Any]:
    """Score detections by SzCORE's rules: counts are summed per patient, then patients are averaged.

    Args:
        reference: Anything that `data` takes, or true `events.tsv` files without their recordings.
        detected: What `detect` wrote. Files pair by relative path, and a missing one counts as no detections.
        overrides: `data.` settings by dotted key, as for reading the same data to train.

    Returns:
        `sample_results` and `event_results`, with the keys of SzCORE's evaluator; the same by `patients`; the events'
        `counts`; what `chance` would give; the share of `time_in_alarm`; the `unscored_s` that `detect` recorded;
        and the files that are `missing` or `unlabelled`. A predictor's alarms are judged as `evaluate` judges them, and
        `prediction` has those figures.

    Example:
        >>> found = ictal.detect("my-eeg", "detected", model="model.onnx", threshold=0)
        >>> ictal.score("my-eeg", "detected")["event_results"]["sensitivity"]
        1.0
    """
    options = load_config({}, overrides).data
    true_path = Path(reference)
    found_path = Path(detected)
    for path in (true_path, found_path):
        if not path.exists():
            raise IctalError(f"{path}: no such file or folder. Check the path.")
    truths, unlabelled = read_reference(true_path, found_path, options)
    if found_path.is_file() and len(truths) > 1:
        raise IctalError(f"{found_path}: is one file, but {reference} has {len(truths)} recordings. Give their folder.")
    paths = [found_path if found_path.is_file() else found_path / truth.events for truth in truths]
    files = [_read(truth, path, Vocabulary.of(options)) for truth, path in zip(truths, paths, strict=True)]
    summary = _summary(files)
    predictors = [_read_predictor(path) for path in paths]
    if rules := next(filter(None, predictors), None):
        summary = _as_prediction(summary, _count_warnings(truths, paths, predictors, rules), rules)
    elif any(map(_alarms_in, paths)):
        log.warning(
            "%s: holds a predictor's alarms without their rules, so they are not counted. Detect again.", detected
        )
    missing = [truth.events.as_posix() for truth, path in zip(truths, paths, strict=True) if not path.exists()]
    if missing:
        log.warning("%s: missing, so scored as no detections: %s", detected, some(missing, 3))
    if unlabelled:
        log.warning("Not scored, as they have no labels: %s", some(unlabelled))
    return plain(summary | {"missing": missing, "unlabelled": unlabelled})


def _figures_table(result: dict[str, Any], kind: str) -> str:
    rows = []
    if len(result["patients"]) <= _MOST_ROWS:
        for name, own in result["patients"].items():
            rows.append([name, *(own[kind][metric] for metric in szcore.METRICS)])
    rows.append(["mean", *(result[kind][metric] for metric in szcore.METRICS)])
    return format_table((kind.replace("_results", "s"), "sensitivity", "precision", "F1", "false a day"), rows)


def _format_warnings(result: dict[str, Any]) -> str:
    keys = ("alarm_sensitivity", "chance_sensitivity", "false_alarms_per_hour", "time_in_warning")
    rows = [[name, *(own["prediction"][key] for key in keys)] for name, own in result["patients"].items()]
    rows = [*rows[:_MOST_ROWS], ["all", *(result["prediction"][key] for key in keys)]]
    counts = result["counts"]
    closing = (
        f"Seizures warned of: {counts['hit']} of {counts['true']}. False alarms: {counts['false']} in the "
        f"{format_hours(counts['possible_s'] / 3600)} in which one was possible, of "
        f"{format_hours(counts['seconds'] / 3600)} that were judged."
    )
    header = ("warnings", "sensitivity", "by chance", "false an hour", "time in warning")
    return f"{format_table(header, rows)}\n\n{closing}"


def format_scores(result: dict[str, Any]) -> str:
    """For the terminal."""
    if "prediction" in result:
        return _format_warnings(result)
    counts = result["counts"]
    closing = (
        f"Seizures found: {counts['hit']} of {counts['true']}. False alarms: {counts['false']} in all "
        f"{format_hours(counts['seconds'] / 3600)} of {counted(len(result['patients']), 'person', 'people')}. "
        f"Time in alarm: {format_share(result['time_in_alarm'])}."
    )
    if counts["true"]:
        chance = result["chance"]
        closing = "\n".join(filter(None, [chance_warning(chance["p_value"]), closing, chance_text(chance)]))
    scored_s = counts["seconds"] - result["unscored_s"]
    if result["unscored_s"]:
        closing += (
            f"\nOf that, {format_hours(result['unscored_s'] / 3600)} was not scored. SzCORE's rates above take it for "
            f"quiet; the false alarms came in {format_hours(scored_s / 3600)}."
        )
    if scored_s < 3600:
        closing += "\nThat is too little EEG to support a rate a day."
    return "\n\n".join([*(_figures_table(result, kind) for kind in _KINDS), closing])
