"""Converts the times in a table's cells to seconds of recording time.

A cell may hold a number in any unit, a count of samples, an elapsed time, a time of day, or a date and time. `12:30`
alone has several interpretations. All of them are tried, and the one that falls inside the recording is taken. A time
that fits in no way or in several ways raises an `IctalError`.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from ictal.data.labels.table_columns import SECONDS, UNITS, TimeColumn
from ictal.io.source import Event, Source, may_be_anonymised
from ictal.io.tables import InputTable, Row, cell

_DAY_S = 86400
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_CLOCK = re.compile(r"(\d{1,3})(?::(\d\d):|\.(\d\d)\.)(\d\d(?:[.,]\d+)?)\s*([ap]m)?", re.IGNORECASE)
_SHORT_CLOCK = re.compile(r"(\d{1,4}):([0-5]\d(?:[.,]\d+)?)\s*([ap]m)?", re.IGNORECASE)
_DATE = re.compile(r"(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})")
_DATED = re.compile(rf"({_DATE.pattern})[ T,]+(?P<time>.+?) ?(Z|[+-]\d\d:?\d\d)?")  # a UTC offset is ignored
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\W\d_]+)\.?")


@dataclass(frozen=True)
class TimeReference:
    """What is needed to place a label's time in one recording: its segments, name, start and sampling rate."""

    source: Source
    name: str
    start: datetime | None
    sfreq: float | None  # None where the EEG has several rates
    setting: str = "auto"  # `data.clock`: auto, wall or elapsed
    counts_pauses: bool = False  # True if seconds are known to include pauses, whatever the file's format

    def _is_recorded(self, event: Event) -> bool:
        """Return whether an event starts within a segment, and not in a gap or outside the recording."""
        return any(0 <= event.start_s - start_s < length_s for start_s, length_s, _ in self.source.segments)

    def from_seconds(self, event: Event, is_stored_time: bool | None = None) -> Event | None:
        """Convert an event in plain seconds to recording time. Return None if that is ambiguous.

        After a pause, seconds may be recording time or stored time. `is_stored_time` decides if it is given, then the
        format, then `data.clock`, and last whether only one of the two falls on recorded signal.
        """
        if is_stored_time is None and (self.counts_pauses or self.source.counts_pauses):
            is_stored_time = False
        elif is_stored_time is None and self.setting != "auto":
            is_stored_time = self.setting == "elapsed"

        moved = self.source.to_recording_time(event)
        if is_stored_time:
            return moved
        if is_stored_time is not None or moved == event or not self._is_recorded(moved):
            return event
        return None if self._is_recorded(event) else moved


PAUSE_PROBLEM = (
    "comes after a pause, so its seconds could count the pause or not. Set --data.clock to wall if they do, "
    "or to elapsed if they do not"
)


class TimeCell(NamedTuple):
    """One cell that holds a time, with the date and the unit that its heading or its row gives it."""

    column: TimeColumn
    text: str
    date: str = ""
    unit: str | None = None


class _Interpretation(NamedTuple):
    """One way to interpret a time such as `12:30`."""

    time_format: str  # hh:mm:ss, hh:mm or mm:ss
    origin: str  # elapsed, wall, or the order of a date's day and month: dm or md
    seconds: float  # from the recording's start


def _clock_seconds(text: str) -> dict[str, float]:
    """Return the seconds that a time such as `12:30` stands for in each format that fits it, or {} if none fits."""
    full = _CLOCK.fullmatch(text)
    match = full or _SHORT_CLOCK.fullmatch(text)
    if not match:
        return {}
    *_, last_text, half_day = match.groups()
    last = float(last_text.replace(",", "."))
    hours = int(match[1])
    if half_day:
        hours %= 12
        if half_day.lower() == "pm":
            hours += 12

    if full:
        minutes = int(full[2] or full[3])
        if minutes >= 60 or last >= 60:
            return {}
        return {"hh:mm:ss": hours * 3600 + minutes * 60 + last}
    formats = {"hh:mm": hours * 3600 + last * 60}
    if not half_day:
        formats["mm:ss"] = int(match[1]) * 60 + last
    return formats


def _with_iso_date(text: str, clock: TimeReference) -> str:
    """Rewrite a date with a month's name, or a spreadsheet's serial date within the recording, in ISO form."""
    words = re.sub(r"[-,\s]+", " ", text).split(" ")
    if len(words) > 2:
        for date_format in ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y"):
            with suppress(ValueError):
                day = datetime.strptime(" ".join(words[:3]), date_format)
                return " ".join([f"{day:%Y-%m-%d}", *words[3:]]).strip()
    if clock.start and re.fullmatch(r"\d{5}[.,]\d{4,}", text):
        date = _SPREADSHEET_EPOCH + timedelta(seconds=round(float(text.replace(",", ".")) * _DAY_S))
        if 0 <= (date - clock.start).total_seconds() <= clock.source.duration_s:
            return date.isoformat()
    return text


def _parse_date(text: str) -> dict[str, datetime]:
    """Parse a date in each order of day and month that is valid: `dm`, `md` or both."""
    match = _DATE.match(text)
    days = {}
    for order, day_and_month in (("dm", "%d %m"), ("md", "%m %d")):
        for date_format in ("%Y %m %d", f"{day_and_month} %Y", f"{day_and_month} %y"):
            with suppress(ValueError):
                days[order] = datetime.strptime(" ".join(match.groups() if match else ()), date_format)
    return days


class RowTimes:
    """Converts the time cells in one row of a table to an event. `span` is the entry point."""

    def __init__(self, table: InputTable, row: Row, clock: TimeReference) -> None:
        self.table = table
        self.row = row
        self.clock = clock

    def _split(self, time: TimeCell) -> tuple[str, dict[str, float]]:
        """Split a cell into its date and its seconds in each time format. A plain number fits no format."""
        text = time.text if time.column.role == "duration" else _with_iso_date(time.text, self.clock)
        dated = _DATED.fullmatch(text)
        if dated:
            date = dated[1]
            formats = _clock_seconds(dated["time"])
            known_format: str | None = "hh:mm"
        else:
            date = _with_iso_date(time.date, self.clock)
            formats = _clock_seconds(text)
            known_format = time.unit
        if known_format is not None and known_format in formats:
            return date, {known_format: formats[known_format]}
        return date, formats

    def _seconds(self, time: TimeCell) -> tuple[float, bool]:
        """Convert a plain number to seconds, and also return whether it counted samples."""
        text = time.text
        unit = time.unit or "s"
        with_unit = _WITH_UNIT.fullmatch(text)
        if with_unit and with_unit[2].lower() in UNITS:
            text = with_unit[1]
            unit = UNITS[with_unit[2].lower()]
        value = self.table.number(self.row, time.column.index, text)
        if unit in SECONDS:
            return value * SECONDS[unit], False

        heading = self.table.headings[time.column.index]
        if unit != "samples":
            raise self.table.error(
                self.row, f"{heading} is {time.text!r}, which is not {unit}. Correct it, or the heading."
            )
        if not self.clock.sfreq:
            raise self.table.error(self.row, f"{heading} counts samples, but the EEG has several rates. Write seconds.")
        return value / self.clock.sfreq, True

    def length(self, time: TimeCell) -> float:
        """Convert a duration to seconds. `1:30` is a minute and a half."""
        _, formats = self._split(time)
        if not formats:
            return self._seconds(time)[0]
        return formats.get("mm:ss", max(formats.values()))

    def _on_any_day(self, time_of_day_s: float, start: datetime) -> list[float]:
        """Return the seconds from `start` to a time of day, for each day of the recording."""
        midnight = start.replace(hour=0, minute=0, second=0, microsecond=0)
        first = (time_of_day_s - (start - midnight).total_seconds()) % _DAY_S
        n_days = int(self.clock.source.duration_s // _DAY_S) + 1
        return [first + day * _DAY_S for day in range(n_days)]

    def _is_inside(self, candidate: _Interpretation) -> bool:
        return 0 <= candidate.seconds < self.clock.source.duration_s

    def _interpretations(self, time: TimeCell) -> list[_Interpretation]:
        """List every interpretation of a time such as `12:30`, whether or not it falls inside the recording."""
        date, formats = self._split(time)
        days = _parse_date(date)
        if date and not days:
            raise self.table.error(self.row, f"{date!r} is not a date. Write it as 2024-03-31.")
        start = self.clock.start
        has_am_or_pm = time.text[-1:] in "mM"
        setting = time.column.clock or ("wall" if has_am_or_pm else self.clock.setting)
        # A column of dates may give the day of the recording, not that of the seizure.
        is_recordings_day = bool(time.date and start and any(day.date() == start.date() for day in days.values()))
        is_undated = not date or is_recordings_day

        candidates = []
        for time_format, seconds in formats.items():
            if is_undated and setting != "wall":
                candidates.append(_Interpretation(time_format, "elapsed", seconds))
            if not start or "mm:ss" in (time_format, time.unit) or (setting == "elapsed" and is_undated):
                continue
            dated = [
                _Interpretation(time_format, order, (day - start).total_seconds() + seconds)
                for order, day in days.items()
            ]
            candidates += dated
            if (is_undated or may_be_anonymised(start)) and not any(map(self._is_inside, dated)):
                for offset_s in self._on_any_day(seconds, start):
                    candidates.append(_Interpretation(time_format, "wall", offset_s))
        return candidates

    def _clock_length(self, start: TimeCell, end: TimeCell, candidate: _Interpretation) -> float:
        """Return the seconds from `start` to `end`, with both interpreted in the way that `candidate` is."""
        first_date, first_formats = self._split(start)
        last_date, last_formats = self._split(end)
        if not last_formats:
            raise self.table.error(self.row, "the start is a clock time but the end is not. Write both the same way.")
        if candidate.time_format in last_formats:
            last_s = last_formats[candidate.time_format]
        elif candidate.origin == "elapsed":
            last_s = min(last_formats.values())
        else:
            last_s = max(last_formats.values())
        seconds = last_s - first_formats[candidate.time_format]

        shares_date_column = end.date and first_date == last_date
        if first_date and last_date and not shares_date_column:
            order = candidate.origin if candidate.origin in ("dm", "md") else "dm"
            first_day = _parse_date(first_date).get(order)
            last_day = _parse_date(last_date).get(order)
            if not first_day or not last_day:
                return -1.0
            return seconds + (last_day - first_day).total_seconds()
        if candidate.origin == "elapsed":
            return seconds
        # Across midnight the difference wraps; more than half a day means that the two are swapped.
        return (seconds + _DAY_S / 2) % _DAY_S - _DAY_S / 2

    def _from_clock(self, start: TimeCell, end: TimeCell | None, length: float) -> Event:
        """Build the event from the only interpretation of `start` that lies in the recording, or raise an error."""
        spans = set()
        for candidate in filter(self._is_inside, self._interpretations(start)):
            spans.add((candidate.seconds, self._clock_length(start, end, candidate) if end else length))
        forward = {(start_s, length_s) for start_s, length_s in spans if length_s > 0}
        spans = forward or spans
        if len(spans) != 1:
            clock = self.clock
            as_written = f"{start.date} {start.text}".strip()
            cause = "could mean several moments of" if spans else "falls outside"
            raise self.table.error(
                self.row,
                f"{as_written!r} {cause} {clock.name} ({clock.source.duration_s:g} s from {clock.start}). "
                "Write seconds or a full ISO date and time, or set --data.clock to wall or elapsed.",
            )
        start_s, length_s = spans.pop()
        return Event(start_s, start_s + length_s)

    def _from_numbers(self, start: TimeCell, end: TimeCell | None, length: float) -> Event:
        """Build the event from plain numbers, or raise an error if a pause makes them ambiguous."""
        start_s, counts_samples = self._seconds(start)
        end_s = self._seconds(end)[0] if end else start_s + length
        is_stored_time = True if counts_samples else None  # samples never count a pause
        event = self.clock.from_seconds(Event(start_s, end_s), is_stored_time)
        if event is None:
            raise self.table.error(self.row, f"{start.text!r} {PAUSE_PROBLEM}.")
        return event

    def span(self, start: TimeCell, end: TimeCell | None, duration: TimeCell | None) -> Event:
        """Build the row's event in recording time, and check that its end and its duration agree.

        With neither an end nor a duration, the event is a marker that ends where it starts.
        """
        stated_s = self.length(duration) if duration else 0.0
        _, formats = self._split(start)
        event = self._from_clock(start, end, stated_s) if formats else self._from_numbers(start, end, stated_s)

        lasts_s = event.end_s - event.start_s
        is_gapless = len(self.clock.source.segments) == 1
        if end and duration and is_gapless and lasts_s > 0:
            slack_s = max(1.0, SECONDS.get(duration.unit or "s", 1.0)) + 1e-6  # it may be rounded to its unit
            is_the_seizures = abs(stated_s - lasts_s) <= slack_s
            is_the_files = abs(stated_s - self.clock.source.duration_s) <= slack_s
            if not (is_the_seizures or is_the_files):
                cause = f"its end makes {lasts_s:g} s, but its duration {stated_s:g} s. Correct one."
                raise self.table.error(self.row, cause)
        return event


def time_in(row: Row, columns: list[TimeColumn], date: int | None, unit: str | None) -> TimeCell | None:
    """Return the row's cell in the first of `columns` that has a value. `date` is the index of a date column."""
    for column in columns:
        if cell(row, column.index):
            return TimeCell(column, cell(row, column.index), cell(row, date), column.unit or unit)
    return None
