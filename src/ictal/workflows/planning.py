"""The plan that `train` and `evaluate` state before any work."""

import numpy as np

from ictal.base.errors import some
from ictal.base.terminal import counted, format_hours, log
from ictal.training.fine_tuning import forgetting_warning
from ictal.training.learner import Learner
from ictal.training.protocol import plan_trainings
from ictal.windows.labelled import Windows
from ictal.windows.splits import DESCRIPTIONS, Splitter
from ictal.windows.tasks import EXCLUDED

Plan = dict[str, str]  # a line for each topic
_MANY_TRAININGS = 30


def describe_windows(windows: Windows) -> Plan:
    """The lines on the data, which testing a stored model has too."""
    labels = windows.labels[windows.table["scored"].to_numpy()]
    counts = np.bincount(labels[labels != EXCLUDED], minlength=len(windows.classes))
    hours = sum(recording.recorded_s for recording in windows.recordings) / 3600
    data = counted(len(windows.cutters), "recording")
    if windows.patients_known:
        data += f" of {counted(len(set(windows.patients)), 'person', 'people')}"
    data += f", {format_hours(hours)}"
    if len(windows.timelines) < len(windows.cutters):
        data += f", on {counted(len(windows.timelines), 'timeline')}"
    return {
        "data": data,
        "windows": ", ".join(f"{count:,} {name}" for name, count in zip(windows.classes, counts, strict=True)),
    }


def _with_one_class(windows: Windows) -> str:
    """Patients who have no ROC-AUC of their own, by the class that they are left with."""
    table = windows.table.loc[windows.labels != EXCLUDED, ["recording", "label"]].drop_duplicates()
    classes_by_patient: dict[str, list[str]] = {patient: [] for patient in windows.patients}
    for number, label in zip(table["recording"], table["label"], strict=True):
        classes_by_patient[windows.facts[number].patient].append(windows.classes[label])

    groups: dict[str, list[str]] = {f"only {name}": [] for name in windows.classes} | {"no window": []}
    for patient, classes in classes_by_patient.items():
        if not classes:
            groups["no window"].append(patient)
        elif len(set(classes)) == 1:
            groups[f"only {classes[0]}"].append(patient)
    return "; ".join(f"{kind}: {some(patients, 8)}" for kind, patients in groups.items() if patients)


def _describe_folds(splitter: Splitter, only: int | None, trainings_each: int) -> str:
    count = len(splitter.tests)
    text = str(count)
    if only is not None:
        text += f" (now only fold {only})"
    text += f", {counted(trainings_each, 'training')} each; {DESCRIPTIONS[splitter.name]}"
    if count * trainings_each > _MANY_TRAININGS and splitter.name in ("pid", "pip"):
        text += ". That is a lot: --folds 4 tests the same patients"
    return text


def make_plan(learner: Learner, only: int | None) -> Plan:
    """Training and threshold are those of the first fold to be run."""
    splitter = learner.splitter
    config = learner.config
    fold = splitter.fold(only or 0)
    trainings = plan_trainings(learner, fold)
    inner = [training for training in trainings if len(training.validation)]
    if warning := forgetting_warning(learner, fold):
        log.warning("%s", warning)

    plan = describe_windows(learner.windows)
    plan["folds"] = _describe_folds(splitter, only, len(trainings))
    plan |= learner.plan(trainings, len(splitter.tests) if only is None else 1)
    if len(inner) > 1:
        budget = config.decision.false_alarms_per_day
        plan["threshold"] = f"for {budget:g} false alarms a day, from {len(inner)} inner folds"
        if not config.split.refit:
            plan["threshold"] += "; the last one's model is kept, as split.refit is false"
    if learner.windows.patients_known and config.task.name in ("detection", "prediction"):
        one_class = _with_one_class(learner.windows)
        if one_class:
            plan["one class"] = one_class
    return plan


def format_plan(plan: Plan) -> str:
    return "\n".join(["Plan", *(f"  {topic:<10} {text}" for topic, text in plan.items())])


def announce(plan: Plan) -> None:
    log.info("%s", format_plan(plan))
