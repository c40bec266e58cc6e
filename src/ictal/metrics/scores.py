"""The scores table, which lies between the models and the metrics.

    windows -> fit -> predict -> ScoreTable -> metrics -> terminal, page, paper

Everything to its right is a function of the table. None of it knows whether a network, a feature method, an ONNX file
or a stored CSV file gave the rows.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ictal.config.schema import Config
from ictal.data.info import RecordingInfo, Span, postictal_spans, scored_timeline_offsets
from ictal.inference.coverage import NOT_REVIEWED, Unscored, find_unscored, unscored_within
from ictal.inference.decision import Decision
from ictal.inference.events import smooth
from ictal.metrics.alarms import AlarmScorer
from ictal.metrics.counts import ScoredRecording, SeizureScorer
from ictal.metrics.events import EventScorer
from ictal.metrics.szcore import EventCounter
from ictal.preprocessing.quality import WindowStatus
from ictal.preprocessing.windows import Windows
from ictal.splits.base import Split
from ictal.tasks import task_of
from ictal.utils.spans import as_spans, overlap_any

UNSCORED_COLUMNS = ["patient", "recording", "start_s", "end_s", "fold", "cause"]
_TIMES = ["start_s", "end_s"]


def _values_by_recording(rows: pd.DataFrame, columns: list[str]) -> dict[str, np.ndarray]:
    """Return the `[n_rows, n_columns]` values of each recording, in the order in which the recordings come."""
    values = rows[columns].to_numpy(float)
    positions = rows.groupby("recording").indices
    return {name: values[positions[name]] for name in sorted(positions, key=lambda name: positions[name][0])}


def _on_timelines(
    rows: pd.DataFrame, recordings: Sequence[RecordingInfo], also: Iterable[str] = ()
) -> Iterator[tuple[dict[str, float], np.ndarray, np.ndarray]]:
    """Go through the timelines of the recordings that have `rows`, and of the recordings named in `also`.

    Yields:
        Those recordings' offsets on one timeline, by name; the positions of their rows in time order; and these rows'
        spans on the timeline's clock, `[n_rows, 2]`.
    """
    positions = dict.fromkeys(also, np.zeros(0, int)) | rows.groupby("recording").indices
    spans = np.stack([rows[name].to_numpy(float) for name in _TIMES], axis=1)
    timelines: dict[str, dict[str, float]] = defaultdict(dict)
    for name, (first, offset_s) in scored_timeline_offsets(recordings).items():
        if name in positions:
            timelines[first][name] = offset_s
            spans[positions[name]] += offset_s
    for offsets in timelines.values():
        in_time_order = np.concatenate([positions[name] for name in offsets])
        yield offsets, in_time_order, spans[in_time_order]


def tested_span(facts: RecordingInfo, covered: np.ndarray, step_s: float, split: type[Split]) -> Span:
    """Return the time of a recording that a fold tests, given the sorted spans `[n, 2]` that the fold has of it.

    Most splits test a whole recording, so a seizure counts as missed even where no window fits.
    """
    if not split.cuts_recordings:
        return 0.0, facts.duration_s
    first_s, last_s = covered[0, 0], covered[-1, 1]
    return 0.0 if first_s < step_s else first_s, facts.duration_s if facts.duration_s - last_s < step_s else last_s


def _unreviewed_time(facts: RecordingInfo, tested: Span, unscored: list[Unscored]) -> list[Unscored]:
    """Return the tested time that nobody has reviewed and that is not `unscored` already."""
    unreviewed = as_spans(facts.unreviewed).clip(*tested)
    listed = as_spans(unscored)
    edges = np.unique(np.concatenate([unreviewed, listed]))
    pieces = np.stack([edges[:-1], edges[1:]], axis=1)
    is_new = overlap_any(pieces, unreviewed) & ~overlap_any(pieces, listed)
    return [Unscored(start_s, end_s, cause=NOT_REVIEWED) for start_s, end_s in pieces[is_new].tolist()]


def tabulate_unscored(
    rows: pd.DataFrame,
    causes: np.ndarray,
    without_windows: Iterable[str],
    recordings: Sequence[RecordingInfo],
    split: type[Split],
    step_s: float,
    fold: int,
) -> pd.DataFrame:
    """List one fold's tested time that has no score, with `UNSCORED_COLUMNS`.

    Time that nobody has reviewed is listed too, because an alarm there is neither true nor false.

    Args:
        rows: Every tested window, scored or not, with the columns `recording`, `start_s` and `end_s`.
        causes: For each of `rows`, why it has no score; None for a scored one.
        without_windows: The names of recordings that are tested although no window starts in them.
        recordings: All recordings.
        split: The kind of split, which says whether a fold tests whole recordings.
        step_s: The seconds from one window's start to the next.
        fold: The fold's index.
    """
    covered = dict.fromkeys(without_windows, np.zeros((0, 2))) | _values_by_recording(rows, _TIMES)
    recordings_tested = [facts for facts in recordings if facts.name in covered]
    tested = {facts.name: tested_span(facts, covered[facts.name], step_s, split) for facts in recordings_tested}

    # A window can run on into the next file, so coverage is followed along each timeline.
    unscored: dict[str, list[Unscored]] = {}
    for offsets, positions, windows in _on_timelines(rows, recordings, also=tested):
        spans = np.array([np.add(tested[name], offset_s) for name, offset_s in offsets.items()])
        on_timeline = find_unscored(windows, causes[positions].tolist(), step_s, (spans[0, 0], spans[-1, 1]))
        unscored.update(zip(offsets, unscored_within(on_timeline, spans), strict=True))

    lines = []
    for facts in recordings_tested:
        first_s, _ = tested[facts.name]
        listed = [Unscored(gap.start_s + first_s, gap.end_s + first_s, cause=gap.cause) for gap in unscored[facts.name]]
        for span in sorted(listed + _unreviewed_time(facts, tested[facts.name], listed)):
            lines.append((facts.patient, facts.name, round(span.start_s, 6), round(span.end_s, 6), fold, span.cause))
    return pd.DataFrame(lines, columns=UNSCORED_COLUMNS)


@dataclass
class ScoreTable:
    """A model's scores for some recordings, with all that is needed to compute metrics from them.

    Attributes:
        predictions: A row for each scored window, in the order of recordings and of time, as in `predictions.csv`:
            `patient`, `recording`, `start_s`, `end_s`, `fold`, `label` (empty without a class), `predicted` and `score`
            (smoothed); then `raw_score` for two classes, or `p_<class>` for each of more.
        unscored: A row for each tested span without a score, with `UNSCORED_COLUMNS`, as in `unscored.csv`.
        decisions: The decision rule of each fold, by the fold's index.
        recordings: All recordings with their labelled seizures, also those that were not tested.
        classes: The names of the classes. `score` is the probability of the last.
        config: The task's and the windows' settings.
        split: The kind of split that chose the windows.
        patients_known: False for a corpus of clips without patient identity.
        detections: Events or alarms `[n, 2]` by recording, where files gave those in place of scores.
    """

    predictions: pd.DataFrame
    unscored: pd.DataFrame
    decisions: Mapping[int, Decision]
    recordings: Sequence[RecordingInfo]
    classes: Sequence[str]
    config: Config
    split: type[Split]
    patients_known: bool = True
    detections: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def from_windows(
        cls,
        config: Config,
        split: type[Split],
        windows: Windows,
        rows: np.ndarray,
        probabilities: np.ndarray,
        decision: Decision,
        statuses: np.ndarray | None = None,
        fold: int = 0,
    ) -> "ScoreTable":
        """Make one fold's table from what a model predicted for the sorted `rows` of the window table.

        `probabilities` are calibrated, `[n_rows, n_classes]`, and NaN where a window has no score. `statuses` say why,
        as a `WindowStatus` for each row; without them, the cause is given as lost signal.
        """
        is_scored = ~np.isnan(probabilities[:, 0])
        if statuses is None:
            statuses = np.full(len(rows), WindowStatus.NO_SIGNAL)
        causes = np.full(len(rows), None)
        causes[~is_scored] = [WindowStatus(status).cause for status in statuses[~is_scored]]

        described = windows.describe(rows)
        described.insert(4, "fold", fold)
        without_windows = split.tested_without_windows(windows, rows)
        unscored = tabulate_unscored(described, causes, without_windows, windows.facts, split, decision.step_s, fold)
        about = windows.facts, windows.classes, config, split, windows.patients_known
        table = cls(described[is_scored].reset_index(drop=True), unscored, {fold: decision}, *about)
        return table.with_scores(probabilities[is_scored], decision)

    def with_scores(self, probabilities: np.ndarray, decision: Decision) -> "ScoreTable":
        """Return one fold's table with new calibrated `probabilities` for its rows, smoothed as `decision` says."""
        scores = probabilities[:, -1].copy()
        for _, positions, windows in _on_timelines(self.predictions, self.recordings):
            scores[positions] = smooth(windows[:, 0], scores[positions], decision)
        if len(self.classes) == 2:
            unsmoothed = {"raw_score": probabilities[:, 1]}
        else:
            unsmoothed = {f"p_{name}": probabilities[:, at] for at, name in enumerate(self.classes)}
        predictions = self.predictions.assign(predicted="", score=scores, **unsmoothed)
        return replace(self, predictions=predictions).with_decision(decision)

    def with_decision(self, decision: Decision) -> "ScoreTable":
        """Return the table under a decision rule with another threshold. The scores are not smoothed again."""
        predictions = self.predictions.assign(predicted=self.classify(self.predictions, decision.threshold))
        return replace(self, predictions=predictions, decisions=dict.fromkeys(self.decisions, decision))

    # Windows.

    @cached_property
    def labelled(self) -> pd.DataFrame:
        """Return the rows of `predictions` whose windows have a class."""
        return self.predictions[self.predictions["label"] != ""]

    def probabilities(self, rows: pd.DataFrame) -> np.ndarray:
        """Return the `[n_rows, n_classes]` probabilities of some rows of `predictions`; smoothed, for two classes."""
        if len(self.classes) == 2:
            return np.stack([1 - rows["score"], rows["score"]], axis=1)
        return rows[[f"p_{name}" for name in self.classes]].to_numpy()

    def classify(self, rows: pd.DataFrame, threshold: float | pd.Series) -> pd.Categorical:
        """Return each row's class: by the `threshold` for two classes, and else the likeliest."""
        if len(self.classes) == 2:
            return pd.Categorical.from_codes((rows["score"] >= threshold).to_numpy(int), self.classes)
        return pd.Categorical.from_codes(self.probabilities(rows).argmax(axis=1), self.classes)

    # Seizures and alarms.

    @property
    def is_continuous(self) -> bool:
        """Tell whether the scores follow the course of recordings in which the task counts seizures and alarms.

        Pooled or sampled windows do not, and nor does a corpus of sorted clips.
        """
        has_course = self.patients_known or not self.split.has_training
        return task_of(self.config).raises_alarms and has_course and self.split.has_continuous_scores(self.config)

    @property
    def has_events(self) -> bool:
        """Tell whether a run reports what `scorer` counts."""
        return self.is_continuous and not self.predictions.empty

    def _scored_recordings(self, fold: int) -> list[ScoredRecording]:
        """Return every recording that one fold tested, whether or not it has a scored window."""
        rows = self.predictions[self.predictions["fold"] == fold]
        windows = _values_by_recording(rows, [*_TIMES, "score"])
        unscored = _values_by_recording(self.unscored[self.unscored["fold"] == fold], _TIMES)
        by_name = {facts.name: facts for facts in self.recordings}
        names = [*self.detections, *windows, *unscored]
        names += too_short_recordings(self.recordings, set(rows["patient"].unique()), self.config, self.split)
        postictal = postictal_spans(self.recordings)

        recordings = []
        for name in dict.fromkeys(names):
            facts = by_name[name]
            scored = windows.get(name, np.zeros((0, 3)))
            gaps = unscored.get(name, np.zeros((0, 2)))
            covered = as_spans([*scored[:1], *scored[-1:], *gaps])
            span = tested_span(facts, covered, self.decisions[fold].step_s, self.split)
            if facts.unreviewed:  # a window there counts only where it reaches into a labelled seizure
                seizures = as_spans(facts.seizures or [])
                scored = scored[~overlap_any(scored, as_spans(facts.unreviewed)) | overlap_any(scored, seizures)]
            starts, ends, scores = scored.T
            stored = self.detections.get(name)
            recordings.append(ScoredRecording(facts, span, postictal[name], starts, ends, scores, gaps, stored))
        return recordings

    @cached_property
    def _folds(self) -> list[tuple[list[ScoredRecording], Decision]]:
        return [(self._scored_recordings(fold), decision) for fold, decision in self.decisions.items()]

    @property
    def unscored_s(self) -> float:
        """Return the tested seconds that have no score."""
        return sum(recording.unscored_s for recordings, _ in self._folds for recording in recordings)

    @cached_property
    def scorer(self) -> SeizureScorer:
        """Return what counts this table's seizures and alarms: by a predictor's rules, or else by a detector's."""
        if rule := next(iter(self.decisions.values())).alarms:
            return AlarmScorer(self._folds, self.recordings, rule, self.config.task.postictal_s)
        counters = [EventCounter(recordings, decision) for recordings, decision in self._folds if recordings]
        return EventScorer(counters, {facts.patient for facts in self.recordings if facts.seizures})

    @property
    def event_scorer(self) -> EventScorer | None:
        """Return `scorer` if a run reports a detector's events, for what only a detector has; else None."""
        return self.scorer if self.has_events and isinstance(self.scorer, EventScorer) else None


def too_short_recordings(
    recordings: Sequence[RecordingInfo], patients: set[str], config: Config, split: type[Split]
) -> list[str]:
    """Name the recordings that a fold tests with its `patients`, although they may be too short to have a window."""
    if not split.tests_new_patients:
        return []
    return [
        facts.name for facts in recordings if facts.patient in patients and facts.recorded_s < config.windows.length_s
    ]
