import math

import numpy as np
import pytest
from scored import facts, flagged, made_up_run

from ictal.core.schema import Config
from ictal.data.source import Event
from ictal.detection.decision import Alarms, Decision
from ictal.detection.prediction import by_patient, judge_alarms, total
from ictal.evaluation.prediction_metrics import alarm_rates
from ictal.evaluation.summary import summarise

RULES = {"horizon_s": 100, "occurrence_s": 400, "silence_s": 500, "windows": 4, "share": 0.75}


def test_alarm_counts_worked_out_on_paper():
    alarms, moments = Alarms(**RULES), np.arange(5, 10001, 5.0)
    # Right; too late (inside the horizon); post-ictal, so not scored; false.
    raised = [Event(at, at + 500) for at in (1700, 4950, 5600, 8000)]
    seizures = [Event(2000, 2050), Event(5000, 5050), Event(5550, 5600)]  # the third is in the second's cluster
    counts = judge_alarms(raised, seizures, moments, 5, alarms, postictal_s=600).counts
    assert (counts["true"], counts["hit"], counts["false"]) == (2, 1, 2)
    # Less 650 and 1200 s blocked, 400 s before each first onset, and 100, 50 and 500 s of silence.
    assert counts["possible_s"] == pytest.approx(10000 - 650 - 1200 - 2 * 400 - 100 - 50 - 500, abs=30)
    figures = alarm_rates([counts], alarms)
    assert figures["chance_sensitivity"] == pytest.approx(1 - math.exp(-2 / counts["possible_s"] * 400))
    assert figures["p_value"] == pytest.approx(1 - math.exp(-3 / counts["possible_s"] * 400) ** 2)


def test_chance_is_judged_patient_by_patient():
    """Random alarms would hit with a chance of 1 - 1/e in the first patient, and never in the second."""
    times = {"warning_s": 100, "seconds": 1000}
    patients = [
        {"true": 1, "hit": 1, "false": 2, "possible_s": 800},
        {"true": 2, "hit": 1, "false": 0, "possible_s": 4000},
    ]
    figures = alarm_rates([own | times for own in patients], Alarms(**RULES))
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
    patients = by_patient(made_up_run(scores, "pip", config, Decision.unfitted(config)).warned)
    figures = alarm_rates(list(patients.values()), Alarms.of(config))
    assert figures["alarm_sensitivity"] > 0.5 and figures["p_value"] > 0.5
    assert figures["chance_sensitivity"] == pytest.approx(20 / 29, abs=0.01)
    assert alarm_rates([total(patients.values())], Alarms.of(config))["p_value"] < 1e-8  # were they one patient


def counts_of(raised, seizures, moments, **rules):
    alarms = Alarms(**RULES | rules)
    return judge_alarms(
        [Event(at, at + 500) for at in raised], seizures, np.array(moments, float), 10, alarms, 600
    ).counts


def test_seconds_of_warning_and_of_silence():
    """Decisions at 10 to 2,000 s. The alarm warns from 1,000 to 1,500 s, and silences those between."""
    counts = counts_of([1000], [], range(10, 2001, 10))
    assert counts == {"true": 0, "hit": 0, "false": 1, "possible_s": 2000 - 490, "warning_s": 510, "seconds": 2000}


@pytest.mark.parametrize(("windows", "needed"), [(4, 3), (100, 20)])
def test_a_seizure_counts_if_enough_decisions_came_in_time(windows, needed):
    """That is what fires an alarm, or else half of the decisions in the 400 s."""
    for count in (needed - 1, needed):
        moments = 1500 + 10 * np.arange(count)
        assert counts_of([], [Event(2000, 2050)], moments, windows=windows)["true"] == (count == needed)


@pytest.mark.parametrize(("onset_s", "counted"), [(2649, 1), (2650, 2)])
def test_a_cluster_ends_with_the_postictal_time(onset_s, counted):
    seizures = [Event(2000, 2050), Event(onset_s, 2700)]
    assert counts_of([], seizures, range(10, 3000, 10), occurrence_s=1000)["true"] == counted


def test_without_time_for_a_false_alarm_nothing_beats_chance():
    always = {"true": 2, "hit": 2, "false": 0, "possible_s": 0, "warning_s": 100, "seconds": 100}
    figures = alarm_rates([always], Alarms(**RULES))
    assert (figures["chance_sensitivity"], figures["p_value"]) == (1, 1)
    assert math.isnan(alarm_rates([always | {"true": 0, "hit": 0}], Alarms(**RULES))["p_value"])


def test_a_warning_in_one_file_is_for_a_seizure_in_the_next():
    task = {"name": "prediction", "preictal_s": 600, "horizon_s": 0, "postictal_s": 300}
    config = Config(task=task, windows={"length_s": 10}, alarms={"windows": 3, "share": 1})
    first = (facts("a", 2000, [], "p", 0, 1000), flagged(2000, (1980, 2000)))
    second = (facts("b", 2000, [(200, 260)], "p", 0, 3000), flagged(2000, (0, 10)))
    second[0].follows = "a"
    run = made_up_run([first, second], "pip", config, Decision.unfitted(config))
    ((_, raised, _),) = run.warned
    assert [alarm[:2] for alarm in raised] == [(3010, 3610)]
    summary = summarise(run)
    assert [summary["counts"][key] for key in ("true", "hit", "false", "seconds")] == [1, 1, 0, 4000 - 370]
    assert (summary["pooled"]["alarm_sensitivity"], summary["pooled"]["windows"]) == (1, 400)
    assert summary["background_hours"] == pytest.approx(3940 / 3600) and "events" not in summary


def test_a_long_pause_between_two_files_resets_the_count_for_an_alarm():
    config = Config(task={"name": "prediction"}, windows={"length_s": 10}, alarms={"windows": 3, "share": 1})
    files = [(facts("a", 20, [], "p", 0, 0), np.ones(2)), (facts("b", 20, [], "p", 0, 500), np.ones(2))]
    files[1][0].follows, files[1][0].gap_s = "a", 480
    ((_, raised, _),) = made_up_run(files, "pip", config, Decision.unfitted(config)).warned
    assert raised == []
