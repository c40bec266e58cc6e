"""From windows as they are cut to what a model is given: screened, and each with its baseline."""

from typing import NamedTuple

import numpy as np

from ictal.config.schema import SignalConfig
from ictal.recordings.montage import Montage
from ictal.recordings.screening import Verdict, screen
from ictal.windows.baseline import Baseline, amplitude_spectra


class Screened(NamedTuple):
    """Some windows. Without a baseline in the config, the last two have no bins."""

    eeg: np.ndarray  # [windows, channels, samples] microvolts; what is not usable is flat
    verdicts: np.ndarray  # [windows]
    baselines: np.ndarray  # [windows, channels, bins], from before each window
    spectra: np.ndarray  # [windows, channels, bins], of each window's first step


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


class Screener:
    """Takes the windows of one recording or stream, in time order. `step` is in samples; no `bins`, no baseline."""

    def __init__(self, montage: Montage, signal: SignalConfig, step: int, bins: int) -> None:
        self.sfreq = signal.sfreq
        self.step = step
        self.bins = bins
        self.least_channels = least_channels(montage, signal)
        self.baseline = Baseline(len(montage.names), bins, step / signal.sfreq)
        self.was_noise = np.zeros(len(montage.names), bool)  # for each channel, in any window that was scored

    def __call__(self, eeg: np.ndarray, lengths: np.ndarray, starts: np.ndarray, is_on_grid: np.ndarray) -> Screened:
        """`eeg` is mended in place. Only windows of the scored grid add to the baseline."""
        first_step = slice(0, max(self.step, round(self.sfreq)))
        was_bridged = np.isnan(eeg[..., first_step].sum(axis=2))
        verdicts, is_noise = screen_windows(eeg, lengths, self.sfreq, self.least_channels)
        self.was_noise |= is_noise[verdicts == Verdict.USABLE].any(axis=0)

        baselines = np.zeros((*eeg.shape[:2], self.bins), np.float32)
        if not self.bins:
            return Screened(eeg, verdicts, baselines, baselines)
        spectra = amplitude_spectra(eeg[..., first_step], self.sfreq, self.bins)
        spectra[was_bridged] = 0
        for at, start_s in enumerate(starts):
            baselines[at] = self.baseline.at(start_s)
            if is_on_grid[at]:
                self.baseline.add(start_s, spectra[at])
        return Screened(eeg, verdicts, baselines, spectra)
