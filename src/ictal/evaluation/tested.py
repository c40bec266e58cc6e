"""A run's predictions together with what is needed to judge them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ictal.config.schema import Config
from ictal.decisions.decision import Alarms, Decision
from ictal.decisions.events import form_events
from ictal.decisions.szcore import Counts
from ictal.decisions.tally import Stretch
from ictal.evaluation.alarms import count_alarms
from ictal.evaluation.records import DataRecord
from ictal.formats.source import Event
from ictal.recordings.facts import RecordingFacts, Span, postictal_spans
from ictal.windows.splits import PERSONAL, scores_are_continuous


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

    def _span(self, about: RecordingFacts, starts: np.ndarray, ends: np.ndarray, step_s: float) -> Span:
        """A whole recording answers for all of its time: a seizure where no window fits is missed."""
        if self.data.split not in (*PERSONAL, "all"):
            return 0.0, about.duration_s
        return starts[0], about.duration_s if about.duration_s - ends[-1] < step_s else ends[-1]

    @cached_property
    def stretches(self) -> list[tuple[int, Stretch]]:
        """Each tested stretch with its fold. A tested patient's recording without any window is an empty one."""
        postictal, found = postictal_spans(self.data.recordings), []
        for (name, fold), own in self.predictions.groupby(["recording", "fold"], sort=False, observed=True):
            about, columns = self.recordings[name], [own[column].to_numpy() for column in ("start_s", "end_s", "score")]
            span = self._span(about, columns[0], columns[1], self.decisions[fold].step_s)
            found.append((fold, Stretch(about, span, postictal[name], *columns)))
        if self.data.split in ("pid", "pip", "external", "model"):
            fold_of, scored = {s.about.patient: fold for fold, s in found}, {s.about.name for _, s in found}
            for about in self.data.recordings:
                if (
                    about.patient in fold_of
                    and about.name not in scored
                    and about.recorded_s < self.config.windows.length_s
                ):
                    found.append((fold_of[about.patient], Stretch(about, (0, about.duration_s), [], *np.zeros((3, 0)))))
        return found

    def detections(self, fold: int, stretch: Stretch) -> list[Event]:
        return form_events(stretch.starts, stretch.ends, stretch.scores, self.decisions[fold])

    def alarms(self, threshold: float | None = None) -> Iterator[tuple[str, int, list[Event], Counts]]:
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
