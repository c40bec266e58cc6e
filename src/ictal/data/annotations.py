"""The one rule from annotations to seizures, for every format, table and corpus.

Seizure-free is a conclusion. Whatever could be a seizure and is not understood leaves the recording unlabelled.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from ictal.core.errors import some
from ictal.data.source import Event, Source
from ictal.data.words import Meaning, Vocabulary

_POINT_S = 0.099  # a marker may be one sample long
_NOMINAL_S = 1.0  # some systems give every marker this length
_POINTS_ELSEWHERE = re.compile(r"^p_comment|^(see|siehe|voir|cf)\b|\.(cmt|lay|xml|json|csv|txt|xlsx?)\b", re.IGNORECASE)
_NAME_IT = "add it to --data.seizure_labels or --data.other_labels"


@dataclass
class Labels:
    """`seizures` is None where nothing says whether there are any. With any `doubts`, they are not to be used."""

    seizures: list[Event] | None = None
    ignored: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    is_explicit: bool = False  # somebody wrote down seizures, or that there are none
    are_notes: bool = False  # the recording's own, which a machine may have written
    reservations: list[str] = field(default_factory=list)  # doubts, if it is to be called seizure-free
    unreviewed: list[Event] = field(default_factory=list)  # time that is neither seizure nor background

    @property
    def is_known(self) -> bool:
        """Whether `seizures` can be used. That there are none needs more than notes or silence."""
        if self.doubts or self.seizures is None:
            return False
        return bool(self.seizures) or self.is_explicit or not (self.are_notes or self.reservations)


def merge_overlaps(events: Iterable[Event]) -> list[Event]:
    """Sorted, with those that overlap as one."""
    merged: list[Event] = []
    for event in sorted(events):
        if merged and event.start_s < merged[-1].end_s:
            merged[-1] = merged[-1]._replace(end_s=max(merged[-1].end_s, event.end_s))
        else:
            merged.append(event)
    return merged


def _awaits_end(event: Event, meaning: Meaning, point_s: float) -> bool:
    """Whether it marks a moment, rather than a whole seizure."""
    length = event.end_s - event.start_s
    return length <= point_s or (meaning == Meaning.ONSET and length <= _NOMINAL_S)


def _pair_markers(marks: Sequence[tuple[Event, Meaning]], point_s: float, doubts: list[str]) -> list[Event]:
    """An end marker closes the onsets before it. Those may be several, such as an electrical and a clinical one."""
    seizures: list[Event] = []
    waiting: dict[str, Event] = {}  # onsets, by their label
    unended: list[Event] = []
    closers: dict[float, set[str]] = defaultdict(set)  # the labels of the end markers, by their time
    ends_first = sorted(marks, key=lambda mark: (mark[0].start_s, mark[1] != Meaning.END))
    for event, meaning in ends_first:
        if meaning != Meaning.END:
            if not _awaits_end(event, meaning, point_s):
                seizures.append(event)
            elif event.label not in waiting:
                waiting[event.label] = event
            elif event.start_s - waiting[event.label].start_s > _NOMINAL_S:
                unended.append(waiting[event.label])
            continue

        if waiting:
            seizures.append(min(waiting.values())._replace(end_s=event.start_s))
            waiting.clear()
        elif seizures and _may_end(seizures[-1], event, closers[seizures[-1].end_s]):
            seizures[-1] = seizures[-1]._replace(end_s=max(seizures[-1].end_s, event.start_s))
        else:
            doubts.append(f"{event.label!r} at {event.start_s:g} s ends a seizure that has no onset")
        closers[event.start_s].add(event.label)

    for onset in waiting.values():
        if not any(seizure.start_s <= onset.start_s < seizure.end_s for seizure in seizures):
            unended.append(onset)
    for onset in dict.fromkeys(unended):
        doubts.append(
            f"the seizure {onset.label!r} at {onset.start_s:g} s has no duration; give it one, or name the marker "
            "that ends it with --data.end_labels"
        )
    return seizures


def _may_end(seizure: Event, end: Event, closers: set[str]) -> bool:
    """An end marker without an open onset: at the close of a seizure with a length, or a second kind of end."""
    is_nominal = seizure.end_s - seizure.start_s <= _NOMINAL_S
    return is_nominal or end.start_s <= seizure.end_s + _NOMINAL_S or bool(closers and end.label not in closers)


def interpret(
    annotations: Iterable[Event], vocabulary: Vocabulary, *, has_markers: bool = True, lists_seizures: bool = False
) -> Labels:
    """Annotations that are known to be all that there are: with no seizure among them, there is none.

    Without `has_markers`, any length above zero is the seizure's own. Where the source `lists_seizures`, a kind
    such as "focal" is one too. Each seizure keeps its label.
    """
    labels = Labels()
    marks = []
    doubtful = set()
    for event in dict.fromkeys(annotations):  # one that is tied to several channels comes once for each
        meaning = vocabulary.meaning(event.label)
        if meaning == Meaning.KIND and lists_seizures:
            meaning = Meaning.SEIZURE
        if meaning >= Meaning.SEIZURE and math.isfinite(event.start_s + event.end_s):
            marks.append((event, meaning))
        elif meaning >= Meaning.DOUBTFUL:
            doubtful.add(event.label)
        if meaning < Meaning.SEIZURE and event.label.casefold() not in ("bckg", "background"):
            labels.ignored.append(event.label)
    if doubtful:
        labels.doubts.append(f"{some(map(repr, sorted(doubtful)))} may be a seizure; {_NAME_IT}")
    labels.seizures = _pair_markers(marks, _POINT_S if has_markers else 0.0, labels.doubts)
    return labels


def own_labels(source: Source, vocabulary: Vocabulary, beside: Sequence[Event] = ()) -> Labels:
    """From the file's own notes, and those `beside` it. Without any, nobody is known to have looked at it."""
    notes = [*source.annotations(), *beside]
    labels = interpret(notes, vocabulary) if notes else Labels()
    labels.are_notes = True
    if source.lost_annotations and (
        notes or source.lost_annotations not in source.problems or "decode" in source.lost_annotations
    ):
        labels.doubts.append(f"its annotations may be incomplete ({source.lost_annotations})")
    for text in dict.fromkeys(note.label for note in notes if vocabulary.meaning(note.label) == Meaning.UNKNOWN):
        if not source.is_legible(text):
            labels.reservations.append(f"the note {text!r} may be in another code page; {_NAME_IT}")
        elif _POINTS_ELSEWHERE.search(text):
            labels.reservations.append(f"the note {text!r} only points elsewhere; list its seizures in a table")
    return labels


def fit_to_recording(seizures: Sequence[Event], source: Source, problems: list[str]) -> list[Event] | None:
    """Clipped and merged, with each change noted. If all are misplaced the recording must not pass as seizure-free."""
    length = source.duration_s
    inside = []
    for start, end, _ in dict.fromkeys(seizures):
        span = f"the seizure at {start:g}-{end:g} s"
        if not (start < length and end > max(start, 0)):
            problems.append(f"{span} is outside its file ({length:g} s) and is left out")
            continue
        if start < 0 or end > length + 0.01:
            problems.append(f"{span} reaches outside its file ({length:g} s) and is cut to fit")
        if not any(start < at + lasting and end > at for at, lasting, _ in source.segments):
            problems.append(f"{span} lies in a gap of the recording")
        inside.append(Event(max(start, 0.0), min(end, length)))
    merged = merge_overlaps(inside)
    if len(merged) < len(inside):
        problems.append("overlapping seizures are merged")
    if seizures and not merged:
        return None
    return merged
