"""The user's table of seizures: which rows are seizures, of which file."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from ictal.core.errors import IctalError, some
from ictal.data.annotations import ALL_TIME, OPEN, Labels, Meaning, Vocabulary, interpret, without
from ictal.data.headings import UNITS, Column, Slot, find_slots, parse_heading
from ictal.data.source import Event
from ictal.data.tables import Grid, Row, Table, cell, heading_key, read_grids, table_in
from ictal.data.times import Clock, RowTimes, time_in

_FILE = (
    "file", "filename", "recording", "path", "filepath", "edf", "edffile", "record", "edffilename", "edfname",
    "eegfile", "recordingname", "recordname", "recordingfile", "fileno", "fileid", "filenumber", "recordingid",
)  # fmt: skip
_PATIENT = ("patient", "patientid", "subject", "subjectid", "participant", "participantid", "patientname")
_LABEL = ("label", "eventtype", "trialtype", "event", "annotation", "seizure", "isseizure")
_TYPE = ("seizuretype", "type", "kind", "classification")
_COUNT = ("numberofseizures", "numberofseizuresinfile", "nseizures", "numseizures", "seizurecount", "seizures")
_FLAGS = dict.fromkeys(("1", "yes", "y", "true", "x"), True) | dict.fromkeys(("0", "no", "n", "false"), False)
_NUMBERING = re.compile(r"(?:#|no\.? ?|e|event ?)?\d+[a-z]?", re.IGNORECASE)
_ESCAPE = re.compile(r"^'(?=[=+\-@'])")  # it keeps a spreadsheet from taking a name for a formula
LOOKS_LIKE_TIME = re.compile(r"[\d\s.,:/TZ-]*\d\s*[a-zµ]{0,7}\.?", re.IGNORECASE)


def _time_columns(headings: Sequence[str]) -> list[Column]:
    return [column for at, heading in enumerate(headings) if (column := parse_heading(at, heading))]


def _is_header(cells: tuple[str, ...]) -> bool:
    """Whether a row names a column of files, and one of starts. One of patients will do where none is of times."""
    keys = set(map(heading_key, cells))
    columns = _time_columns(cells)
    has_starts = any(column.role == "start" and not column.strange for column in columns)
    only_names_patients = not keys.isdisjoint(_PATIENT) and keys <= {*_FILE, *_PATIENT}
    return not keys.isdisjoint(_FILE) and (has_starts or only_names_patients)


def _is_own_output(headings: tuple[str, ...]) -> bool:
    """Scores, predictions, alarms and features that ictal wrote have such columns too, but are not labels."""
    if headings == ("recording", "start_s", "end_s", "score"):
        return True
    if headings[:5] == ("patient", "recording", "onset_s", "duration_s", "is_true"):
        return True
    if headings[:5] == ("patient", "recording", "start_s", "end_s", "fold"):
        return True
    has_features = any("/" in heading for heading in headings[5:])
    return has_features and headings[:5] == ("patient", "recording", "start_s", "end_s", "label")


class SeizureTable:
    """One sheet with a row for each seizure, or for each file. A name that ends in `_at` is a column's place."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.problems: list[str] = []
        self.file_at = table.column(*_FILE)
        self.patient_at = table.column(*_PATIENT)
        self.label_at = table.column(*_LABEL)
        self.reviewed_at = table.column("reviewed")
        self.date_at = table.column("date", "seizuredate", "day")
        columns = _time_columns(table.headings)
        self.slots = find_slots([column for column in columns if not column.strange])
        self._check_columns(columns)
        table.learn_decimal_mark([column.at for column in columns])
        if table.rows and self.file_of(table.rows[-1]).lower().rstrip(":") in ("total", "sum"):
            table.rows.pop()
        for row in table.rows:
            table.require_width(row)
            if not self.file_of(row):
                raise table.error(row, "the file is empty. Name the recording in every row, or delete the row.")
            if (extent := cell(row, self.reviewed_at)).lower() not in ("", "throughout", "partly"):
                raise table.error(row, f"reviewed is {extent!r}. Write throughout or partly.")

    def file_of(self, row: Row) -> str:
        return _ESCAPE.sub("", cell(row, self.file_at))

    def patient_of(self, row: Row) -> str:
        """`NA` may be somebody's initials, so only what cannot be a name is empty."""
        _, cells = row
        if self.patient_at is not None and self.patient_at < len(cells) and cells[self.patient_at].isalpha():
            return cells[self.patient_at]
        return _ESCAPE.sub("", cell(row, self.patient_at))

    @property
    def is_review(self) -> bool:
        """Whether it says how much of each file was reviewed, as the tables that ictal writes do."""
        return self.reviewed_at is not None

    def is_partly_reviewed(self, row: Row) -> bool:
        """Whether its file's labels hold only for the times that its rows give."""
        return not self.slots or cell(row, self.reviewed_at).lower() == "partly"

    def attributes_of(self, row: Row) -> dict[str, str]:
        """All of a row's cells, by `heading_key`."""
        named = {"file": self.file_of(row), "patient": self.patient_of(row), "label": cell(row, self.label_at)}
        own = {key: cell(row, at) for at, key in enumerate(self.table.keys)}
        return own | {key: value for key, value in named.items() if value}

    def _holds_times(self, at: int) -> bool:
        values = {cell(row, at) for row in self.table.rows} - {""}
        return bool(values) and all(LOOKS_LIKE_TIME.fullmatch(value) for value in values)

    def _check_columns(self, columns: Sequence[Column]) -> None:
        """Every column of times is used, or said not to be."""
        table = self.table
        for slot in self.slots:
            own = [*slot.start, *slot.end, *slot.duration]
            odd = [column for column in own if column.odd_unit]
            if odd:
                raise IctalError(
                    f"{table.where}: the unit in {table.headings[odd[0].at]!r} is not understood. Use s, ms, min, h, "
                    "samples, mm:ss or hh:mm:ss."
                )
            if not slot.start or not (slot.end or slot.duration or self.label_at is not None):
                lacking = "'end' or 'duration'" if slot.start else "'start'"
                raise IctalError(
                    f"{table.where}: there is no {lacking} column for {table.headings[own[0].at]!r}. Add one."
                )
        strange = [column for column in columns if column.strange and self._holds_times(column.at)]
        names = some(repr(table.headings[column.at]) for column in strange)
        if len({column.role for column in strange}) > 1:
            raise IctalError(
                f"{table.where}: {names} may hold more seizures. "
                "Number them, as in 'start 2' and 'end 2', or remove them."
            )
        if strange:
            self.problems.append(f"{table.where}: the column {names} is not understood, and not used")

    @cached_property
    def _label_kind(self) -> str:
        """The label column may hold `words`, `flags` such as 0 and 1, or only a running `number`."""
        values = {cell(row, self.label_at).lower() for row in self.table.rows} - {""}
        may_count = self.label_at is not None and self.table.keys[self.label_at] in ("event", "seizure")
        if not values <= set(_FLAGS):
            return "number" if may_count and all(map(_NUMBERING.fullmatch, values)) else "words"

        # If no file has two timed rows with a 0, the column may count each file's seizures from 0.
        files_with_zero = []
        for row in self.table.rows:
            has_times = any(cell(row, slot.start[0].at) for slot in self.slots)
            if has_times and cell(row, self.label_at) == "0":
                files_with_zero.append(self.file_of(row))
        may_start_at_zero = files_with_zero and len(set(files_with_zero)) == len(files_with_zero)
        return "words" if may_count and may_start_at_zero else "flags"

    def _label(self, row: Row, vocabulary: Vocabulary) -> str:
        """In a word that the rule for all annotations knows, where the table's own is a flag or a number."""
        label = cell(row, self.label_at)
        if label.casefold() in vocabulary.seizures | vocabulary.ends | vocabulary.others:
            return label
        if label and self._label_kind == "flags":
            return "seizure" if _FLAGS[label.lower()] else "background"
        return "seizure" if not label or self._label_kind == "number" else label

    def _unit_in(self, row: Row) -> str | None:
        """From a column of units, if there is one. That may also be about the signal, as in `uV`."""
        text = cell(row, self.table.column("unit", "units", "timeunit"))
        if text and text.lower() not in UNITS and not text.lower().endswith("v"):
            raise self.table.error(row, f"the unit {text!r} is not understood. Use s, ms, min, h or samples.")
        return UNITS.get(text.lower())

    def _event(self, row: Row, slot: Slot, label: str, meaning: Meaning, clock: Clock) -> Event | None:
        """What one slot of a row holds; None if it is empty."""
        unit = self._unit_in(row)
        date_at = slot.dates.get("start", self.date_at)
        start = time_in(row, slot.start, date_at, unit)
        end = time_in(row, slot.end, slot.dates.get("end", date_at), unit)
        duration = time_in(row, slot.duration, None, unit)
        if not start:
            has_length = duration and re.search("[1-9]", duration.text)
            if end or (has_length and meaning > Meaning.NO_SEIZURE):
                raise self.table.error(row, "the seizure has no start. Give one.")
            return None

        has_only_starts = not (slot.end or slot.duration)
        may_be_marker = meaning in (Meaning.ONSET, Meaning.END) or has_only_starts or bool(cell(row, self.label_at))
        if not (end or duration or may_be_marker):
            raise self.table.error(row, "the seizure has no end and no duration. Give one.")
        event = RowTimes(self.table, row, clock).span(start, end, duration)
        is_marker = may_be_marker and event.end_s == event.start_s
        if (end or duration) and event.end_s <= event.start_s and not is_marker:
            raise self.table.error(row, "the seizure does not end after it starts. Correct its times.")
        return event._replace(label=label)

    def _claims_seizure(self, row: Row, vocabulary: Vocabulary) -> bool:
        """Whether a row without times says in words that there is one."""
        if cell(row, self.label_at) and vocabulary.meaning(self._label(row, vocabulary)) >= Meaning.DOUBTFUL:
            return True
        notes = (self.table.column(key) for key in ("note", "notes", "comment", "comments", "remarks", "description"))
        return any(vocabulary.meaning(cell(row, at)) >= Meaning.DOUBTFUL for at in notes)

    def events_of(self, row: Row, clock: Clock, vocabulary: Vocabulary, labels: Labels) -> list[Event]:
        """What is wrong with a row that could be a seizure is refused; any other is skipped, and noted in `labels`."""
        where = f"{self.table.where}, line {row[0]}"
        label = self._label(row, vocabulary)
        label = OPEN if label.lower() == OPEN else label
        meaning = Meaning.NO_SEIZURE if label == OPEN else vocabulary.meaning(label)
        if self.is_review:  # its seconds are those of ictal's pages, which run on through a pause
            clock = replace(clock, counts_pauses=True)
        try:
            events = [event for slot in self.slots if (event := self._event(row, slot, label, meaning, clock))]
        except IctalError as error:
            if meaning != Meaning.NO_SEIZURE or label == OPEN:
                raise
            labels.problems.append(f"a row that is no seizure is skipped: {error}")
            return []
        if not events and self._claims_seizure(row, vocabulary):
            labels.doubts.append(f"{where} speaks of a seizure, but gives no times")
        if not events and label == OPEN:
            return [Event(-math.inf, math.inf, OPEN)]
        if meaning == Meaning.UNKNOWN and not vocabulary.seizures:
            labels.doubts.append(
                f"{where}: {label!r} is not known as a seizure; add it to --data.seizure_labels or --data.other_labels"
            )
        return events

    def type_in(self, row: Row) -> str:
        return cell(row, self.table.column(*_TYPE))

    def counted_in(self, row: Row) -> int:
        """How many seizures a column of counts says that the row's file has."""
        count = cell(row, self.table.column(*_COUNT))
        return int(count) if re.fullmatch(r"\d{1,6}", count) else 0


def _n_cells(grid: Grid) -> int:
    """Spaces would cut any sentence into cells, so they count for none."""
    if grid.delimiter == " ":
        return 0
    return sum(len(cells) for _, cells in grid.head)


def read_seizure_tables(path: Path, with_own_output: bool = False) -> tuple[list[SeizureTable], list[Grid]]:
    """The file's tables of seizures, one for each sheet that has the columns; and the sheets that lack them."""
    grids = list(read_grids(path))
    is_workbook = not all(grid.delimiter for grid in grids)
    tables = []
    others = []
    for grid in grids:
        header = next((cells for _, cells in grid.head if _is_header(cells)), None)
        if header and not with_own_output and _is_own_output(header):
            return [], []
        if table := table_in(path, grid, _is_header, len(grids)):
            tables.append(SeizureTable(table))
            if not is_workbook:
                return tables, []
        elif grid.head:
            others.append(grid)
    if is_workbook or not others:
        return tables, others
    return tables, [max(others, key=_n_cells)]  # a text file was read with each delimiter, of which one fits best


def labels_from_rows(rows: Sequence[tuple[SeizureTable, Row]], clock: Clock, vocabulary: Vocabulary) -> Labels:
    """A row without times is about the whole file. `unreviewed` is all the time of which the rows say nothing."""
    noted = Labels()
    events = []
    types = {}  # by onset, where a column of their own gives them
    for table, row in rows:
        for event in table.events_of(row, clock, vocabulary, noted):
            events.append(event)
            types[event.start_s] = table.type_in(row)
    labels = interpret([own for own in events if own.label != OPEN], vocabulary, lists_seizures=True)
    seizures = [own._replace(label=types.get(own.start_s) or own.label) for own in labels.seizures or []]

    counted, where = max((table.counted_in(row), table.table.where) for table, row in rows)
    if not events and counted:
        noted.doubts.append(f"{where} counts {counted} seizure(s) in it, but gives no times")
    elif len(seizures) < counted and len(rows) == 1:
        noted.problems.append(f"{where} counts {counted} seizures in it, but gives the times of {len(events)}")

    unreviewed = [event for event in events if event.label == OPEN]
    if any(table.is_partly_reviewed(row) for table, row in rows):
        unreviewed += without([ALL_TIME], events)
    doubts = labels.doubts + noted.doubts
    return Labels(seizures, labels.ignored, noted.problems, doubts, True, unreviewed=without(unreviewed, seizures))
