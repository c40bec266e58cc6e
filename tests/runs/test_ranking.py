"""A comparison's verdict, and the time and the seizures on which it rests."""

import itertools
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import ttest_rel
from scored import facts, flagged, made_up_run, metrics_of

from ictal.config.schema import Config
from ictal.inference.decision import Decision
from ictal.metrics.registry import AT_EQUAL_RATE
from ictal.reporting.comparison import format_comparison, trade_off_plot, verdict
from ictal.reporting.paper import publish_comparison
from ictal.runs.comparison import CellRun
from ictal.runs.comparison_table import Comparison
from ictal.runs.scope import common_scope, exceeds, limited_to, scope_of
from ictal.splits.kinds import SPLITS

SEIZURES = [(600, 660), (1600, 1660)]
PREDICTOR = Config(
    task={"name": "prediction", "preictal_s": 400, "horizon_s": 100, "postictal_s": 300},
    windows={"length_s": 10},
    alarms={"windows": 1},
)


def detector(n_missed, split="pid"):
    """Of eight patients, the first `n_missed` have their first seizure missed."""
    files = [
        (facts(f"p{at}", 2000, SEIZURES, timeline=at), flagged(2000, *SEIZURES[at < n_missed :])) for at in range(8)
    ]
    return metrics_of(made_up_run(files, split))


@pytest.fixture(scope="module")
def missing():
    return {n_missed: detector(n_missed) for n_missed in (0, 1, 7, 8)}


def compared(*runs):
    """Compare pairs of a cell and its metrics."""
    members = [CellRun(cell, SimpleNamespace(path=Path("run")), metrics, "task", None) for cell, metrics in runs]
    return Comparison(members, [], [])


def test_the_verdict_holds_the_best_against_the_runner_up_in_any_order(missing):
    runs = [({"run": f"misses-{n_missed}"}, missing[n_missed]) for n_missed in (0, 7, 8)]
    (said,) = {verdict(compared(*order).rankings[0]) for order in itertools.permutations(runs)}
    assert said.startswith("misses-0 is better than the runner-up, misses-7.")
    assert "+0.44 (0.31 to 0.50), p = 0.031 over 8 subjects" in said  # 2 comparisons, times 2 / 2 ** 7


def test_a_small_lead_is_no_verdict(missing):
    said = verdict(compared(({"run": "/runs/b"}, missing[1]), ({"run": "/runs/a"}, missing[0])).rankings[0])
    assert said.startswith("a ranks first, but is not distinguishable from b.") and "p = 1 over" in said


def test_one_outlier_does_not_make_a_run_better(missing):
    def run(name, values):
        per_patient = {f"p{at}": {AT_EQUAL_RATE: value} for at, value in enumerate(values)}
        mean = missing[0]["mean"] | {AT_EQUAL_RATE: np.mean(values)}
        return {"run": name}, missing[0] | {"per_patient": per_patient, "mean": mean}

    (ranking,) = compared(run("steady", [0.2] + [0.9] * 19), run("lucky", [1.0] + [0.89] * 19)).rankings
    assert verdict(ranking).startswith("lucky ranks first by its mean, but the test over subjects favours steady.")


def test_the_ranked_sensitivity_has_the_interval_of_any_sensitivity(missing):
    intervals = missing[0]["interval"]
    assert intervals[AT_EQUAL_RATE] == intervals["event_sensitivity"] and intervals[AT_EQUAL_RATE][0] < 0.7


def test_the_terminal_says_why_a_higher_value_ranks_lower(missing):
    runs = [({"run": "pooled"}, detector(0, "recordings")), ({"run": "a"}, missing[1]), ({"run": "b"}, missing[8])]
    text = format_comparison(compared(*runs))
    assert "Caveat: pooled ranks lower, because it has an optimistic split." in text
    assert text.count("0.031") == 2  # the verdict's p, and the same in the table


@pytest.mark.parametrize(("p_of_worse", "first"), [(None, "better"), (0.01, "worse")])
def test_failing_chance_ranks_a_run_lower_only_beside_one_that_beats_it(missing, p_of_worse, first):
    def run(name, metrics, p_value):
        return {"run": name}, metrics | {"chance": metrics["chance"] | {"p_value": p_value}}

    (ranking,) = compared(run("better", missing[0], 0.06), run("worse", missing[8], p_of_worse)).rankings
    assert ranking.methods[0].name == first


def test_an_optimistic_split_never_wins(missing):
    (ranking,) = compared(({"run": "pooled"}, detector(0, "recordings")), ({"run": "new"}, missing[7])).rankings
    assert verdict(ranking).startswith("new ranks first, because pooled has an optimistic split.")


def test_without_seizures_the_fewest_false_alarms_win():
    def run(name, *alarms):
        files = [(facts(f"p{at}", 2000, timeline=at), flagged(2000, *alarms)) for at in range(6)]
        return {"run": name}, metrics_of(made_up_run(files))

    said = format_comparison(compared(run("a", (0, 10), (500, 510)), run("b", (0, 10))))
    assert "b is better than the runner-up, a. Difference in false alarms per 24 h: -43, p = 0.031" in said


def test_methods_are_compared_seed_by_seed_and_fit_one_screen(missing):
    n_missed = {"a": [0, 1, 0], "b": [7, 8, 8], **{f"c{at}": [8, 8, 8] for at in range(20)}}
    runs = [({"seed": seed, "model": name}, missing[n_missed[name][seed]]) for seed in range(3) for name in n_missed]
    comparison = compared(*(run for run in runs if run[0]["model"] in "ab"))
    (ranking,) = comparison.rankings
    ours, theirs = ([1 - count / 16 for count in n_missed[name]] for name in "ab")
    expected = ttest_rel(ours, theirs)
    assert ranking.metric.key == AT_EQUAL_RATE and "over 3 seeds" in verdict(ranking)
    assert ranking.difference(*ranking.methods)[1:] == pytest.approx((*expected.confidence_interval(), expected.pvalue))
    assert comparison.table["difference"].tolist() == pytest.approx([0, -7 / 16, 0, -7 / 16, 0, -8 / 16])

    text = format_comparison(compared(*runs[:22]))
    assert len(text.splitlines()) < 18 and len(text.split()) < 145 and "more in the report" in text


def test_a_caption_names_the_run_that_a_caveat_is_of(missing, tmp_path, monkeypatch):
    monkeypatch.setattr("ictal.reporting.paper.save_for_paper", lambda *_: None)
    monkeypatch.setattr("ictal.reporting.paper._save_roc_curves", lambda *_: None)
    deaf = missing[8] | {"chance": {"sensitivity": 0.5, "f1": 0.5, "p_value": 0.4}}
    publish_comparison(tmp_path, compared(({"run": "good"}, missing[0]), ({"run": "deaf"}, deaf)))
    of_seizures, _, of_windows = (tmp_path / "runs.tex").read_text().partition("Window metrics of each run")
    assert "deaf: This result is not distinguishable from chance." in of_seizures and "chance" not in of_windows
    assert "Seizure detection" in of_seizures and "Seizure detection" in of_windows


def test_any_runs_gravest_caveat_precedes_the_best_runs_lesser_ones(missing):
    best = missing[0] | {"limits": ["Slight.", "Slighter."]}
    text = format_comparison(compared(({"run": "a"}, best), ({"run": "b"}, missing[8] | {"limits": ["Grave."]})))
    assert "Caveat: b: Grave." in text and "Slighter" not in text


def test_a_runs_star_lies_at_the_means_of_its_table():
    noisy = facts("noisy", 600, [(100, 140)]), flagged(600, (100, 140), (400, 420))
    table = made_up_run([noisy, (facts("long", 7200, [(100, 140)], timeline=1), flagged(7200))])
    (member,) = compared(({"run": "a"}, metrics_of(table))).members
    comparison = Comparison([member._replace(curve=table.event_scorer.mean_trade_off())], [], [])
    (axes,) = trade_off_plot(comparison).draw().axes
    assert axes.collections[0].get_offsets().tolist() == [[72, 0.5]]  # pooled, the rate would be 11
    assert [72, 0.5] in axes.lines[0].get_xydata().tolist()


def from_time(table, first_s):
    """Return a table as a personalised split leaves it, which does not test the first seconds."""
    return replace(table, predictions=table.predictions.query("start_s >= @first_s"), split=SPLITS["time"])


def test_a_model_equals_itself_on_what_both_runs_tested():
    scores = flagged(2000, (200, 220), (1200, 1220), SEIZURES[1])
    whole = made_up_run([(facts("a", 2000, SEIZURES), scores), (facts("b", 900, timeline=1), flagged(900, (0, 20)))])
    later = from_time(whole, 1000)
    common = common_scope([scope_of(whole), scope_of(later)])
    assert exceeds(scope_of(whole), common) and not exceeds(scope_of(later), common)
    limited = limited_to(whole, common)
    assert limited.scorer.counts() == later.scorer.counts() and limited.scorer.counts()["a"][:4] == (1, 1, 1, 1000)
    assert metrics_of(limited)["mean"] == metrics_of(later)["mean"]


def test_predictors_count_the_same_seizures():
    """Only the quick alarm rule has enough EEG before the first seizure."""
    files = [(facts("a", 3000, [(150, 200), (2000, 2050)]), np.zeros(300))]
    slow = PREDICTOR.model_copy(update={"alarms": PREDICTOR.alarms.model_copy(update={"windows": 30})})
    tables = [made_up_run(files, "pip", config, Decision.unfitted(config)) for config in (PREDICTOR, slow)]
    assert [table.scorer.counts()["a"].seizures for table in tables] == [2, 1]
    common = common_scope([scope_of(table) for table in tables])
    assert [limited_to(table, common).scorer.counts()["a"].seizures for table in tables] == [1, 1]
