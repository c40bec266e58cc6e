"""From a chunk of the device's samples to the model's channels, as `signal.conditioning` makes them.

A signal travels as two `[rows, samples]` tensors: its values, with 0 where it is lost, and where it is known.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ictal.core.errors import IctalError
from ictal.core.schema import SignalConfig
from ictal.data.montage import Montage
from ictal.deployment.stream.tensors import State, Tensor, joined, running_max, where
from ictal.signal import usable
from ictal.signal.conditioning import Conditioner, Filter
from ictal.signal.cutting import Cutter
from ictal.signal.grid import window_samples
from ictal.signal.usable import LossMarker

_CHUNK_S = 1.0


class Timing(NamedTuple):
    """How chunks and windows fit together. All but the first count the model's samples, or chunks."""

    chunk_in: int  # the device's samples
    chunk: int
    delay: int  # from the newest sample that has come to the newest that is conditioned
    chunks_per_step: int
    first_due: int  # the number of the chunk that completes the first window, from 1


def plan_timing(cutter: Cutter) -> Timing:
    """Chunks of about a second, a whole number of which make a step."""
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
    ahead_in = conditioner.marker.held + 1 + (resampler.reach // resampler.up + 1 if resampler else 0)
    delay = math.ceil(ahead_in * ratio)
    delay += -(n_times + delay) % chunk  # so that a window ends with the newest conditioned sample
    return Timing(int(chunk / ratio), chunk, delay, step // chunk, (n_times + delay) // chunk)


def _in_last(is_set: Tensor, n: int) -> Tensor:
    """How many of each place and the `n - 1` before it are set."""
    counts = is_set.as_float().cumsum()
    return counts - counts.later(n)


def _in_runs_of(is_set: Tensor, n: int) -> Tensor:
    """Which places lie in a run of at least `n`."""
    ends_one = (_in_last(is_set, n) >= n).as_float()
    from_here_on = ends_one.sum() - ends_one.cumsum() + ends_one
    return from_here_on - from_here_on.later(-n) > 0


def _last_place_of(is_set: Tensor, length: int, reach: int) -> Tensor:
    """For each place, the last one up to it that is set; 0 if none is within `reach`."""
    return running_max(is_set.as_float() * np.arange(length), reach)


def _without_losses(values: Tensor, is_there: Tensor, length: int, n_signals: int, marker: LossMarker) -> list[Tensor]:
    """`LossMarker`, on `[n_signals, length]` raw samples."""
    was_there = is_there.as_float().later(1) > 0
    last = values.later(1)
    repeats = is_there & was_there & values.equals(last)
    was_steady = (abs(last - values.later(2)) < abs(last) / 2) & (is_there.as_float().later(2) > 0)
    is_zero = is_there & (abs(values) < usable.NEAR_ZERO_UV)
    falls = is_zero & was_steady & (abs(last) > usable.FALL_UV)

    starts_zeros = falls & (repeats.as_float().later(-1) > 0)
    holds_zero = starts_zeros.as_float().at(_last_place_of(~repeats, length, marker.held)) > 0
    is_lost = _in_runs_of(repeats, marker.held) | holds_zero
    is_lost = is_lost | (_in_last(repeats, marker.second) >= usable.STUCK_SHARE * marker.second)
    if n_signals >= usable.LEAST_FOR_ALL:
        is_lost = is_lost | _in_runs_of(repeats.all(axis=0), marker.all_held)
        is_lost = is_lost | (is_zero.all(axis=0) & falls.any(axis=0))

    sources = _last_place_of(is_there, length, marker.blip)  # a few NaN take the value before them
    is_known = ((is_there & ~is_lost).as_float().at(sources) > 0) & (np.arange(length) - sources <= marker.blip)
    return [where(is_known, values.at(sources), 0), is_known]


def _derivation(montage: Montage) -> np.ndarray:
    """`[channels that are found, picks]`: the sign of each signal in each."""
    rows = []
    for terms in filter(None, montage.terms):
        rows.append(np.zeros(len(montage.picks)))
        for signal, sign in terms:
            rows[-1][montage.picks.index(signal)] += sign
    return np.array(rows)


def _resampling(conditioner: Conditioner, timing: Timing) -> tuple[np.ndarray, np.ndarray, int]:
    """For the first chunk: each input's weight in each output, whether it counts there, and the first input's place."""
    outputs = np.arange(timing.chunk) - timing.delay
    resampler = conditioner.resampler
    if resampler is None:
        return np.eye(timing.chunk), np.eye(timing.chunk), -timing.delay
    lasts, phases = np.divmod(outputs * resampler.down + resampler.reach, resampler.up)
    first = int(lasts[0]) + 1 - resampler.width
    weights = np.zeros((lasts[-1] + 1 - first, timing.chunk))
    counts = np.zeros_like(weights)
    for output, (last, phase) in enumerate(zip(lasts - first, phases, strict=True)):
        weights[last + 1 - resampler.width : last + 1, output] = resampler.phases[phase]
        counts[last + 1 - resampler.width : last + 1, output] = 1
    return weights, counts, first


def _filtered(
    values: Tensor, is_known: Tensor, shape: tuple[int, int], n_before: Tensor, signal: SignalConfig, state: State
) -> Tensor:
    """`Filter`, as matrices for one chunk. The stream began `n_before` samples into this one, if that is 0 or more."""
    from scipy.signal import sosfilt, sosfilt_zi

    n_chans, length = shape
    sos = Filter(signal).sos
    n_delays = 2 * len(sos)
    impulses = np.eye(length + n_delays)  # in each sample, then in each of the filter's delays
    delays = impulses[:, length:].reshape(-1, len(sos), 2).swapaxes(0, 1)
    responses, next_delays = sosfilt(sos, impulses[:, :length], zi=delays)
    next_delays = next_delays.swapaxes(0, 1).reshape(-1, n_delays)

    from_start = n_before.at_least(np.arange(length)).at_most(length - 1)
    values, is_known = values.take(from_start), is_known.as_float().take(from_start)
    before = state.read("last known", n_chans, 1)
    held = joined([before, values]).at(running_max(is_known * np.arange(1, length + 1), length))
    state.write("last known", where(n_before >= length, 0, held.part(-1)))
    at_rest = held.part(0, 1) @ sosfilt_zi(sos).reshape(1, -1)
    inputs = joined([held, where(n_before >= 0, at_rest, state.read("filter", n_chans, n_delays))])
    state.write("filter", inputs @ next_delays)
    return inputs @ responses * is_known


def newest_window(eeg: Tensor, age: Tensor, cutter: Cutter, timing: Timing, state: State) -> tuple[Tensor, Tensor]:
    """Take a chunk `[device's channels, samples]`, before which `age` have come. Gives `[found channels, n_times]`."""
    graph = eeg.graph
    montage = cutter.montage
    conditioner = Conditioner(montage, cutter.signal)
    weights, counts, first = _resampling(conditioner, timing)
    n_signals = len(montage.picks)
    n_past = conditioner.marker.n_past
    length = n_past - first + timing.chunk_in

    picked = eeg.apply("Gather", graph.integers(montage.picks), axis=0)
    is_new_there = abs(picked) <= usable.MOST_UV  # which NaN is not
    raw = joined([state.read("raw", n_signals, length - timing.chunk_in), where(is_new_there, picked, 0)])
    there = joined([state.read("raw is there", n_signals, length - timing.chunk_in), is_new_there.as_float()])
    state.write("raw", raw.part(timing.chunk_in))
    state.write("raw is there", there.part(timing.chunk_in))
    values, is_known = _without_losses(raw, there > 0, length, n_signals, conditioner.marker)

    # Before the stream's start, the resampler holds its first sample.
    start = n_past - first - age * timing.chunk_in
    needed = start.at_least(n_past + np.arange(len(weights)))
    derivation = _derivation(montage)
    values = derivation @ values.take(needed) @ weights
    is_known = np.abs(derivation) @ (~is_known).as_float().take(needed) @ counts < 0.5
    values = where(is_known, values, 0)
    shape = len(derivation), timing.chunk
    if conditioner.filter:
        values = _filtered(values, is_known, shape, timing.delay - age * timing.chunk, cutter.signal, state)

    window = joined([state.read("window", shape[0], cutter.n_times), values]).part(-cutter.n_times)
    known = joined([state.read("window is known", shape[0], cutter.n_times), is_known.as_float()]).part(-cutter.n_times)
    state.write("window", window)
    state.write("window is known", known)
    return window, known > 0
