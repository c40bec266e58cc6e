"""A table's header, rows and numbers."""

import csv
import io
import math
import re
import sys
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any

from ictal.core.errors import IctalError, import_extra
from ictal.core.files import MAX_TEXT_BYTES, read_text, refuse_pointer

MAX_ROWS = 1_000_000
MAX_CELLS = 10_000_000
WORKBOOKS = (".xlsx", ".xlsm")
HEADER_WITHIN = 50
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a thousand, or three decimals?
_GLANCE_BYTES = 2**20

Row = tuple[int, tuple[str, ...]]  # line number, and cells up to the last that is not empty


@dataclass
class Grid:
    """One way to read a file: a sheet, or the text with one delimiter. `head` is cheap; `rows` reads it all."""

    head: list[Row]
    rows: Callable[[], Iterator[Row]]
    delimiter: str = ""
    sheet: str = ""


def _clean(cells: Iterable[str]) -> tuple[str, ...]:
    """Without invisible characters, and without the empty cells at the row's end."""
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
    """The rows that are not empty."""
    reader = csv.reader(io.StringIO(text.replace("\0", "")), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any("\n" in cell and delimiter in cell.partition("\n")[2] for cell in cells):
                raise csv.Error("a quote is left open, and swallows the rows after it")
            if cleaned := _clean(cells):
                yield reader.line_num, cleaned
    except csv.Error as error:
        raise IctalError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from error


def _all_text_rows(path: Path, delimiter: str) -> Iterator[Row]:
    text = read_text(path)
    if text.count("\n") > MAX_ROWS:
        raise _too_large(path, f"{MAX_ROWS:,} rows")
    if text.count(delimiter) > MAX_CELLS:
        raise _too_large(path, f"{MAX_CELLS:,} cells")
    return _text_rows(path, text, delimiter)


def _head(rows: Iterator[Row]) -> list[Row]:
    """A fault further down is found when the rows are read, if this turns out to be the table."""
    head: list[Row] = []
    try:
        head.extend(islice(rows, HEADER_WITHIN))
    except IctalError:
        return head
    return head


def _text_grids(path: Path) -> Iterator[Grid]:
    start = read_text(path, _GLANCE_BYTES, only_start=True)
    for delimiter in "\t;,| ":
        yield Grid(_head(_text_rows(path, start, delimiter)), partial(_all_text_rows, path, delimiter), delimiter)


def _sheet_cell(value: object) -> str:
    """A workbook's value as the text that a CSV file would hold."""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, float) and GROUPED.fullmatch(repr(value)):
        return f"{value!r}0"  # a fourth decimal, so that 1.234 cannot be taken for a thousand
    return "" if value is None else str(value)


class _Sheet:
    """Streamed: a single formatted cell in a far corner makes a sheet of billions."""

    def __init__(self, path: Path, archive: zipfile.ZipFile, sheet: Any) -> None:
        self.path = path
        self.sheet = sheet
        sheet.reset_dimensions()
        xml = archive.read(sheet._worksheet_path)
        self.n_rows = xml.count(b"row>")
        self.n_values = xml.count(b"v>") // 2 + xml.count(b"is>") // 2
        self.merged = [ref.decode() for ref in re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml)]
        # A formula that was never calculated has no value, and would pass for an empty cell.
        blank = rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
        self.uncalculated = [ref.decode() for ref in re.findall(blank, xml)]

    def _filled_in(self) -> tuple[dict[int, list[tuple[int, int]]], dict[int, list[int]]]:
        """By row: the columns that a merged cell fills down, with its last row; and those with a bare formula."""
        from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

        merged: dict[int, list[tuple[int, int]]] = {}
        formulas: dict[int, list[int]] = {}
        for column, first, _, last in map(range_boundaries, self.merged):
            merged.setdefault(first, []).append((column - 1, last))
        for line, column in map(coordinate_to_tuple, self.uncalculated):
            formulas.setdefault(line, []).append(column - 1)
        return merged, formulas

    def rows(self) -> Iterator[Row]:
        """The rows that are not empty, with merged cells filled down."""
        merged, formulas = self._filled_in()
        carried: dict[int, tuple[str, int]] = {}  # by column: a merged cell's text, and its last row
        try:
            for line, values in enumerate(self.sheet.iter_rows(values_only=True), 1):
                if line not in formulas and values.count(None) == len(values):
                    continue
                cells = {at: _sheet_cell(value) for at, value in enumerate(values) if value is not None}
                cells |= dict.fromkeys(formulas.get(line, ()), "=formula")
                cells |= {at: text for at, (text, last) in carried.items() if line <= last}
                carried |= {at: (cells.get(at, ""), last) for at, last in merged.get(line, ())}
                if cleaned := _clean(cells.get(at, "") for at in range(max(cells) + 1)):
                    yield line, cleaned
        except Exception as error:  # openpyxl raises many types
            raise _not_a_workbook(self.path, error) from error

    def all_rows(self) -> Iterator[Row]:
        """The same, within the limits of size."""
        if min(self.n_rows, self.n_values) > MAX_ROWS:
            raise _too_large(self.path, f"{MAX_ROWS:,} rows")
        n_cells = 0
        for row in self.rows():
            n_cells += len(row[1])
            if n_cells > MAX_CELLS:
                raise _too_large(self.path, f"{MAX_CELLS:,} cells")
            yield row


def _not_a_workbook(path: Path, error: Exception) -> IctalError:
    return IctalError(f"{path}: is not a readable workbook ({error}). Save it as xlsx or CSV.")


def _sheet_grids(path: Path) -> list[Grid]:
    openpyxl = import_extra("openpyxl")
    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise ValueError("it is over the limit of 64 MB")
        with zipfile.ZipFile(path) as archive, warnings.catch_warnings():
            if sum(member.file_size for member in archive.infolist()) > 4 * MAX_TEXT_BYTES:
                raise ValueError("it unpacks to more than the limit of 256 MB")
            warnings.simplefilter("ignore")  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
            sheets = [_Sheet(path, archive, sheet) for sheet in book.worksheets]
    except Exception as error:  # openpyxl raises many types
        raise _not_a_workbook(path, error) from error
    return [Grid(list(islice(own.rows(), HEADER_WITHIN)), own.all_rows, sheet=own.sheet.title) for own in sheets]


def read_grids(path: Path) -> Iterable[Grid]:
    """A workbook's sheets, or a text file read with each delimiter in turn."""
    refuse_pointer(path)
    return _sheet_grids(path) if path.suffix.lower() in WORKBOOKS else _text_grids(path)


_EMPTY = {"", "n/a", "na", "nan", "null", "none", "-", "--", "\u2013", "\u2014"}
_UNIT = re.compile(r"[\s_]*(?:[(\[].*[)\]]|(?<=[\s_])(s|secs?|seconds|ms|min|minutes|h|hours))$")
_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ '\u2019]\d{3})+([.,]\d+)?")


class NoHeaderError(IctalError):
    """The file is not the kind of table that was looked for."""


def heading_key(cell: str) -> str:
    """A heading without its letter case, spacing and unit."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", cell.lower()))


def is_empty(cell: str) -> bool:
    return cell.lower() in _EMPTY


def _decimal_mark(text: str) -> str | None:
    """The decimal mark that this number proves, if it proves one."""
    if GROUPED.fullmatch(text) or not re.fullmatch(r"[+-]?[\d.,]*\d([eE][+-]?\d+)?", text):
        return None
    marks = re.findall(r"[.,]", text)
    if not marks:
        return None
    repeated = marks.count(marks[-1]) > 1
    return {".": ",", ",": "."}[marks[-1]] if repeated else marks[-1]


def _with_decimal_point(text: str, mark: str) -> str:
    """`1.234,5` with the mark `,` gives `1234.5`. Groups that are not of three digits stay, and so are no number."""
    whole, has_mark, fraction = text.partition(mark)
    groups = whole.split("," if mark == "." else ".")
    if any(len(group) != 3 for group in groups[1:]):
        return text
    digits = "".join(groups)
    return f"{digits}.{fraction}" if has_mark else digits


def _as_float(text: str) -> float:
    """NaN if it is none. Python would read `1_0` as ten."""
    try:
        return math.nan if "_" in text else float(text)
    except ValueError:
        return math.nan


@dataclass
class Table:
    """The rows under one header."""

    where: str  # the file, and the sheet if it has several
    headings: tuple[str, ...]
    rows: list[Row]
    delimiter: str
    decimal_mark: str | None = None

    @cached_property
    def keys(self) -> list[str]:
        return [heading_key(heading) for heading in self.headings]

    def column(self, *keys: str) -> int | None:
        """The first of these that the table has."""
        own = self.keys
        return next((own.index(key) for key in keys if key in own), None)

    def records(self) -> Iterator[dict[str, str]]:
        """Each row by `heading_key`, with an empty string for a missing value."""
        keys = self.keys
        for row in self.rows:
            yield {key: cell(row, at) for at, key in enumerate(keys)}

    def error(self, row: Row, cause: str) -> IctalError:
        return IctalError(f"{self.where}, line {row[0]}: {cause}")

    def require_width(self, row: Row) -> None:
        if self.delimiter and len(row[1]) > len(self.headings):
            raise self.error(row, "has more cells than the header. Quote cells that hold the delimiter.")

    def learn_decimal_mark(self, columns: Sequence[int]) -> None:
        """From the numbers that prove one, for those that do not."""
        numbers = {cell(row, at) for row in self.rows for at in columns}
        marks = set(map(_decimal_mark, numbers)) - {None}
        if len(marks) == 1:
            self.decimal_mark = marks.pop()
        elif not marks and self.delimiter != ";":
            self.decimal_mark = None if any("," in number for number in numbers) else "."

    def number(self, row: Row, at: int, text: str | None = None) -> float:
        """A cell, or the `text` that is left of it without its unit."""
        as_written = row[1][at] if at < len(row[1]) else ""
        shown = f"{self.headings[at]} is {as_written!r}"
        if text is None:
            text = cell(row, at)
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
        text = re.sub(r"[ '\u2019]", "", text) if _THOUSANDS.fullmatch(text) else text.lstrip("'")

        is_ambiguous = GROUPED.fullmatch(text)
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


def cell(row: Row, at: int | None) -> str:
    """Empty where the row has no value, however that is spelt."""
    _, cells = row
    if at is None or at >= len(cells) or is_empty(cells[at]):
        return ""
    return cells[at]


def _is_content(cells: tuple[str, ...], header: tuple[str, ...]) -> bool:
    """False for a comment, a repeated header and an empty row."""
    is_comment = cells[0].startswith("# ") or (cells[0].startswith("#") and len(cells) == 1)
    return not (is_comment or cells == header or all(map(is_empty, cells)))


def table_in(path: Path, grid: Grid, is_header: Callable[[tuple[str, ...]], bool], sheets: int = 1) -> Table | None:
    """The rows under the grid's first line that `is_header`."""
    headers = [row for row in grid.head if is_header(row[1])]
    if not headers:
        return None
    line, header = headers[0]
    rows = [row for row in grid.rows() if row[0] > line and _is_content(row[1], header)]
    where = f"{path}, sheet {grid.sheet!r}" if grid.sheet and sheets > 1 else str(path)
    return Table(where, header, rows, grid.delimiter)


def read_table(path: Path, required: Sequence[str]) -> Table:
    """The first table in the file that has the `required` headings."""
    keys = set(map(heading_key, required))
    for grid in read_grids(path):
        if table := table_in(path, grid, lambda cells: keys <= set(map(heading_key, cells))):
            return table
    raise NoHeaderError(f"{path}: has no header row with the columns {', '.join(required)}. Add one.")
