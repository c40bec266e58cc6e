"""A table's header, rows and numbers."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ictal.core.errors import IctalError
from ictal.data.grids import GROUPED, Grid, Row, read_grids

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
