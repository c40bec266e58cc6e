"""What every format gives: signals, stretches without a gap, and raw annotations."""

import re
from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ictal.core.errors import IctalError
from ictal.core.files import decode

MAX_SIGNALS = 4096
MAX_SFREQ = 1e6
MAX_DURATION_S = 366 * 86400
MAX_ANNOTATIONS = 1_000_000
MICROVOLTS = {"nV": 1e-3, "uV": 1.0, "mV": 1e3, "V": 1e6}
# kinds of signal that a scalp model is not given
INTRACRANIAL = "intracranial"
NOT_EEG = "not EEG"


def unit_name(text: str) -> str:
    """A key of `MICROVOLTS`, or the text as it is."""
    # Exporters mangle the micro sign in many ways: any one or two odd characters before V mean micro.
    if re.fullmatch(r"(u|micro|[^\x00-\x7f]{1,3}|[.?])v(olts?)?", text, re.IGNORECASE):
        return "uV"
    names = {"mv": "mV", "millivolt": "mV", "v": "V", "volt": "V", "nv": "nV", "nanovolt": "nV"}
    return names.get(re.sub(r"volts$", "volt", text.lower()), text)


def may_be_placeholder(start: datetime) -> bool:
    """Anonymisers set a date to 1 January of some year, and keep the time of day."""
    return (start.month, start.day) == (1, 1)


def require_limits(where: object, n_signals: int, sfreq: float, duration_s: float) -> None:
    """Refuse a header whose claims would exhaust the memory."""
    if n_signals > MAX_SIGNALS:
        claim = f"{n_signals:,} signals; the limit is {MAX_SIGNALS:,}"
    elif not 0 < sfreq <= MAX_SFREQ:
        claim = f"a rate of {sfreq:g} Hz; the limit is {MAX_SFREQ:,.0f} Hz"
    elif duration_s > MAX_DURATION_S:
        claim = f"a length of {duration_s / 86400:.0f} days; the limit is a year"
    else:
        return
    raise IctalError(f"{where}: claims {claim}. Check its header, or export it in parts.")


class Event(NamedTuple):
    """A span of time, in seconds from the start of its recording."""

    start_s: float
    end_s: float
    label: str = "seizure"


class Signal(NamedTuple):
    """One stored signal, as its file describes it."""

    label: str
    sfreq: float
    unit: str  # a key of MICROVOLTS, or whatever else the file says


class Segment(NamedTuple):
    """A stretch without a gap. It starts at `start_s` on the clock and `offset_s` in the stored data."""

    start_s: float
    duration_s: float
    offset_s: float


def segments_on_the_clock(
    starts: Mapping[int, float | None], n_times: int, sfreq: float, joined_within_s: float | None = None
) -> list[Segment]:
    """`starts` gives, by the first sample of each stretch, its time in seconds if that is known.

    A stretch that starts up to `joined_within_s` late is no pause, and goes on from the one before.
    """
    edges = sorted({0, n_times} | {first for first in starts if 0 < first < n_times})
    segments: list[Segment] = []
    for first, stop in pairwise(edges):
        earliest = segments[-1].start_s + segments[-1].duration_s if segments else 0.0
        stated = starts.get(first)
        pause_s = 0.0 if stated is None else stated - earliest
        if segments and stated is not None and joined_within_s is not None and pause_s <= joined_within_s:
            segments[-1] = segments[-1]._replace(duration_s=stop / sfreq - segments[-1].offset_s)
            continue
        start_s = stated if stated is not None and pause_s > 0.5 / sfreq else earliest
        segments.append(Segment(start_s, (stop - first) / sfreq, first / sfreq))
    return segments


class Source(ABC):
    """Where a recording's samples come from."""

    signals: list[Signal]
    segments: list[Segment]
    files: list[Path]
    problems: list[str]
    start: datetime | None = None
    is_simulated: bool = False
    patient_code: str = ""  # what its header calls the patient; it may be a hospital number
    lost_annotations: str | None = None  # why some may be missing; known once `annotations` has run
    counts_pauses: bool = True  # whether times in seconds, in files made for this one, run on through a gap
    # What some formats say of their signals, by their place.
    bad_signals: frozenset[int] = frozenset()
    corrected_units: tuple[int, ...] = ()  # those that a library gets wrong, so that no cache has them wrong
    kinds: Mapping[int, str] = MappingProxyType({})  # INTRACRANIAL or NOT_EEG
    references: Mapping[int, str] = MappingProxyType({})  # each pair in full, where the label is only its first end

    @abstractmethod
    def read(self, picks: Sequence[int], first: int, stop: int) -> np.ndarray:
        """Stored samples `[len(picks), stop - first]` of signals that share a rate, in their own units."""

    def annotations(self) -> list[Event]:
        """On the recording's clock. A marker of one moment ends where it starts."""
        return []

    def is_legible(self, note: str) -> bool:
        """Whether one of its annotations has surely come out as it was written. A wrong code page gives Latin-1."""
        return not re.search("[\x80-\xff\ufffd]", note)

    def stated_unit(self, pick: int) -> str:
        """What the file says its numbers are, where a reader has converted them since."""
        return self.signals[pick].unit

    @property
    def duration_s(self) -> float:
        """From the first sample to the last, gaps included."""
        return self.segments[-1].start_s + self.segments[-1].duration_s

    def on_clock(self, event: Event) -> Event:
        """From seconds of stored signal to seconds on the clock."""
        offsets = [segment.offset_s for segment in self.segments]
        first = self.segments[max(0, bisect_right(offsets, event.start_s + 1e-9) - 1)]
        last = first
        if event.end_s > event.start_s:
            last = self.segments[max(0, bisect_left(offsets, event.end_s - 1e-9) - 1)]
        start_s = event.start_s + first.start_s - first.offset_s
        end_s = event.end_s + last.start_s - last.offset_s
        return Event(start_s, end_s, event.label)


def _as_name(name: Any) -> str:
    """MAT files wrap a name in arrays, and HDF5 files give bytes."""
    while isinstance(name, np.ndarray | list | tuple) and len(np.ravel(name)) == 1:
        name = np.ravel(name)[0]
    if isinstance(name, bytes):
        name = decode(name)
    if not isinstance(name, str):
        raise IctalError(f"The channel name {name!r} is not text. Pass names such as 'Fp1' or 'Fp1-F7'.")
    return str(name).strip()


def _as_names(ch_names: Any) -> list[str]:
    if isinstance(ch_names, np.ndarray):
        ch_names = ch_names.ravel()
    if isinstance(ch_names, str | bytes) or not hasattr(ch_names, "__iter__"):
        raise IctalError(f"The channel names are {ch_names!r}. Pass a list, with a name for each row.")
    return [_as_name(name) for name in ch_names]


def _as_rate(sfreq: Any) -> float:
    """MAT files wrap a number in arrays."""
    try:
        return float(np.asarray(sfreq).item())
    except (TypeError, ValueError):
        raise IctalError(f"The rate {sfreq!r} is not one number. Pass the sampling rate in Hz.") from None


class ArraySource(Source):
    """Samples in memory, `[channels, samples]`."""

    def __init__(self, data: np.ndarray, sfreq: float, ch_names: Sequence[str], unit: str = "uV") -> None:
        sfreq = _as_rate(sfreq)
        ch_names = _as_names(ch_names)
        try:
            self.data = np.atleast_2d(np.asarray(data, dtype=np.float64))
        except (TypeError, ValueError) as error:
            raise IctalError(f"The data is not an array of numbers ({error}). Pass [channels, samples].") from error
        if self.data.ndim != 2 or len(self.data) != len(ch_names):
            raise IctalError(
                f"The array has shape {self.data.shape}, but there are {len(ch_names)} channel names. "
                "Pass an array of [channels, samples]."
            )
        if not 0 < sfreq <= MAX_SFREQ:
            raise IctalError(f"A rate of {sfreq} Hz is not possible. Pass the sampling rate in Hz.")
        require_limits("The array", len(ch_names), sfreq, self.data.shape[1] / sfreq)
        self.signals = [Signal(name, float(sfreq), unit) for name in ch_names]
        self.segments = [Segment(0.0, self.data.shape[1] / sfreq, 0.0)]
        self.files = []
        self.problems = []

    def read(self, picks: Sequence[int], first: int, stop: int) -> np.ndarray:
        return self.data[list(picks), first:stop]


@lru_cache(maxsize=8)
def _by_lower_case(folder: Path, changed_ns: int) -> dict[str, str]:
    """Listed once for all of a folder's files, and again when it has changed."""
    return {path.name.lower(): path.name for path in sorted(folder.iterdir(), reverse=True)}


def called(folder: Path, name: str) -> Path | None:
    """The file of this name in any letter case, though it may be a link to nothing."""
    exact = folder / name
    if exact.is_file() or exact.is_symlink():
        return exact
    found = _by_lower_case(folder.absolute(), folder.stat().st_mtime_ns).get(name.lower())
    return folder / found if found else None


def companion(path: Path, suffix: str, named: str = "") -> Path | None:
    """The file that shares its stem, or else the one that its header has `named`.

    In that order, as files are often renamed or copied while their header keeps the old names.
    """
    found = called(path.parent, path.stem + suffix)
    if found or not named:
        return found
    return called(path.parent, named.replace("\\", "/"))
