"""Whether a recording's numbers are microvolts, and the user's corrections: a unit, a gain, and other names."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from ictal.core.errors import some
from ictal.core.schema import DataConfig
from ictal.data.montage import Montage, canonical
from ictal.data.problems import note
from ictal.data.recording import Recording

Range = tuple[float, float]
# Of a recording's typical amplitude: the median, over its seconds and channels, of the deviation in µV.
ANY_EEG_UV: Range = (1.5, 1500.0)
SCALP_EEG_UV: Range = (2.0, 200.0)
_USUAL_UV = 20.0
_EVERY_S = 5
_BINS_PER_DECADE = 25
_DECADES = 12
_OTHER_UNIT = 30.0  # a factor that no difference between electrodes explains
_UNITS = {"V": 1e6, "mV": 1e3, "nV": 1e-3}  # how much larger the signal is if its numbers are in these
Value = TypeVar("Value")


class _Deviations:
    """Each row's deviations, as a histogram: its size does not grow with the recording."""

    def __init__(self, n_rows: int) -> None:
        self.counts = np.zeros((n_rows, 2 * _DECADES * _BINS_PER_DECADE + 1), np.int64)

    def add(self, seconds: np.ndarray) -> None:
        """`[rows, seconds, samples]`. Flat seconds, and those with a loss, do not count."""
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


def likely_cause(typical_uv: float) -> str:
    """Why a recording may have this typical amplitude, and what to do."""
    for unit, factor in _UNITS.items():
        if 1 / 10 < typical_uv * factor / _USUAL_UV < 10:
            return f"its numbers are probably {unit}, not µV: pass --data.unit {unit}, or --data.gain {factor:g}"
    fix = "pass the factor to microvolts as --data.gain"
    if typical_uv > _USUAL_UV:
        return f"its numbers may be raw counts, or its unit or gain wrong; {fix}"
    if typical_uv > 0.2:
        return f"it may have been standardised (z-scored) or scaled down; use the original, or {fix}"
    return f"its unit or gain may be wrong; {fix}"


class AmplitudeMeter:
    """Measures one second in every five of a stream `[montage.picks, samples]` of microvolts."""

    def __init__(self, montage: Montage) -> None:
        self.montage = montage
        self.second = max(8, round(montage.sfreq))
        self.signals = _Deviations(len(montage.picks))
        self.channels = _Deviations(len(montage.names))
        self.n_samples = 0
        self._begun = np.empty((len(montage.picks), 0))  # of a second to measure, from the last chunk

    @property
    def seconds(self) -> float:
        return self.n_samples / self.montage.sfreq

    def add(self, chunk: np.ndarray) -> None:
        period = self.second * _EVERY_S
        firsts = range(-(self.n_samples % period), chunk.shape[1], period)
        self.n_samples += chunk.shape[1]
        measured = [chunk[:, max(0, first) : max(0, first + self.second)] for first in firsts]
        samples = np.concatenate([self._begun, *measured], axis=1)
        whole = samples.shape[1] // self.second * self.second
        samples, self._begun = samples[:, :whole], samples[:, whole:]
        if whole:
            self.signals.add(samples.reshape(len(samples), -1, self.second))
            self.channels.add(self.montage.apply(samples).reshape(len(self.montage.names), -1, self.second))

    @property
    def typical_uv(self) -> float:
        """NaN until there has been a second of signal."""
        return self.channels.overall()

    def scale_problem(self, expected: Range) -> str | None:
        typical = self.typical_uv
        if np.isnan(typical) or expected[0] <= typical <= expected[1]:
            return None
        return (
            f"a typical amplitude of {typical:.2g} µV is implausible, where {expected[0]:.2g} to {expected[1]:.0f} is "
            f"expected; {likely_cause(typical)}"
        )

    def unit_problem(self, labels: list[str]) -> str | None:
        """Names the signals that are far larger or smaller than the others. `labels` are those of all signals."""
        factors = self.signals.by_row() / self.signals.overall()
        is_odd = (factors > _OTHER_UNIT) | (factors < 1 / _OTHER_UNIT)
        odd = [labels[pick] for pick, flag in zip(self.montage.picks, is_odd, strict=True) if flag]
        if not odd:
            return None
        return (
            f"far larger or smaller than the other signals: {some(odd)}. They may be loose or dead; "
            f"if they are in another unit, give each its factor, as in --data.gain {odd[0]}=1000"
        )


def expected_range(typical_uv: list[float]) -> Range | None:
    """What a model that was trained on recordings of these typical amplitudes can be given without a warning."""
    known = np.array(typical_uv)[np.isfinite(typical_uv)]
    if not len(known):
        return None
    low, middle, high = np.percentile(known, [2, 50, 98])
    lowest = min(low / 1.5, middle / 5)
    highest = max(high * 1.3, middle * 5)
    return float(f"{lowest:.2g}"), float(f"{highest:.2g}")  # two digits


def _by_signal(recording: Recording, by_name: Mapping[str, Value], setting: str) -> dict[int, Value]:
    """By place. A name fits a signal's label as it stands, in any spelling of an electrode, or once renamed."""
    by_canonical = {canonical(name): value for name, value in by_name.items()}
    values = {}
    for at, label in enumerate(recording.ch_names):
        for name in (label, recording.renamed.get(at, label)):
            if name in by_name:
                values[at] = by_name[name]
            elif canonical(name) in by_canonical:
                values.setdefault(at, by_canonical[canonical(name)])
    if not values:
        note(recording, f"{setting} names none of its signals: {some(recording.ch_names, 8)}")
    return values


def correct(recording: Recording, options: DataConfig) -> None:
    """Apply `data.unit`, `data.rename` and `data.gain`, where they are given."""
    recording.unit = options.unit or recording.unit
    if options.rename:
        recording.renamed = {}
        recording.renamed = _by_signal(recording, options.rename, "data.rename")
    if isinstance(options.gain, dict):
        recording.gains = _by_signal(recording, options.gain, "data.gain")
    elif options.gain is not None:
        recording.gains = dict.fromkeys(range(len(recording.ch_names)), options.gain)
