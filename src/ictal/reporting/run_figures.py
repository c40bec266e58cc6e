"""A run's figures, for its page and for a paper: curves of its scores, timelines, sample images and scalp maps."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from sklearn.metrics import precision_recall_curve, roc_curve

from ictal.core.files import read_json
from ictal.core.terminal import format_hours
from ictal.data.montage import POSITIONS
from ictal.detection.curve import Curve
from ictal.detection.decision import Alarms
from ictal.detection.prediction import by_patient
from ictal.evaluation.mistakes import EXPLANATIONS_FILE, read_explanations
from ictal.evaluation.prediction_metrics import alarm_rates
from ictal.evaluation.run import Run
from ictal.evaluation.run_folder import fold_files
from ictal.evaluation.run_results import RunResults
from ictal.evaluation.stored_types import Metrics
from ictal.evaluation.summary import class_numbers, class_probabilities
from ictal.reporting.eeg_figures import explanation
from ictal.reporting.page import BLUE, GREY, ORANGE, Plot, embedded, new_figure, short

_MOST_POINTS = 2000
_CHARACTERS_IN_AN_INCH = 15
Spans = Sequence[Sequence[Any]]
_MOST_TIMES = 4000
_BUDGET_ALARMS = "budget alarms a day"
_ALARM_THRESHOLDS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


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


def _false_alarm_axis(axes: Axes, rates: np.ndarray, label: str) -> None:
    """Logarithmic but near zero, with ticks at 1, 2 and 5, or over a wide range at the powers of ten."""
    rates = rates[np.isfinite(rates) & (rates > 0)]
    lowest, highest = (rates.min(), rates.max()) if len(rates) else (1, 1)
    powers = 10 ** np.arange(np.floor(np.log10(lowest)), np.ceil(np.log10(highest)) + 1)
    ticks = np.outer(powers, [1] if len(powers) > 3 else [1, 2, 5]).ravel()
    axes.set_xscale("symlog", linthresh=powers[0], linscale=0.4)
    axes.set_xticks([0, *ticks], [f"{tick:g}" for tick in [0, *ticks]])
    axes.set(xlabel=f"{label} (log scale)", ylabel="share of seizures", ylim=(0, 1.03), xlim=(0, 1.3 * highest))
    axes.grid(alpha=0.3)


def operating_points(
    points: Sequence[Sequence[Any]], chosen: Sequence[Any], label: str, chance: Sequence[float] = ()
) -> Figure:
    """Each point is (false alarms, sensitivity), and may have its `chance`."""
    figure = new_figure()
    axes = figure.subplots()
    values = np.array(points, float)
    axes.plot(*values.T, ".-", color=BLUE, markersize=3, label="other thresholds, in hindsight")
    if len(chance):
        axes.plot(values[:, 0], chance, ":", color=GREY, label="a random predictor")
    axes.plot(*np.array(chosen, float), "*", color=ORANGE, markersize=13, label="the run's threshold", clip_on=False)
    _false_alarm_axis(axes, np.append(values[:, 0], np.array(chosen[0], float)), label)
    axes.legend(loc="lower right")
    return figure


def trade_offs(curves: Mapping[str, Curve], width: float = 7) -> Figure:
    """Several detectors' curves, by name, each with a star at its own threshold."""
    names = [_wrapped(name, width - 0.5) for name in curves]
    figure = new_figure(width, 2.8 + 0.16 * sum(name.count("\n") + 1 for name in names))
    axes = figure.subplots()
    lines = []
    for curve in curves.values():
        sensitivity = np.array(curve.sensitivity, float)
        own = [curve.thresholds.index(0.5)]
        lines += axes.plot(curve.false_alarms_per_day, sensitivity, "*-", markevery=own, markersize=11, clip_on=False)
    _false_alarm_axis(axes, np.concatenate([curve.false_alarms_per_day for curve in curves.values()]), _BUDGET_ALARMS)
    figure.legend(lines, names, loc="outside lower left")
    return figure


def training(histories: Sequence[Sequence[Mapping[str, float]]], own_loss: str | None) -> Figure:
    """The losses by epoch, with a line for each fold. Validation's is always the cross-entropy."""
    figure = new_figure()
    axes = figure.subplots()
    labels = {"train": "train", "validation": "validation"}
    if own_loss:
        labels = {"train": f"train: {short(own_loss)}", "validation": "validation: cross-entropy"}
    for number, history in enumerate(histories):
        for (side, label), colour in zip(labels.items(), (BLUE, ORANGE), strict=True):
            losses = np.array([epoch.get(f"{side}_loss") for epoch in history], float)
            axes.plot(
                np.arange(len(losses)) + 1,
                losses,
                ".-",
                color=colour,
                alpha=0.7,
                label=None if number else label,
            )
    axes.set(xlabel="epoch", ylabel="loss" if own_loss else "cross-entropy")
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


def _draw_scores(axes: Axes, times: np.ndarray, scores: np.ndarray) -> None:
    """A long recording shows the peak of each stretch, so that no detection vanishes. Gaps stay empty."""
    firsts = np.arange(0, len(times), len(times) // _MOST_TIMES + 1)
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


def _trade_off(results: RunResults, metrics: Metrics) -> Iterator[Plot]:
    """Other thresholds are drawn in hindsight, the same for all folds."""
    caption = "Sensitivity against false alarms"
    events = metrics.get("events")
    if events:
        caption += f", in all {format_hours(events['hours'])} of everyone tested"
    if metrics["rate_caveat"]:
        caption += f" ({metrics['rate_caveat']})"
    if events and events["hours"] and events["seizures"]:
        curve = results.curve
        points = list(zip(curve.false_alarms_per_day, curve.sensitivity, strict=True))
        chosen = points[curve.thresholds.index(0.5)]
        yield Plot("trade-off", caption, partial(operating_points, points, chosen, _BUDGET_ALARMS))
    elif "warnings" in metrics:
        rules = Alarms.of(results.config)
        rates = [alarm_rates(list(by_patient(results.warned_at(at)).values()), rules) for at in _ALARM_THRESHOLDS]
        points = [(own["false_alarms_per_hour"], own["alarm_sensitivity"]) for own in rates]
        chance = [own["chance_sensitivity"] for own in rates]
        chosen = metrics["pooled"]["false_alarms_per_hour"], metrics["pooled"]["alarm_sensitivity"]
        yield Plot("trade-off", caption, partial(operating_points, points, chosen, "false alarms an hour", chance))


def run_plots(run: Run, results: RunResults, metrics: Metrics) -> Iterator[Plot]:
    """The trade-off, those of all test windows, and the training curves."""
    yield from _trade_off(results, metrics)
    classes = results.data.classes
    labels = class_numbers(results.labelled["label"], classes)
    if len(set(labels)) > 1:
        probabilities = class_probabilities(results.labelled, classes)
        windows = labels, probabilities, classes
        yield Plot("roc", "ROC curve, all test windows", partial(roc, *windows, results.labelled["fold"]))
        yield Plot("precision-recall", "Precision against recall", partial(precision_recall, *windows))
        yield Plot("confusion", "Confusion matrix", partial(confusion, np.array(metrics["confusion"]), classes))
        if len(classes) == 2:
            caption = "Calibration, with both classes weighed alike"
            yield Plot("calibration", caption, partial(calibration, labels, probabilities[:, 1]))
    for kind, (peak, why) in read_explanations(fold_files(run, EXPLANATIONS_FILE)).items():
        title = f"A typical {kind}, with a score of {peak:.2f}"
        draw = partial(explanation, why, run.config.transform.planes, title)
        yield Plot(f"why-{kind.replace(' ', '-')}", f"What the network saw of a typical {kind}. {why.text}", draw)
    histories = [read_json(path) for path in fold_files(run, "history.json")]
    if histories:
        yield Plot("training", "Training curves, a line per fold", partial(training, histories, run.config.train.loss))
