"""The public DataModule and Classifier, in a user's own Trainer or loop."""

import json
import textwrap

import lightning
import pandas as pd
import pytest
import torch
from helpers import TINY, torchrun, write_edf
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from sklearn.metrics import roc_auc_score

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


@pytest.mark.usefixtures("without_report")
def test_evaluate_trains_with_the_same_parts(data, cohort, tmp_path):
    run = ictal.evaluate(CONFIG, cohort, tmp_path, folds=4, fold=0, overrides={"trainer.precision": "32-true"})
    torch.manual_seed(data.fold.seed)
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


def test_two_processes_count_each_test_window_once(cohort, tmp_path):
    """Three recordings do not divide by two, and Lightning's own sampler would pad them."""
    others = tmp_path / "others"
    for name in "abc":
        write_edf(others / f"p/{name}.edf", annotations=[(5, 10, "seizure")], seconds=25)
    (tmp_path / "job.py").write_text(
        textwrap.dedent(f"""
        import json, lightning, ictal
        from ictal.base.processes import wait_for_all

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
