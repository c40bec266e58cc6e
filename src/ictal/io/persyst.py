"""A reader for Persyst recordings: a `.lay` text file in INI style, beside a file of interleaved samples.

MNE refuses a layout whose patient is anonymised, and joins its pauses. Hence this reader, which is tested against MNE.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from itertools import pairwise
from pathlib import Path, PureWindowsPath

import numpy as np

from ictal.io.source import Event, Signal, Source, build_segments, require_limits
from ictal.utils.errors import IctalError
from ictal.utils.files import read_text

_SAMPLE_TYPES = {"0": "<i2", "7": "<i4"}
_DATE_FORMATS = ("%m/%d/%Y", "%m/%d/%y", "%Y/%m/%d", "%d-%m-%Y", "%Y-%m-%d", "%Y.%m.%d")
_DAY_S = 86400
_JITTER_S = 0.5


def _read_sections(path: Path) -> dict[str, list[str]]:
    """Read the lines under each `[heading]` of a layout, by the heading in lower case."""
    sections: dict[str, list[str]] = defaultdict(list)
    name = ""
    for line in map(str.strip, read_text(path).split("\n")):
        if line.startswith("[") and line.endswith("]"):
            name = line[1:-1].lower()
        elif line:
            sections[name].append(line)
    return sections


def _key_value_pairs(lines: list[str]) -> list[tuple[str, str]]:
    """Split each `key=value` line."""
    pairs = []
    for line in lines:
        key, _, value = line.partition("=")
        pairs.append((key.strip(), value.strip()))
    return pairs


def _settings(lines: list[str]) -> dict[str, str]:
    return {key.lower(): value for key, value in _key_value_pairs(lines)}


def _parse_start(patient: dict[str, str]) -> datetime | None:
    """Parse the start from the `[Patient]` section. Return None if it is anonymised."""
    stamp = f"{patient.get('testdate')} {patient.get('testtime', '').partition('.')[0]}"
    for date_format in _DATE_FORMATS:
        with suppress(ValueError):
            return datetime.strptime(stamp, f"{date_format} %H:%M:%S")
    return None


def _segment_starts(lines: list[str]) -> dict[int, float | None]:
    """Map each sample in `[SampleTimes]` to its seconds since the first sample.

    The file gives times of day, which may start again at midnight.
    """
    times = sorted((int(sample), float(seconds)) for sample, seconds in _key_value_pairs(lines))
    starts: dict[int, float | None] = {0: 0.0}
    if not times or times[0][0] != 0:
        return starts
    elapsed_s = 0.0
    for (_, previous_s), (sample, seconds) in pairwise(times):
        step_s = seconds - previous_s
        elapsed_s += step_s if step_s >= 0 else step_s % _DAY_S
        starts[sample] = elapsed_s
    return starts


def _comments(sections: dict[str, list[str]]) -> list[Event]:
    """Parse the `[Comments]` section into events, in stored time."""
    comments = []
    for line in sections["comments"]:
        onset, duration, _, _, text = line.split(",", 4)
        comments.append(Event(float(onset), float(onset) + float(duration), text))
    return comments


def _by_readers(comments: list[Event]) -> list[Event]:
    """Leave out the notes of Persyst's own detectors, which start with `@`."""
    return [comment for comment in comments if not comment.label.startswith("@")]


def annotates_another_format(path: Path) -> bool:
    """Return whether a layout belongs to a recording in another format. Persyst writes one for any file it opens."""
    info = _settings(_read_sections(path)["fileinfo"])
    return info.get("filetype", "interleaved").lower() != "interleaved"


def read_comments(path: Path) -> list[Event]:
    """Read the comments that people made in a layout, as events in stored time."""
    return _by_readers(_comments(_read_sections(path)))


class PersystSource(Source):
    """A Persyst layout file and its samples."""

    counts_pauses = False

    def __init__(self, path: Path) -> None:
        sections = _read_sections(path)
        try:
            self._read_layout(path, sections)
        except (KeyError, ValueError) as error:
            raise IctalError(f"{path}: is not a whole Persyst layout ({error}). Export the recording again.") from error

    def _read_layout(self, path: Path, sections: dict[str, list[str]]) -> None:
        """Set the source's attributes. An incomplete layout raises KeyError or ValueError."""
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
        self._dtype = np.dtype(_SAMPLE_TYPES[info["datatype"]])
        self._header_bytes = int(info.get("headerlength") or 0)
        self._volts_per_count = float(info["calibration"]) * 1e-6

        sfreq = float(info["samplingrate"])
        n_signals = int(info["waveformcount"])
        require_limits(path, n_signals, sfreq, 0)
        channels = sorted(_key_value_pairs(sections["channelmap"]), key=lambda pair: int(pair[1]))
        if not channels or len(channels) != n_signals:
            raise ValueError(f"it names {len(channels)} of {n_signals} signals")
        self.signals = [Signal(name.upper().split("-REF")[0], sfreq, "V") for name, _ in channels]
        n_times = (data.stat().st_size - self._header_bytes) // (n_signals * self._dtype.itemsize)
        if n_times <= 0:
            raise IctalError(f"{data}: holds no samples. Copy or download it again.")
        self.start = _parse_start(_settings(sections["patient"]))
        self.segments = build_segments(_segment_starts(sections["sampletimes"]), n_times, sfreq, _JITTER_S)
        require_limits(path, n_signals, sfreq, self.duration_s)

        self._comments = _comments(sections)
        late = [comment for comment in self._comments if comment.start_s > n_times / sfreq]
        if late:
            self.lost_annotations = f"data is missing: the comment {late[0].label!r} lies past the end"
            self.problems.append(self.lost_annotations)

    def annotations(self) -> list[Event]:
        return sorted(map(self.to_recording_time, _by_readers(self._comments)))

    def stated_unit(self, pick: int) -> str:
        return "uV"

    def read(self, picks: Sequence[int], first: int, stop: int) -> np.ndarray:
        width = len(self.signals)
        offset = self._header_bytes + first * width * self._dtype.itemsize
        counts = np.fromfile(self.files[1], self._dtype, (stop - first) * width, offset=offset)
        if len(counts) < (stop - first) * width:
            raise IctalError(f"{self.files[1]}: became shorter while it was read. Run again.")
        return counts.reshape(-1, width).T[list(picks)] * self._volts_per_count
