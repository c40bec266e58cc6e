"""Event and sample scores by SzCORE's rules, through `timescoring`."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring, SampleScoring

from ictal.formats.source import Event
from ictal.labels.annotations import merge_overlaps

Counts = dict[str, float]  # true, hit, false, seconds; for events also delay_s, summed over the hits
_EVENT_HZ = 10


def _annotation(events: Sequence[Event], duration_s: float, hertz: int) -> Annotation:
    inside = [(max(e.start_s, 0), min(e.end_s, duration_s)) for e in merge_overlaps(events)]
    return Annotation([(a, b) for a, b in inside if b > a], hertz, max(1, round(duration_s * hertz)))


def _counts(scoring: EventScoring | SampleScoring, duration_s: float) -> Counts:
    return {
        "true": int(scoring.refTrue),
        "hit": int(scoring.tp),
        "false": int(scoring.fp),
        "seconds": duration_s,
    }


def count_events(reference: Sequence[Event], detected: Sequence[Event], duration_s: float) -> Counts:
    found = _annotation(detected, duration_s, _EVENT_HZ)
    scoring = EventScoring(_annotation(reference, duration_s, _EVENT_HZ), found)
    rules, delay = EventScoring.Parameters(), 0.0
    for onset, end in scoring.ref.events:
        earliest, latest = onset - rules.toleranceStart, end + rules.toleranceEnd
        starts = (max(a, earliest) for a, b in found.events if b > earliest and a < latest)
        delay += next(starts, onset) - onset
    return _counts(scoring, duration_s) | {"delay_s": delay}


def count_samples(reference: Sequence[Event], detected: Sequence[Event], duration_s: float) -> Counts:
    scoring = SampleScoring(_annotation(reference, duration_s, 1), _annotation(detected, duration_s, 1))
    return _counts(scoring, duration_s)


def total(counts: Iterable[Mapping[str, float]]) -> Counts:
    summed: Counter[str] = Counter()
    for each in counts:
        summed.update(each)
    return dict(summed)


def ratio(part: float, whole: float) -> float:
    return part / whole if whole else math.nan


def rates(counts: Counts) -> dict[str, float]:
    """The SzCORE evaluator's four figures. With seizures and no detections, F1 is 0."""
    return {
        "sensitivity": ratio(counts["hit"], counts["true"]),
        "precision": ratio(counts["hit"], counts["hit"] + counts["false"]),
        "f1": ratio(2 * counts["hit"], counts["hit"] + counts["false"] + counts["true"]),
        "fpRate": ratio(counts["false"] * 86400, counts["seconds"]),
    }
