"""A folder, a file or a list of recordings as one data set."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ictal.base.errors import IctalError, blaming, some, suggest
from ictal.base.files import PathLike, refuse_pointer
from ictal.base.terminal import log, progress
from ictal.config.loading import Overrides, load_config
from ictal.config.schema import DataConfig
from ictal.corpora.identity import name_people
from ictal.corpora.layouts.bids import Bids
from ictal.corpora.layouts.chbmit import ChbMit
from ictal.corpora.layouts.clips import Bonn, BonnSeconds, HauzKhas
from ictal.corpora.layouts.helsinki import Helsinki
from ictal.corpora.layouts.layout import Layout
from ictal.corpora.layouts.own import Own
from ictal.corpora.layouts.siena import Siena
from ictal.corpora.layouts.sleep import Sleep
from ictal.corpora.layouts.tusz import Tusz
from ictal.corpora.listing import list_files
from ictal.corpora.related import carry_seizures_over, mark_continued_seizures
from ictal.formats.edf import holds_only_annotations
from ictal.formats.opening import is_eeg_file
from ictal.labels.annotations import fit_to_recording
from ictal.recordings.people import identify
from ictal.recordings.problems import take_new_problems
from ictal.recordings.recording import Recording
from ictal.recordings.scale import correct

LAYOUTS: tuple[type[Layout], ...] = (Bids, ChbMit, Siena, Helsinki, Tusz, Bonn, BonnSeconds, HauzKhas, Sleep, Own)
Data = PathLike | Recording | Sequence[PathLike | Recording]
_MOST_WARNINGS = 20


class NoRecordingError(IctalError):
    """A folder holds nothing that can be read as EEG."""


@dataclass
class Dataset:
    """Recordings with their labels, and what went wrong in reading them."""

    recordings: list[Recording] = field(default_factory=list)
    layouts: list[str] = field(default_factory=list)
    unreadable: list[str] = field(default_factory=list)  # one message per file
    problems: list[str] = field(default_factory=list)

    def announce_problems(self, used: Sequence[Recording]) -> list[str]:
        """Warn of the problems of the `used` recordings, and return them. Those that cost labels come first."""
        ranked = sorted(used, key=lambda recording: recording.seizures is not None)
        lines = self.problems + take_new_problems(ranked)
        for line in lines[:_MOST_WARNINGS]:
            log.warning("%s", line)
        if lines[_MOST_WARNINGS:]:
            log.warning("%d more problems; 'ictal inspect' lists them all", len(lines) - _MOST_WARNINGS)
        return self.problems + [f"{own.name}: {problem}" for own in ranked for problem in own.problems]


def _candidates(path: Path) -> tuple[Path, list[Path], bool]:
    """The root, the files that may be recordings or labels, and whether a folder was asked for."""
    if not path.exists():
        refuse_pointer(path)
        raise IctalError(f"{path}: no such file or folder. Check the path.")
    if path.is_dir() and path.suffix.lower() not in (".mff", ".mefd"):
        return path, list_files(path), True
    files = [path]
    for other in sorted(path.parent.iterdir()):
        if other == path or other.name.startswith((".", "~$")) or not other.is_file():
            continue
        if not is_eeg_file(other) or holds_only_annotations(other):
            files.append(other)
    return path.parent, files, False


def find_layout(path: Path, options: DataConfig, with_labels: bool = True) -> tuple[Layout, list[Path]]:
    """The layout of a folder, or of the folder that a file is in, and the recordings to read."""
    root, files, is_folder = _candidates(path)
    kinds = (Own,) if options.table else LAYOUTS
    for kind in kinds:  # the last matches anything
        layout = kind(root, files, options, is_folder)
        if layout.matches() and (is_folder or kind is Own or path in layout.recording_files()):
            break
    found = layout.recording_files() if is_folder else [path]
    foreign = layout.foreign_files() if is_folder else []
    if not found and foreign:
        raise NoRecordingError(foreign[0])
    if not found:
        raise NoRecordingError(
            f"{path}: holds no EEG recording. Point to a folder of EDF, BDF, BrainVision, EEGLAB or FIF "
            "files, or to one of the corpora that ictal knows."
        )
    layout.problems += foreign
    if with_labels:
        layout.check_labels()
    else:
        n_problems = len(layout.problems)
        layout.without_bad_labels()
        del layout.problems[n_problems:]  # those of the labels
    return layout, found


def _is_asked_for(layout: Layout, file: Path) -> bool:
    """For a file that cannot be read. Another patient's is in nobody's way, as in a copy that is partly fetched."""
    patient = layout.patient_of(file)
    if not patient:
        return True
    corpus = layout.corpus_of(file)
    return is_selected({patient, f"{corpus}/{patient}", *identify(corpus, patient).aliases}, layout.options)


def _read_files(path: Path, options: DataConfig, dataset: Dataset) -> None:
    """Add the recordings of one file or folder to `dataset`."""
    layout, paths = find_layout(path, options)
    is_whole = True
    for file in progress(paths, "reading headers", unit="file", delay=2):
        try:
            with blaming(file):
                dataset.recordings += layout.read_all(file)
        except IctalError as error:
            is_whole = False
            if _is_asked_for(layout, file):
                dataset.unreadable.append(str(error))
    if layout.is_folder and is_whole and (unused := layout.unused_events()):
        layout.problems.append(f"{path}: no recording was read with {some(map(layout.name_of, unused))}")
    dataset.layouts.append(layout.name)
    dataset.problems += layout.problems


def apply_settings(recordings: Sequence[Recording], options: DataConfig) -> list[str]:
    """Apply the settings that hold for every layout, name the people, and fit the seizures to their files.

    Returns the problems that are of no single recording.
    """
    for recording in recordings:
        correct(recording, options)
        recording.collection = recording.attributes.get("source") or recording.collection
        if recording.seizures is None and options.seizure_free and not recording.has_doubts:
            recording.seizures = []
    problems = name_people(recordings)
    carry_seizures_over(recordings)
    for recording in recordings:
        if recording.seizures:
            recording.seizures = fit_to_recording(recording.seizures, recording.source, recording.problems)
    mark_continued_seizures(recordings)
    return problems


def load_dataset(data: Data, options: DataConfig) -> Dataset:
    """Read headers and labels. A file that cannot be read is listed in `unreadable`, not raised."""
    dataset = Dataset()
    items = [data] if isinstance(data, str | os.PathLike | Recording) else list(data)
    for item in items:
        if isinstance(item, Recording):
            dataset.recordings.append(replace(item, problems=list(item.problems), announced=set(), continues=None))
        elif isinstance(item, str | os.PathLike):
            _read_files(Path(item).expanduser(), options, dataset)
        else:
            raise IctalError(f"Data must be paths or Recordings, not {type(item).__name__}. See ictal.Recording.")
    dataset.problems += apply_settings(dataset.recordings, options)
    make_names_unique(dataset.recordings)
    return dataset


def open_recordings(path: PathLike) -> list[Recording]:
    """The signals of a file or a folder, without labels."""
    layout, files = find_layout(Path(path), DataConfig(), with_labels=False)
    recordings = []
    for file in files:
        with blaming(file):
            recordings.append(layout.open(file))
    return recordings


def is_selected(names: set[str], options: DataConfig) -> bool:
    """Whether `data.patients` and `data.exclude` keep a person who goes by any of `names`."""
    wanted = {name.removeprefix("sub-") for name in options.patients}
    unwanted = {name.removeprefix("sub-") for name in options.exclude}
    if names & unwanted:
        return False
    return not wanted or bool(names & wanted)


def _names_of_patient(recording: Recording) -> set[str]:
    return {recording.patient, *recording.person.aliases} if recording.patient else set()


def select_patients(recordings: list[Recording], options: DataConfig) -> list[Recording]:
    """By `data.patients` and `data.exclude`. A name that fits nobody is refused."""
    known = {name for recording in recordings for name in _names_of_patient(recording)}
    for name in options.patients:
        name = name.removeprefix("sub-")
        if name not in known:
            listed = {recording.patient for recording in recordings if recording.patient}
            raise IctalError(f"data.patients: there is no patient '{name}' in the data. {suggest(name, listed)}")
    return [recording for recording in recordings if is_selected(_names_of_patient(recording), options)]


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
    recordings = select_patients(dataset.recordings, options)
    dataset.announce_problems([recording for recording in recordings if recording.has_doubts])
    return recordings
