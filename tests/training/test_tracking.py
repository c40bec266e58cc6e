"""Each training's settings and figures reach the loggers, under a name of its own."""

from pathlib import Path

import pandas as pd
import pytest
import yaml
from helpers import TINY
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import ictal
from ictal.training.tracking import named_apart


def test_tensorboard_has_the_settings_with_the_final_figures(run):
    events = EventAccumulator(str(run.path / "folds/0/tensorboard")).Reload()
    content = events.PluginTagToContent("hparams")
    settings = metadata.parse_session_start_info_plugin_data(content[metadata.SESSION_START_INFO_TAG]).hparams
    assert settings["train.batch_size"].number_value == 16 and settings["transform.name"].string_value == "sst"
    figures = metadata.parse_experiment_plugin_data(content[metadata.EXPERIMENT_TAG]).metric_infos
    assert {figure.name.tag for figure in figures} <= set(events.Tags()["scalars"])
    found = [run.metrics["per_patient"][name]["event_sensitivity"] for name in run.metrics["folds"][0]["test_patients"]]
    assert events.Scalars("test_seizures_found")[-1].value == pytest.approx(sum(found) / len(found))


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
    assert named_apart(logger, Path("runs/pid/folds/2/inner-1"))["init_args"] == {key: "sst-pid-fold-2-inner-1"}
