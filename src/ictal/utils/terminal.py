"""Log messages, progress bars, formatted numbers and tables for the terminal, and a stopwatch."""

import io
import logging
import math
import re
import shutil
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ictal.utils.distributed import is_main_process

log = logging.getLogger("ictal")
_LINE_EVERY_S = 30
_DEFAULT_COLUMNS = 120  # where the output is no terminal
_MOST_WARNINGS = 5  # of one kind
_LONGEST_NAME = 30


class _PlainLines(io.TextIOBase):
    """Write a progress bar's updates as whole lines for a log file, without the carriage returns that redraw it."""

    def write(self, text: str) -> int:
        if text.strip():
            sys.stderr.write(text.strip() + "\n")
        return len(text)


def shows_bars() -> bool:
    """Return whether messages go to a terminal or a notebook, rather than to a log file."""
    return sys.stderr.isatty() or "ipykernel" in sys.modules


def is_verbose() -> bool:
    """Return whether all details are asked for: by `--verbose`, or in Python by the log level DEBUG."""
    return log.isEnabledFor(logging.DEBUG)


def first_few(items: Sequence[Any], most: int) -> Sequence[Any]:
    """Return the first `most` items for the terminal, or with `--verbose` all of them."""
    return items if is_verbose() else items[:most]


def warn_of_some(messages: Sequence[str]) -> None:
    """Log the first few of many warnings of one kind, and count the others."""
    shown = first_few(messages, _MOST_WARNINGS)
    for message in shown:
        log.warning("%s", message)
    if len(shown) < len(messages):
        log.warning("%d more warnings; --verbose shows all", len(messages) - len(shown))


def progress_bar(items: Iterable[Any] | None, what: str, disable: bool = False, **options: Any) -> Any:
    """Return a tqdm progress bar named `what`, which only the main process shows.

    In a log file it is a plain line twice a minute. `options` are passed to tqdm.
    """
    from tqdm import tqdm

    if shows_bars():
        options = {"mininterval": 0.2, "dynamic_ncols": True} | options
    else:
        options |= {"file": _PlainLines(), "delay": _LINE_EVERY_S, "mininterval": _LINE_EVERY_S, "miniters": 1}
        options["bar_format"] = "{desc}: {percentage:.0f} % after {elapsed}, about {remaining} to go{postfix}"
    quiet = disable or not is_main_process() or not log.isEnabledFor(logging.INFO)
    return tqdm(items, desc=what, disable=quiet, leave=False, **options)


def _two_digits(value: float) -> str:
    """Format 0, or a value of 1 or more, to two significant digits: 3.1, 31, 3,100."""
    rounded = float(f"{value:.2g}")
    decimals = 1 if 1 < abs(value) < 9.95 else 0
    return f"{rounded:,.{decimals}f}"


def format_value(value: object) -> str:
    """Format a metric to two digits, or to as many as tell it from 0 or 1. None and NaN become n/a."""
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


def format_p_value(p_value: float | None) -> str:
    """Format a p-value to two significant digits, so that 0.046 and 0.054 do not both read as 0.05."""
    return "n/a" if p_value is None or math.isnan(p_value) else f"{p_value:.2g}"


def format_share(share: float | None) -> str:
    """Format a share between 0 and 1 in per cent, with one decimal under 10 %."""
    if share is None or math.isnan(share):
        return "n/a"
    if 0 < share < 0.001:
        return "<0.1 %"
    decimals = 1 if 0 < abs(share) < 0.0995 else 0
    return f"{100 * share:.{decimals}f} %"


def format_seconds(seconds: float) -> str:
    """Format a time or a duration in seconds, with up to two decimals and no unit."""
    return f"{seconds:.2f}".rstrip("0").rstrip(".")


def format_hours(hours: float) -> str:
    """Format a duration that is given in hours as hours, minutes or seconds, whichever reads best."""
    if hours >= 100:
        return f"{hours:,.0f} h"
    if hours >= 1:
        return f"{hours:.1f} h".replace(".0 h", " h")
    if hours >= 2 / 60:
        return f"{hours * 60:.0f} min"
    return f"{hours * 3600:.0f} s"


def format_count(count: int, noun: str, plural: str | None = None) -> str:
    """Return a count with its noun in the right number, as in "1 seizure" and "2 seizures"."""
    if count != 1:
        noun = plural or f"{noun}s"
    return f"{count:,} {noun}"


def format_bytes(count: float) -> str:
    """Format a number of bytes in GB, MB or kB, with one decimal under 10."""
    if count >= 1e9:
        size, unit = count / 1e9, "GB"
    elif count >= 1e6:
        size, unit = count / 1e6, "MB"
    else:
        size, unit = count / 1e3, "kB"
    decimals = 1 if size < 10 else 0
    return f"{size:,.{decimals}f} {unit}"


def short_name(name: str) -> str:
    """Return a long path as its file's name, and a BIDS path as "sub-01_ses-01_run-02". Any other name stays whole."""
    if len(name) <= _LONGEST_NAME or not re.search(r"\.\w+$", name):
        return name
    return re.sub(r"_task-[^_]+|_eeg\.\w+$", "", name.rpartition("/")[2])


def short_names(names: Iterable[str]) -> dict[str, str]:
    """Map each name to its `short_name`, or to itself where that would not tell it from another."""
    shortened = {name: short_name(name) for name in names}
    uses = Counter(shortened.values())
    return {name: short if uses[short] == 1 else name for name, short in shortened.items()}


def _column_blocks(widths: list[int], n_lead: int) -> list[list[int]]:
    """Divide the column indices into blocks that fit the terminal. Each block repeats the first `n_lead`."""
    terminal_width = shutil.get_terminal_size((_DEFAULT_COLUMNS, 0)).columns
    lead = list(range(n_lead))
    blocks = [list(lead)]
    for column in range(n_lead, len(widths)):
        needed = sum(widths[earlier] + 2 for earlier in blocks[-1]) + widths[column]
        if needed > terminal_width and len(blocks[-1]) > n_lead:
            blocks.append(list(lead))
        blocks[-1].append(column)
    return blocks


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]], n_lead: int = 1) -> str:
    """Format a table as text, with the first `n_lead` columns aligned to the left and the others to the right.

    Columns that do not fit the terminal go on in a second table below, which repeats the first `n_lead` columns.
    """
    cells = [list(header)]
    for row in rows:
        cells.append([format_value(value) for value in row])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    tables = []
    for block in _column_blocks(widths, n_lead):
        lines = []
        for line in cells:
            aligned = [line[i].ljust(widths[i]) if i < n_lead else line[i].rjust(widths[i]) for i in block]
            lines.append("  ".join(aligned).rstrip())
        tables.append("\n".join(lines))
    return "\n\n".join(tables)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Drop repeats of a warning inside the block, for work that reads the same data many times."""
    seen = set()

    def is_new(record: logging.LogRecord) -> bool:
        is_repeated = record.levelno >= logging.WARNING and record.getMessage() in seen
        seen.add(record.getMessage())
        return not is_repeated

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


class Stopwatch:
    """Add up the wall-clock seconds of each stage of a job, as in `with stopwatch("training"):`."""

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
