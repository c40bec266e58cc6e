"""The user's table of seizures: its columns, and its times in seconds or on the clock."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

from ictal.formats.source import Event
from ictal.labels.tables import Table, read_table
from ictal.recordings.recording import Recording

Rows = list[tuple[int, dict[str, str]]]

_COLUMNS = {
    "file": ("file", "filename", "recording", "path", "filepath", "edf", "edffile", "record"),
    "patient": (
        "patient",
        "patientid",
        "subject",
        "subjectid",
        "participant",
        "participantid",
        "patientname",
    ),
    "start": ("start", "onset", "seizurestart", "seizureonset", "seizurestarttime", "starttime", "onsettime"),
    "end": ("end", "offset", "stop", "seizureend", "seizureoffset", "seizureendtime", "endtime", "stoptime"),
    "duration": ("duration", "seizureduration", "length"),
    "label": ("label", "eventtype", "trialtype", "event"),
}
_CLOCK = re.compile(r"(\d{1,3})(?::(\d\d):|\.(\d\d)\.)(\d\d(?:[.,]\d+)?)\s*([ap]m)?", re.IGNORECASE)
_DATED = re.compile(r"(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})[ T,]+(.+)")
_DAY = 86400
_SERIAL_ZERO = datetime(1899, 12, 30)


def read_seizure_table(path: Path) -> Table:
    table = read_table(path, _COLUMNS, ("file", "start"), ("start", "end", "duration"))
    if not {"end", "duration"} & set(table.columns):
        raise table.error(1, "there is no 'end' or 'duration' column. Add one.")
    if table.rows and table.rows[-1][1]["file"].lower().rstrip(":") in ("total", "sum"):
        table.rows.pop()
    for line, row in table.rows:
        if not row["file"]:
            raise table.error(line, "the file is empty. Name the recording in every row, or delete the row.")
    return table


def _clock_seconds(text: str) -> float | None:
    match = _CLOCK.fullmatch(text)
    if not match:
        return None
    hours = int(match[1]) % 12 + 12 * (match[5].lower() == "pm") if match[5] else int(match[1])
    return hours * 3600 + int(match[2] or match[3]) * 60 + float(match[4].replace(",", "."))


def _spelt_out(text: str, recording: Recording) -> str:
    """A date with a month's name, or a spreadsheet's serial date within the recording, in ISO form."""
    for layout in ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"):
        date, _, time = re.sub(r"[-,\s]+", " ", text).rpartition(" ")
        with suppress(ValueError):
            return f"{datetime.strptime(date, layout):%Y-%m-%d} {time}"
    if recording.start and re.fullmatch(r"\d{5}[.,]\d{4,}", text):
        moment = _SERIAL_ZERO + timedelta(seconds=round(float(text.replace(",", ".")) * _DAY))
        if 0 <= (moment - recording.start).total_seconds() <= recording.duration_s:
            return moment.isoformat()
    return text


def _readings(text: str, start: datetime | None, length: float, clock: str) -> list[float] | None:
    """Every offset into the recording that a clock time or a date could mean; None for plain seconds."""
    dated = _DATED.fullmatch(text)
    seconds = _clock_seconds(dated[4].removesuffix("Z") if dated else text)
    if seconds is None:
        return None
    if dated:
        a, b, c = map(int, dated.groups()[:3])
        year = c if c > 99 else c + (1900 if c >= 85 else 2000)
        readings = []
        for date in [(a, b, c)] if a > 31 else [(year, b, a), (year, a, b)]:
            try:
                readings += [(datetime(*date) - start).total_seconds() + seconds] if start else []
            except ValueError:
                continue
        return readings
    readings = [] if clock == "wall" or text[-1].isalpha() else [seconds]
    if start and clock != "elapsed":
        midnight = start.replace(hour=0, minute=0, second=0, microsecond=0)
        first = (seconds - (start - midnight).total_seconds()) % _DAY
        readings += [first + day * _DAY for day in range(int(length // _DAY) + 1)]
    return readings


def row_events(table: Table, rows: Rows, recording: Recording, clock: str) -> list[Event]:
    """The events that `rows` give. A row without times says that its file is seizure-free."""
    events, length = [], recording.duration_s
    for line, cells in rows:
        row = cells | {name: _spelt_out(cells.get(name, ""), recording) for name in ("start", "end")}
        if not (row["start"] or row["end"] or re.search("[1-9]", row.get("duration", ""))):
            continue
        readings = _readings(row["start"], recording.start, length, clock)
        if readings is None:
            start = table.seconds(line, row, "start")
        else:
            fitting = {reading for reading in readings if 0 <= reading < length}
            if len(fitting) != 1:
                cause = "could mean several moments of" if fitting else "falls outside"
                raise table.error(
                    line,
                    f"{row['start']!r} {cause} {recording.name} ({length:g} s from {recording.start}). "
                    "Write seconds or a full ISO date and time, or set --data.clock to wall or elapsed.",
                )
            start = fitting.pop()
        end = start + _length(table, line, row, start, is_clock=readings is not None)
        if end <= start:
            raise table.error(line, "the seizure does not end after it starts. Correct its times.")
        events.append(Event(start, end, row.get("label") or "seizure"))
    return events


def _length(table: Table, line: int, row: dict[str, str], start: float, is_clock: bool) -> float:
    if not row.get("end"):
        if not row.get("duration"):
            raise table.error(line, "the seizure has no end and no duration. Give one.")
        return _clock_seconds(row["duration"]) or table.seconds(line, row, "duration")
    if not is_clock:
        return table.seconds(line, row, "end") - start
    first, last = (
        _clock_seconds(dated[4].removesuffix("Z") if (dated := _DATED.fullmatch(text)) else text)
        for text in (row["start"], row["end"])
    )
    if first is None or last is None:
        raise table.error(line, "the start is a clock time but the end is not. Write both the same way.")
    # Across midnight the difference wraps; more than half a day means that the two are swapped.
    return (last - first + _DAY / 2) % _DAY - _DAY / 2
