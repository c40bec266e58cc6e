"""The positions of the windows in a stretch of signal without gaps.

A position is the index of a window's first sample, counted from the start of the stretch at the model's sampling rate.
"""

import math

import numpy as np

from ictal.config.schema import SignalConfig, WindowsConfig

_MIN_FRACTION = 0.1  # of a window's length; a shorter stretch or tail gets no window of its own


def window_samples(signal: SignalConfig, windows: WindowsConfig) -> tuple[int, int]:
    """Return the length of a window and the step between scored windows, both in samples."""
    return round(windows.length_s * signal.sfreq), round((windows.step_s or windows.length_s) * signal.sfreq)


def regular_positions(first: int, stop: int, step: int, shifts: int = 1) -> np.ndarray:
    """Return the positions in `range(first, stop)` of a grid that starts at 0 and has `shifts` positions per `step`."""
    indices = np.arange(math.ceil(first * shifts / step), math.ceil(stop * shifts / step))
    return indices * step // shifts


def closing_position(length: int, signal: SignalConfig, windows: WindowsConfig, is_only: bool) -> np.ndarray:
    """Return the position of an extra window at the end of a stretch of `length` samples, as an array of size 0 or 1.

    A stretch that is shorter than a window gets one if it has at least a tenth of a window's length, or if it is its
    timeline's only stretch (`is_only`). With `windows.score_tail`, a longer stretch gets one if the regular windows
    leave at least a tenth of a window unscored.
    """
    n_times, step = window_samples(signal, windows)
    if length < n_times:
        is_needed = length >= (1 if is_only else _MIN_FRACTION * n_times)
    else:
        is_needed = windows.score_tail and (length - n_times) % step >= _MIN_FRACTION * n_times
    return np.array([max(0, length - n_times)] if is_needed else [], int)
