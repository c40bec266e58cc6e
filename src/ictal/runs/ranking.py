"""Which of a comparison's methods is best, and by how much. Nothing here depends on the order of the runs."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ictal.metrics.registry import AT_EQUAL_RATE, METRICS, Metric
from ictal.metrics.statistics import (
    SIGNIFICANT,
    UNKNOWN,
    Difference,
    Interval,
    difference_over_seeds,
    paired_difference,
    signed_rank_sum,
)
from ictal.metrics.summary import Metrics, counted_unit
from ictal.runs.comparison import CHOSEN, Cell

_NEARLY_ALL = 0.9
_KEYS_THAT_SAY_NOTHING = ("run", "model", "config")
# For runs that differ only in their threshold or their alarm rule.
_TIE_BREAKERS = ("event_f1", "alarm_sensitivity", "false_alarms_per_hour", "time_in_warning")


def compared_value(metrics: Metrics, key: str) -> float | None:
    """Return the value that stands for a run: the mean over patients, or pooled windows where that mean is unknown."""
    mean = metrics["mean"].get(key)
    return metrics["pooled"].get(key) if mean is None and METRICS[key].level == "window" else mean


def paired_values(metrics: Metrics, key: str) -> pd.Series:
    """Return a metric for each unit by which runs are paired: each patient, or without patients each recording."""
    units = metrics["per_patient"] or metrics.get("per_recording", {})
    return pd.Series({name: values.get(key) for name, values in units.items()}, dtype=float).dropna()


def short_cell_name(cell: Cell) -> str:
    """Return a cell for a reader, as in "eegnet.yaml, seed=1"."""
    words = []
    for key, value in cell.items():
        words.append(str(value) if key in _KEYS_THAT_SAY_NOTHING or value in (CHOSEN, "") else f"{key}={value}")
    return ", ".join(filter(None, words))


def without_shared_folder(cell: Cell, cells: Sequence[Cell]) -> Cell:
    """Return a cell whose paths lack the folder that all of `cells` have in common."""
    shortened = dict(cell)
    for key in cell.keys() & _KEYS_THAT_SAY_NOTHING:
        if isinstance(cell[key], str) and cell[key] not in ("", CHOSEN):
            folders = [Path(str(other[key])).parent.parts for other in cells]
            shared = list(takewhile(lambda parts: len(set(parts)) == 1, zip(*folders, strict=False)))
            shortened[key] = Path(*Path(cell[key]).parts[len(shared) :]).as_posix()
    return shortened


class ComparedRun(NamedTuple):
    """One row of a comparison: a run, or the runs that the folds chose on their validation sets.

    Attributes:
        cell: The config values that set it apart from the others.
        metrics: Its metrics on what all runs of its question tested, under the keys of `metrics.json`.
        row: Its line of `comparison.csv` or `chosen.csv`, by column.
        question: Equal for the runs that can be compared with one another.
        path: Its folder; None for a choice.
    """

    cell: Cell
    metrics: Metrics
    row: dict[str, Any]
    question: str
    path: Path | None = None

    @property
    def name(self) -> str:
        return short_cell_name(self.cell)


class Method(NamedTuple):
    """The runs that differ in their seed alone. Without several seeds, each run is a method."""

    name: str
    runs: list[ComparedRun]

    def values(self, key: str) -> pd.Series:
        """Return a metric of each run, by seed."""
        return pd.Series({run.cell.get("seed"): compared_value(run.metrics, key) for run in self.runs}, dtype=float)

    def paired_values(self, key: str) -> pd.Series:
        """Return `paired_values`, averaged over the seeds."""
        return pd.concat([paired_values(run.metrics, key) for run in self.runs], axis=1).mean(axis=1)

    def interval(self, key: str) -> Interval:
        """Return the 95 % interval of a single run's metric; NaN for several seeds."""
        return (self.runs[0].metrics["interval"].get(key) if len(self.runs) == 1 else None) or UNKNOWN

    def deviation(self, key: str) -> float:
        """Return a window metric's standard deviation over the seeds, or else over patients, or else over folds."""
        metrics = self.runs[0].metrics
        if len(self.runs) > 1:
            return self.values(key).std()
        if metrics["per_patient"]:
            return paired_values(metrics, key).std()
        return pd.Series([fold["test"].get(key) for fold in metrics["folds"]], dtype=float).std()

    def column(self, name: str) -> pd.Series:
        """Return each run's value in a column of `comparison.csv`; NaN where it has none."""
        return pd.Series([run.row.get(name) for run in self.runs], dtype=float)


def methods_of(runs: Sequence[ComparedRun], over_seeds: bool) -> list[Method]:
    """Group runs into methods. Without `over_seeds`, each run stands alone."""
    if not over_seeds:
        return [Method(run.name, [run]) for run in runs]
    groups = defaultdict(list)
    for run in runs:
        has_seed = run.cell.get("seed") != CHOSEN
        groups[short_cell_name(run.cell | {"seed": ""} if has_seed else run.cell) or "all seeds"].append(run)
    return [Method(name, members) for name, members in groups.items()]


def telling_metrics(runs: Sequence[Metrics]) -> list[Metric]:
    """Return the metrics by which these runs can be ranked, the most telling first."""
    keys = [AT_EQUAL_RATE]
    if all(len(metrics["classes"]) == 2 for metrics in runs):
        keys.append("roc_auc")
    keys = [key for key in keys if all(metrics["mean"].get(key) is not None for metrics in runs)]
    return [METRICS[key] for key in [*keys, "accuracy"]]


@dataclass
class Ranking:
    """The methods that answer one question, each held against the best of them.

    Attributes:
        candidates: In any order.
        chosen: The results of choosing among them on validation sets. These are shown, but not ranked.
    """

    candidates: list[Method]
    chosen: list[Method]

    @cached_property
    def metric(self) -> Metric:
        """Return the most telling metric in which the methods differ. Without seizures, that is the false alarms."""
        runs = [run.metrics for method in self.candidates for run in method.runs]
        if all("events" in metrics and not metrics["events"]["seizures"] for metrics in runs):
            return METRICS["false_alarms_per_day"]
        *threshold_free, accuracy = telling_metrics(runs)
        if not threshold_free:
            return accuracy
        for key in (threshold_free[0].key, *_TIE_BREAKERS, accuracy.key):
            values = pd.Series([method.values(key).mean() for method in self.candidates])
            if values.notna().all() and values.round(9).nunique() > 1:
                return METRICS[key]
        return threshold_free[0]

    @property
    def unit(self) -> str:
        """Return the word for what differences are paired by."""
        return counted_unit(self.candidates[0].runs[0].metrics)

    def flaws(self, method: Method) -> dict[str, bool]:
        """Return the reasons, gravest first, to rank a method below those without them, whatever its `metric`."""
        # Where no method beats chance, one that could not be tested has shown no more than one that failed.
        any_beats_chance = any((other.column("chance_p_value") < SIGNIFICANT).any() for other in self.candidates)
        fails_chance = bool((method.column("chance_p_value") >= SIGNIFICANT).all())
        is_outdone = self.metric.key != AT_EQUAL_RATE and any(
            other.column("found").mean() > method.column("found").mean()
            and other.column("budget_alarms").mean() <= method.column("budget_alarms").mean()
            for other in self.candidates
        )
        return {
            "has an optimistic split": method.runs[0].metrics["optimistic"],
            "is not distinguishable from chance": fails_chance and any_beats_chance,
            "left EEG unscored that another run scored": self._scored_less(method),
            "detects fewer seizures than another run, at no fewer false alarms": is_outdone,
        }

    def _scored_less(self, method: Method) -> bool:
        """Tell whether a method's `metric` lacks subjects, or much of the time, that another method's has."""
        if self.metric.level != "window":  # in the other metrics, an unscored seizure is a missed one
            return False
        n_units = len(method.paired_values(self.metric.key))
        return any(
            len(other.paired_values(self.metric.key)) > n_units
            or _NEARLY_ALL * other.column("scored_hours").mean() > method.column("scored_hours").mean()
            for other in self.candidates
        )

    @cached_property
    def methods(self) -> list[Method]:
        """Return the methods, the best first."""
        sign = -1 if self.metric.higher_is_better else 1

        def demerit(method: Method) -> tuple[Any, ...]:
            values = pd.Series([sign * method.values(self.metric.key).mean(), -method.values("event_f1").mean()])
            return *self.flaws(method).values(), *values.fillna(float("inf")).round(9), method.name

        return sorted(self.candidates, key=demerit)

    def passed_over(self, method: Method) -> str | None:
        """Return why a method ranks below the best although its `metric` is better; None if it is not better."""
        best = self.methods[0]
        lead = method.values(self.metric.key).mean() - best.values(self.metric.key).mean()
        if not (lead if self.metric.higher_is_better else -lead) > 0:
            return None
        return next((flaw for flaw, holds in self.flaws(method).items() if holds and not self.flaws(best)[flaw]), None)

    def over_units(self, method: Method, other: Method) -> Difference:
        """Subtract `other` from `method`, paired by patient or recording. The p-value allows for all methods."""
        ours, theirs = (side.paired_values(self.metric.key) for side in (method, other))
        return paired_difference(ours, theirs, len(self.candidates) - 1)

    def units_favour(self, method: Method, other: Method) -> bool:
        """Tell whether the test of `over_units` leans towards `method`. One outlier can tip the mean the other way."""
        ranks = signed_rank_sum(method.paired_values(self.metric.key) - other.paired_values(self.metric.key))
        return ranks > 0 if self.metric.higher_is_better else ranks < 0

    def over_seeds(self, method: Method, other: Method) -> Difference:
        """Subtract `other` from `method`, seed by seed. The p-value is NaN unless the seeds give different results."""
        ours, theirs = method.values(self.metric.key).align(other.values(self.metric.key))
        return difference_over_seeds(ours.tolist(), theirs.tolist(), len(self.candidates) - 1)

    def difference(self, method: Method, other: Method) -> Difference:
        """Return `over_seeds` where that is a test, and else `over_units`."""
        by_seed = self.over_seeds(method, other)
        return self.over_units(method, other) if pd.isna(by_seed.p_value) else by_seed
