"""One table type, which renders itself for the terminal, as HTML, as LaTeX and as CSV."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
from markupsafe import Markup

from ictal.reporting.latex import latex_floats
from ictal.reporting.page import TEMPLATES
from ictal.utils.spreadsheet import write_csv
from ictal.utils.terminal import format_table, format_value

Cells = dict[str, Any]  # cells by the title of their column
Bounds = Sequence[float | None]
Format = Callable[[Any], str]
RULE: Cells = {}  # a row that LaTeX draws as a horizontal rule, and that the other renderers skip


def format_interval(interval: Bounds | None, format: Format = format_value) -> str:
    """Return an interval as "0.61 to 0.93", or an empty string if it is unknown.

    Subjects who all have one value give a bootstrap no spread. That is no certainty, so it counts as unknown.
    """
    if not interval or pd.isna(interval[0]) or interval[0] == interval[1]:
        return ""
    return f"{format(interval[0])} to {format(interval[1])}"


@dataclass
class Estimate:
    """A measured value for a cell or a sentence. It reads as "0.82", "0.82 (0.61 to 0.93)" or "0.82 ± 0.05".

    Attributes:
        value: None or NaN where it could not be measured.
        interval: Its lower and upper bound.
        deviation: Its standard deviation.
        is_difference: Whether a positive value is written with its sign.
        format: Writes each number; usually that of the value's `Metric`.
    """

    value: float | None
    interval: Bounds | None = None
    deviation: float | None = None
    is_difference: bool = False
    format: Format = format_value

    def __str__(self) -> str:
        text = self.format(self.value)
        if self.is_difference and (self.value or 0) >= 0.001:
            text = f"+{text}"
        if not pd.isna(self.deviation):
            text += f" ± {self.format(self.deviation)}"
        if bounds := format_interval(self.interval, self.format):
            text += f" ({bounds})"
        return text


def _is_unknown(cell: Any) -> bool:
    return pd.isna(cell.value if isinstance(cell, Estimate) else cell)


def _format_for_paper(cell: Any) -> str:
    """Return a cell's text with a fixed number of decimals, so that a column's digits line up."""
    if isinstance(cell, Estimate):
        return str(replace(cell, format=_format_for_paper))
    if isinstance(cell, float) and not 0 < cell < 0.0005:  # a p-value is never 0.000
        return f"{cell:.{3 if abs(cell) < 10 else 1 if abs(cell) < 1000 else 0}f}"
    return format_value(cell)


def _csv_fields(title: str, cell: Any) -> Cells:
    """Return a cell as plain values by column. An estimate's deviation and bounds get columns of their own."""
    if not isinstance(cell, Estimate):
        return {title: cell}
    fields = {title: cell.value}
    if cell.deviation is not None:
        fields[f"{title} s.d."] = cell.deviation
    if cell.interval is not None:
        fields[f"{title} low"], fields[f"{title} high"] = cell.interval
    return fields


@dataclass
class Table:
    """Rows of cells, each of which is text, a number or an `Estimate`. A table without rows is false.

    Columns stand in the order in which the rows first name them. A cell that a row lacks stays empty, and a column
    in which nothing is known is shown only in CSV.

    Attributes:
        rows: Each row's cells by the title of their column.
        n_lead: How many of the first columns name the row. They are set to the left.
        unknown: The text of a value that could not be measured, in the terminal and on a page.
    """

    rows: list[Cells]
    n_lead: int = 1
    unknown: str = "n/a"

    def __bool__(self) -> bool:
        return bool(self.rows)

    @property
    def header(self) -> list[str]:
        """Return the titles of the columns that are shown."""
        titles = dict.fromkeys(title for row in self.rows for title in row)
        filled = {title for row in self.rows for title, cell in row.items() if not _is_unknown(cell) and cell != ""}
        return [title for title in titles if title in filled]

    def without(self, titles: Sequence[str]) -> "Table":
        """Return the table without the columns of these titles."""
        return replace(self, rows=[{title: row[title] for title in row if title not in titles} for row in self.rows])

    def _lines(self, format: Format, unknown: str) -> list[list[str]]:
        """Return the header, and after it the texts of each row's cells. A rule has no cells."""
        header = self.header
        lines = [header]
        for row in self.rows:
            cells = [row.get(title, "") for title in header] if row else []
            lines.append([unknown if _is_unknown(cell) else format(cell) for cell in cells])
        return lines

    def __str__(self) -> str:
        """Render for the terminal. Columns that do not fit its width go on in a second block."""
        header, *rows = filter(None, self._lines(format_value, self.unknown))
        return format_table(header, rows, self.n_lead)

    def __html__(self) -> str:
        """Render as HTML. A template calls this where it prints the table. A cell of `Markup` stays HTML."""
        lines = self._lines(lambda cell: cell if isinstance(cell, Markup) else format_value(cell), self.unknown)
        header, *rows = filter(None, lines)
        return TEMPLATES.get_template("table.html").render(header=header, rows=rows)

    def to_latex(self, caption: str, label: str) -> str:
        """Render as one or more LaTeX floats."""
        return latex_floats(self._lines(_format_for_paper, "--"), self.n_lead, caption, label)

    def write_csv(self, path: Path) -> None:
        """Write the rows as CSV, with every digit of each number."""
        records = []
        for row in filter(None, self.rows):
            records.append({name: value for cell in row.items() for name, value in _csv_fields(*cell).items()})
        write_csv(path, pd.DataFrame(records))
