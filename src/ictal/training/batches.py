"""How a batch is made: cut from the cache for training and validation, or streamed from the files for a test.

`samplers.py` chooses a training batch's windows, and `augment/signal.py` then changes them in the training step.
"""

import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, get_worker_info

from ictal.augment.baselines import ClipBaselines
from ictal.augment.onsets import OnsetSplicer, to_device
from ictal.data.problems import add_problems
from ictal.features.table import FeatureTable
from ictal.inference.predictions import TimelineRows, share_timelines
from ictal.preprocessing.cache import CachedArray
from ictal.preprocessing.preprocessor import Preprocessor
from ictal.preprocessing.quality import ChannelStatus, trends
from ictal.preprocessing.stores import BASELINE, BLOCK, LEVEL_UNIT_UV, SignalStore
from ictal.preprocessing.windows import Windows
from ictal.utils.errors import IctalError
from ictal.utils.parallel import SharedBuffer
from ictal.utils.terminal import format_bytes

CPU = torch.device("cpu")
_KEPT_FREE_SHARE = 0.25  # of a GPU's memory, for the network and its batches
_MIN_KEPT_FREE_BYTES = 4e9
_MAX_MAIN_MEMORY_BYTES = 2e9  # a cluster may allow a job far less than the machine has
_MAX_MAPPED_FILES = 2**14


class Batch:
    """A batch that unpacks as `inputs, labels`, and carries more beside them.

    It is no list, as libraries that move a list to a device would build a new one without the rest.

    Attributes:
        baselines: Each window's baseline spectrum, `[windows, channels, bins]`, if the config has those.
        rows: Each window's row of the window table.
        statuses: Whether each window is usable, or why not. Only a batch from the files has them.
    """

    def __init__(
        self, tensors: Sequence[Tensor], baselines: Tensor | None = None, rows: Any = None, statuses: Any = None
    ) -> None:
        self.tensors = list(tensors)
        self.baselines = baselines
        self.rows = rows
        self.statuses = statuses

    def __len__(self) -> int:
        return len(self.tensors)

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self.tensors)

    def __getitem__(self, place: Any) -> Any:
        return self.tensors[place]

    def _apply(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        baselines = None if self.baselines is None else change(self.baselines)
        return Batch([change(tensor) for tensor in self.tensors], baselines, self.rows, self.statuses)

    def to(self, *where: Any, **options: Any) -> "Batch":
        """Copy the batch to a device, without waiting for a GPU. Lightning asks for that only of a bare tensor."""
        if where and str(where[0]).startswith("cuda"):
            options.setdefault("non_blocking", True)
        return self._apply(lambda tensor: tensor.to(*where, **options))

    def pin_memory(self) -> "Batch":
        return self._apply(Tensor.pin_memory)


def inputs_and_labels(batch: Batch | Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
    """Split a batch into all that a model is given, baselines included, and the labels."""
    *inputs, labels = batch
    if isinstance(batch, Batch) and batch.baselines is not None:
        inputs.append(batch.baselines)
    return inputs, labels


def model_inputs(arguments: Sequence[Any]) -> list[Tensor]:
    """Return what a model is given, from the `arguments` of a call: a whole batch, or its tensors without labels."""
    if len(arguments) == 1 and not isinstance(arguments[0], Tensor):
        return inputs_and_labels(arguments[0])[0]
    return list(arguments)


def _room_on(device: torch.device) -> float:
    """Return the bytes that cached signals or images may take on `device`."""
    if device.type != "cuda":
        return _MAX_MAIN_MEMORY_BYTES
    free, total = torch.cuda.mem_get_info(device)
    free += torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return free - max(_MIN_KEPT_FREE_BYTES, _KEPT_FREE_SHARE * total)


def _recordings_that_fit(preprocessor: Preprocessor, rows: np.ndarray, device: torch.device) -> np.ndarray:
    """Choose the recordings to keep on `device`: all, so that every fold finds its own; those of `rows`; or none."""
    sizes = preprocessor.bytes_by_recording
    for numbers in (np.flatnonzero(sizes), np.unique(preprocessor.windows.table["recording"].to_numpy()[rows])):
        if sizes[numbers].sum() <= _room_on(device):
            return numbers
    return rows[:0]


def describe_loading(preprocessor: Preprocessor, rows: np.ndarray, device: torch.device) -> str:
    """Say where the batches of a training on `rows` will come from, for the plan."""
    n_bytes = preprocessor.bytes_by_recording[_recordings_that_fit(preprocessor, rows, device)].sum()
    where = "in the GPU's memory" if device.type == "cuda" else "in memory"
    if not n_bytes:
        room = format_bytes(max(0, _room_on(device)))
        return f"read from the mapped cache, as the {preprocessor.kind} do not fit into {room} {where}"
    if preprocessor.config.train.workers:
        return "read from the mapped cache, by train.workers"
    whose = "all trainings" if n_bytes == preprocessor.n_bytes else "a fold's trainings"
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
        self._load(np.zeros(0, int), CPU)

    def keep_on(self, device: torch.device, preprocessor: Preprocessor, rows: np.ndarray) -> None:
        """Cut on `device` from now on. Keep all recordings there if they fit, or else those of `rows` if they do."""
        if device != self.device or not self.holds(rows):
            self.release()
            self._load(_recordings_that_fit(preprocessor, rows, device), device)

    def _slices(self, signals: SignalStore, rows: np.ndarray) -> Tensor:
        """Return `[rows, channels, samples]` microvolts, as they lie in their recordings."""
        first_blocks, skipped = np.divmod(signals.position[rows], BLOCK)
        n_blocks = math.ceil((skipped.max() + signals.n_times) / BLOCK)
        blocks = self._inputs.take(self.recording[rows], first_blocks, n_blocks).transpose(1, 2)
        samples = blocks[..., 1:].to(torch.float32, memory_format=torch.contiguous_format)
        samples += blocks[..., :1].float() * LEVEL_UNIT_UV
        if n_blocks * BLOCK == signals.n_times:
            return samples.flatten(2)

        # Each channel of each window starts somewhere in its first block.
        channel_starts = np.arange(len(rows) * signals.n_chans) * n_blocks * BLOCK + skipped.repeat(signals.n_chans)
        every_slice = samples.flatten().unfold(0, signals.n_times, 1)
        return every_slice.index_select(0, to_device(channel_starts, self.device)).unflatten(0, (len(rows), -1))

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


class KnowsDataModule:
    """A data set that names its DataModule, so that a Trainer which is given only a loader still knows the patients."""

    datamodule: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"datamodule": None}  # a loader's workers have no use for it


class CachedBatches(KnowsDataModule, Dataset[Batch]):
    """Batches from the cache, as it holds them. An index is an array of places in `rows`, and gives a whole batch."""

    def __init__(self, source: WindowLoader | FeatureTable, rows: np.ndarray, labels: np.ndarray) -> None:
        self.source = source
        self.rows = rows
        self.labels = labels.astype(np.int64)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, picks: np.ndarray) -> Batch:
        rows = self.rows[picks]
        inputs = torch.as_tensor(self.source[rows])
        baselines = self.source.baselines(rows) if isinstance(self.source, WindowLoader) else None
        return Batch([inputs, to_device(self.labels[picks], inputs.device)], baselines, rows)


class TrainingBatches(CachedBatches):
    """Batches from the cache, with spliced onsets and substituted baselines where the config has those."""

    source: WindowLoader

    def __init__(
        self, preprocessor: Preprocessor, source: WindowLoader, train: np.ndarray, labels: np.ndarray, seed: int
    ) -> None:
        super().__init__(source, train, labels)
        windows = preprocessor.windows
        share = preprocessor.config.augment.onsets if windows.task.target_is_seizure else 0
        self.seed = seed
        self.onsets = OnsetSplicer(windows, train, labels, share) if share else None
        self.clip_baselines = preprocessor.baselines and ClipBaselines(preprocessor.baselines, windows, train, seed)

    def __getitem__(self, picks: np.ndarray) -> Batch:
        batch = super().__getitem__(picks)
        rng = np.random.default_rng([self.seed, zlib.crc32(picks.tobytes())])  # a resumed run draws the same
        if self.onsets:
            self.onsets.splice(batch[0], picks, self.source.__getitem__, rng)
        if self.clip_baselines and batch.baselines is not None:
            self.clip_baselines.substitute(batch.baselines, batch.rows, rng)
        return batch


class WindowDataset(KnowsDataModule, Dataset[tuple[Tensor, ...]]):
    """The training, validation or test set: its windows in order, none balanced or augmented.

    An item is `input, label`, with an input of the DataModule's `input_shape`, and -1 for a window without a class.
    `patients` says whose each window is.
    """

    def __init__(self, source: WindowLoader | FeatureTable, rows: np.ndarray, windows: Windows) -> None:
        self._batches = CachedBatches(source, rows, windows.labels[rows])
        self._table = windows.describe(rows)
        self.patients = windows.patient_of(rows)

    def __len__(self) -> int:
        return len(self._batches)

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        return tuple(values[0] for values in self._batches[np.array([int(index)])])

    def baseline(self, index: int) -> Tensor | None:
        """Return that window's baseline spectrum, `[channels, bins]`, or None if the config has none."""
        baselines = self._batches[np.array([int(index)])].baselines
        return None if baselines is None else baselines[0]

    def describe(self) -> pd.DataFrame:
        """Return a table with a row for each window: patient, recording, times and label."""
        return self._table.copy()


class FileBatches(KnowsDataModule, IterableDataset[Any]):
    """Windows from the files, cut as `detect` cuts them, so that a test gives the very scores of `detect`.

    The workers of a `FileLoader` share the timelines. They send it windows, the problems that they find in the
    recordings, and any error.
    """

    buffers: list[SharedBuffer]  # one for each worker

    def __init__(self, windows: Windows, parts: list[TimelineRows], channels_per_batch: int) -> None:
        self.windows = windows
        self.parts = parts
        self.channels_per_batch = channels_per_batch

    def __iter__(self) -> Iterator[tuple[Any, ...] | dict[int, list[str]] | Exception]:
        worker = get_worker_info()
        try:
            for timeline, rows in share_timelines(self.parts, worker.id, worker.num_workers) if worker else self.parts:
                batch_size = max(1, self.channels_per_batch // timeline.n_chans)
                for batch in timeline.screened(self.windows.timeline_starts[rows], batch_size):
                    batch_rows, rows = np.split(rows, [len(batch.eeg)])
                    eeg = self.buffers[worker.id].put(batch.eeg) if worker else batch.eeg
                    yield worker and worker.id, eeg, batch.baselines, batch_rows, batch.statuses
                yield {number: self.windows.cutters[number].recording.problems for number in timeline.numbers}
        except (IctalError, OSError, MemoryError) as error:  # torch would put a traceback into its message
            yield error


class FileLoader(DataLoader[Any]):
    """Turns what `FileBatches` sends into batches. Its workers must be forked."""

    dataset: FileBatches

    def __iter__(self) -> Any:
        windows = self.dataset.windows
        batch_values = self.dataset.channels_per_batch * windows.cutters[0].n_times
        self.dataset.buffers = buffers = [SharedBuffer(batch_values) for _ in range(self.num_workers)]
        self.collate_fn = lambda item: item  # or every array would become a tensor in new shared memory
        for item in super().__iter__():
            if isinstance(item, Exception):
                raise item
            if isinstance(item, dict):
                for number, problems in item.items():
                    add_problems(windows.cutters[number].recording, *problems)
                continue
            worker_id, eeg, baselines, rows, statuses = item
            eeg = torch.from_numpy(buffers[worker_id].take(eeg) if buffers else eeg)
            labels = torch.from_numpy(windows.labels[rows].astype(np.int64))
            yield Batch([eeg, labels], torch.from_numpy(baselines) if baselines.size else None, rows, statuses)
