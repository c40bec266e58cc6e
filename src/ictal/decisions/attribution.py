"""Which channels raised a window's score. The model is asked again with channels left out, so any model will do."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from ictal.decisions.decision import logit
from ictal.formats.source import Event

_NAMED_FROM = 0.5  # of the strongest channel's effect
_MOST_NAMED = 6
_LOGIT_LIMIT = 30.0
_MOST_TRIED = 31  # channels, or groups of them, that are told apart at a time; that takes 32 trials
_CHANNELS_PER_CALL = 288  # summed over the trials, which bounds the memory

# From windows `[n, channels, samples]`, their baselines `[n, channels, bins]` and the channels' names
# to probabilities `[n, classes]`.
Scorer = Callable[[np.ndarray, np.ndarray, Sequence[str]], np.ndarray]


class Window(NamedTuple):
    """One window as a model is given it."""

    eeg: np.ndarray  # [channels, samples] microvolts
    baseline: np.ndarray  # [channels, bins]
    names: tuple[str, ...]


class Detected(Event):
    """It unpacks as any event does, and has besides its `channels`, strongest first, and its highest score."""

    channels: tuple[str, ...]
    peak: float

    def __new__(
        cls, start_s: float, end_s: float, label: str = "seizure", channels: Sequence[str] = (), peak: float = math.nan
    ) -> Self:
        event = super().__new__(cls, start_s, end_s, label)
        event.channels = tuple(channels)
        event.peak = peak
        return event


def balanced_halves(n_chans: int) -> np.ndarray:
    """`[trials, n_chans]` truth values. Each channel is in half of the trials, and each pair in a quarter.

    They are columns of a Hadamard matrix.
    """
    matrix = np.ones((1, 1), bool)
    while len(matrix) <= n_chans:
        matrix = np.block([[matrix, matrix], [matrix, ~matrix]])
    return matrix[:, 1 : n_chans + 1]


def _group_effects(window: Window, groups: Sequence[np.ndarray], score: Scorer) -> np.ndarray:
    """For each group of channels: the mean logit of the trials that keep it, less that of those that leave it out."""
    halves = balanced_halves(len(groups))
    is_kept = np.zeros((len(halves), len(window.eeg), 1), np.float32)
    for group, in_trials in zip(groups, halves.T, strict=True):
        is_kept[:, group, 0] = in_trials[:, None]
    at_once = max(1, _CHANNELS_PER_CALL // len(window.eeg))
    parts = []
    for own in np.split(is_kept, range(at_once, len(is_kept), at_once)):
        parts.append(logit(score(window.eeg * own, window.baseline * own, window.names)))
    logits = np.nan_to_num(np.concatenate(parts), nan=-_LOGIT_LIMIT)  # NaN: no channel was left
    logits = logits.clip(-_LOGIT_LIMIT, _LOGIT_LIMIT)
    return (logits @ halves - logits @ ~halves) / (len(halves) / 2)


def channel_effects(window: Window, score: Scorer) -> np.ndarray:
    """How much each channel raises the logit. A flat one has -inf.

    Leaving out one at a time would show little, as a seizure's other channels make up for it. Of many channels,
    groups of neighbours are tried first, and only the members of the strongest then get an effect.
    """
    tried = np.flatnonzero(window.eeg.max(axis=1) > window.eeg.min(axis=1))
    while len(tried) > _MOST_TRIED:
        groups = np.array_split(tried, _MOST_TRIED)
        strongest_first = np.argsort(-_group_effects(window, groups, score), kind="stable")
        n_kept = max(1, _MOST_TRIED // len(groups[0]))
        tried = np.sort(np.concatenate([groups[at] for at in strongest_first[:n_kept]]))
    effects = np.full(len(window.eeg), -np.inf)
    effects[tried] = _group_effects(window, list(tried[:, None]), score) if len(tried) > 1 else 0
    return effects


def strongest_channels(window: Window, score: Scorer) -> tuple[str, ...]:
    """The strongest, and those with at least half of its effect."""
    effects = channel_effects(window, score)
    strongest, *others = np.argsort(-effects, kind="stable")[:_MOST_NAMED]
    strong = [at for at in others if effects[at] > 0 and effects[at] >= _NAMED_FROM * effects[strongest]]
    return tuple(window.names[at] for at in [strongest, *strong])
