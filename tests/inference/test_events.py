import numpy as np
import pytest

from ictal.inference.decision import AlarmRule, Decision
from ictal.inference.events import form_events, smooth

RULES = {"horizon_s": 100, "occurrence_s": 400, "silence_s": 500, "windows": 4, "share": 0.75}


def events(pattern, starts=None, **settings):
    starts = np.arange(len(pattern)) * 5.0 if starts is None else np.array(starts, float)
    found = form_events(starts, starts + 5, np.array([*pattern], float), Decision(step_s=5, **settings))
    return [event[:2] for event in found]


def test_smoothing_is_centred_and_stops_at_gaps():
    smoothed = smooth(
        np.array([0, 5, 10, 15, 50, 55.0]),
        np.array([0, 0.6, 0, 0, 1, 0]),
        Decision(step_s=5, smoothing=3, smoother="centred"),
    )
    assert smoothed == pytest.approx([0.3, 0.2, 0.2, 0, 0.5, 0.5])


def test_events_merge_split_and_need_a_length():
    assert events("0110100011") == [(5, 15), (20, 25), (40, 50)]
    assert events("0110100011", merge_gap_s=5) == [(5, 25), (40, 50)]
    assert events("0110100011", min_duration_s=10) == [(5, 15), (40, 50)]
    assert events("111", starts=[0, 5, 15], merge_gap_s=60) == [(0, 10), (15, 20)]


def test_alarm_rules_and_silence():
    assert events("001110001111", alarms=AlarmRule(**RULES)) == [(25, 525)]
    assert events("001110001111", alarms=AlarmRule(**RULES, rule="block")) == [(60, 560)]
    assert [start for start, _ in events("1" * 110, alarms=AlarmRule(**RULES))] == [15, 515]


def test_smoothing_over_five_windows_reaches_two_to_each_side():
    smoothed = smooth(
        np.arange(6) * 5.0, np.array([0, 0, 0, 0, 0, 0.6]), Decision(step_s=5, smoothing=5, smoother="centred")
    )
    assert smoothed == pytest.approx([0, 0, 0, 0.12, 0.15, 0.2])


def test_a_score_at_the_threshold_counts():
    assert events("010", threshold=1) == [(5, 10)]
    assert events("111", threshold=1, alarms=AlarmRule(**RULES)) == [(15, 515)]


def test_an_alarm_comes_once_smoothing_has_its_later_windows():
    assert events("111", smoothing=5, smoother="centred", alarms=AlarmRule(**RULES)) == [(25, 525)]


def test_only_a_long_gap_resets_the_count_for_an_alarm():
    assert events("111", starts=[0, 5, 25], alarms=AlarmRule(**RULES)) == [(30, 530)]
    assert events("111", starts=[0, 5, 26], alarms=AlarmRule(**RULES)) == []
