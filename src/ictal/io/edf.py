"""A reader for EDF, EDF+ and BDF files that loads only the samples that are asked for.

A file has a header of 256 bytes, 256 more bytes for each signal, and then data records of equal size. Each record holds
a fixed number of integer samples of every signal. In EDF+, annotation signals hold time-stamped annotation lists
(TALs), and the first annotation of each record gives the record's start, which shows any pause.

edfio loads a BDF file whole, and both edfio and MNE join the gaps of EDF+D. Hence this reader, which is tested against
both.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from ictal.io.source import (
    MAX_ANNOTATIONS,
    MAX_DURATION_S,
    MAX_SFREQ,
    MAX_SIGNALS,
    Event,
    Segment,
    Signal,
    Source,
    build_segments,
    normalise_unit,
    require_most_bytes_read,
)
from ictal.utils.errors import IctalError
from ictal.utils.files import decode_text

_TIME_STAMP = re.compile(rb"\s*([+-]?\d{1,12}(?:[.,]\d*)?)(?:\x15(\d{1,12}(?:[.,]\d*)?)?)?\s*")


class _Annotation(NamedTuple):
    """One annotation of a TAL. One without `text` gives the start of its data record."""

    onset_s: float | None  # None where the list's time stamp is unreadable
    duration_s: float
    text: str
    is_utf8: bool  # as the standard demands; any other code page is unknown


def _onset_and_duration(stamp: re.Match[bytes] | None) -> tuple[float | None, float]:
    """Return a TAL's onset and duration in seconds, from a match of its time stamp."""
    if not stamp:
        return None, 0.0
    return float(stamp[1].replace(b",", b".")), float((stamp[2] or b"0").replace(b",", b"."))


def _starts_new_list(fields: list[bytes], index: int) -> bool:
    """Return whether a field is a new time stamp rather than a text. Nihon Kohden omits the NUL between two TALs."""
    field = fields[index]
    is_stamp = field.startswith((b"+", b"-")) and bool(_TIME_STAMP.fullmatch(field))
    has_text_after = any(fields[index + 1 : index + 2])
    is_unmistakable = b"." in field or b"\x15" in field or not fields[index - 1]
    return is_stamp and has_text_after and is_unmistakable


def _parse_annotations(raw: bytes) -> Iterator[_Annotation]:
    """Yield the annotations in one data record's bytes of an annotation signal."""
    for tal in re.finditer(rb"[^\0]+", raw):
        fields = tal[0].removesuffix(b"\x14").split(b"\x14")
        onset_s, duration_s = _onset_and_duration(_TIME_STAMP.fullmatch(fields[0]))
        first_text = 0 if onset_s is None else 1
        for index in range(first_text, len(fields)):
            if index and _starts_new_list(fields, index):
                onset_s, duration_s = _onset_and_duration(_TIME_STAMP.fullmatch(fields[index]))
            else:
                text, _, _ = fields[index].partition(b"@@")  # a channel's name may follow
                yield _Annotation(onset_s, duration_s, decode_text(text).strip(), decode_text(text).encode() == text)


# The fields of the first 256 bytes.
_PATIENT = slice(8, 88)
_RECORDING = slice(88, 168)
_DATE = slice(168, 176)
_TIME = slice(176, 184)
_HEADER_SIZE = slice(184, 192)
_RESERVED = slice(192, 236)
_VARIANT = slice(195, 197)  # `+C` or `+D`, after `EDF` or `BDF`
_N_RECORDS = slice(236, 244)
_RECORD_DURATION = slice(244, 252)
_N_SIGNALS = slice(252, 256)
# Each signal's header fields, with their sizes in bytes.
_SIGNAL_FIELDS = (
    ("label", 16),
    ("transducer", 80),
    ("unit", 8),
    ("physical minimum", 8),
    ("physical maximum", 8),
    ("digital minimum", 8),
    ("digital maximum", 8),
    ("filter", 80),
    ("samples per record", 8),
)
_READ_BYTES = 8 * 2**20
MAX_RECORD_BYTES = 2**30
_MAX_ANNOTATION_BYTES = 64 * 2**20
_CLOCK_DRIFT_S = 2.0  # a continuous file's last record may be this late without a pause
_NEW_EPOCH_BIT = 1 << 16
_JITTER_SHARE = 0.1  # a record that is late by this share of its length follows no pause
_MAX_DRIFT_IN_SEGMENT_S = 0.5


class _SignalLayout(NamedTuple):
    """Where one signal lies in a data record, and how its integers convert to its physical unit."""

    offset: int  # in bytes
    samples: int  # per record
    gain: float  # the physical value is `gain * integer + shift`
    shift: float


def _fields_by_signal(block: bytes) -> list[dict[str, bytes]]:
    """Split the signal headers into a dict for each signal. The file stores a field for all signals, then the next."""
    signals: list[dict[str, bytes]] = [{} for _ in range(len(block) // 256)]
    offset = 0
    for name, size in _SIGNAL_FIELDS:
        for fields in signals:
            fields[name] = block[offset : offset + size]
            offset += size
    return signals


def _text(raw: bytes) -> str:
    return decode_text(raw).replace("\0", " ").strip()


def _parse_start(date: str, time: str, recording_field: str) -> datetime | None:
    """Parse the header's start date and time. Return None if the time is unreadable.

    The date field has a two-digit year. EDF+ repeats the date with its century in the recording field, and after 2084
    has the year only there.
    """
    long_date = re.match(r"Startdate \d\d-[A-Za-z]{3}-(\d\d)(\d\d) ", recording_field)
    if long_date:
        date = date.replace("yy", long_date[2])
    try:
        hour, minute, second = map(int, re.findall(r"\d+", time))
        start = datetime(1985, 1, 1, hour, minute, second)  # the standard's placeholder, for a date such as 00.00.00
    except ValueError:
        return None
    with suppress(ValueError):
        day, month, year = map(int, re.findall(r"\d+", date))
        century = 19 if year >= 85 else 20
        if long_date and int(long_date[2]) == year:
            century = int(long_date[1])
        start = start.replace(100 * century + year, month, day)
    return start


def _has_usual_version(head: bytes) -> bool:
    return head[:8].strip(b" \0") == b"0" or head.startswith(b"\xffBIOSEMI")


def _states_its_size(head: bytes) -> bool:
    """Return whether the header's size fits its number of signals. That shows EDF whatever the version field holds."""
    try:
        return int(_text(head[_HEADER_SIZE])) == 256 * (int(_text(head[_N_SIGNALS])) + 1)
    except ValueError:
        return False


def _is_bdf(head: bytes, path: Path) -> bool:
    if _has_usual_version(head):
        return head[0] == 0xFF
    return head[_RESERVED].startswith((b"24BIT", b"BDF+")) or path.suffix.lower() == ".bdf"


def holds_only_annotations(path: Path) -> bool:
    """Return whether `path` is an EDF+ or BDF+ file without signals. A damaged file is reported when it is read."""
    if path.suffix.lower() not in (".edf", ".bdf") or not path.is_file():
        return False
    with suppress(OSError), path.open("rb") as file:
        head = file.read(272)
        return head[_N_SIGNALS].strip() == b"1" and head[257:].upper().startswith(b"DF ANNOTATIONS")
    return False


def is_written_by_ictal(path: Path) -> bool:
    """Return whether `ictal detect --annotations` wrote an EDF file."""
    with path.open("rb") as file:
        return b"ictal" in file.read(256)[_RECORDING].split()


class EdfSource(Source):
    """An EDF, EDF+ or BDF file. Opening it reads the header, and finds any pauses."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files = [path]
        self.problems = []
        head, block = self._read_header()
        self._sample_bytes = 3 if _is_bdf(head, path) else 2
        self._header_bytes = len(head) + len(block)
        self._record_s = self._number(head[_RECORD_DURATION], "record duration")
        self._parse_signals(block)
        self._count_records(head[_N_RECORDS])

        recording_field = _text(head[_RECORDING])
        self.start = _parse_start(_text(head[_DATE]), _text(head[_TIME]), recording_field)
        if self.start and self._annotation_spans and self._n_records:
            self.start += timedelta(seconds=self._origin_s)
        self.is_simulated = "simulated" in recording_field.split()
        if head[192:196] in (b"EDF+", b"BDF+"):
            self.patient_code = _text(head[_PATIENT]).split(" ")[0]
        self._illegible: set[str] = set()

        if self._annotation_spans and self.signals and (head[_VARIANT] == b"+D" or self._skips_time()):
            self.segments = self._find_segments()
        else:
            self.segments = self._biosemi_segments() or [Segment(0.0, self._n_records * self._record_s, 0.0)]

    def _read_header(self) -> tuple[bytes, bytes]:
        """Read the first 256 bytes, and the block of 256 bytes for each signal."""
        with self.path.open("rb") as file:
            head = file.read(256)
            if len(head) < 256 or not (_has_usual_version(head) or _states_its_size(head)):
                raise self._malformed("it does not start as an EDF or BDF file does")
            count = int(self._number(head[_N_SIGNALS], "number of signals"))
            if not 0 < count <= MAX_SIGNALS:
                raise self._malformed(f"it claims {count} signals; the limit is 1 to {MAX_SIGNALS}")
            block = file.read(256 * count)
        if len(block) < 256 * count:
            raise self._malformed("the file ends inside its header")
        return head, block

    def _malformed(self, cause: str) -> IctalError:
        return IctalError(f"{self.path}: malformed header: {cause}. Export the recording again.")

    def _number(self, raw: bytes, what: str) -> float:
        try:
            value = float(_text(raw).replace(",", "."))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self._malformed(f"the {what} is {_text(raw)!r}, not a number")
        return value

    def _add_signal(self, label: str, samples: int, fields: dict[str, bytes]) -> None:
        if self._record_s <= 0 or samples / self._record_s > MAX_SFREQ:
            raise self._malformed(
                f"{label!r} has {samples} samples in {self._record_s:g} s; the limit is {MAX_SFREQ:,.0f} Hz"
            )
        limits = ("physical minimum", "physical maximum", "digital minimum", "digital maximum")
        low, high, digital_low, digital_high = (self._number(fields[name], f"{name} of {label!r}") for name in limits)
        gain = (high - low) / (digital_high - digital_low) if digital_high != digital_low else 0.0
        self._layouts.append(_SignalLayout(self._record_bytes, samples, gain, low - gain * digital_low))
        self.signals.append(Signal(label, round(samples / self._record_s, 9), normalise_unit(_text(fields["unit"]))))

    def _parse_signals(self, block: bytes) -> None:
        """Find where each signal and each annotation signal lies in a data record."""
        self.signals = []
        self._layouts: list[_SignalLayout] = []
        self._annotation_spans: list[tuple[int, int]] = []  # offset and size, in bytes
        self._record_bytes = 0
        for fields in _fields_by_signal(block):
            label = _text(fields["label"])
            samples = int(self._number(fields["samples per record"], f"sample count of {label!r}"))
            if samples < 0:
                raise self._malformed(f"{label!r} has {samples} samples per record")
            if label.upper() in ("EDF ANNOTATIONS", "BDF ANNOTATIONS"):
                self._annotation_spans.append((self._record_bytes, samples * self._sample_bytes))
            elif samples:
                self._add_signal(label, samples, fields)
            self._record_bytes += samples * self._sample_bytes
        if sum(size for _, size in self._annotation_spans) > _MAX_ANNOTATION_BYTES:
            raise self._malformed("one record's annotations would pass the limit of 64 MB")
        if not 0 < self._record_bytes <= MAX_RECORD_BYTES:
            raise self._malformed(f"one record would take {self._record_bytes:,} bytes; the limit is 1 GiB")

    def _count_records(self, raw: bytes) -> None:
        """Count the data records by the file's size, and report a header whose count `raw` disagrees.

        Bytes beyond the header's count are read as records, unless they are padding or text.
        """
        claimed = int(self._number(raw, "number of records"))
        present, surplus = divmod(self.path.stat().st_size - self._header_bytes, self._record_bytes)
        self._n_records = present
        if claimed > present:
            self.lost_annotations = f"data is missing: the header lists {claimed} records, the file has {present}"
        elif 0 < claimed < present and not self._is_record(claimed):
            if self._may_be_samples(claimed):
                require_most_bytes_read(self.path, claimed * self._record_bytes, present * self._record_bytes)
            self._n_records = claimed
            self.lost_annotations = f"{present - claimed} records' worth of bytes after the end are not read"
        elif 0 < claimed < present:  # the recorder stopped before it could correct its header
            self.problems.append(f"the header lists {claimed} records, but the file has {present}; all are read")
        if surplus and (claimed <= 0 or claimed < self._n_records):
            self.lost_annotations = "data is missing: the last record is cut off"
        if self.lost_annotations:
            self.problems.append(self.lost_annotations)
        if self.signals and not self._n_records:
            raise IctalError(f"{self.path}: holds no complete data record. Copy or download it again.")
        if self._n_records * self._record_s > MAX_DURATION_S:
            raise self._malformed("it lasts more than the limit of a year")

    def _is_record(self, record: int) -> bool:
        """Return whether the bytes at this record number are a data record, and not padding or appended text."""
        if self._annotation_spans:
            return next(self._record_times(range(record, record + 1))) is not None
        return self._may_be_samples(record)

    def _may_be_samples(self, record: int) -> bool:
        with self.path.open("rb") as file:
            content = self._bytes(file, record * self._record_bytes, min(self._record_bytes, _READ_BYTES))
        is_printable = np.isin(content, (0, 9, 10, 13, *range(32, 127))).all()
        is_text = is_printable and np.count_nonzero(content) > len(content) * 0.9
        return content.min() < content.max() and not is_text

    def _read_annotations(self, records: range) -> Iterator[list[_Annotation]]:
        """Yield the annotations of each of `records`."""
        if not self._annotation_spans:
            return
        with self.path.open("rb", buffering=0) as file:
            for record in records:
                annotations: list[_Annotation] = []
                for offset, size in self._annotation_spans:
                    file.seek(self._header_bytes + record * self._record_bytes + offset)
                    annotations += islice(_parse_annotations(file.read(size).rstrip(b"\0")), MAX_ANNOTATIONS + 1)
                yield annotations

    def _record_times(self, records: range) -> Iterator[float | None]:
        """Yield each record's start in seconds after the header's start time, or None if the record has none."""
        for annotations in self._read_annotations(records):
            has_time = annotations and not annotations[0].text
            yield annotations[0].onset_s if has_time else None

    @cached_property
    def _origin_s(self) -> float:
        """The seconds from the header's start time, which is a whole second, to the first sample."""
        origin = next(self._record_times(range(min(1, self._n_records))), None) or 0.0
        if abs(origin) > MAX_DURATION_S:
            raise self._malformed("its first record starts more than a year from its start time")
        return origin

    def _skips_time(self) -> bool:
        """Return whether the last record starts too late. Some exporters call a paused recording continuous."""
        last = next(self._record_times(range(self._n_records - 1, self._n_records)))
        expected = self._origin_s + (self._n_records - 1) * self._record_s
        return last is not None and last - expected > _CLOCK_DRIFT_S + 1e-4 * expected

    def _find_segments(self) -> list[Segment]:
        """Group the records into segments by their start times.

        A record that is late by far less than its length continues the segment, until such delays add up.
        """
        jitter_s = max(0.5 / max(signal.sfreq for signal in self.signals), 1e-3, _JITTER_SHARE * self._record_s)
        segments: list[Segment] = []
        due_s = 0.0  # when a record that follows the last one at once would start
        for record, time in enumerate(self._record_times(range(self._n_records))):
            start_s = due_s if time is None else time - self._origin_s
            if not due_s - self._record_s / 2 < start_s < MAX_DURATION_S:
                raise IctalError(f"{self.path}: record {record} is out of time order. Export the file again.")
            joins = bool(segments) and start_s - due_s <= jitter_s
            if joins and abs(start_s - segments[-1].start_s - segments[-1].duration_s) <= _MAX_DRIFT_IN_SEGMENT_S:
                length = (record + 1) * self._record_s - segments[-1].offset_s
                segments[-1] = segments[-1]._replace(duration_s=length)
            else:
                segments.append(Segment(start_s, self._record_s, record * self._record_s))
            due_s = start_s + self._record_s
        return segments

    def _biosemi_segments(self) -> list[Segment]:
        """Split a BioSemi file at its pauses, whose lengths are not stored. Return [] for any other file.

        Bit 16 of the signal `Status` rises wherever recording resumes.
        """
        labels = [signal.label.lower() for signal in self.signals]
        if self._sample_bytes != 3 or "status" not in labels or self._layouts[labels.index("status")].gain != 1:
            return []
        pick = labels.index("status")
        samples = self._layouts[pick].samples
        resumptions = []
        was_high = True
        with self.path.open("rb", buffering=0) as file:
            for record in range(self._n_records):
                (status,) = self._read_part(file, [pick], record, range(samples))
                is_high = (status & _NEW_EPOCH_BIT) > 0
                rises = np.flatnonzero(is_high & ~np.append(was_high, is_high[:-1]))
                resumptions += (record * samples + rises).tolist()
                was_high = is_high[-1]
        return build_segments(dict.fromkeys(resumptions), self._n_records * samples, self.signals[pick].sfreq)

    def annotations(self) -> list[Event]:
        events = []
        for annotations in self._read_annotations(range(self._n_records)):
            for onset, duration, text, is_utf8 in annotations:
                if not is_utf8:
                    self._illegible.add(text)
                if text and onset is not None:
                    events.append(Event(onset - self._origin_s, onset - self._origin_s + duration, text))
                elif re.search(r"[^\W\d_]{2}", text):
                    self.lost_annotations = f"the annotation {text[:40]!r} has no readable time"
            if len(events) > MAX_ANNOTATIONS:
                raise IctalError(f"{self.path}: has more than the limit of {MAX_ANNOTATIONS:,} annotations. Split it.")
        return sorted(events)

    def is_legible(self, text: str) -> bool:
        return text not in self._illegible

    def _bytes(self, file: BinaryIO, offset: int, count: int) -> np.ndarray:
        """Read `count` bytes, from `offset` bytes after the header."""
        file.seek(self._header_bytes + offset)
        content = file.read(count)
        if len(content) < count:
            raise IctalError(f"{self.path}: became shorter while it was read. Run again.")
        return np.frombuffer(content, np.uint8)

    def _read_records(self, file: BinaryIO, picks: Sequence[int], records: range, part: range) -> Iterator[np.ndarray]:
        """Read whole `records` at once, and yield each signal's integers in the range `part` of them."""
        raw = self._bytes(file, records.start * self._record_bytes, len(records) * self._record_bytes)
        by_record = raw.reshape(len(records), -1)
        for pick in picks:
            layout = self._layouts[pick]
            signal_bytes = by_record[:, layout.offset : layout.offset + layout.samples * self._sample_bytes]
            yield self._integers(signal_bytes).ravel()[part.start : part.stop]

    def _read_part(self, file: BinaryIO, picks: Sequence[int], record: int, part: range) -> Iterator[np.ndarray]:
        """Yield each signal's integers in the range `part` of one record, without reading the whole record."""
        for pick in picks:
            offset = record * self._record_bytes + self._layouts[pick].offset + part.start * self._sample_bytes
            yield self._integers(self._bytes(file, offset, len(part) * self._sample_bytes)[None])[0]

    def read(self, picks: Sequence[int], first: int, stop: int) -> np.ndarray:
        out = np.empty((len(picks), max(0, stop - first)))
        if stop <= first:
            return out
        samples = self._layouts[picks[0]].samples
        last_record = (stop - 1) // samples
        is_huge = self._record_bytes > _READ_BYTES
        at_once = 1 if is_huge else _READ_BYTES // self._record_bytes
        with self.path.open("rb") as file:
            for record in range(first // samples, last_record + 1, at_once):
                records = range(record, min(record + at_once, last_record + 1))
                origin = record * samples
                part = range(max(first - origin, 0), min(stop - origin, len(records) * samples))
                if is_huge:
                    rows = self._read_part(file, picks, record, part)
                else:
                    rows = self._read_records(file, picks, records, part)
                targets = out[:, origin + part.start - first : origin + part.stop - first]
                for target, pick, digital in zip(targets, picks, rows, strict=True):
                    np.multiply(digital, self._layouts[pick].gain, out=target)
                    target += self._layouts[pick].shift
        return out

    def _integers(self, raw: np.ndarray) -> np.ndarray:
        """Convert `[records, bytes]` to integers `[records, samples]`, of 16 bits in EDF and 24 bits in BDF."""
        if self._sample_bytes == 2:
            return raw.view("<i2")
        top = raw[:, 2::3].view(np.int8).astype(np.int32)
        return top << 16 | raw[:, 1::3].astype(np.int32) << 8 | raw[:, 0::3]
