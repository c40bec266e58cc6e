"""`Recording`, the object that the rest of ictal works on: EEG that is read on demand, its patient and its labels.

A recording wraps a `Source`, which gives a file's contents as they are stored. It adds what sidecar files, tables and
the user's settings say, such as corrected units and channel names, and returns samples in microvolts.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from ictal.data.labels.annotations import Labels, Vocabulary, labels_from_annotations, merge_overlaps
from ictal.data.patients import TUSZ, Person, identify_person
from ictal.io.formats import open_source
from ictal.io.mne_source import MneSource
from ictal.io.source import MICROVOLTS, ArraySource, Event, Signal, Source
from ictal.utils.errors import IctalError

Spans = Sequence[tuple[float, float]]


@dataclass(eq=False)
class Recording:
    """One EEG recording. Get one from `ictal.read`, `Recording.from_array` or `Recording.from_mne`.

    Args:
        source: The reader that supplies the samples.
        name: The recording's name in results.
        patient: The patient's ID. A split by patient keeps all of a patient's recordings in one set.
        seizures: Events with `start_s` and `end_s`. None if the recording is unlabelled, and [] if it is seizure-free.
        start: The time of its first sample.
        attributes: The recording's columns in `participants.tsv` or your table. A column `source` names its data set.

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
    stages: list[Event] = field(default_factory=list, repr=False)  # sleep stages
    attributes: dict[str, str] = field(default_factory=dict)
    labels: Labels = field(default_factory=Labels, repr=False)  # as read, before they became `seizures`
    problems: list[str] = field(default_factory=list, repr=False)  # warnings for the user
    unit: str | None = None  # overrides what the file says
    has_montage: bool = True  # False in corpora of single, unnamed channels
    collection: str = ""  # the name of its data set, which results call `source`
    units: dict[int, str] = field(default_factory=dict, repr=False)  # by pick, where a sidecar corrects the file
    bad_signals: set[int] = field(default_factory=set, repr=False)  # picks that a sidecar excludes
    disputed: list[Event] = field(default_factory=list, repr=False)  # marked as a seizure by too few experts
    seizures_nearby: list[Event] = field(default_factory=list, repr=False)  # from excluded files, in this file's time
    utc_offset: timedelta | None = field(default=None, repr=False)  # of the local clock that `start` is on
    patient_origin: str = field(default="", repr=False)  # such as `the table`
    # Where `patient` is unknown: the ID that each value of `data.patients_from` would give. These are no facts.
    possible_patients: dict[str, str] = field(default_factory=dict, repr=False)
    has_identity: bool = True  # False in corpora of clips without patient IDs
    corpus: str = ""  # the corpus within which `patient` is unique; empty if unknown
    gains: dict[int, float] = field(default_factory=dict, repr=False)  # by pick, applied on top of the unit
    renamed: dict[int, str] = field(default_factory=dict, repr=False)  # new labels, by pick
    kinds: dict[int, str] = field(default_factory=dict, repr=False)  # like `Source.kinds`, but from a sidecar
    continues: "Recording | None" = field(default=None, repr=False)  # the file in which its first seizure began
    announced: set[str] = field(default_factory=set, repr=False)  # the `problems` that have been logged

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
        """Make a recording from an array of samples.

        Args:
            data: `[channels, samples]`, in microvolts.
            sfreq: The sampling rate in Hz.
            ch_names: 10-20 electrodes or pairs, one for each row.
            name: The recording's name in results.
            patient: The patient's ID.
            seizures: (start, end) in seconds; [] for none, and None if that is unknown.

        Returns:
            The recording.

        Example:
            >>> ictal.Recording.from_array(np.zeros((2, 500)), 250, ["Fp1", "F7"], seizures=[]).duration_s
            2.0
        """
        return cls._from_source(ArraySource(data, sfreq, ch_names), name, patient, seizures)

    @classmethod
    def from_mne(
        cls, raw: Any, *, name: str = "raw", patient: str | None = None, seizures: Spans | None = None
    ) -> "Recording":
        """Make a recording from an `mne.io.Raw`.

        Args:
            raw: The MNE object, which need not be preloaded.
            name: The recording's name in results.
            patient: The patient's ID.
            seizures: (start, end) in seconds; [] for none. By default they come from the annotations of `raw`.

        Returns:
            The recording.

        Example:
            >>> ictal.Recording.from_mne(mne.io.read_raw("recording.edf", verbose="error"), patient="a").patient
            'a'
        """
        if not hasattr(raw, "n_times") or not hasattr(raw, "annotations"):
            raise IctalError(f"A {type(raw).__name__} is no mne.io.Raw. For an array, use Recording.from_array.")
        recording = cls._from_source(MneSource(raw), name, patient, seizures)
        if seizures is None:
            recording.set_labels(labels_from_annotations(recording.source, Vocabulary()))
        return recording

    @classmethod
    def _from_source(cls, source: Source, name: str, patient: str | None, seizures: Spans | None) -> "Recording":
        """Make a recording from a source, and check the `seizures` that the user passed."""
        try:
            events = None if seizures is None else [Event(float(span[0]), float(span[1])) for span in seizures]
        except (TypeError, ValueError, IndexError):
            raise IctalError(f"The seizures are {seizures!r}. Pass a list of (start, end) in seconds.") from None
        return cls(source, name, patient, events, source.start, problems=list(source.problems))

    def set_labels(self, labels: Labels) -> None:
        """Store `labels`, and take `seizures` from them. Labels with any doubt leave the recording unlabelled."""
        self.labels = labels
        seizures = [Event(seizure.start_s, seizure.end_s) for seizure in labels.seizures or []]
        self.seizures = seizures if labels.is_known else None
        self.problems += [problem for problem in dict.fromkeys(labels.problems) if problem not in self.problems]

    @property
    def unreviewed(self) -> list[Event]:
        """The spans that nobody has reviewed, which count as neither seizure nor background."""
        return self.labels.unreviewed

    def seizure_types(self) -> list[str]:
        """Return the label that each of `seizures` was annotated with, such as `sz_foc_ia`."""
        labelled = merge_overlaps(self.labels.seizures or [])
        ends = [event.end_s for event in labelled]
        types = []
        for seizure in self.seizures or []:
            index = bisect_right(ends, seizure.start_s)
            is_labelled = index < len(labelled) and labelled[index].start_s < seizure.end_s
            types.append(labelled[index].label if is_labelled else seizure.label)
        return types

    @property
    def person(self) -> Person:
        """The patient's identity across copies of the corpus. Without a patient, the recording's name is used."""
        name = self.patient or self.name
        if self.corpus == TUSZ:  # SzCORE's copy numbers the patients anew, and lists their own names
            name = self.attributes.get("tuhid") or name
        return identify_person(self.corpus, name)

    @property
    def signals(self) -> list[Signal]:
        """The signals with their corrected labels and units. A bad signal has no label, so no montage uses it."""
        signals = []
        for pick, signal in enumerate(self.source.signals):
            label = self.renamed.get(pick) or self.source.references.get(pick) or signal.label
            if pick in self.bad_signals or pick in self.source.bad_signals:
                label = ""
            signals.append(Signal(label, signal.sfreq, self.units.get(pick, signal.unit)))
        return signals

    def kind_of(self, pick: int) -> str | None:
        """Return `INTRACRANIAL` or `NOT_EEG` if the file or a sidecar gives a signal that kind, and None otherwise."""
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
        """The seconds from the first sample to the last, gaps included."""
        return self.source.duration_s

    @property
    def recorded_s(self) -> float:
        """The seconds of stored signal, without gaps."""
        return sum(segment.duration_s for segment in self.source.segments)

    @property
    def where(self) -> str:
        """The recording's path, or its name if it has no file, for use in messages."""
        return str(self.source.files[0]) if self.source.files else self.name

    def _to_microvolts(self, pick: int) -> float:
        """Return the factor that converts a signal's values to microvolts."""
        scale = MICROVOLTS.get(self.source.signals[pick].unit, 1.0)
        if corrected := self.unit or self.units.get(pick):
            scale = scale * MICROVOLTS[corrected] / MICROVOLTS.get(self.source.stated_unit(pick), 1.0)
        return scale * self.gains.get(pick, 1.0)

    def read(self, picks: Sequence[int], first: int = 0, stop: int | None = None) -> np.ndarray:
        """Read samples of some signals. Samples are counted as they are stored, so a gap takes up none.

        Args:
            picks: Indices into `ch_names`, of signals that share a rate.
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
    """Open an EEG file as a recording without labels or patient."""
    source = open_source(path)
    if not source.signals:
        raise IctalError(f"{path}: has no signals, only annotations. Give the recording that they belong to.")
    return Recording(source, name or path.name, start=source.start, problems=list(source.problems))
