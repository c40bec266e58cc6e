"""The plots of a run's figures, for its page and for a paper."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ictal.base.files import read_json
from ictal.base.terminal import format_hours
from ictal.decisions.counting import EventCounter
from ictal.decisions.curve import Curve
from ictal.decisions.decision import Alarms
from ictal.decisions.warnings import by_patient
from ictal.evaluation.alarms import alarm_rates
from ictal.evaluation.metrics import Metrics
from ictal.evaluation.run_results import RunResults
from ictal.evaluation.summary import class_numbers, class_probabilities
from ictal.reporting import curves
from ictal.reporting.page import Plot
from ictal.runs.run import Run, fold_files

_ALARM_THRESHOLDS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


def _trade_off(results: RunResults, metrics: Metrics) -> Iterator[Plot]:
    """Other thresholds are drawn in hindsight, the same for all folds."""
    caption = "Sensitivity against false alarms"
    events = metrics.get("events")
    if events:
        caption += f", in all {format_hours(events['hours'])} of everyone tested"
    if metrics["rate_caveat"]:
        caption += f" ({metrics['rate_caveat']})"
    if events and events["hours"] and events["seizures"]:
        recordings = [own for counter in results.counters for own in counter.recordings]
        curve = Curve.of(EventCounter(recordings, results.counters[0].decision))
        points = list(zip(curve.false_alarms_per_day, curve.sensitivity, strict=True))
        chosen = events["false_alarms_per_day"], metrics["szcore"]["sensitivity"]
        yield Plot("trade-off", caption, partial(curves.operating_points, points, chosen, "a day"))
    elif "warnings" in metrics:
        rules = Alarms.of(results.config)
        rates = [alarm_rates(list(by_patient(results.warned_at(at)).values()), rules) for at in _ALARM_THRESHOLDS]
        points = [(own["false_alarms_per_hour"], own["alarm_sensitivity"]) for own in rates]
        chance = [own["chance_sensitivity"] for own in rates]
        chosen = metrics["pooled"]["false_alarms_per_hour"], metrics["pooled"]["alarm_sensitivity"]
        yield Plot("trade-off", caption, partial(curves.operating_points, points, chosen, "an hour", chance))


def run_plots(run: Run, results: RunResults, metrics: Metrics) -> Iterator[Plot]:
    """The trade-off, those of all test windows, and the training curves."""
    yield from _trade_off(results, metrics)
    classes = results.data.classes
    labels = class_numbers(results.labelled["label"], classes)
    if len(set(labels)) > 1:
        probabilities = class_probabilities(results.labelled, classes)
        windows = labels, probabilities, classes
        yield Plot("roc", "ROC curve, all test windows", partial(curves.roc, *windows, results.labelled["fold"]))
        yield Plot("precision-recall", "Precision against recall", partial(curves.precision_recall, *windows))
        yield Plot("confusion", "Confusion matrix", partial(curves.confusion, np.array(metrics["confusion"]), classes))
        if len(classes) == 2:
            caption = "Calibration, with both classes weighed alike"
            yield Plot("calibration", caption, partial(curves.calibration, labels, probabilities[:, 1]))
    histories = [read_json(path) for path in fold_files(run, "history.json")]
    if histories:
        yield Plot("training", "Training curves, a line per fold", partial(curves.training, histories))
