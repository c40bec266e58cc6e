"""A recording's windows with their scores: what seizures and alarms are counted from."""

import math
from dataclasses import dataclass

import numpy as np

from ictal.decisions.coverage import LEAST_UNSCORED_S
from ictal.decisions.events import GAP_TOLERANCE_S
from ictal.recordings.facts import Postictal, RecordingFacts, Span
from ictal.recordings.spans import as_spans, uncovered, within


def unscored_spans(starts: np.ndarray, ends: np.ndarray, step_s: float, span: Span) -> np.ndarray:
    """`[n, 2]`: what the scored windows leave of `span`. What a model skips between two windows counts as scored."""
    answered_for = np.stack([starts, ends], axis=1)
    is_followed = np.flatnonzero(np.diff(starts) <= step_s + GAP_TOLERANCE_S)
    answered_for[is_followed, 1] = np.maximum(ends[is_followed], starts[is_followed + 1])
    rest = uncovered(answered_for, *span)
    return rest[rest[:, 1] - rest[:, 0] >= LEAST_UNSCORED_S]


@dataclass(frozen=True)
class ScoredRecording:
    """Its scored windows in time order, with their smoothed scores. They answer for the time in `span`."""

    facts: RecordingFacts
    span: Span
    postictal: Postictal
    starts: np.ndarray
    ends: np.ndarray
    scores: np.ndarray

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

    def unscored_s(self, step_s: float) -> float:
        spans = unscored_spans(self.starts, self.ends, step_s, self.span)
        return min(float(np.sum(spans[:, 1] - spans[:, 0])), self.length_s)

    def background_s(self, step_s: float) -> tuple[float, float]:
        """Scored seconds without a seizure: the ordinary ones, and those that may be post-ictal."""
        longest = np.maximum(self.ends - self.starts, np.minimum(step_s, self.span[1] - self.starts))
        seconds = np.minimum(np.diff(self.starts, append=np.inf), longest)
        middles = self.starts + seconds / 2
        is_background = ~within(middles, self.seizures)
        is_postictal = within(middles, self.postictal.possible)
        return float(seconds[is_background & ~is_postictal].sum()), float(seconds[is_background & is_postictal].sum())
