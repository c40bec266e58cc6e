"""What a layout must provide, and the ways of finding labels that layouts share."""

import os
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping
from functools import cache, cached_property
from pathlib import Path

from ictal.core.files import POINTER_PROBLEM, decode, is_pointer, natural_key
from ictal.core.schema import DataConfig
from ictal.data.annotations import Labels, Vocabulary, add_up, own_labels
from ictal.data.edf import holds_only_annotations, is_own_edf
from ictal.data.events_file import (
    COPIED_DETECTION,
    EventsFile,
    events_path,
    is_copied_detection,
    is_detection,
    read_events,
)
from ictal.data.montage import is_eeg
from ictal.data.opening import is_eeg_file, is_note_file, later_parts, read_notes, why_unreadable
from ictal.data.people import corpus_of
from ictal.data.recording import Recording, open_recording
from ictal.data.times import PAUSE_PROBLEM, Clock
from ictal.data.unread import may_hold_annotations, named_after

_BUNDLES = (".mff", ".mefd")  # formats that are folders
Levels = Mapping[str, Mapping[str, str]]
_LENGTH_SLACK_S = 2.0


def absolute(path: Path) -> Path:
    """Links keep their own names."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def list_files(root: Path) -> list[Path]:
    """Every visible file below `root`, in natural order. Linked folders are followed once."""
    found = []
    seen = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        real = Path(folder).resolve()
        is_run_of_ours = Path(folder) != root and {"data.json", "config.yaml"} <= set(names)
        if real in seen or is_run_of_ours:
            subfolders.clear()
            continue
        seen.add(real)
        bundles = [name for name in subfolders if name.lower().endswith(_BUNDLES)]
        visible = [name for name in subfolders if not name.startswith((".", "__MACOSX"))]
        subfolders[:] = sorted(set(visible) - set(bundles))
        found += [Path(folder, name) for name in names + bundles if not name.startswith((".", "~$"))]
    return sorted(found, key=natural_key)


def _counts_stored_time(file: EventsFile, recording: Recording) -> bool | None:
    """For a recording with pauses: what the file's own length or sample column shows, if anything."""
    if file.duration_s and recording.duration_s - recording.recorded_s > _LENGTH_SLACK_S:
        return abs(file.duration_s - recording.recorded_s) < abs(file.duration_s - recording.duration_s)
    if file.samples_per_second and not recording.source.counts_pauses:
        return abs(file.samples_per_second / recording.sfreqs[0] - 1) < 0.01
    return None


class Layout(ABC):
    """Reads the recordings among `files`: all those below `root`, or some beside their possible labels."""

    name: str
    corpus = ""  # where the layout itself says which it is

    def __init__(self, root: Path, files: list[Path], options: DataConfig, is_folder: bool) -> None:
        self.root = root
        self.files = files
        self.options = options
        self.is_folder = is_folder
        self.vocabulary = Vocabulary.of(options)
        self.problems: list[str] = []
        self._corpus_of = cache(corpus_of)
        self.used_events: set[Path] = set()
        self.unread_files: dict[Path, list[Path]] = {}  # by recording: those that may hold its annotations
        self.lengths: dict[Path, float] = {}  # by events file, where it states its recording's

    @abstractmethod
    def matches(self) -> bool:
        """Whether the files are in this layout."""

    @abstractmethod
    def patient_of(self, path: Path) -> str | None:
        """Whose one of `recording_files` is, if that is known. It may be unreadable."""

    @abstractmethod
    def label(self, recording: Recording, path: Path) -> None:
        """Give an opened recording its labels."""

    def open(self, path: Path) -> Recording:
        """One of `recording_files`, with its signals right but without labels."""
        return open_recording(path, self.name_of(path))

    def identified(self, path: Path) -> Recording:
        """The same, with its patient."""
        recording = self.open(path)
        recording.collection = self.collection_of(path)
        recording.corpus = self.corpus_of(path)
        recording.patient = self.patient_of(path)
        recording.patient_origin = f"{self.name} file names" if recording.patient else ""
        return recording

    def corpus_of(self, path: Path) -> str:
        return self.corpus or self._corpus_of(path.parent)

    def read_all(self, path: Path) -> list[Recording]:
        """With their labels too. One file may hold many."""
        recording = self.identified(path)
        self.label(recording, path)
        return [recording]

    @cached_property
    def by_folder(self) -> dict[Path, list[Path]]:
        folders = defaultdict(list)
        for path in self.files:
            folders[path.parent].append(path)
        return folders

    @cached_property
    def _eeg_files(self) -> list[Path]:
        found = [path for path in self.files if is_eeg_file(path) and not holds_only_annotations(path)]
        continuations = later_parts(found)
        return [path for path in found if path not in continuations]

    def recording_files(self) -> list[Path]:
        """Those of `files` that are recordings."""
        return self._eeg_files

    def foreign_files(self) -> list[str]:
        """A message for each EEG file that cannot be read, so that none is passed over in silence."""
        read = set(self.recording_files())
        unreadable = []
        without_signals = []
        for path in self.files:
            if path not in read and not is_eeg_file(path):
                if reason := why_unreadable(path, self.by_folder[path.parent]):
                    unreadable.append(reason)
            elif holds_only_annotations(path) and "hypnogram" not in path.name.lower() and not is_own_edf(path):
                without_signals.append(f"{path}: has no signals, only annotations, and is not read")
        return unreadable + without_signals

    def check_labels(self) -> None:  # noqa: B027
        """Raise, or add to `problems`, what is wrong with the whole data set rather than with one file."""

    def unused_events(self) -> list[Path]:
        """Once all recordings are read: the `events.tsv` files that belong to none of them."""
        named = (path for path in self.files if path.name.endswith("events.tsv") and path not in self.used_events)
        return [path for path in named if self.options.use_detections or not is_detection(path)]

    def name_of(self, path: Path) -> str:
        """What results call a file: its path below the root."""
        return decode(os.fsencode(path.relative_to(self.root).as_posix()))  # a name in any encoding becomes text

    def collection_of(self, path: Path) -> str:
        """The name of the nearest BIDS data set around a file, or else of the folder that was asked for."""
        for folder in path.parents:
            if folder == self.root:
                break
            if (folder / "dataset_description.json").exists():
                return decode(os.fsencode(folder.resolve().name))
        return decode(os.fsencode(self.root.resolve().name))

    def clock_of(self, recording: Recording) -> Clock:
        """What the times in this recording's labels are measured against."""
        rates = {signal.sfreq for signal in recording.signals if is_eeg(signal)} or set(recording.sfreqs)
        sfreq = rates.pop() if len(rates) == 1 else None
        return Clock(recording.source, recording.name, recording.start, sfreq, self.options.clock)

    def labels_in_events(self, recording: Recording, path: Path, levels: Levels | None = None) -> Labels | None:
        """None if there is no such file, or it only holds our own detections. An empty one means seizure-free."""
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
            labels.doubts.append(f"{path.name} {COPIED_DETECTION}")
        clock = self.clock_of(recording)
        is_stored_time = _counts_stored_time(file, recording)
        on_the_clock = []
        for seizure in labels.seizures or []:
            placed = clock.from_seconds(seizure, is_stored_time)
            if placed:
                on_the_clock.append(placed)
            else:
                labels.doubts.append(f"the seizure at {seizure.start_s:g} s {PAUSE_PROBLEM}")
        labels.seizures = on_the_clock
        if file.duration_s:
            self.lengths[path] = file.duration_s
            if file.duration_s < recording.recorded_s - max(_LENGTH_SLACK_S, 0.01 * recording.recorded_s):
                labels.problems.append(
                    f"{path.name} is for {file.duration_s:g} s, but it lasts {recording.recorded_s:g} s"
                )
        labels.is_explicit = bool(labels.seizures) or any(event.label == "bckg" for event in file.events)
        return labels

    @cached_property
    def _named_after(self) -> dict[Path, list[Path]]:
        """For each recording, the files of annotations that bear its name, but for its `events.tsv`."""
        recordings = self.recording_files()
        taken = {*recordings, *map(events_path, recordings)}
        return named_after(recordings, [own for own in self.files if own not in taken and may_hold_annotations(own)])

    def notes_of(self, recording: Recording, path: Path) -> Labels:
        """Its own, and those that Persyst or MNE left beside it. `unread_files` gets the files that are not read."""
        others = [own for own in self._named_after.get(path, []) if own not in recording.source.files]
        others = [own for own in others if (path.suffix.lower(), own.suffix.lower()) != (".vhdr", ".vmrk")]
        note_files = [own for own in others if own.parent == path.parent and is_note_file(own)]
        self.unread_files[path] = [own for own in others if own not in note_files]
        beside = [note for own in note_files for note in read_notes(own, recording.source)]
        return own_labels(recording.source, self.vocabulary, beside)

    def with_own_seizures(self, labels: Labels, recording: Recording, path: Path) -> Labels:
        """An events file wins, but a seizure that is marked only in the recording's notes is not dropped."""
        notes = self.notes_of(recording, path)
        notes.doubts.clear()
        return add_up(notes, labels, False, events_path(path).name, recording.duration_s)


class Own(Layout):
    """Any folder that is in no other layout."""

    name = "own recordings"

    def matches(self) -> bool:
        return True

    def patient_of(self, path: Path) -> None:
        """Only the data as a whole can tell."""

    def label(self, recording: Recording, path: Path) -> None:
        labels = self.labels_in_events(recording, events_path(path))
        recording.take_labels(
            self.with_own_seizures(labels, recording, path) if labels else self.notes_of(recording, path)
        )
