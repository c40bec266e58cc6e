"""Which channels raised a window's score. The model is asked again with channels left out, so any model will do."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from ictal.decisions.decision import logit
from ictal.formats.source import Event

_NAMED_FROM = 0.5  # of the strongest channel's effect
_MOST_NAMED = 6
_LOGIT_LIMIT = 30.0

# From windows `[n, channels, samples]` and their baselines `[n, channels, bins]` to probabilities `[n, 2]`.
Scorer = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Window(NamedTuple):
    """One window as a model is given it."""

    eeg: np.ndarray  # [channels, samples] microvolts
    baseline: np.ndarray  # [channels, bins]


class Detected(Event):
    """It unpacks as any event does, and has its `channels` besides, strongest first."""

    channels: tuple[str, ...]

    def __new__(cls, start_s: float, end_s: float, label: str = "seizure", channels: Sequence[str] = ()) -> Self:
        event = super().__new__(cls, start_s, end_s, label)
        event.channels = tuple(channels)
        return event


def balanced_halves(n_chans: int) -> np.ndarray:
    """`[trials, n_chans]` truth values. Each channel is in half of the trials, and each pair in a quarter.

    They are columns of a Hadamard matrix.
    """
    matrix = np.ones((1, 1), bool)
    while len(matrix) <= n_chans:
        matrix = np.block([[matrix, matrix], [matrix, ~matrix]])
    return matrix[:, 1 : n_chans + 1]


def channel_effects(window: Window, score: Scorer) -> np.ndarray:
    """For each channel: the mean logit of the trials that keep it, less that of those that leave it out.

    Leaving out one at a time would show little, as a seizure's other channels make up for it. A flat one has -inf.
    """
    usable = np.flatnonzero(window.eeg.max(axis=1) > window.eeg.min(axis=1))
    effects = np.full(len(window.eeg), -np.inf)
    if len(usable) < 2:
        effects[usable] = 0
        return effects

    halves = balanced_halves(len(usable))
    is_kept = np.zeros((len(halves), len(window.eeg), 1), np.float32)
    is_kept[:, usable, 0] = halves
    logits = logit(score(window.eeg * is_kept, window.baseline * is_kept))
    logits = np.nan_to_num(logits, nan=-_LOGIT_LIMIT).clip(-_LOGIT_LIMIT, _LOGIT_LIMIT)  # NaN: no channel was left
    effects[usable] = (logits @ halves - logits @ ~halves) / (len(halves) / 2)
    return effects


def strongest_channels(window: Window, names: Sequence[str], score: Scorer) -> tuple[str, ...]:
    """The strongest, and those with at least half of its effect."""
    effects = channel_effects(window, score)
    strongest, *others = np.argsort(-effects, kind="stable")[:_MOST_NAMED]
    strong = [at for at in others if effects[at] > 0 and effects[at] >= _NAMED_FROM * effects[strongest]]
    return tuple(names[at] for at in [strongest, *strong])
