"""The plan that `train` and `evaluate` state before any work."""

from collections.abc import Mapping

import numpy as np

from ictal.config.loading import full_key
from ictal.config.schema import Config, Marker
from ictal.data.patient_sources import describe_patients
from ictal.datasets.patient_sets import official_set_name
from ictal.inference.curve import TargetRate
from ictal.preprocessing.windows import Windows
from ictal.splits.base import SHARED_VALIDATION, Fold, Split
from ictal.tasks import EXCLUDED
from ictal.training.cross_validation import Cost, Estimator, forgetting_warning, plan_folds
from ictal.utils.errors import join_some
from ictal.utils.terminal import format_count, format_hours, format_table, is_verbose, log

Plan = dict[str, str]  # a line for each topic
_MANY_TRAININGS = 30
# A command states these topics before it works. Only `--dry-run` and `--verbose` state the others.
_MAIN_TOPICS = ("data", "patients", "folds", "model", "scores", "differing", "input", "device", "in all")


def describe_windows(windows: Windows) -> Plan:
    """Return the plan's lines on the data, which the test of a stored model has too."""
    labels = windows.labels[windows.table["scored"].to_numpy()]
    counts = np.bincount(labels[labels != EXCLUDED], minlength=len(windows.classes))
    hours = sum(recording.recorded_s for recording in windows.recordings) / 3600
    data = format_count(len(windows.cutters), "recording")
    if windows.patients_known:
        data += f" of {format_count(len(set(windows.patients)), 'subject')}"
    data += f", {format_hours(hours)}"
    if len(windows.timelines) < len(windows.cutters):
        data += f", on {format_count(len(windows.timelines), 'timeline')}"
    return {
        "data": data,
        "patients": describe_patients(windows.recordings),
        "windows": ", ".join(f"{count:,} {name}" for name, count in zip(windows.classes, counts, strict=True)),
    }


def _with_one_class(windows: Windows) -> str:
    """List the patients who have no ROC-AUC of their own, by the one class that they have."""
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
    return "; ".join(f"{kind}: {join_some(patients, 8)}" for kind, patients in groups.items() if patients)


def _describe_folds(split: Split, only: int | None, trainings_each: int) -> str:
    count = len(split.tests)
    text = str(count)
    if only is not None:
        text += f" (now only fold {only})"
    text += f", {format_count(trainings_each, 'training')} each; {split.description.partition(':')[0]}"
    if count * trainings_each > _MANY_TRAININGS and split.tests_new_patients:
        text += ". That is a lot: --folds 4 tests the same patients"
    return text


def _describe_sets(windows: Windows, fold: Fold, trainings: list[Fold]) -> str:
    """Say how much EEG trains a fold's final model, chooses its threshold, and tests it."""
    validation = np.concatenate([training.validation for training in trainings])
    parts = []
    for name, rows in (("training", trainings[-1].train), ("validation", validation), ("test", fold.test)):
        if len(rows):
            text = f"{name} {format_hours(windows.seconds_in(rows) / 3600)}"
            if windows.patients_known:
                text += f" of {format_count(len(windows.patients_in(rows)), 'subject')}"
            parts.append(text)
    return f"in fold {fold.index}: {', '.join(parts)}"


def make_plan(estimator: Estimator, only: int | None) -> Plan:
    """Return the plan for all folds, or `only` one. Its training and threshold are those of the first fold to run."""
    split = estimator.split
    config = estimator.config
    fold = split.fold(only or 0)
    planned = plan_folds(estimator, only)
    trainings = planned.first
    inner = [training for training in trainings if len(training.validation)]
    if warning := forgetting_warning(estimator, fold):
        log.warning("%s", warning)

    plan = describe_windows(estimator.windows)
    plan["folds"] = _describe_folds(split, only, len(trainings))
    plan["split"] = split.description
    plan |= split.plan(fold)
    if config.split.name != "official" and any(map(official_set_name, estimator.windows.recordings)):
        plan["official"] = "the data has a split of its own, which is not used; --split official uses it"
    plan["sets"] = _describe_sets(estimator.windows, fold, trainings)
    if config.uses_images and config.model.encoder and not config.uses_encoder:
        plan["input"] = "the channels' images are pooled; model.encoder has no effect on this network"
    plan |= estimator.plan(planned)
    if len(inner) > 1:
        plan["threshold"] = f"for {TargetRate.of(config)}, from {len(inner)} inner folds"
        if not config.split.refits:
            plan["threshold"] += "; the last one's model is kept, as split.refit is false"
    if split.validates_on_training_patients(trainings):
        plan["validation"] = SHARED_VALIDATION
    if estimator.windows.patients_known and estimator.windows.task.raises_alarms:
        one_class = _with_one_class(estimator.windows)
        if one_class:
            plan["one class"] = one_class
    return plan


def _settings_in_effect(config: Config) -> dict[str, object]:
    """Return the settings that shape a run's result, by dotted key. An encoder that is not built counts as none."""
    settings = config.by_dotted_key(without=Marker.NO_EFFECT)
    if not (config.uses_images and config.uses_encoder):
        settings["model.encoder"] = []
    return settings


class GridPlan:
    """The plan of a comparison, whose runs are added in turn. With `only`, it covers that fold of each run."""

    def __init__(self, only: int | None) -> None:
        self.only = only
        self.data: dict[str, None] = {}
        self.keys: list[str] = []
        self.rows: list[list[object]] = []
        self.costs: list[Cost] = []
        self.configs: list[Config] = []
        self.most_folds = 0
        self.notes: Plan = {}

    def add(self, cell: Mapping[str, object], estimator: Estimator) -> None:
        """Add the run that has the settings `cell`."""
        n_folds = len(estimator.split.tests)
        self.most_folds = max(self.most_folds, n_folds)
        if self.only is not None and not 0 <= self.only < n_folds:
            return
        fold = estimator.split.fold(self.only or 0)
        if warning := forgetting_warning(estimator, fold):
            log.warning("%s", warning)
        planned = plan_folds(estimator, self.only)
        cost = estimator.cost(planned)
        training_eeg = format_hours(estimator.windows.seconds_in(planned.first[-1].train) / 3600)
        self.notes |= estimator.split.plan(fold)
        steps = None if cost.steps is None else f"{cost.steps:,}"
        time = None if cost.seconds is None else format_hours(max(1.0, cost.seconds) / 3600)
        self.data[describe_windows(estimator.windows)["data"]] = None
        self.keys = list(cell)
        self.rows.append([*map(str, cell.values()), n_folds, training_eeg, cost.trainings, steps, time])
        self.costs.append(cost)
        self.configs.append(estimator.config)

    def _other_differences(self) -> str:
        """Name every setting that differs between the runs although it is not varied, with its values."""
        settings = [_settings_in_effect(config) for config in self.configs]
        varied = {full_key(key) for key in self.keys}
        lines = []
        for key in dict.fromkeys(key for of_run in settings for key in of_run):
            values = dict.fromkeys(str(of_run.get(key)) for of_run in settings)
            if len(values) > 1 and key not in varied:
                lines.append(f"{key}: {' or '.join(values)}")
        return "\n".join(lines)

    def lines(self) -> Plan:
        """Return the plan. Its steps and time are summed over the runs that can estimate theirs."""
        steps = [cost.steps for cost in self.costs if cost.steps is not None]
        seconds = [cost.seconds for cost in self.costs if cost.seconds is not None]
        trainings = sum(cost.trainings for cost in self.costs)
        total = Cost(trainings, sum(steps) if steps else None, sum(seconds) if seconds else None)
        in_all = f"{format_count(len(self.rows), 'run')}, {total}"
        if 0 < len(seconds) < len(self.costs):
            in_all += f"; {len(self.costs) - len(seconds)} could not be timed"
        jobs = f"--fold 0 to --fold {self.most_folds - 1} can run side by side"
        table = format_table(
            [*self.keys, "folds", "training EEG", "trainings", "steps", "time"], self.rows, len(self.keys)
        )
        plan = {"data": "; or ".join(self.data), "runs": table}
        plan["differing"] = self._other_differences() or f"no setting but {', '.join(self.keys)}"
        plan |= self.notes
        return plan | {"in all": in_all, "jobs": jobs if self.only is None else f"now only fold {self.only}; {jobs}"}


def format_plan(plan: Plan) -> str:
    """Lay a plan out for the terminal."""
    lines = ["Plan"]
    for topic, text in plan.items():
        lines.append(f"  {topic:<10} " + text.replace("\n", "\n" + " " * 13))
    return "\n".join(lines)


def announce(plan: Plan) -> None:
    """Log a plan's main lines, or with `--verbose` all of them."""
    shown = {topic: text for topic, text in plan.items() if topic in _MAIN_TOPICS or is_verbose()}
    log.info("%s", format_plan(shown))
