"""CSV files in which users' text stays text when a spreadsheet opens them."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from ictal.utils.files import atomic_write

# An apostrophe is escaped too, so that reading can always strip exactly one.
_FORMULA_START = re.compile(r"^(?=[=+\-@\t\r'])")
# Before 3.1, pandas loses a float's last bit unless asked not to. Since then it deprecates being asked.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def _escaped(table: pd.DataFrame) -> pd.DataFrame:
    """Return `table` with an apostrophe before each text that a spreadsheet would take for a formula."""
    safe = table.rename(columns=lambda name: _FORMULA_START.sub("'", str(name)))
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        escaped = {text: _FORMULA_START.sub("'", str(text)) for text in safe[name].dropna().unique()}
        safe[name] = safe[name].map(escaped)
    return safe


def write_csv(path: Path, table: pd.DataFrame | Iterable[pd.DataFrame]) -> None:
    """Write a table atomically as CSV, with formulas escaped. A large one may come as an iterable of its parts."""
    parts = [table] if isinstance(table, pd.DataFrame) else table
    with atomic_write(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        for index, part in enumerate(parts):
            _escaped(part).to_csv(file, index=False, header=index == 0, lineterminator="\n")


def read_csv(path: Path, text: tuple[str, ...]) -> pd.DataFrame:
    """Read a table that `write_csv` wrote. The columns named in `text` stay strings, even "007" or "NA"."""
    number_columns = [name for name in pd.read_csv(path, nrows=0) if name not in text]
    empty = {name: [""] for name in number_columns}
    dtypes = dict.fromkeys(text, str)
    table = pd.read_csv(path, dtype=dtypes, keep_default_na=False, na_values=empty, **EXACT_FLOATS)
    for name in text:
        table[name] = table[name].map({cell: cell.removeprefix("'") for cell in table[name].unique()})
    return table
