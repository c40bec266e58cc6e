"""A run's predictions together with what is needed to judge them."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit

from ictal.core.schema import Config
from ictal.data.facts import Postictal, RecordingFacts, postictal_spans
from ictal.data.spans import as_spans
from ictal.detection.counting import EventCounter, ScoredRecording
from ictal.detection.coverage import Unscored
from ictal.detection.curve import Curve, logits_of
from ictal.detection.decision import Decision
from ictal.detection.events import SCORE_EDGE
from ictal.detection.prediction import Warned, WarningCounter
from ictal.detection.window_scores import tested_span
from ictal.evaluation.stored_types import DataRecord
from ictal.signal.tasks import task_of

UNSCORED_COLUMNS = ["patient", "recording", "start_s", "end_s", "fold", "cause"]


def forms_events(config: Config, data: DataRecord) -> bool:
    """Whether seizures or alarms can be counted. A corpus of sorted clips has neither."""
    has_course = data.patients_known or not data.split_kind.has_training
    return task_of(config).raises_alarms and has_course and data.split_kind.has_continuous_scores(config)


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
        return self.has_events and not task_of(self.config).warns_ahead and not self.predictions.empty

    @property
    def counts_warnings(self) -> bool:
        """Likewise for a prediction."""
        return self.has_events and task_of(self.config).warns_ahead and not self.predictions.empty

    def _unlisted(self, patients: set[str], known: set[str]) -> list[str]:
        """The tested recordings without a row in either table: those that are too short for a window of their own."""
        if not self.data.split_kind.tests_new_patients:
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
            span = tested_span(facts, tested[:, 0], tested[:, 1], step_s, self.data.split_kind)
            starts, ends, scores = own.T
            recordings.append(ScoredRecording(facts, span, postictal[name], starts, ends, scores, unscored))
        return [own.as_far_as_reviewed() for own in recordings]

    @cached_property
    def _recordings_by_fold(self) -> dict[int, list[ScoredRecording]]:
        postictal = postictal_spans(self.data.recordings)
        folds = sorted({*self.predictions["fold"], *self.unscored["fold"]})
        return {fold: self._recordings_of(fold, postictal) for fold in folds}

    @cached_property
    def counters(self) -> list[EventCounter]:
        """A detection's. There is one for each fold, as each has its own threshold."""
        return [EventCounter(own, self.decisions[fold]) for fold, own in self._recordings_by_fold.items()]

    @cached_property
    def aligned(self) -> EventCounter:
        """All folds in one, with the logits of each shifted so that its own threshold lies at 0.5."""
        recordings = []
        for counter in self.counters:
            threshold = counter.decision.threshold
            for own in counter.recordings:
                scores = expit(logits_of(own.scores) - logits_of(np.array(threshold)))
                scores = np.where(own.scores >= threshold, scores, scores.clip(max=0.5 - SCORE_EDGE))
                recordings.append(replace(own, scores=scores))
        return EventCounter(recordings, self.counters[0].decision.changed(threshold=0.5))

    @cached_property
    def curve(self) -> Curve:
        """Of `aligned`, so the run's own thresholds are one of its points."""
        return Curve.of(self.aligned, also=[0.5])

    def warned_at(self, threshold: float | None) -> list[Warned]:
        """A prediction's alarms on each tested clock; without a `threshold`, at each fold's own."""
        warned = []
        for fold, own in self._recordings_by_fold.items():
            arguments = self.data.recordings, self.decisions[fold], self.config.task.postictal_s
            warned += WarningCounter(own, *arguments).warned(threshold)
        return sorted(warned, key=lambda own: own.clock.patient)

    @cached_property
    def warned(self) -> list[Warned]:
        return self.warned_at(None)
