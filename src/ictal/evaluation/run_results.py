"""A run's predictions together with what is needed to judge them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ictal.config.schema import Config
from ictal.decisions.counting import EventCounter
from ictal.decisions.decision import Alarms, Decision
from ictal.decisions.events import form_events
from ictal.decisions.scored import ScoredRecording
from ictal.decisions.window_scores import tested_span
from ictal.evaluation.alarms import AlarmCounts, count_alarms, total
from ictal.evaluation.records import DataRecord
from ictal.formats.source import Event
from ictal.recordings.facts import Postictal, RecordingFacts, postictal_spans
from ictal.recordings.spans import as_spans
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

    def _without_windows(self, patients: set[str], known: set[str]) -> list[ScoredRecording]:
        """Runs of earlier releases do not list the recordings that are too short for any window."""
        if self.data.split not in ("pid", "pip", "external", "model"):
            return []
        nothing = np.zeros(0)
        recordings = []
        for facts in self.data.recordings:
            is_unlisted = facts.patient in patients and facts.name not in known
            if is_unlisted and facts.recorded_s < self.config.windows.length_s:
                span = (0, facts.duration_s)
                recordings.append(ScoredRecording(facts, span, Postictal([], []), nothing, nothing, nothing))
        return recordings

    def _recordings_of(self, fold: int, postictal: dict[str, Postictal]) -> list[ScoredRecording]:
        """All that one fold tested, scored or not."""
        scored = self.predictions[self.predictions["fold"] == fold]
        windows = _values_by_recording(scored, ["start_s", "end_s", "score"])
        unscored = _values_by_recording(self.unscored[self.unscored["fold"] == fold], ["start_s", "end_s"])
        recordings = []
        for name in windows | unscored:
            facts = self.recordings[name]
            starts, ends, scores = windows.get(name, np.zeros((0, 3))).T
            tested = as_spans([*windows.get(name, [])[:1], *windows.get(name, [])[-1:], *unscored.get(name, [])])
            span = tested_span(facts, tested[:, 0], tested[:, 1], self.decisions[fold].step_s, self.data.split)
            recordings.append(ScoredRecording(facts, span, postictal[name], starts, ends, scores))
        return recordings + self._without_windows(set(scored["patient"]), {*windows, *unscored})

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

    def alarms(self, threshold: float | None = None) -> Iterator[tuple[str, int, list[Event], AlarmCounts]]:
        """Patient, timeline, alarms and counts for each tested timeline of a prediction."""
        seizures = self._seizures_by_timeline()
        rules = Alarms.of(self.config)
        placed = self.predictions.assign(
            timeline=[self.recordings[name].timeline for name in self.predictions["recording"]],
            offset=[self.recordings[name].offset_s for name in self.predictions["recording"]],
        )
        placed = placed.sort_values(["offset", "start_s"], kind="stable")
        for (patient, timeline, fold), own in placed.groupby(["patient", "timeline", "fold"], observed=True):
            decision = self.decisions[fold]
            if threshold is not None:
                decision = decision.changed(threshold=threshold)
            starts = (own["start_s"] + own["offset"]).to_numpy()
            ends = (own["end_s"] + own["offset"]).to_numpy()
            raised = form_events(starts, ends, own["score"].to_numpy(), decision)
            counts = count_alarms(
                raised, seizures[timeline], ends, decision.step_s, rules, self.config.task.postictal_s
            )
            yield patient, timeline, raised, counts
