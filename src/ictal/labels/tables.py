"""Tables as people save them: CSV, TSV or xlsx, in any usual encoding, delimiter and number format."""

import csv
import io
import math
import re
import unicodedata
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from ictal.base.errors import IctalError
from ictal.base.files import MAX_TEXT_BYTES, read_text

MAX_ROWS = 1_000_000
_HEADER_WITHIN = 50
_EMPTY = {"", "n/a", "na", "nan", "null", "none", "-", "--", "#n/a", "\u2013", "\u2014"}
_UNIT = re.compile(r"[\s_]*(?:[(\[](.*)[)\]]|(?<=[\s_])(s|secs?|seconds|ms|min|minutes|h|hours))$")
_SECONDS = {"ms": 1e-3, "min": 60.0, "mins": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

Columns = Mapping[str, Sequence[str]]  # our name -> the headings that mean it, best first
Grid = list[tuple[int, list[str]]]  # line number, cells


class NoHeaderError(IctalError):
    """The file is not the kind of table that was looked for."""


@dataclass
class Table:
    path: Path
    columns: dict[str, float]  # name -> seconds per unit of its heading
    rows: list[tuple[int, dict[str, str]]]
    decimal_mark: str | None

    def error(self, line: int, cause: str) -> IctalError:
        return IctalError(f"{self.path}, line {line}: {cause}")

    def seconds(self, line: int, row: dict[str, str], column: str) -> float:
        cell = row[column]
        text = re.sub(r"[\s'\u2019]|s(ec(onds?)?)?$", "", unicodedata.normalize("NFKC", cell).replace("−", "-"))
        mark = self.decimal_mark if _GROUPED.fullmatch(text) else _decimal_mark(text)
        if mark is None and _GROUPED.fullmatch(text):
            raise self.error(
                line,
                f"{column} {cell!r} could be a decimal or a thousand. Write numbers without a thousands "
                "separator, and with one or two decimals.",
            )
        if mark:
            whole, _, fraction = text.partition(mark)
            groups = whole.split("," if mark == "." else ".")
            if all(len(group) == 3 for group in groups[1:]):
                text = "".join(groups) + "." * (mark in text) + fraction
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(line, f"{column} is {cell!r}, not a time. Write seconds, such as 12.5.")
        return value * self.columns[column]


def _decimal_mark(text: str) -> str | None:
    """The decimal mark that this number proves, if it proves one."""
    if _GROUPED.fullmatch(text) or not re.fullmatch(r"[+-]?[\d.,]*\d([eE][+-]?\d+)?", text):
        return None
    marks = re.findall(r"[.,]", text)
    if not marks:
        return None
    repeated = marks.count(marks[-1]) > 1
    return {".": ",", ",": "."}[marks[-1]] if repeated else marks[-1]


def _clean(cell: str) -> str:
    return unicodedata.normalize("NFC", cell).replace("\xa0", " ").replace("\u200b", "").strip()


def heading_key(cell: str) -> str:
    """A heading without its letter case, spacing and unit."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", cell.lower()))


def _sheet_cell(value: object) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):  # a fourth decimal, so that 1.234 cannot be taken for a thousand
        return str(int(value)) if value.is_integer() else repr(value) + "0" * bool(_GROUPED.fullmatch(repr(value)))
    return "" if value is None else str(value)


def _sheets(path: Path) -> Iterator[tuple[str, Grid]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > 4 * MAX_TEXT_BYTES:
                raise ValueError("it unpacks to more than the limit of 256 MB")
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), data_only=True)
    except Exception as error:  # openpyxl raises many types
        raise IctalError(f"{path}: is not a readable workbook ({error}). Save it as xlsx or CSV.") from error
    for sheet in sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
        cells = [[_sheet_cell(value) for value in row] for row in sheet.iter_rows(values_only=True)]
        for merged in sheet.merged_cells.ranges:
            for row in range(merged.min_row, min(merged.max_row, len(cells))):
                cells[row][merged.min_col - 1] = cells[merged.min_row - 1][merged.min_col - 1]
        yield "", list(enumerate(cells, 1))


def _grids(path: Path) -> Iterator[tuple[str, Grid]]:
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        yield from _sheets(path)
        return
    text = read_text(path).replace("\0", "")
    if text.count("\n") > MAX_ROWS:
        raise IctalError(f"{path}: has more than the limit of {MAX_ROWS:,} rows. Check that it is the table.")
    for delimiter in "\t;,| ":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            yield delimiter, [(reader.line_num, cells) for cells in reader]
        except csv.Error as error:
            raise IctalError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from error


def read_table(path: Path, columns: Columns, required: Sequence[str], numeric: Sequence[str] = ()) -> Table:
    """The rows under the first line that has the `required` headings. Other columns keep their `heading_key`."""
    for delimiter, grid in _grids(path):
        for at, (_, cells) in enumerate(grid[:_HEADER_WITHIN]):
            keys = [heading_key(_clean(cell)) for cell in cells]
            names = list(keys)
            for name, headings in columns.items():
                best = next((heading for heading in headings if heading in keys), None)
                if best:
                    names = ["" if other == name else other for other in names]
                    names[keys.index(best)] = name
            if set(required) <= set(names):
                return _collect(path, delimiter, names, cells, grid[at + 1 :], numeric)
    raise NoHeaderError(f"{path}: has no header row with the columns {', '.join(required)}. Add one.")


def _collect(
    path: Path, delimiter: str, names: list[str], header: list[str], grid: Grid, numeric: Sequence[str]
) -> Table:
    units = (_UNIT.search(_clean(cell).lower()) for cell in header)
    scales = [_SECONDS.get(unit[1] or unit[2], 1.0) if unit else 1.0 for unit in units]
    table = Table(path, dict(zip(names, scales, strict=True)), [], None)
    for line, raw in grid:
        cells = ["" if cell.lower() in _EMPTY else cell for cell in map(_clean, raw)]
        is_comment = bool(cells) and cells[0].startswith("#") and not any(cells[1:])
        if not any(cells) or raw == header or is_comment or cells[0].startswith("# "):
            continue
        if delimiter and any(cells[len(names) :]):
            raise table.error(line, "has more cells than the header. Quote cells that hold the delimiter.")
        cells += [""] * (len(names) - len(cells))
        table.rows.append((line, dict(zip(names, cells, strict=False))))
    marks = {_decimal_mark(row.get(name, "")) for _, row in table.rows for name in numeric} - {None}
    if len(marks) == 1:
        table.decimal_mark = marks.pop()
    elif not marks and delimiter != ";":
        has_comma = any("," in row.get(name, "") for _, row in table.rows for name in numeric)
        table.decimal_mark = None if has_comma else "."
    return table
