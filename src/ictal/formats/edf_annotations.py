"""The time-stamped annotation lists of EDF+."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ictal.base.files import decode

_STAMP = re.compile(rb"\s*([+-]?\d{1,12}(?:[.,]\d*)?)(?:\x15(\d{1,12}(?:[.,]\d*)?)?)?\s*")


class Note(NamedTuple):
    """`onset_s` is None where the list is broken. An empty `text` keeps the time of a data record."""

    onset_s: float | None
    duration_s: float
    text: str


def _times(stamp: re.Match[bytes] | None) -> tuple[float | None, float]:
    if not stamp:
        return None, 0.0
    return float(stamp[1].replace(b",", b".")), float((stamp[2] or b"0").replace(b",", b"."))


def _starts_new_list(fields: list[bytes], at: int) -> bool:
    """Nihon Kohden leaves out the NUL between two lists, so a stamp may stand where a text should."""
    field, has_text_after = fields[at], any(fields[at + 1 : at + 2])
    is_unmistakable = b"." in field or b"\x15" in field or not fields[at - 1]
    return field[:1] in (b"+", b"-") and bool(_STAMP.fullmatch(field)) and has_text_after and is_unmistakable


def parse_notes(raw: bytes) -> Iterator[Note]:
    """The notes in one record of an annotation signal."""
    for found in re.finditer(rb"[^\0]+", raw):
        fields = found[0].split(b"\x14")
        times = _times(_STAMP.fullmatch(fields[0]))
        for at in range(times[0] is not None, len(fields) - (not fields[-1])):
            if at and _starts_new_list(fields, at):
                times = _times(_STAMP.fullmatch(fields[at]))
            else:  # what follows @@ is the channel that the note is tied to
                yield Note(*times, decode(fields[at].partition(b"@@")[0]).strip())
