"""`ictal score`: detections against true seizures, exactly as SzCORE's evaluator counts."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ictal.base.errors import IctalError, some
from ictal.base.files import PathLike, plain
from ictal.base.terminal import format_hours, format_table, log
from ictal.config.loading import Overrides, load_config
from ictal.decisions.szcore import Counts, count_events, count_samples, rates, total
from ictal.evaluation.reference import Truth, read_reference, understood
from ictal.formats.source import MAX_DURATION_S, Event
from ictal.labels.events_file import EventsFile, read_events
from ictal.labels.words import Vocabulary

_KINDS = {"sample_results": count_samples, "event_results": count_events}
_FIGURES = ("sensitivity", "precision", "f1", "fpRate")
_MOST_ROWS = 30


def _in_whole_seconds(events: Sequence[Event]) -> list[Event]:
    """The evaluator marks seconds in a mask: every edge is floored, and events that then touch are one."""
    floored: list[Event] = []
    for start, end in sorted((math.floor(event.start_s), math.floor(event.end_s)) for event in events):
        if floored and start <= floored[-1].end_s:
            floored[-1] = Event(floored[-1].start_s, max(end, floored[-1].end_s))
        elif end > start:
            floored.append(Event(start, end))
    return floored


def _count(truth: Truth, path: Path, vocabulary: Vocabulary) -> dict[str, Counts]:
    file = read_events(path, vocabulary) if path.exists() else EventsFile()
    duration = truth.duration_s or file.duration_s
    if duration is None or not 0 < duration <= MAX_DURATION_S:
        cause = "is unknown" if duration is None else f"is {duration:g} s, and the limit is a year"
        raise IctalError(f"{truth.events}: the recording's length {cause}. Give it in a recordingDuration column.")
    for seizure in (seizure for seizure in truth.seizures if not _in_whole_seconds([seizure])):
        log.warning(
            "%s: the seizure at %g s lies within one second, so SzCORE does not count it", truth.events, seizure.start_s
        )
    true, found = (
        _in_whole_seconds(truth.seizures),
        _in_whole_seconds(understood(path, file, vocabulary).seizures or []),
    )
    return {kind: count(true, found, max(1, math.floor(duration))) for kind, count in _KINDS.items()}


def _over_patients(patients: dict[str, dict[str, dict[str, float]]], kind: str) -> dict[str, float]:
    figures: dict[str, float] = {}
    for figure in _FIGURES:
        values = [value for own in patients.values() if not math.isnan(value := own[kind][figure])] or [math.nan]
        figures |= {figure: float(np.mean(values)), f"{figure}_std": float(np.std(values))}
    return figures


def score(reference: PathLike, detected: PathLike, *, overrides: Overrides = None) -> dict[str, Any]:
    """Score detections by SzCORE's rules: counts are summed per patient, then patients are averaged.

    Args:
        reference: Anything that `data` takes, or true `events.tsv` files without their recordings.
        detected: What `detect` wrote. Files pair by relative path, and a missing one counts as no detections.
        overrides: `data.` settings by dotted key, as for reading the same data to train.

    Returns:
        `sample_results` and `event_results`, with the keys of SzCORE's evaluator; the same by `patients`; the events'
        `counts`; and the files that are `missing` or `unlabelled`.

    Example:
        >>> found = ictal.detect("my-eeg", "detected", model="model.onnx", threshold=0)
        >>> ictal.score("my-eeg", "detected")["event_results"]["sensitivity"]
        1.0
    """
    options, true_path, found_path = load_config({}, overrides).data, Path(reference), Path(detected)
    for path in (path for path in (true_path, found_path) if not path.exists()):
        raise IctalError(f"{path}: no such file or folder. Check the path.")
    truths, unlabelled = read_reference(true_path, found_path, options)
    if found_path.is_file() and len(truths) > 1:
        raise IctalError(f"{found_path}: is one file, but {reference} has {len(truths)} recordings. Give their folder.")
    paths = [found_path if found_path.is_file() else found_path / truth.events for truth in truths]
    counts = defaultdict(list)
    for truth, path in zip(truths, paths, strict=True):
        counts[truth.patient].append(_count(truth, path, Vocabulary.of(options)))
    missing = [truth.events.as_posix() for truth, path in zip(truths, paths, strict=True) if not path.exists()]
    if missing:
        log.warning("%s: missing, so scored as no detections: %s", detected, some(missing, 3))
    if unlabelled:
        log.warning("Not scored, as they have no labels: %s", some(unlabelled))
    totals = {name: {kind: total(each[kind] for each in own) for kind in _KINDS} for name, own in counts.items()}
    patients = {name: {kind: rates(own[kind]) for kind in _KINDS} for name, own in totals.items()}
    result = {kind: _over_patients(patients, kind) for kind in _KINDS}
    about = {
        "counts": total(own["event_results"] for own in totals.values()),
        "missing": missing,
        "unlabelled": unlabelled,
    }
    return plain(result | {"patients": patients} | about)


def format_scores(result: dict[str, Any]) -> str:
    counts, tables = result["counts"], []
    shown = _FIGURES if counts["seconds"] >= 3600 else _FIGURES[:3]  # minutes cannot carry a rate a day
    for kind in _KINDS:
        rows = [(name, *(own[kind][f] for f in shown)) for name, own in result["patients"].items()]
        rows = [*(rows if len(rows) <= _MOST_ROWS else []), ("mean", *(result[kind][figure] for figure in shown))]
        header = (kind.replace("_results", "s"), "sensitivity", "precision", "F1", "false a day")
        tables.append(format_table(header[: 1 + len(shown)], rows))
    hours = format_hours(counts["seconds"] / 3600)
    return "\n\n".join(
        [*tables, f"Seizures found: {counts['hit']} of {counts['true']}. False alarms: {counts['false']} in {hours}."]
    )
