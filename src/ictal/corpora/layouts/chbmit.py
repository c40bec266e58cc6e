"""The CHB-MIT Scalp EEG Database, as PhysioNet distributes it."""

import re
from functools import cached_property
from pathlib import Path

from ictal.base.errors import IctalError
from ictal.base.files import read_text
from ictal.corpora.layouts.layout import Layout
from ictal.formats.source import Event
from ictal.recordings.recording import Recording

_SUMMARY = re.compile(r"chb\d\d-summary\.txt", re.IGNORECASE)
_RECORDING = re.compile(r"chb\d\d[a-z]?_\d+\+?\.edf", re.IGNORECASE)


def same_person(case: str) -> str:
    """Case chb21 is chb01, recorded a year and a half later."""
    return "chb01" if case.lower() == "chb21" else case


def parse_summary(text: str, where: object) -> dict[str, list[Event]]:
    """File name (lower case) -> its seizures."""
    found = {}
    for block in re.split(r"(?i)File Name\s*:", text)[1:]:
        name = (block.split() or ["?"])[0].lower()
        starts, ends = (
            [float(time) for time in re.findall(rf"(?i)Seizure\s*\d*\s*{edge} Time\s*:\s*(\d+\.?\d*)", block)]
            for edge in ("Start", "End")
        )
        count = re.search(r"(?i)Number of Seizures in File\s*:\s*(\d{1,6})", block)
        if len(starts) != len(ends) or (count and int(count[1]) != len(starts)):
            raise IctalError(f"{where}: the seizure times of {name} are incomplete. Download the summary again.")
        found[name] = [Event(start, end) for start, end in zip(starts, ends, strict=True)]
    if not found:
        raise IctalError(f"{where}: lists no file. Download the summary again.")
    return found


class ChbMit(Layout):
    name = "CHB-MIT"

    def matches(self) -> bool:
        return any(_SUMMARY.fullmatch(path.name) for path in self.files)

    @cached_property
    def _summaries(self) -> dict[str, dict[str, list[Event]]]:
        paths = (path for path in self.files if _SUMMARY.fullmatch(path.name))
        return {path.name[:5].lower(): parse_summary(read_text(path), path) for path in paths}

    def read(self, path: Path) -> Recording:
        case = path.name[:5].lower()
        if not _RECORDING.fullmatch(path.name) or case not in self._summaries:
            raise IctalError(f"{path}: has no CHB-MIT summary. Put its case's chbNN-summary.txt beside it.")
        recording = self.open(path)
        recording.patient = same_person(case)
        # chb24's summary lists only the files that have seizures.
        recording.seizures = list(self._summaries[case].get(path.name.lower(), []))
        return recording
