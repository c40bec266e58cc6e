"""Half an hour of made-up signal that meets every rule by which release a5f618d remembers and forgets."""

import numpy as np

SFREQ = 200
PAIRS = ["FP1-F7", "F7-T7", "T7-P7", "P7-O1"]


def course():
    """`[pairs, samples]` microvolts. The generator is the one that NumPy promises never to change."""
    seconds = np.arange(1800 * SFREQ) / SFREQ
    noise = np.random.RandomState(0).normal(0, 20, (len(PAIRS), len(seconds) + 7))
    eeg = np.array([np.convolve(row, np.ones(8) / 8**0.5, "valid") for row in noise])

    def during(first_s, last_s):
        return (seconds >= first_s) & (seconds < last_s)

    eeg += 150 * np.sin(2 * np.pi * 4 * seconds) * during(90, 130)
    eeg[:, during(130, 250)] *= 0.2
    eeg[:, during(400, 1300)] *= 4  # for longer than a raised spectrum stays out of the baseline
    eeg[:, during(1400, 1480)] = np.nan  # for longer than the past is kept
    eeg[:, during(1600, 1700) & (seconds % 4 < 0.04)] = np.nan
    return eeg
