"""Tests of whether a detector or a predictor does better than alarms at random times.

Some data cannot tell any model from chance: in a clip that is all seizure, an alarm is right wherever it falls. Each
test is therefore also put to the true labels. If even they fail it, the p-value is NaN.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import scipy  # its submodules load on first use, and `scipy.stats` takes a second

from ictal.data.info import RecordingInfo
from ictal.metrics import szcore
from ictal.metrics.counts import Counts
from ictal.metrics.statistics import SIGNIFICANT
from ictal.metrics.szcore import EventCounter
from ictal.utils.spans import merge_spans, overlap_any, overlap_s, spans_around

_SHIFTS = 999
_UNTESTED = {"sensitivity": math.nan, "f1": math.nan, "p_value": math.nan}


def beats_chance(p_value: float | None) -> bool:
    return p_value is not None and p_value < SIGNIFICANT


# Detectors.


def _goes_on(earlier: RecordingInfo, later: RecordingInfo) -> bool:
    """Tell whether a recording takes up the EEG where another ends, after a short pause at most."""
    pause_s = later.offset_s - earlier.offset_s - earlier.duration_s
    is_on_one_clock = (later.patient, later.timeline) == (earlier.patient, earlier.timeline)
    return later.continues == earlier.name or (is_on_one_clock and abs(pause_s) < szcore.MERGED_UNDER_S)


def _timelines(counter: EventCounter) -> list[list[int]]:
    """Group the indices of the counter's recordings into timelines of continuous EEG, sorted by patient."""
    facts = [recording.facts for recording in counter.recordings]
    by_time = sorted(range(len(facts)), key=lambda at: (facts[at].patient, facts[at].timeline, facts[at].offset_s))
    timelines: list[list[int]] = []
    for index in by_time:
        if timelines and _goes_on(facts[timelines[-1][-1]], facts[index]):
            timelines[-1].append(index)
        else:
            timelines.append([index])
    return sorted(map(sorted, timelines), key=lambda indices: (facts[indices[0]].patient, indices[0]))


def _scored_stretches(counter: EventCounter, index: int) -> np.ndarray:
    """Return the stretches `[n, 2]` of one recording that can hold an alarm, on the counter's clock."""
    recording = counter.recordings[index]
    first_s, last_s = recording.span
    holes = merge_spans(recording.unscored).clip(first_s, last_s)
    between_holes = spans_around(holes, first_s, last_s)
    return szcore.in_whole_seconds(between_holes + counter.offsets[index])


def _on_ring(spans: np.ndarray, stretches: np.ndarray) -> np.ndarray:
    """Convert `spans` to the scored seconds that precede their edges, which joins the `stretches` end to end."""
    from_the_start = np.stack([np.zeros(spans.size), spans.ravel()], axis=1)
    return overlap_s(from_the_start, stretches).round().reshape(-1, 2)


def _shifted_counts(tolerated: np.ndarray, alarms: np.ndarray, ring_s: float, shifts_s: np.ndarray) -> np.ndarray:
    """Count the detected seizures and the false alarms on one ring of time at each shift, `[2, n_shifts]`.

    The seizures' `tolerated` spans are turned, which is the same as turning the `alarms` the other way. No alarm is
    cut in two by the ring's seam, so chance is never charged with more alarms than the detector raised.
    """
    twice_round = np.concatenate([alarms, alarms + ring_s])
    firsts = np.searchsorted(twice_round[:, 1], tolerated[:, :1] + shifts_s, side="right")  # [n_seizures, n_shifts]
    stops = np.searchsorted(twice_round[:, 0], tolerated[:, 1:] + shifts_s)
    taken_before = np.concatenate([stops[-1:] - len(alarms), stops[:-1]])  # an alarm may touch two seizures
    n_true = (stops - np.maximum(firsts, taken_before)).clip(min=0).sum(axis=0)
    return np.stack([(stops > firsts).sum(axis=0), len(alarms) - n_true])


def _counts_by_timeline(
    counter: EventCounter, detections: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[str, int, np.ndarray]]:
    """Yield each timeline's patient, number of alarms, and `_shifted_counts`. The first shift is zero."""
    seizures = szcore.as_events(counter.seizures)
    alarms = szcore.as_events(detections)
    seizure_places = counter.recording_of(seizures)
    alarm_places = counter.recording_of(alarms)
    for indices in _timelines(counter):
        stretches = np.concatenate([_scored_stretches(counter, index) for index in indices])
        ring_s = int(np.diff(stretches).sum())
        tolerated = _on_ring(szcore.with_tolerance(seizures[np.isin(seizure_places, indices)]), stretches)
        tolerated = tolerated[tolerated[:, 1] > tolerated[:, 0]]
        raised = _on_ring(alarms[np.isin(alarm_places, indices)], stretches)
        if len(tolerated):
            counts = _shifted_counts(tolerated, raised, ring_s, np.append(0, rng.integers(ring_s, size=_SHIFTS)))
        else:
            counts = np.array([[0], [len(raised)]])
        yield counter.patients[indices[0]], len(raised), counts


def _against_shifts(
    counters: Sequence[EventCounter], detections: Sequence[np.ndarray], patients: Mapping[str, Counts]
) -> dict[str, float]:
    """Do the test of `shifted_alarms_test` for any `detections`, which has an array `[n, 2]` for each counter."""
    rng = np.random.default_rng(0)
    shifted: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((2, _SHIFTS + 1)))
    n_alarms: dict[str, int] = defaultdict(int)
    for counter, spans in zip(counters, detections, strict=True):
        for patient, n_raised, counts in _counts_by_timeline(counter, spans, rng):
            n_alarms[patient] += n_raised
            shifted[patient] += counts

    sensitivities = []
    f1_scores = []
    merits = []
    for patient, (detected, false_alarms) in shifted.items():
        n_seizures = patients[patient].seizures
        if n_seizures or false_alarms.any():
            f1_scores.append(2 * detected / (detected + false_alarms + n_seizures))
        if n_seizures:
            sensitivities.append(detected / n_seizures)
            # This F1 lets a seizure claim one alarm only. SzCORE's also gains where a seizure meets the cut in a long
            # alarm, and in files of one layout, an alarm that never stops can have that luck in every file.
            merits.append(2 * detected / (n_alarms[patient] + n_seizures))
    merit = np.sum(merits, axis=0)
    return {
        "sensitivity": float(np.mean(sensitivities, axis=0)[1:].mean()),
        "f1": float(np.mean(f1_scores, axis=0)[1:].mean()),
        "p_value": float(np.mean(merit >= merit[0] - 1e-9)),
    }


def _is_perfect(counter: EventCounter) -> bool:
    """Tell whether every seizure is detected, and no second outside the seizures' tolerance is in alarm."""
    tolerated = szcore.with_tolerance(counter.matching.seizures)
    alarms = szcore.in_whole_seconds(counter.detections)
    is_confined = np.allclose(overlap_s(alarms, tolerated), alarms[:, 1] - alarms[:, 0])
    return bool(is_confined and overlap_any(tolerated, alarms).all())


def shifted_alarms_test(counters: Sequence[EventCounter], patients: Mapping[str, Counts]) -> dict[str, float]:
    """Test a detector against its own alarms, shifted 999 times at random, along each timeline by itself.

    The shifted alarms are as many and as long as the real ones, and know nothing of the seizures. So a detector that is
    mostly in alarm gives chance the same high metrics as it has itself.

    Returns:
        The `sensitivity` and `f1` (means over patients) averaged over the shifts, and as `p_value` the share of the
        shifts whose F1 reaches the real F1. All are NaN without seizures, or if chance cannot be tested on this data.
    """
    if not Counts.total(patients.values()).seizures:
        return dict(_UNTESTED)
    result = _against_shifts(counters, [counter.detections for counter in counters], patients)
    if beats_chance(result["p_value"]):
        return result
    of_labels = _against_shifts(counters, [counter.seizures for counter in counters], patients)
    is_testable = beats_chance(of_labels["p_value"]) and not all(map(_is_perfect, counters))
    return result if is_testable else dict(_UNTESTED)


# Predictors.


def _chance_of_warning(false_alarms: int, seconds: float, occurrence_s: float) -> float:
    """Return the probability that a random predictor with this rate of false alarms warns of a given seizure."""
    return 1 - math.exp(-false_alarms / seconds * occurrence_s) if seconds else 1.0


def _random_predictor_p(patients: Sequence[Counts], occurrence_s: float) -> float:
    distribution = np.ones(1)  # the chance of warning of 0, 1, 2, ... seizures in the patients so far
    for counts in patients:
        # No false alarm in a finite time does not prove a rate of zero, so the test assumes one more.
        chance = _chance_of_warning(counts.false_alarms + 1, counts.seconds, occurrence_s)
        of_patient = scipy.stats.binom.pmf(np.arange(counts.seizures + 1), counts.seizures, chance)
        distribution = np.convolve(distribution, of_patient)
    return min(1.0, float(distribution[Counts.total(patients).detected :].sum()))


def _perfectly_predicted(counts: Counts, occurrence_s: float) -> Counts:
    """Return the counts of a predictor without a miss or a false alarm, which regains the time that those silenced."""
    unsilenced_s = counts.scored_s - counts.seizures * occurrence_s if counts.false_alarms else 0
    return counts._replace(detected=counts.seizures, false_alarms=0, seconds=max(counts.seconds, unsilenced_s))


def random_predictor_test(patients: Sequence[Counts], occurrence_s: float) -> dict[str, float]:
    """Test a predictor against random predictors, each with one patient's own rate of false alarms.

    A pooled rate would count it as skill to warn all the time in the patients who have many seizures.

    Returns:
        The random predictors' expected `sensitivity`, and as `p_value` the chance that they warn of at least as many
        seizures; NaN if chance cannot be tested on this data. Their `f1` is NaN.
    """
    total = Counts.total(patients)
    if not total.seizures:
        return dict(_UNTESTED)
    expected = sum(
        counts.seizures * _chance_of_warning(counts.false_alarms, counts.seconds, occurrence_s) for counts in patients
    )
    perfect = [_perfectly_predicted(counts, occurrence_s) for counts in patients]
    is_testable = beats_chance(_random_predictor_p(perfect, occurrence_s))
    p_value = _random_predictor_p(patients, occurrence_s) if is_testable else math.nan
    return {"sensitivity": expected / total.seizures, "f1": math.nan, "p_value": p_value}
