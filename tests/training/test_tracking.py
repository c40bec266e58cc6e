"""Each training's settings and figures reach the loggers, under a name of its own."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import TINY, flags
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import ictal
from ictal.cli import main
from ictal.training.tracking import with_training_name


def test_tensorboard_has_the_settings_with_the_final_figures(run):
    events = EventAccumulator(str(run.path / "folds/0/tensorboard")).Reload()
    content = events.PluginTagToContent("hparams")
    settings = metadata.parse_session_start_info_plugin_data(content[metadata.SESSION_START_INFO_TAG]).hparams
    assert settings["train.batch_size"].number_value == 16 and settings["transform.name"].string_value == "sst"
    figures = metadata.parse_experiment_plugin_data(content[metadata.EXPERIMENT_TAG]).metric_infos
    assert {figure.name.tag for figure in figures} <= set(events.Tags()["scalars"])
    found = [run.metrics["per_patient"][name]["event_sensitivity"] for name in run.metrics["folds"][0]["test_patients"]]
    assert events.Scalars("test_seizures_found")[-1].value == pytest.approx(sum(found) / len(found))


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_the_csv_logger_keeps_every_training_apart(cohort, tmp_path):
    logger = {"class_path": "lightning.pytorch.loggers.CSVLogger", "init_args": {"save_dir": str(tmp_path / "logs")}}
    settings = TINY | {"split.refit": True, "trainer.logger": logger}
    ictal.evaluate("detection", cohort, tmp_path / "pid", folds=2, overrides=settings)
    names = sorted(path.name for path in (tmp_path / "logs").iterdir())
    assert names == ["pid-fold-0", "pid-fold-0-refit", "pid-fold-1", "pid-fold-1-refit"]
    kept = tmp_path / "logs/pid-fold-1-refit/version_0"
    assert yaml.safe_load((kept / "hparams.yaml").read_text())["train.epochs"] == 2
    assert pd.read_csv(kept / "metrics.csv")[["train_loss", "test_roc_auc"]].count().tolist() == [2, 1]


@pytest.mark.parametrize(("kind", "key"), [("MLFlowLogger", "run_name"), ("WandbLogger", "name")])
def test_a_given_name_comes_first(kind, key):
    logger = {"class_path": f"lightning.pytorch.loggers.{kind}", "init_args": {key: "sst"}}
    assert with_training_name(logger, Path("runs/pid/folds/2/inner-1"))["init_args"] == {key: "sst-pid-fold-2-inner-1"}


def test_tensorboard_has_every_step_and_the_tests_curves(run):
    events = EventAccumulator(str(run.path / "folds/0/tensorboard")).Reload()
    losses = [event.value for event in events.Scalars("step/loss")]
    history = json.loads((run.path / "folds/0/history.json").read_text())
    assert [np.mean(losses[:20]), np.mean(losses[20:])] == pytest.approx([own["train_loss"] for own in history])
    rates = [event.value for event in events.Scalars("step/learning_rate")]
    assert len(rates) == 40 and max(rates) == pytest.approx(2e-3) and rates[0] < 1e-3 > rates[-1]
    roc = [event.value for event in events.Scalars("test/ROC, by per cent of false positives")]
    assert np.mean(roc) == pytest.approx(events.Scalars("test_roc_auc")[-1].value, abs=0.1)
    assert "test/precision and recall" in events.Tags()["tensors"]


@pytest.mark.usefixtures("without_report")
def test_a_clusters_log_has_each_epoch_and_where_the_time_went(cohort, tmp_path, capsys):
    assert main(["evaluate", f"--data={cohort}", f"--out={tmp_path}", "--folds=2", "--fold=0", *flags(TINY)]) == 0
    said = capsys.readouterr().err
    line = r"Epoch (\d) of 2: loss \d\.\d+, validation loss .*ROC-AUC .* windows a second, .* left"
    assert re.findall(line, said) == ["1", "2"]
    assert re.search(r"That took .*training .*test ", said)
