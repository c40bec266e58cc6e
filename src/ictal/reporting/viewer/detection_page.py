"""`ictal detect --report`: the viewer, as one file with the strongest events' EEG, or as a folder with all of it."""

import base64
import hashlib
import json
import math
import re
from collections.abc import Mapping, Sequence
from datetime import timedelta
from importlib.resources import files
from pathlib import Path, PurePath
from typing import Any

from markupsafe import Markup

from ictal.data.recording import Recording
from ictal.deployment.detector import Detector
from ictal.inference.attribution import DetectedEvent
from ictal.inference.postprocessing import Detection, whole_events
from ictal.io.source import Event
from ictal.preprocessing.timeline import Timeline, WindowCutter
from ictal.reporting.page import write_page
from ictal.reporting.viewer.chunks import CHUNK_S, EegChunks
from ictal.reporting.viewer.explanations import EventExplainer, ScoredTimeline
from ictal.reporting.viewer.survey import survey
from ictal.utils.files import to_json_types, write_text
from ictal.utils.terminal import format_count, format_hours, format_value, progress_bar

# The viewer's modules, each after those that it imports.
_SCRIPTS = (
    "page",
    "review",
    "store",
    "history",
    "events",
    "actions",
    "upgrade",
    "table",
    "place",
    "samples",
    "filters",
    "why",
    "traces",
    "trend",
    "lists",
    "pointer",
    "main",
)
_AROUND_S = 60.0
_LONGEST_S = 600.0  # of an event that one file holds whole
_MOST_BYTES = 49_000_000
_MOST_EVENTS = 200
_MOST_COLUMNS = 1000
_COLUMNS_IN_ALL = 200_000
_MOST_UNSCORED = 8
Found = Sequence[tuple[Timeline, list[Detection]]]
Json = dict[str, Any]


def _clock_time(recording: Recording, seconds: float) -> str:
    """Return a moment of the recording as a date and time, or without a date as the time since its start."""
    if recording.start:
        return f"{recording.start + timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S}"
    return f"{timedelta(seconds=round(seconds))} in"


def _notes(recording: Recording, detection: Detection) -> list[str]:
    """Return a line for each of the recording's problems, and for its longest unscored spans."""
    notes = list(recording.problems)
    longest = sorted(detection.unscored, key=lambda span: span.start_s - span.end_s)[:_MOST_UNSCORED]
    for span in sorted(longest):
        length = format_hours((span.end_s - span.start_s) / 3600)
        notes.append(f"not scored: {length} from {_clock_time(recording, span.start_s)} ({span.cause})")
    if len(detection.unscored) > len(longest):
        notes.append(f"not scored: {len(detection.unscored) - len(longest)} shorter spans")
    return [f"{recording.name}: {note}." for note in notes]


def _headline(detector: Detector, found: Found, n_events: int) -> str:
    """Return the sentence on how many events were detected, in how much EEG, and at what threshold."""
    durations = [cutter.recording.duration_s for timeline, _ in found for cutter in timeline.cutters]
    spans = [span for _, detections in found for detection in detections for span in detection.unscored]
    unscored_s = sum(span.end_s - span.start_s for span in spans)
    events = format_count(n_events, "alarm" if detector.decision.alarms else "possible seizure")
    text = f"{events} in {format_hours((sum(durations) - unscored_s) / 3600)} of scored EEG, in "
    text += f"{format_count(len(durations), 'recording')}, at a threshold of {format_value(float(detector.threshold))}."
    if unscored_s:
        text += f" Not scored: {format_hours(unscored_s / 3600)}."
    return text


def _events(found: Found) -> list[Json]:
    """Return all events as JSON, strongest first, with times on their timelines' clocks."""
    events = []
    for number, (timeline, detections) in enumerate(found):
        offsets = {cutter.recording.name: cutter.offset_s for cutter in timeline.cutters}
        for first, _, event in whole_events(dict(zip(offsets, detections, strict=True))):
            start_s, end_s = (round(offsets[first] + edge_s, 2) for edge_s in event[:2])
            events.append(
                {"timeline": number, "start": start_s, "end": end_s, "peak": event.peak, "channels": event.channels}
            )
    return sorted(events, key=lambda event: -event["peak"])


def _rounded_outwards(event: Event) -> tuple[float, float]:
    return math.floor(event.start_s * 100 + 1e-6) / 100, math.ceil(event.end_s * 100 - 1e-6) / 100


def _short_names(names: Sequence[str]) -> list[str]:
    """Shorten BIDS names to the subject and the entities that tell the recordings apart, such as `sub-01 run-02`."""
    stems = [PurePath(name).stem for name in names]
    entities = [stem.split("_") if stem.startswith("sub-") else [] for stem in stems]
    of_bids = [set(parts) for parts in entities if parts]
    shared = set.intersection(*of_bids) if of_bids else set()
    short = []
    for name, parts in zip(names, entities, strict=True):
        short.append(" ".join([parts[0], *(part for part in parts[1:] if part not in shared)]) if parts else name)
    return short if len(set(short)) == len(names) else list(names)


def _held_spans(recorded: Sequence[tuple[float, float]], chunk_numbers: Sequence[int]) -> list[list[float]]:
    """Return the parts of the `recorded` spans that lie in the chunks with these rising numbers, in seconds."""
    held: list[list[float]] = []
    for start_s, end_s in recorded:
        for number in chunk_numbers:
            first_s, last_s = max(start_s, number * CHUNK_S), min(end_s, (number + 1) * CHUNK_S)
            if first_s < last_s and held and held[-1][1] == first_s:
                held[-1][1] = last_s
            elif first_s < last_s:
                held.append([first_s, last_s])
    return held


def _described(chunks: EegChunks, detection: Detection, seizures: Sequence[Event]) -> Json:
    """Return what the viewer needs of one recording as JSON, with times in seconds from the recording's start.

    Verdicts have times to 0.01 s. A known seizure is rounded outwards to that, so that a verdict covers all of it.
    """
    recording = chunks.cutter.recording
    scored = chunks.cutter.montage.names
    segments = recording.source.segments
    start = recording.start
    patient = "" if recording.possible_patients else recording.patient or ""  # a suggestion is no fact
    return chunks.described() | {
        "name": recording.name,
        "patient": patient,
        "content": chunks.content,
        "offset": round(chunks.cutter.offset_s, 2),
        "duration": round(recording.duration_s, 2),
        "recorded": [(round(start_s, 2), round(start_s + length_s, 2)) for start_s, length_s, _ in segments],
        "scored": scored,
        "not_scored": [name for name in chunks.montage.found if name not in scored],
        "time_of_day": start and 3600 * start.hour + 60 * start.minute + start.second + start.microsecond / 1e6,
        "seizures": [_rounded_outwards(seizure) for seizure in seizures],
        "unscored": [(span.start_s, span.end_s, span.cause) for span in detection.unscored],
    }


def _chunks_of_events(
    events: Sequence[Json], timelines: Sequence[Sequence[EegChunks]], predicts: bool, room: int
) -> tuple[dict[str, str], int]:
    """Return the packed chunks around the first `events` by name, and how many events they cover.

    Events are added in order, as long as their chunks fit into `room` characters.
    """
    texts: dict[str, str] = {}
    for n_held, event in enumerate(events[:_MOST_EVENTS]):
        start_s = event["start"]
        end_s = start_s if predicts else event["end"]  # a warning is about the time after it, and rests on that before
        spans = [
            (start_s - _AROUND_S, min(end_s, start_s + _LONGEST_S) + _AROUND_S),
            (end_s - _AROUND_S, end_s + _AROUND_S),
        ]
        added = {}
        for chunks in timelines[event["timeline"]]:
            offset_s = chunks.cutter.offset_s
            around_start, around_end = (chunks.numbers_in(first - offset_s, last - offset_s) for first, last in spans)
            for number in {*around_start, *around_end}:
                if f"{chunks.name}-{number}" not in texts:
                    added[f"{chunks.name}-{number}"] = chunks.text(number)
        room -= sum(len(text) + 100 for text in added.values())
        if room < 0:
            return texts, n_held
        texts |= added
    return texts, min(len(events), _MOST_EVENTS)


def _write_all_chunks(folder: Path, all_chunks: Sequence[EegChunks]) -> set[Path]:
    """Write each chunk as a script, unless an earlier page has left it in `folder`. Return the paths of all."""
    wanted = {}
    for chunks in all_chunks:
        for number in chunks.numbers_in(0, chunks.cutter.recording.duration_s):
            wanted[folder / f"{chunks.name}-{number}.js"] = chunks, number
    for path, (chunks, number) in progress_bar(list(wanted.items()), "packing EEG", delay=2):
        if not path.exists():
            write_text(path, f'ictalEeg("{path.stem}","{chunks.text(number)}")')
    return set(wanted)


def _script() -> str:
    """Return the viewer's modules joined into one script, since a page that is opened as a file may import none."""
    sources = [(files("ictal.reporting") / f"viewer/{name}.js").read_text(encoding="utf-8") for name in _SCRIPTS]
    joined = re.sub(r"(?m)^import [^;]*;\n|^export ", "", "\n".join(sources))
    return f'(() => {{\n"use strict";\n{joined}}})();'


def _what_it_holds(recordings: Sequence[Json], n_held: int, n_events: int) -> str:
    """Return the sentence that tells the reader how much of the EEG the page holds."""
    if all(recording["is_whole"] for recording in recordings):
        return "It holds all of it."
    around = "each event" if n_held == n_events else f"the {n_held} strongest events"
    return f"It holds only a minute before and after {around}; give --report a folder to keep all of the EEG."


def write_detection_page(
    path: Path,
    is_folder: bool,
    detector: Detector,
    found: Found,
    labelled: Mapping[WindowCutter, Sequence[Event]],
    failures: Sequence[str],
) -> None:
    """Write the viewer.

    Args:
        path: The page itself, also where it lies in a folder.
        is_folder: Write all EEG beside the page, instead of only that around the events into the page.
        detector: The detector that scored the recordings.
        found: Each timeline, with a detection for each of its recordings.
        labelled: The known seizures of each recording.
        failures: The messages of the files that could not be scored.
    """
    predicts = bool(detector.decision.alarms)
    events = _events(found)
    by_timeline = [[EegChunks(cutter) for cutter in timeline.cutters] for timeline, _ in found]
    all_chunks = [chunks for of_timeline in by_timeline for chunks in of_timeline]
    notes = list(filter(None, [detector.model.notice]))
    timelines: list[Json] = []
    for (timeline, detections), of_timeline in zip(found, by_timeline, strict=True):
        timelines.append({"length": round(timeline.end_s, 2), "recordings": []})
        for chunks, detection in zip(of_timeline, detections, strict=True):
            timelines[-1]["recordings"].append(_described(chunks, detection, labelled.get(chunks.cutter, [])))
            notes += _notes(chunks.cutter.recording, detection)

    # One pass over each timeline gives its trend, the channels that were left out, and an explanation of each event.
    columns = max(10, min(_MOST_COLUMNS, _COLUMNS_IN_ALL // len(found)))
    explained = events if is_folder else events[:_MOST_EVENTS]
    all_scored = [ScoredTimeline(*pair, labelled, detector.threshold) for pair in found]
    for number, scored in enumerate(progress_bar(all_scored, "drawing", delay=2)):
        its_events = [event for event in explained if event["timeline"] == number]
        spans = [DetectedEvent(event["start"], event["end"], channels=event["channels"]) for event in its_events]
        explainer = EventExplainer(detector, scored, spans, all_scored)
        seen = survey(detector, scored, explainer, columns)
        timelines[number] |= {"scores": seen.scores, "sides": seen.sides}
        for event, why in zip(its_events, explainer.explanations, strict=True):
            event["why"] = why
        for recording in timelines[number]["recordings"]:
            recording |= {"timeline": number, "left_out": seen.left_out}

    data = {"timelines": timelines, "events": events, "predicts": predicts, "threshold": detector.threshold}
    data |= {"freqs": detector.model.freqs, "is_folder": is_folder, "chunk_s": CHUNK_S}
    texts: dict[str, str] = {}
    n_held = len(events)
    if is_folder:
        written = _write_all_chunks(path.parent / "eeg", all_chunks)
    else:
        room = _MOST_BYTES - len(json.dumps(to_json_types([data, notes])))
        texts, n_held = _chunks_of_events(events, by_timeline, predicts, room)
    recordings = [recording for timeline in timelines for recording in timeline["recordings"]]
    short_names = _short_names([recording["name"] for recording in recordings])
    for number, (chunks, recording) in enumerate(zip(all_chunks, recordings, strict=True)):
        in_all = chunks.numbers_in(0, recording["duration"])
        in_page = [chunk for chunk in in_all if is_folder or f"{chunks.name}-{chunk}" in texts]
        recording |= {"number": number, "short_name": short_names[number], "is_whole": len(in_page) == len(in_all)}
        recording["held"] = _held_spans(recording["recorded"], in_page)

    script = _script()
    write_page(
        path,
        "detection.html",
        headline=_headline(detector, found, len(events)),
        holds=_what_it_holds(recordings, n_held, len(events)),
        notes=notes,
        failures=list(failures),
        data=to_json_types(data),
        chunks=texts,
        script=Markup(script),
        # The page's security policy lets no script run but the one with this hash.
        script_hash="sha256-" + base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    if is_folder:
        for stale in set(path.parent.glob("eeg/*-*.js")) - written:
            stale.unlink()
