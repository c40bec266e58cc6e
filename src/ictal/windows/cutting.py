"""Cutting conditioned signal into windows, the same way for training, testing and live use."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ictal.config.schema import SignalConfig, WindowsConfig
from ictal.recordings.conditioning import conditioned_blocks, conditioned_length
from ictal.recordings.montage import Montage, find_montage
from ictal.recordings.recording import Recording


def blank_unusable(windows: np.ndarray) -> np.ndarray:
    """Zero each channel that holds NaN, in place. Every model leaves a flat channel out."""
    windows[np.isnan(windows).any(axis=-1)] = 0
    return windows


def usable_channels(windows: np.ndarray) -> np.ndarray:
    """`[..., n_times]` to a mask `[...]`."""
    return windows.max(axis=-1) > windows.min(axis=-1)


class WindowBuffer:
    """Holds as much of a stream as the windows still to come need."""

    def __init__(self, n_chans: int, n_times: int) -> None:
        self.n_times, self.origin = n_times, 0
        self.samples = np.empty((n_chans, 0), np.float32)

    @property
    def last_start(self) -> int:
        """The latest position at which a whole window is available."""
        return self.origin + self.samples.shape[1] - self.n_times

    def push(self, block: np.ndarray) -> None:
        self.samples = np.concatenate([self.samples, block], axis=1)

    def take(self, positions: np.ndarray, next_position: int) -> np.ndarray:
        """`[len(positions), n_chans, n_times]`. Samples before `next_position` are then forgotten."""
        windows = np.empty((len(positions), len(self.samples), self.n_times), np.float32)
        for window, at in zip(windows, positions - self.origin, strict=True):
            window[:] = self.samples[:, at : at + self.n_times]
        spent = min(next_position - self.origin, self.samples.shape[1])
        self.samples, self.origin = self.samples[:, spent:], self.origin + spent
        return blank_unusable(windows)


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


@dataclass(frozen=True, eq=False)
class Cutter:
    """The windows of one recording. A position counts conditioned samples, with the gaps closed up."""

    recording: Recording
    signal: SignalConfig
    windows: WindowsConfig

    @cached_property
    def montage(self) -> Montage:
        return find_montage(self.recording, self.signal.channels, self.signal.min_channels)

    @property
    def n_times(self) -> int:
        return window_samples(self.signal, self.windows)[0]

    @property
    def segment_lengths(self) -> list[int]:
        return [conditioned_length(s, self.montage, self.signal) for s in self.recording.source.segments]

    def grid(self, shifts: int = 1) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Positions, start times in seconds, and which windows are scored (every `shifts`-th)."""
        step = window_samples(self.signal, self.windows)[1]
        positions, times, scored, offset = [], [], [], 0
        for segment, length in zip(self.recording.source.segments, self.segment_lengths, strict=True):
            numbers = np.arange(length * shifts // step + 1)
            numbers = numbers[numbers * step // shifts + self.n_times <= length]
            starts = numbers * step // shifts
            positions.append(starts + offset)
            times.append(segment.start_s + starts / self.signal.sfreq)
            scored.append(numbers % shifts == 0)
            offset += length
        return np.concatenate(positions), np.concatenate(times), np.concatenate(scored)

    def blocks(self) -> Iterator[np.ndarray]:
        return conditioned_blocks(self.recording, self.montage, self.signal)

    def batches(self, positions: np.ndarray, size: int = 16) -> Iterator[np.ndarray]:
        """Stream the windows at rising `positions`, as `[size, n_chans, n_times]` microvolts."""
        return rebatch(self._windows(positions), size)

    def _windows(self, positions: np.ndarray) -> Iterator[np.ndarray]:
        buffer, done = WindowBuffer(len(self.montage.names), self.n_times), 0
        for block in self.blocks() if len(positions) else ():
            buffer.push(block)
            ready = int(np.searchsorted(positions, buffer.last_start, side="right"))
            upcoming = positions[ready] if ready < len(positions) else buffer.last_start + self.n_times
            yield buffer.take(positions[done:ready], int(upcoming))
            done = ready
