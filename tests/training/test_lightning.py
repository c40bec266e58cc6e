"""The public DataModule and Classifier, in a user's own Trainer or loop."""

import json
import pickle
import textwrap

import lightning
import pandas as pd
import pytest
import torch
from helpers import TINY, torchrun, write_edf
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, ModelPruning
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from sklearn.metrics import roc_auc_score
from torch.utils.data import DataLoader

import ictal

CONFIG = ictal.load_config("detection", TINY)
QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False}


@pytest.fixture
def data(cohort):
    return ictal.DataModule(CONFIG, cohort, split="pid", folds=4, fold=0)


def trainer(**options):
    return lightning.Trainer(**{"max_epochs": 1, "logger": False, "enable_checkpointing": False} | QUIET | options)


def test_from_a_trainer_to_detections(data, cohort, tmp_path, caplog):
    best, module = ModelCheckpoint(tmp_path, monitor="val_loss"), ictal.Classifier(CONFIG)
    callbacks = [best, EarlyStopping("validation_roc_auc", min_delta=2, patience=1, mode="max")]
    own = trainer(max_epochs=9, callbacks=callbacks, logger=CSVLogger(tmp_path), enable_checkpointing=True)
    own.fit(module, datamodule=data)
    (figures,) = own.test(module, datamodule=data, ckpt_path="best", verbose=False)
    assert own.current_epoch == 2 and figures["test_windows"] == 40
    assert "train_loss" in next(tmp_path.rglob("metrics.csv")).read_text()

    ictal.export(best.best_model_path, tmp_path / "plain.onnx")
    assert "No threshold was chosen" in caplog.text
    caplog.clear()
    loaded = ictal.Classifier.load_from_checkpoint(best.best_model_path)
    threshold = loaded.choose_threshold(data)
    detector = ictal.Detector(ictal.export(loaded, tmp_path / "chosen.onnx"))
    assert detector.threshold == threshold and "threshold" not in caplog.text

    table = data.describe().assign(score=torch.cat(trainer().predict(loaded, datamodule=data)).numpy()[:, 1])
    name, rows = next(iter(table.groupby("recording")))
    smoothed = rows["score"].rolling(3, center=True, min_periods=1).mean()
    assert [s.score for s in detector.run(ictal.read(cohort / name)[0]).scores] == pytest.approx(smoothed, abs=1e-3)


def test_a_trainers_test_gives_the_figures_of_evaluate(run, cohort, caplog):
    data = ictal.DataModule(run.config, cohort, fold=0)
    module = ictal.Classifier.load_from_checkpoint(run.path / "folds/0/model.ckpt")
    (figures,) = trainer().test(module, datamodule=data, verbose=False)
    rows = run.predictions.query("fold == 0")
    assert figures["test_roc_auc"] == pytest.approx(roc_auc_score(rows["label"] == "seizure", rows["score"]), abs=1e-3)
    people = pd.DataFrame(run.metrics["per_patient"])[data.patients["test"]].mean(axis=1)
    ours = [figures[f"test_{name}"] for name in ("seizures_found", "event_f1", "false_alarms_per_day")]
    assert ours == pytest.approx(people[["event_sensitivity", "event_f1", "false_alarms_per_day"]].tolist())

    caplog.clear()
    module.card.decision.threshold = 0
    (figures,) = trainer().test(module, datamodule=data, verbose=False)
    assert figures["test_time_in_alarm"] == 1 and "100 % of the seizure-free time is in alarm" in caplog.text


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_evaluate_trains_with_the_same_parts(data, cohort, tmp_path):
    run = ictal.evaluate(CONFIG, cohort, tmp_path, folds=4, fold=0, overrides={"trainer.precision": "32-true"})
    module = ictal.Classifier(CONFIG)
    trainer(max_epochs=CONFIG.train.epochs).fit(module, datamodule=data)
    torch.testing.assert_close(module.model.state_dict(), run.load_model(0).state_dict(), atol=0.05, rtol=0.05)
    assert run.metrics["folds"][0]["test_patients"] == data.patients["test"]


def test_the_loaders_work_in_a_plain_loop(data):
    sides = data.patients
    assert sorted(sides["train"] + sides["validation"] + sides["test"]) == ["sim01", "sim02", "sim03", "sim04"]
    module, loader = ictal.Classifier(CONFIG), data.train_dataloader()
    first, second = list(loader), list(loader)
    assert first[0][0].shape == (8, *data.input_shape) and not torch.equal(first[0][0], second[0][0])
    module.loss(first[0]).backward()
    assert all(parameter.grad is not None for parameter in module.parameters())
    for loader in (data.val_dataloader(), data.test_dataloader()):
        assert sum(len(module.eval()(inputs)) for inputs, _ in loader) == 40


def test_a_model_is_not_tested_on_its_own_patients_or_on_other_inputs(data, cohort):
    module = ictal.Classifier(CONFIG)
    trainer().fit(module, datamodule=data)
    with pytest.raises(ictal.IctalError, match="cannot test it"):
        trainer().test(module, datamodule=ictal.DataModule(CONFIG, cohort, folds=4, fold=1))
    with pytest.raises(ictal.IctalError, match="same config"):
        trainer().fit(ictal.Classifier("detection"), datamodule=data)


@pytest.fixture
def saved(data, tmp_path):
    """A trained module with a threshold, and its checkpoint."""
    module, own = ictal.Classifier(CONFIG), trainer()
    own.fit(module, datamodule=data)
    module.choose_threshold(data)
    own.save_checkpoint(tmp_path / "saved.ckpt")
    return module, tmp_path / "saved.ckpt"


def test_ckpt_path_brings_back_the_threshold_and_the_people(saved, data, cohort):
    module, path = saved
    fresh = ictal.Classifier(CONFIG)
    (figures,) = trainer().test(fresh, datamodule=data, ckpt_path=path, verbose=False)
    assert fresh.card.decision == module.card.decision and fresh.card.decision.threshold != 0.5
    assert figures == pytest.approx(trainer().test(module, datamodule=data, verbose=False)[0], nan_ok=True)
    seen = ictal.DataModule(CONFIG, cohort, folds=4, fold=1)
    for given in ({"datamodule": seen}, {"dataloaders": DataLoader(seen.test_dataset, 8)}):
        with pytest.raises(ictal.IctalError, match="cannot test it"):
            trainer().test(ictal.Classifier(CONFIG), ckpt_path=path, **given)


def test_a_runs_checkpoint_is_a_ckpt_path_too(run, cohort):
    module, data = ictal.Classifier(run.config), ictal.DataModule(run.config, cohort, fold=0)
    trainer().validate(module, datamodule=data, ckpt_path=run.path / "folds/0/model.ckpt", verbose=False)
    torch.testing.assert_close(module.model.state_dict(), run.load_model(0).state_dict())
    assert (
        module.card.decision.threshold
        == ictal.Classifier.load_from_checkpoint(run.path / "folds/0/model.ckpt").card.decision.threshold
        != 0.5
    )


def test_a_loaded_module_trains_again_and_forgets_its_threshold(saved, data):
    module, path = saved
    with pytest.raises(TypeError, match="gives a new module"):
        module.load_from_checkpoint(path)
    loaded = ictal.Classifier.load_from_checkpoint(path)
    trainer().fit(loaded, datamodule=data)
    counts = {int(count) for name, count in loaded.state_dict().items() if name.endswith("num_batches_tracked")}
    assert counts == {6} and loaded.card.decision.threshold == 0.5
    assert pickle.loads(pickle.dumps(data)).patients == data.patients


def test_a_second_fit_keeps_its_own_best_weights(data):
    class RisingLoss(lightning.Callback):
        """Makes every epoch validate worse than the one before, and notes the weights that it validated with."""

        def __init__(self):
            self.biases = []

        def on_validation_start(self, trainer, module):
            bias = module.model.network.head.bias.data
            bias[1] = 10.0 * (1 + len(self.biases))
            self.biases.append(bias.clone())

    module, rising = ictal.Classifier(CONFIG, overrides={"train.keep": "best"}), RisingLoss()
    for first_epoch in (0, 2):
        trainer(max_epochs=2, num_sanity_val_steps=0, callbacks=[rising]).fit(module, datamodule=data)
        assert torch.equal(module.model.network.head.bias, rising.biases[first_epoch])
    assert len(module.history) == 4


def test_a_subclass_with_callbacks_of_its_own_still_logs(data):
    class Stopping(ictal.Classifier):
        def configure_callbacks(self):
            return EarlyStopping("val_loss", min_delta=100, patience=1)

    module = Stopping(CONFIG)
    trainer(max_epochs=9).fit(module, datamodule=data)
    assert [epoch["epoch"] for epoch in module.history] == [1, 2]


def test_a_subclass_logs_the_usual_names_in_the_hooks_that_it_overrides(data):
    class Logging(ictal.Classifier):
        def on_validation_epoch_end(self):
            self.log("val_loss", 7.0)

        def on_train_epoch_end(self):
            super().on_train_epoch_end()
            self.log("mine", 8.0)

    fitted = trainer()
    fitted.fit(Logging(CONFIG), datamodule=data)
    assert fitted.callback_metrics["val_loss"] == 7 and {"mine", "train_loss"} <= set(fitted.callback_metrics)


def test_the_seed_makes_a_trainer_repeatable(cohort):
    def loss(seed):
        config = ictal.load_config(CONFIG, {"seed": seed})
        torch.rand(3)
        module = ictal.Classifier(config)
        trainer(limit_val_batches=0).fit(module, datamodule=ictal.DataModule(config, cohort, split="all"))
        return module.history[0]["train_loss"]

    assert loss(1) == loss(1) != loss(2)


@pytest.mark.slow
def test_the_tuner_changes_what_is_then_used(data, tmp_path):
    module, own = ictal.Classifier(CONFIG), trainer(default_root_dir=tmp_path, limit_val_batches=0)
    size = Tuner(own).scale_batch_size(module, datamodule=data, init_val=2, max_trials=1, steps_per_trial=1)
    assert len(next(iter(data.train_dataloader()))[0]) == size != CONFIG.train.batch_size
    own = trainer(default_root_dir=tmp_path, limit_val_batches=0, max_epochs=6)
    rate = Tuner(own).lr_find(module, datamodule=data, num_training=16, early_stop_threshold=None).suggestion()
    own.fit(module, datamodule=data)
    assert own.optimizers[0].param_groups[0]["initial_lr"] == rate == module.card.config.train.learning_rate
    assert CONFIG.train.learning_rate != rate


def test_overfit_batches_repeats_the_same_windows(data):
    class Seen(lightning.Callback):
        batches = ()

        def on_train_batch_start(self, trainer, module, batch, index):
            self.batches += (batch[1].tolist(),)

    seen = Seen()
    trainer(max_epochs=3, overfit_batches=1, callbacks=[seen]).fit(ictal.Classifier(CONFIG), datamodule=data)
    assert seen.batches == (seen.batches[0],) * 3


def test_what_cannot_work_is_refused_with_its_reason(data):
    with pytest.raises(ictal.IctalError, match="single precision"):
        trainer(precision="bf16-true").fit(ictal.Classifier(CONFIG), datamodule=data)
    with pytest.raises(ictal.IctalError, match=r"ictal\.export"):
        ictal.Classifier(CONFIG).to_onnx("model.onnx")


def test_pruning_works_as_the_manual_says(data):
    module = ictal.Classifier(CONFIG).to(memory_format=torch.contiguous_format)
    pruning = ModelPruning(
        "l1_unstructured", amount=0.5, parameter_names=["weight"], use_lottery_ticket_hypothesis=False
    )
    trainer(callbacks=[pruning]).fit(module, datamodule=data)
    weights = torch.cat([own.flatten() for name, own in module.named_parameters() if name.endswith("weight")])
    assert (weights == 0).float().mean() == pytest.approx(0.5, abs=0.02)


def test_each_side_is_a_data_set_that_knows_its_patients(data):
    sides = {"train": data.train_dataset, "validation": data.val_dataset, "test": data.test_dataset}
    for name, side in sides.items():
        assert sorted(set(side.patients)) == data.patients[name] and len(side) == len(side.patients)
    eeg, labels = map(torch.stack, zip(*data.test_dataset, strict=True))
    streamed = [torch.cat(parts) for parts in zip(*data.test_dataloader(), strict=True)]
    torch.testing.assert_close(eeg, streamed[0], atol=0.5, rtol=0.01)
    assert torch.equal(labels, streamed[1])


def test_eeg_without_labels_is_served_but_not_trained_on(tmp_path):
    data = ictal.DataModule(CONFIG, write_edf(tmp_path / "a.edf", seconds=30))
    assert [int(label) for _, label in data.train_dataset] == [-1] * 6
    module = ictal.Classifier(CONFIG)
    assert torch.cat(trainer().predict(module, datamodule=data)).shape == (6, 2)
    with pytest.raises(ictal.IctalError, match="no labels"):
        trainer().fit(module, datamodule=data)


def test_embeddings_are_what_the_last_layer_sees(data):
    module = ictal.Classifier(CONFIG).eval()
    eeg = torch.stack([data.train_dataset[index][0] for index in range(3)])
    torch.testing.assert_close(module.model.network.head(module.forward_features(eeg)), module(eeg))


@pytest.mark.slow
def test_two_processes_count_each_test_window_once(cohort, tmp_path):
    """Three recordings do not divide by two, and Lightning's own sampler would pad them."""
    others = tmp_path / "others"
    for name in "abc":
        write_edf(others / f"sub-p1_run-{name}_eeg.edf", annotations=[(5, 10, "seizure")], seconds=25)
    (tmp_path / "job.py").write_text(
        textwrap.dedent(f"""
        import json, lightning, ictal
        from ictal.utils.distributed import wait_for_all

        config = ictal.load_config("detection", {TINY})
        data, module = ictal.DataModule(config, {str(cohort)!r}, test_data="others"), ictal.Classifier(config)
        trainer = lightning.Trainer(max_epochs=1, devices=2, strategy="ddp", logger=False, **{QUIET})
        trainer.fit(module, datamodule=data)
        (figures,) = trainer.test(module, datamodule=data)
        trainer.save_checkpoint("last.ckpt")
        json.dump(figures, open(f"{{trainer.global_rank}}.json", "w"))
        wait_for_all()
        """)
    )
    torchrun("job.py", cwd=tmp_path)
    alone = ictal.Classifier.load_from_checkpoint(tmp_path / "last.ckpt")
    (expected,) = trainer().test(alone, datamodule=ictal.DataModule(CONFIG, cohort, test_data=others), verbose=False)
    assert expected["test_windows"] == 15
    for rank in range(2):
        assert json.loads((tmp_path / f"{rank}.json").read_text()) == pytest.approx(expected, abs=1e-4, nan_ok=True)
