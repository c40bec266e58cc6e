"""Figures for reviewing EEG: one event's traces, and a whole recording's scores and spectrograms at a glance."""

import math
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator
from numpy.lib.stride_tricks import sliding_window_view

from ictal.recordings.montage import channel_groups
from ictal.reporting.page import BLUE, GREY, ORANGE, embedded_small
from ictal.reporting.run_figures import Spans, as_bars, draw_timeline, time_unit

_LOWEST_HZ, _HIGHEST_HZ = 1.0, 30.0
_TAPER_S = 2.0
_MOST_SAMPLES = 3000
# In inches. The right margin holds half of a tick label such as "24 Dec 08:00".
_WIDTH = 10.5
_LEFT, _RIGHT = 0.8, 0.5
_TOP, _BOTTOM = 0.25, 0.45
_GAP = 0.08
_CLOCK_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400)
Span = tuple[float, float]


class Spectrogram(NamedTuple):
    """By side, decibels `[freqs, columns]`, NaN where there was no signal. The columns evenly fill `span`."""

    sides: dict[str, np.ndarray]
    freqs: np.ndarray
    span: tuple[float, float]


def _sides(names: Sequence[str]) -> dict[str, list[int]]:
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
    for side, picks in _sides(names).items():
        sides[side] = 10 * np.log10(_mean_of_usable(power[picks], 0).T)
    return Spectrogram(sides, freqs, span)


def of_recording(
    batches: Iterable[np.ndarray], spans: np.ndarray, names: Sequence[str], sfreq: float, length_s: float, columns: int
) -> Spectrogram:
    """From windows that last for `spans`. A column shows its strongest window, so a day does not hide a minute."""
    freqs, _ = _power(np.zeros(round(_TAPER_S * sfreq)), sfreq)
    sides = _sides(names)
    images = {side: np.full((columns, len(freqs)), np.nan) for side in sides}
    firsts, stops = (spans / length_s * columns).astype(int).clip(max=columns - 1).T
    stops = np.where(stops == columns - 1, columns, np.maximum(stops, firsts + 1))
    done = 0
    for batch in batches:
        _, power = _power(batch, sfreq)
        by_channel = power.mean(axis=2)
        for side, picks in sides.items():
            for at, spectrum in enumerate(_mean_of_usable(by_channel[:, picks], 1), done):
                covered = images[side][firsts[at] : stops[at]]
                np.fmax(covered, spectrum, out=covered)
        done += len(batch)
    decibels = {side: 10 * np.log10(image.T) for side, image in images.items()}
    return Spectrogram(decibels, freqs, (0, length_s))


def _stacked(heights: Sequence[float]) -> tuple[Figure, list[Axes]]:
    """Panels of these heights over one time axis. Laid out by hand: a page may hold hundreds."""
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


def _clock_ticks(axes: Axes, length_s: float, start: datetime, unit: int) -> None:
    """At round times of day, at most nine of them."""
    fitting = [step_s for step_s in _CLOCK_STEPS_S if length_s / step_s <= 9]
    step_s = fitting[0] if fitting else 86400 * np.ceil(length_s / 86400 / 9)
    if step_s < 60:
        layout = "%H:%M:%S"
    elif length_s <= 86400:
        layout = "%H:%M"
    else:
        layout = "%d %b %H:%M"
    since_midnight = (start - start.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()
    axes.xaxis.set_major_locator(MultipleLocator(step_s / unit, -since_midnight % step_s / unit))
    axes.xaxis.set_major_formatter(lambda at, _: f"{start + timedelta(seconds=round(at * unit, 3)):{layout}}")


def _time_axis(panels: Sequence[Axes], span: Span, start: datetime | None, unit: int = 1, name: str = "s") -> None:
    """Clock times where the recording has a start."""
    for axes in panels:
        axes.set(xlim=(span[0] / unit, span[1] / unit), xlabel="")
    for axes in panels[:-1]:
        axes.set_xticks([])
    if start:
        panels[-1].set_xlabel("clock time")
        _clock_ticks(panels[-1], span[1] - span[0], start, unit)
    else:
        panels[-1].set_xlabel(f"time ({name})")


def _draw_sides(panels: Sequence[Axes], spectrogram: Spectrogram, unit: int = 1) -> None:
    """Both sides on one scale, so that they can be compared."""
    values = np.concatenate([image[np.isfinite(image)] for image in spectrogram.sides.values()])
    low, high = np.percentile(values, [5, 99.9]) if len(values) else (0, 1)
    extent = (spectrogram.span[0] / unit, spectrogram.span[1] / unit, spectrogram.freqs[0], spectrogram.freqs[-1])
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


def _draw_traces(axes: Axes, eeg: np.ndarray, names: Sequence[str], span: Span, strongest: Sequence[str]) -> None:
    """One under the other, as on paper, with the `strongest` in blue."""
    known = np.ma.masked_invalid(eeg)
    centred = known - np.ma.median(known, axis=1, keepdims=True)
    typical = np.percentile(np.abs(centred.compressed()), 98) if centred.count() else 0
    spacing = float(f"{max(1.0, 2 * typical):.1g}")  # µV, to one digit
    shown = _envelope(centred.filled(np.nan))
    times = np.linspace(*span, shown.shape[1])
    lines = [np.column_stack([times, trace / spacing - row]) for row, trace in enumerate(shown)]
    colours = [BLUE if name in strongest else "#222" for name in names]
    widths = [0.75 if name in strongest else 0.45 for name in names]
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=widths))
    axes.set_yticks(-np.arange(len(eeg)), names)
    for name, label in zip(names, axes.get_yticklabels(), strict=True):
        if name in strongest:
            label.set(color=BLUE, fontweight="bold")
    axes.set_ylim(-len(eeg), 1)
    axes.set_title(f"{spacing:g} µV between traces", loc="right", y=1, pad=3)


@embedded_small
def event(
    eeg: np.ndarray,
    names: Sequence[str],
    span: Span,
    marked: Span,
    start: datetime | None = None,
    strongest: Sequence[str] = (),
) -> Figure:
    """Traces `[channels, samples]` over each side's spectrogram.

    The `marked` seconds are orange, and the `strongest` channels blue.
    """
    kept = np.flatnonzero(np.isfinite(eeg).any(axis=1)).tolist() or [0]
    eeg = eeg[kept]
    names = [names[at] for at in kept]
    spectrogram = of_excerpt(eeg, names, span)
    figure, panels = _stacked([max(1.5, 0.2 * len(names)), *[0.6] * len(spectrogram.sides)])
    _draw_traces(panels[0], eeg, names, span, strongest)
    panels[0].axvspan(*marked, color=ORANGE, alpha=0.1, linewidth=0)
    panels[0].axvspan(*marked, ymin=0.985, color=ORANGE, linewidth=0)
    _draw_sides(panels[1:], spectrogram)
    _time_axis(panels, span, start)
    return figure


def _draw_scores(
    axes: Axes, scores: np.ndarray, threshold: float, found: Spans, unscored: Spans, length_s: float
) -> None:
    """`scores` holds each window's start, end and score."""
    draw_timeline(axes, scores[:, :2].mean(axis=1), scores[:, 2], threshold, [], found, length_s)
    bars = as_bars(unscored, time_unit(length_s)[0])
    axes.broken_barh(bars, (-0.03, 1.2), facecolor="#e7eaee", edgecolor=GREY, hatch="///", linewidth=0.6, zorder=3)


@embedded_small
def day(
    scores: np.ndarray,
    threshold: float,
    found: Spans,
    unscored: Spans,
    cuts: Sequence[float],
    length_s: float,
    start: datetime | None,
) -> Figure:
    """A timeline's scores. `cuts` are the seconds at which a new file starts."""
    unit, name = time_unit(length_s)
    figure, panels = _stacked([1.3])
    _draw_scores(panels[0], scores, threshold, found, unscored, length_s)
    for cut_s in cuts:
        panels[0].axvline(cut_s / unit, ymin=1, ymax=1.08, color="#222", linewidth=0.8, clip_on=False)
    _time_axis(panels, (0, length_s), start, unit, name)
    return figure


@embedded_small
def overview(
    scores: np.ndarray,
    threshold: float,
    found: Spans,
    unscored: Spans,
    spectrogram: Spectrogram,
    start: datetime | None,
) -> Figure:
    """A recording's scores over each side's spectrogram."""
    length_s = spectrogram.span[1]
    unit, name = time_unit(length_s)
    figure, panels = _stacked([1.0, *[0.9] * len(spectrogram.sides)])
    _draw_scores(panels[0], scores, threshold, found, unscored, length_s)
    _draw_sides(panels[1:], spectrogram, unit)
    _time_axis(panels, spectrogram.span, start, unit, name)
    return figure
