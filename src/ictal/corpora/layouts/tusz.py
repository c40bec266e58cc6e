"""The TUH EEG Seizure Corpus."""

from pathlib import Path

from ictal.base.errors import IctalError
from ictal.base.files import read_text
from ictal.corpora.layouts.layout import Layout
from ictal.formats.source import Event
from ictal.labels.tables import read_table
from ictal.recordings.recording import Recording

_SUFFIXES = (".csv_bi", ".tse_bi")


def read_annotations(path: Path) -> list[Event]:
    if path.suffix == ".csv_bi":
        times = ("starttime", "stoptime")
        table = read_table(path, {}, (*times, "label"), times)
        return [
            Event(table.seconds(line, row, times[0]), table.seconds(line, row, times[1]), row["label"])
            for line, row in table.rows
        ]
    events = []
    for number, text in enumerate(read_text(path).split("\n"), 1):
        if text.strip() and not text.lstrip().startswith(("version", "#")):
            try:
                start, end, label = text.split()[:3]
                events.append(Event(float(start), float(end), label))
            except ValueError as error:
                raise IctalError(f"{path}, line {number}: should read 'start end label'. Restore the file.") from error
    return events


class Tusz(Layout):
    name = "TUSZ"

    def matches(self) -> bool:
        return any(path.suffix in _SUFFIXES for path in self.files)

    def read(self, path: Path) -> Recording:
        recording = self.open(path)
        recording.patient = path.stem.split("_")[0]
        beside = next((path.with_suffix(s) for s in _SUFFIXES if path.with_suffix(s).exists()), None)
        if beside:
            recording.seizures = []
            self.label(recording, read_annotations(beside))
        return recording
