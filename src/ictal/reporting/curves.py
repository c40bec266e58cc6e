"""Figures of how well the scores rank, decide and are calibrated."""

import textwrap
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.metrics import precision_recall_curve, roc_curve

from ictal.reporting.page import BLUE, GREY, ORANGE, new_figure, short

_MOST_POINTS = 2000
_CHARACTERS_IN_AN_INCH = 15


def per_patient(figures: Mapping[str, Mapping[str, Any]], keys: Mapping[str, str]) -> Figure:
    """One or two of each patient's `figures`; `keys` gives their labels."""
    figure = new_figure(9, 3)
    axes = figure.subplots()
    first_key = next(iter(keys))
    names = sorted(figures, key=lambda name: figures[name].get(first_key) or 0)
    for (key, label), colour, marker in zip(keys.items(), (BLUE, ORANGE), "os", strict=False):
        axes.plot(np.array([figures[name].get(key) for name in names], float), marker, color=colour, label=label)
    if len(names) <= 40:
        axes.set_xticks(range(len(names)), [short(name, 14) for name in names], rotation=45, ha="right")
    axes.set(ylim=(-0.03, 1.03), xlabel="patients, worst first")
    axes.grid(axis="y", alpha=0.3)
    axes.legend(loc="lower right")
    return figure


def _thinned(values: np.ndarray) -> np.ndarray:
    return np.append(values[:: len(values) // _MOST_POINTS + 1], values[-1])


def _positives(labels: np.ndarray, classes: Sequence[str]) -> list[tuple[int, str | None]]:
    """The classes that get a line, each with its colour. Of two, only the second does."""
    if len(classes) == 2:
        return [(1, BLUE)]
    return [(label, None) for label in np.unique(labels)]


def _draw_roc(axes: Axes, is_positive: Any, scores: Any, **style: Any) -> None:
    false_positives, sensitivity, _ = roc_curve(is_positive, scores)
    axes.plot(_thinned(false_positives), _thinned(sensitivity), **style)
    axes.set(xlabel="false-positive rate", ylabel="sensitivity", ylim=(0, 1.02))


def roc(labels: np.ndarray, probabilities: np.ndarray, classes: Sequence[str], folds: Any) -> Figure:
    """Sensitivity against the false-positive rate; with two classes, also of each of the windows' `folds`."""
    figure = new_figure()
    axes = figure.subplots()
    if len(classes) == 2 and len(np.unique(folds)) > 1:
        masks = [np.asarray(folds == fold) for fold in np.unique(folds)]
        for number, own in enumerate(own for own in masks if len(set(labels[own])) == 2):
            name = None if number else "each fold"
            _draw_roc(axes, labels[own], probabilities[own, 1], color=BLUE, alpha=0.3, linewidth=0.7, label=name)
    for label, colour in _positives(labels, classes):
        _draw_roc(axes, labels == label, probabilities[:, label], label=classes[label], color=colour)
    axes.plot([0, 1], [0, 1], ":", color=GREY, label="chance")
    axes.legend()
    return figure


def _wrapped(name: str, width: float) -> str:
    """On as many lines as a label needs in so many inches."""
    return textwrap.fill(name, round(width * _CHARACTERS_IN_AN_INCH))


def rocs(lines: Mapping[str, tuple[Any, Any]], width: float) -> Figure:
    """A curve for each name, from its windows' labels and scores."""
    names = [_wrapped(name, width - 0.5) for name in lines]
    figure = new_figure(width, 2.8 + 0.16 * sum(name.count("\n") + 1 for name in names))
    axes = figure.subplots()
    for name, (labels, scores), dashes in zip(names, lines.values(), cycle(("-", "--", "-.")), strict=False):
        _draw_roc(axes, labels, scores, label=name, linestyle=dashes, linewidth=1)
    figure.legend(axes.get_lines(), names, loc="outside lower left")
    axes.plot([0, 1], [0, 1], ":", color=GREY)
    return figure


def precision_recall(labels: np.ndarray, probabilities: np.ndarray, classes: Sequence[str]) -> Figure:
    """Precision against sensitivity."""
    figure = new_figure()
    axes = figure.subplots()
    for label, colour in _positives(labels, classes):
        precision, sensitivity, _ = precision_recall_curve(labels == label, probabilities[:, label])
        axes.plot(_thinned(sensitivity), _thinned(precision), label=classes[label], color=colour)
    if len(classes) == 2:
        axes.plot([0, 1], [labels.mean()] * 2, ":", color=GREY, label="chance")
    axes.set(xlabel="sensitivity", ylabel="precision", ylim=(0, 1.02))
    axes.legend()
    return figure


def confusion(counts: np.ndarray, classes: Sequence[str]) -> Figure:
    """`counts` is `[true, predicted]`."""
    figure = new_figure()
    axes = figure.subplots()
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
    """In ten bins of the score: the share of the target class, with both classes weighed alike."""
    weights = 1 / np.bincount(labels)[labels]
    bins = np.minimum(scores * 10, 9).astype(int)
    mass = np.bincount(bins, weights, 10)
    is_filled = mass > 0
    mean_scores = np.bincount(bins, weights * scores, 10)[is_filled] / mass[is_filled]
    shares = np.bincount(bins, weights * labels, 10)[is_filled] / mass[is_filled]

    figure = new_figure()
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], ":", color=GREY)
    axes.plot(mean_scores, shares, "o-", color=BLUE)
    axes.set(xlabel="score", ylabel="share that is the target class")
    return figure


def operating_points(
    points: Sequence[Sequence[Any]], chosen: Sequence[float], unit: str, chance: Sequence[float] = ()
) -> Figure:
    """Each point is (false alarms, sensitivity), and may have its `chance`. The axis is logarithmic but near zero."""
    figure = new_figure()
    axes = figure.subplots()
    values = np.array(points, float)
    axes.plot(*values.T, ".-", color=BLUE, markersize=3, label="other thresholds, in hindsight")
    if len(chance):
        axes.plot(values[:, 0], chance, ":", color=GREY, label="a random predictor")
    rates = values[np.isfinite(values[:, 0]) & (values[:, 0] > 0), 0]
    linear_up_to = 10 ** np.ceil(np.log10(rates.min())) if len(rates) else 1
    axes.set_xscale("symlog", linthresh=linear_up_to, linscale=0.6)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.plot(*np.array(chosen, float), "*", color=ORANGE, markersize=13, label="the run's threshold", clip_on=False)
    axes.set(xlabel=f"false alarms {unit}", ylabel="share of seizures", ylim=(0, 1.03), xlim=(0, None))
    axes.legend(loc="lower right")
    return figure


def training(histories: Sequence[Sequence[Mapping[str, float]]]) -> Figure:
    """The losses by epoch, with a line for each fold."""
    figure = new_figure()
    axes = figure.subplots()
    for number, history in enumerate(histories):
        for side, colour in (("train", BLUE), ("validation", ORANGE)):
            losses = np.array([epoch.get(f"{side}_loss") for epoch in history], float)
            axes.plot(
                np.arange(len(losses)) + 1,
                losses,
                ".-",
                color=colour,
                alpha=0.7,
                label=None if number else side,
            )
    axes.set(xlabel="epoch", ylabel="cross-entropy")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.legend()
    return figure


def intervals(
    names: Sequence[str], values: Sequence[float], bounds: Sequence[Any], label: str, width: float = 8
) -> Figure:
    """A dot for each value, on a line from its lower bound to its upper. No name is cut short."""
    labels = [_wrapped(name, width / 2) for name in names]
    most_lines = max(own.count("\n") + 1 for own in labels)
    figure = new_figure(width, 0.7 + (0.06 + 0.14 * most_lines) * len(names))
    axes = figure.subplots()
    spans = np.array([bound or (None, None) for bound in bounds], float)
    axes.hlines(range(len(names)), spans[:, 0], spans[:, 1], color=GREY)
    axes.plot(np.array(values, float), range(len(names)), "o", color=BLUE, markersize=4, clip_on=False)
    axes.set_yticks(range(len(names)), labels)
    axes.set(xlabel=label, ylim=(len(names) - 0.5, -0.5))
    left, right = axes.get_xlim()
    axes.set_xlim(max(left, 0), min(right, 1))  # every figure here lies between these
    axes.locator_params(axis="x", nbins=4)
    axes.grid(axis="x", alpha=0.3)
    return figure
