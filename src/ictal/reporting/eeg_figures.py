"""Figures of EEG for a run's report: an event's traces, and why the network scored a window as it did."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.lib.stride_tricks import sliding_window_view

from ictal.data.montage import channel_groups
from ictal.detection.attribution import Explanation
from ictal.reporting.page import ORANGE, embedded, new_figure

_LOWEST_HZ, _HIGHEST_HZ = 1.0, 30.0
_TAPER_S = 2.0
_MOST_SAMPLES = 3000
_MOST_ROWS = 4  # that a trace may swing
# In inches.
_WIDTH = 10.5
_LEFT, _RIGHT = 0.8, 0.5
_TOP, _BOTTOM = 0.25, 0.45
_GAP = 0.08
Span = tuple[float, float]


class Spectrogram(NamedTuple):
    """By side, decibels `[freqs, columns]`, NaN where there was no signal. The columns evenly fill `span`."""

    sides: dict[str, np.ndarray]
    freqs: np.ndarray
    span: tuple[float, float]


def hemispheres(names: Sequence[str]) -> dict[str, list[int]]:
    """The channels of each hemisphere; or all as one, where their names do not say."""
    sides = {side: picks for kind, side, picks in channel_groups(names) if kind == "hemisphere"}
    return sides or {"all": list(range(len(names)))}


def _power(eeg: np.ndarray, sfreq: float, hop: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """`[..., samples]` to frequencies and `[..., frames, freqs]`, times frequency so that delta does not drown all."""
    n_fft = round(_TAPER_S * sfreq)
    freqs = np.fft.rfftfreq(n_fft, 1 / sfreq)
    in_band = (freqs >= _LOWEST_HZ) & (freqs <= _HIGHEST_HZ)

    length = max(1, min(eeg.shape[-1], n_fft))
    hop = hop or max(1, length // 2)
    frames = sliding_window_view(eeg, length, axis=-1)[..., ::hop, :]
    taper = np.hanning(length + 2)[1:-1].astype(np.float32)
    centred = frames - frames.mean(axis=-1, keepdims=True)
    spectra = np.fft.rfft(centred * taper, n_fft)[..., in_band]
    power = np.nan_to_num(spectra.real**2 + spectra.imag**2) * (2 / taper.sum()) ** 2
    return freqs[in_band], power * freqs[in_band]


def _mean_of_usable(power: np.ndarray, axis: int) -> np.ndarray:
    """Over the channels on `axis` that are not flat; NaN without any."""
    count = (power > 0).sum(axis=axis)
    return np.where(count > 0, power.sum(axis=axis) / count.clip(min=1), np.nan)


def of_excerpt(eeg: np.ndarray, names: Sequence[str], span: tuple[float, float], columns: int = 240) -> Spectrogram:
    """`eeg` is `[channels, samples]` over the seconds in `span`."""
    sfreq = eeg.shape[1] / (span[1] - span[0])
    half = min(eeg.shape[1] - 1, round(_TAPER_S * sfreq / 2))
    padded = np.pad(eeg, ((0, 0), (half, half)), "reflect")
    freqs, power = _power(padded, sfreq, hop=max(1, eeg.shape[1] // columns))
    sides = {}
    for side, picks in hemispheres(names).items():
        sides[side] = 10 * np.log10(_mean_of_usable(power[picks], 0).T)
    return Spectrogram(sides, freqs, span)


def side_spectra(windows: np.ndarray, sides: dict[str, list[int]], sfreq: float) -> dict[str, np.ndarray]:
    """`[windows, channels, samples]` to each side's power `[windows, freqs]`."""
    by_channel = _power(windows, sfreq)[1].mean(axis=2)
    return {side: _mean_of_usable(by_channel[:, picks], 1) for side, picks in sides.items()}


def _stacked(heights: Sequence[float]) -> tuple[Figure, list[Axes]]:
    """Panels of these heights over one time axis."""
    total = sum(heights) + _GAP * (len(heights) - 1) + _TOP + _BOTTOM
    figure = Figure((_WIDTH, total))
    left = _LEFT / _WIDTH
    width = 1 - (_LEFT + _RIGHT) / _WIDTH
    top = total - _TOP
    panels = []
    for height in heights:
        panels.append(figure.add_axes((left, (top - height) / total, width, height / total)))
        top -= height + _GAP
    return figure, panels


def _draw_sides(panels: Sequence[Axes], spectrogram: Spectrogram) -> None:
    """Both sides on one scale, so that they can be compared."""
    values = np.concatenate([image[np.isfinite(image)] for image in spectrogram.sides.values()])
    low, high = np.percentile(values, [5, 99.9]) if len(values) else (0, 1)
    extent = (*spectrogram.span, spectrogram.freqs[0], spectrogram.freqs[-1])
    for axes, (side, image) in zip(panels, spectrogram.sides.items(), strict=True):
        axes.imshow(
            image,
            origin="lower",
            aspect="auto",
            cmap="magma",
            extent=extent,
            vmin=low,
            vmax=max(high, low + 20),
            interpolation="nearest",
        )
        axes.set(ylabel=f"{side}\nHz", yticks=[tick for tick in (5, 15, 25) if tick < extent[3]])


def _envelope(eeg: np.ndarray) -> np.ndarray:
    """Few enough points to draw quickly: of a long excerpt, each stretch's lowest and highest."""
    size = math.ceil(2 * eeg.shape[1] / _MOST_SAMPLES)
    if size <= 2:
        return eeg
    firsts = np.arange(0, eeg.shape[1], size)
    lowest = np.minimum.reduceat(eeg, firsts, axis=1)
    highest = np.maximum.reduceat(eeg, firsts, axis=1)
    return np.stack([lowest, highest], axis=2).reshape(len(eeg), -1)


def _draw_traces(axes: Axes, eeg: np.ndarray, names: Sequence[str], span: Span) -> None:
    """One under the other and negative up, as on paper. The usual channel sets the gain, so no artefact does."""
    known = np.ma.masked_invalid(eeg)
    centred = known - np.ma.median(known, axis=1, keepdims=True)
    typical = np.ma.median(np.ma.median(np.abs(centred), axis=1)) if centred.count() else 0
    spacing = float(f"{max(1.0, 8 * typical):.1g}")  # µV, to one digit
    shown = (_envelope(centred.filled(np.nan)) / spacing).clip(-_MOST_ROWS, _MOST_ROWS)
    times = np.linspace(*span, shown.shape[1])
    lines = [np.column_stack([times, -trace - row]) for row, trace in enumerate(shown)]
    axes.add_collection(LineCollection(lines, colors="#222", linewidths=0.45))
    axes.set_yticks(-np.arange(len(eeg)), names)
    axes.set_ylim(-len(eeg), 1)
    axes.set_title(f"{spacing:g} µV between traces, negative up", loc="right", y=1, pad=3)


@embedded
def event(eeg: np.ndarray, names: Sequence[str], span: Span, marked: Span) -> Figure:
    """Traces `[channels, samples]` over each side's spectrogram. The `marked` seconds are orange."""
    kept = np.flatnonzero(np.isfinite(eeg).any(axis=1)).tolist() or [0]
    eeg = eeg[kept]
    names = [names[at] for at in kept]
    spectrogram = of_excerpt(eeg, names, span)
    figure, panels = _stacked([max(1.5, 0.2 * len(names)), *[0.6] * len(spectrogram.sides)])
    _draw_traces(panels[0], eeg, names, span)
    panels[0].axvspan(*marked, color=ORANGE, alpha=0.1, linewidth=0)
    panels[0].axvspan(*marked, ymin=0.985, color=ORANGE, linewidth=0)
    _draw_sides(panels[1:], spectrogram)
    for axes in panels:
        axes.set_xlim(*span)
    for axes in panels[:-1]:
        axes.set_xticks([])
    panels[-1].set_xlabel("time (s)")
    return figure


def explanation(why: Explanation, plane_names: Sequence[str], title: str) -> Figure:
    """The planes of the strongest channel, with each band's effect beside them and each second's below."""
    planes = {name: own for name, own in zip(plane_names, why.planes, strict=False) if own.min() < own.max()}
    n_rows = max(1, len(planes))
    figure = new_figure(4.2, 1.5 + 1.05 * n_rows)
    grid = figure.add_gridspec(n_rows + 1, 2, width_ratios=(4, 1), height_ratios=[*[1] * n_rows, 0.6])
    length_s = why.times[-1].end
    for row, (name, plane) in enumerate(planes.items()):
        axes = figure.add_subplot(grid[row, 0])
        axes.imshow(
            plane,
            origin="lower",
            aspect="auto",
            cmap="magma",
            extent=(0, length_s, 0, len(plane)),
            vmin=np.percentile(plane, 10),
        )
        rows = np.linspace(0, len(plane) - 1, 4).astype(int)
        axes.set_yticks(rows + 0.5, [f"{why.freqs[at]:.0f}" for at in rows])
        axes.set(ylabel=f"{name}\nHz", xticklabels=[])

    bands = figure.add_subplot(grid[:-1, 1])
    bands.barh([f"{own.start:g}-{own.end:g}" for own in why.bands], [own.effect for own in why.bands], color=ORANGE)
    bands.set(xlabel="logit", title="band (Hz)")
    times = figure.add_subplot(grid[-1, 0])
    starts, ends, effects = np.transpose(why.times)
    times.bar(starts, effects, 0.9 * (ends - starts), align="edge", color=ORANGE)
    times.set(xlim=(0, length_s), xlabel="time (s)", ylabel="logit")
    figure.suptitle(f"{title}, in {why.channel}", fontsize="medium")
    return figure
