"""What a training window takes from its patient's other signal, as few clips show a past or a seizure's onset.

Only rows of the training side are ever read. The draws are made on the processor, and a whole batch changes at once.
"""

import numpy as np
import torch
from torch import Tensor

from ictal.signal.labelled import Windows
from ictal.signal.window_store import SPECTRUM, BaselineStore
from ictal.training.supply import Supply, sent

_KEPT_SHARE = (0.45, 1.0)  # of a spliced window, that is seizure
_FADE_S = 0.5
_CLIP_S = 600.0
_BORROWED = (6, 36)  # spectra in a borrowed baseline: from half a minute to three minutes
_MOST_LENT = 2000  # spectra of one patient
_PASTS_PER_CLIP = 32
_OWN_PAST_SHARE = 1 / 6


def _patient_numbers(windows: Windows) -> np.ndarray:
    """For each recording."""
    return np.unique(windows.patients.astype(str), return_inverse=True)[1]


def _varies(eeg: Tensor) -> Tensor:
    """`[windows, channels, 1]`."""
    return eeg.amax(dim=2, keepdim=True) > eeg.amin(dim=2, keepdim=True)


class Onsets:
    """`share` of the seizure windows fade into their patient's own background. `labels` are those of `train`."""

    def __init__(self, windows: Windows, train: np.ndarray, labels: np.ndarray, share: float) -> None:
        self.share = share
        self.sfreq = windows.cutters[0].signal.sfreq
        self.is_seizure = labels == 1
        self.patient = _patient_numbers(windows)[windows.table["recording"].to_numpy()[train]]
        # Each patient's background rows, one patient after the other.
        owners = self.patient[~self.is_seizure]
        self.background = train[~self.is_seizure][np.argsort(owners, kind="stable")]
        self.n_background = np.bincount(owners, minlength=self.patient.max() + 1)
        self.first_background = np.cumsum(self.n_background) - self.n_background

    def _seizure_weights(self, count: int, n_times: int, rng: np.random.Generator) -> np.ndarray:
        """`[count, 1, samples]`: 1 within the seizure and 0 outside. Half run to the window's end, as at an onset."""
        lengths = rng.uniform(*_KEPT_SHARE, (count, 1, 1)) * n_times
        firsts = rng.uniform(0, 2, (count, 1, 1)).clip(max=1) * (n_times - lengths)
        places = np.arange(n_times)
        depth = np.minimum(places - firsts, firsts + lengths - places)  # how far inside the seizure
        return (depth / (_FADE_S * self.sfreq) + 1).clip(0, 1).astype(np.float32)

    def splice(self, eeg: Tensor, picks: np.ndarray, supply: Supply, rng: np.random.Generator) -> None:
        """In place, in the windows `eeg` of these places in `train`. A channel that either part lacks turns flat."""
        patients = self.patient[picks]
        is_drawn = rng.random(len(picks)) < self.share
        chosen = np.flatnonzero(is_drawn & self.is_seizure[picks] & (self.n_background[patients] > 0))
        if not len(chosen):
            return
        patients = patients[chosen]
        places = sent(chosen, eeg.device)
        seizure = eeg[places]
        background = supply[
            self.background[self.first_background[patients] + rng.integers(self.n_background[patients])]
        ]

        weights = sent(self._seizure_weights(len(chosen), eeg.shape[2], rng), eeg.device)
        faded = (seizure - seizure.mean(dim=2, keepdim=True)) * weights.sqrt()
        faded += (background - background.mean(dim=2, keepdim=True)) * (1 - weights).sqrt()
        in_both = _varies(seizure) & _varies(background)
        keeps_most = 2 * in_both.sum(dim=1, keepdim=True) > _varies(seizure).sum(dim=1, keepdim=True)
        eeg.index_copy_(0, places, torch.where(keeps_most, faded * in_both, seizure))


def _median_spectrum(spectra: np.ndarray) -> np.ndarray:
    """Of `[n, channels, bins]`, with infinity for none: the lower median; zeros for a channel that has too few."""
    counts = np.isfinite(spectra[:, :, 0]).sum(axis=0)
    ranked = np.sort(np.moveaxis(spectra, 0, 2), axis=2)
    median = ranked[np.arange(len(counts)), :, (counts - 1) // 2]
    median[counts < _BORROWED[0]] = 0
    return median


class BorrowedPasts:
    """A patient's clips mostly take their baselines from that patient's other seizure-free signal among `train`.

    Clips of both classes borrow alike, so where a baseline comes from says nothing of the class.
    """

    def __init__(self, store: BaselineStore, windows: Windows, train: np.ndarray, seed: int) -> None:
        self.recording = windows.table["recording"].to_numpy()
        patients = _patient_numbers(windows)
        has_seizures = np.isin(patients, patients[[bool(facts.seizures) for facts in windows.facts]])
        is_short = np.array([timeline.end_s < _CLIP_S for timeline in windows.timelines])[windows.timeline_of]
        clips = np.intersect1d(np.flatnonzero(is_short & has_seizures), self.recording[train])
        self.place = np.full(len(patients), -1)  # of each recording among the clips
        self.place[clips] = np.arange(len(clips))

        rng = np.random.default_rng(seed)
        background = train[(windows.labels[train] == 0) & windows.table["scored"].to_numpy()[train]]
        owners = patients[self.recording[background]]
        pasts = np.zeros((len(clips), _PASTS_PER_CLIP, store.n_chans, store.n_bins), np.float16)
        for patient in np.unique(patients[clips]):
            lent = background[owners == patient]
            lent = lent[:: len(lent) // _MOST_LENT + 1]
            spectra = store.read(lent, SPECTRUM)
            spectra[~spectra.any(axis=2)] = np.inf
            for clip in clips[patients[clips] == patient]:
                self._draw_pasts(pasts[self.place[clip]], spectra[self.recording[lent] != clip], rng)
        self.pasts = torch.from_numpy(pasts).flatten(0, 1)

    @staticmethod
    def _draw_pasts(pasts: np.ndarray, spectra: np.ndarray, rng: np.random.Generator) -> None:
        """Fill each of `pasts` from a random stretch of `spectra`, unless those are too few."""
        if len(spectra) < _BORROWED[0]:
            return
        for past in pasts:
            length = min(len(spectra), int(rng.integers(*_BORROWED, endpoint=True)))
            first = rng.integers(len(spectra) - length, endpoint=True)
            past[:] = _median_spectrum(spectra[first : first + length])

    def lend(self, baselines: Tensor, rows: np.ndarray, rng: np.random.Generator) -> None:
        """In place, in the real `baselines` of `rows`."""
        clips = self.place[self.recording[rows]]
        borrowers = np.flatnonzero((clips >= 0) & (rng.random(len(rows)) > _OWN_PAST_SHARE))
        if not len(borrowers):
            return
        self.pasts = self.pasts.to(baselines.device)
        drawn = clips[borrowers] * _PASTS_PER_CLIP + rng.integers(_PASTS_PER_CLIP, size=len(borrowers))
        baselines.index_copy_(0, sent(borrowers, baselines.device), self.pasts[sent(drawn, baselines.device)].float())
