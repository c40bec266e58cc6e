"""What all splits share: a fold's training, validation and test rows, and the guards that keep them apart.

A split (see `kinds.py`) says only which rows of the window table each fold tests. `Split` then removes every window
that shares a sample with the test set, and takes a validation set from the rest.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ictal.config.schema import Config
from ictal.data.patient_sources import how_to_name_patients
from ictal.preprocessing.windows import Windows
from ictal.tasks import EXCLUDED
from ictal.utils.errors import IctalError, join_some

SHARED_VALIDATION = (
    "The validation set holds recordings of training patients, as the patients are too few or unknown. "
    "So the threshold may raise more false alarms in new patients."
)
_VALIDATION_TRIES = 20
_STRETCHES_PER_FOLD = 4
_SAMPLED_ROWS = 5000


@dataclass(frozen=True)
class Fold:
    """One fold's sets, each as sorted rows of the window table. `refit` is training and validation together."""

    index: int
    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray
    refit: np.ndarray
    seed: int

    @property
    def needed(self) -> np.ndarray:
        """Return every row that a model of this fold is trained on or asked about."""
        return reduce(np.union1d, (self.refit, self.validation, self.test))

    def refitted(self) -> "Fold":
        """Return the fold for a last training on the training and validation sets together."""
        return replace(self, train=self.refit, validation=self.validation[:0])


class Division(NamedTuple):
    """One fold's `test` rows, and a function for the `rest`: those of hundreds of folds would not fit in memory."""

    rest: Callable[[], np.ndarray]
    test: np.ndarray


def fold_seed(seed: int, index: int) -> int:
    """Return the seed of one fold's initial weights and batches."""
    return int(np.random.default_rng([seed, index]).integers(2**31))


def sorted_together(parts: list[np.ndarray]) -> np.ndarray:
    """Join several arrays of rows into one sorted array."""
    return np.sort(np.concatenate(parts))


def _patient_numbers(windows: Windows) -> np.ndarray:
    """Return each recording's patient as a number. Patients who share an identical recording get the same one."""
    _, patient = np.unique(windows.patients.astype(str), return_inverse=True)
    size = patient.max() + 1
    links = coo_array((np.ones(len(patient)), (patient, patient[windows.twins])), shape=(size, size))
    _, merged_patient = connected_components(links, directed=False)
    return merged_patient[patient]


class Groups:
    """Which rows of the window table belong together, and so must stay in one set. Each array has an entry per row."""

    def __init__(self, windows: Windows, config: Config) -> None:
        self.windows = windows
        self.config = config
        table = windows.table
        self.rows = np.arange(len(table), dtype=np.int32)
        self.is_scored = table["scored"].to_numpy()
        self.recording = table["recording"].to_numpy()
        self.distinct_recording = windows.twins[self.recording]  # the same for identical recordings
        self.patient = _patient_numbers(windows)[self.recording]

        # One clock for all: a window's start in seconds, with each timeline in a range of its own.
        range_s = max(timeline.end_s for timeline in windows.timelines) + 3 * config.windows.length_s
        offsets = np.array([cutter.offset_s for cutter in windows.cutters])
        recording_starts = windows.timeline_of * range_s + offsets
        self.clock = recording_starts[self.distinct_recording] + table["start_s"].to_numpy()

        # Two windows share no sample if they start this far apart, which allows for the rounding of their starts.
        self._apart_s = config.windows.length_s - 0.75 / config.signal.sfreq

    @cached_property
    def distinct_window(self) -> np.ndarray:
        """Return a number for each window, which it shares only with its copies in identical recordings."""
        return np.unique(self.clock, return_inverse=True)[1]

    def without_overlap(self) -> np.ndarray:
        """Mark scored windows that share no sample: the first, then the next that starts after its end, and so on."""
        starts = np.unique(self.clock[self.is_scored])
        following = np.searchsorted(starts, starts + self._apart_s).tolist()
        chosen = []
        place = 0
        while place < len(starts):
            chosen.append(place)
            place = following[place]
        return self.is_scored & np.isin(self.clock, starts[chosen])

    def apart(self, rows: np.ndarray, held_out: np.ndarray) -> np.ndarray:
        """Return the `rows` that share no sample with `held_out`, even through an identical recording."""
        taken = np.concatenate([[-np.inf], np.sort(self.clock[held_out]), [np.inf]])
        starts = self.clock[rows]
        following = np.searchsorted(taken, starts)
        distance_s = np.minimum(taken[following] - starts, starts - taken[following - 1])
        return rows[distance_s >= self._apart_s]

    def classes_lacking(self, rows: np.ndarray) -> list[str]:
        """Return the classes of which `rows` have no window."""
        present = set(np.unique(self.windows.labels[rows]))
        return [name for number, name in enumerate(self.windows.classes) if number not in present]

    def classes_lacking_apart(self, rows: np.ndarray, held_out: np.ndarray) -> list[str]:
        """Return the classes that `rows` lack once the windows that overlap `held_out` are removed."""
        sample = rows[:: len(rows) // _SAMPLED_ROWS + 1]  # which mostly has every class, and is much quicker
        if not self.classes_lacking(self.apart(sample, held_out)):
            return []
        return self.classes_lacking(self.apart(rows, held_out))

    def stratified_order(
        self, units: np.ndarray, rows: np.ndarray, rng: np.random.Generator, by_source: bool = False
    ) -> np.ndarray:
        """Shuffle the distinct `units` (such as patients) of `rows`, then sort them by the classes that they hold.

        Taking every k-th unit in this order gives each of k folds its share of each kind. With `by_source`, units of
        one data set are kept together too, so that each fold also gets its share of each data set.
        """
        distinct, firsts, places = np.unique(units, return_index=True, return_inverse=True)
        holds_class = np.zeros((len(self.windows.classes) + 1, len(distinct)), bool)  # the last row is for no class
        holds_class[self.windows.labels[rows], places] = True
        keys: list[np.ndarray] = [rng.random(len(distinct))]
        if by_source:
            sources = np.array([facts.source for facts in self.windows.facts])
            keys.append(np.unique(sources[self.recording[rows[firsts]]], return_inverse=True)[1])
        return distinct[np.lexsort([*keys, *holds_class[:-1]])]


class Split:
    """The folds of one split. They depend on the data and the seed alone, so separate jobs agree on them.

    A subclass gives `divide`. Its class attributes say what its results mean, and are all that metrics and reports
    know of a split.
    """

    description: ClassVar[str]  # for the plan and the report; the words before its colon name the split in a title
    tested_on: ClassVar[str] = "On {people} that the model never saw"  # how a result opens
    caveat: ClassVar[str | None] = None
    is_optimistic: ClassVar[bool] = False
    has_training: ClassVar[bool] = True
    has_test: ClassVar[bool] = True
    tests_everyone: ClassVar[bool] = True  # once all folds are done
    tests_new_patients: ClassVar[bool] = False  # each with all of their recordings
    tests_training_patients: ClassVar[bool] = False  # by design, and not because patients are unknown
    cuts_recordings: ClassVar[bool] = False  # whether a fold may score only a stretch of a recording
    scatters_windows: ClassVar[bool] = False  # whether a fold's test windows do not follow one another
    takes_validation_patients: ClassVar[bool] = False  # whether the user may name them

    def __init__(self, windows: Windows, config: Config, name: str) -> None:
        self.windows = windows
        self.config = config
        self.name = name
        self.seed = config.seed if config.split.seed is None else config.split.seed
        self.groups = Groups(windows, config)
        self.is_named_validation = self._of_validation_patients()

    def _of_validation_patients(self) -> np.ndarray:
        """Mark the rows of the named validation patients, and of anyone who shares a recording with them."""
        names = self.windows.validation_patients
        if names and not self.takes_validation_patients:
            raise IctalError(
                f"Split '{self.name}' does not hold out whole patients. Drop --split.validation_patients, or use "
                "--split pid."
            )
        is_named = np.isin(self.windows.patients, names)[self.groups.recording]
        return np.isin(self.groups.patient, np.unique(self.groups.patient[is_named]))

    @classmethod
    def has_continuous_scores(cls, config: Config) -> bool:
        """Tell whether test windows follow one another, as smoothing, events and alarms need."""
        return not (cls.scatters_windows or config.task.sample_s or config.task.before_onset_s)

    @classmethod
    def tested_without_windows(cls, windows: Windows, rows: np.ndarray) -> list[str]:
        """Name the recordings that have no window, and are tested because their patients' `rows` are."""
        if not cls.tests_new_patients:
            return []
        is_tested = np.isin(windows.patients, windows.patients_in(rows)) & (windows.external == windows.external.any())
        return [windows.facts[number].name for number in np.flatnonzero(is_tested & ~windows.has_windows)]

    @classmethod
    def rows_per_length(cls, windows: Windows, config: Config, train: np.ndarray) -> float:
        """Return how many of the rows `train` there are for each window length of their EEG."""
        return config.windows.rows_per_length

    @property
    def avoids_overlap(self) -> bool:
        """Tell whether some windows are dealt to no fold, because they overlap the windows that are dealt."""
        return False

    def plan(self, fold: Fold) -> dict[str, str]:
        """Return the lines that this kind of split adds to the plan of `fold`, by topic."""
        if not self.windows.validation_patients:
            return {}
        role = "are then trained on too, as split.refit is true" if self.config.split.refits else "are never trained on"
        return {"validation": f"{join_some(self.windows.validation_patients)}, who choose the threshold and {role}"}

    # The test set.

    def divide(self) -> Iterable[Division]:
        """Yield each fold's test rows, and the rows that are left for training and validation."""
        raise NotImplementedError

    def is_trainable(self, index: int, test: np.ndarray, lacking: list[str]) -> bool:
        """Tell whether to keep a fold whose training set lacks the classes `lacking`, or refuse the whole split."""
        if lacking:
            raise IctalError(
                f"Fold {index} of split '{self.name}' has no training window of class "
                f"{join_some(lacking)}. Add patients or recordings of that class."
            )
        return True

    @cached_property
    def divisions(self) -> list[Division]:
        """Return the divisions that can be trained and have something to test."""
        divisions: list[Division] = []
        for rest, test in self.divide():
            test = test[self.groups.is_scored[test]]
            others = rest()
            lacking = self.groups.classes_lacking_apart(others[~self.is_named_validation[others]], test)
            if self.is_trainable(len(divisions), test, lacking) and (len(test) or not self.has_test):
                divisions.append(Division(rest, test))
        if not divisions:
            raise IctalError(
                f"Split '{self.name}' leaves no fold with test windows and two classes to train on. "
                "It needs more seizures or longer recordings per patient; try --split pid."
            )
        return divisions

    @property
    def tests(self) -> list[np.ndarray]:
        """Return each fold's test rows. This also checks that every fold can be trained."""
        return [division.test for division in self.divisions]

    def require_patients(self) -> None:
        """Refuse data whose patients are not known."""
        doubt = self.windows.doubt_about_patients
        if doubt and len(self.windows.cutters) > 1:
            raise IctalError(
                f"Split '{self.name}' needs to know the patients, but {doubt}. "
                f"{how_to_name_patients(self.windows.recordings)}. "
                "--split recordings does without them, and is optimistic."
            )

    def k_fold(self, unit: np.ndarray, what: str, default_folds: int | None) -> Iterator[Division]:
        """Share whole units among stratified folds. `unit` numbers each row's unit, and `what` names the units.

        Without `default_folds` or `split.folds`, each unit has a fold of its own.
        """
        rows = self.groups.rows
        scored = rows[self.groups.is_scored & ~self.is_named_validation]
        order = self.groups.stratified_order(unit[scored], scored, np.random.default_rng(self.seed))
        n_folds = self.config.split.folds or min(default_folds or len(order), len(order))
        if len(order) < 2:
            raise IctalError(
                f"Split '{self.name}' needs at least two {what}, and the data has only one. Add {what}, or "
                "use --split time or --split seizure for a personalised model."
            )
        if n_folds > len(order):
            raise IctalError(f"There are {len(order)} {what}, too few for {n_folds} folds. Lower --folds.")
        for index in range(n_folds):
            test = rows[np.isin(unit, order[index::n_folds])]
            yield Division(partial(np.delete, rows, test), test)

    # The training and validation sets.

    def _rest(self, index: int) -> np.ndarray:
        """Return the rows of a fold that share no sample with its test set."""
        division = self.divisions[index]
        return self.groups.apart(division.rest(), division.test)

    def fold(self, index: int) -> Fold:
        """Return one fold. No training or validation window shares a sample with a test window."""
        if not 0 <= index < len(self.divisions):
            last = len(self.divisions) - 1
            raise IctalError(f"There is no fold {index}: this split has folds 0 to {last}. Change --fold.")
        rest = self._rest(index)
        labelled = rest[self.windows.labels[rest] != EXCLUDED]
        if self.windows.validation_patients:
            validation = self._named_validation(rest)
            train = labelled[~self.is_named_validation[labelled]]
        else:
            validation = self._validation(rest, np.random.default_rng([self.seed, index]))
            train = self.groups.apart(labelled, validation)
            if not self.tests_training_patients and len(np.unique(self.groups.patient[rest])) > 1:
                train = self._without_validation_units(train, validation)
        return Fold(index, train, validation, self.divisions[index].test, labelled, fold_seed(self.config.seed, index))

    def threshold_rows(self, fold: Fold) -> np.ndarray:
        """Return the rows outside the test set on which a threshold for a target false-alarm rate is chosen."""
        return self._rest(fold.index) if self.windows.task.alarms_count_without_class else fold.refit

    def validation_units(self) -> list[np.ndarray]:
        """Return what may be held out whole for validation, best first, each as a number for every row."""
        return [self.groups.patient, self.groups.distinct_recording]

    def _validation_candidates(self, rows: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield several stratified draws of whole units from `rows`; and last, the final windows of each class."""
        share = self.config.split.validation
        for unit in self.validation_units():
            order = self.groups.stratified_order(unit[rows], rows, rng)
            if len(order) < 2:
                continue
            count = max(1, round(share * len(order)))
            even_places = np.linspace(0, len(order), count, endpoint=False)
            for _ in range(_VALIDATION_TRIES):
                places = even_places + rng.uniform(0, len(order) / count)
                yield rows[np.isin(unit[rows], order[places.astype(int)])]

        ends = []
        for label in range(len(self.windows.classes)):
            of_class = rows[self.windows.labels[rows] == label]
            ends.append(of_class[len(of_class) - int(share * len(of_class)) :])
        yield sorted_together(ends)

    def _validation(self, rest: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the first candidate that has every class, and leaves every class to train on."""
        groups = self.groups
        if self.config.split.validation:
            for held_out in self._validation_candidates(rest[groups.is_scored[rest]], rng):
                if not groups.classes_lacking(held_out) and not groups.classes_lacking_apart(rest, held_out):
                    return held_out
        return rest[:0]

    def _named_validation(self, rest: np.ndarray) -> np.ndarray:
        """Return the scored rows of the named validation patients, who need both classes to choose a threshold."""
        self.require_patients()
        validation = rest[self.is_named_validation[rest] & self.groups.is_scored[rest]]
        lacking = self.groups.classes_lacking(validation)
        if len(self.windows.classes) - len(lacking) < 2:
            raise IctalError(
                f"The validation patients ({join_some(self.windows.validation_patients)}) have no window of class "
                f"{join_some(lacking)}. Add a patient with that class to --split.validation_patients."
            )
        return validation

    def _without_validation_units(self, train: np.ndarray, validation: np.ndarray) -> np.ndarray:
        """Remove the validation patients (or recordings) from `train`, unless it would then lack a class."""
        unit = self.validation_units()[0]
        others = train[~np.isin(unit[train], unit[validation])]
        return train if self.groups.classes_lacking(others) else others

    def inner_folds(self, fold: Fold) -> list[Fold]:
        """Cross-validate within `fold`, so that each window outside its test set validates once.

        The inner folds hold out whole patients if all classes then still train, else recordings, else stretches of
        time. The list is empty if none of these works, or if the validation patients are named.
        """
        if self.windows.validation_patients:
            return []
        groups = self.groups
        rows = self.threshold_rows(fold)
        has_class = self.windows.labels[rows] != EXCLUDED
        rng = np.random.default_rng([self.seed, fold.index, 1])
        n_folds = self.config.split.inner_folds
        place_in_time = np.argsort(np.argsort(groups.clock[rows], kind="stable"))
        stretches = place_in_time * _STRETCHES_PER_FOLD * n_folds // len(rows)
        for units in (*(unit[rows] for unit in self.validation_units()), stretches):
            order = groups.stratified_order(units, rows, rng, by_source=True)
            pairs = []
            for first in range(min(n_folds, len(order))):
                is_held_out = np.isin(units, order[first::n_folds])
                pairs.append((rows[~is_held_out & has_class], rows[is_held_out & groups.is_scored[rows]]))
            if not any(groups.classes_lacking_apart(rest, held_out) for rest, held_out in pairs):
                return [
                    replace(fold, train=groups.apart(rest, held_out), validation=held_out) for rest, held_out in pairs
                ]
        return []

    def validates_on_training_patients(self, trainings: Iterable[Fold]) -> bool:
        """Tell whether a patient may both train and validate against the split's aim, as they are few or unknown."""
        patient = self.groups.patient
        validating = [training for training in trainings if len(training.validation)]
        if self.validation_units()[0] is not patient or not validating:
            return False
        are_shared = [np.isin(patient[fold.validation], np.unique(patient[fold.train])).any() for fold in validating]
        return bool(any(are_shared) or self.windows.doubt_about_patients)
