"""Splits: which windows train, validate and test each fold."""

from collections.abc import Iterator
from dataclasses import dataclass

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
    "all": "no test: one model on all patients",
}
Sides = Iterator[tuple[np.ndarray, np.ndarray]]  # per fold: the rows that may train, and the rows that test


@dataclass(frozen=True)
class Fold:
    """Sorted rows of the window table. `refit` is training and validation together."""

    index: int
    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray
    refit: np.ndarray


def split_name(windows: Windows, config: Config) -> str:
    if windows.external.any():
        return "external"
    if config.split.name != "auto":
        return config.split.name
    if not windows.patients_known:
        return "recordings"
    return "pip" if config.task.name == "prediction" else "pid"


class Splitter:
    """The folds of a split. They depend on the data and `seed` alone, so separate jobs agree on them."""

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

    def folds(self) -> list[Fold]:
        sides = {"pid": self._patients, "pip": self._patients, "recordings": self._recordings}
        sides |= {"external": self._external, "all": self._everything}
        sides |= dict.fromkeys(POOLED, self._pooled) | dict.fromkeys(PERSONAL, self._personal)
        folds: list[Fold] = []
        unfit = []
        for rest, test in sides[self.name]():
            test = test[self.scored[test]]
            rest = self._apart(rest, test)
            missing = self._missing(rest)
            # A night's first quarter may lack a stage; a personalised model needs only two classes.
            if self.name in PERSONAL and len(self.windows.classes) - len(missing) < 2:
                unfit += list(self.windows.patient_of(test[:1]))
            elif missing and self.name not in PERSONAL:
                raise IctalError(
                    f"Fold {len(folds)} of split '{self.name}' has no training window of class "
                    f"{some(missing)}. Add patients or recordings of that class."
                )
            elif len(test) or self.name == "all":
                folds.append(self._fold(len(folds), rest, test))
        if not folds:
            raise IctalError(
                f"Split '{self.name}' leaves no fold with test windows and two classes to train on. "
                "It needs more seizures or longer recordings per patient; try --split pid."
            )
        if unfit:
            log.warning("Not tested where training would have only one class: %s", some(dict.fromkeys(unfit)))
        return folds

    def _missing(self, rows: np.ndarray) -> list[str]:
        present = set(np.unique(self.windows.labels[rows]))
        return [name for number, name in enumerate(self.windows.classes) if number not in present]

    def _apart(self, rows: np.ndarray, held_out: np.ndarray) -> np.ndarray:
        """The `rows` that share no sample with `held_out`, even through an identical recording."""
        taken = np.concatenate([[-np.inf], np.sort(self.clock[held_out]), [np.inf]])
        after = np.searchsorted(taken, self.clock[rows])
        distance = np.minimum(taken[after] - self.clock[rows], self.clock[rows] - taken[after - 1])
        return rows[distance >= self.config.windows.length_s - 0.75 / self.config.signal.sfreq]

    def _fold(self, index: int, rest: np.ndarray, test: np.ndarray) -> Fold:
        validation = self._validation(rest, np.random.default_rng([self.config.seed, index]))
        labelled = rest[self.windows.labels[rest] != EXCLUDED]
        validation = validation[self.scored[validation]]
        train = self._apart(labelled, validation)
        if self.name not in (*POOLED, *PERSONAL) and len(np.unique(self.person[rest])) > 1:
            by = self.twin if self.name == "recordings" else self.person
            whole = np.isin(by[train], by[validation])
            train = train if self._missing(train[~whole]) else train[~whole]
        return Fold(index, train, validation, test, labelled)

    def _validation(self, rest: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Whole patients where there are enough, else whole recordings, else the last of each class."""
        share = self.config.split.validation
        if not share:
            return rest[:0]
        scored = rest[self.scored[rest]]
        units = [self.person, self.twin]
        if self.name in POOLED:
            units = [np.unique(self.clock, return_inverse=True)[1]]
        elif self.name in ("recordings", *PERSONAL):
            units = [self.twin]
        for unit in units:
            order = self._dealt(unit[scored], scored, rng)
            count = max(1, round(share * len(order)))
            for _ in range(20 if len(order) > 1 else 0):
                picked = order[
                    (np.linspace(0, len(order), count, endpoint=False) + rng.uniform(0, len(order) / count)).astype(int)
                ]
                held = scored[np.isin(unit[scored], picked)]
                if not self._missing(held) and not self._missing(self._apart(rest, held)):
                    return held
        labels = self.windows.labels[scored]
        of_class = (scored[labels == number] for number in range(len(self.windows.classes)))
        held = np.sort(np.concatenate([rows[len(rows) - int(share * len(rows)) :] for rows in of_class]))
        return rest[:0] if self._missing(held) or self._missing(self._apart(rest, held)) else held

    def _dealt(self, units: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The distinct units, shuffled, then sorted by the classes they hold: dealing them out stratifies."""
        names, numbers = np.unique(units, return_inverse=True)
        holds = np.zeros((len(self.windows.classes) + 1, len(names)), bool)
        holds[self.windows.labels[rows], numbers] = True
        return names[np.lexsort([rng.random(len(names)), *holds[:-1]])]

    def _grouped(self, units: np.ndarray, default: int | None, what: str) -> Sides:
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
            tests = np.isin(units, order[index::count])
            yield self.rows[~tests], self.rows[tests]

    def _require_patients(self) -> None:
        unknown = [recording.name for recording in self.windows.recordings if not recording.patient]
        if unknown:
            raise IctalError(
                f"Split '{self.name}' needs patients, and none is known for {some(unknown, 3)}. Put each "
                "patient's files in a folder, add a patient column to the table, or use --split recordings."
            )

    def _patients(self) -> Sides:
        self._require_patients()
        return self._grouped(self.person, None, "patients")

    def _recordings(self) -> Sides:
        return self._grouped(self.twin, 10, "recordings")

    def _pooled(self) -> Sides:
        return self._grouped(np.unique(self.clock, return_inverse=True)[1], 5, "windows")

    def _everything(self) -> Sides:
        yield self.rows, self.rows[:0]

    def _external(self) -> Sides:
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
        yield self.rows[~tests & ~shared], self.rows[tests]

    def _personal(self) -> Sides:
        self._require_patients()
        offsets = np.array([offset for _, offset in self.windows.places])[self.recording]
        for person in np.unique(self.person):
            rows = self.rows[self.person == person]
            # Where start times are unknown the offsets are all zero, and file order stands.
            rows = rows[np.argsort(offsets[rows], kind="stable")]
            parts = self._parts(rows)
            for number, test in enumerate(parts):
                others = parts[:number] + (parts[number + 1 :] if self.name == "seizure" else [])
                if others:
                    yield np.sort(np.concatenate(others)), np.sort(test)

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
