"""Moments against spans of time."""

from collections.abc import Iterable, Sequence

import numpy as np


def within(times: np.ndarray, spans: Iterable[Sequence[float]]) -> np.ndarray:
    """Which `times` lie in any of the spans, ends included."""
    inside = np.zeros(len(times), bool)
    for span in spans:
        inside |= (times >= span[0]) & (times <= span[1])
    return inside
