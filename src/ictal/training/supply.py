"""A network's inputs for any rows of the window table, cut on the device that trains.

Where the cached signals or images fit on that device they are put there once, and a batch is an index into them.
Where they do not, the same code takes them from the mapped files.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ictal.core.terminal import format_bytes
from ictal.signal.cache import Piece
from ictal.signal.preprocessor import Preprocessor
from ictal.signal.signal_store import BLOCK, LEVEL_UNIT_UV, SignalStore
from ictal.signal.usable import Fate, trends
from ictal.signal.window_store import BASELINE

CPU = torch.device("cpu")
_KEPT_FREE_SHARE = 0.25  # of a GPU's memory, for the network and its batches
_LEAST_KEPT_FREE = 4e9
_MOST_IN_MAIN_MEMORY = 2e9  # a cluster may allow a job far less than the machine has
_MOST_MAPPED = 2**14


def room_on(device: torch.device) -> float:
    """The bytes that signals may take there."""
    if device.type != "cuda":
        return _MOST_IN_MAIN_MEMORY
    free, total = torch.cuda.mem_get_info(device)
    free += torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return free - max(_LEAST_KEPT_FREE, _KEPT_FREE_SHARE * total)


def sent(values: np.ndarray, device: torch.device) -> Tensor:
    """On the device, without waiting for what it still has to do."""
    return torch.from_numpy(values).to(device, non_blocking=device.type == "cuda")


class _Shelf:
    """Pieces of `[rows, channels, ...]` in half precision, by number. Channels that one lacks hold `fill`."""

    def __init__(self, pieces: Mapping[int, Piece], fill: float = 0.0) -> None:
        self.pieces = pieces
        self.fill = fill
        self.row_shape = max(piece.shape[1:] for piece in pieces.values())
        self.maps: dict[int, np.ndarray] = {}
        self.load([], CPU)

    def __getstate__(self) -> dict[str, Any]:
        """A loader's worker maps the files for itself."""
        return vars(self) | {"maps": {}}

    def _mapped(self, number: int) -> np.ndarray:
        """Unlike NumPy's map, torch's keeps no file open, and a corpus has more files than a process may hold."""
        if number not in self.maps:
            if len(self.maps) >= _MOST_MAPPED:
                self.maps.clear()
            piece = self.pieces[number]
            content = torch.from_file(str(piece.path), size=piece.path.stat().st_size, dtype=torch.uint8).numpy()
            self.maps[number] = content[-piece.n_bytes :].view(piece.dtype).reshape(piece.shape)
        return self.maps[number]

    def load(self, numbers: Iterable[int], device: torch.device) -> None:
        """Hold these pieces on `device`, end to end, in place of any that were there."""
        self.first_row = np.full(max(self.pieces) + 1, -1)
        self.loaded = torch.empty(0)  # the room is needed
        wanted = [number for number in numbers if number in self.pieces]
        n_rows = sum(self.pieces[number].shape[0] for number in wanted)
        self.loaded = torch.full((n_rows, *self.row_shape), self.fill, dtype=torch.float16, device=device)
        row = 0
        for number in wanted:
            values = torch.from_numpy(self.pieces[number].open().copy())
            self.loaded[row : row + len(values), : values.shape[1]] = values
            self.first_row[number] = row
            row += len(values)

    def take(self, numbers: np.ndarray, firsts: np.ndarray, length: int, device: torch.device) -> Tensor:
        """`[n, length, channels, ...]`: so many rows from each first one on. Those past a piece's end mean nothing."""
        if (self.first_row[numbers] >= 0).all():
            rows = (self.first_row[numbers] + firsts)[:, None] + np.arange(length)
            rows = rows.clip(max=len(self.loaded) - 1).ravel()
            return self.loaded.index_select(0, sent(rows, device)).unflatten(0, (len(numbers), length))
        taken = np.full((len(numbers), length, *self.row_shape), self.fill, np.float16)
        for own, number, first in zip(taken, numbers.tolist(), firsts.tolist(), strict=True):
            values = self._mapped(number)[first : first + length]
            own[: len(values), : values.shape[1]] = values
        return sent(taken, device)


class Supply:
    """Of a `stage` that has run. Until it is told to `settle`, it reads the mapped files and cuts on the CPU."""

    def __init__(self, stage: Preprocessor) -> None:
        self.signals = stage.signals
        self.fates = stage.fates
        self.baseline_store = stage.baselines
        self.sizes = stage.bytes_by_recording
        self.timeline_of = stage.windows.timeline_of
        self.device = CPU
        self.recording = stage.windows.table["recording"].to_numpy()
        self.is_loaded = np.zeros(len(stage.windows.cutters), bool)  # for each recording
        if stage.signals:
            self._inputs = _Shelf(stage.signals.pieces)
        else:
            self._inputs = _Shelf(stage.images, math.log(stage.config.image.floor))
        self._baselines = _Shelf(stage.baselines.pieces) if stage.baselines else None

    def holds(self, rows: np.ndarray) -> bool:
        """Whether these rows are on its device."""
        return bool(self.is_loaded[self.recording[rows]].all())

    def _load(self, numbers: np.ndarray, device: torch.device) -> None:
        self.device = device
        self.is_loaded = np.isin(np.arange(len(self.is_loaded)), numbers)
        self._inputs.load(numbers.tolist(), device)
        if self._baselines:
            self._baselines.load(np.unique(self.timeline_of[numbers]).tolist(), device)

    def release(self) -> None:
        """Free the device's memory."""
        self._load(np.zeros(0, int), CPU)

    def settle(self, device: torch.device, rows: np.ndarray) -> None:
        """Cut on `device` from now on, and keep there as much as fits."""
        if device != self.device or not self.holds(rows):
            self.release()
            self._load(_recordings_that_fit(self.sizes, self.recording[rows], device), device)

    def _slices(self, signals: SignalStore, rows: np.ndarray) -> Tensor:
        """`[rows, channels, samples]` microvolts, as they lie in their recordings."""
        first_blocks, skipped = np.divmod(signals.position[rows], BLOCK)
        n_blocks = math.ceil((skipped.max() + signals.n_times) / BLOCK)
        blocks = self._inputs.take(self.recording[rows], first_blocks, n_blocks, self.device).transpose(1, 2)
        samples = blocks[..., 1:].to(torch.float32, memory_format=torch.contiguous_format)
        samples += blocks[..., :1].float() * LEVEL_UNIT_UV
        if n_blocks * BLOCK == signals.n_times:
            return samples.flatten(2)

        # Each channel of each window starts somewhere in its first block.
        channel_starts = np.arange(len(rows) * signals.n_chans) * n_blocks * BLOCK + skipped.repeat(signals.n_chans)
        every_slice = samples.flatten().unfold(0, signals.n_times, 1)
        return every_slice.index_select(0, sent(channel_starts, self.device)).unflatten(0, (len(rows), -1))

    def _screened(self, signals: SignalStore, rows: np.ndarray) -> Tensor:
        """The slices, each channel with the fate that screening gave it."""
        eeg = self._slices(signals, rows)
        channels = eeg.flatten(0, 1)
        fates = self.fates[rows]

        left_out = np.flatnonzero(fates <= Fate.LEFT_OUT)
        if len(left_out):
            channels.index_fill_(0, sent(left_out, self.device), 0)

        drifting = np.flatnonzero(fates == Fate.DRIFTS)
        if len(drifting):
            places = sent(drifting, self.device)
            shapes = sent(trends(signals.n_times), self.device)
            centred = channels[places] - channels[places].mean(dim=1, keepdim=True)
            weights = (centred[:, :, None] * shapes).sum(dim=1, keepdim=True)  # a product would obey autocast
            channels.index_copy_(0, places, centred - (weights * shapes).sum(dim=2))

        # The few windows that are no plain slice are cut on the processor.
        is_short = signals.stop[rows] - signals.position[rows] < signals.n_times
        runs_on = signals.stop[rows] > signals.length[self.recording[rows]]
        irregular = np.flatnonzero(is_short | runs_on | (fates == Fate.BRIDGED).any(axis=1))
        if len(irregular):
            mended = np.array([signals.screened(row) for row in rows[irregular]])
            eeg.index_copy_(0, sent(irregular, self.device), sent(mended, self.device))
        return eeg

    def __getitem__(self, rows: np.ndarray) -> Tensor:
        """Screened microvolts `[rows, channels, samples]`, or the images if the cache holds those."""
        if self.signals:
            return self._screened(self.signals, rows)
        numbers = self.recording[rows]
        places = rows - np.searchsorted(self.recording, numbers)
        return self._inputs.take(numbers, places, 1, self.device)[:, 0].float()

    def baselines(self, rows: np.ndarray) -> Tensor | None:
        """`[rows, channels, bins]`; None if the config has none."""
        store = self.baseline_store
        if store is None or self._baselines is None:
            return None
        return self._baselines.take(store.timeline[rows], store.place[rows], 1, self.device)[:, 0, :, BASELINE].float()


def _recordings_that_fit(sizes: np.ndarray, needed: np.ndarray, device: torch.device) -> np.ndarray:
    """The numbers of those to keep on `device`: all, so that every fold finds its own; or the `needed`; or none."""
    for numbers in (np.flatnonzero(sizes), np.unique(needed)):
        if sizes[numbers].sum() <= room_on(device):
            return numbers
    return needed[:0]


def describe_supply(stage: Preprocessor, rows: np.ndarray, device: torch.device) -> str:
    """For the plan of a training on `rows`."""
    sizes = stage.bytes_by_recording
    n_bytes = sizes[_recordings_that_fit(sizes, stage.windows.table["recording"].to_numpy()[rows], device)].sum()
    where = "in the GPU's memory" if device.type == "cuda" else "in memory"
    if not n_bytes:
        room = format_bytes(max(0, room_on(device)))
        return f"read from the mapped cache, as the {stage.kind} do not fit into {room} {where}"
    if stage.config.train.workers:
        return "read from the mapped cache, by train.workers"
    whose = "all trainings" if n_bytes == sizes.sum() else "a fold's trainings"
    return f"cut from {format_bytes(n_bytes)} of {stage.kind} that stay {where} for {whose}"
