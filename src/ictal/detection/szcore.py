"""SzCORE's rules for events (Dan et al. 2024), by which every command counts seizures and false alarms.

Spans are arrays `[n, 2]` of starts and ends in seconds. `timescoring` applies the same rules to a mask of each
recording, which is too slow for hundreds of thresholds; the tests hold the two equal.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ictal.data.spans import merged, overlap_any

MERGED_UNDER_S = 90.0
SPLIT_OVER_S = 300.0
EARLY_S = 30.0
LATE_S = 60.0
SECONDS_PER_DAY = 86400
METRICS = ("sensitivity", "precision", "f1", "fpRate")


def in_whole_seconds(spans: np.ndarray) -> np.ndarray:
    """As the evaluator marks them in a mask of seconds: edges are floored, and a span within one second is lost."""
    floored = np.floor(spans)
    return floored[floored[:, 1] > floored[:, 0]]


def as_events(spans: np.ndarray) -> np.ndarray:
    """Sorted spans as SzCORE counts them: those under 90 s apart are one, and none lasts over 300 s."""
    joined = merged(in_whole_seconds(spans), MERGED_UNDER_S)
    n_pieces = np.ceil((joined[:, 1] - joined[:, 0]) / SPLIT_OVER_S).astype(int)
    first_piece = np.cumsum(n_pieces) - n_pieces
    piece_number = np.arange(n_pieces.sum()) - first_piece.repeat(n_pieces)
    starts = joined[:, 0].repeat(n_pieces) + piece_number * SPLIT_OVER_S
    ends = np.minimum(starts + SPLIT_OVER_S, joined[:, 1].repeat(n_pieces))
    return np.stack([starts, ends], axis=1)


def with_tolerance(seizures: np.ndarray) -> np.ndarray:
    """The spans in which an alarm finds each seizure."""
    return seizures + np.array([-EARLY_S, LATE_S])


class Matching(NamedTuple):
    """Seizures against alarms, both as SzCORE counts them."""

    seizures: np.ndarray
    alarms: np.ndarray
    is_found: np.ndarray  # for each seizure
    is_false: np.ndarray  # for each alarm

    @property
    def false_alarms(self) -> np.ndarray:
        return self.alarms[self.is_false]


def match(labelled: np.ndarray, detected: np.ndarray) -> Matching:
    """Both are sorted spans on one clock. Any overlap with a seizure or its tolerance makes an alarm true."""
    seizures = as_events(labelled)
    alarms = as_events(detected)
    tolerated = with_tolerance(seizures)
    return Matching(seizures, alarms, overlap_any(tolerated, alarms), ~overlap_any(alarms, tolerated))


def ratio(part: float, whole: float) -> float:
    """NaN where there is no whole."""
    return part / whole if whole else math.nan


@dataclass(frozen=True)
class Counts:
    """Of one recording, or summed over several. In scoring by samples, the first three are seconds."""

    seizures: int = 0
    found: int = 0
    false_alarms: int = 0
    seconds: float = 0.0

    @classmethod
    def total(cls, parts: Iterable["Counts"]) -> "Counts":
        summed = cls()
        for part in parts:
            summed = cls(
                summed.seizures + part.seizures,
                summed.found + part.found,
                summed.false_alarms + part.false_alarms,
                summed.seconds + part.seconds,
            )
        return summed

    def metrics(self) -> dict[str, float]:
        """The evaluator's four, under its names; `fpRate` is a day. With seizures and no alarm, F1 is 0."""
        missed = self.seizures - self.found
        return {
            "sensitivity": ratio(self.found, self.seizures),
            "precision": ratio(self.found, self.found + self.false_alarms),
            "f1": ratio(2 * self.found, 2 * self.found + self.false_alarms + missed),
            "fpRate": ratio(self.false_alarms * SECONDS_PER_DAY, self.seconds),
        }


def known_values(people: Sequence[Counts], metric: str) -> np.ndarray:
    """One of `METRICS`, for each person who has it."""
    values = np.array([counts.metrics()[metric] for counts in people])
    return values[~np.isnan(values)]


def mean_over_people(people: Sequence[Counts]) -> dict[str, float]:
    """What the evaluator reports: each metric's mean over people, and under `_std` its standard deviation."""
    metrics = {}
    for metric in METRICS:
        values = known_values(people, metric)
        metrics[metric] = float(values.mean()) if len(values) else math.nan
        metrics[f"{metric}_std"] = float(values.std()) if len(values) else math.nan
    return metrics
