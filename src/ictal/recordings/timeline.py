"""A patient's files on one clock, where their start times allow it."""

from collections.abc import Sequence
from itertools import pairwise

from ictal.recordings.recording import Recording

_OVERLAP_TOLERANCE_S = 10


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
    """(timeline, offset in seconds) for each recording. Only on one timeline are distances known."""
    by_patient: dict[object, list[int]] = {}
    for index, recording in enumerate(recordings):
        by_patient.setdefault(recording.patient or index, []).append(index)
    places = [(index, 0.0) for index in range(len(recordings))]
    for indices in by_patient.values():
        starts = {index: start for index in indices if (start := recordings[index].start)}
        if has_known_times([recordings[index] for index in indices]):
            for index, start in starts.items():
                places[index] = (indices[0], (start - min(starts.values())).total_seconds())
    return places
