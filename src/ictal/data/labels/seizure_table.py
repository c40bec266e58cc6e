"""Reads the user's own table of seizures, which has a row for each seizure or for each file.

`read_seizure_tables` finds such tables in a file by their headings and by the recordings that they name.
`labels_from_rows` turns the rows about one recording into `Labels`. `table_columns.py` works out which columns hold
times, and `table_times.py` converts their cells to seconds.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from ictal.data.labels.annotations import (
    ALL_TIME,
    UNREVIEWED,
    Labels,
    Meaning,
    TimedRow,
    Vocabulary,
    interpret,
    subtract_spans,
    suggests_seizure,
)
from ictal.data.labels.table_columns import UNITS, SeizureColumns, TimeColumn, group_time_columns, parse_heading
from ictal.data.labels.table_times import RowTimes, TimeReference, time_in
from ictal.io.source import Event
from ictal.io.tables import CellGrid, InputTable, Row, cell, heading_key, read_grids
from ictal.utils.errors import IctalError, join_some

_FILE = re.compile(r"(edf|eeg)?(file|record|recording|path|edf)(name|path|file|no|number|id)?")
_ID_WORDS = ("", "id", "no", "number", "code", "name")
_PATIENT = (
    *(who + word for word in _ID_WORDS for who in ("patient", "subject", "participant")),
    "mrn",
    "hospitalnumber",
)
_LABEL = ("label", "eventtype", "trialtype", "event", "annotation", "seizure", "isseizure")
_TYPE = ("seizuretype", "type", "kind", "classification")
_COUNT = ("numberofseizures", "numberofseizuresinfile", "nseizures", "numseizures", "seizurecount", "seizures")
_DATE = ("date", "seizuredate", "day")
_UNIT = ("unit", "units", "timeunit")
_NOTES = ("note", "notes", "comment", "comments", "remarks", "description")
_OTHER_COLUMNS = (*_LABEL, *_TYPE, *_COUNT, *_DATE, *_UNIT, *_NOTES, "reviewed", "reviewer", "content", "doubts")
_NOBODY = re.compile(r"unknown|\?+|[\d.,]+E\+\d+", re.IGNORECASE)  # a spreadsheet has cut the last one's digits off
DEMOGRAPHICS = {"age", "sex", "gender"}
_FLAGS = dict.fromkeys(("1", "yes", "y", "true", "x"), True) | dict.fromkeys(("0", "no", "n", "false"), False)
_NUMBERING = re.compile(r"(?:#|no\.? ?|e|event ?)?\d+[a-z]?", re.IGNORECASE)
_FORMULA_ESCAPE = re.compile(r"^'(?=[=+\-@'])")  # it keeps a spreadsheet from taking a name for a formula
LOOKS_LIKE_TIME = re.compile(r"[\d\s.,:/TZ-]*\d\s*[a-zµ]{0,7}\.?", re.IGNORECASE)


def _time_columns(headings: Sequence[str]) -> list[TimeColumn]:
    return [column for index, heading in enumerate(headings) if (column := parse_heading(index, heading))]


def has_starts(cells: Sequence[str]) -> bool:
    """Return whether any of a row's cells is the heading of a column of seizures' starts."""
    return any(column.role == "start" and not column.unknown_words for column in _time_columns(cells))


def _header_rank(cells: tuple[str, ...]) -> int:
    """Rank a row as a header: 3 with the headings of files and starts, 2 of starts, 1 of patients, and otherwise 0."""
    keys = set(map(heading_key, cells))
    if has_starts(cells) and any(map(_FILE.fullmatch, keys)):
        return 3
    if len(cells) < 2 or any(map(LOOKS_LIKE_TIME.fullmatch, cells)):  # a row of data may hold the word "onset"
        return 0
    return 2 if has_starts(cells) else int(not keys.isdisjoint(_PATIENT))


def header_of(grid: CellGrid) -> tuple[str, ...]:
    """Return the row of a grid that is most surely its header, or else its first row."""
    return max((cells for _, cells in grid.head), key=_header_rank, default=())


def _file_column(table: InputTable, names_recording: Callable[[str], bool]) -> int | None:
    """Return the column whose values are the names of recordings, or None if there is none.

    A heading such as `file` decides between several such columns, and serves if no value names a recording. Otherwise
    most names decide. Bare numbers do not count there, as row numbers fit `1.edf` and `2.edf` too.
    """
    merits = {}
    for column, key in enumerate(table.keys):
        cells = set() if parse_heading(column, table.headings[column]) else {cell(row, column) for row in table.rows}
        names = set(filter(names_recording, cells))
        n_words = sum(not name.isdigit() for name in names)
        is_about_seizure = key in _OTHER_COLUMNS or suggests_seizure(key)
        lists_patients = key in _PATIENT and not has_starts(table.headings)
        if _FILE.fullmatch(key) or (names and not lists_patients and (n_words or not is_about_seizure)):
            merits[column] = (bool(names), bool(_FILE.fullmatch(key)), n_words)
    best = [column for column in merits if merits[column] == max(merits.values())]
    if any(len({Path(cell(row, column)).stem for column in best}) > 1 for row in table.rows):
        headings = join_some(repr(table.headings[column]) for column in best)
        raise IctalError(f"{table.where}: the columns {headings} may each name the recordings. Keep one, as 'file'.")
    return best[0] if best else None


def is_ictal_output(headings: tuple[str, ...]) -> bool:
    """Return whether a table holds scores, predictions, alarms or features that ictal wrote, which are no labels."""
    if headings == ("recording", "start_s", "end_s", "score"):
        return True
    if headings[:5] == ("patient", "recording", "onset_s", "duration_s", "is_true"):
        return True
    if headings[:5] == ("patient", "recording", "start_s", "end_s", "fold"):
        return True
    has_features = any("/" in heading for heading in headings[5:])
    return has_features and headings[:5] == ("patient", "recording", "start_s", "end_s", "label")


@dataclass
class SeizureTable(InputTable):
    """A table of seizures. Constructing it finds its columns, and raises an `IctalError` if it is malformed."""

    file_column: int = 0

    def __post_init__(self) -> None:
        self.patient_column = self.column(*_PATIENT)
        self.label_column = self.column(*_LABEL)
        self.reviewed_column = self.column("reviewed")
        self.date_column = self.column(*_DATE)
        columns = _time_columns(self.headings) if has_starts(self.headings) else []
        self.seizure_columns = group_time_columns([column for column in columns if not column.unknown_words])
        self._check_columns(columns)
        self.learn_decimal_mark([column.index for column in columns])
        if self.rows and self.file_of(self.rows[-1]).lower().rstrip(":") in ("total", "sum"):
            self.rows.pop()
        for row in self.rows if self.seizure_columns else []:
            self.require_width(row)
            if not self.file_of(row):
                raise self.error(row, "the file is empty. Name the recording in every row, or delete the row.")
            if (extent := cell(row, self.reviewed_column)).lower() not in ("", "throughout", "partly"):
                raise self.error(row, f"reviewed is {extent!r}. Write throughout or partly.")

    @cached_property
    def ignored_headings(self) -> list[str]:
        """The headings of the columns that give no file, patient or label. A table without times has no labels."""
        used = {self.file_column, self.patient_column, self.column("source"), self.column("split")}
        for group in self.seizure_columns:
            used |= {column.index for column in (*group.start, *group.end, *group.duration)}
            used |= {*group.dates.values(), *(self.column(key) for key in _OTHER_COLUMNS)}
        return [heading for column, heading in enumerate(self.headings) if heading and column not in used]

    def file_of(self, row: Row) -> str:
        """Return the name or path of the recording that a row is about."""
        return _FORMULA_ESCAPE.sub("", cell(row, self.file_column))

    def patient_of(self, row: Row) -> str:
        """Return a row's patient, or "" if the cell is empty or names nobody."""
        name = _FORMULA_ESCAPE.sub("", cell(row, self.patient_column))
        return "" if _NOBODY.fullmatch(name) else name

    @property
    def is_review(self) -> bool:
        """Whether the table says how much of each file was reviewed, as the tables that ictal writes do."""
        return self.reviewed_column is not None

    def attributes_of(self, row: Row) -> dict[str, str]:
        """Return a row's cells that are not empty, by `heading_key` and as `file`, `patient` and `label`."""
        named = {"file": self.file_of(row), "patient": self.patient_of(row), "label": cell(row, self.label_column)}
        return {key: text for key, text in [*self.record(row).items(), *named.items()] if text}

    def _holds_times(self, column: int) -> bool:
        values = {cell(row, column) for row in self.rows} - {""}
        return bool(values) and all(LOOKS_LIKE_TIME.fullmatch(value) for value in values)

    def _check_columns(self, columns: Sequence[TimeColumn]) -> None:
        """Refuse time columns that are incomplete or ambiguous."""
        for group in self.seizure_columns:
            used = [*group.start, *group.end, *group.duration]
            for column in used:
                if column.unknown_unit:
                    raise IctalError(
                        f"{self.where}: the unit in {self.headings[column.index]!r} is not understood. "
                        "Use s, ms, min, h, samples, mm:ss or hh:mm:ss."
                    )
            if not group.start or not (group.end or group.duration or self.label_column is not None):
                lacking = "'end' or 'duration'" if group.start else "'start'"
                heading = self.headings[used[0].index]
                raise IctalError(f"{self.where}: there is no {lacking} column for {heading!r}. Add one.")
        unused = [column for column in columns if column.unknown_words and self._holds_times(column.index)]
        if len({column.role for column in unused}) > 1:
            names = join_some(repr(self.headings[column.index]) for column in unused)
            raise IctalError(
                f"{self.where}: {names} may hold more seizures. "
                "Number them, as in 'start 2' and 'end 2', or remove them."
            )

    @cached_property
    def _label_kind(self) -> str:
        """What the label column holds: `words`, `flags` such as 0 and 1, or only a running `number`."""
        values = {cell(row, self.label_column).lower() for row in self.rows} - {""}
        may_count = self.label_column is not None and self.keys[self.label_column] in ("event", "seizure")
        if not values <= set(_FLAGS):
            return "number" if may_count and all(map(_NUMBERING.fullmatch, values)) else "words"

        # If no file has two timed rows with a 0, the column may count each file's seizures from 0.
        files_with_zero = []
        for row in self.rows:
            has_times = any(cell(row, group.start[0].index) for group in self.seizure_columns)
            if has_times and cell(row, self.label_column) == "0":
                files_with_zero.append(self.file_of(row))
        may_start_at_zero = files_with_zero and len(set(files_with_zero)) == len(files_with_zero)
        return "words" if may_count and may_start_at_zero else "flags"

    def _label(self, row: Row, vocabulary: Vocabulary) -> str:
        """Return a row's label in words. A flag or a running number becomes `seizure` or `background`."""
        label = cell(row, self.label_column)
        if label.casefold() in vocabulary.seizures | vocabulary.ends | vocabulary.others:
            return label
        if label and self._label_kind == "flags":
            return "seizure" if _FLAGS[label.lower()] else "background"
        return "seizure" if not label or self._label_kind == "number" else label

    def _unit_in(self, row: Row) -> str | None:
        """Return the row's unit of time from a column of units, if any. A voltage such as `uV` there is ignored."""
        text = cell(row, self.column(*_UNIT))
        if text and text.lower() not in UNITS and not text.lower().endswith("v"):
            raise self.error(row, f"the unit {text!r} is not understood. Use s, ms, min, h or samples.")
        return UNITS.get(text.lower())

    def _event(
        self, row: Row, group: SeizureColumns, label: str, meaning: Meaning, clock: TimeReference
    ) -> Event | None:
        """Parse one seizure's columns of a row into an event in recording time. Return None if they are empty."""
        unit = self._unit_in(row)
        date_column = group.dates.get("start", self.date_column)
        start = time_in(row, group.start, date_column, unit)
        end = time_in(row, group.end, group.dates.get("end", date_column), unit)
        duration = time_in(row, group.duration, None, unit)
        if not start:
            has_length = duration and re.search("[1-9]", duration.text)
            if end or (has_length and meaning > Meaning.NO_SEIZURE):
                raise self.error(row, "the seizure has no start. Give one.")
            return None

        has_only_starts = not (group.end or group.duration)
        may_be_marker = meaning in (Meaning.ONSET, Meaning.END) or has_only_starts or bool(cell(row, self.label_column))
        if not (end or duration or may_be_marker):
            raise self.error(row, "the seizure has no end and no duration. Give one.")
        event = RowTimes(self, row, clock).span(start, end, duration)
        is_marker = may_be_marker and event.end_s == event.start_s
        if (end or duration) and event.end_s <= event.start_s and not is_marker:
            raise self.error(row, "the seizure does not end after it starts. Correct its times.")
        return event._replace(label=label)

    def _claims_seizure(self, row: Row, vocabulary: Vocabulary) -> bool:
        """Return whether a row's label or comments suggest a seizure."""
        texts = [cell(row, self.column(key)) for key in _NOTES]
        label = cell(row, self.label_column) and self._label(row, vocabulary)
        return max(map(vocabulary.meaning, [label, *texts])) >= Meaning.DOUBTFUL

    def events_of(self, row: Row, clock: TimeReference, vocabulary: Vocabulary, labels: Labels) -> list[Event]:
        """Parse a row's events, and add any problems and doubts to `labels`.

        A malformed row raises an `IctalError` if it could be a seizure, and is skipped otherwise.
        """
        where = f"{self.where}, line {row.line}"
        label = self._label(row, vocabulary)
        label = UNREVIEWED if label.lower() == UNREVIEWED else label
        meaning = Meaning.NO_SEIZURE if label == UNREVIEWED else vocabulary.meaning(label)
        if self.is_review:  # ictal's viewer saves recording time, which includes pauses
            clock = replace(clock, counts_pauses=True)
        try:
            parsed = [self._event(row, group, label, meaning, clock) for group in self.seizure_columns]
        except IctalError as error:
            if meaning != Meaning.NO_SEIZURE or label == UNREVIEWED:
                raise
            labels.problems.append(f"a row that is no seizure is skipped: {error}")
            return []
        events = [event for event in parsed if event]
        if not events and self._claims_seizure(row, vocabulary):
            labels.doubts.append(f"{where} speaks of a seizure, but gives no times")
        if not events and label == UNREVIEWED:
            return [Event(-math.inf, math.inf, UNREVIEWED)]
        if meaning == Meaning.UNKNOWN and not vocabulary.seizures:
            labels.doubts.append(
                f"{where}: {label!r} is not known as a seizure; add it to --data.seizure_labels or --data.other_labels"
            )
        return events

    def seizure_count(self, row: Row) -> int:
        """Return how many seizures a column of counts gives the row's file, or 0."""
        count = cell(row, self.column(*_COUNT))
        return int(count) if re.fullmatch(r"\d{1,6}", count) else 0


def _fit_of_delimiter(grid: CellGrid) -> tuple[int, int]:
    """Rank one reading of a text file by its header, then by its cells. Spaces cut any sentence, so they come last."""
    rank = _header_rank(header_of(grid))
    if grid.delimiter == " ":
        return int(rank == 3), 0
    return rank, sum(len(cells) for _, cells in grid.head)


def read_seizure_tables(
    path: Path, names_recording: Callable[[str], bool], with_ictal_output: bool = False
) -> tuple[list[SeizureTable], list[CellGrid]]:
    """Return a file's tables of seizures or patients, and its sheets that may hold labels that are not read.

    `names_recording` tells whether a cell's text is a recording's name. A text file counts as one sheet. ictal's own
    output gives two empty lists, unless `with_ictal_output` is set.
    """
    grids = list(read_grids(path))
    if any(grid.delimiter for grid in grids):
        grids = [max(grids, key=_fit_of_delimiter)]
    tables = []
    others = []
    for grid in grids:
        header = header_of(grid)
        if not with_ictal_output and is_ictal_output(header):
            return [], []
        found = InputTable.find(path, grid, header.__eq__, len(grids)) if _header_rank(header) else None
        if found and (column := _file_column(found, names_recording)) is not None:
            tables.append(SeizureTable(found.where, found.headings, found.rows, found.delimiter, file_column=column))
            if not has_starts(header) and not DEMOGRAPHICS.issuperset(map(heading_key, tables[-1].ignored_headings)):
                others.append(grid)  # its patients are read, but its other columns may be times under unknown headings
        elif grid.head:
            others.append(grid)
    return tables, others


def _join_touching(events: Sequence[Event]) -> list[Event]:
    """Sort events, and join each to the one before it if that has the same label and ends where it starts."""
    joined: list[Event] = []
    for event in sorted(events):
        if joined and (joined[-1].end_s, joined[-1].label) == (event.start_s, event.label):
            joined[-1] = joined[-1]._replace(end_s=event.end_s)
        else:
            joined.append(event)
    return joined


def labels_from_rows(rows: Sequence[tuple[SeizureTable, Row]], clock: TimeReference, vocabulary: Vocabulary) -> Labels:
    """Build one recording's labels from all rows about it.

    A row without times applies to the whole file. If the file was only partly reviewed, the time that no row covers is
    `unreviewed`.
    """
    findings = Labels()
    events = []
    cells = []  # of each event's row
    types = {}  # by onset, where the table has a column of seizure types
    for table, row in rows:
        for event in table.events_of(row, clock, vocabulary, findings):
            events.append(event)
            cells.append(table.attributes_of(row))
            types[event.start_s] = cell(row, table.column(*_TYPE))
    reviewed = [event for event in events if event.label != UNREVIEWED]
    is_from_viewer = all(table.is_review and table.column("reviewer") is not None for table, _ in rows)
    if is_from_viewer:  # it cuts a seizure into rows, however short, wherever the comment or the reviewer changes
        reviewed = _join_touching(reviewed)
    labels = interpret(reviewed, vocabulary, has_markers=not is_from_viewer, lists_seizures=True)
    seizures = [event._replace(label=types.get(event.start_s) or event.label) for event in labels.seizures or []]

    counted, where = max((table.seizure_count(row), table.where) for table, row in rows)
    if not events and counted:
        findings.doubts.append(f"{where} counts {counted} seizure(s) in it, but gives no times")
    elif len(seizures) < counted and len(rows) == 1:
        findings.problems.append(f"{where} counts {counted} seizures in it, but gives the times of {len(events)}")

    unreviewed = [event for event in events if event.label == UNREVIEWED]
    is_partly = any(cell(row, table.reviewed_column).lower() == "partly" for table, row in rows)
    if is_partly:
        unreviewed += subtract_spans([ALL_TIME], events)
    unreviewed = subtract_spans(unreviewed, seizures)
    doubts = labels.doubts + findings.doubts
    result = Labels(seizures, labels.ignored, findings.problems, doubts, is_explicit=True, unreviewed=unreviewed)
    result.is_throughout = is_from_viewer and not is_partly
    for event, of_row in zip(events, cells, strict=True):
        is_seizure = event.label != UNREVIEWED and vocabulary.meaning(event.label) != Meaning.NO_SEIZURE
        marked = [seizure for seizure in seizures if seizure.start_s <= event.start_s <= seizure.end_s]
        is_marker = is_seizure and marked and event.end_s == event.start_s  # of its seizure's onset or end
        result.timed_rows.append(TimedRow(marked[0] if is_marker else event, is_seizure, of_row))
    return result
