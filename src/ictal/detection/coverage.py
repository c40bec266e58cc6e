"""The time of a timeline that no scored window covers, each span with its cause."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from ictal.core.terminal import format_hours
from ictal.data.facts import Span
from ictal.data.source import Event
from ictal.data.spans import as_spans, cut_by
from ictal.detection.events import GAP_TOLERANCE_S

GAP = "a gap in the recording"
TOO_SHORT = "too short for a window"
NOT_REVIEWED = "not reviewed"
LEAST_UNSCORED_S = 1.0  # of a gap or a tail; SzCORE knows no shorter time


class Unscored(Event):
    """It unpacks as any event does, with the label `unscored`, and has a `cause` besides."""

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
        """What a model skips between two windows that follow on shares the fate of the first."""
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
        """Whether a window that starts then comes at most a step after the last."""
        return start_s - self.last_start_s <= self.step_s + GAP_TOLERANCE_S

    def skip_to(self, start_s: float) -> list[Unscored]:
        """No window starts before then."""
        return self._settle(start_s, self.follows_on(start_s), GAP)

    def push(self, start_s: float, end_s: float, cause: str | None) -> list[Unscored]:
        """`cause` is why this window is not scored, and None if it is."""
        spans = self.skip_to(start_s)
        if cause is None:
            self.settled_s = max(self.settled_s, end_s)
        self.last_start_s = start_s
        self.last_end_s = end_s
        self.last_cause = cause
        return spans

    def finish(self, last_s: float) -> list[Unscored]:
        return self._settle(last_s, False, TOO_SHORT)


def joined(spans: Iterable[Unscored]) -> list[Unscored]:
    """With those that touch, and have one cause, as one."""
    result: list[Unscored] = []
    for span in spans:
        if result and (result[-1].end_s, result[-1].cause) == (span.start_s, span.cause):
            result[-1] = Unscored(result[-1].start_s, span.end_s, cause=span.cause)
        else:
            result.append(span)
    return result


def find_unscored(windows: np.ndarray, causes: Sequence[str | None], step_s: float, span: Span) -> list[Unscored]:
    """What the `[n, 2]` windows leave of `span`. Each has the cause why it is not scored, or None."""
    coverage = Coverage(step_s, span[0])
    found = []
    for (start_s, end_s), cause in zip(windows.tolist(), causes, strict=True):
        found += coverage.push(start_s, end_s, cause)
    return joined(found + coverage.finish(span[1]))


def unscored_within(unscored: Sequence[Unscored], spans: np.ndarray) -> list[list[Unscored]]:
    """A timeline's, for each of the sorted `spans` and in its own time. What lies between two files is nobody's."""
    parts: list[list[Unscored]] = [[] for _ in spans]
    for whole in unscored:
        pieces, numbers = cut_by(as_spans([whole]), spans)
        for (start_s, end_s), at in zip(pieces.tolist(), numbers, strict=True):
            cause = whole.cause
            if cause in (GAP, TOO_SHORT) and end_s - start_s < LEAST_UNSCORED_S:
                continue
            if cause == GAP and end_s > spans[at, 1] - spans[at, 0] - GAP_TOLERANCE_S:  # a file never ends in a gap
                cause = TOO_SHORT
            parts[at].append(Unscored(start_s, end_s, cause=cause))
    return parts


def hours_by_cause(spans: Iterable[Unscored]) -> dict[str, float]:
    """The longest first."""
    hours: dict[str, float] = defaultdict(float)
    for span in spans:
        hours[span.cause] += (span.end_s - span.start_s) / 3600
    return dict(sorted(hours.items(), key=lambda item: -item[1]))


def causes_text(hours: dict[str, float]) -> str:
    """As in `3 min (flat, saturated or lost signal); 30 s (a gap in the recording)`."""
    return "; ".join(f"{format_hours(own)} ({cause})" for cause, own in hours.items())
