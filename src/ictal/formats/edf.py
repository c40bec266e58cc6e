"""EDF, EDF+ and BDF, read in blocks.

edfio loads BDF whole, and both it and MNE join the gaps of EDF+D; hence this reader, tested against both.
"""

import math
import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path

import numpy as np

from ictal.base.errors import IctalError
from ictal.base.files import decode
from ictal.formats.source import MAX_DURATION_S, MAX_SFREQ, MAX_SIGNALS, Event, Segment, Signal, Source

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
_ANNOTATION = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x00]*)")
_READ_BYTES = 8 * 2**20
MAX_RECORD_BYTES = 2**30


def _text(raw: bytes) -> str:
    return decode(raw).replace("\0", " ").strip()


def _unit(raw: bytes) -> str:
    text = _text(raw)
    # Exporters mangle the micro sign in many ways: any one or two odd characters before V mean micro.
    if re.fullmatch(r"(u|micro|[^\x00-\x7f]{1,3}|[.?])v(olts?)?", text, re.IGNORECASE):
        return "uV"
    return {"mv": "mV", "v": "V", "volt": "V", "volts": "V", "nv": "nV"}.get(text.lower(), text)


def _start(date: str, time: str) -> datetime | None:
    try:
        day, month, year = map(int, re.findall(r"\d+", date))
        hour, minute, second = map(int, re.findall(r"\d+", time))
        return datetime(year + (1900 if year >= 85 else 2000), month, day, hour, minute, second)
    except ValueError:
        return None


class EdfSource(Source):
    def __init__(self, path: Path) -> None:
        self.path, self.files, self.problems = path, [path], []
        with path.open("rb") as file:
            head = file.read(256)
            if len(head) < 256 or not (head[:8].strip(b" \0") == b"0" or head.startswith(b"\xffBIOSEMI")):
                raise self._malformed("it does not start as an EDF or BDF file does")
            count = int(self._number(head[252:256], "number of signals"))
            if not 0 < count <= MAX_SIGNALS:
                raise self._malformed(f"it claims {count} signals; the limit is 1 to {MAX_SIGNALS}")
            block = file.read(256 * count)
        if len(block) < 256 * count:
            raise self._malformed("the file ends inside its header")
        self._width = 3 if head[0] == 0xFF else 2
        self._header_bytes = 256 * (count + 1)
        self._record_s = self._number(head[244:252], "record duration")
        self._parse_signals(block, count)
        self._count_records(head[236:244])
        self.start = _start(_text(head[168:176]), _text(head[176:184]))
        if self.start and self._annotation_spans and self._n_records:
            self.start += timedelta(seconds=self._origin_s)
        self.is_simulated = "simulated" in _text(head[88:168]).split()
        code = _text(head[8:88]).split(" ")[0]
        is_plus = head[195:196] == b"+"
        self.patient_code = code if is_plus and code.strip("Xx0") else None
        discontinuous = head[195:197] == b"+D" and self._annotation_spans and self.signals
        whole = [Segment(0.0, self._n_records * self._record_s, 0.0)]
        self.segments = self._find_segments() if discontinuous else whole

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

    def _parse_signals(self, block: bytes, count: int) -> None:
        fields, at = {}, 0
        for name, size in _SIGNAL_FIELDS:
            fields[name] = [block[at + i * size : at + (i + 1) * size] for i in range(count)]
            at += size * count
        self.signals = []
        self._layout: list[tuple[int, int, float, float]] = []  # byte offset, samples, gain, shift
        self._annotation_spans: list[tuple[int, int]] = []
        self._record_bytes = 0
        for i in range(count):
            label = _text(fields["label"][i])
            samples = int(self._number(fields["samples per record"][i], f"sample count of {label!r}"))
            if samples < 0:
                raise self._malformed(f"{label!r} has {samples} samples per record")
            if label.upper() in ("EDF ANNOTATIONS", "BDF ANNOTATIONS"):
                self._annotation_spans.append((self._record_bytes, samples * self._width))
            elif samples:
                if self._record_s <= 0 or samples / self._record_s > MAX_SFREQ:
                    raise self._malformed(
                        f"{label!r} has {samples} samples in {self._record_s:g} s; the limit is {MAX_SFREQ:,.0f} Hz"
                    )
                low, high, digital_low, digital_high = (
                    self._number(fields[name][i], f"{name} of {label!r}") for name, _ in _SIGNAL_FIELDS[3:7]
                )
                gain = (high - low) / (digital_high - digital_low) if digital_high != digital_low else 0.0
                self._layout.append((self._record_bytes, samples, gain, low - gain * digital_low))
                sfreq = round(samples / self._record_s, 9)
                self.signals.append(Signal(label, sfreq, _unit(fields["unit"][i])))
            self._record_bytes += samples * self._width
        if not 0 < self._record_bytes <= MAX_RECORD_BYTES:
            raise self._malformed(f"one record would take {self._record_bytes:,} bytes; the limit is 1 GiB")

    def _count_records(self, raw: bytes) -> None:
        claimed = int(self._number(raw, "number of records"))
        present, surplus = divmod(self.path.stat().st_size - self._header_bytes, self._record_bytes)
        self._n_records = min(claimed, present) if claimed > 0 else present
        if claimed > present:
            self.problems.append(f"data is missing: the header lists {claimed} records, the file has {present}")
        elif claimed <= 0 and surplus:
            self.problems.append("data is missing: the last record is cut off")
        elif 0 < claimed < present:
            self.problems.append(f"{present - claimed} records' worth of bytes after the end are not read")
        if self.signals and not self._n_records:
            raise IctalError(f"{self.path}: holds no complete data record. Copy or download it again.")
        if self._n_records * self._record_s > MAX_DURATION_S:
            raise self._malformed("it lasts more than the limit of a year")

    def _annotation_lists(self, n_records: int) -> list[list[tuple[bytes, bytes, bytes]]]:
        lists = []
        with self.path.open("rb", buffering=0) as file:
            for record in range(n_records if self._annotation_spans else 0):
                found = []
                for offset, size in self._annotation_spans:
                    file.seek(self._header_bytes + record * self._record_bytes + offset)
                    found += _ANNOTATION.findall(file.read(size))
                lists.append(found)
        return lists

    @cached_property
    def _origin_s(self) -> float:
        """When the first sample falls, after the header's whole-second start time."""
        first = self._annotation_lists(1)[0]
        origin = float(first[0][0]) if first and first[0][2].startswith(b"\x14") else 0.0
        if abs(origin) > MAX_DURATION_S:
            raise self._malformed("its first record starts more than a year from its start time")
        return origin

    def _find_segments(self) -> list[Segment]:
        tolerance = max(0.5 / max(signal.sfreq for signal in self.signals), 1e-3)
        segments: list[Segment] = []
        for record, found in enumerate(self._annotation_lists(self._n_records)):
            expected = segments[-1].start_s + segments[-1].duration_s if segments else 0.0
            start = float(found[0][0]) - self._origin_s if found else expected
            if not expected - self._record_s / 2 < start < MAX_DURATION_S:
                raise IctalError(f"{self.path}: record {record} is out of time order. Export the file again.")
            if segments and start - expected <= tolerance:
                length = (record + 1) * self._record_s - segments[-1].offset_s
                segments[-1] = segments[-1]._replace(duration_s=length)
            else:
                segments.append(Segment(start, self._record_s, record * self._record_s))
        return segments

    def annotations(self) -> list[Event]:
        events = []
        for found in self._annotation_lists(self._n_records):
            for onset, duration, texts in found:
                start = float(onset) - self._origin_s
                labels = filter(None, map(_text, texts.split(b"\x14")))
                events += [Event(start, start + float(duration or 0), label) for label in labels]
        return sorted(events)

    def read(self, picks: Sequence[int], first: int, stop: int) -> np.ndarray:
        samples = self._layout[picks[0]][1]
        begin, end = first // samples, -(-stop // samples)
        out = np.empty((len(picks), end - begin, samples))
        step = max(1, _READ_BYTES // self._record_bytes)
        with self.path.open("rb") as file:
            file.seek(self._header_bytes + begin * self._record_bytes)
            for at in range(0, end - begin, step):
                count = min(step, end - begin - at)
                raw = np.frombuffer(file.read(count * self._record_bytes), np.uint8)
                if len(raw) < count * self._record_bytes:
                    raise IctalError(f"{self.path}: became shorter while it was read. Run again.")
                records = raw.reshape(count, -1)
                for row, pick in enumerate(picks):
                    offset, _, gain, shift = self._layout[pick]
                    digital = self._integers(records[:, offset : offset + samples * self._width])
                    out[row, at : at + count] = digital * gain + shift
        return out.reshape(len(picks), -1)[:, first - begin * samples : stop - begin * samples]

    def _integers(self, raw: np.ndarray) -> np.ndarray:
        if self._width == 2:
            return raw.view("<i2")
        top = raw[:, 2::3].view(np.int8).astype(np.int32)
        return top << 16 | raw[:, 1::3].astype(np.int32) << 8 | raw[:, 0::3]
