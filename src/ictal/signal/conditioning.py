"""From a file's samples to a model's channels: losses, montage, resampling and filters.

Every step keeps its own state, so the result does not depend on how the input is cut into chunks.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ictal.core.errors import blaming
from ictal.core.schema import SignalConfig
from ictal.data.montage import Montage
from ictal.data.recording import Recording
from ictal.data.scale import AmplitudeMeter
from ictal.data.source import Segment
from ictal.signal.usable import MOST_UV, LossMarker, SignalWatch

_BLOCK_SAMPLES = 2**13  # of each signal, so that a block stays in the processor's cache
_BLOCK_VALUES = 2**21  # of all together
_SETTLING_S = 2.0
_MOST_MEASURED = 1e15
_OUTPUTS_PER_PRODUCT = 16


def _ratio(source: float, target: float) -> Fraction:
    """Of two rates, as a fraction whose filter stays of a usable length."""
    return Fraction(target / source).limit_denominator(max(10_000, round(source / target)))


class Resampler:
    """`scipy.signal.resample_poly`, with the edges held, for a stream.

    Importing `scipy.signal` alone takes longer than this takes for an hour of EEG.
    """

    STATE = ("buffer", "origin", "n_in", "n_out")

    def __init__(self, source: float, target: float) -> None:
        self.up, self.down = _ratio(source, target).as_integer_ratio()
        self.reach = 10 * max(self.up, self.down)
        lags = np.arange(-self.reach, self.reach + 1)
        taps = np.sinc(lags / max(self.up, self.down)) * np.kaiser(len(lags), 5.0)
        phases = np.pad(taps, (0, -len(taps) % self.up)).reshape(-1, self.up).T[:, ::-1]
        # Each phase sums to 1, or an amplifier's DC offset would come out as ripple.
        self.phases = np.ascontiguousarray(phases / phases.sum(axis=1, keepdims=True))
        self.width = self.phases.shape[1]
        self.buffer: np.ndarray | None = None
        self.origin = -self.width  # the input index of the buffer's first sample
        self.n_in = self.n_out = 0

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        """`[channels, n]` to the output samples that it completes."""
        held = chunk[:, :1].repeat(self.width, axis=1) if self.buffer is None else self.buffer
        self.buffer = np.concatenate([held, chunk], axis=1)
        self.n_in += chunk.shape[1]
        return self._emit(math.ceil((self.n_in * self.up - self.reach) / self.down))

    def finish(self) -> np.ndarray:
        """The last output samples."""
        assert self.buffer is not None
        self.buffer = np.pad(self.buffer, ((0, 0), (0, self.width)), mode="edge")
        return self._emit(self.n_in * self.up // self.down)

    def _source_of(self, output: Any) -> tuple[Any, Any]:
        """The first buffered sample that each output sample needs, and the phase of the filter for it."""
        last, phase = divmod(output * self.down + self.reach, self.up)
        return last + 1 - self.width - self.origin, phase

    def _weights(self, first_output: int, count: int) -> np.ndarray:
        """`[inputs, count]`: the filter for so many outputs in a row, each shifted to its own inputs."""
        firsts, phases = self._source_of(first_output + np.arange(count))
        weights = np.zeros((firsts[-1] - firsts[0] + self.width, count))
        weights[(firsts - firsts[0])[:, None] + np.arange(self.width), np.arange(count)[:, None]] = self.phases[phases]
        return weights

    def _filtered(self, buffer: np.ndarray, n_outputs: int) -> np.ndarray:
        """The next outputs, as matrix products: the phases repeat, so one matrix serves a group in every period."""
        # A period is longer than a group's inputs, so that the rows of a product do not overlap and need no copy.
        period = self.up * math.ceil(_OUTPUTS_PER_PRODUCT / self.up + (self.width + 1) / self.down)
        n_periods, n_left = divmod(n_outputs, period)
        out = np.empty((len(buffer), n_periods + 1, period))
        for at in range(0, min(period, n_outputs), _OUTPUTS_PER_PRODUCT):
            weights = self._weights(self.n_out + at, min(_OUTPUTS_PER_PRODUCT, period - at))
            group = slice(at, at + weights.shape[1])
            first, _ = self._source_of(self.n_out + at)
            if n_periods:
                spans = sliding_window_view(buffer, len(weights), axis=1)[:, first :: period * self.down // self.up]
                np.matmul(spans[:, :n_periods], weights, out=out[:, :-1, group])
            if at < n_left:  # in the last period, whose inputs end early
                first, _ = self._source_of(self.n_out + n_periods * period + at)
                inputs = buffer[:, first : first + len(weights)]
                out[:, -1, group] = inputs @ weights[: inputs.shape[1]]
        return out.reshape(len(buffer), -1)[:, :n_outputs]

    def _emit(self, stop: int) -> np.ndarray:
        """The output samples up to `stop`. One is lost if any of its inputs is."""
        assert self.buffer is not None
        if stop <= self.n_out:
            return self.buffer[:, :0]
        with_losses = np.flatnonzero(np.isnan(self.buffer.sum(axis=1)))
        if len(with_losses):  # a product would spread them over all of its outputs
            out = self._filtered(np.nan_to_num(self.buffer), stop - self.n_out)
            lost_before = np.pad(np.isnan(self.buffer[with_losses]).cumsum(axis=1), ((0, 0), (1, 0)))
            firsts, _ = self._source_of(np.arange(self.n_out, stop))
            is_lost = lost_before[:, firsts + self.width] > lost_before[:, firsts]
            out[with_losses] = np.where(is_lost, np.nan, out[with_losses])
        else:
            out = self._filtered(self.buffer, stop - self.n_out)
        spent, _ = self._source_of(stop)
        self.buffer = self.buffer[:, spent:]
        self.origin += spent
        self.n_out = stop
        return out


class Filter:
    """Causal Butterworth band-pass and notches. NaN passes through without spreading."""

    STATE = ("state", "last")

    def __init__(self, signal: SignalConfig) -> None:
        from scipy.signal import butter, iirnotch, tf2sos

        low, high = signal.bandpass or (None, None)
        edges = ((low, "highpass"), (high, "lowpass"))
        stages = [butter(4, edge, kind, fs=signal.sfreq, output="sos") for edge, kind in edges if edge]
        stages += [tf2sos(*iirnotch(f, f / signal.notch_width, signal.sfreq)) for f in signal.notch]
        self.sos = np.concatenate(stages)
        self.state: np.ndarray | None = None
        self.last: np.ndarray | None = None

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        """`[channels, n]` to the same."""
        from scipy.signal import sosfilt, sosfilt_zi

        is_lost = np.isnan(chunk)
        clean = self._held_through(chunk, is_lost)
        if self.state is None:
            self.state = sosfilt_zi(self.sos)[:, None, :] * clean[None, :, :1]
        out, self.state = sosfilt(self.sos, clean, zi=self.state)
        return np.where(is_lost, np.nan, out)

    def _held_through(self, chunk: np.ndarray, is_lost: np.ndarray) -> np.ndarray:
        """Each loss takes the value before it. Zeros would be a step as large as the amplifier's offset, and ring."""
        if is_lost.any():
            before = np.zeros((len(chunk), 1)) if self.last is None else self.last
            last_known = np.maximum.accumulate(np.where(is_lost, 0, np.arange(1, chunk.shape[1] + 1)), axis=1)
            chunk = np.take_along_axis(np.concatenate([before, chunk], axis=1), last_known, axis=1)
        self.last = chunk[:, -1:].copy()
        return chunk


class Conditioner:
    """One gapless stretch: `[montage.picks, n]` microvolts in, `[montage.names, m]` float32 out."""

    STATE = ("marker", "resampler", "filter")

    def __init__(self, montage: Montage, signal: SignalConfig) -> None:
        self.montage = montage
        self.marker = LossMarker(len(montage.picks), montage.sfreq)
        resamples = _ratio(montage.sfreq, signal.sfreq) != 1
        self.resampler = Resampler(montage.sfreq, signal.sfreq) if resamples else None
        self.filter = Filter(signal) if signal.notch or any(signal.bandpass or ()) else None

    def __call__(self, chunk: np.ndarray, watch: SignalWatch | None = None, is_last: bool = False) -> np.ndarray:
        """`watch` is shown the signal."""
        marked = self.marker(chunk, is_last)
        if not marked.shape[1]:
            return self._nothing()
        derived = self.montage.apply(marked)
        conditioned = self._filtered(self.resampler(derived) if self.resampler else derived)
        if watch:
            is_out_of_range = chunk.size and np.mean(np.abs(chunk[:, ::16]) > MOST_UV) > 0.5  # as in a wrong unit
            watch.meter.add(np.where(np.abs(chunk) < _MOST_MEASURED, chunk, np.nan) if is_out_of_range else marked)
            watch.count_losses(conditioned)
        return conditioned

    def finish(self, watch: SignalWatch | None = None) -> np.ndarray:
        """The samples that are still held back."""
        last = self(np.empty((len(self.montage.picks), 0)), watch, is_last=True)
        if self.resampler and self.resampler.n_in:
            return np.concatenate([last, self._filtered(self.resampler.finish())], axis=1)
        return last

    def _nothing(self) -> np.ndarray:
        return np.empty((len(self.montage.names), 0), np.float32)

    def _filtered(self, data: np.ndarray) -> np.ndarray:
        if self.filter and data.shape[1]:
            data = self.filter(data)
        return data.astype(np.float32)


def conditioned_length(duration_s: float, montage: Montage, signal: SignalConfig) -> int:
    """Of a gapless stretch, in samples at the model's rate."""
    return int(round(duration_s * montage.sfreq) * _ratio(montage.sfreq, signal.sfreq))


def stored_blocks(
    recording: Recording, montage: Montage, signal: SignalConfig, segment: Segment
) -> Iterator[np.ndarray]:
    """One gapless stretch, as blocks `[montage.picks, n]` of microvolts."""
    first = round(segment.offset_s * montage.sfreq)
    stop = first + round(segment.duration_s * montage.sfreq)
    # A block holds a bounded number of samples both as it is stored and once it is resampled.
    once_resampled = int(4 * _BLOCK_SAMPLES * montage.sfreq / signal.sfreq)
    size = max(1, min(_BLOCK_SAMPLES, _BLOCK_VALUES // len(montage.picks), once_resampled))
    for at in range(first, stop, size):
        with blaming(recording.where):
            block = recording.read(montage.picks, at, min(at + size, stop))
        yield block


def conditioned_blocks(
    recording: Recording, montage: Montage, signal: SignalConfig, segment: Segment, watch: SignalWatch | None = None
) -> Iterator[np.ndarray]:
    """The same, conditioned by itself: blocks `[channels, n]` with NaN for losses."""
    conditioner = Conditioner(montage, signal)
    for block in stored_blocks(recording, montage, signal, segment):
        yield conditioner(block, watch)
    yield conditioner.finish(watch)


def typical_amplitude(recording: Recording, montage: Montage, seconds: float) -> float:
    """In µV, from so many `seconds` in its middle; NaN if they hold no signal."""
    meter = AmplitudeMeter(montage)
    first = int(max(0.0, recording.recorded_s - seconds) / 2 * montage.sfreq)
    meter.add(recording.read(montage.picks, first, first + int(seconds * montage.sfreq)))
    return meter.typical_uv


def excerpt(recording: Recording, montage: Montage, signal: SignalConfig, span: tuple[float, float]) -> np.ndarray:
    """`[channels, samples]` of a span on the recording's clock, for a picture. Gaps are NaN."""
    n_times = max(1, round((span[1] - span[0]) * signal.sfreq))
    out = np.full((len(montage.names), n_times), np.nan, np.float32)
    for segment in recording.source.segments:
        start = max(segment.start_s, span[0] - _SETTLING_S)
        end = min(segment.start_s + segment.duration_s, span[1])
        if end > max(start, span[0]):
            stored = Segment(start, end - start, segment.offset_s + start - segment.start_s)
            samples = np.concatenate(list(conditioned_blocks(recording, montage, signal, stored)), axis=1)
            at = round((start - span[0]) * signal.sfreq)
            if at < 0:  # the filters have settled in what lies before the span
                samples = samples[:, -at:]
                at = 0
            out[:, at : at + samples.shape[1]] = samples[:, : out.shape[1] - at]
    return out
