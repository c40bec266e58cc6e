"""From a file's samples to a model's channels: bad stretches, montage, resampling and filters.

Every step keeps its own state, so the result does not depend on how the input is cut into chunks.
"""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from ictal.base.errors import some
from ictal.base.terminal import log
from ictal.config.schema import SignalConfig
from ictal.formats.source import Segment
from ictal.recordings.montage import Montage
from ictal.recordings.recording import Recording

_BLOCK_SAMPLES, _BLOCK_VALUES = 2**15, 2**21
_SETTLING_S = 2.0
_STUCK_SHARE = 0.9
_PLAUSIBLE_UV = (0.3, 3000.0)


def _ratio(source: float, target: float) -> Fraction:
    return Fraction(target / source).limit_denominator(10_000)


class StuckMarker:
    """Turns samples into NaN where, over the last second, a signal has been flat or at its limits."""

    def __init__(self, n_signals: int, sfreq: float) -> None:
        self.span = max(8, round(sfreq))
        self.last = np.full((n_signals, 1), np.nan)
        self.repeats = np.zeros((n_signals, self.span), bool)

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        first = chunk[:, :1] == self.last
        repeats = np.concatenate([self.repeats, first, chunk[:, 1:] == chunk[:, :-1]], axis=1)
        self.last, self.repeats = chunk[:, -1:].copy(), repeats[:, -self.span :]
        counts = repeats.cumsum(axis=1, dtype=np.int32)
        bad = (counts[:, self.span :] - counts[:, : -self.span] >= _STUCK_SHARE * self.span) | np.isinf(chunk)
        return np.where(bad, np.nan, chunk) if bad.any() else chunk


class Resampler:
    """`scipy.signal.resample_poly`, with the edges held, for a stream."""

    def __init__(self, source: float, target: float) -> None:
        from scipy.signal import firwin

        self.up, self.down = _ratio(source, target).as_integer_ratio()
        self.half = -(-10 * max(self.up, self.down) // (self.up * self.down)) * self.up * self.down
        reach = 10 * max(self.up, self.down)
        taps = firwin(2 * reach + 1, 1 / max(self.up, self.down), window=("kaiser", 5.0))
        for phase in range(self.up):  # or an amplifier's DC offset would come out as ripple
            taps[phase :: self.up] /= taps[phase :: self.up].sum()
        self.lead = -reach % self.down
        self.taps, self.reach = np.concatenate([np.zeros(self.lead), taps]), reach
        self.buffer: np.ndarray | None = None
        self.origin = -self.half // self.up  # input index of the buffer's first sample; a multiple of `down`
        self.n_in = self.n_out = 0

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        held = chunk[:, :1].repeat(-self.origin, axis=1) if self.buffer is None else self.buffer
        self.buffer = np.concatenate([held, chunk], axis=1)
        self.n_in += chunk.shape[1]
        return self._emit(-(-(self.n_in * self.up - self.reach) // self.down))

    def finish(self) -> np.ndarray:
        assert self.buffer is not None
        self.buffer = np.pad(self.buffer, ((0, 0), (0, self.half // self.up)), mode="edge")
        return self._emit(self.n_in * self.up // self.down)

    def _emit(self, stop: int) -> np.ndarray:
        from scipy.signal import upfirdn

        assert self.buffer is not None
        if stop <= self.n_out:
            return self.buffer[:, :0]
        shift = (self.reach + self.lead - self.origin * self.up) // self.down
        out = upfirdn(self.taps, self.buffer, self.up, self.down)[:, self.n_out + shift : stop + shift]
        self.n_out = stop
        keep_from = (stop * self.down - 2 * self.half) // (self.up * self.down) * self.down
        if keep_from > self.origin:
            self.buffer, self.origin = self.buffer[:, keep_from - self.origin :], keep_from
        return out


class Filter:
    """Causal Butterworth band-pass and notches. NaN passes through without spreading."""

    def __init__(self, signal: SignalConfig) -> None:
        from scipy.signal import butter, iirnotch, tf2sos

        low, high = signal.bandpass or (None, None)
        edges = ((low, "highpass"), (high, "lowpass"))
        stages = [butter(4, edge, kind, fs=signal.sfreq, output="sos") for edge, kind in edges if edge]
        stages += [tf2sos(*iirnotch(f, f / signal.notch_width, signal.sfreq)) for f in signal.notch]
        self.sos = np.concatenate(stages)
        self.state: np.ndarray | None = None

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        from scipy.signal import sosfilt, sosfilt_zi

        bad = np.isnan(chunk)
        clean = np.where(bad, 0.0, chunk)
        if self.state is None:
            self.state = sosfilt_zi(self.sos)[:, None, :] * clean[None, :, :1]
        out, self.state = sosfilt(self.sos, clean, zi=self.state)
        return np.where(bad, np.nan, out)


class Conditioner:
    """One gapless stretch: `[montage.picks, n]` microvolts in, `[montage.names, m]` float32 out."""

    def __init__(self, montage: Montage, signal: SignalConfig) -> None:
        self.montage = montage
        self.marker = StuckMarker(len(montage.picks), montage.sfreq)
        resamples = _ratio(montage.sfreq, signal.sfreq) != 1
        self.resampler = Resampler(montage.sfreq, signal.sfreq) if resamples else None
        self.filter = Filter(signal) if signal.notch or any(signal.bandpass or ()) else None

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        if not chunk.shape[1]:
            return self._nothing()
        derived = self.montage.apply(self.marker(chunk))
        return self._filtered(self.resampler(derived) if self.resampler else derived)

    def finish(self) -> np.ndarray:
        """The samples that the resampler still holds back."""
        if self.resampler and self.resampler.n_in:
            return self._filtered(self.resampler.finish())
        return self._nothing()

    def _nothing(self) -> np.ndarray:
        return np.empty((len(self.montage.names), 0), np.float32)

    def _filtered(self, data: np.ndarray) -> np.ndarray:
        return (self.filter(data) if self.filter and data.shape[1] else data).astype(np.float32)


def conditioned_length(segment: Segment, montage: Montage, signal: SignalConfig) -> int:
    return int(round(segment.duration_s * montage.sfreq) * _ratio(montage.sfreq, signal.sfreq))


def amplitude_problem(channels: np.ndarray) -> str | None:
    """What is wrong, if `[channels, n]` in microvolts is too small or too large to be EEG."""
    spreads = channels.std(axis=1)
    spreads = spreads[spreads > 0]
    if not len(spreads) or _PLAUSIBLE_UV[0] < np.median(spreads) < _PLAUSIBLE_UV[1]:
        return None
    return (
        f"a typical amplitude of {np.median(spreads):.3g} µV is implausible for EEG; "
        "if the file states the wrong unit, pass --data.unit nV, uV, mV or V"
    )


def warn_once(recording: Recording, problem: str) -> None:
    if problem not in recording.problems:
        recording.problems.append(problem)
        log.warning("%s: %s", recording.where, problem)


def _segment_blocks(
    recording: Recording, montage: Montage, signal: SignalConfig, segment: Segment
) -> Iterator[np.ndarray]:
    conditioner, first = Conditioner(montage, signal), round(segment.offset_s * montage.sfreq)
    stop = first + round(segment.duration_s * montage.sfreq)
    # A block holds a bounded number of samples both as it is stored and once it is resampled.
    size = max(
        1,
        min(
            _BLOCK_SAMPLES, _BLOCK_VALUES // len(montage.picks), int(4 * _BLOCK_SAMPLES * montage.sfreq / signal.sfreq)
        ),
    )
    for at in range(first, stop, size):
        yield conditioner(recording.read(montage.picks, at, min(at + size, stop)))
    yield conditioner.finish()


def conditioned_blocks(recording: Recording, montage: Montage, signal: SignalConfig) -> Iterator[np.ndarray]:
    """The whole recording in blocks, segment after segment, with NaN where a channel is unusable."""
    unusable = np.zeros(len(montage.names), bool)
    checked = False
    for segment in recording.source.segments:
        for block in _segment_blocks(recording, montage, signal, segment):
            unusable |= np.isnan(block).any(axis=1)
            if not checked and block.shape[1] > 1:
                checked, problem = True, amplitude_problem(block)
                if problem:
                    warn_once(recording, problem)
            yield block
    names = [name for name, bad in zip(montage.names, unusable, strict=True) if bad and name in montage.found]
    if names:
        warn_once(recording, f"flat, saturated or NaN at times, and left out there: {some(names)}")


def excerpt(recording: Recording, montage: Montage, signal: SignalConfig, span: tuple[float, float]) -> np.ndarray:
    """`[channels, samples]` of a span on the recording's clock, for a picture. Gaps are NaN."""
    out = np.full((len(montage.names), max(1, round((span[1] - span[0]) * signal.sfreq))), np.nan, np.float32)
    for segment in recording.source.segments:
        start = max(segment.start_s, span[0] - _SETTLING_S)
        end = min(segment.start_s + segment.duration_s, span[1])
        if end > max(start, span[0]):
            stored = Segment(start, end - start, segment.offset_s + start - segment.start_s)
            samples = np.concatenate(list(_segment_blocks(recording, montage, signal, stored)), axis=1)
            at = round((start - span[0]) * signal.sfreq)
            samples, at = samples[:, max(0, -at) :], max(0, at)
            out[:, at : at + samples.shape[1]] = samples[:, : out.shape[1] - at]
    return out
