"""A recording: its signals, read on demand, and what is known about it."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from ictal.core.errors import IctalError
from ictal.data.annotations import Labels, Vocabulary, merge_overlaps, own_labels
from ictal.data.mne_source import MneSource
from ictal.data.opening import open_source
from ictal.data.people import TUSZ, Person, identify
from ictal.data.source import MICROVOLTS, ArraySource, Event, Signal, Source

Spans = Sequence[tuple[float, float]]


@dataclass(eq=False)
class Recording:
    """One EEG recording. Get one from `ictal.read`, `Recording.from_array` or `Recording.from_mne`.

    Args:
        source: Where its samples come from.
        name: What results call it.
        patient: Whose it is; splits keep a patient on one side.
        seizures: Each with `start_s` and `end_s`. None where nobody has labelled it, and [] where it has none.
        start: The time of its first sample.
        attributes: Its columns in `participants.tsv` or your table. One called `source` names its data set.

    Returns:
        The recording, which also has `duration_s`, `ch_names`, `sfreqs` and `read`.

    Example:
        >>> (recording,) = ictal.read("recording.edf")
        >>> recording.read([0, 1], 0, 100).shape
        (2, 100)
    """

    source: Source = field(repr=False)
    name: str
    patient: str | None = None
    seizures: list[Event] | None = None
    start: datetime | None = None
    stages: list[Event] = field(default_factory=list, repr=False)
    attributes: dict[str, str] = field(default_factory=dict)
    labels: Labels = field(default_factory=Labels, repr=False)  # as they were read, with their words and doubts
    problems: list[str] = field(default_factory=list, repr=False)
    unit: str | None = None  # overrides what the file says
    has_montage: bool = True  # False in corpora of single, unnamed channels
    collection: str = ""  # the data set that it came with, which results call its source
    units: dict[int, str] = field(default_factory=dict, repr=False)  # by signal, where a sidecar corrects the file
    bad_signals: set[int] = field(default_factory=set, repr=False)
    disputed: list[Event] = field(default_factory=list, repr=False)  # seizures to some experts only
    seizures_nearby: list[Event] = field(default_factory=list, repr=False)  # in files that are left out
    utc_offset: timedelta | None = field(default=None, repr=False)  # of the local clock that `start` is on
    patient_origin: str = field(default="", repr=False)  # such as `the table`
    patient_doubt: str = field(default="", repr=False)  # why its patient must not be trusted with a split
    has_identity: bool = True  # False in corpora that do not say whose their clips are
    corpus: str = ""  # within which its patient's name means one person; empty if unknown
    gains: dict[int, float] = field(default_factory=dict, repr=False)  # by signal, on top of its unit
    renamed: dict[int, str] = field(default_factory=dict, repr=False)  # by signal
    kinds: dict[int, str] = field(default_factory=dict, repr=False)  # as a source's, where a sidecar gives them
    continues: "Recording | None" = field(default=None, repr=False)  # the file in which its first seizure began
    announced: set[str] = field(default_factory=set, repr=False)  # those of its problems that have been said

    @classmethod
    def from_array(
        cls,
        data: np.ndarray,
        sfreq: float,
        ch_names: Sequence[str],
        *,
        name: str = "array",
        patient: str | None = None,
        seizures: Spans | None = None,
    ) -> "Recording":
        """Wrap an array.

        Args:
            data: `[channels, samples]`, in microvolts.
            sfreq: Its rate in Hz.
            ch_names: 10-20 electrodes or pairs, one for each row.
            name: What results call it.
            patient: Whose it is.
            seizures: (start, end) in seconds; [] for none, and None if that is unknown.

        Returns:
            The recording.

        Example:
            >>> ictal.Recording.from_array(np.zeros((2, 500)), 250, ["Fp1", "F7"], seizures=[]).duration_s
            2.0
        """
        return cls._wrap(ArraySource(data, sfreq, ch_names), name, patient, seizures)

    @classmethod
    def from_mne(
        cls, raw: Any, *, name: str = "raw", patient: str | None = None, seizures: Spans | None = None
    ) -> "Recording":
        """Wrap an `mne.io.Raw`.

        Args:
            raw: It need not be loaded.
            name: What results call it.
            patient: Whose it is.
            seizures: (start, end) in seconds; by default, any among its own annotations. [] for none.

        Returns:
            The recording.

        Example:
            >>> ictal.Recording.from_mne(mne.io.read_raw("recording.edf", verbose="error"), patient="a").patient
            'a'
        """
        if not hasattr(raw, "n_times") or not hasattr(raw, "annotations"):
            raise IctalError(f"A {type(raw).__name__} is no mne.io.Raw. For an array, use Recording.from_array.")
        recording = cls._wrap(MneSource(raw), name, patient, seizures)
        if seizures is None:
            recording.take_labels(own_labels(recording.source, Vocabulary()))
        return recording

    @classmethod
    def _wrap(cls, source: Source, name: str, patient: str | None, seizures: Spans | None) -> "Recording":
        """For a source and seizures that come from Python."""
        try:
            events = None if seizures is None else [Event(float(s[0]), float(s[1])) for s in seizures]
        except (TypeError, ValueError, IndexError):
            raise IctalError(f"The seizures are {seizures!r}. Pass a list of (start, end) in seconds.") from None
        return cls(source, name, patient, events, source.start, problems=list(source.problems))

    def take_labels(self, labels: Labels) -> None:
        """Any doubt leaves it unlabelled."""
        self.labels = labels
        self.seizures = [Event(own.start_s, own.end_s) for own in labels.seizures or []] if labels.is_known else None
        self.problems += [problem for problem in dict.fromkeys(labels.problems) if problem not in self.problems]

    @property
    def unreviewed(self) -> list[Event]:
        """The time of which its labels say nothing."""
        return self.labels.unreviewed

    def seizure_types(self) -> list[str]:
        """What the labels call each of its `seizures`, such as `sz_foc_ia`."""
        labelled = merge_overlaps(self.labels.seizures or [])
        ends = [own.end_s for own in labelled]
        types = []
        for seizure in self.seizures or []:
            at = bisect_right(ends, seizure.start_s)
            is_labelled = at < len(labelled) and labelled[at].start_s < seizure.end_s
            types.append(labelled[at].label if is_labelled else seizure.label)
        return types

    @property
    def person(self) -> Person:
        """Who it is of, in any copy of its corpus. Where the patient is unknown, it stands for a person itself."""
        name = self.patient or self.name
        if self.corpus == TUSZ:  # SzCORE's copy numbers the patients anew, and lists their own names
            name = self.attributes.get("tuhid") or name
        return identify(self.corpus, name)

    @property
    def signals(self) -> list[Signal]:
        """As a montage is to see them: under their true names and units, and a bad one without a name."""
        signals = []
        for at, signal in enumerate(self.source.signals):
            label = self.renamed.get(at) or self.source.references.get(at) or signal.label
            if at in self.bad_signals or at in self.source.bad_signals:
                label = ""
            signals.append(Signal(label, signal.sfreq, self.units.get(at, signal.unit)))
        return signals

    def kind_of(self, pick: int) -> str | None:
        """INTRACRANIAL or NOT_EEG, where the file or a sidecar says so."""
        return self.kinds.get(pick) or self.source.kinds.get(pick)

    @property
    def ch_names(self) -> list[str]:
        """The signals' labels, as the file has them."""
        return [signal.label for signal in self.source.signals]

    @property
    def sfreqs(self) -> list[float]:
        """Each signal's rate in Hz."""
        return [signal.sfreq for signal in self.source.signals]

    @property
    def duration_s(self) -> float:
        """From the first sample to the last, gaps included."""
        return self.source.duration_s

    @property
    def recorded_s(self) -> float:
        """The seconds of stored signal, without gaps."""
        return sum(segment.duration_s for segment in self.source.segments)

    @property
    def where(self) -> str:
        """What a message calls this recording."""
        return str(self.source.files[0]) if self.source.files else self.name

    def _to_microvolts(self, pick: int) -> float:
        """The factor for a signal's stored numbers."""
        scale = MICROVOLTS.get(self.source.signals[pick].unit, 1.0)
        if corrected := self.unit or self.units.get(pick):
            scale = scale * MICROVOLTS[corrected] / MICROVOLTS.get(self.source.stated_unit(pick), 1.0)
        return scale * self.gains.get(pick, 1.0)

    def read(self, picks: Sequence[int], first: int = 0, stop: int | None = None) -> np.ndarray:
        """Read stored samples.

        Args:
            picks: Places in `ch_names`, of signals that share a rate.
            first: The first sample.
            stop: The sample after the last; by default the end.

        Returns:
            `[len(picks), samples]`, in microvolts.

        Example:
            >>> ictal.read("recording.edf")[0].read([0], stop=256).shape
            (1, 256)
        """
        signals = [self.source.signals[pick] for pick in picks]
        if len({signal.sfreq for signal in signals}) != 1:
            raise IctalError(f"{self.where}: these signals differ in rate. Read them one rate at a time.")
        total = round(self.recorded_s * signals[0].sfreq)
        data = self.source.read(picks, first, total if stop is None else min(stop, total))
        scales = np.array([self._to_microvolts(pick) for pick in picks])
        return data if (scales == 1).all() else data * scales[:, None]


def open_recording(path: Path, name: str | None = None) -> Recording:
    """A file's signals, without labels."""
    source = open_source(path)
    if not source.signals:
        raise IctalError(f"{path}: has no signals, only annotations. Give the recording that they belong to.")
    return Recording(source, name or path.name, start=source.start, problems=list(source.problems))
