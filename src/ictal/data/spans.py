"""Spans of time. As an array they are `[n, 2]`: starts and ends, in seconds."""

from collections.abc import Iterable, Sequence

import numpy as np

_SAME_MOMENT_S = 1e-5


def as_spans(spans: Iterable[Sequence[object]]) -> np.ndarray:
    """Events or pairs as a sorted array, also where there are none."""
    return np.array(sorted(tuple(span[:2]) for span in spans), float).reshape(-1, 2)


def within(times: np.ndarray, spans: Iterable[Sequence[float]]) -> np.ndarray:
    """Which `times` lie in any of the spans, ends included."""
    inside = np.zeros(len(times), bool)
    for span in spans:
        inside |= (times >= span[0]) & (times <= span[1])
    return inside


def joined_where(spans: np.ndarray, joins_previous: np.ndarray) -> np.ndarray:
    """Sorted spans, with each but the first joined to the one before it where `joins_previous` says so."""
    if not len(spans):
        return spans
    firsts = np.flatnonzero(np.concatenate([[True], ~joins_previous]))
    return np.stack([spans[firsts, 0], np.maximum.reduceat(spans[:, 1], firsts)], axis=1)


def merged(spans: np.ndarray, gap_s: float = 0.0) -> np.ndarray:
    """Sorted spans, with those less than `gap_s` apart joined; by default those that overlap."""
    latest_end = np.maximum.accumulate(spans[:, 1])
    return joined_where(spans, spans[1:, 0] - latest_end[:-1] < gap_s)


def overlap_any(spans: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which `spans` overlap any of `others`, whose starts and ends both rise. Touching is no overlap."""
    started_before_end = np.searchsorted(others[:, 0], spans[:, 1])
    ended_before_start = np.searchsorted(others[:, 1], spans[:, 0], side="right")
    return started_before_end > ended_before_start


def overlap_s(spans: np.ndarray, others: np.ndarray) -> np.ndarray:
    """How many seconds of each of `spans` lie in any of the sorted `others`."""
    others = merged(others)
    if not len(others):
        return np.zeros(len(spans))
    lengths = others[:, 1] - others[:, 0]
    covered_at_end = np.cumsum(lengths)
    covered_at_edges = np.stack([covered_at_end - lengths, covered_at_end], axis=1)
    covered_so_far = np.interp(spans, others.ravel(), covered_at_edges.ravel())
    return covered_so_far[:, 1] - covered_so_far[:, 0]


def span_of(times: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """For each time, the place of the last of the sorted `spans` that has begun; 0 before the first."""
    return (np.searchsorted(spans[:, 0], times + _SAME_MOMENT_S) - 1).clip(min=0)


def cut_by(events: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pieces of `events` that lie in the sorted `spans`, each in its span's own time; and each one's span."""
    firsts = span_of(events[:, 0], spans)
    counts = (span_of(events[:, 1], spans) - firsts + 1).clip(min=1)
    place_in_event = np.arange(counts.sum()) - (np.cumsum(counts) - counts).repeat(counts)
    numbers = firsts.repeat(counts) + place_in_event
    pieces = events.repeat(counts, axis=0).clip(spans[numbers, :1], spans[numbers, 1:]) - spans[numbers, :1]
    is_there = pieces[:, 1] - pieces[:, 0] > _SAME_MOMENT_S
    return pieces[is_there], numbers[is_there]
