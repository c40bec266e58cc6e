import re

import pytest
from helpers import TINY, flags

from ictal.cli import main
from ictal.workflows import check


@pytest.mark.slow
def test_a_cpu_passes_and_is_told_what_limits_it(capsys, monkeypatch):
    monkeypatch.setattr(check, "_TIMED_FOR_S", 0.1)
    assert main(["check", "--trainer.accelerator=cpu", *flags(TINY)]) == 0
    printed = capsys.readouterr().out
    assert re.findall(r"(?m)^ok +(\w+)", printed) == ["device", "transforms", "training", "export", "runtime"]
    assert re.search(r"[\d.]+ steps a second of 8 windows.*the (loader|device) limits it", printed)


def test_a_failure_is_named_and_the_other_checks_go_on(capsys, monkeypatch):
    monkeypatch.setattr(check, "_MAX_ERROR", 0)
    monkeypatch.setattr(check, "DataModule", lambda *_, **__: 1 / 0)
    assert main(["check", "--trainer.accelerator=cpu", *flags(TINY)]) == 2
    printed = capsys.readouterr()
    assert re.findall(r"(?m)^FAILED +(\w+)", printed.out) == ["transforms", "training", "export", "runtime"]
    assert "ZeroDivisionError" in printed.out and "Error: This machine is not ready" in printed.err
