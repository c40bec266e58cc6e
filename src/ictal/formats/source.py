"""What every format gives: signals, stretches without a gap, and raw annotations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ictal.base.errors import IctalError

MAX_SIGNALS = 4096
MAX_SFREQ = 1e6
MAX_DURATION_S = 366 * 86400
MICROVOLTS = {"nV": 1e-3, "uV": 1.0, "mV": 1e3, "V": 1e6}


class Event(NamedTuple):
    """A span of time, in seconds from the start of its recording."""

    start_s: float
    end_s: float
    label: str = "seizure"


class Signal(NamedTuple):
    label: str
    sfreq: float
    unit: str  # a key of MICROVOLTS, or whatever else the file says


class Segment(NamedTuple):
    """A stretch without a gap. It starts at `start_s` on the clock and `offset_s` in the stored data."""

    start_s: float
    duration_s: float
    offset_s: float


class Source(ABC):
    """Where a recording's samples come from."""

    signals: list[Signal]
    segments: list[Segment]
    files: list[Path]
    problems: list[str]
    start: datetime | None = None
    patient_code: str | None = None
    is_simulated: bool = False

    @abstractmethod
    def read(self, picks: Sequence[int], first: int, stop: int) -> np.ndarray:
        """Stored samples `[len(picks), stop - first]` of signals that share a rate, in their own units."""

    def annotations(self) -> list[Event]:
        return []


class ArraySource(Source):
    def __init__(self, data: np.ndarray, sfreq: float, ch_names: Sequence[str], unit: str = "uV") -> None:
        self.data = np.atleast_2d(np.asarray(data, dtype=np.float64))
        if self.data.ndim != 2 or len(self.data) != len(ch_names):
            raise IctalError(
                f"The array has shape {self.data.shape}, but there are {len(ch_names)} channel names. "
                "Pass an array of [channels, samples]."
            )
        if not 0 < sfreq <= MAX_SFREQ:
            raise IctalError(f"A rate of {sfreq} Hz is not possible. Pass the sampling rate in Hz.")
        self.signals = [Signal(name, float(sfreq), unit) for name in ch_names]
        self.segments = [Segment(0.0, self.data.shape[1] / sfreq, 0.0)]
        self.files, self.problems = [], []

    def read(self, picks: Sequence[int], first: int, stop: int) -> np.ndarray:
        return self.data[list(picks), first:stop]
