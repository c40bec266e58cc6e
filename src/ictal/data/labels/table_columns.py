"""Works out from a table's headings which columns hold a seizure's start, end and duration, and in what unit.

`parse_heading` reads one heading, such as `EEG onset (mm:ss)` or `seizure2_end`, as a `TimeColumn`. A row may hold
several seizures, and several candidates for one time, such as the file's start and the seizure's start.
`group_time_columns` picks the columns of each seizure.
"""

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
_OTHER_SUBJECTS = {
    "file", "recording", "record", "registration", "session", "study", "acquisition", "monitoring", "edf", "total",
    "aura", "sleep", "medication", "drug", "video", "artifact", "artefact", "preictal", "postictal", "interictal",
    "pre", "post", "age", "epilepsy", "disease", "zone", "side", "channel", "channels", "type", "pattern", "stay",
}  # fmt: skip
_KNOWN = {*_ROLES, *_SEIZURE, *_ELECTRICAL, *_FILLERS, *_OTHER_SUBJECTS, *_CLOCKS, "clinical", "date"}
_KNOWN_WORD = re.compile("|".join(sorted((word for word in {*_KNOWN, *UNITS} if len(word) > 2), key=len, reverse=True)))


@dataclass(frozen=True)
class TimeColumn:
    """What a heading says about its column of times."""

    index: int
    role: str  # start, end or duration
    unit: str | None = None  # a value of UNITS, or a clock format
    clock: str | None = None  # `wall` or `elapsed`
    number: int | None = None  # of the seizure within its row, as in `start 2`
    rank: tuple[int, int] = (0, 0)  # see `_rank`
    is_date: bool = False
    unknown_words: tuple[str, ...] = ()  # the words of its heading that are not understood
    unknown_unit: str | None = None


@dataclass
class SeizureColumns:
    """The columns of one seizure in a row. Of several columns for one role, the first with a value counts."""

    start: list[TimeColumn] = field(default_factory=list)
    end: list[TimeColumn] = field(default_factory=list)
    duration: list[TimeColumn] = field(default_factory=list)
    dates: dict[str, int] = field(default_factory=dict)  # the index of a separate date column, by role


def _words(text: str) -> list[str]:
    """Split a heading into lower-case words. `seizureStart` and `seizurestart` both give two."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()
    words = []
    for word in re.findall(r"[^\W\d_]+|\d{1,6}", spaced):
        is_all_known_words = not _KNOWN_WORD.sub("", word)
        if is_all_known_words:
            words += _KNOWN_WORD.findall(word)
        else:
            words.append(word)
    return words


def _without_format(heading: str) -> tuple[str, str | None]:
    """Remove date and time formats such as `hh:mm:ss` from a heading. Return the rest, and the time format's name."""
    has_milliseconds = re.search(r"(?i)(?<![a-z])ms(?![a-z])", heading)
    for pattern, name in _FORMATS.items():
        rest, count = re.subn(rf"(?i)(?<![a-z])(?:{pattern})(?![a-z])", " ", heading)
        if count and not has_milliseconds:
            return _DATE_FORMAT.sub(" ", rest), name
    return _DATE_FORMAT.sub(" ", heading), None


def _rank(words: Sequence[str]) -> tuple[int, int]:
    """Rank a heading: from 1 to 3 for how surely it is about the seizure, and then electrical above clinical."""
    is_edge = "onset" in words or "offset" in words
    is_electrical = bool(_ELECTRICAL & set(words))
    is_clinical = "clinical" in words
    if _SEIZURE & set(words) or is_clinical or (is_electrical and (is_edge or "eeg" not in words)):
        return 3, int(is_electrical) - int(is_clinical)
    if is_edge:
        return 2, 0
    return 1, -int(is_electrical)  # an "EEG start" is as likely the recording's


def _first_among(words: Sequence[str], meanings: Mapping[str, str]) -> str | None:
    """Return the value in `meanings` of the first word that has one."""
    return next((meanings[word] for word in words if word in meanings), None)


def _unknown(words: Sequence[str]) -> list[str]:
    return [word for word in words if word not in _KNOWN and word not in UNITS and not word.isdigit()]


def parse_heading(index: int, heading: str) -> TimeColumn | None:
    """Parse the heading of the column `index`. Return None if the column is no start, end or duration of a seizure."""
    text, unit = _without_format(heading)
    words = _words(re.sub(r"[(\[].*?[)\]]", " ", text))
    in_brackets = _words(" ".join(re.findall(r"[(\[](.*?)[)\]]", text)))
    number = None
    if words and words[0] in _ORDINALS:
        number = _ORDINALS[words.pop(0)]

    role_positions = [position for position, word in enumerate(words) if word in _ROLES]
    if not role_positions or _OTHER_SUBJECTS & set(words[: role_positions[0] + 2]):
        return None
    unit = unit or _first_among(words + in_brackets, UNITS)
    digits = [word for word in words if word.isdigit()]
    if digits and not number:
        number = int(digits[0])
    kinds_in_brackets = [word for word in in_brackets if word in _ELECTRICAL or word == "clinical"]
    unknown_unit = None if unit else " ".join(_unknown(in_brackets))
    return TimeColumn(
        index=index,
        role=_ROLES[words[role_positions[0]]],
        unit=unit,
        clock=_first_among(words + in_brackets, _CLOCKS),
        number=number,
        rank=_rank(words + kinds_in_brackets),
        is_date="date" in words and "time" not in words,
        unknown_words=tuple(_unknown(words)),
        unknown_unit=unknown_unit or None,
    )


def _group_by_seizure(columns: Sequence[TimeColumn]) -> dict[tuple[int | None, int], list[TimeColumn]]:
    """Group columns by the number in their heading, and by how often the same heading has occurred before."""
    groups = defaultdict(list)
    seen = Counter[TimeColumn]()
    for column in columns:
        same = replace(column, index=0)
        groups[column.number, seen[same]].append(column)
        seen[same] += 1
    return groups


def _choose_columns(columns: Sequence[TimeColumn], displaced: int) -> SeizureColumns:
    """Choose the best-ranked columns for one seizure's start, end and duration.

    `displaced` is the rank of a start column that lost to a more specific start, as `start` does to `seizure start`. An
    end of that rank or below is taken to be the recording's end too, and is not used.
    """
    group = SeizureColumns(dates={column.role: column.index for column in columns if column.is_date})
    for role in ("start", "end", "duration"):
        candidates = [column for column in columns if column.role == role and not column.is_date]
        if not candidates and role in group.dates:  # the date's column holds the time as well
            candidates = [column for column in columns if column.index == group.dates[role]]
            del group.dates[role]
        level = max((column.rank[0] for column in candidates), default=0)
        if level > displaced or (role == "duration" and not group.end):
            best = [column for column in candidates if column.rank[0] == level]
            getattr(group, role).extend(sorted(best, key=lambda column: -column.rank[1]))
    return group


def group_time_columns(columns: Sequence[TimeColumn]) -> list[SeizureColumns]:
    """Return the columns of each seizure that a row can hold."""
    levels = {column.rank[0] for column in columns if column.role == "start" and not column.is_date}
    displaced = max(sorted(levels)[:-1], default=0)
    groups = [_choose_columns(candidates, displaced) for candidates in _group_by_seizure(columns).values()]
    return [group for group in groups if group.start or group.end or (group.duration and group.duration[0].number)]
