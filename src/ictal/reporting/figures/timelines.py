"""Figures of a model's output over time: scores with seizures and alarms, and hypnograms. Times are in seconds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ictal.reporting.figures.plot import BLUE, GREY, ORANGE, new_axes, new_figure

Spans = Sequence[Sequence[Any]]  # each begins with its start and its end
_MOST_POINTS = 4000


def _draw_scores(axes: Axes, times: np.ndarray, scores: np.ndarray) -> None:
    """Draw the scores, leaving gaps empty. A long recording shows each stretch's peak, so no detection vanishes."""
    firsts = np.arange(0, len(times), len(times) // _MOST_POINTS + 1)
    times = times[firsts]
    scores = np.maximum.reduceat(scores, firsts)
    steps = np.diff(times)
    usual_step = np.median(steps) if len(steps) else 0
    gaps = np.flatnonzero(steps > 1.5 * usual_step) + 1
    style = ".-" if len(times) < 100 else "-"
    axes.plot(np.insert(times, gaps, np.nan), np.insert(scores, gaps, np.nan), style, color=BLUE, linewidth=0.9)


def _time_unit(length_s: float) -> tuple[int, str]:
    """Return the length in seconds, and the name, of the unit that suits a time axis of this length."""
    if length_s > 3 * 3600:
        return 3600, "h"
    if length_s > 600:
        return 60, "min"
    return 1, "s"


def _as_bars(spans: Spans, unit_s: int) -> list[tuple[float, float]]:
    return [(span[0] / unit_s, (span[1] - span[0]) / unit_s) for span in spans]


def scores_over_time(
    times: np.ndarray, scores: np.ndarray, threshold: float, seizures: Spans, alarms: Spans, length_s: float
) -> Figure:
    """Plot scores at their `times`, with the alarms in orange. A seizure is grey, under a triangle at its onset."""
    figure, axes = new_axes(9, 1.5)
    unit_s, unit_name = _time_unit(length_s)
    axes.broken_barh(_as_bars(seizures, unit_s), (-0.03, 1.2), color=GREY, alpha=0.35, linewidth=0.5)
    axes.plot([span[0] / unit_s for span in seizures], [1.11] * len(seizures), "kv", clip_on=False)
    axes.broken_barh(_as_bars(alarms, unit_s), (1.06, 0.11), color=ORANGE, linewidth=0.5)
    if len(times):
        _draw_scores(axes, times / unit_s, scores)
    axes.axhline(threshold, color=GREY, linestyle=":")
    axes.set(xlim=(0, length_s / unit_s), ylim=(-0.03, 1.17), xlabel=f"time ({unit_name})", ylabel="score")
    return figure


def hypnogram(starts: np.ndarray, true: np.ndarray, predicted: np.ndarray, classes: Sequence[str]) -> Figure:
    """Plot the scored sleep stages above the predicted ones. Both are class numbers, `[windows]`."""
    figure = new_figure(9, 2.6)
    rows = zip(figure.subplots(2, sharex=True), (true, predicted), ("scored", "predicted"), (GREY, BLUE), strict=True)
    for axes, stages, title, colour in rows:
        axes.step(starts / 60, stages, where="post", color=colour)
        axes.set_yticks(range(len(classes)), classes)
        axes.set(ylim=(len(classes) - 0.5, -0.5), ylabel=title)
    axes.set_xlabel("time (min)")
    return figure
