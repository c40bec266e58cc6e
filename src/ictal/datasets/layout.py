"""`Layout`, the base class of the readers for corpora, and `CustomLayout` for folders in no known layout.

A layout knows how one corpus arranges its files: which files are recordings, whose they are, and where their labels
are. To add a corpus, implement `matches`, `patient_of` and `read_labels`, and list the class in `loading.LAYOUTS`. The
base class provides the two sources of labels that layouts share: `events.tsv` files and annotations.
"""

import os
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, cached_property
from pathlib import Path

from ictal.config.schema import DataConfig
from ictal.data.labels.annotations import Labels, Vocabulary, combine_labels, labels_from_annotations
from ictal.data.labels.events_tsv import (
    COPIED_DETECTION_PROBLEM,
    EventsFile,
    Levels,
    events_path,
    is_copied_detection,
    is_detection,
    read_events,
)
from ictal.data.labels.table_times import PAUSE_PROBLEM, TimeReference
from ictal.data.labels.unread import named_after
from ictal.data.montage import is_eeg
from ictal.data.patients import DESCRIPTION_FILE, bids_subject, corpus_of
from ictal.data.recording import Recording, open_recording
from ictal.io.edf import holds_only_annotations, is_written_by_ictal
from ictal.io.formats import continuation_files, is_annotation_file, is_eeg_file, read_annotation_file, why_unreadable
from ictal.utils.files import POINTER_PROBLEM, decode_text, is_pointer, natural_key

FOLDER_FORMATS = (".mff", ".mefd")  # recordings that are folders
_LENGTH_SLACK_S = 2.0


def absolute_path(path: Path) -> Path:
    """Make a path absolute without resolving links, so that a link keeps its own name."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def walk_files(root: Path) -> Iterator[Path]:
    """Yield every visible file below `root`, except in ictal's runs and comparisons. Links are followed once."""
    seen = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        real = Path(folder).resolve()
        is_result = {"data.json", "config.yaml"} <= set(names) or "comparison.json" in names
        if real in seen or (is_result and Path(folder) != root):
            subfolders.clear()
            continue
        seen.add(real)
        bundles = [name for name in subfolders if name.lower().endswith(FOLDER_FORMATS)]
        visible = [name for name in subfolders if not name.startswith((".", "__MACOSX"))]
        subfolders[:] = sorted(set(visible) - set(bundles))
        yield from (Path(folder, name) for name in names + bundles if not name.startswith((".", "~$")))


def list_files(root: Path) -> list[Path]:
    """List the files of `walk_files` in natural order."""
    return sorted(walk_files(root), key=natural_key)


def is_recording(path: Path) -> bool:
    """Return whether a file is the main file of a recording, and has signals."""
    return is_eeg_file(path) and not holds_only_annotations(path)


def _uses_stored_time(file: EventsFile, recording: Recording) -> bool | None:
    """Return whether an events file's seconds leave out pauses, by its length or sample column; None if unknown."""
    if file.duration_s and recording.duration_s - recording.recorded_s > _LENGTH_SLACK_S:
        return abs(file.duration_s - recording.recorded_s) < abs(file.duration_s - recording.duration_s)
    if file.samples_per_second and not recording.source.counts_pauses:
        return abs(file.samples_per_second / recording.sfreqs[0] - 1) < 0.01
    return None


class Layout(ABC):
    """Reads the recordings among `files`, with their patients and labels.

    If `is_folder`, the user gave the folder `root`, and `files` are all files below it. Otherwise the user named single
    files, and `files` are those and their neighbours, which may hold labels.
    """

    name: str  # as `ictal inspect` shows it
    corpus = ""  # set by a layout that only one corpus has
    heeds_unread_files = False  # whether a file that is not read can keep a recording from being seizure-free

    def __init__(self, root: Path, files: list[Path], options: DataConfig, is_folder: bool) -> None:
        self.root = root
        self.files = files
        self.options = options
        self.is_folder = is_folder
        self.vocabulary = Vocabulary.of(options)
        self.problems: list[str] = []
        self._corpus_of = cache(corpus_of)
        self.used_events: set[Path] = set()
        self.used_annotations: set[Path] = set()  # the annotation files that were read, by absolute path
        self.lengths: dict[Path, float] = {}  # by events file: the recording's duration that it states

    @abstractmethod
    def matches(self) -> bool:
        """Return whether `files` are in this layout."""

    def patient_of(self, path: Path) -> str | None:
        """Return a recording file's patient from its path alone, or None. By default, only a BIDS name gives one."""
        return bids_subject(path.name)

    def may_be_users_table(self, path: Path) -> bool:
        """Return whether a file in or above the data may be a table of the user's. In a corpus, none is."""
        return False

    @abstractmethod
    def read_labels(self, recording: Recording, path: Path) -> Labels:
        """Return the labels of the `recording` that was opened from `path`."""

    def open(self, path: Path) -> Recording:
        """Open one of `recording_files` with the right units and channel types, but without patient or labels."""
        return open_recording(path, self.name_of(path))

    def open_with_patient(self, path: Path) -> Recording:
        """Like `open`, and also set the recording's data set, corpus and patient."""
        recording = self.open(path)
        recording.collection = self.collection_of(path)
        recording.corpus = self.corpus_of(path)
        recording.patient = self.patient_of(path)
        recording.patient_origin = f"{'BIDS' if bids_subject(path.name) else self.name} file names"
        return recording

    def corpus_of(self, path: Path) -> str:
        """Return the corpus that a file belongs to, or "" if it is unknown."""
        return self.corpus or self._corpus_of(path.parent)

    def open_with_labels(self, path: Path) -> list[Recording]:
        """Open the recordings in a file, with their patient and labels. Most files hold one recording."""
        recording = self.open_with_patient(path)
        recording.set_labels(self.read_labels(recording, path))
        return [recording]

    @cached_property
    def by_folder(self) -> dict[Path, list[Path]]:
        """`files`, grouped by their folder."""
        folders = defaultdict(list)
        for path in self.files:
            folders[path.parent].append(path)
        return folders

    @cached_property
    def _eeg_files(self) -> list[Path]:
        found = list(filter(is_recording, self.files))
        continuations = continuation_files(found)
        return [path for path in found if path not in continuations]

    def recording_files(self) -> list[Path]:
        """Return the `files` that are recordings."""
        return self._eeg_files

    def unreadable_files(self) -> list[str]:
        """Return a message for each EEG file that cannot be read, so that none is skipped in silence."""
        read = set(self.recording_files())
        unreadable = []
        without_signals = []
        for path in self.files:
            is_hypnogram = "hypnogram" in path.name.lower()
            if path not in read and not is_eeg_file(path):
                if reason := why_unreadable(path, self.by_folder[path.parent]):
                    unreadable.append(reason)
            elif holds_only_annotations(path) and not is_hypnogram and not is_written_by_ictal(path):
                without_signals.append(f"{path}: has no signals, only annotations, and is not read")
        return unreadable + without_signals

    def check_labels(self) -> None:  # noqa: B027
        """Check the labels of the data set as a whole. Raise an `IctalError`, or add to `problems`."""

    def unused_events(self) -> list[Path]:
        """Return the `events.tsv` files that no recording has used. Call this once all recordings have been read."""
        named = (path for path in self.files if path.name.endswith("events.tsv") and path not in self.used_events)
        return [path for path in named if self.options.use_detections or not is_detection(path)]

    def name_of(self, path: Path) -> str:
        """Return a file's name in results, which is its path below `root`."""
        return decode_text(os.fsencode(path.relative_to(self.root).as_posix()))  # a name in any encoding becomes text

    def collection_of(self, path: Path) -> str:
        """Return the folder name of the nearest BIDS data set around a file, or else the name of `root`."""
        tops = (folder for folder in path.parents if folder == self.root or (folder / DESCRIPTION_FILE).exists())
        return decode_text(os.fsencode(next(tops, self.root).resolve().name))

    def time_reference(self, recording: Recording) -> TimeReference:
        """Return what is needed to convert the times in a recording's label files."""
        rates = {signal.sfreq for signal in recording.signals if is_eeg(signal)} or set(recording.sfreqs)
        sfreq = rates.pop() if len(rates) == 1 else None
        return TimeReference(recording.source, recording.name, recording.start, sfreq, self.options.clock)

    def labels_from_events_file(self, recording: Recording, path: Path, levels: Levels | None = None) -> Labels | None:
        """Read a recording's labels from the `events.tsv` at `path`. A file without rows means seizure-free.

        Returns None if the file does not exist, or holds ictal's own detections.
        """
        if is_pointer(path):
            return Labels(doubts=[f"{path.name} {POINTER_PROBLEM}"])
        if not path.exists():
            return None
        self.used_events.add(path)
        if is_detection(path) and not self.options.use_detections:
            recording.problems.append(f"{path.name} holds ictal's own detections, so it is not read as labels")
            return None
        file = read_events(path, self.vocabulary, levels)
        labels = file.labels(self.vocabulary)
        if is_copied_detection(path) and not self.options.use_detections:
            labels.doubts.append(f"{path.name} {COPIED_DETECTION_PROBLEM}")
        clock = self.time_reference(recording)
        is_stored_time = _uses_stored_time(file, recording)
        seizures = []
        for seizure in labels.seizures or []:
            placed = clock.from_seconds(seizure, is_stored_time)
            if placed:
                seizures.append(placed)
            else:
                labels.doubts.append(f"the seizure at {seizure.start_s:g} s {PAUSE_PROBLEM}")
        labels.seizures = seizures
        if file.duration_s:
            self.lengths[path] = file.duration_s
            if file.duration_s < recording.recorded_s - max(_LENGTH_SLACK_S, 0.01 * recording.recorded_s):
                labels.problems.append(
                    f"{path.name} is for {file.duration_s:g} s, but it lasts {recording.recorded_s:g} s"
                )
        labels.is_explicit = bool(labels.seizures) or any(event.label == "bckg" for event in file.events)
        return labels

    @cached_property
    def _annotation_files(self) -> dict[Path, list[Path]]:
        return named_after(self.recording_files(), list(filter(is_annotation_file, self.files)))

    def annotated_labels(self, recording: Recording, path: Path) -> Labels:
        """Read labels from a recording's annotations, and from those that Persyst or MNE saved beside it."""
        readable = [file for file in self._annotation_files.get(path, []) if file.parent == path.parent]
        self.used_annotations.update(map(absolute_path, readable))
        beside = [event for file in readable for event in read_annotation_file(file, recording.source)]
        return labels_from_annotations(recording.source, self.vocabulary, beside)

    def with_annotated_seizures(self, labels: Labels, recording: Recording, path: Path) -> Labels:
        """Add to an events file's `labels` any seizure that only the recording's annotations have."""
        annotated = self.annotated_labels(recording, path)
        annotated.doubts.clear()
        return combine_labels(annotated, labels, False, events_path(path).name, recording.duration_s)


class CustomLayout(Layout):
    """Any folder in no other layout. Labels come from `events.tsv` files and annotations."""

    name = "own recordings"
    heeds_unread_files = True

    def matches(self) -> bool:
        return True

    def may_be_users_table(self, path: Path) -> bool:
        return True

    def read_labels(self, recording: Recording, path: Path) -> Labels:
        if labels := self.labels_from_events_file(recording, events_path(path)):
            return self.with_annotated_seizures(labels, recording, path)
        return self.annotated_labels(recording, path)
