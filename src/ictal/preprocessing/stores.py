"""What the cache holds, and how it is read back: conditioned signals, and arrays with a row for each window."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ictal.preprocessing.cache import Cache, CachedArray, Job
from ictal.preprocessing.timeline import Timeline, WindowCutter
from ictal.preprocessing.windower import RawWindows, Windower, fill_window, min_usable_channels, screen_windows
from ictal.preprocessing.windows import Windows
from ictal.utils.files import hash_values, read_json, write_json

BLOCK = 128  # samples that share one level
LEVEL_UNIT_UV = 64.0
BASELINE, SPECTRUM = 0, 1  # the two arrays that a baselines' piece holds for each window and channel
_FLOAT16_MAX = float(np.finfo(np.float16).max)
# Looking a half-precision number up by its bits is twice as fast as NumPy's conversion.
_FLOAT16_VALUES = np.arange(2**16, dtype=np.uint16).view(np.float16).astype(np.float32)
_BATCH_SIZE = 32


def findings_path(cache: Cache, cutter: WindowCutter) -> Path:
    """Return the JSON file for what reading a recording showed: its `typical_uv` amplitude, and its `problems`."""
    return cache.piece("findings", cutter, None, (), "f8").path.with_suffix(".json")


def problems_found(cache: Cache, cutter: WindowCutter) -> list[str]:
    """Return the faults that were found in a recording's signal when it was cached."""
    path = findings_path(cache, cutter)
    return read_json(path)["problems"] if path.exists() else []


def signals_shape(cutter: WindowCutter) -> tuple[int, int, int]:
    """Return the shape of a recording's cached signal: `[blocks, channels, a level and its samples]`."""
    n_blocks = math.ceil(sum(cutter.segment_lengths) / BLOCK)
    return n_blocks, len(cutter.montage.names), 1 + BLOCK


def _whole_blocks(signal: Iterable[np.ndarray], n_chans: int) -> Iterator[np.ndarray]:
    """Regroup parts `[channels, n]` of a signal as `[blocks, channels, BLOCK]`. The last block is padded with zeros."""
    rest = np.empty((n_chans, 0), np.float32)
    for part in signal:
        samples = np.concatenate([rest, part], axis=1)
        n_blocks = samples.shape[1] // BLOCK
        rest = samples[:, n_blocks * BLOCK :]
        yield samples[:, : n_blocks * BLOCK].reshape(n_chans, n_blocks, BLOCK).swapaxes(0, 1)
    if rest.size:
        yield np.pad(rest, ((0, 0), (0, BLOCK - rest.shape[1])))[None]


def _encode_signal(cache: Cache, cutter: WindowCutter) -> Iterator[np.ndarray]:
    """Yield blocks of a level, then samples less that level: an amplifier's offset would use up half precision."""
    watch = cutter.watch()
    for blocks in _whole_blocks(cutter.blocks(watch), len(cutter.montage.names)):
        first_not_lost = np.isfinite(blocks).argmax(axis=2, keepdims=True)
        levels = np.nan_to_num(np.take_along_axis(blocks, first_not_lost, axis=2)) / LEVEL_UNIT_UV
        encoded = np.empty((*blocks.shape[:2], 1 + BLOCK), np.float16)
        encoded[..., :1] = levels.clip(-_FLOAT16_MAX, _FLOAT16_MAX)
        blocks -= encoded[..., :1].astype(np.float32) * LEVEL_UNIT_UV
        encoded[..., 1:] = blocks.clip(-_FLOAT16_MAX, _FLOAT16_MAX, out=blocks)
        yield encoded
    write_json(findings_path(cache, cutter), {"typical_uv": watch.meter.typical_uv, "problems": watch.problems()})


def _decode_signal(piece: CachedArray, first: int, stop: int) -> np.ndarray:
    """Return the samples from `first` up to `stop`, as `[channels, samples]` microvolts."""
    first_block, skipped = divmod(first, BLOCK)
    blocks = piece.read(first_block, math.ceil(stop / BLOCK)).swapaxes(0, 1)
    samples = _FLOAT16_VALUES.take(blocks[..., 1:].view(np.uint16), mode="wrap")
    samples += blocks[..., :1].astype(np.float32) * LEVEL_UNIT_UV
    return samples.reshape(piece.shape[1], -1)[:, skipped : skipped + stop - first]


def signal_job(cache: Cache, cutter: WindowCutter) -> Job:
    """Return the job that caches a recording's conditioned signal."""
    return cache.piece("signals", cutter, None, signals_shape(cutter), "f2"), partial(_encode_signal, cache, cutter)


def baselines_shape(timeline: Timeline) -> tuple[int, int, int, int]:
    """Return the shape of a timeline's cached baselines: `[scored windows, channels, 2, bins]`."""
    return len(timeline.starts), timeline.n_chans, 2, timeline.cutters[0].baseline_bins


class SignalStore:
    """Cuts windows from the cached signals, on the CPU. `pieces` has one piece for each recording's number."""

    def __init__(self, windows: Windows, pieces: Mapping[int, CachedArray]) -> None:
        cutters = windows.cutters
        self.pieces = dict(pieces)
        self.n_times = cutters[0].n_times
        self.sfreq = cutters[0].signal.sfreq
        self.n_chans = max(piece.shape[1] for piece in pieces.values())

        # One value for each recording.
        self.length = np.array([sum(cutter.segment_lengths) for cutter in cutters])
        self.least_channels = np.array([min_usable_channels(cutter.montage, cutter.signal) for cutter in cutters])
        numbers = {cutter: number for number, cutter in enumerate(cutters)}
        self.following = [numbers[cutter.following] if cutter.following else None for cutter in cutters]

        # One value for each row of the window table.
        self.recording = windows.table["recording"].to_numpy()
        self.position = windows.table["position"].to_numpy()
        by_recording = windows.by_recording(np.arange(len(self.position)))
        self.stop = np.concatenate([cutters[number].stops(self.position[rows]) for number, rows in by_recording])

    def _samples(self, number: int, first: int, stop: int) -> np.ndarray:
        """Read `[channels, samples]` of a recording. Past its end, they come from the files into which it runs on."""
        length = int(self.length[number])
        samples = _decode_signal(self.pieces[number], min(first, length), min(stop, length))
        following = self.following[number]
        if stop <= length or following is None:
            return samples
        return np.concatenate([samples, self._samples(following, max(0, first - length), stop - length)], axis=1)

    def _cut(self, number: int, positions: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Cut `[windows, channels, n_times]` from a recording. Neighbours overlap, so they are read together."""
        if stops[-1] - positions[0] > len(positions) * self.n_times:  # these do not
            spans = zip(positions.tolist(), stops.tolist(), strict=True)
            return np.array([fill_window(self._samples(number, *span), self.n_times) for span in spans])
        origin = int(positions[0])
        samples = self._samples(number, origin, int(stops[-1]))
        spans = zip(positions - origin, stops - origin, strict=True)
        return np.array([fill_window(samples[:, first:stop], self.n_times) for first, stop in spans])

    def screen(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cut and screen a few rising `rows` of one recording.

        Returns:
            The mended microvolts `[rows, channels, n_times]`, each window's status `[rows]`, and each channel's
            status `[rows, channels]`.
        """
        number = self.recording[rows[0]]
        positions = self.position[rows]
        stops = self.stop[rows]
        eeg = self._cut(number, positions, stops)
        return eeg, *screen_windows(eeg, stops - positions, self.sfreq, self.least_channels[number])

    def channel_statuses_job(self, cache: Cache, cutter: WindowCutter, rows: np.ndarray) -> Job:
        """Return the job that caches each channel's status in a recording's `rows`, so that no batch is screened."""

        def compute() -> Iterator[np.ndarray]:
            for first in range(0, len(rows), _BATCH_SIZE):
                _, _, channel_statuses = self.screen(rows[first : first + _BATCH_SIZE])
                yield channel_statuses

        following = self.following[self.recording[rows[0]]]
        following_name = None if following is None else self.pieces[following].path.name
        key = hash_values(self.n_times, self.position[rows], self.stop[rows], following_name)
        return cache.piece("fates", cutter, key, (len(rows), len(cutter.montage.names)), "i1"), compute

    def _scored_windows(self, timeline: Timeline) -> Iterator[RawWindows]:
        for number, cutter in zip(timeline.numbers, timeline.cutters, strict=True):
            grid = cutter.grid()
            stops = cutter.stops(grid.positions)
            for first in range(0, len(stops), _BATCH_SIZE):
                batch = slice(first, first + _BATCH_SIZE)
                positions = grid.positions[batch]
                eeg = self._cut(number, positions, stops[batch])
                yield RawWindows(eeg, stops[batch] - positions, cutter.offset_s + grid.starts[batch], cutter.montage)

    def baselines_job(self, cache: Cache, timeline: Timeline) -> Job:
        """Return the job that caches each scored window's baseline spectrum, and the spectrum of its first step."""
        first = timeline.cutters[0]

        def compute() -> Iterator[np.ndarray]:
            windower = Windower(first.signal, first.windows, first.baseline_bins)
            for batch in windower.screened(self._scored_windows(timeline)):
                spectra = np.zeros((len(batch.starts), timeline.n_chans, 2, first.baseline_bins), np.float16)
                spectra[:, : len(batch.names), BASELINE] = batch.baselines.clip(max=_FLOAT16_MAX)
                spectra[:, : len(batch.names), SPECTRUM] = batch.spectra.clip(max=_FLOAT16_MAX)
                yield spectra

        key = hash_values(first.n_times, first.windows.memory)
        for number, cutter in zip(timeline.numbers, timeline.cutters, strict=True):
            key = hash_values(key, self.pieces[number].path.name, cutter.offset_s, cutter.grid().positions)
        return cache.piece("baselines", first, key, baselines_shape(timeline), "f2"), compute


def recording_positions(windows: Windows) -> dict[int, np.ndarray]:
    """Return the positions of the windows, in samples, by the number of each recording that has any."""
    positions = windows.table["position"].to_numpy()
    return {number: positions[rows] for number, rows in windows.by_recording(np.arange(len(positions)))}


def windows_key(cache: Cache, cutter: WindowCutter, positions: np.ndarray) -> str:
    """Return a hash of a recording's windows, of which the last may run on into the next file."""
    if cutter.following:
        return hash_values(cutter.n_times, positions, cache.content(cutter.following.recording))
    return hash_values(cutter.n_times, positions)


@dataclass
class WindowStore:
    """Cached images, features or baselines, as pieces of `[windows, channels, ...]`. It can go to worker processes."""

    pieces: dict[int, CachedArray]
    piece_of: np.ndarray  # for each row of the window table: the number of its piece
    place_of: np.ndarray  # and its place in that piece

    @classmethod
    def by_recording(cls, windows: Windows, pieces: dict[int, CachedArray]) -> "WindowStore":
        """Index pieces that each hold all rows of one recording."""
        recordings = windows.table["recording"].to_numpy()
        return cls(pieces, recordings, np.arange(len(recordings)) - np.searchsorted(recordings, recordings))

    @classmethod
    def by_timeline(cls, windows: Windows, pieces: dict[int, CachedArray]) -> "WindowStore":
        """Index pieces that each hold a timeline's scored windows. A row gets the last of those at or before it."""
        places = np.zeros(len(windows.table), np.int64)
        for timeline, rows in windows.by_timeline(np.arange(len(places))):
            places[rows] = np.searchsorted(timeline.starts, windows.timeline_starts[rows] + 1e-6) - 1
        return cls(pieces, windows.timeline_of[windows.table["recording"].to_numpy()], places)

    def __post_init__(self) -> None:
        self.row_shape = max(piece.shape[1:] for piece in self.pieces.values())

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """Read `[rows, channels, ...]` in single precision. Channels that a recording lacks hold zeros."""
        numbers = self.piece_of[rows]
        values = np.zeros((len(rows), *self.row_shape), np.float32)
        for number in np.unique(numbers):
            is_here = numbers == number
            piece = self.pieces[number]
            values[is_here, : piece.shape[1]] = piece.open()[self.place_of[rows[is_here]]]
        return values
