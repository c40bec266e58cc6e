"""Finds the user's tables of seizures for a data set, and matches each row to a recording.

Tables come from the setting `data.table` and, for a folder in no known layout, from that folder and the two folders
above it. A row names its recording by any ending of the path, with or without the suffix. A table that is not
understood but may list seizures becomes a doubt about the recordings.
"""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path, PureWindowsPath

from ictal.data.fingerprints import content_id
from ictal.data.labels.annotations import combine_labels
from ictal.data.labels.seizure_table import SeizureTable, labels_from_rows, read_seizure_tables
from ictal.data.labels.unread import OLD_WORKBOOKS, TABLE_SUFFIXES, may_list_seizures
from ictal.data.patients import normalise_patient_id
from ictal.data.recording import Recording
from ictal.datasets.layout import CustomLayout, Layout, absolute_path
from ictal.io.formats import is_annotation_file, is_signal_export
from ictal.io.tables import CellGrid, Row
from ictal.utils.errors import IctalError, join_some, suggest_name
from ictal.utils.files import POINTER_PROBLEM, is_pointer

_LEVELS_ABOVE = 2  # tables are also looked for this many folders above the data
Rows = list[tuple[SeizureTable, Row]]


def _path_parts(path: object) -> tuple[str, ...]:
    """Split a path into parts that ignore letter case, Unicode form and the kind of slash."""
    text = unicodedata.normalize("NFC", str(path)).casefold().replace("\\", "/")
    return tuple(part for part in text.split("/") if part not in ("", "."))


def _may_be_table(path: Path) -> bool:
    if path.suffix.lower() not in TABLE_SUFFIXES or path.name.endswith("_events.tsv"):
        return False
    return not is_signal_export(path) and not is_annotation_file(path)


class LabelTables:
    """All tables of a data set, with their rows sorted by recording.

    `files` are the recordings' absolute paths, and `top` is the folder that holds them all. Tables that are found in
    the folders apply first, then the viewer's review tables among them, and last the tables of `data.table`.
    """

    def __init__(self, layouts: Sequence[Layout], files: Sequence[Path], top: Path) -> None:
        self.options = layouts[0].options
        self.top = top
        self.folders = list(dict.fromkeys([top, *(absolute_path(layout.root) for layout in layouts)]))
        self.is_folder = any(layout.is_folder for layout in layouts)
        self.files = files
        self.problems: list[str] = []
        self.rows: dict[Path, dict[Path, Rows]] = defaultdict(dict)  # by recording, then by table, in their order
        self.read: set[Path] = set()
        self.unread: dict[Path | None, list[str]] = defaultdict(list)  # doubts by recording, or None for all
        self._is_file = cache(Path.is_file)
        self._by_ending: dict[tuple[str, ...], set[Path]] = defaultdict(set)
        for file in files:
            for parts in (_path_parts(file), _path_parts(file.with_suffix(""))):
                for first in range(len(parts)):
                    self._by_ending[parts[first:]].add(file)

        self.given = [absolute_path(path) for path in self.options.tables]
        custom = [layout for layout in layouts if isinstance(layout, CustomLayout)]
        found = self._found_above(custom) | self._found_in(custom)
        for path in sorted(found, key=lambda path: found[path][0].is_review):
            self._assign_rows(path, found[path])
        for path in self.given:
            if not (tables := self._tables_in(path)):
                raise IctalError(
                    f"{path}: has no header row with the columns file and start, or holds ictal's own output. "
                    "Add such a row."
                )
            self._assign_rows(path, tables)

    def _doubt_sheet(self, path: Path, grid: CellGrid) -> None:
        """Add a doubt for a sheet that may list seizures: to the recordings that it names, or else to all."""
        where = f"{path.name}, sheet {grid.sheet!r}" if grid.sheet else path.name
        if self.is_folder:
            self.problems.append(f"{path.parent / where}: has no 'file' and 'start' columns, so it is not read")
        if may_list_seizures(path, grid):
            texts = {text for _, cells in grid.rows() for text in cells if not text.isdigit()}
            named: set[Path | None] = {file for text in texts for file in self._by_ending.get(_path_parts(text), ())}
            for file in named or {None}:
                self.unread[file].append(f"{where} may list its seizures; give that the columns file, start and end")

    def _tables_in(self, path: Path) -> list[SeizureTable]:
        """Read a file's tables of seizures, and report its other sheets."""
        tables, other_sheets = read_seizure_tables(path, self.options.use_detections)
        for grid in other_sheets:
            self._doubt_sheet(path, grid)
        if not other_sheets:
            self.read.add(path)
        return tables

    def _found_in(self, layouts: Sequence[Layout]) -> dict[Path, list[SeizureTable]]:
        """Read the tables among the files of `layouts`, by path."""
        found = {}
        for path in dict.fromkeys(absolute_path(path) for layout in layouts for path in layout.files):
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
        """Read the tables in the folders above `layouts`, keeping only rows that give the path of one of `files`."""
        found = {}
        files = set(self.files)
        for folder in {above for layout in layouts for above in absolute_path(layout.root).parents[:_LEVELS_ABOVE]}:
            for path in sorted(folder.glob("[!.~]*.*")):
                with suppress(IctalError, OSError):
                    tables = read_seizure_tables(path)[0] if path not in self.given and _may_be_table(path) else []
                    for table in tables:
                        table.rows = [row for row in table.rows if files & {*_candidate_paths(table, row, folder)}]
                    if any(table.rows for table in tables):
                        found[path] = tables
        return found

    def _matching_files(self, table: SeizureTable, row: Row, table_folder: Path) -> set[Path]:
        """Return the files whose path ends as the row's does. Of several, a file at exactly that path wins."""
        name = table.file_of(row)
        parts = _path_parts(name)
        endings = [_path_parts(f"{table.patient_of(row)}/{name}"), parts]
        if PureWindowsPath(name).root:  # an absolute path may be from another machine
            endings += [parts[first:] for first in range(1, len(parts))]
        matching = next((self._by_ending[ending] for ending in endings if ending in self._by_ending), set())
        for folder in (table_folder, *self.folders) if len(matching) > 1 else ():
            if exact := self._by_ending.get(_path_parts(folder / name), set()) & matching:
                return exact
        return matching

    def _file_of(self, table: SeizureTable, row: Row, table_folder: Path) -> Path | None:
        """Return the recording that a row is about, or None if that recording is not being read."""
        name = table.file_of(row)
        matching = self._matching_files(table, row, table_folder)
        if len(matching) > 1:
            raise table.error(row, f"{name!r} fits {join_some(sorted(matching))}. Add its folder.")
        around = [table_folder, self.top, *self.top.parents[:_LEVELS_ABOVE]]
        candidates = [path for folder in around for path in _candidate_paths(table, row, folder)]
        existing = [path for path in sorted(candidates, key=lambda path: -len(path.parts)) if self._is_file(path)]
        if matching:
            (file,) = matching
            n_shared = _n_shared_folders(file, table, row)
            fits_another_better = any(_n_shared_folders(path, table, row) > n_shared for path in existing)
            return None if fits_another_better else file
        if self.is_folder and not existing:
            few = [file.name for file in self.files[:12]]
            hint = suggest_name(name, few) if len(few) < 12 else "Correct or delete the row."
            error = table.error(row, f"there is no recording {name!r}. {hint}")
            if not self.options.skip_bad:
                raise error
            self.problems.append(str(error))
        return None

    def _assign_rows(self, path: Path, tables: Sequence[SeizureTable]) -> None:
        """File each row of the tables in `path` under its recording."""
        for table in tables:
            self.problems += table.problems
            for row in table.rows:
                if file := self._file_of(table, row, path.parent):
                    self.rows[file].setdefault(path, []).append((table, row))

    def patient_of(self, file: Path) -> str | None:
        """Return a recording's patient according to the last table that names one, or None."""
        for rows in reversed(self.rows.get(file, {}).values()):
            names = [table.patient_of(row) for table, row in rows]
            spellings = {normalise_patient_id(name): name for name in reversed(names) if name}
            if len(spellings) > 1:
                table, row = rows[-1]
                raise table.error(row, f"{file.name} belongs to {join_some(sorted(spellings.values()))}. Keep one.")
            if spellings:
                return next(iter(spellings.values()))
        return None

    def label(self, recording: Recording, recording_path: Path, layout: Layout) -> None:
        """Lay each table's rows over a recording's labels, and add a doubt for each related file that was not read."""
        file = absolute_path(recording_path)
        for path, rows in self.rows.get(file, {}).items():
            table, first_row = rows[0]
            attributes = table.attributes_of(first_row)
            reviewed_id = attributes.get("content") if table.is_review else None
            if reviewed_id and reviewed_id != content_id(recording):
                fix = "Give the table that was saved for it; or if it was only converted, delete the column content."
                raise table.error(first_row, f"{file.name} is not the recording that was reviewed. {fix}")
            recording.attributes |= attributes
            table_labels = labels_from_rows(rows, layout.time_reference(recording), layout.vocabulary)
            replaces = path in self.given or table.is_review
            combined = combine_labels(recording.labels, table_labels, replaces, path.name, recording.duration_s)
            recording.set_labels(combined)
        if not self.given:
            recording.labels.doubts += self.unread.get(file, [])
        recording.labels.seizure_free_doubts += [*self.unread.get(file, []), *self.unread.get(None, [])]
        for path in layout.unread_files.get(recording_path, []):
            if absolute_path(path) not in self.read:
                cause = POINTER_PROBLEM if is_pointer(path) else "may list its seizures, in a form that is not read"
                recording.labels.seizure_free_doubts.append(f"{path.name} {cause}")


def _candidate_paths(table: SeizureTable, row: Row, folder: Path) -> list[Path]:
    """Return where a row's file could lie below `folder`. A path from another machine may start elsewhere."""
    path = PureWindowsPath(table.file_of(row))
    if path.root:
        return [folder.joinpath(*path.parts[first:]) for first in range(1, len(path.parts))]
    return [folder.joinpath(table.patient_of(row), *path.parts), folder.joinpath(*path.parts)]


def _n_shared_folders(file: Path, table: SeizureTable, row: Row) -> int:
    """Count how many of a file's innermost folders a row names, as its patient or in its path."""
    named = _path_parts(f"{table.patient_of(row)}/{table.file_of(row)}")[:-1]
    pairs = zip(reversed(_path_parts(file)[:-1]), reversed(named), strict=False)
    return next((index for index, (actual, written) in enumerate(pairs) if actual != written), len(named))
