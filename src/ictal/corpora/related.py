"""A seizure that runs from one file into the next."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from ictal.formats.source import Event
from ictal.recordings.recording import Recording
from ictal.recordings.timeline import place

_FOLLOWS_WITHIN_S = 10.0
_AT_THE_EDGE_S = 1.0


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
