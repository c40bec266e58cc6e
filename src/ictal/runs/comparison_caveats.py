"""The caveats of a comparison: its own, and those of its runs, each with the names of the runs that it is of."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import chain

from ictal.metrics.summary import Metrics
from ictal.runs.comparison_table import Comparison
from ictal.runs.ranking import Method, short_cell_name


def _attributed(methods: list[Method], caveats_of: Callable[[Metrics], Iterable[str]], most: int) -> list[str]:
    """Return each of the methods' caveats once. One that holds for only some runs names up to `most` of them.

    Every run's gravest caveat comes before any run's second.
    """
    holders: dict[str, list[str]] = defaultdict(list)
    places: dict[str, int] = {}
    for method in methods:
        # The tables have each run's p-value.
        of_runs = [[re.sub(r" \(p = .*?\)", "", text) for text in caveats_of(run.metrics)] for run in method.runs]
        for place, caveat in enumerate(dict.fromkeys(chain(*of_runs))):
            places[caveat] = min(place, places.get(caveat, place))
            names = [run.name for run, caveats in zip(method.runs, of_runs, strict=True) if caveat in caveats]
            holders[caveat] += [method.name] if len(names) == len(method.runs) else names
    sentences = []
    for caveat, names in sorted(holders.items(), key=lambda held: places[held[0]]):
        whose = "; ".join(names) if len(names) <= most else f"{names[0]} and {len(names) - 1} more"
        sentences.append(caveat if names == [method.name for method in methods] else f"{whose}: {caveat}")
    return sentences


def _of_the_scope(comparison: Comparison) -> list[str]:
    """Return what is missing from the comparison: runs that are not finished, and EEG that only some runs tested."""
    caveats = []
    if missing := [short_cell_name(cell) for cell in comparison.missing]:
        caveats.append(f"Incomplete: no fold is finished of {missing[0]}{' and others' if missing[1:] else ''}.")
    if any(member.is_limited for member in comparison.members):
        caveats.append(
            "Only the EEG and the seizures that all runs tested count here, so a run's own results can differ."
        )
    if len(comparison.rankings) > 1:
        caveats.append("Runs with different tasks, classes or test data are not compared with each other.")
    return caveats


def _of_the_order(comparison: Comparison) -> list[str]:
    """Say why a method ranks below the best although its metric is better. The verdict says so of the runner-up."""
    return [
        f"{method.name} ranks lower, because it {flaw}."
        for ranking in comparison.rankings
        for method in ranking.methods[2:]
        if (flaw := ranking.passed_over(method))
    ]


def comparison_caveats(
    comparison: Comparison, caveats_of: Callable[[Metrics], Iterable[str]], most_named: int
) -> list[str]:
    """Return a comparison's caveats, with the gravest first. `caveats_of` gives those of one run."""
    caveats = _of_the_scope(comparison) + _of_the_order(comparison)
    caveats += _attributed(comparison.methods, caveats_of, most_named)
    if any(len(ranking.methods) > 1 for ranking in comparison.rankings):
        advice = " The row that was chosen on validation does not have this bias." if comparison.chosen else ""
        caveats.append(f"The best row was picked on test results, so it is optimistic.{advice}")
    return caveats
