"""A recording's windows with their scores: what seizures and alarms are counted from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ictal.decisions.coverage import NOT_REVIEWED, Unscored
from ictal.recordings.facts import Postictal, RecordingFacts, Span
from ictal.recordings.spans import as_spans, overlap_any, within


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
        longest = np.minimum(np.maximum(self.ends - self.starts, step_s), self.span[1] - self.starts)
        seconds = np.minimum(np.diff(self.starts, append=np.inf), longest)
        middles = self.starts + seconds / 2
        is_background = ~within(middles, self.seizures)
        is_postictal = within(middles, self.postictal.possible)
        return float(seconds[is_background & ~is_postictal].sum()), float(seconds[is_background & is_postictal].sum())
