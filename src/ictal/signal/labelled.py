"""A data set as one table of labelled windows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from ictal.core.errors import IctalError, join_some
from ictal.core.schema import Config
from ictal.core.terminal import log
from ictal.data.copies import file_format, find_copies, fingerprint, match_fingerprints
from ictal.data.dataset import DataInput, RecordingSet, load_dataset, refuse_unreadable, select_patients
from ictal.data.facts import Postictal, RecordingInfo, postictal_spans, recording_infos
from ictal.data.montage import montage_problems
from ictal.data.owners import doubt_about_patients
from ictal.data.people import Person, find_known_patients, normalise_patient_id
from ictal.data.problems import add_problems
from ictal.data.recording import Recording
from ictal.data.timeline import assign_nearby_seizures
from ictal.signal.cutting import Timeline, WindowCutter, make_timelines
from ictal.signal.tasks import EXCLUDED, Task, task_of


class NoLabelsError(IctalError):
    """No recording has the labels that the task needs."""


@dataclass
class Windows:
    """`table` has a row per window, in recording and time order, with these columns:

    recording (index into `cutters`), position (samples), start_s, end_s, label (class number or EXCLUDED),
    and scored (False for the extra, shifted windows that only training uses).
    """

    table: pd.DataFrame
    cutters: list[WindowCutter]
    timelines: list[Timeline]
    task: Task
    twins: np.ndarray  # for each recording, the first that is identical to it
    external: np.ndarray  # for each recording, whether it came as test data
    skipped: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    @property
    def classes(self) -> tuple[str, ...]:
        return self.task.classes

    @cached_property
    def facts(self) -> list[RecordingInfo]:
        facts = recording_infos(self.recordings)
        for timeline in self.timelines:
            spans = timeline.spans
            for at, number in enumerate(timeline.numbers[1:]):
                facts[number].follows = timeline.cutters[at].recording.name
                facts[number].gap_s = round(spans[at + 1, 0] - spans[at, 1], 6)
        return facts

    @cached_property
    def timeline_of(self) -> np.ndarray:
        """Each recording's place in `timelines`."""
        places = np.zeros(len(self.cutters), int)
        for at, timeline in enumerate(self.timelines):
            places[timeline.numbers] = at
        return places

    @cached_property
    def timeline_starts(self) -> np.ndarray:
        """Each row's start, in seconds on its timeline."""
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
        """Each recording's patient; its own name where the patient is unknown."""
        return np.array([r.patient or r.name for r in self.recordings], dtype=object)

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
        """The channels' names, or numbers where recordings differ in them."""
        names = {cutter.montage.names for cutter in self.cutters}
        if len(names) == 1:
            return names.pop()
        n_chans = max(map(len, names))
        return tuple(f"channel {number}" for number in range(1, n_chans + 1))

    @property
    def labels(self) -> np.ndarray:
        return self.table["label"].to_numpy()

    def patient_of(self, rows: np.ndarray) -> np.ndarray:
        """The patient's name for each of `rows`."""
        return self.patients[self.table["recording"].to_numpy()[rows]]

    def patients_in(self, rows: np.ndarray) -> list[str]:
        """Their distinct names, sorted."""
        return sorted(set(self.patients[np.unique(self.table["recording"].to_numpy()[rows])]))

    def _recordings_in(self, rows: np.ndarray) -> list[Recording]:
        numbers = np.unique(self.table["recording"].to_numpy()[rows])
        return [self.cutters[number].recording for number in numbers]

    def people_in(self, rows: np.ndarray) -> dict[Person, str]:
        """For a model's card: who they are in their corpora, each with their name here. A header's ID is hashed."""
        recordings = [recording for recording in self._recordings_in(rows) if recording.patient]
        codes = {
            normalise_patient_id(own.source.patient_code) for own in self.recordings if not own.source.is_simulated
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
        return {self._fingerprints[recording] for recording in self._recordings_in(rows)} - {""}

    def recordings_among(self, known: Sequence[str], rows: np.ndarray) -> list[str]:
        """The names of the recordings of `rows` whose signal has one of the `known` fingerprints."""
        recordings = self._recordings_in(rows) if known else []
        are_seen = match_fingerprints([self._fingerprints[recording] for recording in recordings], known)
        return [recording.name for recording in compress(recordings, are_seen)]

    def patients_among(self, known: Iterable[Person], rows: np.ndarray | None = None) -> list[str]:
        """The names of the patients, of `rows` or of all recordings, who may be one of the `known` people."""
        recordings = self.recordings if rows is None else self._recordings_in(rows)
        return find_known_patients(((own.patient or own.name, own.person) for own in recordings), known)

    def describe(self, rows: np.ndarray) -> pd.DataFrame:
        """The rows as users see them. A window without a class has an empty label."""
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
        """Sorted `rows`, cut wherever the recording changes."""
        recordings = self.table["recording"].to_numpy()[rows]
        numbers, firsts = np.unique(recordings, return_index=True)
        return list(zip(numbers.tolist(), np.split(rows, firsts[1:]), strict=False))

    def by_timeline(self, rows: np.ndarray) -> list[tuple[Timeline, np.ndarray]]:
        """Each timeline that has any of the sorted `rows`, and those in the order of time."""
        by_number = dict(self.by_recording(rows))
        parts = []
        for timeline in self.timelines:
            own = [by_number[number] for number in timeline.numbers if number in by_number]
            if own:
                parts.append((timeline, np.concatenate(own)))
        return parts


def _usable(dataset: RecordingSet, config: Config, skipped: list[str]) -> tuple[list[Recording], list[Recording]]:
    """The selected recordings that have enough channels, and those that do not. `skipped` gets what is left out."""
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
    if not options.skip_bad or not usable:
        refuse_unreadable(bad)
    for message in bad:
        log.warning("Left out: %s", message)
    skipped += bad
    return _without_exports(usable, skipped), unusable


def _tabulate(cutters: list[WindowCutter], task: Task | None, config: Config) -> pd.DataFrame:
    """The window table. Without a task it has every window, and none has a class."""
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
    """Keep `task.sample_s` seconds per patient of the classes that it names."""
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
    """Those that the task can label."""
    task = task_of(config)(config.task, recordings)
    unlabelled = [recording.name for recording in recordings if not task.can_label(recording)]
    if 0 < len(unlabelled) < len(recordings):
        log.warning("Left out, as they have no labels: %s", join_some(unlabelled))
    skipped += [f"{name}: has no labels" for name in unlabelled]
    return [recording for recording in recordings if task.can_label(recording)]


def _without_exports(recordings: list[Recording], skipped: list[str]) -> list[Recording]:
    """Of a patient's recording in several formats, only the file with the most seizures, or else it counts twice."""
    if len({file_format(recording) for recording in recordings}) < 2:
        return recordings
    exports = set()
    for group in find_copies(recordings):
        copies = [recordings[at] for at in group]
        kept = max(copies, key=lambda own: -1 if own.seizures is None else len(own.seizures))
        for own in copies:
            if file_format(own) != file_format(kept) and own.patient == kept.patient:
                exports.add(own)
                skipped.append(f"{own.name}: is a copy of {kept.name} in another format")
                log.warning("Left out: %s", skipped[-1])
    return [recording for recording in recordings if recording not in exports]


def _find_twins(recordings: list[Recording]) -> np.ndarray:
    """For each recording, the first that is identical to it."""
    twins = np.arange(len(recordings))
    for group in find_copies(recordings):
        twins[group] = group[0]
        log.warning("Identical, so kept on one side of every split: %s", join_some(recordings[at].name for at in group))
    return twins


def _require_something_to_learn(windows: Windows, task: Task, config: Config, where: object) -> None:
    """Every class must have a window outside the test data."""
    if max(r.recorded_s for r in windows.recordings) < config.windows.length_s / 2:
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
) -> Windows:
    """Read headers and labels, and if it is `to_train`, check that the task has every class. No signal is kept.

    A stored model gives its own `cutter_for` each recording. `unlabelled` keeps every window, and gives none a class.
    """
    where = data if not isinstance(data, Recording | list | tuple) else "The data"
    skipped: list[str] = []
    dataset = load_dataset(data, config.data, test_data)
    usable, unusable = _usable(dataset, config, skipped)
    problems = dataset.log_problems(usable)
    recordings = usable if unlabelled else _with_labels(usable, config, skipped)
    kept = set(recordings)
    assign_nearby_seizures([own for own in usable + unusable if own not in kept], recordings)
    external = np.array([recording in dataset.test_recordings for recording in recordings], bool)
    if test_data is not None and not external.any() and len(external):
        raise IctalError("The test data has no usable recording with labels. 'ictal inspect' shows what was found.")
    if external.all():
        raise NoLabelsError(
            f"{where}: no recording has labels for the task '{config.task.name}'. Add annotations, events.tsv "
            "files or a table of seizures, or if they have none, pass --seizure-free. "
            "'ictal inspect DATA --to recordings.csv' writes a table to fill in, for --data.table."
        )
    task = task_of(config)(config.task, recordings)
    cutters = [
        WindowCutter(own, config.signal, config.windows, baseline_bins=config.baseline_bins) for own in recordings
    ]
    if cutter_for:
        cutters = [cutter_for(recording) for recording in recordings]
    n_own = int(np.sum(~external))  # no past crosses between the two data sets
    timelines = make_timelines(cutters[:n_own], config.data.each_alone)
    timelines += make_timelines(cutters[n_own:], config.data.each_alone, first_number=n_own)
    table = _tabulate(cutters, None if unlabelled else task, config)
    windows = Windows(table, cutters, timelines, task, _find_twins(recordings), external, skipped, problems)
    if unlabelled:
        return windows
    if config.task.sample_s:
        windows.table = _sample(windows, config)
    if to_train:
        _require_something_to_learn(windows, task, config, where)
    task.warn_of_data()
    return windows
