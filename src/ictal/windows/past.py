"""The one rule by which a detector remembers: for each channel's baseline, and for the recent level of its scores."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MEMORY_S = 300.0
LEAST_PAST_S = 30.0


class Patience(NamedTuple):
    """How long each kind of departure from the usual lasts, in seconds, before the past is dropped."""

    raised_s: float  # as in a seizure
    lowered_s: float  # as in the suppression after one; with 0, lowered values enter as any others do
    absent_s: float  # without usable signal


# By `windows.memory`. Models from before there was a long one keep the short.
PATIENCE = {
    "long": Patience(raised_s=3600, lowered_s=600, absent_s=900),
    "short": Patience(raised_s=720, lowered_s=0, absent_s=60),
}


def medians(values: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
    """Of `[series, width, n]`, with infinity for no value: the lower medians, and which series have `least` values.

    The medians are `[series, width]`, and 0 for the other series.
    """
    counts = np.isfinite(values[:, 0]).sum(axis=1)
    middles = (counts - 1).clip(min=0) // 2
    result = np.sort(values, axis=2)[np.arange(len(values)), :, middles]
    is_known = counts >= least
    result[~is_known] = 0
    return result, is_known


class Past:
    """For each of several series, the median of its last five minutes of ordinary values. Its size is fixed.

    A raised or lowered value stays out, so that neither a seizure nor the suppression after it becomes the usual.
    Where values keep departing, the change is a lasting one, such as sleep or a new gain, and the series starts anew.
    """

    STATE = ("values", "n_added", "departed_s", "last_seen_s", "usual", "is_known")

    def __init__(self, n_series: int, width: int, step_s: float, patience: Patience) -> None:
        self.step_s = step_s
        self.patience = patience
        self.least = math.ceil(LEAST_PAST_S / step_s)
        n_kept = max(self.least, round(MEMORY_S / step_s))
        self.values = np.full((n_series, width, n_kept), np.inf, np.float32)
        self.n_added = np.zeros(n_series, int)
        self.departed_s = np.zeros(n_series)  # goes up with each value that stays out, and down with each other one
        self.last_seen_s = np.full(n_series, -np.inf)
        self.usual = np.zeros((n_series, width), np.float32)  # zeros until it is known
        self.is_known = np.zeros(n_series, bool)

    def rearrange(self, places: Sequence[int | None]) -> None:
        """Keep the series at these `places`, in this order. None stands for a new one."""
        blank = Past(len(places), self.values.shape[1], self.step_s, self.patience)
        for name in self.STATE:
            rearranged = getattr(blank, name)
            for at, place in enumerate(places):
                if place is not None:
                    rearranged[at] = getattr(self, name)[place]
            setattr(self, name, rearranged)

    def _forget(self, series: np.ndarray) -> None:
        if series.any():
            self.values[series] = np.inf
            self.departed_s[series] = 0
            self.usual[series] = 0
            self.is_known[series] = False

    def advance_to(self, time_s: float) -> None:
        """Forget the series that have had no value for too long."""
        self._forget(time_s - self.last_seen_s > self.patience.absent_s + self.step_s)

    def add(
        self, time_s: float, values: np.ndarray, is_usable: np.ndarray, is_raised: np.ndarray, is_lowered: np.ndarray
    ) -> None:
        """Take one step's `[series, width]` values. The three masks are `[series]`."""
        patience = self.patience
        can_be_judged = is_usable & self.is_known
        is_raised = can_be_judged & is_raised
        is_lowered = can_be_judged & is_lowered & ~is_raised & (patience.lowered_s > 0)
        is_added = is_usable & ~is_raised & ~is_lowered

        self.last_seen_s[is_usable] = time_s
        self.departed_s[is_raised] += self.step_s
        if is_lowered.any():  # it uses up the same patience, but faster
            self.departed_s[is_lowered] += self.step_s * patience.raised_s / patience.lowered_s
        self.departed_s[is_added] = (self.departed_s[is_added] - self.step_s).clip(min=0)
        oldest = self.n_added[is_added] % self.values.shape[2]
        self.values[is_added, :, oldest] = values[is_added]
        self.n_added[is_added] += 1
        self._forget(self.departed_s >= patience.raised_s)
        if is_added.any():
            self.usual, self.is_known = medians(self.values, self.least)
