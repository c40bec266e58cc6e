"""BIDS and SzCORE `events.tsv` files."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

from ictal.core.errors import IctalError
from ictal.core.files import read_json, read_text, sha256, write_json, write_text
from ictal.data.annotations import Labels, Meaning, Vocabulary, interpret
from ictal.data.headings import SECONDS, parse_heading
from ictal.data.source import Event
from ictal.data.tables import Row, Table, cell, read_table

COPIED_DETECTION = (
    "has a confidence in each row, as a detector's output has; if these are labels, pass --data.use_detections true"
)
_HEADER = "onset\tduration\teventType\tconfidence\tchannels\tdateTime\trecordingDuration"
_LABELS = ("eventtype", "trialtype", "value", "label", "event", "type", "annotation", "description")
_NOT_LABELS = {
    "onset",
    "duration",
    "sample",
    "channel",
    "channels",
    "datetime",
    "recordingduration",
    "confidence",
    "stimfile",
}
_CODE = re.compile(r"[-+.\d]*")
_MARK_SUFFIX = ".ictal"


@dataclass
class EventsFile:
    """The rows of an `events.tsv`, and what was noted in reading them."""

    events: list[Event] = field(default_factory=list)
    duration_s: float | None = None
    samples_per_second: float | None = None  # of its `sample` column, by its last row
    is_szcore: bool = False
    noted: Labels = field(default_factory=Labels)

    def labels(self, vocabulary: Vocabulary) -> Labels:
        found = interpret(self.events, vocabulary, has_markers=not self.is_szcore)
        return Labels(found.seizures, found.ignored, self.noted.problems, self.noted.doubts + found.doubts)


def events_path(eeg: Path) -> Path:
    """Where BIDS keeps the events of a recording."""
    stem = Path(eeg.name.removesuffix(".gz")).stem
    return eeg.with_name(stem.removesuffix("_eeg").removesuffix("_ieeg") + "_events.tsv")


def mirrored_events(root: Path, recordings: Sequence[Path]) -> list[Path]:
    """Each recording's events file, relative to `root`. Where a.edf stands beside a.bdf, both keep their suffix."""
    names = [events_path(path.relative_to(root)) for path in recordings]
    uses = Counter(names)
    return [
        name if uses[name] == 1 else name.with_name(f"{path.name}_events.tsv")
        for path, name in zip(recordings, names, strict=True)
    ]


def _levels_of(column: Any) -> dict[str, str] | None:
    """What one column's entry in an `events.json` says of each value."""
    if not isinstance(column, dict):
        return None
    given = column.get("Levels") or column.get("HED")
    if not isinstance(given, dict):
        return None
    levels = {}
    for value, meaning in given.items():
        levels[value] = str(meaning.get("Description", "") if isinstance(meaning, dict) else meaning)
    return levels


def read_levels(paths: Sequence[Path]) -> dict[str, dict[str, str]]:
    """By column, what `events.json` files say that its values mean. Later files override earlier ones."""
    levels = {}
    for path in paths:
        try:
            for heading, column in json.loads(read_text(path)).items():
                own = _levels_of(column)
                if own is not None:
                    levels[heading] = own
        except (ValueError, AttributeError) as error:
            raise IctalError(f"{path}: is not a JSON object, so the events' codes are unknown. Correct it.") from error
    return levels


class _Reader:
    """Finds a row's times and its label. `named` are the columns whose headings promise a label."""

    def __init__(self, table: Table, vocabulary: Vocabulary, levels: Mapping[str, Mapping[str, str]]) -> None:
        self.table = table
        self.vocabulary = vocabulary
        self.levels = levels
        self.keys = table.keys
        self.at = {key: table.column(key) for key in ("onset", "duration", "recordingduration", "sample", "eventtype")}
        self.named = [self.keys.index(key) for key in _LABELS if key in self.keys]
        self.others = [at for at, key in enumerate(self.keys) if key not in _NOT_LABELS and at not in self.named]
        table.learn_decimal_mark([at for at in self.at.values() if at is not None])
        self.scales = {at: self._scale(at) for at in (self.keys.index("onset"), self.keys.index("duration"))}

    def _scale(self, at: int) -> float:
        """Seconds for each unit of a column."""
        column = parse_heading(at, self.table.headings[at])
        if not column or column.odd_unit or (column.unit or "s") not in SECONDS:
            raise IctalError(
                f"{self.table.where}: the unit in {self.table.headings[at]!r} is not understood. Use seconds."
            )
        return SECONDS[column.unit or "s"]

    def seconds(self, row: Row, key: str) -> float:
        at = self.keys.index(key)
        return self.table.number(row, at, re.sub(r"\s*s(ec(onds?)?)?$", "", cell(row, at))) * self.scales.get(at, 1)

    def _said(self, row: Row, at: int) -> str:
        """A cell's value; or what its heading or the sidecar makes of it, where that tells more."""
        meaning = self.vocabulary.meaning
        value = cell(row, at)
        heading = self.table.headings[at]
        if at == self.at["eventtype"] and value.lower().startswith("sz") and meaning(value) == Meaning.DOUBTFUL:
            return "sz"  # SzCORE: every type that starts so is a seizure
        if value.lower() in ("1", "true", "yes") and meaning(heading) == Meaning.SEIZURE:
            return "seizure"
        explained = self.levels.get(heading, {}).get(value)
        if not explained or meaning(value) != Meaning.UNKNOWN:
            return value
        if meaning(explained) != Meaning.UNKNOWN or _CODE.fullmatch(value):
            return explained
        return value

    def _texts(self, row: Row, columns: Sequence[int]) -> list[str]:
        """What those of `columns` say that are not empty."""
        texts = [self._said(row, at) for at in columns]
        return [text for text in texts if text]

    def label(self, row: Row) -> str:
        """Any column may be the one that holds it."""
        meaning = self.vocabulary.meaning
        named = self._texts(row, self.named)
        texts = named + self._texts(row, self.others)
        together = " ".join(named[:2])  # as in `seizure` and `onset`
        if len(named) > 1 and meaning(together) in (Meaning.ONSET, Meaning.END):
            return together

        in_words = [text for text in texts if not _CODE.fullmatch(text)]
        first = (in_words or named or [""])[0]
        if meaning(first) >= Meaning.SEIZURE or first.casefold() in self.vocabulary.others:
            return first

        # Beside a label that says otherwise, a seizure's kind or a passing mention means little; its name does.
        says_otherwise = meaning(first) == Meaning.NO_SEIZURE
        least = Meaning.SEIZURE if says_otherwise else Meaning.DOUBTFUL
        telling = []
        for text in texts:
            if meaning(text) >= least and (text in named or meaning(text) != Meaning.KIND):
                telling.append(text)
        if not telling:
            return first
        strongest = max(telling, key=meaning)
        return f"{first} or {strongest}" if says_otherwise else strongest

    def event(self, row: Row, label: str) -> Event:
        self.table.require_width(row)
        start = self.seconds(row, "onset")
        length = self.seconds(row, "duration") if cell(row, self.at["duration"]) else 0.0
        if length < 0:
            raise self.table.error(row, f"the duration is {length:g} s. Make it positive.")
        return Event(start, start + length, label or "n/a")


def _nameless(events: Sequence[tuple[int, Event]], vocabulary: Vocabulary) -> list[int]:
    """The lines of rows that could be seizures for all that they say: long ones, or all if none has a word."""
    coded = []
    for line, event in events:
        has_no_word = event.label == "n/a" or (_CODE.fullmatch(event.label) and not vocabulary.seizures)
        if has_no_word and vocabulary.meaning(event.label) == Meaning.UNKNOWN:
            coded.append((line, event))
    if len(coded) == len(events):
        return [line for line, _ in coded]
    return [line for line, event in coded if event.end_s - event.start_s >= 1]


def read_events(
    path: Path, vocabulary: Vocabulary | None = None, levels: Mapping[str, Mapping[str, str]] | None = None
) -> EventsFile:
    """A broken row is refused if it could be a seizure, and otherwise skipped and noted."""
    vocabulary = vocabulary or Vocabulary()
    table = read_table(path, ("onset", "duration"))
    reader = _Reader(table, vocabulary, levels or {})
    found = EventsFile()
    events = []  # each with its line
    for row in table.rows:
        label = reader.label(row)
        try:
            events.append((row[0], reader.event(row, label)))
        except IctalError as error:
            spare = map(vocabulary.meaning, row[1][len(table.headings) :])
            if _CODE.fullmatch(label) or max([vocabulary.meaning(label), *spare]) >= Meaning.DOUBTFUL:
                raise
            found.noted.problems.append(f"a row that is no seizure is skipped: {error}")
            continue
        if cell(row, reader.at["recordingduration"]):
            found.duration_s = reader.seconds(row, "recordingduration")
        with suppress(ValueError, ZeroDivisionError):
            found.samples_per_second = float(cell(row, reader.at["sample"])) / events[-1][1].start_s
    if lines := _nameless(events, vocabulary):
        found.noted.doubts.append(
            f"{path.name}, line {lines[0]}: has no eventType or trial_type in words; name its code, or 'n/a', in "
            "--data.seizure_labels or --data.other_labels"
        )
    found.events = [event for _, event in events]
    found.is_szcore = reader.at["eventtype"] is not None and reader.at["recordingduration"] is not None
    return found


def mark_of(path: Path) -> Path:
    """The small file that says of an `events.tsv` that it holds our own detections."""
    return path.with_name(path.name + _MARK_SUFFIX)


def is_detection(path: Path) -> bool:
    """Whether `ictal detect` wrote this file, and nobody has changed it since."""
    return mark_of(path).is_file() and sha256(path) in mark_of(path).read_text(errors="replace")


def is_copied_detection(path: Path) -> bool:
    """Whether it looks as `ictal detect` writes it, but has no mark beside it. Labels have no confidence below 1."""
    if mark_of(path).is_file():
        return False
    header, *rows = read_text(path).strip().split("\n")
    return header == _HEADER and bool(rows) and all(re.match(r"([^\t]*\t){3}0\.\d\d\t", row) for row in rows)


def background_events(unscored: Sequence[Event], duration_s: float) -> list[Event]:
    """`bckg` over all of a recording but its sorted `unscored` spans."""
    edges = [0.0, *(edge for span in unscored for edge in span[:2]), duration_s]
    spans = zip(edges[::2], edges[1::2], strict=True)
    return [Event(start_s, end_s, "bckg") for start_s, end_s in spans if end_s - start_s >= 0.01]


def _channels_cell(names: Sequence[str]) -> str:
    """A name may come from a file's own labels, and must neither break the row nor start a formula."""
    return ",".join(re.sub(r'^[=+@-]+|[\s,"]', "_", name) for name in names) or "n/a"


def _events_text(
    events: Sequence[Event],
    duration_s: float,
    start: datetime | None,
    confidences: Sequence[float] = (),
    channels: Sequence[Sequence[str]] = (),
) -> str:
    """In SzCORE's columns."""
    date = start.strftime("%Y-%m-%d %H:%M:%S") if start else "n/a"
    rows = [_HEADER]
    for at, event in enumerate(events):
        kind = "sz" if event.label == "seizure" else event.label
        confidence = f"{min(confidences[at], 0.99):.2f}" if confidences else "n/a"
        times = f"{event.start_s:.2f}\t{event.end_s - event.start_s:.2f}"
        names = _channels_cell(channels[at] if channels else ())
        rows.append(f"{times}\t{kind}\t{confidence}\t{names}\t{date}\t{duration_s:.2f}")
    return "\n".join(rows) + "\n"


def write_events(path: Path, events: Sequence[Event], duration_s: float, start: datetime | None) -> None:
    """Seizures are written as `sz`; a file without events gets one `bckg` row."""
    write_text(path, _events_text(events or [Event(0, duration_s, "bckg")], duration_s, start))


def write_detections(
    path: Path,
    events: Sequence[Event],
    duration_s: float,
    start: datetime | None,
    confidences: Sequence[float],
    unscored: Sequence[Event] = (),
    channels: Sequence[Sequence[str]] = (),
    predictor: Mapping[str, Any] | None = None,
) -> None:
    """The same, but `bckg` covers scored time only. Each of the `unscored` spans has its cause as its label.

    `confidences` and `channels` have an entry for each event. Without events, `confidences` are the windows' scores.
    `predictor` is what judging its alarms needs.

    SzCORE's columns have no room for those, or for a mark that keeps the file from passing for labels. So a small
    file beside it holds both. Where nothing was scored, a row of no length carries the recording's duration.
    """
    rows = events or background_events(unscored, duration_s) or [Event(0, 0, "bckg")]
    if not events:
        confidences = [1 - max(confidences, default=1.0)] * len(rows)
    text = _events_text(rows, duration_s, start, confidences, channels)
    mark: dict[str, Any] = {
        "about": f"{path.name} holds detections by ictal, not labels, for as long as it has this hash.",
        "sha256": hashlib.sha256(text.encode()).hexdigest(),
        "unscored": [{"start_s": start_s, "end_s": end_s, "cause": cause} for start_s, end_s, cause in unscored],
    }
    if predictor:
        mark["predictor"] = predictor
    if path.is_file() and is_detection(path):
        if path.read_bytes() == text.encode():
            write_json(mark_of(path), mark)
            return
        path.unlink()  # or after a kill, the old events under the new mark would pass for labels
    write_json(mark_of(path), mark)
    write_text(path, text)


def read_predictor(path: Path) -> Any:
    """What `write_detections` was given as `predictor`, if anything."""
    if not path.exists() or not is_detection(path):
        return None
    mark = read_json(mark_of(path))
    return mark.get("predictor") if isinstance(mark, dict) else None


def read_unscored(path: Path) -> list[Event]:
    """What `detect` could not score, for an events file that it wrote; each with its cause as its label."""
    if not path.exists() or not is_detection(path):
        return []
    try:
        spans = read_json(mark_of(path)).get("unscored", [])
        return [Event(float(span["start_s"]), float(span["end_s"]), str(span["cause"])) for span in spans]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise IctalError(f"{mark_of(path)}: is not as ictal wrote it. Run 'ictal detect' again.") from error
