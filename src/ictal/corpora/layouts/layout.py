"""What a layout must provide."""

import os
from abc import ABC, abstractmethod
from itertools import takewhile
from pathlib import Path

from ictal.base.files import decode
from ictal.config.schema import DataConfig
from ictal.formats.opening import is_eeg_file, open_recording
from ictal.formats.source import Event
from ictal.labels.annotations import label_from_annotations
from ictal.labels.events_file import events_path, read_events
from ictal.recordings.recording import Recording


class Layout(ABC):
    """Reads the recordings among `files`: all those below `root`, or one and its possible labels."""

    name: str

    def __init__(self, root: Path, files: list[Path], options: DataConfig, is_folder: bool) -> None:
        self.root, self.files, self.options, self.is_folder = root, files, options, is_folder
        self.problems: list[str] = []

    @abstractmethod
    def matches(self) -> bool:
        """Whether the files are in this layout."""

    @abstractmethod
    def read(self, path: Path) -> Recording:
        """One of `recording_files`, with its patient and labels."""

    def recording_files(self) -> list[Path]:
        return [path for path in self.files if is_eeg_file(path)]

    def check_labels(self) -> None:  # noqa: B027
        """Raise, or add to `problems`, what is wrong with the whole data set rather than with one file."""

    def name_of(self, path: Path) -> str:
        return decode(os.fsencode(path.relative_to(self.root).as_posix()))  # a name in any encoding becomes text

    def collection_of(self, path: Path) -> str:
        """The nearest BIDS data set around a file, or else the folder that was asked for."""
        above = takewhile(lambda folder: folder != self.root, path.parents)
        folder = next((folder for folder in above if (folder / "dataset_description.json").exists()), self.root)
        return decode(os.fsencode(folder.resolve().name))

    def open(self, path: Path) -> Recording:
        return open_recording(path, self.name_of(path))

    def label_from_files(self, recording: Recording, path: Path) -> None:
        """From the `events.tsv` beside it (an empty one means seizure-free), else from its own annotations."""
        if not events_path(path).exists():
            self.label(recording, recording.source.annotations())
            return
        events = read_events(events_path(path)).events
        if events and all(event.label == "n/a" for event in events):
            recording.problems.append("its events have no eventType or trial_type, so it counts as unlabelled")
            return
        recording.seizures = []
        self.label(recording, events)

    def label(self, recording: Recording, annotations: list[Event]) -> None:
        label_from_annotations(recording, annotations, self.options.seizure_labels, self.options.end_labels)
