import numpy as np
import pytest
from scipy.special import expit, logit
from scored import event_scorer, flagged, scored

from ictal.inference.curve import Curve, TargetRate
from ictal.metrics.counts import Counts


def total(scorer, threshold, strict=False):
    return Counts.total(scorer.counts(threshold, strict).values())


def test_a_curve_worked_out_on_paper():
    """Two hours: seizures that peak at 0.9 and 0.6, a post-ictal alarm at 0.8, and an ordinary one at 0.7."""
    scores = np.zeros(720)
    scores[[10, 22, 300, 500]] = [0.9, 0.8, 0.7, 0.6]
    curve = event_scorer([scored(scores, [(100, 140), (5000, 5040)])]).curve()
    assert (curve.hours, curve.seizures, curve.thresholds[:4]) == (2, 2, [0.9, 0.8, 0.7, 0.6])
    assert curve.false_alarms_per_day[:4] == [0, 12, 24, 24]
    assert curve.sensitivity[:4] == [0.5, 0.5, 0.5, 1]
    assert curve.hours == TargetRate(12).hours_needed(None) == 2


def test_alarms_that_run_together_do_not_lower_the_curve():
    scores = flagged(3600, (100, 110), (220, 230), score=0.9)
    scores[16] = 0.5  # joins the two
    curve = event_scorer([scored(scores)]).curve()
    assert curve.thresholds[:2] == [0.9, 0.5] and curve.false_alarms_per_day[:2] == [48, 48]


def curve_of(logits, hours=24):
    """One more alarm at each of the falling `logits`."""
    rates = (np.arange(len(logits)) + 1) * 24 / hours
    return Curve(
        hours=hours,
        seizures=0,
        thresholds=expit(logits).tolist(),
        false_alarms_per_day=rates.tolist(),
        sensitivity=[None] * len(logits),
    )


def test_the_threshold_keeps_within_both_the_count_and_the_fitted_tail():
    # Four alarms above the fifth by 10 logits in all. For 2 of 5 to be left: 10 x (2.5^(1/4) - 1) = 2.57 above it.
    assert logit(curve_of([4, 3, 2, 1, 0]).threshold_for(TargetRate(2))) == pytest.approx(2.574, abs=1e-3)
    assert logit(curve_of([5, 4, 3, 2, 1], hours=12).threshold_for(TargetRate(4))) == pytest.approx(3.574, abs=1e-3)
    # Here the tail would allow 3.1, which three alarms pass.
    bunched = curve_of([4.02, 4.01, 4, 0.01, 0])
    assert expit(4) < bunched.threshold_for(TargetRate(2)) < expit(4) + 1e-6
    assert bunched.threshold_for(TargetRate(2.99)) == bunched.threshold_for(TargetRate(2))


def test_a_budget_beyond_the_tail_takes_the_last_point_within_it():
    curve = curve_of(np.linspace(5, -5, 41))
    assert (
        curve.threshold_for(TargetRate(15)) == curve.thresholds[14]
        and curve.threshold_for(TargetRate(30)) == curve.thresholds[29]
    )
    assert curve.threshold_for(TargetRate(41)) == curve.threshold_for(TargetRate(500)) == curve.thresholds[-1]


def test_only_the_highest_alarms_shape_the_tail():
    top = np.linspace(8, 0.5, 16)
    expected = 0.5 + (top[:15] - 0.5).sum() * (16 ** (1 / 15) - 1)
    assert logit(curve_of([*top, -9, -10]).threshold_for(TargetRate(1))) == pytest.approx(expected)


def test_no_threshold_passes_one():
    assert curve_of([40, 40, 40]).threshold_for(TargetRate(1)) == 1


@pytest.mark.slow
@pytest.mark.parametrize("budget", [8, 40, 300])
def test_a_threshold_keeps_its_budget_on_other_hours(budget):
    """On average over cohorts of 6 h, and without giving away more than a factor of three."""
    rng = np.random.default_rng(0)

    def cohort(hours):
        return event_scorer([scored(expit(rng.gumbel(-5, 0.7, 360))) for _ in range(hours)])

    elsewhere, rates = cohort(200), []
    for own in map(cohort, [6] * 12):
        threshold = own.curve().threshold_for(TargetRate(budget))
        assert total(own, threshold).false_alarms * 4 <= budget
        rates.append(total(elsewhere, threshold).false_alarms * 24 / 200)
    assert budget / 3 < np.mean(rates) < budget * 1.2


@pytest.mark.parametrize("onset", [20, 130, 240])
def test_an_alarm_that_never_stops_cannot_hide_behind_seizures(onset):
    """In clips of 5 minutes around seizures, SzCORE counts no false alarm for a detector that flags everything."""
    rng, clips = np.random.default_rng(onset), []
    for number in range(100):
        scores = expit(rng.gumbel(-3, 0.7, 30))
        scores[onset // 10 + 1] = 0.999 if number else 0.001
        clips.append(scored(scores, [(onset, onset + 40)]))
    scorer = event_scorer(clips)
    assert total(scorer, 0).false_alarms == 0 and total(scorer, 0, strict=True).false_alarms >= 100
    counts = total(scorer, scorer.curve().threshold_for(TargetRate(24)), strict=True)
    assert counts.false_alarms_per_day <= 24 and counts.time_in_alarm < 0.05 and counts.detected >= 99


def test_the_tail_needs_more_alarms_than_the_budget_allows():
    assert curve_of([9, 1, 0]).threshold_for(TargetRate(2)) == pytest.approx(expit(0), abs=1e-6)
    assert logit(curve_of([9, 1, 0]).threshold_for(TargetRate(1.5))) == pytest.approx(10 * (2**0.5 - 1))


def test_one_certain_false_alarm_does_not_silence_the_detector():
    assert logit(curve_of([40, 1, 0]).threshold_for(TargetRate(1))) == pytest.approx(
        (logit(1 - 1e-7) + 1) * (3**0.5 - 1)
    )
