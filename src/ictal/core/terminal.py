"""Messages, progress bars, tables and the time that things took, from the main process only."""

import io
import logging
import math
import shutil
import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ictal.core.distributed import is_main_process

log = logging.getLogger("ictal")
_LINE_EVERY_S = 30
_USUAL_COLUMNS = 120  # where the output is no terminal


class _PlainLines(io.TextIOBase):
    """For a log file: a bar's updates as whole lines, without the carriage returns that redraw it."""

    def write(self, text: str) -> int:
        if text.strip():
            sys.stderr.write(text.strip() + "\n")
        return len(text)


def shows_bars() -> bool:
    """Whether messages go to a terminal or a notebook, rather than to a log."""
    return sys.stderr.isatty() or "ipykernel" in sys.modules


def progress(items: Iterable[Any] | None, what: str, disable: bool = False, **options: Any) -> Any:
    """A progress bar with the time left. Off a terminal it is a plain line twice a minute."""
    from tqdm import tqdm

    if shows_bars():
        options = {"mininterval": 0.2, "dynamic_ncols": True} | options
    else:
        options |= {"file": _PlainLines(), "delay": _LINE_EVERY_S, "mininterval": _LINE_EVERY_S, "miniters": 1}
        options["bar_format"] = "{desc}: {percentage:.0f} % after {elapsed}, about {remaining} to go{postfix}"
    quiet = disable or not is_main_process() or not log.isEnabledFor(logging.INFO)
    return tqdm(items, desc=what, disable=quiet, leave=False, **options)


def _two_digits(value: float) -> str:
    """For a metric of 1 or more: 3.1, 31, 3,100."""
    rounded = float(f"{value:.2g}")
    decimals = 1 if 1 < abs(value) < 9.95 else 0
    return f"{rounded:,.{decimals}f}"


def format_value(value: object) -> str:
    """A measured metric gets two digits. One near 0 or 1 gets as many as tell it from them."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "n/a"
    if not isinstance(value, float):
        return str(value)
    if value == 0 or abs(value) >= 1:
        return _two_digits(value)
    if value > 0.99999:
        return ">0.99999"
    if abs(value) < 0.001:
        return "<0.001" if value > 0 else ">-0.001"
    from_0_or_1 = min(abs(value), 1 - abs(value))
    decimals = 2 if from_0_or_1 >= 0.005 else math.ceil(-math.log10(from_0_or_1))
    return f"{value:.{decimals}f}"


def format_share(share: float | None) -> str:
    """In per cent, with a decimal where it is small."""
    if share is None or math.isnan(share):
        return "n/a"
    if 0 < share < 0.001:
        return "<0.1 %"
    decimals = 1 if 0 < share < 0.0995 else 0
    return f"{100 * share:.{decimals}f} %"


def format_seconds(seconds: float) -> str:
    """A moment or a length, which is exact and so keeps its digits."""
    return f"{seconds:.2f}".rstrip("0").rstrip(".")


def format_hours(hours: float) -> str:
    """In hours, minutes or seconds, whichever reads best."""
    if hours >= 100:
        return f"{hours:,.0f} h"
    if hours >= 1:
        return f"{hours:.1f} h".replace(".0 h", " h")
    if hours >= 2 / 60:
        return f"{hours * 60:.0f} min"
    return f"{hours * 3600:.0f} s"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """As in "1 seizure" and "2 seizures"."""
    if count != 1:
        noun = plural or f"{noun}s"
    return f"{count:,} {noun}"


def format_bytes(count: float) -> str:
    """In GB, MB or kB, with a decimal under 10."""
    if count >= 1e9:
        size, unit = count / 1e9, "GB"
    elif count >= 1e6:
        size, unit = count / 1e6, "MB"
    else:
        size, unit = count / 1e3, "kB"
    decimals = 1 if size < 10 else 0
    return f"{size:,.{decimals}f} {unit}"


def _column_blocks(widths: list[int], n_lead: int) -> list[list[int]]:
    """The places of the columns in each block that fits the terminal. Every block starts with the first `n_lead`."""
    room = shutil.get_terminal_size((_USUAL_COLUMNS, 0)).columns
    lead = list(range(n_lead))
    blocks = [list(lead)]
    for place in range(n_lead, len(widths)):
        needed = sum(widths[at] + 2 for at in blocks[-1]) + widths[place]
        if needed > room and len(blocks[-1]) > n_lead:
            blocks.append(list(lead))
        blocks[-1].append(place)
    return blocks


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]], n_lead: int = 1) -> str:
    """Aligned columns: `n_lead` to the left, the others to the right. Those that do not fit go on in a table below."""
    cells = [list(header)]
    for row in rows:
        cells.append([format_value(value) for value in row])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    tables = []
    for block in _column_blocks(widths, n_lead):
        lines = []
        for line in cells:
            aligned = [line[at].ljust(widths[at]) if at < n_lead else line[at].rjust(widths[at]) for at in block]
            lines.append("  ".join(aligned))
        tables.append("\n".join(lines))
    return "\n\n".join(tables)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """For work that reads the same data many times."""
    said = set()

    def is_news(record: logging.LogRecord) -> bool:
        is_repeated = record.levelno >= logging.WARNING and record.getMessage() in said
        said.add(record.getMessage())
        return not is_repeated

    log.addFilter(is_news)
    try:
        yield
    finally:
        log.removeFilter(is_news)


class Stopwatch:
    """Seconds on the wall, by stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - started

    def __str__(self) -> str:
        stages = ", ".join(f"{stage} {format_hours(seconds / 3600)}" for stage, seconds in self.seconds.items())
        return f"{format_hours(sum(self.seconds.values()) / 3600)}: {stages}"
