"""Feeding the pipeline whole timelines from their files, several at a time."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from ictal.core.errors import IctalError
from ictal.core.forks import AtHome
from ictal.core.parallel import Workers, one_blas_thread
from ictal.core.terminal import progress as progress_bar
from ictal.data.timeline import can_be_continued
from ictal.detection.pipeline import Model, Pipeline, Scan
from ictal.detection.progress import Progress
from ictal.signal.cutting import Cutter, Timeline
from ictal.signal.windower import Stretch

Item = TypeVar("Item")
Result = TypeVar("Result")


class UnreadableError(IctalError):
    """One recording of a timeline could not be read to its end."""

    def __init__(self, cause: IctalError, cutter: Cutter) -> None:
        super().__init__(str(cause))
        self.cutter = cutter

    def __reduce__(self) -> tuple[Any, ...]:
        """Only its message leaves a worker process."""
        return IctalError, self.args


class Scanner:
    """Scans timelines with one model, on shared `workers`, and tells `advance` how many windows are done."""

    def __init__(self, model: Model, workers: Workers, advance: Callable[[int], object]) -> None:
        self.model = model
        self.workers = workers
        self.advance = advance

    def pipeline(self, timeline: Timeline) -> Pipeline:
        def count(batch: Any) -> None:
            self.advance(len(batch.starts))

        return Pipeline(self.model, timeline.cutters[0], timeline.n_chans, self.workers, count)

    def _resumed(self, timeline: Timeline, progress: Progress, scans: list[Scan]) -> tuple[Pipeline, list[Scan]]:
        """After the last of the finished `scans` whose state was kept."""
        for at in reversed(range(len(scans))):
            pipeline = self.pipeline(timeline)
            pipeline.windower.begin(Stretch(0.0, timeline.cutters[at].montage))
            if progress.restore(at, pipeline):
                return pipeline, scans[: at + 1]
        return self.pipeline(timeline), []

    def _scan_rest(self, timeline: Timeline, progress: Progress | None, scans: list[Scan]) -> list[Scan]:
        """A scan for each recording, then one for the timeline's end. `scans` are those that an earlier run left."""
        pipeline, scans = self._resumed(timeline, progress, scans) if progress else (self.pipeline(timeline), [])
        self.advance(sum(len(scan.verdicts) for scan in scans))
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

    def scan(self, timeline: Timeline, progress: Progress | None = None) -> Scan:
        """All of its windows. With `progress`, only the files that are new or changed are read."""
        scans: list[Scan] = []
        while progress and len(scans) < len(timeline.cutters) and (kept := progress.scan(len(scans))):
            scans.append(kept)
        is_whole = len(scans) == len(timeline.cutters)
        if progress and is_whole and (end := progress.scan(len(scans) - 1, "end")):
            scans.append(end)
            self.advance(sum(len(scan.verdicts) for scan in scans))
        else:
            scans = self._scan_rest(timeline, progress, scans)
        return Scan.joined(scans, self.model.n_classes)

    def each(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """`map`, with as many items at a time as there are cores. Each is a timeline, which `work` scans."""
        if self.workers.threads == 1 or len(items) <= 1:
            return [work(item) for item in items]
        readers = ThreadPoolExecutor(self.workers.threads)
        try:
            return list(readers.map(work, items))
        except BaseException:
            self.workers.stop()  # or Ctrl-C would wait for whole days of EEG
            raise
        finally:
            readers.shutdown(cancel_futures=True)


@contextmanager
def scanning(model: Model, cores: int, n_windows: int) -> Iterator[Scanner]:
    """A scanner on so many `cores`, whose progress bar ends at `n_windows`."""
    workers = Workers(cores)
    with one_blas_thread(), progress_bar(None, "scoring", total=n_windows, unit="window", delay=2) as bar:
        try:
            yield Scanner(model, workers, AtHome(bar.update))
        finally:
            workers.stop()
