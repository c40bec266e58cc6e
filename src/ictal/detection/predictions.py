"""The pipeline's results for rows of a window table: the test pass of `evaluate`, and `tune`."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ictal.core.distributed import find_place, from_all
from ictal.core.forks import AtHome, in_processes
from ictal.core.parallel import usable_cores
from ictal.data.problems import announce
from ictal.detection.attribution import Detected, Explanation, Window
from ictal.detection.pipeline import Model, Scan
from ictal.detection.progress import Progress
from ictal.detection.scanner import Scanner, scanning
from ictal.signal.cutting import Timeline
from ictal.signal.labelled import Windows
from ictal.signal.windower import Screened

# From a timeline, some of its rows and a batch's size to those windows.
Cached = Callable[[Timeline, np.ndarray, int], Iterable[Screened]]


class Predictions(NamedTuple):
    """Of some sorted rows."""

    probabilities: np.ndarray  # [rows, classes]; NaN where a window is not scored
    verdicts: np.ndarray | None = None  # [rows]; None if they are not known
    events: dict[int, list[Detected]] | None = None  # by the recording's number
    explain: Callable[[np.ndarray], list[Explanation]] | None = None  # for some of the scored rows, sorted


def _scan_some(scanner: Scanner, timeline: Timeline, batches: Iterable[Screened]) -> Scan:
    pipeline = scanner.pipeline(timeline)
    pipeline.push_windows(batches)
    pipeline.finish(timeline.end_s)
    return pipeline.take()


def scan_rows(
    model: Model, windows: Windows, rows: np.ndarray, cached: Cached | None = None, kept: tuple[Path, str] | None = None
) -> Predictions:
    """Score the sorted `rows`. Processes share the timelines, and all get the result.

    A timeline that is wanted whole is read as `detect` reads it. Of one that is not, the windows come from the cache
    if `cached` gives them, as its files would be read again for every fold. `kept` is a folder for progress, with the
    model's key.
    """

    def screened(timeline: Timeline, own: np.ndarray) -> Iterable[Screened]:
        size = model.batch_size(timeline.n_chans)
        if cached and not windows.external[timeline.numbers[0]]:
            return cached(timeline, own, size)
        return timeline.screened(windows.timeline_starts[own], size)

    def explain(chosen: np.ndarray) -> list[Explanation]:
        by_row = {}
        for timeline, own in windows.by_timeline(chosen):
            batches = screened(timeline, own)
            each = [
                Window(eeg, usual, one.names)
                for one in batches
                for eeg, usual in zip(one.eeg, one.baselines, strict=True)
            ]
            for row, window in zip(own, each, strict=True):
                by_row[row] = model.explain(window, timeline.cutters[0].signal.sfreq)
        return [by_row[row] for row in chosen]

    def work(part: tuple[Timeline, np.ndarray]) -> Scan:
        timeline, own = part
        if len(own) == len(timeline.starts):
            return scanner.scan(timeline, Progress(*kept, timeline) if kept else None)
        return _scan_some(scanner, timeline, screened(timeline, own))

    rank, processes = find_place()
    parts = sorted(windows.by_timeline(rows), key=lambda part: -len(part[1]))  # so that no long one is left for last
    share = parts[rank::processes]
    # Cutting and screening hold the interpreter's lock. They leave for processes if the scorer can stay behind.
    forks = isinstance(model.scorer, AtHome) and len(share) > 1
    with scanning(model, 1 if forks else usable_cores(), sum(len(own) for _, own in share)) as scanner:
        own_scans = in_processes(work, share) if forks else scanner.each(work, share)

    probabilities = np.empty((len(rows), model.n_classes))
    verdicts = np.empty(len(rows), np.int8)
    events = {}
    for first, scans in enumerate(from_all(own_scans)):
        for (timeline, own), scan in zip(parts[first::processes], scans, strict=True):
            scan.note_problems(timeline)
            places = np.searchsorted(rows, own)
            probabilities[places] = scan.probabilities
            verdicts[places] = scan.verdicts
            for number, detection in zip(timeline.numbers, scan.detection.by_recording(timeline.spans), strict=True):
                events[number] = detection.events
    announce(windows.recordings)
    return Predictions(probabilities, verdicts, events, explain)
