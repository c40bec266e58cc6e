"""Seizures in a WFDB annotation file, as CHB-MIT has one beside each recording with any.

The file is a row of 16-bit words. Each has a code in its top six bits, and the samples since the last mark in the rest.
"""

import re
import struct
from pathlib import Path

from ictal.base.errors import IctalError
from ictal.formats.source import Event

_START, _END = 32, 33  # WFDB's `[` and `]`
_SKIP = 59  # the next two words hold a longer interval, the high one first
_TEXT = 63  # so many bytes of text follow
_USUAL_SFREQ = 256.0


def _marks(content: bytes) -> tuple[list[tuple[int, int]], float]:
    """Each mark's code and sample, and the rate that those count in."""
    marks = []
    sfreq = _USUAL_SFREQ
    sample = at = 0
    while word := struct.unpack_from("<H", content, at)[0]:
        code, value = divmod(word, 1024)
        at += 2
        if code == _SKIP:
            high, low = struct.unpack_from("<hH", content, at)
            sample += high * 2**16 + low
            at += 4
        elif code == _TEXT:
            if resolution := re.search(rb"time resolution: ([1-9]\d*\.?\d*)", content[at : at + value]):
                sfreq = float(resolution[1])
            at += value + value % 2
        elif code < _SKIP:
            sample += value
            marks.append((code, sample))
    return marks, sfreq


def read_seizures(path: Path) -> list[Event]:
    """At least one, as such a file is only written for a recording that has any."""
    damaged = IctalError(f"{path}: holds no whole seizure. Download it again, or put the case's summary beside it.")
    try:
        marks, sfreq = _marks(path.read_bytes())
    except struct.error:
        raise damaged from None
    starts = [sample / sfreq for code, sample in marks if code == _START]
    ends = [sample / sfreq for code, sample in marks if code == _END]
    seizures = list(map(Event, starts, ends))
    if not starts or len(starts) != len(ends) or any(own.end_s <= own.start_s for own in seizures):
        raise damaged
    return seizures
