"""The commands and code in the docs run. Those that need a corpus or a network connection are only checked."""

import re
import shlex
import shutil

import nbformat
import pytest
from helpers import ROOT, TINY, flags
from nbclient import NotebookClient

import ictal
from ictal.cli import commands, main
from ictal.cli.arguments import parse
from ictal.config.loading import _keys, shipped_configs
from ictal.features.classifiers import CLASSIFIERS
from ictal.features.decompositions import DECOMPOSITIONS
from ictal.features.measures import MEASURES

PAGES = [ROOT / "README.md", ROOT / "checkpoints/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def check_settings(arguments):
    if hasattr(arguments, "data"):
        overrides = commands._overrides(arguments)
        ictal.load_config(arguments.config, overrides)
        for key, values in commands._grid(getattr(arguments, "vary", [])).items():
            for value in values:
                ictal.load_config(
                    *((value, overrides) if key == "config" else (arguments.config, overrides | {key: value}))
                )


@pytest.mark.parametrize("page", [page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.stem)
def test_examples_run(page, cohort, run, model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(cohort, "my-eeg", ignore=shutil.ignore_patterns("sub-sim0[34]"))
    shutil.copy(next(cohort.rglob("*.edf")), "recording.edf")
    text = page.read_text()
    if "ictal train --config" not in text:
        shutil.copytree(run.path, "runs/all")
        shutil.copy(model, "model.onnx")
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, {})
        elif language == "yaml":
            (tmp_path / "example.yaml").write_text(code)
            ictal.load_config("example.yaml")
        shell = code.replace("\\\n", " ").replace("$SLURM_ARRAY_TASK_ID", "0") if language in ("sh", "bash") else ""
        for line in re.findall(r"^(?:torchrun .*? |srun .*? )?ictal (.*)", shell, re.MULTILINE):
            words = shlex.split(line, comments=True)
            arguments = parse(words)
            check_settings(arguments)
            if "data/" not in line and "runs/starter" not in line:
                quick = {"train.epochs": 1, "train.steps_per_epoch": 2} if "--init" in words else TINY
                assert main(words + flags(quick) * hasattr(arguments, "data")) == 0, line


def test_links_resolve():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            if anchor:
                assert anchor in [h.lower().replace(" ", "-") for h in re.findall(r"(?m)^#+ (.*)", linked.read_text())]


def test_every_key_part_and_config_is_documented():
    text = (ROOT / "docs/configuration.md").read_text() + (ROOT / "docs/methods.md").read_text()
    keys = [key for key in _keys() if "." in key]
    names = [*keys, *MEASURES, *DECOMPOSITIONS, *CLASSIFIERS, *shipped_configs()]
    assert [name for name in names if f"`{name}`" not in text] == []


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run(path, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    done = NotebookClient(nbformat.read(path, 4), timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in done.cells for output in cell.get("outputs", []))
