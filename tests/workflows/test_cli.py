import inspect
import json
import sys

import pytest
from helpers import QUICK_FEATURES, TINY, flags, run_ictal

import ictal
from ictal.cli import main

COMMANDS = [
    "demo",
    "download",
    "inspect",
    "prepare",
    "evaluate",
    "compare",
    "train",
    "report",
    "export",
    "detect",
    "tune",
    "score",
]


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


def test_the_demo_goes_from_simulation_to_detection(tmp_path):
    """In a process of its own, where it may use a second one."""
    result = run_ictal("demo", "--out", tmp_path, *flags(TINY | {"split.folds": 2}))
    assert result.returncode == 0 and "Warning" not in result.stderr, result.stderr
    assert "simulated" in result.stdout and "Next: ictal" in result.stdout
    assert all((tmp_path / name).exists() for name in ("evaluation/report.html", "model.onnx", "detected.html"))
