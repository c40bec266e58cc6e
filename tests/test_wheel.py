import subprocess
import sys
import sysconfig
import venv
import zipfile

import pytest
from helpers import ROOT

import ictal


@pytest.mark.slow
def test_the_wheel_works_outside_the_checkout(cohort, tmp_path, monkeypatch):
    """In a new venv that borrows this one's dependencies, but not its ictal."""
    monkeypatch.delenv("PYTHONPATH", raising=False)
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    assert "ictal/py.typed" in zipfile.ZipFile(wheel).namelist()
    venv.create(tmp_path / "venv")
    python, command = tmp_path / "venv/bin/python", tmp_path / "venv/bin/ictal"
    subprocess.run(
        [sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel], check=True
    )
    (packages,) = tmp_path.glob("venv/lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    def output(*words):
        return subprocess.run(words, cwd=tmp_path, check=True, capture_output=True, text=True).stdout

    assert output(python, "-c", "import ictal; ictal.load_config('detection'); print(ictal.__file__)").startswith(
        str(packages)
    )
    assert output(command, "--version") == f"ictal {ictal.__version__}\n"
    assert "in 1 recording" in output(command, "detect", next(cohort.rglob("*.edf")), "--report", "page.html")
    assert "Dockerfile" in output(command, "export", "starter", "--szcore", "--to", "entry")
    assert (packages / "ictal/_shipped/checkpoints/starter.onnx").stat().st_size < 15e6
