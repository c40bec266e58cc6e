"""The CHB-MIT Scalp EEG Database, as PhysioNet distributes it.

The file is a row of 16-bit words. Each has a code in its top six bits, and the samples since the last mark in the rest.
"""

import re
import struct
from functools import cached_property
from pathlib import Path

from ictal.core.errors import IctalError, some
from ictal.core.files import POINTER_PROBLEM, is_pointer, read_text
from ictal.data.annotations import Labels
from ictal.data.layout import Layout
from ictal.data.people import CHB_MIT, identify
from ictal.data.recording import Recording
from ictal.data.source import Event, called
from ictal.data.unread import TABLE_SUFFIXES

_START, _END = 32, 33  # WFDB's `[` and `]`
_SKIP = 59  # the next two words hold a longer interval, the high one first
_TEXT = 63  # so many bytes of text follow
_USUAL_SFREQ = 256.0
_SUMMARY = re.compile(r"chb\d\d-summary\.txt", re.IGNORECASE)
_RECORDING = re.compile(r"chb\d\d[a-z]?_\d+\+?\.edf", re.IGNORECASE)


def _marks(content: bytes) -> tuple[list[tuple[int, int]], float]:
    """Each mark's code and sample, and the rate that those count in."""
    marks = []
    sfreq = _USUAL_SFREQ
    sample = at = 0
    while word := struct.unpack_from("<H", content, at)[0]:
        code, value = divmod(word, 1024)
        at += 2
        if code == _SKIP:
            high, low = struct.unpack_from("<hH", content, at)
            sample += high * 2**16 + low
            at += 4
        elif code == _TEXT:
            if resolution := re.search(rb"time resolution: ([1-9]\d*\.?\d*)", content[at : at + value]):
                sfreq = float(resolution[1])
            at += value + value % 2
        elif code < _SKIP:
            sample += value
            marks.append((code, sample))
    return marks, sfreq


def read_seizures(path: Path) -> list[Event]:
    """At least one, as such a file is only written for a recording that has any."""
    damaged = IctalError(f"{path}: holds no whole seizure. Download it again, or put the case's summary beside it.")
    try:
        marks, sfreq = _marks(path.read_bytes())
    except struct.error:
        raise damaged from None
    starts = [sample / sfreq for code, sample in marks if code == _START]
    ends = [sample / sfreq for code, sample in marks if code == _END]
    seizures = list(map(Event, starts, ends))
    if not starts or len(starts) != len(ends) or any(own.end_s <= own.start_s for own in seizures):
        raise damaged
    return seizures


def _times(entry: str, edge: str) -> list[float]:
    """The seconds of one file's seizures, at their `Start` or their `End`."""
    found = re.findall(rf"(?i)Seizure\s*\d*\s*{edge} Time\s*:\s*(\d+\.?\d*)(?![\d:.,])", entry)
    return [float(time) for time in found]


def parse_summary(text: str, where: object) -> dict[str, list[Event] | None]:
    """File name (lower case) -> its seizures; None where its entry breaks off before saying."""
    found: dict[str, list[Event] | None] = {}
    for entry in re.split(r"(?i)File Name\s*:", text)[1:]:
        name = (entry.split() or ["?"])[0].lower()
        starts = _times(entry, "Start")
        ends = _times(entry, "End")
        count = re.search(r"(?i)Number of Seizures in File\s*:\s*(\d{1,6})", entry)
        n_listed = int(count[1]) if count else len(re.findall(r"(?i)Seizure\s*\d*\s*Start", entry))
        seizures = list(map(Event, starts, ends))
        is_complete = len(starts) == len(ends) == n_listed
        if not is_complete or any(seizure.end_s <= seizure.start_s for seizure in seizures):
            raise IctalError(f"{where}: the seizure times of {name} are incomplete. Download the summary again.")
        seizures = (found.get(name) or []) + seizures
        found[name] = seizures if seizures or count else None
    if not found:
        raise IctalError(f"{where}: lists no file. Download the summary again.")
    return found


class ChbMit(Layout):
    """A folder for each case, with its EDF files, a summary of their seizures, and `.seizures` files."""

    name = corpus = CHB_MIT

    def matches(self) -> bool:
        if any(_SUMMARY.fullmatch(path.name) for path in self.files):
            return True
        has_own_table = any(path.suffix.lower() in TABLE_SUFFIXES for path in self.files)
        has_marks = any(path.suffix.lower() == ".seizures" and _RECORDING.fullmatch(path.stem) for path in self.files)
        return has_marks and not has_own_table

    @cached_property
    def _summaries(self) -> dict[str, dict[str, list[Event] | None]]:
        """By case, such as `chb01`."""
        paths = (path for path in self.files if _SUMMARY.fullmatch(path.name) and not is_pointer(path))
        return {path.name[:5].lower(): parse_summary(read_text(path), path) for path in paths}

    def check_labels(self) -> None:
        present = {path.name.lower() for path in self.files}
        absent = []
        for listed in self._summaries.values():
            absent += [name for name, seizures in listed.items() if seizures and name not in present]
        if absent and self.is_folder:
            self.problems.append(f"{self.root}: the summaries list seizures in files that are not here: {some(absent)}")

    def patient_of(self, path: Path) -> str | None:
        return identify(CHB_MIT, path.name[:5]).name if _RECORDING.fullmatch(path.name) else None

    def _without_summary(self, path: Path, marks: Path | None) -> Labels:
        """A file without marks may be seizure-free, or its marks may not have been copied."""
        summary = f"{path.name[:5].lower()}-summary.txt"
        if marks and not is_pointer(marks):
            return Labels(read_seizures(marks))
        if absent := marks or called(path.parent, summary):
            return Labels(doubts=[f"{absent.name} {POINTER_PROBLEM}"])
        return Labels(problems=[f"has no .seizures file: fetch {summary}, or if all are here, pass --seizure-free"])

    def label(self, recording: Recording, path: Path) -> None:
        name = path.name.lower()
        case = name[:5]
        if not _RECORDING.fullmatch(path.name):
            raise IctalError(f"{path}: is not named as CHB-MIT's files are, so no summary lists it. Move it away.")
        marks = called(path.parent, f"{path.name}.seizures")
        if case not in self._summaries:
            recording.take_labels(self._without_summary(path, marks))
            return
        # chb24's summary lists only the files that have seizures.
        seizures = self._summaries[case].get(name, [] if case == "chb24" else None)
        doubts = []
        if not seizures and marks:
            doubts = [f"it has a .seizures file, but {case}'s summary lists no seizure in it"]
        elif seizures is None:
            doubts = [f"{case}'s summary does not say whether it has seizures"]
        recording.take_labels(Labels(list(seizures or []), doubts=doubts))
