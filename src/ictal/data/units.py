"""Checks that a recording's values are plausible as microvolts, and applies the user's corrections.

A wrong unit or gain changes a model's scores without any error. `AmplitudeMeter` therefore measures the typical
amplitude while the signal streams by: the median, over seconds and channels, of one second's standard deviation in µV.
`correct` applies the settings `data.unit`, `data.gain` and `data.rename`.
"""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from ictal.config.schema import DataConfig
from ictal.data.montage import Montage, canonical_channel_name
from ictal.data.problems import add_problems
from ictal.data.recording import Recording
from ictal.io.source import MICROVOLTS
from ictal.utils.errors import join_some

AmplitudeRange = tuple[float, float]
# Plausible ranges of a recording's typical amplitude.
ANY_EEG_UV: AmplitudeRange = (1.5, 1500.0)
SCALP_EEG_UV: AmplitudeRange = (2.0, 200.0)
_USUAL_UV = 20.0
_EVERY_S = 5
_BINS_PER_DECADE = 25
_DECADES = 12
_OTHER_UNIT_FACTOR = 30.0  # a factor that no difference between electrodes explains
Value = TypeVar("Value")


class _AmplitudeHistogram:
    """A logarithmic histogram of each row's standard deviation per second. Its size does not grow with time."""

    def __init__(self, n_rows: int) -> None:
        self.counts = np.zeros((n_rows, 2 * _DECADES * _BINS_PER_DECADE + 1), np.int64)

    def add(self, seconds: np.ndarray) -> None:
        """Count `[rows, seconds, samples]`, except for seconds that are flat or hold a NaN."""
        centred = seconds - seconds.mean(axis=2, keepdims=True)
        deviations = np.sqrt(np.vecdot(centred, centred) / seconds.shape[2])
        rows, columns = np.nonzero((deviations > 0) & (seconds[..., 0] != seconds[..., 1:].max(axis=2)))
        decades = np.log10(deviations[rows, columns]).clip(-_DECADES, _DECADES)
        np.add.at(self.counts, (rows, np.rint((decades + _DECADES) * _BINS_PER_DECADE).astype(int)), 1)

    @staticmethod
    def _median(counts: np.ndarray) -> float:
        if not counts.any():
            return np.nan
        middle = np.searchsorted(counts.cumsum(), counts.sum() / 2)
        return float(10 ** (middle / _BINS_PER_DECADE - _DECADES))

    def overall(self) -> float:
        return self._median(self.counts.sum(axis=0))

    def by_row(self) -> np.ndarray:
        return np.array([self._median(row) for row in self.counts])


def _likely_cause(typical_uv: float) -> str:
    """Explain an implausible typical amplitude, and say how to correct it."""
    for unit, factor in MICROVOLTS.items():
        if unit != "uV" and 1 / 10 < typical_uv * factor / _USUAL_UV < 10:
            return f"its numbers are probably {unit}, not µV: pass --data.unit {unit}, or --data.gain {factor:g}"
    fix = "pass the factor to microvolts as --data.gain"
    if typical_uv > _USUAL_UV:
        return f"its numbers may be raw counts, or its unit or gain wrong; {fix}"
    if typical_uv > 0.2:
        return f"it may have been standardised (z-scored) or scaled down; use the original, or {fix}"
    return f"its unit or gain may be wrong; {fix}"


class AmplitudeMeter:
    """Measures the typical amplitude of streamed signals, and of the montage's channels, from one second in five."""

    def __init__(self, montage: Montage) -> None:
        self.montage = montage
        self.second = max(8, round(montage.sfreq))  # in samples
        self.signals = _AmplitudeHistogram(len(montage.picks))
        self.channels = _AmplitudeHistogram(len(montage.names))
        self.n_samples = 0
        self._partial_second = np.empty((len(montage.picks), 0))  # left over from the previous chunk

    @property
    def seconds(self) -> float:
        """The seconds of signal that have been added."""
        return self.n_samples / self.montage.sfreq

    def add(self, chunk: np.ndarray) -> None:
        """Measure the stream's next chunk, `[len(montage.picks), samples]` in microvolts."""
        period = self.second * _EVERY_S
        firsts = range(-(self.n_samples % period), chunk.shape[1], period)
        self.n_samples += chunk.shape[1]
        measured = [chunk[:, max(0, first) : max(0, first + self.second)] for first in firsts]
        samples = np.concatenate([self._partial_second, *measured], axis=1)
        whole = samples.shape[1] // self.second * self.second
        samples, self._partial_second = samples[:, :whole], samples[:, whole:]
        if whole:
            self.signals.add(samples.reshape(len(samples), -1, self.second))
            self.channels.add(self.montage.apply(samples).reshape(len(self.montage.names), -1, self.second))

    @property
    def typical_uv(self) -> float:
        """The channels' typical amplitude in µV, which is NaN until a second of signal has been measured."""
        return self.channels.overall()

    def scale_problem(self, expected: AmplitudeRange) -> str | None:
        """Return a warning if the typical amplitude lies outside the `expected` range in µV."""
        typical = self.typical_uv
        if np.isnan(typical) or expected[0] <= typical <= expected[1]:
            return None
        return (
            f"a typical amplitude of {typical:.2g} µV is implausible, where {expected[0]:.2g} to {expected[1]:.0f} is "
            f"expected; {_likely_cause(typical)}"
        )

    def unit_problem(self, labels: list[str]) -> str | None:
        """Return a warning if some signals are far larger or smaller than the rest. `labels` is indexed by pick."""
        factors = self.signals.by_row() / self.signals.overall()
        is_odd = (factors > _OTHER_UNIT_FACTOR) | (factors < 1 / _OTHER_UNIT_FACTOR)
        odd = [labels[pick] for pick, flag in zip(self.montage.picks, is_odd, strict=True) if flag]
        if not odd:
            return None
        return (
            f"far larger or smaller than the other signals: {join_some(odd)}. They may be loose or dead; "
            f"if they are in another unit, give each its factor, as in --data.gain {odd[0]}=1000"
        )


def expected_amplitude_range(typical_uv: list[float]) -> AmplitudeRange | None:
    """Return the range of typical amplitudes, in µV, that a model accepts without a warning.

    `typical_uv` has the typical amplitude of each training recording. The result is None if none is finite.
    """
    known = np.array(typical_uv)[np.isfinite(typical_uv)]
    if not len(known):
        return None
    low, middle, high = np.percentile(known, [2, 50, 98])
    lowest = min(low / 1.5, middle / 5)
    highest = max(high * 1.3, middle * 5)
    return float(f"{lowest:.2g}"), float(f"{highest:.2g}")  # two digits


def _by_pick(recording: Recording, by_name: Mapping[str, Value], setting: str) -> dict[int, Value]:
    """Turn a setting by signal name into one by pick. A name may match a label, its canonical form or its new name."""
    by_canonical = {canonical_channel_name(name): value for name, value in by_name.items()}
    values = {}
    for pick, label in enumerate(recording.ch_names):
        for name in (label, recording.renamed.get(pick, label)):
            if name in by_name:
                values[pick] = by_name[name]
            elif canonical_channel_name(name) in by_canonical:
                values.setdefault(pick, by_canonical[canonical_channel_name(name)])
    if not values:
        add_problems(recording, f"{setting} names none of its signals: {join_some(recording.ch_names, 8)}")
    return values


def apply_corrections(recording: Recording, options: DataConfig) -> None:
    """Apply the settings `data.unit`, `data.rename` and `data.gain` to a recording, in place."""
    recording.unit = options.unit or recording.unit
    if options.rename:
        recording.renamed = {}
        recording.renamed = _by_pick(recording, options.rename, "data.rename")
    if isinstance(options.gain, dict):
        recording.gains = _by_pick(recording, options.gain, "data.gain")
    elif options.gain is not None:
        recording.gains = dict.fromkeys(range(len(recording.ch_names)), options.gain)
