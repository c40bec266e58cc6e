"""The interface that every EEG file reader implements, and the helpers that the readers share.

A `Source` describes a file's signals, reads their samples on demand, and lists its annotations without interpreting
them. A recording may have been paused, so a source consists of `Segment`s, and time is counted in two ways:

- Recording time is the seconds since the first sample, pauses included. Labels and results use it.
- Stored time is the seconds along the stored samples, in which a pause takes no time.

The `MAX_` limits keep a damaged header from exhausting the memory.
"""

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

from ictal.utils.errors import IctalError
from ictal.utils.files import decode_text

MAX_SIGNALS = 4096
MAX_SFREQ = 1e6
MAX_DURATION_S = 366 * 86400
MAX_ANNOTATIONS = 1_000_000
MICROVOLTS = {"nV": 1e-3, "uV": 1.0, "mV": 1e3, "V": 1e6}  # microvolts per unit
# Kinds of signal that must not be used as scalp EEG.
INTRACRANIAL = "intracranial"
NOT_EEG = "not EEG"
_LEAST_SHARE_READ = 0.25
_HEADER_ALLOWANCE_BYTES = 2**16


def normalise_unit(text: str) -> str:
    """Return the key of `MICROVOLTS` that a unit's spelling stands for, or `text` itself if it is no voltage."""
    # Exporters mangle the micro sign in many ways: any one or two odd characters before V mean micro.
    if re.fullmatch(r"(u|micro|[^\x00-\x7f]{1,3}|[.?])v(olts?)?", text, re.IGNORECASE):
        return "uV"
    names = {"mv": "mV", "millivolt": "mV", "v": "V", "volt": "V", "nv": "nV", "nanovolt": "nV"}
    return names.get(re.sub(r"volts$", "volt", text.lower()), text)


def may_be_anonymised(start: datetime) -> bool:
    """Return whether a start falls on 1 January, to which anonymisers set the date while keeping the time of day."""
    return (start.month, start.day) == (1, 1)


def require_limits(where: object, n_signals: int, sfreq: float, duration_s: float) -> None:
    """Raise an `IctalError` about the file `where` if its header claims a size that would exhaust the memory."""
    if n_signals > MAX_SIGNALS:
        claim = f"{n_signals:,} signals; the limit is {MAX_SIGNALS:,}"
    elif not 0 < sfreq <= MAX_SFREQ:
        claim = f"a rate of {sfreq:g} Hz; the limit is {MAX_SFREQ:,.0f} Hz"
    elif duration_s > MAX_DURATION_S:
        claim = f"a length of {duration_s / 86400:.0f} days; the limit is a year"
    else:
        return
    raise IctalError(f"{where}: claims {claim}. Check its header, or export it in parts.")


def require_most_bytes_read(path: Path, sample_bytes: int, file_bytes: int) -> None:
    """Raise an `IctalError` if the samples that a reader has found account for only a small part of their file."""
    if sample_bytes < _LEAST_SHARE_READ * (file_bytes - _HEADER_ALLOWANCE_BYTES):
        raise IctalError(
            f"{path}: its header accounts for only {sample_bytes:,} of {file_bytes:,} bytes, so most of the recording "
            "would be missed. It is damaged, or in a variant of its format that is not known. Export it as EDF+."
        )


class Event(NamedTuple):
    """A labelled span of time, in seconds from the start of its recording."""

    start_s: float
    end_s: float
    label: str = "seizure"


class Signal(NamedTuple):
    """One stored signal's label, sampling rate in Hz and physical unit, as its file gives them."""

    label: str
    sfreq: float
    unit: str  # a key of MICROVOLTS, or whatever else the file says


class Segment(NamedTuple):
    """A stretch of signal without a gap. It starts at `start_s` in recording time and `offset_s` in stored time."""

    start_s: float
    duration_s: float
    offset_s: float


def build_segments(
    starts: Mapping[int, float | None], n_times: int, sfreq: float, joined_within_s: float | None = None
) -> list[Segment]:
    """Split `n_times` stored samples into segments, and place each segment in recording time.

    `starts` maps the first sample of each segment to its start in seconds, or to None where the file does not store how
    long the pause was. Such a segment starts where the previous segment ends. A segment that starts at most
    `joined_within_s` late is joined to the previous segment.
    """
    edges = sorted({0, n_times} | {first for first in starts if 0 < first < n_times})
    segments: list[Segment] = []
    for first, stop in pairwise(edges):
        earliest_s = segments[-1].start_s + segments[-1].duration_s if segments else 0.0
        stated_s = starts.get(first)
        pause_s = 0.0 if stated_s is None else stated_s - earliest_s
        if segments and stated_s is not None and joined_within_s is not None and pause_s <= joined_within_s:
            segments[-1] = segments[-1]._replace(duration_s=stop / sfreq - segments[-1].offset_s)
            continue
        start_s = stated_s if stated_s is not None and pause_s > 0.5 / sfreq else earliest_s
        segments.append(Segment(start_s, (stop - first) / sfreq, first / sfreq))
    return segments


class Source(ABC):
    """Base class of the readers: one recording's header information, and its samples on demand.

    A subclass sets `signals`, `segments`, `files` (the file that was opened comes first) and `problems` (warnings for
    the user), and implements `read`. A `pick` is an index into `signals`.
    """

    signals: list[Signal]
    segments: list[Segment]
    files: list[Path]
    problems: list[str]
    start: datetime | None = None
    is_simulated: bool = False
    patient_code: str = ""  # the header's patient field, which may be a hospital number
    lost_annotations: str | None = None  # why annotations may be missing; final once `annotations` has run
    counts_pauses: bool = True  # whether label files for this format are known to use recording time
    # What some formats store about individual signals, by pick.
    bad_signals: frozenset[int] = frozenset()
    corrected_units: tuple[int, ...] = ()  # signals whose unit the reader has corrected; part of the cache key
    kinds: Mapping[int, str] = MappingProxyType({})  # INTRACRANIAL or NOT_EEG
    references: Mapping[int, str] = MappingProxyType({})  # such as `Fp1-F7`, where the label is only `Fp1`

    @abstractmethod
    def read(self, picks: Sequence[int], first: int, stop: int) -> np.ndarray:
        """Read samples `first` to `stop` of signals that share a rate: `[len(picks), stop - first]`, in their units."""

    def annotations(self) -> list[Event]:
        """Return the file's annotations in recording time. A marker of one moment ends where it starts."""
        return []

    def is_legible(self, text: str) -> bool:
        """Return whether an annotation's text was surely decoded correctly. A wrong code page gives Latin-1 letters."""
        return not re.search("[\x80-\xff\ufffd]", text)

    def stated_unit(self, pick: int) -> str:
        """Return the unit that the file gives a signal, which differs from `signals` if the reader converts it."""
        return self.signals[pick].unit

    @property
    def duration_s(self) -> float:
        """The seconds from the first sample to the last, gaps included."""
        return self.segments[-1].start_s + self.segments[-1].duration_s

    def to_recording_time(self, event: Event) -> Event:
        """Convert an event from stored time to recording time."""
        offsets = [segment.offset_s for segment in self.segments]
        first = self.segments[max(0, bisect_right(offsets, event.start_s + 1e-9) - 1)]
        last = first
        if event.end_s > event.start_s:
            last = self.segments[max(0, bisect_left(offsets, event.end_s - 1e-9) - 1)]
        start_s = event.start_s + first.start_s - first.offset_s
        end_s = event.end_s + last.start_s - last.offset_s
        return Event(start_s, end_s, event.label)


def _as_name(name: Any) -> str:
    """Return a channel name as text. MAT files wrap a name in arrays, and HDF5 files give bytes."""
    while isinstance(name, np.ndarray | list | tuple) and len(np.ravel(name)) == 1:
        name = np.ravel(name)[0]
    if isinstance(name, bytes):
        name = decode_text(name)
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
    """Return a sampling rate as a float. MAT files wrap a number in arrays."""
    try:
        return float(np.asarray(sfreq).item())
    except (TypeError, ValueError):
        raise IctalError(f"The rate {sfreq!r} is not one number. Pass the sampling rate in Hz.") from None


class ArraySource(Source):
    """A source whose samples are in memory, as `[channels, samples]` in microvolts."""

    def __init__(self, data: np.ndarray, sfreq: float, ch_names: Sequence[str], files: Sequence[Path] = ()) -> None:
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
        self.signals = [Signal(name, sfreq, "uV") for name in ch_names]
        self.segments = [Segment(0.0, self.data.shape[1] / sfreq, 0.0)]
        self.files = list(files)
        self.problems = []

    def read(self, picks: Sequence[int], first: int, stop: int) -> np.ndarray:
        return self.data[list(picks), first:stop]


@lru_cache(maxsize=8)
def _names_by_lower_case(folder: Path, changed_ns: int) -> dict[str, str]:
    """Map a folder's file names from lower case to their spelling. `changed_ns` only invalidates the cache."""
    return {path.name.lower(): path.name for path in sorted(folder.iterdir(), reverse=True)}


def find_file(folder: Path, name: str) -> Path | None:
    """Find the file `name` in `folder`, in any letter case. A broken link counts as a file."""
    exact = folder / name
    if exact.is_file() or exact.is_symlink():
        return exact
    found = _names_by_lower_case(folder.absolute(), folder.stat().st_mtime_ns).get(name.lower())
    return folder / found if found else None


def find_companion(path: Path, suffix: str, named: str = "") -> Path | None:
    """Find the file beside `path` that has its stem and `suffix`, or else the file that its header has `named`.

    The stem comes first because files are often renamed or copied while their header keeps the old names.
    """
    found = find_file(path.parent, path.stem + suffix)
    if found or not named:
        return found
    return find_file(path.parent, named.replace("\\", "/"))
