"""`ictal detect --report`: one page for reviewing a day or a ward."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np

from ictal.base.terminal import counted, format_hours, format_seconds, format_value, progress
from ictal.decisions.attribution import Detected
from ictal.inference.deciding import Detection, peak_scores
from ictal.inference.detector import Detector
from ictal.recordings.conditioning import excerpt
from ictal.recordings.recording import Recording
from ictal.reporting import eeg_pictures, spectrograms
from ictal.reporting.page import write_page
from ictal.windows.cutting import Cutter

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
        spectrogram = spectrograms.of_recording(batches, spans, names, cutter.signal.sfreq, length_s, _COLUMNS)
        found = self.detection
        scores = np.array(found.scores).reshape(-1, 3)
        return eeg_pictures.overview(
            scores, self.threshold, found.events, found.unscored, spectrogram, self.recording.start
        )


@dataclass
class Finding:
    """One event on the page."""

    where: Reviewed
    event: Detected
    peak: float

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
        span = max(0.0, first), min(last, recording.duration_s)
        eeg = excerpt(recording, cutter.montage, cutter.signal, span)
        return eeg_pictures.event(eeg, cutter.montage.names, span, self.event[:2], recording.start, self.event.channels)

    def pictures(self) -> Iterator[tuple[str, str]]:
        """The whole event with what surrounds it; and where that is too dense to read, a closer look."""
        start, end, label = self.event
        if label != "seizure":  # an alarm is about the time after it, and rests on the time before
            yield "The minute before the alarm", self._picture(start - _READABLE_S, start)
            return
        if end - start <= _LONGEST_S:
            yield "From before its start to after its end", self._picture(start - _AROUND_S, end + _AROUND_S)
        if end - start + 2 * _AROUND_S > _READABLE_S:
            own = (score for score in self.where.detection.scores if start <= score.start_s < end)
            top = max(own, key=lambda score: score.score)
            middle = (top.start_s + top.end_s) / 2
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


def write_detection_page(
    path: Path, detector: Detector, found: Sequence[tuple[Cutter, Detection]], failures: Sequence[str]
) -> None:
    """`failures` are the messages of the files that could not be read."""
    reviewed = []
    findings = []
    for number, (cutter, detection) in enumerate(found, 1):
        reviewed.append(Reviewed(number, cutter, detection, detector.threshold))
        for event, peak in zip(detection.events, peak_scores(detection), strict=True):
            findings.append(Finding(reviewed[-1], event, peak))
    findings.sort(key=lambda finding: -finding.peak)
    write_page(
        path,
        "detection.html",
        title="Detections",
        headline=_headline(detector, reviewed, len(findings)),
        notice=detector.model.notice,
        failures=failures,
        reviewed=reviewed,
        findings=findings,
        most_pictures=_MOST_PICTURES,
        clock_time=clock_time,
        hours=lambda seconds: format_hours(seconds / 3600),
        drawing=lambda items, what: progress(items, f"drawing {what}", delay=2),
    )
