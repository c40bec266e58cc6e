import inspect
import json
import os
import subprocess
import sys

import pytest
from helpers import QUICK_FEATURES, TINY, flags, run_ictal

import ictal
from ictal.cli import main
from ictal.cli.parser import COMMANDS, parse


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_an_example_and_a_documented_call(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert f"Example:\n  ictal {name} " in capsys.readouterr().out and inspect.getdoc(getattr(ictal, name))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--data", "nowhere"], "nowhere: no such file or folder"),
        (["--train.epoch", "3"], "unknown key 'train.epoch'"),
        (["--trainer.max_step", "3"], "Did you mean 'max_steps'"),
        (["--trainer.precision", "high"], "Use 32-true"),
        (["--trainer.callbacks", "[{class_path: pathlib.Path}]"], "not one of Lightning's"),
        (["--config", "detecton"], "Did you mean 'detection'"),
        (["--data.patients", "sim01"], "at least two patients"),
        (["--config", "prediction"], "no window of class"),
        (["--folds", "9"], "too few for 9 folds"),
        (["--fold", "9"], "no fold 9"),
        (["--split", "random"], "split.name is 'random'"),
        (["--windows.length_s", "500"], "shorter than a window"),
        (["--config", "dwt", "--features.options.wavelet", "db99"], "db99"),
        (["--config", "dwt", "--features.measures", "varience"], "Did you mean 'variance'"),
        (["--config", "dwt", "--features.classifier", "sklearn.svm.SVR"], "not a classifier"),
        (["--bogus"], "unrecognized arguments"),
    ],
)
def test_mistakes_get_one_message_before_any_work(cohort, tmp_path, refused, words, message):
    assert message in refused("evaluate", "--data", cohort, "--out", tmp_path / "run", *words)
    assert not (tmp_path / "run").exists()


def test_a_missing_extra_says_how_to_install_it(cohort, tmp_path, refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "pywt", None)
    assert 'pip install ".[features]"' in refused("evaluate", "--config", "dwt", "--data", cohort, "--out", tmp_path)


@pytest.mark.slow
def test_a_run_is_never_overwritten_unasked(cohort, tmp_path, refused):
    words = [
        "train",
        "--config",
        "bandpower",
        "--data",
        str(cohort),
        *flags(QUICK_FEATURES),
        "--out",
        str(tmp_path / "run"),
    ]
    assert main(words) == 0
    (tmp_path / "run/notes.txt").write_text("mine")
    assert "different run (seed was 0, now 1)" in refused(*words, "--seed", "1")
    assert "holds other files" in refused(*words[:-1], tmp_path, "--overwrite")
    assert main([*words, "--seed", "1", "--overwrite"]) == 0
    assert ictal.Run(tmp_path / "run").config.seed == 1 and (tmp_path / "run/notes.txt").exists()


def test_json_output_is_only_json(cohort, capsys):
    assert main(["inspect", str(cohort), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [found[key] for key in ("patients", "recordings", "seizures", "duration_s")] == [4, 8, 8, 800]
    assert main(["score", str(cohort), str(cohort), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["event_results"]["f1"] == 1


@pytest.mark.slow
def test_the_demo_goes_from_simulation_to_detection(tmp_path):
    """In a process of its own, where it may use a second one."""
    result = run_ictal("demo", "--out", tmp_path, *flags(TINY | {"split.folds": 2}))
    assert result.returncode == 0 and "Warning" not in result.stderr, result.stderr
    assert "simulated" in result.stdout and "Next: ictal" in result.stdout
    assert all((tmp_path / name).exists() for name in ("evaluation/report.html", "model.onnx", "detected.html"))


def test_an_option_for_a_config_key_becomes_an_override_only_if_it_is_given():
    _, arguments = parse(["evaluate", "--data", "eeg", "--folds", "3", "--skip-bad", "--gain", "1e3", "--seed=2"])
    assert arguments["overrides"] == {"split.folds": 3, "data.skip_bad": True, "data.gain": 1000, "seed": 2}
    assert parse(["evaluate", "--data", "eeg"])[1]["overrides"] == {}


def test_the_command_that_prepare_suggests_reads_the_data_in_the_same_way(monkeypatch, capsys):
    monkeypatch.setattr(ictal, "prepare", lambda *_, **__: "cache")
    words = ["prepare", "--data", "eeg", "--seizure-free", "--each-alone", "--skip-bad", "--rename", "A1=Fp1"]
    assert main(words) == 0
    suggested = capsys.readouterr().out.partition("Next: ictal ")[2].split()
    assert parse(suggested)[1]["overrides"] == parse(words)[1]["overrides"]


def test_a_broken_pipe_during_the_work_is_an_error(monkeypatch, refused):
    def score(**_):
        raise BrokenPipeError(32, "Broken pipe")

    monkeypatch.setattr(ictal, "score", score)
    assert "Broken pipe" in refused("score", "reference", "detected")


def test_a_reader_that_leaves_early_is_no_error():
    code = "import ictal.cli.common as cli; cli.show('first'); cli.show('second')"
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run([sys.executable, "-c", code], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (result.returncode, result.stderr) == (0, b"")
