"""From a table's cells to seconds on a recording's clock. A time that could mean two moments is refused."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from ictal.formats.source import Event, Source
from ictal.labels.grids import Row
from ictal.labels.headings import SECONDS, UNITS, Column
from ictal.labels.tables import Table, cell

_DAY = 86400
_SERIAL_ZERO = datetime(1899, 12, 30)
_CLOCK = re.compile(r"(\d{1,3})(?::(\d\d):|\.(\d\d)\.)(\d\d(?:[.,]\d+)?)\s*([ap]m)?", re.IGNORECASE)
_SHORT_CLOCK = re.compile(r"(\d{1,4}):([0-5]\d(?:[.,]\d+)?)\s*([ap]m)?", re.IGNORECASE)
_DATE = re.compile(r"(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})")
_DATED = re.compile(rf"({_DATE.pattern})[ T,]+(?P<time>.+?)Z?")
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\W\d_]+)\.?")


@dataclass(frozen=True)
class Clock:
    """What a time in a table is measured against."""

    source: Source
    name: str
    start: datetime | None
    sfreq: float | None  # None where the EEG has several rates
    setting: str = "auto"  # data.clock

    def from_seconds(self, event: Event, is_stored_time: bool | None = None) -> Event | None:
        """After a pause, seconds may run on the clock or along the stored signal. None if both would fit."""
        stored = self.source.on_clock(event)
        if is_stored_time is None and (self.source.counts_pauses or self.setting != "auto"):
            is_stored_time = self.setting == "elapsed" and not self.source.counts_pauses
        if is_stored_time is not None or stored == event:
            return stored if is_stored_time else event
        fits = [
            e for e in (event, stored) if any(0 <= e.start_s - at < length for at, length, _ in self.source.segments)
        ]
        return None if len(fits) == 2 else fits[0] if fits else event


PAUSE_PROBLEM = (
    "comes after a pause, so its seconds could count the pause or not. Set --data.clock to wall if they do, "
    "or to elapsed if they do not"
)


class Time(NamedTuple):
    """One cell, with the date and unit that other cells of its row give it."""

    column: Column
    text: str
    date: str = ""
    unit: str | None = None


def _clock_seconds(text: str) -> dict[str, float]:
    """By the format that it could be in."""
    full, short = _CLOCK.fullmatch(text), _SHORT_CLOCK.fullmatch(text)
    match = full or short
    if not match or (full and max(int(full[2] or full[3]), int(full[4][:2])) > 59):
        return {}
    half_day = match.groups()[-1]
    hours = int(match[1]) % 12 + 12 * (half_day.lower() == "pm") if half_day else int(match[1])
    last = float(match.groups()[-2].replace(",", "."))
    if full:
        return {"hh:mm:ss": hours * 3600 + int(full[2] or full[3]) * 60 + last}
    return {"hh:mm": hours * 3600 + last * 60} | ({} if half_day else {"mm:ss": int(match[1]) * 60 + last})


def _in_figures(text: str, clock: Clock) -> str:
    """A date with a month's name, or a spreadsheet's serial date within the recording, in ISO form."""
    words = re.sub(r"[-,\s]+", " ", text).split(" ")
    for layout in ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y") if len(words) > 2 else ():
        with suppress(ValueError):
            return f"{datetime.strptime(' '.join(words[:3]), layout):%Y-%m-%d} {' '.join(words[3:])}".strip()
    if clock.start and re.fullmatch(r"\d{5}[.,]\d{4,}", text):
        moment = _SERIAL_ZERO + timedelta(seconds=round(float(text.replace(",", ".")) * _DAY))
        if 0 <= (moment - clock.start).total_seconds() <= clock.source.duration_s:
            return moment.isoformat()
    return text


def _days(text: str) -> dict[str, datetime]:
    """By the order of day and month that it could be in."""
    match, days = _DATE.match(text), {}
    a, b, c = map(int, match.groups()) if match else (0, 0, 0)
    year = c if c > 99 else c + (1900 if c >= 85 else 2000)
    for order, parts in (
        {"dm": (a, b, c), "md": (a, b, c)} if a > 31 else {"dm": (year, b, a), "md": (year, a, b)}
    ).items():
        with suppress(ValueError):
            days[order] = datetime(*parts)
    return days


class RowTimes:
    """The times in one row of a table."""

    def __init__(self, table: Table, row: Row, clock: Clock) -> None:
        self.table, self.row, self.clock = table, row, clock

    def _split(self, time: Time) -> tuple[str, dict[str, float]]:
        """Its date, and its time of day by format. Both are empty for a plain number."""
        text = _in_figures(time.text, self.clock) if time.column.role != "duration" else time.text
        dated = _DATED.fullmatch(text)
        formats = _clock_seconds(dated["time"] if dated else text)
        if len(formats) > 1 and (dated or time.unit in formats):
            formats = {name: at for name, at in formats.items() if name == ("hh:mm" if dated else time.unit)}
        return (dated[1] if dated else _in_figures(time.date, self.clock)), formats

    def _seconds(self, time: Time) -> tuple[float, bool]:
        """A plain number in seconds, and whether it counted samples."""
        own = _WITH_UNIT.fullmatch(time.text)
        text, unit = (
            (own[1], UNITS[own[2].lower()]) if own and own[2].lower() in UNITS else (time.text, time.unit or "s")
        )
        value, heading = self.table.number(self.row, time.column.at, text), self.table.headings[time.column.at]
        if unit in SECONDS:
            return value * SECONDS[unit], False
        if unit != "samples":
            raise self.table.error(
                self.row, f"{heading} is {time.text!r}, which is not {unit}. Correct it, or the heading."
            )
        if not self.clock.sfreq:
            raise self.table.error(self.row, f"{heading} counts samples, but the EEG has several rates. Write seconds.")
        return value / self.clock.sfreq, True

    def length(self, time: Time) -> float:
        formats = self._split(time)[1]
        return formats.get("mm:ss", max(formats.values())) if formats else self._seconds(time)[0]

    def _moments(self, time: Time) -> list[tuple[str, str, float]]:
        """(format, how it is read, seconds) for every way of reading a clock time."""
        (date, formats), start, moments = self._split(time), self.clock.start, []
        setting = time.column.clock or ("wall" if time.text[-1:] in "mM" else self.clock.setting)
        days = _days(date)
        if date and not days:
            raise self.table.error(self.row, f"{date!r} is not a date. Write it as 2024-03-31.")
        # A column of dates may give the day of the recording, not that of the seizure.
        is_undated = not date or bool(time.date and start and any(day.date() == start.date() for day in days.values()))
        for name, seconds in formats.items():
            if is_undated and setting != "wall":
                moments.append((name, "elapsed", seconds))
            if not start or name == "mm:ss" or time.unit == "mm:ss" or (setting == "elapsed" and is_undated):
                continue
            dated = [(name, order, (day - start).total_seconds() + seconds) for order, day in days.items()]
            moments += dated
            if is_undated and not any(0 <= at < self.clock.source.duration_s for *_, at in dated):
                first = (
                    seconds - (start - start.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()
                ) % _DAY
                moments += [
                    (name, "wall", first + day * _DAY) for day in range(int(self.clock.source.duration_s // _DAY) + 1)
                ]
        return moments

    def _clock_length(self, start: Time, end: Time, layout: str, reading: str) -> float:
        (first_date, first), (last_date, last) = self._split(start), self._split(end)
        if not last:
            raise self.table.error(self.row, "the start is a clock time but the end is not. Write both the same way.")
        seconds = last.get(layout, min(last.values()) if reading == "elapsed" else max(last.values())) - first[layout]
        if first_date and last_date and not (end.date and first_date == last_date):
            days = [_days(date).get(reading if reading in ("dm", "md") else "dm") for date in (first_date, last_date)]
            return seconds + (days[1] - days[0]).total_seconds() if days[0] and days[1] else -1.0
        # Across midnight the difference wraps; more than half a day means that the two are swapped.
        return seconds if reading == "elapsed" else (seconds + _DAY / 2) % _DAY - _DAY / 2

    def _from_clock(self, start: Time, end: Time | None, length: float) -> Event:
        clock = self.clock
        fitting = [moment for moment in self._moments(start) if 0 <= moment[2] < clock.source.duration_s]
        spans = {(at, self._clock_length(start, end, *how) if end else length) for *how, at in fitting}
        spans = {span for span in spans if span[1] > 0} or spans
        if len(spans) != 1:
            cause = "could mean several moments of" if spans else "falls outside"
            raise self.table.error(
                self.row,
                f"{f'{start.date} {start.text}'.strip()!r} {cause} {clock.name} ({clock.source.duration_s:g} s from "
                f"{clock.start}). Write seconds or a full ISO date and time, or set --data.clock to wall or elapsed.",
            )
        at, lasting = spans.pop()
        return Event(at, at + lasting)

    def _from_numbers(self, start: Time, end: Time | None, length: float) -> Event:
        at, counts_samples = self._seconds(start)
        event = self.clock.from_seconds(
            Event(at, self._seconds(end)[0] if end else at + length), counts_samples or None
        )
        if event is None:
            raise self.table.error(self.row, f"{start.text!r} {PAUSE_PROBLEM}.")
        return event

    def span(self, start: Time, end: Time | None, duration: Time | None) -> Event:
        """With neither an end nor a duration it is a marker, which ends where it starts."""
        length = self.length(duration) if duration else 0.0
        event = (self._from_clock if self._split(start)[1] else self._from_numbers)(start, end, length)
        lasts, is_gapless = event.end_s - event.start_s, len(self.clock.source.segments) == 1
        if end and duration and is_gapless and lasts > 0:
            slack = max(1.0, SECONDS.get(duration.unit or "s", 1.0))  # it may be rounded to its unit
            if min(abs(length - lasts), abs(length - self.clock.source.duration_s)) > slack + 1e-6:
                raise self.table.error(
                    self.row, f"its end makes {lasts:g} s, but its duration {length:g} s. Correct one."
                )
        return event


def time_in(row: Row, columns: list[Column], date: int | None, unit: str | None) -> Time | None:
    """From the first of `columns` that has a value."""
    found = next((column for column in columns if cell(row, column.at)), None)
    return Time(found, cell(row, found.at), cell(row, date), found.unit or unit) if found else None
