"""Fine-tuning the starter on a few minutes of one patient."""

import lightning
import pytest
import torch
from helpers import noise

import ictal
from ictal.cli import main
from ictal.models.checkpoints import read_weights
from ictal.models.initial_weights import find_weights, initial_model, keep_statistics
from ictal.training import steps


def test_too_little_ordinary_eeg_keeps_the_threshold_and_the_statistics_and_warns(cohort, tmp_path, caplog):
    settings = {"data.patients": ["sim01"], "train.steps_per_epoch": 2, "train.batch_size": 8}
    run = ictal.train("detection", cohort, tmp_path / "run", init="starter", overrides=settings)
    assert (run.config.train.epochs, run.config.train.learning_rate) == (1, 3e-4)
    assert "needed to keep a fine-tuned detector's false alarms low" in caplog.text
    assert any("The threshold is the initial model's" in limit for limit in run.metrics["limits"])

    before, initial = read_weights(find_weights("starter"))
    after, tuned = read_weights(find_weights(str(run.path)))
    assert tuned.decision.threshold == initial.decision.threshold
    assert tuned.decision.false_alarms_per_day is None
    assert tuned.amplitude_uv[0] <= initial.amplitude_uv[0] and tuned.amplitude_uv[1] >= initial.amplitude_uv[1]
    statistics = [name for name in before if "running_" in name]
    assert statistics and all(torch.equal(before[name], after[name]) for name in statistics)
    assert not torch.equal(before["model.network.head.weight"], after["model.network.head.weight"])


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


def test_only_background_pays_and_only_for_a_rise():
    labels = torch.tensor([0, 0, 1, 1])
    initial = torch.tensor([[3.0, 0], [0, 3], [3, 0], [0, 3]])
    assert steps.rise_penalty(torch.zeros(4, 2), initial, labels).tolist() == pytest.approx([2 * 3**2, 0, 0, 0])


def test_the_anchor_has_the_initial_weights_after_the_model_has_moved():
    module = ictal.Classifier("fine-tuning", overrides={"model.init": "starter"})
    torch.nn.init.zeros_(module.model.network.head.weight)
    anchor = initial_model(module.config).frozen_like(module.model)
    weights, _ = read_weights(find_weights("starter"))
    assert torch.equal(anchor.network.head.weight, weights["model.network.head.weight"])
    assert not module.model.network.head.weight.any()
    assert not anchor.training and not any(parameter.requires_grad for parameter in anchor.parameters())


def test_a_trainer_holds_raised_background_against_the_anchor_and_saves_one_model(cohort, tmp_path):
    settings = {"model.init": "starter", "data.patients": ["sim01"], "train.batch_size": 8, "split.validation": 0}
    data = ictal.DataModule("fine-tuning", cohort, split="all", overrides=settings | {"train.steps_per_epoch": 1})
    module = ictal.Classifier(data.config)
    names = set(module.state_dict())
    module.model.network.head.bias.data[1] += 20
    trainer = lightning.Trainer(max_epochs=1, logger=False, default_root_dir=tmp_path)
    seen = []
    module.on_train_batch_start = lambda batch, _: seen.append(batch[1])
    trainer.fit(module, datamodule=data)
    background_share = float((seen[0] == 0).float().mean())
    # Each background window pays 2 x 20 x 20 for its rise, and about 20 in cross-entropy.
    assert 805 < module.history[0]["train_loss"] / background_share < 830
    saved = torch.load(trainer.checkpoint_callback.best_model_path, weights_only=True)
    assert set(saved["state_dict"]) == names


BRIEFLY = {"train.steps_per_epoch": 1, "train.batch_size": 8}


@pytest.mark.usefixtures("without_report")
def test_a_second_fine_tuning_is_one_too(cohort, tmp_path):
    first = ictal.train("detection", cohort / "sub-sim01", tmp_path / "a", init="starter", overrides=BRIEFLY)
    second = ictal.train("detection", cohort / "sub-sim02", tmp_path / "b", init=first.path, overrides=BRIEFLY)
    before, starter = read_weights(find_weights("starter"))
    after, card = read_weights(find_weights(str(second.path)))
    assert card.decision.threshold == starter.decision.threshold
    assert all(torch.equal(before[name], after[name]) for name in before if "running_" in name)
    assert {"sim01", "sim02", "chb01"} <= set(card.provenance.patients)


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_with_another_transform_the_weights_are_only_a_start(cohort, tmp_path):
    run = ictal.train("detection", cohort, tmp_path, init="starter", overrides=BRIEFLY | {"transform.name": "cwt"})
    before, starter = read_weights(find_weights("starter"))
    after, card = read_weights(find_weights(str(run.path)))
    assert card.decision.threshold != starter.decision.threshold
    assert not any(torch.equal(before[name], after[name]) for name in before if "running_mean" in name)


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_whoever_tuned_a_threshold_never_tests_a_descendant(cohort, tmp_path):
    once, twice = tmp_path / "once.onnx", tmp_path / "twice.onnx"
    ictal.tune("starter", cohort / "sub-sim01", once, false_alarms=2000)
    ictal.tune(once, cohort / "sub-sim02", twice, false_alarms=2000)
    with pytest.raises(ictal.IctalError, match="was tuned on sim01, sim02"):
        ictal.evaluate("fine-tuning", cohort, tmp_path / "run", folds=2, overrides={"model.init": str(twice)})
    child = ictal.train("detection", cohort / "sub-sim03", tmp_path / "child", init=twice, overrides=BRIEFLY)
    with pytest.raises(ictal.IctalError, match="sim01"):
        ictal.evaluate(data=cohort / "sub-sim01", out=tmp_path / "test", model=child)


@pytest.mark.parametrize("kind", [torch.nn.BatchNorm1d, torch.nn.BatchNorm3d, torch.nn.SyncBatchNorm])
def test_every_kind_of_batchnorm_keeps_its_statistics(kind):
    network = torch.nn.Sequential(kind(2), torch.nn.Dropout())
    keep_statistics(network)
    assert [layer.training for layer in network] == [False, True]


def test_evaluate_takes_init_as_train_does(cohort, capsys):
    assert main(["evaluate", "--init=starter", f"--data={cohort}", "--folds=2", "--dry-run"]) == 0
    assert f"{ictal.load_config('fine-tuning').train.epochs} epoch" in "".join(capsys.readouterr())
