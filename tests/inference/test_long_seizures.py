"""The starter on ten minutes of real seizure, joined from one patient's clips."""

import numpy as np
import pytest
from helpers import SHARED, needs_real_eeg

import ictal

pytestmark = needs_real_eeg
SEIZURE_S = 600


@pytest.fixture(scope="module")
def joined():
    """Seizure-free signal and seizure, each `[channels, samples]`; their rate, and the channels' names."""
    clips = ictal.read(SHARED / "chbmit-clips", overrides={"data.patients": ["chb05"]})
    sfreq = round(clips[0].sfreqs[0])
    names = [name for name in clips[0].ch_names if all(name in clip.ch_names for clip in clips)]
    quiet, ictal_parts = [], []
    for clip in clips:
        eeg = clip.read([clip.ch_names.index(name) for name in names])
        start_s, end_s, _ = clip.seizures[-1]
        ictal_parts.append(eeg[:, round((start_s + 10) * sfreq) : round((end_s - 30) * sfreq)])
        quiet.append(eeg[:, round((end_s + 10) * sfreq) :])
    seizure = np.tile(np.concatenate(ictal_parts, axis=1), 3)[:, : SEIZURE_S * sfreq]
    assert seizure.shape[1] == SEIZURE_S * sfreq
    return np.concatenate(quiet, axis=1), seizure, sfreq, names


def flagged_share(eeg, sfreq, names, last_s):
    detector = ictal.Detector()
    starts, _, scores = np.array(detector.run(ictal.Recording.from_array(eeg, sfreq, names)).scores).T
    return np.mean(scores[starts >= eeg.shape[1] / sfreq - last_s] >= detector.threshold)


def test_a_long_seizure_is_still_flagged_in_its_second_half(joined):
    quiet, seizure, sfreq, names = joined
    assert flagged_share(np.concatenate([quiet, seizure], axis=1), sfreq, names, SEIZURE_S / 2) > 0.75


def test_a_recording_that_starts_inside_a_seizure_is_flagged(joined):
    _, seizure, sfreq, names = joined
    assert flagged_share(seizure, sfreq, names, SEIZURE_S / 2) > 0.5


def test_a_new_gain_holds_no_alarm_for_ever(joined):
    quiet, _, sfreq, names = joined
    louder = 3 * np.tile(quiet, 6)
    assert louder.shape[1] > 20 * 60 * sfreq
    assert flagged_share(np.concatenate([quiet, louder], axis=1), sfreq, names, 300) < 0.25
