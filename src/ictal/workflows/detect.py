"""`ictal detect`: files in, SzCORE `events.tsv` files out."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from ictal.config.loading import load_config
from ictal.data.chronology import find_timelines
from ictal.data.fingerprints import find_copies
from ictal.data.patient_sources import PATIENT_SOURCES, describe_grouping, suggest_source
from ictal.data.problems import group_problems, log_new_problems
from ictal.data.recording import Recording
from ictal.datasets.layout import absolute_path
from ictal.datasets.loading import DataFile, load_dataset
from ictal.deployment.detector import Detector, Gain, detect_on
from ictal.inference.coverage import causes_text, hours_by_cause
from ictal.inference.postprocessing import Detection
from ictal.inference.resume import PROGRESS_FOLDER, ScanCheckpoints
from ictal.inference.scanner import UnreadableError, scanning
from ictal.io.source import Event
from ictal.preprocessing.timeline import Timeline, WindowCutter, make_timelines
from ictal.utils.errors import IctalError, errors_about_file, join_some
from ictal.utils.files import PathLike, decode_text, hash_values
from ictal.utils.parallel import usable_cores
from ictal.utils.terminal import first_few, format_count, format_seconds, log, short_names
from ictal.workflows.detect_outputs import (
    Found,
    Outputs,
    annotation_targets,
    each_recording,
    events_targets,
    hold_ledger,
)

_MOST_NAMED = 2


def _read(source: PathLike | Sequence[PathLike], unit: str | None) -> tuple[Path | None, dict[Path, DataFile]]:
    """Return the folder that the recordings' names are relative to (None for a single file), and the files by path."""
    paths = [Path(source)] if isinstance(source, str | os.PathLike) else [Path(path) for path in source]
    if not paths:
        raise IctalError("detect needs a recording or a folder. Give at least one path.")
    if len(paths) > 1:
        paths = [absolute_path(path) for path in paths]
    dataset = load_dataset(paths, load_config({"data.unit": unit}).data, with_labels=False)
    for layout in dataset.layouts:
        for problem in layout.problems:
            log.warning("%s", problem)
    files: dict[Path, DataFile] = {}
    for file in dataset.files:
        files.setdefault(file.path, file)
    if len(paths) == 1:
        return (layout.root if layout.is_folder else None), files
    return dataset.top, files


def _known_seizures(source: PathLike | Sequence[PathLike]) -> dict[Path, list[Event]]:
    """Return each file's labelled seizures by absolute path, for the page. Unreadable labels never stop a detection."""
    try:
        files = load_dataset(source, load_config({}).data).files
    except IctalError as error:
        log.warning("The page shows no labels: %s", error)
        return {}
    return {absolute_path(file.path): recording.seizures or [] for file in files for recording in file.recordings}


def _cutters(
    detector: Detector, root: Path | None, files: Iterable[DataFile]
) -> tuple[dict[WindowCutter, int], dict[int, IctalError]]:
    """Prepare each file for scoring. Return the numbers of the usable files, and the others' errors by number."""
    numbers = {}
    failures = {}
    for number, file in enumerate(files):
        try:
            if file.error:
                raise file.error
            (recording,) = file.recordings
            if root:
                recording.name = decode_text(os.fsencode(file.path.relative_to(root).as_posix()))
            with errors_about_file(file.path):
                numbers[detector.cutter(recording)] = number
        except IctalError as error:
            failures[number] = error
    return numbers, failures


def _suggest_patients(recordings: Sequence[Recording]) -> None:
    """Give recordings without a patient the suggested one, so that consecutive files form a timeline, and say so.

    Warn of files that follow one another and still stand alone, as that is easy to miss.
    """
    unknown = [recording for recording in recordings if not recording.patient]
    if source := suggest_source(unknown):
        for recording in unknown:
            recording.patient = recording.possible_patients.get(source)
        if len(find_timelines(unknown)) < len(unknown):
            message = "Consecutive files are joined by the %s, which suggest %s. If that is wrong, pass --each-alone."
            log.info(message, PATIENT_SOURCES[source], describe_grouping(unknown, source))
            return
    nameless = [replace(recording, patient="anyone") for recording in unknown]
    if len(find_timelines(nameless)) < len(nameless):
        log.warning(
            "Some files follow one another in time, but their patient is unknown, so each is scored alone. "
            "Put one patient's files in a folder such as sub-01, or name the patient in a table."
        )


def _scan(
    detector: Detector, numbers: Mapping[WindowCutter, int], outputs: Outputs, each_alone: bool, jobs: int
) -> tuple[Found, dict[int, IctalError]]:
    """Score each timeline and write its files' outputs. Return the detections, and the errors by file number.

    A file that turns out to be unreadable is left out, and the rest of its timeline is scored again.
    """
    failures: dict[int, IctalError] = {}
    key = detector.model.key(detector.signal, detector.decision)

    def work(timeline: Timeline) -> Found:
        try:
            kept = ScanCheckpoints(outputs.ledger.folder, key, timeline) if outputs.ledger else None
            detections = detect_on(timeline, scanner, kept)
        except UnreadableError as error:
            failures[numbers[error.cutter]] = error
            others = [cutter for cutter in timeline.cutters if cutter is not error.cutter]
            return [done for part in make_timelines(others, each_alone) for done in work(part)]
        for cutter, detection in zip(timeline.cutters, detections, strict=True):
            outputs.write_one(numbers[cutter], cutter.recording, detection, detector)
        return [(timeline, detections)]

    timelines = make_timelines(list(numbers), each_alone)
    if len(timelines) < len(numbers):
        log.info("%s on %s", format_count(len(numbers), "recording"), format_count(len(timelines), "timeline"))
    with scanning(detector.model.piped(detector.decision), jobs, timelines) as scanner:
        found = [done for part in scanner.map_timelines(work, timelines) for done in part]
    return found, failures


def unscored_lines(detections: Mapping[str, Detection]) -> list[str]:
    """Return lines for the terminal: all unscored time by its cause, then the recordings that have the most."""
    spans = [span for detection in detections.values() for span in detection.unscored]
    if not spans:
        return []
    lines = [f"Not scored, so a seizure there would be missed: {causes_text(hours_by_cause(spans))}"]
    hours = {}
    for name, detection in detections.items():
        if detection.unscored:
            hours[name] = sum(hours_by_cause(detection.unscored).values())
    most_first = sorted(hours, key=lambda name: -hours[name])
    named = first_few(most_first, _MOST_NAMED)
    names = short_names(detections)
    for name in named:
        times = []
        for span in detections[name].unscored:
            times.append(f"{format_seconds(span.start_s)} to {format_seconds(span.end_s)} s")
        lines.append(f"  {names[name]}: {join_some(times, len(first_few(times, 1)))}")
    if len(named) < len(hours):
        lines.append(f"  and {len(hours) - len(named)} more; --report shows all")
    return lines


def _announce_problems(recordings: list[Recording]) -> None:
    """Warn of the problems that were noted while reading, and of recordings that are copies of one another."""
    log_new_problems(recordings)
    copies = [" = ".join(recordings[index].name for index in group) for group in find_copies(recordings)]
    if copies:
        log.warning("These are copies of one recording, and each is scored: %s", join_some(copies))


def _raise_failures(failures: list[IctalError], found: Mapping[str, Detection]) -> None:
    """Warn of each file that could not be scored, then raise one error for all of them."""
    if not failures:
        return
    if len(failures) == 1 and not found:
        raise failures[0]
    names_and_causes = []
    for failure in failures:
        name, _, cause = str(failure).partition(": ")
        names_and_causes.append((name, cause))
    for line in group_problems(names_and_causes):
        log.warning("Skipped: %s", line)
    unscored = unscored_lines(found)
    if unscored:
        log.warning("%s", unscored[0])
    done = format_count(len(found), "file is", "files are")
    names = join_some(name for name, _ in names_and_causes)
    raise IctalError(f"{done} done; {len(failures)} could not be used, as said above: {names}")


def detect(
    source: PathLike | Sequence[PathLike],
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
    each_alone: bool = False,
    jobs: int | None = None,
    overwrite: bool = False,
) -> dict[str, Detection]:
    """Detect seizures in files and folders. A patient's files that follow one another are scored as one timeline.

    Called again with the same folder as `out`, it scans only the files that are new or have changed.
    A bad file does not stop the rest: its error is raised after them.

    Args:
        source: A recording or a folder of them, or a list of either.
        out: An `events.tsv` to write, or for a folder a mirrored tree of them.
        model: An ONNX file, a run or a checkpoint; by default the starter model.
        threshold: The score from 0 to 1 that raises an alarm; by default the model's threshold.
        false_alarms: In place of `threshold`: a target of false alarms per 24 h, for which the threshold is taken from
            the model's validation or tuning.
        scores: A CSV file for every window's score.
        annotations: Also write the events as EDF+: to this file, or with `True` beside each `events.tsv`.
        report: The viewer: an HTML file with the EEG around the events, or a folder with all of it.
        unit: `nV`, `uV`, `mV` or `V`, if the files state the wrong one.
        gain: A factor on top of the unit that gives microvolts: one for all signals, or by name.
        channels: The pairs to score, such as `["Fp1-C3", "C3-O1"]`, for recordings that lack the model's channels.
        rename: The electrode name for each signal that is named otherwise, such as `{"A1": "Fp1"}`.
        each_alone: Score every file without the EEG of the file before it.
        jobs: How many cores to use; by default all.
        overwrite: Replace outputs that exist, and scan everything again.

    Returns:
        By recording name, its `scores`, `events` and `unscored` stretches, in its own time.

    Example:
        >>> found = ictal.detect("recording.edf", model="model.onnx", report="recording.html")
        >>> seizures = found["recording.edf"].events
    """
    if jobs is not None and jobs < 1:
        raise IctalError(f"--jobs is {jobs}. Give the number of cores to use, 1 or more.")
    root, by_path = _read(source, unit)
    files = list(by_path)
    events = events_targets(root, files, Path(out)) if out else []
    annotated = annotation_targets(annotations, files, events)
    detector = Detector(
        model, threshold=threshold, false_alarms=false_alarms, channels=channels, rename=rename, gain=gain
    )
    with ExitStack() as held:
        ledger = None
        if out and root:
            model_key = detector.model.key(detector.signal, detector.decision)
            command = hash_values(model_key, detector.corrections.model_dump(), unit, each_alone, str(root.resolve()))
            ledger = held.enter_context(hold_ledger(Path(out) / PROGRESS_FOLDER, command))
        outputs = Outputs(events, annotated, Path(scores) if scores else None, Path(report) if report else None, ledger)
        outputs.refuse_clashes(files, overwrite)

        numbers, failures = _cutters(detector, root, by_path.values())
        if not each_alone:
            _suggest_patients([cutter.recording for cutter in numbers])
        held.enter_context(outputs.repeatable(overwrite))
        found, late_failures = _scan(detector, numbers, outputs, each_alone, jobs or usable_cores())
        failures = dict(sorted((failures | late_failures).items()))
        for number in failures:
            outputs.forget(number)
        _announce_problems([recording for recording, _ in each_recording(found)])
        known = _known_seizures(source) if report else {}
        labelled = {cutter: known.get(absolute_path(files[number]), []) for cutter, number in numbers.items()}
        outputs.write_all(detector, found, labelled, list(failures.values()))

    by_name = {
        recording.name: replace(detection, start=recording.start) for recording, detection in each_recording(found)
    }
    _raise_failures(list(failures.values()), by_name)
    return by_name
