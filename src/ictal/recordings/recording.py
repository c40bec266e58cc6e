"""A recording: its signals, read on demand, and what is known about it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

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


@dataclass(eq=False)
class Recording:
    """One EEG recording. `seizures` is None where nobody has labelled it, and [] where it has none."""

    source: Source = field(repr=False)
    name: str
    patient: str | None = None
    seizures: list[Event] | None = None
    start: datetime | None = None
    stages: list[Event] = field(default_factory=list, repr=False)
    attributes: dict[str, str] = field(default_factory=dict)
    ignored_labels: list[str] = field(default_factory=list, repr=False)
    problems: list[str] = field(default_factory=list, repr=False)
    unit: str | None = None  # overrides what the file says
    has_montage: bool = True  # False in corpora of single, unnamed channels

    @classmethod
    def from_array(
        cls,
        data: np.ndarray,
        sfreq: float,
        ch_names: Sequence[str],
        *,
        name: str = "array",
        patient: str | None = None,
        seizures: Sequence[tuple[float, float]] | None = None,
    ) -> "Recording":
        """Wrap `[channels, samples]` in microvolts. `seizures` holds (start, end) in seconds."""
        return cls._wrap(ArraySource(data, sfreq, ch_names), name, patient, seizures)

    @classmethod
    def from_mne(
        cls,
        raw: Any,
        *,
        name: str = "raw",
        patient: str | None = None,
        seizures: Sequence[tuple[float, float]] | None = None,
    ) -> "Recording":
        """Wrap an `mne.io.Raw`. Without `seizures`, its own annotations are used."""
        from ictal.recordings.labels import label_from_annotations
        from ictal.recordings.mne_source import MneSource

        recording = cls._wrap(MneSource(raw), name, patient, seizures)
        if seizures is None:
            label_from_annotations(recording, recording.source.annotations())
        return recording

    @classmethod
    def _wrap(
        cls, source: Source, name: str, patient: str | None, seizures: Sequence[tuple[float, float]] | None
    ) -> "Recording":
        events = None if seizures is None else [Event(float(s[0]), float(s[1])) for s in seizures]
        return cls(source, name, patient, events, source.start, problems=list(source.problems))

    @property
    def ch_names(self) -> list[str]:
        return [signal.label for signal in self.source.signals]

    @property
    def sfreqs(self) -> list[float]:
        return [signal.sfreq for signal in self.source.signals]

    @property
    def duration_s(self) -> float:
        """From the first sample to the last, gaps included."""
        last = self.source.segments[-1]
        return last.start_s + last.duration_s

    @property
    def recorded_s(self) -> float:
        return sum(segment.duration_s for segment in self.source.segments)

    @property
    def where(self) -> str:
        """What a message calls this recording."""
        return str(self.source.files[0]) if self.source.files else self.name

    def read(self, picks: Sequence[int], first: int = 0, stop: int | None = None) -> np.ndarray:
        """Stored samples `[len(picks), n]`, in microvolts, of signals that share a rate."""
        signals = [self.source.signals[pick] for pick in picks]
        if len({signal.sfreq for signal in signals}) != 1:
            raise IctalError(f"{self.where}: these signals differ in rate. Read them one rate at a time.")
        total = round(self.recorded_s * signals[0].sfreq)
        data = self.source.read(picks, first, total if stop is None else min(stop, total))
        scales = np.array([MICROVOLTS.get(self.unit or signal.unit, 1.0) for signal in signals])
        return data if (scales == 1).all() else data * scales[:, None]
