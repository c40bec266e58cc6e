"""A user's own recordings, with seizures in one table or in the files' own annotations."""

import re
import unicodedata
from collections import defaultdict
from functools import cached_property
from pathlib import Path

from ictal.base.errors import IctalError, some, suggest
from ictal.base.files import POINTER_PROBLEM, is_pointer
from ictal.corpora.layouts.layout import Layout
from ictal.corpora.owners import Owners, find_owners
from ictal.formats.edf import patient_code
from ictal.formats.opening import is_signal_export
from ictal.labels.annotations import Labels
from ictal.labels.events_file import events_path
from ictal.labels.grids import WORKBOOKS, Grid, Row
from ictal.labels.seizure_table import SeizureTable, labels_from_rows, read_seizure_tables
from ictal.labels.unread import UnreadTable, as_unread_table, unread_sidecars
from ictal.labels.words import suggests_seizure
from ictal.recordings.recording import Recording

TABLE_SUFFIXES = (".csv", ".tsv", *WORKBOOKS)
_OLD_WORKBOOKS = (".xls", ".ods", ".numbers")
Rows = list[tuple[SeizureTable, Row]]


def _fold(name: str) -> str:
    """A name or a path, in one spelling."""
    return re.sub(r"^(\./)+", "", unicodedata.normalize("NFC", name).casefold().replace("\\", "/"))


def _tails(name: str) -> list[str]:
    """`a/b/c.edf` gives that, `b/c.edf` and `c.edf`."""
    parts = _fold(name).split("/")
    return ["/".join(parts[at:]) for at in range(len(parts))]


def _may_be_table(path: Path) -> bool:
    if path.suffix.lower() not in TABLE_SUFFIXES or path.name.endswith("_events.tsv"):
        return False
    return not is_signal_export(path)


class Own(Layout):
    """Any folder that is in no other layout."""

    name = "own recordings"

    def matches(self) -> bool:
        return True

    @cached_property
    def _by_name(self) -> dict[str, set[Path]]:
        """A row may name its file by path, name or stem."""
        by_name = defaultdict(set)
        for path in self.recording_files():
            for tail in _tails(self.name_of(path)):
                by_name[tail].add(path)
                by_name[tail.removesuffix(path.suffix.lower())].add(path)
        return dict(by_name)

    @cached_property
    def _table_files(self) -> dict[Path, tuple[list[SeizureTable], list[Grid]]]:
        """For each file that may list seizures: its tables of them, and its other sheets."""
        if self.options.table:
            paths = [Path(self.options.table).expanduser()]
        else:
            paths = [path for path in self.files if _may_be_table(path) and not is_pointer(path)]
        return {path: read_seizure_tables(path, self.options.use_detections) for path in paths}

    @cached_property
    def _tables(self) -> list[SeizureTable]:
        """Those of one file, which may have several sheets."""
        found = {path: tables for path, (tables, _) in self._table_files.items() if tables}
        if self.options.table and not found:
            raise IctalError(
                f"{self.options.table}: has no header row with the columns file and start, or holds ictal's own "
                "output. Add such a row."
            )
        if len(found) > 1:
            raise IctalError(
                f"{self.root}: several tables list seizures ({some(p.name for p in found)}). "
                "Name one with --data.table."
            )
        return next(iter(found.values()), [])

    @cached_property
    def _unread_tables(self) -> list[UnreadTable]:
        """Those that seem to list seizures, but are not understood."""
        unread = []
        for path, (tables, other_grids) in self._table_files.items():
            for grid in other_grids:
                table = as_unread_table(path, grid, self._by_name, is_label_file=bool(tables))
                if table:
                    unread.append(table)
                if table or self.is_folder:
                    where = f"{path}, sheet {grid.sheet!r}" if grid.sheet else path
                    self.problems.append(f"{where}: has no 'file' and 'start' columns, so it is not read as seizures")
        if not self.is_folder or self.options.table:
            return unread
        for path in self.files:
            if path.suffix.lower() in _OLD_WORKBOOKS:
                self.problems.append(f"{path}: is not read. If it lists seizures, save it as xlsx or CSV")
                if suggests_seizure(path.stem) or not self._tables:
                    unread.append(UnreadTable(path.name, frozenset()))
        return unread

    def _files_named(self, name: str, patient: str) -> set[Path]:
        """By the longest end of the path that fits any. A file of exactly this path wins."""
        for tail in (_fold(f"{patient}/{name}"), *_tails(name)):
            if tail in self._by_name:
                found = self._by_name[tail]
                exact = {path for path in found if _fold(self.name_of(path)) == _fold(name)}
                return exact or found
        return set()

    def _file_of(self, table: SeizureTable, row: Row) -> Path | None:
        """The recording that a row is about; None if it is not among those that are read."""
        name = table.file_of(row)
        found = sorted(self._files_named(name, table.patient_of(row)))
        if len(found) > 1:
            raise table.table.error(row, f"{name!r} fits {some(found)}. Add its folder.")
        if found:
            is_exact = _fold(self.name_of(found[0])) == _fold(name)
            # Where one file was asked for, the row may be for another of the same name in a subfolder.
            is_for_another = not self.is_folder and not is_exact and (self.root / name).is_file()
            return None if is_for_another else found[0]
        if self.is_folder:
            names = [self.name_of(path) for path in self.recording_files()]
            hint = suggest(name, names) if len(names) < 12 else "Correct or delete the row."
            error = table.table.error(row, f"there is no recording {name!r}. {hint}")
            if not self.options.skip_bad:
                raise error
            self.problems.append(str(error))
        return None

    @cached_property
    def _rows(self) -> dict[Path | None, Rows]:
        """The tables' rows, by the recording that they are about."""
        rows = defaultdict(list)
        for table in self._tables:
            self.problems += table.problems
            for row in table.table.rows:
                rows[self._file_of(table, row)].append((table, row))
        return rows

    @cached_property
    def _absent_tables(self) -> list[Path]:
        """They may list any recording's seizures."""
        if self.options.table:
            return []
        return [path for path in self.files if _may_be_table(path) and is_pointer(path)]

    def without_bad_labels(self) -> None:
        try:
            _ = self._rows
        except IctalError:
            self._rows = {}

    def check_labels(self) -> None:
        _ = self._rows, self._unread_tables
        self.problems += [f"{self.root}: {problem}" for problem in self._owners.problems]

    def _patients_in_table(self, path: Path) -> list[str]:
        """One spelling of each."""
        names = [table.patient_of(row) for table, row in self._rows.get(path, [])]
        return sorted({_fold(name): name for name in reversed(names) if name}.values())

    @cached_property
    def _owners(self) -> Owners:
        paths = {self.name_of(path): path for path in self.recording_files()}
        table = {name: own[0] for name, path in paths.items() if (own := self._patients_in_table(path))}
        codes = {name: code for name, path in paths.items() if (code := patient_code(path))}
        return find_owners(paths, table, codes, self.options.patients_from)

    def patient_of(self, path: Path) -> str | None:
        return self._owners.patients.get(self.name_of(path))

    def identified(self, path: Path) -> Recording:
        if len(names := self._patients_in_table(path)) > 1:
            table, row = self._rows[path][-1]
            raise table.table.error(row, f"{path.name} belongs to {some(names)}. Keep one.")
        recording = super().identified(path)
        recording.patient_origin = self._owners.origins.get(self.name_of(path), "")
        recording.patient_doubt = self._owners.doubt
        return recording

    @cached_property
    def _unread_files(self) -> dict[Path, list[Path]]:
        """By folder, the files that are neither recordings nor tables that were understood."""
        read = set(self.recording_files())
        for path, (_, other_grids) in self._table_files.items():
            if not other_grids:
                read.add(path)
        return {folder: [path for path in paths if path not in read] for folder, paths in self.by_folder.items()}

    def _doubts(self, path: Path, labels: Labels, is_in_table: bool) -> list[str]:
        """What was not read counts against a recording that it names, and against one that only seems seizure-free."""
        only_seems_free = not (labels.seizures or labels.is_explicit or is_in_table)
        doubts = []
        for table in self._unread_tables:
            if path in table.recordings or (only_seems_free and not table.recordings):
                doubts.append(
                    f"{table.where} may list its seizures; give that the columns file, start and end, or name the "
                    "right table with --data.table"
                )
        if only_seems_free:
            doubts += [f"{table.name} {POINTER_PROBLEM}" for table in self._absent_tables]
            neighbours = [other for other in self._unread_files.get(path.parent, []) if other != events_path(path)]
            doubts += unread_sidecars(path, neighbours, self.vocabulary)
        return doubts

    def label(self, recording: Recording, path: Path) -> None:
        rows = self._rows.get(path, [])
        if rows:
            recording.attributes = rows[0][0].attributes_of(rows[0][1])
            labels = labels_from_rows(rows, self.clock_of(recording), self.vocabulary)
            if not self.options.table:
                labels = self.with_own_seizures(labels, recording)
        else:
            labels = self.labels_of_file(recording, path)
        labels.doubts += self._doubts(path, labels, bool(rows))
        recording.take_labels(labels)
