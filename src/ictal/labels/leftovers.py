"""Files and sheets that were not read as labels, but may hold some."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ictal.base.errors import IctalError
from ictal.base.files import read_text
from ictal.formats.edf import EdfSource, holds_only_annotations, is_own_edf
from ictal.labels.grids import Grid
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
class Leftover:
    """A table that seems to list seizures. It casts doubt on the `recordings` that it names, or without any, on all."""

    where: str
    recordings: frozenset[Path]


def leftover_in(path: Path, grid: Grid, names: dict[str, set[Path]], is_label_file: bool) -> Leftover | None:
    """`names` gives the recordings for each way of naming one, in lower case."""
    cells = [cell for _, row in grid.head for cell in row]
    headings = {heading_key(cell) for _, row in grid.head[:3] for cell in row}
    if headings & _ABOUT_PEOPLE and not headings & {"start", "onset", "from", "time"}:
        return None
    timed = [row for _, row in grid.head if sum(bool(LOOKS_LIKE_TIME.fullmatch(cell)) for cell in row)]
    speaks = suggests_seizure(grid.sheet) or any(map(suggests_seizure, cells))
    named_in = (cell for row in timed for cell in row if not cell.isdigit())
    if not timed or not (
        speaks or (suggests_seizure(path.stem) and not is_label_file) or any(c.casefold() in names for c in named_in)
    ):
        return None
    try:
        named = {
            found
            for _, row in grid.rows()
            for cell in row
            if not cell.isdigit()
            for found in names.get(cell.casefold(), ())
        }
    except IctalError:
        named = set()
    if named and not (speaks or is_label_file or suggests_seizure(path.stem)):
        return None  # a table about the recordings, with no word of seizures
    return Leftover(f"{path.name}, sheet {grid.sheet!r}" if grid.sheet else path.name, frozenset(named))


def _mentions_seizure(path: Path, vocabulary: Vocabulary) -> bool:
    with suppress(IctalError, OSError):
        if holds_only_annotations(path):
            labels = [] if is_own_edf(path) else [event.label for event in EdfSource(path).annotations()]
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
        if path != recording and own.match(path.name) and _mentions_seizure(path, vocabulary):
            yield f"{path.name} may list its seizures, in a form that ictal does not read; put them in a table"
