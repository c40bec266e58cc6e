"""The time-stamped annotation lists of EDF+."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ictal.core.files import decode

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
