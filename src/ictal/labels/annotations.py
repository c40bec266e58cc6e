"""Which annotations are seizures, and what is wrong with them."""

import re
from collections.abc import Iterable, Sequence

from ictal.base.errors import IctalError, some
from ictal.formats.source import Event
from ictal.recordings.recording import Recording

_STANDARD = re.compile(r"sz([_-].*)?|seiz|seizure")
_LOOKS_LIKE_SEIZURE = re.compile(r"seiz|\bsz|\bictal|anfall|crise|crisi")
_BACKGROUND = {"bckg", "background"}


def _fold(label: str) -> str:
    return " ".join(label.casefold().split())


def is_seizure(label: str, own_labels: Sequence[str] = ()) -> bool:
    return bool(_STANDARD.fullmatch(_fold(label))) or _fold(label) in map(_fold, own_labels)


def label_from_annotations(
    recording: Recording,
    annotations: Sequence[Event],
    own_labels: Sequence[str] = (),
    end_labels: Sequence[str] = (),
) -> None:
    """Set `seizures` and `ignored_labels`. Without any annotation the recording stays unlabelled."""
    if not annotations:
        return
    ends = sorted(event.start_s for event in annotations if _fold(event.label) in map(_fold, end_labels))
    recording.seizures = []
    for event in annotations:
        if is_seizure(event.label, own_labels):
            later = (end for end in ends if end > event.start_s)
            end_s = event.end_s if event.end_s > event.start_s else next(later, None)
            if end_s is None:
                raise IctalError(
                    f"{recording.where}: the seizure {event.label!r} at {event.start_s:g} s has no duration. "
                    "Give it one, or name the marker that ends it with --data.end_labels."
                )
            recording.seizures.append(Event(event.start_s, end_s))
        elif _fold(event.label) not in {*_BACKGROUND, *map(_fold, end_labels)}:
            recording.ignored_labels.append(event.label)
    doubtful = sorted({label for label in recording.ignored_labels if _LOOKS_LIKE_SEIZURE.search(_fold(label))})
    if doubtful:
        recording.problems.append(
            f"{some(map(repr, doubtful))} not counted as a seizure; if it is one, add it to --data.seizure_labels"
        )


def merge_overlaps(events: Iterable[Event]) -> list[Event]:
    merged: list[Event] = []
    for event in sorted(events):
        if merged and event.start_s < merged[-1].end_s:
            merged[-1] = merged[-1]._replace(end_s=max(merged[-1].end_s, event.end_s))
        else:
            merged.append(event)
    return merged


def tidy_seizures(recording: Recording) -> None:
    """Clip seizures to the recording and merge those that overlap, noting each change as a problem."""
    if not recording.seizures:
        return
    length, inside = recording.duration_s, []
    for start, end, _ in recording.seizures:
        span = f"the seizure at {start:g}-{end:g} s"
        if start >= length or end <= max(start, 0):
            recording.problems.append(f"{span} is outside its file ({length:g} s) and is left out")
            continue
        if start < 0 or end > length + 0.01:
            recording.problems.append(f"{span} reaches outside its file ({length:g} s) and is cut to fit")
        inside.append(Event(max(start, 0.0), min(end, length)))
    merged = merge_overlaps(inside)
    recording.seizures = merged or None  # with all its seizures misplaced, it must not pass as seizure-free
    if len(merged) < len(inside):
        recording.problems.append("overlapping seizures are merged")
