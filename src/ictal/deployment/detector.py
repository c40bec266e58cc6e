"""The public `Detector`: a stored model with its threshold, for whole recordings and for live streams."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ictal.config.loading import load_config
from ictal.data.montage import montage_problems
from ictal.data.problems import add_problems, log_new_problems
from ictal.data.recording import Recording
from ictal.data.units import apply_corrections
from ictal.datasets.loading import open_recordings
from ictal.deployment.runtime import OnnxModel
from ictal.inference.coverage import TOO_SHORT, causes_text, hours_by_cause
from ictal.inference.curve import TargetRate
from ictal.inference.pipeline import Pipeline, PipelineModel
from ictal.inference.postprocessing import Detection
from ictal.inference.resume import ScanCheckpoints
from ictal.inference.scanner import Scanner, scanning
from ictal.preprocessing.quality import WindowStatus
from ictal.preprocessing.timeline import Timeline, WindowCutter
from ictal.preprocessing.windower import ScreenedWindows, Stretch
from ictal.utils.errors import IctalError
from ictal.utils.parallel import usable_cores
from ictal.utils.terminal import format_hours, format_seconds, log

_CHECKED_EVERY_S = 10.0
_SETTLED_S = 120.0  # until then electrodes may still be being attached, so only a wrong unit is reported
_WRONG_UNIT = 30.0
Gain = float | Mapping[str, float] | None


class Stream:
    """A live stream through a detector. Chunks of any size give what `Detector.run` gives for their concatenation.

    Each call returns what it completes: the `scores`, the events that have `started`, the `events` that have ended,
    and the `unscored` time. Times are seconds from the stream's start.
    """

    def __init__(self, model: PipelineModel, cutter: WindowCutter) -> None:
        self._cutter = cutter
        self._gains = np.array([cutter.recording.gains.get(pick, 1.0) for pick in cutter.montage.picks])[:, None]
        self._watch = cutter.watch()
        self._pipeline = Pipeline(model, cutter, len(cutter.montage.names), on_batch=self._say_when_signal_dies)
        self._pipeline.push([Stretch(0.0, cutter.montage)])
        self._n_samples = 0
        self._gaps_s = 0.0
        self._next_check_s = _CHECKED_EVERY_S
        self._has_signal = True
        self._is_closed = False

    @property
    def _now_s(self) -> float:
        return self._gaps_s + self._n_samples / self._cutter.montage.sfreq

    def feed(self, chunk: np.ndarray) -> Detection:
        """Take the next microvolts, `[channels, samples]`, with NaN for samples that were lost."""
        self._require_open()
        n_signals = len(self._cutter.recording.ch_names)
        try:
            chunk = np.asarray(chunk, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise IctalError(f"The chunk is not an array of numbers ({error}). Feed [channels, samples].") from error
        if chunk.ndim != 2 or len(chunk) != n_signals:
            raise IctalError(f"The chunk has shape {chunk.shape}. Feed [{n_signals} channels, samples].")
        self._n_samples += chunk.shape[1]
        self._pipeline.push([chunk[list(self._cutter.montage.picks)] * self._gains], self._watch)
        return self._take_results()

    def gap(self, seconds: float) -> Detection:
        """Skip `seconds` in which nothing was recorded. The preceding EEG is remembered, as it is between files."""
        self._require_open()
        if not isinstance(seconds, int | float | np.number) or not 0 <= seconds < np.inf:
            raise IctalError(f"A gap of {seconds!r} seconds is not possible. Give a number of 0 or more.")
        if seconds:
            self._gaps_s += float(seconds)
            self._pipeline.push([Stretch(self._now_s, self._cutter.montage)], self._watch)
            if self._pipeline.postprocessor:
                self._pipeline.postprocessor.skip_to(self._now_s)
        return self._take_results()

    def close(self) -> Detection:
        """End the stream, and return the last scores, any event that is still open, and any unscored end."""
        self._require_open()
        self._is_closed = True
        self._pipeline.finish(self._now_s, self._watch)
        return self._take_results()

    def _require_open(self) -> None:
        if self._is_closed:
            raise IctalError("This stream is closed. Start another with Detector.stream.")

    def _check_amplitude(self) -> None:
        """Warn, at most once, if the amplitude of all the signal so far suggests a wrong unit or gain."""
        meter = self._watch.meter
        recording = self._cutter.recording
        if self._next_check_s == np.inf or not (self._is_closed or meter.seconds >= self._next_check_s):
            return
        self._next_check_s = meter.seconds + _CHECKED_EVERY_S
        low, high = self._cutter.expected_uv
        is_settled = self._is_closed or meter.seconds >= _SETTLED_S
        if not is_settled and low / _WRONG_UNIT < meter.typical_uv < high * _WRONG_UNIT:
            return
        if problem := meter.scale_problem((low, high)) or meter.unit_problem(recording.ch_names):
            add_problems(recording, f"{problem}. In Python, that is Detector(gain=...)")
            self._next_check_s = np.inf

    def _say_when_signal_dies(self, batch: ScreenedWindows) -> None:
        for start_s, status in zip(batch.starts, batch.statuses, strict=True):
            if self._has_signal and status != WindowStatus.USABLE:
                log.warning("stream: is not scored from %s s: %s", format_seconds(start_s), WindowStatus(status).cause)
            self._has_signal = status == WindowStatus.USABLE

    def _take_results(self) -> Detection:
        """Announce new problems, and return what the pipeline has completed since the last call."""
        add_problems(self._watch.recording, self._watch.noise_problem())
        self._check_amplitude()
        log_new_problems([self._cutter.recording])
        return self._pipeline.take().detection


def _as_recording(given: Any) -> Recording:
    """Return a `Recording` from itself, a file's path, an `mne.io.Raw`, or a list that holds one of those."""
    if isinstance(given, str | os.PathLike):
        given = open_recordings(given)
    if isinstance(given, list | tuple):
        if len(given) != 1:
            raise IctalError(f"Detector.run takes one recording, not {len(given)}. Run each, or use ictal.detect.")
        return _as_recording(given[0])
    return given if isinstance(given, Recording) else Recording.from_mne(given)


def _threshold_for_budget(model: OnnxModel, false_alarms: float) -> float:
    """Return the threshold for a target rate of false alarms per 24 h, from the curve in the model's card."""
    curve = model.card.curve
    tune = f"'ictal tune MODEL --data PATH --false-alarms {false_alarms:g} --to tuned.onnx'"
    if not 0 < false_alarms < np.inf:
        raise IctalError(f"{false_alarms} false alarms per 24 h is not a valid target. Give a number above 0.")
    if curve is None:
        raise IctalError(
            f"{model.name}: holds no curve of false alarms against the threshold. Measure one with {tune}."
        )
    target = TargetRate(false_alarms)
    needed = target.hours_needed(model.card.decision.alarms)
    if curve.hours < needed:
        raise IctalError(
            f"{model.name}: its curve comes from {format_hours(curve.hours)} of EEG, and a target of "
            f"{false_alarms:g} per 24 h needs {format_hours(needed)}. Allow more false alarms, or measure the "
            f"curve on more EEG with {tune}."
        )
    return curve.threshold_for(target)


def detect_on(timeline: Timeline, scanner: Scanner, progress: ScanCheckpoints | None = None) -> list[Detection]:
    """Score a timeline, and return a detection for each of its recordings.

    Problems are noted on the recordings, and left for the caller to announce.
    """
    scan = scanner.scan(timeline, progress)
    scan.note_problems(timeline)
    detections = scan.detection.by_recording(timeline.spans)
    for cutter, detection in zip(timeline.cutters, detections, strict=True):
        grid = cutter.grid()
        if (grid.ends - grid.starts < cutter.windows.length_s / 2).any():
            add_problems(
                cutter.recording, "a stretch is under half a window long; mirrored to fill one, it can score too high"
            )
        if not detection.scores and (detection.unscored or not cutter.before_s):
            add_problems(cutter.recording, "nothing in it could be scored, so no seizure could have been detected")
    return detections


class Detector:
    """A model that is ready to run. From an ONNX file it needs no torch.

    Args:
        model: An ONNX file, a run or a checkpoint; by default the starter model.
        threshold: The score from 0 to 1 that raises an alarm; by default the model's threshold.
        false_alarms: In place of `threshold`: a target of false alarms per 24 h, for which the threshold is taken from
            the model's validation or tuning.
        channels: The pairs to score, such as `["Fp1-C3", "C3-O1"]`, for recordings that lack the model's channels.
        rename: The electrode name for each signal that is named otherwise, such as `{"A1": "Fp1"}`.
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
        """Return the smoothed score at or above which a window belongs to an event."""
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
        with scanning(self.model.piped(self.decision), jobs or usable_cores(), [timeline]) as scanner:
            (detection,) = detect_on(timeline, scanner)
        unscored = hours_by_cause(span for span in detection.unscored if span.cause != TOO_SHORT)
        if unscored:
            add_problems(cutter.recording, f"not scored: {causes_text(unscored)}")
        log_new_problems([cutter.recording])
        return detection

    def cutter(self, recording: Recording) -> WindowCutter:
        """Return a copy of the recording, renamed and scaled as asked, cut into this detector's windows."""
        recording = replace(recording, problems=list(recording.problems))
        apply_corrections(recording, self.corrections)
        cutter = self.model.cutter(recording, self.signal)
        for problem in montage_problems(cutter.recording, cutter.montage):
            add_problems(cutter.recording, problem)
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
        log_new_problems([cutter.recording])
        return Stream(self.model.piped(self.decision), cutter)
