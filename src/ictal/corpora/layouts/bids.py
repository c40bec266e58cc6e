"""BIDS, with SzCORE's columns or plain `trial_type`. SeizeIT2 is distributed so."""

import re
from functools import cached_property
from pathlib import Path

from ictal.base.errors import some
from ictal.base.files import POINTER_PROBLEM, is_pointer
from ictal.corpora.layouts.bids_sidecars import Sidecars, entities
from ictal.corpora.layouts.layout import Layout
from ictal.formats.opening import why_unreadable
from ictal.labels.annotations import Labels
from ictal.labels.events_file import read_levels
from ictal.labels.words import suggests_seizure
from ictal.recordings.people import identify
from ictal.recordings.recording import Recording

_NAME = re.compile(r"sub-([^_]+)_(.*_)?i?eeg\.", re.IGNORECASE)
_OTHER_MODALITY = re.compile(r"sub-.*_(ecg|emg|mov|meg|eog|physio|motion|nirs)\.", re.IGNORECASE)
_NOT_RAW = {"derivatives", "sourcedata", "code", "stimuli"}


def is_raw(path: Path, root: Path) -> bool:
    """Whether it lies outside `derivatives`, `sourcedata` and their like."""
    return not _NOT_RAW & set(path.relative_to(root).parts)


class Bids(Layout):
    """Recordings named `sub-*_eeg.*`, with their labels in `events.tsv` files."""

    name = "BIDS"

    @cached_property
    def _sidecars(self) -> Sidecars:
        return Sidecars(self.root)

    @cached_property
    def _raw_files(self) -> list[Path]:
        return [p for p in super().recording_files() if is_raw(p, self.root) and not _OTHER_MODALITY.match(p.name)]

    def matches(self) -> bool:
        """A few BIDS names among other recordings do not make a folder BIDS."""
        named = self.recording_files()
        return bool(named) and (named == self._raw_files or (self.root / "dataset_description.json").exists())

    def recording_files(self) -> list[Path]:
        return [path for path in self._raw_files if _NAME.match(path.name)]

    def foreign_files(self) -> list[str]:
        reasons = []
        for path in self.files:
            if is_raw(path, self.root) and (reason := why_unreadable(path, self.by_folder[path.parent])):
                reasons.append(reason)
        return reasons

    def unused_events(self) -> list[Path]:
        """Those of EEG only: other modalities have their own."""
        own = (path for path in super().unused_events() if is_raw(path, self.root) and path.name.startswith("sub-"))
        return [path for path in own if path.parent.name in ("eeg", "ieeg")]

    def check_labels(self) -> None:
        others = [self.name_of(path) for path in self._raw_files if not _NAME.match(path.name)]
        if others:
            self.problems.append(f"{self.root}: not read, as their names are not sub-*_eeg.*: {some(others)}")
        for path in self.by_folder.get(self.root, []):
            is_table = path.suffix.lower() in (".csv", ".xlsx", ".tsv")
            if is_table and not self.options.table and suggests_seizure(path.stem) and "task-" not in path.name:
                self.problems.append(
                    f"{path}: is not read, as BIDS has its labels in events.tsv; --data.table names a table"
                )

    def open(self, path: Path) -> Recording:
        recording = super().open(path)
        if start := self._sidecars.start(path, recording):
            recording.start = start.replace(tzinfo=None)
            recording.utc_offset = start.utcoffset()
        self._sidecars.apply_channels(path, recording)
        return recording

    def _labels(self, recording: Recording, path: Path) -> Labels:
        """The most specific events file counts. One that says nothing of seizures does not overrule the file's own."""
        for events in reversed(self._sidecars.applicable(path, "events.tsv")):
            descriptions = self._sidecars.applicable(path, "events.json")
            if absent := next(filter(is_pointer, descriptions), None):  # it may say which code is a seizure
                return Labels(doubts=[f"{absent.name} {POINTER_PROBLEM}"])
            labels = self.labels_in_events(recording, events, read_levels(descriptions))
            if labels is None:
                continue
            if labels.seizures and entities(path.name).get("split", "1") != entities(events.name).get("split", "1"):
                labels.doubts.append(f"{events.name} is for all parts of a split recording; give each part its own")
            return labels if labels.is_explicit or labels.doubts else self.with_own_seizures(labels, recording, path)
        return self.notes_of(recording, path)

    def patient_of(self, path: Path) -> str | None:
        return identify("", path.name.split("_")[0][4:]).name  # chb21 is chb01

    def label(self, recording: Recording, path: Path) -> None:
        subject = path.name.split("_")[0][4:]
        recording.attributes = self._sidecars.attributes(path, subject)
        recording.take_labels(self._labels(recording, path))
