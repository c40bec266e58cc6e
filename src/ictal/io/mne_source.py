"""A source for any format that MNE reads, such as EEGLAB, FIF, GDF and Neuroscan, and for an `mne.io.Raw`.

MNE joins the parts of a paused recording, and marks each join with an annotation. Those marks become segment boundaries
here, so that no window spans a pause. MNE's errors become `IctalError`s, and its relevant warnings become the source's
`problems`.
"""

import io
import math
import re
import shutil
import struct
import tempfile
import threading
import warnings
from collections.abc import Mapping, Sequence
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ictal.io.source import (
    INTRACRANIAL,
    MICROVOLTS,
    NOT_EEG,
    Event,
    Signal,
    Source,
    build_segments,
    normalise_unit,
    require_limits,
    require_most_bytes_read,
)
from ictal.utils.errors import IctalError, import_extra, join_some
from ictal.utils.files import refuse_pointer

# Neuroscan's `.cnt` format.
_TABLE_ADDRESS_OFFSET = 886
_HEADER_BYTES = 900
_CHANNEL_BYTES = 75
_TABLE_HEAD_BYTES = 9
_EVENT_BYTES = {1: 8, 2: 19, 3: 19}  # by the table's kind; the third counts samples, and the others bytes
_BREAK_CODES = (11, 14)

# MNE's channel types and annotations.
_VOLTAGES = {"eeg", "seeg", "ecog", "dbs", "eog", "ecg", "emg"}
_BREAKS = ("boundary", "edge boundary", "bad boundary", "new segment/")
_BREAKS_BY_READER = {
    "RawEEGLAB": ("-99",),
    "RawGDF": ("32766",),
    "RawANT": ("impedance", "amplifier disconnected", "amplifier reconnected"),
}
_FILLED = ("bad_acq_skip", "bad_disconnection")  # spans of a pause, which the reader has filled with some value
_KINDS = dict.fromkeys(("seeg", "ecog", "dbs"), INTRACRANIAL) | dict.fromkeys(("eog", "ecg", "emg", "resp"), NOT_EEG)
_PACKAGES = {
    ".cnt": ["antio"],
    ".mff": ["mffpy", "defusedxml"],
    ".cdt": ["curryreader"],
    ".dat": ["curryreader"],
    ".nedf": ["defusedxml"],
}
_READER_OPTIONS = {".data": {"ch_type": "eeg"}}
_CONTAINERS = (".set", ".fif", ".gz")  # files that may rightly hold much besides their samples
# MNE's warnings about things that ictal does not use, or handles itself.
_HARMLESS = re.compile(
    r"name must have changed on disk|"
    r"naming convention|coordinate|position|montage|fiducial|head (size|radius)|'boundary' events|filter|"
    r"high-?pass|low-?pass|preload|unit for channel|birth ?da|expanding outside",
    re.IGNORECASE,
)
_LOST_ANNOTATIONS = re.compile(
    r"omitted .*annotation|not decode|(marker|event|annotation).* (not found|missing|ignored|skipp)", re.IGNORECASE
)
_OUTPUT_LOCK = threading.Lock()  # standard output and the warning filters belong to the whole process


def _neuroscan_breaks(path: Path, n_signals: int, n_times: int) -> list[int]:
    """Read the first sample after each pause from a Neuroscan event table. Return [] for a file without that table."""
    with path.open("rb") as file:
        file.seek(_TABLE_ADDRESS_OFFSET)
        table_offset = int.from_bytes(file.read(4), "little")
        file.seek(table_offset)
        head = file.read(_TABLE_HEAD_BYTES)
        if len(head) < _TABLE_HEAD_BYTES or head[0] not in _EVENT_BYTES:
            return []
        events = file.read(min(int.from_bytes(head[1:5], "little"), path.stat().st_size))

    data_offset = _HEADER_BYTES + _CHANNEL_BYTES * n_signals
    has_room_for_32_bits = table_offset - data_offset >= 4 * n_signals * n_times
    frame_bytes = n_signals * (4 if has_room_for_32_bits else 2)
    size = _EVENT_BYTES[head[0]]
    breaks = []
    for position in range(0, len(events) - size + 1, size):
        flags, offset = struct.unpack_from("<Bi", events, position + 3)
        if flags >> 4 in _BREAK_CODES:
            breaks.append(offset if head[0] == 3 else (offset - data_offset) // frame_bytes)
    return breaks


def _missing_package(path: Path, error: Exception) -> str | None:
    """Return the packages that MNE needs for this file and that are not installed, if there are any."""
    suffix = path.suffix.lower()
    if suffix == ".set":
        with path.open("rb") as file:
            is_hdf5 = file.read(10).startswith(b"MATLAB 7.3")
        needed = ["pymatreader"] if is_hdf5 else []
    else:
        needed = _PACKAGES.get(suffix, [])
    if isinstance(error, ImportError) and error.name:
        needed = [error.name.partition(".")[0], *needed]
    return " ".join(dict.fromkeys(name for name in needed if find_spec(name) is None)) or None


def read_raw(path: Path, stand_in: Path | None = None) -> tuple[Any, list[str]]:
    """Open a file with MNE, and return the `mne.io.Raw` with the warnings that matter. MNE's prints are dropped.

    If `stand_in` is given, MNE opens that file instead, while error messages still name `path`.
    """
    mne = import_extra("mne")
    options = _READER_OPTIONS.get(path.suffix.lower(), {})
    try:
        with _OUTPUT_LOCK, warnings.catch_warnings(record=True) as caught, redirect_stdout(io.StringIO()):
            warnings.simplefilter("always")
            raw = mne.io.read_raw(stand_in or path, verbose="warning", **options)
    except MemoryError:
        raise IctalError(f"{path}: has to be read whole, and does not fit in memory. Export it as EDF+.") from None
    except Exception as error:  # MNE's readers raise many types
        cause = str(error).strip().split("\n")[0] or type(error).__name__
        if packages := _missing_package(path, error):
            raise IctalError(
                f"{path}: MNE needs a package that is missing to read it. Run: pip install {packages}"
            ) from error
        raise IctalError(
            f"{path}: cannot be read as EEG ({cause}). Check that it is whole and has its companion "
            "files, or export it as EDF."
        ) from error
    for file in filter(None, raw.filenames):
        refuse_pointer(Path(file))
    texts = [str(warning.message) for warning in caught if issubclass(warning.category, RuntimeWarning)]
    messages = [" ".join(text.split()) for text in texts]
    return raw, [message.rstrip(".") for message in dict.fromkeys(messages) if not _HARMLESS.search(message)]


def read_with_companions(path: Path, suffix: str, companions: Mapping[str, Path | None]) -> tuple[Any, list[str]]:
    """Like `read_raw`, for a recording of several files whose names MNE accepts in only one letter case.

    MNE expects `path` to end in `suffix`, and each of `companions` to end in its key. If a file is named otherwise, MNE
    gets a temporary folder of links with the expected names.
    """
    files = {path.stem + ending: file for ending, file in {suffix: path, **companions}.items() if file}
    for file in files.values():
        refuse_pointer(file)
    if all(name == file.name for name, file in files.items()):
        return read_raw(path)
    with tempfile.TemporaryDirectory() as folder:
        for name, file in files.items():
            try:
                Path(folder, name).symlink_to(file.absolute())
            except OSError:  # Windows lets few users make links
                shutil.copy(file, Path(folder, name))
        raw, messages = read_raw(path, Path(folder, path.stem + suffix))
    raw.filenames = [files.get(Path(file).name, file) for file in raw.filenames]
    return raw, messages


class MneSource(Source):
    """Wraps an `mne.io.Raw`, whose samples are read only when they are asked for."""

    counts_pauses = False

    def __init__(self, raw: Any, path: Path | None = None, mne_warnings: Sequence[str] = ()) -> None:
        self.raw = raw
        self.problems = [f"MNE warns: {message}" for message in mne_warnings]
        self.lost_annotations = next(filter(_LOST_ANNOTATIONS.search, self.problems), None)
        # A Raw from Python may have been edited since it was read, so its files may not hold its samples.
        self.files = list(dict.fromkeys([path, *map(Path, raw.filenames)])) if path else []
        self.sfreq = sfreq = float(raw.info["sfreq"])
        require_limits(path or "The Raw object", len(raw.ch_names), sfreq, raw.n_times / sfreq)
        if path and not raw.n_times:
            raise IctalError(f"{path}: holds no samples. Copy or download it again.")
        if path:
            self._require_whole(path)
        # MNE calls a BrainVision channel without coordinates "misc", but has still converted it to volts.
        stated = getattr(raw, "_orig_units", None) or {}
        default = "uV" if path and path.suffix.lower() == ".set" else "n/a"
        self._stated_units = [normalise_unit(stated.get(name, default)) for name in raw.ch_names]
        self.signals = []
        for name, kind, unit in zip(raw.ch_names, raw.get_channel_types(), self._stated_units, strict=True):
            is_in_volts = kind in _VOLTAGES or (kind == "misc" and stated and unit in MICROVOLTS)
            self.signals.append(Signal(name, sfreq, "V" if is_in_volts else ""))
        if date := raw.info["meas_date"]:
            self.start = (np.datetime64(date.replace(tzinfo=None)) + int(raw.first_time * 1e6)).item()
        self.kinds = {pick: _KINDS[kind] for pick, kind in enumerate(raw.get_channel_types()) if kind in _KINDS}
        self.bad_signals = frozenset(pick for pick, name in enumerate(raw.ch_names) if name in raw.info["bads"])
        if self.bad_signals:
            self.problems.append(f"left out, as the file marks them bad: {join_some(raw.info['bads'])}")
        self._break_labels = _BREAKS + _BREAKS_BY_READER.get(type(raw).__name__, ())
        self._filled = [
            (round(event.start_s * sfreq), round(event.end_s * sfreq))
            for event in self._events()
            if event.label.lower() in _FILLED
        ]
        self.segments = build_segments(dict.fromkeys(self._breaks(path)), int(raw.n_times), sfreq)

    def _require_whole(self, path: Path) -> None:
        """Refuse a file of which MNE has found only a small part. Subclasses that know better may check otherwise."""
        data_files = {Path(name) for name in self.raw.filenames}
        file_bytes = sum(file.stat().st_size for file in data_files if file.suffix.lower() not in _CONTAINERS)
        bytes_per_sample = 2 if self.raw.orig_format == "short" else 4
        require_most_bytes_read(path, int(self.raw.n_times) * len(self.raw.ch_names) * bytes_per_sample, file_bytes)

    def _breaks(self, path: Path | None) -> list[int]:
        """Return the first sample after each pause of unknown length. Some readers mark one between two samples."""
        marks = [event for event in self._events() if event.label.lower().startswith(self._break_labels)]
        breaks = [math.ceil(mark.start_s * self.sfreq - 0.25) for mark in marks]
        if path and type(self.raw).__name__ == "RawCNT":
            breaks += _neuroscan_breaks(path, len(self.signals), int(self.raw.n_times))
        return breaks

    @staticmethod
    def open(path: Path, companions: Mapping[str, Path | None] | None = None, suffix: str = "") -> "MneSource":
        """Open a file with MNE. `companions` and `suffix` are as in `read_with_companions`."""
        raw, messages = read_with_companions(path, suffix or path.suffix, companions or {})
        return MneSource(raw, path, messages)

    def stated_unit(self, pick: int) -> str:
        is_converted = self.signals[pick].unit == "V" and self._stated_units[pick] in MICROVOLTS
        return self._stated_units[pick] if is_converted else self.signals[pick].unit

    def _events(self) -> list[Event]:
        """Return all of MNE's annotations, in stored time."""
        annotations = self.raw.annotations
        starts = annotations.onset - self.raw.first_time
        # An annotation of one sample marks a moment.
        lengths = np.where(annotations.duration > 1.5 / self.sfreq, annotations.duration, 0)
        return [
            Event(float(start), float(start + length), str(label).removeprefix("Comment/"))
            for start, length, label in zip(starts, lengths, annotations.description, strict=True)
        ]

    def annotations(self) -> list[Event]:
        """Leave out the marks of pauses, which are no evidence that anybody has reviewed the recording."""
        marks = self._break_labels + _FILLED
        return [self.to_recording_time(event) for event in self._events() if not event.label.lower().startswith(marks)]

    def read(self, picks: Sequence[int], first: int, stop: int) -> np.ndarray:
        try:
            samples = self.raw.get_data(list(picks), first, stop, verbose="error")
        except MemoryError:
            raise
        except Exception as error:  # MNE's readers raise many types
            where = self.files[0] if self.files else "The Raw object"
            raise IctalError(f"{where}: its samples cannot be read ({error}). Copy it again.") from error
        for fill_first, fill_stop in self._filled:
            samples[:, max(0, fill_first - first) : max(0, fill_stop - first)] = np.nan
        return samples
