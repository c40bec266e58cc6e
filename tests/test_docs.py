"""The commands and code in the docs run. Those that need a corpus or a network connection are only checked."""

import re
import runpy
import shlex

import matplotlib.pyplot as plt
import nbformat
import pytest
from helpers import ROOT, TINY, flags

import ictal
from ictal.cli import main
from ictal.cli.experiments import parse_grid
from ictal.cli.parser import parse
from ictal.config.loading import config_keys, shipped_configs
from ictal.features.classifiers import CLASSIFIERS
from ictal.features.decompositions import DECOMPOSITIONS
from ictal.features.extraction import MEASURES

PAGES = [
    ROOT / "README.md",
    ROOT / "checkpoints/README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("benchmarks/*.md")),
]
# The commands that are only parsed and have their settings checked, each with the reason.
NOT_RUN = {
    r"^download": "it needs PhysioNet; tests/data runs it against a local server",
    r"^check": "it takes a minute; tests/workflows/test_check.py runs it, shortened",
    r"^demo": "tests/cli/test_cli.py runs it",
    r"trainer.devices 4": "it needs four GPUs; tests/training runs two processes",
    r"runs/study-|runs/hvd": "it needs the hours of the whole of CHB-MIT",
    r"data/headset": "it needs the reader's own device; tests/deployment renames signals",
    r"-clips|data/(bonn|elderly|alzheimer|sleep|hauz|preictal|two|seizure-free)|runs/starter": "it measures real EEG",
}


def check_settings(arguments):
    if "config" in arguments:
        config, overrides = arguments["config"] or "detection", arguments["overrides"]
        ictal.load_config(config, overrides)
        for key, values in parse_grid(arguments.get("vary", [])).items():
            for value in values:
                ictal.load_config(*((value, overrides) if key == "config" else (config, overrides | {key: value})))


def shortened(arguments):
    """Flags that make a training take seconds."""
    is_inspect = "check_signals" in arguments
    is_finished = arguments.get("model") or arguments.get("models") or arguments.get("scores")
    if not arguments.get("data") or is_finished or is_inspect:
        return []
    if arguments.get("init"):
        return flags({"train.epochs": 1, "train.steps_per_epoch": 2})
    is_on_a_corpus = arguments["data"] == "data/chbmit" and "dry_run" in arguments
    return flags(TINY) + ["--dry-run"] * is_on_a_corpus


@pytest.fixture
def stand_ins(once, cohort, workplace, tmp_path):
    """Simulated EEG in the places of the reader's. On the one for a whole corpus, trainings are only planned."""

    def simulated(name, **options):
        return once(name, lambda path: ictal.simulate(path, recordings=1, sfreq=128, **options))

    folders = {
        "chbmit": cohort,
        "patient": cohort / "sub-sim01",
        "ward": simulated("quiet-ward", patients=5, duration_s=3000, seizures=0, seed=1),
    }
    (tmp_path / "data").mkdir()
    for name, folder in folders.items():
        (tmp_path / "data" / name).symlink_to(folder)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.relative_to(ROOT).as_posix()
)
def test_examples_run(page, stand_ins, tmp_path):
    text = page.read_text().replace("duration_s=2700", "duration_s=600")  # the tutorial's patients
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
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
            _, arguments = parse(words)
            check_settings(arguments)
            if not any(re.search(pattern, line) for pattern in NOT_RUN):
                assert main(words + shortened(arguments)) == int("--require" in words), line  # too little EEG for it


def test_the_references_tables_are_those_of_the_code():
    with_fresh_tables = runpy.run_path(ROOT / "docs/refresh_reference.py")["with_fresh_tables"]
    text = (ROOT / "docs/reference.md").read_text()
    assert with_fresh_tables(re.sub(r"(?m)^\| `train\.epochs`.*\n", "", text)) == text, "run docs/refresh_reference.py"


def test_links_resolve():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", linked.read_text())
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_key_part_and_config_is_documented():
    text = "".join((ROOT / f"docs/{page}.md").read_text() for page in ("reference", "training", "methods"))
    keys = [key for key in config_keys() if "." in key]
    names = [*keys, *MEASURES, *DECOMPOSITIONS, *CLASSIFIERS, *shipped_configs()]
    assert [name for name in names if f"`{name}`" not in text] == []


@pytest.mark.slow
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
