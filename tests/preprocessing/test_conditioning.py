import numpy as np
import pytest
from helpers import ELECTRODES, noise
from scipy.signal import resample_poly

import ictal
from ictal.config.schema import SignalConfig, WindowsConfig
from ictal.data.montage import require_montage
from ictal.preprocessing.conditioning import Conditioner, Resampler
from ictal.preprocessing.timeline import WindowCutter


def in_chunks(step, data, cuts):
    return np.concatenate([*(step(c) for c in np.split(data, cuts, axis=1) if c.size), step.finish()], axis=1)


@pytest.mark.parametrize(("source", "up", "down"), [(500, 64, 125), (512, 1, 2), (200, 32, 25), (128, 2, 1)])
def test_the_resampler_is_scipys(source, up, down):
    data = noise(2, 4, source)
    ours = in_chunks(Resampler(source, 256), data, [1, 7, 300])
    np.testing.assert_allclose(ours, resample_poly(data, up, down, axis=1, padtype="edge"), atol=0.15)


def test_a_dc_offset_leaves_no_ripple():
    assert np.ptp(in_chunks(Resampler(250, 256), np.full((1, 1000), 2e4), [])) < 1e-6


@pytest.mark.parametrize("sfreq", [173.61, 256, 500])
def test_chunk_edges_leave_no_trace(sfreq):
    data = noise(19, 8, sfreq)
    data[2, 300], data[5, 400:1200] = np.nan, 7
    signal = SignalConfig(notch=[50], bandpass=(0.5, 40))
    montage = require_montage(ictal.Recording.from_array(data, sfreq, ELECTRODES), "bipolar", 4)
    cuts = np.sort(np.random.default_rng(0).integers(0, data.shape[1], 25))
    whole, parts = (in_chunks(Conditioner(montage, signal), data, each) for each in ([], cuts))
    np.testing.assert_allclose(parts, whole, atol=1e-5)


def test_filters_remove_mains_and_drift_and_keep_alpha():
    t = np.arange(20 * 256) / 256
    data = [np.sin(2 * np.pi * hertz * t) for hertz in (0.05, 10, 60)]
    recording = ictal.Recording.from_array(data, 256, ["C3", "C4", "CZ"])
    cutter = WindowCutter(recording, SignalConfig(channels="any", notch=[60], bandpass=(1, 100)), WindowsConfig())
    peaks = np.abs(next(cutter.batches(np.array([15 * 256])))[0]).max(axis=1)
    assert peaks == pytest.approx([0, 1, 0], abs=0.01)


def test_a_loss_under_an_offset_does_not_ring_through_the_filters():
    data = noise(19, 20) + 2e4 * np.arange(19)[:, None]
    lossy = data.copy()
    lossy[:, 2000:2256] = 0
    montage = require_montage(ictal.Recording.from_array(data, 256, ELECTRODES), "bipolar", 4)
    clean, ours = (in_chunks(Conditioner(montage, SignalConfig(bandpass=(0.5, 40))), eeg, []) for eeg in (data, lossy))
    assert np.isnan(ours[:, 2000:2256]).all() and np.nanmax(np.abs(ours - clean)) < 200
