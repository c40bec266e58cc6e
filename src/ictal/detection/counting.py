"""Seizures found and false alarms of many scored recordings, at any threshold."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ictal.data.facts import Postictal, RecordingFacts, Span
from ictal.data.spans import as_spans, cut_by, joined_where, merged, overlap_any, span_of, within
from ictal.detection import szcore
from ictal.detection.coverage import NOT_REVIEWED, Unscored
from ictal.detection.decision import Decision
from ictal.detection.events import GAP_TOLERANCE_S
from ictal.detection.szcore import Counts, Matching

_EXACT_THRESHOLDS = 100
_SPREAD_THRESHOLDS = 60


@dataclass(frozen=True)
class ScoredRecording:
    """Its scored windows in time order, with their smoothed scores. They answer for the time in `span`."""

    facts: RecordingFacts
    span: Span
    postictal: Postictal
    starts: np.ndarray
    ends: np.ndarray
    scores: np.ndarray
    unscored: Sequence[Unscored]

    @property
    def seizures(self) -> np.ndarray:
        """`[n, 2]`: the labelled ones, cut to the span."""
        inside = as_spans(self.facts.seizures or []).clip(*self.span)
        return inside[inside[:, 1] > inside[:, 0]]

    @property
    def length_s(self) -> int:
        """In whole seconds, as SzCORE's evaluator reads it from an `events.tsv`."""
        first_s, last_s = self.span
        return max(1, math.floor(round(last_s, 2)) - math.floor(first_s))

    @property
    def unscored_s(self) -> float:
        return min(float(sum(span.end_s - span.start_s for span in self.unscored)), self.length_s)

    def as_far_as_reviewed(self) -> "ScoredRecording":
        """Time that nobody has reviewed counts as unscored: an alarm there is neither true nor false."""
        unreviewed = as_spans(self.facts.unreviewed).clip(*self.span)
        if not len(unreviewed):
            return self
        windows = np.stack([self.starts, self.ends], axis=1)
        counts = ~overlap_any(windows, unreviewed) | overlap_any(windows, self.seizures)
        listed = as_spans(self.unscored)
        edges = np.unique(np.concatenate([unreviewed, listed]))
        pieces = np.stack([edges[:-1], edges[1:]], axis=1)
        is_new = overlap_any(pieces, unreviewed) & ~overlap_any(pieces, listed)
        added = [Unscored(start_s, end_s, cause=NOT_REVIEWED) for start_s, end_s in pieces[is_new].tolist()]
        starts, ends = windows[counts].T
        return replace(
            self, starts=starts, ends=ends, scores=self.scores[counts], unscored=sorted([*self.unscored, *added])
        )

    def background_s(self, step_s: float) -> tuple[float, float]:
        """Scored seconds without a seizure: the ordinary ones, and those that may be post-ictal."""
        if not len(self.starts) and self.unscored_s < self.length_s - 1:  # its detections were stored without scores
            in_seizures_s = np.sum(self.seizures[:, 1] - self.seizures[:, 0])
            return max(0.0, float(self.length_s - self.unscored_s - in_seizures_s)), 0.0
        longest = np.minimum(np.maximum(self.ends - self.starts, step_s), self.span[1] - self.starts)
        seconds = np.minimum(np.diff(self.starts, append=np.inf), longest)
        middles = self.starts + seconds / 2
        is_background = ~within(middles, self.seizures)
        is_postictal = within(middles, self.postictal.possible)
        return float(seconds[is_background & ~is_postictal].sum()), float(seconds[is_background & is_postictal].sum())


def _touched(facts: RecordingFacts) -> str | None:
    """The name of the recording whose windows run on into this one."""
    return None if facts.gap_s else facts.follows


def _continuations_in_place(recordings: Sequence[ScoredRecording]) -> list[ScoredRecording]:
    """In their order, but a file into which a seizure or a window runs comes right after the one it runs out of."""
    names = {own.facts.name for own in recordings}
    earlier = [own.facts.continues or _touched(own.facts) or "" for own in recordings]
    following = {name: own for name, own in zip(earlier, recordings, strict=True) if name in names}
    ordered = []
    for name, own in zip(earlier, recordings, strict=True):
        if following.get(name) is not own:
            ordered.append(own)
            while ordered[-1].facts.name in following:
                ordered.append(following[ordered[-1].facts.name])
    return ordered


class EventCounter:
    """Recordings laid on one clock, so far apart that no alarm joins two of them. All spans here are on that clock.

    Only two files that share a seizure touch. Detections are formed before that, on a second clock, on which files
    touch as they did in time; then they are cut where each file ends, as `detect` writes them.
    Where detections were `stored` without their scores, they are given by the recording's name, in its own time.
    """

    def __init__(
        self, recordings: Sequence[ScoredRecording], decision: Decision, stored: Mapping[str, np.ndarray] | None = None
    ) -> None:
        self.recordings = recordings = _continuations_in_place(recordings)
        self.decision = decision
        # Whole seconds, so that flooring an edge does the same on either clock.
        room_s = np.ceil(2 * max(szcore.MERGED_UNDER_S, decision.step_s))
        self.offsets = np.zeros(len(recordings))
        offsets_in_time = np.zeros(len(recordings))
        for at, (earlier, later) in enumerate(pairwise(recordings), 1):
            self.offsets[at] = self.offsets[at - 1] + np.ceil(earlier.span[1])
            if later.facts.continues != earlier.facts.name:
                self.offsets[at] += room_s
            offsets_in_time[at] = offsets_in_time[at - 1] + earlier.facts.duration_s
            if _touched(later.facts) != earlier.facts.name:
                offsets_in_time[at] += room_s
        durations = np.array([own.facts.duration_s for own in recordings])
        self._files_in_time = np.stack([offsets_in_time, offsets_in_time + durations], axis=1)
        self._to_time = offsets_in_time - self.offsets

        self.windows = self._on_clock(np.stack([own.starts, own.ends], axis=1) for own in recordings)
        self.scores = np.concatenate([own.scores for own in recordings])
        self.seizures = self._on_clock(own.seizures for own in recordings)
        self.postictal = self._on_clock(as_spans(own.postictal.known).clip(*own.span) for own in recordings)
        self.maybe_postictal = self._on_clock(as_spans(own.postictal.possible).clip(*own.span) for own in recordings)

        n_windows = [len(own.starts) for own in recordings]
        self._windows_in_time = self.windows + self._to_time.repeat(n_windows)[:, None]
        follows_gap = np.diff(self._windows_in_time[:, 0], prepend=-np.inf) > decision.step_s + GAP_TOLERANCE_S
        self._gaps_before = np.cumsum(follows_gap)
        tolerated = szcore.with_tolerance(szcore.as_events(self.seizures))
        self._is_far_from_seizures = ~overlap_any(self.windows, tolerated)
        self._is_ordinary = self._is_far_from_seizures & ~overlap_any(self.windows, merged(self.maybe_postictal))

        self.unscored = self._on_clock(as_spans(own.unscored) for own in recordings)
        self.unscored_s = np.array([own.unscored_s for own in recordings])
        self.scored_s = np.array([own.length_s for own in recordings]) - self.unscored_s
        self._stored = None if stored is None else self._on_clock(stored[own.facts.name] for own in recordings)

    def _on_clock(self, spans_by_recording: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate([spans + offset for spans, offset in zip(spans_by_recording, self.offsets, strict=True)])

    @property
    def hours(self) -> float:
        """All scored time, with or without a seizure."""
        return float(self.scored_s.sum() / 3600)

    @property
    def ordinary_hours(self) -> float:
        """Scored time that is neither in a seizure nor possibly post-ictal."""
        return sum(own.background_s(self.decision.step_s)[0] for own in self.recordings) / 3600

    def recording_of(self, spans: np.ndarray) -> np.ndarray:
        """The place in `recordings` at which each span starts; before the first, that one."""
        return (np.searchsorted(self.offsets, spans[:, 0], side="right") - 1).clip(min=0)

    def per_recording(self, spans: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """How many of `spans` start in each recording, or the sum of their `values`."""
        return np.bincount(self.recording_of(spans), values, len(self.recordings))

    def _events_in_time(self, is_flagged: np.ndarray) -> np.ndarray:
        """What `EventFormer` makes of these windows, all at once, on the second clock."""
        decision = self.decision
        windows = self._windows_in_time
        flagged = np.flatnonzero(is_flagged)
        earlier, later = flagged[:-1], flagged[1:]
        pause_s = windows[later - 1, 0] + decision.step_s - windows[earlier, 1]
        is_near = (later == earlier + 1) | (pause_s <= decision.merge_gap_s + GAP_TOLERANCE_S)
        has_no_gap = self._gaps_before[earlier] == self._gaps_before[later]
        events = joined_where(windows[flagged], is_near & has_no_gap)
        is_long_enough = events[:, 1] - events[:, 0] >= decision.min_duration_s - GAP_TOLERANCE_S
        return events[is_long_enough]

    def _events_of(self, is_flagged: np.ndarray) -> np.ndarray:
        pieces, numbers = cut_by(self._events_in_time(is_flagged), self._files_in_time)
        return (pieces + self.offsets[numbers, None]).round(2)  # as an events.tsv has them

    def detections(self, threshold: float) -> np.ndarray:
        """The events that `detect` would write."""
        return self._events_of(self.scores >= threshold) if self._stored is None else self._stored

    def rings(self, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        """For each of `detections`: the number of its alarm, which may span files, and when a live stream rings it.

        That is at the end of the window that makes it long enough, once the smoothing has what it waits for.
        """
        if self._stored is not None:
            return np.arange(len(self._stored)), np.full(len(self._stored), np.nan)
        is_flagged = self.scores >= threshold
        events = self._events_in_time(is_flagged)
        starts, ends = self._windows_in_time[is_flagged].T
        first = np.searchsorted(starts, events[:, 0])
        long_enough = np.searchsorted(ends, events[:, 0] + self.decision.min_duration_s - GAP_TOLERANCE_S)
        rings_s = ends[np.maximum(first, long_enough)] + self.decision.steps_waited * self.decision.step_s
        pieces, numbers = cut_by(events, self._files_in_time)
        alarms = span_of(pieces[:, 0] + self._files_in_time[numbers, 0], events)
        return alarms, rings_s[alarms] - self._to_time[numbers]

    def match(self, threshold: float) -> Matching:
        return szcore.match(self.seizures, self.detections(threshold))

    def ordinary_alarms(self, threshold: float) -> np.ndarray:
        """The alarms that ordinary EEG would raise alone, so also those that run on into a seizure."""
        return szcore.as_events(self._events_of((self.scores >= threshold) & self._is_ordinary))

    def charged_alarms(self, threshold: float) -> np.ndarray:
        """What a budget pays for in each recording: SzCORE's false alarms, or the ordinary alarms if they are more.

        On clips around seizures, SzCORE alone finds no fault with an alarm that never stops.
        """
        false_alarms = self.per_recording(self.match(threshold).false_alarms)
        return np.maximum(false_alarms, self.per_recording(self.ordinary_alarms(threshold)))

    def by_person(self, threshold: float, charged: bool = False) -> dict[str, Counts]:
        """Each person's counts over their scored time; with `charged`, of the alarms that a budget pays for."""
        matching = self.match(threshold)
        seizures = self.per_recording(matching.seizures)
        found = self.per_recording(matching.seizures[matching.is_found])
        false_alarms = self.charged_alarms(threshold) if charged else self.per_recording(matching.false_alarms)
        parts = defaultdict(list)
        for at, own in enumerate(self.recordings):
            counts = Counts(int(seizures[at]), int(found[at]), int(false_alarms[at]), float(self.scored_s[at]))
            parts[own.facts.patient].append(counts)
        return {patient: Counts.total(own) for patient, own in parts.items()}

    def sensitivity(self, threshold: float) -> float | None:
        """The share of seizures found, as a mean over the people who have any."""
        shares = szcore.known_values(list(self.by_person(threshold).values()), "sensitivity")
        return float(shares.mean()) if len(shares) else None

    def highest_windows(self, spans: np.ndarray) -> np.ndarray:
        """For each span, the place of the highest-scoring window that overlaps it; -1 without any."""
        middles = spans.mean(axis=1, keepdims=True)  # an edge may lie in the room between two recordings
        in_time = spans + self._to_time[self.recording_of(middles), None]
        firsts = np.searchsorted(self._windows_in_time[:, 1], in_time[:, 0] + GAP_TOLERANCE_S, side="right")
        stops = np.searchsorted(self._windows_in_time[:, 0], in_time[:, 1] - GAP_TOLERANCE_S)
        places = np.full(len(spans), -1)
        for at in np.flatnonzero(stops > firsts):
            places[at] = firsts[at] + self.scores[firsts[at] : stops[at]].argmax()
        return places

    def middle_of(self, window: int, recording: int) -> float:
        """Of the window at this place, in the seconds of the recording at that one."""
        return float(self._windows_in_time[window].mean() - self._files_in_time[recording, 0])

    def peaks(self, spans: np.ndarray) -> np.ndarray:
        """The highest score in each span; NaN without a window."""
        return np.append(self.scores, np.nan)[self.highest_windows(spans)]

    def _local_peaks(self, among: np.ndarray) -> np.ndarray:
        """The scores at which a new alarm can appear: those of windows that top their neighbours."""
        scores = np.where(among, self.scores, -np.inf)
        are_apart = self.windows[1:, 0] - self.windows[:-1, 1] >= szcore.MERGED_UNDER_S
        is_peak = among.copy()
        is_peak[1:] &= are_apart | (scores[1:] >= scores[:-1])
        is_peak[:-1] &= are_apart | (scores[:-1] >= scores[1:])
        return scores[is_peak]

    def thresholds(self) -> np.ndarray:
        """Falling scores at which the counts change: all of the highest in the background, and a spread of the rest."""
        background = np.union1d(self._local_peaks(self._is_far_from_seizures), self._local_peaks(self._is_ordinary))
        background = background[::-1]
        spread = np.geomspace(_EXACT_THRESHOLDS, max(_EXACT_THRESHOLDS, len(background)), _SPREAD_THRESHOLDS)
        ranks = np.concatenate([np.arange(_EXACT_THRESHOLDS), spread.astype(int)])
        picked = [background[ranks[ranks < len(background)]], background[-1:]]

        seizures = self.peaks(szcore.with_tolerance(szcore.as_events(self.seizures)))
        seizures = np.unique(seizures[~np.isnan(seizures)])
        picked += [seizures[:: len(seizures) // _SPREAD_THRESHOLDS + 1], seizures[-1:]]
        return np.unique(np.concatenate(picked))[::-1]
