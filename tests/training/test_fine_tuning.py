"""Fine-tuning the starter on a few minutes of one patient."""

import pytest
import torch
from helpers import noise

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
    assert tuned.amplitude_uv[0] <= initial.amplitude_uv[0] and tuned.amplitude_uv[1] >= initial.amplitude_uv[1]
    statistics = [name for name in before if "running_" in name]
    assert statistics and all(torch.equal(before[name], after[name]) for name in statistics)
    assert not torch.equal(before["network.head.weight"], after["network.head.weight"])


@pytest.mark.parametrize(("patient", "trainings"), [("stranger", "4 trainings each"), ("chb01", "1 training each")])
def test_only_people_who_are_new_to_the_initial_model_choose_a_threshold(patient, trainings, caplog):
    def recording(name, patient, seconds, seizures):
        eeg = noise(1, seconds, 1, seconds)
        return ictal.Recording.from_array(eeg, 1, ["FP1-F7"], name=name, patient=patient, seizures=seizures)

    clips = [recording(f"clip{n}", f"new{n}", 100 + n, [(30, 60)]) for n in range(3)]
    data = [*clips, recording("night", patient, 6 * 3600, [])]
    settings = {"signal.min_channels": 1, "train.batch_size": 2}
    assert trainings in ictal.train("detection", data, init="starter", overrides=settings, dry_run=True)["folds"]
    assert "needed to keep" not in caplog.text
