"""The tasks: how annotations give each window a class, and all else that differs from one task to the next.

To add one, subclass `Task` with `can_label` and `label`, and list it in `TASKS`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ictal.config.schema import Config, TaskConfig
from ictal.data.chronology import clock_offsets
from ictal.data.recording import Recording
from ictal.io.source import Event
from ictal.io.tables import heading_key
from ictal.utils.errors import IctalError, join_some, suggest_name
from ictal.utils.terminal import log

EXCLUDED = -1
SLEEP_CLASSES = {"wake": ["W"], "s1_rem": ["S1", "R"], "s2": ["S2"], "deep": ["S3", "S4"]}
_UNSCORED_STAGES = {"?", "MOVEMENT TIME"}
_TYPE_COLUMNS = ("type", "seizuretype")
_UNTYPED = ("seizure", "seiz", "sz")


def overlap(starts: np.ndarray, ends: np.ndarray, event: Event) -> np.ndarray:
    """Return the seconds that each window shares with `event`."""
    return (np.minimum(ends, event.end_s) - np.maximum(starts, event.start_s)).clip(min=0)


class Task(ABC):
    """Labels the windows of some recordings. The last class is the target, whose probability is the score.

    The class attributes are all that training, metrics and reports know of a task.
    """

    raises_alarms: ClassVar[bool] = False  # whether scores over time become seizure events, or warnings of seizures
    target_is_seizure: ClassVar[bool] = False  # whether the target class is the seizure itself
    warns_ahead: ClassVar[bool] = False  # whether an alarm says that a seizure is due, and not that one has begun
    alarms_count_without_class: ClassVar[bool] = False  # whether an alarm can be false where windows have no class
    is_scored_per_person: ClassVar[bool] = False  # whether a person's windows of one class also count as one case
    patient_split: ClassVar[str] = "pid"  # the literature's name for a patient-independent split

    classes: tuple[str, ...]
    hint = ""  # what to do about a class without windows

    def __init__(self, config: TaskConfig, recordings: Sequence[Recording]) -> None:
        self.config = config
        self.recordings = recordings

    @classmethod
    def classes_from(cls, config: TaskConfig) -> tuple[str, ...]:
        """Return the classes without any data; none where only the data can tell them."""
        return cls.classes

    def scores_all_of(self, recording: Recording) -> bool:
        """Tell whether windows without a class are scored too, as counting events or alarms needs."""
        return False

    def cuts_between_seizures(self, labels: np.ndarray, recordings: np.ndarray) -> list[int]:
        """Return a place between each seizure and the next, given each window's label and recording in time order."""
        targets = np.flatnonzero(labels == 1)
        is_last = np.diff(targets) > 1
        return list((targets[:-1][is_last] + targets[1:][is_last] + 1) // 2)

    def warn_of_data(self) -> None:  # noqa: B027
        """Log what the user should know about how these recordings were labelled."""

    @abstractmethod
    def can_label(self, recording: Recording) -> bool:
        """Tell whether `recording` has the labels that this task needs."""

    @abstractmethod
    def label(self, index: int, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return a class number, or `EXCLUDED`, for each window of recording `index`, given their bounds in seconds."""


class _SeizureTask(Task):
    """A task whose classes follow from the times of seizures, also of those in a patient's other files."""

    raises_alarms = True

    def __init__(self, config: TaskConfig, recordings: Sequence[Recording]) -> None:
        super().__init__(config, recordings)
        self.places = clock_offsets(recordings)
        self.seizures: dict[int, list[Event]] = {}
        for recording, (timeline, offset) in zip(recordings, self.places, strict=True):
            known = [*(recording.seizures or []), *recording.seizures_nearby]
            shifted = [Event(seizure.start_s + offset, seizure.end_s + offset) for seizure in known]
            self.seizures.setdefault(timeline, []).extend(shifted)

    def can_label(self, recording: Recording) -> bool:
        return recording.seizures is not None

    def scores_all_of(self, recording: Recording) -> bool:
        return recording.has_montage and not self.config.sample_s

    def seizures_around(self, index: int) -> list[Event]:
        """Return the patient's seizures at a known distance in time, in the seconds of recording `index`."""
        timeline, offset = self.places[index]
        return sorted(Event(s.start_s - offset, s.end_s - offset) for s in self.seizures[timeline])

    def in_background_span(self, index: int, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Tell which windows may be background: all, or those within `task.before_onset_s` of the next onset."""
        if self.config.before_onset_s is None:
            return np.ones(len(starts), bool)
        nearest, furthest = self.config.before_onset_s
        onsets = np.array([seizure.start_s for seizure in self.seizures_around(index)] + [np.inf])
        following = onsets[np.searchsorted(onsets, starts)]
        return (following - ends >= nearest) & (following - starts <= furthest)


class SeizureDetection(_SeizureTask):
    """Seizure against background. A window is a seizure if a seizure covers `task.min_overlap` of it."""

    classes = ("background", "seizure")
    target_is_seizure = True

    def __init__(self, config: TaskConfig, recordings: Sequence[Recording]) -> None:
        super().__init__(config, recordings)
        self.hint = "Check the seizures with 'ictal inspect'"
        if config.before_onset_s:
            self.hint += (
                ", or pass --task.before_onset_s null: this config takes its background from a set time before "
                "an onset, which short clips do not have."
            )
        else:
            self.hint += "; other labels can be named with --data.seizure_labels."

    def scores_all_of(self, recording: Recording) -> bool:
        return super().scores_all_of(recording) and not self.config.before_onset_s

    def cuts_between_seizures(self, labels: np.ndarray, recordings: np.ndarray) -> list[int]:
        """Cut at the start of a file where one lies between two seizures, so that clips stay whole."""
        targets = np.flatnonzero(labels == 1)
        is_last = (np.diff(targets) > 1) | (np.diff(recordings[targets]) != 0)
        cuts = []
        for last, first in zip(targets[:-1][is_last], targets[1:][is_last], strict=True):
            middle = (last + first + 1) // 2
            file_starts = last + 1 + np.flatnonzero(np.diff(recordings[last : first + 1]))
            cuts.append(file_starts[np.abs(file_starts - middle).argmin()] if len(file_starts) else middle)
        return cuts

    def label(self, index: int, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        covered = np.zeros(len(starts))  # seconds of seizure in each window
        holds_short = np.zeros(len(starts), bool)  # whether it holds enough of a short seizure
        recording = self.recordings[index]
        runs_on = len(ends) and ends.max() > recording.duration_s + 1e-3  # into the next file
        for seizure in self.seizures_around(index) if runs_on else recording.seizures or []:
            shared = overlap(starts, ends, seizure)
            covered += shared
            holds_short |= shared >= self.config.min_overlap * (seizure.end_s - seizure.start_s) - 1e-9
        is_seizure = holds_short | (covered >= self.config.min_overlap * (ends - starts) - 1e-9)
        is_background = self.in_background_span(index, starts, ends)
        for span in (*recording.disputed, *recording.unreviewed):
            is_background &= overlap(starts, ends, span) == 0
        return np.select([is_seizure, is_background], [1, 0], EXCLUDED)


class SeizurePrediction(_SeizureTask):
    """Pre-ictal against inter-ictal: windows shortly before a seizure against windows far from any."""

    classes = ("interictal", "preictal")
    warns_ahead = True
    alarms_count_without_class = True
    patient_split = "pip"

    def __init__(self, config: TaskConfig, recordings: Sequence[Recording]) -> None:
        super().__init__(config, recordings)
        self.hint = (
            f"Prediction needs signal from {config.horizon_s:g} to {config.horizon_s + config.preictal_s:g} s "
            f"before an onset, and signal at least {config.interictal_gap_s:g} s from any seizure. Use longer "
            "recordings, or lower task.preictal_s, task.horizon_s and task.interictal_gap_s."
        )
        if config.before_onset_s:
            self.hint += " Or pass --task.before_onset_s null, as this config wants a set time before an onset."
        timelines: dict[str | None, set[int]] = {}
        for recording, (timeline, _) in zip(recordings, self.places, strict=True):
            timelines.setdefault(recording.patient, set()).add(timeline)
        self.untimed = [patient for patient, clocks in timelines.items() if patient and len(clocks) > 1]
        if self.untimed:
            self.hint += " These files' start times are anonymised, so no distance between files is known."
        self.has_unnamed_files = len(timelines.get(None, ())) > 1  # any of them may follow another
        if self.has_unnamed_files:
            self.hint += " Without patients no distance between files is known; 'ictal inspect' says how to name them."

    def warn_of_data(self) -> None:
        if self.untimed:
            log.warning(
                "Start times are anonymised for %s: distances are measured within files", join_some(self.untimed)
            )

    def can_label(self, recording: Recording) -> bool:
        """Also refuse a partly reviewed recording: its unreviewed time may hold the nearest seizure."""
        return super().can_label(recording) and not recording.unreviewed

    def label(self, index: int, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        config = self.config
        recording = self.recordings[index]
        if recording.attributes.get("class") in self.classes:  # clips that their corpus has sorted
            return np.full(len(starts), self.classes.index(recording.attributes["class"]))
        preictal = np.zeros(len(starts), bool)
        excluded = np.zeros(len(starts), bool)
        interictal = self.in_background_span(index, starts, ends)
        before = max(config.interictal_gap_s, config.horizon_s + config.preictal_s)
        after = max(config.interictal_gap_s, config.postictal_s)
        previous_end = -np.inf
        for onset, end, _ in self.seizures_around(index):
            if onset - previous_end >= config.postictal_s:  # the first of its cluster
                last = onset - config.horizon_s
                preictal |= (starts >= last - config.preictal_s) & (ends <= last)
            excluded |= (ends > onset) & (starts < end + config.postictal_s)
            interictal &= (ends <= onset - before) | (starts >= end + after)
            previous_end = end
        is_untimed = recording.patient in self.untimed if recording.patient else self.has_unnamed_files
        if is_untimed:  # a seizure of another file could lie just beyond either edge
            interictal &= (starts >= after) & (ends <= recording.duration_s - before)
        return np.select([excluded, preictal, interictal], [EXCLUDED, 1, 0], EXCLUDED)


def _class_numbers(classes: dict[str, list[str]]) -> dict[str, int]:
    """Map each label value or sleep stage, in lower case, to the number of its class."""
    return {value.casefold(): number for number, values in enumerate(classes.values()) for value in values}


def _labelled_spans(recording: Recording, column: str) -> list[Event]:
    """Return the spans that have a value in a table's `column`, labelled with it. A later span overrules an earlier.

    Without such rows, the column `type` is the type that each seizure was annotated with, as in TUSZ.
    """
    seizures = recording.seizures or []
    rows = [row for row in recording.labels.timed_rows if column in row.cells]
    if not rows and column in _TYPE_COLUMNS and column not in recording.attributes:
        typed = zip(seizures, recording.seizure_types(), strict=True)
        return [seizure._replace(label=kind) for seizure, kind in typed if kind.casefold() not in _UNTYPED]
    spans = []
    for row in rows:
        for bounds in seizures if row.is_seizure else [row.span]:  # a review may have shortened or removed the seizure
            start_s, end_s = max(row.span.start_s, bounds.start_s), min(row.span.end_s, bounds.end_s)
            if start_s < end_s:
                spans.append(Event(start_s, end_s, row.cells[column]))
    return spans


class ColumnLabel(Task):
    """A window's class is a value in a column of `participants.tsv` or of the user's table.

    A value in a seizure's row labels the windows of that seizure only. A row without times labels its whole recording.
    """

    is_scored_per_person = True

    @classmethod
    def classes_from(cls, config: TaskConfig) -> tuple[str, ...]:
        return tuple(config.classes)

    def __init__(self, config: TaskConfig, recordings: Sequence[Recording]) -> None:
        super().__init__(config, recordings)
        self.column = heading_key(config.column)
        self.spans = [_labelled_spans(recording, self.column) for recording in recordings]
        of_spans = {span.label for spans in self.spans for span in spans}
        values = sorted((of_spans | set(map(self._value_of_whole, recordings))) - {""})
        if not values:
            columns = {name for recording in recordings for name in recording.attributes}
            fix = suggest_name(config.column, columns) if columns else "Add it to participants.tsv or your table."
            raise IctalError(f"task.column: no recording has a value for '{config.column}'. {fix}")
        spellings = {value.casefold(): value for value in reversed(values)}  # `Epilepsy` and `epilepsy` are one class
        groups = config.classes or {value: [value] for value in sorted(spellings.values())}
        self.classes = tuple(groups)
        self.numbers = _class_numbers(groups)
        self.labels_spans = bool(of_spans)
        self.hint = f"Column '{config.column}' holds {join_some(values)}; name those in task.classes."

    def _value_of_whole(self, recording: Recording) -> str:
        if any(self.column in row.cells for row in recording.labels.timed_rows):
            return ""
        return recording.attributes.get(self.column, "")

    def can_label(self, recording: Recording) -> bool:
        """Where seizures are classified, a seizure-free recording is labelled too, and only has no window."""
        is_seizure_free = self.labels_spans and recording.seizures == []
        return is_seizure_free or bool(self._value_of_whole(recording) or _labelled_spans(recording, self.column))

    def label(self, index: int, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        whole = self._value_of_whole(self.recordings[index])
        labels = np.full(len(starts), self.numbers.get(whole.casefold(), EXCLUDED))
        for span in self.spans[index]:
            shorter_s = np.minimum(ends - starts, span.end_s - span.start_s)
            is_covered = overlap(starts, ends, span) >= self.config.min_overlap * shorter_s - 1e-9
            labels[is_covered] = self.numbers.get(span.label.casefold(), EXCLUDED)
        return labels


class SleepStaging(Task):
    """Sleep stages from a hypnogram. A window has the class that covers more than half of it."""

    @classmethod
    def classes_from(cls, config: TaskConfig) -> tuple[str, ...]:
        return tuple(config.classes or SLEEP_CLASSES)

    def __init__(self, config: TaskConfig, recordings: Sequence[Recording]) -> None:
        super().__init__(config, recordings)
        groups = config.classes or SLEEP_CLASSES
        self.classes = tuple(groups)
        self.numbers = _class_numbers(groups)
        stages = sorted({stage.label for recording in recordings for stage in recording.stages})
        self.hint = f"The hypnograms hold {join_some(stages, 12)}; group those in task.classes."
        unused = [s for s in stages if s.casefold() not in self.numbers and s not in _UNSCORED_STAGES]
        if unused:
            log.warning("Stages in no class of task.classes are left out: %s", join_some(unused))

    def can_label(self, recording: Recording) -> bool:
        return bool(recording.stages)

    def label(self, index: int, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        cover = np.zeros((len(self.classes), len(starts)))
        for stage in self.recordings[index].stages:
            if stage.label.casefold() in self.numbers:
                cover[self.numbers[stage.label.casefold()]] += overlap(starts, ends, stage)
        return np.where(cover.max(axis=0, initial=0) > (ends - starts) / 2, cover.argmax(axis=0), EXCLUDED)


TASKS: dict[str, type[Task]] = {
    "detection": SeizureDetection,
    "prediction": SeizurePrediction,
    "label": ColumnLabel,
    "sleep": SleepStaging,
}


def task_of(config: Config) -> type[Task]:
    """Return the class of the config's task."""
    return TASKS[config.task.name]
