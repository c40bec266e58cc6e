"""The files that `ictal detect` writes, and where each goes."""

import json
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from ictal.core.errors import IctalError
from ictal.core.files import PathLike, atomic, refuse_existing, sha256, write_text
from ictal.core.terminal import log
from ictal.data.events_file import background_events, events_path, mark_of, mirrored_events, write_detections
from ictal.data.recording import Recording
from ictal.data.source import Event
from ictal.deployment.detector import Detector
from ictal.detection.postprocessing import Detection
from ictal.evaluation.prediction_metrics import describe_predictor
from ictal.signal.cutting import Cutter, Timeline

Found = list[tuple[Timeline, list[Detection]]]  # with a detection for each of its recordings
_EDF_YEARS = range(1985, 2085)


def _write_events(path: Path, recording: Recording, detection: Detection, detector: Detector) -> None:
    """SzCORE's `events.tsv`."""
    unscored = [Event(span.start_s, span.end_s, span.cause) for span in detection.unscored]
    channels = [event.channels for event in detection.events]
    peaks = [event.peak for event in detection.events] or [window.score for window in detection.scores]
    predictor = None
    if detector.decision.alarms:
        moments = [window.end_s for window in detection.scores]
        predictor = describe_predictor(detector.decision, detector.model.card.config.task.postictal_s, moments)
    duration_s = recording.duration_s
    write_detections(path, detection.events, duration_s, recording.start, peaks, unscored, channels, predictor)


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

    from ictal.core.spreadsheet import write_csv

    def tables() -> Iterator[pd.DataFrame]:
        for timeline, detections in found:
            for cutter, detection in zip(timeline.cutters, detections, strict=True):
                rows = [(cutter.recording.name, *window) for window in detection.scores]
                yield pd.DataFrame(rows, columns=["recording", "start_s", "end_s", "score"])

    write_csv(path, tables())


def events_targets(root: Path | None, files: list[Path], out: Path) -> list[Path]:
    """An `events.tsv` for each of the `files` below `root`; without a root, for the one file."""
    if root is None:
        is_folder = out.is_dir() or not out.suffix
        return [out / events_path(files[0]).name if is_folder else out]
    if out.is_file():
        raise IctalError(f"{out}: is a file, but a folder's results need a folder. Choose another --out.")
    return [out / name for name in mirrored_events(root, files)]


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


class Ledger:
    """Which files one command has written, so that the same command may replace them, and nothing else.

    `key` stands for the command. Each line holds a path, its hash once it is written, and any recording that it is of.
    """

    def __init__(self, folder: Path, key: str) -> None:
        self.folder = folder
        self.key = key
        self.path = folder / "written.jsonl"
        self.hashes: dict[str, str | None] = {}
        self.recordings: dict[str, str] = {}
        lines = self.path.read_text(errors="replace").splitlines() if self.path.exists() else []
        self.is_foreign = bool(lines) and lines[0] != key
        for line in lines[1:] if not self.is_foreign else []:
            with suppress(ValueError, TypeError):  # a kill may have cut it short
                name, content_hash, *recording = json.loads(line)
                self.hashes[name] = content_hash
                self.recordings[name] = "".join(recording)

    def has_written(self, path: Path) -> bool:
        return str(path.resolve()) in self.hashes

    def owns(self, path: Path) -> bool:
        """Whether nobody has changed it since."""
        return self.has_written(path) and self.hashes[str(path.resolve())] in (None, sha256(path))

    def start(self, afresh: bool) -> None:
        if afresh or self.is_foreign:
            shutil.rmtree(self.folder, ignore_errors=True)
            self.hashes = {}
        lines = [json.dumps([name, own, self.recordings[name]]) for name, own in self.hashes.items()]
        write_text(self.path, "\n".join([self.key, *lines, ""]))

    def note(self, path: Path, content_hash: str | None, recording: str) -> None:
        with self.path.open("a") as file:
            file.write(json.dumps([str(path.resolve()), content_hash, recording]) + "\n")

    def remove_orphans(self) -> None:
        """What was written of a recording that is gone would count twice, once that is there under another name."""
        for name, recording in self.recordings.items():
            path = Path(name)
            if not recording or Path(recording).exists() or not path.is_file():
                continue
            if self.owns(path):
                path.unlink()
                mark_of(path).unlink(missing_ok=True)
                log.warning("%s: is removed, as its recording %s is gone.", path, recording)
            else:
                log.warning("%s: its recording is gone, but it has been edited, so it is kept.", path)


@dataclass
class Outputs:
    """Where everything goes; `events` and `annotations` have a path for each file, or none."""

    events: list[Path]
    annotations: list[Path]
    scores: Path | None
    report: Path | None
    ledger: Ledger | None  # only a folder of results has one
    _edited: set[Path] = field(default_factory=set)
    _new: list[Path] = field(default_factory=list)

    def __post_init__(self) -> None:
        """A report that is not named as a page is a folder, whose page is its `index.html`."""
        self.has_report_folder = False
        if self.report and self.report.suffix.lower() not in (".html", ".htm"):
            if self.report.is_file():
                raise IctalError(f"{self.report}: is a file. Give --report a folder, or a name that ends in .html.")
            self.has_report_folder = True
            self.report /= "index.html"

    def _require_free(self, target: Path) -> None:
        ledger = self.ledger
        if ledger and target.is_file():
            if ledger.owns(target):
                return
            if ledger.has_written(target) and target in self.events:
                log.warning("%s: has been edited, so it is kept as it is. --overwrite replaces it.", target)
                self._edited.add(target)
                return
            if ledger.is_foreign:
                raise IctalError(
                    f"{target}: already exists, from another model, other settings or another folder. "
                    "Choose another --out, or pass --overwrite."
                )
        refuse_existing(target, overwrite=False)

    def refuse_clashes(self, recordings: list[Path], overwrite: bool) -> None:
        """No output may replace a recording or another output; nor, unasked, a file that another command wrote."""
        written = [*self.events, *self.annotations, *filter(None, (self.scores, self.report))]
        for target in written:
            if overwrite:
                refuse_existing(target, overwrite)
            else:
                self._require_free(target)
        uses = Counter(path.resolve() for path in [*set(recordings), *written])
        for target in written:
            if uses[target.resolve()] > 1:
                raise IctalError(
                    f"{target}: two outputs, or an output and a recording, share a path. Give each its own."
                )

    @contextmanager
    def _writing(self, path: Path, recording: Recording | None = None) -> Iterator[Path]:
        source = str(recording.source.files[0].absolute()) if recording else ""
        if not path.exists():
            self._new.append(path)
        if self.ledger:
            self.ledger.note(path, None, source)
        yield path
        if self.ledger:
            self.ledger.note(path, sha256(path), source)

    def write_one(self, at: int, recording: Recording, detection: Detection, detector: Detector) -> None:
        """The outputs of file number `at`."""
        if self.events and self.events[at] not in self._edited:
            with self._writing(self.events[at], recording) as path:
                _write_events(path, recording, detection, detector)
        if self.annotations:
            with self._writing(self.annotations[at], recording) as path:
                _write_annotations(path, recording, detection)

    def forget(self, at: int) -> None:
        """File number `at` cannot be scored any more, so what an earlier run said of it must not stand."""
        for path in (*self.events[at : at + 1], *self.annotations[at : at + 1]):
            if self.ledger and path.is_file() and self.ledger.owns(path):
                path.unlink()
                mark_of(path).unlink(missing_ok=True)

    def write_all(
        self, detector: Detector, found: Found, labelled: Mapping[Cutter, list[Event]], failures: list[IctalError]
    ) -> None:
        """The outputs that hold all files. `labelled` has the seizures that are known."""
        if self.scores and found:
            with self._writing(self.scores) as path:
                _write_scores(path, found)
        if self.report and found:
            from ictal.reporting.viewer.detection_page import write_detection_page

            with self._writing(self.report) as path:
                write_detection_page(path, self.has_report_folder, detector, found, labelled, list(map(str, failures)))

    @contextmanager
    def repeatable(self, overwrite: bool) -> Iterator[None]:
        """After a failure the same command must be able to run. Without a ledger, what it has made is taken back."""
        if self.ledger:
            self.ledger.remove_orphans()
            self.ledger.start(afresh=overwrite)
        try:
            yield
        except (OSError, KeyboardInterrupt, MemoryError):
            for path in [] if self.ledger else self._new:
                with suppress(OSError):
                    path.unlink(missing_ok=True)
                    mark_of(path).unlink(missing_ok=True)
            raise
