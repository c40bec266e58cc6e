"""Figures of how well the scores rank, decide and are calibrated."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from sklearn.metrics import precision_recall_curve, roc_curve

from ictal.reporting.page import BLUE, GREY, ORANGE, embedded, new_figure, short

_MOST_POINTS = 2000


@embedded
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
    return values[:: len(values) // _MOST_POINTS + 1]


def _positives(labels: np.ndarray, classes: Sequence[str]) -> list[tuple[int, str | None]]:
    """The classes that get a line, each with its colour. Of two, only the second does."""
    if len(classes) == 2:
        return [(1, BLUE)]
    return [(label, None) for label in np.unique(labels)]


@embedded
def roc(labels: np.ndarray, probabilities: np.ndarray, classes: Sequence[str]) -> Figure:
    """Sensitivity against the false-positive rate."""
    figure = new_figure()
    axes = figure.subplots()
    for label, colour in _positives(labels, classes):
        false_positives, sensitivity, _ = roc_curve(labels == label, probabilities[:, label])
        axes.plot(_thinned(false_positives), _thinned(sensitivity), label=classes[label], color=colour)
    axes.plot([0, 1], [0, 1], ":", color=GREY, label="chance")
    axes.set(xlabel="false-positive rate", ylabel="sensitivity", ylim=(0, 1.02))
    axes.legend()
    return figure


@embedded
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


@embedded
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


@embedded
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


@embedded
def operating_points(points: Sequence[Sequence[Any]], chosen: Sequence[float], unit: str) -> Figure:
    """Each point is (false alarms, sensitivity). The axis is linear near zero and logarithmic beyond."""
    figure = new_figure()
    axes = figure.subplots()
    values = np.array(points, float)
    axes.plot(*values.T, ".-", color=BLUE, markersize=3, label="other thresholds, in hindsight")
    rates = values[np.isfinite(values[:, 0]) & (values[:, 0] > 0), 0]
    linear_up_to = 10 ** np.ceil(np.log10(rates.min())) if len(rates) else 1
    axes.set_xscale("symlog", linthresh=linear_up_to, linscale=0.6)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.plot(*np.array(chosen, float), "*", color=ORANGE, markersize=13, label="the run's threshold", clip_on=False)
    axes.set(xlabel=f"false alarms {unit}", ylabel="share of seizures", ylim=(0, 1.03), xlim=(0, None))
    axes.legend(loc="lower right")
    return figure


@embedded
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


@embedded
def intervals(names: Sequence[str], values: Sequence[float], bounds: Sequence[Any], label: str) -> Figure:
    """A dot for each value, on a line from its lower bound to its upper."""
    figure = new_figure(8, 0.9 + 0.32 * len(names))
    axes = figure.subplots()
    spans = np.array([bound or (None, None) for bound in bounds], float)
    axes.hlines(range(len(names)), spans[:, 0], spans[:, 1], color=GREY)
    axes.plot(np.array(values, float), range(len(names)), "o", color=BLUE)
    axes.set_yticks(range(len(names)), [short(name, 48) for name in names])
    axes.set(xlabel=label, ylim=(len(names) - 0.5, -0.5))
    axes.set_xlim(right=min(axes.get_xlim()[1], 1.005))  # no figure here passes 1
    return figure
