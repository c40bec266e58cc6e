"""A folder, a file or a list of recordings as one data set."""

import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from itertools import filterfalse
from pathlib import Path

from ictal.core.errors import IctalError, blaming, some, suggest
from ictal.core.files import PathLike, refuse_pointer
from ictal.core.loading import Overrides, load_config
from ictal.core.schema import DataConfig
from ictal.core.terminal import log, progress
from ictal.data.annotations import fit_to_recording
from ictal.data.bids import Bids
from ictal.data.chbmit import ChbMit
from ictal.data.clip_corpora import Bonn, BonnSeconds, HauzKhas
from ictal.data.copies import format_of
from ictal.data.helsinki import Helsinki
from ictal.data.label_tables import Tables
from ictal.data.layout import Layout, Own, absolute, list_files
from ictal.data.owners import ORIGINS, find_owners, name_people
from ictal.data.people import Person, identify, normal_form
from ictal.data.problems import note, take_new_problems
from ictal.data.recording import Recording
from ictal.data.scale import correct
from ictal.data.siena import Siena
from ictal.data.sleep_corpora import Sleep
from ictal.data.timeline import carry_seizures_over, find_timelines, mark_continued_seizures
from ictal.data.tusz import Tusz

LAYOUTS: tuple[type[Layout], ...] = (Bids, ChbMit, Siena, Helsinki, Tusz, Bonn, BonnSeconds, HauzKhas, Sleep, Own)
Data = PathLike | Recording | Sequence[PathLike | Recording]
_MOST_WARNINGS = 20


class NoRecordingError(IctalError):
    """A folder holds nothing that can be read as EEG."""


@dataclass(eq=False)
class DataFile:
    """One file of a data set, with what came of reading it."""

    path: Path
    layout: Layout
    is_test: bool = False
    recordings: list[Recording] = field(default_factory=list)
    error: IctalError | None = None
    patient: str | None = None  # it may be known though the file cannot be read


@dataclass
class Dataset:
    """Recordings with their labels, and what went wrong in reading them."""

    files: list[DataFile] = field(default_factory=list)
    recordings: list[Recording] = field(default_factory=list)
    for_testing: set[Recording] = field(default_factory=set)
    unreadable: list[str] = field(default_factory=list)  # one message per file
    problems: list[str] = field(default_factory=list)

    @property
    def layouts(self) -> list[Layout]:
        return list(dict.fromkeys(file.layout for file in self.files))

    @property
    def top(self) -> Path:
        """The folder that holds all of its files."""
        return Path(os.path.commonpath([absolute(layout.root) for layout in self.layouts]))

    def announce_problems(self, used: Sequence[Recording]) -> list[str]:
        """Warn of the problems of the `used` recordings, and return them. Those that cost labels come first."""
        ranked = sorted(used, key=lambda recording: recording.seizures is not None)
        lines = self.problems + take_new_problems(ranked)
        for line in lines[:_MOST_WARNINGS]:
            log.warning("%s", line)
        if lines[_MOST_WARNINGS:]:
            log.warning("%d more problems; 'ictal inspect' lists them all", len(lines) - _MOST_WARNINGS)
        return self.problems + [f"{own.name}: {problem}" for own in ranked for problem in own.problems]


def _is_folder(path: Path) -> bool:
    if not path.exists():
        refuse_pointer(path)
        raise IctalError(f"{path}: no such file or folder. Check the path.")
    return path.is_dir() and path.suffix.lower() not in (".mff", ".mefd")


def _folders_layout(folder: Path, options: DataConfig) -> Layout:
    files = list_files(folder)
    layout = next(own for kind in LAYOUTS if (own := kind(folder, files, options, True)).matches())
    foreign = layout.foreign_files()
    if not layout.recording_files():
        raise NoRecordingError(
            foreign[0]
            if foreign
            else f"{folder}: holds no EEG recording. Point to a folder of EDF, BDF, BrainVision, EEGLAB or FIF "
            "files, or to one of the corpora that ictal knows."
        )
    layout.problems += foreign
    return layout


def _files_layout(paths: Sequence[Path], options: DataConfig) -> Layout:
    """For files of one folder, with all that lies beside them."""
    folder = paths[0].parent
    beside = [own for own in sorted(folder.iterdir()) if own.is_file() and not own.name.startswith((".", "~$"))]
    files = list(dict.fromkeys([*paths, *beside]))
    layouts = (kind(folder, files, options, False) for kind in LAYOUTS[:-1])
    fitting = (own for own in layouts if own.matches() and set(paths) <= set(own.recording_files()))
    return next(fitting, None) or Own(folder, files, options, False)


def find_files(paths: Sequence[PathLike], options: DataConfig) -> list[DataFile]:
    """The first step of reading: each recording's file, with the layout that knows its sidecars."""
    given = [Path(path).expanduser() for path in paths]
    by_folder = defaultdict(list)
    for path in filterfalse(_is_folder, given):
        by_folder[path.parent].append(path)
    layouts = {folder: _files_layout(own, options) for folder, own in by_folder.items()}
    files = []
    for path in given:
        if _is_folder(path):
            layout = _folders_layout(path, options)
            files += [DataFile(own, layout) for own in layout.recording_files()]
        else:
            files.append(DataFile(path, layouts[path.parent]))
    return files


def _open(file: DataFile, tables: Tables | None, with_labels: bool) -> None:
    """The second step: its recordings, with the layout's labels and then the tables'."""
    layout = file.layout
    try:
        with blaming(file.path):
            file.patient = tables.patient_of(absolute(file.path)) if tables else None
            recordings = layout.read_all(file.path) if with_labels else [layout.identified(file.path)]
            if tables and with_labels:
                for recording in recordings:
                    tables.label(recording, file.path, layout)
        file.recordings = recordings
    except IctalError as error:
        file.error = error


def _rename_by_tables(files: Sequence[DataFile]) -> None:
    """Where a table gives a corpus's patient another name, all their files get it."""
    names: dict[Person, dict[str, str]] = defaultdict(dict)
    for file in files:
        for recording in file.recordings if file.patient else []:
            if not identify(recording.corpus, str(file.patient)).forms & recording.person.forms:
                names[recording.person][normal_form(str(file.patient))] = str(file.patient)
    for file in files:
        file.patient = file.layout.patient_of(file.path)
        for recording in file.recordings:
            if own := list(names.get(recording.person, {}).values()):
                if own[1:]:
                    recording.patient_doubt = f"{recording.patient} is one person, but the table names {some(own)}"
                recording.patient, recording.patient_origin = own[0], "the table"


def _name_patients(dataset: Dataset, options: DataConfig) -> None:
    """The third step: whose each file is, by all files together."""
    top = dataset.top
    known = []
    own: dict[str, list[DataFile]] = {}
    for file in dataset.files:
        if file.layout.patient_of(file.path):
            known.append(file)
        elif all(recording.has_identity for recording in file.recordings):
            own.setdefault(absolute(file.path).relative_to(top).as_posix(), []).append(file)
    _rename_by_tables(known)

    codes = {name: each.source.patient_code for name, files in own.items() for each in files[0].recordings}
    owners = find_owners({name: files[0].patient for name, files in own.items()}, codes, top, options.patients_from)
    dataset.problems += [f"{top}: {problem}" for problem in owners.problems]
    recordings = []
    for name, files in own.items():
        for file in files:
            file.patient = owners.patients.get(name)
            for recording in file.recordings:
                recording.patient, recording.patient_origin = file.patient, owners.origins.get(name, "")
                recordings.append(recording)

    # Some systems give each study a code of its own.
    by_header = [recording for recording in recordings if recording.patient_origin == ORIGINS["header"]]
    recurs = len(find_timelines(by_header)) > len({recording.patient for recording in by_header})
    if by_header and not recurs and options.patients_from == "auto" and not owners.doubt:
        owners.doubt = "only the headers' codes name them, and each of those may be a study's"
    for recording in recordings:
        recording.patient_doubt = owners.doubt


def _settle_seizure_free(recordings: Sequence[Recording], options: DataConfig, has_table: bool) -> None:
    """Notes without a seizure count only where the data's seizures are kept in such notes."""
    noted = {format_of(own) for own in recordings if own.labels.are_notes and own.seizures and not has_table}
    for recording in recordings:
        labels = recording.labels
        doubts = labels.doubts
        has_quiet_notes = labels.are_notes and labels.seizures == []
        is_vouched_for = options.seizure_free or (has_quiet_notes and format_of(recording) in noted)
        if not labels.is_known and not doubts and (is_vouched_for or labels.seizures == []):
            doubts = labels.reservations
        if doubts or (labels.seizures == [] and not labels.is_known):
            recording.seizures = None
        if recording.seizures is None and is_vouched_for and not doubts:
            recording.seizures = []
        note(recording, *(f"unlabelled, because {doubt}" for doubt in doubts))
        if recording.seizures is not None and recording.unreviewed:
            note(recording, "only partly reviewed: the rest is neither class, so false alarms a day come out too high")


def _read_files(dataset: Dataset, options: DataConfig, with_labels: bool) -> bool:
    """Fill in its `files`, and say whether a table has a row for any. Without labels, a bad table names nobody."""
    tables = None
    for layout in dataset.layouts if with_labels else []:
        layout.check_labels()
    with nullcontext() if with_labels else suppress(IctalError):
        tables = Tables(dataset.layouts, [absolute(file.path) for file in dataset.files], dataset.top)
    for file in progress(dataset.files, "reading headers", unit="file", delay=2):
        _open(file, tables, with_labels)
    _name_patients(dataset, options)

    failed = [file for file in dataset.files if file.error]
    for layout in dataset.layouts:
        if with_labels and layout.is_folder and not failed and (unused := layout.unused_events()):
            layout.problems.append(f"{layout.root}: no recording was read with {some(map(layout.name_of, unused))}")
        dataset.problems += layout.problems
    dataset.problems += tables.problems if tables and with_labels else []
    for file in failed:  # another patient's file is in nobody's way, as in a copy that is partly fetched
        person = identify(file.layout.corpus_of(file.path), file.patient or "")
        if not file.patient or is_selected(file.patient, person, options, file.is_test):
            dataset.unreadable.append(str(file.error))
    return bool(tables and (tables.rows or tables.given))


def as_list(data: Data | None) -> list[PathLike | Recording]:
    items = [data] if isinstance(data, str | os.PathLike | Recording) else list(data or [])
    for item in items:
        if not isinstance(item, str | os.PathLike | Recording):
            raise IctalError(f"Data must be paths or Recordings, not {type(item).__name__}. See ictal.Recording.")
    return items


def load_dataset(data: Data, options: DataConfig, test_data: Data | None = None, with_labels: bool = True) -> Dataset:
    """Read the headers and labels of all paths as one. A file that cannot be read is listed, not raised."""
    dataset = Dataset()
    sides = [as_list(data), as_list(test_data)]
    for is_test, items in enumerate(sides):
        files = find_files([item for item in items if not isinstance(item, Recording)], options)
        dataset.files += [replace(file, is_test=bool(is_test)) for file in files]
    has_table = bool(dataset.files) and _read_files(dataset, options, with_labels)

    for is_test, items in enumerate(sides):
        own = [recording for file in dataset.files if file.is_test == is_test for recording in file.recordings]
        for item in items:
            if isinstance(item, Recording):
                own.append(replace(item, problems=list(item.problems), announced=set(), continues=None))
        dataset.recordings += own
        dataset.for_testing = set(own) if is_test else set()
    recordings = dataset.recordings
    for recording in recordings:
        correct(recording, options)
        recording.collection = recording.attributes.get("source") or recording.collection
    dataset.problems += name_people(recordings)
    _settle_seizure_free(recordings, options, has_table)
    carry_seizures_over(recordings)
    for recording in recordings:
        if recording.seizures:
            recording.seizures = fit_to_recording(recording.seizures, recording.source, recording.problems)
    mark_continued_seizures(recordings)
    make_names_unique(recordings)
    return dataset


def open_recordings(path: PathLike) -> list[Recording]:
    """The signals of a file or a folder, without labels or patients."""
    recordings = []
    for file in find_files([path], DataConfig()):
        with blaming(file.path):
            recordings.append(file.layout.open(file.path))
    return recordings


def _forms(patient: str, person: Person) -> set[str]:
    return {normal_form(patient), normal_form(f"{person.corpus}/{patient}"), *person.forms}


def is_selected(patient: str | None, person: Person, options: DataConfig, is_test: bool = False) -> bool:
    """Whether `data.patients` and `data.exclude` keep them. The first does not apply to test data."""
    forms = _forms(patient, person) if patient else set()
    if not forms.isdisjoint(map(normal_form, options.exclude)):
        return False
    return is_test or not options.patients or not forms.isdisjoint(map(normal_form, options.patients))


def select_patients(dataset: Dataset, options: DataConfig) -> list[Recording]:
    """By `data.patients` and `data.exclude`. A name that fits nobody is refused."""
    people = {own.patient: own.person for own in dataset.recordings if own.patient}
    known = {form for patient, person in people.items() for form in _forms(patient, person)}
    for name in options.patients:
        if normal_form(name) not in known:
            raise IctalError(f"data.patients: there is no patient '{name}' in the data. {suggest(name, people)}")
    recordings = dataset.recordings
    return [own for own in recordings if is_selected(own.patient, own.person, options, own in dataset.for_testing)]


def make_names_unique(recordings: Sequence[Recording]) -> None:
    """A second `a.edf` becomes `a.edf (2)`."""
    seen: set[str] = set()
    for recording in recordings:
        name = recording.name
        copy = 1
        while recording.name in seen:
            copy += 1
            recording.name = f"{name} ({copy})"
        seen.add(recording.name)


def refuse_unreadable(messages: Sequence[str]) -> None:
    """With the first file's message in full, and the others' names."""
    if not messages:
        return
    first, *others = messages
    if others:
        first += f" Also unreadable: {some(message.split(': ')[0] for message in others)}."
    raise IctalError(f"{first} To go on without such files, pass --skip-bad.")


def read(data: PathLike, *, overrides: Overrides = None) -> list[Recording]:
    """Open a file or a data set, with its labels. Samples are read only when they are asked for.

    Args:
        data: A recording, or a folder in any layout that ictal knows.
        overrides: `data.` settings by dotted key, such as `data.seizure_labels`.

    Returns:
        Its recordings. One that is unlabelled because something was not understood is warned of.

    Example:
        >>> [len(recording.seizures) for recording in ictal.read("my-eeg")]
        [1, 1, 1, 1]
    """
    options = load_config({}, overrides).data
    dataset = load_dataset(data, options)
    if not options.skip_bad or not dataset.recordings:
        refuse_unreadable(dataset.unreadable)
    for message in dataset.unreadable:
        log.warning("Left out: %s", message)
    recordings = select_patients(dataset, options)
    dataset.announce_problems([own for own in recordings if own.seizures is None or own.labels.problems])
    return recordings
