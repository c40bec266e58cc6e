"""The viewer's "Why it fired": each event's strongest window, compared with the patient's background EEG."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ictal.deployment.detector import Detector
from ictal.inference.attribution import DetectedEvent, Effect, Explanation, WindowInput, background_window
from ictal.inference.postprocessing import Detection
from ictal.io.source import Event
from ictal.preprocessing.timeline import Timeline, WindowCutter
from ictal.preprocessing.windower import ScreenedWindows
from ictal.reporting.viewer.pictures import picture

_SAME_START_S = 0.005


class ScoredTimeline:
    """A timeline with its scored windows, and which of those are background EEG.

    A window is background if it scores below the threshold, and overlaps neither an event nor a labelled seizure.

    Attributes:
        scores: `[windows, 3]`: each window's start and end in seconds on the timeline, and its score.
        is_background: `[windows]`.
        patient: The patient, or None where that is not known.
    """

    def __init__(
        self,
        timeline: Timeline,
        detections: Sequence[Detection],
        labelled: Mapping[WindowCutter, Sequence[Event]],
        threshold: float,
    ) -> None:
        self.timeline = timeline
        recording = timeline.cutters[0].recording
        self.patient = None if recording.possible_patients else recording.patient
        parts = []
        spans = []
        for cutter, detection in zip(timeline.cutters, detections, strict=True):
            parts.append(np.reshape(detection.scores, (-1, 3)) + np.array([cutter.offset_s, cutter.offset_s, 0]))
            for event in [*detection.events, *labelled.get(cutter, [])]:
                spans.append((cutter.offset_s + event.start_s, cutter.offset_s + event.end_s))
        self.scores = np.concatenate(parts)
        self.is_background = self.scores[:, 2] < threshold
        for start_s, end_s in spans:
            self.is_background &= (self.scores[:, 1] <= start_s) | (self.scores[:, 0] >= end_s)

    def strongest_window(self, event: DetectedEvent, predicts: bool) -> int:
        """Return the index of an event's strongest window; for a predictor's alarm, of the last window before it."""
        if predicts:
            return max(0, int(np.searchsorted(self.scores[:, 1], event.start_s + 0.01)) - 1)
        first, stop = np.searchsorted(self.scores[:, 0], [event.start_s - 0.01, event.end_s])
        return int(first + self.scores[first:stop, 2].argmax())

    def background_for(self, index: int) -> int | None:
        """Return the index of the background window that the window at `index` is compared with, or None."""
        return background_window(self.scores[:, 2], self.is_background, index)

    @cached_property
    def spare_background(self) -> WindowInput | None:
        """Read one background window from the files, for the patient's timelines that have none."""
        index = self.background_for(len(self.scores))
        if index is None:
            return None
        starts_s = self.timeline.starts
        batches = self.timeline.screened(starts_s[[np.abs(starts_s - self.scores[index, 0]).argmin()]], 1)
        (batch,) = [batch for batch in batches if len(batch.starts)]
        return WindowInput.of(batch, 0)


def _effects(effects: Sequence[Effect]) -> list[dict[str, float]]:
    return [{name: round(value, 2) for name, value in effect._asdict().items()} for effect in effects]


def _described(detector: Detector, why: Explanation, start_s: float) -> dict[str, Any]:
    """Return why one window got its score, as JSON: its strongest channel's images, and the effects on its logit."""
    config = detector.model.card.config
    planes = []
    for name, plane in zip(config.transform.planes, why.planes, strict=False):
        if plane.min() < plane.max():
            planes.append((name, picture(plane, np.percentile(plane, 10), plane.max())))
    return {
        "channel": why.channel,
        "start": start_s,
        "seconds": config.windows.length_s,
        "text": why.text,
        "bands": _effects(why.bands),
        "times": _effects(why.times),
        "planes": planes,
    }


class EventExplainer:
    """Explains each of a timeline's `events` as soon as both of its windows have been read, and then forgets those.

    Args:
        detector: The detector that found the events.
        scored: The events' timeline.
        events: Those to explain, with times on the timeline's clock.
        others: All timelines. Where `scored` has no background EEG, another of the same patient gives it.

    Attributes:
        explanations: For each event, JSON for the viewer; or None until it is explained.
    """

    def __init__(
        self,
        detector: Detector,
        scored: ScoredTimeline,
        events: Sequence[DetectedEvent],
        others: Sequence[ScoredTimeline],
    ) -> None:
        self._detector = detector
        self._starts_s = scored.scores[:, 0]
        self._events = events
        self.explanations: list[dict[str, Any] | None] = [None] * len(events)
        self._waiting = {}  # by event, the indices of its strongest window and of its background window
        for number, event in enumerate(events):
            strongest = scored.strongest_window(event, bool(detector.decision.alarms))
            self._waiting[number] = strongest, scored.background_for(strongest)
        self._read: dict[int, WindowInput] = {}
        self._spare = None
        if events and scored.patient and not scored.is_background.any():
            spares = (other.spare_background for other in others if other.patient == scored.patient)
            self._spare = next(filter(None, spares), None)

    def add(self, batch: ScreenedWindows) -> None:
        """Keep the windows of the timeline's next batch that an event needs, and explain the events that have both."""
        needed = {index for pair in self._waiting.values() for index in pair if index is not None}
        self._read = {index: window for index, window in self._read.items() if index in needed}
        for at, index in enumerate(np.searchsorted(self._starts_s, batch.starts - _SAME_START_S).tolist()):
            if index in needed and abs(self._starts_s[index] - batch.starts[at]) < _SAME_START_S:
                self._read[index] = WindowInput.of(batch, at)
        for number, (strongest, background) in list(self._waiting.items()):
            if strongest in self._read and (background is None or background in self._read):
                compared = self._spare if background is None else self._read[background]
                channel = next(iter(self._events[number].channels), None)
                why = self._detector.model.explainer.explain(self._read[strongest], compared, channel)
                self.explanations[number] = _described(self._detector, why, float(self._starts_s[strongest]))
                del self._waiting[number]
