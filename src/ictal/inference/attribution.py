"""Which channels, bands and seconds raised a window's score.

The model scores the window again with some channels left out, or with some bands and seconds replaced by those of the
patient's background EEG, so this works for any model. A band is never just turned down: a network reacts to the hole in
the spectrum more than to the rhythm that is gone.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice, pairwise
from typing import NamedTuple, Self

import numpy as np

from ictal.inference.decision import logit
from ictal.io.source import Event
from ictal.preprocessing.windower import ScreenedWindows

_NAMED_FROM = 0.5  # of the strongest channel's effect
_MAX_NAMED = 6
_LOGIT_LIMIT = 30.0
_MAX_TRIED = 31  # channels, or groups of them, that are told apart at a time; that takes 32 trials
_CHANNELS_PER_CALL = 288  # summed over the trials, which bounds the memory
_BAND_EDGES_HZ = (0, 4, 8, 13, 20, 30)
_MAX_TIME_SPANS = 15
_MOST_EARLIER = 60  # background windows, of which one is chosen
_FEWEST_CANDIDATES = 12  # later windows make up this number

# From windows `[n, channels, samples]`, their baselines `[n, channels, bins]` and the channels' names
# to probabilities `[n, classes]`.
Scorer = Callable[[np.ndarray, np.ndarray, Sequence[str]], np.ndarray]


class WindowInput(NamedTuple):
    """One window as a model is given it."""

    eeg: np.ndarray  # [channels, samples] microvolts
    baseline: np.ndarray  # [channels, bins]
    names: tuple[str, ...]

    @classmethod
    def of(cls, batch: ScreenedWindows, index: int) -> "WindowInput":
        """Return the window at `index` of a screened batch."""
        return cls(batch.eeg[index], batch.baselines[index], batch.names)


class DetectedEvent(Event):
    """A detected event. It unpacks as any event does, and has its `channels`, strongest first, and `peak` score."""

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
    """Return which channels each trial keeps, `[trials, n_chans]`, as columns of a Hadamard matrix.

    Each channel is in half of the trials, and each pair of channels in a quarter.
    """
    matrix = np.ones((1, 1), bool)
    while len(matrix) <= n_chans:
        matrix = np.block([[matrix, matrix], [matrix, ~matrix]])
    return matrix[:, 1 : n_chans + 1]


def _effects(halves: np.ndarray, trials: Iterator[WindowInput], score: Scorer) -> np.ndarray:
    """Return, for each column of `halves`, the mean logit of the `trials` that keep it less that of the others."""
    parts = []
    for first in trials:
        batch = [first, *islice(trials, max(0, _CHANNELS_PER_CALL // len(first.eeg) - 1))]
        eeg = np.array([trial.eeg for trial in batch], np.float32)
        parts.append(logit(score(eeg, np.array([trial.baseline for trial in batch]), first.names)))
    logits = np.nan_to_num(np.concatenate(parts), nan=-_LOGIT_LIMIT)  # NaN: no channel was left
    logits = logits.clip(-_LOGIT_LIMIT, _LOGIT_LIMIT)
    return (logits @ halves - logits @ ~halves) / (len(halves) / 2)


def _group_effects(window: WindowInput, groups: Sequence[np.ndarray], score: Scorer) -> np.ndarray:
    """Return how much each of these groups of channels raises the logit, `[groups]`."""
    halves = balanced_halves(len(groups))
    is_kept = np.zeros((len(halves), len(window.eeg), 1), np.float32)
    for group, in_trials in zip(groups, halves.T, strict=True):
        is_kept[:, group, 0] = in_trials[:, None]
    trials = (WindowInput(window.eeg * mask, window.baseline * mask, window.names) for mask in is_kept)
    return _effects(halves, trials, score)


def channel_effects(window: WindowInput, score: Scorer) -> np.ndarray:
    """Return how much each channel raises the logit, `[channels]`. A flat channel has -inf.

    Leaving out one channel at a time would show little, as a seizure's other channels make up for it. Of many
    channels, groups of neighbours are tried first, and only the members of the strongest groups then get an effect.
    """
    tried = np.flatnonzero(window.eeg.max(axis=1) > window.eeg.min(axis=1))
    while len(tried) > _MAX_TRIED:
        groups = np.array_split(tried, _MAX_TRIED)
        strongest_first = np.argsort(-_group_effects(window, groups, score), kind="stable")
        n_kept = max(1, _MAX_TRIED // len(groups[0]))
        tried = np.sort(np.concatenate([groups[at] for at in strongest_first[:n_kept]]))
    effects = np.full(len(window.eeg), -np.inf)
    effects[tried] = _group_effects(window, list(tried[:, None]), score) if len(tried) > 1 else 0
    return effects


def strongest_channels(window: WindowInput, score: Scorer) -> tuple[str, ...]:
    """Name the channel that raises the score most, then those with at least half of its effect."""
    effects = channel_effects(window, score)
    strongest, *others = np.argsort(-effects, kind="stable")[:_MAX_NAMED]
    strong = [at for at in others if effects[at] > 0 and effects[at] >= _NAMED_FROM * effects[strongest]]
    return tuple(window.names[at] for at in [strongest, *strong])


class Effect(NamedTuple):
    """How much a band in Hz, or a span in seconds, raises the logit."""

    start: float
    end: float
    effect: float


class Explanation(NamedTuple):
    """Why one window got its score: its strongest channel's images, and the effects of bands and seconds."""

    channel: str  # the strongest
    planes: np.ndarray  # [planes, freqs, frames] of that channel; none for a network on the waveform
    freqs: Sequence[float]
    bands: list[Effect]  # both are empty where there was no background EEG to compare with
    times: list[Effect]

    @property
    def text(self) -> str:
        if not self.bands:
            return "No band is named, as there is no background EEG to compare with."
        band, *others = sorted(self.bands, key=lambda band: -band.effect)
        highest = max(span.effect for span in self.times)
        if band.effect <= 0 or highest <= 0:
            return "No one band raises the score."
        times = [span for span in self.times if span.effect >= _NAMED_FROM * highest]
        most = f"{band.start:g} to {band.end:g} Hz raised the score most"
        near = [f"{other.start:g} to {other.end:g} Hz" for other in others if other.effect >= _NAMED_FROM * band.effect]
        when = f"from {times[0].start:g} to {times[-1].end:g} s"  # in all of the named bands together
        return f"{most}, then {' and '.join(near)}; together {when}." if near else f"{most}, {when}."


def background_window(scores: np.ndarray, is_background: np.ndarray, explained: int) -> int | None:
    """Return the index of the window to compare the one at index `explained` with, or None if there is none.

    It has the median score of the last background windows before that one. Later ones, which may be post-ictal, count
    only where there are few of those. Both arrays are `[windows]`, in the order of time.
    """
    earlier = np.flatnonzero(is_background[:explained])[-_MOST_EARLIER:]
    later = explained + 1 + np.flatnonzero(is_background[explained + 1 :])
    candidates = np.concatenate([earlier, later[: max(0, _FEWEST_CANDIDATES - len(earlier))]])
    if not len(candidates):
        return None
    return int(candidates[np.argsort(scores[candidates], kind="stable")[(len(candidates) - 1) // 2]])


def _difference(window: WindowInput, background: WindowInput) -> np.ndarray:
    """Return what the window has more than the background, `[channels, samples]`. A flat channel has nothing.

    Where the background lacks a channel, the nearest in the montage's order stands in for it.
    """
    usable = np.flatnonzero(np.ptp(background.eeg, axis=1) > 0)
    difference = np.zeros_like(window.eeg)
    for channel in np.flatnonzero(np.ptp(window.eeg, axis=1) > 0):
        name = window.names[channel]
        wanted = background.names.index(name) if name in background.names else channel
        difference[channel] = window.eeg[channel] - background.eeg[usable[np.abs(usable - wanted).argmin()]]
    return difference - difference.mean(axis=1, keepdims=True)


def _part_effects(window: WindowInput, parts: np.ndarray, edges: Sequence[float], score: Scorer) -> list[Effect]:
    """Return the effect of each of the signal's `parts`, `[parts, channels, samples]`, which lie between `edges`."""
    halves = balanced_halves(len(parts))
    trials = (window._replace(eeg=window.eeg - parts[~is_kept].sum(axis=0)) for is_kept in halves)
    effects = _effects(halves, trials, score).tolist()
    return [Effect(start, end, effect) for (start, end), effect in zip(pairwise(edges), effects, strict=True)]


def _rhythm_effects(
    window: WindowInput, background: WindowInput, sfreq: float, score: Scorer
) -> tuple[list[Effect], list[Effect]]:
    """Return the effect of each band in all channels, and of each second of the bands that matter most.

    Subtracting a band of the two windows' difference leaves the background's band in the place of the window's.
    """
    n_times = window.eeg.shape[1]
    spectrum = np.fft.rfft(_difference(window, background))
    edges_hz = [*(edge for edge in _BAND_EDGES_HZ if edge < sfreq / 2), sfreq / 2]
    band_of_bin = np.searchsorted(edges_hz[1:-1], np.fft.rfftfreq(n_times, 1 / sfreq), side="right")
    by_band = np.array([np.fft.irfft(spectrum * (band_of_bin == band), n_times) for band in range(len(edges_hz) - 1)])
    bands = _part_effects(window, by_band, edges_hz, score)

    effects = np.array([band.effect for band in bands])
    rhythm = by_band[effects >= min(effects.max(), _NAMED_FROM * effects.max())].sum(axis=0)
    length_s = n_times / sfreq
    edges_s = [*range(0, math.ceil(length_s), math.ceil(length_s / _MAX_TIME_SPANS)), length_s]
    span_of_sample = np.searchsorted(edges_s[1:-1], np.arange(n_times) / sfreq, side="right")
    by_time = np.array([rhythm * (span_of_sample == span) for span in range(len(edges_s) - 1)])
    return bands, _part_effects(window, by_time, edges_s, score)


class Explainer(NamedTuple):
    """Explains single windows' scores, whether torch or ONNX Runtime runs the model."""

    scorer: Scorer
    sfreq: float
    planes: Callable[[WindowInput], np.ndarray] | None = (
        None  # to [channels, planes, freqs, frames], if it takes images
    )
    freqs: Sequence[float] = ()

    def explain(self, window: WindowInput, background: WindowInput | None, channel: str | None = None) -> Explanation:
        """Say why the window got its score.

        Args:
            window: The window to explain.
            background: A scored window of the same patient without a seizure. Without one, no band is named.
            channel: The window's strongest channel, if that is known already.
        """
        if channel not in window.names:
            channel = strongest_channels(window, self.scorer)[0]
        planes = self.planes(window)[window.names.index(channel)] if self.planes else np.zeros((0, 0, 0))
        if background is None:
            return Explanation(channel, planes, self.freqs, [], [])
        return Explanation(channel, planes, self.freqs, *_rhythm_effects(window, background, self.sfreq, self.scorer))

    def explain_rows(
        self, backgrounds: Mapping[int, int | None], read: Callable[[np.ndarray], Iterable[tuple[int, WindowInput]]]
    ) -> dict[int, Explanation]:
        """Explain a few rows of the window table.

        Args:
            backgrounds: For each row to explain, the row of its background window, or None.
            read: Yields each of some sorted rows with its window.
        """
        rows = {*backgrounds, *(row for row in backgrounds.values() if row is not None)}
        windows: dict[int | None, WindowInput] = dict(read(np.array(sorted(rows), int)))
        return {row: self.explain(windows[row], windows.get(background)) for row, background in backgrounds.items()}
