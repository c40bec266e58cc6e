"""A model's predictions for rows of the window table, and how an ONNX file makes them."""

from collections.abc import Callable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ictal.data.problems import log_new_problems
from ictal.inference.attribution import Explainer, Explanation, WindowInput
from ictal.inference.events import GAP_TOLERANCE_S
from ictal.inference.pipeline import PipelineModel, Scan
from ictal.inference.resume import ScanCheckpoints
from ictal.inference.scanner import scanning
from ictal.preprocessing.timeline import Timeline
from ictal.preprocessing.windows import Windows
from ictal.utils.distributed import from_all, rank_and_world_size
from ictal.utils.parallel import usable_cores

TimelineRows = tuple[Timeline, np.ndarray]  # a timeline with some of its rows, in the order of time
_READ_AT_ONCE = 16


class Predictions(NamedTuple):
    """What any kind of model gives for sorted rows of the window table. It holds no threshold and no events.

    A model that can be asked about single windows also has the two functions. Each takes a few of the scored rows,
    sorted, and answers by row. `explain` takes each with the row of a background window, or with None.
    """

    probabilities: np.ndarray  # [rows, classes]; NaN where a window is not scored
    statuses: np.ndarray | None = None  # [rows]: whether each window is usable, or why not; None if that is not known
    channels_of: Callable[[np.ndarray], dict[int, tuple[str, ...]]] | None = None  # that raised the score most
    explain: Callable[[Mapping[int, int | None]], dict[int, Explanation]] | None = None


def share_timelines(parts: list[TimelineRows], rank: int, n_shares: int) -> list[TimelineRows]:
    """Deal timelines into `n_shares` of about as many rows each, and return the share `rank`, in the given order."""
    loads = np.zeros(n_shares)
    share_of = {}
    for at in np.argsort([-len(rows) for _, rows in parts], kind="stable"):
        share_of[at] = loads.argmin()
        loads[share_of[at]] += len(parts[at][1])
    return [part for at, part in enumerate(parts) if share_of[at] == rank]


def read_windows(windows: Windows, rows: np.ndarray) -> Iterator[tuple[int, WindowInput]]:
    """Yield each of a few sorted `rows` with its window, read from the files."""
    for timeline, timeline_rows in windows.by_timeline(rows):
        remaining = iter(timeline_rows.tolist())
        for batch in timeline.screened(windows.timeline_starts[timeline_rows], _READ_AT_ONCE):
            for eeg, baseline in zip(batch.eeg, batch.baselines, strict=True):
                yield next(remaining), WindowInput(eeg, baseline, batch.names)


def predict_with_pipeline(
    model: PipelineModel, explainer: Explainer, windows: Windows, progress: tuple[Path, str] | None = None
) -> Predictions:
    """Score every row of `windows` as `detect` does. A job's processes share the timelines, and all get the result.

    Args:
        model: An ONNX file's. With a decision, the pipeline names each event's channels while it has the EEG at hand.
        explainer: The same file's.
        windows: The labelled recordings.
        progress: A folder that keeps finished files' results, and the key of the model's.
    """

    def scan(part: TimelineRows) -> tuple[int, Scan]:
        timeline, rows = part
        if len(rows) == len(timeline.starts):
            return rows[0], scanner.scan(timeline, ScanCheckpoints(*progress, timeline) if progress else None)
        pipeline = scanner.pipeline(timeline)
        pipeline.push_windows(timeline.screened(windows.timeline_starts[rows], model.batch_size(timeline.n_chans)))
        pipeline.finish(timeline.end_s)
        return rows[0], pipeline.take()

    n_rows = len(windows.table)
    parts = sorted(windows.by_timeline(np.arange(n_rows)), key=lambda part: -len(part[1]))  # no long one comes last
    share = share_timelines(parts, *rank_and_world_size())
    with scanning(model, usable_cores(), [timeline for timeline, _ in share]) as scanner:
        scans = list(scanner.map_timelines(scan, share))
    scans_by_first_row = dict(chain(*from_all(scans)))

    probabilities = np.empty((n_rows, 2))
    statuses = np.empty(n_rows, np.int8)
    event_channels: list[tuple[str, ...]] = [()] * n_rows  # those of the event that each window is in
    for timeline, rows in parts:
        result = scans_by_first_row[rows[0]]
        result.note_problems(timeline)
        probabilities[rows] = result.probabilities
        statuses[rows] = result.statuses
        starts_s = windows.timeline_starts[rows] + GAP_TOLERANCE_S
        for event in result.detection.events:
            for row in rows[slice(*np.searchsorted(starts_s, [event.start_s, event.end_s]))]:
                event_channels[row] = event.channels
    log_new_problems(windows.recordings)
    return Predictions(
        probabilities,
        statuses,
        lambda rows: {row: event_channels[row] for row in rows.tolist()},
        lambda backgrounds: explainer.explain_rows(backgrounds, lambda rows: read_windows(windows, rows)),
    )
