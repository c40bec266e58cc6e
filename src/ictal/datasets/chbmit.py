"""The layout of the CHB-MIT Scalp EEG Database, as PhysioNet distributes it.

Seizures come from each case's `chbNN-summary.txt`. If that summary is missing, they come from the WFDB annotation file
`*.edf.seizures` beside each recording.
"""

import re
import struct
from functools import cached_property
from pathlib import Path

from ictal.data.labels.annotations import Labels
from ictal.data.labels.unread import TABLE_SUFFIXES
from ictal.data.patients import CHB_MIT, identify_person
from ictal.data.recording import Recording
from ictal.datasets.layout import Layout
from ictal.io.source import Event, find_file
from ictal.utils.errors import IctalError, join_some
from ictal.utils.files import POINTER_PROBLEM, is_pointer, read_text

_START, _END = 32, 33  # WFDB's `[` and `]`
_SKIP = 59  # the next two words hold a longer interval, the high one first
_TEXT = 63  # the word's value is the number of bytes of text that follow
_USUAL_SFREQ = 256.0
_SUMMARY = re.compile(r"chb\d\d-summary\.txt", re.IGNORECASE)
_RECORDING = re.compile(r"chb\d\d[a-z]?_\d+\+?\.edf", re.IGNORECASE)


def _parse_wfdb(content: bytes) -> tuple[list[tuple[int, int]], float]:
    """Parse a WFDB annotation file into (code, sample) marks, and the sampling rate that the samples count in.

    The file is a row of 16-bit words. Each has a code in its top six bits, and the samples since the previous mark in
    the rest.
    """
    marks = []
    sfreq = _USUAL_SFREQ
    sample = offset = 0
    while word := struct.unpack_from("<H", content, offset)[0]:
        code, value = divmod(word, 1024)
        offset += 2
        if code == _SKIP:
            high, low = struct.unpack_from("<hH", content, offset)
            sample += high * 2**16 + low
            offset += 4
        elif code == _TEXT:
            if resolution := re.search(rb"time resolution: ([1-9]\d*\.?\d*)", content[offset : offset + value]):
                sfreq = float(resolution[1])
            offset += value + value % 2
        elif code < _SKIP:
            sample += value
            marks.append((code, sample))
    return marks, sfreq


def _read_seizures_file(path: Path) -> list[Event]:
    """Read a `.seizures` file, which is damaged unless it holds at least one seizure."""
    damaged = IctalError(f"{path}: holds no whole seizure. Download it again, or put the case's summary beside it.")
    try:
        marks, sfreq = _parse_wfdb(path.read_bytes())
    except struct.error:
        raise damaged from None
    starts = [sample / sfreq for code, sample in marks if code == _START]
    ends = [sample / sfreq for code, sample in marks if code == _END]
    seizures = list(map(Event, starts, ends))
    if not starts or len(starts) != len(ends) or any(seizure.end_s <= seizure.start_s for seizure in seizures):
        raise damaged
    return seizures


def _seizure_times(entry: str, edge: str) -> list[float]:
    """Return the seconds of each seizure's `Start` or `End` in one file's entry of a summary."""
    found = re.findall(rf"(?i)Seizure\s*\d*\s*{edge} Time\s*:\s*(\d+\.?\d*)(?![\d:.,])", entry)
    return [float(time) for time in found]


def parse_summary(text: str, where: object) -> dict[str, list[Event] | None]:
    """Map each file name in a summary, in lower case, to its seizures, or to None if its entry is cut off."""
    found: dict[str, list[Event] | None] = {}
    for entry in re.split(r"(?i)File Name\s*:", text)[1:]:
        name = (entry.split() or ["?"])[0].lower()
        starts = _seizure_times(entry, "Start")
        ends = _seizure_times(entry, "End")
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
    heeds_unread_files = True

    def matches(self) -> bool:
        if any(_SUMMARY.fullmatch(path.name) for path in self.files):
            return True
        has_own_table = any(path.suffix.lower() in TABLE_SUFFIXES for path in self.files)
        has_marks = any(path.suffix.lower() == ".seizures" and _RECORDING.fullmatch(path.stem) for path in self.files)
        return has_marks and not has_own_table

    @cached_property
    def _summaries(self) -> dict[str, dict[str, list[Event] | None]]:
        """The parsed summaries by case, such as `chb01`."""
        paths = (path for path in self.files if _SUMMARY.fullmatch(path.name) and not is_pointer(path))
        return {path.name[:5].lower(): parse_summary(read_text(path), path) for path in paths}

    def check_labels(self) -> None:
        present = {path.name.lower() for path in self.files}
        absent = []
        for listed in self._summaries.values():
            absent += [name for name, seizures in listed.items() if seizures and name not in present]
        if absent and self.is_folder:
            self.problems.append(
                f"{self.root}: the summaries list seizures in files that are not here: {join_some(absent)}"
            )

    def patient_of(self, path: Path) -> str | None:
        return identify_person(CHB_MIT, path.name[:5]).name if _RECORDING.fullmatch(path.name) else None

    def _without_summary(self, path: Path, marks: Path | None) -> Labels:
        """Read labels from the `.seizures` file `marks`. Without one the recording stays unlabelled.

        Such a recording may be seizure-free, or its `.seizures` file may not have been copied.
        """
        summary = f"{path.name[:5].lower()}-summary.txt"
        if marks and not is_pointer(marks):
            return Labels(_read_seizures_file(marks))
        if absent := marks or find_file(path.parent, summary):
            return Labels(doubts=[f"{absent.name} {POINTER_PROBLEM}"])
        return Labels(problems=[f"has no .seizures file: fetch {summary}, or if all are here, pass --seizure-free"])

    def read_labels(self, recording: Recording, path: Path) -> Labels:
        name = path.name.lower()
        case = name[:5]
        if not _RECORDING.fullmatch(path.name):
            raise IctalError(f"{path}: is not named as CHB-MIT's files are, so no summary lists it. Move it away.")
        marks = find_file(path.parent, f"{path.name}.seizures")
        if case not in self._summaries:
            return self._without_summary(path, marks)
        # chb24's summary lists only the files that have seizures.
        seizures = self._summaries[case].get(name, [] if case == "chb24" else None)
        if not seizures and marks:
            return Labels([], doubts=[f"it has a .seizures file, but {case}'s summary lists no seizure in it"])
        if seizures is None:
            return Labels([], doubts=[f"{case}'s summary does not say whether it has seizures"])
        return Labels(list(seizures), is_explicit=True)
