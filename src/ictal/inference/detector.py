"""The public `Detector`: a stored model with its threshold, for whole recordings and for live streams."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ictal.base.errors import IctalError
from ictal.base.terminal import format_hours, log
from ictal.base.threads import usable_cores
from ictal.config.loading import load_config
from ictal.corpora.dataset import open_recordings
from ictal.decisions.coverage import TOO_SHORT, causes_text, hours_by_cause
from ictal.decisions.curve import Budget
from ictal.inference.runtime import OnnxModel
from ictal.inference.stream import Stream
from ictal.pipeline.deciding import Detection
from ictal.pipeline.progress import Progress
from ictal.pipeline.timelines import Scanner, scanning
from ictal.recordings.montage import montage_problems
from ictal.recordings.problems import announce, note
from ictal.recordings.recording import Recording
from ictal.recordings.scale import correct
from ictal.windows.cutting import Cutter, Timeline

Gain = float | Mapping[str, float] | None


def _as_recording(given: Any) -> Recording:
    """From a `Recording`, a file's path, an `mne.io.Raw`, or a list of one of them."""
    if isinstance(given, str | os.PathLike):
        given = open_recordings(given)
    if isinstance(given, list | tuple):
        if len(given) != 1:
            raise IctalError(f"Detector.run takes one recording, not {len(given)}. Run each, or use ictal.detect.")
        return _as_recording(given[0])
    return given if isinstance(given, Recording) else Recording.from_mne(given)


def _threshold_for_budget(model: OnnxModel, false_alarms: float) -> float:
    """From the curve in the model's card."""
    curve = model.card.curve
    tune = f"'ictal tune MODEL --data PATH --false-alarms {false_alarms:g} --to tuned.onnx'"
    if not 0 < false_alarms < np.inf:
        raise IctalError(f"{false_alarms} false alarms a day is no budget. Give a number above 0.")
    if curve is None:
        raise IctalError(f"{model.name}: holds no curve of false alarms to pick from. Measure one with {tune}.")
    budget = Budget(false_alarms)
    needed = budget.hours_needed(model.card.decision.alarms)
    if curve.hours < needed:
        raise IctalError(
            f"{model.name}: its curve comes from {format_hours(curve.hours)} of EEG, and {false_alarms:g} a day "
            f"needs {format_hours(needed)}. Allow more, or measure a longer one with {tune}."
        )
    return curve.threshold_for(budget)


def detect_on(timeline: Timeline, scanner: Scanner, progress: Progress | None = None) -> list[Detection]:
    """For each of its recordings. Their problems are noted, and left for the caller to announce."""
    scan = scanner.scan(timeline, progress)
    scan.note_problems(timeline)
    detections = scan.detection.by_recording(timeline.spans)
    for cutter, detection in zip(timeline.cutters, detections, strict=True):
        grid = cutter.grid()
        if (grid.ends - grid.starts < cutter.windows.length_s / 2).any():
            note(cutter.recording, "a stretch is under half a window long; mirrored to fill one, it can score too high")
        if not detection.scores and (detection.unscored or not cutter.before_s):
            note(cutter.recording, "nothing in it could be scored, so no seizure could have been found")
    return detections


class Detector:
    """A model that is ready to run. From an ONNX file it needs no torch.

    Args:
        model: An ONNX file, a run or a checkpoint; by default the starter model.
        threshold: Instead of the model's own.
        false_alarms: Instead, the threshold that the model's stored curve gives for so many a day.
        channels: The pairs to score, such as `["Fp1-C3", "C3-O1"]`, for a montage that lacks the model's own.
        rename: Electrode names by the signals' own, such as `{"A1": "Fp1"}`.
        gain: The factor that turns the signals' numbers into microvolts: one for all, or by name.

    Returns:
        The detector, with `threshold`, `run` and `stream`.

    Example:
        >>> seizures = ictal.Detector("model.onnx").run("recording.edf").events
    """

    def __init__(
        self,
        model: Any = None,
        *,
        threshold: float | None = None,
        false_alarms: float | None = None,
        channels: Sequence[str] | str | None = None,
        rename: Mapping[str, str] | None = None,
        gain: Gain = None,
    ) -> None:
        if threshold is not None and false_alarms is not None:
            raise IctalError("Both --threshold and --false-alarms set the threshold. Give one.")
        if threshold is not None and not 0 <= threshold <= 1:
            raise IctalError(f"The threshold {threshold} is not a probability. Give one from 0 to 1.")
        self.corrections = load_config({"data.rename": rename or {}, "data.gain": gain}).data
        self.model = model if isinstance(model, OnnxModel) else OnnxModel(model)
        self.signal = self.model.signal_with(channels)
        if false_alarms is not None:
            threshold = _threshold_for_budget(self.model, false_alarms)
        stored = self.model.card.decision
        if threshold is None and stored.chosen_by == "default":
            log.warning("%s: no data has chosen its threshold. 'ictal tune' sets one.", self.model.name)
        self.decision = stored if threshold is None else stored.changed(threshold=threshold)

    @property
    def threshold(self) -> float:
        """The smoothed score from which a window belongs to an event."""
        return self.decision.threshold

    def run(self, recording: Any, *, jobs: int | None = None) -> Detection:
        """Stream a whole recording through the model.

        Args:
            recording: A `Recording`, a file's path, or an `mne.io.Raw`.
            jobs: How many cores to use; by default all.

        Returns:
            Its `scores`, `events` and `unscored` stretches, each with `start_s` and `end_s`. An event has its
            `channels`, strongest first, and an unscored stretch its `cause`.

        Example:
            >>> ictal.Detector("model.onnx").run(ictal.read("recording.edf")[0]).scores[0].start_s
            0.0
        """
        cutter = self.cutter(_as_recording(recording))
        timeline = Timeline([0], [cutter])
        with scanning(self.model.piped(self.decision), jobs or usable_cores(), len(timeline.starts)) as scanner:
            (detection,) = detect_on(timeline, scanner)
        unscored = hours_by_cause(span for span in detection.unscored if span.cause != TOO_SHORT)
        if unscored:
            note(cutter.recording, f"not scored: {causes_text(unscored)}")
        announce([cutter.recording])
        return detection

    def cutter(self, recording: Recording) -> Cutter:
        """How this detector cuts a recording into windows. The user's own stays as it is."""
        recording = replace(recording, problems=list(recording.problems))
        correct(recording, self.corrections)
        cutter = self.model.cutter(recording, self.signal)
        for problem in montage_problems(cutter.recording, cutter.montage):
            note(cutter.recording, problem)
        return cutter

    def stream(self, sfreq: float, ch_names: Sequence[str]) -> Stream:
        """Start a live stream.

        Args:
            sfreq: The rate of the chunks that will be fed, in Hz.
            ch_names: Their channels' names.

        Returns:
            A stream. `feed(chunk)` takes `[channels, samples]` microvolts, `gap(seconds)` tells of a pause, and
            `close()` ends it. Each gives the new `scores`, the events that have `started`, the `events` that have
            ended, and `unscored` time.

        Example:
            >>> stream = ictal.Detector("model.onnx").stream(250, ["Fp1", "F7", "T3", "T5", "O1"])
            >>> stream.feed(np.random.default_rng(0).normal(0, 30, (5, 250))).events
            []
        """
        source = Recording.from_array(np.zeros((np.size(ch_names), 0)), sfreq, ch_names, name="stream")
        cutter = self.cutter(source)
        announce([cutter.recording])
        return Stream(self.model.piped(self.decision), cutter)
