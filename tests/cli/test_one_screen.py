"""A command's result is one table and at most two caveats, in under 20 lines and 150 words."""

import datetime
import logging
import re

import pytest
from helpers import ELECTRODES, QUICK_FEATURES, flags, noise, write_edf

import ictal
from ictal.cli import main
from ictal.utils.terminal import short_names, warn_of_some
from ictal.workflows.tune import format_tuning

pytestmark = pytest.mark.usefixtures("without_report")
REQUIRED = ["--require", "sensitivity=0.5", "false_alarms=100"]
PREDICTION = {"task.name": "prediction", "task.preictal_s": 15, "task.horizon_s": 0, "task.postictal_s": 0}
PREDICTION |= {"task.interictal_gap_s": 15, "alarms.windows": 2}
FEATURES = ["--config=bandpower", "--split.refit=false", *flags(QUICK_FEATURES)]


@pytest.fixture
def printed(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, and returns its result and its messages."""
    monkeypatch.chdir(tmp_path)

    def call(*words):
        assert main([str(word) for word in words]) in (0, 1)
        return capsys.readouterr()

    return call


def fits_one_screen(text):
    return len(text.splitlines()) < 20 and len(text.split()) < 150 and text.count("Caveat: ") <= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ["evaluate", *FEATURES, "--folds=2", *REQUIRED],
        ["evaluate", *FEATURES, "--folds=2", "--fold=1", *REQUIRED],
        ["evaluate", *FEATURES, "--folds=2", "--split=pcd"],
        ["evaluate", *FEATURES, "--folds=2", *flags(PREDICTION)],
        ["train", *FEATURES],
    ],
    ids=["required", "incomplete", "pooled", "prediction", "train"],
)
def test_a_run(words, cohort, printed):
    result, messages = printed(*words, "--data", cohort, "--out", "run")
    assert fits_one_screen(result), result
    assert result.count("95 % interval") == 1 and "\nReport: run/report.html" in result
    assert len(messages.splitlines()) < 10 and len(messages.split()) < 80, messages


@pytest.mark.slow
def test_the_rest_is_behind_verbose_and_dry_run(cohort, printed):
    words = ["evaluate", *FEATURES, "--folds=2", "--data", cohort, "--out", "run"]
    result, plan = printed(*words, *REQUIRED)
    assert "mean over subjects" in result and "Required pooled event sensitivity >= 0.5: " in result
    assert not re.search(r"(?m)^(sensitivity|precision|F1|ROC-AUC|sim0)", result) and "disk" not in plan
    assert "disk" in printed(*words, "--dry-run").out

    result, plan = printed(*words, "--verbose")
    assert all(caveat in result for caveat in ictal.Run("run").metrics["limits"]) and "disk" in plan
    assert "\nsim04 " in result and "\nwindow specificity " in result and "A live stream would raise" in result


def test_inspect(tmp_path, printed):
    for number in range(9):
        names = ELECTRODES[number % 3 :]
        write_edf(tmp_path / f"eeg/sub-{number}/a.edf", names=names, seconds=2, annotations=[(0, 1, f"note {number}")])
    (tmp_path / "eeg/sub-0/broken.edf").write_text("no EEG")
    assert fits_one_screen(result := printed("inspect", "eeg").out), result
    whole = printed("inspect", "eeg", "--verbose").out
    assert "'note 8'" in whole and whole.count("\n  - ") == int(re.search(r"Problems: (\d+)", result)[1])


def test_score(cohort, printed):
    assert fits_one_screen(printed("score", cohort, cohort).out)
    assert re.search(r"sample F1\n+sim01 .* 1\n", printed("score", cohort, cohort, "--verbose").out)


@pytest.mark.slow
def test_tune(cohort, model, printed):
    result = printed("tune", model, "--data", cohort, "--false-alarms=2000", "--to=tuned.onnx").out
    assert fits_one_screen(result) and "pooled over 4 subjects" in result


@pytest.mark.parametrize(
    ("task", "threshold", "counted", "reason"),
    [
        ("detection", 0.95, 0, "fitted tail"),
        ("detection", 0.95, 3, "run into a seizure count too, which makes 3"),
        ("prediction", 0.95, 0, "one more false alarm"),
        ("detection", 0.8, 0, None),
    ],
)
def test_tune_says_why_it_raised_a_threshold_that_had_no_false_alarm(task, threshold, counted, reason):
    quiet = {"false_alarms": 0, "budget_alarms": 0, "hours": 2, "time_in_alarm": 0.0}
    quiet |= {"false_alarms_per_day": 0.0, "false_alarms_interval": (0.0, 44.0)}
    result = {"task": task, "budget": 24, "time_in_warning": None, "people": 3, "seizures": 0, "unscored_hours": 0}
    result["partly_reviewed"] = 0
    result["before"] = quiet | {"threshold": 0.9, "budget_alarms": counted}
    result["after"] = quiet | {"threshold": threshold}
    text = format_tuning(result)
    assert reason in text.partition("The threshold was raised")[2] if reason else "raised" not in text


@pytest.mark.parametrize(
    ("start", "clock"),
    [(datetime.datetime(2001, 2, 3, 23, 59, 30), "2001-02-03 23:59:30"), (datetime.datetime(1985, 1, 1), None)],
    ids=["dated", "anonymised"],
)
def test_detect_gives_clock_times_where_a_file_has_them(start, clock, model, tmp_path, printed):
    write_edf(tmp_path / "night.edf", noise(19, 10), start=start)
    result = printed("detect", "night.edf", "--model", model, "--threshold=0").out
    assert "1 event" in result and (clock in result if clock else "clock time" not in result)


def test_long_paths_get_short_names_that_still_differ():
    bids = "sub-01/ses-01/eeg/sub-01_ses-01_task-szMonitoring_run-02_eeg.edf"
    twins = [f"a hospital with a long name/{patient}/night.edf" for patient in "ab"]
    assert [*short_names([bids, "P1/a.edf", *twins]).values()] == ["sub-01_ses-01_run-02", "P1/a.edf", *twins]


@pytest.mark.parametrize(("level", "last"), [(logging.INFO, "5 more warnings"), (logging.DEBUG, "file 9")])
def test_many_warnings_of_one_kind_are_counted(level, last, caplog):
    caplog.set_level(level, "ictal")
    warn_of_some([f"file {number}" for number in range(10)])
    assert caplog.messages[-1].startswith(last)
