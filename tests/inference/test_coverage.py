"""Which time is called unscored, and why."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ictal.inference.coverage import GAP, TOO_SHORT, Coverage, Unscored, find_unscored, hours_by_cause, joined


def unscored(windows, last_s, step_s):
    """`windows` last 10 s, and are (start, cause)."""
    coverage = Coverage(step_s)
    spans = []
    for start_s, cause in windows:
        spans += coverage.push(start_s, start_s + 10, cause)
    return [(span.start_s, span.end_s, span.cause) for span in spans + coverage.finish(last_s)]


@pytest.mark.parametrize(
    ("windows", "last_s", "step_s", "expected"),
    [
        ([(0, None), (10, None)], 20.9, 10, []),
        ([(0, None), (10, None)], 21, 10, [(20, 21, TOO_SHORT)]),
        ([(5, None), (40, None)], 50, 10, [(0, 5, GAP), (15, 40, GAP)]),
        ([(0, None), (30, None), (60, None)], 70, 30, []),  # the model skips that time by design
        ([(0, None), (30, "flat"), (60, None)], 70, 30, [(30, 60, "flat")]),
        ([(0, None), (5, "flat"), (10, None)], 20, 5, []),  # its neighbours cover it
        ([(0, "flat"), (50, None)], 60, 10, [(0, 10, "flat"), (10, 50, GAP)]),
        ([(0, None), (10, "flat")], 20.5, 10, [(10, 20.5, "flat")]),
        ([(0, None), (10, "flat")], 21, 10, [(10, 20, "flat"), (20, 21, TOO_SHORT)]),
        ([], 4, 10, [(0, 4, TOO_SHORT)]),
    ],
)
def test_unscored_time_worked_out_on_paper(windows, last_s, step_s, expected):
    assert unscored(windows, last_s, step_s) == expected


@given(st.lists(st.tuples(st.sampled_from([1, 1, 1, 3]), st.sampled_from([None, None, "flat"]))), st.integers(1, 30))
def test_all_windows_at_once_give_what_one_at_a_time_does(steps, step_s):
    starts = step_s * np.cumsum([n_steps for n_steps, _ in steps], dtype=float)
    causes = [cause for _, cause in steps]
    last_s = starts.max(initial=0) + 15
    singly = unscored(zip(starts, causes, strict=True), last_s, step_s)
    expected = joined(Unscored(start_s, end_s, cause=cause) for start_s, end_s, cause in singly)
    at_once = find_unscored(np.stack([starts, starts + 10], axis=1), causes, step_s, (0, last_s))
    assert [(*span, span.cause) for span in at_once] == [(*span, span.cause) for span in expected]


def test_spans_join_where_they_touch_and_share_a_cause():
    listed = [(0, 10, "b"), (20, 30, "b"), (30, 40, "a"), (40, 50, "a"), (50, 70, "a")]
    spans = joined(Unscored(start_s, end_s, cause=cause) for start_s, end_s, cause in listed)
    assert [(own.start_s, own.end_s, own.cause) for own in spans] == [(0, 10, "b"), (20, 30, "b"), (30, 70, "a")]
    assert list(hours_by_cause(spans).items()) == [("a", 40 / 3600), ("b", 20 / 3600)]
    assert list(hours_by_cause([Unscored(0, 9, cause="zz"), Unscored(0, 10, cause="aa")])) == ["aa", "zz"]
