"""A run's predictions together with what is needed to judge them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ictal.config.schema import Config
from ictal.decisions.counting import EventCounter
from ictal.decisions.decision import Alarms, Decision
from ictal.decisions.events import form_events
from ictal.decisions.scored import ScoredRecording, tested_span
from ictal.evaluation.alarms import AlarmCounts, count_alarms, total
from ictal.evaluation.records import DataRecord
from ictal.formats.source import Event
from ictal.recordings.facts import Postictal, RecordingFacts, postictal_spans
from ictal.windows.splits import scores_are_continuous


@dataclass
class Tested:
    predictions: pd.DataFrame
    data: DataRecord
    decisions: Mapping[int, Decision]  # by fold
    config: Config

    @cached_property
    def recordings(self) -> dict[str, RecordingFacts]:
        return {about.name: about for about in self.data.recordings}

    @cached_property
    def labelled(self) -> pd.DataFrame:
        return self.predictions[self.predictions["label"] != ""]

    @property
    def has_events(self) -> bool:
        """Whether seizures or alarms can be counted. A corpus of sorted clips has neither."""
        is_timed = self.config.task.name in ("detection", "prediction")
        has_course = self.data.patients_known or self.data.split == "model"
        return is_timed and has_course and scores_are_continuous(self.config, self.data.split)

    @property
    def counts_seizures(self) -> bool:
        """Whether this is a detection whose events can be counted."""
        return self.has_events and self.config.task.name == "detection" and not self.predictions.empty

    def _without_windows(self, patients: set[str], scored: set[str]) -> list[ScoredRecording]:
        """The recordings of these tested `patients` that are too short for any window. Their seizures are missed."""
        if self.data.split not in ("pid", "pip", "external", "model"):
            return []
        nothing = np.zeros(0)
        return [
            ScoredRecording(facts, (0, facts.duration_s), Postictal([], []), nothing, nothing, nothing)
            for facts in self.data.recordings
            if facts.patient in patients
            and facts.name not in scored
            and facts.recorded_s < self.config.windows.length_s
        ]

    @cached_property
    def counters(self) -> list[EventCounter]:
        """One for each fold, as each has its own threshold."""
        postictal = postictal_spans(self.data.recordings)
        counters = []
        for fold, of_fold in self.predictions.groupby("fold"):
            decision = self.decisions[fold]
            recordings = []
            for name, own in of_fold.groupby("recording", sort=False, observed=True):
                facts = self.recordings[name]
                starts, ends, scores = own[["start_s", "end_s", "score"]].to_numpy().T
                span = tested_span(facts, starts, ends, decision.step_s, self.data.split)
                recordings.append(ScoredRecording(facts, span, postictal[name], starts, ends, scores))
            recordings += self._without_windows(set(of_fold["patient"]), set(of_fold["recording"]))
            counters.append(EventCounter(recordings, decision))
        return counters

    def alarm_counts(self, threshold: float | None = None) -> dict[str, AlarmCounts]:
        """A prediction's, by patient."""
        parts = defaultdict(list)
        for patient, _, _, counts in self.alarms(threshold):
            parts[patient].append(counts)
        return {patient: total(own) for patient, own in parts.items()}

    def alarms(self, threshold: float | None = None) -> Iterator[tuple[str, int, list[Event], AlarmCounts]]:
        """Patient, timeline, alarms and counts for each tested timeline of a prediction."""
        seizures: dict[int, list[Event]] = defaultdict(list)
        for about in self.data.recordings:
            seizures[about.timeline] += [Event(a + about.offset_s, b + about.offset_s) for a, b in about.seizures or []]
        placed = self.predictions.assign(
            timeline=[self.recordings[name].timeline for name in self.predictions["recording"]],
            offset=[self.recordings[name].offset_s for name in self.predictions["recording"]],
        ).sort_values(["offset", "start_s"], kind="stable")
        for (patient, timeline, fold), own in placed.groupby(["patient", "timeline", "fold"], observed=True):
            decision = self.decisions[fold] if threshold is None else self.decisions[fold].changed(threshold=threshold)
            starts, ends = ((own[column] + own["offset"]).to_numpy() for column in ("start_s", "end_s"))
            raised = form_events(starts, ends, own["score"].to_numpy(), decision)
            rules = (decision.step_s, Alarms.of(self.config), self.config.task.postictal_s)
            yield patient, timeline, raised, count_alarms(raised, seizures[timeline], ends, *rules)
