"""Onsets and short seizures, spliced from real ones. Few clips show a seizure begin."""

import numpy as np

from ictal.preprocessing.stage import Store
from ictal.windows.labelled import Windows

_KEPT_SHARE = (0.45, 1.0)  # of the window
_FADE_S = 0.5


def _seizure_weights(n_times: int, sfreq: float, rng: np.random.Generator) -> np.ndarray:
    """`[samples]`: 1 within the seizure and 0 outside. Half run to the window's end, as a seizure does at its onset."""
    length = rng.uniform(*_KEPT_SHARE) * n_times
    first = min(1.0, rng.uniform(0, 2)) * (n_times - length)
    places = np.arange(n_times)
    depth = np.minimum(places - first, first + length - places)  # how far inside the seizure
    return (depth / (_FADE_S * sfreq) + 1).clip(0, 1).astype(np.float32)


class SplicedSignals:
    """A store of training signals, in which `share` of the seizure windows fade into their patient's own background.

    `labels` are those of the `train` rows, and only those rows are ever read.
    """

    def __init__(
        self, signals: Store, windows: Windows, train: np.ndarray, labels: np.ndarray, share: float, seed: int
    ) -> None:
        self.signals = signals
        self.train = train
        self.share = share
        self.seed = seed
        self.sfreq = windows.cutters[0].signal.sfreq
        self.is_seizure = labels == 1
        self.patient = np.unique(windows.patients.astype(str), return_inverse=True)[1][windows.table["recording"]][
            train
        ]
        self.background = {}
        for patient in np.unique(self.patient[self.is_seizure]):
            self.background[patient] = train[(self.patient == patient) & ~self.is_seizure]

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        eeg = self.signals[rows]
        rng = np.random.default_rng([self.seed, 1, *rows.tolist()])  # a resumed run draws the same
        for window, place in zip(eeg, np.searchsorted(self.train, rows), strict=True):
            if not self.is_seizure[place] or rng.random() >= self.share:
                continue
            candidates = self.background[self.patient[place]]
            if len(candidates):
                self._splice(window, self.signals[rng.choice(candidates, 1)][0], rng)
        return eeg

    def _splice(self, seizure: np.ndarray, background: np.ndarray, rng: np.random.Generator) -> None:
        """In place, in `[channels, samples]`. A channel that either lacks turns flat."""
        in_both = (np.ptp(seizure, axis=1) > 0) & (np.ptp(background, axis=1) > 0)
        if in_both.sum() <= (np.ptp(seizure, axis=1) > 0).sum() / 2:
            return
        weights = _seizure_weights(seizure.shape[1], self.sfreq, rng)
        seizure -= seizure.mean(axis=1, keepdims=True)
        background -= background.mean(axis=1, keepdims=True)
        seizure[:] = (seizure * np.sqrt(weights) + background * np.sqrt(1 - weights)) * in_both[:, None]
