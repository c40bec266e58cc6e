"""Marking lost samples: held values, zeros and saturation."""

import numpy as np
import pytest
from helpers import noise
from hypothesis import given
from hypothesis import strategies as st

from ictal.preprocessing.quality import LossMarker


def marked(data, sfreq=100, cuts=()):
    marker = LossMarker(len(data), sfreq)
    parts = [marker(chunk) for chunk in np.split(data, cuts, axis=1)]
    return np.concatenate([*parts, marker(data[:, :0], is_last=True)], axis=1)


def lost(data):
    return [np.flatnonzero(np.isnan(row)).tolist() for row in marked(data)]


def test_a_held_signal_is_lost_from_its_first_repeat_and_a_clipped_peak_is_not():
    data = noise(2, 10, 100)
    data[0, 200:260], data[1, 500:540] = 7, 800
    assert lost(data) == [list(range(201, 260)), []]


def test_a_shorter_standstill_of_all_signals_is_a_lost_packet():
    data = noise(4, 10, 100)
    data[:, 200:215], data[:, 500:505] = data[:, 200:201], data[:, 500:501]
    assert lost(data) == [list(range(201, 215))] * 4


@pytest.mark.parametrize(("rows", "length"), [(slice(None), 1), (slice(0, 1), 3), (slice(0, 1), 70)])
def test_zeros_under_an_offset_are_lost_however_few(rows, length):
    data = noise(4, 10, 100) + 5000
    data[rows, 200 : 200 + length] = 0
    assert lost(data)[0] == list(range(200, 200 + length))


def test_a_zero_in_fast_large_waves_is_signal():
    data = np.tile([[150.0, -150, 0, 0, 60]], 100)
    assert lost(data) == [[]]


def test_a_signal_that_swings_between_its_limits_is_lost():
    square = 500 * np.sign(np.sin(np.arange(1000) / 6 + 0.1))[None]
    assert set(lost(square)[0]) >= set(range(100, 1000))


def test_a_few_absent_samples_take_the_value_before_them():
    data = noise(1, 10, 100)
    data[0, 100], data[0, 300:302], data[0, 500:510] = np.inf, np.nan, np.nan
    assert lost(data) == [list(range(502, 510))]
    assert marked(data)[0, [100, 300, 301]].tolist() == data[0, [99, 299, 299]].tolist()


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from([9, 100, 173.61]))
def test_chunks_leave_no_trace(seed, sfreq):
    rng = np.random.default_rng(seed)
    data = (noise(4, 600 / sfreq, sfreq, seed) / 20).round() * 20 + rng.choice([0, 3000])
    for first in rng.integers(0, 600, 8):
        rows = slice(None) if rng.random() < 0.5 else rng.integers(4)
        data[rows, first : first + rng.choice([1, 2, 12, 60, 150])] = rng.choice([0, np.nan, 55])
    cuts = np.sort(rng.integers(0, 600, rng.choice([3, 300])))
    np.testing.assert_array_equal(marked(data, sfreq, cuts), marked(data, sfreq))
