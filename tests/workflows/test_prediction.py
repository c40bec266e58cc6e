"""A predictor's budget, its tables and its page."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK_FEATURES, with_card
from scored import facts, made_up_run

import ictal
from ictal.config.schema import Config
from ictal.inference.curve import TargetRate
from ictal.inference.decision import Decision
from ictal.metrics.counts import Counts
from ictal.reporting.run_summary import format_run

TASK = {"task.name": "prediction", "task.preictal_s": 100, "task.horizon_s": 10, "task.postictal_s": 30}
TASK |= {"task.interictal_gap_s": 150, "alarms.windows": 3, "windows.length_s": 10, "windows.step_s": 10}
RULES = Config(
    task={"name": "prediction", "preictal_s": 400, "horizon_s": 100, "postictal_s": 600},
    windows={"length_s": 10},
    alarms={"windows": 1},
)


@pytest.fixture(scope="module")
def preictal(once):
    options = {"patients": 4, "recordings": 1, "duration_s": 900, "seizures": 1, "preictal_s": 120, "sfreq": 128}
    return once("preictal", lambda path: ictal.simulate(path, **options))


def test_lead_times_worked_out_on_paper():
    scores = np.zeros(1000)
    scores[[169, 494, 559, 799]] = 1  # alarms at 1,700, 4,950, 5,600 and 8,000 s
    about = facts("a", 10_000, [(2000, 2050), (5000, 5050), (5550, 5600)])
    scorer = made_up_run([(about, scores)], "pip", RULES, Decision.unfitted(RULES)).scorer
    seizures = scorer.seizures_table()
    assert seizures["found"].tolist() == [True, False, None] and seizures["left_out"][2] == "in a cluster"
    assert seizures["lead_s"].tolist() == pytest.approx([300, np.nan, np.nan], nan_ok=True)
    alarms = scorer.alarms_table()
    assert alarms["onset_s"].tolist() == [1700, 4950, 5600, 8000]
    assert alarms["is_true"].tolist() == [True, False, None, False] and alarms["lead_s"][0] == 300


@pytest.mark.slow
@pytest.mark.parametrize("budget", [TargetRate(6), TargetRate(time_in_warning=0.1)], ids=str)
def test_a_budget_holds_on_other_days_of_the_same_kind(budget):
    def scorer(seed):
        about = facts("a", 4 * 86_400, [(50_000, 50_060)])
        scores = np.random.default_rng(seed).beta(1, 8, 4 * 8640)
        return made_up_run([(about, scores)], "pip", RULES, Decision.unfitted(RULES)).scorer

    counts = Counts.total(scorer(1).counts(scorer(0).curve().threshold_for(budget)).values())
    if budget.time_in_warning:
        assert 0.04 < counts.time_in_alarm < 0.12
    else:
        assert 2 < counts.false_alarms_per_day < 8


def test_a_run_meets_its_budget_and_shows_what_the_rate_is_made_of(preictal, tmp_path):
    settings = TASK | QUICK_FEATURES | {"decision.false_alarms_per_day": 200}
    run = ictal.evaluate("bandpower", preictal, tmp_path, folds=2, overrides=settings)
    metrics = run.metrics
    assert {fold["decision"]["chosen_by"] for fold in metrics["folds"]} == {"a false-alarm budget"}
    seizures, alarms = (pd.read_csv(tmp_path / name) for name in ("seizures.csv", "alarms.csv"))
    assert seizures["found"].sum() == metrics["counts"]["hit"] > 0
    assert alarms["is_true"].eq(False).sum() == metrics["counts"]["false"]
    assert seizures["lead_s"].dropna().between(10, 110).all()
    assert metrics["warnings"]["median_lead_s"] == seizures["lead_s"].median()
    page = (tmp_path / "report.html").read_text()
    for part in ("horizon 10 s, occurrence period 100 s", "false alarms per h"):
        assert part in format_run(metrics) and part in page
    assert "A false alarm was possible in" in page and "SzCORE" not in page
    counts = metrics["counts"]
    assert page.count('class="eeg"') == counts["true"] - counts["hit"] + counts["false"]
    assert all(f"<figcaption>sim0{number}<" in page.partition("Warnings and seizures")[2] for number in range(1, 5))


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
@pytest.mark.parametrize("budget", [{"false_alarms": 100}, {"time_in_warning": 0.3}], ids=str)
def test_a_tuned_predictor_gives_detect_the_alarms_that_tune_counted(budget, models, preictal, tmp_path):
    stored = ictal.Detector(models["predictor"]).model.card
    rules = stored.decision.alarms.model_dump() | {"windows": 3, "horizon_s": 10, "occurrence_s": 100, "silence_s": 110}
    model = with_card(models["predictor"], tmp_path / "m.onnx", {"alarms": rules, "threshold": 0})
    result = ictal.tune(model, preictal, tmp_path / "tuned.onnx", **budget)
    after = result["after"]
    figure = "false_alarms_per_day" if "false_alarms" in budget else "time_in_alarm"
    assert after[figure] <= next(iter(budget.values())) < result["before"][figure]
    ictal.detect(preictal, tmp_path / "found", model=tmp_path / "tuned.onnx")
    counts = ictal.score(preictal, tmp_path / "found")["counts"]
    assert (counts["hit"], counts["false"]) == (after["found"], after["false_alarms"])
    if "false_alarms" in budget:
        assert ictal.Detector(tmp_path / "tuned.onnx", false_alarms=100).threshold == after["threshold"]
        assert ictal.Detector(tmp_path / "tuned.onnx", false_alarms=5000).threshold < after["threshold"]


def test_time_in_warning_is_no_detectors_budget(preictal, tmp_path, refused):
    words = ["tune", "starter", "--data", preictal, "--to", tmp_path / "m.onnx"]
    assert "is a detector" in refused(*words, "--time-in-warning", 0.1)
    assert "needs one target" in refused(*words)
