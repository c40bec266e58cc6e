"""Splits: which windows train, validate and test each fold."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from ictal.core.errors import IctalError, some
from ictal.core.schema import Config
from ictal.core.terminal import log
from ictal.data.owners import HOW_TO_NAME
from ictal.data.timeline import ranks_in_time
from ictal.signal.groups import Groups
from ictal.signal.labelled import Windows
from ictal.signal.tasks import EXCLUDED

POOLED = ("pcd", "pcp")
PERSONAL = ("time", "quarter", "seizure")
_UNSEEN_PATIENTS = "patient-independent: each patient is scored by a model that never saw them"
_POOLED_WINDOWS = "pooled windows, OPTIMISTIC: the same patients and seizures are on both sides"
DESCRIPTIONS = {
    "pid": _UNSEEN_PATIENTS,
    "pip": _UNSEEN_PATIENTS,
    "pcd": _POOLED_WINDOWS,
    "pcp": _POOLED_WINDOWS,
    "recordings": "folds of whole recordings, OPTIMISTIC: patients are unknown or ignored, so one may be on both sides",
    "time": "personalised: each patient's model is trained on their past only",
    "quarter": "personalised: each patient's model is trained on the first quarter of their signal",
    "seizure": "personalised, leave one seizure out: training includes the patient's later seizures",
    "external": "another data set: trained on one, tested on the other",
    "model": "a stored model, tested without training on patients that it never saw",
    "all": "no test: one model on all patients",
}
SHARED_VALIDATION = (
    "Validation takes recordings of training patients, as the patients are too few or unknown. "
    "So the threshold may raise more false alarms in new ones."
)
_VALIDATION_TRIES = 20
_STRETCHES_PER_FOLD = 4


@dataclass(frozen=True)
class Fold:
    """Sorted rows of the window table. `refit` is training and validation together."""

    index: int
    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray
    refit: np.ndarray
    seed: int

    @property
    def needed(self) -> np.ndarray:
        """Every row that a model of this fold is trained on or asked about."""
        return reduce(np.union1d, (self.refit, self.validation, self.test))

    def refitted(self) -> "Fold":
        """For the last training, which has no validation side."""
        return replace(self, train=self.refit, validation=self.validation[:0])


class Division(NamedTuple):
    """One fold's test rows, and how to get the others. Those of hundreds of folds would not fit in memory."""

    rest: Callable[[], np.ndarray]
    test: np.ndarray


def fold_seed(seed: int, index: int) -> int:
    """Of one fold's first weights and batches."""
    return int(np.random.default_rng([seed, index]).integers(2**31))


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.sort(np.concatenate(parts))


def scores_are_continuous(config: Config, split: str) -> bool:
    """Whether test windows follow one another, as smoothing, events and alarms need."""
    return split not in POOLED and not config.task.sample_s and not config.task.before_onset_s


def split_name(windows: Windows, config: Config) -> str:
    """The split that the config asks for, or that suits the data."""
    if windows.external.any():
        return "external"
    if config.split.name != "auto":
        return config.split.name
    if not any(recording.has_identity for recording in windows.recordings):
        return "recordings"
    return "pip" if config.task.name == "prediction" else "pid"


class Splitter:
    """The folds of a split. They depend on the data and their seed alone, so separate jobs agree on them."""

    def __init__(self, windows: Windows, config: Config, name: str) -> None:
        self.windows = windows
        self.config = config
        self.name = name
        self.seed = config.seed if config.split.seed is None else config.split.seed
        self.groups = Groups(windows, config)

    @property
    def tests(self) -> list[np.ndarray]:
        """Each fold's test rows. Asking checks that every fold can be trained."""
        return [division.test for division in self._divisions]

    def _rest(self, index: int) -> np.ndarray:
        division = self._divisions[index]
        return self.groups.apart(division.rest(), division.test)

    def judged(self, fold: Fold) -> np.ndarray:
        """The training side's rows that a budget is set on. A predictor's alarms count in time without a class too."""
        return self._rest(fold.index) if self.config.task.name == "prediction" else fold.refit

    def fold(self, index: int) -> Fold:
        """With nothing on the training or validation side that shares a sample with the test side."""
        if not 0 <= index < len(self._divisions):
            last = len(self._divisions) - 1
            raise IctalError(f"There is no fold {index}: this split has folds 0 to {last}. Change --fold.")
        division = self._divisions[index]
        rest = self._rest(index)
        validation = self._validation(rest, np.random.default_rng([self.seed, index]))
        labelled = rest[self.windows.labels[rest] != EXCLUDED]
        train = self.groups.apart(labelled, validation)
        if self.name not in (*POOLED, *PERSONAL) and len(np.unique(self.groups.person[rest])) > 1:
            train = self._without_validation_people(train, validation)
        return Fold(index, train, validation, division.test, labelled, fold_seed(self.config.seed, index))

    def inner_folds(self, fold: Fold) -> list[Fold]:
        """Folds of `fold`'s training side, in which each of its windows validates once. Empty if there are none.

        They hold out whole patients if all classes then still train, else recordings, else stretches of time.
        """
        groups = self.groups
        rows = self.judged(fold)
        has_class = self.windows.labels[rows] != EXCLUDED
        rng = np.random.default_rng([self.seed, fold.index, 1])
        count = self.config.split.inner_folds
        place_in_time = np.argsort(np.argsort(groups.clock[rows], kind="stable"))
        stretches = place_in_time * _STRETCHES_PER_FOLD * count // len(rows)
        for units in (*(unit[rows] for unit in self._whole_units()), stretches):
            order = groups.dealt(units, rows, rng, by_source=True)
            sides = []
            for first in range(min(count, len(order))):
                is_held_out = np.isin(units, order[first::count])
                sides.append((rows[~is_held_out & has_class], rows[is_held_out & groups.is_scored[rows]]))
            if not any(groups.classes_lacking_apart(rest, held_out) for rest, held_out in sides):
                return [
                    replace(fold, train=groups.apart(rest, held_out), validation=held_out) for rest, held_out in sides
                ]
        return []

    def validates_on_training_patients(self, trainings: Iterable[Fold]) -> bool:
        """Whether it may, though its split keeps patients apart: they are too few, or unknown."""
        person = self.groups.person
        validating = [training for training in trainings if len(training.validation)]
        if self.name in (*POOLED, *PERSONAL, "recordings") or not validating:
            return False
        are_shared = [np.isin(person[own.validation], np.unique(person[own.train])).any() for own in validating]
        return bool(any(are_shared) or self.windows.doubt_about_patients)

    # The validation side.

    def _whole_units(self) -> list[np.ndarray]:
        """What may be held out of a training side, best first, as a number for each row."""
        if self.name in POOLED:
            return [self.groups.moment]
        if self.name in ("recordings", *PERSONAL):
            return [self.groups.distinct_recording]
        return [self.groups.person, self.groups.distinct_recording]

    def _validation_candidates(self, rows: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Several draws of whole units, each spread evenly over the classes; and last, the end of each class."""
        share = self.config.split.validation
        for unit in self._whole_units():
            order = self.groups.dealt(unit[rows], rows, rng)
            if len(order) < 2:
                continue
            count = max(1, round(share * len(order)))
            even_places = np.linspace(0, len(order), count, endpoint=False)
            for _ in range(_VALIDATION_TRIES):
                places = even_places + rng.uniform(0, len(order) / count)
                yield rows[np.isin(unit[rows], order[places.astype(int)])]

        ends = []
        for label in range(len(self.windows.classes)):
            own = rows[self.windows.labels[rows] == label]
            ends.append(own[len(own) - int(share * len(own)) :])
        yield _joined(ends)

    def _validation(self, rest: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The first candidate that has every class, and leaves every class to train on."""
        groups = self.groups
        if self.config.split.validation:
            for held_out in self._validation_candidates(rest[groups.is_scored[rest]], rng):
                if not groups.classes_lacking(held_out) and not groups.classes_lacking_apart(rest, held_out):
                    return held_out
        return rest[:0]

    def _without_validation_people(self, train: np.ndarray, validation: np.ndarray) -> np.ndarray:
        """Or without their recordings, where patients are unknown. They stay if training would lose a class."""
        unit = self.groups.distinct_recording if self.name == "recordings" else self.groups.person
        others = train[~np.isin(unit[train], unit[validation])]
        return train if self.groups.classes_lacking(others) else others

    # The test side.

    @cached_property
    def _divisions(self) -> list[Division]:
        """Those that can be trained and have something to test."""
        divisions: list[Division] = []
        untested = []
        for rest, test in self._all_divisions():
            test = test[self.groups.is_scored[test]]
            lacking = self.groups.classes_lacking_apart(rest(), test)
            # A night's first quarter may lack a stage; a personalised model needs only two classes.
            if self.name in PERSONAL and len(self.windows.classes) - len(lacking) < 2:
                untested += list(self.windows.patient_of(test[:1]))
            elif lacking and self.name not in PERSONAL:
                raise IctalError(
                    f"Fold {len(divisions)} of split '{self.name}' has no training window of class "
                    f"{some(lacking)}. Add patients or recordings of that class."
                )
            elif len(test) or self.name == "all":
                divisions.append(Division(rest, test))
        if not divisions:
            raise IctalError(
                f"Split '{self.name}' leaves no fold with test windows and two classes to train on. "
                "It needs more seizures or longer recordings per patient; try --split pid."
            )
        if untested:
            log.warning("Not tested where training would have only one class: %s", some(dict.fromkeys(untested)))
        return divisions

    def _all_divisions(self) -> Iterable[Division]:
        """One for each fold of the split."""
        groups = self.groups
        if self.name == "all":
            return [Division(groups.rows.view, groups.rows[:0])]
        if self.name == "external":
            has_identities = any(recording.has_identity for recording in self.windows.recordings)
            if has_identities and self.config.split.name != "recordings":
                self._require_patients()
            return [self._by_data_set()]
        if self.name == "recordings":
            return self._by_unit(groups.distinct_recording, "recordings", usual_folds=10)
        if self.name in POOLED:
            return self._by_unit(groups.moment, "windows", usual_folds=5)
        self._require_patients()
        if self.name in PERSONAL:
            return self._within_each_patient()
        return self._by_unit(groups.person, "patients", usual_folds=None)

    def _require_patients(self) -> None:
        doubt = self.windows.doubt_about_patients
        if doubt and len(self.windows.cutters) > 1:
            raise IctalError(
                f"Split '{self.name}' needs to know the patients, but {doubt}. {HOW_TO_NAME}. "
                "--split recordings does without them, and is optimistic."
            )

    def _by_unit(self, unit: np.ndarray, what: str, usual_folds: int | None) -> Iterator[Division]:
        """The units are dealt out to the folds like cards. Without `usual_folds`, each has a fold of its own."""
        rows = self.groups.rows
        scored = rows[self.groups.is_scored]
        order = self.groups.dealt(unit[scored], scored, np.random.default_rng(self.seed))
        count = self.config.split.folds or min(usual_folds or len(order), len(order))
        if len(order) < 2:
            raise IctalError(
                f"Split '{self.name}' needs at least two {what}, and the data has only one. Add {what}, or "
                "use --split time or --split seizure for a personalised model."
            )
        if count > len(order):
            raise IctalError(f"There are {len(order)} {what}, too few for {count} folds. Lower --folds.")
        for index in range(count):
            test = rows[np.isin(unit, order[index::count])]
            yield Division(partial(np.delete, rows, test), test)

    def _by_data_set(self) -> Division:
        """The test data against the rest, less anybody who is in both."""
        rows = self.groups.rows
        person = self.groups.person
        is_test = self.windows.external[self.groups.recording]
        is_in_both = ~is_test & np.isin(person, person[is_test])
        may_train = ~is_test & ~is_in_both
        if is_in_both.any():
            names = some(dict.fromkeys(self.windows.patient_of(rows[is_in_both])))
            if not may_train.any():
                raise IctalError(
                    f"Every training patient is also in the test data ({names}). If these are other people "
                    "with the same names, rename them."
                )
            log.warning("Left out of training, as they are in the test data too: %s", names)
        return Division(rows[may_train].view, rows[is_test])

    def _within_each_patient(self) -> Iterator[Division]:
        """Each stretch is tested after training on those before it; with the split `seizure`, on all others."""
        groups = self.groups
        ranks = np.array(ranks_in_time(self.windows.recordings))[groups.recording]
        for person in np.unique(groups.person):
            rows = groups.rows[groups.person == person]
            stretches = self._stretches(rows[np.argsort(ranks[rows], kind="stable")])
            for number, test in enumerate(stretches):
                others = stretches[:number]
                if self.name == "seizure":
                    others += stretches[number + 1 :]
                if others:
                    yield Division(partial(_joined, others), np.sort(test))

    def _stretches(self, rows: np.ndarray) -> list[np.ndarray]:
        """One patient's rows, in time order, cut into the stretches that are tested in turn."""
        if self.name == "quarter":
            return np.split(rows, [len(rows) // 4])
        if self.name == "time" and self.config.split.folds:
            return np.array_split(rows, self.config.split.folds + 1)
        if self.config.task.name not in ("detection", "prediction"):
            raise IctalError(f"Split '{self.name}' cuts at seizures. For this task use --split time --folds K.")
        return np.split(rows, self._cuts_between_seizures(rows))

    def _cuts_between_seizures(self, rows: np.ndarray) -> list[int]:
        """Places in `rows`: halfway from each seizure to the next, or for detection the nearest start of a file."""
        is_detection = self.config.task.name == "detection"
        recordings = self.groups.recording[rows]
        targets = np.flatnonzero(self.windows.labels[rows] == 1)
        goes_on = np.diff(targets) == 1
        if is_detection:  # a pre-ictal span may run across files
            goes_on &= np.diff(recordings[targets]) == 0
        cuts = []
        for last, first in zip(targets[:-1][~goes_on], targets[1:][~goes_on], strict=True):
            middle = (last + first + 1) // 2
            file_starts = last + 1 + np.flatnonzero(np.diff(recordings[last : first + 1]))
            if is_detection and len(file_starts):
                cuts.append(file_starts[np.abs(file_starts - middle).argmin()])
            else:
                cuts.append(middle)
        return cuts
