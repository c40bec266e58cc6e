"""The commands and flags that our messages suggest exist."""

import ast
import re

import pytest
from advice import FLAG, commands, has_flag, lacking_flags, suggestions
from helpers import ROOT

from ictal.cli import main

OTHER_PROGRAMS = re.compile(r"\b(pip|torchrun|srun|sbatch|git|datalad) ")


def texts():
    """Every string in the source, with X for what is filled in."""
    for path in sorted((ROOT / "src/ictal").rglob("*.py")):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        parts = {id(part) for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
        for node in nodes:
            if isinstance(node, ast.JoinedStr):
                yield "".join(part.value if isinstance(part, ast.Constant) else "X" for part in node.values)
            elif isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in parts:
                yield node.value


def test_a_suggested_command_exists_and_has_its_flags():
    suggested = [pair for text in texts() for pair in suggestions(text)]
    assert len(suggested) > 30
    for command, flags in suggested:
        assert command in commands(), command
        assert [flag for flag in flags if not has_flag(command, flag)] == [], command


def test_every_flag_that_is_named_belongs_to_some_command():
    named = {flag for text in texts() if not OTHER_PROGRAMS.search(text) for flag in FLAG.findall(text)}
    assert len(named) > 30
    assert [
        flag for flag in named - {"--version", "--section.key"} if not any(has_flag(own, flag) for own in commands())
    ] == []


@pytest.mark.slow
@pytest.mark.parametrize("command", ["detect", "tune"])
def test_a_run_as_the_model_names_no_flag_that_the_command_lacks(command, run, cohort, tmp_path, caplog):
    words = {"detect": ["--model", run.path, min(cohort.rglob("*.edf"))], "tune": [run.path, "--data", cohort]}[command]
    more = ["--false-alarms", 2000, "--to", tmp_path / "m.onnx"] if command == "tune" else []
    assert main([command, *map(str, words + more)]) == 0
    assert "the model of one fold" in caplog.text and lacking_flags(command, caplog.text) == []
