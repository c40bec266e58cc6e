"""`ictal demo`: the whole product on simulated EEG, with no download."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ictal.base.files import PathLike, refuse_foreign_folder
from ictal.base.terminal import counted, format_hours, format_share, log
from ictal.config.loading import Overrides, load_config
from ictal.corpora.simulation import simulate
from ictal.workflows.detect import detect
from ictal.workflows.evaluate import evaluate
from ictal.workflows.export import export
from ictal.workflows.score import score
from ictal.workflows.train import train

_MARK = ".ictal-demo"
_SFREQ = 128  # the rate that the network works at, so nothing waits for resampling


def _simulated(folder: Path, **options: Any) -> Path:
    """Simulated under another name first, so that an interrupted demo leaves no half cohort."""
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
    config = load_config("demo", {"cache.dir": str(folder / "prepared"), **(overrides or {})})
    refuse_foreign_folder(folder, is_ours=(folder / _MARK).exists())
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARK).touch()

    log.info("1/5 Simulating six patients")
    cohort = _simulated(folder / "cohort", patients=6)
    log.info("2/5 Evaluating on patients that the model has not seen")
    evaluation = evaluate(config, cohort, folder / "evaluation")
    log.info("3/5 Training on all of them")
    run = train(config, cohort, folder / "training")
    log.info("4/5 Exporting")
    model = export(run, folder / "model.onnx", overwrite=True)
    log.info("5/5 Detecting in a new patient")
    patient = _simulated(folder / "new-patient", patients=1, recordings=1, duration_s=1200, seizures=3, seed=1)
    detect(patient, folder / "detected", model=model, report=folder / "detected.html", overwrite=True)
    return {"metrics": evaluation.metrics, "scores": score(patient, folder / "detected")}


def _outcome(counts: Mapping[str, Any], time_in_alarm: float) -> str:
    seizures = counted(counts["true"], "seizure")
    alarms = counted(counts["false"], "false alarm")
    hours = format_hours(counts["seconds"] / 3600)
    return (
        f"found {counts['hit']} of {seizures}, with {alarms} in {hours} of their EEG "
        f"({format_share(time_in_alarm)} of it in alarm)"
    )


def format_demo(result: dict[str, Any]) -> str:
    """What `demo` returned, for the terminal."""
    tested = _outcome(result["metrics"]["counts"], result["metrics"]["events"]["time_in_alarm"])
    detected = _outcome(result["scores"]["counts"], result["scores"]["time_in_alarm"])
    return (
        f"Tested on simulated patients that it had not seen, the detector {tested}.\n"
        f"Trained on all of them and exported, on one more it {detected}.\n"
        "This shows that everything works here. Simulated EEG says nothing about real patients."
    )
