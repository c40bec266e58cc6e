import math

import numpy as np
import pytest
from scored import facts, flagged, made_up_run

from ictal.config.schema import Config
from ictal.inference.decision import AlarmRule, Decision
from ictal.metrics.alarms import alarm_metrics, match_alarms
from ictal.metrics.counts import Counts
from ictal.metrics.statistics import mean_interval
from ictal.metrics.summary import summarise
from ictal.utils.spans import as_spans

RULES = {"horizon_s": 100, "occurrence_s": 400, "silence_s": 500, "windows": 4, "share": 0.75}


def test_alarm_counts_worked_out_on_paper():
    alarms, moments = AlarmRule(**RULES), np.arange(5, 10001, 5.0)
    # Right; too late (inside the horizon); post-ictal, so not scored; false.
    raised = as_spans((at, at + 500) for at in (1700, 4950, 5600, 8000))
    seizures = as_spans([(2000, 2050), (5000, 5050), (5550, 5600)])  # the third is in the second's cluster
    counts = match_alarms(raised, seizures, moments, 5, alarms, postictal_s=600).counts
    assert counts[:3] == (2, 1, 2)
    # Less 650 and 1200 s blocked, 400 s before each first onset, and 100, 50 and 500 s of silence.
    assert counts.seconds == pytest.approx(10000 - 650 - 1200 - 2 * 400 - 100 - 50 - 500, abs=30)
    figures = alarm_metrics([counts], alarms)
    assert figures["chance_sensitivity"] == pytest.approx(1 - math.exp(-2 / counts.seconds * 400))
    assert figures["p_value"] == pytest.approx(1 - math.exp(-3 / counts.seconds * 400) ** 2)


def test_chance_is_judged_patient_by_patient():
    """Random alarms would hit with a chance of 1 - 1/e in the first patient, and never in the second."""
    patients = [Counts(1, 1, 2, 800, 4000, 400), Counts(2, 1, 0, 4000, 4800, 480)]
    figures = alarm_metrics(patients, AlarmRule(**RULES))
    first, second = 1 - math.exp(-3 / 2), 1 - math.exp(-1 / 10)  # with one false alarm more each
    two_or_more = first * (1 - (1 - second) ** 2) + (1 - first) * second**2
    expected = {"alarm_sensitivity": 2 / 3, "false_alarms_per_hour": 1.5, "time_in_warning": 0.1}
    assert figures == pytest.approx(expected | {"chance_sensitivity": (1 - 1 / math.e) / 3, "p_value": two_or_more})


def test_a_predictor_that_only_knows_the_patient_is_at_chance():
    """It warns all the time in the patient with twenty seizures, and never in nine with one each."""
    config = Config(task={"name": "prediction", "postictal_s": 600}, windows={"length_s": 10}, alarms={"windows": 6})
    ill = facts("ill", 200_000, [(at, at + 60) for at in range(9000, 200_000, 10_000)])
    others = [facts(f"p{n}", 200_000, [(50_000, 50_060)], timeline=n) for n in range(1, 10)]
    scores = [(ill, np.ones(20_000))] + [(about, np.zeros(20_000)) for about in others]
    patients = made_up_run(scores, "pip", config, Decision.unfitted(config)).scorer.counts()
    figures = alarm_metrics(list(patients.values()), AlarmRule.of(config))
    assert figures["alarm_sensitivity"] > 0.5 and figures["p_value"] > 0.5
    assert figures["chance_sensitivity"] == pytest.approx(20 / 29, abs=0.01)
    assert (
        alarm_metrics([Counts.total(patients.values())], AlarmRule.of(config))["p_value"] < 1e-8
    )  # were they one patient


def test_a_perfect_predictor_has_a_detectors_intervals_and_never_fails_chance():
    task = {"name": "prediction", "preictal_s": 400, "horizon_s": 100, "postictal_s": 600}
    config = Config(task=task, windows={"length_s": 10}, alarms={"windows": 1})
    files = [
        (facts(name, 3000, [(2000, 2050)], timeline=at), flagged(3000, (1690, 1700))) for at, name in enumerate("abc")
    ]
    run = made_up_run(files, "pip", config, Decision.unfitted(config))
    summary = summarise(run)
    patients = list(run.scorer.counts().values())
    assert summary["interval"]["alarm_sensitivity"] == pytest.approx((0.025 ** (1 / 3), 1), abs=0.02)
    per_day = np.multiply(summary["interval"]["false_alarms_per_hour"], 24)
    assert per_day == pytest.approx(mean_interval(patients, "false_alarms_per_day")) and per_day[1] > 0
    assert summary["pooled"]["p_value"] < 0.05 and math.isnan(summary["per_patient"]["a"]["p_value"])


def counts_of(raised, seizures, moments, **rules):
    alarms = as_spans((at, at + 500) for at in raised)
    return match_alarms(
        alarms, as_spans(seizures), np.array(moments, float), 10, AlarmRule(**RULES | rules), 600
    ).counts


def test_seconds_of_warning_and_of_silence():
    """Decisions at 10 to 2,000 s. The alarm warns from 1,000 to 1,500 s, and silences those between."""
    counts = counts_of([1000], [], range(10, 2001, 10))
    assert counts == Counts(false_alarms=1, seconds=2000 - 490, scored_s=2000, in_alarm_s=510)


@pytest.mark.parametrize(("windows", "needed"), [(4, 3), (100, 20)])
def test_a_seizure_counts_if_enough_decisions_came_in_time(windows, needed):
    """That is what fires an alarm, or else half of the decisions in the 400 s."""
    for count in (needed - 1, needed):
        moments = 1500 + 10 * np.arange(count)
        assert counts_of([], [(2000, 2050)], moments, windows=windows).seizures == (count == needed)


@pytest.mark.parametrize(("onset_s", "counted"), [(2649, 1), (2650, 2)])
def test_a_cluster_ends_with_the_postictal_time(onset_s, counted):
    seizures = [(2000, 2050), (onset_s, 2700)]
    assert counts_of([], seizures, range(10, 3000, 10), occurrence_s=1000).seizures == counted


def test_without_time_for_a_false_alarm_chance_cannot_be_tested():
    always = Counts(2, 2, 0, seconds=0, scored_s=100, in_alarm_s=100)
    figures = alarm_metrics([always], AlarmRule(**RULES))
    assert figures["chance_sensitivity"] == 1 and math.isnan(figures["p_value"])
    assert math.isnan(alarm_metrics([always._replace(seizures=0, detected=0)], AlarmRule(**RULES))["p_value"])


def test_a_warning_in_one_file_is_for_a_seizure_in_the_next():
    task = {"name": "prediction", "preictal_s": 600, "horizon_s": 0, "postictal_s": 300}
    config = Config(task=task, windows={"length_s": 10}, alarms={"windows": 3, "share": 1})
    first = (facts("a", 2000, [], "p", 0, 1000), flagged(2000, (1980, 2000)))
    second = (facts("b", 2000, [(200, 260)], "p", 0, 3000), flagged(2000, (0, 10)))
    second[0].follows = "a"
    run = made_up_run([first, second], "pip", config, Decision.unfitted(config))
    ((_, matching),) = run.scorer.matched
    assert matching.alarms.tolist() == [[3010, 3610]]
    summary = summarise(run)
    assert [summary["counts"][key] for key in ("true", "hit", "false", "seconds")] == [1, 1, 0, 4000 - 370]
    assert (summary["pooled"]["alarm_sensitivity"], summary["pooled"]["windows"]) == (1, 400)
    assert summary["background_hours"] == pytest.approx(3940 / 3600) and "events" not in summary


def test_a_long_pause_between_two_files_resets_the_count_for_an_alarm():
    config = Config(task={"name": "prediction"}, windows={"length_s": 10}, alarms={"windows": 3, "share": 1})
    files = [(facts("a", 20, [], "p", 0, 0), np.ones(2)), (facts("b", 20, [], "p", 0, 500), np.ones(2))]
    files[1][0].follows, files[1][0].gap_s = "a", 480
    assert made_up_run(files, "pip", config, Decision.unfitted(config)).scorer.alarms_table().empty
