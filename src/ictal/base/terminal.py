"""Messages, progress bars and tables, from the main process only."""

import logging
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from ictal.base.processes import is_main_process

log = logging.getLogger("ictal")


def progress(items: Iterable[Any] | None, what: str, **options: Any) -> Any:
    """A progress bar with the time left. In a log file it updates twice a minute."""
    from tqdm import tqdm

    interactive = sys.stderr.isatty()
    return tqdm(
        items,
        desc=what,
        disable=not is_main_process() or not log.isEnabledFor(logging.INFO),
        mininterval=0.2 if interactive else 30,
        maxinterval=60,
        leave=not interactive,
        dynamic_ncols=interactive,
        **options,
    )


def format_value(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "n/a"
    if isinstance(value, float):
        return f"{value:.3f}" if abs(value) < 10 else f"{value:,.1f}"
    return str(value)


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [list(header), *([format_value(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells)
