"""Cutting windows from the cache, on the device that trains if they fit there, or else from the mapped files."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ictal.augment.onsets import to_device
from ictal.preprocessing.cache import CachedArray
from ictal.preprocessing.preprocessor import Preprocessor
from ictal.preprocessing.quality import ChannelStatus, trends
from ictal.preprocessing.stores import BASELINE, BLOCK, LEVEL_UNIT_UV, SignalStore
from ictal.utils.terminal import format_bytes

CPU = torch.device("cpu")
_KEPT_FREE_SHARE = 0.25  # of a GPU's memory, for the network and its batches
_MIN_KEPT_FREE_BYTES = 4e9
_MAX_MAIN_MEMORY_BYTES = 2e9  # a cluster may allow a job far less than the machine has
_MAX_MAPPED_FILES = 2**14
_CPU_VALUES_AT_ONCE = 2**19  # so that the steps of cutting them stay in the processor's cache


def _room_on(device: torch.device) -> float:
    """Return the bytes that cached signals or images may take on `device`."""
    if device.type != "cuda":
        return _MAX_MAIN_MEMORY_BYTES
    free, total = torch.cuda.mem_get_info(device)
    free += torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return free - max(_MIN_KEPT_FREE_BYTES, _KEPT_FREE_SHARE * total)


def _recordings_that_fit(preprocessor: Preprocessor, rows: np.ndarray, device: torch.device) -> np.ndarray:
    """Choose the recordings to keep on `device`: all, so that every fold finds its own; those of `rows`; or none."""
    sizes = preprocessor.loaded_bytes
    for numbers in (np.flatnonzero(sizes), np.unique(preprocessor.windows.table["recording"].to_numpy()[rows])):
        if sizes[numbers].sum() <= _room_on(device):
            return numbers
    return rows[:0]


def describe_loading(preprocessor: Preprocessor, rows: np.ndarray, device: torch.device) -> str:
    """Say where the batches of a training on `rows` will come from, for the plan."""
    n_bytes = preprocessor.loaded_bytes[_recordings_that_fit(preprocessor, rows, device)].sum()
    where = "in the GPU's memory" if device.type == "cuda" else "in memory"
    if not n_bytes:
        room = format_bytes(max(0, _room_on(device)))
        return f"read from the mapped cache, as the {preprocessor.kind} do not fit into {room} {where}"
    if preprocessor.config.train.workers:
        return "read from the mapped cache, by train.workers"
    whose = "all trainings" if n_bytes == preprocessor.loaded_bytes.sum() else "a fold's trainings"
    return f"cut from {format_bytes(n_bytes)} of {preprocessor.kind} that stay {where} for {whose}"


class _PieceReader:
    """Reads cached pieces of `[rows, channels, ...]` in half precision. Channels that a piece lacks hold `fill`.

    Pieces that are loaded lie end to end in one tensor on a device. The others are read from their mapped files.
    """

    def __init__(self, pieces: Mapping[int, CachedArray], fill: float = 0.0) -> None:
        self.pieces = pieces
        self.fill = fill
        self.row_shape = max(piece.shape[1:] for piece in pieces.values())
        self.maps: dict[int, np.ndarray] = {}
        self.load([], CPU)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"maps": {}}  # a loader's worker maps the files for itself

    def _mapped(self, number: int) -> np.ndarray:
        """Map a piece with torch, which unlike NumPy keeps no file open: a corpus has more than a process may hold."""
        if number not in self.maps:
            if len(self.maps) >= _MAX_MAPPED_FILES:
                self.maps.clear()
            piece = self.pieces[number]
            content = torch.from_file(str(piece.path), size=piece.path.stat().st_size, dtype=torch.uint8).numpy()
            self.maps[number] = content[-piece.n_bytes :].view(piece.dtype).reshape(piece.shape)
        return self.maps[number]

    def load(self, numbers: Iterable[int], device: torch.device) -> None:
        """Hold these pieces on `device`, in place of any that were there."""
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

    def take(self, numbers: np.ndarray, firsts: np.ndarray, length: int) -> Tensor:
        """Return `[n, length, channels, ...]`: `length` rows from each first one on. Rows past an end mean nothing."""
        device = self.loaded.device
        if (self.first_row[numbers] >= 0).all():
            rows = (self.first_row[numbers] + firsts)[:, None] + np.arange(length)
            rows = rows.clip(max=len(self.loaded) - 1).ravel()
            return self.loaded.index_select(0, to_device(rows, device)).unflatten(0, (len(numbers), length))
        taken = np.full((len(numbers), length, *self.row_shape), self.fill, np.float16)
        for target, number, first in zip(taken, numbers.tolist(), firsts.tolist(), strict=True):
            values = self._mapped(number)[first : first + length]
            target[: len(values), : values.shape[1]] = values
        return to_device(taken, device)


class WindowLoader:
    """Gives a network's inputs for any rows of the window table, from the cache that a `preprocessor` has filled.

    It reads the mapped files and cuts on the CPU, until `keep_on` puts the signals or images on a device. A batch is
    then an index into those.
    """

    def __init__(self, preprocessor: Preprocessor) -> None:
        self.signals = preprocessor.signals
        self.images = preprocessor.images
        self.channel_statuses = preprocessor.channel_statuses
        self.baseline_store = preprocessor.baselines
        self.timeline_of = preprocessor.windows.timeline_of
        self.recording = preprocessor.windows.table["recording"].to_numpy()
        self.device = CPU
        self.is_loaded = np.zeros(len(self.timeline_of), bool)  # for each recording
        if self.signals:
            self._inputs = _PieceReader(self.signals.pieces)
        elif self.images:
            self._inputs = _PieceReader(self.images.pieces, math.log(preprocessor.config.image.floor))
        if self.baseline_store:
            self._baselines = _PieceReader(self.baseline_store.pieces)

    def holds(self, rows: np.ndarray) -> bool:
        """Say whether all of these rows are on the loader's device."""
        return bool(self.is_loaded[self.recording[rows]].all())

    def _load(self, numbers: np.ndarray, device: torch.device) -> None:
        self.device = device
        self.is_loaded = np.isin(np.arange(len(self.is_loaded)), numbers)
        self._inputs.load(numbers.tolist(), device)
        if self.baseline_store:
            self._baselines.load(np.unique(self.timeline_of[numbers]).tolist(), device)

    def release(self) -> None:
        """Free the device's memory."""
        was_on_gpu = self.device.type == "cuda"
        self._load(np.zeros(0, int), CPU)
        if was_on_gpu:  # or torch would keep the memory, and split it among small tensors
            torch.cuda.empty_cache()

    def keep_on(self, device: torch.device, preprocessor: Preprocessor, rows: np.ndarray) -> None:
        """Cut on `device` from now on. Keep all recordings there if they fit, or else those of `rows` if they do."""
        if device != self.device or not self.holds(rows):
            self.release()
            self._load(_recordings_that_fit(preprocessor, rows, device), device)

    def _cut_into(self, eeg: Tensor, signals: SignalStore, rows: np.ndarray) -> None:
        first_blocks, skipped = np.divmod(signals.position[rows], BLOCK)
        n_blocks = math.ceil((skipped.max() + signals.n_times) / BLOCK)
        blocks = self._inputs.take(self.recording[rows], first_blocks, n_blocks).transpose(1, 2)
        samples = blocks[..., 1:].to(torch.float32, memory_format=torch.contiguous_format)
        samples += blocks[..., :1].float() * LEVEL_UNIT_UV

        # Each channel of each window starts somewhere in its first block.
        channel_starts = np.arange(len(rows) * signals.n_chans) * n_blocks * BLOCK + skipped.repeat(signals.n_chans)
        every_slice = samples.flatten().unfold(0, signals.n_times, 1)
        torch.index_select(every_slice, 0, to_device(channel_starts, self.device), out=eeg.flatten(0, 1))

    def _slices(self, signals: SignalStore, rows: np.ndarray) -> Tensor:
        """Return `[rows, channels, samples]` microvolts, as they lie in their recordings."""
        eeg = torch.empty(len(rows), signals.n_chans, signals.n_times, device=self.device)
        at_once = len(rows)
        if self.device == CPU:
            at_once = max(1, _CPU_VALUES_AT_ONCE // (signals.n_chans * signals.n_times))
        for first in range(0, len(rows), at_once):
            self._cut_into(eeg[first : first + at_once], signals, rows[first : first + at_once])
        return eeg

    def _screened(self, signals: SignalStore, rows: np.ndarray) -> Tensor:
        """Return the slices, with each channel flattened, detrended or bridged as its cached status says."""
        eeg = self._slices(signals, rows)
        channels = eeg.flatten(0, 1)
        statuses = self.channel_statuses[rows]

        left_out = np.flatnonzero(statuses <= ChannelStatus.LEFT_OUT)
        if len(left_out):
            channels.index_fill_(0, to_device(left_out, self.device), 0)

        drifting = np.flatnonzero(statuses == ChannelStatus.DETRENDED)
        if len(drifting):
            places = to_device(drifting, self.device)
            shapes = to_device(trends(signals.n_times), self.device)
            centred = channels[places] - channels[places].mean(dim=1, keepdim=True)
            weights = (centred[:, :, None] * shapes).sum(dim=1, keepdim=True)  # a product would obey autocast
            channels.index_copy_(0, places, centred - (weights * shapes).sum(dim=2))

        # The few windows that are no plain slice are cut on the CPU.
        is_short = signals.stop[rows] - signals.position[rows] < signals.n_times
        runs_on = signals.stop[rows] > signals.length[self.recording[rows]]
        irregular = np.flatnonzero(is_short | runs_on | (statuses == ChannelStatus.BRIDGED).any(axis=1))
        if len(irregular):
            mended = np.zeros((len(irregular), *eeg.shape[1:]), np.float32)
            for target, at in zip(mended, irregular, strict=True):
                (window,), _, _ = signals.screen(rows[[at]])
                target[: len(window)] = window
            eeg.index_copy_(0, to_device(irregular, self.device), to_device(mended, self.device))
        return eeg

    def __getitem__(self, rows: np.ndarray) -> Tensor:
        """Return screened microvolts `[rows, channels, samples]`, or the images if the cache holds those."""
        if self.images:
            return self._inputs.take(self.recording[rows], self.images.place_of[rows], 1)[:, 0].float()
        assert self.signals is not None
        return self._screened(self.signals, rows)

    def baselines(self, rows: np.ndarray) -> Tensor | None:
        """Return the baseline spectra `[rows, channels, bins]`, or None if the config has none."""
        if not (store := self.baseline_store):
            return None
        return self._baselines.take(store.piece_of[rows], store.place_of[rows], 1)[:, 0, :, BASELINE].float()
