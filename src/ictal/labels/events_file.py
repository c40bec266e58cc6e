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

from ictal.base.errors import IctalError
from ictal.base.files import read_json, read_text, sha256, write_json, write_text
from ictal.formats.source import Event
from ictal.labels.annotations import Labels, interpret
from ictal.labels.grids import Row
from ictal.labels.headings import SECONDS, parse_heading
from ictal.labels.tables import Table, cell, read_table
from ictal.labels.words import Meaning, Vocabulary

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


def read_levels(paths: Sequence[Path]) -> dict[str, dict[str, str]]:
    """By column, what `events.json` files say that its values mean. Later files override earlier ones."""
    levels: dict[str, dict[str, str]] = {}
    for path in paths:
        try:
            for column, about in json.loads(read_text(path)).items():
                given: Any = about.get("Levels") or about.get("HED") if isinstance(about, dict) else None
                if isinstance(given, dict):
                    levels[column] = {
                        k: str(v.get("Description", "") if isinstance(v, dict) else v) for k, v in given.items()
                    }
        except (ValueError, AttributeError) as error:
            raise IctalError(f"{path}: is not a JSON object, so the events' codes are unknown. Correct it.") from error
    return levels


class _Reader:
    def __init__(self, table: Table, vocabulary: Vocabulary, levels: Mapping[str, Mapping[str, str]]) -> None:
        self.table, self.vocabulary, self.levels, self.keys = table, vocabulary, levels, table.keys
        self.at = {key: table.column(key) for key in ("onset", "duration", "recordingduration", "sample", "eventtype")}
        self.named = [self.keys.index(key) for key in _LABELS if key in self.keys]
        self.others = [at for at, key in enumerate(self.keys) if key not in _NOT_LABELS and at not in self.named]
        table.learn_decimal_mark([at for at in self.at.values() if at is not None])
        self.scales = {at: self._scale(at) for at in (self.keys.index("onset"), self.keys.index("duration"))}

    def _scale(self, at: int) -> float:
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
        value, meaning = cell(row, at), self.vocabulary.meaning
        if at == self.at["eventtype"] and value.lower().startswith("sz") and meaning(value) == Meaning.DOUBTFUL:
            return "sz"  # SzCORE: every type that starts so is a seizure
        if value.lower() in ("1", "true", "yes") and meaning(self.table.headings[at]) == Meaning.SEIZURE:
            return "seizure"
        explained = self.levels.get(self.table.headings[at], {}).get(value)
        return (
            explained
            if explained and meaning(value) == Meaning.UNKNOWN and (meaning(explained) or _CODE.fullmatch(value))
            else value
        )

    def label(self, row: Row) -> str:
        """Any column may be the one that holds it."""
        meaning = self.vocabulary.meaning
        named, others = ([text for at in own if (text := self._said(row, at))] for own in (self.named, self.others))
        if len(named) > 1 and meaning(both := " ".join(named[:2])) in (Meaning.ONSET, Meaning.END):
            return both
        first = next((text for text in named + others if not _CODE.fullmatch(text)), named[0] if named else "")
        if meaning(first) >= Meaning.SEIZURE or first.casefold() in self.vocabulary.others:
            return first
        # Beside a label that says otherwise, a seizure's kind or a passing mention means little; its name does.
        least = Meaning.SEIZURE if meaning(first) == Meaning.NO_SEIZURE else Meaning.DOUBTFUL
        telling = [
            text
            for text in named + others
            if meaning(text) >= least and (text in named or meaning(text) != Meaning.KIND)
        ]
        strongest = max(telling, key=meaning, default=first)
        return f"{first} or {strongest}" if meaning(first) == Meaning.NO_SEIZURE and telling else strongest

    def event(self, row: Row, label: str) -> Event:
        self.table.require_width(row)
        start = self.seconds(row, "onset")
        length = self.seconds(row, "duration") if cell(row, self.at["duration"]) else 0.0
        if length < 0:
            raise self.table.error(row, f"the duration is {length:g} s. Make it positive.")
        return Event(start, start + length, label or "n/a")


def _nameless(events: Sequence[tuple[int, Event]], vocabulary: Vocabulary) -> list[int]:
    """The lines of rows that could be seizures for all that they say: long ones, or all if none has a word."""
    coded = [
        (line, e) for line, e in events if e.label == "n/a" or (_CODE.fullmatch(e.label) and not vocabulary.seizures)
    ]
    coded = [(line, event) for line, event in coded if not vocabulary.meaning(event.label)]
    return [line for line, event in coded if len(coded) == len(events) or event.end_s - event.start_s >= 1]


def read_events(
    path: Path, vocabulary: Vocabulary | None = None, levels: Mapping[str, Mapping[str, str]] | None = None
) -> EventsFile:
    """A broken row is refused if it could be a seizure, and otherwise skipped and noted."""
    table, found, vocabulary = read_table(path, ("onset", "duration")), EventsFile(), vocabulary or Vocabulary()
    reader, events = _Reader(table, vocabulary, levels or {}), []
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


def _mark_of(path: Path) -> Path:
    return path.with_name(path.name + _MARK_SUFFIX)


def is_detection(path: Path) -> bool:
    """Whether `ictal detect` wrote this file, and nobody has changed it since."""
    return _mark_of(path).is_file() and sha256(path) in _mark_of(path).read_text(errors="replace")


def background_events(unscored: Sequence[Event], duration_s: float) -> list[Event]:
    """`bckg` over all of a recording but its sorted `unscored` spans."""
    edges = [0.0, *(edge for span in unscored for edge in span[:2]), duration_s]
    spans = zip(edges[::2], edges[1::2], strict=True)
    return [Event(start_s, end_s, "bckg") for start_s, end_s in spans if end_s - start_s >= 0.01]


def _events_text(
    events: Sequence[Event], duration_s: float, start: datetime | None, confidences: Sequence[float] = ()
) -> str:
    date = start.strftime("%Y-%m-%d %H:%M:%S") if start else "n/a"
    rows = [_HEADER]
    for at, event in enumerate(events):
        kind = "sz" if event.label == "seizure" else event.label
        confidence = f"{confidences[at]:.2f}" if confidences else "n/a"
        times = f"{event.start_s:.2f}\t{event.end_s - event.start_s:.2f}"
        rows.append(f"{times}\t{kind}\t{confidence}\tn/a\t{date}\t{duration_s:.2f}")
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
) -> None:
    """The same, but `bckg` covers scored time only. Each of the `unscored` spans has its cause as its label.

    SzCORE's columns have no room for those, or for a mark that keeps the file from passing for labels. So a small
    file beside it holds both. Where nothing was scored, a row of no length carries the recording's duration.
    """
    rows = events or background_events(unscored, duration_s) or [Event(0, 0, "bckg")]
    text = _events_text(rows, duration_s, start, confidences)
    mark = {
        "about": f"{path.name} holds detections by ictal, not labels, for as long as it has this hash.",
        "sha256": hashlib.sha256(text.encode()).hexdigest(),
        "unscored": [{"start_s": start_s, "end_s": end_s, "cause": cause} for start_s, end_s, cause in unscored],
    }
    write_json(_mark_of(path), mark)
    write_text(path, text)


def read_unscored(path: Path) -> list[Event]:
    """What `detect` could not score, for an events file that it wrote; each with its cause as its label."""
    if not path.exists() or not is_detection(path):
        return []
    try:
        spans = read_json(_mark_of(path)).get("unscored", [])
        return [Event(float(span["start_s"]), float(span["end_s"]), str(span["cause"])) for span in spans]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise IctalError(f"{_mark_of(path)}: is not as ictal wrote it. Run 'ictal detect' again.") from error
