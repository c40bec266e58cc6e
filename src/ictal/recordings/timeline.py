"""A patient's files in time: which continue one another, and how far apart they lie."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date, datetime
from itertools import pairwise
from typing import NamedTuple

from ictal.recordings.recording import Recording

LONGEST_GAP_S = 3600.0  # between two files of one timeline
_ROUNDING_S = 1.0  # most headers give whole seconds
_OVERLAP_TOLERANCE_S = 10
_ANONYMOUS_DAYS = (date(1985, 1, 1), date(1970, 1, 1))  # the first that EDF and Unix can write


class Member(NamedTuple):
    """One recording of a timeline."""

    index: int  # type: ignore[assignment]  # its place among all recordings
    gap_s: float  # since the end of the one before; 0 for the first, and where they touch


def _by_patient(recordings: Sequence[Recording]) -> list[list[int]]:
    """Places in `recordings`. One of an unknown patient stands alone."""
    groups: dict[object, list[int]] = defaultdict(list)
    for index, recording in enumerate(recordings):
        groups[recording.patient or index].append(index)
    return list(groups.values())


def _real_start(recording: Recording) -> datetime | None:
    start = recording.start
    if start is None or start.date() in _ANONYMOUS_DAYS:
        return None
    return start.replace(tzinfo=None)


def can_be_continued(recording: Recording) -> bool:
    """Whether another file could ever follow it on a timeline."""
    return bool(recording.patient and _real_start(recording))


def _overlapping(spans: Sequence[tuple[float, float]]) -> set[int]:
    """The places of those sorted `spans` that share time, or a start, with another."""
    found = set()
    longest = 0  # the place of the one that ends last so far
    for at in range(1, len(spans)):
        start_s, end_s = spans[at]
        if start_s <= spans[longest][1] - _ROUNDING_S:
            found |= {at, longest}
        if start_s == spans[at - 1][0]:
            found |= {at, at - 1}
        if end_s > spans[longest][1]:
            longest = at
    return found


def _patients_timelines(recordings: Sequence[Recording], indices: list[int]) -> list[list[Member]]:
    """Of one patient's recordings, which are at `indices`."""
    starts = {index: start for index in indices if (start := _real_start(recordings[index]))}
    timelines = [[Member(index, 0.0)] for index in indices if index not in starts]
    in_order = sorted(starts, key=starts.__getitem__)
    spans = []
    for index in in_order:
        start_s = (starts[index] - starts[in_order[0]]).total_seconds()
        spans.append((start_s, start_s + recordings[index].duration_s))
    overlapping = _overlapping(spans)

    reached_s = None  # where the timeline that is open ends
    for at, (index, (start_s, end_s)) in enumerate(zip(in_order, spans, strict=True)):
        if reached_s is None or at in overlapping or not -_ROUNDING_S < start_s - reached_s <= LONGEST_GAP_S:
            timelines.append([Member(index, 0.0)])
            reached_s = None if at in overlapping else end_s
            continue
        gap_s = max(0.0, round(start_s - reached_s, 6))
        if gap_s < _ROUNDING_S and not starts[index].microsecond:
            gap_s = 0.0
        timelines[-1].append(Member(index, gap_s))
        reached_s += gap_s + recordings[index].duration_s
    return timelines


def find_timelines(recordings: Sequence[Recording], each_alone: bool = False) -> list[list[Member]]:
    """Every recording once, in runs of a patient's files of which each begins within an hour of the last one's end.

    A file continues nothing if its patient is unknown, its start is missing or anonymous, or it overlaps another.
    """
    if each_alone:
        return [[Member(index, 0.0)] for index in range(len(recordings))]
    timelines = []
    for indices in _by_patient(recordings):
        timelines += _patients_timelines(recordings, indices)
    return sorted(timelines, key=lambda members: min(member.index for member in members))


def has_known_times(recordings: Sequence[Recording]) -> bool:
    """False where start times are missing, or anonymised so that one person's files would overlap."""
    timed = [(recording.start, recording.duration_s) for recording in recordings if recording.start]
    if len(recordings) > 1 and len(timed) < len(recordings):
        return False
    for (earlier, length_s), (later, _) in pairwise(sorted(timed)):
        if later == earlier or (later - earlier).total_seconds() < length_s - _OVERLAP_TOLERANCE_S:
            return False
    return True


def place(recordings: Sequence[Recording]) -> list[tuple[int, float]]:
    """(clock, offset in seconds) for each recording. Only on one clock are distances known.

    All of a patient's files share a clock if their start times allow it, and else those of each timeline do.
    """
    places = [(index, 0.0) for index in range(len(recordings))]
    for indices in _by_patient(recordings):
        groups = [indices]
        if not has_known_times([recordings[index] for index in indices]):
            groups = [[member.index for member in own] for own in _patients_timelines(recordings, indices)]
        for group in groups:
            starts = {index: start for index in group if (start := recordings[index].start)}
            for index, start in starts.items():
                places[index] = (group[0], (start - min(starts.values())).total_seconds())
    return places
