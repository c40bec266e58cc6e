"""What metrics need to know of a recording. A run stores these, so that its report needs no EEG."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from pydantic import BaseModel

from ictal.data.recording import Recording
from ictal.data.timeline import place

POSTICTAL_S = 120.0
Span = tuple[float, float]


class RecordingFacts(BaseModel):
    """Times are in seconds. Recordings of one `timeline` number share a clock, and start `offset_s` after its first.

    They were scored as one only where each `follows` the last.
    """

    name: str
    patient: str  # the recording's own name where the patient is unknown
    duration_s: float
    recorded_s: float
    seizures: list[Span] | None
    timeline: int
    offset_s: float
    source: str = ""
    seizure_types: list[str] = []  # as labelled, where they are known
    continues: str | None = None  # the recording in which its first seizure began
    follows: str | None = None  # the recording whose past it took over
    gap_s: float = 0.0  # since the end of that one
    unreviewed: list[Span] = []  # time of which its labels say nothing
    seizures_nearby: list[Span] = []  # in files of its clock that were left out


def describe_recordings(recordings: Sequence[Recording]) -> list[RecordingFacts]:
    """With each one's place on its patient's clock."""
    return [
        RecordingFacts(
            name=recording.name,
            patient=recording.patient or recording.name,
            duration_s=recording.duration_s,
            recorded_s=recording.recorded_s,
            seizures=None if recording.seizures is None else [seizure[:2] for seizure in recording.seizures],
            timeline=timeline,
            offset_s=offset,
            source=recording.collection,
            seizure_types=recording.seizure_types(),
            continues=recording.continues.name if recording.continues else None,
            seizures_nearby=[seizure[:2] for seizure in recording.seizures_nearby],
            unreviewed=[span[:2] for span in recording.unreviewed],
        )
        for recording, (timeline, offset) in zip(recordings, place(recordings), strict=True)
    ]


def timeline_offsets(recordings: Sequence[RecordingFacts]) -> dict[str, tuple[str, float]]:
    """By name: the first recording of the timeline that it was scored on, and the seconds from that one's start."""
    following = {facts.follows: facts for facts in recordings if facts.follows}
    offsets = {}
    for first in recordings:
        facts = None if first.follows else first
        offset_s = 0.0
        while facts:
            offset_s += facts.gap_s
            offsets[facts.name] = first.name, offset_s
            offset_s += facts.duration_s
            facts = following.get(facts.name)
    return offsets


class Postictal(NamedTuple):
    """A recording's post-ictal spans, in its own time."""

    known: list[Span]  # the two minutes after each labelled seizure, also one in an earlier file
    possible: list[Span]  # those, and its first two minutes if its place among the patient's seizures is unknown


def postictal_spans(recordings: Sequence[RecordingFacts]) -> dict[str, Postictal]:
    """By recording name."""
    seizure_ends: dict[int, list[float]] = defaultdict(list)
    timelines_with_seizures: dict[str, set[int]] = defaultdict(set)
    for facts in recordings:
        for _, end_s in [*(facts.seizures or []), *facts.seizures_nearby]:
            seizure_ends[facts.timeline].append(facts.offset_s + end_s)
            timelines_with_seizures[facts.patient].add(facts.timeline)

    spans = {}
    for facts in recordings:
        starts = [end_s - facts.offset_s for end_s in seizure_ends[facts.timeline]]
        known = [(start, start + POSTICTAL_S) for start in starts if -POSTICTAL_S < start < facts.duration_s]
        possible = list(known)
        if timelines_with_seizures[facts.patient] - {facts.timeline}:
            possible.append((0.0, POSTICTAL_S))
        spans[facts.name] = Postictal(known, possible)
    return spans
