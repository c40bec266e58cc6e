"""What chance would give: a detector's own alarms, shifted at random along each person's scored time.

The shifted alarms are as many and as long as the real ones, and know nothing of the seizures. So a detector that is
mostly in alarm, or data that is mostly seizures, gives chance the same high figures as the detector.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from ictal.data.spans import cut_by, merged, overlap_any
from ictal.detection import szcore
from ictal.detection.counting import EventCounter
from ictal.evaluation.stored_types import Chance

SIGNIFICANT = 0.05
_SHIFTS = 999
_SPANS_AT_A_TIME = 500_000


def _scored_stretches(counter: EventCounter) -> Iterator[tuple[str, np.ndarray]]:
    """Each person, with the `[n, 2]` stretches of the counter's clock in which they can have an alarm."""
    unscored = merged(counter.unscored)
    stretches = defaultdict(list)
    for own, offset_s in zip(counter.recordings, counter.offsets, strict=True):
        first_s, last_s = np.add(own.span, offset_s)
        holes = unscored[overlap_any(unscored, np.array([[first_s, last_s]]))].clip(first_s, last_s)
        between_holes = np.concatenate([[first_s], holes.ravel(), [last_s]]).reshape(-1, 2)
        stretches[own.facts.patient].append(szcore.in_whole_seconds(between_holes))
    for patient, parts in stretches.items():
        yield patient, np.concatenate(parts)


def _shifted_counts(
    seizures: np.ndarray, detections: np.ndarray, stretches: np.ndarray, shifts_s: np.ndarray
) -> np.ndarray:
    """`[shifts, 2]`: the seizures found and the false alarms. The stretches are joined end to end, in a ring.

    Each shift gets a copy of the clock to itself, so that all are counted in one go.
    """
    lengths = stretches[:, 1] - stretches[:, 0]
    ring_s = lengths.sum()
    on_ring = np.stack([np.cumsum(lengths) - lengths, np.cumsum(lengths)], axis=1)
    pieces, numbers = cut_by(detections, stretches)
    alarms = pieces + on_ring[numbers, :1]

    copies = np.arange(len(shifts_s))
    twice_round = np.concatenate([alarms - ring_s, alarms])
    shifted = (twice_round + shifts_s[:, None, None]).clip(0, ring_s)
    copy, place = np.nonzero(shifted[..., 1] > shifted[..., 0])
    rings = (on_ring + ring_s * copies[:, None, None]).reshape(-1, 2)
    pieces, numbers = cut_by(shifted[copy, place] + ring_s * copy[:, None], rings)

    room_s = 2 * szcore.MERGED_UNDER_S
    copy_s = np.ceil(max(stretches.max(), seizures.max(initial=0))) + 2 * room_s
    copy, stretch = np.divmod(numbers, len(stretches))
    on_copies = pieces + stretches[stretch, :1] + copy_s * copy[:, None]
    matching = szcore.match((seizures + copy_s * copies[:, None, None]).reshape(-1, 2), on_copies)
    counts = []
    for spans in (matching.seizures[matching.is_found], matching.false_alarms):
        counts.append(np.bincount((spans[:, 0] // copy_s).astype(int), minlength=len(shifts_s)))
    return np.stack(counts, axis=1)


def _counts_by_person(counters: Sequence[EventCounter]) -> dict[str, np.ndarray]:
    """As `_shifted_counts`. The first shift is none at all."""
    rng = np.random.default_rng(0)
    counts: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((_SHIFTS + 1, 2)))
    for counter in counters:
        detections = szcore.in_whole_seconds(counter.detections(counter.decision.threshold))
        patients = np.array([own.facts.patient for own in counter.recordings])
        for patient, stretches in sorted(_scored_stretches(counter), key=lambda own: own[0]):
            seizures = counter.seizures[patients[counter.recording_of(counter.seizures)] == patient]
            alarms = detections[patients[counter.recording_of(detections)] == patient]
            if not len(alarms) or not len(stretches):
                continue
            shifts_s = np.append(0, rng.integers(np.sum(stretches[:, 1] - stretches[:, 0]), size=_SHIFTS))
            n_parts = math.ceil(len(shifts_s) * (len(alarms) + len(stretches) + len(seizures)) / _SPANS_AT_A_TIME)
            parts = np.array_split(shifts_s, min(n_parts, len(shifts_s)))
            counts[patient] += np.concatenate([_shifted_counts(seizures, alarms, stretches, part) for part in parts])
    return counts


def by_chance(counters: Sequence[EventCounter], people: dict[str, szcore.Counts]) -> Chance:
    """SzCORE's means over the `people`, averaged over the shifts; and how often a shift matches the real F1."""
    if not any(own.seizures for own in people.values()):
        return {"sensitivity": math.nan, "f1": math.nan, "p_value": math.nan}
    counts = _counts_by_person(counters)
    sensitivities = []
    f1_scores = []
    for patient, own in people.items():
        found, false_alarms = counts[patient].T
        if own.seizures:
            sensitivities.append(found / own.seizures)
        if own.seizures or own.false_alarms:
            f1_scores.append(2 * found / np.maximum(1, found + false_alarms + own.seizures))
    f1 = np.mean(f1_scores, axis=0)
    return {
        "sensitivity": float(np.mean(sensitivities, axis=0)[1:].mean()),
        "f1": float(f1[1:].mean()),
        "p_value": float(np.mean(f1 >= f1[0] - 1e-9)),
    }


def beats_chance(p_value: float | None) -> bool:
    return p_value is not None and p_value < SIGNIFICANT
