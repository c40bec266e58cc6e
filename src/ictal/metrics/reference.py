"""Reading the true seizures that `ictal score` holds detections against, in the way that `--data` reads them."""

from dataclasses import dataclass
from pathlib import Path

from ictal.config.schema import DataConfig
from ictal.data.info import RecordingInfo, recording_infos
from ictal.data.labels.annotations import Labels, Vocabulary
from ictal.data.labels.events_tsv import (
    COPIED_DETECTION_PROBLEM,
    EventsFile,
    events_path,
    is_copied_detection,
    is_detection,
    read_events,
    relative_events_paths,
)
from ictal.data.patient_sources import ids_by_source
from ictal.data.patients import Person, bids_subject, corpus_of, distinct_patient_names, identify_person
from ictal.datasets.bids import is_raw_bids_file
from ictal.datasets.layout import absolute_path, list_files
from ictal.datasets.loading import (
    NoRecordingError,
    is_selected,
    load_dataset,
    refuse_unknown_names,
    refuse_unreadable,
    select_patients,
)
from ictal.io.formats import is_eeg_file
from ictal.io.source import MAX_DURATION_S
from ictal.utils.errors import IctalError, join_some
from ictal.utils.files import is_pointer
from ictal.utils.terminal import log


@dataclass
class Reference:
    """One recording's true seizures.

    Attributes:
        events: The path of its detections, relative to their folder.
        person: Who its patient is, which tells apart patients of one name in two corpora.
        facts: Its seizures and its place in time. `duration_s` is 0 if only the detections can tell it.
    """

    events: Path
    person: Person
    facts: RecordingInfo


def checked_labels(path: Path, file: EventsFile, vocabulary: Vocabulary) -> Labels:
    """Return an events file's labels. A label in doubt is refused, because it would change a count."""
    labels = file.labels(vocabulary)
    if labels.doubts:
        raise IctalError(f"{path}: cannot be scored, because {labels.doubts[0]}.")
    for problem in labels.problems:
        log.warning("%s", problem)
    return labels


def _of_events_file(path: Path, root: Path, options: DataConfig, clock: int = -1) -> Reference:
    """Read an events file that has no recording, as SzCORE's evaluator does. It stands alone on its `clock`."""
    if is_detection(path) and not options.use_detections:
        raise IctalError(
            f"{path}: holds ictal's own detections, not labels. To use them so, pass --data.use_detections true."
        )
    if is_copied_detection(path) and not options.use_detections:
        raise IctalError(f"{path}: {COPIED_DETECTION_PROBLEM}.")
    vocabulary = Vocabulary.of(options)
    name = path.relative_to(root)
    file = read_events(path, vocabulary)
    if file.duration_s is not None and not 0 < file.duration_s <= MAX_DURATION_S:
        raise IctalError(
            f"{path}: recordingDuration is {file.duration_s:g} s; the limit is above 0 and up to a year. Correct it."
        )
    by_option = ids_by_source([absolute_path(path)], [""], absolute_path(root), options.patients_from)
    patient = bids_subject(path.name) or by_option.get(options.patients_from, [None])[0] or name.as_posix()
    facts = RecordingInfo(
        name=name.as_posix(),
        patient=patient,
        duration_s=file.duration_s or 0,
        recorded_s=file.duration_s or 0,
        seizures=[seizure[:2] for seizure in checked_labels(path, file, vocabulary).seizures or []],
        timeline=clock,
        offset_s=0,
    )
    return Reference(name, identify_person(corpus_of(path.parent), patient), facts)


def _of_events_files(root: Path, paths: list[Path], options: DataConfig) -> list[Reference]:
    # Their clocks are negative, so that none is shared with a recording.
    return [_of_events_file(path, root, options, -1 - at) for at, path in enumerate(paths)]


def _people(references: list[Reference]) -> dict[str, Person]:
    return {reference.facts.patient: reference.person for reference in references}


def _selected(references: list[Reference], options: DataConfig) -> list[Reference]:
    return [reference for reference in references if is_selected(reference.facts.patient, reference.person, options)]


def _is_among_detections(path: Path, reference: Path, detected: Path) -> bool:
    """The folder of detections may lie inside the reference."""
    return path.resolve().is_relative_to(detected.resolve()) and not reference.samefile(detected)


def _of_recordings(reference: Path, detected: Path, options: DataConfig) -> tuple[list[Reference], list[str]]:
    """Do what `read_reference` does, for a reference that holds recordings. Events files without one count too."""
    dataset = load_dataset(reference, options)
    (layout,) = dataset.layouts
    paths = [file.path for file in dataset.files]
    names = {}
    alone = []  # events files without a recording
    for file, name in zip(dataset.files, relative_events_paths(layout.root, paths), strict=True):
        events = events_path(file.path)
        for recording in file.recordings:
            names[recording] = name, layout.lengths.get(events, recording.duration_s)
        if events.is_file() and is_pointer(file.path):  # a data set whose signals were never fetched
            alone.append(events)
            dataset.unreadable = [message for message in dataset.unreadable if message != str(file.error)]
    refuse_unreadable([] if options.skip_bad else dataset.unreadable)
    if layout.is_folder:
        of_recordings = set(map(events_path, paths))
        for path in layout.unused_events():
            if path not in of_recordings and not _is_among_detections(path, reference, detected):
                alone.append(path)
    without_recording = _of_events_files(layout.root, alone, options)
    recordings = select_patients(dataset, options, _people(without_recording))
    dataset.problems += dataset.unreadable
    dataset.log_problems(recordings)

    references = []
    unlabelled = []
    for recording, facts in zip(recordings, recording_infos(recordings), strict=True):
        if recording.seizures is None or recording.unreviewed:  # SzCORE knows only whole recordings
            unlabelled.append(recording.name)
        else:
            events, facts.duration_s = names[recording]
            references.append(Reference(events, recording.person, facts))
    return references + _selected(without_recording, options), unlabelled


def read_reference(reference: Path, detected: Path, options: DataConfig) -> tuple[list[Reference], list[str]]:
    """Return the labelled recordings in `reference`, and the names of the unlabelled. `detected` is left out of it."""
    if reference.is_file() and reference.suffix.lower() == ".tsv":
        beside = [
            path for path in sorted(reference.parent.iterdir()) if is_eeg_file(path) and events_path(path) == reference
        ]
        if not beside or is_detection(reference):
            return [_of_events_file(reference, reference.parent, options)], []
        reference = beside[0]
    try:
        references, unlabelled = _of_recordings(reference, detected, options)
    except NoRecordingError:
        paths = []
        for path in list_files(reference):
            is_events_file = path.name.endswith("events.tsv") and is_raw_bids_file(path, reference)
            if is_events_file and not _is_among_detections(path, reference, detected):
                paths.append(path)
        references = _of_events_files(reference, paths, options)
        refuse_unknown_names(_people(references), [], options)
        references = _selected(references, options)
        unlabelled = []
    if not references:
        cause = (
            f"has no labels for {join_some(unlabelled)}"
            if unlabelled
            else "holds no recording and no *_events.tsv file"
        )
        raise IctalError(f"{reference}: {cause}. 'ictal inspect' shows what was found.")
    names = distinct_patient_names(
        [entry.facts.patient for entry in references], [entry.person for entry in references]
    )
    for entry, name in zip(references, names, strict=True):
        entry.facts.patient = name
    return references, unlabelled
