"""`ictal detect`: files in, SzCORE `events.tsv` files out."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ictal.base.errors import IctalError, blaming, some
from ictal.base.files import PathLike
from ictal.base.terminal import counted, format_seconds, log, progress
from ictal.base.threads import in_parallel, one_blas_thread, usable_cores
from ictal.config.loading import load_config
from ictal.corpora.dataset import find_layout
from ictal.corpora.layouts.layout import Layout
from ictal.corpora.related import find_copies
from ictal.decisions.coverage import causes_text, hours_by_cause
from ictal.inference.deciding import Detection
from ictal.inference.detector import Detector, Gain
from ictal.recordings.problems import announce, grouped
from ictal.recordings.recording import Recording
from ictal.windows.cutting import Cutter
from ictal.workflows.detection_outputs import Found, Outputs, annotation_targets, events_targets

_MOST_NAMED = 5


def _detect_in_files(
    detector: Detector, layout: Layout, files: list[Path], outputs: Outputs, jobs: int
) -> tuple[Found, list[IctalError]]:
    """A file to each core; where there are fewer files, their windows share the cores."""
    at_once = min(jobs, len(files))
    threads_each = math.ceil(jobs / at_once)

    def work(at: int) -> tuple[Cutter, Detection] | IctalError:
        try:
            with blaming(files[at]):
                recording = layout.open(files[at])
                recording.unit = layout.options.unit
                cutter = detector.cutter(recording)
                detection = detector.run_with(cutter, threads_each, windows)
        except IctalError as error:
            return error
        outputs.write_one(at, recording, detection)
        return cutter, detection

    found = []
    failures = []
    is_one_file = len(files) == 1
    with one_blas_thread(), progress(None, "detecting", unit="window", delay=2, disable=not is_one_file) as windows:
        outcomes = in_parallel(work, range(len(files)), at_once)
        for outcome in progress(outcomes, "detecting", total=len(files), unit="file", delay=2, disable=is_one_file):
            if isinstance(outcome, IctalError):
                failures.append(outcome)
            else:
                found.append(outcome)
    return found, failures


def unscored_lines(detections: Mapping[str, Detection]) -> list[str]:
    """For the terminal: all unscored time by its cause, then the recordings that have the most."""
    spans = [span for detection in detections.values() for span in detection.unscored]
    if not spans:
        return []
    lines = [f"Not scored, so a seizure there would be missed: {causes_text(hours_by_cause(spans))}"]
    hours = {}
    for name, detection in detections.items():
        if detection.unscored:
            hours[name] = sum(hours_by_cause(detection.unscored).values())
    most_first = sorted(hours, key=lambda name: -hours[name])
    for name in most_first[:_MOST_NAMED]:
        times = []
        for span in detections[name].unscored:
            times.append(f"{format_seconds(span.start_s)} to {format_seconds(span.end_s)} s")
        lines.append(f"  {name}: {some(times, 4)}")
    if len(hours) > _MOST_NAMED:
        lines.append(f"  and {len(hours) - _MOST_NAMED} more; --report shows all")
    return lines


def _announce_problems(recordings: list[Recording]) -> None:
    """Warn of what was noted while reading, and of copies."""
    announce(recordings)
    copies = []
    for group in find_copies(recordings):
        copies.append(" = ".join(recordings[at].name for at in group))
    if copies:
        log.warning("These are copies of one recording, and each is scored: %s", some(copies))


def _raise_failures(failures: list[IctalError], found: Found) -> None:
    """Warn of each file that failed, then raise one error for all."""
    if not failures:
        return
    if len(failures) == 1 and not found:
        raise failures[0]
    names_and_causes = []
    for failure in failures:
        name, _, cause = str(failure).partition(": ")
        names_and_causes.append((name, cause))
    for line in grouped(names_and_causes):
        log.warning("Skipped: %s", line)
    unscored = unscored_lines({cutter.recording.name: detection for cutter, detection in found})
    if unscored:
        log.warning("%s", unscored[0])
    done = counted(len(found), "file is", "files are")
    names = some(name for name, _ in names_and_causes)
    raise IctalError(f"{done} done; {len(failures)} could not be used, as said above: {names}")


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
    events = events_targets(path, files, Path(out)) if out else []
    marks = annotation_targets(annotations, files, events)
    scores_path = Path(scores) if scores else None
    report_path = Path(report) if report else None
    outputs = Outputs(events, marks, scores_path, report_path)
    outputs.refuse_clashes(files, overwrite)
    detector = Detector(
        model, threshold=threshold, false_alarms=false_alarms, channels=channels, rename=rename, gain=gain
    )
    found, failures = _detect_in_files(detector, layout, files, outputs, jobs or usable_cores())
    _announce_problems([cutter.recording for cutter, _ in found])
    outputs.write_all(detector, found, failures)
    _raise_failures(failures, found)
    return {cutter.recording.name: detection for cutter, detection in found}
