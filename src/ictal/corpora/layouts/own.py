"""A user's own recordings, with seizures in one table or in the files' own annotations."""

import re
import unicodedata
from collections import defaultdict
from functools import cached_property
from pathlib import Path

from ictal.base.errors import IctalError, some, suggest
from ictal.corpora.layouts.layout import Layout
from ictal.formats.opening import is_signal_export
from ictal.labels.annotations import Labels
from ictal.labels.events_file import events_path
from ictal.labels.grids import WORKBOOKS, Grid, Row
from ictal.labels.leftovers import Leftover, leftover_in, unread_sidecars
from ictal.labels.seizure_table import SeizureTable, labels_from_rows, read_seizure_tables
from ictal.labels.words import suggests_seizure
from ictal.recordings.recording import Recording

TABLE_SUFFIXES = (".csv", ".tsv", *WORKBOOKS)
_OLD_WORKBOOKS = (".xls", ".ods", ".numbers")
Rows = list[tuple[SeizureTable, Row]]


def _fold(name: str) -> str:
    return re.sub(r"^(\./)+", "", unicodedata.normalize("NFC", name).casefold().replace("\\", "/"))


def _tails(name: str) -> list[str]:
    parts = _fold(name).split("/")
    return ["/".join(parts[at:]) for at in range(len(parts))]


class Own(Layout):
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
        paths = [
            path
            for path in self.files
            if path.suffix.lower() in TABLE_SUFFIXES
            and not path.name.endswith("_events.tsv")
            and not is_signal_export(path)
        ]
        paths = [Path(self.options.table).expanduser()] if self.options.table else paths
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
    def _leftovers(self) -> list[Leftover]:
        leftovers = []
        for path, (tables, others) in self._table_files.items():
            for grid in others:
                where = f"{path}, sheet {grid.sheet!r}" if grid.sheet else path
                leftovers.append(leftover_in(path, grid, self._by_name, is_label_file=bool(tables)))
                if self.is_folder or leftovers[-1]:
                    self.problems.append(f"{where}: has no 'file' and 'start' columns, so it is not read as seizures")
        for path in self.files if self.is_folder and not self.options.table else ():
            if path.suffix.lower() in _OLD_WORKBOOKS:
                self.problems.append(f"{path}: is not read. If it lists seizures, save it as xlsx or CSV")
                leftovers.append(
                    Leftover(path.name, frozenset()) if suggests_seizure(path.stem) or not self._tables else None
                )
        return [leftover for leftover in leftovers if leftover]

    def _file_of(self, table: SeizureTable, row: Row) -> Path | None:
        name = table.file_of(row)
        tails = [_fold(f"{table.patient_of(row)}/{name}"), *_tails(name)]
        found = next((self._by_name[tail] for tail in tails if tail in self._by_name), set())
        found = {path for path in found if _fold(self.name_of(path)) == _fold(name)} or found
        if len(found) > 1:
            raise table.table.error(row, f"{name!r} fits {some(sorted(found))}. Add its folder.")
        if not self.is_folder:  # the row may be for a file of the same name in a subfolder
            return next(
                (p for p in found if _fold(self.name_of(p)) == _fold(name) or not (self.root / name).is_file()), None
            )
        if not found:
            names = [self.name_of(path) for path in self.recording_files()]
            hint = suggest(name, names) if len(names) < 12 else "Correct or delete the row."
            error = table.table.error(row, f"there is no recording {name!r}. {hint}")
            if not self.options.skip_bad:
                raise error
            self.problems.append(str(error))
        return next(iter(found), None)

    @cached_property
    def _rows(self) -> dict[Path | None, Rows]:
        rows = defaultdict(list)
        for table in self._tables:
            self.problems += table.problems
            for row in table.table.rows:
                rows[self._file_of(table, row)].append((table, row))
        return rows

    @cached_property
    def _patients(self) -> dict[str, str]:
        """`P01` and `p01` are one patient: split in two, they would leak across folds."""
        names = [table.patient_of(row) for table in self._tables for row in table.table.rows]
        return {_fold(name): name for name in reversed(names) if name}

    def check_labels(self) -> None:
        _ = self._rows, self._leftovers

    def _patient(self, recording: Recording, path: Path, rows: Rows) -> str | None:
        named = {self._patients[_fold(name)] for table, row in rows if (name := table.patient_of(row))}
        if len(named) > 1:
            raise rows[-1][0].table.error(rows[-1][1], f"{path.name} belongs to {some(sorted(named))}. Keep one.")
        subject, folders = re.match(r"sub-([^_.]+)", path.name), recording.name.split("/")[:-1]
        return (
            named.pop()
            if named
            else subject[1]
            if subject
            else folders[0]
            if folders
            else recording.source.patient_code
        )

    @cached_property
    def _unread(self) -> dict[Path, list[Path]]:
        """By folder, the files that are neither recordings nor tables that were understood."""
        read = {*self.recording_files(), *(path for path, (_, others) in self._table_files.items() if not others)}
        return {folder: [path for path in paths if path not in read] for folder, paths in self.by_folder.items()}

    def _doubts(self, path: Path, labels: Labels, is_in_table: bool) -> list[str]:
        """What was not read counts against a recording that it names, and against one that only seems seizure-free."""
        is_open = not (labels.seizures or labels.is_explicit or is_in_table)
        doubts = [
            f"{leftover.where} may list its seizures; give that the columns file, start and end, or name the right "
            "table with --data.table"
            for leftover in self._leftovers
            if path in leftover.recordings or (is_open and not leftover.recordings)
        ]
        unread = self._unread.get(path.parent, []) if is_open else []
        return [
            *doubts,
            *unread_sidecars(path, [other for other in unread if other != events_path(path)], self.vocabulary),
        ]

    def label(self, recording: Recording, path: Path) -> None:
        rows = self._rows.get(path, [])
        recording.patient = self._patient(recording, path, rows)
        if rows:
            recording.attributes = rows[0][0].attributes_of(rows[0][1])
            labels = labels_from_rows(rows, self.clock_of(recording), self.vocabulary)
            labels = labels if self.options.table else self.with_own_seizures(labels, recording)
        else:
            labels = self.labels_of_file(recording, path)
        labels.doubts += self._doubts(path, labels, bool(rows))
        recording.take_labels(labels)
