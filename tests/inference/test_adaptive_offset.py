"""Scores against their own recent level, with the short memory, worked out by hand."""

import numpy as np
from scipy.special import expit, logit

import ictal
from ictal.inference.decision import AdaptiveOffset, Decision
from ictal.inference.events import smooth

DECISION = Decision(step_s=5, level=AdaptiveOffset(share=0.5, usual=-4, memory="short"))


def lowered(logits, starts=None):
    starts = 5.0 * np.arange(len(logits)) if starts is None else np.array(starts, float)
    return logit(smooth(starts, expit(np.array(logits, float)), DECISION)).round(6).tolist()


def test_half_of_the_excess_is_taken_off_once_there_is_half_a_minute():
    assert lowered([-1] * 7 + [3]) == [-1] * 6 + [-2.5, 1.5]
    assert lowered([-6] * 7 + [3]) == [-6] * 7 + [3]  # quiet EEG is never made louder


def test_ten_minutes_of_seizure_do_not_raise_the_level_but_a_lasting_change_does():
    scores = lowered([-3] * 20 + [4] * 200)
    assert scores[20 : 20 + 144] == [3.5] * 144
    assert scores[-1] == 2  # the level counts as 0 at most


def test_a_long_gap_forgets_the_level():
    assert lowered([-1] * 8, [0, 5, 10, 15, 20, 25, 90, 160]) == [-1] * 6 + [-2.5, -1]


def test_the_usual_level_comes_from_the_validation_side_and_is_stored(run, model):
    level = ictal.Detector(model).decision.level
    assert level.model_dump() == run.metrics["folds"][0]["decision"]["level"]
    assert level.share == 0.25 and -12 < level.usual < 0


def test_the_level_remembers_five_minutes():
    scores = lowered([-4] * 100 + [-2] * 32)
    assert scores[-2:] == [-2, -3]  # once 31 of the last 60 are the new ones


def test_a_certain_score_stays_a_number():
    scores = smooth(5.0 * np.arange(8), np.array([0.0] * 7 + [1.0]), DECISION)
    assert scores.round(6).tolist() == [0] * 7 + [1]


def test_a_lasting_change_is_twelve_minutes_long():
    assert lowered([-3] * 20 + [4] * 145)[-2:] == [3.5, 4]
