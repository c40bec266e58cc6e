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
        path = tmp_path / f"eeg/P{number % patients}/{number}.edf"
        write_edf(path, names=names, seconds=40, annotations=[(10, 10, "seizure")])
    assert main(["inspect", "eeg"]) == 0
    printed = capsys.readouterr().out
    suggested = printed.rpartition("Next: ictal ")[2].strip()
    assert suggested == f"evaluate --config detection --data eeg {expected} --out runs/first"
    assert printed.count("\n  - ") <= 2
    assert main([*shlex.split(suggested), "--dry-run", *flags(TINY)]) == 0
