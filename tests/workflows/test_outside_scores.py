"""`evaluate --scores`: any detector's output becomes a whole run."""

import json

import numpy as np
import pandas as pd
import pytest

import ictal
from ictal.cli import main

pytestmark = pytest.mark.usefixtures("without_report")


def perfect_scores(cohort, step_s=1.0, length_s=1.0):
    """0.9 inside each labelled seizure, and 0.1 elsewhere."""
    parts = []
    for recording in ictal.read(cohort):
        starts = np.arange(0, recording.duration_s - length_s + 1e-6, step_s)
        scores = np.full(len(starts), 0.1)
        for seizure in recording.seizures:
            scores[(starts >= seizure.start_s) & (starts + length_s <= seizure.end_s)] = 0.9
        columns = {"recording": recording.name, "start_s": starts, "end_s": starts + length_s, "score": scores}
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="module")
def perfect(cohort):
    return perfect_scores(cohort)


def test_one_score_a_second_gives_a_whole_run(cohort, perfect, tmp_path, capsys):
    perfect.sample(frac=1, random_state=0).to_csv(tmp_path / "mine.csv")
    words = ["evaluate", "--scores", tmp_path / "mine.csv", "--data", cohort, "--out", tmp_path / "run"]
    assert main(list(map(str, words))) == 0
    assert "never saw" not in capsys.readouterr().out
    metrics = ictal.Run(tmp_path / "run").metrics
    n_seizures = sum(len(recording.seizures) for recording in ictal.read(cohort))
    assert [metrics["counts"][key] for key in ("true", "hit", "false")] == [n_seizures, n_seizures, 0]
    assert metrics["unscored_hours"] == {}
    assert any("training patients are unknown" in caveat for caveat in metrics["limits"])

    assert main([*map(str, words), "--threshold", "0.95", "--overwrite"]) == 0
    assert ictal.Run(tmp_path / "run").metrics["counts"]["hit"] == 0


def test_other_scores_never_reuse_a_run(cohort, perfect, tmp_path):
    ictal.evaluate(scores=perfect, data=cohort, out=tmp_path)
    ictal.evaluate(scores=perfect, data=cohort, out=tmp_path)
    with pytest.raises(ictal.IctalError, match="already holds a different run"):
        ictal.evaluate(scores=perfect.assign(score=1 - perfect["score"]), data=cohort, out=tmp_path)


def test_the_runs_config_repeats_it_and_trains_nothing(cohort, perfect, tmp_path, caplog):
    settings = {"split.test_patients": "sim02", "decision.threshold": 0.95}
    config = ictal.evaluate(scores=perfect, data=cohort, out=tmp_path, overrides=settings).path / "config.yaml"
    plan = ictal.evaluate(config, cohort, scores=perfect, dry_run=True)
    assert plan["patients"].startswith("sim02, from") and "from 0.95 up" in plan["scores"]
    assert "differs" not in caplog.text
    ictal.evaluate(config, min((cohort / "sub-sim02").rglob("*.edf")), scores=perfect[200:300], dry_run=True)
    assert "the data differs" in caplog.text
    with pytest.raises(ictal.IctalError, match="pass --scores"):
        ictal.evaluate(config, cohort, dry_run=True)


def test_what_cannot_apply_to_scores_is_refused(cohort, perfect):
    with pytest.raises(ictal.IctalError, match="needs a validation set"):
        ictal.evaluate(scores=perfect, data=cohort, dry_run=True, overrides={"decision.false_alarms_per_day": 3})
    with pytest.raises(ictal.IctalError, match="not ndarray"):
        ictal.evaluate(scores=perfect.to_numpy(), data=cohort, dry_run=True)


@pytest.mark.slow
def test_leaving_out_its_worst_patient_does_not_win_a_detector_the_comparison(cohort, perfect, tmp_path):
    is_hard = perfect["recording"].str.contains("sim04")
    scores = perfect.assign(score=perfect["score"].mask(is_hard, 0.1))
    tables = {"choosy": scores[~is_hard], "whole": scores}
    runs = [ictal.evaluate(scores=rows, data=cohort, out=tmp_path / name) for name, rows in tables.items()]
    summary = ictal.compare(runs=runs, out=tmp_path / "both").attrs["summary"]
    assert "whole ranks first, because choosy left EEG unscored" in summary


def test_time_without_a_score_is_unscored(cohort, perfect, tmp_path):
    scores = perfect[~perfect["recording"].str.contains("sim04")].copy()
    first = scores["recording"] == scores["recording"][0]
    scores.loc[first & scores["start_s"].between(10, 19), "score"] = np.nan
    scores = scores[~(first & (scores["start_s"] >= 95))]
    metrics = ictal.evaluate(scores=scores, data=cohort, out=tmp_path).metrics
    assert metrics["unscored_hours"] == {"no score was given": pytest.approx((200 + 10 + 5) / 3600)}
    assert metrics["counts"]["seconds"] == 800 - 215
    assert metrics["counts"]["true"] == sum(len(recording.seizures) for recording in ictal.read(cohort))


def test_time_between_sparse_windows_is_unscored(cohort, tmp_path):
    metrics = ictal.evaluate(scores=perfect_scores(cohort, 10, 2), data=cohort, out=tmp_path).metrics
    assert metrics["counts"]["seconds"] == 800 / 5


@pytest.mark.parametrize(
    "rename",
    [
        lambda name: name.rpartition("/")[2].removesuffix(".edf"),
        lambda name: "D:\\eeg\\" + name.replace("/", "\\"),
    ],
    ids=["stem", "another machine"],
)
def test_a_table_is_read_as_people_save_it(cohort, perfect, tmp_path, rename):
    table = perfect.assign(recording=perfect["recording"].map(rename)).rename(columns=str.title)
    table.to_csv(tmp_path / "mine.csv", sep=";", decimal=",", index=False, encoding="utf-16", lineterminator="\r\n")
    run = ictal.evaluate(scores=tmp_path / "mine.csv", data=cohort, out=tmp_path / "run")
    pd.testing.assert_frame_equal(run.predictions[list(perfect)], perfect, check_dtype=False)


def test_rows_of_excluded_patients_are_passed_over(cohort, perfect, tmp_path):
    run = ictal.evaluate(scores=perfect, data=cohort, out=tmp_path, overrides={"data.exclude": ["sim01"]})
    assert len(run.metrics["per_patient"]) == 3


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows.assign(recording="nobody.edf"), "names recordings that --data lacks: nobody.edf"),
        (lambda rows: pd.concat([rows, rows[:3]]), "3 of 803 rows repeat another row's window"),
        (lambda rows: pd.concat([rows, rows[:1].assign(start_s=0.2, end_s=0.8)]), "or lie inside it"),
        (lambda rows: rows.assign(score=rows["score"] * 100), "800 of 800 rows have a score outside 0 to 1"),
        (lambda rows: rows.assign(score="high"), "the column score must hold numbers"),
        (lambda rows: rows.assign(end_s=1.0), "are no span of time"),
        (lambda rows: rows.assign(start_s=rows["start_s"] * 1000, end_s=rows["end_s"] * 1000), "has ended"),
        (lambda rows: rows.drop(columns="end_s"), "has no column end_s"),
        (lambda rows: rows[:0], "holds no score"),
    ],
)
def test_bad_scores_get_one_message(cohort, perfect, tmp_path, refused, spoil, message):
    spoil(perfect).to_csv(tmp_path / "mine.csv", index=False)
    assert message in refused("evaluate", "--scores", tmp_path / "mine.csv", "--data", cohort, "--out", tmp_path / "r")
    assert not (tmp_path / "r").exists()


@pytest.mark.slow
def test_the_scores_of_detect_give_the_results_of_testing_the_model(models, tmp_path):
    data = ictal.simulate(tmp_path / "eeg", patients=2, recordings=2, duration_s=203, seizures=1, seed=5)
    model = models["older detector"]
    ictal.detect(data, model=model, scores=tmp_path / "scores.csv")
    tested = ictal.evaluate(model=model, data=data, out=tmp_path / "model", other_people=True)
    threshold = ictal.Detector(model).threshold
    scored = ictal.evaluate(scores=tmp_path / "scores.csv", data=data, out=tmp_path / "scores", threshold=threshold)

    assert tested.metrics["counts"]["hit"] + tested.metrics["counts"]["false"] > 0
    columns = ["recording", "start_s", "end_s", "label", "predicted", "score"]
    pd.testing.assert_frame_equal(scored.predictions[columns], tested.predictions[columns], atol=1e-6)
    for section in ("chance", "confusion", "unscored_hours"):
        assert json.dumps(scored.metrics[section]) == json.dumps(tested.metrics[section])
    for key in ("true", "hit", "false", "seconds"):
        assert scored.metrics["counts"][key] == tested.metrics["counts"][key]
    again = ictal.evaluate(tested.path / "config.yaml", data, tested.path, model=model, other_people=True)
    assert again.metrics["counts"] == tested.metrics["counts"]
    table = ictal.compare(runs=[tested.path, scored.path], out=tmp_path / "both")
    assert table["event_sensitivity"].nunique() == 1
