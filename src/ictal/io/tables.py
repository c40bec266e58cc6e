"""Reads tables as people save them: CSV, TSV or xlsx, in any usual encoding, delimiter and number format.

Reading takes two steps. `read_grids` gives each candidate reading of a file as a `CellGrid` of text cells: a workbook's
sheets, or a text file split by each delimiter in turn. An `InputTable` is then the rows under the first line of a grid
that looks like the wanted header. Rows keep their line numbers, for error messages.
"""

import csv
import io
import math
import re
import sys
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Self

from ictal.utils.errors import IctalError, import_extra
from ictal.utils.files import MAX_TEXT_BYTES, read_text, refuse_pointer

MAX_ROWS = 1_000_000
MAX_CELLS = 10_000_000
WORKBOOKS = (".xlsx", ".xlsm")
_HEAD_ROWS = 50  # a header is looked for in this many rows
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may have a thousands separator or three decimals
_PREVIEW_BYTES = 2**20


class Row(NamedTuple):
    """One row's line number in its file, and its cells up to the last that is not empty."""

    line: int
    cells: tuple[str, ...]


@dataclass
class CellGrid:
    """One way to read a file as cells: a workbook's sheet, or a text file split by one delimiter.

    `head` holds the first rows, and is cheap. Calling `rows` reads the whole file.
    """

    head: list[Row]
    rows: Callable[[], Iterator[Row]]
    delimiter: str = ""
    sheet: str = ""


def _clean(cells: Iterable[str]) -> tuple[str, ...]:
    """Strip spaces and invisible characters from each cell, and drop the empty cells at the row's end."""
    cleaned = []
    for cell in cells:
        text = unicodedata.normalize("NFC", cell).replace("\xa0", " ").replace("\u200b", "")
        cleaned.append(sys.intern(text.strip()))
    while cleaned and not cleaned[-1]:
        cleaned.pop()
    return tuple(cleaned)


def _too_large(path: Path, what: str) -> IctalError:
    return IctalError(f"{path}: has more than the limit of {what}. Check that it is the table.")


def _text_rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    """Yield the rows of delimited text that are not empty."""
    reader = csv.reader(io.StringIO(text.replace("\0", "")), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any("\n" in cell and delimiter in cell.partition("\n")[2] for cell in cells):
                raise csv.Error("a quote is left open, and swallows the rows after it")
            if cleaned := _clean(cells):
                yield Row(reader.line_num, cleaned)
    except csv.Error as error:
        raise IctalError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from error


def _all_text_rows(path: Path, delimiter: str) -> Iterator[Row]:
    text = read_text(path)
    if text.count("\n") > MAX_ROWS:
        raise _too_large(path, f"{MAX_ROWS:,} rows")
    if text.count(delimiter) > MAX_CELLS:
        raise _too_large(path, f"{MAX_CELLS:,} cells")
    return _text_rows(path, text, delimiter)


def _text_grids(path: Path) -> Iterator[CellGrid]:
    preview = read_text(path, _PREVIEW_BYTES, only_start=True)
    for delimiter in "\t;,| ":
        head: list[Row] = []
        with suppress(IctalError):  # raised again when all rows are read, if this turns out to be the table
            head.extend(islice(_text_rows(path, preview, delimiter), _HEAD_ROWS))
        yield CellGrid(head, partial(_all_text_rows, path, delimiter), delimiter)


def _sheet_cell(value: object) -> str:
    """Convert a workbook's value to the text that a CSV file would hold."""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, float) and _AMBIGUOUS_NUMBER.fullmatch(repr(value)):
        return f"{value!r}0"  # a fourth decimal, so that 1.234 cannot be taken for a thousand
    return "" if value is None else str(value)


class _WorksheetReader:
    """Streams one worksheet's rows. A single formatted cell in a far corner makes a sheet of billions of cells."""

    def __init__(self, path: Path, archive: zipfile.ZipFile, sheet: Any) -> None:
        from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

        self.path = path
        self.sheet = sheet
        sheet.reset_dimensions()
        xml = archive.read(sheet._worksheet_path)
        self.n_rows = xml.count(b"row>")
        self.n_values = xml.count(b"v>") // 2 + xml.count(b"is>") // 2

        self.merged: dict[int, list[tuple[int, int]]] = {}  # by first line: each merged cell's column and last line
        for reference in re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml):
            column, first, _, last = range_boundaries(reference.decode())
            self.merged.setdefault(first, []).append((column - 1, last))

        # A formula that was never calculated has no value, and would pass for an empty cell.
        self.uncalculated: dict[int, list[int]] = {}  # their columns, by line
        blank = rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
        for reference in re.findall(blank, xml):
            line, column = coordinate_to_tuple(reference.decode())
            self.uncalculated.setdefault(line, []).append(column - 1)

    def rows(self) -> Iterator[Row]:
        """Yield the rows that are not empty, with each merged cell's text repeated down its column."""
        carried: dict[int, tuple[str, int]] = {}  # by column: a merged cell's text, and its last row
        try:
            for line, values in enumerate(self.sheet.iter_rows(values_only=True), 1):
                if line not in self.uncalculated and values.count(None) == len(values):
                    continue
                cells = {column: _sheet_cell(value) for column, value in enumerate(values) if value is not None}
                cells |= dict.fromkeys(self.uncalculated.get(line, ()), "=formula")
                cells |= {column: text for column, (text, last) in carried.items() if line <= last}
                carried |= {column: (cells.get(column, ""), last) for column, last in self.merged.get(line, ())}
                if cleaned := _clean(cells.get(column, "") for column in range(max(cells) + 1)):
                    yield Row(line, cleaned)
        except Exception as error:  # openpyxl raises many types
            raise _not_a_workbook(self.path, error) from error

    def all_rows(self) -> Iterator[Row]:
        """Like `rows`, but raise an `IctalError` if the sheet passes `MAX_ROWS` or `MAX_CELLS`."""
        if min(self.n_rows, self.n_values) > MAX_ROWS:
            raise _too_large(self.path, f"{MAX_ROWS:,} rows")
        n_cells = 0
        for row in self.rows():
            n_cells += len(row.cells)
            if n_cells > MAX_CELLS:
                raise _too_large(self.path, f"{MAX_CELLS:,} cells")
            yield row


def _not_a_workbook(path: Path, error: Exception) -> IctalError:
    return IctalError(f"{path}: is not a readable workbook ({error}). Save it as xlsx or CSV.")


def _sheet_grids(path: Path) -> list[CellGrid]:
    openpyxl = import_extra("openpyxl")
    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise ValueError("it is over the limit of 64 MB")
        with zipfile.ZipFile(path) as archive, warnings.catch_warnings():
            if sum(member.file_size for member in archive.infolist()) > 4 * MAX_TEXT_BYTES:
                raise ValueError("it unpacks to more than the limit of 256 MB")
            warnings.simplefilter("ignore")  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
            readers = [_WorksheetReader(path, archive, sheet) for sheet in book.worksheets]
    except Exception as error:  # openpyxl raises many types
        raise _not_a_workbook(path, error) from error
    return [
        CellGrid(list(islice(reader.rows(), _HEAD_ROWS)), reader.all_rows, sheet=reader.sheet.title)
        for reader in readers
    ]


def read_grids(path: Path) -> Iterable[CellGrid]:
    """Return a grid for each sheet of a workbook, or for each delimiter that a text file could have."""
    refuse_pointer(path)
    return _sheet_grids(path) if path.suffix.lower() in WORKBOOKS else _text_grids(path)


_EMPTY = {"", "n/a", "na", "nan", "null", "none", "-", "--", "\u2013", "\u2014"}
_UNIT = re.compile(r"[\s_]*(?:[(\[].*[)\]]|(?<=[\s_])(s|secs?|seconds|ms|min|minutes|h|hours))$")
_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ '\u2019]\d{3})+([.,]\d+)?")


def heading_key(cell: str) -> str:
    """Reduce a heading to lower case without punctuation or unit: `Start time (s)` gives `starttime`."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", cell.lower()))


def is_empty(cell: str) -> bool:
    """Return whether a cell is blank, or is a spelling of a missing value such as `n/a`."""
    return cell.lower() in _EMPTY


def _decimal_mark(text: str) -> str | None:
    """Return the decimal mark that a number proves its table to use, or None if it proves none."""
    if _AMBIGUOUS_NUMBER.fullmatch(text) or not re.fullmatch(r"[+-]?[\d.,]*\d([eE][+-]?\d+)?", text):
        return None
    marks = re.findall(r"[.,]", text)
    if not marks:
        return None
    repeated = marks.count(marks[-1]) > 1
    return {".": ",", ",": "."}[marks[-1]] if repeated else marks[-1]


def _with_decimal_point(text: str, mark: str) -> str:
    """Rewrite `1.234,5` with the decimal mark `,` as `1234.5`. Text with malformed digit groups is left as it is."""
    whole, has_mark, fraction = text.partition(mark)
    groups = whole.split("," if mark == "." else ".")
    if any(len(group) != 3 for group in groups[1:]):
        return text
    digits = "".join(groups)
    return f"{digits}.{fraction}" if has_mark else digits


def _as_float(text: str) -> float:
    """Parse a number, or return NaN. Python's `float` would read `1_0` as ten."""
    try:
        return math.nan if "_" in text else float(text)
    except ValueError:
        return math.nan


@dataclass
class InputTable:
    """The rows under one header, with methods that parse cells and name the file and line in an error."""

    where: str  # for messages: the file, and the sheet if the file has several
    headings: tuple[str, ...]
    rows: list[Row]
    delimiter: str
    decimal_mark: str | None = None

    @classmethod
    def find(
        cls, path: Path, grid: CellGrid, is_header: Callable[[tuple[str, ...]], bool], n_grids: int = 1
    ) -> Self | None:
        """Build a table from the rows under the first row of `grid` that `is_header`. Return None if none is."""
        header = next((row for row in grid.head if is_header(row.cells)), None)
        if header is None:
            return None
        rows = [row for row in grid.rows() if row.line > header.line and _is_content(row.cells, header.cells)]
        where = f"{path}, sheet {grid.sheet!r}" if grid.sheet and n_grids > 1 else str(path)
        return cls(where, header.cells, rows, grid.delimiter)

    @cached_property
    def keys(self) -> list[str]:
        """Each column's `heading_key`."""
        return [heading_key(heading) for heading in self.headings]

    def column(self, *keys: str) -> int | None:
        """Return the index of the first of `keys` that is a column of the table, or None."""
        return next((self.keys.index(key) for key in keys if key in self.keys), None)

    def record(self, row: Row) -> dict[str, str]:
        """Return a row's cells by `heading_key`, with "" for a missing value."""
        return {key: cell(row, column) for column, key in enumerate(self.keys)}

    def error(self, row: Row, cause: str) -> IctalError:
        """Build an error that names the file and the row's line."""
        return IctalError(f"{self.where}, line {row.line}: {cause}")

    def require_width(self, row: Row) -> None:
        """Refuse a row of delimited text that has more cells than the header."""
        if self.delimiter and len(row.cells) > len(self.headings):
            raise self.error(row, "has more cells than the header. Quote cells that hold the delimiter.")

    def learn_decimal_mark(self, columns: Sequence[int]) -> None:
        """Infer the decimal mark from the unambiguous numbers in `columns`, for reading a number such as `1,234`."""
        numbers = {cell(row, column) for row in self.rows for column in columns}
        marks = set(map(_decimal_mark, numbers)) - {None}
        if len(marks) == 1:
            self.decimal_mark = marks.pop()
        elif not marks and self.delimiter != ";":
            self.decimal_mark = None if any("," in number for number in numbers) else "."

    def number(self, row: Row, column: int, text: str | None = None) -> float:
        """Parse a cell as a finite number, or raise an `IctalError`. `text` is the cell without its unit, if any."""
        shown = f"{self.headings[column]} is {raw_cell(row, column)!r}"
        if text is None:
            text = cell(row, column)
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
        text = re.sub(r"[ '\u2019]", "", text) if _THOUSANDS.fullmatch(text) else text.lstrip("'")

        is_ambiguous = _AMBIGUOUS_NUMBER.fullmatch(text)
        mark = self.decimal_mark if is_ambiguous else _decimal_mark(text)
        if is_ambiguous and mark is None:
            raise self.error(
                row,
                f"{shown}, which could be a decimal or a thousand. Write numbers without a thousands separator, "
                "and with one or two decimals.",
            )
        value = _as_float(_with_decimal_point(text, mark) if mark else text)
        if not math.isfinite(value):
            raise self.error(row, f"{shown}, not a time. Write seconds, such as 12.5.")
        return value


def raw_cell(row: Row, column: int | None) -> str:
    """Return a cell's text as it is written, or "" if the column is None or lies past the row's end."""
    return row.cells[column] if column is not None and column < len(row.cells) else ""


def cell(row: Row, column: int | None) -> str:
    """Like `raw_cell`, but also return "" for a missing value in any spelling, such as `n/a`."""
    text = raw_cell(row, column)
    return "" if is_empty(text) else text


def _is_content(cells: tuple[str, ...], header: tuple[str, ...]) -> bool:
    """Return False for a comment, a repeated header and an empty row."""
    is_comment = cells[0].startswith("# ") or (cells[0].startswith("#") and len(cells) == 1)
    return not (is_comment or cells == header or all(map(is_empty, cells)))


def read_table(path: Path, required: Sequence[str]) -> InputTable:
    """Read the first table in a file that has all `required` headings."""
    keys = set(map(heading_key, required))
    for grid in read_grids(path):
        if table := InputTable.find(path, grid, lambda cells: keys <= set(map(heading_key, cells))):
            return table
    raise IctalError(f"{path}: has no header row with the columns {', '.join(required)}. Add one.")
