"""A timeline's events as a person counts them: one that runs across a cut between files is one."""

from collections.abc import Mapping
from typing import NamedTuple

from ictal.decisions.attribution import Detected
from ictal.pipeline.deciding import Detection

_LONGEST_CUT_S = 60.0  # between two files, for a seizure to go on across it
_AT_THE_EDGE_S = 0.01


class WholeEvent(NamedTuple):
    """`event` is in the seconds of the recording `first`, past whose end it may last."""

    first: str
    last: str
    event: Detected


def _runs_to_its_end(event: Detected, detection: Detection) -> bool:
    """Or to that of its last window, where a tail is too short for another."""
    assert detection.span is not None
    rest_s = detection.span[1] - detection.span[0] - event.end_s
    if rest_s < _AT_THE_EDGE_S or not detection.scores:
        return rest_s < _AT_THE_EDGE_S
    last = detection.scores[-1]
    return event.end_s >= last.end_s - _AT_THE_EDGE_S and rest_s < last.end_s - last.start_s


def whole_events(found: Mapping[str, Detection]) -> list[WholeEvent]:
    """Of recordings by name, with those of each timeline in their order."""
    events: list[WholeEvent] = []
    open_end_s = None  # the end of the last recording, if a seizure lasted until then
    for name, detection in found.items():
        offset_s, end_s = detection.span or (0.0, 0.0)
        follows_closely = offset_s > 0 and open_end_s is not None and offset_s - open_end_s <= _LONGEST_CUT_S
        for event in detection.events:
            if not (follows_closely and event.start_s < _AT_THE_EDGE_S):
                events.append(WholeEvent(name, name, event))
                continue
            first, _, begun = events.pop()
            first_offset_s, _ = found[first].span or (0.0, 0.0)
            strongest = max(begun, event, key=lambda own: own.peak)
            whole_end_s = round(offset_s + event.end_s - first_offset_s, 6)
            whole = Detected(begun.start_s, whole_end_s, event.label, strongest.channels, strongest.peak)
            events.append(WholeEvent(first, name, whole))
        open_end_s = None
        if detection.span and detection.events and detection.events[-1].label == "seizure":
            open_end_s = end_s if _runs_to_its_end(detection.events[-1], detection) else None
    return events
