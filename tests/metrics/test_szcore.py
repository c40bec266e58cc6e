import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scored import official_counts

from ictal.metrics import szcore
from ictal.metrics.counts import Counts
from ictal.metrics.events import szcore_means, szcore_metrics
from ictal.utils.spans import as_spans, cut_by_spans, overlap_s


def counts(labelled, detected):
    matching = szcore.match(as_spans(labelled), as_spans(detected))
    return len(matching.seizures), matching.is_detected.sum(), len(matching.false_alarms)


@pytest.mark.parametrize(
    ("labelled", "detected", "expected"),
    [
        ([(1000, 1040)], [(960, 970)], (1, 0, 1)),  # ends 30 s before the onset
        ([(1000, 1040)], [(960, 971)], (1, 1, 0)),
        ([(1000, 1040)], [(1099, 1110)], (1, 1, 0)),  # starts 59 s after the end
        ([(1000, 1040)], [(1100, 1110)], (1, 0, 1)),
        ([], [(0, 10), (99, 110)], (0, 0, 1)),  # 89 s apart
        ([], [(0, 10), (100, 110)], (0, 0, 2)),
        ([(0, 10), (99, 110)], [], (1, 0, 0)),
        ([], [(0, 300)], (0, 0, 1)),
        ([], [(0, 301)], (0, 0, 2)),
        ([(0, 700)], [(640, 650)], (3, 2, 0)),  # within 60 s of the second piece
        ([(100, 110)], [(0, 1000)], (1, 1, 3)),  # only the first 5 min of an alarm touch the seizure
        ([(10.2, 10.8)], [(500.1, 500.9)], (0, 0, 0)),
        ([(10.9, 11.1)], [(70.9, 71.9)], (1, 1, 0)),
        ([(0, 200), (20, 30), (150, 160)], [], (1, 0, 0)),
    ],
)
def test_the_rules_at_their_edges(labelled, detected, expected):
    assert counts(labelled, detected) == expected == official_counts(labelled, detected, 2000)


SPANS = st.lists(st.tuples(st.integers(0, 20_000), st.integers(1, 7_000)), max_size=6)


@given(SPANS, SPANS)
def test_it_counts_as_timescoring_does(labelled, detected):
    sides = [[(start / 10, (start + length) / 10) for start, length in spans] for spans in (labelled, detected)]
    assert counts(*sides) == official_counts(*sides, 3000)


def test_figures_and_their_mean_over_people():
    first = Counts.total([Counts(3, 2, 1, 1800), Counts(1, 1, 1, 5400)])
    assert first == Counts(4, 3, 2, 7200)
    assert szcore_metrics(first) == pytest.approx({"sensitivity": 0.75, "precision": 0.6, "f1": 2 / 3, "fpRate": 24})
    never_alarmed, healthy = Counts(2, 0, 0, 3600), Counts(0, 0, 0, 3600)
    expected = {"sensitivity": 0.375, "precision": 0.6, "f1": 1 / 3, "fpRate": 8}
    expected |= {"sensitivity_std": 0.375, "precision_std": 0, "f1_std": 1 / 3, "fpRate_std": math.sqrt(128)}
    assert szcore_means([first, never_alarmed, healthy]) == pytest.approx(expected)
    assert np.isnan([szcore_means([healthy])[key] for key in ("f1", "f1_std")]).all()


def test_overlap_and_pieces():
    others = as_spans([(10, 20), (15, 30), (50, 60)])
    assert overlap_s(as_spans([(0, 12), (25, 55), (70, 80)]), others).tolist() == [2, 10, 0]
    pieces, numbers = cut_by_spans(as_spans([(5, 12), (18, 55), (61, 70)]), as_spans([(10, 20), (20, 30), (50, 60)]))
    assert (pieces.tolist(), numbers.tolist()) == ([[0, 2], [8, 10], [0, 10], [0, 5]], [0, 0, 1, 2])


def test_a_span_within_one_second_does_not_join_two_alarms():
    assert len(szcore.as_events(np.array([[0, 10], [60.2, 60.8], [120, 130]]))) == 2
