"""Baselines for training: in the cache for whole timelines, and borrowed for clips, which have no past."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from ictal.base.files import digest
from ictal.preprocessing.cache import Cache, Job, Piece
from ictal.preprocessing.signal_store import SignalStore
from ictal.windows.cutting import Timeline
from ictal.windows.labelled import Windows
from ictal.windows.past import medians
from ictal.windows.windower import Windower

_BASELINE, _SPECTRUM = 0, 1
_CLIP_S = 600.0
_BATCH = 32
_BORROWED = (6, 36)  # spectra in a borrowed baseline: from half a minute to three minutes
_MOST_LENT = 2000  # spectra of one patient
_OWN_PAST_SHARE = 1 / 6
_LARGEST = float(np.finfo(np.float16).max)


def baselines_shape(timeline: Timeline) -> tuple[int, int, int, int]:
    return len(timeline.starts), 2, timeline.n_chans, timeline.cutters[0].baseline_bins


def _computed(timeline: Timeline, signals: SignalStore) -> Iterator[np.ndarray]:
    first = timeline.cutters[0]
    windower = Windower(first.signal, first.windows, first.baseline_bins)
    for batch in windower.screened(signals.cuts(timeline, _BATCH)):
        both = np.stack([batch.baselines, batch.spectra], axis=1).clip(max=_LARGEST)
        yield np.pad(both, ((0, 0), (0, 0), (0, timeline.n_chans - len(batch.names)), (0, 0)))


def baseline_job(cache: Cache, timeline: Timeline, signals: SignalStore) -> Job:
    """For each scored window: its baseline, then the spectrum of its first step. No file is read again for it."""
    first = timeline.cutters[0]
    key = digest(first.n_times, first.grid().positions)
    if first.windows.memory != "short":  # pieces from before this setting keep their names
        key = digest(key, first.windows.memory)
    for number, cutter in zip(timeline.numbers[1:], timeline.cutters[1:], strict=True):
        key = digest(key, signals.pieces[number].path.name, cutter.offset_s, cutter.grid().positions)
    return cache.piece("baselines", first, key, baselines_shape(timeline), "f2"), partial(_computed, timeline, signals)


class BaselineStore:
    """`pieces` has one for each timeline. A row's real baseline is that of the last scored window at or before it."""

    def __init__(self, windows: Windows, pieces: Mapping[int, Piece]) -> None:
        self.pieces = dict(pieces)
        self.recording = windows.table["recording"].to_numpy()
        self.timeline_of = windows.timeline_of
        self.n_chans = max(piece.shape[2] for piece in pieces.values())
        self.n_bins = windows.cutters[0].baseline_bins
        self.place = np.zeros(len(self.recording), np.int32)  # in its timeline's piece
        for timeline, rows in windows.by_timeline(np.arange(len(self.recording))):
            self.place[rows] = np.searchsorted(timeline.starts, windows.timeline_starts[rows] + 1e-6) - 1

    def read(self, rows: np.ndarray, part: int) -> np.ndarray:
        """`[len(rows), channels, bins]`."""
        out = np.zeros((len(rows), self.n_chans, self.n_bins), np.float32)
        timelines = self.timeline_of[self.recording[rows]]
        for number in np.unique(timelines):
            here = np.flatnonzero(timelines == number)
            piece = self.pieces[number]
            stored = np.empty((len(here), *piece.shape[1:]), piece.dtype)
            piece.read_rows(self.place[rows[here]].tolist(), stored)
            out[here, : piece.shape[2]] = stored[:, part]
        return out

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return self.read(rows, _BASELINE)


class TrainingBaselines:
    """The real ones, but a patient's clips borrow from that patient's other seizure-free signal among `train`.

    Clips of both classes borrow alike, so where a baseline comes from says nothing of the class.
    """

    def __init__(self, store: BaselineStore, windows: Windows, train: np.ndarray, seed: int) -> None:
        self.store = store
        self.seed = seed
        self.patients = windows.patients
        with_seizures = {facts.patient for facts in windows.facts if facts.seizures}
        is_short = np.array([timeline.end_s < _CLIP_S for timeline in windows.timelines])[windows.timeline_of]
        self.is_clip = is_short & np.isin(self.patients, list(with_seizures))

        is_background = (windows.labels[train] == 0) & windows.table["scored"].to_numpy()[train]
        rows_by_patient = defaultdict(list)
        for number, rows in windows.by_recording(train[is_background]):
            rows_by_patient[self.patients[number]].append(rows)
        self.lent: dict[str, tuple[np.ndarray, np.ndarray]] = {}  # each spectrum's recording, and the spectra
        for patient in set(self.patients[self.is_clip]) & set(rows_by_patient):
            rows = np.concatenate(rows_by_patient[patient])
            rows = rows[:: len(rows) // _MOST_LENT + 1]
            spectra = store.read(rows, _SPECTRUM)
            spectra[~spectra.any(axis=2)] = np.inf
            self.lent[patient] = store.recording[rows], spectra

    def _borrowed(self, number: int, rng: np.random.Generator) -> np.ndarray | None:
        """From a random stretch of the other recordings; None if they hold too little."""
        if self.patients[number] not in self.lent:
            return None
        recordings, spectra = self.lent[self.patients[number]]
        others = np.flatnonzero(recordings != number)
        if len(others) < _BORROWED[0]:
            return None
        length = min(len(others), int(rng.integers(*_BORROWED, endpoint=True)))
        first = rng.integers(len(others) - length, endpoint=True)
        return medians(np.moveaxis(spectra[others[first : first + length]], 0, 2), _BORROWED[0])[0]

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        baselines = self.store[rows]
        rng = np.random.default_rng([self.seed, *rows.tolist()])  # a resumed run draws the same
        for at, number in enumerate(self.store.recording[rows]):
            if self.is_clip[number] and rng.random() > _OWN_PAST_SHARE:
                borrowed = self._borrowed(number, rng)
                baselines[at] = 0 if borrowed is None else borrowed
        return baselines
