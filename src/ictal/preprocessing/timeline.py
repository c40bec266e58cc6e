"""Where a recording's windows lie, and the timelines along which a patient's files are scored.

A timeline is a run of recordings that continue one another, so that baseline spectra and smoothing carry over from
file to file. Positions follow from the headers alone; samples are read only when windows are asked for, and are then
cut by a `Windower`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ictal.config.schema import SignalConfig, WindowsConfig
from ictal.data.chronology import find_timelines
from ictal.data.montage import Montage, require_montage
from ictal.data.problems import add_problems
from ictal.data.recording import Recording
from ictal.data.units import ANY_EEG_UV, AmplitudeRange
from ictal.preprocessing.conditioning import conditioned_blocks, conditioned_length, raw_blocks
from ictal.preprocessing.quality import QualityMonitor
from ictal.preprocessing.window_grid import closing_position, regular_positions, window_samples
from ictal.preprocessing.windower import Input, ScreenedWindows, Stretch, TimelineEnd, Windower


class WindowGrid(NamedTuple):
    """The windows that start in a recording. Those that are not `scored` are shifted extras, for training."""

    positions: np.ndarray  # in its conditioned samples, with the gaps closed up
    starts: np.ndarray  # seconds from its start
    ends: np.ndarray  # past its own end, where a window runs on into the next file
    scored: np.ndarray


def usable_channels(windows: np.ndarray) -> np.ndarray:
    """Tell which channels are not flat: `[..., n_times]` to a mask `[...]`."""
    return windows.max(axis=-1) > windows.min(axis=-1)


@dataclass(eq=False)
class WindowCutter:
    """Cuts one recording into a model's windows. `make_timelines` gives it its place on a timeline."""

    recording: Recording
    signal: SignalConfig
    windows: WindowsConfig
    expected_uv: AmplitudeRange = ANY_EEG_UV  # the typical amplitudes that pass without a warning
    baseline_bins: int = 0
    offset_s: float = 0.0  # of its start, on its timeline
    is_only_file: bool = True
    # Where files touch and have the same signals, one stretch runs through them.
    before_s: float = 0.0  # of that stretch, in earlier files
    after_s: float = 0.0  # and in later ones
    following: "WindowCutter | None" = None  # the file into which it runs on

    @cached_property
    def montage(self) -> Montage:
        return require_montage(self.recording, self.signal.channels, self.signal.min_channels)

    @property
    def n_times(self) -> int:
        return window_samples(self.signal, self.windows)[0]

    @cached_property
    def segment_lengths(self) -> list[int]:
        """Return the length of each gapless segment, in samples at the model's rate."""
        segments = self.recording.source.segments
        return [conditioned_length(segment.duration_s, self.montage, self.signal) for segment in segments]

    def _segment_grid(self, number: int, shifts: int) -> WindowGrid:
        """Return the windows of one gapless segment, with positions counted from its start."""
        segments = self.recording.source.segments
        segment = segments[number]
        sfreq = self.signal.sfreq
        before_s = self.before_s if number == 0 else 0.0
        after_s = self.after_s if number == len(segments) - 1 else 0.0
        stretch_s = before_s + segment.duration_s + after_s
        length = conditioned_length(stretch_s, self.montage, self.signal)
        first = math.ceil(before_s * sfreq - 1e-3)
        stop = math.ceil((stretch_s - after_s) * sfreq - 1e-3) if after_s else length

        n_times, step = window_samples(self.signal, self.windows)
        closing = closing_position(length, self.signal, self.windows, self.is_only_file and len(segments) == 1)
        closing = closing[(closing >= first) & (closing < stop)]
        positions = np.union1d(regular_positions(first, min(stop, length - n_times + 1), step, shifts), closing)
        scored = (positions % step == 0) | np.isin(positions, closing)
        starts = segment.start_s + np.maximum(0, positions / sfreq - before_s)
        return WindowGrid(positions - first, starts, starts + min(length, n_times) / sfreq, scored)

    def grid(self, shifts: int = 1) -> WindowGrid:
        """Return where the recording's windows lie, with `shifts` windows per step, of which the first is scored."""
        parts = []
        for number, offset in enumerate(np.cumsum([0, *self.segment_lengths[:-1]])):
            part = self._segment_grid(number, shifts)
            parts.append(part._replace(positions=part.positions + offset))
        return WindowGrid(*map(np.concatenate, zip(*parts, strict=True)))

    def stops(self, positions: np.ndarray) -> np.ndarray:
        """Return the sample at which each window at `positions` ends, which is early in a segment that is too short."""
        edges = np.cumsum(self.segment_lengths)
        edges[-1] += conditioned_length(self.after_s, self.montage, self.signal)
        return np.minimum(positions + self.n_times, edges[np.searchsorted(edges[:-1], positions, side="right")])

    def watch(self) -> QualityMonitor:
        """Return a monitor of signal quality for one pass over the recording, or over a stream with its channels."""
        return QualityMonitor(self.recording, self.montage, self.signal.sfreq, self.expected_uv)

    def inputs(self) -> Iterator[Input]:
        """Yield the recording's raw samples for a `Windower`, with a `Stretch` wherever the signal starts anew."""
        for number, segment in enumerate(self.recording.source.segments):
            if number or not self.before_s:
                yield Stretch(self.offset_s + segment.start_s, self.montage)
            yield from raw_blocks(self.recording, self.montage, self.signal, segment)

    def blocks(self, watch: QualityMonitor | None = None) -> Iterator[np.ndarray]:
        """Yield the recording's resampled and filtered signal in blocks `[channels, n]`, with NaN for lost samples."""
        for segment in self.recording.source.segments:
            yield from conditioned_blocks(self.recording, self.montage, self.signal, segment, watch)

    def _inputs_of_own_windows(self) -> Iterator[Input]:
        """Yield `inputs` as if the recording stood alone, then a window's length of any files that it runs into."""
        yield from replace(self, offset_s=0.0, before_s=0.0).inputs()
        cutter, missing_s = self.following, self.windows.length_s
        while cutter and missing_s > 0:
            segment = cutter.recording.source.segments[0]
            wanted = segment._replace(duration_s=min(segment.duration_s, missing_s))
            yield from raw_blocks(cutter.recording, cutter.montage, self.signal, wanted)
            missing_s -= segment.duration_s
            cutter = cutter.following if len(cutter.segment_lengths) == 1 else None
        yield TimelineEnd(math.inf)

    def screened(self, positions: np.ndarray, size: int = 16) -> Iterator[ScreenedWindows]:
        """Yield the screened windows at rising `positions`, up to `size` at a time, without baseline spectra."""
        if not len(positions):
            return
        firsts = np.cumsum([0, *self.segment_lengths[:-1]])
        numbers = np.searchsorted(firsts, positions, side="right") - 1
        segment_starts = np.array([segment.start_s for segment in self.recording.source.segments])
        starts = segment_starts[numbers] + (positions - firsts[numbers]) / self.signal.sfreq
        watch = self.watch()
        yield from Windower(self.signal, self.windows, 0, size, only=starts)(self._inputs_of_own_windows(), watch)
        add_problems(watch.recording, *watch.problems())

    def batches(self, positions: np.ndarray, size: int = 16) -> Iterator[np.ndarray]:
        """Yield only the signal of those windows, as `[size, n_chans, n_times]` microvolts."""
        return (batch.eeg for batch in self.screened(positions, size))

    def statuses(self, positions: np.ndarray) -> list[int]:
        """Return the `WindowStatus` of each window at `positions`."""
        return [status for batch in self.screened(positions) for status in batch.statuses]


@dataclass
class Timeline:
    """Recordings that continue one another, in order. Its clock starts with the first."""

    numbers: list[int]  # their places among all recordings
    cutters: list[WindowCutter]

    @property
    def end_s(self) -> float:
        return self.cutters[-1].offset_s + self.cutters[-1].recording.duration_s

    @property
    def spans(self) -> np.ndarray:
        """Return each recording's start and end on the timeline, as `[recordings, 2]` seconds."""
        return np.array([(cutter.offset_s, cutter.offset_s + cutter.recording.duration_s) for cutter in self.cutters])

    @cached_property
    def starts(self) -> np.ndarray:
        """Return the start of every scored window, in seconds on the timeline."""
        return np.concatenate([cutter.offset_s + cutter.grid().starts for cutter in self.cutters])

    @property
    def n_chans(self) -> int:
        """Return the largest number of channels that any of the recordings has."""
        return max(len(cutter.montage.names) for cutter in self.cutters)

    def _screened_at(self, starts: np.ndarray, size: int) -> Iterator[ScreenedWindows]:
        first = self.cutters[0]
        windower = Windower(first.signal, first.windows, first.baseline_bins, size, only=starts)
        for cutter in self.cutters:
            is_needed = cutter.before_s or cutter.after_s or starts[0] < cutter.offset_s + cutter.recording.duration_s
            if is_needed and cutter.offset_s <= starts[-1] + first.windows.length_s:
                watch = cutter.watch()
                yield from windower(cutter.inputs(), watch)
                add_problems(watch.recording, *watch.problems())
        yield from windower([TimelineEnd(self.end_s)])

    def screened(self, starts: np.ndarray, size: int) -> Iterator[ScreenedWindows]:
        """Read the scored windows that begin at the rising times `starts` from the files, up to `size` at a time.

        A window's baseline spectrum comes from all scored windows before it, so those are screened too.
        """
        if not self.cutters[0].baseline_bins:
            yield from self._screened_at(starts, size)
            return
        places = np.searchsorted(self.starts, starts - 0.25 / self.cutters[0].signal.sfreq)
        is_wanted = np.isin(np.arange(places[-1] + 1), places)
        for batch in self._screened_at(self.starts[: len(is_wanted)], size):
            is_kept, is_wanted = np.split(is_wanted, [len(batch.starts)])
            if is_kept.any():
                yield batch if is_kept.all() else batch.picked(is_kept)


def _run_on(cutters: list[WindowCutter], gaps: list[float]) -> None:
    """Link the `cutters` whose files touch and have the same signals, so that windows run from one into the next."""
    for earlier, later, gap_s in zip(cutters, cutters[1:], gaps[1:], strict=False):
        if not gap_s and earlier.montage.same_signals(later.montage):
            segments = earlier.recording.source.segments
            earlier.following = later
            later.before_s = segments[-1].duration_s + (earlier.before_s if len(segments) == 1 else 0.0)
    for cutter in reversed(cutters):
        if cutter.following:
            segments = cutter.following.recording.source.segments
            cutter.after_s = segments[0].duration_s + (cutter.following.after_s if len(segments) == 1 else 0.0)


def make_timelines(cutters: Sequence[WindowCutter], each_alone: bool, first_number: int = 0) -> list[Timeline]:
    """Group `cutters` into timelines, and set each cutter's offset. Recordings are numbered from `first_number`."""
    timelines = []
    for members in find_timelines([cutter.recording for cutter in cutters], each_alone):
        in_order = [cutters[member.index] for member in members]
        reached_s = 0.0
        for cutter, member in zip(in_order, members, strict=True):
            cutter.offset_s = reached_s + member.gap_s
            cutter.is_only_file = len(in_order) == 1
            cutter.before_s = cutter.after_s = 0.0
            cutter.following = None
            reached_s = cutter.offset_s + cutter.recording.duration_s
        _run_on(in_order, [member.gap_s for member in members])
        timelines.append(Timeline([first_number + member.index for member in members], in_order))
    return timelines
