"""Reads and writes BIDS `events.tsv` files, with SzCORE's columns or any others.

`read_events` finds each row's times and label, whichever column holds the label. `write_events` and `write_detections`
write SzCORE's columns. Detections get a JSON sidecar, `*_events.tsv.ictal`, with the file's hash. The sidecar keeps
ictal from reading its own output as labels, until somebody edits the file.
"""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from ictal.data.labels.annotations import Labels, Meaning, Vocabulary, interpret
from ictal.data.labels.hed import find_definitions, hed_label
from ictal.data.labels.table_columns import SECONDS, parse_heading
from ictal.io.source import Event
from ictal.io.tables import InputTable, Row, cell, read_table
from ictal.utils.errors import IctalError
from ictal.utils.files import hash_file, read_json, read_text, write_json, write_text

COPIED_DETECTION_PROBLEM = (
    "has a confidence in each row, as a detector's output has; if these are labels, pass --data.use_detections true"
)
_HEADER = "onset\tduration\teventType\tconfidence\tchannels\tdateTime\trecordingDuration"
_LABEL_COLUMNS = ("eventtype", "trialtype", "value", "label", "event", "type", "annotation", "description")
_NON_LABEL_COLUMNS = {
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
_SIDECAR_SUFFIX = ".ictal"


@dataclass
class Levels:
    """What `events.json` files say of the values in an events file."""

    descriptions: dict[str, dict[str, str]] = field(default_factory=dict)  # by column heading, then by value
    hed: dict[str, dict[str, str]] = field(default_factory=dict)  # likewise; the value `#` stands for any value

    @cached_property
    def _definitions(self) -> dict[str, str]:
        return find_definitions(hed for by_value in self.hed.values() for hed in by_value.values())

    def tagged_label(self, heading: str, value: str) -> str | None:
        """Return the label that a cell's HED tags give it, if they speak of a seizure."""
        by_value = self.hed.get(heading, {})
        hed = value if heading == "HED" else by_value.get(value, by_value.get("#", ""))
        return hed_label(hed, self._definitions) if value and hed else None


@dataclass
class EventsFile:
    """The rows of an `events.tsv` as events, with the problems and doubts that arose in reading them."""

    events: list[Event] = field(default_factory=list)
    duration_s: float | None = None  # from the `recordingDuration` column
    samples_per_second: float | None = None  # the rate that the `sample` column implies in the last row
    is_szcore: bool = False
    problems: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def labels(self, vocabulary: Vocabulary) -> Labels:
        """Find the seizures among the events."""
        found = interpret(self.events, vocabulary, has_markers=not self.is_szcore)
        return Labels(found.seizures, found.ignored, self.problems, self.doubts + found.doubts)


def events_path(eeg: Path) -> Path:
    """Return the path at which BIDS keeps the events of the recording `eeg`."""
    stem = Path(eeg.name.removesuffix(".gz")).stem
    return eeg.with_name(stem.removesuffix("_eeg").removesuffix("_ieeg") + "_events.tsv")


def relative_events_paths(root: Path, recordings: Sequence[Path]) -> list[Path]:
    """Return each recording's events path relative to `root`. If `a.edf` is beside `a.bdf`, both keep their suffix."""
    names = [events_path(path.relative_to(root)) for path in recordings]
    uses = Counter(names)
    return [
        name if uses[name] == 1 else name.with_name(f"{path.name}_events.tsv")
        for path, name in zip(recordings, names, strict=True)
    ]


def _description(level: Any) -> str:
    return str(level.get("Description", "") if isinstance(level, dict) else level)


def read_levels(paths: Sequence[Path]) -> Levels:
    """Read what `events.json` files say that each column's values mean. Later files override earlier files."""
    levels = Levels()
    for path in paths:
        try:
            for heading, column in json.loads(read_text(path)).items():
                if not isinstance(column, dict):
                    continue
                meanings = column.get("Levels") or column.get("HED")
                if isinstance(meanings, dict):
                    levels.descriptions[heading] = {value: _description(meaning) for value, meaning in meanings.items()}
                if hed := column.get("HED"):
                    by_value = hed if isinstance(hed, dict) else {"#": hed}
                    levels.hed[heading] = {value: str(tags) for value, tags in by_value.items()}
        except (ValueError, AttributeError) as error:
            raise IctalError(f"{path}: is not a JSON object, so the events' codes are unknown. Correct it.") from error
    return levels


class _EventRowParser:
    """Parses the times and the label of each row of an events table."""

    def __init__(self, table: InputTable, vocabulary: Vocabulary, levels: Levels) -> None:
        self.table = table
        self.vocabulary = vocabulary
        self.levels = levels
        self.event_type_column = table.column("eventtype")
        self.label_columns = [table.keys.index(key) for key in _LABEL_COLUMNS if key in table.keys]
        candidates = [column for column, key in enumerate(table.keys) if key not in _NON_LABEL_COLUMNS]
        self.other_columns = [column for column in candidates if column not in self.label_columns]
        numeric = ("onset", "duration", "recordingduration", "sample", "eventtype")
        table.learn_decimal_mark([table.keys.index(key) for key in numeric if key in table.keys])
        self.unit_s = {key: self._unit_s(table.keys.index(key)) for key in ("onset", "duration")}

    def _unit_s(self, column: int) -> float:
        """Return the length in seconds of the unit in a column's heading."""
        heading = self.table.headings[column]
        parsed = parse_heading(column, heading)
        if not parsed or parsed.unknown_unit or (parsed.unit or "s") not in SECONDS:
            raise IctalError(f"{self.table.where}: the unit in {heading!r} is not understood. Use seconds.")
        return SECONDS[parsed.unit or "s"]

    def seconds(self, row: Row, key: str) -> float:
        """Parse the row's cell in the column `key` as seconds."""
        column = self.table.keys.index(key)
        number = re.sub(r"\s*s(ec(onds?)?)?$", "", cell(row, column))
        return self.table.number(row, column, number) * self.unit_s.get(key, 1)

    def _cell_text(self, row: Row, column: int) -> str:
        """Return a cell's value, or what its heading or `events.json` says that the value means, if that tells more."""
        meaning = self.vocabulary.meaning
        value = cell(row, column)
        heading = self.table.headings[column]
        if column == self.event_type_column and value.lower().startswith("sz") and meaning(value) == Meaning.DOUBTFUL:
            return "sz"  # SzCORE: every type that starts so is a seizure
        if value.lower() in ("1", "true", "yes") and meaning(heading) == Meaning.SEIZURE:
            return "seizure"
        tagged = self.levels.tagged_label(heading, value)
        if tagged and (heading == "HED" or meaning(value) in (Meaning.UNKNOWN, Meaning.DOUBTFUL, Meaning.KIND)):
            return tagged
        explained = self.levels.descriptions.get(heading, {}).get(value)
        if not explained or meaning(value) != Meaning.UNKNOWN:
            return value
        if meaning(explained) != Meaning.UNKNOWN or _CODE.fullmatch(value):
            return explained
        return value

    def _texts(self, row: Row, columns: Sequence[int]) -> list[str]:
        """Return the texts of the row's cells in `columns` that are not empty."""
        texts = [self._cell_text(row, column) for column in columns]
        return [text for text in texts if text]

    def label(self, row: Row) -> str:
        """Return a row's label, which any column may hold. The columns with a label's usual headings come first."""
        meaning = self.vocabulary.meaning
        named = self._texts(row, self.label_columns)
        texts = named + self._texts(row, self.other_columns)
        together = " ".join(named[:2])  # as in `seizure` and `onset`
        if len(named) > 1 and meaning(together) in (Meaning.ONSET, Meaning.END):
            return together

        in_words = [text for text in texts if not _CODE.fullmatch(text)]
        first = (in_words or named or [""])[0]
        if meaning(first) >= Meaning.SEIZURE or first.casefold() in self.vocabulary.others:
            return first

        # If the first label denies a seizure, only an outright seizure in another column casts doubt on it.
        says_otherwise = meaning(first) == Meaning.NO_SEIZURE
        weakest = Meaning.SEIZURE if says_otherwise else Meaning.DOUBTFUL
        suggestive = []
        for text in texts:
            if meaning(text) >= weakest and (text in named or meaning(text) != Meaning.KIND):
                suggestive.append(text)
        if not suggestive:
            return first
        strongest = max(suggestive, key=meaning)
        return f"{first} or {strongest}" if says_otherwise else strongest

    def event(self, row: Row, label: str) -> Event:
        """Parse a row's onset and duration into an event. A row without a duration marks a moment."""
        self.table.require_width(row)
        start = self.seconds(row, "onset")
        length = self.seconds(row, "duration") if cell(row, self.table.column("duration")) else 0.0
        if length < 0:
            raise self.table.error(row, f"the duration is {length:g} s. Make it positive.")
        return Event(start, start + length, label or "n/a")


def _unexplained_lines(events: Sequence[tuple[int, Event]], vocabulary: Vocabulary) -> list[int]:
    """Return the lines of rows whose label is only a code or missing, and that could be seizures.

    Those are all such rows if no row has a label in words, and else the rows that last a second or more.
    """
    coded = []
    for line, event in events:
        has_no_word = event.label == "n/a" or (_CODE.fullmatch(event.label) and not vocabulary.seizures)
        if has_no_word and vocabulary.meaning(event.label) == Meaning.UNKNOWN:
            coded.append((line, event))
    if len(coded) == len(events):
        return [line for line, _ in coded]
    return [line for line, event in coded if event.end_s - event.start_s >= 1]


def read_events(path: Path, vocabulary: Vocabulary | None = None, levels: Levels | None = None) -> EventsFile:
    """Read an `events.tsv`. `levels` explains its codes.

    A malformed row raises an `IctalError` if it could be a seizure. Any other is skipped, and noted as a problem.
    """
    vocabulary = vocabulary or Vocabulary()
    table = read_table(path, ("onset", "duration"))
    parser = _EventRowParser(table, vocabulary, levels or Levels())
    file = EventsFile(is_szcore={"eventtype", "recordingduration"} <= set(table.keys))
    events = []  # each with its line
    for row in table.rows:
        label = parser.label(row)
        try:
            event = parser.event(row, label)
        except IctalError as error:
            surplus_cells = row.cells[len(table.headings) :]
            if _CODE.fullmatch(label) or max(map(vocabulary.meaning, [label, *surplus_cells])) >= Meaning.DOUBTFUL:
                raise
            file.problems.append(f"a row that is no seizure is skipped: {error}")
            continue
        events.append((row.line, event))
        if cell(row, table.column("recordingduration")):
            file.duration_s = parser.seconds(row, "recordingduration")
        with suppress(ValueError, ZeroDivisionError):
            file.samples_per_second = float(cell(row, table.column("sample"))) / event.start_s
    if lines := _unexplained_lines(events, vocabulary):
        file.doubts.append(
            f"{path.name}, line {lines[0]}: has no eventType or trial_type in words; name its code, or 'n/a', in "
            "--data.seizure_labels or --data.other_labels"
        )
    file.events = [event for _, event in events]
    return file


def sidecar_path(path: Path) -> Path:
    """Return the path of the sidecar that marks an `events.tsv` as ictal's detections."""
    return path.with_name(path.name + _SIDECAR_SUFFIX)


def is_detection(path: Path) -> bool:
    """Return whether `ictal detect` wrote an events file, and nobody has changed the file since."""
    return sidecar_path(path).is_file() and hash_file(path) in sidecar_path(path).read_text(errors="replace")


def is_copied_detection(path: Path) -> bool:
    """Return whether an events file looks like the output of `ictal detect`, but has lost its sidecar.

    Detections have a confidence below 1 in every row, and labels do not.
    """
    if sidecar_path(path).is_file():
        return False
    header, *rows = read_text(path).strip().split("\n")
    return header == _HEADER and bool(rows) and all(re.match(r"([^\t]*\t){3}0\.\d\d\t", row) for row in rows)


def background_events(unscored: Sequence[Event], duration_s: float) -> list[Event]:
    """Return `bckg` events that cover a recording except for its sorted `unscored` spans."""
    edges = [0.0, *(edge for span in unscored for edge in span[:2]), duration_s]
    spans = zip(edges[::2], edges[1::2], strict=True)
    return [Event(start_s, end_s, "bckg") for start_s, end_s in spans if end_s - start_s >= 0.01]


def _channels_cell(names: Sequence[str]) -> str:
    """Join channel names into one cell. A name from a file must neither break the row nor start a formula."""
    return ",".join(re.sub(r'^[=+@-]+|[\s,"]', "_", name) for name in names) or "n/a"


def _events_text(
    events: Sequence[Event],
    duration_s: float,
    start: datetime | None,
    confidences: Sequence[float] = (),
    channels: Sequence[Sequence[str]] = (),
) -> str:
    """Format events as a table with SzCORE's columns."""
    date = start.strftime("%Y-%m-%d %H:%M:%S") if start else "n/a"
    rows = [_HEADER]
    for index, event in enumerate(events):
        kind = "sz" if event.label == "seizure" else event.label
        confidence = f"{min(confidences[index], 0.99):.2f}" if confidences else "n/a"
        times = f"{event.start_s:.2f}\t{event.end_s - event.start_s:.2f}"
        names = _channels_cell(channels[index] if channels else ())
        rows.append(f"{times}\t{kind}\t{confidence}\t{names}\t{date}\t{duration_s:.2f}")
    return "\n".join(rows) + "\n"


def write_events(path: Path, events: Sequence[Event], duration_s: float, start: datetime | None) -> None:
    """Write labels as an SzCORE `events.tsv`. A seizure becomes `sz`, and a recording without events a `bckg` row."""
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
    """Write detections as an SzCORE `events.tsv`, with the sidecar that marks them as ictal's output.

    `confidences` and `channels` have an entry for each event. Without events, `confidences` are the windows' scores,
    and `bckg` rows cover the scored time only. If nothing was scored, a row of no length carries the recording's
    duration.

    SzCORE's columns have no room for the rest, so the sidecar holds it: the `unscored` spans, each with its cause as
    its label, and `predictor`, the settings that are needed to score a predictor's alarms.
    """
    rows = events or background_events(unscored, duration_s) or [Event(0, 0, "bckg")]
    if not events:
        confidences = [1 - max(confidences, default=1.0)] * len(rows)
    text = _events_text(rows, duration_s, start, confidences, channels)
    sidecar: dict[str, Any] = {
        "about": f"{path.name} holds detections by ictal, not labels, for as long as it has this hash.",
        "sha256": hashlib.sha256(text.encode()).hexdigest(),
        "unscored": [{"start_s": start_s, "end_s": end_s, "cause": cause} for start_s, end_s, cause in unscored],
    }
    if predictor:
        sidecar["predictor"] = predictor
    if path.is_file() and is_detection(path):
        if path.read_bytes() == text.encode():
            write_json(sidecar_path(path), sidecar)
            return
        path.unlink()  # if the process is killed, the old events beside the new sidecar would pass for labels
    write_json(sidecar_path(path), sidecar)
    write_text(path, text)


def _read_sidecar(path: Path) -> Any:
    return read_json(sidecar_path(path)) if path.exists() and is_detection(path) else {}


def read_predictor(path: Path) -> Any:
    """Return the `predictor` that `write_detections` stored for an events file, or None."""
    sidecar = _read_sidecar(path)
    return sidecar.get("predictor") if isinstance(sidecar, dict) else None


def read_unscored(path: Path) -> list[Event]:
    """Return the spans that `ictal detect` could not score, each labelled with its cause. Other files give []."""
    try:
        spans = _read_sidecar(path).get("unscored", [])
        return [Event(float(span["start_s"]), float(span["end_s"]), str(span["cause"])) for span in spans]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise IctalError(f"{sidecar_path(path)}: is not as ictal wrote it. Run 'ictal detect' again.") from error
