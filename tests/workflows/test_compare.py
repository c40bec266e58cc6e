"""A study: its plan, its jobs, the choice on validation, its sentences, and what it publishes."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK_FEATURES, TINY, flags, noise
from sklearn.metrics import accuracy_score, f1_score, log_loss

import ictal
from ictal.cli import main
from ictal.reporting.table import Table

pytestmark = pytest.mark.usefixtures("without_report")
PAIRS = ["FP1-F7", "F7-T7", "T7-P7", "P7-O1"]
QUICK = QUICK_FEATURES | {"split.folds": 2, "decision.false_alarms_per_day": None}


def noise_cohort(seed, names=tuple("abcdefgh")):
    """Their seizures are labels alone."""
    return [
        ictal.Recording.from_array(
            noise(4, 80, 128, [seed, number]), 128, PAIRS, name=f"r{number}", patient=name, seizures=[(40, 80)]
        )
        for number, name in enumerate(names)
    ]


@pytest.mark.slow
def test_on_settings_that_differ_by_chance_only_the_best_row_leaves_chance(tmp_path):
    settings = QUICK | {"split.seed": 0, "split.shuffle_labels": True, "split.refit": False, "windows.length_s": 5}
    settings["decision.smoothing"] = [1]
    every, honest = [], []
    for cohort in range(3):
        out = tmp_path / str(cohort)
        table = ictal.compare("bandpower", noise_cohort(cohort), out, vary={"seed": range(10)}, overrides=settings)
        every.append(table["roc_auc"])
        honest.append(pd.read_csv(out / "chosen.csv")["roc_auc"].item())
    two_standard_errors = 2 * np.std(every) / np.sqrt(len(honest))
    assert abs(np.mean(honest) - 0.5) < two_standard_errors < np.max(every, axis=1).mean() - 0.5


@pytest.mark.slow
def test_each_fold_tests_the_run_that_validated_best_there(tmp_path):
    vary = {"windows.length_s": [2, 4, 8]}
    table = ictal.compare("bandpower", noise_cohort(0), tmp_path, vary=vary, overrides=QUICK)
    runs = [ictal.Run(tmp_path / name) for name in table["run"]]
    aucs = []
    for index in range(2):
        run = max(runs, key=lambda run: run.metrics["folds"][index]["validation"]["mean_roc_auc"])
        aucs += [run.metrics["per_patient"][name]["roc_auc"] for name in run.metrics["folds"][index]["test_patients"]]
    (chosen,) = table.attrs["chosen"]
    assert len(table) == 3 and chosen["roc_auc"] == pytest.approx(np.mean(aucs))
    assert "\nchosen on validation" in table.attrs["summary"]


def test_the_folds_have_a_seed_of_their_own():
    def sides(settings):
        return ictal.DataModule("detection", noise_cohort(0), folds=2, overrides=settings).patients

    assert sides({"seed": 1}) != sides({"seed": 2})
    assert sides({"seed": 1}) == sides({"seed": 2, "split.seed": 1})


def test_validation_figures_do_not_depend_on_the_test_patients(tmp_path):
    cohort = noise_cohort(0)
    first = ictal.evaluate("bandpower", cohort, tmp_path / "a", fold=0, overrides=QUICK).metrics
    tested = first["folds"][0]["test_patients"]
    changed = [other if other.patient in tested else own for own, other in zip(cohort, noise_cohort(1), strict=True)]
    second = ictal.evaluate("bandpower", changed, tmp_path / "b", fold=0, overrides=QUICK).metrics
    assert first["validation"] == second["validation"] and 0 < first["validation"]["roc_auc"] < 1
    assert first["mean"]["roc_auc"] != second["mean"]["roc_auc"]


def test_a_dry_run_adds_up_the_cost_and_writes_nothing(cohort, tmp_path):
    vary = {"train.epochs": [1, 3], "split.folds": [2, 4]}
    plan = ictal.compare("detection", cohort, tmp_path / "out", vary=vary, overrides=TINY, dry_run=True)
    assert plan["in all"].startswith("4 runs, 12 trainings, 72 steps; about ")
    assert "--fold 0 to --fold 3" in plan["jobs"] and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_jobs_give_what_one_command_gives_and_say_things_once(cohort, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    data = shutil.copytree(cohort, tmp_path / "data")
    (data / "sub-sim01/broken.edf").write_bytes(b"0" * 300)
    words = ["compare", "--config", "bandpower", "--data", str(data), "--skip-bad", *flags(QUICK_FEATURES)]
    words += ["--vary", "split.folds=2,3", "windows.length_s=5,10"]
    assert main([*words, "--out", str(tmp_path / "whole")]) == 0
    printed = capsys.readouterr()
    assert printed.err.count("Plan\n") == 1 and printed.err.count("broken.edf") == 1
    assert len(printed.out.splitlines()) < 20 and len(printed.out.split()) < 150

    assert main([*words, "--out", str(tmp_path / "jobs"), "--fold", "2"]) == 0
    assert "Incomplete: no fold is finished of split.folds=2" in capsys.readouterr().out
    for fold in "10":
        assert main([*words, "--out", str(tmp_path / "jobs"), "--fold", fold]) == 0
    assert main(["report", str(tmp_path / "jobs")]) == 0
    whole, jobs = (pd.read_csv(tmp_path / name / "comparison.csv") for name in ("whole", "jobs"))
    pd.testing.assert_frame_equal(whole.drop(columns="training_s"), jobs.drop(columns="training_s"))
    assert main([*words, "--out", str(tmp_path / "jobs"), "--fold", "3"]) == 2


@pytest.mark.slow
def test_runs_are_compared_on_what_all_of_them_tested(tmp_path):
    cohort = [
        ictal.Recording.from_array(
            noise(4, 400, 128, at), 128, PAIRS, name=name, patient=name, seizures=[(40, 80), (300, 340)]
        )
        for at, name in enumerate("abcd")
    ]
    table = ictal.compare("bandpower", cohort, tmp_path, vary={"split": ["pid", "time"]}, overrides=QUICK_FEATURES)
    assert ictal.Run(tmp_path / "split=pid").metrics["events"]["seizures"] == 8
    assert table["seizures"].tolist() == [4, 4] and table["scored_hours"].nunique() == 1
    assert "that all runs tested" in table.attrs["summary"]


def test_a_detector_is_not_ranked_against_a_predictor(tmp_path):
    task = {"task.preictal_s": 20, "task.horizon_s": 0, "task.postictal_s": 0, "task.interictal_gap_s": 20}
    vary = {"task.name": ["detection", "prediction"]}
    table = ictal.compare("bandpower", noise_cohort(0), tmp_path, vary=vary, overrides=QUICK | task)
    assert "not compared with each other" in table.attrs["summary"] and "ranks first" not in table.attrs["summary"]
    assert table["difference"].tolist() == [0, 0] and not table.attrs["chosen"]
    assert "best row" not in table.attrs["summary"]


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    out = tmp_path_factory.mktemp("study")
    cohort = noise_cohort(0, ["=a_1 & 50%", r"\input{x}#$^~", "[c]", "*d", "Иванов 王 Nguyễn Çağrı ą", "W" * 70])
    ictal.compare("bandpower", cohort, out, vary={"windows.length_s": [5, 10]}, overrides=QUICK, publish=True)
    return out


@pytest.mark.slow
def test_published_tables_hold_the_figures_of_the_predictions(published):
    run = ictal.Run(published / "windows.length_s=5")
    for name, column in (("patients", "subject"), ("folds", "fold")):
        table = pd.read_csv(run.path / f"paper/{name}.csv", dtype={column: str})
        table.index = table[column].str.removeprefix("'")
        for key, own in run.predictions.groupby(column.replace("subject", "patient")):
            true, predicted = own["label"] == "seizure", own["predicted"] == "seizure"
            expected = [accuracy_score(true, predicted), f1_score(true, predicted), log_loss(true, own["score"])]
            assert table.loc[
                str(key), ["window accuracy", "window F1", "window cross-entropy"]
            ].tolist() == pytest.approx(expected)
        rows = table["window accuracy"][:-2]
        assert table["window accuracy"][-2:].tolist() == pytest.approx([rows.mean(), rows.std()])
    runs = pd.read_csv(published / "paper/runs.csv")
    assert runs["windows.length_s"].tolist() == ["5", "10", "chosen on validation"]
    assert runs["window accuracy"][0] == pytest.approx(run.metrics["mean"]["accuracy"])
    assert "seizures_found" not in runs


def test_published_figures_have_a_columns_width_and_whole_labels(published):
    figures = [*published.glob("paper/*.svg"), *published.glob("windows.length_s=5/paper/*.svg")]
    assert {"roc", "confusion", "accuracy", "mse"} <= {path.stem for path in figures}
    for path in figures:
        assert 'width="252pt"' in path.read_text() and "…" not in path.read_text()
        assert b"/MediaBox [ 0 0 252 " in path.with_suffix(".pdf").read_bytes()


def test_users_text_stays_text_in_latex(published):
    text = (published / "paper/patients.tex").read_text()
    assert "U+738B" in text and "Nguyen" in text and "Çağrı" in text
    assert r"=a\_1 \& 50\%" in text and r"\textbackslash{}input\{x\}\#\$\textasciicircum{}" in text


def test_captions_open_with_their_subject_and_say_nothing_of_ictal(published):
    for path in published.rglob("paper/*.tex"):
        text = path.read_text()
        assert "resizebox" not in text
        for caption in re.findall(r"\\caption\{(.*)\}\\label", text):
            assert caption.startswith(("Window metrics", "Seizure", "The runs"))
            assert not re.search(r"\bictal\b|--|\.csv|\.json", caption)
            assert not (caption.startswith("Window") and "chance" in caption)


@pytest.mark.parametrize("columns", ["onecolumn", "twocolumn"])
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_latex_compiles_and_fits(published, columns, tmp_path):
    tables = "\n".join(path.read_text() for path in published.rglob("paper/*.tex"))
    letters = [{"name": chr(code), "value": 0.5} for code in range(1, 0x250)]
    tables += Table(letters).to_latex("Ω 王 & ą", "letters")
    head = rf"\documentclass[{columns}]{{article}}\usepackage{{booktabs}}\begin{{document}}Text."
    (tmp_path / "paper.tex").write_text(f"{head}\n{tables}\n\\end{{document}}")
    result = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, capture_output=True)
    assert result.returncode == 0 and not re.search(b"Overfull|too large|Missing character", result.stdout)
