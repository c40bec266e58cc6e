"""Cutting conditioned signal into windows, the same way for training, testing and live use."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ictal.base.errors import some
from ictal.config.schema import SignalConfig, WindowsConfig
from ictal.recordings.amplitude import ANY_EEG_UV, Range
from ictal.recordings.conditioning import conditioned_blocks, conditioned_length
from ictal.recordings.montage import Montage, find_montage
from ictal.recordings.problems import note
from ictal.recordings.recording import Recording
from ictal.windows.screened import Screened, Screener, fill_window

_LEAST_SHARE = 0.1  # of a window: a shorter stretch or tail is not worth one of its own


class Grid(NamedTuple):
    """A recording's windows. Those that are not `scored` are shifted extras, for training."""

    positions: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    scored: np.ndarray


def usable_channels(windows: np.ndarray) -> np.ndarray:
    """`[..., n_times]` to a mask `[...]`."""
    return windows.max(axis=-1) > windows.min(axis=-1)


class WindowBuffer:
    """Holds as much of a stream as the windows still to come need."""

    def __init__(self, n_chans: int, n_times: int) -> None:
        self.n_times = n_times
        self.origin = 0  # the place in the stream of the first sample that is held
        self.samples = np.empty((n_chans, 0), np.float32)

    @property
    def end(self) -> int:
        """How many samples have come so far."""
        return self.origin + self.samples.shape[1]

    def push(self, block: np.ndarray) -> None:
        self.samples = np.concatenate([self.samples, block], axis=1)

    def take(self, positions: np.ndarray, stops: np.ndarray, keep_from: int) -> np.ndarray:
        """`[len(positions), n_chans, n_times]`, not yet screened. Samples before `keep_from` are then forgotten."""
        windows = np.empty((len(positions), len(self.samples), self.n_times), np.float32)
        for window, first, stop in zip(windows, positions - self.origin, stops - self.origin, strict=True):
            window[:] = fill_window(self.samples[:, first:stop], self.n_times)
        spent = min(max(0, keep_from - self.origin), self.samples.shape[1])
        self.samples = self.samples[:, spent:]
        self.origin += spent
        return windows


def rebatch(arrays: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """The same rows in batches of `size`, so that block edges cannot change a batch's make-up."""
    waiting: np.ndarray | None = None
    for array in arrays:
        waiting = array if waiting is None else np.concatenate([waiting, array])
        whole = len(waiting) // size * size
        yield from (waiting[at : at + size] for at in range(0, whole, size))
        waiting = waiting[whole:]
    if waiting is not None and len(waiting):
        yield waiting


def window_samples(signal: SignalConfig, windows: WindowsConfig) -> tuple[int, int]:
    """A window's length, and the step between scored windows."""
    return round(windows.length_s * signal.sfreq), round((windows.step_s or windows.length_s) * signal.sfreq)


def closing_window(length: int, signal: SignalConfig, windows: WindowsConfig, is_only: bool = True) -> list[int]:
    """Where one more window starts, if the regular ones leave too much of a stretch of `length` samples unscored.

    The only stretch of a recording is scored however short it is.
    """
    n_times, step = window_samples(signal, windows)
    if length < n_times:
        least = 1 if is_only else _LEAST_SHARE * n_times
        return [0] if length >= least else []
    has_tail = windows.score_tail and (length - n_times) % step >= _LEAST_SHARE * n_times
    return [length - n_times] if has_tail else []


@dataclass(frozen=True, eq=False)
class Cutter:
    """The windows of one recording. A position counts conditioned samples, with the gaps closed up."""

    recording: Recording
    signal: SignalConfig
    windows: WindowsConfig
    expected_uv: Range = ANY_EEG_UV  # the typical amplitudes that pass without a warning
    baseline_bins: int = 0

    @cached_property
    def montage(self) -> Montage:
        return find_montage(self.recording, self.signal.channels, self.signal.min_channels)

    @property
    def n_times(self) -> int:
        return window_samples(self.signal, self.windows)[0]

    @cached_property
    def segment_lengths(self) -> list[int]:
        """Of each gapless stretch, in conditioned samples."""
        return [conditioned_length(s, self.montage, self.signal) for s in self.recording.source.segments]

    def _starts(self, length: int, shifts: int) -> tuple[np.ndarray, np.ndarray]:
        """Where a stretch's windows start, and which are scored."""
        step = window_samples(self.signal, self.windows)[1]
        numbers = np.arange(length * shifts // step + 1)
        numbers = numbers[numbers * step // shifts + self.n_times <= length]
        regular = numbers * step // shifts
        closing = np.array(closing_window(length, self.signal, self.windows, len(self.segment_lengths) == 1), int)
        starts = np.union1d(regular, closing)
        return starts, np.isin(starts, np.concatenate([regular[numbers % shifts == 0], closing]))

    def grid(self, shifts: int = 1) -> Grid:
        """With `shifts` windows per step, of which the first is scored."""
        sfreq = self.signal.sfreq
        parts = []
        offset = 0
        for segment, length in zip(self.recording.source.segments, self.segment_lengths, strict=True):
            starts, scored = self._starts(length, shifts)
            times = segment.start_s + starts / sfreq
            parts.append((starts + offset, times, times + min(length, self.n_times) / sfreq, scored))
            offset += length
        return Grid(*map(np.concatenate, zip(*parts, strict=True)))

    def stops(self, positions: np.ndarray) -> np.ndarray:
        """Where the windows at `positions` end: early, in a stretch that is shorter than they are."""
        edges = np.cumsum(self.segment_lengths)
        return np.minimum(positions + self.n_times, edges[np.searchsorted(edges, positions, side="right")])

    def blocks(self) -> Iterator[np.ndarray]:
        """All of its conditioned signal, as blocks `[channels, n]` with NaN for losses."""
        return conditioned_blocks(self.recording, self.montage, self.signal, self.expected_uv)

    def screener(self) -> Screener:
        """For one pass over the recording, or over a stream with its channels."""
        return Screener(self.montage, self.signal, window_samples(self.signal, self.windows)[1], self.baseline_bins)

    def note_noise(self, screener: Screener) -> None:
        if screener.was_noise.any():
            names = np.array(self.montage.names)[screener.was_noise]
            note(self.recording, f"far too noisy at times, as if loose, and left out there: {some(names)}")

    def _clock_times(self, positions: np.ndarray) -> np.ndarray:
        """In seconds, on the recording's clock."""
        firsts = np.cumsum([0, *self.segment_lengths[:-1]])
        numbers = np.searchsorted(firsts, positions, side="right") - 1
        segment_starts = np.array([segment.start_s for segment in self.recording.source.segments])
        return segment_starts[numbers] + (positions - firsts[numbers]) / self.signal.sfreq

    def screened(self, positions: np.ndarray, size: int = 16) -> Iterator[Screened]:
        """Stream the windows at rising `positions`, up to `size` at a time.

        A baseline comes from all scored windows before its own, so those are screened too, asked for or not.
        """
        grid = self.grid().positions
        cut = positions
        if self.baseline_bins and len(positions):
            cut = np.union1d(positions, grid[grid < positions[-1]])
        lengths = self.stops(cut) - cut
        starts = self._clock_times(cut)
        is_on_grid = np.isin(cut, grid)
        is_wanted = np.isin(cut, positions)
        screener = self.screener()
        done = 0
        for eeg in rebatch(self._windows(cut), size):
            own = slice(done, done + len(eeg))
            batch = screener(eeg, lengths[own], starts[own], is_on_grid[own])
            done += len(eeg)
            if is_wanted[own].all():
                yield batch
            elif is_wanted[own].any():
                yield Screened(*(part[is_wanted[own]] for part in batch))
        self.note_noise(screener)

    def batches(self, positions: np.ndarray, size: int = 16) -> Iterator[np.ndarray]:
        """The same windows alone, as `[size, n_chans, n_times]` microvolts."""
        return (batch.eeg for batch in replace(self, baseline_bins=0).screened(positions, size))

    def verdicts(self, positions: np.ndarray) -> list[int]:
        """The `Verdict` on each of them."""
        return [verdict for batch in replace(self, baseline_bins=0).screened(positions) for verdict in batch.verdicts]

    def _windows(self, positions: np.ndarray) -> Iterator[np.ndarray]:
        """Not yet screened, as many at a time as each block completes."""
        if not len(positions):
            return
        buffer = WindowBuffer(len(self.montage.names), self.n_times)
        stops = self.stops(positions)
        done = 0
        for block in self.blocks():
            buffer.push(block)
            ready = int(np.searchsorted(stops, buffer.end, side="right"))
            upcoming = positions[ready] if ready < len(positions) else buffer.end
            yield buffer.take(positions[done:ready], stops[done:ready], int(upcoming))
            done = ready
