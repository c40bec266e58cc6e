"""SzCORE's rules for events (Dan et al. 2024), and a count by those rules that is fast at any threshold.

Spans are arrays `[n, 2]` of starts and ends in seconds. `timescoring` applies the same rules to a mask of each
recording, which is too slow for hundreds of thresholds; the tests hold the two counts equal.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ictal.data.info import RecordingInfo
from ictal.inference.decision import Decision
from ictal.inference.events import GAP_TOLERANCE_S
from ictal.metrics.counts import Counts, ScoredRecording
from ictal.utils.spans import as_spans, cut_by_spans, join_spans_where, merge_spans, overlap_any, span_indices_of

MERGED_UNDER_S = 90.0
SPLIT_OVER_S = 300.0
EARLY_S = 30.0
LATE_S = 60.0
_EXACT_THRESHOLDS = 100
_SPREAD_THRESHOLDS = 60


def in_whole_seconds(spans: np.ndarray) -> np.ndarray:
    """Floor the edges of `spans`, as SzCORE's mask of seconds does. A span within one second is dropped."""
    floored = np.floor(spans)
    return floored[floored[:, 1] > floored[:, 0]]


def as_events(spans: np.ndarray) -> np.ndarray:
    """Turn sorted spans into SzCORE's events: spans under 90 s apart are joined, and events over 300 s are split."""
    joined = merge_spans(in_whole_seconds(spans), MERGED_UNDER_S)
    n_pieces = np.ceil((joined[:, 1] - joined[:, 0]) / SPLIT_OVER_S).astype(int)
    first_piece = np.cumsum(n_pieces) - n_pieces
    piece_number = np.arange(n_pieces.sum()) - first_piece.repeat(n_pieces)
    starts = joined[:, 0].repeat(n_pieces) + piece_number * SPLIT_OVER_S
    ends = np.minimum(starts + SPLIT_OVER_S, joined[:, 1].repeat(n_pieces))
    return np.stack([starts, ends], axis=1)


def with_tolerance(seizures: np.ndarray) -> np.ndarray:
    """Widen each seizure to the span in which an alarm detects it: from 30 s before it to 60 s after it."""
    return seizures + np.array([-EARLY_S, LATE_S])


class Matching(NamedTuple):
    """Seizures held against alarms. Both are events as SzCORE counts them, `[n, 2]`."""

    seizures: np.ndarray
    alarms: np.ndarray
    is_detected: np.ndarray  # for each seizure
    is_false: np.ndarray  # for each alarm

    @property
    def detected(self) -> np.ndarray:
        return self.seizures[self.is_detected]

    @property
    def false_alarms(self) -> np.ndarray:
        return self.alarms[self.is_false]


def match(labelled: np.ndarray, detections: np.ndarray) -> Matching:
    """Match sorted seizures and detections on one clock. An alarm is true if it overlaps a seizure's tolerance."""
    seizures = as_events(labelled)
    alarms = as_events(detections)
    tolerated = with_tolerance(seizures)
    return Matching(seizures, alarms, overlap_any(tolerated, alarms), ~overlap_any(alarms, tolerated))


def _touched(facts: RecordingInfo) -> str | None:
    """Return the name of the recording whose last windows run on into this one, if there is one."""
    return None if facts.gap_s else facts.follows


def _continuations_in_place(recordings: Sequence[ScoredRecording]) -> list[ScoredRecording]:
    """Move each recording into which a seizure or a window runs to just after the recording that it runs out of."""
    names = {recording.facts.name for recording in recordings}
    earlier = [recording.facts.continues or _touched(recording.facts) or "" for recording in recordings]
    following = {name: recording for name, recording in zip(earlier, recordings, strict=True) if name in names}
    ordered = []
    for name, recording in zip(earlier, recordings, strict=True):
        if following.get(name) is not recording:
            ordered.append(recording)
            while ordered[-1].facts.name in following:
                ordered.append(following[ordered[-1].facts.name])
    return ordered


class EventCounter:
    """One fold's recordings laid end to end, so that all their events are formed and matched in one array operation.

    Every span that goes in or comes out is on the *counting clock*. On it, recordings lie so far apart that SzCORE
    joins no alarms across them, unless two files share a seizure. Events are formed before that on the *signal clock*,
    on which files touch if their signal does. They are then cut where each file ends, as `ictal detect` writes them.
    """

    def __init__(self, recordings: Sequence[ScoredRecording], decision: Decision) -> None:
        self.recordings = recordings = _continuations_in_place(recordings)
        self.decision = decision

        # Offsets are whole seconds, so that flooring an edge does the same here as in the recording's own time.
        room_s = np.ceil(2 * max(MERGED_UNDER_S, decision.step_s))
        self.offsets = np.zeros(len(recordings))
        signal_offsets = np.zeros(len(recordings))
        for at, (earlier, later) in enumerate(pairwise(recordings), 1):
            self.offsets[at] = self.offsets[at - 1] + np.ceil(earlier.span[1])
            if later.facts.continues != earlier.facts.name:
                self.offsets[at] += room_s
            signal_offsets[at] = signal_offsets[at - 1] + earlier.facts.duration_s
            if _touched(later.facts) != earlier.facts.name:
                signal_offsets[at] += room_s
        durations = np.array([recording.facts.duration_s for recording in recordings])
        self._signal_files = np.stack([signal_offsets, signal_offsets + durations], axis=1)
        self._to_signal_clock = signal_offsets - self.offsets

        self.patients = [recording.facts.patient for recording in recordings]
        self.scores = np.concatenate([recording.scores for recording in recordings])
        self.windows = self._on_clock(np.stack([part.starts, part.ends], axis=1) for part in recordings)
        self.seizures = self._on_clock(recording.seizures for recording in recordings)
        self.postictal = self._on_clock(as_spans(part.postictal.known).clip(*part.span) for part in recordings)
        self.maybe_postictal = self._on_clock(as_spans(part.postictal.possible).clip(*part.span) for part in recordings)
        self.unscored = self._on_clock(recording.unscored for recording in recordings)
        self.unscored_s = np.array([recording.unscored_s for recording in recordings])
        self.is_fully_reviewed = np.array([not recording.facts.unreviewed for recording in recordings])
        self.scored_s = np.array([recording.length_s for recording in recordings]) - self.unscored_s

        n_windows = [len(recording.starts) for recording in recordings]
        self._signal_windows = self.windows + self._to_signal_clock.repeat(n_windows)[:, None]
        follows_gap = np.diff(self._signal_windows[:, 0], prepend=-np.inf) > decision.step_s + GAP_TOLERANCE_S
        self._gaps_before = np.cumsum(follows_gap)
        self._tolerated = with_tolerance(as_events(self.seizures))
        self._counts_in_rate = self.is_fully_reviewed.repeat(n_windows) & ~overlap_any(self.windows, self._tolerated)
        self._is_background = self._counts_in_rate & ~overlap_any(self.windows, merge_spans(self.maybe_postictal))

        stored = [recording.detections for recording in recordings if recording.detections is not None]
        self._stored_detections = self._on_clock(stored) if stored else None

    def _on_clock(self, spans_by_recording: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate([spans + offset for spans, offset in zip(spans_by_recording, self.offsets, strict=True)])

    def recording_of(self, spans: np.ndarray) -> np.ndarray:
        """Return the index of the recording in which each span starts."""
        return (np.searchsorted(self.offsets, spans[:, 0], side="right") - 1).clip(min=0)

    def per_recording(self, spans: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Count the `spans` that start in each recording, or sum their `values`, `[n_recordings]`."""
        return np.bincount(self.recording_of(spans), values, len(self.recordings))

    # From scores to events.

    def _signal_events(self, is_flagged: np.ndarray) -> np.ndarray:
        """Join the flagged windows into events on the signal clock, as `EventFormer` does one window at a time."""
        decision = self.decision
        windows = self._signal_windows
        flagged = np.flatnonzero(is_flagged)
        earlier, later = flagged[:-1], flagged[1:]
        pause_s = windows[later - 1, 0] + decision.step_s - windows[earlier, 1]
        is_near = (later == earlier + 1) | (pause_s <= decision.merge_gap_s + GAP_TOLERANCE_S)
        has_no_gap = self._gaps_before[earlier] == self._gaps_before[later]
        events = join_spans_where(windows[flagged], is_near & has_no_gap)
        is_long_enough = events[:, 1] - events[:, 0] >= decision.min_duration_s - GAP_TOLERANCE_S
        return events[is_long_enough]

    def form_events(self, is_flagged: np.ndarray) -> np.ndarray:
        """Return the events that `ictal detect` would write if these windows, `[n_windows]`, reached the threshold."""
        pieces, numbers = cut_by_spans(self._signal_events(is_flagged), self._signal_files)
        return (pieces + self.offsets[numbers, None]).round(2)  # as an events.tsv has them

    @cached_property
    def detections(self) -> np.ndarray:
        """Return the events at the decision's threshold."""
        if self._stored_detections is not None:
            return self._stored_detections
        return self.form_events(self.scores >= self.decision.threshold)

    @cached_property
    def matching(self) -> Matching:
        """Return the seizures held against `detections`."""
        return match(self.seizures, self.detections)

    @cached_property
    def live_alarms(self) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each of `detections`, the number of its alarm (which may span files), and when that is raised.

        A live stream raises an alarm at the end of the window that makes it long enough, plus the smoothing's wait.
        """
        if self._stored_detections is not None:
            return np.arange(len(self.detections)), np.full(len(self.detections), np.nan)
        is_flagged = self.scores >= self.decision.threshold
        events = self._signal_events(is_flagged)
        starts, ends = self._signal_windows[is_flagged].T
        first = np.searchsorted(starts, events[:, 0])
        long_enough = np.searchsorted(ends, events[:, 0] + self.decision.min_duration_s - GAP_TOLERANCE_S)
        raised_s = ends[np.maximum(first, long_enough)] + self.decision.steps_waited * self.decision.step_s
        pieces, numbers = cut_by_spans(events, self._signal_files)
        alarms = span_indices_of(pieces[:, 0] + self._signal_files[numbers, 0], events)
        return alarms, raised_s[alarms] - self._to_signal_clock[numbers]

    def background_alarms(self, threshold: float) -> np.ndarray:
        """Return the alarms that the background windows alone would raise, even those that run on into a seizure."""
        return as_events(self.form_events((self.scores >= threshold) & self._is_background))

    def counts(self, threshold: float | None = None, strict: bool = False) -> list[Counts]:
        """Return each recording's counts at `threshold`; by default, at the decision's.

        On clips around seizures, SzCORE counts no false alarm for an alarm that never stops. So with `strict`,
        a recording's false alarms are its background alarms wherever those are more.
        """
        if threshold is None:
            threshold, detections = self.decision.threshold, self.detections
        else:
            detections = self.form_events(self.scores >= threshold)
        matching = match(self.seizures, detections)
        seizures = self.per_recording(matching.seizures)
        detected = self.per_recording(matching.detected)
        false_alarms = self.per_recording(matching.false_alarms)
        if strict:
            false_alarms = np.maximum(false_alarms, self.per_recording(self.background_alarms(threshold)))
        in_alarm_s = self.per_recording(detections, detections[:, 1] - detections[:, 0])
        of_rates = [
            column * self.is_fully_reviewed for column in (false_alarms, self.scored_s, self.scored_s, in_alarm_s)
        ]
        columns = seizures, detected, *of_rates, false_alarms * ~self.is_fully_reviewed
        return list(map(Counts, *(column.tolist() for column in columns)))

    # The highest scores.

    def highest_windows(self, spans: np.ndarray) -> np.ndarray:
        """Return the index of the highest-scoring window that overlaps each span, or -1 where none does."""
        middles = spans.mean(axis=1, keepdims=True)  # an edge may lie in the room between two recordings
        on_signal_clock = spans + self._to_signal_clock[self.recording_of(middles), None]
        firsts = np.searchsorted(self._signal_windows[:, 1], on_signal_clock[:, 0] + GAP_TOLERANCE_S, side="right")
        stops = np.searchsorted(self._signal_windows[:, 0], on_signal_clock[:, 1] - GAP_TOLERANCE_S)
        highest = np.full(len(spans), -1)
        for at in np.flatnonzero(stops > firsts):
            highest[at] = firsts[at] + self.scores[firsts[at] : stops[at]].argmax()
        return highest

    def middle_of(self, window: int, recording: int) -> float:
        """Return the middle of the window at index `window`, in seconds of the recording at index `recording`."""
        return float(self._signal_windows[window].mean() - self._signal_files[recording, 0])

    def peaks(self, spans: np.ndarray) -> np.ndarray:
        """Return the highest score in each span, or NaN where no window overlaps it."""
        return np.append(self.scores, np.nan)[self.highest_windows(spans)]

    def _local_peaks(self, among: np.ndarray) -> np.ndarray:
        """Return the scores at which a new alarm can appear: those of windows that top their neighbours."""
        scores = np.where(among, self.scores, -np.inf)
        are_apart = self.windows[1:, 0] - self.windows[:-1, 1] >= MERGED_UNDER_S
        is_peak = among.copy()
        is_peak[1:] &= are_apart | (scores[1:] >= scores[:-1])
        is_peak[:-1] &= are_apart | (scores[:-1] >= scores[1:])
        return scores[is_peak]

    def thresholds(self) -> np.ndarray:
        """Return scores at which the counts change: the 100 highest outside seizures, and a spread of the others."""
        background = np.union1d(self._local_peaks(self._counts_in_rate), self._local_peaks(self._is_background))
        background = background[::-1]
        spread = np.geomspace(_EXACT_THRESHOLDS, max(_EXACT_THRESHOLDS, len(background)), _SPREAD_THRESHOLDS)
        ranks = np.concatenate([np.arange(_EXACT_THRESHOLDS), spread.astype(int)])
        picked = [background[ranks[ranks < len(background)]], background[-1:]]

        seizures = self.peaks(self._tolerated)
        seizures = np.unique(seizures[~np.isnan(seizures)])
        picked += [seizures[:: len(seizures) // _SPREAD_THRESHOLDS + 1], seizures[-1:]]
        return np.concatenate(picked)
