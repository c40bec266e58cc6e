"""The scores table: what it holds of a model's predictions, and that a run's metrics follow from it alone."""

import json
import shutil

import numpy as np
import pytest
from helpers import noise

import ictal
from ictal.inference.coverage import NOT_REVIEWED, TOO_SHORT
from ictal.inference.decision import Decision
from ictal.metrics.alarms import AlarmScorer
from ictal.metrics.counts import Counts
from ictal.metrics.events import EventScorer
from ictal.metrics.scores import ScoreTable
from ictal.metrics.summary import summarise
from ictal.preprocessing.quality import WindowStatus
from ictal.preprocessing.windows import load_windows
from ictal.runs.folder import finished_folds, read_table
from ictal.splits.kinds import SPLITS
from ictal.utils.files import to_json_types


def table_of(scores, task="detection", unreviewed=()):
    """One recording of 605 s, with a seizure from 300 to 340 s. Windows last 10 s, and NaN marks a noisy one."""
    config = ictal.load_config({}, {"signal.min_channels": 1, "windows.length_s": 10, "task.name": task})
    recording = ictal.Recording.from_array(
        noise(1, 605, 1), 1, ["FP1-F7"], name="a", patient="p", seizures=[(300, 340)]
    )
    windows = load_windows(config, recording, to_train=False)
    windows.facts[0].unreviewed = list(unreviewed)
    statuses = np.where(np.isnan(scores), WindowStatus.NOISE, WindowStatus.USABLE)
    probabilities = np.stack([1 - scores, scores], axis=1)
    decision = Decision.unfitted(config).changed(smoothing=1)
    return ScoreTable.from_windows(config, SPLITS["pid"], windows, np.arange(60), probabilities, decision, statuses)


def test_time_without_a_score_or_a_review_is_listed_and_not_counted():
    scores = np.full(60, 0.1)
    scores[[2, 3]] = np.nan
    scores[[10, 31, 55]] = 0.9  # a false alarm, the seizure, and an alarm in time that nobody has reviewed
    table = table_of(scores, unreviewed=[(500, 600)])
    assert len(table.predictions) == 58
    listed = table.unscored[["start_s", "end_s", "cause"]].to_numpy().tolist()
    assert listed == [[20, 40, WindowStatus.NOISE.cause], [500, 600, NOT_REVIEWED], [600, 605, TOO_SHORT]]
    assert table.unscored_s == 125
    assert table.scorer.counts() == {"p": Counts(1, 1, rejected_alarms=1)}
    assert table_of(scores).scorer.counts() == {"p": Counts(1, 1, 2, seconds=580, scored_s=580, in_alarm_s=30)}


def test_another_threshold_changes_the_classes_and_the_counts():
    scores = np.full(60, 0.1)
    scores[[10, 31]] = [0.6, 0.9]
    table = table_of(scores)
    stricter = table.with_decision(table.decisions[0].changed(threshold=0.7))
    assert [(each.predictions["predicted"] == "seizure").sum() for each in (table, stricter)] == [2, 1]
    assert stricter.scorer.counts() == table.scorer.counts(0.7) != table.scorer.counts()


@pytest.mark.parametrize(("task", "kind"), [("detection", EventScorer), ("prediction", AlarmScorer)])
def test_the_decision_rule_picks_the_scorer(task, kind):
    assert isinstance(table_of(np.zeros(60), task).scorer, kind)


def test_metrics_follow_from_the_stored_table_and_are_written_before_any_drawing(run, tmp_path, monkeypatch):
    copy = ictal.Run(shutil.copytree(run.path, tmp_path / "run"))
    (copy.path / "metrics.json").unlink()
    monkeypatch.setattr("ictal.reporting.run_page.write_run_report", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ictal.report(copy)
    written = json.loads((copy.path / "metrics.json").read_text())
    summary = to_json_types(summarise(read_table(copy, finished_folds(copy))))
    assert "events" in summary and summary == {key: written[key] for key in summary}
