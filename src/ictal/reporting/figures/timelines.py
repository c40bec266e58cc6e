"""Figures of a model's output over time: scores with seizures and alarms, and hypnograms. Times are in seconds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ictal.metrics.registry import METRICS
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


def _draw_timeline(
    axes: Axes, times: np.ndarray, scores: np.ndarray, threshold: float, seizures: Spans, alarms: Spans, length_s: float
) -> None:
    unit_s, unit_name = _time_unit(length_s)
    axes.broken_barh(_as_bars(seizures, unit_s), (-0.03, 1.2), color=GREY, alpha=0.35, linewidth=0.5)
    axes.broken_barh(_as_bars(alarms, unit_s), (1.06, 0.11), color=ORANGE, linewidth=0.5)
    if len(times):
        _draw_scores(axes, times / unit_s, scores)
    axes.axhline(threshold, color=GREY, linestyle=":")
    axes.set(xlim=(0, length_s / unit_s), ylim=(-0.03, 1.17), xlabel=f"time ({unit_name})", ylabel="score")


def detections(
    times: np.ndarray, scores: np.ndarray, threshold: float, seizures: Spans, alarms: Spans, length_s: float
) -> Figure:
    """Plot a recording's scores at their `times`, with the labelled seizures in grey and the alarms in orange."""
    figure, axes = new_axes(9, 1.5)
    _draw_timeline(axes, times, scores, threshold, seizures, alarms, length_s)
    return figure


def warnings(
    times: np.ndarray, scores: np.ndarray, threshold: float, seizures: Spans, alarms: Spans, shares: Mapping[str, Any]
) -> Figure:
    """Plot a predictor's scores, seizures and alarms. Beside them stands a bar for each of the `shares` of seizures."""
    figure = new_figure(9, 1.6)
    course, bars = figure.subplots(1, 2, width_ratios=(5, 1))
    length_s = max([*times[-1:], *(span[1] for span in seizures), 1])
    _draw_timeline(course, times, scores, threshold, seizures, alarms, length_s)
    course.plot([span[0] / _time_unit(length_s)[0] for span in seizures], [1.11] * len(seizures), "kv", clip_on=False)
    bars.bar(list(shares), np.array(list(shares.values()), float), color=[ORANGE, GREY])
    bars.set(ylim=(0, 1), xlim=(-0.6, 1.6), ylabel=METRICS["alarm_sensitivity"].title)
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
