"""Figures for reviewing EEG: one event's traces, and a whole recording at a glance."""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from ictal.reporting import spectrograms
from ictal.reporting.page import GREY, ORANGE, embedded_small
from ictal.reporting.pictures import Spans, draw_timeline, time_unit
from ictal.reporting.spectrograms import Spectrogram

_MOST_SAMPLES = 3000
_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM, _GAP = 10.5, 0.8, 0.25, 0.25, 0.45, 0.08  # inches
_CLOCK_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400)
Span = tuple[float, float]


def _stacked(heights: Sequence[float]) -> tuple[Figure, list[Axes]]:
    """Panels of these heights over one time axis. Laid out by hand: a page may hold hundreds."""
    total = sum(heights) + _GAP * (len(heights) - 1) + _TOP + _BOTTOM
    figure, top, panels = Figure((_WIDTH, total)), total - _TOP, []
    for height in heights:
        panels.append(
            figure.add_axes((_LEFT / _WIDTH, (top - height) / total, 1 - (_LEFT + _RIGHT) / _WIDTH, height / total))
        )
        top -= height + _GAP
    return figure, panels


def _time_axis(panels: Sequence[Axes], span: Span, start: datetime | None, unit: int = 1, name: str = "s") -> None:
    """Clock times where the recording has a start."""
    for axes in panels:
        axes.set(xlim=(span[0] / unit, span[1] / unit), xlabel="")
    for axes in panels[:-1]:
        axes.set_xticks([])
    panels[-1].set_xlabel("clock time" if start else f"time ({name})")
    if start:
        length = span[1] - span[0]
        step = next((step for step in _CLOCK_STEPS_S if length / step <= 9), 86400 * np.ceil(length / 86400 / 9))
        since_midnight = (start - start.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()
        layout = "%H:%M:%S" if step < 60 else "%H:%M" if length <= 86400 else "%d %b %H:%M"
        panels[-1].xaxis.set_major_locator(MultipleLocator(step / unit, -since_midnight % step / unit))
        panels[-1].xaxis.set_major_formatter(lambda at, _: f"{start + timedelta(seconds=round(at * unit, 3)):{layout}}")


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
    size = -(-2 * eeg.shape[1] // _MOST_SAMPLES)
    if size <= 2:
        return eeg
    firsts = np.arange(0, eeg.shape[1], size)
    return np.stack([how.reduceat(eeg, firsts, axis=1) for how in (np.minimum, np.maximum)], axis=2).reshape(
        len(eeg), -1
    )


def _draw_traces(axes: Axes, eeg: np.ndarray, names: Sequence[str], span: Span) -> None:
    known = np.ma.masked_invalid(eeg)
    centred = known - np.ma.median(known, axis=1, keepdims=True)
    typical = np.percentile(np.abs(centred.compressed()), 98) if centred.count() else 0
    spacing, shown = float(f"{max(1.0, 2 * typical):.1g}"), _envelope(centred.filled(np.nan))
    times = np.linspace(*span, shown.shape[1])
    lines = [np.column_stack([times, trace / spacing - row]) for row, trace in enumerate(shown)]
    axes.add_collection(LineCollection(lines, colors="#222", linewidths=0.45))
    axes.set_yticks(-np.arange(len(eeg)), names)
    axes.set_ylim(-len(eeg), 1)
    axes.set_title(f"{spacing:g} µV between traces", loc="right", y=1, pad=3)


@embedded_small
def event(eeg: np.ndarray, names: Sequence[str], span: Span, marked: Span, start: datetime | None = None) -> Figure:
    """Traces `[channels, samples]` over each side's spectrogram, with the `marked` seconds in orange."""
    kept = np.flatnonzero(np.isfinite(eeg).any(axis=1)).tolist() or [0]
    eeg, names = eeg[kept], [names[at] for at in kept]
    spectrogram = spectrograms.of_excerpt(eeg, names, span)
    figure, panels = _stacked([max(1.5, 0.2 * len(names)), *[0.6] * len(spectrogram.sides)])
    _draw_traces(panels[0], eeg, names, span)
    panels[0].axvspan(*marked, color=ORANGE, alpha=0.1, linewidth=0)
    panels[0].axvspan(*marked, ymin=0.985, color=ORANGE, linewidth=0)
    _draw_sides(panels[1:], spectrogram)
    _time_axis(panels, span, start)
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
    """`scores` holds each window's start, end and score."""
    length_s = spectrogram.span[1]
    (unit, name), (figure, panels) = time_unit(length_s), _stacked([1.0, *[0.9] * len(spectrogram.sides)])
    draw_timeline(panels[0], scores[:, :2].mean(axis=1), scores[:, 2], threshold, [], found, length_s)
    bars = [(span[0] / unit, (span[1] - span[0]) / unit) for span in unscored]
    panels[0].broken_barh(bars, (-0.03, 1.2), facecolor="#e7eaee", edgecolor=GREY, hatch="///", linewidth=0.6, zorder=3)
    _draw_sides(panels[1:], spectrogram, unit)
    _time_axis(panels, spectrogram.span, start, unit, name)
    return figure
