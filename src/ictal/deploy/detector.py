"""Scores and events from an exported model, for a whole recording or for a live stream."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ictal.base.errors import IctalError
from ictal.base.files import PathLike
from ictal.base.terminal import progress
from ictal.deploy.runtime import OnnxModel
from ictal.evaluation.decisions import Decision, Score, Smoother, event_former
from ictal.recordings.conditioning import Conditioner, warn_once
from ictal.recordings.recording import Event, Recording
from ictal.windows.cutting import Cutter, WindowBuffer, window_samples

_BATCH = 8


@dataclass
class Detection:
    """Smoothed scores, one per window, and the seizures or alarms that they form."""

    scores: list[Score] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)


def peak_scores(detection: Detection) -> list[float]:
    """The highest score within each event; for an alarm, the score that raised it."""
    starts, peaks = [score.start_s for score in detection.scores], []
    for event in detection.events:
        first, last = bisect_left(starts, event.start_s), bisect_left(starts, event.end_s)
        own = detection.scores[first:last] if event.label == "seizure" else detection.scores[first - 1 : first]
        peaks.append(max(score.score for score in own))
    return peaks


class _Decider:
    """From raw scores to a `Detection`, as they arrive."""

    def __init__(self, decision: Decision, length_s: float) -> None:
        self.smoother, self.former, self.length_s = Smoother(decision), event_former(decision), length_s

    def _form(self, scores: list[Score]) -> Detection:
        return Detection(scores, [event for score in scores for event in self.former.push(score)])

    def push(self, starts: Iterable[float], raw: Iterable[float], is_last: bool = False) -> Detection:
        windows = (Score(float(at), float(at + self.length_s), float(s)) for at, s in zip(starts, raw, strict=True))
        scores = [done for window in windows for done in self.smoother.push(window)]
        result = self._form(scores + (self.smoother.finish() if is_last else []))
        result.events += self.former.finish() if is_last else []
        return result


class Detector:
    """An exported model, ready to run without torch. With no `model`, the starter model."""

    def __init__(self, model: PathLike | None = None, *, threshold: float | None = None) -> None:
        if threshold is not None and not 0 <= threshold <= 1:
            raise IctalError(f"The threshold {threshold} is not a probability. Give one from 0 to 1.")
        self._model = OnnxModel(model)
        stored = self._model.card.decision
        self._decision = stored if threshold is None else stored.model_copy(update={"threshold": threshold})

    @property
    def threshold(self) -> float:
        return self._decision.threshold

    def _cutter(self, recording: Recording) -> Cutter:
        config = self._model.card.config
        if len(self._model.card.channels) > 1:  # a lone unnamed channel suits only a model trained on such
            recording = replace(recording, has_montage=True)
        return Cutter(recording, config.signal, config.windows)

    def run(self, recording: Recording) -> Detection:
        """Stream a whole recording through the model."""
        cutter = self._cutter(recording)
        positions, starts, _ = cutter.grid()
        length_s = cutter.n_times / cutter.signal.sfreq
        if cutter.montage.missing:
            warn_once(recording, f"missing channels: {', '.join(cutter.montage.missing)}")
        if not len(positions):
            warn_once(recording, f"no stretch is as long as the model's {length_s:g} s window, so nothing is scored")
        raw: list[float] = []
        has_signal = False
        with progress(None, "detecting", total=len(positions), unit="window", delay=2) as bar:
            for batch in cutter.batches(positions, _BATCH):
                raw += self._model.score(batch).tolist()
                has_signal = has_signal or bool(np.ptp(batch, axis=-1).any())
                bar.update(len(batch))
        if raw and not has_signal:
            warn_once(recording, "every channel is flat throughout, so no seizure could have been found")
        return _Decider(self._decision, length_s).push(starts, raw, is_last=True)

    def stream(self, sfreq: float, ch_names: Sequence[str]) -> "Stream":
        """Start a live stream of channels with these names, at this rate."""
        return Stream(self, sfreq, ch_names)


class Stream:
    """Takes chunks of any size, and gives what `Detector.run` would give for their concatenation."""

    def __init__(self, detector: Detector, sfreq: float, ch_names: Sequence[str]) -> None:
        cutter = detector._cutter(Recording.from_array(np.zeros((len(ch_names), 0)), sfreq, ch_names, name="stream"))
        self._model, self._n_chans, self._picks = detector._model, len(ch_names), list(cutter.montage.picks)
        self._sfreq, self._step = cutter.signal.sfreq, window_samples(cutter.signal, cutter.windows)[1]
        self._conditioner = Conditioner(cutter.montage, cutter.signal)
        self._buffer = WindowBuffer(len(cutter.montage.names), cutter.n_times)
        self._decider = _Decider(detector._decision, cutter.n_times / self._sfreq)
        self._next, self._closed = 0, False

    def feed(self, chunk: np.ndarray) -> Detection:
        """`[channels, samples]` microvolts in; the scores and events that they complete out."""
        chunk = np.asarray(chunk, dtype=np.float64)
        if chunk.ndim != 2 or len(chunk) != self._n_chans:
            raise IctalError(f"The chunk has shape {chunk.shape}. Feed [{self._n_chans} channels, samples].")
        return self._advance(self._conditioner(chunk[self._picks]))

    def close(self) -> Detection:
        """End the stream, and return the last scores and any event that is still open."""
        return self._advance(self._conditioner.finish(), is_last=True)

    def _advance(self, block: np.ndarray, is_last: bool = False) -> Detection:
        if self._closed:
            raise IctalError("This stream is closed. Start another with Detector.stream.")
        self._closed = is_last
        self._buffer.push(block)
        positions = np.arange(self._next, self._buffer.last_start + 1, self._step)
        self._next += len(positions) * self._step
        windows = self._buffer.take(positions, self._next)
        raw = [s for at in range(0, len(windows), _BATCH) for s in self._model.score(windows[at : at + _BATCH])]
        return self._decider.push(positions / self._sfreq, raw, is_last)
