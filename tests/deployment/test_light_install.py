"""An install from requirements-detect.txt, which has no torch."""

import importlib.metadata
import os
import subprocess
import sys
import tomllib

import pytest
from helpers import ROOT, write_brainvision
from packaging.requirements import Requirement

LISTED = [line for line in (ROOT / "requirements-detect.txt").read_text().splitlines() if not line.startswith("#")]


def link_with_dependencies(lines, folder):
    for requirement in map(Requirement, lines):
        if requirement.marker and not requirement.marker.evaluate({"extra": ""}):
            continue
        package = importlib.metadata.distribution(requirement.name)
        new = {path.parts[0] for path in package.files} - {"..", "__pycache__", *os.listdir(folder)}  # noqa: PTH208
        for name in new:
            (folder / name).symlink_to(package.locate_file(name))
        link_with_dependencies(package.requires or [] if new else [], folder)


def test_the_list_is_part_of_the_projects():
    assert set(LISTED) < set(tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])


@pytest.mark.slow
def test_those_packages_alone_detect_tune_test_and_score(cohort, model, run, tmp_path):
    (packages := tmp_path / "packages").mkdir()
    link_with_dependencies(LISTED, packages)
    write_brainvision(tmp_path / "a.vhdr")
    commands = [
        ["detect", "a.vhdr", "--model", model, "--threshold=0", "--report=page.html", "--annotations=marks.edf"],
        ["detect", cohort, "--model", model, "--out=found", "--scores=scores.csv"],
        ["score", cohort, "found"],
        ["inspect", cohort],
        ["tune", model, "--data", cohort, "--false-alarms=2000", "--to=tuned.onnx"],
        ["evaluate", "--model", "starter", model, "--data", cohort, "--data.patients=sim02", "--out=both"],
        ["export", model, "--stream", "--sfreq=250", "--channels=Fp1,F7,T3,T5,O1", "--to=live.onnx"],
        ["train", "--data", cohort, "--out=run"],
        ["export", run.path, "--to=m.onnx"],
    ]
    code = f"from ictal.cli import main; print([main(words) for words in {[list(map(str, c)) for c in commands]}])"
    environment = os.environ | {"PYTHONPATH": f"{packages}{os.pathsep}{ROOT / 'src'}"}
    result = subprocess.run(
        [sys.executable, "-S", "-c", code], env=environment, cwd=tmp_path, capture_output=True, text=True
    )
    assert result.stdout.endswith("[0, 0, 0, 0, 0, 0, 0, 2, 2]\n"), result.stderr
    assert result.stderr.count("needs torch") == 2 and (tmp_path / "both/report.html").exists()
