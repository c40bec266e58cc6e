"""`ictal score`: two trees of `events.tsv` files against each other."""

import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ictal.base.errors import IctalError, some
from ictal.base.files import PathLike, plain
from ictal.base.terminal import format_table, log
from ictal.corpora.layouts.chbmit import same_person
from ictal.decisions.szcore import Counts, count_events, count_samples, rates, total
from ictal.formats.opening import is_eeg_file, list_files, open_recording
from ictal.formats.source import MAX_DURATION_S, Event
from ictal.labels.annotations import is_seizure
from ictal.labels.events_file import EventsFile, events_path, read_events

_KINDS = {"sample_results": count_samples, "event_results": count_events}
_FIGURES = ("sensitivity", "precision", "f1", "fpRate")


def _seizures(file: EventsFile) -> list[Event]:
    return [event for event in file.events if is_seizure(event.label)]


def _duration(path: Path, reference: EventsFile, detected: EventsFile) -> float:
    duration = reference.duration_s or detected.duration_s
    if duration is None:
        beside = (p for p in path.parent.iterdir() if is_eeg_file(p) and events_path(p) == path)
        duration = next((open_recording(eeg).duration_s for eeg in beside), None)
    if duration is None or not 0 < duration <= MAX_DURATION_S:
        raise IctalError(f"{path}: the recording's length is unknown. Give it in a recordingDuration column.")
    return duration


def _pairs(reference: Path, detected: Path) -> list[tuple[Path, Path, str]]:
    for path in (reference, detected):
        if not path.exists():
            raise IctalError(f"{path}: no such file or folder. Check the path.")
    if reference.is_dir() != detected.is_dir():
        raise IctalError(f"{reference} and {detected}: one is a folder, the other a file. Give two of a kind.")
    if reference.is_file():
        return [(reference, detected, reference.name)]
    names = [p.relative_to(reference) for p in list_files(reference) if p.name.endswith("events.tsv")]
    if not names:
        raise IctalError(f"{reference}: holds no *_events.tsv file. Point to the annotated BIDS folder.")
    return [(reference / name, detected / name, name.as_posix()) for name in names]


def score(reference: PathLike, detected: PathLike, *, overrides: Any = None) -> dict[str, Any]:
    """SzCORE sample and event scores: counts are summed per patient, then patients are averaged.

    Files pair by relative path, and a missing one counts as no detections.
    """
    counts: dict[str, dict[str, list[Counts]]] = defaultdict(lambda: defaultdict(list))
    missing = []
    for true_path, found_path, name in _pairs(Path(reference), Path(detected)):
        truth = read_events(true_path)
        found = read_events(found_path) if found_path.exists() else EventsFile([], None)
        missing += [] if found_path.exists() else [name]
        subject = re.search(r"sub-([^_/]+)", name)
        patient = same_person(subject[1]) if subject else name.split("/")[0]
        duration = _duration(true_path, truth, found)
        for kind, count in _KINDS.items():
            counts[patient][kind].append(count(_seizures(truth), _seizures(found), duration))
    if missing:
        log.warning("%s: missing, so scored as no detections: %s", detected, some(missing, 3))
    patients = {name: {kind: rates(total(own[kind])) for kind in _KINDS} for name, own in counts.items()}
    result: dict[str, Any] = {kind: {} for kind in _KINDS}
    for kind in _KINDS:
        for figure in _FIGURES:
            values = [v for own in patients.values() if not math.isnan(v := own[kind][figure])] or [math.nan]
            result[kind] |= {figure: np.mean(values), f"{figure}_std": np.std(values)}
    return plain(
        result
        | {
            "counts": total(c for own in counts.values() for c in own["event_results"]),
            "patients": patients,
            "missing": missing,
        }
    )


def format_scores(result: dict[str, Any]) -> str:
    tables = []
    for kind in _KINDS:
        rows = [(name, *(own[kind][f] for f in _FIGURES)) for name, own in result["patients"].items()]
        rows.append(("mean", *(result[kind][figure] for figure in _FIGURES)))
        header = (kind.replace("_results", "s"), "sensitivity", "precision", "F1", "false a day")
        tables.append(format_table(header, rows))
    return "\n\n".join(tables)
