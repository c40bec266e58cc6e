"""What derives from a run follows its data, its labels and its code."""

import importlib
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import QUICK_FEATURES, write_edf

import ictal
from ictal.preprocessing.windows import load_windows
from ictal.runs.comparison import hold_comparison
from ictal.runs.inputs import hash_inputs
from ictal.runs.resume import describe_data, hold_run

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


def test_new_labels_renew_the_run_and_keep_the_old_one(eeg, tmp_path):
    file = next(eeg.rglob("*.edf"))
    for kind in ("sz_foc_ia", "sz_gen_m_tonic"):
        (tmp_path / "labels.csv").write_text(f"file,patient,start,end,type\n{file.name},P1,20,50,{kind}\n")
        ictal.evaluate(model="starter", data=file, out="run", overrides={"data.table": "labels.csv"})
        assert pd.read_csv("run/seizures.csv")["type"].tolist() == [kind]
        assert not (tmp_path / "run/paper").exists()
        (tmp_path / "run/paper").mkdir()
    assert (tmp_path / "run/run.outdated/paper").is_dir()
    assert pd.read_csv("run/run.outdated/seizures.csv")["type"].tolist() == ["sz_foc_ia"]
    assert list(ictal.Run("run/run.outdated").metrics["events"]["by_type"]) == ["sz_foc_ia"]


@pytest.mark.slow
def test_a_model_tuned_on_unknown_patients_claims_no_unseen_ones(eeg, tmp_path, without_report):
    write_edf(tmp_path / "ward/night.edf", seconds=120)
    ictal.tune("starter", "ward", "tuned.onnx", false_alarms=5000, overrides={"data.seizure_free": True})
    metrics = ictal.evaluate(model="tuned.onnx", data=eeg, out="run").metrics
    assert metrics["optimistic"] and "never saw" not in metrics["split_description"]
    assert "whose patients were unknown" in metrics["limits"][0]


def test_detections_are_kept_when_another_recording_takes_the_name(tmp_path):
    events = tmp_path / "found/bed1_events.tsv"
    write_edf(tmp_path / "ward/bed1.edf", seconds=20)
    ictal.detect(tmp_path / "ward", tmp_path / "found")
    first = events.read_text()
    write_edf(tmp_path / "ward/bed1.edf", seconds=30)
    for _ in range(2):
        ictal.detect(tmp_path / "ward", tmp_path / "found")
    assert events.read_text() != first
    assert [path.read_text() for path in events.parent.glob("*.outdated*")] == [first]


def test_no_detection_is_lost_and_none_counts_twice(eeg, tmp_path):
    def detect(**options):
        ictal.detect("ward", "found", scores="found/scores.csv", **options)

    def outputs():
        return {path.name: path.read_bytes() for path in Path("found").glob("[!.]*") if path.suffix != ".ictal"}

    for name in ("archived", "renamed", "broken", "same"):
        write_edf(tmp_path / f"ward/{name}.edf")
    detect()
    before = outputs()
    Path("ward/archived.edf").rename("archived.edf")
    Path("ward/renamed.edf").rename("ward/new.edf")
    Path("ward/broken.edf").write_bytes(b"")
    for _ in range(2):
        with pytest.raises(ictal.IctalError, match="1 could not be used"):
            detect()
        after = outputs()
        assert b"archived" not in after.pop("scores.csv")
        assert after == {
            "archived_events.tsv": before["archived_events.tsv"],
            "same_events.tsv": before["same_events.tsv"],
            "new_events.tsv": before["renamed_events.tsv"],
            "renamed_events.tsv.outdated": before["renamed_events.tsv"],
            "broken_events.tsv.outdated": before["broken_events.tsv"],
            "scores.csv.outdated": before["scores.csv"],
        }

    Path("ward/broken.edf").unlink()
    detect(threshold=0.1, overwrite=True)
    assert sorted(path.name for path in Path("found").glob("*.tsv")) == ["new_events.tsv", "same_events.tsv"]
    assert outputs()["archived_events.tsv.outdated"] == before["archived_events.tsv"]


@pytest.mark.slow
def test_a_fine_tuning_is_tested_beside_its_initial_model(eeg):
    run = ictal.evaluate(data=eeg, out="run", init="starter", folds=2, overrides=QUICK)
    assert run.config == ictal.load_config("fine-tuning", QUICK | {"model.init": "starter", "split.folds": 2})
    alone = ictal.evaluate(model="starter", data=eeg, out="starter")
    assert run.metrics["initial"]["events"] == alone.metrics["events"]
    assert "<th>initial model</th>" in (run.path / "report.html").read_text()


def bandpower(out="run", **options):
    return ictal.evaluate(
        "bandpower", "eeg", out, folds=2, overrides=QUICK_FEATURES | {"split.refit": False}, **options
    )


@pytest.mark.usefixtures("without_report")
def test_a_run_is_shared_but_not_overwritten_while_a_job_works_on_it(eeg, monkeypatch):
    def start_other_jobs(*arguments):
        monkeypatch.setattr(workflow, "_run_fold", run_fold)
        with pytest.raises(ictal.IctalError, match="another job is still working there"):
            bandpower(fold=1, overwrite=True)
        assert bandpower(fold=1).metrics["missing_folds"] == [0]
        run_fold(*arguments)

    workflow = importlib.import_module("ictal.workflows.evaluate")
    run_fold = workflow._run_fold
    monkeypatch.setattr(workflow, "_run_fold", start_other_jobs)
    assert bandpower(fold=0).metrics["missing_folds"] == []
    Path("run/.jobs/killed.lock").touch()
    assert bandpower(fold=0, overwrite=True).metrics["missing_folds"] == [1]


@pytest.mark.usefixtures("without_report")
def test_a_changed_sidecar_is_another_run(eeg):
    bandpower(fold=0)
    before = ictal.evaluate(model="starter", data=eeg, out="tested").predictions["score"]
    (eeg / "channels.tsv").write_text("name\tstatus\nF7\tbad\nT8\tbad\n")
    with pytest.raises(ictal.IctalError, match=r"content of channels\.tsv"):
        bandpower(fold=0)
    assert not ictal.evaluate(model="starter", data=eeg, out="tested").predictions["score"].equals(before)


def test_another_official_validation_set_is_another_run(tmp_path):
    ictal.simulate(tmp_path / "eeg", patients=3, recordings=1, duration_s=60, seizures=1, sfreq=128)

    def start(*sets):
        rows = "".join(f"sub-sim0{number}\t{name}\n" for number, name in enumerate(sets, 1))
        (tmp_path / "eeg/participants.tsv").write_text(f"participant_id\tsplit\n{rows}")
        config = ictal.load_config("bandpower", {"split.name": "official"})
        data = describe_data(config, load_windows(config, tmp_path / "eeg"), [], "official", 1)
        with hold_run(tmp_path / "run", config, data, overwrite=False):
            pass

    start("train", "dev", "eval")
    with pytest.raises(ictal.IctalError, match="validation set"):
        start("dev", "train", "eval")


@pytest.mark.parametrize("key", ["model.init", "model.pretrained", "model.options.weights"])
def test_the_files_that_settings_name_count_by_their_content(tmp_path, key):
    file = tmp_path / "weights.pth"
    config = ictal.load_config("demo", {key: str(file)})
    hashes = []
    for content in (b"first", b"first", b"other"):
        file.write_bytes(content)
        hashes.append(hash_inputs(config, [])[key])
    assert hashes[0] == hashes[1] != hashes[2]


def test_a_comparison_only_gains_runs_unless_it_is_overwritten(tmp_path):
    def hold(*seeds, overwrite=False):
        return hold_comparison(tmp_path, ["seed"], {f"seed={seed}": {"seed": seed} for seed in seeds}, overwrite)

    with hold(0, 1), hold(0, 1, 2), pytest.raises(ictal.IctalError, match="another job"):
        hold(3, overwrite=True).__enter__()
    with pytest.raises(ictal.IctalError, match="also has seed=2"):
        hold(0, 1).__enter__()


@pytest.mark.slow
def test_a_personalised_fine_tuning_is_tested_beside_its_initial_model_on_the_same_time(cohort, tmp_path):
    run = ictal.evaluate(data=cohort / "sub-sim01", out=tmp_path, init="starter", split="time", overrides=QUICK)
    initial = ictal.Run(tmp_path / "initial")
    columns = ["recording", "start_s", "end_s", "fold", "label"]
    pd.testing.assert_frame_equal(initial.predictions[columns], run.predictions[columns])
    events, initial_events = run.metrics["events"], run.metrics["initial"]["events"]
    assert initial_events["seizures"] == events["seizures"] == 1 and initial_events["hours"] == events["hours"]
