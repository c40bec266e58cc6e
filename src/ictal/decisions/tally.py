"""Seizures found and false alarms at any threshold, by SzCORE's rules but fast enough to try hundreds."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ictal.decisions.decision import Decision
from ictal.recordings.facts import RecordingFacts, Span
from ictal.recordings.spans import within

MERGED_UNDER_S, SPLIT_OVER_S, EARLY_S, LATE_S = 90.0, 300.0, 30.0, 60.0


@dataclass(frozen=True)
class Stretch:
    """Consecutive windows of one recording, with their smoothed scores. They answer for the time in `span`."""

    about: RecordingFacts
    span: Span
    postictal: list[Span]
    starts: np.ndarray
    ends: np.ndarray
    scores: np.ndarray

    @property
    def seizures(self) -> list[Span]:
        first, last = self.span
        return [(max(a, first), min(b, last)) for a, b in self.about.seizures or [] if b > first and a < last]

    def background_s(self, step_s: float) -> tuple[float, float]:
        """Scored seconds without a seizure: the ordinary ones, and the post-ictal ones."""
        longest = np.maximum(self.ends - self.starts, np.minimum(step_s, self.span[1] - self.starts))
        seconds = np.minimum(np.diff(self.starts, append=np.inf), longest)
        middles = self.starts + seconds / 2
        calm, after = ~within(middles, self.seizures), within(middles, self.postictal)
        return float(seconds[calm & ~after].sum()), float(seconds[calm & after].sum())


class Outcome(NamedTuple):
    found: np.ndarray  # for each seizure
    found_during: np.ndarray  # the same without the tolerance around it
    false: np.ndarray  # `[alarms, 2]`, on the tally's clock
    is_postictal: np.ndarray  # for each false alarm
    in_ordinary_eeg: np.ndarray  # the alarms of the ordinary windows alone, so also those that run into a seizure

    @property
    def false_alarms(self) -> int:
        """As SzCORE counts them, outside post-ictal time."""
        return int((~self.is_postictal).sum())

    @property
    def ordinary_alarms(self) -> int:
        """What a budget pays for. On clips around seizures, SzCORE finds no fault with an alarm that never stops."""
        return max(len(self.in_ordinary_eeg), self.false_alarms)


def _in_order(spans: Iterable[Span]) -> np.ndarray:
    return np.array(sorted(spans)).reshape(-1, 2)


def _merged(spans: np.ndarray, gap_s: float) -> np.ndarray:
    """Sorted `[n, 2]` spans, with those less than `gap_s` apart joined."""
    if not len(spans):
        return spans
    firsts = np.flatnonzero(np.concatenate([[True], spans[1:, 0] - spans[:-1, 1] >= gap_s]))
    return np.stack([spans[firsts, 0], np.maximum.reduceat(spans[:, 1], firsts)], axis=1)


def _as_szcore_counts(spans: np.ndarray) -> np.ndarray:
    spans = _merged(spans, MERGED_UNDER_S)
    pieces = np.ceil((spans[:, 1] - spans[:, 0]) / SPLIT_OVER_S - 1e-9).astype(int).clip(min=1)
    number = np.arange(pieces.sum()) - (np.cumsum(pieces) - pieces).repeat(pieces)
    starts = spans[:, 0].repeat(pieces) + number * SPLIT_OVER_S
    return np.stack([starts, np.minimum(starts + SPLIT_OVER_S, spans[:, 1].repeat(pieces))], axis=1)


def _touch(spans: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which `spans` overlap any of `others`, whose starts and ends both rise."""
    return np.searchsorted(others[:, 0], spans[:, 1]) > np.searchsorted(others[:, 1], spans[:, 0], side="right")


class Tally:
    """Stretches laid on one clock, far enough apart that no event joins two of them."""

    def __init__(self, stretches: Sequence[Stretch], decision: Decision) -> None:
        self.decision = decision
        room = 2 * max(MERGED_UNDER_S, decision.merge_gap_s)
        self.offsets = np.cumsum([0.0, *(np.ceil(stretch.span[1]) + room for stretch in stretches)])[:-1]
        placed = list(zip(stretches, self.offsets, strict=True))
        self.windows = np.concatenate([np.stack([s.starts, s.ends], axis=1) + at for s, at in placed])
        self.scores = np.concatenate([stretch.scores for stretch in stretches])
        self.postictal = _in_order((a + at, b + at) for s, at in placed for a, b in s.postictal if a < s.span[1])
        self.seizures = _as_szcore_counts(_in_order((a + at, b + at) for s, at in placed for a, b in s.seizures))
        self.tolerated = self.seizures + np.array([-EARLY_S, LATE_S])
        self.is_calm = np.isfinite(self.scores) & ~_touch(self.windows, self.tolerated)
        self.is_ordinary = self.is_calm & ~_touch(self.windows, self.postictal)
        self.patients = np.array([stretch.about.patient for stretch in stretches])
        self.hours, self.postictal_hours = np.sum([s.background_s(decision.step_s) for s in stretches], axis=0) / 3600

    def stretch_of(self, spans: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.offsets, spans[:, 0], side="right") - 1

    def _events(self, is_high: np.ndarray) -> np.ndarray:
        events = _merged(self.windows[is_high], self.decision.merge_gap_s + 1e-9)
        return events[events[:, 1] - events[:, 0] >= self.decision.min_duration_s]

    def at(self, threshold: float) -> Outcome:
        is_high = self.scores >= threshold
        events = self._events(is_high)
        alarms = _as_szcore_counts(events)
        false = alarms[~_touch(alarms, self.tolerated)]
        is_postictal = _touch(false[:, :1] + np.array([0, 1e-6]), self.postictal)
        ordinary = _as_szcore_counts(self._events(is_high & self.is_ordinary))
        return Outcome(_touch(self.tolerated, alarms), _touch(self.seizures, events), false, is_postictal, ordinary)

    def sensitivity(self, found: np.ndarray) -> float | None:
        """The share of seizures found, as a mean over the patients who have any."""
        if not len(found):
            return None
        patients = np.unique(self.patients[self.stretch_of(self.seizures)], return_inverse=True)[1]
        return float((np.bincount(patients, found) / np.bincount(patients)).mean())

    def peaks(self, spans: np.ndarray) -> np.ndarray:
        """The highest score among the windows that overlap each span; 0 without any."""
        firsts = np.searchsorted(self.windows[:, 1], spans[:, 0], side="right")
        stops = np.searchsorted(self.windows[:, 0], spans[:, 1])
        return np.array([self.scores[a:b].max(initial=0) for a, b in zip(firsts, stops, strict=True)])

    def _local_peaks(self, among: np.ndarray) -> np.ndarray:
        scores, is_peak = np.where(among, self.scores, -np.inf), among.copy()
        joined = self.windows[1:, 0] - self.windows[:-1, 1] < MERGED_UNDER_S
        is_peak[1:] &= ~joined | (scores[1:] >= scores[:-1])
        is_peak[:-1] &= ~joined | (scores[:-1] >= scores[1:])
        return scores[is_peak]

    def thresholds(self, exact: int = 100, others: int = 60) -> np.ndarray:
        """Falling scores at which the counts change: all of the highest in the background, and a spread of the rest."""
        background = np.union1d(self._local_peaks(self.is_calm), self._local_peaks(self.is_ordinary))[::-1]
        seizures = np.unique(self.peaks(self.tolerated))
        ranks = np.concatenate([np.arange(exact), np.geomspace(exact, max(exact, len(background)), others)])
        picked = background[np.unique(ranks.astype(int).clip(max=len(background) - 1))] if len(background) else []
        return np.unique(np.concatenate([picked, seizures[:: len(seizures) // others + 1], seizures[-1:]]))[::-1]
