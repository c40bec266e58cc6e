import resource
import signal
from dataclasses import replace

import lightning
import numpy as np
import pytest
import torch
from forked import Forked
from helpers import ELECTRODES, TINY, command, flags, torchrun

import ictal
from ictal.datasets.simulate import SimulatedPatient, simulate_eeg
from ictal.io.source import Event


@pytest.mark.slow
def test_the_whole_detection_recipe_learns_simulated_seizures():
    """With its own windows, images, network and augmentation. The seizures are large, as the training is short."""
    rng, seizures, cohort = np.random.default_rng(0), [Event(100, 140), Event(240, 280)], []
    for name in "abcdefgh":
        eeg = simulate_eeg(replace(SimulatedPatient.draw(rng), seizure_gain=6), 300, seizures, rng, 128)
        cohort.append(ictal.Recording.from_array(eeg, 128, ELECTRODES, name=name, patient=name, seizures=seizures))
    settings = {"train.steps_per_epoch": 180, "train.batch_size": 16, "split.validation": 0}
    data = ictal.DataModule("detection", cohort, folds=2, overrides=settings)
    module = ictal.Classifier("detection", overrides=settings)
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(module, datamodule=data)
    (metrics,) = trainer.test(module, datamodule=data, verbose=False)
    assert metrics["test_roc_auc"] > 0.75 and metrics["test_balanced_accuracy"] > 0.6


def test_tensorboard_gets_losses_metrics_and_images(run):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    tags = EventAccumulator(str(run.path / "folds/0/tensorboard")).Reload().Tags()
    assert {"train_loss", "validation_loss", "validation_roc_auc"} <= set(tags["scalars"]) and tags["images"]


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_stopped_in_any_way_a_run_goes_on_to_the_same_result(cohort, tmp_path):
    settings = TINY | {"train.epochs": 4, "split.folds": 2, "train.workers": 1}
    expected = ictal.evaluate("detection", cohort, tmp_path / "whole", overrides=settings).predictions
    words = [
        "evaluate",
        "--data",
        cohort,
        "--out",
        tmp_path / "run",
        "--cache.dir",
        tmp_path / "cache",
        *flags(settings),
    ]

    def stop_at(pattern, how):
        return Forked(*words).stop_when(lambda: any(tmp_path.glob(pattern)), how)

    assert stop_at("cache/v2/signals/*.npy", signal.SIGKILL).returncode == -signal.SIGKILL
    full = Forked(*words, limits={resource.RLIMIT_FSIZE: 2**20}).wait()
    assert full.returncode == 2 and "Free some space" in full.stderr and "Traceback" not in full.stderr
    assert stop_at("run/folds/0/resume.ckpt", signal.SIGKILL).returncode == -signal.SIGKILL
    stopped = stop_at("run/folds/1/resume.ckpt", signal.SIGINT)
    assert stopped.returncode == 130 and "last finished epoch" in stopped.stderr and "Traceback" not in stopped.stderr
    finished = Forked(*words).wait()
    assert finished.returncode == 0 and "Fold 0" not in finished.stderr
    assert ictal.Run(tmp_path / "run").predictions.equals(expected)


@pytest.mark.slow
def test_two_processes_share_one_run(cohort, tmp_path):
    words = ["evaluate", "--data", cohort, "--folds", 2, "--out", tmp_path / "run", "--cache.dir", tmp_path / "cache"]
    words += flags(TINY | {"trainer.accelerator": "cpu", "split.refit": True})
    result = torchrun(*command(*words)[1:])
    assert result.stdout.count("Report:") == 1 and len(list(tmp_path.glob("cache/v2/signals/*.npy"))) == 8
    assert len(list(tmp_path.glob("run/folds/0/tensorboard/events*"))) == 1
    run = ictal.Run(tmp_path / "run")
    assert len(run.predictions) == len(run.predictions.drop_duplicates(["recording", "start_s"])) == 8 * 20
    alone = ictal.evaluate("detection", cohort, tmp_path / "alone", folds=2, fold=0, overrides=TINY)
    assert not torch.equal(*(list(each.load_model(0).parameters())[-1] for each in (run, alone)))
    found = ictal.detect(cohort, model=run)
    for name, rows in run.predictions.query("fold == 0").groupby("recording"):  # each process's share is in its place
        np.testing.assert_allclose(rows[["start_s", "end_s", "score"]], found[name].scores, atol=1e-4)


@pytest.mark.usefixtures("without_report")
def test_trainer_options_and_lightning_callbacks_come_from_the_config(cohort, tmp_path):
    stop = {"class_path": "lightning.pytorch.callbacks.EarlyStopping"}
    stop["init_args"] = {"monitor": "validation_loss", "min_delta": 100, "patience": 1}
    settings = {"trainer.callbacks": [stop], "trainer.gradient_clip_val": 1, "train.epochs": 9, "train.keep": "best"}
    run = ictal.train("detection", cohort, tmp_path, overrides=TINY | settings)
    assert (run.path / "folds/0/history.json").read_text().count('"epoch"') == 2


@pytest.mark.usefixtures("without_report")
def test_fine_tuning_starts_from_the_exported_weights(cohort, run, model, tmp_path):
    tuned = ictal.train(run.config, cohort, tmp_path / "a", init=model, overrides=TINY | {"train.learning_rate": 1e-9})
    for ours, theirs in zip(tuned.load_model().parameters(), run.load_model(0).parameters(), strict=True):
        torch.testing.assert_close(ours, theirs)
    with pytest.raises(ictal.IctalError, match="cannot test it"):
        ictal.evaluate(run.config, cohort, tmp_path / "b", overrides={"model.init": str(model)})
    with pytest.raises(ictal.IctalError, match="another network"):
        ictal.train("detection", cohort, tmp_path / "c", init=model)
