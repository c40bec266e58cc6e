"""Which columns of a user's table hold a seizure's times, and in what unit."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "min": 60.0, "h": 3600.0}
UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sek", "seg"), "s"),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microsecond", "microseconds"), "us"),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), "min"),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), "h"),
    **dict.fromkeys(("sample", "samples", "samp", "index", "idx", "point", "points", "pts"), "samples"),
}
_FORMATS = {
    r"h{1,2}[:._]?mm?[:._]?ss?(\.[sfm]+)?": "hh:mm:ss",
    r"((mm?|min)[:._](ss?|sec)|mmss)(\.[sfm]+)?": "mm:ss",
    r"hh?[:._]?(mm?|min)": "hh:mm",
}
_DATE_FORMAT = re.compile(r"(?i)\b[dmy]{2,4}([-/.][dmy]{2,4}){2}\b")
_ROLES = {
    **dict.fromkeys(("start", "starts", "begin", "beginning", "from", "onset", "onsets"), "start"),
    **dict.fromkeys(("end", "ends", "stop", "finish", "to", "until", "offset", "offsets"), "end"),
    **dict.fromkeys(("duration", "dur", "length"), "duration"),
}
_SEIZURE = {"seizure", "seizures", "seiz", "sz", "ictal", "event"}
_ELECTRICAL = {"eeg", "electrographic", "electrical"}
_ORDINALS = {"first": 1, "second": 2, "third": 3, "fourth": 4, "fifth": 5}
_FILLERS = {
    "time",
    "times",
    "timestamp",
    "datetime",
    "t",
    "of",
    "in",
    "at",
    "the",
    "no",
    "nr",
    "number",
    "st",
    "nd",
    "rd",
    "th",
}
_CLOCKS = {"clock": "wall", "wall": "wall", "elapsed": "elapsed", "relative": "elapsed", "rel": "elapsed"}
# Times of something other than a seizure.
_OTHER_THINGS = {
    "file", "recording", "record", "registration", "session", "study", "acquisition", "monitoring", "edf", "total",
    "aura", "sleep", "medication", "drug", "video", "artifact", "artefact", "preictal", "postictal", "interictal",
    "pre", "post", "age", "epilepsy", "disease", "zone", "side", "channel", "channels", "type", "pattern", "stay",
}  # fmt: skip
_KNOWN = {*_ROLES, *_SEIZURE, *_ELECTRICAL, *_FILLERS, *_OTHER_THINGS, *_CLOCKS, "clinical", "date"}
_SQUASHED = re.compile("|".join(sorted((word for word in {*_KNOWN, *UNITS} if len(word) > 2), key=len, reverse=True)))


@dataclass(frozen=True)
class Column:
    """What a heading says of its column of times."""

    at: int
    role: str  # start, end or duration
    unit: str | None = None  # a value of UNITS, or a clock format
    clock: str | None = None
    number: int | None = None
    rank: tuple[int, int] = (0, 0)  # how surely it is the seizure's; then electrical before clinical
    is_date: bool = False
    strange: tuple[str, ...] = ()  # the words of its heading that are not understood
    odd_unit: str | None = None


@dataclass
class Slot:
    """The columns of one seizure in a row. Of several for one role, the first with a value counts."""

    start: list[Column] = field(default_factory=list)
    end: list[Column] = field(default_factory=list)
    duration: list[Column] = field(default_factory=list)
    dates: dict[str, int] = field(default_factory=dict)  # by role


def _words(text: str) -> list[str]:
    """In lower case. `seizureStart` and `seizurestart` both give two."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()
    words = []
    for word in re.findall(r"[^\W\d_]+|\d{1,6}", spaced):
        is_all_known_words = not _SQUASHED.sub("", word)
        if is_all_known_words:
            words += _SQUASHED.findall(word)
        else:
            words.append(word)
    return words


def _without_format(heading: str) -> tuple[str, str | None]:
    """A heading without its formats of dates and clock times, and the name of the latter."""
    has_milliseconds = re.search(r"(?i)(?<![a-z])ms(?![a-z])", heading)
    for pattern, name in _FORMATS.items():
        rest, count = re.subn(rf"(?i)(?<![a-z])(?:{pattern})(?![a-z])", " ", heading)
        if count and not has_milliseconds:
            return _DATE_FORMAT.sub(" ", rest), name
    return _DATE_FORMAT.sub(" ", heading), None


def _rank(words: Sequence[str]) -> tuple[int, int]:
    """How surely a column is the seizure's, from 1 to 3; then its place among equals, the higher first."""
    is_edge = "onset" in words or "offset" in words
    is_electrical = bool(_ELECTRICAL & set(words))
    is_clinical = "clinical" in words
    if _SEIZURE & set(words) or is_clinical or (is_electrical and (is_edge or "eeg" not in words)):
        return 3, int(is_electrical) - int(is_clinical)
    if is_edge:
        return 2, 0
    return 1, -int(is_electrical)  # an "EEG start" is as likely the recording's


def _first_among(words: Sequence[str], meanings: Mapping[str, str]) -> str | None:
    """The meaning of the first word that has one."""
    return next((meanings[word] for word in words if word in meanings), None)


def _unknown(words: Sequence[str]) -> list[str]:
    return [word for word in words if word not in _KNOWN and word not in UNITS and not word.isdigit()]


def parse_heading(at: int, heading: str) -> Column | None:
    """None for a column that is no time of a seizure."""
    text, unit = _without_format(heading)
    words = _words(re.sub(r"[(\[].*?[)\]]", " ", text))
    in_brackets = _words(" ".join(re.findall(r"[(\[](.*?)[)\]]", text)))
    number = None
    if words and words[0] in _ORDINALS:
        number = _ORDINALS[words.pop(0)]

    role_places = [place for place, word in enumerate(words) if word in _ROLES]
    if not role_places or _OTHER_THINGS & set(words[: role_places[0] + 2]):
        return None
    unit = unit or _first_among(words + in_brackets, UNITS)
    digits = [word for word in words if word.isdigit()]
    if digits and not number:
        number = int(digits[0])
    kinds_in_brackets = [word for word in in_brackets if word in _ELECTRICAL or word == "clinical"]
    odd_unit = None if unit else " ".join(_unknown(in_brackets))
    return Column(
        at=at,
        role=_ROLES[words[role_places[0]]],
        unit=unit,
        clock=_first_among(words + in_brackets, _CLOCKS),
        number=number,
        rank=_rank(words + kinds_in_brackets),
        is_date="date" in words and "time" not in words,
        strange=tuple(_unknown(words)),
        odd_unit=odd_unit or None,
    )


def _numbered(columns: Sequence[Column]) -> dict[tuple[int | None, int], list[Column]]:
    """By the number in their heading, and by how often the same heading has come before."""
    groups = defaultdict(list)
    seen = Counter[Column]()
    for column in columns:
        same = replace(column, at=0)
        groups[column.number, seen[same]].append(column)
        seen[same] += 1
    return groups


def _slot(columns: Sequence[Column], displaced: int) -> Slot:
    """Where a plain start gave way to a more specific one, the plain end is the recording's too."""
    slot = Slot(dates={column.role: column.at for column in columns if column.is_date})
    for role in ("start", "end", "duration"):
        own = [column for column in columns if column.role == role and not column.is_date]
        if not own and role in slot.dates:  # the date's column holds the time as well
            own = [column for column in columns if column.at == slot.dates[role]]
            del slot.dates[role]
        level = max((column.rank[0] for column in own), default=0)
        if level > displaced or (role == "duration" and not slot.end):
            surest = [column for column in own if column.rank[0] == level]
            getattr(slot, role).extend(sorted(surest, key=lambda column: -column.rank[1]))
    return slot


def find_slots(columns: Sequence[Column]) -> list[Slot]:
    """One for each seizure that a row can hold."""
    levels = {column.rank[0] for column in columns if column.role == "start" and not column.is_date}
    displaced = max(sorted(levels)[:-1], default=0)
    slots = [_slot(group, displaced) for group in _numbered(columns).values()]
    return [slot for slot in slots if slot.start or slot.end or (slot.duration and slot.duration[0].number)]
