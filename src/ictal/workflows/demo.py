"""`ictal demo`: the whole product on simulated EEG, with no download."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ictal.config.loading import Overrides, load_config
from ictal.datasets.simulate import simulate
from ictal.utils.files import PathLike, refuse_foreign_folder
from ictal.utils.terminal import format_count, format_hours, format_share, log
from ictal.workflows.detect import detect
from ictal.workflows.evaluate import evaluate
from ictal.workflows.export import export
from ictal.workflows.score import score
from ictal.workflows.train import train

_MARK = ".ictal-demo"
_BY_EVENTS = {"decision.criterion": "event_f1"}  # two hours are too few to set a false-alarm rate
_SFREQ = 128  # the rate that the network works at, so nothing waits for resampling


def _simulated(folder: Path, **options: Any) -> Path:
    """Simulate `folder` unless it exists. It is written under another name first, so a stop leaves no half cohort."""
    if not folder.exists():
        unfinished = folder.with_name(f".{folder.name}")
        shutil.rmtree(unfinished, ignore_errors=True)
        simulate(unfinished, sfreq=_SFREQ, **options).rename(folder)
    return folder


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
    log.info("2/3 Evaluating on patients that the model has not seen")
    evaluation = evaluate(config, cohort, folder / "evaluation")
    log.info("3/3 Training on all of them, exporting, and detecting in a new patient")
    model = export(train(config, cohort, folder / "training"), folder / "model.onnx", overwrite=True)
    patient = _simulated(folder / "new-patient", patients=1, recordings=1, duration_s=1200, seizures=3, seed=1)
    detect(patient, folder / "detected", model=model, report=folder / "detected.html", overwrite=True)
    return {"metrics": evaluation.metrics, "scores": score(patient, folder / "detected")}


def _outcome(counts: Mapping[str, Any]) -> str:
    seizures = format_count(counts["true"], "seizure")
    alarms = format_count(counts["false"], "false alarm")
    return f"detected {counts['hit']} of {seizures}, with {alarms} in {format_hours(counts['seconds'] / 3600)} of EEG"


def format_demo(result: dict[str, Any]) -> str:
    """Describe what `demo` returned, for the terminal."""
    tested = _outcome(result["metrics"]["counts"])
    in_alarm = format_share(result["metrics"]["events"]["seizure_free_time_in_alarm"])
    detected = _outcome(result["scores"]["counts"])
    return (
        f"Tested on simulated patients that it had not seen, the detector {tested}.\n"
        f"It was in alarm for {in_alarm} of their seizure-free time.\n"
        f"Trained on all of them and exported, on one more it {detected}.\n"
        "This shows that everything works here. Simulated EEG says nothing about real patients."
    )
