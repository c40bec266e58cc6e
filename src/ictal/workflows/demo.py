"""`ictal demo`: the whole product on simulated EEG, with no download."""

import logging
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from ictal.core.errors import require_torch
from ictal.core.files import PathLike, refuse_foreign_folder
from ictal.core.loading import Overrides, load_config
from ictal.core.parallel import usable_cores
from ictal.core.schema import Config
from ictal.core.terminal import counted, format_hours, format_share, log
from ictal.data.simulation import simulate
from ictal.workflows.detect import detect
from ictal.workflows.evaluate import evaluate
from ictal.workflows.export import export
from ictal.workflows.score import score
from ictal.workflows.train import train

_MARK = ".ictal-demo"
_BY_EVENTS = {"decision.criterion": "event_f1"}  # two hours are too few to set false alarms a day
_SFREQ = 128  # the rate that the network works at, so nothing waits for resampling


def _simulated(folder: Path, **options: Any) -> Path:
    """Simulated under another name first, so that an interrupted demo leaves no half cohort."""
    if not folder.exists():
        unfinished = folder.with_name(f".{folder.name}")
        shutil.rmtree(unfinished, ignore_errors=True)
        simulate(unfinished, sfreq=_SFREQ, **options).rename(folder)
    return folder


def _train_and_detect(config: Config, cohort: Path, folder: Path) -> Any:
    """The scores of a model of the whole cohort, on one more patient."""
    run = train(config, cohort, folder / "training")
    model = export(run, folder / "model.onnx", overwrite=True)
    patient = _simulated(folder / "new-patient", patients=1, recordings=1, duration_s=1200, seizures=3, seed=1)
    detect(patient, folder / "detected", model=model, report=folder / "detected.html", overwrite=True)
    return score(patient, folder / "detected")


@contextmanager
def _started(work: Callable[[], Any]) -> Iterator[Callable[[], Any]]:
    """Gives a function for the result of `work`, which a second core gets on with meanwhile.

    That takes a fork, to share the imports, and a fork is safe only on Linux and before torch has run.
    """
    if sys.platform != "linux" or "torch" in sys.modules or usable_cores() < 2:
        yield work
        return
    require_torch("The demo")
    import lightning  # noqa: F401
    import torch

    torch.set_num_threads(usable_cores() // 2)
    with ProcessPoolExecutor(1, get_context("fork"), log.setLevel, (logging.ERROR,)) as beside:
        yield beside.submit(work).result


def demo(out: PathLike, *, overrides: Overrides = None) -> dict[str, Any]:
    """Simulate a cohort, evaluate, train, export, and detect in a new simulated patient.

    Args:
        out: A new folder for everything that it writes.
        overrides: Values of the `demo` config, by dotted key.

    Returns:
        The evaluation's `metrics`, and the new patient's `scores`.

    Example:
        >>> ictal.demo("runs/demo")["scores"]["event_results"]["sensitivity"]  # doctest: +SKIP
    """
    folder = Path(out)
    config = load_config("demo", {"cache.dir": str(folder / "prepared"), **_BY_EVENTS, **(overrides or {})})
    refuse_foreign_folder(folder, is_ours=(folder / _MARK).exists())
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARK).touch()

    log.info("1/3 Simulating six patients, with 20 minutes and two seizures each")
    cohort = _simulated(folder / "cohort", patients=6, recordings=1, duration_s=1200, seizures=2)
    with _started(partial(_train_and_detect, config, cohort, folder)) as scores:
        log.info("2/3 Evaluating on patients that the model has not seen")
        evaluation = evaluate(config, cohort, folder / "evaluation")
        log.info("3/3 Training on all of them, exporting, and detecting in a new patient")
        return {"metrics": evaluation.metrics, "scores": scores()}


def _outcome(counts: Mapping[str, Any]) -> str:
    seizures = counted(counts["true"], "seizure")
    alarms = counted(counts["false"], "false alarm")
    return f"found {counts['hit']} of {seizures}, with {alarms} in {format_hours(counts['seconds'] / 3600)} of EEG"


def format_demo(result: dict[str, Any]) -> str:
    """What `demo` returned, for the terminal."""
    tested = _outcome(result["metrics"]["counts"])
    in_alarm = format_share(result["metrics"]["events"]["seizure_free_time_in_alarm"])
    detected = _outcome(result["scores"]["counts"])
    return (
        f"Tested on simulated patients that it had not seen, the detector {tested}.\n"
        f"It was in alarm for {in_alarm} of their seizure-free time.\n"
        f"Trained on all of them and exported, on one more it {detected}.\n"
        "This shows that everything works here. Simulated EEG says nothing about real patients."
    )
