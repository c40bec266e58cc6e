"""Persyst: a `.lay` text file beside interleaved samples.

MNE refuses one whose patient is anonymised, and joins its pauses; hence this reader, tested against it.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path, PureWindowsPath

import numpy as np

from ictal.core.errors import IctalError
from ictal.core.files import read_text
from ictal.data.source import Event, Signal, Source, require_limits, segments_on_the_clock

_SAMPLE_TYPES = {"0": "<i2", "7": "<i4"}
_DATE_LAYOUTS = ("%m/%d/%Y", "%m/%d/%y", "%Y/%m/%d", "%d-%m-%Y", "%Y-%m-%d", "%Y.%m.%d")
_DAY_S = 86400
_CLOCK_SLIP_S = 0.5


def _sections(text: str) -> dict[str, list[str]]:
    """The lines under each heading, by its name in lower case."""
    sections: dict[str, list[str]] = defaultdict(list)
    name = ""
    for line in map(str.strip, text.split("\n")):
        if line.startswith("[") and line.endswith("]"):
            name = line[1:-1].lower()
        elif line:
            sections[name].append(line)
    return sections


def _pairs(lines: list[str]) -> list[tuple[str, str]]:
    """Both sides of each `key=value` line."""
    pairs = []
    for line in lines:
        key, _, value = line.partition("=")
        pairs.append((key.strip(), value.strip()))
    return pairs


def _settings(lines: list[str]) -> dict[str, str]:
    return {key.lower(): value for key, value in _pairs(lines)}


def _start(patient: dict[str, str]) -> datetime | None:
    """From the `[Patient]` section; None where it is anonymised."""
    stamp = f"{patient.get('testdate')} {patient.get('testtime', '').partition('.')[0]}"
    for layout in _DATE_LAYOUTS:
        with suppress(ValueError):
            return datetime.strptime(stamp, f"{layout} %H:%M:%S")
    return None


def _stated_starts(lines: list[str]) -> dict[int, float | None]:
    """By sample, seconds since the first. The file gives the time of day, which may start again at midnight."""
    times = sorted((int(sample), float(seconds)) for sample, seconds in _pairs(lines))
    starts: dict[int, float | None] = {0: 0.0}
    if not times or times[0][0] != 0:
        return starts
    elapsed_s = 0.0
    last_s = times[0][1]
    for sample, seconds in times[1:]:
        step_s = seconds - last_s
        elapsed_s += step_s if step_s >= 0 else step_s % _DAY_S
        starts[sample] = elapsed_s
        last_s = seconds
    return starts


def _comments(sections: dict[str, list[str]]) -> list[Event]:
    """In seconds of stored signal."""
    comments = []
    for line in sections["comments"]:
        onset, duration, _, _, text = line.split(",", 4)
        comments.append(Event(float(onset), float(onset) + float(duration), text))
    return comments


def is_of_another_file(path: Path) -> bool:
    """Persyst leaves a layout beside each recording that it has opened, in whatever format."""
    info = _settings(_sections(read_text(path))["fileinfo"])
    return info.get("filetype", "interleaved").lower() != "interleaved"


def read_comments(path: Path) -> list[Event]:
    return _comments(_sections(read_text(path)))


class PersystSource(Source):
    """A layout file and its samples."""

    counts_pauses = False

    def __init__(self, path: Path) -> None:
        sections = _sections(read_text(path))
        try:
            self._read_layout(path, sections)
        except (KeyError, ValueError) as error:
            raise IctalError(f"{path}: is not a whole Persyst layout ({error}). Export the recording again.") from error

    def _read_layout(self, path: Path, sections: dict[str, list[str]]) -> None:
        """Raises KeyError or ValueError where the layout is incomplete."""
        info = _settings(sections["fileinfo"])
        data = path.with_name(PureWindowsPath(info["file"]).name)
        if not data.is_file():  # files are often renamed while their layout keeps the old name
            data = path.with_suffix(".dat")
        if not data.is_file():
            raise IctalError(f"{path}: its samples, {info['file']}, are missing. Put that file beside it.")
        if info.get("filetype", "interleaved").lower() != "interleaved":
            raise IctalError(f"{path}: points to a recording of type {info['filetype']}. Export it as EDF+.")
        self.files = [path, data]
        self.problems = []
        self._type = np.dtype(_SAMPLE_TYPES[info["datatype"]])
        self._header_bytes = int(info.get("headerlength") or 0)
        self._volts_per_count = float(info["calibration"]) * 1e-6

        sfreq = float(info["samplingrate"])
        n_signals = int(info["waveformcount"])
        require_limits(path, n_signals, sfreq, 0)
        channels = sorted(_pairs(sections["channelmap"]), key=lambda pair: int(pair[1]))
        if not channels or len(channels) != n_signals:
            raise ValueError(f"it names {len(channels)} of {n_signals} signals")
        self.signals = [Signal(name.upper().split("-REF")[0], sfreq, "V") for name, _ in channels]
        n_times = (data.stat().st_size - self._header_bytes) // (n_signals * self._type.itemsize)
        if n_times <= 0:
            raise IctalError(f"{data}: holds no samples. Copy or download it again.")
        self.start = _start(_settings(sections["patient"]))
        self.segments = segments_on_the_clock(_stated_starts(sections["sampletimes"]), n_times, sfreq, _CLOCK_SLIP_S)
        require_limits(path, n_signals, sfreq, self.duration_s)

        self._comments = _comments(sections)
        late = [comment for comment in self._comments if comment.start_s > n_times / sfreq]
        if late:
            self.lost_annotations = f"data is missing: the comment {late[0].label!r} lies past the end"
            self.problems.append(self.lost_annotations)

    def annotations(self) -> list[Event]:
        return sorted(map(self.on_clock, self._comments))

    def stated_unit(self, pick: int) -> str:
        return "uV"

    def read(self, picks: Sequence[int], first: int, stop: int) -> np.ndarray:
        width = len(self.signals)
        offset = self._header_bytes + first * width * self._type.itemsize
        counts = np.fromfile(self.files[1], self._type, (stop - first) * width, offset=offset)
        if len(counts) < (stop - first) * width:
            raise IctalError(f"{self.files[1]}: became shorter while it was read. Run again.")
        return counts.reshape(-1, width).T[list(picks)] * self._volts_per_count
