"""Live detection: chunks of any size in, and what a file of them would give out."""

import numpy as np

from ictal.base.errors import IctalError
from ictal.base.terminal import format_seconds, log
from ictal.decisions.decision import Decision
from ictal.inference.deciding import Decider, Detection
from ictal.inference.runtime import OnnxModel
from ictal.recordings.amplitude import AmplitudeMeter
from ictal.recordings.conditioning import Conditioner
from ictal.recordings.problems import announce, note
from ictal.recordings.screening import Verdict
from ictal.windows.cutting import Cutter, WindowBuffer, closing_window, window_samples

_JUDGED_EVERY_S = 10.0
_SETTLED_S = 120.0  # before that, electrodes may still be going on, so only a wrong unit is told
_WRONG_UNIT = 30.0


class Stream:
    """Takes chunks of any size, and gives what `Detector.run` would give for their concatenation."""

    def __init__(self, model: OnnxModel, decision: Decision, cutter: Cutter) -> None:
        self._model = model
        self._cutter = cutter
        self._gains = np.array([cutter.recording.gains.get(pick, 1.0) for pick in cutter.montage.picks])[:, None]
        self._meter = AmplitudeMeter(cutter.montage)
        self._conditioner = Conditioner(cutter.montage, cutter.signal, self._meter)
        self._buffer = WindowBuffer(len(cutter.montage.names), cutter.n_times)
        self._screener = cutter.screener()
        self._decider = Decider(decision, cutter.montage.names, model.scorer(cutter))
        self._next_position = 0
        self._next_judgement_s = _JUDGED_EVERY_S
        self._has_signal = True
        self._is_closed = False

    def feed(self, chunk: np.ndarray) -> Detection:
        """`[channels, samples]` microvolts in; the scores, events and unscored time that they complete out."""
        self._require_open()
        n_signals = len(self._cutter.recording.ch_names)
        try:
            chunk = np.asarray(chunk, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise IctalError(f"The chunk is not an array of numbers ({error}). Feed [channels, samples].") from error
        if chunk.ndim != 2 or len(chunk) != n_signals:
            raise IctalError(f"The chunk has shape {chunk.shape}. Feed [{n_signals} channels, samples].")
        self._buffer.push(self._conditioner(chunk[list(self._cutter.montage.picks)] * self._gains))
        return self._advance()

    def close(self) -> Detection:
        """End the stream, and return the last scores, any event that is still open, and any unscored end."""
        self._require_open()
        self._is_closed = True
        self._buffer.push(self._conditioner.finish())
        return self._advance()

    def _require_open(self) -> None:
        if self._is_closed:
            raise IctalError("This stream is closed. Start another with Detector.stream.")

    def _judge_amplitude(self) -> None:
        """By all that has come so far. It warns at most once."""
        meter = self._meter
        recording = self._cutter.recording
        if self._next_judgement_s == np.inf or not (self._is_closed or meter.seconds >= self._next_judgement_s):
            return
        self._next_judgement_s = meter.seconds + _JUDGED_EVERY_S
        low, high = self._cutter.expected_uv
        is_settled = self._is_closed or meter.seconds >= _SETTLED_S
        if not is_settled and low / _WRONG_UNIT < meter.typical_uv < high * _WRONG_UNIT:
            return
        if problem := meter.scale_problem((low, high)) or meter.unit_problem(recording.ch_names):
            note(recording, f"{problem}. In Python, that is Detector(gain=...)")
            self._next_judgement_s = np.inf

    def _say_when_signal_dies(self, starts: np.ndarray, verdicts: np.ndarray) -> None:
        for start_s, verdict in zip(starts, verdicts, strict=True):
            if self._has_signal and verdict != Verdict.USABLE:
                log.warning("stream: is not scored from %s s: %s", format_seconds(start_s), Verdict(verdict).cause)
            self._has_signal = verdict == Verdict.USABLE

    def _advance(self) -> Detection:
        cutter = self._cutter
        end = self._buffer.end
        n_times, step = window_samples(cutter.signal, cutter.windows)
        positions = np.arange(self._next_position, end - n_times + 1, step)
        self._next_position += len(positions) * step
        if self._is_closed:
            positions = np.append(positions, closing_window(end, cutter.signal, cutter.windows)).astype(int)
        lengths = np.minimum(n_times, end - positions)
        windows = self._buffer.take(positions, positions + lengths, end - n_times)

        starts = positions / cutter.signal.sfreq
        ends = starts + lengths / cutter.signal.sfreq
        for first in range(0, len(windows), self._model.batch_size):
            own = slice(first, first + self._model.batch_size)
            is_on_grid = np.ones(len(starts[own]), bool)
            batch = self._screener(windows[own].copy(), lengths[own], starts[own], is_on_grid)
            self._decider.push(starts[own], ends[own], batch, self._model.score(batch, cutter))
            self._say_when_signal_dies(starts[own], batch.verdicts)
        if self._is_closed:
            self._decider.finish(self._meter.seconds)

        cutter.note_noise(self._screener)
        self._judge_amplitude()
        announce([cutter.recording])
        return self._decider.take()
