"""A finished model on other people's recordings: testing it, comparing it and tuning it."""

import shutil

import numpy as np
import onnx
import pandas as pd
import pytest
from helpers import ELECTRODES, write_edf
from scored import official_figures

import ictal
from ictal.cli import main


@pytest.fixture(scope="module")
def quiet(once):
    """Twenty minutes of two people without a seizure, and without any label."""

    def build(folder):
        simulated = ictal.simulate(
            folder.with_name("quiet-bids"), patients=2, recordings=5, duration_s=120, seizures=0, seed=7
        )
        for number, recording in enumerate(ictal.read(simulated)):
            data = recording.read(range(len(ELECTRODES)), 0, 120 * 256)
            write_edf(folder / f"sub-ward{recording.patient[-1]}_run-{number}_eeg.edf", data)

    return once("quiet", build)


@pytest.fixture(scope="module")
def strangers(run):
    return {"data.patients": run.metrics["folds"][0]["test_patients"]}


@pytest.fixture(scope="module")
def jumpy(once, model):
    """With so low a threshold that it has false alarms, however its training went."""
    return once("jumpy.onnx", lambda path: ictal.export(model, path, threshold=0))


def false_alarms(model, quiet, folder):
    ictal.detect(quiet, folder / "found", model=model)
    return ictal.score(quiet, folder / "found", overrides={"data.seizure_free": True})["counts"]["false"]


def test_evaluate_gives_exactly_the_scores_of_detect(model, cohort, strangers, tmp_path):
    tested = ictal.evaluate(model=model, data=cohort, out=tmp_path / "run", overrides=strangers)
    found = ictal.detect(cohort, model=model)
    for name, rows in tested.predictions.groupby("recording"):
        assert list(zip(rows["start_s"], rows["end_s"], rows["score"], strict=True)) == found[name].scores
    assert len(tested.predictions) == 80 and tested.metrics["events"]["seizures"] == 4
    assert "never saw" in (tested.path / "report.html").read_text()
    assert not any("--other-people" in limit for limit in tested.metrics["limits"])


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_evaluate_score_and_the_official_evaluator_agree(jumpy, cohort, quiet, tmp_path):
    data = ictal.simulate(tmp_path / "data", patients=4, recordings=2, duration_s=100, seizures=1, seed=11)
    for number, path in enumerate(sorted(quiet.rglob("*.edf"))):
        shutil.copy(path, data / f"sub-sim0{number % 4 + 1}/sub-sim0{number % 4 + 1}_run-{number}_eeg.edf")
    vouched = {"data.seizure_free": True}
    metrics = ictal.evaluate(model=jumpy, data=data, out=tmp_path / "run", other_people=True, overrides=vouched).metrics
    found = ictal.detect(data, tmp_path / "found", model=jumpy)
    files = [(r.patient, r.seizures, found[r.name].events, r.duration_s) for r in ictal.read(data, overrides=vouched)]
    assert metrics["szcore"] == pytest.approx(official_figures(files)) and metrics["szcore"]["fpRate"] > 0
    assert any("subjects named sim01" in limit and "--other-people" in limit for limit in metrics["limits"])
    assert ictal.score(data, tmp_path / "found", overrides=vouched)["event_results"] == pytest.approx(metrics["szcore"])
    alarms, seizures = (pd.read_csv(tmp_path / "run" / name) for name in ("alarms.csv", "seizures.csv"))
    assert (~alarms["is_true"]).sum() == metrics["counts"]["false"] and seizures["type"].tolist() == ["sz"] * 8


def test_some_channels_score_as_a_file_with_only_those_would(model, quiet, tmp_path):
    chain, whole = ["Fp1", "F7", "T7", "P7", "O1"], min(quiet.rglob("*.edf"))
    (recording,) = ictal.read(whole)
    rows = [[name.upper() for name in recording.ch_names].index(name.upper()) for name in chain]
    write_edf(tmp_path / "headset.edf", recording.read(rows, 0, 120 * 256), names=chain)
    settings = {"data.seizure_free": True, "signal.channels": ["FP1-F7", "F7-T7", "T7-P7", "P7-O1"]}
    scores = ictal.evaluate(model=model, data=whole, out=tmp_path / "run", overrides=settings).predictions["score"]
    detector = ictal.Detector(model)
    (headset,) = ictal.read(tmp_path / "headset.edf")
    few, every = ([window.score for window in detector.run(one).scores] for one in (headset, recording))
    assert np.allclose(scores, few, atol=2e-3) and not np.allclose(scores, every, atol=2e-3)


@pytest.mark.parametrize("kind", ["file", "checkpoint"])
def test_a_models_own_patients_cannot_test_it(kind, run, model, cohort, tmp_path, refused):
    stored = {"file": model, "checkpoint": run.path / "folds/0/model.ckpt"}[kind]
    message = refused("evaluate", "--model", stored, "--data", cohort, "--out", tmp_path / "run")
    assert all(name in message for name in run.metrics["folds"][0]["train_patients"]) and "--data.exclude" in message
    assert not (tmp_path / "run").exists()


def test_data_without_seizures_gives_false_alarms_alone(jumpy, quiet, tmp_path, capsys, refused):
    words = ["evaluate", "--model", str(jumpy), "--data", str(quiet), "--out", str(tmp_path / "run")]
    assert "--seizure-free" in refused(*words)
    assert main([*words, "--seizure-free"]) == 0
    printed = capsys.readouterr().out
    assert "0 seizures" in printed and "F1" not in printed
    figures = ictal.Run(tmp_path / "run").metrics["events"]
    assert figures["false_alarms"] == false_alarms(jumpy, quiet, tmp_path) > 0
    assert figures["hours"] == pytest.approx(1 / 3) and figures["share_found"] is None


@pytest.mark.usefixtures("without_report")
def test_models_are_compared_patient_by_patient(model, cohort, strangers, tmp_path):
    table = ictal.compare(models=[model, "starter"], data=cohort, out=tmp_path, overrides=strangers)
    ours, starter = (ictal.Run(path).metrics["per_patient"] for path in sorted(tmp_path.glob("[12]=*")))
    differences = [starter[name]["roc_auc"] - ours[name]["roc_auc"] for name in ours]
    assert table["difference"].tolist() == pytest.approx([0, np.mean(differences)]) and len(differences) == 2


def test_tuning_meets_the_budget_and_leaves_the_weights(model, quiet, tmp_path, refused):
    tuned, vouched = tmp_path / "tuned.onnx", {"data.seizure_free": True}
    after = ictal.tune(model, quiet, tuned, false_alarms=300, overrides=vouched)["after"]
    alarms = false_alarms(tuned, quiet, tmp_path)
    assert 0 < alarms == after["false_alarms"] <= 300 / 72 and after["sensitivity"] is None
    assert after["false_alarms_per_day"] == pytest.approx(72 * alarms) == after["szcore"]["fpRate"]
    assert after["false_alarms_interval"][0] < 72 * alarms < after["false_alarms_interval"][1]
    assert onnx.load(tuned).graph == onnx.load(model).graph
    assert len(ictal.Detector(tuned).model.card.provenance.tuned_on) == 2 and b"ward1" not in tuned.read_bytes()
    assert (
        ictal.Detector(tuned, false_alarms=100).threshold
        > ictal.Detector(tuned, false_alarms=300).threshold
        == after["threshold"]
    )
    assert "was tuned on" in refused(
        "evaluate", "--model", tuned, "--data", quiet, "--seizure-free", "--out", tmp_path / "a"
    )
    assert "ictal tune" in refused("detect", quiet, "--model", tuned, "--false-alarms", 1)


def test_labelled_seizures_say_what_tuning_costs(model, cohort, tmp_path, capsys):
    assert (
        main(["tune", str(model), "--data", str(cohort), "--false-alarms=2000", "--to", str(tmp_path / "t.onnx")]) == 0
    )
    ictal.detect(cohort, tmp_path / "found", model=tmp_path / "t.onnx")
    after = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("after"))
    assert after.endswith(f"{ictal.score(cohort, tmp_path / 'found')['counts']['hit']} of 8")


def test_too_few_hours_for_a_budget_are_refused(model, quiet, tmp_path, refused):
    message = refused(
        "tune", model, "--data", quiet, "--seizure-free", "--false-alarms=12", "--to", tmp_path / "t.onnx"
    )
    assert "20 min" in message and "2 h" in message and not (tmp_path / "t.onnx").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_an_alarm_that_never_stops_is_not_called_quiet(tmp_path):
    """The starter knows no simulated seizure, and each of these short recordings has one for an alarm to touch."""
    clips = ictal.simulate(tmp_path / "clips", patients=6, recordings=2, duration_s=280, seizures=1)
    half = ["sim01", "sim02", "sim03"]
    loose = ictal.tune("starter", clips, tmp_path / "loose.onnx", false_alarms=1e5, overrides={"data.patients": half})
    tight = ictal.tune("starter", clips, tmp_path / "tight.onnx", false_alarms=200, overrides={"data.patients": half})
    assert tight["after"]["threshold"] > loose["after"]["threshold"]
    assert tight["after"]["budget_alarms"] <= 200 / 24 * tight["hours"] < loose["after"]["budget_alarms"]
    unseen = {"data.exclude": half}
    metrics = ictal.evaluate(model=tmp_path / "loose.onnx", data=clips, out=tmp_path / "run", overrides=unseen).metrics
    assert metrics["events"]["false_alarms"] == 0 and "understated" in str(metrics["limits"])
