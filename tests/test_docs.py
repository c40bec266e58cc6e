"""The commands and code in the docs run. Those that need a corpus or a network connection are only checked."""

import re
import shlex

import matplotlib.pyplot as plt
import nbformat
import pytest
from helpers import ROOT, TINY, flags

import ictal
from ictal.cli import main
from ictal.core.loading import _keys, shipped_configs
from ictal.features.classifiers import CLASSIFIERS
from ictal.features.decompositions import DECOMPOSITIONS
from ictal.features.extraction import MEASURES
from ictal.workflows import commands
from ictal.workflows.arguments import parse

PAGES = [ROOT / "README.md", ROOT / "checkpoints/README.md", *sorted((ROOT / "docs").glob("*.md"))]
NEEDS_A_CORPUS = re.compile("data/|runs/starter|runs/predictor")


def check_settings(arguments):
    if hasattr(arguments, "config") and hasattr(arguments, "data"):
        config, overrides = arguments.config or "detection", commands._overrides(arguments)
        ictal.load_config(config, overrides)
        for key, values in commands._grid(getattr(arguments, "vary", None) or []).items():
            for value in values:
                ictal.load_config(*((value, overrides) if key == "config" else (config, overrides | {key: value})))


def shortened(arguments):
    """Flags that make a training take seconds."""
    if not hasattr(arguments, "data") or getattr(arguments, "model", None):
        return []
    return flags({"train.epochs": 1, "train.steps_per_epoch": 2} if getattr(arguments, "init", None) else TINY)


@pytest.mark.parametrize("page", [page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.stem)
def test_examples_run(page, workplace, tmp_path):
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if code.startswith("# mine.py"):
            with (tmp_path / "mine.py").open("a") as file:
                file.write(code)
        elif language == "python":
            exec(code, {"__name__": "__main__"})
        elif language == "yaml":
            (tmp_path / "example.yaml").write_text(code)
            ictal.load_config("example.yaml")
        shell = code.replace("\\\n", " ").replace("$SLURM_ARRAY_TASK_ID", "0") if language in ("sh", "bash") else ""
        for line in re.findall(r"^\s*(?:torchrun .*? |srun .*? )?ictal (.*)", shell, re.MULTILINE):
            words = shlex.split(line, comments=True)
            arguments = parse(words)
            check_settings(arguments)
            if arguments.command != "check" and not NEEDS_A_CORPUS.search(line):
                assert main(words + shortened(arguments)) == 0, line


def test_links_resolve():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", linked.read_text())
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_key_part_and_config_is_documented():
    text = (ROOT / "docs/configuration.md").read_text() + (ROOT / "docs/methods.md").read_text()
    keys = [key for key in _keys() if "." in key]
    names = [*keys, *MEASURES, *DECOMPOSITIONS, *CLASSIFIERS, *shipped_configs()]
    assert [name for name in names if f"`{name}`" not in text] == []


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run(path, tmp_path, monkeypatch):
    """In this process, which has already imported torch."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    plt.switch_backend("agg")
    plt.close("all")
    cells = nbformat.read(path, 4).cells
    names = {"__name__": "__main__"}
    for cell in cells:
        if cell.cell_type == "code":
            exec(cell.source, names)
    assert plt.get_fignums()
    assert any("image/png" in out.get("data", {}) for cell in cells for out in cell.get("outputs", []))
    assert path.stat().st_size < 200_000
