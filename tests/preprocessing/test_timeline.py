import numpy as np
import pytest
from helpers import noise

import ictal
from ictal.config.schema import SignalConfig, WindowsConfig
from ictal.preprocessing.timeline import WindowCutter


def cut(seconds, shifts=1, **settings):
    eeg = noise(1, seconds, 16)
    signal = SignalConfig(sfreq=16, channels="any")
    cutter = WindowCutter(ictal.Recording.from_array(eeg, 16, ["Cz"]), signal, WindowsConfig(length_s=10, **settings))
    grid = cutter.grid(shifts)
    return eeg[0].astype(np.float32), grid, np.concatenate(list(cutter.batches(grid.positions)))[:, 0]


@pytest.mark.parametrize("seconds", [0.25, 3, 9.5])
def test_a_short_recording_is_mirrored_to_fill_one_window(seconds):
    eeg, grid, (window,) = cut(seconds, shifts=5)
    assert (grid.starts.tolist(), grid.ends.tolist(), grid.scored.tolist()) == ([0], [seconds], [True])
    assert (window[: len(eeg)] == eeg).all() and window[len(eeg)] == eeg[-2] and set(window) == set(eeg)


@pytest.mark.parametrize(("seconds", "starts"), [(20, [0, 10]), (20.5, [0, 10]), (24, [0, 10, 14])])
def test_the_tail_gets_a_window_that_ends_with_the_recording(seconds, starts):
    eeg, grid, windows = cut(seconds, shifts=5, score_tail=True)
    assert grid.starts[grid.scored].tolist() == starts and len(set(grid.starts)) == len(grid.starts)
    assert (windows[-1] == eeg[16 * starts[-1] :][:160]).all() and cut(seconds, score_tail=False)[
        1
    ].starts.tolist() == [0, 10]
