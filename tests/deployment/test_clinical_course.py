"""The starter through a clinical course, joined from one patient's real clips; and on textbook seizures."""

import numpy as np
import pytest
from helpers import SHARED, needs_real_eeg

import ictal

pytestmark = needs_real_eeg
SEIZURE_S = 600


@pytest.fixture(scope="module")
def joined():
    """Seizure-free signal and seizure, each `[channels, samples]`; their rate, and the channels' names."""
    clips = ictal.read(SHARED / "chbmit-clips", overrides={"data.patients": ["chb23"]})
    sfreq = round(clips[0].sfreqs[0])
    names = [name for name in clips[0].ch_names if all(name in clip.ch_names for clip in clips)]
    quiet, ictal_parts = [], []
    for clip in clips:
        eeg = clip.read([clip.ch_names.index(name) for name in names])
        start_s, end_s, _ = clip.seizures[-1] if clip.seizures else (0, 0, "")
        ictal_parts.append(eeg[:, round((0.8 * start_s + 0.2 * end_s) * sfreq) : round(0.8 * end_s * sfreq)])
        quiet.append(eeg[:, round((end_s + 20) * sfreq) :])
    seizure = np.tile(np.concatenate(ictal_parts, axis=1), 30)[:, : SEIZURE_S * sfreq]
    assert seizure.shape[1] == SEIZURE_S * sfreq
    return np.concatenate(quiet, axis=1), seizure, sfreq, names


def flagged_share(joined, parts, last_s):
    """Of the windows in the last seconds of the joined `parts`. One that is not scored counts as not flagged."""
    *_, sfreq, names = joined
    eeg = np.concatenate(parts, axis=1)
    detector = ictal.Detector()
    starts, _, scores = np.array(detector.run(ictal.Recording.from_array(eeg, sfreq, names)).scores).T
    is_flagged = scores[starts >= eeg.shape[1] / sfreq - last_s] >= detector.threshold
    return is_flagged.sum() / (last_s / 5 - 1)


def test_half_an_hour_of_seizure_is_flagged_to_its_end(joined):
    quiet, seizure, *_ = joined
    assert flagged_share(joined, [quiet, seizure, seizure, seizure], SEIZURE_S) > 0.75


def logits(joined, eeg):
    *_, sfreq, names = joined
    scores = np.array(ictal.Detector().run(ictal.Recording.from_array(eeg, sfreq, names)).scores)[:, 2]
    return np.log(scores / (1 - scores))


def test_a_recording_that_starts_inside_a_seizure_scores_nearly_as_without_any_past(joined):
    _, seizure, sfreq, _ = joined
    halves_of_a_minute = np.split(seizure[:, -300 * sfreq :], 10, axis=1)  # each too short to have a past
    cold = np.concatenate([logits(joined, piece) for piece in halves_of_a_minute])
    assert np.median(logits(joined, seizure)[-59:]) > np.median(cold) - 1


def test_a_minute_without_signal_does_not_end_a_seizure(joined):
    quiet, seizure, sfreq, names = joined
    lost = np.full((len(names), 70 * sfreq), np.nan)
    assert flagged_share(joined, [quiet, seizure[:, : 60 * sfreq], lost, seizure[:, : 200 * sfreq]], 180) > 0.6


def test_recovery_from_suppression_is_no_seizure(joined):
    quiet, seizure, sfreq, _ = joined
    suppressed = 0.2 * np.tile(quiet, 2)[:, : 300 * sfreq]
    parts = [quiet, seizure[:, : 60 * sfreq], suppressed, quiet]
    assert flagged_share(joined, parts, quiet.shape[1] / sfreq) < 0.1


def test_a_doubled_gain_is_no_seizure(joined):
    quiet, _, sfreq, _ = joined
    assert flagged_share(joined, [quiet, 2 * quiet, 2 * quiet], 2 * quiet.shape[1] / sfreq) < 0.1


def test_lost_packets_leave_the_baseline_on(joined):
    quiet, seizure, sfreq, _ = joined
    whole = np.concatenate([quiet, seizure[:, : 60 * sfreq]], axis=1)
    lossy = np.where(np.arange(whole.shape[1]) % (4 * sfreq) < sfreq // 32, np.nan, whole)
    expected, with_losses, cold = (logits(joined, eeg)[-8:] for eeg in (whole, lossy, whole[:, -50 * sfreq :]))
    assert np.abs(with_losses - expected).mean() < np.abs(cold - expected).mean() / 2


@pytest.mark.parametrize("size_uv", [300, 700, 1500])
def test_spike_and_wave_is_flagged_at_any_size(joined, size_uv):
    quiet, _, sfreq, names = joined
    rng = np.random.default_rng(0)
    phase = (np.arange(20 * sfreq) / sfreq * 3 + rng.uniform(0, 0.03, (len(names), 1))) % 1
    wave = np.exp(-(((phase - 0.12) / 0.04) ** 2)) + 0.8 * np.exp(-(((phase - 0.6) / 0.2) ** 2))
    field = rng.choice([-1, 1], (len(names), 1)) * rng.uniform(0.5, 1, (len(names), 1))
    absence = quiet[:, : 20 * sfreq] + size_uv * field * (wave - wave.mean())
    assert flagged_share(joined, [quiet[:, -90 * sfreq :], absence], 20) > 0.6


def test_a_seizure_under_heavy_muscle_is_scored_and_flagged(joined):
    quiet, seizure, sfreq, _ = joined
    covered = seizure[:, : 60 * sfreq]
    muscle = np.diff(np.random.default_rng(0).normal(0, 250, covered.shape), prepend=0)
    assert flagged_share(joined, [quiet[:, -90 * sfreq :], covered + muscle], 60) > 0.5
