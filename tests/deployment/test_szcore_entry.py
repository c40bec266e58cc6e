"""An entry for SzCORE, as far as that can be tested without building its image."""

import errno
import os
import re
import shutil
import subprocess
import sys
import sysconfig

import pytest
import yaml
from helpers import ELECTRODES, write_edf

import ictal
from ictal.cli import main


@pytest.mark.parametrize("seconds", [2, 60])
def test_its_command_needs_only_the_entry_and_meets_the_contract(seconds, tmp_path):
    entry = ictal.export("starter", tmp_path / "entry", szcore=True)
    command = re.search(r"^CMD python (.*)", (entry / "Dockerfile").read_text(), re.MULTILINE)[1]
    command = re.sub("/(data|output|entry)/", rf"{tmp_path}/\1/", command)
    write_edf(tmp_path / "data/my file.edf", names=[f"{name}-Avg" for name in ELECTRODES], seconds=seconds)
    environment = {"HOME": "/nonexistent", "INPUT": "my file.edf", "OUTPUT": "sub/out.tsv"}
    environment["PYTHONPATH"] = f"{entry}{os.pathsep}{sysconfig.get_path('purelib')}"
    subprocess.run(f"{sys.executable} -S {command}", shell=True, env=environment, cwd="/", check=True)
    header, row = (tmp_path / "output/sub/out.tsv").read_text().splitlines()
    assert header == "onset\tduration\teventType\tconfidence\tchannels\tdateTime\trecordingDuration"
    assert re.fullmatch(rf"0.00\t{seconds}.00\tbckg\t0\.\d\d\tn/a\t2001-02-03 10:00:00\t{seconds}.00", row)


def test_it_names_its_corpora_and_asks_for_the_rest(models, tmp_path, capsys, refused):
    folder = tmp_path / "a-detector-with-a-long-name"
    words = ["export", "starter", "--szcore", "--to", str(folder)]
    assert main(words) == 0 and "fill in authors, image, license" in capsys.readouterr().out
    described = yaml.safe_load((folder / f"{folder.name}.yaml").read_text())
    assert {"CHB-MIT", "Siena"} < set(described["datasets"]) and len(described["short_title"]) == 20
    assert [key for key, value in described.items() if not value] == ["authors", "image", "license"]
    assert all("==" in line and "torch" not in line for line in (folder / "requirements.txt").read_text().split())
    assert "already exists" in refused(*words) and main([*words, "--overwrite"]) == 0
    assert "other files" in refused(*words[:-1], tmp_path, "--overwrite")
    assert "only detectors" in refused("export", models["predictor"], "--szcore", "--to", tmp_path / "new")


def test_an_edited_entry_is_replaced_neither_unasked_nor_by_a_failed_export(tmp_path, refused, monkeypatch):
    def disk_is_full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    words = ["export", "starter", "--szcore", "--to", tmp_path / "entry"]
    entry = ictal.export("starter", tmp_path / "entry", szcore=True)
    (entry / "entry.yaml").unlink()
    (entry / "Dockerfile").write_text("edited")
    files = set(entry.rglob("*"))
    assert "already exists" in refused(*words)
    monkeypatch.setattr(shutil, "copyfile", disk_is_full)
    assert f"{entry}: No space left on device. Free some space" in refused(*words, "--overwrite")
    assert set(entry.rglob("*")) == files and (entry / "Dockerfile").read_text() == "edited"
