"""What figures need to know of a recording. A run stores these, so that its report needs no EEG."""

from collections import defaultdict
from collections.abc import Sequence

from pydantic import BaseModel

from ictal.recordings.recording import Recording
from ictal.recordings.timeline import place

POSTICTAL_S = 120.0
Span = tuple[float, float]


class RecordingFacts(BaseModel):
    name: str
    patient: str  # the recording's own name where the patient is unknown
    duration_s: float
    recorded_s: float
    seizures: list[Span] | None
    timeline: int
    offset_s: float
    source: str = ""


def describe_recordings(recordings: Sequence[Recording]) -> list[RecordingFacts]:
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
        )
        for recording, (timeline, offset) in zip(recordings, place(recordings), strict=True)
    ]


def postictal_spans(recordings: Sequence[RecordingFacts]) -> dict[str, list[Span]]:
    """By recording, in its own time: the two minutes after each seizure.

    Where a patient's files cannot be placed in time, any of them may start just after a seizure.
    """
    ends: dict[int, list[float]] = defaultdict(list)
    timelines: dict[str, set[int]] = defaultdict(set)
    for about in recordings:
        ends[about.timeline] += [about.offset_s + end for _, end in about.seizures or []]
        timelines[about.patient].add(about.timeline)
    spans = {}
    for about in recordings:
        starts = [end - about.offset_s for end in ends[about.timeline]]
        if any(ends[other] for other in timelines[about.patient] - {about.timeline}):
            starts.append(0.0)
        spans[about.name] = [(at, at + POSTICTAL_S) for at in starts if -POSTICTAL_S < at < about.duration_s]
    return spans
