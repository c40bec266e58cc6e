"""Signal conditioning: from a file's samples to a model's channels, at the model's sampling rate.

The steps are: mark lost samples as NaN, derive the montage, resample, and apply the optional band-pass and notch
filters. Every step keeps its state between calls, so the result does not depend on how the input is cut into chunks,
and a live stream gives the same samples as a file.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ictal.config.schema import SignalConfig
from ictal.data.montage import Montage
from ictal.data.recording import Recording
from ictal.data.units import AmplitudeMeter
from ictal.io.source import Segment
from ictal.preprocessing.quality import MAX_UV, LossMarker, QualityMonitor
from ictal.utils.errors import errors_about_file

_BLOCK_SAMPLES = 2**13  # per signal, so that a block stays in the CPU's cache
_BLOCK_VALUES = 2**21  # for all signals together
_SETTLING_S = 2.0  # read before an excerpt, so that the filters have settled at its start
_MAX_MEASURED_UV = 1e15
_OUTPUTS_PER_PRODUCT = 16


def _rate_ratio(source: float, target: float) -> Fraction:
    """Return `target / source` as a fraction whose terms are small enough for a filter of practical length."""
    return Fraction(target / source).limit_denominator(max(10_000, round(source / target)))


class Resampler:
    """Resamples a stream from `source` to `target` Hz, like `scipy.signal.resample_poly` with `padtype="edge"`.

    SciPy's function cannot stream, and importing `scipy.signal` takes longer than this class needs for an hour of EEG.
    """

    STATE = ("buffer", "origin", "n_in", "n_out")

    def __init__(self, source: float, target: float) -> None:
        self.up, self.down = _rate_ratio(source, target).as_integer_ratio()
        self.reach = 10 * max(self.up, self.down)  # half the filter's length, at the upsampled rate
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
        """Take the next `chunk`, `[channels, samples]`, and return the output samples that it completes."""
        earlier = chunk[:, :1].repeat(self.width, axis=1) if self.buffer is None else self.buffer
        self.buffer = np.concatenate([earlier, chunk], axis=1)
        self.n_in += chunk.shape[1]
        return self._emit(math.ceil((self.n_in * self.up - self.reach) / self.down))

    def finish(self) -> np.ndarray:
        """Return the remaining output samples at the end of the stream."""
        assert self.buffer is not None
        self.buffer = np.pad(self.buffer, ((0, 0), (0, self.width)), mode="edge")
        return self._emit(self.n_in * self.up // self.down)

    def first_input(self, output: Any) -> tuple[Any, Any]:
        """Return the buffer index of the first input, and the filter's phase, for each `output` sample index."""
        last, phase = divmod(output * self.down + self.reach, self.up)
        return last + 1 - self.width - self.origin, phase

    def weight_matrix(self, first_output: int, count: int) -> np.ndarray:
        """Return the matrix `[inputs, count]` that computes `count` consecutive output samples from their inputs."""
        firsts, phases = self.first_input(first_output + np.arange(count))
        weights = np.zeros((firsts[-1] - firsts[0] + self.width, count))
        weights[(firsts - firsts[0])[:, None] + np.arange(self.width), np.arange(count)[:, None]] = self.phases[phases]
        return weights

    def _filtered(self, buffer: np.ndarray, n_outputs: int) -> np.ndarray:
        """Compute the next `n_outputs` samples from `buffer` by matrix products.

        The filter's phases repeat with a period, so one matrix serves the same group of outputs in every period.
        """
        # A period is longer than a group's inputs, so that the rows of a product do not overlap and need no copy.
        period = self.up * math.ceil(_OUTPUTS_PER_PRODUCT / self.up + (self.width + 1) / self.down)
        n_periods, n_left = divmod(n_outputs, period)
        out = np.empty((len(buffer), n_periods + 1, period))
        for offset in range(0, min(period, n_outputs), _OUTPUTS_PER_PRODUCT):
            weights = self.weight_matrix(self.n_out + offset, min(_OUTPUTS_PER_PRODUCT, period - offset))
            group = slice(offset, offset + weights.shape[1])
            first, _ = self.first_input(self.n_out + offset)
            if n_periods:
                spans = sliding_window_view(buffer, len(weights), axis=1)[:, first :: period * self.down // self.up]
                np.matmul(spans[:, :n_periods], weights, out=out[:, :-1, group])
            if offset < n_left:  # in the last period, whose inputs end early
                first, _ = self.first_input(self.n_out + n_periods * period + offset)
                inputs = buffer[:, first : first + len(weights)]
                out[:, -1, group] = inputs @ weights[: inputs.shape[1]]
        return out.reshape(len(buffer), -1)[:, :n_outputs]

    def _emit(self, stop: int) -> np.ndarray:
        """Return the output samples up to the index `stop`. An output is NaN if any of its inputs is."""
        assert self.buffer is not None
        if stop <= self.n_out:
            return self.buffer[:, :0]
        with_losses = np.flatnonzero(np.isnan(self.buffer.sum(axis=1)))
        if len(with_losses):  # a matrix product would spread a NaN over all of its outputs
            out = self._filtered(np.nan_to_num(self.buffer), stop - self.n_out)
            lost_before = np.pad(np.isnan(self.buffer[with_losses]).cumsum(axis=1), ((0, 0), (1, 0)))
            firsts, _ = self.first_input(np.arange(self.n_out, stop))
            is_lost = lost_before[:, firsts + self.width] > lost_before[:, firsts]
            out[with_losses] = np.where(is_lost, np.nan, out[with_losses])
        else:
            out = self._filtered(self.buffer, stop - self.n_out)
        n_consumed, _ = self.first_input(stop)
        self.buffer = self.buffer[:, n_consumed:]
        self.origin += n_consumed
        self.n_out = stop
        return out


class CausalFilter:
    """Applies the config's Butterworth band-pass and notches to a stream. A NaN stays in place and does not spread."""

    STATE = ("state", "last")

    def __init__(self, signal: SignalConfig) -> None:
        from scipy.signal import butter, iirnotch, tf2sos

        low, high = signal.bandpass or (None, None)
        edges = ((low, "highpass"), (high, "lowpass"))
        stages = [butter(4, edge, kind, fs=signal.sfreq, output="sos") for edge, kind in edges if edge]
        stages += [tf2sos(*iirnotch(freq, freq / signal.notch_width, signal.sfreq)) for freq in signal.notch]
        self.sos = np.concatenate(stages)
        self.state: np.ndarray | None = None
        self.last: np.ndarray | None = None

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        """Filter the next `chunk`, `[channels, samples]`."""
        from scipy.signal import sosfilt, sosfilt_zi

        is_lost = np.isnan(chunk)
        clean = self._fill_losses(chunk, is_lost)
        if self.state is None:
            self.state = sosfilt_zi(self.sos)[:, None, :] * clean[None, :, :1]
        out, self.state = sosfilt(self.sos, clean, zi=self.state)
        return np.where(is_lost, np.nan, out)

    def _fill_losses(self, chunk: np.ndarray, is_lost: np.ndarray) -> np.ndarray:
        """Fill lost samples with the last known value. Zeros would be a step as large as the DC offset, and ring."""
        if is_lost.any():
            before = np.zeros((len(chunk), 1)) if self.last is None else self.last
            last_known = np.maximum.accumulate(np.where(is_lost, 0, np.arange(1, chunk.shape[1] + 1)), axis=1)
            chunk = np.take_along_axis(np.concatenate([before, chunk], axis=1), last_known, axis=1)
        self.last = chunk[:, -1:].copy()
        return chunk


class Conditioner:
    """Conditions one stretch of signal without gaps, chunk by chunk.

    The input is `[len(montage.picks), samples]` in µV at the recording's rate. The output is float32
    `[len(montage.names), samples]` in µV at the model's rate, with NaN for lost samples and missing channels.
    """

    STATE = ("marker", "resampler", "filter")

    def __init__(self, montage: Montage, signal: SignalConfig) -> None:
        self.montage = montage
        self.marker = LossMarker(len(montage.picks), montage.sfreq)
        resamples = _rate_ratio(montage.sfreq, signal.sfreq) != 1
        self.resampler = Resampler(montage.sfreq, signal.sfreq) if resamples else None
        self.filter = CausalFilter(signal) if signal.notch or any(signal.bandpass or ()) else None

    def __call__(self, chunk: np.ndarray, watch: QualityMonitor | None = None, is_last: bool = False) -> np.ndarray:
        """Take the next `chunk`, and return the conditioned samples that it completes. `watch` records their faults."""
        marked = self.marker(chunk, is_last)
        if not marked.shape[1]:
            return np.empty((len(self.montage.names), 0), np.float32)
        derived = self.montage.apply(marked)
        conditioned = self._filtered(self.resampler(derived) if self.resampler else derived)
        if watch:
            # In a wrong unit most samples count as lost. They are still measured, so that the warning names the cause.
            is_out_of_range = chunk.size and np.mean(np.abs(chunk[:, ::16]) > MAX_UV) > 0.5
            watch.meter.add(np.where(np.abs(chunk) < _MAX_MEASURED_UV, chunk, np.nan) if is_out_of_range else marked)
            watch.count_losses(conditioned)
        return conditioned

    def finish(self, watch: QualityMonitor | None = None) -> np.ndarray:
        """Return the conditioned samples that are still held back at the end of the stretch."""
        last = self(np.empty((len(self.montage.picks), 0)), watch, is_last=True)
        if self.resampler and self.resampler.n_in:
            return np.concatenate([last, self._filtered(self.resampler.finish())], axis=1)
        return last

    def _filtered(self, data: np.ndarray) -> np.ndarray:
        if self.filter and data.shape[1]:
            data = self.filter(data)
        return data.astype(np.float32)


def conditioned_length(duration_s: float, montage: Montage, signal: SignalConfig) -> int:
    """Return how many samples a stretch of `duration_s` seconds has after conditioning."""
    return int(round(duration_s * montage.sfreq) * _rate_ratio(montage.sfreq, signal.sfreq))


def raw_blocks(recording: Recording, montage: Montage, signal: SignalConfig, segment: Segment) -> Iterator[np.ndarray]:
    """Yield the raw samples of one `segment` of a recording, in blocks `[len(montage.picks), samples]` in µV."""
    first = round(segment.offset_s * montage.sfreq)
    stop = first + round(segment.duration_s * montage.sfreq)
    # A block holds a bounded number of samples both as it is stored and once it is resampled.
    once_resampled = int(4 * _BLOCK_SAMPLES * montage.sfreq / signal.sfreq)
    block_size = max(1, min(_BLOCK_SAMPLES, _BLOCK_VALUES // len(montage.picks), once_resampled))
    for block_start in range(first, stop, block_size):
        with errors_about_file(recording.where):
            block = recording.read(montage.picks, block_start, min(block_start + block_size, stop))
        yield block


def conditioned_blocks(
    recording: Recording, montage: Montage, signal: SignalConfig, segment: Segment, watch: QualityMonitor | None = None
) -> Iterator[np.ndarray]:
    """Yield the conditioned samples of one `segment`, in blocks `[channels, samples]` with NaN for lost samples."""
    conditioner = Conditioner(montage, signal)
    for block in raw_blocks(recording, montage, signal, segment):
        yield conditioner(block, watch)
    yield conditioner.finish(watch)


def typical_amplitude(recording: Recording, montage: Montage, seconds: float) -> float:
    """Return the typical amplitude in µV of `seconds` from the middle of a recording, or NaN if they have no signal."""
    meter = AmplitudeMeter(montage)
    first = int(max(0.0, recording.recorded_s - seconds) / 2 * montage.sfreq)
    meter.add(recording.read(montage.picks, first, first + int(seconds * montage.sfreq)))
    return meter.typical_uv


def excerpt(recording: Recording, montage: Montage, signal: SignalConfig, span: tuple[float, float]) -> np.ndarray:
    """Return the conditioned signal `[channels, samples]` of a `span` in seconds, for a plot. Gaps are NaN."""
    n_times = max(1, round((span[1] - span[0]) * signal.sfreq))
    out = np.full((len(montage.names), n_times), np.nan, np.float32)
    for segment in recording.source.segments:
        start = max(segment.start_s, span[0] - _SETTLING_S)
        end = min(segment.start_s + segment.duration_s, span[1])
        if end > max(start, span[0]):
            stored = Segment(start, end - start, segment.offset_s + start - segment.start_s)
            samples = np.concatenate(list(conditioned_blocks(recording, montage, signal, stored)), axis=1)
            first = round((start - span[0]) * signal.sfreq)
            if first < 0:  # drop the samples that only let the filters settle
                samples = samples[:, -first:]
                first = 0
            out[:, first : first + samples.shape[1]] = samples[:, : out.shape[1] - first]
    return out
