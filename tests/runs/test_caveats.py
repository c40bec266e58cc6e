"""Each caution appears where it holds, and only there."""

import pytest
from scored import facts, flagged, made_up_run, metrics_of

from ictal.config.schema import Config
from ictal.inference.decision import BY_TARGET_RATE, INHERITED, Decision
from ictal.runs.caveats import endless_alarm_warning, rate_caveat

ONE_SEIZURE = [(facts("a", 600, [(100, 140)]), flagged(600, (100, 140)))]


def limits(recordings=ONE_SEIZURE, **run):
    return " ".join(metrics_of(made_up_run(recordings, **run))["limits"])


@pytest.mark.parametrize("split", ["pid", "pcd", "all", "recordings", "time"])
def test_what_a_split_cannot_show(split):
    words = {
        "pcd": "were pooled",
        "all": "No test",
        "recordings": "one patient may be in both the training and test sets",
        "time": "were not tested",
    }
    text = limits(split=split)
    assert [name for name, own in words.items() if own in text] == ([] if split == "pid" else [split])


@pytest.mark.parametrize(
    ("decision", "asked", "expected"),
    [
        ({}, {}, "No target false-alarm rate set it"),
        ({}, {"false_alarms_per_day": 8}, "needs 3 h"),
        ({}, {"false_alarms_per_day": 8, "criterion": "event_f1"}, "No target false-alarm rate set it"),
        ({"chosen_by": INHERITED}, {}, "the initial model's"),
        ({"chosen_by": "config"}, {}, None),
        ({"chosen_by": BY_TARGET_RATE, "false_alarms_per_day": 8}, {}, None),
    ],
)
def test_where_the_threshold_came_from(decision, asked, expected):
    config = Config(decision=asked, split={"refit": "false_alarms_per_day" in decision})
    text = limits(config=config, decision=Decision(step_s=10, **decision))
    assert expected in text if expected else "threshold" not in text
    assert "inner fold" not in text


def test_a_rate_needs_five_hours():
    assert rate_caveat({"background_hours": 5, "counts": {}}) is None
    assert rate_caveat({"background_hours": 1}) is None
    assert "4.9 h of seizure-free" in rate_caveat({"background_hours": 4.9, "counts": {}})
    assert "too little to estimate a false-alarm rate" in limits()


def test_an_endless_alarm_fills_over_half_of_the_time():
    assert [bool(endless_alarm_warning(share)) for share in (None, 0, 0.5, 0.51)] == [False, False, False, True]


def test_short_recordings_of_one_of_several_people_are_pointed_out():
    short = (facts("b", 120), flagged(120))
    assert "1 has under 10 min. One alarm in 2 min counts as 720 per 24 h" in limits([*ONE_SEIZURE, short])
    assert "weighs subjects alike" not in limits([short])


def test_who_was_tested():
    healthy = (facts("b", 600), flagged(600))
    untested = (facts("c", 600), flagged(0))
    text = limits([*ONE_SEIZURE, healthy, untested])
    assert "Only 1 patient was tested" in text and "Not tested: c." in text
    assert "Not tested" not in limits([*ONE_SEIZURE, untested], split="external") + limits()
    assert "Only" not in limits([healthy])
