"""Which channels, bands and seconds raised a window's score. The model is asked again without some, so any will do."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, pairwise
from typing import NamedTuple, Self

import numpy as np

from ictal.data.source import Event
from ictal.detection.decision import logit

_NAMED_FROM = 0.5  # of the strongest channel's effect
_MOST_NAMED = 6
_LOGIT_LIMIT = 30.0
_MOST_TRIED = 31  # channels, or groups of them, that are told apart at a time; that takes 32 trials
_CHANNELS_PER_CALL = 288  # summed over the trials, which bounds the memory
_BAND_EDGES_HZ = (0, 4, 8, 13, 20, 30)
_MOST_TIMES = 15
_REMOVED = 0.9  # of a band's amplitude; silence would be unlike any EEG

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


def _effects(halves: np.ndarray, trials: Iterator[Window], score: Scorer) -> np.ndarray:
    """For each column of `halves`: the mean logit of the `trials` that keep it, less that of the others."""
    parts = []
    for first in trials:
        batch = [first, *islice(trials, max(0, _CHANNELS_PER_CALL // len(first.eeg) - 1))]
        eeg = np.array([own.eeg for own in batch], np.float32)
        parts.append(logit(score(eeg, np.array([own.baseline for own in batch]), first.names)))
    logits = np.nan_to_num(np.concatenate(parts), nan=-_LOGIT_LIMIT)  # NaN: no channel was left
    logits = logits.clip(-_LOGIT_LIMIT, _LOGIT_LIMIT)
    return (logits @ halves - logits @ ~halves) / (len(halves) / 2)


def _group_effects(window: Window, groups: Sequence[np.ndarray], score: Scorer) -> np.ndarray:
    """Of each group of channels."""
    halves = balanced_halves(len(groups))
    is_kept = np.zeros((len(halves), len(window.eeg), 1), np.float32)
    for group, in_trials in zip(groups, halves.T, strict=True):
        is_kept[:, group, 0] = in_trials[:, None]
    return _effects(halves, (Window(window.eeg * own, window.baseline * own, window.names) for own in is_kept), score)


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


class Effect(NamedTuple):
    """How much a band in Hz, or a span in seconds, raises the logit."""

    start: float
    end: float
    effect: float


class Explanation(NamedTuple):
    """Of one window."""

    channel: str  # the strongest
    planes: np.ndarray  # [planes, freqs, frames] of that channel; none for a network on the waveform
    freqs: Sequence[float]
    bands: list[Effect]
    times: list[Effect]

    @property
    def text(self) -> str:
        band = max(self.bands, key=lambda own: own.effect)
        highest = max(own.effect for own in self.times)
        if band.effect <= 0 or highest <= 0:
            return "No one band raises the score."
        times = [own for own in self.times if own.effect >= _NAMED_FROM * highest]
        return (
            f"{band.start:g} to {band.end:g} Hz raised the score most, from {times[0].start:g} to {times[-1].end:g} s."
        )


def _part_effects(window: Window, parts: np.ndarray, edges: Sequence[float], score: Scorer) -> list[Effect]:
    """Of each of the signal's `parts`, `[parts, channels, samples]`, which lie between the `edges`."""
    halves = balanced_halves(len(parts))
    trials = (window._replace(eeg=window.eeg - _REMOVED * parts[~is_kept].sum(axis=0)) for is_kept in halves)
    effects = _effects(halves, trials, score).tolist()
    return [Effect(start, end, effect) for (start, end), effect in zip(pairwise(edges), effects, strict=True)]


def rhythm_effects(window: Window, sfreq: float, score: Scorer) -> tuple[list[Effect], list[Effect]]:
    """Of each band in all channels; and of each second of the bands that matter most."""
    n_times = window.eeg.shape[1]
    spectrum = np.fft.rfft(window.eeg - window.eeg.mean(axis=1, keepdims=True))
    edges_hz = [*(edge for edge in _BAND_EDGES_HZ if edge < sfreq / 2), sfreq / 2]
    band_of_bin = np.searchsorted(edges_hz[1:-1], np.fft.rfftfreq(n_times, 1 / sfreq), side="right")
    by_band = np.array([np.fft.irfft(spectrum * (band_of_bin == band), n_times) for band in range(len(edges_hz) - 1)])
    bands = _part_effects(window, by_band, edges_hz, score)

    effects = np.array([own.effect for own in bands])
    rhythm = by_band[effects >= min(effects.max(), _NAMED_FROM * effects.max())].sum(axis=0)
    length_s = n_times / sfreq
    edges_s = [*range(0, math.ceil(length_s), math.ceil(length_s / _MOST_TIMES)), length_s]
    span_of_sample = np.searchsorted(edges_s[1:-1], np.arange(n_times) / sfreq, side="right")
    by_time = np.array([rhythm * (span_of_sample == span) for span in range(len(edges_s) - 1)])
    return bands, _part_effects(window, by_time, edges_s, score)
