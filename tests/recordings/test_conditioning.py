import numpy as np
import pytest
from helpers import ELECTRODES, noise, write_edf
from scipy.signal import resample_poly

import ictal
from ictal.config.schema import SignalConfig, WindowsConfig
from ictal.recordings.conditioning import Conditioner, Resampler, StuckMarker
from ictal.recordings.montage import BIPOLAR, find_montage
from ictal.windows.cutting import Cutter, usable_channels


def in_chunks(step, data, cuts):
    return np.concatenate([*(step(c) for c in np.split(data, cuts, axis=1) if c.size), step.finish()], axis=1)


@pytest.mark.parametrize(("source", "up", "down"), [(500, 64, 125), (512, 1, 2), (200, 32, 25), (128, 2, 1)])
def test_the_resampler_is_scipys(source, up, down):
    data = noise(2, 4, source)
    ours = in_chunks(Resampler(source, 256), data, [1, 7, 300])
    np.testing.assert_allclose(ours, resample_poly(data, up, down, axis=1, padtype="edge"), atol=0.15)


@pytest.mark.parametrize("sfreq", [9, 125, 256])
def test_a_signal_is_stuck_where_nine_tenths_of_a_second_repeat(sfreq):
    rng = np.random.default_rng(sfreq)
    repeats = rng.random((200, 3 * sfreq)) < np.linspace(0.5, 1, 200)[:, None] * (rng.random((200, 3)) < 0.6).repeat(
        sfreq, 1
    )
    repeats[:, 0] = False
    expected = [np.convolve(row, np.ones(sfreq))[: 3 * sfreq] >= 0.9 * sfreq for row in repeats]
    marker, chunks = StuckMarker(200, sfreq), np.split((~repeats).cumsum(axis=1, dtype=float), [1, sfreq + 3], axis=1)
    assert np.array_equal(np.isnan(np.hstack(list(map(marker, chunks)))), expected) and np.any(expected)


def test_a_dc_offset_leaves_no_ripple():
    assert np.ptp(in_chunks(Resampler(250, 256), np.full((1, 1000), 2e4), [])) < 1e-6


@pytest.mark.parametrize("sfreq", [173.61, 256, 500])
def test_chunk_edges_leave_no_trace(sfreq):
    data = noise(19, 8, sfreq)
    data[2, 300], data[5, 400:1200] = np.nan, 7
    signal = SignalConfig(notch=[50], bandpass=(0.5, 40))
    montage = find_montage(ictal.Recording.from_array(data, sfreq, ELECTRODES), "bipolar", 4)
    cuts = np.sort(np.random.default_rng(0).integers(0, data.shape[1], 25))
    whole, parts = (in_chunks(Conditioner(montage, signal), data, each) for each in ([], cuts))
    np.testing.assert_allclose(parts, whole, atol=1e-5)


def test_filters_remove_mains_and_drift_and_keep_alpha():
    t = np.arange(20 * 256) / 256
    data = [np.sin(2 * np.pi * hertz * t) for hertz in (0.05, 10, 60)]
    recording = ictal.Recording.from_array(data, 256, ["C3", "C4", "CZ"])
    cutter = Cutter(recording, SignalConfig(channels="any", notch=[60], bandpass=(1, 100)), WindowsConfig())
    peaks = np.abs(next(cutter.batches(np.array([15 * 256])))[0]).max(axis=1)
    assert peaks == pytest.approx([0, 1, 0], abs=0.01)


@pytest.mark.parametrize("fault", ["flat", "saturated", "nan"])
def test_a_bad_electrode_takes_its_pairs_out_with_a_warning(fault, caplog):
    data = noise(19, 10)
    square = 500 * np.sign(np.sin(np.arange(2560) / 20))
    data[ELECTRODES.index("CZ")] = {"flat": 3, "saturated": square, "nan": np.nan}[fault]
    cutter = Cutter(ictal.Recording.from_array(data, 256, ELECTRODES), SignalConfig(), WindowsConfig())
    (windows,) = cutter.batches(cutter.grid()[0])
    assert np.isfinite(windows).all()
    assert [name for name, ok in zip(BIPOLAR, usable_channels(windows).any(0), strict=True) if not ok] == [
        "FZ-CZ",
        "CZ-PZ",
    ]
    assert "FZ-CZ, CZ-PZ" in caplog.text


def test_an_implausible_amplitude_is_flagged_and_can_be_overridden(tmp_path):
    path = write_edf(tmp_path / "a.edf", unit="V")
    assert "implausible" in str(ictal.inspect(path, check_signals=True)["problems"])
    assert "implausible" not in str(ictal.inspect(path, check_signals=True, overrides={"data.unit": "uV"})["problems"])
