"""`ictal detect`: files in, SzCORE `events.tsv` files out."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ictal.base.errors import IctalError, blaming, some
from ictal.base.files import PathLike, atomic, refuse_existing
from ictal.base.terminal import counted, format_seconds, log, progress
from ictal.base.threads import in_parallel, one_blas_thread, usable_cores
from ictal.config.loading import load_config
from ictal.corpora.dataset import find_layout
from ictal.corpora.layouts.layout import Layout
from ictal.corpora.related import find_copies
from ictal.decisions.coverage import causes_text, hours_by_cause
from ictal.formats.source import Event
from ictal.inference.deciding import Detection, peak_scores
from ictal.inference.detector import Detector, Gain
from ictal.labels.events_file import background_events, events_path, mirrored_events, write_detections
from ictal.recordings.problems import announce, grouped
from ictal.recordings.recording import Recording
from ictal.windows.cutting import Cutter

Found = list[tuple[Cutter, Detection]]
_MOST_NAMED = 5


def _write_annotations(path: Path, recording: Recording, detection: Detection) -> None:
    """An EDF+ file of annotations alone, to open beside the recording."""
    import edfio

    marks = detection.events or background_events(detection.unscored, recording.duration_s)
    marks = marks + [Event(span.start_s, span.end_s, f"unscored: {span.cause}") for span in detection.unscored]
    start = recording.start if recording.start and 1985 <= recording.start.year <= 2084 else None
    edf = edfio.Edf(
        [],
        recording=edfio.Recording(startdate=start.date() if start else None, equipment_code="ictal"),
        starttime=start.time() if start else None,
        annotations=[edfio.EdfAnnotation(e.start_s, e.end_s - e.start_s, e.label) for e in marks],
    )
    with atomic(path) as temporary:
        edf.write(temporary)


def _write_scores(path: Path, found: Found) -> None:
    import pandas as pd

    from ictal.base.spreadsheet import write_csv

    columns = ["recording", "start_s", "end_s", "score"]
    write_csv(path, (pd.DataFrame([(c.recording.name, *s) for s in d.scores], columns=columns) for c, d in found))


def _targets(source: Path, files: list[Path], out: Path) -> list[Path]:
    if files == [source]:
        is_folder = out.is_dir() or not out.suffix
        return [out / events_path(source).name if is_folder else out]
    if out.is_file():
        raise IctalError(f"{out}: is a file, but a folder's results need a folder. Choose another --out.")
    return [out / name for name in mirrored_events(source, files)]


def _annotation_targets(annotations: bool | PathLike, files: list[Path], targets: list[Path]) -> list[Path]:
    if not isinstance(annotations, bool):
        if len(files) > 1:
            raise IctalError(f"{annotations}: cannot hold several recordings' events. Pass --annotations alone.")
        return [Path(annotations)]
    if annotations and not targets:
        raise IctalError("--annotations writes beside --out. Give --out, or a file name after --annotations.")
    return [target.with_suffix(".edf") for target in targets] if annotations else []


@dataclass
class _Outputs:
    """Where everything goes; `events` and `annotations` have a path for each file, or none."""

    events: list[Path]
    annotations: list[Path]
    scores: Path | None
    report: Path | None

    def refuse_clashes(self, recordings: list[Path], overwrite: bool) -> None:
        written = [*self.events, *self.annotations, *filter(None, (self.scores, self.report))]
        for target in written:
            refuse_existing(target, overwrite)
        uses = Counter(path.resolve() for path in {*recordings}) + Counter(path.resolve() for path in written)
        for target in (target for target in written if uses[target.resolve()] > 1):
            raise IctalError(f"{target}: two outputs, or an output and a recording, share a path. Give each its own.")

    def write_one(self, at: int, recording: Recording, detection: Detection) -> None:
        if self.events:
            unscored = [Event(span.start_s, span.end_s, span.cause) for span in detection.unscored]
            peaks = peak_scores(detection)
            write_detections(self.events[at], detection.events, recording.duration_s, recording.start, peaks, unscored)
        if self.annotations:
            _write_annotations(self.annotations[at], recording, detection)

    def write_all(self, detector: Detector, found: Found, failures: list[IctalError]) -> None:
        if self.scores and found:
            _write_scores(self.scores, found)
        if self.report and found:
            from ictal.reporting.detection_page import write_detection_page

            write_detection_page(self.report, detector, found, [str(failure) for failure in failures])


def _detect_in_files(
    detector: Detector, layout: Layout, files: list[Path], outputs: _Outputs, jobs: int
) -> tuple[Found, list[IctalError]]:
    """A file to each core; where there are fewer files, their windows share the cores."""
    at_once = min(jobs, len(files))

    def work(at: int) -> tuple[Cutter, Detection] | IctalError:
        try:
            with blaming(files[at]):
                recording = layout.open(files[at])
                recording.unit = layout.options.unit
                cutter = detector.cutter(recording)
                detection = detector.run_with(cutter, -(-jobs // at_once), windows)
        except IctalError as error:
            return error
        outputs.write_one(at, recording, detection)
        return cutter, detection

    with one_blas_thread(), progress(None, "detecting", unit="window", delay=2, disable=len(files) > 1) as windows:
        done = in_parallel(work, range(len(files)), at_once)
        results = list(progress(done, "detecting", total=len(files), unit="file", delay=2, disable=len(files) == 1))
    return [r for r in results if not isinstance(r, IctalError)], [r for r in results if isinstance(r, IctalError)]


def unscored_lines(detections: Mapping[str, Detection]) -> list[str]:
    """For the terminal: all unscored time by its cause, then the recordings that have the most."""
    spans = [span for detection in detections.values() for span in detection.unscored]
    if not spans:
        return []
    lines = [f"Not scored, so a seizure there would be missed: {causes_text(hours_by_cause(spans))}"]
    hours = {name: sum(hours_by_cause(own.unscored).values()) for name, own in detections.items() if own.unscored}
    for name in sorted(hours, key=lambda name: -hours[name])[:_MOST_NAMED]:
        times = (
            f"{format_seconds(span.start_s)} to {format_seconds(span.end_s)} s" for span in detections[name].unscored
        )
        lines.append(f"  {name}: {some(times, 4)}")
    if len(hours) > _MOST_NAMED:
        lines.append(f"  and {len(hours) - _MOST_NAMED} more; --report shows all")
    return lines


def _announce_problems(recordings: list[Recording]) -> None:
    announce(recordings)
    copies = [" = ".join(recordings[at].name for at in group) for group in find_copies(recordings)]
    if copies:
        log.warning("These are copies of one recording, and each is scored: %s", some(copies))


def _raise_failures(failures: list[IctalError], found: Found) -> None:
    n_done = len(found)
    if len(failures) == 1 and not n_done:
        raise failures[0]
    for line in grouped(str(failure).partition(": ")[::2] for failure in failures):
        log.warning("Skipped: %s", line)
    if failures and (unscored := unscored_lines({cutter.recording.name: own for cutter, own in found})):
        log.warning("%s", unscored[0])
    if failures:
        names = some(str(failure).split(": ")[0] for failure in failures)
        raise IctalError(
            f"{counted(n_done, 'file is', 'files are')} done; {len(failures)} could not be used, as said above: {names}"
        )


def detect(
    source: PathLike,
    out: PathLike | None = None,
    *,
    model: Any = None,
    threshold: float | None = None,
    false_alarms: float | None = None,
    scores: PathLike | None = None,
    annotations: bool | PathLike = False,
    report: PathLike | None = None,
    unit: str | None = None,
    gain: Gain = None,
    channels: Sequence[str] | str | None = None,
    rename: Mapping[str, str] | None = None,
    jobs: int | None = None,
    overwrite: bool = False,
) -> dict[str, Detection]:
    """Find seizures in a file or a folder. A bad file does not stop the rest: its error is raised after them.

    Args:
        source: A recording, or a folder of them.
        out: An `events.tsv` to write, or for a folder a mirrored tree of them.
        model: An ONNX file, a run or a checkpoint; by default the starter model.
        threshold: Instead of the model's own.
        false_alarms: Instead, the threshold that the model's stored curve gives for so many a day.
        scores: A CSV file for every window's score.
        annotations: Also write the events as EDF+: to this file, or with `True` beside each `events.tsv`.
        report: An HTML page for reviewing the events.
        unit: `nV`, `uV`, `mV` or `V`, if the files state the wrong one.
        gain: A factor on top of the unit that gives microvolts: one for all signals, or by name.
        channels: The pairs to score, such as `["Fp1-C3", "C3-O1"]`, for a montage that lacks the model's own.
        rename: Electrode names by the signals' own, such as `{"A1": "Fp1"}`.
        jobs: How many cores to use; by default all.
        overwrite: Replace outputs that exist.

    Returns:
        By recording name, its `scores`, `events` and `unscored` stretches.

    Example:
        >>> found = ictal.detect("recording.edf", model="model.onnx", report="recording.html")
        >>> seizures = found["recording.edf"].events
    """
    if jobs is not None and jobs < 1:
        raise IctalError(f"--jobs is {jobs}. Give the number of cores to use, 1 or more.")
    path = Path(source)
    layout, files = find_layout(path, load_config({"data.unit": unit}).data, with_labels=False)
    for problem in layout.problems:
        log.warning("%s", problem)
    events = _targets(path, files, Path(out)) if out else []
    marks = _annotation_targets(annotations, files, events)
    outputs = _Outputs(events, marks, Path(scores) if scores else None, Path(report) if report else None)
    outputs.refuse_clashes(files, overwrite)
    detector = Detector(
        model, threshold=threshold, false_alarms=false_alarms, channels=channels, rename=rename, gain=gain
    )
    found, failures = _detect_in_files(detector, layout, files, outputs, jobs or usable_cores())
    _announce_problems([cutter.recording for cutter, _ in found])
    outputs.write_all(detector, found, failures)
    _raise_failures(failures, found)
    return {cutter.recording.name: detection for cutter, detection in found}
