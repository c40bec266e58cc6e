"""The true seizures that `ictal score` holds detections against, read as `--data` reads them."""

import re
from dataclasses import dataclass
from pathlib import Path

from ictal.core.errors import IctalError, some
from ictal.core.files import is_pointer
from ictal.core.schema import DataConfig
from ictal.core.terminal import log
from ictal.data.annotations import Labels, Vocabulary
from ictal.data.bids import is_raw
from ictal.data.dataset import (
    NoRecordingError,
    is_selected,
    load_dataset,
    refuse_unreadable,
    select_patients,
)
from ictal.data.events_file import (
    COPIED_DETECTION,
    EventsFile,
    events_path,
    is_copied_detection,
    is_detection,
    mirrored_events,
    read_events,
)
from ictal.data.layout import list_files
from ictal.data.opening import is_eeg_file
from ictal.data.people import Person, corpus_of, distinct_names, identify
from ictal.data.source import MAX_DURATION_S, Event
from ictal.data.timeline import place


@dataclass
class Truth:
    """One recording's. `events` is where its detections are, relative to their folder."""

    events: Path
    patient: str
    person: Person
    seizures: list[Event]
    duration_s: float | None
    continues: Path | None = None  # the `events` of the recording in which its first seizure began
    clock: int | None = None  # shared by recordings at known distances; None if it stands alone
    offset_s: float = 0.0  # of its start, on that clock


def understood(path: Path, file: EventsFile, vocabulary: Vocabulary) -> Labels:
    """The file's labels. One in doubt is refused, as it would change a count."""
    labels = file.labels(vocabulary)
    if labels.doubts:
        raise IctalError(f"{path}: cannot be scored, because {labels.doubts[0]}.")
    for problem in labels.problems:
        log.warning("%s", problem)
    return labels


def _of_events_file(path: Path, name: Path, options: DataConfig) -> Truth:
    """Without its recording, as SzCORE's evaluator takes a reference."""
    if is_detection(path) and not options.use_detections:
        raise IctalError(
            f"{path}: holds ictal's own detections, not labels. To use them so, pass --data.use_detections true."
        )
    if is_copied_detection(path) and not options.use_detections:
        raise IctalError(f"{path}: {COPIED_DETECTION}.")
    vocabulary = Vocabulary.of(options)
    subject = re.search(r"sub-([^_/]+)", name.as_posix())
    file = read_events(path, vocabulary)
    if file.duration_s is not None and not 0 < file.duration_s <= MAX_DURATION_S:
        raise IctalError(
            f"{path}: recordingDuration is {file.duration_s:g} s; the limit is above 0 and up to a year. Correct it."
        )
    patient = identify("", subject[1]).name if subject else name.parts[0]
    seizures = understood(path, file, vocabulary).seizures or []
    return Truth(name, patient, identify(corpus_of(path.parent), patient), seizures, file.duration_s)


def _of_events_files(root: Path, paths: list[Path], options: DataConfig) -> list[Truth]:
    truths = [_of_events_file(path, path.relative_to(root), options) for path in paths]
    return [truth for truth in truths if is_selected(truth.patient, truth.person, options)]


def _is_among_detections(path: Path, reference: Path, detected: Path) -> bool:
    """The folder of detections may lie inside the reference."""
    return path.resolve().is_relative_to(detected.resolve()) and not reference.samefile(detected)


def _of_recordings(reference: Path, detected: Path, options: DataConfig) -> tuple[list[Truth], list[str]]:
    """As `read_reference`, for a reference that holds recordings. Events files without one count too."""
    dataset = load_dataset(reference, options)
    (layout,) = dataset.layouts
    paths = [file.path for file in dataset.files]
    names = {}
    alone = []  # events files without a recording
    for file, name in zip(dataset.files, mirrored_events(layout.root, paths), strict=True):
        events = events_path(file.path)
        for recording in file.recordings:
            names[recording] = name, layout.lengths.get(events, recording.duration_s)
        if events.is_file() and is_pointer(file.path):  # a data set whose signals were never fetched
            alone.append(events)
            dataset.unreadable = [message for message in dataset.unreadable if message != str(file.error)]
    refuse_unreadable([] if options.skip_bad else dataset.unreadable)
    recordings = select_patients(dataset, options)
    dataset.problems += dataset.unreadable
    dataset.announce_problems(recordings)
    if layout.is_folder:
        of_recordings = set(map(events_path, paths))
        for path in layout.unused_events():
            if path not in of_recordings and not _is_among_detections(path, reference, detected):
                alone.append(path)

    truths = []
    unlabelled = []
    for recording, (clock, offset_s) in zip(recordings, place(recordings), strict=True):
        if recording.seizures is None or recording.unreviewed:  # SzCORE knows only whole recordings
            unlabelled.append(recording.name)
            continue
        events, duration_s = names[recording]
        truth = Truth(events, recording.patient or recording.name, recording.person, recording.seizures, duration_s)
        truth.clock, truth.offset_s = clock, offset_s
        if recording.continues:
            truth.continues, _ = names[recording.continues]
        truths.append(truth)
    return truths + _of_events_files(layout.root, alone, options), unlabelled


def read_reference(reference: Path, detected: Path, options: DataConfig) -> tuple[list[Truth], list[str]]:
    """Its recordings' true seizures, and the names of those that are unlabelled."""
    if reference.is_file() and reference.suffix.lower() == ".tsv":
        beside = [
            path for path in sorted(reference.parent.iterdir()) if is_eeg_file(path) and events_path(path) == reference
        ]
        if not beside or is_detection(reference):
            return [_of_events_file(reference, Path(reference.name), options)], []
        reference = beside[0]
    try:
        truths, unlabelled = _of_recordings(reference, detected, options)
    except NoRecordingError:
        paths = []
        for path in list_files(reference):
            is_events_file = path.name.endswith("events.tsv") and is_raw(path, reference)
            if is_events_file and not _is_among_detections(path, reference, detected):
                paths.append(path)
        truths = _of_events_files(reference, paths, options)
        unlabelled = []
    if not truths:
        cause = f"has no labels for {some(unlabelled)}" if unlabelled else "holds no recording and no *_events.tsv file"
        raise IctalError(f"{reference}: {cause}. 'ictal inspect' shows what was found.")
    names = distinct_names([truth.patient for truth in truths], [truth.person for truth in truths])
    for truth, name in zip(truths, names, strict=True):
        truth.patient = name
    return truths, unlabelled
