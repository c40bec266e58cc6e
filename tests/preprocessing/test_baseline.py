"""A channel's baseline comes from its preceding usable EEG, and from nothing else."""

import numpy as np
import pytest
import torch
from helpers import write_gapped_edf
from signals import SFREQ, during, eeg, recording

import ictal
from ictal.augment import signal as of_signals
from ictal.preprocessing.baseline import RESET_LIMITS, BaselineTracker, RunningMedian, RunningMedians, amplitude_spectra
from ictal.preprocessing.timeline import Timeline, WindowCutter

CONFIG = ictal.load_config("detection")
SHORT = ictal.load_config("detection", {"windows.memory": "short"})


def baselines_of(given, config=CONFIG):
    """By each window's start: `[channels, bins]`."""
    source = recording(given) if isinstance(given, np.ndarray) else given
    cutter = WindowCutter(source, config.signal, config.windows, baseline_bins=config.baseline_bins)
    timeline = Timeline([0], [cutter])
    baselines = np.concatenate([batch.baselines for batch in timeline.screened(timeline.starts, 16)])
    return dict(zip(timeline.starts.tolist(), baselines, strict=True))


def size(baseline):
    return baseline[:, 2:30].mean()


def seizure_for(seconds):
    """One minute from the middle of a simulated seizure, joined end to end."""
    background = eeg(100)
    doubled = background + 2 * (eeg(100, [(0, 100)]) - background)
    return np.tile(doubled[:, during(20, 80)], seconds // 60)


def test_a_spectrum_is_in_microvolts_and_the_same_in_numpy_and_torch():
    signals = (30 * np.sin(2 * np.pi * 7 * np.arange(640) / SFREQ) + 500).astype(np.float32)[None, None]
    spectra = amplitude_spectra(signals, SFREQ, 41)
    assert spectra[0, 0, 5:10] == pytest.approx([0, 15, 30, 15, 0], abs=0.01)
    in_torch = of_signals.amplitude_spectra(torch.from_numpy(signals), SFREQ, 41)
    np.testing.assert_allclose(in_torch, spectra, atol=0.01)


def test_it_is_the_median_of_five_minutes_and_needs_half_a_minute():
    spectra = np.ones((100, 1, 41), np.float32) * (200 - np.arange(100, dtype=np.float32))[:, None, None]
    seen = (
        BaselineTracker(CONFIG.signal, CONFIG.windows, 41)
        .follow(("a",), 5.0 * np.arange(100), spectra)[:, 0, 10]
        .tolist()
    )
    assert seen[:8] == [0] * 6 + [197, 197]
    assert seen[99] == 131  # the lower median of 102 to 161


def test_nothing_from_a_windows_start_on_reaches_its_baseline():
    data = eeg(90)
    changed = data.copy()
    changed[:, during(60, 90)] *= 0.5
    before, after = baselines_of(data), baselines_of(changed)
    assert before[60].all()
    for start_s in before:
        assert np.array_equal(before[start_s], after[start_s]) == (start_s <= 60)


def test_ten_minutes_of_seizure_do_not_become_their_own_baseline():
    seizure = seizure_for(600)
    baselines = baselines_of(np.concatenate([eeg(120), seizure], axis=1))
    of_seizure = baselines_of(seizure[:, during(0, 60)])[50]
    seized = of_seizure[:, 2:30].mean(axis=1) > 1.3 * baselines[120][:, 2:30].mean(axis=1)
    assert seized.sum() >= 4
    assert size(baselines[710][seized]) == pytest.approx(size(baselines[120][seized]), rel=0.1)


def test_after_a_start_inside_a_seizure_the_baseline_comes_down():
    baselines = baselines_of(np.concatenate([seizure_for(60), eeg(150)], axis=1))
    assert size(baselines[200]) == pytest.approx(size(baselines_of(eeg(150))[140]), rel=0.2)
    assert size(baselines[60]) > 1.3 * size(baselines[200])


@pytest.mark.parametrize(("config", "still_s", "changed_s"), [(SHORT, 600, 890), (CONFIG, 3600, 3760)])
def test_a_lasting_change_becomes_the_baseline(config, still_s, changed_s):
    data = np.tile(eeg(60), changed_s // 60 + 1)
    data[:, 60 * SFREQ :] *= 4
    baselines = baselines_of(data, config)
    assert size(baselines[still_s]) == pytest.approx(size(baselines[60]), rel=0.1)
    assert size(baselines[changed_s]) == pytest.approx(4 * size(baselines[60]), rel=0.1)


@pytest.mark.parametrize(("config", "remembers"), [(SHORT, False), (CONFIG, True)])
def test_unusable_signal_stays_out_and_only_a_short_memory_then_starts_anew(config, remembers):
    data = eeg(200)
    data[0, during(40, 130)] = 0  # FP1, which is in the first pair
    baselines = baselines_of(data, config)
    assert np.array_equal(baselines[80][0], baselines[45][0]) and baselines[80][0].all()
    assert baselines[150][0].any() == remembers
    assert baselines[150][1].all() and baselines[170][0].all()


def test_a_pause_does_not_count_as_preceding_eeg(tmp_path):
    baselines = baselines_of(ictal.read(write_gapped_edf(tmp_path / "a.edf"))[0])
    assert max(baselines) == 60 and not baselines[60].any()  # 60 s on the clock, but under 30 s of signal


@pytest.mark.parametrize("memory", ["long", "short"])
def test_the_running_median_of_one_series_follows_the_same_rule(memory):
    rng = np.random.default_rng(0)
    one, several = RunningMedian(5, RESET_LIMITS[memory]), RunningMedians(1, 1, 5, RESET_LIMITS[memory])
    times_s = np.cumsum(rng.choice([5, 100, 1000], 3000, p=[0.997, 0.002, 0.001]))
    kinds = rng.choice(3, 30, p=[0.5, 0.3, 0.2]).repeat(100)
    for time_s, value, kind in zip(times_s, rng.integers(1, 50, 3000), kinds, strict=True):
        several.advance_to(time_s)
        usual = one.median_at(time_s)
        assert (usual or 0) == several.usual[0, 0]
        one.add(time_s, value, usual and kind == 1, usual and kind == 2)
        several.add(time_s, np.float32([[value]]), *np.array([[True], [kind == 1], [kind == 2]]))
