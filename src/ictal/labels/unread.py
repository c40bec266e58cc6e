"""Files and sheets that were not read as labels, but may hold some."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ictal.base.errors import IctalError
from ictal.base.files import POINTER_PROBLEM, is_pointer, read_text
from ictal.formats.edf import EdfSource, holds_only_annotations, is_own_edf
from ictal.labels.grids import Grid, Row
from ictal.labels.seizure_table import LOOKS_LIKE_TIME
from ictal.labels.tables import heading_key
from ictal.labels.words import Meaning, Vocabulary, suggests_seizure

_TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".tse", ".lbl", ".evt", ".ann", ".xml")
_ABOUT_PEOPLE = {
    "age",
    "sex",
    "gender",
    "weight",
    "height",
    "diagnosis",
    "dob",
    "birthdate",
    "handedness",
    "medication",
}
_GLANCE_BYTES = 2**20


@dataclass(frozen=True)
class UnreadTable:
    """A table that seems to list seizures. It casts doubt on the `recordings` that it names, or without any, on all."""

    where: str
    recordings: frozenset[Path]


def _recordings_in(rows: Iterable[Row], names: dict[str, set[Path]]) -> set[Path]:
    """Those that any cell names. A bare number is more likely a time than a name."""
    named = set()
    for _, cells in rows:
        for cell in cells:
            if not cell.isdigit():
                named |= names.get(cell.casefold(), set())
    return named


def _is_about_people(grid: Grid) -> bool:
    headings: set[str] = set()
    for _, cells in grid.head[:3]:
        headings.update(map(heading_key, cells))
    return bool(headings & _ABOUT_PEOPLE) and not headings & {"start", "onset", "from", "time"}


def as_unread_table(path: Path, grid: Grid, names: dict[str, set[Path]], is_label_file: bool) -> UnreadTable | None:
    """None for a grid that does not seem to list seizures.

    `names` gives the recordings for each way of naming one, in lower case. A file `is_label_file` if another of its
    sheets is a table of seizures.
    """
    timed_rows = [row for row in grid.head if any(map(LOOKS_LIKE_TIME.fullmatch, row[1]))]
    if not timed_rows or _is_about_people(grid):
        return None
    texts = [grid.sheet]
    for _, cells in grid.head:
        texts += cells
    speaks_of_seizures = any(map(suggests_seizure, texts))
    is_named_so = suggests_seizure(path.stem)
    if not (speaks_of_seizures or (is_named_so and not is_label_file) or _recordings_in(timed_rows, names)):
        return None

    try:
        named = _recordings_in(grid.rows(), names)
    except IctalError:
        named = set()
    if named and not (speaks_of_seizures or is_label_file or is_named_so):
        return None  # a table about the recordings, with no word of seizures
    where = f"{path.name}, sheet {grid.sheet!r}" if grid.sheet else path.name
    return UnreadTable(where, frozenset(named))


def _mentions_seizure(path: Path, vocabulary: Vocabulary) -> bool:
    """Whether a file of annotations or of text seems to give a seizure's time."""
    with suppress(IctalError, OSError):
        if holds_only_annotations(path):
            if is_own_edf(path):
                return False
            labels = [event.label for event in EdfSource(path).annotations()]
            return any(vocabulary.meaning(label) >= Meaning.DOUBTFUL for label in labels)
        if suggests_seizure(path.suffix):
            return True
        if path.suffix.lower() in _TEXT_SUFFIXES:
            lines = read_text(path, _GLANCE_BYTES, warn=False, only_start=True).split("\n")
            return any(suggests_seizure(line) and re.search(r"\d", line) for line in lines)
    return False


def unread_sidecars(recording: Path, neighbours: Sequence[Path], vocabulary: Vocabulary) -> Iterable[str]:
    """A doubt for each of `neighbours` that is named after the recording and speaks of a seizure."""
    own = re.compile(rf"{re.escape(recording.stem)}(\.|[ _-]+[^\W\d_]+\.)", re.IGNORECASE)
    for path in neighbours:
        if path == recording or not own.match(path.name):
            continue
        if is_pointer(path) and (path.suffix.lower() in _TEXT_SUFFIXES or suggests_seizure(path.suffix)):
            yield f"{path.name} {POINTER_PROBLEM}"
        elif _mentions_seizure(path, vocabulary):
            yield f"{path.name} may list its seizures, in a form that ictal does not read; put them in a table"
