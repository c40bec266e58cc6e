"""Splits: which windows train, validate and test each fold."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import chain

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ictal.base.errors import IctalError, some
from ictal.base.terminal import log
from ictal.config.schema import Config
from ictal.windows.labelled import Windows
from ictal.windows.tasks import EXCLUDED

POOLED = ("pcd", "pcp")
PERSONAL = ("time", "quarter", "seizure")
_UNSEEN_PATIENTS = "patient-independent: each patient is scored by a model that never saw them"
_POOLED_WINDOWS = "pooled windows, OPTIMISTIC: the same patients and seizures are on both sides"
DESCRIPTIONS = {
    "pid": _UNSEEN_PATIENTS,
    "pip": _UNSEEN_PATIENTS,
    "pcd": _POOLED_WINDOWS,
    "pcp": _POOLED_WINDOWS,
    "recordings": "folds of whole recordings: patients are unknown or ignored, so one may be on both sides",
    "time": "personalised: each patient's model is trained on their past only",
    "quarter": "personalised: each patient's model is trained on the first quarter of their signal",
    "seizure": "personalised, leave one seizure out: training includes the patient's later seizures",
    "external": "another data set: trained on one, tested on the other",
    "model": "a stored model, tested without training on patients that it never saw",
    "all": "no test: one model on all patients",
}
Side = tuple[Callable[[], np.ndarray], np.ndarray]  # the rows that may train, made when needed; and those that test
_VALIDATION_TRIES = 20
_GLANCE_ROWS = 5000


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
        return replace(self, train=self.refit, validation=self.validation[:0])


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.sort(np.concatenate(parts))


def scores_are_continuous(config: Config, split: str) -> bool:
    """Whether test windows follow one another, as smoothing, events and alarms need."""
    return split not in POOLED and not config.task.sample_s and not config.task.before_onset_s


def split_name(windows: Windows, config: Config) -> str:
    if windows.external.any():
        return "external"
    if config.split.name != "auto":
        return config.split.name
    if not windows.patients_known:
        return "recordings"
    return "pip" if config.task.name == "prediction" else "pid"


class Splitter:
    """The folds of a split. They depend on the data and `seed` alone, so separate jobs agree on them.

    Only the test rows are kept: hundreds of whole folds would not fit in memory.
    """

    def __init__(self, windows: Windows, config: Config, name: str) -> None:
        self.windows, self.config, self.name = windows, config, name
        table = windows.table
        self.rows = np.arange(len(table), dtype=np.int32)
        self.recording, self.scored = table["recording"].to_numpy(), table["scored"].to_numpy()
        self.twin = windows.twins[self.recording]
        self.person = self._people()[self.recording]
        # One clock for all: a window's start, with each distinct recording in a range of its own.
        self.clock = self.twin * (table["end_s"].max() + 2 * config.windows.length_s) + table["start_s"].to_numpy()

    def _people(self) -> np.ndarray:
        """A number per person. Patients who share an identical recording count as one."""
        patient = np.unique(self.windows.patients.astype(str), return_inverse=True)[1]
        size = patient.max() + 1
        links = coo_array((np.ones(len(patient)), (patient, patient[self.windows.twins])), shape=(size, size))
        return connected_components(links, directed=False)[1][patient]

    @cached_property
    def _sides(self) -> list[Side]:
        makers = {"pid": self._patients, "pip": self._patients, "recordings": self._recordings}
        makers |= {"external": self._external, "all": self._everything}
        makers |= dict.fromkeys(POOLED, self._pooled) | dict.fromkeys(PERSONAL, self._personal)
        sides: list[Side] = []
        unfit = []
        for rest, test in makers[self.name]():
            test = test[self.scored[test]]
            missing = self._missing_apart(rest(), test)
            # A night's first quarter may lack a stage; a personalised model needs only two classes.
            if self.name in PERSONAL and len(self.windows.classes) - len(missing) < 2:
                unfit += list(self.windows.patient_of(test[:1]))
            elif missing and self.name not in PERSONAL:
                raise IctalError(
                    f"Fold {len(sides)} of split '{self.name}' has no training window of class "
                    f"{some(missing)}. Add patients or recordings of that class."
                )
            elif len(test) or self.name == "all":
                sides.append((rest, test))
        if not sides:
            raise IctalError(
                f"Split '{self.name}' leaves no fold with test windows and two classes to train on. "
                "It needs more seizures or longer recordings per patient; try --split pid."
            )
        if unfit:
            log.warning("Not tested where training would have only one class: %s", some(dict.fromkeys(unfit)))
        return sides

    @property
    def tests(self) -> list[np.ndarray]:
        """Each fold's test rows. Asking checks that every fold can be trained."""
        return [test for _, test in self._sides]

    def require_fold(self, index: int) -> None:
        if not 0 <= index < len(self._sides):
            raise IctalError(
                f"There is no fold {index}: this split has folds 0 to {len(self._sides) - 1}. Change --fold."
            )

    def fold(self, index: int) -> Fold:
        self.require_fold(index)
        make_rest, test = self._sides[index]
        rest = self._apart(make_rest(), test)
        validation = self._validation(rest, np.random.default_rng([self.config.seed, index]))
        labelled = rest[self.windows.labels[rest] != EXCLUDED]
        train = self._apart(labelled, validation)
        if self.name not in (*POOLED, *PERSONAL) and len(np.unique(self.person[rest])) > 1:
            by = self.twin if self.name == "recordings" else self.person
            whole = np.isin(by[train], by[validation])
            train = train if self._missing(train[~whole]) else train[~whole]
        seed = int(np.random.default_rng([self.config.seed, index]).integers(2**31))
        return Fold(index, train, validation, test, labelled, seed)

    def inner_folds(self, fold: Fold) -> list[Fold]:
        """Folds of `fold`'s training side, in which each of its windows validates once.

        They hold out whole patients if all classes then still train, else recordings, else stretches of time.
        """
        rows, rng = fold.refit, np.random.default_rng([self.config.seed, fold.index, 1])
        count = self.config.split.inner_folds
        by_time = np.argsort(np.argsort(self.clock[rows], kind="stable")) * 4 * count // len(rows)
        for units in (*(unit[rows] for unit in self._whole_units()), by_time):
            order = self._dealt(units, rows, rng, by_source=True)
            held = [np.isin(units, order[at::count]) for at in range(min(count, len(order)))]
            sides = [(rows[~mask], rows[mask & self.scored[rows]]) for mask in held]
            if not any(self._missing_apart(*side) for side in sides):
                return [replace(fold, train=self._apart(*side), validation=side[1]) for side in sides]
        return []

    def _missing(self, rows: np.ndarray) -> list[str]:
        present = set(np.unique(self.windows.labels[rows]))
        return [name for number, name in enumerate(self.windows.classes) if number not in present]

    def _apart(self, rows: np.ndarray, held_out: np.ndarray) -> np.ndarray:
        """The `rows` that share no sample with `held_out`, even through an identical recording."""
        taken = np.concatenate([[-np.inf], np.sort(self.clock[held_out]), [np.inf]])
        after = np.searchsorted(taken, self.clock[rows])
        distance = np.minimum(taken[after] - self.clock[rows], self.clock[rows] - taken[after - 1])
        return rows[distance >= self.config.windows.length_s - 0.75 / self.config.signal.sfreq]

    def _missing_apart(self, rows: np.ndarray, held_out: np.ndarray) -> list[str]:
        """The classes that `rows` lack once they are apart from `held_out`. A glance mostly settles it."""
        glance = rows[:: len(rows) // _GLANCE_ROWS + 1]
        return self._missing(self._apart(glance, held_out)) and self._missing(self._apart(rows, held_out))

    def _whole_units(self) -> list[np.ndarray]:
        """What may be held out of a training side, best first, as a number for each row."""
        if self.name in POOLED:
            return [np.unique(self.clock, return_inverse=True)[1]]
        return [self.twin] if self.name in ("recordings", *PERSONAL) else [self.person, self.twin]

    def _samples_of_units(self, unit: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Several draws of the validation share of the units, each spread evenly over the classes."""
        order = self._dealt(unit[rows], rows, rng)
        count = max(1, round(self.config.split.validation * len(order)))
        for _ in range(_VALIDATION_TRIES if len(order) > 1 else 0):
            places = np.linspace(0, len(order), count, endpoint=False) + rng.uniform(0, len(order) / count)
            yield rows[np.isin(unit[rows], order[places.astype(int)])]

    def _last_of_each_class(self, rows: np.ndarray) -> np.ndarray:
        labels, share = self.windows.labels[rows], self.config.split.validation
        of_class = (rows[labels == number] for number in range(len(self.windows.classes)))
        return np.sort(np.concatenate([own[len(own) - int(share * len(own)) :] for own in of_class]))

    def _validation(self, rest: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Whole patients where there are enough, else whole recordings, else the last of each class."""
        if not self.config.split.validation:
            return rest[:0]
        scored = rest[self.scored[rest]]
        samples = (held for unit in self._whole_units() for held in self._samples_of_units(unit, scored, rng))
        candidates = chain(samples, [self._last_of_each_class(scored)])
        return next(
            (held for held in candidates if not (self._missing(held) or self._missing_apart(rest, held))), rest[:0]
        )

    def _dealt(
        self, units: np.ndarray, rows: np.ndarray, rng: np.random.Generator, by_source: bool = False
    ) -> np.ndarray:
        """The distinct units, shuffled, then sorted by the classes they hold: dealing them out stratifies."""
        names, firsts, numbers = np.unique(units, return_index=True, return_inverse=True)
        holds = np.zeros((len(self.windows.classes) + 1, len(names)), bool)
        holds[self.windows.labels[rows], numbers] = True
        sources = np.array([about.source * by_source for about in self.windows.facts])[self.recording[rows[firsts]]]
        return names[np.lexsort([rng.random(len(names)), np.unique(sources, return_inverse=True)[1], *holds[:-1]])]

    def _grouped(self, units: np.ndarray, default: int | None, what: str) -> Iterator[Side]:
        scored = self.rows[self.scored]
        order = self._dealt(units[scored], scored, np.random.default_rng(self.config.seed))
        count = self.config.split.folds or min(default or len(order), len(order))
        if len(order) < 2:
            raise IctalError(
                f"Split '{self.name}' needs at least two {what}, and the data has only one. Add {what}, or "
                "use --split time or --split seizure for a personalised model."
            )
        if count > len(order):
            raise IctalError(f"There are {len(order)} {what}, too few for {count} folds. Lower --folds.")
        for index in range(count):
            test = self.rows[np.isin(units, order[index::count])]
            yield partial(np.delete, self.rows, test), test

    def _require_patients(self) -> None:
        unknown = [recording.name for recording in self.windows.recordings if not recording.patient]
        if unknown:
            raise IctalError(
                f"Split '{self.name}' needs patients, and none is known for {some(unknown, 3)}. Put each "
                "patient's files in a folder, add a patient column to the table, or use --split recordings."
            )

    def _patients(self) -> Iterator[Side]:
        self._require_patients()
        return self._grouped(self.person, None, "patients")

    def _recordings(self) -> Iterator[Side]:
        return self._grouped(self.twin, 10, "recordings")

    def _pooled(self) -> Iterator[Side]:
        return self._grouped(np.unique(self.clock, return_inverse=True)[1], 5, "windows")

    def _everything(self) -> Iterator[Side]:
        yield self.rows.view, self.rows[:0]

    def _external(self) -> Iterator[Side]:
        tests = self.windows.external[self.recording]
        shared = ~tests & np.isin(self.person, self.person[tests])
        if shared.any():
            names = some(dict.fromkeys(self.windows.patient_of(self.rows[shared])))
            if not (~tests & ~shared).any():
                raise IctalError(
                    f"Every training patient is also in the test data ({names}). If these are other people "
                    "with the same names, rename them."
                )
            log.warning("Left out of training, as they are in the test data too: %s", names)
        yield self.rows[~tests & ~shared].view, self.rows[tests]

    def _personal(self) -> Iterator[Side]:
        self._require_patients()
        offsets = np.array([about.offset_s for about in self.windows.facts])[self.recording]
        for person in np.unique(self.person):
            rows = self.rows[self.person == person]
            # Where start times are unknown the offsets are all zero, and file order stands.
            rows = rows[np.argsort(offsets[rows], kind="stable")]
            parts = self._parts(rows)
            for number, test in enumerate(parts):
                others = parts[:number] + (parts[number + 1 :] if self.name == "seizure" else [])
                if others:
                    yield partial(_joined, others), np.sort(test)

    def _parts(self, rows: np.ndarray) -> list[np.ndarray]:
        """One patient's rows, in time order, cut into the stretches that are tested in turn."""
        if self.name == "quarter":
            return np.split(rows, [len(rows) // 4])
        if self.name == "time" and self.config.split.folds:
            return np.array_split(rows, self.config.split.folds + 1)
        if self.config.task.name not in ("detection", "prediction"):
            raise IctalError(f"Split '{self.name}' cuts at seizures. For this task use --split time --folds K.")
        targets = np.flatnonzero(self.windows.labels[rows] == 1)
        same_file = np.diff(self.recording[rows[targets]]) == 0
        joined = (np.diff(targets) == 1) & (same_file | (self.config.task.name == "prediction"))
        cuts = []
        for last, first in zip(targets[:-1][~joined], targets[1:][~joined], strict=True):
            middle = (last + first + 1) // 2
            file_starts = last + 1 + np.flatnonzero(np.diff(self.recording[rows[last : first + 1]]))
            use_files = len(file_starts) and self.config.task.name == "detection"
            cuts.append(file_starts[np.abs(file_starts - middle).argmin()] if use_files else middle)
        return np.split(rows, cuts)
