"""The user's tables: which there are, and which recording each of their rows is about."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path, PureWindowsPath

from ictal.core.errors import IctalError, some, suggest
from ictal.core.files import POINTER_PROBLEM, is_pointer
from ictal.data.annotations import add_up
from ictal.data.copies import content_id
from ictal.data.layout import Layout, Own, absolute
from ictal.data.opening import is_note_file, is_signal_export
from ictal.data.people import normal_form
from ictal.data.recording import Recording
from ictal.data.seizure_table import SeizureTable, labels_from_rows, read_seizure_tables
from ictal.data.tables import Grid, Row
from ictal.data.unread import OLD_WORKBOOKS, TABLE_SUFFIXES, may_list_seizures

_LEVELS_ABOVE = 2  # at which a folder's table is still found from a part of that folder
Rows = list[tuple[SeizureTable, Row]]


def _parts(path: object) -> tuple[str, ...]:
    """In one spelling."""
    text = unicodedata.normalize("NFC", str(path)).casefold().replace("\\", "/")
    return tuple(part for part in text.split("/") if part not in ("", "."))


def _may_be_table(path: Path) -> bool:
    if path.suffix.lower() not in TABLE_SUFFIXES or path.name.endswith("_events.tsv"):
        return False
    return not is_signal_export(path) and not is_note_file(path)


class Tables:
    """Those of a user's own folders, then those of `data.table`. `files` are absolute, and `top` holds them all."""

    def __init__(self, layouts: Sequence[Layout], files: Sequence[Path], top: Path) -> None:
        self.options = layouts[0].options
        self.folders = list(dict.fromkeys([top, *(absolute(layout.root) for layout in layouts)]))
        self.is_folder = any(layout.is_folder for layout in layouts)
        self.files = files
        self.problems: list[str] = []
        self.rows: dict[Path, dict[Path, Rows]] = defaultdict(dict)  # by recording, then by table, in their order
        self.read: set[Path] = set()
        self.unread: dict[Path | None, list[str]] = defaultdict(list)  # doubts by recording; under None, about all
        self._is_file = cache(Path.is_file)
        self._by_ending: dict[tuple[str, ...], set[Path]] = defaultdict(set)
        for file in files:
            for parts in (_parts(file), _parts(file.with_suffix(""))):
                for first in range(len(parts)):
                    self._by_ending[parts[first:]].add(file)

        self.given = [absolute(path) for path in self.options.tables]
        own = [layout for layout in layouts if isinstance(layout, Own)]
        found = self._found_above(own) | self._found_in(own)
        for path in sorted(found, key=lambda path: found[path][0].is_review):
            self._take(path, found[path])
        for path in self.given:
            if not (tables := self._tables_in(path)):
                raise IctalError(
                    f"{path}: has no header row with the columns file and start, or holds ictal's own output. "
                    "Add such a row."
                )
            self._take(path, tables)

    def _doubt_sheet(self, path: Path, grid: Grid) -> None:
        """One that is not understood counts against the recordings that it names, or else against all."""
        where = f"{path.name}, sheet {grid.sheet!r}" if grid.sheet else path.name
        if self.is_folder:
            self.problems.append(f"{path.parent / where}: has no 'file' and 'start' columns, so it is not read")
        if may_list_seizures(path, grid):
            texts = {text for _, cells in grid.rows() for text in cells if not text.isdigit()}
            named: set[Path | None] = {file for text in texts for file in self._by_ending.get(_parts(text), ())}
            for file in named or {None}:
                self.unread[file].append(f"{where} may list its seizures; give that the columns file, start and end")

    def _tables_in(self, path: Path) -> list[SeizureTable]:
        tables, other_sheets = read_seizure_tables(path, self.options.use_detections)
        for grid in other_sheets:
            self._doubt_sheet(path, grid)
        if not other_sheets:
            self.read.add(path)
        return tables

    def _found_in(self, layouts: Sequence[Layout]) -> dict[Path, list[SeizureTable]]:
        found = {}
        for path in dict.fromkeys(absolute(path) for layout in layouts for path in layout.files):
            if path.suffix.lower() in OLD_WORKBOOKS:
                self.problems.append(f"{path}: is not read. If it lists seizures, save it as xlsx or CSV")
                self.unread[None].append(f"{path.name} may list its seizures; save that as xlsx or CSV")
            elif path in self.given or not _may_be_table(path):
                continue
            elif is_pointer(path):
                self.unread[None].append(f"{path.name} {POINTER_PROBLEM}")
            elif tables := self._tables_in(path):
                found[path] = tables
        return found

    def _found_above(self, layouts: Sequence[Layout]) -> dict[Path, list[SeizureTable]]:
        """They may be about anything, so only the rows that give the path of one of our files are kept."""
        found = {}
        ours = set(self.files)
        for folder in {above for layout in layouts for above in absolute(layout.root).parents[:_LEVELS_ABOVE]}:
            for path in sorted(folder.glob("[!.~]*.*")):
                with suppress(IctalError, OSError):
                    tables = read_seizure_tables(path)[0] if path not in self.given and _may_be_table(path) else []
                    for own in tables:
                        own.table.rows = [row for row in own.table.rows if ours & {*_places(own, row, folder)}]
                    if any(own.table.rows for own in tables):
                        found[path] = tables
        return found

    def _fitting(self, table: SeizureTable, row: Row, home: Path) -> set[Path]:
        """The files whose path ends as the row's does. One that has just this path, from some folder, wins."""
        name = table.file_of(row)
        parts = _parts(name)
        endings = [_parts(f"{table.patient_of(row)}/{name}"), parts]
        if PureWindowsPath(name).root:  # it may be from another machine
            endings += [parts[first:] for first in range(1, len(parts))]
        fitting = next((self._by_ending[own] for own in endings if own in self._by_ending), set())
        for folder in (home, *self.folders) if len(fitting) > 1 else ():
            if exact := self._by_ending.get(_parts(folder / name), set()) & fitting:
                return exact
        return fitting

    def _file_of(self, table: SeizureTable, row: Row, home: Path) -> Path | None:
        """The recording that a row is about; None if it is not among those that are read."""
        name = table.file_of(row)
        fitting = self._fitting(table, row, home)
        if len(fitting) > 1:
            raise table.table.error(row, f"{name!r} fits {some(sorted(fitting))}. Add its folder.")
        around = [folder for top in self.folders[:1] for folder in (home, top, *top.parents[:_LEVELS_ABOVE])]
        places = [place for folder in around for place in _places(table, row, folder)]
        existing = [place for place in sorted(places, key=lambda own: -len(own.parts)) if self._is_file(place)]
        if fitting:
            (file,) = fitting
            is_anothers = any(_shared(place, table, row) > _shared(file, table, row) for place in existing)
            return None if is_anothers else file
        if self.is_folder and not existing:
            few = [file.name for file in self.files[:12]]
            hint = suggest(name, few) if len(few) < 12 else "Correct or delete the row."
            error = table.table.error(row, f"there is no recording {name!r}. {hint}")
            if not self.options.skip_bad:
                raise error
            self.problems.append(str(error))
        return None

    def _take(self, path: Path, tables: Sequence[SeizureTable]) -> None:
        for table in tables:
            self.problems += table.problems
            for row in table.table.rows:
                if file := self._file_of(table, row, path.parent):
                    self.rows[file].setdefault(path, []).append((table, row))

    def patient_of(self, file: Path) -> str | None:
        """By the last table that names one."""
        for rows in reversed(self.rows.get(file, {}).values()):
            names = [table.patient_of(row) for table, row in rows]
            spellings = {normal_form(name): name for name in reversed(names) if name}
            if len(spellings) > 1:
                table, row = rows[-1]
                raise table.table.error(row, f"{file.name} belongs to {some(sorted(spellings.values()))}. Keep one.")
            if spellings:
                return next(iter(spellings.values()))
        return None

    def label(self, recording: Recording, given: Path, layout: Layout) -> None:
        """Lay each table's rows over the labels that the recording has, and note what was not read."""
        file = absolute(given)
        for path, rows in self.rows.get(file, {}).items():
            table, first_row = rows[0]
            reviewed = table.attributes_of(first_row).get("content") if table.is_review else None
            if reviewed and reviewed != content_id(recording):
                fix = "Give the table that was saved for it; or if it was only converted, delete the column content."
                raise table.table.error(first_row, f"{file.name} is not the recording that was reviewed. {fix}")
            recording.attributes |= {key: text for key, text in table.attributes_of(first_row).items() if text}
            later = labels_from_rows(rows, layout.clock_of(recording), layout.vocabulary)
            replaces = path in self.given or table.is_review
            recording.take_labels(add_up(recording.labels, later, replaces, path.name, recording.duration_s))
        if not self.given:
            recording.labels.doubts += self.unread.get(file, [])
        recording.labels.reservations += [*self.unread.get(file, []), *self.unread.get(None, [])]
        for path in layout.unread_files.get(given, []):
            if absolute(path) not in self.read:
                cause = POINTER_PROBLEM if is_pointer(path) else "may list its seizures, in a form that is not read"
                recording.labels.reservations.append(f"{path.name} {cause}")


def _places(table: SeizureTable, row: Row, folder: Path) -> list[Path]:
    """Where the row's file would lie, seen from `folder`. A path from another machine may have lost its beginning."""
    path = PureWindowsPath(table.file_of(row))
    if path.root:
        return [folder.joinpath(*path.parts[first:]) for first in range(1, len(path.parts))]
    return [folder.joinpath(table.patient_of(row), *path.parts), folder.joinpath(*path.parts)]


def _shared(file: Path, table: SeizureTable, row: Row) -> int:
    """How many of its last folders a row names, as its patient or in its path."""
    named = _parts(f"{table.patient_of(row)}/{table.file_of(row)}")[:-1]
    pairs = zip(reversed(_parts(file)[:-1]), reversed(named), strict=False)
    return next((at for at, (ours, theirs) in enumerate(pairs) if ours != theirs), len(named))
