"""The files that `ictal detect` writes, and where each goes."""

import filecmp
import json
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ictal.data.fingerprints import content_id
from ictal.data.labels.events_tsv import (
    background_events,
    events_path,
    relative_events_paths,
    sidecar_path,
    write_detections,
)
from ictal.data.recording import Recording
from ictal.deployment.detector import Detector
from ictal.inference.events import describe_predictor
from ictal.inference.postprocessing import Detection
from ictal.io.source import Event
from ictal.preprocessing.timeline import Timeline, WindowCutter
from ictal.utils.errors import IctalError, join_some
from ictal.utils.files import PathLike, atomic_write, hash_file, outdated_path, refuse_existing, write_text
from ictal.utils.locks import locked
from ictal.utils.terminal import log

Found = list[tuple[Timeline, list[Detection]]]  # with a detection for each of its recordings
_EDF_YEARS = range(1985, 2085)
_LOCK_FILE = ".lock"


def each_recording(found: Found) -> Iterator[tuple[Recording, Detection]]:
    """Yield every recording of every timeline, with its detection."""
    for timeline, detections in found:
        yield from zip([cutter.recording for cutter in timeline.cutters], detections, strict=True)


def _write_events(path: Path, recording: Recording, detection: Detection, detector: Detector) -> None:
    """Write one recording's events as SzCORE's `events.tsv`, with its unscored spans in the file beside it."""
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
    """Write the events and the unscored spans as an EDF+ file without signals, to open beside the recording."""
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
    with atomic_write(path) as temporary:
        edf.write(temporary)


def _write_scores(path: Path, found: Found) -> None:
    """Write a CSV file with a row for each window of each recording."""
    import pandas as pd

    from ictal.utils.spreadsheet import write_csv

    columns = ["recording", "start_s", "end_s", "score"]
    rows = ([(recording.name, *window) for window in scored.scores] for recording, scored in each_recording(found))
    write_csv(path, (pd.DataFrame(of_recording, columns=columns) for of_recording in rows))


def _remove(path: Path) -> None:
    """Remove an output, and the file beside it that marks it as ictal's."""
    path.unlink(missing_ok=True)
    sidecar_path(path).unlink(missing_ok=True)


def _set_aside(path: Path, cause: str) -> None:
    """Rename an output that no longer holds, so that it is neither lost nor taken for a current result."""
    kept = path.rename(outdated_path(path))
    if sidecar_path(path).exists():
        sidecar_path(path).rename(sidecar_path(kept))
    log.warning("%s: is now called %s, as %s.", path, kept.name, cause)


def events_targets(root: Path | None, files: list[Path], out: Path) -> list[Path]:
    """Return the path of each file's `events.tsv`. They mirror the tree below `root`, which is None for one file."""
    if root is None:
        is_folder = out.is_dir() or not out.suffix
        return [out / events_path(files[0]).name if is_folder else out]
    if out.is_file():
        raise IctalError(f"{out}: is a file, but a folder's results need a folder. Choose another --out.")
    return [out / name for name in relative_events_paths(root, files)]


def annotation_targets(annotations: bool | PathLike, files: list[Path], events: list[Path]) -> list[Path]:
    """Return the path of each file's EDF+ annotations: the one that is named, or with `True` one beside its events."""
    if not isinstance(annotations, bool):
        if len(files) > 1:
            raise IctalError(f"{annotations}: cannot hold several recordings' events. Pass --annotations alone.")
        return [Path(annotations)]
    if not annotations:
        return []
    if not events:
        raise IctalError("--annotations writes beside --out. Give --out, or a file name after --annotations.")
    return [target.with_suffix(".edf") for target in events]


class _Entry(NamedTuple):
    """What the ledger knows of one output."""

    content_hash: str | None  # None until the file is complete
    recording: str = ""  # the path of the recording that it belongs to, if any
    recording_id: str = ""  # that recording's `content_id`; emptied once the recording has been missed


class Ledger:
    """The record of the files that one command has written, so that the same command may replace only those.

    Its first line is the command's `key`. Each further line holds an output's path and its `_Entry`.
    """

    def __init__(self, folder: Path, key: str) -> None:
        self.folder = folder
        self.key = key
        self.path = folder / "written.jsonl"
        self.entries: dict[Path, _Entry] = {}
        lines = self.path.read_text(errors="replace").splitlines() if self.path.exists() else []
        self.is_foreign = bool(lines) and lines[0] != key
        for line in lines[1:]:
            with suppress(ValueError, TypeError):  # a kill may have cut it short
                name, *entry = json.loads(line)
                self.entries[Path(name)] = _Entry(*entry)

    def has_written(self, path: Path) -> bool:
        """Return whether this command wrote the file, even if somebody has edited it since."""
        return not self.is_foreign and path.resolve() in self.entries

    def _is_unedited(self, path: Path) -> bool:
        return self.entries[path.resolve()].content_hash in (None, hash_file(path))

    def owns(self, path: Path) -> bool:
        """Return whether this command wrote the file, and nobody has edited it since."""
        return self.has_written(path) and self._is_unedited(path)

    def orphans(self) -> dict[Path, _Entry]:
        """Return the unedited outputs whose recordings are gone."""
        return {
            path: entry
            for path, entry in self.entries.items()
            if entry.recording and not Path(entry.recording).exists() and path.is_file() and self._is_unedited(path)
        }

    def start(self, afresh: bool) -> None:
        """Begin this run's record. With `afresh`, or after another command, all earlier progress is dropped."""
        if afresh or self.is_foreign:
            for path in self.folder.iterdir():
                if path.name != _LOCK_FILE:
                    path.unlink()
            self.entries = {}
            self.is_foreign = False
        lines = [json.dumps([str(path), *entry]) for path, entry in self.entries.items()]
        write_text(self.path, "\n".join([self.key, *lines, ""]))

    def note(self, path: Path, entry: _Entry) -> None:
        """Record a file: without a hash before it is written, and with one afterwards."""
        with self.path.open("a") as file:
            file.write(json.dumps([str(path.resolve()), *entry]) + "\n")


@contextmanager
def hold_ledger(folder: Path, key: str) -> Iterator[Ledger]:
    """Open the ledger in `folder` for the command `key`. Another job that writes the same results waits meanwhile."""
    with locked(folder / _LOCK_FILE, f"writing detections to {folder.parent}"):
        yield Ledger(folder, key)


@dataclass
class Outputs:
    """The paths that `detect` writes to. `events` and `annotations` have a path for each input file, or are empty."""

    events: list[Path]
    annotations: list[Path]
    scores: Path | None
    report: Path | None
    ledger: Ledger | None  # only a folder of results has one
    _edited: set[Path] = field(default_factory=set)
    _new: list[Path] = field(default_factory=list)
    _recording_ids: set[str] = field(default_factory=set)  # of the recordings whose outputs have been written
    _has_lost_recordings: bool = False  # whether any that the last run scored is now gone, replaced or unreadable

    def __post_init__(self) -> None:
        """Take a report that is not named as an HTML file for a folder, whose page is `index.html`."""
        self.has_report_folder = False
        if self.report and self.report.suffix.lower() not in (".html", ".htm"):
            if self.report.is_file():
                raise IctalError(f"{self.report}: is a file. Give --report a folder, or a name that ends in .html.")
            self.has_report_folder = True
            self.report /= "index.html"

    def _require_free(self, target: Path) -> None:
        """Refuse an existing file, unless this command wrote it. Edited events are kept, and not written again."""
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
        """Refuse an output that would replace a recording, another output, or unasked a file of another command."""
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
        """Record `path` as this command's, around the block that writes it.

        What a lost recording contributed to the file cannot be computed again, so the old content is then kept too.
        """
        if not path.exists():
            self._new.append(path)
        if not self.ledger:
            yield path
            return
        entry = _Entry(None)
        if recording:
            entry = _Entry(None, str(recording.source.files[0].absolute()), content_id(recording))
            self._recording_ids.add(entry.recording_id)
            earlier = self.ledger.entries.get(path.resolve(), entry)
            self._has_lost_recordings |= earlier.recording_id != entry.recording_id
        is_view_of_files = path == self.report and self.has_report_folder
        kept = None
        if self._has_lost_recordings and path.exists() and not is_view_of_files:
            kept = shutil.copy(path, outdated_path(path))
        self.ledger.note(path, entry)
        yield path
        self.ledger.note(path, entry._replace(content_hash=hash_file(path)))
        if kept and filecmp.cmp(kept, path, shallow=False):
            Path(kept).unlink()
        elif kept:
            log.warning(
                "%s: has changed, as a recording is gone or differs. What it held is in %s.", path, Path(kept).name
            )

    def write_one(self, number: int, recording: Recording, detection: Detection, detector: Detector) -> None:
        """Write the events and the annotations of the input file with this number."""
        if self.events and self.events[number] not in self._edited:
            with self._writing(self.events[number], recording) as path:
                _write_events(path, recording, detection, detector)
        if self.annotations:
            with self._writing(self.annotations[number], recording) as path:
                _write_annotations(path, recording, detection)

    def forget(self, number: int) -> None:
        """Set aside what an earlier run wrote for the input file with this number, which can no longer be scored."""
        for path in (*self.events[number : number + 1], *self.annotations[number : number + 1]):
            if self.ledger and path.is_file() and self.ledger.owns(path):
                _set_aside(path, "its recording can no longer be scored")
                self._has_lost_recordings = True

    def write_all(
        self, detector: Detector, found: Found, labelled: Mapping[WindowCutter, list[Event]], failures: list[IctalError]
    ) -> None:
        """Write the outputs that cover all files: the scores and the viewer. `labelled` has the known seizures."""
        if self.scores and found:
            with self._writing(self.scores) as path:
                _write_scores(path, found)
        if self.report and found:
            from ictal.reporting.viewer.detection_page import write_detection_page

            with self._writing(self.report) as path:
                write_detection_page(path, self.has_report_folder, detector, found, labelled, list(map(str, failures)))

    def _start_ledger(self, ledger: Ledger, overwrite: bool) -> dict[Path, _Entry]:
        """Begin this run's record, and return the outputs whose recordings have gone since the last run."""
        orphans = ledger.orphans()
        if overwrite or ledger.is_foreign:
            for path in orphans if overwrite else []:  # they could pass for results of the new command
                _set_aside(path, "its recording is gone and cannot be scored again")
            orphans = {}
        ledger.start(afresh=overwrite)
        return {path: entry for path, entry in orphans.items() if entry.recording_id}

    def _settle_orphans(self, ledger: Ledger, orphans: Mapping[Path, _Entry]) -> None:
        """Set aside the outputs of renamed recordings, which would count twice. Those of archived recordings stay."""
        kept = []
        for path, entry in orphans.items():
            if entry.recording_id in self._recording_ids:
                _set_aside(path, "its recording has been scored under another name")
            else:
                ledger.note(path, entry._replace(recording_id=""))
                kept.append(entry.recording)
        if kept:
            log.warning("These recordings are gone, and their results are kept: %s", join_some(dict.fromkeys(kept)))

    @contextmanager
    def repeatable(self, overwrite: bool) -> Iterator[None]:
        """Let the same command run again after a failure in the block. Without a ledger, its new files are removed."""
        orphans = self._start_ledger(self.ledger, overwrite) if self.ledger else {}
        self._has_lost_recordings = bool(orphans)
        try:
            yield
        except (OSError, KeyboardInterrupt, MemoryError):
            for path in [] if self.ledger else self._new:
                with suppress(OSError):
                    _remove(path)
            raise
        if self.ledger:
            current = {path.resolve() for path in [*self.events, *self.annotations]}
            self._settle_orphans(self.ledger, {path: orphans[path] for path in orphans if path not in current})
