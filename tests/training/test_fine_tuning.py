"""Fine-tuning the starter on a few minutes of one patient."""

import torch

import ictal
from ictal.models.checkpoints import read_weights
from ictal.models.fine_tuning import find_weights


def test_too_little_ordinary_eeg_keeps_the_threshold_and_the_statistics_and_warns(cohort, tmp_path, caplog):
    settings = {"data.patients": ["sim01"], "train.steps_per_epoch": 2, "train.batch_size": 8}
    run = ictal.train("detection", cohort, tmp_path / "run", init="starter", overrides=settings)
    assert (run.config.train.epochs, run.config.train.learning_rate) == (1, 1e-4)
    assert "needed to keep a fine-tuned detector quiet" in caplog.text
    assert any("The threshold is the initial model's" in limit for limit in run.metrics["limits"])

    before, initial = read_weights(find_weights("starter"))
    after, tuned = read_weights(find_weights(str(run.path)))
    assert tuned.decision.threshold == initial.decision.threshold
    assert tuned.decision.false_alarms_per_day is None
    statistics = [name for name in before if "running_" in name]
    assert statistics and all(torch.equal(before[name], after[name]) for name in statistics)
    assert not torch.equal(before["network.head.weight"], after["network.head.weight"])
