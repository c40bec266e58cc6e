"""Small pieces of text that the reports share."""

import math
from collections.abc import Sequence
from typing import Any

from ictal.base.terminal import format_value
from ictal.evaluation.differences import Difference

Table = tuple[list[str], list[list[Any]]]  # its header and its rows
Bounds = Sequence[float | None] | None


def interval_text(interval: Bounds) -> str:
    """Empty where there is no interval."""
    if not interval or interval[0] is None or math.isnan(interval[0]):
        return ""
    return f"{format_value(interval[0])} to {format_value(interval[1])}"


def with_interval(value: float | None, interval: Bounds, lead: str = "") -> str:
    """As in `0.82 (0.61 to 0.93)`."""
    text = format_value(value)
    if bounds := interval_text(interval):
        text += f" ({lead}{bounds})"
    return text


def difference_text(difference: Difference) -> str:
    """With its sign, unless it is too small to show."""
    if math.isnan(difference.mean):
        return ""
    sign = "+" if difference.mean >= 0.001 else ""
    return sign + with_interval(difference.mean, (difference.low, difference.high))
