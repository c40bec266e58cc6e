"""One recording's rows as labels, and how those add up with the labels that it had."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import replace

from ictal.core.errors import some
from ictal.data.annotations import Labels, interpret, merge_overlaps
from ictal.data.grids import Row
from ictal.data.seizure_table import OPEN, SeizureTable
from ictal.data.source import Event
from ictal.data.times import Clock
from ictal.data.words import Vocabulary

_ALWAYS = Event(-math.inf, math.inf, OPEN)


def without(spans: Iterable[Event], holes: Iterable[Event]) -> list[Event]:
    """What is left of `spans` outside the `holes`."""
    gaps = merge_overlaps(hole for hole in holes if hole.end_s > hole.start_s)
    ends = [gap.end_s for gap in gaps]
    left = []
    for start_s, end_s, label in merge_overlaps(spans):
        at = bisect_right(ends, start_s)
        while at < len(gaps) and gaps[at].start_s < end_s:
            left.append(Event(start_s, gaps[at].start_s, label))
            start_s = gaps[at].end_s
            at += 1
        left.append(Event(start_s, end_s, label))
    return [piece for piece in left if piece.end_s > piece.start_s]


def labels_from_rows(rows: Sequence[tuple[SeizureTable, Row]], clock: Clock, vocabulary: Vocabulary) -> Labels:
    """A row without times is about the whole file. `unreviewed` is all the time of which the rows say nothing."""
    noted = Labels()
    events = []
    types = {}  # by onset, where a column of their own gives them
    for table, row in rows:
        for event in table.events_of(row, clock, vocabulary, noted):
            events.append(event)
            types[event.start_s] = table.type_in(row)
    labels = interpret([own for own in events if own.label != OPEN], vocabulary, lists_seizures=True)
    seizures = [own._replace(label=types.get(own.start_s) or own.label) for own in labels.seizures or []]

    counted, where = max((table.counted_in(row), table.table.where) for table, row in rows)
    if not events and counted:
        noted.doubts.append(f"{where} counts {counted} seizure(s) in it, but gives no times")
    elif len(seizures) < counted and len(rows) == 1:
        noted.problems.append(f"{where} counts {counted} seizures in it, but gives the times of {len(events)}")

    unreviewed = [event for event in events if event.label == OPEN]
    if any(table.is_partly_reviewed(row) for table, row in rows):
        unreviewed += without([_ALWAYS], events)
    doubts = labels.doubts + noted.doubts
    return Labels(seizures, labels.ignored, noted.problems, doubts, True, unreviewed=without(unreviewed, seizures))


def _times(spans: Iterable[Event]) -> str:
    return some(f"{span.start_s:g}-{span.end_s:g} s" for span in spans)


def add_up(earlier: Labels, later: Labels, replaces: bool, name: str, duration_s: float) -> Labels:
    """The `later` labels, from the file `name`, count in the time that they have reviewed.

    There they clear an earlier seizure, if they are what `replaces`. Either way a problem says what happened.
    """
    whole = Event(0.0, duration_s, OPEN)
    reviewed = without([whole], later.unreviewed)
    if not reviewed and not later.doubts:
        return earlier
    if not earlier.is_known or later.doubts:
        return replace(later, unreviewed=without([whole], reviewed))

    seizures = earlier.seizures or []
    kept = without(seizures, without([_ALWAYS], [*later.unreviewed, *(later.seizures or [])]))
    problems = list(later.problems)
    if replaces and (cleared := without(seizures, kept)):
        problems.append(f"{name} replaces its earlier labels, and so takes away the seizure at {_times(cleared)}")
    elif not replaces:
        untouched = set(without(seizures, later.seizures or []))
        kept = [seizure for seizure in seizures if seizure in untouched]
        if kept:
            problems.append(f"its other labels have a seizure that {name} lacks ({_times(kept)}); it counts")
    together = merge_overlaps([*(later.seizures or []), *kept])
    return replace(later, seizures=together, problems=problems, unreviewed=without(earlier.unreviewed, reviewed))
