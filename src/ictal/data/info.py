"""What the metrics need to know about each recording: its patient, length, seizures and position in time.

A run stores this information, so that its metrics and its report can be made again without the EEG. The field names are
therefore a stored format. `timeline.py` explains clocks and timelines.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from pydantic import BaseModel

from ictal.data.chronology import clock_offsets
from ictal.data.recording import Recording

POSTICTAL_S = 120.0
Span = tuple[float, float]


class RecordingInfo(BaseModel):
    """One recording's metadata and labels, without its samples. Times are in seconds.

    Despite its name, `timeline` is the number of the recording's clock, and `offset_s` is the recording's start on that
    clock. The timeline that the recording was scored on is given by `follows` and `gap_s`.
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
    follows: str | None = None  # the previous recording of its timeline
    gap_s: float = 0.0  # since the end of the recording that it `follows`
    unreviewed: list[Span] = []  # neither seizure nor background
    seizures_nearby: list[Span] = []  # in excluded files on the same clock


def recording_infos(recordings: Sequence[Recording]) -> list[RecordingInfo]:
    """Build each recording's metadata, with its position on its patient's clock."""
    return [
        RecordingInfo(
            name=recording.name,
            patient=recording.patient or recording.name,
            duration_s=recording.duration_s,
            recorded_s=recording.recorded_s,
            seizures=None if recording.seizures is None else [seizure[:2] for seizure in recording.seizures],
            timeline=clock,
            offset_s=offset_s,
            source=recording.collection,
            seizure_types=recording.seizure_types(),
            continues=recording.continues.name if recording.continues else None,
            seizures_nearby=[seizure[:2] for seizure in recording.seizures_nearby],
            unreviewed=[span[:2] for span in recording.unreviewed],
        )
        for recording, (clock, offset_s) in zip(recordings, clock_offsets(recordings), strict=True)
    ]


def scored_timeline_offsets(recordings: Sequence[RecordingInfo]) -> dict[str, tuple[str, float]]:
    """Map each recording's name to the first recording of its timeline, and the seconds between their starts."""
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
    """A recording's post-ictal spans, in seconds from its start."""

    known: list[Span]  # the two minutes after each labelled seizure, also one in an earlier file
    possible: list[Span]  # `known`, plus the first two minutes if the patient has a seizure at an unknown distance


def postictal_spans(recordings: Sequence[RecordingInfo]) -> dict[str, Postictal]:
    """Return each recording's post-ictal spans, by the recording's name."""
    seizure_ends: dict[int, list[float]] = defaultdict(list)
    clocks_with_seizures: dict[str, set[int]] = defaultdict(set)
    for facts in recordings:
        for _, end_s in [*(facts.seizures or []), *facts.seizures_nearby]:
            seizure_ends[facts.timeline].append(facts.offset_s + end_s)
            clocks_with_seizures[facts.patient].add(facts.timeline)

    spans = {}
    for facts in recordings:
        starts = [end_s - facts.offset_s for end_s in seizure_ends[facts.timeline]]
        known = [(start, start + POSTICTAL_S) for start in starts if -POSTICTAL_S < start < facts.duration_s]
        possible = list(known)
        if clocks_with_seizures[facts.patient] - {facts.timeline}:
            possible.append((0.0, POSTICTAL_S))
        spans[facts.name] = Postictal(known, possible)
    return spans
