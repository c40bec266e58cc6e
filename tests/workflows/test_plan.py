"""The plan, and the command that leads to it."""

import re
import shlex

import pytest
from helpers import TINY, flags, write_edf

import ictal
from ictal.cli import main


def test_the_plan_states_all_trainings_their_steps_and_a_time(cohort):
    settings = TINY | {"split.refit": True, "train.steps_per_epoch": 5000}
    whole = ictal.evaluate("detection", cohort, folds=2, dry_run=True, overrides=settings)["in all"]
    assert re.match(r"4 trainings, 40,000 steps; about [\d.]+ (min|h) at the pace of a few timed steps", whole)
    one = ictal.evaluate("detection", cohort, folds=2, fold=1, dry_run=True, overrides=settings)["in all"]
    assert one.startswith("2 trainings, 20,000 steps")


@pytest.mark.parametrize(
    ("patients", "names", "expected"),
    [
        (6, ["Fp1", "F7", "T3", "T5", "O1"], "--folds 4"),
        (6, ["BTEleft SD", "CROSStop SD"], "--signal.channels any --folds 4"),
        (1, ["Fp1", "F7", "T3", "T5", "O1"], "--split seizure"),
    ],
)
def test_inspect_suggests_a_command_that_runs(tmp_path, monkeypatch, capsys, patients, names, expected):
    monkeypatch.chdir(tmp_path)
    for number in range(6):
        path = tmp_path / f"eeg/sub-P{number % patients}_run-{number}_eeg.edf"
        write_edf(path, names=names, seconds=40, annotations=[(10, 10, "seizure")])
    assert main(["inspect", "eeg"]) == 0
    printed = capsys.readouterr().out
    suggested = printed.rpartition("Next: ictal ")[2].strip()
    assert suggested == f"evaluate --config detection --data eeg {expected} --out runs/first"
    assert printed.count("\n  - ") <= 2
    assert main([*shlex.split(suggested), "--dry-run", *flags(TINY)]) == 0


@pytest.mark.slow
def test_a_grid_over_networks_gives_them_the_same_input(cohort):
    vary = {"model": ["modified_resnet50", "squeezenet"]}
    plan = ictal.compare("detection", cohort, vary=vary, dry_run=True, overrides=TINY)
    assert plan["differing"] == "no setting but model" and "without model.encoder" in plan["input"]


def test_a_grids_plan_names_the_settings_that_differ_unasked(cohort, tmp_path):
    (tmp_path / "mine.yaml").write_text("extends: bandpower\nwindows.length_s: 2\nsignal.notch: 50")
    plan = ictal.compare(data=cohort, vary={"config": ["bandpower", tmp_path / "mine.yaml"]}, dry_run=True)
    assert plan["differing"].split("\n") == ["signal.notch: [] or [50.0]", "windows.length_s: 5.0 or 2.0"]


def test_several_stored_models_are_not_fine_tuned(cohort, refused):
    words = ["evaluate", "--model", "starter", "starter", "--data", cohort, "--dry-run"]
    assert "--init is for training" in refused(*words, "--init", "starter")
