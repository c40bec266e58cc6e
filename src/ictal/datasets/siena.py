"""The layout of the Siena Scalp EEG Database, as PhysioNet distributes it.

Each patient's `Seizures-list-PNxx.txt` gives seizures as times of day. The lists were typed by hand, so this module
allows for their known typing errors.
"""

import re
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ictal.data.labels.annotations import Labels
from ictal.data.patients import SIENA
from ictal.data.recording import Recording
from ictal.datasets.layout import Layout
from ictal.io.source import Event
from ictal.utils.errors import IctalError, join_some
from ictal.utils.files import POINTER_PROBLEM, is_pointer, read_text

_LIST = re.compile(r"Seizures-list-PN\d+\.txt", re.IGNORECASE)
_CLOCK = re.compile(r"(\d ?\d?) ?[.:] ?(\d\d) ?[.:] ?(\d\d)")
_DAY_S = 86400


class _ListedSeizure(NamedTuple):
    """One seizure of a list. `registration` is its file's start, and all times are in seconds after midnight."""

    file: str
    registration: int | None
    start: int
    end: int


def file_key(name: str) -> str:
    """Normalise a file name of the lists: `PNO6-1.edf` gives `PN06-1`, and `PN11-.edf` and `PN11.edf` give `PN11-1`."""
    stem = name.strip().upper().removesuffix(".EDF").replace("O", "0").replace(" ", "")
    patient, _, part = stem.partition("-")
    return f"{patient}-{part or 1}"


def _clock_times(line: str) -> list[int]:
    """Return the times of day in a line, in seconds after midnight."""
    times = []
    for hours, minutes, seconds in _CLOCK.findall(line):
        times.append(int(hours.replace(" ", "")) * 3600 + int(minutes) * 60 + int(seconds))
    return times


def parse_list(text: str, where: object) -> list[_ListedSeizure]:
    """Parse a list of seizures. Of two onsets the electrical onset counts, and of two ends the first."""
    found: list[_ListedSeizure] = []
    file = None
    registration = None
    start = None  # of a seizure whose end is still to come
    for number, line in enumerate(text.split("\n"), 1):
        key, _, value = line.lower().partition(":")
        if "file name" in key:
            if file != file_key(value):
                registration = None
            file = file_key(value)
            continue
        is_electrical = "electric" in line.lower()
        if "time" not in key and not (is_electrical and _CLOCK.search(line)):
            continue
        clocks = _clock_times(line)
        is_end_due = start is not None and not is_electrical
        if "registration" in key:
            if clocks and "start" in key:
                registration = clocks[0]
        elif not clocks or file is None or ("end" in key) != is_end_due:
            raise IctalError(f"{where}, line {number}: cannot place {line.strip()!r}. Download the list again.")
        elif "end" in key and start is not None:
            found.append(_ListedSeizure(file, registration, start, clocks[0]))
            start = None
        else:
            electrical_first = 0 <= line.lower().find("electric") < line.lower().find("clinic")
            start = clocks[-1] if is_electrical and not electrical_first else clocks[0]
    if start is not None or not found:
        raise IctalError(f"{where}: a seizure's times are missing. Download the list again.")
    return found


class Siena(Layout):
    """A folder for each patient, with EDF files and a list of seizures."""

    name = corpus = SIENA

    def matches(self) -> bool:
        return any(_LIST.fullmatch(path.name) for path in self.files)

    @cached_property
    def _listed(self) -> list[_ListedSeizure]:
        paths = (path for path in self.files if _LIST.fullmatch(path.name) and not is_pointer(path))
        return [seizure for path in paths for seizure in parse_list(read_text(path), path)]

    def check_labels(self) -> None:
        present = {file_key(path.name) for path in self.recording_files()}
        absent = dict.fromkeys(seizure.file for seizure in self._listed if seizure.file not in present)
        if absent and self.is_folder:
            self.problems.append(
                f"{self.root}: the lists have seizures in files that are not here: {join_some(absent)}"
            )

    def patient_of(self, path: Path) -> str | None:
        patient = file_key(path.name).split("-")[0]
        return patient if re.fullmatch(r"PN\d\d", patient) else None

    def _why_unlisted(self, path: Path) -> str:
        for other in self.by_folder[path.parent]:
            if _LIST.fullmatch(other.name) and is_pointer(other):
                return f"{other.name} {POINTER_PROBLEM}"
        return "no list of seizures names it"

    def read_labels(self, recording: Recording, path: Path) -> Labels:
        key = file_key(path.name)
        listed = [seizure for seizure in self._listed if seizure.file == key]
        if not listed:  # every file of this corpus has a seizure, so an unlisted file is not seizure-free
            return Labels(doubts=[self._why_unlisted(path)])
        header = recording.start
        # The header wins: PN14-3's list is three hours off.
        origin = listed[0].registration
        if header:
            origin = header.hour * 3600 + header.minute * 60 + header.second
        if origin is None:
            raise IctalError(f"{path}: has no start time in its header or its list. Download it again.")
        if listed[0].registration not in (None, origin):
            recording.problems.append("the list and the header give different start times; the header's is used")
        seizures = []
        for seizure in listed:
            start = (seizure.start - origin) % _DAY_S
            length = (seizure.end - seizure.start) % _DAY_S
            if start + length > recording.duration_s >= start + length - 3600 > start:
                length -= 3600  # PN00-3
                recording.problems.append(
                    f"the seizure at {start} s is listed as ending outside its file; "
                    "its end is taken as one hour earlier"
                )
            seizures.append(Event(float(start), float(start + length)))
        return Labels(seizures)
