"""The layout of the TUH EEG Seizure Corpus (TUSZ), whose labels are in text files beside each EDF file.

A binary file (`.csv_bi`, `.tse_bi`) gives the seizures' times, and a typed file (`.csv`, `.tse`) their types. The TUH
artifact corpus has the same layout, with artefacts in `NAME.csv` and any seizures in `NAME_seiz.csv`.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from ictal.data.labels.annotations import Labels, Meaning, combine_labels, interpret, merge_overlaps
from ictal.data.patients import TUSZ
from ictal.data.recording import Recording
from ictal.datasets.layout import Layout
from ictal.io.source import Event
from ictal.io.tables import cell, read_table
from ictal.utils.errors import IctalError
from ictal.utils.files import POINTER_PROBLEM, first_bytes, is_pointer, read_text

_BINARY_ENDINGS = (".csv_bi", ".tse_bi")
_TYPED_ENDINGS = ("_seiz.csv", ".tse", ".csv")
_UNTYPED = "seiz"
_BACKGROUND = "bckg"


def _is_label_file(path: Path) -> bool:
    if path.suffix != ".csv":
        return path.suffix in _BINARY_ENDINGS + _TYPED_ENDINGS
    return b"# version = csv_v" in first_bytes(path, 24)


def _read_label_file(path: Path) -> list[Event]:
    """Read the rows of a `.csv`, `.csv_bi`, `.tse` or `.tse_bi` file as events."""
    if path.suffix.startswith(".csv"):
        table = read_table(path, ("start_time", "stop_time", "label"))
        start, stop, label = (table.keys.index(key) for key in ("starttime", "stoptime", "label"))
        table.learn_decimal_mark([start, stop])
        return [Event(table.number(row, start), table.number(row, stop), cell(row, label)) for row in table.rows]
    events = []
    for number, text in enumerate(read_text(path).split("\n"), 1):
        if text.strip() and not text.lstrip().startswith(("version", "#")):
            try:
                first, last, name = text.split()[:3]
                events.append(Event(float(first), float(last), name))
            except ValueError as error:
                raise IctalError(f"{path}, line {number}: should read 'start end label'. Restore the file.") from error
    return events


def _find_label_file(recording: Path, endings: Sequence[str]) -> Path | None:
    """Return a recording's label file with the first of `endings`, or else a pointer to one that was not fetched."""
    candidates = [recording.with_name(recording.stem + ending) for ending in endings]
    pointers = list(filter(is_pointer, candidates))
    fetched = [path for path in candidates if path.exists() and path not in pointers and _is_label_file(path)]
    return next(iter(fetched + pointers), None)


def _with_type(seizure: Event, typed_rows: Sequence[Event]) -> Event:
    """Label a seizure with the type that covers most of it, summed over the channels."""
    seconds: dict[str, float] = defaultdict(float)
    for row in typed_rows:
        overlap_s = min(row.end_s, seizure.end_s) - max(row.start_s, seizure.start_s)
        if overlap_s > 0 and row.label != _UNTYPED:
            seconds[row.label] += overlap_s
    return seizure._replace(label=max(seconds, key=lambda label: seconds[label], default=seizure.label))


class Tusz(Layout):
    """EDF files whose names start with the patient's ID, each with a label file of the same stem."""

    name = corpus = TUSZ

    def matches(self) -> bool:
        return any(map(_is_label_file, self.files))

    def patient_of(self, path: Path) -> str | None:
        named = re.match(r"(aaaa[a-z]{4}|000\d{5}|[^_]+(?=_s\d+_[at]\d+))_", path.name)
        return named[1] if named else None

    def _labels_in(self, label_file: Path) -> Labels:
        """Read one label file. Its seizures are merged over the channels, and each is labelled with its main type."""
        if is_pointer(label_file):
            return Labels(doubts=[f"{label_file.name} {POINTER_PROBLEM}"])
        rows = _read_label_file(label_file)
        if not rows:
            return Labels(doubts=[f"{label_file.name} has no rows"])
        labels = interpret(rows, self.vocabulary)
        typed_rows = [row for row in rows if self.vocabulary.meaning(row.label) == Meaning.SEIZURE]
        labels.seizures = [_with_type(seizure, typed_rows) for seizure in merge_overlaps(labels.seizures or [])]

        others = [row.label for row in rows if row.label != _BACKGROUND]
        unknown = [label for label in others if self.vocabulary.meaning(label) == Meaning.UNKNOWN]
        if label_file.suffix in _BINARY_ENDINGS:
            if unknown:  # only `seiz` and `bckg` belong in these
                labels.doubts.append(f"{label_file.name} has the label {unknown[0]!r}")
        elif others and not labels.seizures:
            labels.seizures = None  # whoever marked artefacts has not said that there is no seizure
            labels.problems.append(f"{label_file.name} marks other things than seizures, such as {others[0]!r}")
        return labels

    def read_labels(self, recording: Recording, path: Path) -> Labels:
        """Take the seizures' times from the binary file and their types from the typed file. Either may be missing."""
        binary_file = _find_label_file(path, _BINARY_ENDINGS)
        typed_file = _find_label_file(path, _TYPED_ENDINGS)
        if typed_file and (binary_file is None or is_pointer(binary_file)):
            return self._labels_in(typed_file)
        if binary_file is None:
            return Labels(doubts=["it has no .csv_bi file"])
        labels = self._labels_in(binary_file)
        if typed_file is None or labels.doubts:
            return labels

        try:
            typed = self._labels_in(typed_file)
        except IctalError as error:
            typed = Labels(doubts=[str(error)])
        if typed.doubts and labels.seizures:
            labels.problems.append(f"its seizures' types are not read: {typed.doubts[0]}")
        if not typed.is_known:
            return labels
        labels.seizures = [_with_type(seizure, typed.seizures or []) for seizure in labels.seizures or []]
        return combine_labels(typed, labels, False, binary_file.name, recording.duration_s)
