import gc
import os
import shutil
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run in parallel, a process per core
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["COLUMNS"] = "120"  # tables follow the width of the terminal

import pytest
import shortcuts
from advice import commands, lacking_flags
from archives import unpacked
from filelock import FileLock
from helpers import TINY
from hypothesis import settings
from tabs import ChromiumTab

import ictal
from ictal.cli import main
from ictal.reporting.figures.plot import as_png

settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")
gc.set_threshold(100_000)  # or a tenth of the time goes to searching torch's objects for cycles


def pytest_addoption(parser):
    parser.addoption("--precision", help="test as on a processor where ictal picks this: 32-true or bf16-mixed")


@pytest.fixture(scope="session", autouse=True)
def _shortcuts(once, request):
    from ictal.deployment import conversion as graph

    with pytest.MonkeyPatch.context() as patches:
        patches.setattr(graph, "trace", shortcuts.sharing_traces(graph.trace, once("traces", Path.mkdir)))
        shortcuts.skip_rendering(patches.setattr)
        if precision := request.config.getoption("precision"):
            patches.setenv("TEST_PRECISION", precision)
            shortcuts.choose_precision(patches.setattr, precision)
        yield


@pytest.fixture
def rendered(monkeypatch):
    """For a test that looks at a page's figures."""
    monkeypatch.setattr("ictal.reporting.figures.plot.as_png", as_png)


@pytest.fixture(scope="session", autouse=True)
def once(tmp_path_factory):
    """Makes a path once for all test processes, which also share one cache."""
    base = tmp_path_factory.getbasetemp()
    root = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["ICTAL_CACHE"] = str(root / "cache")
    os.environ["TEMP"] = str(base)  # or one test's tables would lie beside another's recordings

    def make(name, build):
        with FileLock(root / f"{name}.lock"):
            if not (root / name).exists():
                build(root / name)
        return root / name

    return make


@pytest.fixture(scope="session")
def cohort(once):
    return once("cohort", lambda path: ictal.simulate(path, patients=4, recordings=2, duration_s=100, seizures=1))


@pytest.fixture(scope="session")
def run(once, cohort):
    """A network, trained just enough for its scores to vary."""
    settings = TINY | {"train.steps_per_epoch": 20, "train.batch_size": 16}
    settings["trainer.precision"] = "32-true"  # so that every machine tests the same weights
    return ictal.Run(once("run", lambda path: ictal.evaluate("detection", cohort, path, folds=2, overrides=settings)))


@pytest.fixture(scope="session")
def model(once, run):
    return once("model.onnx", lambda path: ictal.export(run, path, fold=0))


@pytest.fixture(scope="session")
def models(once, model):
    """ONNX files by their kind. The older detector has windows that overlap, and smoothing that is centred."""
    stored = unpacked("a5f618d", once)
    return {"detector": model, "older detector": stored / "model.onnx", "predictor": stored / "predictor.onnx"}


@pytest.fixture
def workplace(cohort, run, model, tmp_path, monkeypatch):
    """The working folder that the examples in the docs assume."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(cohort, "my-eeg", ignore=shutil.ignore_patterns("sub-sim0[34]"))
    shutil.copy(min(cohort.rglob("*.edf")), "recording.edf")
    shutil.copytree(run.path, "runs/all")
    shutil.copy(model, "model.onnx")


@pytest.fixture
def without_report(monkeypatch):
    """Drawing takes seconds, so tests of the scores alone leave it out."""
    monkeypatch.setattr("ictal.reporting.run_page.write_page", lambda path, *_, **__: path)


@pytest.fixture
def refused(capsys):
    """Runs a command that must end with status 2 and one message, and returns the message."""

    def call(*words):
        assert main([str(word) for word in words]) == 2
        lines = capsys.readouterr().err.strip().split("\n")
        assert lines[-1].startswith("Error: ") and sum(line.startswith("Error") for line in lines) == 1
        if words[0] in commands() and "--help" not in lines[-1]:
            assert set(lacking_flags(words[0], lines[-1])) <= set(words), "its advice leads nowhere"
        return lines[-1]

    return call


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)


@pytest.fixture
def tab(browser):
    """A tab of Chromium, for the viewer."""
    with browser.new_context(viewport={"width": 1366, "height": 800}) as context:
        yield ChromiumTab(context)
