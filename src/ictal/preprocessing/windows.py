"""The window table: every window of a data set with its recording, times and class.

`load_windows` builds it from headers and labels, without reading any signal. Splits, batches and predictions all refer
to windows by their rows in this table.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from ictal.config.loading import load_config
from ictal.config.schema import Config
from ictal.data.chronology import assign_nearby_seizures
from ictal.data.fingerprints import file_format, find_copies, fingerprint, match_fingerprints
from ictal.data.info import Postictal, RecordingInfo, postictal_spans, recording_infos
from ictal.data.montage import montage_problems
from ictal.data.patient_sources import doubt_about_patients
from ictal.data.patients import Person, find_known_patients, identify_person, normalise_patient_id
from ictal.data.problems import add_problems
from ictal.data.recording import Recording
from ictal.datasets.loading import DataInput, RecordingSet, load_dataset, refuse_unreadable, select_patients
from ictal.datasets.patient_sets import patient_sets
from ictal.preprocessing.timeline import Timeline, WindowCutter, make_timelines
from ictal.tasks import EXCLUDED, Task, task_of
from ictal.utils.errors import IctalError, join_some
from ictal.utils.terminal import first_few, log, warn_of_some


class NoLabelsError(IctalError):
    """No recording has the labels that the task needs."""


@dataclass
class Windows:
    """The window table, with the recordings that it is cut from.

    `table` has a row per window, in recording and time order, with these columns: `recording` (an index into
    `cutters`), `position` (samples), `start_s`, `end_s`, `label` (a class number, or `EXCLUDED`), and `scored` (False
    for the extra, shifted windows that only training uses).
    """

    table: pd.DataFrame
    cutters: list[WindowCutter]
    timelines: list[Timeline]
    task: Task
    twins: np.ndarray  # for each recording, the first that is identical to it
    external: np.ndarray  # for each recording, whether it only tests: as test data, or as a named test patient's
    skipped: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    left_out: list[Recording] = field(default_factory=list)  # as they are unlabelled, unusable or not selected
    validation_patients: list[str] = field(default_factory=list)  # if the config or the data names them
    has_test_data: bool = False  # whether the `external` recordings came as `--test-data`

    @property
    def classes(self) -> tuple[str, ...]:
        return self.task.classes

    @cached_property
    def facts(self) -> list[RecordingInfo]:
        """Return what metrics need to know of each recording, including which recording it follows."""
        facts = recording_infos(self.recordings)
        for timeline in self.timelines:
            spans = timeline.spans
            for at, number in enumerate(timeline.numbers[1:]):
                facts[number].follows = timeline.cutters[at].recording.name
                facts[number].gap_s = round(spans[at + 1, 0] - spans[at, 1], 6)
        return facts

    @cached_property
    def timeline_of(self) -> np.ndarray:
        """Return each recording's index in `timelines`."""
        places = np.zeros(len(self.cutters), int)
        for at, timeline in enumerate(self.timelines):
            places[timeline.numbers] = at
        return places

    @cached_property
    def timeline_starts(self) -> np.ndarray:
        """Return each row's start, in seconds on its timeline."""
        offsets = np.array([cutter.offset_s for cutter in self.cutters])
        return self.table["start_s"].to_numpy() + offsets[self.table["recording"].to_numpy()]

    @cached_property
    def postictal(self) -> dict[str, Postictal]:
        return postictal_spans(self.facts)

    @property
    def recordings(self) -> list[Recording]:
        return [cutter.recording for cutter in self.cutters]

    @property
    def patients(self) -> np.ndarray:
        """Return each recording's patient, or the recording's name where the patient is unknown."""
        return np.array([recording.patient or recording.name for recording in self.recordings], dtype=object)

    @property
    def has_windows(self) -> np.ndarray:
        """Return, for each recording, whether the table has a row of it."""
        return np.isin(np.arange(len(self.cutters)), self.table["recording"])

    @property
    def patients_known(self) -> bool:
        return all(recording.patient for recording in self.recordings)

    @property
    def doubt_about_patients(self) -> str:
        return doubt_about_patients(self.recordings)

    @property
    def is_simulated(self) -> bool:
        return any(recording.source.is_simulated for recording in self.recordings)

    @property
    def channels(self) -> tuple[str, ...]:
        """Return the channels' names; or numbered names, where the recordings have different channels."""
        names = {cutter.montage.names for cutter in self.cutters}
        if len(names) == 1:
            return names.pop()
        n_chans = max(map(len, names))
        return tuple(f"channel {number}" for number in range(1, n_chans + 1))

    @property
    def labels(self) -> np.ndarray:
        return self.table["label"].to_numpy()

    def seconds_in(self, rows: np.ndarray) -> float:
        """Return the seconds of EEG that `rows` cover. Where windows overlap, each second counts once."""
        timelines = self.timeline_of[self.table["recording"].to_numpy()[rows]]
        order = np.lexsort([self.timeline_starts[rows], timelines])
        lengths_s = (self.table["end_s"] - self.table["start_s"]).to_numpy()[rows[order]]
        to_next_s = np.diff(self.timeline_starts[rows[order]], append=np.inf)
        ends_timeline = np.diff(timelines[order], append=-1) != 0
        return float(np.where(ends_timeline, lengths_s, np.minimum(lengths_s, to_next_s)).sum())

    def patient_of(self, rows: np.ndarray) -> np.ndarray:
        """Return the patient's name for each of `rows`."""
        return self.patients[self.table["recording"].to_numpy()[rows]]

    def patients_in(self, rows: np.ndarray) -> list[str]:
        """Return the sorted, distinct names of the patients of `rows`."""
        return sorted(set(self.patients[np.unique(self.table["recording"].to_numpy()[rows])]))

    def _recordings_in(self, rows: np.ndarray) -> list[Recording]:
        numbers = np.unique(self.table["recording"].to_numpy()[rows])
        return [self.cutters[number].recording for number in numbers]

    def has_unknown_patients(self, rows: np.ndarray) -> bool:
        """Return whether any recording of `rows` lacks its patient. Clips of a public corpus such as Bonn need none."""
        return any(recording.has_identity and not recording.patient for recording in self._recordings_in(rows))

    def people_in(self, rows: np.ndarray) -> dict[Person, str]:
        """Return the patients of `rows` for a model card, each with their name here. A header's ID is hashed."""
        recordings = [recording for recording in self._recordings_in(rows) if recording.patient]
        codes = {
            normalise_patient_id(recording.source.patient_code)
            for recording in self.recordings
            if not recording.source.is_simulated
        }
        people = {}
        for recording in recordings:
            person = recording.person
            if codes & person.forms:
                people[person.hidden] = person.hidden.name
            else:
                people[person] = str(recording.patient)
        return people

    @cached_property
    def _fingerprints(self) -> dict[Recording, str]:
        return {recording: fingerprint(recording) for recording in self.recordings}

    def fingerprints_in(self, rows: np.ndarray) -> set[str]:
        """Return the fingerprints of the recordings of `rows`, by which a model knows their signal again."""
        return {self._fingerprints[recording] for recording in self._recordings_in(rows)} - {""}

    def recordings_among(self, known: Sequence[str], rows: np.ndarray) -> list[str]:
        """Return the names of the recordings of `rows` whose signal has one of the `known` fingerprints."""
        recordings = self._recordings_in(rows) if known else []
        are_seen = match_fingerprints([self._fingerprints[recording] for recording in recordings], known)
        return [recording.name for recording in compress(recordings, are_seen)]

    def patients_among(self, known: Iterable[Person], rows: np.ndarray | None = None) -> list[str]:
        """Return the names of the patients, of `rows` or of all recordings, who may be among the `known` ones."""
        recordings = self.recordings if rows is None else self._recordings_in(rows)
        people = [(recording.patient or recording.name, recording.person) for recording in recordings]
        for recording in recordings:  # to leave the patients unnamed must be no way around this check
            for source, name in recording.possible_patients.items():
                if not (source == "name" and name.isdigit()):  # `1.edf` is a file's number
                    people.append((name, identify_person(recording.corpus, name)))
        return find_known_patients(people, known)

    def describe(self, rows: np.ndarray) -> pd.DataFrame:
        """Return `rows` as users see them: patient, recording, times and label, which is empty without a class."""
        table = self.table.iloc[rows]
        names = np.array([recording.name for recording in self.recordings], dtype=object)
        return pd.DataFrame(
            {
                "patient": self.patient_of(rows),
                "recording": names[table["recording"]],
                "start_s": table["start_s"].to_numpy().round(6),
                "end_s": table["end_s"].to_numpy().round(6),
                "label": np.array([*self.classes, ""], dtype=object)[table["label"]],
            }
        )

    def by_recording(self, rows: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """Group sorted `rows` by recording, as pairs of the recording's index and its rows."""
        recordings = self.table["recording"].to_numpy()[rows]
        numbers, firsts = np.unique(recordings, return_index=True)
        return list(zip(numbers.tolist(), np.split(rows, firsts[1:]), strict=False))

    def by_timeline(self, rows: np.ndarray) -> list[tuple[Timeline, np.ndarray]]:
        """Group sorted `rows` by timeline, as pairs of the timeline and its rows in time order."""
        by_number = dict(self.by_recording(rows))
        parts = []
        for timeline in self.timelines:
            found = [by_number[number] for number in timeline.numbers if number in by_number]
            if found:
                parts.append((timeline, np.concatenate(found)))
        return parts


def _usable(dataset: RecordingSet, config: Config, skipped: list[str]) -> tuple[list[Recording], list[Recording]]:
    """Return the selected recordings that have enough channels, and the others. Add what is left out to `skipped`."""
    options = config.data
    usable = []
    unusable = []
    bad = list(dataset.unreadable)
    if options.patients and not options.skip_bad:  # or a patient with no readable file would be called unknown
        refuse_unreadable(bad)
    for recording in select_patients(dataset, options):
        try:
            montage = WindowCutter(recording, config.signal, config.windows).montage
        except IctalError as error:
            bad.append(str(error))
            unusable.append(recording)
            continue
        usable.append(recording)
        add_problems(recording, *montage_problems(recording, montage))
    if not usable and len(bad) == 1:  # skipping it would leave nothing
        raise IctalError(bad[0])
    if not options.skip_bad or not usable:
        refuse_unreadable(bad)
    warn_of_some([f"Left out: {message}" for message in bad])
    skipped += bad
    return _without_exports(usable, skipped), unusable


def _tabulate(cutters: list[WindowCutter], task: Task | None, config: Config) -> pd.DataFrame:
    """Build the window table. Without a task it has every window, and none has a class."""
    parts = []
    for index, cutter in enumerate(cutters):
        positions, starts, ends, scored = cutter.grid(config.windows.train_shifts)
        labels = (task.label(index, starts, ends) if task else np.full(len(starts), EXCLUDED)).astype(np.int16)
        columns = {"position": positions, "start_s": starts, "end_s": ends, "label": labels, "scored": scored}
        part = pd.DataFrame({"recording": np.full(len(starts), index, np.int32), **columns})
        # Events and alarms need a score at every moment; other tasks have no use for a window without a class.
        if task:
            part = part[(labels != EXCLUDED) | (scored & task.scores_all_of(cutter.recording))]
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def _sample(windows: Windows, config: Config) -> pd.DataFrame:
    """Return the table with a random `task.sample_s` seconds per patient of each class that this key names."""
    table = windows.table
    rng = np.random.default_rng(0)  # the sample is part of the data, not of a seed
    keep = np.ones(len(table), bool)
    patients = windows.patient_of(np.arange(len(table)))
    for name, seconds in config.task.sample_s.items():
        if name not in windows.classes:
            raise IctalError(f"task.sample_s: there is no class '{name}'. Use {join_some(windows.classes)}.")
        of_class = windows.labels == windows.classes.index(name)
        for patient in dict.fromkeys(patients):
            rows = np.flatnonzero(of_class & (patients == patient))
            count = round(seconds / config.windows.length_s) * config.windows.train_shifts
            keep[rng.permutation(rows)[count:]] = False
    return table[keep].reset_index(drop=True)


def _with_labels(recordings: list[Recording], config: Config, skipped: list[str]) -> list[Recording]:
    """Return the recordings that the task can label, and add the others to `skipped`."""
    task = task_of(config)(config.task, recordings)
    unlabelled = [recording.name for recording in recordings if not task.can_label(recording)]
    if 0 < len(unlabelled) < len(recordings):
        log.warning("Left out, as they have no labels: %s", join_some(unlabelled, 3))
    skipped += [f"{name}: has no labels" for name in unlabelled]
    return [recording for recording in recordings if task.can_label(recording)]


def _without_exports(recordings: list[Recording], skipped: list[str]) -> list[Recording]:
    """Keep one file of a recording that is there in several formats, so that it does not count twice.

    The file with the most seizures is kept, and the others are added to `skipped`.
    """
    if len({file_format(recording) for recording in recordings}) < 2:
        return recordings
    exports = {}
    for group in find_copies(recordings):
        copies = [recordings[at] for at in group]
        kept = max(copies, key=lambda recording: -1 if recording.seizures is None else len(recording.seizures))
        for recording in copies:
            if file_format(recording) != file_format(kept) and recording.patient == kept.patient:
                exports[recording] = f"{recording.name}: is a copy of {kept.name} in another format"
    skipped += exports.values()
    warn_of_some([f"Left out: {message}" for message in exports.values()])
    return [recording for recording in recordings if recording not in exports]


def _in_named_sets(
    recordings: list[Recording], test_data: set[Recording], config: Config, to_train: bool, to_test: bool
) -> tuple[list[Recording], list[Recording], list[str]]:
    """Return the recordings that may train or validate, those that only test, and the validation patients' names."""
    tested = [recording for recording in recordings if recording in test_data]
    sets = patient_sets(recordings, set(tested), config.split, needs_test=to_test and not test_data)
    others: list[Recording] = []
    of_test_patients: list[Recording] = []
    for recording in recordings:
        patient = recording.patient or recording.name
        if recording not in test_data and patient not in sets.left_out:
            (of_test_patients if patient in sets.test else others).append(recording)
    if not to_train:  # a finished model is applied to the test set, or to everyone if none is named
        return of_test_patients or others, [], []
    if all((recording.patient or recording.name) in sets.validation for recording in others):
        raise IctalError("Every patient is in the validation set or the test set. Add training patients to --data.")
    if to_test and not test_data:
        tested = of_test_patients
    elif of_test_patients:
        names = join_some(dict.fromkeys(recording.patient or recording.name for recording in of_test_patients))
        log.warning("Left out of training, as they are test patients: %s", names)
    return others, tested, sorted(sets.validation)


def _find_twins(recordings: list[Recording]) -> np.ndarray:
    """Return, for each recording, the index of the first recording with the same signal."""
    twins = np.arange(len(recordings))
    copies = []
    for group in find_copies(recordings):
        twins[group] = group[0]
        copies.append(" = ".join(recordings[at].name for at in group))
    if copies:
        log.warning(
            "Identical, so kept in the same set of every split: %s", join_some(copies, len(first_few(copies, 3)))
        )
    return twins


def _require_something_to_learn(windows: Windows, task: Task, config: Config, where: object) -> None:
    """Refuse data in which a class has no window outside the test data."""
    if max(recording.recorded_s for recording in windows.recordings) < config.windows.length_s / 2:
        raise IctalError(f"{where}: every recording is shorter than a window, by over half. Lower windows.length_s.")
    present = set(np.unique(windows.labels[~windows.external[windows.table["recording"]]]))
    empty = [f"'{name}'" for number, name in enumerate(task.classes) if number not in present]
    if empty or len(task.classes) < 2:
        cause = f"no window of class {' or '.join(empty)}" if empty else "fewer than two classes"
        raise IctalError(f"{where}: the task '{config.task.name}' finds {cause}. {task.hint}")


def load_windows(
    config: Config,
    data: DataInput,
    test_data: DataInput | None = None,
    to_train: bool = True,
    cutter_for: Callable[[Recording], WindowCutter] | None = None,
    unlabelled: bool = False,
    to_test: bool = True,
) -> Windows:
    """Read headers and labels, and if it is `to_train`, check that the task has every class. No signal is kept.

    A stored model gives its own `cutter_for` each recording. `unlabelled` keeps every window, and gives none a class.
    The test patients that the config names are left out unless the windows are `to_test` them.
    """
    where = data if not isinstance(data, Recording | list | tuple) else "The data"
    skipped: list[str] = []
    if config.data.patients and to_test and test_data is None:  # which narrows only the training set, as for test data
        named = [*config.split.test_patients, *config.split.validation_patients]
        config = load_config(config, {"data.patients": [*config.data.patients, *named]})
    dataset = load_dataset(data, config.data, test_data)
    usable, unusable = _usable(dataset, config, skipped)
    problems = dataset.log_problems(usable)
    recordings = usable if unlabelled else _with_labels(usable, config, skipped)
    if test_data is not None and recordings and dataset.test_recordings.isdisjoint(recordings):
        raise IctalError("The test data has no usable recording with labels. 'ictal inspect' shows what was found.")
    if dataset.test_recordings.issuperset(recordings):
        raise NoLabelsError(
            f"{where}: no recording has labels for the task '{config.task.name}'. Add annotations, events.tsv "
            "files or a table of seizures, or if they have none, pass --seizure-free. "
            "'ictal inspect DATA --to recordings.csv' writes a table to fill in, for --data.table."
        )
    training, tested, validation = _in_named_sets(recordings, dataset.test_recordings, config, to_train, to_test)
    recordings = training + tested
    kept = set(recordings)
    assign_nearby_seizures([recording for recording in usable + unusable if recording not in kept], recordings)
    external = np.arange(len(recordings)) >= len(training)
    task = task_of(config)(config.task, recordings)
    cutters = [
        WindowCutter(recording, config.signal, config.windows, baseline_bins=config.baseline_bins)
        for recording in recordings
    ]
    if cutter_for:
        cutters = [cutter_for(recording) for recording in recordings]
    n_training = len(training)  # no preceding EEG crosses between the two data sets
    timelines = make_timelines(cutters[:n_training], config.data.each_alone)
    timelines += make_timelines(cutters[n_training:], config.data.each_alone, first_number=n_training)
    table = _tabulate(cutters, None if unlabelled else task, config)
    windows = Windows(table, cutters, timelines, task, _find_twins(recordings), external, skipped, problems)
    windows.left_out = [recording for recording in dataset.recordings if recording not in kept]
    windows.validation_patients = validation
    windows.has_test_data = test_data is not None
    if unlabelled:
        return windows
    if config.task.sample_s:
        windows.table = _sample(windows, config)
    if to_train:
        _require_something_to_learn(windows, task, config, where)
    task.warn_of_data()
    return windows
