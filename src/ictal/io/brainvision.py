"""A reader for BrainVision recordings: a `.vhdr` header, a data file and a `.vmrk` file of markers.

MNE reads the samples. The markers are parsed here, because MNE drops their dates, which give the length of each pause,
and drops markers past the end of the data, which show that the file was cut short.
"""

import re
import tempfile
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from ictal.io.mne_source import MneSource, read_raw
from ictal.io.source import MAX_ANNOTATIONS, Event, build_segments, find_companion, require_limits
from ictal.utils.errors import IctalError
from ictal.utils.files import POINTER_PROBLEM, is_pointer, read_text, refuse_pointer

_NEW_SEGMENT = "new segment"
_NO_MARKERS = "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n"
_SAMPLE_BYTES = {"INT_16": 2, "UINT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}


class _VmrkMarker(NamedTuple):
    """One line of a `.vmrk` file."""

    kind: str
    text: str
    position: int  # in samples, from 0
    size: int
    date: datetime | None

    @property
    def label(self) -> str:
        """The marker's `type/text`, as MNE spells it. A comment has no type, and an empty text is left out."""
        return f"{self.kind}/{self.text}".removeprefix("Comment/").strip("/") or self.kind


def _setting(header: str, name: str) -> str:
    """Return the value of `name=...` in the header, or "" if there is none."""
    found = re.search(rf"(?im)^{name}\s*=(.*)", header)
    return found[1].strip() if found else ""


def _whole_number(text: str) -> int:
    return int(text) if re.fullmatch(r"\d{1,18}", text) else 0


def _read_markers(path: Path) -> list[_VmrkMarker]:
    """Parse all markers of a `.vmrk` file, including those past the end of the data."""
    text = read_text(path)
    markers = []
    if text.count("\n") > MAX_ANNOTATIONS:
        raise IctalError(f"{path}: has more than the limit of {MAX_ANNOTATIONS:,} markers. Export it in parts.")
    for line in re.finditer(r"(?im)^\s*Mk\d+\s*=(.*)", text):
        fields = [field.strip().replace("\\1", ",") for field in line[1].split(",")]
        kind, words, position, size, _, stamp = (fields + [""] * 6)[:6]
        if not re.fullmatch(r"\d{1,18}", position):
            raise IctalError(f"{path}: the marker {line[0].strip()[:60]!r} has no position. Restore the file.")
        date = None
        with suppress(ValueError):
            date = datetime.strptime(stamp, "%Y%m%d%H%M%S%f")
        markers.append(_VmrkMarker(kind, words, max(0, int(position) - 1), _whole_number(size), date))
    return markers


def _named_file(path: Path, header: str, setting: str, usual_suffix: str) -> Path | None:
    """Find the file that the header's `setting` names, or that has the header's stem."""
    named = _setting(header, setting).replace("$b", path.stem)
    return find_companion(path, Path(named).suffix or usual_suffix, named) or find_companion(path, usual_suffix)


def _read_samples(path: Path, header: str) -> tuple[Any, list[str]]:
    """Open the samples with MNE, and return the `Raw` with MNE's warnings.

    MNE gets a temporary header that names the data file as it is called now, and an empty marker file.
    """
    data_file = _named_file(path, header, "DataFile", ".eeg")
    if data_file is None:
        named = _setting(header, "DataFile") or f"{path.stem}.eeg"
        raise IctalError(f"{path}: its data file {named} is missing. Put it beside it.")
    refuse_pointer(data_file)
    settings = {"DataFile": data_file.absolute(), "MarkerFile": "own.vmrk", "Codepage": "UTF-8"}
    header = re.sub(rf"(?im)^({'|'.join(settings)})\s*=.*\n?", "", header)
    lines = "".join(f"\n{name}={value}" for name, value in settings.items())
    header = re.sub(r"(?i)\[Common Infos\]", lambda heading: heading[0] + lines, header)
    with tempfile.TemporaryDirectory() as folder:
        stand_in = Path(folder, f"own{path.suffix.lower()}")
        stand_in.write_text(header, encoding="utf-8")
        Path(folder, "own.vmrk").write_text(_NO_MARKERS, encoding="utf-8")
        return read_raw(path, stand_in)


def _channel_pairs(header: str) -> dict[int, str]:
    """Map each pick to `name-reference`, unless all channels share one reference."""
    section = re.search(r"(?is)\[Channel Infos\](.*?)(?:\n\[|\Z)", header)
    lines = re.findall(r"(?im)^Ch(\d{1,6})\s*=([^,\n]*),([^,\n]*)", section[1] if section else "")
    if len({reference.strip() for _, _, reference in lines}) < 2:
        return {}
    return {
        int(number) - 1: f"{name.strip()}-{reference.strip()}"
        for number, name, reference in lines
        if reference.strip() and "-" not in name
    }


class BrainVisionSource(MneSource):
    """A `.vhdr` or `.ahdr` header, with the data and markers that it names."""

    def __init__(self, path: Path) -> None:
        header = read_text(path)
        require_limits(path, _whole_number(_setting(header, "NumberOfChannels")), 1, 0)
        marker_file = _named_file(path, header, "MarkerFile", f"{path.suffix[:2]}mrk")
        has_markers = marker_file is not None and not is_pointer(marker_file)
        self._markers = _read_markers(marker_file) if marker_file and has_markers else []
        raw, messages = _read_samples(path, header)
        super().__init__(raw, path, [text for text in messages if not re.search("(?i)annotation|marker", text)])
        self.start = next((marker.date for marker in self._markers if marker.kind.lower() == _NEW_SEGMENT), None)
        if marker_file and not has_markers:
            self.lost_annotations = f"{marker_file.name} {POINTER_PROBLEM}"
        elif not marker_file and _setting(header, "MarkerFile"):
            self.lost_annotations = f"its marker file {_setting(header, 'MarkerFile')} is missing"
        if missing := self._missing_data(header):
            self.lost_annotations = f"data is missing: {missing}"
            self.problems.append(self.lost_annotations)
        self.references = _channel_pairs(header)
        self.segments = build_segments(self._segment_starts(), int(raw.n_times), self.sfreq)
        require_limits(path, len(self.signals), self.sfreq, self.duration_s)

    def _require_whole(self, path: Path) -> None:
        if "ASCII" not in _setting(read_text(path), "DataFormat"):  # a number in text may take any number of bytes
            super()._require_whole(path)

    def _missing_data(self, header: str) -> str | None:
        """Describe any evidence that the data file was cut short."""
        n_times = int(self.raw.n_times)
        for marker in self._markers:
            if marker.position > n_times:
                return f"the marker {marker.label!r} lies at {marker.position / self.sfreq:g} s, past the end"
        listed = _whole_number(_setting(header, "DataPoints"))
        if listed > n_times:
            return f"the header lists {listed} samples, the file has {n_times}"
        sample_bytes = _SAMPLE_BYTES.get(_setting(header, "BinaryFormat").upper(), 0) * len(self.signals)
        is_binary = self.files[0].suffix.lower() == ".vhdr" and "ASCII" not in _setting(header, "DataFormat")
        if sample_bytes and is_binary and self.files[-1].stat().st_size % sample_bytes:
            return "the last sample is cut off"
        return None

    def _segment_starts(self) -> dict[int, float | None]:
        """Map the sample of each `New Segment` marker to its start in seconds, where the markers are dated."""
        dates = {marker.position: marker.date for marker in self._markers if marker.kind.lower() == _NEW_SEGMENT}
        origin = dates.get(0)
        return {first: (date - origin).total_seconds() if date and origin else None for first, date in dates.items()}

    def annotations(self) -> list[Event]:
        events = []
        for marker in self._markers:
            if marker.kind.lower() == _NEW_SEGMENT and not marker.text:
                continue
            length = marker.size if marker.size > 1 else 0  # one sample marks a moment
            stored = Event(marker.position / self.sfreq, (marker.position + length) / self.sfreq, marker.label)
            events.append(self.to_recording_time(stored))
        return sorted(events)
