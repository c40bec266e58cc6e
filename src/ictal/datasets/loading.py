"""Loads folders, files and `Recording` objects as one data set of labelled recordings.

`load_dataset` reads headers and labels, but no samples, in these steps:

- Find the recording files, each with the first of `LAYOUTS` that matches its folder.
- Open each file, with the layout's labels and then the labels of the user's tables.
- Name the patients: by a table, by the layout, or by `data.patients_from`.
- Decide which recordings are seizure-free, and which are unlabelled.
- Follow seizures across files, and clip them to their recordings.

`read` is the public function on top of it.
"""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from itertools import filterfalse
from pathlib import Path

from ictal.config.loading import Overrides, load_config
from ictal.config.schema import DataConfig
from ictal.data import patient_sources
from ictal.data.chronology import mark_continued_seizures, split_seizures_across_files
from ictal.data.labels.annotations import fit_to_recording
from ictal.data.patients import Person, identify_person, normalise_patient_id
from ictal.data.problems import add_problems, group_file_problems, take_new_problems
from ictal.data.recording import Recording
from ictal.data.units import apply_corrections
from ictal.datasets.bids import Bids
from ictal.datasets.chbmit import ChbMit
from ictal.datasets.clips import Bonn, BonnSeconds, HauzKhas
from ictal.datasets.helsinki import Helsinki
from ictal.datasets.label_tables import LabelTables, TablesDisagreeError
from ictal.datasets.layout import FOLDER_FORMATS, CustomLayout, Layout, absolute_path, list_files
from ictal.datasets.siena import Siena
from ictal.datasets.sleep import Sleep
from ictal.datasets.tusz import Tusz
from ictal.utils.errors import IctalError, errors_about_file, join_some, suggest_name
from ictal.utils.files import PathLike, refuse_pointer
from ictal.utils.terminal import progress_bar, warn_of_some

# Tried in this order. A folder that matches none of them is a `CustomLayout`.
LAYOUTS: tuple[type[Layout], ...] = (Bids, ChbMit, Siena, Helsinki, Tusz, Bonn, BonnSeconds, HauzKhas, Sleep)
DataInput = PathLike | Recording | Sequence[PathLike | Recording]
_SHIPPED_EXCLUSION = ("exclude", "chb24")  # in the config `paper-detection`, which also runs on data without that case


class NoRecordingError(IctalError):
    """A folder holds nothing that can be read as EEG."""


@dataclass(eq=False)
class DataFile:
    """One file of a data set, with its recordings or the error from reading it."""

    path: Path
    layout: Layout
    is_test: bool = False
    recordings: list[Recording] = field(default_factory=list)
    error: IctalError | None = None
    patient: str | None = None  # it may be known though the file cannot be read

    @property
    def person(self) -> Person:
        """The identity of `patient` across copies of the corpus."""
        return identify_person(self.layout.corpus_of(self.path), self.patient or "")


@dataclass
class RecordingSet:
    """The recordings of a data set, with the files that they came from and the problems in reading them."""

    files: list[DataFile] = field(default_factory=list)
    recordings: list[Recording] = field(default_factory=list)
    test_recordings: set[Recording] = field(default_factory=set)  # the recordings from `test_data`
    unreadable: list[str] = field(default_factory=list)  # one message per file
    problems: list[str] = field(default_factory=list)

    @property
    def layouts(self) -> list[Layout]:
        """The layouts of the files, each once."""
        return list(dict.fromkeys(file.layout for file in self.files))

    @property
    def top(self) -> Path:
        """The innermost folder that holds all files."""
        return Path(os.path.commonpath([absolute_path(layout.root) for layout in self.layouts]))

    def log_problems(self, used: Sequence[Recording]) -> list[str]:
        """Log the problems of the data set and its `used` recordings, unlabelled ones first, and return them all."""
        ranked = sorted(used, key=lambda recording: recording.seizures is not None)
        warn_of_some(group_file_problems(self.problems) + take_new_problems(ranked))
        by_recording = [f"{recording.name}: {problem}" for recording in ranked for problem in recording.problems]
        return self.problems + by_recording


def _is_folder(path: Path) -> bool:
    if not path.exists():
        refuse_pointer(path)
        raise IctalError(f"{path}: no such file or folder. Check the path.")
    return path.is_dir() and path.suffix.lower() not in FOLDER_FORMATS


def _layout_of_folder(folder: Path, options: DataConfig) -> Layout:
    """Return the first layout that matches a folder, or raise `NoRecordingError`."""
    files = list_files(folder)
    candidates = (kind(folder, files, options, True) for kind in LAYOUTS)
    matching = (candidate for candidate in candidates if candidate.matches())
    layout = next(matching, None) or CustomLayout(folder, files, options, True)
    unreadable = layout.unreadable_files()
    if not layout.recording_files():
        raise NoRecordingError(
            unreadable[0]
            if unreadable
            else f"{folder}: holds no EEG recording. Point to a folder of EDF, BDF, BrainVision, EEGLAB or FIF "
            "files, or to one of the corpora that ictal knows."
        )
    layout.problems += unreadable
    return layout


def _layout_of_files(paths: Sequence[Path], options: DataConfig) -> Layout:
    """Return the layout for single files of one folder. The files beside them may hold their labels."""
    folder = paths[0].parent
    beside = [path for path in sorted(folder.iterdir()) if path.is_file() and not path.name.startswith((".", "~$"))]
    files = list(dict.fromkeys([*paths, *beside]))
    layouts = (kind(folder, files, options, False) for kind in LAYOUTS)
    matching = (layout for layout in layouts if layout.matches() and set(paths) <= set(layout.recording_files()))
    return next(matching, None) or CustomLayout(folder, files, options, False)


def _find_files(paths: Sequence[PathLike], options: DataConfig) -> list[DataFile]:
    """List the recording files in `paths`, each with the layout that can read it."""
    given = [Path(path).expanduser() for path in paths]
    by_folder = defaultdict(list)
    for path in filterfalse(_is_folder, given):
        by_folder[path.parent].append(path)
    layouts = {folder: _layout_of_files(siblings, options) for folder, siblings in by_folder.items()}
    files = []
    for path in given:
        if _is_folder(path):
            layout = _layout_of_folder(path, options)
            files += [DataFile(file, layout) for file in layout.recording_files()]
        else:
            files.append(DataFile(path, layouts[path.parent]))
    return files


def _open_file(file: DataFile, tables: LabelTables | None, with_labels: bool) -> None:
    """Set a file's recordings, with the layout's labels and then the tables' labels, or set its error."""
    layout = file.layout
    try:
        with errors_about_file(file.path):
            recordings = layout.open_with_labels(file.path) if with_labels else [layout.open_with_patient(file.path)]
            if tables and with_labels:
                for recording in recordings:
                    tables.label(recording, file.path, layout)
        file.recordings = recordings
    except TablesDisagreeError:
        raise
    except IctalError as error:
        file.error = error


def _name_patients(files: Sequence[DataFile], top: Path, chosen: str) -> None:
    """Name each file's patient by a table, or else by its layout, or else by the source that the user has `chosen`.

    On entry, a file's `patient` is the table's. That name also holds for the person's files that the table leaves out.
    """
    in_table = [file.patient for file in files]
    corpora = [file.layout.corpus_of(file.path) for file in files]
    codes = [file.recordings[0].source.patient_code if file.recordings else "" for file in files]
    ids = patient_sources.ids_by_source([absolute_path(file.path) for file in files], codes, top, chosen)
    possible = {source: patient_sources.with_table_names(ids[source], corpora, in_table) for source in ids}
    known = patient_sources.with_table_names([file.layout.patient_of(file.path) for file in files], corpora, in_table)
    for index, file in enumerate(files):
        by_source = {source: name for source, names in possible.items() if (name := names[index])}
        file.patient = known[index] or by_source.get(chosen)
        origin = "the table" if known[index] else patient_sources.PATIENT_SOURCES.get(chosen, "")
        for recording in file.recordings:
            if recording.has_identity and recording.patient != file.patient:
                recording.patient_origin = origin
                recording.patient = file.patient
            if recording.has_identity and not recording.patient:
                recording.possible_patients = by_source


def _settle_seizure_free(recording: Recording, is_vouched_for: bool) -> None:
    """Make a recording without labels seizure-free if it `is_vouched_for` and nothing casts doubt on that."""
    labels = recording.labels
    doubts = labels.doubts
    if not labels.is_known and not doubts and (is_vouched_for or labels.seizures == []):
        doubts = labels.seizure_free_doubts
    if doubts or (labels.seizures == [] and not labels.is_known):
        recording.seizures = None
    if recording.seizures is None and is_vouched_for and not doubts:
        recording.seizures = []
    add_problems(recording, *(f"unlabelled, because {doubt}" for doubt in doubts))
    if recording.seizures is not None and recording.unreviewed:
        add_problems(recording, "only partly reviewed: its seizures count, but it is left out of false-alarm rates")


def _read_files(dataset: RecordingSet, options: DataConfig, with_labels: bool) -> None:
    """Open all files of a data set and name their patients.

    Without `with_labels`, tables only supply patients, and a malformed table is ignored.
    """
    tables = None
    for layout in dataset.layouts if with_labels else []:
        layout.check_labels()
    with nullcontext() if with_labels else suppress(IctalError):
        tables = LabelTables(dataset.layouts, [absolute_path(file.path) for file in dataset.files], dataset.top)
        for file in dataset.files:
            file.patient = tables.patient_of(absolute_path(file.path))
    for file in progress_bar(dataset.files, "reading headers", unit="file", delay=2):
        _open_file(file, tables, with_labels)
    _name_patients(dataset.files, dataset.top, options.patients_from)

    failed = [file for file in dataset.files if file.error]
    for layout in dataset.layouts:
        if with_labels and layout.is_folder and not failed and (unused := layout.unused_events()):
            layout.problems.append(
                f"{layout.root}: no recording was read with {join_some(map(layout.name_of, unused))}"
            )
        dataset.problems += layout.problems
    dataset.problems += tables.problems if tables and with_labels else []
    for file in failed:  # an unselected patient's file may be unreadable, as in a partly downloaded corpus
        if not file.patient or is_selected(file.patient, file.person, options, file.is_test):
            dataset.unreadable.append(str(file.error))


def as_list(data: DataInput | None) -> list[PathLike | Recording]:
    """Return data as a list of paths and recordings, or raise an `IctalError` if it holds anything else."""
    items = [data] if isinstance(data, str | os.PathLike | Recording) else list(data or [])
    for item in items:
        if not isinstance(item, str | os.PathLike | Recording):
            raise IctalError(f"Data must be paths or Recordings, not {type(item).__name__}. See ictal.Recording.")
    return items


def load_dataset(
    data: DataInput, options: DataConfig, test_data: DataInput | None = None, with_labels: bool = True
) -> RecordingSet:
    """Read the headers and labels of `data` and `test_data` as one data set.

    A file that cannot be read raises no error, but is listed in `unreadable`. `Recording` objects are copied, so the
    caller's objects stay as they are.
    """
    dataset = RecordingSet()
    sets = [as_list(data), as_list(test_data)]
    for is_test, items in enumerate(sets):
        files = _find_files([item for item in items if not isinstance(item, Recording)], options)
        dataset.files += [replace(file, is_test=bool(is_test)) for file in files]
    if dataset.files:
        _read_files(dataset, options, with_labels)

    for is_test, items in enumerate(sets):
        of_set = [recording for file in dataset.files if file.is_test == is_test for recording in file.recordings]
        for item in items:
            if isinstance(item, Recording):
                of_set.append(replace(item, problems=list(item.problems), announced=set(), continues=None))
        dataset.recordings += of_set
        dataset.test_recordings = set(of_set) if is_test else set()
    recordings = dataset.recordings
    for recording in recordings:
        apply_corrections(recording, options)
        recording.collection = recording.attributes.get("source") or recording.collection
        _settle_seizure_free(recording, options.seizure_free)
    dataset.problems += patient_sources.assign_distinct_patient_names(recordings)
    split_seizures_across_files(recordings)
    for recording in recordings:
        if recording.seizures:
            recording.seizures = fit_to_recording(recording.seizures, recording.source, recording.problems)
    mark_continued_seizures(recordings)
    _make_names_unique(recordings)
    return dataset


def open_recordings(path: PathLike) -> list[Recording]:
    """Open the recordings of a file or a folder, without labels or patients."""
    recordings = []
    for file in _find_files([path], DataConfig()):
        with errors_about_file(file.path):
            recordings.append(file.layout.open(file.path))
    return recordings


def patient_forms(patient: str, person: Person) -> set[str]:
    """Return the normalised IDs by which a setting may name a patient."""
    return {normalise_patient_id(patient), normalise_patient_id(f"{person.corpus}/{patient}"), *person.forms}


def is_selected(patient: str | None, person: Person, options: DataConfig, is_test: bool = False) -> bool:
    """Return whether `data.patients` and `data.exclude` keep a patient. Test data ignores `data.patients`."""
    forms = patient_forms(patient, person) if patient else set()
    if not forms.isdisjoint(map(normalise_patient_id, options.exclude)):
        return False
    return is_test or not options.patients or not forms.isdisjoint(map(normalise_patient_id, options.patients))


def refuse_unknown_names(people: Mapping[str, Person], unnamed: Sequence[Recording], options: DataConfig) -> None:
    """Refuse a name in `data.patients` or `data.exclude` that would not select or hold out what the user means.

    `people` are the known patients by their names, and `unnamed` are the recordings whose patient is unknown.
    """
    known = {form for patient, person in people.items() for form in patient_forms(patient, person)}
    possible = {normalise_patient_id(name) for recording in unnamed for name in recording.possible_patients.values()}
    advice = f"{patient_sources.how_to_name_patients(unnamed)}."
    for key, names in (("patients", options.patients), ("exclude", options.exclude)):
        for name in names:
            if normalise_patient_id(name) in possible:
                raise IctalError(f"data.{key}: it is not known which files are of '{name}'. {advice}")
            if normalise_patient_id(name) not in known and (key, name) != _SHIPPED_EXCLUSION:
                fix = suggest_name(name, people) if people else advice
                raise IctalError(f"data.{key}: there is no patient '{name}' in the data. {fix}")


def select_patients(
    dataset: RecordingSet, options: DataConfig, others: Mapping[str, Person] | None = None
) -> list[Recording]:
    """Return the recordings that `data.patients` and `data.exclude` keep, and refuse a name that matches nobody.

    `others` are further patients whom those settings may name, though they have no file in `dataset`.
    """
    people = dict(others or {})
    people |= {file.patient: file.person for file in dataset.files if file.patient and file.error}
    people |= {recording.patient: recording.person for recording in dataset.recordings if recording.patient}
    refuse_unknown_names(people, [recording for recording in dataset.recordings if not recording.patient], options)
    selected = [
        recording
        for recording in dataset.recordings
        if is_selected(recording.patient, recording.person, options, recording in dataset.test_recordings)
    ]
    if dataset.test_recordings and dataset.test_recordings.isdisjoint(selected):
        raise IctalError(
            "data.exclude leaves out all of the test data. Remove it: test patients are never trained on anyway."
        )
    return selected


def _make_names_unique(recordings: Sequence[Recording]) -> None:
    """Number repeated recording names in place: a second `a.edf` becomes `a.edf (2)`."""
    seen: set[str] = set()
    for recording in recordings:
        name = recording.name
        copy = 1
        while recording.name in seen:
            copy += 1
            recording.name = f"{name} ({copy})"
        seen.add(recording.name)


def refuse_unreadable(messages: Sequence[str]) -> None:
    """Raise an `IctalError` if there are `messages`, with the first in full and the other files' names."""
    if not messages:
        return
    first, *others = messages
    if others:
        first += f" Also unreadable: {join_some(message.split(': ')[0] for message in others)}."
    raise IctalError(f"{first} To continue without such files, pass --skip-bad.")


def read(data: PathLike, *, overrides: Overrides = None) -> list[Recording]:
    """Open a file or a data set, with its labels. Samples are read only when they are asked for.

    Args:
        data: A recording, or a folder in any layout that ictal knows.
        overrides: `data.` settings by dotted key, such as `data.seizure_labels`.

    Returns:
        The recordings. A warning names each that is unlabelled because something was not understood.

    Example:
        >>> [len(recording.seizures) for recording in ictal.read("my-eeg")]
        [1, 1, 1, 1]
    """
    options = load_config({}, overrides).data
    dataset = load_dataset(data, options)
    if not options.skip_bad or not dataset.recordings:
        refuse_unreadable(dataset.unreadable)
    warn_of_some([f"Left out: {message}" for message in dataset.unreadable])
    recordings = select_patients(dataset, options)
    doubtful = [recording for recording in recordings if recording.seizures is None or recording.labels.problems]
    dataset.log_problems(doubtful)
    return recordings
