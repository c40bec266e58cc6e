"""Deciding which channels and windows are usable."""

import numpy as np
import pytest
from helpers import ELECTRODES, SHARED, needs_real_eeg
from signals import SFREQ, during, eeg, loose, recording

import ictal
from ictal.config.schema import SignalConfig, WindowsConfig
from ictal.data.montage import BIPOLAR
from ictal.preprocessing.quality import WindowStatus
from ictal.preprocessing.timeline import WindowCutter

TIMES = np.arange(30 * SFREQ) / SFREQ


def cutter_of(recording):
    return WindowCutter(recording, SignalConfig(sfreq=SFREQ), WindowsConfig(length_s=10, score_tail=True))


def screened(data, names=ELECTRODES):
    cutter = cutter_of(recording(data, names))
    positions = cutter.grid().positions
    return np.concatenate(list(cutter.batches(positions))), cutter.statuses(positions)


def left_out(window):
    return [name for name, channel in zip(BIPOLAR, window, strict=True) if not channel.any()]


def pairs_of(data):
    by_name = dict(zip(ELECTRODES, data, strict=True))
    return np.array([by_name[name.split("-")[0]] - by_name[name.split("-")[1]] for name in BIPOLAR])


@pytest.mark.parametrize("gain", [0.15, 1, 6])
def test_small_and_large_eeg_with_a_seizure_passes_untouched(gain):
    data = gain * eeg(30, [(5, 30)])
    windows, verdicts = screened(data)
    assert verdicts == [WindowStatus.USABLE] * 3
    np.testing.assert_array_equal(np.hstack(windows), pairs_of(data).astype(np.float32))


def test_a_clipped_seizure_burst_suppression_and_mains_hum_are_usable():
    lags = np.random.default_rng(0).uniform(0, 6, (18, 1))
    clipped = (pairs_of(eeg(30)) + 1500 * np.sin(2 * np.pi * 3 * TIMES + lags)).clip(-800, 800)
    suppressed = pairs_of(eeg(30)) * np.where(TIMES % 20 < 1, 8, 0.06)
    humming = pairs_of(eeg(30)) + 150 * (1 + lags) * np.sin(2 * np.pi * 50 * TIMES)
    for data in (clipped, suppressed, humming):
        np.testing.assert_array_equal(np.hstack(screened(data, BIPOLAR)[0]), data.astype(np.float32))


@pytest.mark.parametrize("value", [0, 40, np.nan])
@pytest.mark.parametrize("rows", [slice(None), ELECTRODES.index("T7")], ids=["all", "one"])
def test_a_short_loss_is_bridged_without_a_step_or_a_hole(value, rows):
    clean = eeg(30) + 300 * np.arange(1, 20)[:, None]
    data = clean.copy()
    data[rows, during(13, 14)] = data[rows, 13 * SFREQ - 1, None] if value == 40 else value
    (_, window, _), verdicts = screened(data)
    expected = screened(clean)[0][1]
    assert verdicts == [WindowStatus.USABLE] * 3 and not left_out(window)
    np.testing.assert_array_equal(window[:, during(4.2, 10)], expected[:, during(4.2, 10)])
    ours, theirs = (np.abs(np.diff(eeg[1, during(2.9, 4.1)])) for eeg in (window, expected))
    assert ours.max() < 2 * theirs.max() and ours.mean() == pytest.approx(theirs.mean(), rel=0.35)


FAULTS = {
    "flat": 3,
    "absent": np.nan,
    "saturated": 500 * np.sign(np.sin(np.arange(10 * SFREQ) / 10 + 0.1)),
    "loose": loose(1, 10),
    "humming": 4000 * np.sin(2 * np.pi * 50 * TIMES[: 10 * SFREQ]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_electrode_takes_its_pairs_out_while_it_is_so(fault):
    data = eeg(30)
    data[ELECTRODES.index("CZ"), during(10, 20)] = FAULTS[fault]
    windows, verdicts = screened(data)
    assert list(map(left_out, windows)) == [[], ["FZ-CZ", "CZ-PZ"], []] and verdicts == [WindowStatus.USABLE] * 3
    assert "FZ-CZ, CZ-PZ" in str(ictal.inspect(recording(data), check_signals=True)["problems"])


@pytest.mark.parametrize(("size", "memory"), [(500, 0.97), (1000, 0.99), (5000, 0.9), (1000, 0)])
@pytest.mark.parametrize("n_rows", [19, 5])
def test_electrodes_that_are_all_off_are_noise(size, memory, n_rows):
    names = ELECTRODES if n_rows == 19 else ["Fp1", "F7", "T3", "T5", "O1"]
    windows, verdicts = screened(loose(n_rows, 30, size, memory), names)
    assert verdicts == [WindowStatus.NOISE] * 3 and not windows.any()


@pytest.mark.parametrize("wave", [np.sign(np.sin(2 * np.pi * 2 * TIMES + 0.1)), np.sin(2 * np.pi * 10 * TIMES)])
def test_a_calibration_is_no_eeg(wave):
    hiss = np.random.default_rng(0).normal(0, 1, (19, len(wave)))
    assert screened(100 * wave + hiss[:18], BIPOLAR)[1] == [WindowStatus.SAME_WAVE] * 3
    assert screened(100 * wave + hiss)[1] == [WindowStatus.NO_SIGNAL] * 3  # the pairs cancel it


@pytest.mark.parametrize("shape", [TIMES, TIMES**2 / 30, 30 * np.exp(-TIMES / 40)], ids=["line", "bend", "settling"])
def test_drift_is_taken_off(shape):
    clean = eeg(30)
    ours = screened(clean + 100 * np.arange(19)[:, None] * shape)[0]
    assert np.median(np.abs(ours - screened(clean)[0])) < 0.25 * pairs_of(clean).std()


def test_a_short_recording_is_screened_before_it_is_mirrored():
    (window,), _ = screened(eeg(30)[:, during(0, 6)] + 400 * np.arange(19)[:, None] * TIMES[during(0, 6)])
    assert window.std() < 1.2 * pairs_of(eeg(30)).std()


def test_a_window_needs_four_channels_or_half_of_a_small_montage():
    def verdict(n_dead, n_channels):
        data = pairs_of(eeg(30))[:n_channels]
        data[:n_dead] = 0
        return screened(data, BIPOLAR[:n_channels])[1][0]

    assert [verdict(14, 18), verdict(15, 18), verdict(2, 4), verdict(3, 4)] == [
        WindowStatus.USABLE,
        WindowStatus.NO_SIGNAL,
    ] * 2


@pytest.mark.slow
@needs_real_eeg
@pytest.mark.parametrize("name", ["chbmit-clips", "siena-clips", "icu-clips"])
def test_every_window_of_the_real_seizure_clips_is_scored(name):
    for clip in ictal.read(SHARED / name):
        cutter = cutter_of(clip)
        assert set(cutter.statuses(cutter.grid().positions)) == {WindowStatus.USABLE}, clip.name
