import numpy as np
import pytest
from helpers import TINY
from scipy.special import expit, logit

import ictal
from ictal.evaluation.tuning import choose_decision
from ictal.windows.labelled import load_windows


@pytest.fixture
def cut(cohort):
    """The model's own logit at the threshold chosen on four patients, whose classes part at a logit of 1.5."""

    def choose(split="pid", **settings):
        decision = {f"decision.{key}": value for key, value in ({"smoothing": [1]} | settings).items()}
        config = ictal.load_config("detection", TINY | decision)
        windows = load_windows(config, cohort)
        rows = np.arange(len(windows.table))
        scores = expit(1.5 + np.where(windows.labels == 1, 2, -2))
        chosen = choose_decision(config, split, windows, rows, np.stack([1 - scores, scores], axis=1))
        return (logit(chosen.threshold) - chosen.intercept) / chosen.slope

    return choose


@pytest.mark.parametrize("calibrate", [True, False])
def test_a_prior_draws_the_threshold_to_the_models_own(cut, calibrate):
    free = cut(prior_patients=0, calibrate=calibrate)
    assert 0.5 < free < 2.5
    assert cut(prior_patients=12, calibrate=calibrate) == pytest.approx(free / 4, abs=0.01)


@pytest.mark.parametrize(
    "case", [{"split": "time"}, {"split": "pcd"}, {"threshold": 0.9}, {"criterion": "event_f1"}], ids=str
)
def test_the_prior_is_only_for_balanced_accuracy_on_new_patients(cut, case):
    assert cut(prior_patients=12, **case) == cut(prior_patients=0, **case) != 0
