"""BIDS, with SzCORE's columns or plain `trial_type`."""

import re
from contextlib import suppress
from datetime import datetime
from functools import cached_property
from pathlib import Path

from ictal.recordings.layouts.chbmit import same_person
from ictal.recordings.layouts.layout import Layout
from ictal.recordings.recording import Recording
from ictal.recordings.tables import NoHeaderError, read_table

_NAME = re.compile(r"sub-([^_]+)_(.*_)?i?eeg\.", re.IGNORECASE)
_NOT_RAW = {"derivatives", "sourcedata", "code"}


class Bids(Layout):
    name = "BIDS"

    def matches(self) -> bool:
        return bool(self.recording_files())

    def recording_files(self) -> list[Path]:
        return [
            path
            for path in super().recording_files()
            if _NAME.match(path.name) and not _NOT_RAW & set(path.relative_to(self.root).parts)
        ]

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
