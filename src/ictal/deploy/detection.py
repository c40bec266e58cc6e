"""`ictal detect`: files in, SzCORE `events.tsv` files out."""

from collections import Counter
from pathlib import Path

from ictal.base.errors import IctalError, some
from ictal.base.files import PathLike, atomic, refuse_existing
from ictal.base.terminal import log, progress
from ictal.config.loading import load_config
from ictal.deploy.detector import Detection, Detector, peak_scores
from ictal.recordings.dataset import find_layout
from ictal.recordings.layouts.layout import Layout
from ictal.recordings.readers import is_eeg_file, open_recording
from ictal.recordings.recording import Event, Recording
from ictal.recordings.szcore import events_path, write_events

Found = list[tuple[Recording, Detection]]


def _write_annotations(path: Path, recording: Recording, events: list[Event]) -> None:
    """An EDF+ file of annotations alone, to open beside the recording."""
    import edfio

    marks = events or [Event(0, recording.duration_s, "bckg")]
    start = recording.start if recording.start and 1985 <= recording.start.year <= 2084 else None
    edf = edfio.Edf(
        [],
        recording=edfio.Recording(startdate=start.date() if start else None),
        starttime=start.time() if start else None,
        annotations=[edfio.EdfAnnotation(e.start_s, e.end_s - e.start_s, e.label) for e in marks],
    )
    with atomic(path) as temporary:
        edf.write(temporary)


def _write_scores(path: Path, found: Found) -> None:
    import pandas as pd

    from ictal.base.spreadsheet import write_csv

    columns = ["recording", "start_s", "end_s", "score"]
    write_csv(path, (pd.DataFrame([(r.name, *s) for s in d.scores], columns=columns) for r, d in found))


def _targets(source: Path, files: list[Path], out: Path) -> list[Path]:
    if files == [source]:
        is_folder = out.is_dir() or not out.suffix
        return [out / events_path(source).name if is_folder else out]
    if out.is_file():
        raise IctalError(f"{out}: is a file, but a folder's results need a folder. Choose another --out.")
    targets = [out / events_path(file.relative_to(source)) for file in files]
    clashes = Counter(targets)  # a.edf beside a.bdf
    return [
        target if clashes[target] == 1 else target.with_name(f"{file.name}_events.tsv")
        for file, target in zip(files, targets, strict=True)
    ]


def _annotation_targets(annotations: bool | PathLike, files: list[Path], targets: list[Path]) -> list[Path]:
    if not isinstance(annotations, bool):
        if len(files) > 1:
            raise IctalError(f"{annotations}: cannot hold several recordings' events. Pass --annotations alone.")
        return [Path(annotations)]
    if annotations and not targets:
        raise IctalError("--annotations writes beside --out. Give --out, or a file name after --annotations.")
    return [target.with_suffix(".edf") for target in targets] if annotations else []


def _open(layout: Layout, path: Path) -> Recording:
    """Without its labels, which detection neither needs nor should be stopped by."""
    has_own_format = not is_eeg_file(path) and layout.name != "own recordings"
    return layout.read(path) if has_own_format else open_recording(path, layout.name_of(path))


def detect(
    source: PathLike,
    out: PathLike | None = None,
    *,
    model: PathLike | None = None,
    threshold: float | None = None,
    scores: PathLike | None = None,
    annotations: bool | PathLike = False,
    report: PathLike | None = None,
    unit: str | None = None,
    overwrite: bool = False,
) -> dict[str, Detection]:
    """Run a model over a file or a folder, and return what it found by recording name.

    `out` gets an `events.tsv`, or for a folder a mirrored tree; without it no events file is written.
    In a folder, a bad file does not stop the rest: the error is raised once they are written.
    """
    path, options = Path(source), load_config({"data.unit": unit}).data
    layout, files = find_layout(path, options, with_labels=False)
    targets = _targets(path, files, Path(out)) if out else []
    marks = _annotation_targets(annotations, files, targets)
    written = [*targets, *marks, *(Path(extra) for extra in (scores, report) if extra)]
    for target in written:
        refuse_existing(target, overwrite)
    resolved = [target.resolve() for target in written]
    if len(set(resolved)) < len(resolved) or set(resolved) & {file.resolve() for file in files}:
        raise IctalError(f"{out}: two outputs, or an output and a recording, share a path. Give each its own.")
    detector = Detector(model, threshold=threshold)
    found: Found = []
    failures = []
    for at, file in enumerate(progress(files, "files", unit="file", delay=2) if len(files) > 1 else files):
        try:
            recording = _open(layout, file)
            recording.unit = options.unit
            for problem in recording.problems:
                log.warning("%s: %s", file, problem)
            detection = detector.run(recording)
        except IctalError as error:
            failures.append(error)
            continue
        found.append((recording, detection))
        if targets:
            write_events(targets[at], detection.events, recording.duration_s, recording.start, peak_scores(detection))
        if marks:
            _write_annotations(marks[at], recording, detection.events)
    if scores and found:
        _write_scores(Path(scores), found)
    if report and found:
        from ictal.deploy.detection_page import write_detection_page

        write_detection_page(Path(report), detector, found)
    if len(files) == 1 and failures:
        raise failures[0]
    if failures:
        for failure in failures:
            log.warning("Skipped: %s", failure)
        names = some(str(failure).split(": ")[0] for failure in failures)
        raise IctalError(f"{len(found)} files are done; {len(failures)} could not be used, as said above: {names}")
    return {recording.name: detection for recording, detection in found}
