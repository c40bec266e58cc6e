"""Finding the time that no scored window covers, and the cause of each such span."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Self

import numpy as np

from ictal.data.info import Span
from ictal.inference.events import GAP_TOLERANCE_S
from ictal.io.source import Event
from ictal.utils.spans import as_spans, cut_by_spans, span_indices_of
from ictal.utils.terminal import format_hours

GAP = "a gap in the recording"
TOO_SHORT = "too short for a window"
NOT_REVIEWED = "not reviewed"
LEAST_UNSCORED_S = 1.0  # of a gap or a tail; SzCORE knows no shorter time


class Unscored(Event):
    """A span without a score. It unpacks as any event does, with the label `unscored`, and also has a `cause`."""

    cause: str

    def __new__(cls, start_s: float, end_s: float, label: str = "unscored", cause: str = "") -> Self:
        span = super().__new__(cls, start_s, end_s, label)
        span.cause = cause
        return span

    def __repr__(self) -> str:
        return f"Unscored(start_s={self.start_s}, end_s={self.end_s}, cause={self.cause!r})"


class Coverage:
    """Takes a timeline's windows in order, and gives each unscored span as soon as no window can cover it."""

    STATE = ("settled_s", "last_start_s", "last_end_s", "last_cause")

    def __init__(self, step_s: float, first_s: float = 0.0) -> None:
        self.step_s = step_s
        self.settled_s = first_s  # all time before this is scored, or has been given as unscored
        self.last_start_s = self.last_end_s = -math.inf
        self.last_cause: str | None = None

    def _settle(self, until_s: float, follows_on: bool, cause_of_rest: str) -> list[Unscored]:
        """Return the unscored spans up to `until_s`. Time between two windows a step apart counts as the first does."""
        spans = []
        reach_s = until_s if follows_on else min(until_s, self.last_end_s)
        if self.last_cause and until_s - reach_s < LEAST_UNSCORED_S:
            reach_s = until_s
        if self.last_cause and reach_s > self.settled_s:
            spans.append(Unscored(self.settled_s, reach_s, cause=self.last_cause))
        rest_from_s = max(self.settled_s, reach_s)
        if until_s - rest_from_s >= LEAST_UNSCORED_S:
            spans.append(Unscored(rest_from_s, until_s, cause=cause_of_rest))
        self.settled_s = max(self.settled_s, until_s)
        return spans

    def follows_on(self, start_s: float) -> bool:
        """Tell whether a window that starts at `start_s` comes at most one step after the last window."""
        return start_s - self.last_start_s <= self.step_s + GAP_TOLERANCE_S

    def skip_to(self, start_s: float) -> list[Unscored]:
        """Return the spans that are unscored, now that no further window starts before `start_s`."""
        return self._settle(start_s, self.follows_on(start_s), GAP)

    def push(self, start_s: float, end_s: float, cause: str | None) -> list[Unscored]:
        """Take the next window, and return the unscored spans before it. `cause` is None if it has a score."""
        spans = self.skip_to(start_s)
        if cause is None:
            self.settled_s = max(self.settled_s, end_s)
        self.last_start_s = start_s
        self.last_end_s = end_s
        self.last_cause = cause
        return spans

    def finish(self, last_s: float) -> list[Unscored]:
        """Return the remaining unscored spans of a timeline that ends at `last_s`."""
        return self._settle(last_s, False, TOO_SHORT)


def joined(spans: Iterable[Unscored]) -> list[Unscored]:
    """Join sorted spans that touch and have the same cause."""
    result: list[Unscored] = []
    for span in spans:
        if result and (result[-1].end_s, result[-1].cause) == (span.start_s, span.cause):
            result[-1] = Unscored(result[-1].start_s, span.end_s, cause=span.cause)
        else:
            result.append(span)
    return result


def find_unscored(windows: np.ndarray, causes: Sequence[str | None], step_s: float, span: Span) -> list[Unscored]:
    """Return what the `[n, 2]` windows leave unscored of `span`. `causes` has None for each scored window."""
    # Scored windows that follow one another are pushed as one, as there may be millions.
    is_scored = np.array([cause is None for cause in causes], bool)
    goes_on = is_scored[:-1] & is_scored[1:] & (np.diff(windows[:, 0]) <= step_s + GAP_TOLERANCE_S)
    edges = np.unique([0, *(np.flatnonzero(~goes_on) + 1), len(windows)])
    coverage = Coverage(step_s, span[0])
    unscored = []
    for first, stop in pairwise(edges.tolist()):
        unscored += coverage.push(float(windows[first, 0]), float(windows[stop - 1, 1]), causes[first])
        coverage.last_start_s = float(windows[stop - 1, 0])
    return joined(unscored + coverage.finish(span[1]))


def unscored_within(unscored: Sequence[Unscored], spans: np.ndarray) -> list[list[Unscored]]:
    """Cut a timeline's sorted `unscored` spans into those of each recording, in that recording's own time.

    `spans` are the recordings' starts and ends on the timeline, `[n, 2]`. The time between two files is dropped.
    """
    parts: list[list[Unscored]] = [[] for _ in spans]
    pieces, numbers = cut_by_spans(as_spans(unscored), spans)
    origins = span_indices_of(pieces[:, 0] + spans[numbers, 0], as_spans(unscored))
    for (start_s, end_s), at, origin in zip(pieces.tolist(), numbers, origins, strict=True):
        cause = unscored[origin].cause
        if cause in (GAP, TOO_SHORT) and end_s - start_s < LEAST_UNSCORED_S:
            continue
        if cause == GAP and end_s > spans[at, 1] - spans[at, 0] - GAP_TOLERANCE_S:  # a file never ends in a gap
            cause = TOO_SHORT
        parts[at].append(Unscored(start_s, end_s, cause=cause))
    return parts


def hours_by_cause(spans: Iterable[Unscored]) -> dict[str, float]:
    """Sum the hours of `spans` for each cause, with the longest first."""
    hours: dict[str, float] = defaultdict(float)
    for span in spans:
        hours[span.cause] += (span.end_s - span.start_s) / 3600
    return dict(sorted(hours.items(), key=lambda item: -item[1]))


def causes_text(hours: dict[str, float]) -> str:
    """Describe hours by cause, as in `3 min (flat, saturated or lost signal); 30 s (a gap in the recording)`."""
    return "; ".join(f"{format_hours(amount)} ({cause})" for cause, amount in hours.items())
