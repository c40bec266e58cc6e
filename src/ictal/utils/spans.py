"""Array operations on spans of time.

Spans are an array `[n_spans, 2]` of starts and ends in seconds. "Sorted" means sorted by start.
"""

from collections.abc import Iterable, Sequence

import numpy as np

_TOLERANCE_S = 1e-5


def as_spans(spans: Iterable[Sequence[object]]) -> np.ndarray:
    """Convert events or (start, end) pairs to sorted spans `[n_spans, 2]`, also if there are none."""
    return np.array(sorted(tuple(span[:2]) for span in spans), float).reshape(-1, 2)


def in_any_span(times: np.ndarray, spans: Iterable[Sequence[float]]) -> np.ndarray:
    """Return a mask `[n_times]` of the `times` that lie in any of `spans`, ends included."""
    inside = np.zeros(len(times), bool)
    for span in spans:
        inside |= (times >= span[0]) & (times <= span[1])
    return inside


def join_spans_where(spans: np.ndarray, joins_previous: np.ndarray) -> np.ndarray:
    """Join each sorted span to the previous span where the mask `joins_previous`, `[n_spans - 1]`, is true."""
    if not len(spans):
        return spans
    firsts = np.flatnonzero(np.concatenate([[True], ~joins_previous]))
    return np.stack([spans[firsts, 0], np.maximum.reduceat(spans[:, 1], firsts)], axis=1)


def merge_spans(spans: np.ndarray, gap_s: float = 0.0) -> np.ndarray:
    """Merge sorted spans that are less than `gap_s` apart. By default only overlapping spans are merged."""
    latest_end = np.maximum.accumulate(spans[:, 1])
    return join_spans_where(spans, spans[1:, 0] - latest_end[:-1] < gap_s)


def spans_around(spans: np.ndarray, first_s: float, last_s: float) -> np.ndarray:
    """Return what sorted, separate `spans` leave of the time from `first_s` to `last_s`, `[n_spans + 1, 2]`."""
    return np.concatenate([[first_s], spans.ravel(), [last_s]]).reshape(-1, 2)


def overlap_any(spans: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return a mask `[n_spans]` of the `spans` that overlap any of `others`. Touching is no overlap.

    Both the starts and the ends of `others` must be in rising order.
    """
    started_before_end = np.searchsorted(others[:, 0], spans[:, 1])
    ended_before_start = np.searchsorted(others[:, 1], spans[:, 0], side="right")
    return started_before_end > ended_before_start


def overlap_s(spans: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return how many seconds of each span lie in any of the sorted `others`, `[n_spans]`."""
    others = merge_spans(others)
    if not len(others):
        return np.zeros(len(spans))
    lengths = others[:, 1] - others[:, 0]
    covered_at_end = np.cumsum(lengths)
    covered_at_edges = np.stack([covered_at_end - lengths, covered_at_end], axis=1)
    covered_so_far = np.interp(spans, others.ravel(), covered_at_edges.ravel())
    return covered_so_far[:, 1] - covered_so_far[:, 0]


def span_indices_of(times: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Return for each time the index of the last of the sorted `spans` that has begun, or 0 if none has."""
    return (np.searchsorted(spans[:, 0], times + _TOLERANCE_S) - 1).clip(min=0)


def cut_by_spans(events: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut `events` into the pieces that lie in the sorted `spans`.

    Returns the pieces `[n_pieces, 2]`, each in seconds from the start of its span, and the index of each piece's span,
    `[n_pieces]`.
    """
    firsts = span_indices_of(events[:, 0], spans)
    counts = (span_indices_of(events[:, 1], spans) - firsts + 1).clip(min=1)
    index_in_event = np.arange(counts.sum()) - (np.cumsum(counts) - counts).repeat(counts)
    span_indices = firsts.repeat(counts) + index_in_event
    starts, ends = spans[span_indices, :1], spans[span_indices, 1:]
    pieces = events.repeat(counts, axis=0).clip(starts, ends) - starts
    has_length = pieces[:, 1] - pieces[:, 0] > _TOLERANCE_S
    return pieces[has_length], span_indices[has_length]
