"""The layout of the TUH EEG Seizure Corpus (TUSZ), whose labels are in a text file beside each EDF file."""

from pathlib import Path

from ictal.data.labels.annotations import Labels, Meaning, interpret
from ictal.data.patients import TUSZ
from ictal.data.recording import Recording
from ictal.datasets.layout import Layout
from ictal.io.source import Event
from ictal.io.tables import cell, read_table
from ictal.utils.errors import IctalError
from ictal.utils.files import POINTER_PROBLEM, is_pointer, read_text

_SUFFIXES = (".csv_bi", ".tse_bi", ".tse", ".csv")  # the last two name each seizure's type


def _is_label_file(path: Path) -> bool:
    if path.suffix != ".csv":
        return path.suffix in _SUFFIXES
    return (
        path.is_file() and not is_pointer(path) and read_text(path, 64, only_start=True).startswith("# version = csv_v")
    )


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


class Tusz(Layout):
    """EDF files whose names start with the patient's ID, each with a label file of the same stem."""

    name = corpus = TUSZ

    def matches(self) -> bool:
        return any(map(_is_label_file, self.files))

    def patient_of(self, path: Path) -> str | None:
        return path.stem.split("_")[0]

    def read_labels(self, recording: Recording, path: Path) -> Labels:
        candidates = [path.with_suffix(suffix) for suffix in _SUFFIXES]
        pointers = list(filter(is_pointer, candidates))
        fetched = [candidate for candidate in candidates if candidate.exists() and candidate not in pointers]
        label_file = next(filter(_is_label_file, fetched), None)
        if label_file is None:
            doubt = f"{pointers[0].name} {POINTER_PROBLEM}" if pointers else "it has no .csv_bi file"
            return Labels(doubts=[doubt])
        events = _read_label_file(label_file)
        if not events:
            return Labels(doubts=[f"{label_file.name} has no rows"])
        labels = interpret(events, self.vocabulary)
        unknown = [event.label for event in events if self.vocabulary.meaning(event.label) == Meaning.UNKNOWN]
        if unknown and label_file.suffix.endswith("_bi"):  # only `seiz` and `bckg` belong in these
            labels.doubts.append(f"{label_file.name} has the label {unknown[0]!r}")
        return labels
