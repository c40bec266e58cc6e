"""`ictal detect --report`: the viewer, as one file with the strongest events' EEG, or as a folder with all of it."""

import base64
import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from datetime import timedelta
from importlib.resources import files
from pathlib import Path
from typing import Any

from markupsafe import Markup

from ictal.core.files import plain, write_text
from ictal.core.terminal import counted, format_hours, format_value, progress
from ictal.data.recording import Recording
from ictal.data.source import Event
from ictal.deployment.detector import Detector
from ictal.detection.attribution import Detected
from ictal.detection.postprocessing import Detection, whole_events
from ictal.reporting.page import write_page
from ictal.reporting.viewer.chunks import CHUNK_S, EegChunks
from ictal.reporting.viewer.survey import survey
from ictal.signal.cutting import Cutter, Timeline

# The viewer's modules, each after those that it imports.
_SCRIPTS = (
    "page",
    "store",
    "verdicts",
    "table",
    "samples",
    "filters",
    "traces",
    "trend",
    "why",
    "lists",
    "dragging",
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
    """Or the time since its start, where the recording has no date."""
    if recording.start:
        return f"{recording.start + timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S}"
    return f"{timedelta(seconds=round(seconds))} in"


def _notes(recording: Recording, detection: Detection) -> list[str]:
    """Its problems, and its longest unscored spans."""
    notes = list(recording.problems)
    longest = sorted(detection.unscored, key=lambda span: span.start_s - span.end_s)[:_MOST_UNSCORED]
    for span in sorted(longest):
        length = format_hours((span.end_s - span.start_s) / 3600)
        notes.append(f"not scored: {length} from {_clock_time(recording, span.start_s)} ({span.cause})")
    if len(detection.unscored) > len(longest):
        notes.append(f"not scored: {len(detection.unscored) - len(longest)} shorter spans")
    return [f"{recording.name}: {note}." for note in notes]


def _headline(detector: Detector, found: Found, n_events: int) -> str:
    durations = [cutter.recording.duration_s for timeline, _ in found for cutter in timeline.cutters]
    spans = [span for _, detections in found for own in detections for span in own.unscored]
    unscored_s = sum(span.end_s - span.start_s for span in spans)
    events = counted(n_events, "alarm" if detector.decision.alarms else "possible seizure")
    text = f"{events} in {format_hours((sum(durations) - unscored_s) / 3600)} of scored EEG, in "
    text += f"{counted(len(durations), 'recording')}, at a threshold of {format_value(float(detector.threshold))}."
    if unscored_s:
        text += f" Not scored: {format_hours(unscored_s / 3600)}."
    return text


def _events(found: Found) -> list[Json]:
    """On their timelines' clocks, strongest first."""
    events = []
    for number, (timeline, detections) in enumerate(found):
        offsets = {cutter.recording.name: cutter.offset_s for cutter in timeline.cutters}
        for first, _, event in whole_events(dict(zip(offsets, detections, strict=True))):
            start_s, end_s = (round(offsets[first] + edge_s, 2) for edge_s in event[:2])
            events.append(
                {"timeline": number, "start": start_s, "end": end_s, "peak": event.peak, "channels": event.channels}
            )
    return sorted(events, key=lambda event: -event["peak"])


def _described(chunks: EegChunks, detection: Detection, seizures: Sequence[Event]) -> Json:
    """A recording, in its own time."""
    recording = chunks.cutter.recording
    start = recording.start
    return chunks.described() | {
        "name": recording.name,
        "patient": "" if recording.patient_doubt else recording.patient or "",
        "content": chunks.content,
        "offset": chunks.cutter.offset_s,
        "duration": recording.duration_s,
        "time_of_day": start and 3600 * start.hour + 60 * start.minute + start.second + start.microsecond / 1e6,
        "seizures": [seizure[:2] for seizure in seizures],
        "unscored": [(span.start_s, span.end_s, span.cause) for span in detection.unscored],
    }


def _chunks_of_events(
    events: Sequence[Json], timelines: Sequence[Sequence[EegChunks]], predicts: bool, room: int
) -> tuple[dict[str, str], int]:
    """By name, those around as many of the first `events` as fit into so many characters; and that number."""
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
            for number in {
                own for first, last in spans for own in chunks.numbers_in(first - offset_s, last - offset_s)
            }:
                if f"{chunks.name}-{number}" not in texts:
                    added[f"{chunks.name}-{number}"] = chunks.text(number)
        room -= sum(len(text) + 100 for text in added.values())
        if room < 0:
            return texts, n_held
        texts |= added
    return texts, min(len(events), _MOST_EVENTS)


def _write_all_chunks(folder: Path, everyone: Sequence[EegChunks]) -> set[Path]:
    """A script for each, but for those that an earlier page left there. Returns their paths."""
    wanted = {}
    for chunks in everyone:
        for number in chunks.numbers_in(0, chunks.cutter.recording.duration_s):
            wanted[folder / f"{chunks.name}-{number}.js"] = chunks, number
    for path, (chunks, number) in progress(list(wanted.items()), "packing EEG", delay=2):
        if not path.exists():
            write_text(path, f'ictalEeg("{path.stem}","{chunks.text(number)}")')
    return set(wanted)


def _script() -> str:
    """The modules as one, since a page that is opened as a file may not import any."""
    sources = [(files("ictal.reporting") / f"viewer/{name}.js").read_text(encoding="utf-8") for name in _SCRIPTS]
    joined = re.sub(r"(?m)^import [^;]*;\n|^export ", "", "\n".join(sources))
    return f'(() => {{\n"use strict";\n{joined}}})();'


def _what_it_holds(recordings: Sequence[Json], n_held: int, n_events: int) -> str:
    if all(own["is_whole"] for own in recordings):
        return "It holds all of it."
    text = "It holds only a minute on both sides of each event"
    if n_held < n_events:
        text = f"It holds only a minute on both sides of the {n_held} strongest events, and none for the others"
    return f"{text}; of a long one, the first ten minutes and the end. Give --report a folder to read all of the EEG."


def write_detection_page(
    path: Path,
    is_folder: bool,
    detector: Detector,
    found: Found,
    labelled: Mapping[Cutter, Sequence[Event]],
    failures: Sequence[str],
) -> None:
    """`path` is the page itself. `labelled` has known seizures, and `failures` the messages of unreadable files."""
    predicts = bool(detector.decision.alarms)
    events = _events(found)
    chunks = [[EegChunks(cutter) for cutter in timeline.cutters] for timeline, _ in found]
    everyone = [own for of_timeline in chunks for own in of_timeline]
    notes = list(filter(None, [detector.model.notice]))
    timelines: list[Json] = []
    for (timeline, detections), of_timeline in zip(found, chunks, strict=True):
        timelines.append({"length": timeline.end_s, "recordings": []})
        for own, detection in zip(of_timeline, detections, strict=True):
            timelines[-1]["recordings"].append(_described(own, detection, labelled.get(own.cutter, [])))
            notes += _notes(own.cutter.recording, detection)

    # One pass over each timeline gives its trend, the channels that were left out, and why its events fired.
    columns = max(10, min(_MOST_COLUMNS, _COLUMNS_IN_ALL // len(found)))
    explained = events if is_folder else events[:_MOST_EVENTS]
    for number, (timeline, detections) in enumerate(progress(found, "drawing", delay=2)):
        own_events = [event for event in explained if event["timeline"] == number]
        spans = [Detected(event["start"], event["end"], channels=event["channels"]) for event in own_events]
        seen = survey(detector, timeline, detections, spans, columns)
        timelines[number] |= {"scores": seen.scores, "sides": seen.sides}
        for event, why in zip(own_events, seen.explanations, strict=True):
            event["why"] = why
        for own, recording in zip(chunks[number], timelines[number]["recordings"], strict=True):
            unused = {name: [(0, timeline.end_s)] for name in own.montage.found if name not in own.cutter.montage.names}
            recording["left_out"] = seen.left_out | unused

    data = {"timelines": timelines, "events": events, "predicts": predicts, "threshold": detector.threshold}
    data |= {"freqs": detector.model.freqs, "is_folder": is_folder, "chunk_s": CHUNK_S}
    texts: dict[str, str] = {}
    n_held = len(events)
    if is_folder:
        written = _write_all_chunks(path.parent / "eeg", everyone)
    else:
        texts, n_held = _chunks_of_events(events, chunks, predicts, _MOST_BYTES - len(json.dumps(plain([data, notes]))))
    recordings = [recording for timeline in timelines for recording in timeline["recordings"]]
    for number, (own, recording) in enumerate(zip(everyone, recordings, strict=True)):
        is_held = (f"{own.name}-{chunk}" in texts for chunk in own.numbers_in(0, recording["duration"]))
        recording |= {"number": number, "is_whole": is_folder or all(is_held)}

    script = _script()
    write_page(
        path,
        "detection.html",
        headline=_headline(detector, found, len(events)),
        holds=_what_it_holds(recordings, n_held, len(events)),
        notes=notes,
        failures=list(failures),
        data=plain(data),
        chunks=texts,
        script=Markup(script),
        script_hash="sha256-" + base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),  # no other runs
    )
    if is_folder:
        for stale in set(path.parent.glob("eeg/*-*.js")) - written:
            stale.unlink()
