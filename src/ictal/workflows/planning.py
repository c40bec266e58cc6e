"""The plan that `train` and `evaluate` state before any work."""

import numpy as np

from ictal.base.errors import some
from ictal.base.terminal import counted, format_hours, log
from ictal.training.learner import Learner
from ictal.training.protocol import validation_folds
from ictal.windows.labelled import Windows
from ictal.windows.splits import DESCRIPTIONS, Splitter
from ictal.windows.tasks import EXCLUDED

_MANY_FOLDS = 30


def describe_windows(windows: Windows) -> dict[str, str]:
    labels = windows.labels[windows.table["scored"].to_numpy()]
    counts = np.bincount(labels[labels != EXCLUDED], minlength=len(windows.classes))
    hours = sum(recording.recorded_s for recording in windows.recordings) / 3600
    people = f" of {counted(len(set(windows.patients)), 'person', 'people')}" * windows.patients_known
    return {
        "data": f"{counted(len(windows.cutters), 'recording')}{people}, {format_hours(hours)}",
        "windows": ", ".join(f"{count:,} {name}" for name, count in zip(windows.classes, counts, strict=True)),
    }


def _one_class(windows: Windows, task: str) -> dict[str, str]:
    """Patients who have no AUC of their own, by the class that they are left with."""
    if not windows.patients_known or task not in ("detection", "prediction"):
        return {}
    table = windows.table.loc[windows.labels != EXCLUDED, ["recording", "label"]].drop_duplicates()
    held: dict[str, set[int]] = {patient: set() for patient in windows.patients}
    for number, label in zip(table["recording"], table["label"], strict=True):
        held[windows.facts[number].patient].add(label)
    kinds = {f"only {name}": {number} for number, name in enumerate(windows.classes)} | {"no window": set[int]()}
    groups = {kind: [patient for patient, own in held.items() if own == labels] for kind, labels in kinds.items()}
    parts = [f"{kind}: {some(names, 8)}" for kind, names in groups.items() if names]
    return {"one class": "; ".join(parts)} if parts else {}


def _folds(splitter: Splitter, only: int | None, trainings: int) -> str:
    count = len(splitter.tests)
    text = f"{count}" + f" (now only fold {only})" * (only is not None) + f", {counted(trainings, 'training')} each"
    advice = (
        ". That is a lot: --folds 5 tests the same patients"
        if count > _MANY_FOLDS and splitter.name in ("pid", "pip")
        else ""
    )
    return f"{text}; {DESCRIPTIONS[splitter.name]}{advice}"


def make_plan(learner: Learner, only: int | None) -> dict[str, str]:
    """By topic. Training and threshold are those of the first fold to be run."""
    splitter, config = learner.splitter, learner.config
    fold = splitter.fold(only or 0)
    inner, refits = validation_folds(splitter, fold), config.split.refit and len(fold.validation) > 0
    plan = describe_windows(learner.windows) | {"folds": _folds(splitter, only, len(inner) + refits)}
    plan |= learner.plan(fold.refitted() if refits else inner[-1])
    if len(inner) > 1:
        plan["threshold"] = (
            f"for {config.decision.false_alarms_per_day:g} false alarms a day, from {len(inner)} inner folds"
        )
        if not refits:
            plan["threshold"] += "; the last one's model is kept, as split.refit is false"
    return plan | _one_class(learner.windows, config.task.name)


def format_plan(plan: dict[str, str]) -> str:
    return "\n".join(["Plan", *(f"  {topic:<10} {text}" for topic, text in plan.items())])


def announce(plan: dict[str, str]) -> None:
    log.info("%s", format_plan(plan))
