"""Live detection: chunks of any size in, and what files of them would give out."""

import numpy as np

from ictal.base.errors import IctalError
from ictal.base.terminal import format_seconds, log
from ictal.base.threads import Workers
from ictal.pipeline.deciding import Detection
from ictal.pipeline.scanning import Model, Pipeline
from ictal.recordings.problems import announce, note
from ictal.recordings.usable import Verdict
from ictal.windows.cutting import Cutter
from ictal.windows.windower import Screened, Stretch

_JUDGED_EVERY_S = 10.0
_SETTLED_S = 120.0  # before that, electrodes may still be going on, so only a wrong unit is told
_WRONG_UNIT = 30.0


class Stream:
    """Takes chunks of any size, and gives what `Detector.run` would give for their concatenation.

    Each call returns the `scores`, the events that have `started`, the `events` that have ended, and the `unscored`
    time that it completes. Times are seconds from the stream's start.
    """

    def __init__(self, model: Model, cutter: Cutter) -> None:
        self._cutter = cutter
        self._gains = np.array([cutter.recording.gains.get(pick, 1.0) for pick in cutter.montage.picks])[:, None]
        self._watch = cutter.watch()
        self._pipeline = Pipeline(model, cutter, len(cutter.montage.names), Workers(1), self._say_when_signal_dies)
        self._pipeline.push([Stretch(0.0, cutter.montage)])
        self._n_samples = 0
        self._gaps_s = 0.0
        self._next_judgement_s = _JUDGED_EVERY_S
        self._has_signal = True
        self._is_closed = False

    @property
    def _now_s(self) -> float:
        return self._gaps_s + self._n_samples / self._cutter.montage.sfreq

    def feed(self, chunk: np.ndarray) -> Detection:
        """The next `[channels, samples]` microvolts, with NaN for samples that were lost."""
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
        return self._news()

    def gap(self, seconds: float) -> Detection:
        """Nothing was recorded for so long, as between two files. The past is kept as it is across files."""
        self._require_open()
        if not isinstance(seconds, int | float | np.number) or not 0 <= seconds < np.inf:
            raise IctalError(f"A gap of {seconds!r} seconds is no time. Give a number from 0 up.")
        if seconds:
            self._gaps_s += float(seconds)
            self._pipeline.push([Stretch(self._now_s, self._cutter.montage)], self._watch)
            if self._pipeline.decider:
                self._pipeline.decider.skip_to(self._now_s)
        return self._news()

    def close(self) -> Detection:
        """End the stream, and return the last scores, any event that is still open, and any unscored end."""
        self._require_open()
        self._is_closed = True
        self._pipeline.finish(self._now_s, self._watch)
        return self._news()

    def _require_open(self) -> None:
        if self._is_closed:
            raise IctalError("This stream is closed. Start another with Detector.stream.")

    def _judge_amplitude(self) -> None:
        """By all that has come so far. It warns at most once."""
        meter = self._watch.meter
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

    def _say_when_signal_dies(self, batch: Screened) -> None:
        for start_s, verdict in zip(batch.starts, batch.verdicts, strict=True):
            if self._has_signal and verdict != Verdict.USABLE:
                log.warning("stream: is not scored from %s s: %s", format_seconds(start_s), Verdict(verdict).cause)
            self._has_signal = verdict == Verdict.USABLE

    def _news(self) -> Detection:
        note(self._watch.recording, self._watch.noise_problem())
        self._judge_amplitude()
        announce([self._cutter.recording])
        return self._pipeline.take().detection
