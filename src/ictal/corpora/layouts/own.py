"""A user's own recordings, with seizures in one table or in the files' own annotations."""

import re
import unicodedata
from collections import defaultdict
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from ictal.base.errors import IctalError, some, suggest
from ictal.corpora.layouts.layout import Layout
from ictal.labels.seizure_table import Rows, read_seizure_table, row_events
from ictal.labels.tables import NoHeaderError, Table
from ictal.recordings.recording import Recording

_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm")


def _fold(name: str) -> str:
    return re.sub(r"^(\./)+", "", unicodedata.normalize("NFC", name).casefold().replace("\\", "/"))


class Own(Layout):
    name = "own recordings"

    def matches(self) -> bool:
        return True

    @cached_property
    def table(self) -> Table | None:
        if self.options.table:
            return read_seizure_table(Path(self.options.table))
        tables = []
        for path in self.files:
            if path.suffix.lower() in _TABLE_SUFFIXES and not path.name.endswith("_events.tsv"):
                with suppress(NoHeaderError):
                    table = read_seizure_table(path)
                    # Scores and predictions that ictal wrote have the same columns, but are not labels.
                    tables += [] if "score" in table.columns else [table]
                    continue
                self.problems.append(f"{path}: has no 'file' and 'start' columns, so it is not read as seizures")
        if len(tables) > 1:
            raise IctalError(
                f"{self.root}: several tables list seizures ({some(t.path.name for t in tables)}). "
                "Name one with --data.table."
            )
        return tables[0] if tables else None

    @cached_property
    def _rows(self) -> dict[Path, Rows]:
        """The table's rows for each file. A row names its file by path, name or stem."""
        by_name: dict[str, set[Path]] = defaultdict(set)
        for path in self.recording_files():
            parts = _fold(self.name_of(path)).split("/")
            for tail in ("/".join(parts[at:]) for at in range(len(parts))):
                by_name[tail].add(path)
                by_name[tail.removesuffix(path.suffix.lower())].add(path)
        rows: dict[Path, Rows] = defaultdict(list)
        for line, row in self.table.rows if self.table else []:
            assert self.table
            parts = _fold(row["file"]).split("/")
            tails = ["/".join(parts[at:]) for at in range(len(parts))]
            tails = [_fold(f"{row.get('patient', '')}/{row['file']}"), *tails]
            found = next((by_name[tail] for tail in tails if tail in by_name), set())
            exact = {path for path in found if _fold(self.name_of(path)) == _fold(row["file"])}
            found = exact or found
            if len(found) > 1:
                raise self.table.error(line, f"{row['file']!r} fits {some(sorted(found))}. Add its folder.")
            if not found and self.is_folder:
                names = [self.name_of(path) for path in self.recording_files()]
                hint = suggest(row["file"], names) if len(names) < 12 else "Correct or delete the row."
                message = self.table.error(line, f"there is no recording {row['file']!r}. {hint}")
                if not self.options.skip_bad:
                    raise message
                self.problems.append(str(message))
            for path in found:
                rows[path].append((line, row))
        return rows

    def check_labels(self) -> None:
        _ = self._rows

    def read(self, path: Path) -> Recording:
        recording = self.open(path)
        folders = recording.name.split("/")[:-1]
        subject = re.match(r"sub-([^_.]+)", path.name)
        recording.patient = subject[1] if subject else folders[0] if folders else recording.source.patient_code
        rows = self._rows.get(path)
        if self.table and rows:
            patients = {self._patients[_fold(row["patient"])] for _, row in rows if row.get("patient")}
            if len(patients) > 1:
                raise self.table.error(rows[-1][0], f"{path.name} belongs to {some(sorted(patients))}. Keep one.")
            recording.patient = patients.pop() if patients else recording.patient
            recording.attributes = dict(rows[0][1])
            recording.seizures = []
            self.label(recording, row_events(self.table, rows, recording, self.options.clock))
        else:
            self.label_from_files(recording, path)
        return recording

    @cached_property
    def _patients(self) -> dict[str, str]:
        """`P01` and `p01` are one patient: split in two, they would leak across folds."""
        rows = reversed(self.table.rows) if self.table else ()
        return {_fold(row["patient"]): row["patient"] for _, row in rows if row.get("patient")}
