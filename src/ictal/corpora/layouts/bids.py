"""BIDS, with SzCORE's columns or plain `trial_type`."""

import re
from contextlib import suppress
from datetime import datetime
from functools import cached_property
from pathlib import Path

from ictal.base.errors import some
from ictal.corpora.layouts.chbmit import same_person
from ictal.corpora.layouts.layout import Layout
from ictal.labels.tables import NoHeaderError, read_table
from ictal.recordings.recording import Recording

_NAME = re.compile(r"sub-([^_]+)_(.*_)?i?eeg\.", re.IGNORECASE)
_NOT_RAW = {"derivatives", "sourcedata", "code"}


class Bids(Layout):
    name = "BIDS"

    def _raw_files(self) -> list[Path]:
        return [p for p in super().recording_files() if not _NOT_RAW & set(p.relative_to(self.root).parts)]

    def matches(self) -> bool:
        """A few BIDS names among other recordings do not make a folder BIDS."""
        named = self.recording_files()
        return bool(named) and (named == self._raw_files() or (self.root / "dataset_description.json").exists())

    def recording_files(self) -> list[Path]:
        return [path for path in self._raw_files() if _NAME.match(path.name)]

    def check_labels(self) -> None:
        others = [self.name_of(path) for path in self._raw_files() if not _NAME.match(path.name)]
        if others:
            self.problems.append(f"{self.root}: not read, as their names are not sub-*_eeg.*: {some(others)}")

    @cached_property
    def _participants(self) -> dict[str, dict[str, str]]:
        found = {}
        for path in self.files:
            if path.name == "participants.tsv":
                for _, row in read_table(path, {}, ["participantid"]).rows:
                    found[row.pop("participantid").removeprefix("sub-")] = row
        return found

    @cached_property
    def _scan_times(self) -> dict[str, datetime]:
        found = {}
        for path in self.files:
            if path.name.endswith("_scans.tsv"):
                with suppress(NoHeaderError):
                    table = read_table(path, {}, ["filename", "acqtime"])
                    for _, row in table.rows:
                        with suppress(ValueError):
                            when = datetime.fromisoformat(row["acqtime"]).replace(tzinfo=None)
                            found[Path(row["filename"]).name] = when
        return found

    def read(self, path: Path) -> Recording:
        recording = self.open(path)
        subject = path.name.split("_")[0][4:]
        recording.patient = same_person(subject)
        recording.attributes = self._participants.get(subject, {})
        recording.start = self._scan_times.get(path.name, recording.start)
        self.label_from_files(recording, path)
        return recording
