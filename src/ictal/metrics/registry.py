"""The list of metrics: what each is called, how it is written, and where it is shown.

To add a metric, return it under a new key where the others of its level are computed, and add a line to `METRICS`.
The terminal, the pages, comparisons and the paper's tables all take their rows and columns from that list.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Literal, NamedTuple

from ictal.utils.terminal import format_p_value, format_share, format_value

Level = Literal["event", "alarm", "window"]
AT_EQUAL_RATE = "sensitivity_at_24_a_day"


class Prominence(IntEnum):
    """Where a metric is shown. Each step adds a place to those of the steps before it."""

    PAGE = 1  # the table of all metrics on a run's page
    PAPER = 2  # the tables that `--publish` writes
    COMPARISON = 3  # a comparison's tables, `comparison.csv` and `seeds.csv`
    HEADLINE = 4  # a run's summary in the terminal


class Metric(NamedTuple):
    """How one metric is named and shown.

    Attributes:
        key: Its key under `mean`, `pooled`, `interval` and `per_patient` in `metrics.json`.
        label: Its name without the unit, and for a metric of windows without the word "window". See `title`.
        level: What it counts: a detector's events, a predictor's alarms, or any model's windows.
        prominence: Where it is shown.
        unit: The words that follow the label. A share or a score has none.
        format: Writes a value for the terminal and the pages.
        higher_is_better: The direction in which runs and patients are ranked by it.
        log_name: The name under which experiment trackers get it, after `validation_` or `test_`; None if they do not.
    """

    key: str
    label: str
    level: Level
    prominence: Prominence = Prominence.COMPARISON
    unit: str = ""
    format: Callable[[float | None], str] = format_value
    higher_is_better: bool = True
    log_name: str | None = None

    @property
    def title(self) -> str:
        """Return the metric's one name in tables, sentences and axes, such as "window sensitivity"."""
        name = f"window {self.label}" if self.level == "window" else self.label
        return f"{name} {self.unit}".strip()


PAGE, PAPER, COMPARISON, HEADLINE = Prominence
# Tables list the metrics in this order.
METRICS = {
    metric.key: metric
    for metric in (
        Metric("event_sensitivity", "event sensitivity", "event", HEADLINE, log_name="seizures_found"),
        Metric("event_precision", "event precision", "event", HEADLINE, log_name="event_precision"),
        Metric("event_f1", "event F1", "event", HEADLINE, log_name="event_f1"),
        Metric(AT_EQUAL_RATE, "event sensitivity at 24 false alarms per 24 h", "event", COMPARISON),
        Metric(
            "false_alarms_per_day",
            "false alarms",
            "event",
            HEADLINE,
            unit="per 24 h",
            higher_is_better=False,
            log_name="false_alarms_per_day",
        ),
        Metric("time_in_alarm", "time in alarm", "event", PAGE, format=format_share, higher_is_better=False),
        Metric(
            "seizure_free_time_in_alarm",
            "seizure-free time in alarm",
            "event",
            PAGE,
            format=format_share,
            higher_is_better=False,
        ),
        Metric("onset_delay_s", "event start after onset", "event", PAGE, unit="(s)", higher_is_better=False),
        Metric("alarm_sensitivity", "alarm sensitivity", "alarm", HEADLINE),
        Metric("chance_sensitivity", "alarm sensitivity by chance", "alarm", HEADLINE, higher_is_better=False),
        Metric("false_alarms_per_hour", "false alarms", "alarm", HEADLINE, unit="per h", higher_is_better=False),
        Metric("time_in_warning", "time in warning", "alarm", HEADLINE, format=format_share, higher_is_better=False),
        Metric("p_value", "p against chance", "alarm", PAGE, format=format_p_value, higher_is_better=False),
        Metric("roc_auc", "ROC-AUC", "window", HEADLINE, log_name="roc_auc"),
        Metric("roc_auc_unsmoothed", "ROC-AUC before smoothing", "window", PAGE),
        Metric("pr_auc", "PR-AUC", "window", PAGE),
        Metric("balanced_accuracy", "balanced accuracy", "window", HEADLINE, log_name="balanced_accuracy"),
        Metric("accuracy", "accuracy", "window", HEADLINE),
        Metric("majority_rate", "majority-class rate", "window", PAGE),
        Metric("sensitivity", "sensitivity", "window", PAPER),
        Metric("specificity", "specificity", "window", PAPER),
        Metric("precision", "precision", "window", PAPER),
        Metric("f1", "F1", "window", PAPER),
        Metric("kappa", "Cohen's kappa", "window", PAGE),
        Metric("false_positive_rate", "false-positive rate", "window", PAGE, higher_is_better=False),
        Metric("false_discovery_rate", "false-discovery rate", "window", PAGE, higher_is_better=False),
        Metric("mse", "MSE", "window", PAPER, higher_is_better=False),
        Metric("cross_entropy", "cross-entropy", "window", PAPER, higher_is_better=False, log_name="loss"),
    )
}


def shown_in(place: Prominence, *levels: Level) -> list[Metric]:
    """Return the metrics that `place` shows, in the order of `METRICS`; with `levels`, only those of these levels."""
    shown = [metric for metric in METRICS.values() if metric.prominence >= place]
    return [metric for metric in shown if not levels or metric.level in levels]


def log_names(level: Level) -> dict[str, str]:
    """Return the tracker's name of each logged metric of one level, by the metric's key."""
    return {metric.key: metric.log_name for metric in METRICS.values() if metric.level == level and metric.log_name}
