"""Preprocessing in the streaming graph: from a chunk of the device's samples to a window and its baseline spectra.

The stages mirror `preprocessing.conditioning` and `preprocessing.baseline`. A signal is passed on as two tensors
`[rows, samples]`: its values in µV, with 0 for a lost sample, and the mask `is_known`. Because each chunk has the same
length, resampling and filtering are products with constant matrices.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ictal.deployment.stream.tensors import GraphTensor, StateVector, concatenate, running_max, where
from ictal.preprocessing import baseline, quality
from ictal.preprocessing.baseline import EMPTY, BaselineTracker, RunningMedianRule
from ictal.preprocessing.conditioning import Conditioner, Resampler
from ictal.preprocessing.quality import LossMarker
from ictal.preprocessing.timeline import WindowCutter
from ictal.preprocessing.window_grid import window_samples
from ictal.utils.errors import IctalError

_CHUNK_S = 1.0


class ChunkTiming(NamedTuple):
    """How the device's chunks line up with the model's windows."""

    chunk_in: int  # samples in a chunk, at the device's rate
    chunk: int  # samples in a chunk, at the model's rate
    delay: int  # samples at the model's rate by which the conditioned signal lags the input
    chunks_per_step: int  # from one window to the next
    first_due: int  # the chunk that completes the first window, counted from 1


def plan_timing(cutter: WindowCutter) -> ChunkTiming:
    """Choose chunks of about a second, such that a whole number of chunks make one step from window to window."""
    conditioner = Conditioner(cutter.montage, cutter.signal)
    resampler = conditioner.resampler
    ratio = Fraction(resampler.up, resampler.down) if resampler else Fraction(1)
    n_times, step = window_samples(cutter.signal, cutter.windows)
    sizes = [size for size in range(1, step + 1) if step % size == 0 and (size / ratio).denominator == 1]
    if not sizes:
        raise IctalError(
            f"A step of the model, {step / cutter.signal.sfreq:g} s, is no whole number of samples at "
            f"{cutter.montage.sfreq:g} Hz, so no chunk fits it. Resample to a whole rate first, and give that."
        )
    chunk = min(sizes, key=lambda size: abs(np.log(size / cutter.signal.sfreq / _CHUNK_S)))
    lookahead_in = conditioner.marker.held_length + 1 + (resampler.reach // resampler.up + 1 if resampler else 0)
    delay = math.ceil(lookahead_in * ratio)
    delay += -(n_times + delay) % chunk  # so that a window ends with the newest conditioned sample
    return ChunkTiming(int(chunk / ratio), chunk, delay, step // chunk, (n_times + delay) // chunk)


def _count_in_last(is_set: GraphTensor, n: int) -> GraphTensor:
    """Count the set elements among each element and the `n - 1` before it in its row."""
    counts = is_set.as_float().cumsum()
    return counts - counts.shift(n)


def _in_runs_of(is_set: GraphTensor, n: int) -> GraphTensor:
    """Return which elements lie in a run of at least `n` set elements."""
    ends_run = (_count_in_last(is_set, n) >= n).as_float()
    n_ends_from_here = ends_run.sum() - ends_run.cumsum() + ends_run
    return n_ends_from_here - n_ends_from_here.shift(-n) > 0


def _last_index_of(is_set: GraphTensor, length: int, reach: int) -> GraphTensor:
    """Return, for each element, the index of the last set element up to it, or 0 if there is none within `reach`."""
    return running_max(is_set.as_float() * np.arange(length), reach)


def _without_losses(
    values: GraphTensor, is_present: GraphTensor, length: int, n_signals: int, marker: LossMarker
) -> list[GraphTensor]:
    """Apply the rules of `LossMarker` to raw samples `[n_signals, length]`. Returns the values and `is_known`."""
    was_present = is_present.as_float().shift(1) > 0
    last = values.shift(1)
    repeats = is_present & was_present & values.equals(last)
    was_steady = (abs(last - values.shift(2)) < abs(last) / 2) & (is_present.as_float().shift(2) > 0)
    is_zero = is_present & (abs(values) < quality.NEAR_ZERO_UV)
    falls = is_zero & was_steady & (abs(last) > quality.FALL_UV)

    starts_zeros = falls & (repeats.as_float().shift(-1) > 0)
    holds_zero = starts_zeros.as_float().take_along_axis(_last_index_of(~repeats, length, marker.held_length)) > 0
    is_lost = _in_runs_of(repeats, marker.held_length) | holds_zero
    is_lost = is_lost | (_count_in_last(repeats, marker.second) >= quality.STUCK_FRACTION * marker.second)
    if n_signals >= quality.MIN_SIGNALS_FOR_PACKET_LOSS:
        is_lost = is_lost | _in_runs_of(repeats.all(axis=0), marker.packet_length)
        is_lost = is_lost | (is_zero.all(axis=0) & falls.any(axis=0))

    sources = _last_index_of(is_present, length, marker.blip_length)  # a few NaN take the value before them
    source_is_known = (is_present & ~is_lost).as_float().take_along_axis(sources) > 0
    is_known = source_is_known & (np.arange(length) - sources <= marker.blip_length)
    return [where(is_known, values.take_along_axis(sources), 0), is_known]


def _resampling_matrices(resampler: Resampler | None, timing: ChunkTiming) -> tuple[np.ndarray, np.ndarray, int]:
    """Express the resampling of one chunk as a matrix product.

    Returns:
        The weights `[inputs, outputs]`; the mask, in the same shape, of the inputs that each output depends on; and the
        index of the first input, counted from the start of the chunk.
    """
    if resampler is None:
        return np.eye(timing.chunk), np.eye(timing.chunk), -timing.delay
    weights = resampler.weight_matrix(-timing.delay, timing.chunk)
    firsts, _ = resampler.first_input(np.arange(timing.chunk) - timing.delay)
    taps = np.arange(len(weights))[:, None] - (firsts - firsts[0])
    return weights, (taps >= 0) & (taps < resampler.width), int(firsts[0]) + resampler.origin


def _filtered(
    values: GraphTensor,
    is_known: GraphTensor,
    shape: tuple[int, int],
    n_before: GraphTensor,
    sos: np.ndarray,
    state: StateVector,
) -> GraphTensor:
    """Apply the sections `sos` of a `CausalFilter` to one chunk `[channels, samples]`, by matrix products.

    `n_before` is how many of the chunk's samples lie before the start of the stream, and is negative in later chunks.
    """
    from scipy.signal import sosfilt, sosfilt_zi

    n_chans, length = shape
    n_delays = 2 * len(sos)
    impulses = np.eye(length + n_delays)  # an impulse in each sample, then in each of the filter's delay elements
    delays = impulses[:, length:].reshape(-1, len(sos), 2).swapaxes(0, 1)
    responses, next_delays = sosfilt(sos, impulses[:, :length], zi=delays)
    next_delays = next_delays.swapaxes(0, 1).reshape(-1, n_delays)

    from_start = n_before.at_least(np.arange(length)).at_most(length - 1)
    values, is_known = values.take(from_start), is_known.as_float().take(from_start)
    before = state.read("last known", n_chans, 1)
    filled = concatenate([before, values]).take_along_axis(running_max(is_known * np.arange(1, length + 1), length))
    state.write("last known", where(n_before >= length, 0, filled.slice(-1)))
    at_rest = filled.slice(0, 1) @ sosfilt_zi(sos).reshape(1, -1)
    inputs = concatenate([filled, where(n_before >= 0, at_rest, state.read("filter", n_chans, n_delays))])
    state.write("filter", inputs @ next_delays)
    return inputs @ responses * is_known


def newest_window(
    eeg: GraphTensor, age: GraphTensor, cutter: WindowCutter, timing: ChunkTiming, state: StateVector
) -> tuple[GraphTensor, GraphTensor]:
    """Condition one chunk, append it to the signal in `state`, and return the newest window and its `is_known`.

    `eeg` is `[device's channels, timing.chunk_in]` in µV, and `age` is the number of chunks before it. The window is
    `[len(montage.found), n_times]`.
    """
    montage = cutter.montage
    conditioner = Conditioner(montage, cutter.signal)
    weights, depends_on, first = _resampling_matrices(conditioner.resampler, timing)
    n_signals = len(montage.picks)
    n_context = conditioner.marker.n_context
    n_history = n_context - first

    picked = eeg.apply("Gather", eeg.graph.integers(montage.picks), axis=0)
    is_new_present = abs(picked) <= quality.MAX_UV  # False for NaN too
    raw = state.extend("raw", where(is_new_present, picked, 0), n_signals, n_history)
    is_present = state.extend("raw is present", is_new_present.as_float(), n_signals, n_history) > 0
    values, is_known = _without_losses(raw, is_present, n_history + timing.chunk_in, n_signals, conditioner.marker)

    # Before the stream's start, the resampler holds its first sample.
    start = n_history - age * timing.chunk_in
    needed = start.at_least(n_context + np.arange(len(weights)))
    derivation = montage.apply(np.eye(n_signals))[np.isin(montage.names, montage.found)]  # [channels, signals]
    values = derivation @ values.take(needed) @ weights
    is_known = np.abs(derivation) @ (~is_known).as_float().take(needed) @ depends_on < 0.5
    values = where(is_known, values, 0)
    shape = len(derivation), timing.chunk
    if conditioner.filter:
        values = _filtered(values, is_known, shape, timing.delay - age * timing.chunk, conditioner.filter.sos, state)

    window = state.extend("window", values, shape[0], cutter.n_times)
    known = state.extend("window is known", is_known.as_float(), shape[0], cutter.n_times)
    return window.slice(-cutter.n_times), known.slice(-cutter.n_times) > 0


class GraphRunningMedians:
    """One step of `RunningMedians` in the graph, with its values kept in `state` under `name`.

    `usual`, `[n_series, width]`, and `is_known`, `[n_series, 1]`, describe the medians before this step. Call `add`
    once.
    """

    def __init__(self, rule: RunningMedianRule, n_series: int, width: int, name: str, state: StateVector) -> None:
        self.rule = rule
        self.name = name
        self.state = state
        self.n_series = n_series
        self.width = width
        self.values = state.read(f"{name} values", n_series, width, rule.capacity)  # the newest first
        self.n_missed = state.read(f"{name} missed", n_series, 1)
        is_forgotten = self.n_missed * rule.step_s > rule.patience.absent_s
        self.count = where(is_forgotten, 0, state.read(f"{name} count", n_series, 1))
        self.departed_s = where(is_forgotten, 0, state.read(f"{name} departed", n_series, 1))

        counts = self.count.reshape(n_series, 1, 1)
        lower_half = where(counts > np.arange(rule.capacity), self.values, EMPTY).smallest((rule.capacity + 1) // 2)
        middles = ((counts - 1).at_least(0) / 2).apply("Floor") + np.zeros((1, width, 1))
        self.is_known = self.count >= rule.min_values
        self.usual = where(self.is_known, lower_half.take_along_axis(middles).reshape(n_series, width), 0)

    def add(self, values: GraphTensor, is_usable: GraphTensor, is_raised: GraphTensor, is_lowered: GraphTensor) -> None:
        """Add `values`, `[n_series, width]`, as `RunningMedians.add` does. The masks are `[n_series, 1]`."""
        step_s = self.rule.step_s
        patience = self.rule.patience
        is_comparable = is_usable & self.is_known
        is_excluded = is_comparable & is_raised
        departed_s = where(is_excluded, self.departed_s + step_s, self.departed_s)
        if patience.lowered_s:
            is_lowered = is_comparable & is_lowered & ~is_raised
            departed_s = where(is_lowered, departed_s + self.rule.lowered_step_s, departed_s)
            is_excluded = is_excluded | is_lowered
        is_added = is_usable & ~is_excluded
        departed_s = where(is_added, (departed_s - step_s).at_least(0), departed_s)

        is_lasting = departed_s >= patience.raised_s
        shifted = concatenate([values.reshape(self.n_series, self.width, 1), self.values]).slice(0, self.rule.capacity)
        count = (self.count + is_added.as_float()).at_most(self.rule.capacity)
        write = self.state.write
        write(f"{self.name} values", where(is_added.reshape(self.n_series, 1, 1), shifted, self.values))
        write(f"{self.name} count", where(is_lasting, 0, count))
        write(f"{self.name} departed", where(is_lasting, 0, departed_s))
        write(f"{self.name} missed", where(is_usable, 0, self.n_missed + 1))


def _amplitude_spectra(first_step: GraphTensor, n_samples: int, tracker: BaselineTracker) -> GraphTensor:
    """Apply `amplitude_spectra` to `first_step`, `[channels, n_samples]`, and return `[channels, bins]`."""
    frame_length = round(tracker.sfreq)
    n_seconds = n_samples // frame_length
    if not n_seconds:
        return first_step.slice(0, 1) * np.zeros(tracker.bins)
    whole = first_step.slice(0, n_seconds * frame_length)
    frames = (whole - whole.mean()).reshape(-1, n_seconds, frame_length)
    parts = (frames @ baseline.spectrum_basis(frame_length, tracker.bins)).reshape(-1, 2 * n_seconds, tracker.bins)
    return ((parts * parts).sum(axis=1) / n_seconds).apply("Sqrt").reshape(-1, tracker.bins)


def follow_baseline(
    window: GraphTensor, is_known: GraphTensor, shape: tuple[int, int], tracker: BaselineTracker, state: StateVector
) -> GraphTensor:
    """Return the baselines `[channels, bins]` from before a screened `window`, and add its spectra to `state`.

    This mirrors `BaselineTracker.follow`. `tracker` supplies only the settings.
    """
    n_samples = min(shape[1], tracker.first_step.stop)
    medians = GraphRunningMedians(tracker.past, shape[0], tracker.bins, "baseline", state)
    spectra = _amplitude_spectra(window.slice(0, n_samples), n_samples, tracker)
    if not tracker.uses_bridged:
        spectra = where(is_known.slice(0, n_samples).all(), spectra, 0)

    is_usable = spectra.max() > 0
    is_comparable = is_usable & medians.is_known
    band = baseline.BAND_HZ
    ratios = ((spectra + baseline.TINY_UV) / (medians.usual + baseline.TINY_UV)).slice(band.start, band.stop)
    is_large = (ratios.mean() > baseline.RAISED_ON_AVERAGE) | (ratios.max() > baseline.RAISED_IN_ONE_BIN)
    n_raised = (is_comparable & is_large).as_float().sum(axis=0)
    are_all_raised = n_raised * baseline.ALL_RAISED_FROM_ONE_IN >= is_usable.as_float().sum(axis=0)
    medians.add(spectra, is_usable, is_large | are_all_raised, ratios.mean() < baseline.LOWERED_ON_AVERAGE)
    return medians.usual
