"""From windows as they are cut to what a model is given."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ictal.config.schema import SignalConfig
from ictal.recordings.montage import Montage
from ictal.recordings.screening import screen
from ictal.windows.baseline import Baseline


class Cut(NamedTuple):
    """Some windows, not yet screened."""

    eeg: np.ndarray  # [windows, channels, samples] microvolts, NaN where lost
    lengths: np.ndarray  # [windows] samples; a shorter window is mirrored to fill its place
    starts: np.ndarray  # [windows] seconds
    montage: Montage


@dataclass(frozen=True)
class Screened:
    """Some windows of the channels `names`. Times are seconds on their timeline."""

    names: tuple[str, ...]
    starts: np.ndarray
    ends: np.ndarray
    eeg: np.ndarray  # [windows, channels, samples] microvolts; what is not usable is flat
    verdicts: np.ndarray  # [windows]
    is_noise: np.ndarray  # [windows, channels]
    baselines: np.ndarray  # [windows, channels, bins], from before each window; no bins if the model has none
    spectra: np.ndarray  # [windows, channels, bins], of each window's first step

    def picked(self, is_kept: np.ndarray) -> "Screened":
        """Those of its windows that the mask keeps."""
        arrays = {name: values[is_kept] for name, values in vars(self).items() if name != "names"}
        return replace(self, **arrays)


def fill_window(samples: np.ndarray, n_times: int) -> np.ndarray:
    """`[channels, n]`, mirrored at its end until it is as long as a window."""
    missing = n_times - samples.shape[1]
    return np.pad(samples, ((0, 0), (0, missing)), mode="reflect") if missing else samples


def least_channels(montage: Montage, signal: SignalConfig) -> int:
    """How many must be usable for a window to be scored. A small montage may lose half of its own."""
    return max(1, min(signal.min_channels, len(montage.found) // 2))


def screen_windows(
    windows: np.ndarray, lengths: np.ndarray, sfreq: float, least: int | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`screen`, for windows of which some hold only `lengths` samples and their mirror image."""
    n_times = windows.shape[2]
    is_whole = lengths == n_times
    if is_whole.all():
        return screen(windows, sfreq, least)
    least = np.broadcast_to(least, len(windows))
    verdicts = np.zeros(len(windows), np.int8)
    is_noise = np.zeros(windows.shape[:2], bool)
    whole = windows[is_whole]
    verdicts[is_whole], is_noise[is_whole] = screen(whole, sfreq, least[is_whole])
    windows[is_whole] = whole
    for at in np.flatnonzero(~is_whole):
        samples = windows[at : at + 1, :, : lengths[at]].copy()
        verdicts[at : at + 1], is_noise[at : at + 1] = screen(samples, sfreq, least[at])
        windows[at] = fill_window(samples[0], n_times)
    return verdicts, is_noise


def screen_cut(cut: Cut, signal: SignalConfig, baseline: Baseline | None = None) -> Screened:
    """`cut.eeg` is mended in place. With a `baseline` the spectra are measured for it, and it stays as it is."""
    eeg = cut.eeg
    was_bridged = baseline.bridged(eeg) if baseline else None
    verdicts, is_noise = screen_windows(eeg, cut.lengths, signal.sfreq, least_channels(cut.montage, signal))
    spectra = np.zeros((*eeg.shape[:2], 0), np.float32)
    if baseline:
        spectra = baseline.measure(eeg)
        spectra[was_bridged] = 0
    ends = cut.starts + cut.lengths / signal.sfreq
    return Screened(cut.montage.names, cut.starts, ends, eeg, verdicts, is_noise, np.zeros_like(spectra), spectra)
