"""A patient's files in time: what their starts are worth, which continue one another, and how far apart they lie."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from ictal.core.files import natural_key
from ictal.data.recording import Recording
from ictal.data.source import Event, may_be_placeholder

_FOLLOWS_WITHIN_S = 10.0
_AT_THE_EDGE_S = 1.0

LONGEST_GAP_S = 3600.0  # between two files of one timeline
_ROUNDING_S = 1.0  # most headers give whole seconds
_OVERLAP_TOLERANCE_S = 10
_NEW_YEAR_WITHIN = timedelta(days=2)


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


def _known_starts(recordings: Sequence[Recording], indices: Sequence[int]) -> dict[int, datetime]:
    """By place, those starts of one patient that give an order and a distance. No other code compares starts.

    A date of 1 January does so only beside a file of the days around it.
    """
    has_offsets = all(recordings[index].utc_offset is not None for index in indices)
    known: dict[int, datetime] = {}
    suspect: dict[int, datetime] = {}
    for index in indices:
        recording = recordings[index]
        if recording.start:
            start = recording.start.replace(tzinfo=None)
            among = suspect if may_be_placeholder(start) and not recording.source.is_simulated else known
            among[index] = start - ((has_offsets and recording.utc_offset) or timedelta())
    days = {start.date() for start in known.values()}
    for day in {start.date() for start in suspect.values()}:
        if any(abs(other - day) <= _NEW_YEAR_WITHIN for other in days):
            known |= {index: start for index, start in suspect.items() if start.date() == day}
    return known


def can_be_continued(recording: Recording) -> bool:
    """Whether another file could ever follow it on a timeline."""
    return bool(recording.patient and recording.start)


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
    starts = _known_starts(recordings, indices)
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
    """For one patient's: False where a start is missing or anonymised, or where files would overlap."""
    starts = _known_starts(recordings, range(len(recordings)))
    if len(recordings) > 1 and len(starts) < len(recordings):
        return False
    timed = sorted((start, recordings[index].duration_s) for index, start in starts.items())
    for (earlier, length_s), (later, _) in pairwise(timed):
        if later == earlier or (later - earlier).total_seconds() < length_s - _OVERLAP_TOLERANCE_S:
            return False
    return True


def place(recordings: Sequence[Recording]) -> list[tuple[int, float]]:
    """(clock, offset in seconds) for each recording. Only on one clock are distances known.

    All of a patient's files share a clock if their start times allow it, and else those of each timeline do.
    """
    places = [(index, 0.0) for index in range(len(recordings))]
    for indices in _by_patient(recordings):
        starts = _known_starts(recordings, indices)
        groups = [indices]
        if not has_known_times([recordings[index] for index in indices]):
            groups = [[member.index for member in own] for own in _patients_timelines(recordings, indices)]
        for group in groups:
            if len(group) > 1:
                first = min(starts[index] for index in group)
                for index in group:
                    places[index] = (group[0], (starts[index] - first).total_seconds())
    return places


def ranks_in_time(recordings: Sequence[Recording]) -> list[int]:
    """Each one's place among its patient's: by their starts if all are known, and else by their names."""
    ranks = [0] * len(recordings)
    for indices in _by_patient(recordings):
        starts = _known_starts(recordings, indices)
        in_order = sorted(indices, key=lambda index: natural_key(recordings[index].where))
        if len(starts) == len(indices):
            in_order.sort(key=starts.__getitem__)
        for rank, index in enumerate(in_order):
            ranks[index] = rank
    return ranks


def hand_over_seizures(left_out: Sequence[Recording], kept: Sequence[Recording]) -> None:
    """Give each seizure of the files that are `left_out` to the nearest `kept` file on its clock, as one nearby."""
    places = place([*kept, *left_out])
    by_clock = defaultdict(list)
    for recording, (clock, offset_s) in zip(kept, places, strict=False):
        recording.seizures_nearby = []
        by_clock[clock].append((offset_s, recording))
    for recording, (clock, offset_s) in zip(left_out, places[len(kept) :], strict=True):
        seizures = recording.seizures or recording.labels.seizures
        if seizures and by_clock[clock]:
            theirs_s, nearest = min(by_clock[clock], key=lambda own: abs(own[0] - offset_s))
            shift_s = offset_s - theirs_s
            nearest.seizures_nearby += [Event(own.start_s + shift_s, own.end_s + shift_s) for own in seizures]


def _neighbours(recordings: Sequence[Recording]) -> list[tuple[Recording, Recording, float]]:
    """Each two files of a patient that follow one another, and the seconds from the first's start to the second's."""
    timelines = defaultdict(list)
    for recording, (timeline, offset_s) in zip(recordings, place(recordings), strict=True):
        timelines[timeline].append((offset_s, recording))
    pairs = []
    for placed in timelines.values():
        placed.sort(key=lambda own: own[0])
        for (earlier_s, earlier), (later_s, later) in pairwise(placed):
            pairs.append((earlier, later, later_s - earlier_s))
    return pairs


def _hand_on(giver: Recording, taker: Recording, shift_s: float) -> None:
    """Give `taker`, which starts `shift_s` after `giver`, the part that it holds of each of `giver`'s seizures."""
    for at, seizure in enumerate(giver.seizures or []):
        start_s, end_s = seizure.start_s - shift_s, seizure.end_s - shift_s
        leaves_its_file = seizure.end_s > giver.duration_s if shift_s > 0 else seizure.start_s < 0
        touches_its_file = seizure.end_s > 0 and seizure.start_s < giver.duration_s
        if not (leaves_its_file and touches_its_file and end_s > 0 and start_s < taker.duration_s):
            continue
        if taker.seizures is None:
            continue
        assert giver.seizures is not None
        if shift_s > 0:
            part = Event(max(start_s, 0.0), end_s)
            rest = Event(seizure.start_s, giver.duration_s)
        else:
            part = Event(start_s, min(end_s, taker.duration_s))
            rest = Event(0.0, seizure.end_s)
        kind = giver.seizure_types()[at]
        giver.seizures = [*giver.seizures[:at], rest, *giver.seizures[at + 1 :]]
        taker.seizures = sorted([*taker.seizures, part])
        taker.labels = replace(taker.labels, seizures=[*(taker.labels.seizures or []), part._replace(label=kind)])


def carry_seizures_over(recordings: Sequence[Recording]) -> None:
    """A seizure that is labelled past its file's edge goes on in the patient's next or last file, by their clocks."""
    pairs = _neighbours(recordings)
    for earlier, later, shift_s in pairs:
        _hand_on(earlier, later, shift_s)
    for earlier, later, shift_s in reversed(pairs):
        _hand_on(later, earlier, -shift_s)


def mark_continued_seizures(recordings: Sequence[Recording]) -> None:
    """A seizure up to one file's end, and one from the start of the file that follows at once, are one."""
    for earlier, later, shift_s in _neighbours(recordings):
        if not earlier.seizures or not later.seizures or shift_s - earlier.duration_s > _FOLLOWS_WITHIN_S:
            continue
        reaches_the_end = earlier.seizures[-1].end_s > earlier.duration_s - _AT_THE_EDGE_S
        if reaches_the_end and later.seizures[0].start_s < _AT_THE_EDGE_S:
            later.continues = earlier
