"""Figures of what happened when and where: timelines, the network's images, and scalp maps."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from ictal.recordings.montage import POSITIONS
from ictal.reporting.page import BLUE, GREY, ORANGE, embedded, new_figure, short

Spans = Sequence[Sequence[Any]]
_MOST_POINTS = 4000


def _draw_scores(axes: Axes, times: np.ndarray, scores: np.ndarray) -> None:
    """A long recording shows the peak of each stretch, so that no detection vanishes. Gaps stay empty."""
    firsts = np.arange(0, len(times), len(times) // _MOST_POINTS + 1)
    times = times[firsts]
    scores = np.maximum.reduceat(scores, firsts)
    steps = np.diff(times)
    usual_step = np.median(steps) if len(steps) else 0
    gaps = np.flatnonzero(steps > 1.5 * usual_step) + 1
    style = ".-" if len(times) < 100 else "-"
    axes.plot(np.insert(times, gaps, np.nan), np.insert(scores, gaps, np.nan), style, color=BLUE, linewidth=0.9)


def time_unit(length_s: float) -> tuple[int, str]:
    """The seconds in the unit that suits a time axis of this length, and its name."""
    if length_s > 3 * 3600:
        return 3600, "h"
    if length_s > 600:
        return 60, "min"
    return 1, "s"


def as_bars(spans: Spans, unit: int) -> list[tuple[float, float]]:
    """The start and width of each span, in units of so many seconds."""
    return [(span[0] / unit, (span[1] - span[0]) / unit) for span in spans]


def draw_timeline(
    axes: Axes, times: np.ndarray, scores: np.ndarray, threshold: float, true: Spans, found: Spans, length_s: float
) -> None:
    """The scores over time, with the `true` seizures in grey and the `found` ones in orange."""
    unit, name = time_unit(length_s)
    axes.broken_barh(as_bars(true, unit), (-0.03, 1.2), color=GREY, alpha=0.35, linewidth=0.5)
    axes.broken_barh(as_bars(found, unit), (1.06, 0.11), color=ORANGE, linewidth=0.5)
    if len(times):
        _draw_scores(axes, times / unit, scores)
    axes.axhline(threshold, color=GREY, linestyle=":")
    axes.set(xlim=(0, length_s / unit), ylim=(-0.03, 1.17), xlabel=f"time ({name})", ylabel="score")


@embedded
def timeline(
    times: np.ndarray, scores: np.ndarray, threshold: float, true: Spans, found: Spans, length_s: float
) -> Figure:
    """`draw_timeline`, as a figure of its own."""
    figure = new_figure(9, 1.5)
    draw_timeline(figure.subplots(), times, scores, threshold, true, found, length_s)
    return figure


@embedded
def warnings(
    times: np.ndarray, scores: np.ndarray, threshold: float, true: Spans, found: Spans, shares: Mapping[str, Any]
) -> Figure:
    """A predictor's timeline, and beside it a bar for each of the `shares` of seizures."""
    figure = new_figure(9, 1.6)
    course, bars = figure.subplots(1, 2, width_ratios=(5, 1))
    length_s = max([*times[-1:], *(span[1] for span in true), 1])
    draw_timeline(course, times, scores, threshold, true, found, length_s)
    course.plot([span[0] / time_unit(length_s)[0] for span in true], [1.11] * len(true), "kv", clip_on=False)
    bars.bar(list(shares), np.array(list(shares.values()), float), color=[ORANGE, GREY])
    bars.set(ylim=(0, 1), xlim=(-0.6, 1.6), ylabel="seizures warned of")
    return figure


@embedded
def hypnogram(starts: np.ndarray, true: np.ndarray, predicted: np.ndarray, classes: Sequence[str]) -> Figure:
    """The scored sleep stages over the predicted ones."""
    figure = new_figure(9, 2.6)
    rows = zip(figure.subplots(2, sharex=True), (true, predicted), ("scored", "predicted"), (GREY, BLUE), strict=True)
    for axes, stages, title, colour in rows:
        axes.step(starts / 60, stages, where="post", color=colour)
        axes.set_yticks(range(len(classes)), classes)
        axes.set(ylim=(len(classes) - 0.5, -0.5), ylabel=title)
    axes.set_xlabel("time (min)")
    return figure


def _draw_image(axes: Axes, image: np.ndarray, freqs: np.ndarray, span: tuple[float, float], **limits: Any) -> None:
    """`[freqs, frames]` over the seconds in `span`."""
    axes.imshow(image, origin="lower", aspect="auto", cmap="magma", extent=(*span, 0, len(freqs)), **limits)
    rows = np.linspace(0, len(freqs) - 1, 5).astype(int)
    axes.set_yticks(rows + 0.5, [f"{freqs[row]:.0f}" for row in rows])
    axes.set(xlabel="s", ylabel="Hz")


@embedded
def examples(items: Sequence[Mapping[str, Any]], length_s: float, with_saliency: bool) -> Figure:
    """The network's images, three to a row. The saliency is a line around the tenth that moved it most."""
    from scipy.ndimage import gaussian_filter

    n_rows = math.ceil(len(items) / 3)
    figure = new_figure(9, 2.5 * n_rows)
    low, high = np.percentile([item["image"].astype(float) for item in items], [1, 99.8])
    for at, item in enumerate(items):
        axes = figure.add_subplot(n_rows, 3, at + 1)
        _draw_image(axes, item["image"].astype(float), item["freqs"], (0, length_s), vmin=low, vmax=high)
        heat = gaussian_filter(item["saliency"], np.array(item["saliency"].shape) / 30)
        if with_saliency and heat.min() < np.percentile(heat, 90) < heat.max():
            extent = (0, length_s, 0, len(heat))
            axes.contour(heat, [np.percentile(heat, 90)], colors="cyan", linewidths=1.2, extent=extent, origin="lower")
        axes.set_title(f"{item['title']}\n{short(item['recording'], 30)}, {item['start_s']:g} s")
    return figure


def scalp_position(channel: str) -> np.ndarray | None:
    """An electrode's place, or the middle of a pair."""
    ends = channel.split("-")
    if not set(ends) <= set(POSITIONS):
        return None
    return np.mean([POSITIONS[end] for end in ends], axis=0)


@embedded
def scalp_map(values: Mapping[str, float], label: str) -> Figure:
    """A coloured dot for each channel, on a head seen from above."""
    figure = new_figure(5, 4.2)
    axes = figure.subplots()
    places = np.array([scalp_position(name) for name in values])
    axes.add_patch(Circle((0, 0), 1.05, fill=False, color=GREY))
    axes.plot([-0.1, 0, 0.1], [1.045, 1.17, 1.045], color=GREY)
    dots = axes.scatter(places[:, 0], places[:, 1], 330, list(values.values()), cmap="viridis")
    for name, (x, y) in zip(values, places, strict=True):
        axes.text(x, y - 0.16, name, ha="center", fontsize=6)
    figure.colorbar(dots, ax=axes, label=label, shrink=0.8)
    axes.set(aspect="equal", xlim=(-1.1, 1.1), ylim=(-1.1, 1.2))
    axes.axis("off")
    return figure
