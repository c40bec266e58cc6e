"""Baseline spectra for short clips, which have little preceding EEG, from the same patient's other recordings."""

import numpy as np
from torch import Tensor

from ictal.augment.onsets import patient_indices, to_device
from ictal.preprocessing.stores import SPECTRUM, WindowStore
from ictal.preprocessing.windows import Windows

_CLIP_S = 600.0  # a shorter timeline is a clip
_N_SPECTRA = (6, 36)  # in one baseline: from half a minute to three minutes
_MAX_SPECTRA_PER_PATIENT = 2000
_BASELINES_PER_CLIP = 32
_REAL_BASELINE_SHARE = 1 / 6


def _median_spectrum(spectra: np.ndarray) -> np.ndarray:
    """Return the lower median of `[n, channels, bins]`, in which infinity means none; zeros for too few spectra."""
    counts = np.isfinite(spectra[:, :, 0]).sum(axis=0)
    ranked = np.sort(np.moveaxis(spectra, 0, 2), axis=2)
    median = ranked[np.arange(len(counts)), :, (counts - 1) // 2]
    median[counts < _N_SPECTRA[0]] = 0
    return median


def _draw_baselines(baselines: np.ndarray, spectra: np.ndarray, rng: np.random.Generator) -> None:
    """Fill each of `baselines` from a random stretch of `spectra`, unless those are too few."""
    if len(spectra) < _N_SPECTRA[0]:
        return
    for baseline in baselines:
        length = min(len(spectra), int(rng.integers(*_N_SPECTRA, endpoint=True)))
        first = rng.integers(len(spectra) - length, endpoint=True)
        baseline[:] = _median_spectrum(spectra[first : first + length])


class ClipBaselines:
    """Gives most windows of a clip a baseline from its patient's seizure-free EEG in other rows of `train`.

    Clips of both classes are treated alike, so where a baseline comes from says nothing of the class.
    """

    def __init__(self, store: WindowStore, windows: Windows, train: np.ndarray, seed: int) -> None:
        self.recording = windows.table["recording"].to_numpy()
        patients = patient_indices(windows)
        has_seizures = np.isin(patients, patients[[bool(facts.seizures) for facts in windows.facts]])
        is_short = np.array([timeline.end_s < _CLIP_S for timeline in windows.timelines])[windows.timeline_of]
        clips = np.intersect1d(np.flatnonzero(is_short & has_seizures), self.recording[train])
        self.clip_of = np.full(len(patients), -1)  # each recording's place among the clips
        self.clip_of[clips] = np.arange(len(clips))

        rng = np.random.default_rng(seed)
        background = train[(windows.labels[train] == 0) & windows.table["scored"].to_numpy()[train]]
        background_patients = patients[self.recording[background]]
        n_chans, _, n_bins = store.row_shape
        baselines = np.zeros((len(clips), _BASELINES_PER_CLIP, n_chans, n_bins), np.float16)
        for patient in np.unique(patients[clips]):
            rows = background[background_patients == patient]
            rows = rows[:: len(rows) // _MAX_SPECTRA_PER_PATIENT + 1]
            spectra = store[rows][:, :, SPECTRUM]
            spectra[~spectra.any(axis=2)] = np.inf
            for clip in clips[patients[clips] == patient]:
                _draw_baselines(baselines[self.clip_of[clip]], spectra[self.recording[rows] != clip], rng)
        self.baselines = baselines.reshape(-1, n_chans, n_bins)

    def substitute(self, baselines: Tensor, rows: np.ndarray, rng: np.random.Generator) -> None:
        """Replace some of the real `baselines` of `rows`, `[windows, channels, bins]`, in place."""
        clips = self.clip_of[self.recording[rows]]
        chosen = np.flatnonzero((clips >= 0) & (rng.random(len(rows)) > _REAL_BASELINE_SHARE))
        if not len(chosen):
            return
        device = baselines.device
        drawn = clips[chosen] * _BASELINES_PER_CLIP + rng.integers(_BASELINES_PER_CLIP, size=len(chosen))
        baselines.index_copy_(0, to_device(chosen, device), to_device(self.baselines[drawn], device).float())
