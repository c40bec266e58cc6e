"""Each figure of a detection run, for scores whose answer is worked out on paper."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scored import facts, flagged, made_up_run, metrics_of, official_figures

from ictal.config.schema import Config
from ictal.inference.decision import Decision
from ictal.inference.events import form_events
from ictal.metrics.counts import Counts
from ictal.metrics.events import onset_delays
from ictal.metrics.statistics import mean_interval, pooled_rate_interval, pooled_sensitivity_interval
from ictal.metrics.summary import summarise
from ictal.reporting.run_summary import format_run
from ictal.reporting.run_tables import event_notes, groups_table
from ictal.runs.mistakes import Mistake, worst_mistakes

# P1 has two files whose times are unknown, P2 one, and H has no seizure.
SEIZURES = [(100, 140), (1000, 1005), (2000, 2090)]
WARD = [
    (
        facts("a", 3600, SEIZURES, "P1", 0, source="clinic", seizure_types=["focal", "focal", "tonic"]),
        np.maximum(flagged(3600, (110, 150), (1080, 1090), (2100, 2110)), flagged(3600, (3000, 3020), score=0.95)),
    ),
    (facts("b", 1800, [], "P1", 1, source="clinic"), flagged(1800, (20, 30), score=0.6)),
    (facts("c", 1800, [(500, 520)], "P2", 2, source="clinic", seizure_types=["focal"]), flagged(1800, (450, 530))),
    (facts("d", 7200, [], "H", 3, source="school"), flagged(7200, (0, 400), score=0.55)),
]
PEOPLE = [Counts(3, 2, 3, 5400), Counts(1, 1, 0, 1800), Counts(0, 0, 2, 7200)]


@pytest.fixture
def metrics():
    return metrics_of(made_up_run(WARD))


def some_of(figures, expected):
    return {key: figures[key] for key in expected} == pytest.approx(expected)


def test_szcores_means_over_people(metrics):
    # Rates of 48, 0 and 24 a day. F1 is 4/8, 1 and 0.
    expected = {"sensitivity": 5 / 6, "precision": 1.4 / 3, "f1": 0.5, "fpRate": 24, "fpRate_std": math.sqrt(384)}
    assert some_of(metrics["szcore"], expected)
    named = {"event_sensitivity": 5 / 6, "event_precision": 1.4 / 3, "event_f1": 0.5, "false_alarms_per_day": 24}
    assert some_of(metrics["mean"], named | {"onset_delay_s": (55 - 30) / 2})
    assert metrics["interval"]["false_alarms_per_day"] == list(mean_interval(PEOPLE, "false_alarms_per_day"))
    assert metrics["interval"]["event_sensitivity"] == list(mean_interval(PEOPLE, "sensitivity"))


def test_everyone_together(metrics):
    pooled = {"event_sensitivity": 0.75, "event_precision": 3 / 8, "event_f1": 0.5, "false_alarms_per_day": 30}
    assert some_of(metrics["pooled"], pooled | {"onset_delay_s": 80 / 3})
    assert metrics["counts"] == {"true": 4, "hit": 3, "false": 5, "seconds": 14400, "delay_s": 10 + 100 - 30}
    events = {"people": 3, "people_with_seizures": 2, "seizures": 4, "found": 3, "share_found": 0.75, "hours": 4}
    events |= {"false_alarms": 5, "false_alarms_per_day": 30, "unscored_hours": 0}
    events |= {"postictal_false_alarms": 1, "maybe_postictal_false_alarms": 1, "time_in_alarm": 570 / 14400}
    assert some_of(metrics["events"], events | {"seizure_free_time_in_alarm": (570 - 50) / (14400 - 160)})
    assert metrics["events"]["false_alarms_interval"] == list(pooled_rate_interval(PEOPLE))
    assert metrics["events"]["share_found_interval"] == list(pooled_sensitivity_interval(PEOPLE))
    assert metrics["background_hours"] == pytest.approx((14400 - 160) / 3600)


def test_patients_own_eeg_is_told_from_other_peoples(metrics):
    events = metrics["events"]
    assert some_of(events["patients"], {"people": 2, "false_alarms": 3, "hours": 2, "false_alarms_per_day": 36})
    assert some_of(events["others"], {"people": 1, "false_alarms": 2, "hours": 2, "false_alarms_per_day": 24})
    assert events["per_source"] == {"clinic": events["patients"], "school": events["others"]}
    assert events["per_patient"]["P1"] == {"seizures": 3, "found": 2, "false_alarms": 3, "seconds": 5400}
    assert some_of(metrics["per_patient"]["P1"], {"event_f1": 0.5, "false_alarms_per_day": 48, "windows": 540})


def test_a_row_for_each_seizure(metrics):
    table = made_up_run(WARD).scorer.seizures_table()
    assert list(table)[:8] == [
        "patient",
        "recording",
        "onset_s",
        "duration_s",
        "type",
        "found",
        "delay_s",
        "peak_score",
    ]
    assert table.astype(object).fillna("").to_numpy()[:, :8].tolist() == [
        ["P1", "a", 100, 40, "focal", True, 10, 0.9],
        ["P1", "a", 1000, 5, "focal", False, "", 0.1],
        ["P1", "a", 2000, 90, "tonic", True, 100, 0.1],
        ["P2", "c", 500, 20, "focal", True, -30, 0.9],
    ]
    by_duration = {name: (own["found"], own["seizures"]) for name, own in metrics["events"]["by_duration"].items()}
    assert by_duration == {"under 10 s": (0, 1), "10 to 30 s": (1, 1), "30 to 60 s": (1, 1), "1 to 5 min": (1, 1)}
    assert metrics["events"]["by_type"]["focal"] == {"seizures": 3, "found": 2, "patients": 2, "median_delay_s": -10}


def test_close_seizures_are_one_to_szcore_and_two_rows():
    run = made_up_run([(facts("a", 1000, [(100, 110), (190, 200)]), flagged(1000, (100, 110)))])
    metrics = metrics_of(run)
    assert run.scorer.seizures_table()[["type", "found"]].to_numpy().tolist() == [
        ["seizure", True],
        ["seizure", False],
    ]
    assert (metrics["events"]["seizures"], list(metrics["events"]["by_duration"])) == (1, ["10 to 30 s"])


def test_a_row_for_each_alarm():
    table = made_up_run(WARD).scorer.alarms_table()
    assert list(table) == ["patient", "recording", "onset_s", "duration_s", "is_true", "postictal", "peak_score"]
    assert table.to_numpy().tolist() == [
        ["P1", "a", 110, 40, True, False, 0.9],
        ["P1", "a", 1080, 10, False, True, 0.9],
        ["P1", "a", 2100, 10, True, False, 0.9],
        ["P1", "a", 3000, 20, False, False, 0.95],
        ["P1", "b", 20, 10, False, False, 0.6],
        ["P2", "c", 450, 80, True, False, 0.9],
        ["H", "d", 0, 300, False, False, 0.55],
        ["H", "d", 300, 100, False, False, 0.55],
    ]


def test_the_worst_mistakes_come_from_each_patient_in_turn():
    (counter,) = made_up_run(WARD).scorer.counters
    assert worst_mistakes(counter, 3) == [
        Mistake("false alarm", "a", 3000, 3020, 0.95, 3005),
        Mistake("false alarm", "d", 0, 300, 0.55, 5),
        Mistake("false alarm", "a", 1080, 1090, 0.9, 1085),
        Mistake("miss", "a", 1000, 1005, 0.1, 1005),
    ]


def test_the_answer_is_of_means_and_the_details_say_whose_hours_they_pool(metrics):
    text = " ".join(format_run(metrics).split())
    for part in (
        "3 subjects, 4 seizures, 4 h mean over subjects",
        "event sensitivity 0.83 ",
        "event precision 0.47 ",
        "event F1 0.50 ",
        "false alarms per 24 h 24 ",
    ):
        assert part in text
    assert "understated" not in text and "not be scored" not in text
    details = " ".join([*str(groups_table(metrics)).split(), *event_notes(metrics)])
    for part in (
        "all 3 3 of 4 5 in 4 h 30 (",
        "with seizures 2 3 of 4 3 in 2 h 36 (",
        "without seizures 1 2 in 2 h 24 (",
        "4.0 % with seizures",
        "Post-ictal: 1 of the false alarms",
    ):
        assert part in details


def test_an_alarm_that_never_stops_in_files_without_a_clock():
    """Forty files of 5 min, of which eight have a seizure."""
    files = [facts(f"{n}", 300, [(100, 140)] * (n % 5 == 0), f"P{n // 10}", n) for n in range(40)]
    metrics = metrics_of(made_up_run([(about, np.ones(30)) for about in files]))
    assert some_of(metrics["szcore"], {"sensitivity": 1, "precision": 0.2, "fpRate": 230.4})
    assert metrics["events"]["time_in_alarm"] == 1 and "100 % of the seizure-free time" in str(metrics["limits"])
    assert re.search(r"false alarms per 24 h +230 ", format_run(metrics))


def test_alarms_that_run_into_seizures_are_pointed_out():
    files = [(facts(f"{n}", 600, [(100, 140)], timeline=n), flagged(600, (20, 140))) for n in range(2)]
    assert "Background EEG alone holds 2 alarms" in str(metrics_of(made_up_run(files))["limits"])
    assert "understated" not in str(metrics_of(made_up_run(files[:1]))["limits"])


def test_time_without_windows_is_in_the_evaluators_rate_alone_and_its_seizures_are_missed():
    half = (facts("a", 7200), flagged(3600, (0, 10)))
    too_short = (facts("b", 4, [(1, 3)], "a", 1), np.zeros(0))
    metrics = metrics_of(made_up_run([half, too_short]))
    assert some_of(metrics["events"], {"hours": 1, "unscored_hours": 3604 / 3600, "seizures": 1, "found": 0})
    assert (metrics["mean"]["false_alarms_per_day"], metrics["szcore"]["fpRate"]) == pytest.approx((24, 86400 / 7204))
    assert "1 h could not be scored" in format_run(metrics)


@pytest.mark.parametrize("refit", [True, False])
def test_a_run_says_when_it_keeps_an_inner_folds_model(refit):
    decision = Decision(step_s=10, chosen_by="a false-alarm budget", false_alarms_per_day=8)
    run = made_up_run(WARD, config=Config(split={"refit": refit}), decision=decision)
    assert ("last inner fold's" in str(metrics_of(run)["limits"])) == (not refit)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_szcore_is_what_the_official_evaluator_gives(seed):
    rng, recordings, files = np.random.default_rng(seed), [], []
    decision = Decision(step_s=10, merge_gap_s=10, threshold=rng.uniform(0.7, 1))
    for number in range(6):
        duration_s = rng.uniform(20, 900)
        seizures = np.sort(rng.uniform(0, duration_s, 2 * rng.integers(3))).reshape(-1, 2).tolist()
        about = facts(f"{number}", duration_s, seizures, f"P{rng.integers(3)}", number)
        starts = np.arange(int(duration_s // 10)) * 10.0
        scores = rng.random(len(starts))
        recordings.append((about, scores))
        files.append((about.patient, seizures, form_events(starts, starts + 10, scores, decision), duration_s))
    ours = summarise(made_up_run(recordings, decision=decision))["szcore"]
    assert ours == pytest.approx(official_figures(files), nan_ok=True)


@pytest.mark.parametrize(("seizure", "missed_there"), [((990, 1010), 1), ((989, 1009), 0), ((100, 140), 0)])
def test_a_miss_is_put_down_to_unscored_time_if_half_of_it_lies_there(seizure, missed_there):
    run = made_up_run([(facts("a", 2000, [seizure]), flagged(1000))])
    assert summarise(run)["events"]["missed_in_unscored_time"] == missed_there


def test_a_recording_without_one_scored_window_counts():
    run = made_up_run([(facts("a", 1000), flagged(1000)), (facts("b", 500, [(10, 50)]), np.zeros(0))])
    run.unscored = pd.DataFrame([["b", "b", 0, 500, 0, "flat"]], columns=run.unscored.columns)
    events = summarise(run)["events"]
    assert some_of(events, {"people": 2, "seizures": 1, "missed_in_unscored_time": 1, "unscored_hours": 500 / 3600})
    assert math.isnan(events["by_type"]["seizure"]["median_delay_s"])
    assert worst_mistakes(run.scorer.counters[0], 1) == [Mistake("miss", "b", 10, 50, 0, 10)]


def test_files_that_were_not_tested_do_not_count():
    untested = [facts("long", 100, [(1, 3)], "a", 1), facts("short", 4, [(1, 3)], "other", 2)]
    run = made_up_run([(facts("a", 1000), flagged(1000)), *((about, np.zeros(0)) for about in untested)])
    assert some_of(summarise(run)["events"], {"people": 1, "seizures": 0, "unscored_hours": 0})


def test_a_later_part_of_a_recording_answers_for_its_own_time():
    run = made_up_run([(facts("a", 2000, [(100, 140), (700, 740)]), flagged(1000))], "time")
    run.predictions = run.predictions[50:]
    assert some_of(summarise(run)["events"], {"seizures": 1, "hours": 500 / 3600, "unscored_hours": 0})


@pytest.mark.parametrize(("start_s", "postictal"), [(210, 1), (250, 1), (260, 0)])
def test_an_alarm_is_postictal_by_its_start(start_s, postictal):
    run = made_up_run([(facts("a", 1000, [(100, 140)]), flagged(1000, (start_s, 400)))])
    assert summarise(run)["events"]["postictal_false_alarms"] == postictal


def test_a_seizure_under_a_second_has_a_duration_too():
    run = made_up_run([(facts("a", 100, [(10.6, 11.2)]), flagged(100, (0, 10)))])
    assert list(summarise(run)["events"]["by_duration"]) == ["under 10 s"]


def test_the_first_window_can_be_the_worst_and_patients_take_turns():
    tops = {"a": 0.9, "b": 0.8}
    thrice = [
        (facts(name, 700), flagged(700, (0, 10), (200, 210), (400, 410), score=top)) for name, top in tops.items()
    ]
    mistakes = worst_mistakes(made_up_run(thrice).scorer.counters[0], 6)
    assert [(own.recording, own.peak) for own in mistakes] == list(tops.items()) * 3


def test_no_more_than_all_time_is_in_alarm():
    assert summarise(made_up_run([(facts("a", 99.5), np.ones(10))]))["events"]["time_in_alarm"] == 1


def test_a_detection_within_one_second_gives_no_delay():
    assert onset_delays(np.array([[100, 140]]), np.array([[90.2, 90.8], [110, 120]])).tolist() == [10]


@pytest.mark.parametrize(("start_s", "maybe"), [(0, 1), (119, 1), (120, 0)])
def test_the_first_two_minutes_of_a_patients_untimed_file_may_be_postictal(start_s, maybe):
    run = made_up_run([(facts("a", 10, [(0, 5)], "p", 0), flagged(10)), (facts("b", 600, [], "p", 1), np.ones(1))])
    run.predictions.loc[1, ["start_s", "end_s"]] = [start_s, start_s + 10]
    assert summarise(run)["events"]["maybe_postictal_false_alarms"] == maybe
