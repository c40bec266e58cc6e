"""The files that `ictal detect` writes, and where each goes."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ictal.base.errors import IctalError
from ictal.base.files import PathLike, atomic, refuse_existing
from ictal.formats.source import Event
from ictal.inference.deciding import Detection, peak_scores
from ictal.inference.detector import Detector
from ictal.labels.events_file import background_events, events_path, mirrored_events, write_detections
from ictal.recordings.recording import Recording
from ictal.windows.cutting import Cutter

Found = list[tuple[Cutter, Detection]]
_EDF_YEARS = range(1985, 2085)


def _write_events(path: Path, recording: Recording, detection: Detection) -> None:
    """SzCORE's `events.tsv`."""
    unscored = [Event(span.start_s, span.end_s, span.cause) for span in detection.unscored]
    channels = [event.channels for event in detection.events]
    peaks = peak_scores(detection)
    write_detections(path, detection.events, recording.duration_s, recording.start, peaks, unscored, channels)


def _write_annotations(path: Path, recording: Recording, detection: Detection) -> None:
    """An EDF+ file of annotations alone, to open beside the recording."""
    import edfio

    marks: list[Event] = list(detection.events) or background_events(detection.unscored, recording.duration_s)
    for span in detection.unscored:
        marks.append(Event(span.start_s, span.end_s, f"unscored: {span.cause}"))
    date = time = None
    if recording.start and recording.start.year in _EDF_YEARS:
        date = recording.start.date()
        time = recording.start.time()
    edf = edfio.Edf(
        [],
        recording=edfio.Recording(startdate=date, equipment_code="ictal"),
        starttime=time,
        annotations=[edfio.EdfAnnotation(mark.start_s, mark.end_s - mark.start_s, mark.label) for mark in marks],
    )
    with atomic(path) as temporary:
        edf.write(temporary)


def _write_scores(path: Path, found: Found) -> None:
    """A CSV file with a row for each window."""
    import pandas as pd

    from ictal.base.spreadsheet import write_csv

    def tables() -> Iterator[pd.DataFrame]:
        for cutter, detection in found:
            rows = [(cutter.recording.name, *window) for window in detection.scores]
            yield pd.DataFrame(rows, columns=["recording", "start_s", "end_s", "score"])

    write_csv(path, tables())


def events_targets(source: Path, files: list[Path], out: Path) -> list[Path]:
    """An `events.tsv` for each of the `files` in `source`."""
    if files == [source]:
        is_folder = out.is_dir() or not out.suffix
        return [out / events_path(source).name if is_folder else out]
    if out.is_file():
        raise IctalError(f"{out}: is a file, but a folder's results need a folder. Choose another --out.")
    return [out / name for name in mirrored_events(source, files)]


def annotation_targets(annotations: bool | PathLike, files: list[Path], events: list[Path]) -> list[Path]:
    """The named file, or with `True` one beside each of `events`."""
    if not isinstance(annotations, bool):
        if len(files) > 1:
            raise IctalError(f"{annotations}: cannot hold several recordings' events. Pass --annotations alone.")
        return [Path(annotations)]
    if not annotations:
        return []
    if not events:
        raise IctalError("--annotations writes beside --out. Give --out, or a file name after --annotations.")
    return [target.with_suffix(".edf") for target in events]


@dataclass
class Outputs:
    """Where everything goes; `events` and `annotations` have a path for each file, or none."""

    events: list[Path]
    annotations: list[Path]
    scores: Path | None
    report: Path | None

    def refuse_clashes(self, recordings: list[Path], overwrite: bool) -> None:
        """No output may replace a recording or another output, nor any file without `overwrite`."""
        written = [*self.events, *self.annotations, *filter(None, (self.scores, self.report))]
        for target in written:
            refuse_existing(target, overwrite)
        uses = Counter(path.resolve() for path in [*set(recordings), *written])
        for target in written:
            if uses[target.resolve()] > 1:
                raise IctalError(
                    f"{target}: two outputs, or an output and a recording, share a path. Give each its own."
                )

    def write_one(self, at: int, recording: Recording, detection: Detection) -> None:
        """The outputs of file number `at`."""
        if self.events:
            _write_events(self.events[at], recording, detection)
        if self.annotations:
            _write_annotations(self.annotations[at], recording, detection)

    def write_all(self, detector: Detector, found: Found, failures: list[IctalError]) -> None:
        """The outputs that hold all files."""
        if self.scores and found:
            _write_scores(self.scores, found)
        if self.report and found:
            from ictal.reporting.detection_page import write_detection_page

            write_detection_page(self.report, detector, found, [str(failure) for failure in failures])
