"""Which columns of a user's table hold a seizure's times, and in what unit."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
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
    *("file", "recording", "record", "registration", "session", "study", "acquisition", "monitoring", "edf", "total"),
    *("aura", "sleep", "medication", "drug", "video", "artifact", "artefact", "preictal", "postictal", "interictal"),
    *("pre", "post", "age", "epilepsy", "disease", "zone", "side", "channel", "channels", "type", "pattern", "stay"),
}
_KNOWN = {*_ROLES, *_SEIZURE, *_ELECTRICAL, *_FILLERS, *_OTHER_THINGS, *_CLOCKS, "clinical", "date"}
_SQUASHED = re.compile("|".join(sorted((word for word in {*_KNOWN, *UNITS} if len(word) > 2), key=len, reverse=True)))


@dataclass(frozen=True)
class Column:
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
    words = re.findall(r"[^\W\d_]+|\d{1,6}", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())
    return [part for word in words for part in (_SQUASHED.findall(word) if not _SQUASHED.sub("", word) else [word])]


def _without_format(heading: str) -> tuple[str, str | None]:
    for pattern, name in _FORMATS.items():
        rest, count = re.subn(rf"(?i)(?<![a-z])(?:{pattern})(?![a-z])", " ", heading)
        if count and not re.search(r"(?i)(?<![a-z])ms(?![a-z])", heading):
            return re.sub(r"(?i)\b[dmy]{2,4}([-/.][dmy]{2,4}){2}\b", " ", rest), name
    return re.sub(r"(?i)\b[dmy]{2,4}([-/.][dmy]{2,4}){2}\b", " ", heading), None


def _rank(words: Sequence[str]) -> tuple[int, int]:
    is_edge = bool({"onset", "offset"} & set(words))
    is_electrical, is_clinical = bool(_ELECTRICAL & set(words)), "clinical" in words
    if _SEIZURE & set(words) or is_clinical or (is_electrical and (is_edge or "eeg" not in words)):
        return 3, is_electrical - is_clinical
    return (2, 0) if is_edge else (1, -is_electrical)  # an "EEG start" is as likely the recording's


def parse_heading(at: int, heading: str) -> Column | None:
    """None for a column that is no time of a seizure."""
    text, unit = _without_format(heading)
    words, aside = _words(re.sub(r"[(\[].*?[)\]]", " ", text)), _words(" ".join(re.findall(r"[(\[](.*?)[)\]]", text)))
    number = next((_ORDINALS[word] for word in words[:1] if word in _ORDINALS), None)
    words = words[1:] if number else words
    roles = [_ROLES[word] for word in words if word in _ROLES]
    if not roles or _OTHER_THINGS & set(words[: next(n for n, word in enumerate(words) if word in _ROLES) + 2]):
        return None
    everything = words + aside
    unit = unit or next((UNITS[word] for word in everything if word in UNITS), None)
    unknown = [
        [word for word in own if word not in _KNOWN and word not in UNITS and not word.isdigit()]
        for own in (words, aside)
    ]
    return Column(
        at=at,
        role=roles[0],
        unit=unit,
        clock=next((_CLOCKS[word] for word in everything if word in _CLOCKS), None),
        number=number or next((int(word) for word in words if word.isdigit()), None),
        rank=_rank(words + [word for word in aside if word in {*_ELECTRICAL, "clinical"}]),
        is_date="date" in words and "time" not in words,
        strange=tuple(unknown[0]),
        odd_unit=" ".join(unknown[1]) if unknown[1] and not unit else None,
    )


def _numbered(columns: Sequence[Column]) -> dict[tuple[int | None, int], list[Column]]:
    """By the number in their heading, and by how often the same heading has come before."""
    groups, seen = defaultdict(list), Counter[Column]()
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
            getattr(slot, role).extend(sorted((c for c in own if c.rank[0] == level), key=lambda c: -c.rank[1]))
    return slot


def find_slots(columns: Sequence[Column]) -> list[Slot]:
    levels = {column.rank[0] for column in columns if column.role == "start" and not column.is_date}
    displaced = max(sorted(levels)[:-1], default=0)
    slots = [_slot(group, displaced) for group in _numbered(columns).values()]
    return [slot for slot in slots if slot.start or slot.end or (slot.duration and slot.duration[0].number)]
