"""A fold's `unscored.csv`: the tested time that has no score, and why."""

import numpy as np
import pandas as pd

from ictal.decisions.coverage import GAP, TOO_SHORT, Coverage, Unscored, joined
from ictal.decisions.window_scores import tested_span
from ictal.evaluation.run_results import UNSCORED_COLUMNS
from ictal.recordings.screening import Verdict
from ictal.windows.cutting import Cutter
from ictal.windows.labelled import Windows
from ictal.windows.splits import PERSONAL


def _causes(cutter: Cutter, positions: np.ndarray, is_scored: np.ndarray) -> list[str | None]:
    """For each window; None if it is scored. Only those that are not are screened again."""
    causes: list[str | None] = [None] * len(positions)
    places = np.flatnonzero(~is_scored)
    for at, verdict in zip(places, cutter.verdicts(positions[places]), strict=True):
        causes[at] = Verdict(verdict or Verdict.NO_SIGNAL).cause  # an older cache may have left out more
    return causes


def _without_windows(windows: Windows, rows: np.ndarray) -> list[int]:
    """The recordings of the patients of `rows` in which no window fits."""
    has_windows = np.isin(np.arange(len(windows.cutters)), windows.table["recording"])
    is_tested = np.isin(windows.patients, windows.patients_in(rows)) & (windows.external == windows.external.any())
    return np.flatnonzero(is_tested & ~has_windows).tolist()


def tabulate_unscored(
    windows: Windows, fold: int, rows: np.ndarray, is_scored: np.ndarray, step_s: float, split: str, is_whole: bool
) -> pd.DataFrame:
    """Of the sorted, tested `rows`. Where the test `is_whole`, not a sample of windows, gaps and tails count too."""
    spans: dict[int, list[Unscored]] = {}
    for number, own in windows.by_recording(rows):
        table = windows.table.iloc[own]
        starts, ends = table["start_s"].to_numpy(), table["end_s"].to_numpy()
        causes = _causes(windows.cutters[number], table["position"].to_numpy(), is_scored[np.searchsorted(rows, own)])
        first_s, last_s = tested_span(windows.facts[number], starts, ends, step_s, split)
        coverage = Coverage(step_s, first_s)
        found = []
        for window in zip(starts.tolist(), ends.tolist(), causes, strict=True):
            found += coverage.push(*window)
        found += coverage.finish(last_s)
        spans[number] = [span for span in joined(found) if is_whole or span.cause not in (GAP, TOO_SHORT)]
    if is_whole and split not in (*PERSONAL, "all", "recordings"):
        for number in _without_windows(windows, rows):
            spans[number] = Coverage(step_s).finish(windows.facts[number].duration_s)

    lines = []
    for number, own_spans in spans.items():
        facts = windows.facts[number]
        for span in own_spans:
            lines.append((facts.patient, facts.name, round(span.start_s, 6), round(span.end_s, 6), fold, span.cause))
    return pd.DataFrame(lines, columns=UNSCORED_COLUMNS)
