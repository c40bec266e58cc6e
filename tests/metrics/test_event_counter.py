from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scored import event_scorer, facts, flagged, official_counts, scored

from ictal.data.info import Postictal, postictal_spans
from ictal.inference.coverage import find_unscored
from ictal.inference.decision import Decision
from ictal.inference.events import form_events
from ictal.metrics import scores as table
from ictal.metrics.counts import Counts, ScoredRecording, mean_over_patients
from ictal.metrics.events import EventScorer
from ictal.metrics.szcore import EventCounter
from ictal.splits.kinds import SPLITS
from ictal.utils.spans import as_spans

EVERY_10_S = Decision(step_s=10)


@given(st.integers(0, 10**6), st.sampled_from([5, 10, 20]), st.sampled_from([0, 10, 120]), st.sampled_from([0, 20, 25]))
def test_it_counts_what_detect_would_write_as_timescoring_does(seed, step_s, merge_gap_s, min_duration_s):
    rng = np.random.default_rng(seed)
    threshold = rng.uniform(0.3, 0.999)
    decision = Decision(step_s=step_s, threshold=threshold, merge_gap_s=merge_gap_s, min_duration_s=min_duration_s)
    recordings, written, expected = [], [], {}
    for name in "abc":
        starts = np.cumsum(step_s + (rng.random(100) < 0.05) * 20.25)  # with gaps
        seizures = np.sort(rng.uniform(0, starts[-1], 2 * rng.integers(4))).reshape(-1, 2).tolist()
        own = scored(rng.random(100) ** rng.uniform(0.5, 4), seizures, name, starts)
        events = form_events(own.starts, own.ends, own.scores, decision)
        recordings.append(own)
        written += [event[:2] for event in events]
        expected[name] = official_counts(seizures, events, own.facts.duration_s)

    counter = EventCounter(recordings, decision)
    assert {name: counts[:3] for name, counts in zip("abc", counter.counts(), strict=True)} == expected
    detections = counter.detections
    in_own_time = detections - counter.offsets[counter.recording_of(detections), None]
    np.testing.assert_allclose(in_own_time, np.reshape(written, (-1, 2)))


def test_a_score_at_the_threshold_is_flagged():
    counter = EventCounter([scored([0.1, 0.5, 0.1])], EVERY_10_S)
    assert counter.detections.tolist() == counter.background_alarms(0.5).tolist() == [[10, 20]]
    assert counter.counts(0.50001)[0].in_alarm_s == 0


def test_no_event_reaches_from_one_recording_into_the_next():
    recordings = [scored(flagged(100, (90, 100)), name="a"), scored(flagged(100), [(0, 10)], name="b")]
    assert event_scorer(recordings).counts() == {"a": Counts(0, 0, 1, 100, 100, 10), "b": Counts(1, 0, 0, 100, 100, 0)}


def test_sensitivity_is_a_mean_over_patients():
    many = scored(flagged(900, (0, 10)), [(0, 10), (300, 310), (600, 610), (800, 810)], name="a")
    one = scored(flagged(100, (0, 10)), [(0, 10)], name="b")
    healthy = scored(flagged(100), name="c")
    assert mean_over_patients(event_scorer([many, one, healthy]).counts().values(), "sensitivity") == (1 / 4 + 1) / 2
    assert event_scorer([healthy]).curve().sensitivity == [None]


def test_hours_are_all_scored_time_and_background_hours_leave_out_seizures_and_what_follows():
    scorer = event_scorer([scored(flagged(1000), [(100, 140)]), scored([0, 0], name="b", starts=[0, 50])])
    (counter,) = scorer.counters
    assert counter.unscored_s.tolist() == [0, 40]
    assert (scorer.curve().hours, scorer.background_hours) == pytest.approx(
        (1020 / 3600, (1000 - 40 - 120 + 20) / 3600)
    )
    assert counter.recordings[0].seizure_free_s(10) == (840, 120)


def test_overlapping_and_skipping_windows_count_each_second_once():
    assert scored([0] * 3, starts=[0, 5, 10]).seizure_free_s(5) == (20, 0)
    assert scored([0] * 3, starts=[0, 30, 60]).seizure_free_s(30) == (70, 0)
    assert scored([0] * 3, starts=[0, 30, 60], step_s=30).unscored_s == 0


def test_unscored_spans_are_gaps_and_ends_of_a_second_or_more():
    starts = np.array([1, 11, 21.5, 50])
    spans = find_unscored(np.stack([starts, starts + 10], axis=1), [None] * 4, 10, (0, 63))
    assert [span[:2] for span in spans] == [(0, 1), (31.5, 50), (60, 63)]
    nothing = np.zeros(0)
    whole = find_unscored(np.zeros((0, 2)), [], 10, (0, 20.9))
    unseen = ScoredRecording(facts("a", 20.9), (0, 20.9), Postictal([], []), nothing, nothing, nothing, as_spans(whole))
    assert unseen.length_s == unseen.unscored_s == 20


def test_a_part_of_a_recording_answers_for_its_own_time_and_seizures():
    about, starts = facts("a", 1000, [(10, 20), (290, 320), (900, 950)]), np.arange(300.0, 500, 10)
    windows = np.stack([starts, starts + 10], axis=1)
    assert table.tested_span(about, windows, 10, SPLITS["pid"]) == (0, 1000)
    assert table.tested_span(about, windows + 495, 10, SPLITS["time"]) == (795, 1000)
    assert table.tested_span(about, windows + 490, 10, SPLITS["all"]) == (790, 990)
    part = ScoredRecording(about, (300, 500), Postictal([], []), starts, starts + 10, starts * 0, as_spans([]))
    assert part.seizures.tolist() == [[300, 320]] and part.length_s == 200


def test_a_file_may_be_postictal_unless_its_time_says_otherwise():
    timed = [facts("a", 100, [(10, 50)], "p"), facts("b", 100, [], "p", 0, 110), facts("c", 100, [], "p", 0, 500)]
    untimed = [facts("d", 100, [(10, 50)], "q", 1), facts("e", 100, [], "q", 2), facts("f", 100, [], "r", 3)]
    spans = postictal_spans(timed + untimed)
    known = {"a": [(50, 170)], "b": [(-60, 60)], "c": [], "d": [(50, 170)], "e": [], "f": []}
    assert {name: own.known for name, own in spans.items()} == known
    assert {name: own.possible for name, own in spans.items()} == known | {"e": [(0, 120)]}


@pytest.mark.parametrize(
    ("spans", "false", "strict"),
    [
        ([(270, 460)], 0, 0),  # from 30 s before the seizure to 120 s after it
        ([(260, 460)], 0, 1),
        ([(270, 470)], 0, 1),
        ([(260, 470)], 0, 2),
        ([(410, 420)], 1, 1),  # post-ictal
        ([(410, 420), (800, 810)], 2, 2),
    ],
)
def test_the_strict_count_has_false_alarms_and_those_that_leave_a_seizures_surroundings(spans, false, strict):
    counter = EventCounter([scored(flagged(1000, *spans), [(300, 340)])], EVERY_10_S)
    assert counter.counts()[0].false_alarms == false
    assert counter.counts(strict=True)[0].false_alarms == strict


def test_peaks_are_of_the_windows_that_overlap_a_span():
    counter = EventCounter([scored([0.9, 0.2, 0.4, 0.3, 0.8])], EVERY_10_S)
    peaks = counter.peaks(np.array([[10, 40], [9, 20], [30, 41], [60, 70]]))
    assert peaks == pytest.approx([0.4, 0.9, 0.8, np.nan], nan_ok=True)


def test_thresholds_are_the_peaks_of_background_and_seizures():
    scores = np.linspace(0.01, 0.02, 100)
    scores[[5, 6, 7, 28, 31, 42, 70]] = [0.3, 0.5, 0.4, 0.95, 0.9, 0.6, 0.7]
    counter = EventCounter([scored(scores, [(300, 340)])], EVERY_10_S)
    assert [at for at in EventScorer([counter]).thresholds() if at > 0.02] == [0.95, 0.7, 0.6, 0.5]


def test_of_many_peaks_the_highest_all_stay_and_the_rest_are_spread():
    scores = np.zeros(4000)
    scores[::2] = np.random.default_rng(0).permutation(np.arange(1, 2001) / 2000)
    thresholds = event_scorer([scored(scores)]).thresholds()
    assert thresholds[:100] * 2000 == pytest.approx(np.arange(2000, 1900, -1))
    assert 150 < len(thresholds) <= 161 and thresholds[-1] == 1 / 2000


def test_files_that_share_a_seizure_are_laid_end_to_end():
    middle = replace(scored(flagged(100), [(0, 100)], "b"), facts=facts("b", 100, [(0, 100)], continues="a"))
    last = replace(scored(flagged(100), [(0, 20)], "c"), facts=facts("c", 100, [(0, 20)], continues="b"))
    counter = EventCounter(
        [last, scored(flagged(100), name="z"), middle, scored(flagged(100), [(80, 100)])], EVERY_10_S
    )
    assert [own.facts.name for own in counter.recordings] == ["z", "a", "b", "c"]
    assert (counter.matching.seizures - counter.offsets[1]).tolist() == [[80, 220]]
    assert counter.recording_of(counter.matching.seizures).tolist() == [1]


def test_a_plateau_and_a_score_beside_a_seizure_are_thresholds():
    scores = np.linspace(0.01, 0.02, 100)
    scores[[10, 11, 26, 31]] = [0.5, 0.5, 0.4, 0.9]
    counter = EventCounter([scored(scores, [(300, 340)])], EVERY_10_S)
    assert [at for at in EventScorer([counter]).thresholds() if at > 0.02] == [0.9, 0.5, 0.4]


@pytest.mark.parametrize(("start_s", "thresholds"), [(100, [0.9, 0.5]), (99, [0.9])])
def test_a_lower_score_is_a_threshold_only_where_it_would_be_another_alarm(start_s, thresholds):
    assert event_scorer([scored([0.9, 0.5], starts=[0, start_s])]).thresholds().tolist() == thresholds


def test_of_many_seizures_the_weakest_and_the_strongest_are_thresholds():
    peaks = np.linspace(0.2, 0.9, 62).tolist()
    recordings = [scored([peak], [(0, 10)], f"{peak}") for peak in peaks]
    assert event_scorer(recordings).thresholds().tolist() == [peaks[-1], *peaks[::2][::-1]]


def test_a_window_is_background_by_its_middle():
    assert scored([0] * 3, [(4, 13)]).seizure_free_s(10) == (0, 20)


@pytest.mark.parametrize(("duration_s", "length_s"), [(0.4, 1), (19.996, 20), (19.994, 19)])
def test_a_length_is_as_an_events_file_gives_it(duration_s, length_s):
    assert replace(scored([0]), span=(0, duration_s)).length_s == length_s


def test_detections_are_rounded_as_an_events_file_has_them():
    assert EventCounter([scored([0.9], starts=[0.996])], EVERY_10_S).detections.tolist() == [[1, 11]]
