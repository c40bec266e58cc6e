"""Orders each patient's recordings in time, and follows seizures from one file into the next.

Long-term EEG comes as many files. Their start times relate them in two ways:

- A timeline is a run of one patient's files in which each starts within an hour of the previous file's end. A timeline
  is scored as one continuous recording (`find_timelines`).
- A clock is a group of one patient's files at known distances from each other, however far apart. Clocks give the time
  from a window to a seizure in another file (`place`).

Start times are often missing or anonymised. Only `_known_starts` decides which of them can be trusted.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from ictal.data.recording import Recording
from ictal.io.source import Event, may_be_anonymised
from ictal.utils.files import natural_key

_FOLLOWS_WITHIN_S = 10.0  # the longest gap between two files that one seizure can bridge
_AT_THE_EDGE_S = 1.0

_MAX_GAP_S = 3600.0  # between two files of one timeline
_ROUNDING_S = 1.0  # most headers give whole seconds
_OVERLAP_TOLERANCE_S = 10
_NEW_YEAR_WITHIN = timedelta(days=2)


class TimelineEntry(NamedTuple):
    """One recording's position in a timeline."""

    index: int  # type: ignore[assignment]  # into the list of all recordings
    gap_s: float  # since the previous recording ended; 0 for the timeline's first recording


def _by_patient(recordings: Sequence[Recording]) -> list[list[int]]:
    """Group the indices of `recordings` by patient. A recording without a patient is a group by itself."""
    groups: dict[object, list[int]] = defaultdict(list)
    for index, recording in enumerate(recordings):
        groups[recording.patient or index].append(index)
    return list(groups.values())


def _known_starts(recordings: Sequence[Recording], indices: Sequence[int]) -> dict[int, datetime]:
    """Return, by index, those starts of one patient's recordings that can be compared with each other.

    A start on 1 January may be anonymised, so it counts only if another file is dated within two days of it. Starts are
    converted to UTC if every recording has an offset.
    """
    has_offsets = all(recordings[index].utc_offset is not None for index in indices)
    known: dict[int, datetime] = {}
    suspect: dict[int, datetime] = {}
    for index in indices:
        recording = recordings[index]
        if recording.start:
            start = recording.start.replace(tzinfo=None)
            group = suspect if may_be_anonymised(start) and not recording.source.is_simulated else known
            group[index] = start - ((has_offsets and recording.utc_offset) or timedelta())
    days = {start.date() for start in known.values()}
    for day in {start.date() for start in suspect.values()}:
        if any(abs(other - day) <= _NEW_YEAR_WITHIN for other in days):
            known |= {index: start for index, start in suspect.items() if start.date() == day}
    return known


def can_be_continued(recording: Recording) -> bool:
    """Return whether a recording has the patient and the start that another file needs to follow it on a timeline."""
    return bool(recording.patient and recording.start)


def _overlapping(spans: Sequence[tuple[float, float]]) -> set[int]:
    """Return the indices of the sorted `spans` that overlap another span or start together with it."""
    overlapping = set()
    longest = 0  # the index of the span that ends last so far
    for index in range(1, len(spans)):
        start_s, end_s = spans[index]
        if start_s <= spans[longest][1] - _ROUNDING_S:
            overlapping |= {index, longest}
        if start_s == spans[index - 1][0]:
            overlapping |= {index, index - 1}
        if end_s > spans[longest][1]:
            longest = index
    return overlapping


def _timelines_of_patient(recordings: Sequence[Recording], indices: list[int]) -> list[list[TimelineEntry]]:
    """Split one patient's recordings, which are at `indices`, into timelines."""
    starts = _known_starts(recordings, indices)
    timelines = [[TimelineEntry(index, 0.0)] for index in indices if index not in starts]
    in_order = sorted(starts, key=starts.__getitem__)
    spans = []
    for index in in_order:
        start_s = (starts[index] - starts[in_order[0]]).total_seconds()
        spans.append((start_s, start_s + recordings[index].duration_s))
    overlapping = _overlapping(spans)

    reached_s = None  # the end of the current timeline; None if nothing may continue it
    for rank, (index, (start_s, end_s)) in enumerate(zip(in_order, spans, strict=True)):
        if reached_s is None or rank in overlapping or not -_ROUNDING_S < start_s - reached_s <= _MAX_GAP_S:
            timelines.append([TimelineEntry(index, 0.0)])
            reached_s = None if rank in overlapping else end_s
            continue
        gap_s = max(0.0, round(start_s - reached_s, 6))
        if gap_s < _ROUNDING_S and not starts[index].microsecond:
            gap_s = 0.0
        timelines[-1].append(TimelineEntry(index, gap_s))
        reached_s += gap_s + recordings[index].duration_s
    return timelines


def find_timelines(recordings: Sequence[Recording], each_alone: bool = False) -> list[list[TimelineEntry]]:
    """Group recordings into timelines, each in order of time. Every recording is in exactly one timeline.

    A recording is a timeline by itself if its patient is unknown, its start is missing or anonymised, it overlaps
    another recording, or `each_alone` is set.
    """
    if each_alone:
        return [[TimelineEntry(index, 0.0)] for index in range(len(recordings))]
    timelines = []
    for indices in _by_patient(recordings):
        timelines += _timelines_of_patient(recordings, indices)
    return sorted(timelines, key=lambda timeline: min(entry.index for entry in timeline))


def has_trusted_starts(recordings: Sequence[Recording]) -> bool:
    """Return whether one patient's recordings all have trusted starts, and do not overlap."""
    starts = _known_starts(recordings, range(len(recordings)))
    if len(recordings) > 1 and len(starts) < len(recordings):
        return False
    timed = sorted((start, recordings[index].duration_s) for index, start in starts.items())
    for (earlier, length_s), (later, _) in pairwise(timed):
        if later == earlier or (later - earlier).total_seconds() < length_s - _OVERLAP_TOLERANCE_S:
            return False
    return True


def clock_offsets(recordings: Sequence[Recording]) -> list[tuple[int, float]]:
    """Return each recording's clock number, and its offset in seconds from the first start on that clock.

    The time between two recordings is known only if they share a clock. All of a patient's files share a clock if their
    start times allow it. Otherwise each of the patient's timelines has its own clock.
    """
    offsets = [(index, 0.0) for index in range(len(recordings))]
    for indices in _by_patient(recordings):
        starts = _known_starts(recordings, indices)
        groups = [indices]
        if not has_trusted_starts([recordings[index] for index in indices]):
            groups = [[entry.index for entry in timeline] for timeline in _timelines_of_patient(recordings, indices)]
        for group in groups:
            if len(group) > 1:
                first = min(starts[index] for index in group)
                for index in group:
                    offsets[index] = (group[0], (starts[index] - first).total_seconds())
    return offsets


def chronological_ranks(recordings: Sequence[Recording]) -> list[int]:
    """Return each recording's rank among its patient's recordings: by start if all are known, and else by name."""
    ranks = [0] * len(recordings)
    for indices in _by_patient(recordings):
        starts = _known_starts(recordings, indices)
        in_order = sorted(indices, key=lambda index: natural_key(recordings[index].where))
        if len(starts) == len(indices):
            in_order.sort(key=starts.__getitem__)
        for rank, index in enumerate(in_order):
            ranks[index] = rank
    return ranks


def assign_nearby_seizures(left_out: Sequence[Recording], kept: Sequence[Recording]) -> None:
    """Copy the seizures of each `left_out` recording to `seizures_nearby` of the nearest `kept` one on its clock.

    Thus the time before and after those seizures is not taken for inter-ictal EEG.
    """
    offsets = clock_offsets([*kept, *left_out])
    by_clock = defaultdict(list)
    for recording, (clock, offset_s) in zip(kept, offsets, strict=False):
        recording.seizures_nearby = []
        by_clock[clock].append((offset_s, recording))
    for recording, (clock, offset_s) in zip(left_out, offsets[len(kept) :], strict=True):
        seizures = recording.seizures or recording.labels.seizures
        if seizures and by_clock[clock]:
            nearest_s, nearest = min(by_clock[clock], key=lambda placed: abs(placed[0] - offset_s))
            shift_s = offset_s - nearest_s
            nearest.seizures_nearby += [Event(start_s + shift_s, end_s + shift_s) for start_s, end_s, _ in seizures]


def _consecutive_pairs(recordings: Sequence[Recording]) -> list[tuple[Recording, Recording, float]]:
    """Return each two consecutive recordings on a clock, with the seconds between their starts."""
    by_clock = defaultdict(list)
    for recording, (clock, offset_s) in zip(recordings, clock_offsets(recordings), strict=True):
        by_clock[clock].append((offset_s, recording))
    pairs = []
    for placed in by_clock.values():
        placed.sort(key=lambda entry: entry[0])
        for (earlier_s, earlier), (later_s, later) in pairwise(placed):
            pairs.append((earlier, later, later_s - earlier_s))
    return pairs


def _move_overhang(giver: Recording, taker: Recording, shift_s: float) -> None:
    """Move to `taker` the part of each of `giver`'s seizures that lies in `taker`, which starts `shift_s` later."""
    if giver.seizures is None or taker.seizures is None:
        return
    for index, seizure in enumerate(giver.seizures):
        start_s, end_s = seizure.start_s - shift_s, seizure.end_s - shift_s
        leaves_its_file = seizure.end_s > giver.duration_s if shift_s > 0 else seizure.start_s < 0
        touches_its_file = seizure.end_s > 0 and seizure.start_s < giver.duration_s
        if not (leaves_its_file and touches_its_file and end_s > 0 and start_s < taker.duration_s):
            continue
        if shift_s > 0:
            part = Event(max(start_s, 0.0), end_s)
            rest = Event(seizure.start_s, giver.duration_s)
        else:
            part = Event(start_s, min(end_s, taker.duration_s))
            rest = Event(0.0, seizure.end_s)
        kind = giver.seizure_types()[index]
        # New lists, as the old ones may belong to a recording that the user passed in.
        giver.seizures = [*giver.seizures[:index], rest, *giver.seizures[index + 1 :]]
        taker.seizures = sorted([*taker.seizures, part])
        taker.labels = replace(taker.labels, seizures=[*(taker.labels.seizures or []), part._replace(label=kind)])


def split_seizures_across_files(recordings: Sequence[Recording]) -> None:
    """Split each seizure that is labelled past an edge of its file between that file and the neighbouring file."""
    pairs = _consecutive_pairs(recordings)
    for earlier, later, shift_s in pairs:
        _move_overhang(earlier, later, shift_s)
    for earlier, later, shift_s in reversed(pairs):
        _move_overhang(later, earlier, -shift_s)


def mark_continued_seizures(recordings: Sequence[Recording]) -> None:
    """Set `continues` where a seizure runs to a file's end and on from the next file's start, so it counts once."""
    for earlier, later, shift_s in _consecutive_pairs(recordings):
        if not earlier.seizures or not later.seizures or shift_s - earlier.duration_s > _FOLLOWS_WITHIN_S:
            continue
        reaches_the_end = earlier.seizures[-1].end_s > earlier.duration_s - _AT_THE_EDGE_S
        if reaches_the_end and later.seizures[0].start_s < _AT_THE_EDGE_S:
            later.continues = earlier
