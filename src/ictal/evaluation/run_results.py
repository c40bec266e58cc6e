"""A run's predictions together with what is needed to judge them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ictal.config.schema import Config
from ictal.decisions.counting import EventCounter
from ictal.decisions.coverage import Unscored, find_unscored
from ictal.decisions.decision import Alarms, Decision
from ictal.decisions.events import form_events
from ictal.decisions.scored import ScoredRecording
from ictal.decisions.window_scores import tested_span
from ictal.evaluation.alarms import AlarmCounts, count_alarms, total
from ictal.evaluation.records import DataRecord
from ictal.formats.source import Event
from ictal.recordings.facts import Postictal, RecordingFacts, postictal_spans, timeline_offsets
from ictal.recordings.spans import as_spans, span_of
from ictal.windows.splits import scores_are_continuous

UNSCORED_COLUMNS = ["patient", "recording", "start_s", "end_s", "fold", "cause"]


def forms_events(config: Config, data: DataRecord) -> bool:
    """Whether seizures or alarms can be counted. A corpus of sorted clips has neither."""
    is_timed = config.task.name in ("detection", "prediction")
    has_course = data.patients_known or data.split == "model"
    return is_timed and has_course and scores_are_continuous(config, data.split)


def _values_by_recording(table: pd.DataFrame, columns: list[str]) -> dict[str, np.ndarray]:
    """`[rows, columns]` by the recording's name."""
    groups = table.groupby("recording", sort=False, observed=True)
    return {name: own[columns].to_numpy(float) for name, own in groups}


@dataclass
class RunResults:
    """The rows of `predictions.csv` and `unscored.csv`, with the recordings and the decisions behind them."""

    predictions: pd.DataFrame
    data: DataRecord
    decisions: Mapping[int, Decision]  # by fold
    config: Config
    unscored: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=UNSCORED_COLUMNS))

    @cached_property
    def recordings(self) -> dict[str, RecordingFacts]:
        return {facts.name: facts for facts in self.data.recordings}

    @cached_property
    def labelled(self) -> pd.DataFrame:
        """The predictions whose windows have a class."""
        return self.predictions[self.predictions["label"] != ""]

    @property
    def has_events(self) -> bool:
        return forms_events(self.config, self.data)

    @property
    def counts_seizures(self) -> bool:
        """Whether this is a detection whose events can be counted."""
        return self.has_events and self.config.task.name == "detection" and not self.predictions.empty

    def _unlisted(self, patients: set[str], known: set[str]) -> list[str]:
        """The tested recordings without a row in either table: those that are too short for a window of their own."""
        if self.data.split not in ("pid", "pip", "external", "model"):
            return []
        names = []
        for facts in self.data.recordings:
            is_unlisted = facts.patient in patients and facts.name not in known
            if is_unlisted and facts.recorded_s < self.config.windows.length_s:
                names.append(facts.name)
        return names

    def _recordings_of(self, fold: int, postictal: dict[str, Postictal]) -> list[ScoredRecording]:
        """All that one fold tested, scored or not."""
        step_s = self.decisions[fold].step_s
        scored = self.predictions[self.predictions["fold"] == fold]
        windows = _values_by_recording(scored, ["start_s", "end_s", "score"])
        listed = defaultdict(list)
        for row in self.unscored[self.unscored["fold"] == fold].itertuples():
            listed[row.recording].append(Unscored(row.start_s, row.end_s, cause=row.cause))
        names = list(windows | listed)

        recordings = []
        for name in names + self._unlisted(set(scored["patient"]), set(names)):
            facts = self.recordings[name]
            own = windows.get(name, np.zeros((0, 3)))
            unscored = listed[name]
            tested = as_spans([*own[:1], *own[-1:], *unscored] or [(0, facts.duration_s)])
            span = tested_span(facts, tested[:, 0], tested[:, 1], step_s, self.data.split)
            if not unscored and self.data.each_alone is None:  # the first releases wrote no unscored.csv
                unscored = find_unscored(own[:, :2], [None] * len(own), step_s, span)
            starts, ends, scores = own.T
            recordings.append(ScoredRecording(facts, span, postictal[name], starts, ends, scores, unscored))
        return recordings

    @cached_property
    def counters(self) -> list[EventCounter]:
        """One for each fold, as each has its own threshold."""
        postictal = postictal_spans(self.data.recordings)
        folds = sorted({*self.predictions["fold"], *self.unscored["fold"]})
        return [EventCounter(self._recordings_of(fold, postictal), self.decisions[fold]) for fold in folds]

    def alarm_counts(self, threshold: float | None = None) -> dict[str, AlarmCounts]:
        """A prediction's, by patient."""
        parts = defaultdict(list)
        for patient, _, _, counts in self.alarms(threshold):
            parts[patient].append(counts)
        return {patient: total(own) for patient, own in parts.items()}

    def _seizures_by_timeline(self) -> dict[int, list[Event]]:
        """In seconds from each timeline's start."""
        seizures: dict[int, list[Event]] = defaultdict(list)
        for facts in self.data.recordings:
            for start_s, end_s in facts.seizures or []:
                seizures[facts.timeline].append(Event(start_s + facts.offset_s, end_s + facts.offset_s))
        return seizures

    def _raised(self, own: pd.DataFrame, decision: Decision) -> list[Event]:
        """The alarms of one clock's predictions, which are in order, formed along each timeline that was scored."""
        if self.data.each_alone is None:  # such a run formed them across all of a clock
            offsets = own["offset"].to_numpy()
            return form_events(own["start_s"] + offsets, own["end_s"] + offsets, own["score"].to_numpy(), decision)
        raised = []
        for _, part in own.groupby("first", sort=False):
            offsets = part["timeline_offset"].to_numpy()
            alarms = form_events(part["start_s"] + offsets, part["end_s"] + offsets, part["score"].to_numpy(), decision)
            rows = span_of(as_spans(alarms)[:, 0], (part["start_s"] + offsets).to_numpy()[:, None])
            for alarm, shift_s in zip(alarms, (part["offset"].to_numpy() - offsets)[rows], strict=True):
                raised.append(Event(alarm.start_s + shift_s, alarm.end_s + shift_s, alarm.label))
        return raised

    @cached_property
    def _placed(self) -> pd.DataFrame:
        """The predictions in order, with their recording's place on its clock and on its timeline."""
        places = {}
        for name, (first, offset_s) in timeline_offsets(self.data.recordings).items():
            places[name] = self.recordings[name].timeline, self.recordings[name].offset_s, first, offset_s
        columns = ["clock", "offset", "first", "timeline_offset"]
        placed = self.predictions.join(pd.DataFrame.from_dict(places, "index", columns=columns), on="recording")
        return placed.sort_values(["offset", "start_s"], kind="stable")

    def alarms(self, threshold: float | None = None) -> Iterator[tuple[str, int, list[Event], AlarmCounts]]:
        """Patient, clock, alarms and counts for each tested clock of a prediction."""
        seizures = self._seizures_by_timeline()
        rules = Alarms.of(self.config)
        for (patient, clock, fold), own in self._placed.groupby(["patient", "clock", "fold"], observed=True):
            decision = self.decisions[fold]
            if threshold is not None:
                decision = decision.changed(threshold=threshold)
            raised = self._raised(own, decision)
            ends = (own["end_s"] + own["offset"]).to_numpy()
            counts = count_alarms(raised, seizures[clock], ends, decision.step_s, rules, self.config.task.postictal_s)
            yield patient, clock, raised, counts
