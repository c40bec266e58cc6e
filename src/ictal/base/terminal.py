"""Messages, progress bars and tables, from the main process only."""

import io
import logging
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from ictal.base.processes import is_main_process

log = logging.getLogger("ictal")
_LINE_EVERY_S = 30


class _PlainLines(io.TextIOBase):
    """For a log file: a bar's updates as whole lines, without the carriage returns that redraw it."""

    def write(self, text: str) -> int:
        if text.strip():
            sys.stderr.write(text.strip() + "\n")
        return len(text)


def progress(items: Iterable[Any] | None, what: str, disable: bool = False, **options: Any) -> Any:
    """A progress bar with the time left. Off a terminal it is a plain line twice a minute."""
    from tqdm import tqdm

    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        options = {"mininterval": 0.2, "dynamic_ncols": True} | options
    else:
        options |= {"file": _PlainLines(), "delay": _LINE_EVERY_S, "mininterval": _LINE_EVERY_S, "miniters": 1}
        options["bar_format"] = "{desc}: {percentage:.0f} % after {elapsed}, about {remaining} to go"
    quiet = disable or not is_main_process() or not log.isEnabledFor(logging.INFO)
    return tqdm(items, desc=what, disable=quiet, leave=False, **options)


def format_value(value: object) -> str:
    """A measured figure gets two digits. One near 0 or 1 gets as many as tell it from them."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "n/a"
    if not isinstance(value, float):
        return str(value)
    if value in (0, 1) or abs(value) >= 1:
        return f"{float(f'{value:.2g}'):,.{int(1 < abs(value) < 9.95)}f}"
    if abs(value) < 0.001 or value > 0.99999:
        return ">0.99999" if value > 0.5 else "<0.001" if value > 0 else ">-0.001"
    nearest = min(abs(value), 1 - abs(value))
    return f"{value:.{2 if nearest >= 0.005 else math.ceil(-math.log10(nearest))}f}"


def format_share(share: float | None) -> str:
    """In per cent, with a decimal where it is small."""
    if share is None or math.isnan(share):
        return "n/a"
    if 0 < share < 0.001:
        return "<0.1 %"
    return f"{100 * share:.{1 if 0 < share < 0.0995 else 0}f} %"


def format_seconds(seconds: float) -> str:
    """A moment or a length, which is exact and so keeps its digits."""
    return f"{seconds:.2f}".rstrip("0").rstrip(".")


def format_hours(hours: float) -> str:
    if hours >= 1:
        return f"{hours:,.{int(hours < 100)}f} h".replace(".0 h", " h")
    return f"{hours * 60:.0f} min" if hours >= 2 / 60 else f"{hours * 3600:.0f} s"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def format_bytes(count: float) -> str:
    unit, name = (1e9, "GB") if count >= 1e9 else (1e6, "MB") if count >= 1e6 else (1e3, "kB")
    return f"{count / unit:,.{1 if count < 10 * unit else 0}f} {name}"


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [list(header), *([format_value(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells)
