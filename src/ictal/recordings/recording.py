"""A recording: its signals, read on demand, and what is known about it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from ictal.base.errors import IctalError
from ictal.formats.source import MICROVOLTS, ArraySource, Event, Source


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
    collection: str = ""  # the data set that it came with, which results call its source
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
        from ictal.formats.mne_source import MneSource
        from ictal.labels.annotations import label_from_annotations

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
