"""Figures of a model's performance: ROC and other curves, the confusion matrix, and a metric by run.

Throughout, `labels` holds each window's class number, `[windows]`, and `probabilities` is `[windows, classes]`.
"""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.metrics import precision_recall_curve, roc_curve

from ictal.metrics.registry import METRICS
from ictal.reporting.figures.plot import BLUE, GREY, ORANGE, new_axes, shortened

_MOST_POINTS = 2000
_FALSE_POSITIVE_RATES = np.linspace(0, 1, 501)
_CHARACTERS_IN_AN_INCH = 15


def _thinned(values: np.ndarray) -> np.ndarray:
    return np.append(values[:: len(values) // _MOST_POINTS + 1], values[-1])


def _positive_classes(labels: np.ndarray, classes: Sequence[str]) -> list[tuple[int, str | None]]:
    """Return the number and the colour of each class that gets a curve. Of two classes, only the second gets one."""
    if len(classes) == 2:
        return [(1, BLUE)]
    return [(label, None) for label in np.unique(labels)]


def _sensitivities(is_positive: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the ROC curve's sensitivity at each of `_FALSE_POSITIVE_RATES`."""
    false_positives, sensitivity, _ = roc_curve(is_positive, scores)
    return np.interp(_FALSE_POSITIVE_RATES, false_positives, sensitivity)


def _of_each_group(is_positive: np.ndarray, scores: np.ndarray, groups: np.ndarray) -> list[np.ndarray]:
    """Return the `_sensitivities` of each group of windows that has both classes."""
    members = (groups == group for group in np.unique(groups))
    return [_sensitivities(is_positive[at], scores[at]) for at in members if 0 < is_positive[at].mean() < 1]


def roc(
    labels: np.ndarray,
    probabilities: np.ndarray,
    classes: Sequence[str],
    groups: np.ndarray,
    is_mean: bool,
    unit: str = "subject",
) -> Figure:
    """Plot each class's ROC curve. With two classes, each of the `groups` `[windows]` has a thin line too.

    If `is_mean`, each group is one `unit` and the curve is their mean, so its area is the mean ROC-AUC. Otherwise they
    are folds, and the curve is of all windows.
    """
    figure, axes = new_axes()
    for label, colour in _positive_classes(labels, classes):
        is_positive, scores = labels == label, probabilities[:, label]
        each = _of_each_group(is_positive, scores, groups)
        if len(classes) == 2 and len(each) > 1:
            thin, *_ = axes.plot(_FALSE_POSITIVE_RATES, np.transpose(each), color=BLUE, alpha=0.25, linewidth=0.6)
            thin.set_label(f"each {unit}" if is_mean else "each fold")
        curve = np.mean(each, axis=0) if is_mean and each else _sensitivities(is_positive, scores)
        axes.plot(_FALSE_POSITIVE_RATES, curve, label=classes[label], color=colour)
    axes.plot([0, 1], [0, 1], ":", color=GREY, label="chance")
    axes.set(xlabel=METRICS["false_positive_rate"].title, ylabel=METRICS["sensitivity"].title, ylim=(0, 1.02))
    axes.legend()
    return figure


def _wrapped(names: Iterable[str], inches: float) -> list[str]:
    """Break each name into lines that fit a width."""
    return [textwrap.fill(name, round(inches * _CHARACTERS_IN_AN_INCH)) for name in names]


def _add_legend_below(figure: Figure, axes: Axes, names: Iterable[str]) -> None:
    """Name each line of `axes` in full, and make the figure tall enough for the names."""
    labels = _wrapped(names, figure.get_figwidth() - 0.5)
    figure.set_figheight(2.8 + 0.16 * sum(label.count("\n") + 1 for label in labels))
    figure.legend(axes.get_lines(), labels, loc="outside lower left")


def roc_of_runs(runs: Mapping[str, tuple[np.ndarray, np.ndarray, np.ndarray]], width: float) -> Figure:
    """Plot each run's mean ROC curve over groups. `runs` has each window's truth, score and group, by run."""
    figure, axes = new_axes(width)
    for windows, dashes in zip(runs.values(), cycle(("-", "--", "-.")), strict=False):
        axes.plot(_FALSE_POSITIVE_RATES, np.mean(_of_each_group(*windows), axis=0), linestyle=dashes, linewidth=1)
    axes.set(xlabel=METRICS["false_positive_rate"].title, ylabel=METRICS["sensitivity"].title, ylim=(0, 1.02))
    _add_legend_below(figure, axes, runs)
    axes.plot([0, 1], [0, 1], ":", color=GREY)
    return figure


def precision_recall(labels: np.ndarray, probabilities: np.ndarray, classes: Sequence[str]) -> Figure:
    """Plot precision against sensitivity, over all windows."""
    figure, axes = new_axes()
    for label, colour in _positive_classes(labels, classes):
        precision, sensitivity, _ = precision_recall_curve(labels == label, probabilities[:, label])
        axes.plot(_thinned(sensitivity), _thinned(precision), label=classes[label], color=colour)
    if len(classes) == 2:
        axes.plot([0, 1], [labels.mean()] * 2, ":", color=GREY, label="chance")
    axes.set(xlabel=METRICS["sensitivity"].title, ylabel=METRICS["precision"].title, ylim=(0, 1.02))
    axes.legend()
    return figure


def confusion(counts: np.ndarray, classes: Sequence[str]) -> Figure:
    """Plot the confusion matrix, from the counts of windows `[true class, predicted class]`."""
    figure, axes = new_axes()
    shares = counts / counts.sum(axis=1, keepdims=True).clip(min=1)
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), share in np.ndenumerate(shares):
        colour = "white" if share > 0.6 else "black"
        axes.text(column, row, f"{counts[row, column]:,}\n{share:.0%}", ha="center", va="center", color=colour)
    axes.set_xticks(range(len(classes)), classes)
    axes.set_yticks(range(len(classes)), classes)
    axes.set(xlabel="predicted", ylabel="true")
    return figure


def calibration(labels: np.ndarray, scores: np.ndarray) -> Figure:
    """Plot the share of the target class in ten bins of the score, with both classes weighed alike."""
    weights = 1 / np.bincount(labels)[labels]
    bins = np.minimum(scores * 10, 9).astype(int)
    mass = np.bincount(bins, weights, 10)
    is_filled = mass > 0
    mean_scores = np.bincount(bins, weights * scores, 10)[is_filled] / mass[is_filled]
    shares = np.bincount(bins, weights * labels, 10)[is_filled] / mass[is_filled]

    figure, axes = new_axes()
    axes.plot([0, 1], [0, 1], ":", color=GREY)
    axes.plot(mean_scores, shares, "o-", color=BLUE)
    axes.set(xlabel="score", ylabel="share that is the target class")
    return figure


def _false_alarm_axis(axes: Axes, rates: np.ndarray, titles: Sequence[str]) -> None:
    """Make the x-axis logarithmic except near zero, with ticks at 1, 2 and 5, or over a wide range at powers of ten."""
    rates = rates[np.isfinite(rates) & (rates > 0)]
    lowest, highest = (rates.min(), rates.max()) if len(rates) else (1, 1)
    powers = 10 ** np.arange(np.floor(np.log10(lowest)), np.ceil(np.log10(highest)) + 1)
    ticks = np.outer(powers, [1] if len(powers) > 3 else [1, 2, 5]).ravel()
    axes.set_xscale("symlog", linthresh=powers[0], linscale=0.4)
    axes.set_xticks([0, *ticks], [f"{tick:g}" for tick in [0, *ticks]])
    axes.set(xlabel=f"{titles[0]} (log scale)", ylabel=titles[1], xlim=(0, 1.3 * highest), ylim=(0, 1.03))
    axes.grid(alpha=0.3)


def trade_off(points: Sequence[Sequence[Any]], chosen: Sequence[Any], titles: Sequence[str]) -> Figure:
    """Plot one run's sensitivity against its rate of false alarms.

    Args:
        points: The rate and the sensitivity at each threshold, and for a predictor the sensitivity by chance.
        chosen: The rate and the sensitivity at the run's own threshold.
        titles: The names of the rate and of the sensitivity.
    """
    figure, axes = new_axes()
    rates, sensitivities, *by_chance = np.array(points, float).T
    axes.plot(rates, sensitivities, ".-", color=BLUE, markersize=3, label="other thresholds, on the test set")
    if by_chance:
        axes.plot(rates, by_chance[0], ":", color=GREY, label="a random predictor")
    axes.plot(*np.array(chosen, float), "*", color=ORANGE, markersize=13, label="the run's threshold", clip_on=False)
    _false_alarm_axis(axes, np.append(rates, np.array(chosen[0], float)), titles)
    axes.legend(loc="lower right")
    return figure


def trade_off_of_runs(runs: Mapping[str, tuple[Any, Any]], titles: Sequence[str], width: float) -> Figure:
    """Plot several runs' sensitivity against false alarms. `runs` has `trade_off`'s `points` and `chosen`, by run."""
    figure, axes = new_axes(width)
    for points, (rate, sensitivity) in runs.values():
        (line,) = axes.plot(*np.transpose(points))
        axes.scatter(rate, sensitivity, s=130, color=line.get_color(), marker="*", clip_on=False, zorder=3)
    _false_alarm_axis(axes, np.concatenate([line.get_xdata() for line in axes.lines]), titles)
    _add_legend_below(figure, axes, runs)
    return figure


def training(histories: Sequence[Sequence[Mapping[str, float]]], custom_loss: str | None) -> Figure:
    """Plot the losses by epoch, with a line for each fold. The validation loss is always the cross-entropy."""
    figure, axes = new_axes()
    labels = {"train_loss": "train", "validation_loss": "validation"}
    if custom_loss:
        labels = {"train_loss": f"train: {shortened(custom_loss)}", "validation_loss": "validation: cross-entropy"}
    for history in histories:
        for key, colour in zip(labels, (BLUE, ORANGE), strict=True):
            losses = np.array([epoch.get(key) for epoch in history], float)
            axes.plot(np.arange(len(losses)) + 1, losses, ".-", color=colour, alpha=0.7)
    axes.set(xlabel="epoch", ylabel="loss" if custom_loss else "cross-entropy")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.legend(labels.values())
    return figure


def dots(names: Sequence[str], values: Sequence[Any], bounds: Sequence[Any], label: str, width: float = 8) -> Figure:
    """Plot a row for each name: a dot at its value from 0 to 1, on a line between its `bounds` (low, high)."""
    labels = _wrapped(names, width / 2)
    most_lines = max(text.count("\n") + 1 for text in labels)
    figure, axes = new_axes(width, 0.7 + (0.06 + 0.14 * most_lines) * len(names))
    axes.hlines(range(len(names)), *np.array(bounds, float).T, color=GREY)
    axes.plot(np.array(values, float), range(len(names)), "o", color=BLUE, markersize=4, clip_on=False)
    axes.set_yticks(range(len(names)), labels)
    axes.set(xlabel=label, ylim=(len(names) - 0.5, -0.5))
    left, right = axes.get_xlim()
    axes.set_xlim(max(left, 0), min(right, 1))
    axes.locator_params(axis="x", nbins=4)
    axes.grid(axis="x", alpha=0.3)
    return figure
