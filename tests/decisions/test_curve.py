import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from scipy.stats import chi2

from ictal.decisions.curve import Curve, poisson_interval
from ictal.decisions.decision import Decision
from ictal.decisions.events import form_events
from ictal.decisions.szcore import count_events
from ictal.decisions.tally import Stretch, Tally
from ictal.formats.source import Event
from ictal.recordings.facts import RecordingFacts, postictal_spans


def facts(name, seconds, seizures=(), patient=None, timeline=0, offset_s=0):
    about = {"duration_s": seconds, "recorded_s": seconds, "timeline": timeline, "offset_s": offset_s}
    return RecordingFacts(name=name, patient=patient or name, seizures=list(seizures), **about)


def stretch(scores, seizures=(), postictal=(), name="a"):
    starts = np.arange(len(scores)) * 10.0
    about = facts(name, 10 * len(scores), seizures)
    return Stretch(about, (0, about.duration_s), list(postictal), starts, starts + 10, np.array(scores, float))


@given(st.integers(0, 10**6), st.sampled_from([0, 10, 120]), st.sampled_from([0, 25]), st.floats(0.3, 0.999))
def test_the_tally_counts_as_timescoring_does(seed, merge_gap_s, min_duration_s, threshold):
    rng, stretches, counts = np.random.default_rng(seed), [], []
    decision = Decision(step_s=10, threshold=threshold, merge_gap_s=merge_gap_s, min_duration_s=min_duration_s)
    for _ in range(3):
        edges = np.sort(rng.choice(3000, 2 * rng.integers(4), replace=False)).reshape(-1, 2).tolist()
        own = stretch(rng.random(300) ** rng.uniform(0.5, 4), edges)
        found = form_events(own.starts, own.ends, own.scores, decision)
        stretches.append(own)
        counts.append(count_events([Event(*edge) for edge in edges], found, 3000))
    outcome = Tally(stretches, decision).at(threshold)
    ours = (len(outcome.found), outcome.found.sum(), len(outcome.false))
    assert ours == tuple(sum(own[key] for own in counts) for key in ("true", "hit", "false"))


def test_postictal_alarms_and_hours_are_kept_apart():
    scores = np.zeros(100)
    scores[[22, 60]] = 1  # 80 s after the seizure, and long after
    tally = Tally([stretch(scores, [(100, 140)], [(140, 260)])], Decision(step_s=10))
    assert tally.at(0.5).is_postictal.tolist() == [True, False] and not tally.at(0.5).found.any()
    assert (tally.hours * 3600, tally.postictal_hours * 3600) == pytest.approx((840, 120))
    assert Curve.of(tally).false_alarms_per_day[0] == pytest.approx(86400 / 840)


def test_a_file_may_be_postictal_unless_its_time_says_otherwise():
    timed = [facts("a", 100, [(10, 50)], "p"), facts("b", 100, [], "p", 0, 110), facts("c", 100, [], "p", 0, 500)]
    untimed = [facts("d", 100, [(10, 50)], "q", 1), facts("e", 100, [], "q", 2), facts("f", 100, [], "r", 3)]
    expected = {"a": [(50, 170)], "b": [(-60, 60)], "c": [], "d": [(50, 170)], "e": [(0, 120)], "f": []}
    assert postictal_spans(timed + untimed) == expected


@pytest.mark.parametrize("budget", [8, 40, 300])
def test_a_threshold_keeps_its_budget_on_other_hours(budget):
    """On average over cohorts of 6 h, and without giving away more than a factor of three."""
    rng, decision = np.random.default_rng(0), Decision(step_s=10)

    def tally(hours):
        return Tally([stretch(expit(rng.gumbel(-5, 0.7, 360))) for _ in range(hours)], decision)

    elsewhere, rates = tally(200), []
    for own in map(tally, [6] * 12):
        threshold = Curve.of(own).threshold_for(budget)
        assert len(own.at(threshold).false) * 4 <= budget
        rates.append(len(elsewhere.at(threshold).false) * 24 / 200)
    assert budget / 3 < np.mean(rates) < budget * 1.2


@pytest.mark.parametrize("count", [0, 1, 7, 200])
def test_the_interval_is_garwoods(count):
    expected = (chi2.ppf(0.025, 2 * count) / 2 if count else 0, chi2.ppf(0.975, 2 * count + 2) / 2)
    assert poisson_interval(count, 12) == pytest.approx(2 * np.array(expected))


@pytest.mark.parametrize("onset", [20, 130, 240])
def test_an_alarm_that_never_stops_cannot_hide_behind_seizures(onset):
    """In clips of 5 minutes around seizures, SzCORE counts no false alarm for a detector that flags everything."""
    rng, seizure, clips = np.random.default_rng(onset), (onset, onset + 40), []
    for number in range(200):
        scores = expit(rng.gumbel(-3, 0.7, 30))
        scores[onset // 10 + 1] = 0.999 if number else 0.001
        clips.append(stretch(scores, [seizure], [(seizure[1], seizure[1] + 120)]))
    tally = Tally(clips, Decision(step_s=10))
    assert len(tally.at(0).false) == 0 and tally.at(0).ordinary_alarms >= 200
    threshold = Curve.of(tally).threshold_for(24)
    assert tally.at(threshold).ordinary_alarms <= tally.hours and (tally.scores >= threshold).mean() < 0.05
    assert tally.at(threshold).found.sum() >= 199


def test_an_alarm_is_ordinary_only_where_it_leaves_a_seizures_surroundings():
    def counted(first, stop):
        scores = np.zeros(100)
        scores[first:stop] = 1
        return Tally([stretch(scores, [(300, 340)], [(340, 460)])], Decision(step_s=10)).at(0.5).ordinary_alarms

    assert [counted(27, 46), counted(26, 46), counted(27, 47), counted(26, 47)] == [0, 1, 1, 2]
