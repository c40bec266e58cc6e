"""Made-up EEG, and what goes wrong with real EEG. Arrays are `[19 electrodes, samples]` microvolts at 128 Hz."""

import numpy as np
from helpers import ELECTRODES
from scipy.signal import lfilter

import ictal
from ictal.datasets.simulate import SimulatedPatient, simulate_eeg
from ictal.io.source import Event

SFREQ = 128


def eeg(seconds, seizures=(), seed=0):
    rng = np.random.default_rng(seed)
    return simulate_eeg(SimulatedPatient.draw(rng), seconds, [Event(*span) for span in seizures], rng, SFREQ).astype(
        float
    )


def during(start_s, end_s):
    return slice(round(start_s * SFREQ), round(end_s * SFREQ))


def loose(n_rows, seconds, size=1000, memory=0.97, seed=0):
    """Slow noise, unrelated between the rows."""
    white = np.random.default_rng(seed).normal(size=(n_rows, round(seconds * SFREQ)))
    return lfilter([size * np.sqrt(1 - memory**2)], [1, -memory], white)


def recording(data, names=ELECTRODES, **more):
    return ictal.Recording.from_array(data, SFREQ, names, **more)
