"""`ictal detect --report`: one page for reviewing a day or a ward."""

import base64
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from markupsafe import Markup

from ictal.base.files import digest, plain
from ictal.base.terminal import counted, format_hours, format_seconds, format_value, progress
from ictal.decisions.attribution import Detected
from ictal.inference.detector import Detector
from ictal.pipeline.deciding import Detection, whole_events
from ictal.recordings.conditioning import excerpt
from ictal.recordings.recording import Recording
from ictal.recordings.spans import within
from ictal.reporting import eeg_figures
from ictal.reporting.page import write_page
from ictal.windows.cutting import Cutter, Timeline

_MOST_PICTURES = 200
_MOST_UNSCORED = 8
_AROUND_S = 10.0
_CLOSE_UP_S = 20.0
_READABLE_S = 60.0
_LONGEST_S = 4 * 3600.0
_COLUMNS = 1050


def clock_time(recording: Recording, seconds: float) -> str:
    """Or the time since its start, where the recording has no date."""
    if recording.start:
        return f"{recording.start + timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S}"
    return f"{timedelta(seconds=round(seconds))} in"


@dataclass
class Reviewed:
    """One recording on the page."""

    number: int
    cutter: Cutter
    detection: Detection
    threshold: float

    @property
    def recording(self) -> Recording:
        return self.cutter.recording

    @property
    def unscored_s(self) -> float:
        return sum(end - start for start, end, _ in self.detection.unscored)

    def unscored(self) -> list[str]:
        """The longest unscored spans, in words and in time order."""
        longest = sorted(self.detection.unscored, key=lambda span: span.start_s - span.end_s)[:_MOST_UNSCORED]
        lines = []
        for span in sorted(longest):
            length = format_hours((span.end_s - span.start_s) / 3600)
            lines.append(f"{length} from {clock_time(self.recording, span.start_s)} ({span.cause})")
        if len(self.detection.unscored) > len(longest):
            lines.append(f"and {len(self.detection.unscored) - len(longest)} shorter ones")
        return lines

    def overview(self) -> str:
        """The picture of all its scores and its spectrogram."""
        cutter = self.cutter
        grid = cutter.grid()
        spans = np.stack([grid.starts, np.maximum(grid.ends, grid.starts + (cutter.windows.step_s or 0))], axis=1)
        batches = cutter.batches(grid.positions)
        names = cutter.montage.names
        length_s = self.recording.duration_s
        spectrogram = eeg_figures.of_recording(batches, spans, names, cutter.signal.sfreq, length_s, _COLUMNS)
        found = self.detection
        scores = np.array(found.scores).reshape(-1, 3)
        return eeg_figures.overview(
            scores, self.threshold, found.events, found.unscored, spectrogram, self.recording.start
        )


@dataclass
class Day:
    """One timeline on the page."""

    reviewed: list[Reviewed]
    findings: list["Finding"]

    @property
    def first(self) -> Recording:
        return self.reviewed[0].recording

    @property
    def length_s(self) -> float:
        return self.reviewed[-1].cutter.offset_s + self.reviewed[-1].recording.duration_s

    def _on_its_clock(self, part: str, width: int) -> np.ndarray:
        """`[n, width]`: the scores or the unscored spans of all its recordings."""
        arrays = []
        for own in self.reviewed:
            rows = np.array([row[:width] for row in getattr(own.detection, part)], float).reshape(-1, width)
            rows[:, :2] += own.cutter.offset_s
            arrays.append(rows)
        return np.concatenate(arrays)

    @cached_property
    def scores(self) -> np.ndarray:
        """Each window's start, end and score."""
        return self._on_its_clock("scores", 3)

    def excerpt(self, like: Cutter, span: tuple[float, float]) -> np.ndarray:
        """`[channels, samples]` of the seconds `span` of one recording, and past its edges of its neighbours."""
        eeg = excerpt(like.recording, like.montage, like.signal, span)
        for own in self.reviewed:
            cutter = own.cutter
            shift_s = like.offset_s - cutter.offset_s
            own_span = span[0] + shift_s, span[1] + shift_s
            is_shown = own_span[0] < cutter.recording.duration_s and own_span[1] > 0
            if is_shown and cutter is not like and cutter.montage.names == like.montage.names:
                theirs = excerpt(cutter.recording, cutter.montage, cutter.signal, own_span)[:, : eeg.shape[1]]
                shared = eeg[:, : theirs.shape[1]]
                np.copyto(shared, theirs, where=np.isnan(shared))
        return eeg

    def overview(self) -> str:
        """The picture of all its scores and events."""
        starts = [own.cutter.offset_s for own in self.reviewed]
        ends = [own.cutter.offset_s + own.recording.duration_s for own in self.reviewed]
        gaps = [(end_s, start_s) for end_s, start_s in zip(ends, starts[1:], strict=False) if start_s > end_s]
        unscored = [*self._on_its_clock("unscored", 2).tolist(), *gaps]
        events = [finding.span for finding in self.findings]
        threshold = self.reviewed[0].threshold
        return eeg_figures.day(self.scores, threshold, events, unscored, starts[1:], self.length_s, self.first.start)


@dataclass
class Finding:
    """One event on the page, in the time of the recording `where` it starts. It ends in `until`."""

    day: Day
    where: Reviewed
    until: Reviewed
    event: Detected

    @property
    def peak(self) -> float:
        return self.event.peak

    @property
    def span(self) -> tuple[float, float]:
        """On its timeline's clock."""
        return self.where.cutter.offset_s + self.event.start_s, self.where.cutter.offset_s + self.event.end_s

    @property
    def clock(self) -> str:
        return clock_time(self.where.recording, self.event.start_s)

    @property
    def times(self) -> tuple[str, str]:
        """Its start and its length, in seconds."""
        return format_seconds(self.event.start_s), format_seconds(self.event.end_s - self.event.start_s)

    def _picture(self, first: float, last: float) -> str:
        """The traces from second `first` to second `last`."""
        cutter = self.where.cutter
        recording = cutter.recording
        span = max(-cutter.offset_s, first), min(last, self.day.length_s - cutter.offset_s)
        eeg = self.day.excerpt(cutter, span)
        return eeg_figures.event(eeg, cutter.montage.names, span, self.event[:2], recording.start, self.event.channels)

    def pictures(self) -> Iterator[tuple[str, str]]:
        """The whole event with what surrounds it; and where that is too dense to read, a closer look."""
        start, end, label = self.event
        if label != "seizure":  # an alarm is about the time after it, and rests on the time before
            yield "The minute before the alarm", self._picture(start - _READABLE_S, start)
            return
        if end - start <= _LONGEST_S:
            yield "From before its start to after its end", self._picture(start - _AROUND_S, end + _AROUND_S)
        if end - start + 2 * _AROUND_S > _READABLE_S:
            scores = self.day.scores[within(self.day.scores[:, :2].mean(axis=1), [self.span])]
            middle = scores[scores[:, 2].argmax(), :2].mean() - self.where.cutter.offset_s
            yield "Around its highest score", self._picture(middle - _CLOSE_UP_S / 2, middle + _CLOSE_UP_S / 2)


def _headline(detector: Detector, reviewed: Sequence[Reviewed], n_events: int) -> str:
    hours = sum(own.recording.duration_s - own.unscored_s for own in reviewed) / 3600
    events = counted(n_events, "alarm" if detector.decision.alarms else "possible seizure")
    text = f"{events} in {format_hours(hours)} of scored EEG, in {counted(len(reviewed), 'recording')}, "
    text += f"at a threshold of {format_value(float(detector.threshold))}."
    if n_events > _MOST_PICTURES:
        text += f" The {_MOST_PICTURES} with the highest scores are drawn."
    if unscored_s := sum(own.unscored_s for own in reviewed):
        text += f" Not scored: {format_hours(unscored_s / 3600)}."
    return text


def _to_review(days: Sequence[Day], findings: Sequence[Finding]) -> dict[str, Any]:
    """What `review.js` needs. Verdicts are kept under a key that only a page of the same events has."""
    recordings = []
    for timeline, day in enumerate(days):
        for own in day.reviewed:
            recording = own.recording
            patient = "" if recording.patient_doubt else recording.patient or ""
            place = {"timeline": timeline, "offset": own.cutter.offset_s, "duration": recording.duration_s}
            recordings.append({"name": recording.name, "patient": patient, "start": str(recording.start), **place})
    events = []
    for finding in findings:
        bounds = {"start": round(finding.event.start_s, 2), "end": round(finding.event.end_s, 2)}
        events.append({"recording": finding.where.number - 1, **bounds, "peak": round(finding.peak, 3)})
    return plain({"key": f"ictal-review-{digest(recordings, events)}", "recordings": recordings, "events": events})


def write_detection_page(
    path: Path, detector: Detector, found: Sequence[tuple[Timeline, list[Detection]]], failures: Sequence[str]
) -> None:
    """`failures` are the messages of the files that could not be read."""
    reviewed: list[Reviewed] = []
    findings = []
    days = []
    for timeline, detections in found:
        by_name = {}
        for cutter, detection in zip(timeline.cutters, detections, strict=True):
            reviewed.append(Reviewed(len(reviewed) + 1, cutter, detection, detector.threshold))
            by_name[cutter.recording.name] = reviewed[-1]
        day = Day(list(by_name.values()), [])
        for first, last, event in whole_events({name: own.detection for name, own in by_name.items()}):
            day.findings.append(Finding(day, by_name[first], by_name[last], event))
        findings += day.findings
        days.append(day)
    findings.sort(key=lambda finding: -finding.peak)
    script = (files("ictal.reporting") / "templates/review.js").read_text(encoding="utf-8")
    write_page(
        path,
        "detection.html",
        title="Detections",
        headline=_headline(detector, reviewed, len(findings)),
        notice=detector.model.notice,
        failures=failures,
        days=[day for day in days if len(day.reviewed) > 1],
        reviewed=reviewed,
        findings=findings,
        review=None if detector.decision.alarms else _to_review(days, findings),  # a warning is not a seizure
        script=Markup(script),
        script_hash="sha256-" + base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),  # no other runs
        most_pictures=_MOST_PICTURES,
        clock_time=clock_time,
        hours=lambda seconds: format_hours(seconds / 3600),
        drawing=lambda items, what: progress(items, f"drawing {what}", delay=2),
    )
