"""A run with a false-alarm budget, on patients and on people without seizures, from its plan to its report."""

import shutil

import numpy as np
import pytest
from helpers import TINY, flags, write_edf

import ictal
from ictal.cli import main
from ictal.inference.curve import TargetRate
from ictal.reporting.run_summary import format_run
from ictal.reporting.run_tables import groups_table

SETTINGS = TINY | {"data.seizure_free": True}
SETTINGS |= {"decision.false_alarms_per_day": 400, "split.refit": True, "split.folds": 2, "split.validation": 0.4}


@pytest.fixture(scope="module")
def ward(once):
    def build(folder):
        for number in range(12):
            write_edf(folder / f"sub-w{number:02d}_eeg.edf", annotations=[(0, 60, "bckg")], seconds=60)

    return once("ward", build)


@pytest.fixture(scope="module")
def patients(once):
    return once("six", lambda path: ictal.simulate(path, patients=6, recordings=1, duration_s=100, seizures=1))


@pytest.fixture(scope="module")
def budgeted(once, patients, ward):
    return ictal.Run(
        once("budgeted", lambda path: ictal.evaluate("detection", [patients, ward], path, overrides=SETTINGS))
    )


@pytest.mark.slow
def test_all_of_the_training_side_chooses_the_threshold(budgeted):
    about = budgeted.metrics["folds"][0]
    assert about["decision"]["chosen_by"] == "a false-alarm budget" and "not fit" not in str(budgeted.metrics["limits"])
    assert about["validation_patients"] == about["train_patients"] and len(about["train_patients"]) == 9
    card = ictal.Classifier.load_from_checkpoint(budgeted.path / "folds/0/model.ckpt").card
    assert card.curve.seizures == 3 and card.curve.threshold_for(TargetRate(400)) == about["decision"]["threshold"]


def test_without_the_hours_a_run_says_that_its_threshold_is_unfit(run):
    assert "not fit for long recordings" in str(run.metrics["limits"])


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_test_people_have_no_say_in_it(budgeted, patients, ward, tmp_path):
    about, changed = budgeted.metrics["folds"][0], shutil.copytree(ward, tmp_path / "ward")
    for name in (name for name in about["test_patients"] if name.startswith("w")):
        write_edf(changed / f"sub-{name}_eeg.edf", annotations=[(0, 60, "bckg")], seconds=60, unit="mV")
    again = ictal.evaluate("detection", [patients, changed], tmp_path / "run", fold=0, overrides=SETTINGS)
    assert again.metrics["folds"][0]["decision"] == about["decision"]


def test_results_are_given_by_source_and_many_people_are_summarised(budgeted):
    figures, text = budgeted.metrics["events"], format_run(budgeted.metrics)
    sources = figures["per_source"]
    assert [(own["people"], own["seizures"]) for own in sources.values()] == [(6, 6), (12, 0)]
    assert sum(own["false_alarms"] for own in sources.values()) == figures["false_alarms"]
    assert "patient-independent: 18 simulated subjects, 6 seizures" in text
    rows = {row["group"]: (row["subjects"], row["seizures detected"]) for row in groups_table(budgeted.metrics).rows}
    assert rows["all"] == (18, f"{figures['found']} of 6") and rows["without seizures"] == (12, "")
    assert set(sources) < set(rows)
    assert not any(line.startswith(("w0", "sim0")) for line in text.splitlines())


def test_the_mistakes_come_with_their_eeg(budgeted):
    figures, page = budgeted.metrics["events"], (budgeted.path / "report.html").read_text()
    assert figures["found"] < 6 and page.count('id="miss-') == 6 - figures["found"]


def test_a_dry_run_states_the_plan_and_writes_nothing(patients, ward, tmp_path, capsys):
    words = ["evaluate", "--data", str(patients), str(ward), *flags(SETTINGS), "--cache.dir", str(tmp_path / "cache")]
    assert main([*words, "--out", str(tmp_path / "run"), "--dry-run"]) == 0
    plan = capsys.readouterr().out
    for part in (
        "18 subjects",
        "2, 4 trainings each",
        "CPU",
        "1 process",
        "2 epochs of 3 steps of 8",
        "only background: w00",
    ):
        assert part in plan
    assert "% of a fold's training signal" in plan and "disk" in plan and not list(tmp_path.iterdir())


def test_the_plan_says_when_an_inner_folds_model_is_kept(patients, ward):
    plan = ictal.evaluate("detection", [patients, ward], dry_run=True, overrides=SETTINGS | {"split.refit": False})
    assert "the last one's model is kept" in plan["threshold"]


def test_a_fold_for_each_of_hundreds_of_patients_is_pointed_out():
    eeg = np.random.default_rng(0).normal(0, 30, (200, 1, 128 * 30))
    people = [
        ictal.Recording.from_array(own, 128, ["Cz"], name=f"r{n}", patient=f"p{n}", seizures=[(10, 20)])
        for n, own in enumerate(eeg)
    ]
    plan = ictal.evaluate("detection", people, dry_run=True, overrides={"signal.channels": "any"})
    assert plan["folds"].startswith("200") and "--folds 4" in plan["folds"]
