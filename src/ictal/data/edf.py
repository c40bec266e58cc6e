"""EDF, EDF+ and BDF, read in blocks.

edfio loads BDF whole, and both it and MNE join the gaps of EDF+D; hence this reader, tested against both.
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

from ictal.core.errors import IctalError
from ictal.core.files import decode
from ictal.data.source import (
    MAX_ANNOTATIONS,
    MAX_DURATION_S,
    MAX_SFREQ,
    MAX_SIGNALS,
    Event,
    Segment,
    Signal,
    Source,
    segments_on_the_clock,
    unit_name,
)

_STAMP = re.compile(rb"\s*([+-]?\d{1,12}(?:[.,]\d*)?)(?:\x15(\d{1,12}(?:[.,]\d*)?)?)?\s*")


class Note(NamedTuple):
    """`onset_s` is None where the list is broken. An empty `text` keeps the time of a data record."""

    onset_s: float | None
    duration_s: float
    text: str
    is_utf8: bool  # as the standard demands; any other code page is unknown


def _times(stamp: re.Match[bytes] | None) -> tuple[float | None, float]:
    """A list's onset and duration in seconds."""
    if not stamp:
        return None, 0.0
    return float(stamp[1].replace(b",", b".")), float((stamp[2] or b"0").replace(b",", b"."))


def _starts_new_list(fields: list[bytes], at: int) -> bool:
    """Nihon Kohden leaves out the NUL between two lists, so a stamp may stand where a text should."""
    field = fields[at]
    is_stamp = field.startswith((b"+", b"-")) and bool(_STAMP.fullmatch(field))
    has_text_after = any(fields[at + 1 : at + 2])
    is_unmistakable = b"." in field or b"\x15" in field or not fields[at - 1]
    return is_stamp and has_text_after and is_unmistakable


def parse_notes(raw: bytes) -> Iterator[Note]:
    """The notes in one record of an annotation signal."""
    for found in re.finditer(rb"[^\0]+", raw):
        fields = found[0].removesuffix(b"\x14").split(b"\x14")
        onset_s, duration_s = _times(_STAMP.fullmatch(fields[0]))
        first_text = 0 if onset_s is None else 1
        for at in range(first_text, len(fields)):
            if at and _starts_new_list(fields, at):
                onset_s, duration_s = _times(_STAMP.fullmatch(fields[at]))
            else:
                text, _, _ = fields[at].partition(b"@@")  # what follows is the channel that the note is tied to
                yield Note(onset_s, duration_s, decode(text).strip(), decode(text).encode() == text)


# Where the first 256 bytes have their fields.
_PATIENT = slice(8, 88)
_RECORDING = slice(88, 168)
_DATE = slice(168, 176)
_TIME = slice(176, 184)
_VARIANT = slice(195, 197)  # `+C` or `+D`, after `EDF` or `BDF`
_N_RECORDS = slice(236, 244)
_RECORD_DURATION = slice(244, 252)
_N_SIGNALS = slice(252, 256)
# Each signal's fields, with their sizes.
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
_MAX_NOTE_BYTES = 64 * 2**20
_CLOCK_DRIFT_S = 2.0
_NEW_EPOCH_BIT = 1 << 16
_SLIP_SHARE = 0.1
_MOST_SLIP_S = 0.5


class _Stored(NamedTuple):
    """How a data record holds one signal."""

    offset: int  # in bytes
    samples: int
    gain: float  # from its integers to its unit
    shift: float


def _fields_by_signal(block: bytes) -> list[dict[str, bytes]]:
    """The header lists one field for all signals, then the next field."""
    signals: list[dict[str, bytes]] = [{} for _ in range(len(block) // 256)]
    at = 0
    for name, size in _SIGNAL_FIELDS:
        for fields in signals:
            fields[name] = block[at : at + size]
            at += size
    return signals


def _text(raw: bytes) -> str:
    return decode(raw).replace("\0", " ").strip()


def _start(date: str, time: str, recording_field: str) -> datetime | None:
    """EDF+ repeats the date with its century, and after 2084 has the year only there."""
    full = re.match(r"Startdate \d\d-[A-Za-z]{3}-(\d\d)(\d\d) ", recording_field)
    if full:
        date = date.replace("yy", full[2])
    try:
        hour, minute, second = map(int, re.findall(r"\d+", time))
        start = datetime(1985, 1, 1, hour, minute, second)  # the standard's placeholder, for a date such as 00.00.00
    except ValueError:
        return None
    with suppress(ValueError):
        day, month, year = map(int, re.findall(r"\d+", date))
        century = 19 if year >= 85 else 20
        if full and int(full[2]) == year:
            century = int(full[1])
        start = start.replace(100 * century + year, month, day)
    return start


def holds_only_annotations(path: Path) -> bool:
    """Whether it is an EDF+ file of annotations for another file. A damaged one is reported when it is read."""
    if path.suffix.lower() not in (".edf", ".bdf") or not path.is_file():
        return False
    with suppress(OSError), path.open("rb") as file:
        head = file.read(272)
        return head[_N_SIGNALS].strip() == b"1" and head[257:].upper().startswith(b"DF ANNOTATIONS")
    return False


def is_own_edf(path: Path) -> bool:
    """Whether `ictal detect --annotations` wrote it."""
    with path.open("rb") as file:
        return b"ictal" in file.read(256)[_RECORDING].split()


class EdfSource(Source):
    """Only the header is read when it is opened."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files = [path]
        self.problems = []
        head, block = self._read_header()
        self._width = 3 if head[0] == 0xFF else 2  # bytes in a sample
        self._header_bytes = len(head) + len(block)
        self._record_s = self._number(head[_RECORD_DURATION], "record duration")
        self._parse_signals(block)
        self._count_records(head[_N_RECORDS])

        recording_field = _text(head[_RECORDING])
        self.start = _start(_text(head[_DATE]), _text(head[_TIME]), recording_field)
        if self.start and self._annotation_spans and self._n_records:
            self.start += timedelta(seconds=self._origin_s)
        self.is_simulated = "simulated" in recording_field.split()
        if head[192:196] in (b"EDF+", b"BDF+"):
            self.patient_code = _text(head[_PATIENT]).split(" ")[0]
        self._illegible: set[str] = set()

        if self._annotation_spans and self.signals and (head[_VARIANT] == b"+D" or self._skips_time()):
            self.segments = self._find_segments()
        else:
            self.segments = self._between_biosemi_pauses() or [Segment(0.0, self._n_records * self._record_s, 0.0)]

    def _read_header(self) -> tuple[bytes, bytes]:
        """The file's own 256 bytes, and the 256 for each signal."""
        with self.path.open("rb") as file:
            head = file.read(256)
            if len(head) < 256 or not (head[:8].strip(b" \0") == b"0" or head.startswith(b"\xffBIOSEMI")):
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
        self._stored.append(_Stored(self._record_bytes, samples, gain, low - gain * digital_low))
        self.signals.append(Signal(label, round(samples / self._record_s, 9), unit_name(_text(fields["unit"]))))

    def _parse_signals(self, block: bytes) -> None:
        """Find where each signal, and each annotation signal, lies in a data record."""
        self.signals = []
        self._stored: list[_Stored] = []
        self._annotation_spans: list[tuple[int, int]] = []  # offset and size, in bytes
        self._record_bytes = 0
        for fields in _fields_by_signal(block):
            label = _text(fields["label"])
            samples = int(self._number(fields["samples per record"], f"sample count of {label!r}"))
            if samples < 0:
                raise self._malformed(f"{label!r} has {samples} samples per record")
            if label.upper() in ("EDF ANNOTATIONS", "BDF ANNOTATIONS"):
                self._annotation_spans.append((self._record_bytes, samples * self._width))
            elif samples:
                self._add_signal(label, samples, fields)
            self._record_bytes += samples * self._width
        if sum(size for _, size in self._annotation_spans) > _MAX_NOTE_BYTES:
            raise self._malformed("one record's annotations would pass the limit of 64 MB")
        if not 0 < self._record_bytes <= MAX_RECORD_BYTES:
            raise self._malformed(f"one record would take {self._record_bytes:,} bytes; the limit is 1 GiB")

    def _count_records(self, raw: bytes) -> None:
        """The file's size decides, unless what lies beyond the header's count is no data."""
        claimed = int(self._number(raw, "number of records"))
        present, surplus = divmod(self.path.stat().st_size - self._header_bytes, self._record_bytes)
        self._n_records = present
        if claimed > present:
            self.lost_annotations = f"data is missing: the header lists {claimed} records, the file has {present}"
        elif 0 < claimed < present and not self._is_record(claimed):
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
        """Whether the bytes there are a data record, and not padding or some program's appendix."""
        if self._annotation_spans:
            return next(self._record_times(range(record, record + 1))) is not None
        with self.path.open("rb") as file:
            content = self._bytes(file, record * self._record_bytes, min(self._record_bytes, _READ_BYTES))
        is_printable = np.isin(content, (0, 9, 10, 13, *range(32, 127))).all()
        is_text = is_printable and np.count_nonzero(content) > len(content) * 0.9
        return content.min() < content.max() and not is_text

    def _notes(self, records: range) -> Iterator[list[Note]]:
        """Each record's, in turn."""
        if not self._annotation_spans:
            return
        with self.path.open("rb", buffering=0) as file:
            for record in records:
                notes: list[Note] = []
                for offset, size in self._annotation_spans:
                    file.seek(self._header_bytes + record * self._record_bytes + offset)
                    notes += islice(parse_notes(file.read(size).rstrip(b"\0")), MAX_ANNOTATIONS + 1)
                yield notes

    def _record_times(self, records: range) -> Iterator[float | None]:
        """A record's first note has no text, and says when it starts."""
        for notes in self._notes(records):
            has_time = notes and not notes[0].text
            yield notes[0].onset_s if has_time else None

    @cached_property
    def _origin_s(self) -> float:
        """When the first sample falls, after the header's whole-second start time."""
        origin = next(self._record_times(range(min(1, self._n_records))), None) or 0.0
        if abs(origin) > MAX_DURATION_S:
            raise self._malformed("its first record starts more than a year from its start time")
        return origin

    def _skips_time(self) -> bool:
        """Some exporters call a paused recording continuous. Its annotations would then miss their samples."""
        last = next(self._record_times(range(self._n_records - 1, self._n_records)))
        expected = self._origin_s + (self._n_records - 1) * self._record_s
        return last is not None and last - expected > _CLOCK_DRIFT_S + 1e-4 * expected

    def _find_segments(self) -> list[Segment]:
        """A record that slips by far less than its length goes on from the last, until the slips add up."""
        slip_s = max(0.5 / max(signal.sfreq for signal in self.signals), 1e-3, _SLIP_SHARE * self._record_s)
        segments: list[Segment] = []
        due_s = 0.0  # when a record that follows the last one at once would start
        for record, time in enumerate(self._record_times(range(self._n_records))):
            start_s = due_s if time is None else time - self._origin_s
            if not due_s - self._record_s / 2 < start_s < MAX_DURATION_S:
                raise IctalError(f"{self.path}: record {record} is out of time order. Export the file again.")
            joins = bool(segments) and start_s - due_s <= slip_s
            if joins and abs(start_s - segments[-1].start_s - segments[-1].duration_s) <= _MOST_SLIP_S:
                length = (record + 1) * self._record_s - segments[-1].offset_s
                segments[-1] = segments[-1]._replace(duration_s=length)
            else:
                segments.append(Segment(start_s, self._record_s, record * self._record_s))
            due_s = start_s + self._record_s
        return segments

    def _between_biosemi_pauses(self) -> list[Segment]:
        """Bit 16 of the signal `Status` rises where recording goes on. The pause's length is not stored."""
        labels = [signal.label.lower() for signal in self.signals]
        if self._width != 3 or "status" not in labels or self._stored[labels.index("status")].gain != 1:
            return []
        pick = labels.index("status")
        samples = self._stored[pick].samples
        resumptions = []
        was_high = True
        with self.path.open("rb", buffering=0) as file:
            for record in range(self._n_records):
                (status,) = self._read_part(file, [pick], record, range(samples))
                is_high = (status & _NEW_EPOCH_BIT) > 0
                rises = np.flatnonzero(is_high & ~np.append(was_high, is_high[:-1]))
                resumptions += (record * samples + rises).tolist()
                was_high = is_high[-1]
        return segments_on_the_clock(dict.fromkeys(resumptions), self._n_records * samples, self.signals[pick].sfreq)

    def annotations(self) -> list[Event]:
        events = []
        for notes in self._notes(range(self._n_records)):
            for onset, duration, text, is_utf8 in notes:
                if not is_utf8:
                    self._illegible.add(text)
                if text and onset is not None:
                    events.append(Event(onset - self._origin_s, onset - self._origin_s + duration, text))
                elif re.search(r"[^\W\d_]{2}", text):
                    self.lost_annotations = f"the annotation {text[:40]!r} has no readable time"
            if len(events) > MAX_ANNOTATIONS:
                raise IctalError(f"{self.path}: has more than the limit of {MAX_ANNOTATIONS:,} annotations. Split it.")
        return sorted(events)

    def is_legible(self, note: str) -> bool:
        return note not in self._illegible

    def _bytes(self, file: BinaryIO, at: int, count: int) -> np.ndarray:
        file.seek(self._header_bytes + at)
        content = file.read(count)
        if len(content) < count:
            raise IctalError(f"{self.path}: became shorter while it was read. Run again.")
        return np.frombuffer(content, np.uint8)

    def _read_records(self, file: BinaryIO, picks: Sequence[int], records: range, part: range) -> Iterator[np.ndarray]:
        """Each signal's `part` of its samples in several whole records, from one read."""
        raw = self._bytes(file, records.start * self._record_bytes, len(records) * self._record_bytes)
        by_record = raw.reshape(len(records), -1)
        for pick in picks:
            stored = self._stored[pick]
            own = by_record[:, stored.offset : stored.offset + stored.samples * self._width]
            yield self._integers(own).ravel()[part.start : part.stop]

    def _read_part(self, file: BinaryIO, picks: Sequence[int], record: int, part: range) -> Iterator[np.ndarray]:
        """Each signal's `part` of a record that is too large to read whole."""
        for pick in picks:
            at = record * self._record_bytes + self._stored[pick].offset + part.start * self._width
            yield self._integers(self._bytes(file, at, len(part) * self._width)[None])[0]

    def read(self, picks: Sequence[int], first: int, stop: int) -> np.ndarray:
        out = np.empty((len(picks), max(0, stop - first)))
        if stop <= first:
            return out
        samples = self._stored[picks[0]].samples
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
                    np.multiply(digital, self._stored[pick].gain, out=target)
                    target += self._stored[pick].shift
        return out

    def _integers(self, raw: np.ndarray) -> np.ndarray:
        """`[records, bytes]` to `[records, samples]`. BDF's have 24 bits."""
        if self._width == 2:
            return raw.view("<i2")
        top = raw[:, 2::3].view(np.int8).astype(np.int32)
        return top << 16 | raw[:, 1::3].astype(np.int32) << 8 | raw[:, 0::3]
