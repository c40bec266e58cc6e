import numpy as np
import pytest
from helpers import TINY, noise
from scipy.special import expit, logit

import ictal
from ictal.inference.curve import TargetRate
from ictal.metrics.thresholds import Validation
from ictal.preprocessing.windows import load_windows
from ictal.splits.kinds import SPLITS


@pytest.fixture
def cut(cohort):
    """The model's own logit at the threshold chosen on four patients, whose classes part at a logit of 1.5."""

    def choose(split="pid", **settings):
        decision = {f"decision.{key}": value for key, value in ({"smoothing": [1]} | settings).items()}
        config = ictal.load_config("detection", TINY | decision)
        windows = load_windows(config, cohort)
        rows = np.arange(len(windows.table))
        scores = expit(1.5 + np.where(windows.labels == 1, 2, -2))
        chosen = Validation(config, SPLITS[split], windows, rows, np.stack([1 - scores, scores], axis=1)).choose()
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


@pytest.fixture(scope="module")
def ward():
    """Thirty people with ten quiet minutes each, and three with a seizure. The signal is never read."""
    made = [(f"quiet{n}", []) for n in range(30)] + [(f"ill{n}", [(300, 340)]) for n in range(3)]
    return [
        ictal.Recording.from_array(noise(1, 600, 1, n), 1, ["FP1-F7"], name=name, patient=name, seizures=seizures)
        for n, (name, seizures) in enumerate(made)
    ]


def choose(ward, lift=0, **settings):
    config = ictal.load_config("detection", {"signal.min_channels": 1, "windows.train_shifts": 1} | settings)
    windows = load_windows(config, ward)
    scores = expit(np.random.default_rng(0).normal(size=len(windows.table)) * 2 - 4 + 9 * windows.labels + lift)
    validation = Validation(
        config, SPLITS["pid"], windows, np.arange(len(scores)), np.stack([1 - scores, scores], axis=1)
    )
    return validation.choose(), validation.curve(validation.choose())


def test_a_budget_needs_its_hours_in_total_however_they_are_spread(ward):
    decision, curve = choose(ward, **{"decision.false_alarms_per_day": 12})
    assert (decision.chosen_by, decision.false_alarms_per_day) == ("a false-alarm budget", 12)
    assert curve.hours == pytest.approx(5.5) and curve.seizures == 3
    above = [at for at, threshold in enumerate(curve.thresholds) if threshold >= decision.threshold]
    assert curve.false_alarms_per_day[above[-1]] <= 12 and curve.sensitivity[above[-1]] == 1
    assert curve.threshold_for(TargetRate(12)) == decision.threshold
    assert choose(ward, **{"decision.false_alarms_per_day": 2})[0].false_alarms_per_day is None


def test_no_grid_limits_a_threshold_by_events(ward):
    settings = {"decision.criterion": "event_f1", "decision.calibrate": False, "decision.smoothing": 1}
    decision, curve = choose(ward, lift=8, **settings)
    at = max(at for at, threshold in enumerate(curve.thresholds) if threshold >= decision.threshold)
    assert decision.threshold > 0.9997 and (curve.false_alarms_per_day[at], curve.sensitivity[at]) == (0, 1)


def test_flagging_everything_is_not_the_best_event_f1():
    """One of ten seizures looks like background, and only an alarm that never stops would find it."""
    made = {"sfreq": 1, "ch_names": ["FP1-F7"], "seizures": [(200, 240)]}
    clips = [ictal.Recording.from_array(noise(1, 300, 1, n), name=f"{n}", patient=f"p{n}", **made) for n in range(10)]
    settings = {"decision.criterion": "event_f1", "decision.calibrate": False, "decision.smoothing": 1}
    config = ictal.load_config("detection", {"signal.min_channels": 1, "windows.train_shifts": 1} | settings)
    windows = load_windows(config, clips)
    rows = np.arange(len(windows.table))
    scores = np.where((windows.labels == 1) & (windows.patient_of(rows) != "p0"), 0.9, 0.1)
    decision = Validation(config, SPLITS["pid"], windows, rows, np.stack([1 - scores, scores], axis=1)).choose()
    assert 0.1 < decision.threshold < 0.9
