"""Finds the user's tables of seizures for a data set, and matches each row to a recording.

Tables come from the setting `data.table` and, for a folder that is no known corpus, from that folder and the folders
above it, so that a subfolder gets the labels that it has as part of the whole. A row names its recording by any ending
of the path, with or without the suffix. A file that is not understood keeps the recordings that it names from being
seizure-free.
"""

import math
import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from functools import cache, cached_property
from itertools import filterfalse
from pathlib import Path, PureWindowsPath

from ictal.data.fingerprints import content_id
from ictal.data.labels import seizure_table, unread
from ictal.data.labels.annotations import Labels, combine_labels, subtract_spans, suggests_seizure
from ictal.data.labels.events_tsv import events_path
from ictal.data.labels.seizure_table import DEMOGRAPHICS, SeizureTable
from ictal.data.patients import MAX_BIDS_DEPTH, normalise_patient_id
from ictal.data.recording import Recording
from ictal.datasets.layout import Layout, absolute_path, is_recording, list_files, walk_files
from ictal.io.formats import is_annotation_file, is_signal_export
from ictal.io.source import Event
from ictal.io.tables import CellGrid, Row, heading_key
from ictal.utils.errors import IctalError, join_some, suggest_name
from ictal.utils.files import POINTER_PROBLEM, index_by_ending, is_pointer, path_parts

_MAX_FILES_BESIDE = 2000  # a folder beside the data with more files than this is not searched
_ROUNDING_S = 0.01
_LEVELS_ABOVE = 2  # a row's file is looked for this many folders above the data
_NOT_READ = "may list its seizures, in a form that is not read; if it has none, give it a row without times in a table"
Rows = list[tuple[SeizureTable, Row]]


class TablesDisagreeError(IctalError):
    """Two tables contradict each other, and the user has not said which one counts."""


def _may_be_table(path: Path) -> bool:
    if path.suffix.lower() not in unread.TABLE_SUFFIXES or path.name.endswith("_events.tsv"):
        return False
    return not is_signal_export(path) and not is_annotation_file(path)


def _label_files_at(path: Path) -> list[Path]:
    """Return a file itself, or all files of a folder that holds no recording and is no result of ictal's.

    The search ends at the first recording, or after `_MAX_FILES_BESIDE` files, so a large tree costs little.
    """
    if not path.is_dir() or is_recording(path):
        return [path]
    files: list[Path] = []
    for file in walk_files(path):
        if is_recording(file) or len(files) == _MAX_FILES_BESIDE:
            return []
        files.append(file)
    is_result = any(path / name in files for name in ("data.json", "comparison.json"))
    return [] if is_result else sorted(file for file in files if not file.is_fifo())


def _files_near(layout: Layout, files_at: Callable[[Path], list[Path]]) -> dict[Path, Path | None]:
    """Map each file above a layout to the folder that it speaks for, and each of the layout's own files to None.

    Folders that hold anybody's files, as the home folder does, speak for no data set, and nor do those above them.
    """
    root = absolute_path(layout.root)
    home = Path(os.path.expanduser("~"))  # noqa: PTH111, as a user may have no home
    temporary = Path(os.getenv("TEMP", "/tmp"))
    shared = {home, *home.parents, temporary, *temporary.parents, Path("/tmp")}
    files: dict[Path, Path | None] = {}
    for folder in filterfalse(shared.__contains__, [root, *root.parents[:MAX_BIDS_DEPTH]]):
        for path in sorted(folder.glob("[!.~]*")):
            with suppress(IctalError, OSError):
                files |= dict.fromkeys(files_at(path), folder)
    return files | dict.fromkeys(map(absolute_path, layout.files))


def _refuse_disagreement(recording: Recording, one: tuple[object, Labels], other: tuple[object, Labels]) -> None:
    """Refuse two named sets of labels if only one has a seizure in time that both have reviewed."""
    outside = [Event(-math.inf, 0), Event(recording.duration_s, math.inf)]
    for (name, labels), (other_name, other_labels) in ((one, other), (other, one)):
        agreed = [*outside, *other_labels.unreviewed, *(other_labels.seizures or [])]
        for start_s, end_s, _ in subtract_spans(labels.seizures or [], agreed) if other_labels.is_known else []:
            if end_s - start_s > _ROUNDING_S:
                raise TablesDisagreeError(
                    f"{recording.name} has a seizure at {start_s:g}-{end_s:g} s in {name}, but not in {other_name}. "
                    "Name the table that is right with --data.table, or remove the wrong one."
                )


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
        self.suffixes = {file.suffix.lower() for file in files}
        self.problems: list[str] = []
        self.rows: dict[Path, dict[Path, Rows]] = defaultdict(dict)  # by recording, then by table, in their order
        self.read: set[Path] = set()
        self.doubts: dict[Path, list[str]] = defaultdict(list)  # by recording, whatever other labels it has
        self.seizure_free_doubts: list[str] = []  # about all recordings
        self._is_file = cache(Path.is_file)
        self._by_ending = cache(self._index_by_ending)
        files_at = cache(_label_files_at)
        self._near = {layout: _files_near(layout, files_at) for layout in layouts if layout.heeds_unread_files}

        self.given = [absolute_path(path) for path in self.options.tables]
        found = {
            path: near[path] for layout, near in self._near.items() for path in near if layout.may_be_users_table(path)
        }
        for path, whole in found.items():
            with suppress(IctalError, OSError) if whole else nullcontext():
                self._read_if_table(path, whole)
        for path in self.given:
            if not self._read_tables(path, None):
                raise IctalError(
                    f"{path}: has no header row with a column of these recordings' names, and a column start or "
                    "patient; or it holds ictal's own output. Add such a row."
                )

    def _index_by_ending(self, whole: Path | None) -> dict[tuple[str, ...], set[Path]]:
        """Index `files`, and any other recordings below the folder `whole`, by every ending of their paths."""
        others = [path for path in list_files(whole) if path.suffix.lower() in self.suffixes] if whole else []
        return index_by_ending({file: file for file in [*self.files, *others]})

    def _doubt_sheet(self, path: Path, grid: CellGrid, is_reported: bool) -> None:
        """Report a sheet that is not understood, and add the doubts that it casts if it holds times."""
        where = f"{path}, sheet {grid.sheet!r}" if grid.sheet else str(path)
        doubt = f"{where} may list its seizures; give that the columns file, start and end"
        header = seizure_table.header_of(grid)
        if is_reported:
            headings = join_some(map(repr, header), 12)
            self.problems.append(f"{where}: has no 'file' or no 'start' column, so it is not read: {headings}")
        if seizure_table.has_starts(header):
            self.seizure_free_doubts.append(doubt)
        cells = [text for _, row in grid.head for text in row]
        has_times = any(map(seizure_table.LOOKS_LIKE_TIME.fullmatch, cells))
        is_about_seizures = any(map(suggests_seizure, [path.stem, grid.sheet, *cells]))
        if has_times and is_about_seizures and DEMOGRAPHICS.isdisjoint(map(heading_key, header)):
            for text in {text for _, row in grid.rows() for text in row if not text.isdigit()}:
                for file in self._by_ending(None).get(path_parts(text), ()):
                    self.doubts[file].append(doubt)  # its seizures from other sources may not be all

    def _read_if_table(self, path: Path, whole: Path | None) -> None:
        """Read a file that was found in the data's folder, or in the folder `whole` above it."""
        if path.suffix.lower() in unread.OLD_WORKBOOKS and not whole:
            self.problems.append(f"{path}: is not read. If it lists seizures, save it as xlsx or CSV")
            self.seizure_free_doubts.append(f"{path.name} may list its seizures; save that as xlsx or CSV")
        elif path not in self.given and _may_be_table(path):
            if is_pointer(path):
                self.seizure_free_doubts.append(f"{path.name} {POINTER_PROBLEM}")
            else:
                self._read_tables(path, whole)

    def _read_tables(self, path: Path, whole: Path | None) -> bool:
        """File each row of the tables in `path` under its recording, and return whether there is any table."""
        around = whole or (None if self.is_folder or path in self.given else path.parent)

        def names_recording(text: str) -> bool:
            return Path(text).suffix.lower() in self.suffixes or path_parts(text)[-1:] in self._by_ending(around)

        tables, other_sheets = seizure_table.read_seizure_tables(path, names_recording, self.options.use_detections)
        for grid in other_sheets:
            is_read_in_part = any(table.headings == seizure_table.header_of(grid) for table in tables)
            self._doubt_sheet(path, grid, self.is_folder and not whole and not is_read_in_part)
        rows = [(table, row) for table in tables for row in table.rows if table.file_of(row)]
        files = [self._file_of(table, row, path.parent, whole) for table, row in rows]
        for file, entry in zip(files, rows, strict=True):
            if file:
                self.rows[file].setdefault(path, []).append(entry)
        ignored = dict.fromkeys(heading for table in tables for heading in table.ignored_headings)
        if ignored and not set(files).isdisjoint(self.files):
            self.problems.append(f"{path}: these columns give no labels: {join_some(map(repr, ignored), 20)}")
        if not other_sheets:
            self.read.add(path)
        return bool(tables)

    def _file_of(self, table: SeizureTable, row: Row, table_folder: Path, whole: Path | None) -> Path | None:
        """Return the recording that a row is about, or None if there is none among `files` or below `whole`."""
        name = table.file_of(row)
        if whole and table.is_review:  # ictal saves these in the working folder, so only an exact path counts
            return whole / name
        written = PureWindowsPath(name)
        endings = [Path(table.patient_of(row), *written.parts), Path(*written.parts)]  # the most specific first
        if written.root:  # an absolute path may be from another machine
            endings = [Path(*written.parts[first:]) for first in range(1, len(written.parts))]
        index = self._by_ending(whole)
        folders = [whole] if whole else [table_folder, *self.folders]
        for ending in endings:
            matching = index.get(path_parts(ending), set())
            for folder in folders if len(matching) > 1 else ():  # of several, a file at exactly that path wins
                matching = matching & index.get(path_parts(folder / ending), set()) or matching
            if len(matching) > 1:
                raise table.error(row, f"{name!r} fits {join_some(sorted(matching))}. Add its folder.")
            if matching:
                return min(matching)
            if any(self._is_file(folder / ending) for folder in (*folders, *self.top.parents[:_LEVELS_ABOVE])):
                return None  # the row is about a file that is not being read
        if self.is_folder and not whole:
            few = [file.name for file in self.files[:12]]
            hint = suggest_name(name, few) if len(few) < 12 else "Correct or delete the row."
            error = table.error(row, f"there is no recording {name!r}. {hint}")
            if table.seizure_columns and not self.options.skip_bad:
                raise error
            self.problems.append(str(error))
        return None

    def patient_of(self, file: Path) -> str | None:
        """Return a recording's patient according to the last of `data.table` that names one, or else to any table."""
        by_table = self.rows.get(file, {})
        found = [entry for path, rows in by_table.items() if path not in self.given for entry in rows]
        for rows in [*(by_table.get(path, []) for path in reversed(self.given)), found]:
            names = [table.patient_of(row) for table, row in reversed(rows)]
            spellings = {normalise_patient_id(name): name for name in names if name}
            if len(spellings) > 1:
                table, row = rows[-1]
                raise table.error(row, f"{file.name} belongs to {join_some(sorted(spellings.values()))}. Keep one.")
            if spellings:
                return next(iter(spellings.values()))
        return None

    @cached_property
    def _named_by_unread(self) -> dict[Path, list[Path]]:
        """Each recording's unread files, in or above its data set, that name it or are named after it."""
        near = {path: whole for files in self._near.values() for path, whole in files.items()}
        taken = {*self.read, *self.files, *map(events_path, near)}
        others = [path for path in near if path not in taken and unread.may_hold_annotations(path)]
        recordings = {path for path in near.keys() - others if path.suffix.lower() in self.suffixes}
        named = unread.find_related(recordings, others, self.options.seizure_free)
        # A file above may mean `P1_night.edf`, which is not being read, rather than `P1.edf`.
        related = sorted({path for file in self.files for path in named[file]})
        for whole in set(map(near.get, related)):
            recordings.update(*self._by_ending(whole).values())
        return unread.find_related(recordings, related, self.options.seizure_free)

    def label(self, recording: Recording, recording_path: Path, layout: Layout) -> None:
        """Lay each table's rows over a recording's labels, and add a doubt for each related file that was not read."""
        file = absolute_path(recording_path)
        by_table = self.rows.get(file, {})
        is_settled = any(table.seizure_columns for path in self.given for table, _ in by_table.get(path, []))
        of_layout = ("its notes or its events file", recording.labels)
        earlier: list[tuple[object, Labels]] = []
        for path in sorted(by_table, key=lambda path: path in self.given or by_table[path][0][0].is_review):
            table, first_row = by_table[path][0]
            attributes = table.attributes_of(first_row)
            reviewed_id = attributes.get("content") if table.is_review else None
            if reviewed_id and reviewed_id != content_id(recording):
                fix = "Give the table that was saved for it; or if it was only converted, delete the column content."
                raise table.error(first_row, f"{file.name} is not the recording that was reviewed. {fix}")
            recording.attributes |= attributes
            if not (rows := [(table, row) for table, row in by_table[path] if table.seizure_columns]):
                continue
            labels = seizure_table.labels_from_rows(rows, layout.time_reference(recording), layout.vocabulary)
            if not is_settled:  # a table that ictal wrote may be a stale copy of any other labels
                for other in [*earlier, of_layout] if table.is_review else earlier:
                    _refuse_disagreement(recording, (path, labels), other)
                labels.doubts += [doubt for _, other_labels in earlier for doubt in other_labels.doubts]
                earlier.append((path, labels))
            combined = combine_labels(recording.labels, labels, path in self.given, path.name, recording.duration_s)
            recording.set_labels(combined)
        if not self.given:
            recording.labels.doubts += self.doubts[file]

        may_be_seizure_free = self.options.seizure_free or recording.labels.seizures == []
        if layout in self._near and may_be_seizure_free and not recording.labels.is_explicit:
            doubts = recording.labels.seizure_free_doubts
            doubts += [*self.doubts[file], *self.seizure_free_doubts]
            its_parts = set(map(absolute_path, recording.source.files))
            for path in self._named_by_unread.get(file, []):
                is_its_markers = path.suffix.lower() == unread.MARKERS_READ_WITH.get(file.suffix.lower())
                if not (is_its_markers or path in its_parts or path in layout.used_annotations):
                    doubts.append(f"{path.name} {POINTER_PROBLEM if is_pointer(path) else _NOT_READ}")
