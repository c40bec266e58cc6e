"""Feeding the pipeline whole timelines from their files, several at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ictal.data.chronology import can_be_continued
from ictal.inference.pipeline import Pipeline, PipelineModel, Scan
from ictal.inference.resume import ScanCheckpoints
from ictal.preprocessing.timeline import Timeline, WindowCutter
from ictal.preprocessing.windower import ScreenedWindows, Stretch
from ictal.utils.errors import IctalError
from ictal.utils.parallel import MapFunction, one_blas_thread, thread_map
from ictal.utils.terminal import progress_bar as progress_bar


class UnreadableError(IctalError):
    """One recording of a timeline could not be read to its end."""

    def __init__(self, cause: IctalError, cutter: WindowCutter) -> None:
        super().__init__(str(cause))
        self.cutter = cutter

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the message, for a caller who runs a detector in worker processes."""
        return IctalError, self.args


@dataclass
class Scanner:
    """Scans timelines with one model."""

    model: PipelineModel
    map_timelines: MapFunction  # for callers, to read several timelines at a time
    map_batches: MapFunction  # shared by all timelines, for screening and scoring
    advance: Callable[[int], object]  # is told how many more windows are done

    def pipeline(self, timeline: Timeline) -> Pipeline:
        def count(batch: ScreenedWindows) -> None:
            self.advance(len(batch.starts))

        return Pipeline(self.model, timeline.cutters[0], timeline.n_chans, self.map_batches, count)

    def _resume(self, timeline: Timeline, progress: ScanCheckpoints, scans: list[Scan]) -> tuple[Pipeline, list[Scan]]:
        """Restore the pipeline after the last finished file whose state was kept, with the `scans` up to there."""
        for at in reversed(range(len(scans))):
            pipeline = self.pipeline(timeline)
            pipeline.windower.begin(Stretch(0.0, timeline.cutters[at].montage))
            if progress.restore(at, pipeline):
                return pipeline, scans[: at + 1]
        return self.pipeline(timeline), []

    def _scan_rest(self, timeline: Timeline, progress: ScanCheckpoints | None, scans: list[Scan]) -> list[Scan]:
        """Return a scan for each recording, then one for the timeline's end. An earlier run has left the `scans`."""
        pipeline, scans = self._resume(timeline, progress, scans) if progress else (self.pipeline(timeline), [])
        self.advance(sum(len(scan.statuses) for scan in scans))
        last = len(timeline.cutters) - 1
        watch = None
        for at in range(len(scans), last + 1):
            cutter = timeline.cutters[at]
            watch = cutter.watch()
            try:
                pipeline.push(cutter.inputs(), watch)
            except IctalError as error:
                raise UnreadableError(error, cutter) from error
            scans.append(pipeline.take())
            scans[at].problems = [(at, problem) for problem in watch.problems()]
            if progress:
                progress.keep_scan(at, scans[at])
                if can_be_continued(cutter.recording):
                    progress.keep_state(at, pipeline)

        pipeline.finish(timeline.end_s, watch)
        scans.append(pipeline.take())
        if watch and (problem := watch.noise_problem()):
            scans[-1].problems = [(last, problem)]
        if progress:
            progress.keep_scan(last, scans[-1], "end")
        return scans

    def scan(self, timeline: Timeline, progress: ScanCheckpoints | None = None) -> Scan:
        """Score all windows of a timeline. With `progress`, only the files that are new or changed are read."""
        scans: list[Scan] = []
        while progress and len(scans) < len(timeline.cutters) and (kept := progress.scan(len(scans))):
            scans.append(kept)
        is_whole = len(scans) == len(timeline.cutters)
        if progress and is_whole and (end := progress.scan(len(scans) - 1, "end")):
            self.advance(sum(len(scan.statuses) for scan in [*scans, end]))
            return Scan.join([*scans, end])
        return Scan.join(self._scan_rest(timeline, progress, scans))


@contextmanager
def scanning(model: PipelineModel, n_cores: int, timelines: Sequence[Timeline]) -> Iterator[Scanner]:
    """Give a scanner for these `timelines`, which uses `n_cores` and shows a progress bar."""
    n_windows = sum(len(timeline.starts) for timeline in timelines)
    with (
        one_blas_thread(),
        progress_bar(None, "scoring", total=n_windows, unit="window", delay=2) as bar,
        thread_map(min(n_cores, len(timelines))) as map_timelines,
        thread_map(n_cores) as map_batches,  # it closes first, so that Ctrl-C does not wait for whole days of EEG
    ):
        yield Scanner(model, map_timelines, map_batches, bar.update)
