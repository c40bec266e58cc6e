"""What a run tested, and its scores table cut down to what all runs of a comparison tested."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ictal.data.info import RecordingInfo, Span
from ictal.inference.coverage import NOT_REVIEWED
from ictal.metrics.alarms import AlarmScorer
from ictal.metrics.scores import UNSCORED_COLUMNS, ScoreTable, tested_span
from ictal.utils.spans import as_spans, cut_by_spans, merge_spans, overlap_any, spans_around

_TIMES = ["start_s", "end_s"]
_MOMENT_S = 1e-3


class Scope(NamedTuple):
    """The time and the seizures that a run tested. Time that it failed to score is part of that.

    Attributes:
        spans: The tested spans in seconds, by `_labelled_name` of their recording.
        predictable: The recording and onset of each seizure that counts for a predictor; None for any other run.
    """

    spans: dict[tuple[str, str], list[Span]]
    predictable: frozenset[tuple[str, float]] | None


def _labelled_name(facts: RecordingInfo) -> tuple[str, str]:
    """Return a recording's name with its labels, because under other labels it is another test."""
    return facts.name, repr([facts.seizures, facts.unreviewed])


def _intersection(spans: Sequence[Span], others: Sequence[Span]) -> list[Span]:
    if not spans or not others:
        return []
    frames = as_spans(others)
    pieces, numbers = cut_by_spans(as_spans(spans), frames)
    return [(start_s, end_s) for start_s, end_s in (pieces + frames[numbers, :1]).round(3).tolist()]


def _fold_spans(table: ScoreTable) -> Iterator[tuple[int, RecordingInfo, Span]]:
    """Yield the span that each fold tested of each recording."""
    by_name = {facts.name: facts for facts in table.recordings}
    rows = pd.concat(
        [part[["fold", "recording", *_TIMES]] for part in (table.predictions, table.unscored) if len(part)]
    )
    covered = rows.groupby(["fold", "recording"], observed=True).agg({"start_s": "min", "end_s": "max"})
    for (fold, name), span in zip(covered.index, covered.to_numpy(float), strict=True):
        yield fold, by_name[name], tested_span(by_name[name], span[None], table.decisions[fold].step_s, table.split)


def scope_of(table: ScoreTable) -> Scope:
    """Return what the folds of a scores table tested."""
    spans: dict[tuple[str, str], list[Span]] = {}
    if table.is_continuous or table.split.cuts_recordings:
        for _, facts, span in _fold_spans(table):
            spans.setdefault(_labelled_name(facts), []).append(span)
    else:  # its windows are a sample of all of its patients' recordings
        patients = set(table.predictions["patient"])
        spans = {
            _labelled_name(facts): [(0, facts.duration_s)] for facts in table.recordings if facts.patient in patients
        }
    for name, of_folds in spans.items():
        joined = merge_spans(as_spans(of_folds), gap_s=table.config.windows.length_s)
        spans[name] = [(start_s, end_s) for start_s, end_s in joined.round(3).tolist()]

    if not (table.has_events and table.scorer.warns_ahead):
        return Scope(spans, None)
    counted = table.scorer.seizures_table().query("left_out == ''")
    return Scope(spans, frozenset(zip(counted["recording"], counted["onset_s"], strict=True)))


def common_scope(scopes: Sequence[Scope]) -> Scope:
    """Return the time and the seizures that are in all of `scopes`."""
    spans = {name: reduce(_intersection, (scope.spans.get(name, []) for scope in scopes)) for name in scopes[0].spans}
    counted = [scope.predictable for scope in scopes if scope.predictable is not None]
    return Scope(
        {name: spans[name] for name in spans if spans[name]}, frozenset.intersection(*counted) if counted else None
    )


def exceeds(scope: Scope, common: Scope) -> bool:
    """Tell whether a run tested more than `common`."""
    return scope.spans != common.spans or scope.predictable not in (None, common.predictable)


def _with_seizures_in(facts: RecordingInfo, spans: list[Span]) -> RecordingInfo:
    """Return a recording whose seizures outside `spans` are no longer counted. The time after them stays post-ictal."""
    if not facts.seizures:
        return facts
    is_inside = overlap_any(np.array(facts.seizures), as_spans(spans))
    changes = {
        "seizures": list(compress(facts.seizures, is_inside)),
        "seizure_types": list(compress(facts.seizure_types, is_inside)),
        "seizures_nearby": [*facts.seizures_nearby, *compress(facts.seizures, ~is_inside)],
    }
    return facts.model_copy(update=changes)


def limited_to(table: ScoreTable, common: Scope) -> ScoreTable:
    """Return a scores table without the windows and the seizures outside `common`. That time counts as unscored."""
    spans = {facts.name: common.spans.get(_labelled_name(facts), []) for facts in table.recordings}
    first_moments = table.predictions[["start_s"]].to_numpy(float) + np.array([_MOMENT_S, 2 * _MOMENT_S])
    is_kept = np.zeros(len(first_moments), bool)
    for name, positions in table.predictions.groupby("recording").indices.items():
        is_kept[positions] = overlap_any(first_moments[positions], as_spans(spans[name]))

    gaps = {key: rows[_TIMES].to_numpy().tolist() for key, rows in table.unscored.groupby(["fold", "recording"])}
    unscored = []
    for fold, facts, (first_s, last_s) in _fold_spans(table):
        if inside := _intersection([(first_s, last_s)], spans[facts.name]):
            outside = spans_around(np.array(inside), first_s, last_s)
            for start_s, end_s in as_spans([*outside, *_intersection(gaps.get((fold, facts.name), []), inside)]):
                if end_s - start_s > _MOMENT_S:
                    unscored.append((facts.patient, facts.name, start_s, end_s, fold, NOT_REVIEWED))

    table = replace(
        table, predictions=table.predictions[is_kept], unscored=pd.DataFrame(unscored, columns=UNSCORED_COLUMNS)
    )
    if common.predictable is None:
        return replace(table, recordings=[_with_seizures_in(facts, spans[facts.name]) for facts in table.recordings])
    if table.has_events and isinstance(table.scorer, AlarmScorer):
        table.scorer.only_seizures = common.predictable
    return table
