import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import beta, chi2

from ictal.metrics.counts import Counts
from ictal.metrics.requirements import answer_requirements
from ictal.metrics.statistics import mean_interval, poisson_interval, pooled_rate_interval, pooled_sensitivity_interval

HOUR = 3600


@pytest.mark.parametrize("count", [0, 1, 7, 200])
def test_one_persons_rate_has_the_exact_poisson_interval(count):
    expected = 2 * np.array([chi2.ppf(0.025, 2 * count) / 2 if count else 0, chi2.ppf(0.975, 2 * count + 2) / 2])
    alone = [Counts(false_alarms=count, seconds=12 * HOUR)]
    assert pooled_rate_interval(alone) == mean_interval(alone, "false_alarms_per_day") == pytest.approx(expected)


@pytest.mark.parametrize("found", [0, 4, 10])
def test_with_one_seizure_each_it_is_the_exact_binomial_interval(found):
    people = [Counts(1, int(number < found), 0, HOUR) for number in range(10)] + [Counts(0, 0, 0, HOUR)]
    low = beta.ppf(0.025, found, 11 - found) if found else 0
    high = beta.ppf(0.975, found + 1, 10 - found) if found < 10 else 1
    assert (
        pooled_sensitivity_interval(people)
        == mean_interval(people, "sensitivity")
        == pytest.approx((low, high), abs=0.015)
    )


def test_more_seizures_of_the_same_people_do_not_narrow_it():
    few, many = ([Counts(n, n * (number < 4), 0, HOUR) for number in range(10)] for n in (1, 50))
    assert pooled_sensitivity_interval(many) == pytest.approx(pooled_sensitivity_interval(few))


@pytest.mark.parametrize("n_people", [2, 10, 100])
def test_no_alarm_leaves_a_bound_above_poissons(n_people):
    people = [Counts(seconds=24 * HOUR / n_people)] * n_people
    expected = n_people * (40 ** (1 / n_people) - 1)  # one more alarm over the others' hours, both resampled
    for low, high in (pooled_rate_interval(people), mean_interval(people, "false_alarms_per_day")):
        assert low == 0 and high == pytest.approx(expected, rel=0.12)
    assert pooled_rate_interval(people)[1] >= -math.log(0.025)


def test_the_same_alarms_in_one_person_give_a_wider_interval():
    spread = [Counts(false_alarms=1, seconds=HOUR)] * 24
    bunched = [Counts(false_alarms=24, seconds=HOUR)] + [Counts(seconds=HOUR)] * 23
    assert pooled_rate_interval(spread) == poisson_interval(24, 24 * HOUR)
    weights = np.random.default_rng(1).exponential(size=(25, 20_000))  # the last is the made-up person's
    per_hour = (24 * weights[0] + 47 * weights[24]) / weights[:24].sum(axis=0)
    expected = (24 * 24 * beta.ppf(0.025, 1, 24), 24 * np.percentile(per_hour, 97.5))
    assert pooled_rate_interval(bunched) == pytest.approx(expected, rel=0.15)
    assert mean_interval(bunched, "false_alarms_per_day") == pytest.approx(pooled_rate_interval(bunched))


def test_too_few_people_give_none():
    one = [Counts(5, 3, 0, HOUR), Counts(0, 0, 0, 0)]
    assert np.isnan([pooled_sensitivity_interval(one), mean_interval(one, "f1"), pooled_rate_interval(one[1:])]).all()
    assert not np.isnan([pooled_sensitivity_interval(one * 2), mean_interval(one * 2, "f1")]).any()


@pytest.mark.slow
@pytest.mark.parametrize(("n_people", "shape"), [(20, 0.3), (60, 0.1)])
def test_rates_are_covered_where_alarms_cluster_in_people(n_people, shape):
    """Each person's own rate is gamma-distributed around 40 a day, so a few raise most of the alarms."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        hours = rng.uniform(1, 8, n_people)
        alarms = rng.poisson(rng.gamma(shape, 40 / shape, n_people) * hours / 24)
        people = [Counts(false_alarms=n, seconds=own * HOUR) for n, own in zip(alarms, hours, strict=True)]
        naive = poisson_interval(alarms.sum(), hours.sum() * HOUR)
        covered.append(
            [
                a <= 40 <= b
                for a, b in (pooled_rate_interval(people), mean_interval(people, "false_alarms_per_day"), naive)
            ]
        )
    pooled, mean, poisson = np.mean(covered, axis=0)
    assert min(pooled, mean) >= 0.92 and poisson < 0.6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("usual_days", "most_wrong"),
    [*(([1] * n_people, 25) for n_people in (2, 4, 6, 8)), ([0.15] * 7, 35), ([1] * 3 + [0.002] * 10, 25)],
    ids=["2", "4", "6", "8", "few-alarms", "mostly-clips"],
)
def test_few_patients_seldom_decide_a_rate_wrongly(usual_days, most_wrong, monkeypatch):
    """The true rate is the target, so either answer is wrong. `most_wrong` is the allowance in 1,000 trials."""
    monkeypatch.setattr("ictal.metrics.statistics._DRAWS", 500)
    monkeypatch.setattr("ictal.metrics.requirements._TIMES_THE_DATA", ())
    rng = np.random.default_rng(0)
    n_people = len(usual_days)
    answers = []
    for _ in range(1000):
        days = rng.uniform(0.5, 2, n_people) * usual_days
        alarms = rng.poisson(12 * rng.gamma(0.3, 1 / 0.3, n_people) * days)
        counts = {at: Counts(1, 1, alarms[at], days[at] * 24 * HOUR) for at in range(n_people)}
        scorer = SimpleNamespace(counts=counts.copy, chance={"p_value": 0.001})
        answers.append(answer_requirements({"false_alarms": 12}, scorer, is_conclusive=True)[0]["answer"])
    two_standard_errors = 10
    assert max(answers.count("met"), answers.count("not met")) <= most_wrong + two_standard_errors


def test_sensitivity_is_covered_where_misses_cluster_in_people():
    rng, covered = np.random.default_rng(0), []
    for _ in range(150):
        seizures = rng.geometric(0.15, 15)
        found = rng.binomial(seizures, rng.beta(0.8, 0.2, 15))
        people = [Counts(n, hits, 0, HOUR) for n, hits in zip(seizures, found, strict=True)]
        intervals = (mean_interval(people, "sensitivity"), pooled_sensitivity_interval(people))
        covered.append([[low <= 0.8 <= high, high - low] for low, high in intervals])
    coverage, width = np.mean(covered, axis=0).T
    assert coverage.min() >= 0.93 and width.max() < 0.5
