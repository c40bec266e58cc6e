"""Scores and events from an exported model, for a whole recording or for a live stream."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ictal.base.errors import IctalError
from ictal.base.terminal import format_hours, log, progress
from ictal.base.threads import one_blas_thread, usable_cores
from ictal.decisions.curve import hours_needed
from ictal.decisions.decision import Decision
from ictal.decisions.events import Score, Smoother, event_former
from ictal.deploy.runtime import OnnxModel
from ictal.formats.source import Event
from ictal.recordings.conditioning import Conditioner, amplitude_problem, warn_once
from ictal.recordings.recording import Recording
from ictal.windows.cutting import Grid, WindowBuffer, closing_window, window_samples

_LEAST_UNSCORED_S = 1.0


@dataclass
class Detection:
    """Smoothed scores, one per window, the seizures or alarms that they form, and what could not be scored."""

    scores: list[Score] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    unscored: list[Event] = field(default_factory=list)


def peak_scores(detection: Detection) -> list[float]:
    """The highest score within each event; for an alarm, the score that raised it."""
    starts, peaks = [score.start_s for score in detection.scores], []
    for event in detection.events:
        first, last = bisect_left(starts, event.start_s), bisect_left(starts, event.end_s)
        own = detection.scores[first:last] if event.label == "seizure" else detection.scores[first - 1 : first]
        peaks.append(max(score.score for score in own))
    return peaks


def _unscored(grid: Grid, has_signal: np.ndarray, skipped_s: float, duration_s: float) -> list[Event]:
    """Gaps, flat or saturated signal, and a tail. The `skipped_s` that a model leaves between windows do not count."""
    starts, ends = grid.starts[has_signal], grid.ends[has_signal] + skipped_s
    between = zip([0.0, *ends.tolist()], [*starts.tolist(), duration_s], strict=True)
    return [Event(start, end, "unscored") for start, end in between if end - start >= _LEAST_UNSCORED_S]


def _threshold_for_budget(model: OnnxModel, false_alarms: float) -> float:
    curve, tune = model.card.curve, f"'ictal tune MODEL --data PATH --false-alarms {false_alarms:g} --to tuned.onnx'"
    if not 0 < false_alarms < np.inf:
        raise IctalError(f"{false_alarms} false alarms a day is no budget. Give a number above 0.")
    if curve is None:
        raise IctalError(f"{model.name}: holds no curve of false alarms to pick from. Measure one with {tune}.")
    if not curve.supports(false_alarms):
        raise IctalError(
            f"{model.name}: its curve comes from {format_hours(curve.hours)} of EEG, and {false_alarms:g} a day "
            f"needs {format_hours(hours_needed(false_alarms))}. Allow more, or measure a longer one with {tune}."
        )
    return curve.threshold_for(false_alarms)


class _Decider:
    """From raw scores to a `Detection`, as they arrive."""

    def __init__(self, decision: Decision) -> None:
        self.smoother, self.former = Smoother(decision), event_former(decision)

    def push(self, starts: np.ndarray, ends: np.ndarray, raw: np.ndarray, is_last: bool = False) -> Detection:
        windows = map(Score, starts.tolist(), ends.tolist(), raw.tolist())
        scores = [done for window in windows for done in self.smoother.push(window)]
        scores += self.smoother.finish() if is_last else []
        events = [event for score in scores for event in self.former.push(score)]
        return Detection(scores, events + (self.former.finish() if is_last else []))


class Detector:
    """A model that is ready to run. From an ONNX file it needs no torch.

    Args:
        model: An ONNX file, a run or a checkpoint; by default the starter model.
        threshold: Instead of the model's own.
        false_alarms: Instead, the threshold that the model's stored curve gives for so many a day.

    Returns:
        The detector, with `threshold`, `run` and `stream`.

    Example:
        >>> (recording,) = ictal.read("recording.edf")
        >>> seizures = ictal.Detector("model.onnx").run(recording).events
    """

    def __init__(self, model: Any = None, *, threshold: float | None = None, false_alarms: float | None = None) -> None:
        if threshold is not None and false_alarms is not None:
            raise IctalError("Both --threshold and --false-alarms set the threshold. Give one.")
        if threshold is not None and not 0 <= threshold <= 1:
            raise IctalError(f"The threshold {threshold} is not a probability. Give one from 0 to 1.")
        self.model = OnnxModel(model)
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

    def run(self, recording: Recording, *, jobs: int | None = None) -> Detection:
        """Stream a whole recording through the model.

        Args:
            recording: From `ictal.read`, `Recording.from_array` or `Recording.from_mne`.
            jobs: How many cores to use; by default all.

        Returns:
            Its `scores`, `events` and `unscored` stretches, each with `start_s` and `end_s`.

        Example:
            >>> ictal.Detector("model.onnx").run(ictal.read("recording.edf")[0]).scores[0].start_s
            0.0
        """
        with one_blas_thread(), progress(None, "detecting", unit="window", delay=2) as bar:
            return self.run_with(recording, jobs or usable_cores(), bar)

    def run_with(self, recording: Recording, threads: int, bar: Any) -> Detection:
        """For a caller that has its own threads and progress bar."""
        cutter = self.model.cutter(recording)
        grid = cutter.grid()
        if cutter.montage.missing:
            warn_once(recording, f"missing channels: {', '.join(cutter.montage.missing)}")
        if not len(grid.positions):
            warn_once(recording, "no stretch is long enough for the model, so nothing is scored")
        if (grid.ends - grid.starts < cutter.windows.length_s / 2).any():
            warn_once(recording, "a stretch is under half a window long; mirrored to fill one, it can score too high")
        bar.total = (bar.total or 0) + len(grid.positions)
        raw, has_signal = self.model.score_recording(cutter, grid.positions, threads, bar.update)
        if len(raw) and not has_signal.any():
            warn_once(recording, "every channel is flat throughout, so no seizure could have been found")
        detection = _Decider(self.decision).push(grid.starts, grid.ends, raw, is_last=True)
        skipped_s = max(0.0, self.decision.step_s - cutter.windows.length_s)
        detection.unscored = _unscored(grid, has_signal, skipped_s, recording.duration_s)
        return detection

    def stream(self, sfreq: float, ch_names: Sequence[str]) -> "Stream":
        """Start a live stream.

        Args:
            sfreq: The rate of the chunks that will be fed, in Hz.
            ch_names: Their channels' names.

        Returns:
            A stream. `feed(chunk)` takes `[channels, samples]` microvolts, and gives the scores and events that they
            complete; `close()` gives the rest.

        Example:
            >>> stream = ictal.Detector("model.onnx").stream(250, ["Fp1", "F7", "T3", "T5", "O1"])
            >>> stream.feed(np.random.default_rng(0).normal(0, 30, (5, 250))).events
            []
        """
        return Stream(self, sfreq, ch_names)


class Stream:
    """Takes chunks of any size, and gives what `Detector.run` would give for their concatenation."""

    def __init__(self, detector: Detector, sfreq: float, ch_names: Sequence[str]) -> None:
        self._model, self._n_chans = detector.model, len(ch_names)
        self._cutter = self._model.cutter(
            Recording.from_array(np.zeros((len(ch_names), 0)), sfreq, ch_names, name="stream")
        )
        self._conditioner = Conditioner(self._cutter.montage, self._cutter.signal)
        self._buffer = WindowBuffer(len(self._cutter.montage.names), self._cutter.n_times)
        self._decider = _Decider(detector.decision)
        self._next, self._closed, self._checked = 0, False, False

    def feed(self, chunk: np.ndarray) -> Detection:
        """`[channels, samples]` microvolts in; the scores and events that they complete out."""
        chunk = np.asarray(chunk, dtype=np.float64)
        if chunk.ndim != 2 or len(chunk) != self._n_chans:
            raise IctalError(f"The chunk has shape {chunk.shape}. Feed [{self._n_chans} channels, samples].")
        return self._advance(self._conditioner(chunk[list(self._cutter.montage.picks)]))

    def close(self) -> Detection:
        """End the stream, and return the last scores and any event that is still open."""
        return self._advance(self._conditioner.finish(), is_last=True)

    def _check_amplitude(self, windows: Iterable[np.ndarray]) -> None:
        for window in () if self._checked else (window for window in windows if window.any()):
            if problem := amplitude_problem(window):
                log.warning("The stream: %s. Feed microvolts.", problem.partition(";")[0])
            self._checked = True
            break

    def _advance(self, block: np.ndarray, is_last: bool = False) -> Detection:
        if self._closed:
            raise IctalError("This stream is closed. Start another with Detector.stream.")
        self._closed = is_last
        self._buffer.push(block)
        signal, settings, end = self._cutter.signal, self._cutter.windows, self._buffer.end
        n_times, step = window_samples(signal, settings)
        positions = np.arange(self._next, end - n_times + 1, step)
        self._next += len(positions) * step
        if is_last:
            positions = np.append(positions, closing_window(end, signal, settings)).astype(int)
        stops = np.minimum(positions + n_times, end)
        windows, size = self._buffer.take(positions, stops, end - n_times), self._model.batch_size
        self._check_amplitude(windows)
        raw = np.concatenate([[], *(self._model.score(windows[at : at + size]) for at in range(0, len(windows), size))])
        starts = positions / signal.sfreq
        return self._decider.push(starts, starts + (stops - positions) / signal.sfreq, raw, is_last)
