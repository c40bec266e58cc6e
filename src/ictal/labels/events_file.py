"""BIDS and SzCORE `events.tsv` files."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from ictal.base.files import write_text
from ictal.formats.source import Event
from ictal.labels.tables import read_table

_COLUMNS = {"label": ("eventtype", "trialtype", "value")}
_HEADER = "onset\tduration\teventType\tconfidence\tchannels\tdateTime\trecordingDuration"


class EventsFile(NamedTuple):
    events: list[Event]
    duration_s: float | None


def events_path(eeg: Path) -> Path:
    """Where BIDS keeps the events of a recording."""
    stem = Path(eeg.name.removesuffix(".gz")).stem
    return eeg.with_name(stem.removesuffix("_eeg").removesuffix("_ieeg") + "_events.tsv")


def read_events(path: Path) -> EventsFile:
    table = read_table(path, _COLUMNS, ("onset", "duration"), ("onset", "duration", "recordingduration"))
    events, duration_s = [], None
    for line, row in table.rows:
        label = row.get("label", "") or "n/a"
        if "recordingduration" in row and label.lower().startswith("sz"):
            label = "sz"  # SzCORE: every type that starts so is a seizure
        start = table.seconds(line, row, "onset")
        length = table.seconds(line, row, "duration") if row["duration"] else 0.0
        if length < 0:
            raise table.error(line, f"the duration is {length:g} s. Make it positive.")
        events.append(Event(start, start + length, label))
        if row.get("recordingduration"):
            duration_s = table.seconds(line, row, "recordingduration")
    return EventsFile(events, duration_s)


def write_events(
    path: Path,
    events: Sequence[Event],
    duration_s: float,
    start: datetime | None,
    confidences: Sequence[float] | None = None,
) -> None:
    """Seizures are written as `sz`; a file without events gets one `bckg` row."""
    tail = f"n/a\t{start.strftime('%Y-%m-%d %H:%M:%S') if start else 'n/a'}\t{duration_s:.2f}"
    rows = [
        f"{event.start_s:.2f}\t{event.end_s - event.start_s:.2f}\t"
        f"{'sz' if event.label == 'seizure' else event.label}\t"
        f"{format(confidences[at], '.2f') if confidences else 'n/a'}\t{tail}"
        for at, event in enumerate(events)
    ]
    write_text(path, "\n".join([_HEADER, *(rows or [f"0.00\t{duration_s:.2f}\tbckg\tn/a\t{tail}"])]) + "\n")
