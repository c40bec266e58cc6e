"""What a layout must provide."""

import os
from abc import ABC, abstractmethod
from pathlib import Path

from ictal.base.files import decode
from ictal.config.schema import DataConfig
from ictal.recordings.labels import label_from_annotations
from ictal.recordings.readers import is_eeg_file, open_recording
from ictal.recordings.recording import Event, Recording
from ictal.recordings.szcore import events_path, read_events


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
