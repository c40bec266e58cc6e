"""Seizure onsets and ends, spliced from a patient's own training windows, as few clips show a real one."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ictal.preprocessing.windows import Windows

_SEIZURE_SHARE = (0.45, 1.0)  # of a spliced window
_FADE_S = 0.5


def to_device(values: np.ndarray, device: torch.device) -> Tensor:
    """Copy an array to `device`, without waiting for the work that a GPU still has queued."""
    return torch.from_numpy(values).to(device, non_blocking=device.type == "cuda")


def patient_indices(windows: Windows) -> np.ndarray:
    """Return each recording's patient as an integer index, `[n_recordings]`."""
    return np.unique(windows.patients.astype(str), return_inverse=True)[1]


def _is_not_flat(eeg: Tensor) -> Tensor:
    return eeg.amax(dim=2, keepdim=True) > eeg.amin(dim=2, keepdim=True)


class OnsetSplicer:
    """Fades a `share` of the seizure windows into background EEG of the same patient.

    Only the rows `train` are ever read, and `labels` are theirs.
    """

    def __init__(self, windows: Windows, train: np.ndarray, labels: np.ndarray, share: float) -> None:
        self.share = share
        self.sfreq = windows.cutters[0].signal.sfreq
        self.is_seizure = labels == 1
        self.patient = patient_indices(windows)[windows.table["recording"].to_numpy()[train]]
        # Each patient's background rows, one patient after the other.
        background_patients = self.patient[~self.is_seizure]
        self.background = train[~self.is_seizure][np.argsort(background_patients, kind="stable")]
        self.n_background = np.bincount(background_patients, minlength=self.patient.max() + 1)
        self.first_background = np.cumsum(self.n_background) - self.n_background

    def _seizure_weights(self, count: int, n_times: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `[count, 1, samples]`: 1 within the seizure and 0 outside. Half run to the end, as after an onset."""
        lengths = rng.uniform(*_SEIZURE_SHARE, (count, 1, 1)) * n_times
        firsts = rng.uniform(0, 2, (count, 1, 1)).clip(max=1) * (n_times - lengths)
        places = np.arange(n_times)
        depth = np.minimum(places - firsts, firsts + lengths - places)  # how far inside the seizure
        return (depth / (_FADE_S * self.sfreq) + 1).clip(0, 1).astype(np.float32)

    def splice(
        self, eeg: Tensor, picks: np.ndarray, load: Callable[[np.ndarray], Tensor], rng: np.random.Generator
    ) -> None:
        """Splice some of a batch's windows in place. A channel that either part lacks turns flat.

        Args:
            eeg: The batch's microvolts, `[windows, channels, samples]`.
            picks: The places of those windows in `train`.
            load: Gives the microvolts of rows of the window table, on the batch's device.
            rng: All draws are made on the CPU.
        """
        patients = self.patient[picks]
        is_drawn = rng.random(len(picks)) < self.share
        chosen = np.flatnonzero(is_drawn & self.is_seizure[picks] & (self.n_background[patients] > 0))
        if not len(chosen):
            return
        patients = patients[chosen]
        places = to_device(chosen, eeg.device)
        seizure = eeg[places]
        background = load(self.background[self.first_background[patients] + rng.integers(self.n_background[patients])])

        weights = to_device(self._seizure_weights(len(chosen), eeg.shape[2], rng), eeg.device)
        faded = (seizure - seizure.mean(dim=2, keepdim=True)) * weights.sqrt()
        faded += (background - background.mean(dim=2, keepdim=True)) * (1 - weights).sqrt()
        in_both = _is_not_flat(seizure) & _is_not_flat(background)
        keeps_most = 2 * in_both.sum(dim=1, keepdim=True) > _is_not_flat(seizure).sum(dim=1, keepdim=True)
        eeg.index_copy_(0, places, torch.where(keeps_most, faded * in_both, seizure))
