"""Baselines for training: in the cache for whole recordings, and borrowed for clips, which have no past."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from ictal.base.files import digest
from ictal.preprocessing.cache import Cache, Job, Piece
from ictal.windows.baseline import median_spectra
from ictal.windows.cutting import Cutter
from ictal.windows.labelled import Windows

_BASELINE, _SPECTRUM = 0, 1
_CLIP_S = 600.0
_BORROWED = (6, 36)  # spectra in a borrowed baseline: from half a minute to three minutes
_MOST_LENT = 2000  # spectra of one patient
_OWN_PAST_SHARE = 1 / 6
_LARGEST = float(np.finfo(np.float16).max)


def baselines_shape(cutter: Cutter) -> tuple[int, int, int, int]:
    return len(cutter.grid().positions), 2, len(cutter.montage.names), cutter.baseline_bins


def _computed(cutter: Cutter) -> Iterator[np.ndarray]:
    for batch in cutter.screened(cutter.grid().positions):
        yield np.stack([batch.baselines, batch.spectra], axis=1).clip(max=_LARGEST)


def baseline_job(cache: Cache, cutter: Cutter) -> Job:
    """For each scored window: its baseline, then the spectrum of its first step."""
    key = digest(cutter.n_times, cutter.grid().positions)
    return cache.piece("baselines", cutter, key, baselines_shape(cutter), "f2"), partial(_computed, cutter)


class BaselineStore:
    """A row's real baseline is that of the last scored window at or before it."""

    def __init__(self, windows: Windows, pieces: Mapping[int, Piece]) -> None:
        self.pieces = dict(pieces)
        self.recording = windows.table["recording"].to_numpy()
        self.n_chans = max(piece.shape[2] for piece in pieces.values())
        self.n_bins = windows.cutters[0].baseline_bins
        self.place = np.zeros(len(self.recording), np.int32)  # in its recording's piece
        positions = windows.table["position"].to_numpy()
        for number, rows in windows.by_recording(np.arange(len(positions))):
            scored = windows.cutters[number].grid().positions
            self.place[rows] = np.searchsorted(scored, positions[rows], side="right") - 1

    def read(self, rows: np.ndarray, part: int) -> np.ndarray:
        """`[len(rows), channels, bins]`."""
        out = np.zeros((len(rows), self.n_chans, self.n_bins), np.float32)
        for number in np.unique(self.recording[rows]):
            here = np.flatnonzero(self.recording[rows] == number)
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
        self.is_clip = np.array([own.patient in with_seizures and own.duration_s < _CLIP_S for own in windows.facts])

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
        return median_spectra(np.moveaxis(spectra[others[first : first + length]], 0, 2), _BORROWED[0])

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        baselines = self.store[rows]
        rng = np.random.default_rng([self.seed, *rows.tolist()])  # a resumed run draws the same
        for at, number in enumerate(self.store.recording[rows]):
            if self.is_clip[number] and rng.random() > _OWN_PAST_SHARE:
                borrowed = self._borrowed(number, rng)
                baselines[at] = 0 if borrowed is None else borrowed
        return baselines
