"""Where the windows of a gapless stretch lie. A position counts conditioned samples from the stretch's start."""

import math

import numpy as np

from ictal.core.schema import SignalConfig, WindowsConfig

_LEAST_SHARE = 0.1  # of a window: a shorter stretch or tail is not worth one of its own


def window_samples(signal: SignalConfig, windows: WindowsConfig) -> tuple[int, int]:
    """A window's length, and the step between scored windows."""
    return round(windows.length_s * signal.sfreq), round((windows.step_s or windows.length_s) * signal.sfreq)


def regular_windows(first: int, stop: int, step: int, shifts: int = 1) -> np.ndarray:
    """The positions from `first` up to `stop`, with `shifts` of them to a step."""
    numbers = np.arange(math.ceil(first * shifts / step), math.ceil(stop * shifts / step))
    return numbers * step // shifts


def closing_window(length: int, signal: SignalConfig, windows: WindowsConfig, is_only: bool) -> np.ndarray:
    """The position of one more window, if the regular ones leave too much of a stretch of `length` samples unscored.

    The only stretch of a timeline is scored however short it is.
    """
    n_times, step = window_samples(signal, windows)
    if length < n_times:
        is_needed = length >= (1 if is_only else _LEAST_SHARE * n_times)
    else:
        is_needed = windows.score_tail and (length - n_times) % step >= _LEAST_SHARE * n_times
    return np.array([max(0, length - n_times)] if is_needed else [], int)
