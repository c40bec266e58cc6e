"""The splits: which windows each fold tests, and what a result under each split means.

To add one, subclass `Split` with `divide` and a `description`, and list it in `SPLITS`.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from ictal.config.loading import load_config
from ictal.config.schema import Config
from ictal.data.chronology import chronological_ranks
from ictal.preprocessing.windows import Windows
from ictal.splits.base import Division, Fold, Split, sorted_together
from ictal.utils.errors import IctalError, join_some
from ictal.utils.terminal import log


class PatientSplit(Split):
    """Patient-independent detection and prediction (PID and PIP): each fold tests whole patients."""

    description = "patient-independent: each patient is scored by a model that never saw them"
    tests_new_patients = True
    takes_validation_patients = True

    def divide(self) -> Iterator[Division]:
        self.require_patients()
        return self.k_fold(self.groups.patient, "patients", default_folds=None)


class PooledSplit(Split):
    """Patient-correlated detection and prediction (PCD and PCP): folds over the pooled windows of all patients.

    Only windows that do not overlap are dealt to the sets, as in Karabiber Cura (2021). Otherwise nearly every training
    window would share a sample with a test window, and be dropped. A window in between trains if its neighbours do.
    """

    description = "pooled windows, OPTIMISTIC: the same patients and seizures are in the training and test sets"
    tested_on = "On pooled windows of {simulated}EEG that the model also trained on (optimistic)"
    caveat = (
        "Optimistic: windows were pooled, so neighbouring seconds of one seizure are in both the training and "
        "test sets. For the result on new patients, run --split pid."
    )
    is_optimistic = True
    tests_training_patients = True
    scatters_windows = True

    def __init__(self, windows: Windows, config: Config, name: str) -> None:
        super().__init__(windows, config, name)
        self.groups.is_scored = self.groups.without_overlap()

    @classmethod
    def rows_per_length(cls, windows: Windows, config: Config, train: np.ndarray) -> float:
        return max(1.0, len(train) * config.windows.length_s / windows.seconds_in(train))

    @property
    def avoids_overlap(self) -> bool:
        return not self.groups.is_scored.all()

    def plan(self, fold: Fold) -> dict[str, str]:
        if not self.avoids_overlap:
            return {}
        return {
            "pooling": f"the {self.groups.is_scored.sum():,} windows that do not overlap are divided among the folds, "
            "so that training has about as much EEG as in a split by patient"
        }

    def divide(self) -> Iterator[Division]:
        return self.k_fold(self.groups.distinct_window, "windows", default_folds=5)

    def validation_units(self) -> list[np.ndarray]:
        return [self.groups.distinct_window]


class RecordingSplit(Split):
    """Each fold tests whole recordings, for data whose patients are unknown."""

    description = (
        "folds of whole recordings, OPTIMISTIC: patients are unknown or ignored, so one may be in both the training "
        "and test sets"
    )
    tested_on = "On recordings that the model never saw (patients may be shared)"
    caveat = "Optimistic: folds hold whole recordings, so one patient may be in both the training and test sets."
    is_optimistic = True

    def divide(self) -> Iterator[Division]:
        return self.k_fold(self.groups.distinct_recording, "recordings", default_folds=10)

    def validation_units(self) -> list[np.ndarray]:
        return [self.groups.distinct_recording]


class ExternalSplit(Split):
    """One fold that trains on `--data` and tests on `--test-data`. A patient who is in both is only tested."""

    description = "another data set: trained on one, tested on the other"
    tests_everyone = False
    tests_new_patients = True
    takes_validation_patients = True

    def divide(self) -> Iterator[Division]:
        has_identities = any(recording.has_identity for recording in self.windows.recordings)
        if has_identities and self.config.split.name != "recordings":
            self.require_patients()

        rows = self.groups.rows
        patient = self.groups.patient
        is_test = self.windows.external[self.groups.recording]
        is_in_both = ~is_test & np.isin(patient, patient[is_test])
        may_train = ~is_test & ~is_in_both
        if (validates_too := is_in_both & self.is_named_validation).any():
            raise IctalError(
                f"{join_some(self.windows.patients_in(rows[validates_too]))} would be in both the validation "
                "set and the test set, through an "
                "identical recording. Keep each patient in one set."
            )
        if is_in_both.any():
            names = join_some(dict.fromkeys(self.windows.patient_of(rows[is_in_both])))
            if not may_train.any():
                raise IctalError(
                    f"Every training patient is also in the test data ({names}). If these are different "
                    "subjects with the same names, rename them."
                )
            log.warning("Left out of training, as they are in the test data too: %s", names)
        yield Division(rows[may_train].view, rows[is_test])


class NamedSplit(ExternalSplit):
    """One fold that tests the patients of `split.test_patients`."""

    description = "named test patients, whom the model never saw"


class OfficialSplit(ExternalSplit):
    """One fold with the data set's own sets: TUSZ's folders, or the column `split` of a table."""

    description = "the data set's official split, whose test patients the model never saw"


class NoTestSplit(Split):
    """The one fold of `ictal train`, which has every patient and no test set."""

    description = "no test: one model on all patients"
    tested_on = "On the validation windows (not a test)"
    caveat = (
        "No test: any results are from the validation windows that chose the threshold, so they are "
        "optimistic. Use 'ictal evaluate' for a test."
    )
    is_optimistic = True
    has_test = False
    tests_everyone = False
    cuts_recordings = True  # its results are those of the validation set
    takes_validation_patients = True

    def divide(self) -> Iterator[Division]:
        yield Division(self.groups.rows.view, self.groups.rows[:0])


class StoredModelSplit(Split):
    """The one fold of `ictal evaluate --model`, in which everything is tested and nothing is trained."""

    description = "stored model: tested without training on patients that it never saw"
    has_training = False
    tests_new_patients = True


class OutsideScoresSplit(StoredModelSplit):
    """The one fold of `ictal evaluate --scores`. A recording is tested even if the scores leave it out."""

    description = "the scores of an outside detector"
    tested_on = "On {people}"
    caveat = "The model's training patients are unknown. If it has seen these patients, the results are optimistic."

    @classmethod
    def tested_without_windows(cls, windows: Windows, rows: np.ndarray) -> list[str]:
        return [windows.facts[number].name for number in np.flatnonzero(~windows.has_windows)]


class StoredModelOnStretches(StoredModelSplit):
    """A personalised fine-tuning's initial model, whose folds test the same stretches of time as the fine-tuning's."""

    description = "a stored model, tested without training on the test time of a personalised split"
    tests_new_patients = False
    tests_everyone = False
    cuts_recordings = True


class PersonalSplit(Split):
    """A model for each patient, whose windows are cut into stretches of time. Each stretch is tested in turn."""

    description = "personalised: each patient's model is trained only on their earlier EEG"
    tested_on = "On {people}, each with a model of their own"
    caveat = "Each model was trained on the patient that it scores; new patients were not tested."
    tests_training_patients = True
    cuts_recordings = True
    trains_on_later_stretches = False

    def __init__(self, windows: Windows, config: Config, name: str) -> None:
        super().__init__(windows, config, name)
        self._untested_patients: list[str] = []

    def stretches(self, rows: np.ndarray) -> list[np.ndarray]:
        """Cut one patient's `rows`, which are in time order, into the stretches that are tested in turn."""
        if self.config.split.folds:
            return np.array_split(rows, self.config.split.folds + 1)
        return self.stretches_by_seizure(rows)

    def stretches_by_seizure(self, rows: np.ndarray) -> list[np.ndarray]:
        """Cut one patient's `rows` so that each stretch holds one seizure."""
        if not self.windows.task.raises_alarms:
            raise IctalError(f"Split '{self.name}' cuts at seizures. For this task use --split time --folds K.")
        cuts = self.windows.task.cuts_between_seizures(self.windows.labels[rows], self.groups.recording[rows])
        return np.split(rows, cuts)

    def divide(self) -> Iterator[Division]:
        self.require_patients()
        groups = self.groups
        ranks = np.array(chronological_ranks(self.windows.recordings))[groups.recording]
        for patient in np.unique(groups.patient):
            rows = groups.rows[groups.patient == patient]
            stretches = self.stretches(rows[np.argsort(ranks[rows], kind="stable")])
            for number, test in enumerate(stretches):
                others = stretches[:number]
                if self.trains_on_later_stretches:
                    others += stretches[number + 1 :]
                if others:
                    yield Division(partial(sorted_together, others), np.sort(test))

    def is_trainable(self, index: int, test: np.ndarray, lacking: list[str]) -> bool:
        """Keep a fold that has two classes to train on: a night's first quarter may well lack a sleep stage."""
        has_two_classes = len(self.windows.classes) - len(lacking) >= 2
        if not has_two_classes:
            self._untested_patients += list(self.windows.patient_of(test[:1]))
        return has_two_classes

    @cached_property
    def divisions(self) -> list[Division]:
        divisions = super().divisions
        if untested := dict.fromkeys(self._untested_patients):
            log.warning("Not tested where training would have only one class: %s", join_some(untested))
        return divisions

    def validation_units(self) -> list[np.ndarray]:
        return [self.groups.distinct_recording]


class FirstQuarterSplit(PersonalSplit):
    """A model for each patient, trained on the first quarter of their windows, as in Samiee (2019)."""

    description = "personalised: each patient's model is trained on the first quarter of their signal"

    def stretches(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, [len(rows) // 4])


class LeaveOneSeizureOutSplit(PersonalSplit):
    """A model for each seizure, trained on all of that patient's other seizures."""

    description = "personalised, leave one seizure out: training includes the patient's later seizures"
    trains_on_later_stretches = True

    def stretches(self, rows: np.ndarray) -> list[np.ndarray]:
        return self.stretches_by_seizure(rows)


SPLITS: dict[str, type[Split]] = {
    "pid": PatientSplit,
    "pip": PatientSplit,
    "pcd": PooledSplit,
    "pcp": PooledSplit,
    "recordings": RecordingSplit,
    "time": PersonalSplit,
    "quarter": FirstQuarterSplit,
    "seizure": LeaveOneSeizureOutSplit,
    "external": ExternalSplit,
    "named": NamedSplit,
    "official": OfficialSplit,
    "model": StoredModelSplit,
    "scores": OutsideScoresSplit,
    "model-on-stretches": StoredModelOnStretches,
    "all": NoTestSplit,
}


def _with_resolved_sets(config: Config, windows: Windows) -> Config:
    """Write the test and validation patients into the config, so that a run's `config.yaml` repeats its split."""
    resolved: dict[str, object] = {}
    if windows.external.any():
        resolved["split.test_patients"] = sorted(set(windows.patients[windows.external]))
    if windows.validation_patients:
        resolved["split.validation_patients"] = windows.validation_patients
    elif config.split.name == "official" and config.split.refit == "auto":  # the data has no validation set
        resolved["split.refit"] = True
    return load_config(config, resolved) if resolved else config


def make_split(windows: Windows, config: Config, name: str | None = None) -> Split:
    """Return the split called `name`; by default the one that the config asks for, or that suits the data."""
    if name is None:
        if windows.has_test_data:
            name = "external"
        elif windows.external.any():
            name = "official" if config.split.name == "official" else "named"
        elif config.split.name != "auto":
            name = config.split.name
        elif any(recording.has_identity for recording in windows.recordings):
            name = windows.task.patient_split
        else:
            name = "recordings"
    return SPLITS[name](windows, _with_resolved_sets(config, windows), name)
