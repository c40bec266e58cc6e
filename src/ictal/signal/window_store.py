"""What the cache keeps of each window: images and baselines."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import torch

from ictal.core.files import digest
from ictal.core.forks import AtHome
from ictal.core.schema import Config, Marker
from ictal.signal.cache import Cache, Job, Piece
from ictal.signal.cutting import Cutter, Timeline
from ictal.signal.labelled import Windows
from ictal.signal.signal_store import SignalStore
from ictal.signal.windower import Windower
from ictal.transforms.planes import Planes, choose_engine, windows_per_batch

BASELINE, SPECTRUM = 0, 1
_BATCH = 16
_LARGEST = float(np.finfo(np.float16).max)


def baselines_shape(timeline: Timeline) -> tuple[int, int, int, int]:
    return len(timeline.starts), timeline.n_chans, 2, timeline.cutters[0].baseline_bins


def _computed(timeline: Timeline, signals: SignalStore) -> Iterator[np.ndarray]:
    first = timeline.cutters[0]
    windower = Windower(first.signal, first.windows, first.baseline_bins)
    for batch in windower.screened(signals.cuts(timeline, _BATCH)):
        both = np.zeros((len(batch.starts), timeline.n_chans, 2, first.baseline_bins), np.float16)
        both[:, : len(batch.names), BASELINE] = batch.baselines.clip(max=_LARGEST)
        both[:, : len(batch.names), SPECTRUM] = batch.spectra.clip(max=_LARGEST)
        yield both


def baseline_job(cache: Cache, timeline: Timeline, signals: SignalStore) -> Job:
    """For each scored window: its baseline, then the spectrum of its first step. No file is read again for it."""
    first = timeline.cutters[0]
    key = digest(first.n_times, first.windows.memory)
    for number, cutter in zip(timeline.numbers, timeline.cutters, strict=True):
        key = digest(key, signals.pieces[number].path.name, cutter.offset_s, cutter.grid().positions)
    return cache.piece("baselines", first, key, baselines_shape(timeline), "f2"), partial(_computed, timeline, signals)


class BaselineStore:
    """`pieces` has one for each timeline. A row's baseline is that of the last scored window at or before it."""

    def __init__(self, windows: Windows, pieces: Mapping[int, Piece]) -> None:
        self.pieces = dict(pieces)
        self.n_chans = max(piece.shape[1] for piece in pieces.values())
        self.n_bins = windows.cutters[0].baseline_bins
        # Of each row of the window table.
        self.timeline = windows.timeline_of[windows.table["recording"].to_numpy()]
        self.place = np.zeros(len(self.timeline), np.int64)  # in its timeline's piece
        for timeline, rows in windows.by_timeline(np.arange(len(self.timeline))):
            self.place[rows] = np.searchsorted(timeline.starts, windows.timeline_starts[rows] + 1e-6) - 1

    def read(self, rows: np.ndarray, part: int = BASELINE) -> np.ndarray:
        """`[len(rows), channels, bins]`."""
        out = np.zeros((len(rows), self.n_chans, self.n_bins), np.float32)
        for number in np.unique(self.timeline[rows]):
            is_here = self.timeline[rows] == number
            piece = self.pieces[number]
            out[is_here, : piece.shape[1]] = piece.open()[self.place[rows[is_here]], :, part]
        return out


def recording_positions(windows: Windows) -> dict[int, np.ndarray]:
    """The window positions of each recording that has any."""
    positions = windows.table["position"].to_numpy()
    return {number: positions[rows] for number, rows in windows.by_recording(np.arange(len(positions)))}


def windows_key(cache: Cache, cutter: Cutter, positions: np.ndarray) -> str:
    """Of a recording's windows, whose last may run on into the next file."""
    if cutter.following:
        return digest(cutter.n_times, positions, cache.content(cutter.following.recording))
    return digest(cutter.n_times, positions)


class WindowStore:
    """Pieces of `[windows, channels, ...]`, one per recording. Small enough to hand to worker processes."""

    def __init__(self, windows: Windows, pieces: Mapping[int, Piece]) -> None:
        self.pieces = dict(pieces)
        self.recording = windows.table["recording"].to_numpy()
        self.first_row = np.searchsorted(self.recording, np.arange(len(windows.cutters)))
        self.row_shape = max(piece.shape[1:] for piece in pieces.values())

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """`[len(rows), channels, ...]`. Channels that a recording lacks hold zeros."""
        numbers = self.recording[rows]
        out = np.zeros((len(rows), *self.row_shape), np.float32)
        for number in np.unique(numbers):
            is_here = numbers == number
            piece = self.pieces[number]
            out[is_here, : piece.shape[1]] = piece.open()[rows[is_here] - self.first_row[number]]
        return out


def image_jobs(config: Config, windows: Windows, cache: Cache, device_name: str) -> dict[int, Job]:
    """By recording, a piece of `[windows, channels, planes, freqs, frames]`. Its makers take turns on the device."""
    device = torch.device(device_name)
    planes = Planes(config, choose_engine(config.transform, device)).to(device)

    @AtHome
    @torch.no_grad()
    def transform(eeg: np.ndarray) -> np.ndarray:
        return planes(torch.from_numpy(eeg).to(device)).cpu().numpy()

    def compute(cutter: Cutter, positions: np.ndarray) -> Iterator[np.ndarray]:
        size = windows_per_batch(config, len(cutter.montage.names), device)
        return map(transform, cutter.batches(positions, size))

    settings = config.by_dotted_key(only=Marker.IMAGES)
    jobs: dict[int, Job] = {}
    for number, positions in recording_positions(windows).items():
        if not windows.external[number]:
            cutter = windows.cutters[number]
            shape = (len(positions), len(cutter.montage.names), *planes.shape)
            piece = cache.piece("images", cutter, [settings, windows_key(cache, cutter, positions)], shape, "f2")
            jobs[number] = piece, partial(compute, cutter, positions)
    return jobs
