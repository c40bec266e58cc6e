"""What derives from a run follows its data, its labels and its code."""

import sys

import pandas as pd
import pytest
from helpers import write_edf

import ictal

MINE = """from torch import nn
from my_helpers import GAIN
WIDTH = 4
class Scaled(nn.Module):
    def forward(self, planes):
        return planes * GAIN
def small(n_planes, n_classes):
    layers = Scaled(), nn.Conv2d(n_planes, WIDTH, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten()
    return nn.Sequential(*layers, nn.Linear(WIDTH, n_classes))
"""
QUICK = {"train.steps_per_epoch": 1, "train.epochs": 1, "train.workers": 0}


@pytest.fixture
def eeg(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    ictal.simulate("eeg", patients=2, recordings=1, duration_s=60, seizures=1, sfreq=128)
    return tmp_path / "eeg"


@pytest.mark.slow
def test_an_edit_of_the_users_code_is_noticed(eeg, tmp_path, without_report):
    def edit(mine, gain):
        for name, text in (("my_network", mine), ("my_helpers", f"GAIN = {gain}")):
            (tmp_path / f"{name}.py").write_text(text)
            sys.modules.pop(name, None)

    def run():
        return ictal.evaluate("demo", eeg, "run", fold=0, folds=2, overrides=QUICK | {"model.name": "my_network:small"})

    edit(MINE, 1)
    run()
    edit(MINE, 1)
    run().load_model(trust_code=True)
    for mine, gain in ((MINE.replace("= 4", "= 8"), 1), (MINE, 10)):
        edit(mine, gain)
        with pytest.raises(ictal.IctalError, match="define my_network:small have changed"):
            run()
    with pytest.raises(ictal.IctalError, match="has been edited"):
        ictal.Run("run").load_model(trust_code=True)
    with pytest.raises(ictal.IctalError, match="has been edited"):
        ictal.export("run", "model.onnx", trust_code=True)


def test_new_labels_renew_the_types_and_leave_no_old_paper(eeg, tmp_path):
    file = next(eeg.rglob("*.edf"))
    for kind in ("sz_foc_ia", "sz_gen_m_tonic"):
        (tmp_path / "labels.csv").write_text(f"file,patient,start,end,type\n{file.name},P1,20,50,{kind}\n")
        ictal.evaluate(model="starter", data=file, out="run", overrides={"data.table": "labels.csv"})
        assert pd.read_csv("run/seizures.csv")["type"].tolist() == [kind]
        assert not (tmp_path / "run/paper").exists()
        (tmp_path / "run/paper").mkdir()


def test_the_events_of_a_recording_that_is_gone_go_too(eeg, tmp_path):
    for name in "ab":
        write_edf(tmp_path / f"ward/{name}.edf")
    ictal.detect("ward", "found")
    (tmp_path / "ward/a.edf").rename(tmp_path / "ward/c.edf")
    ictal.detect("ward", "found")
    assert sorted(path.name for path in (tmp_path / "found").glob("*.tsv")) == ["b_events.tsv", "c_events.tsv"]


@pytest.mark.slow
def test_a_fine_tuning_is_tested_beside_its_initial_model(eeg):
    run = ictal.evaluate(data=eeg, out="run", init="starter", folds=2, overrides=QUICK)
    assert run.config == ictal.load_config("fine-tuning", QUICK | {"model.init": "starter", "split.folds": 2})
    alone = ictal.evaluate(model="starter", data=eeg, out="starter")
    assert run.metrics["initial"]["events"] == alone.metrics["events"]
    assert "Beside the initial model" in (run.path / "report.html").read_text()
