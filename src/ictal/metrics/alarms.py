"""A predictor's metrics: its warnings held against the seizures that follow. docs/evaluation.md gives the rules.

Spans are arrays `[n, 2]` of starts and ends in seconds. An alarm's span runs from the moment that it is raised to the
end of its warning. To add an alarm metric, return it from `alarm_metrics`, and list it in `registry.py`.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ictal.data.info import RecordingInfo, scored_timeline_offsets
from ictal.inference.curve import logits_of
from ictal.inference.decision import AlarmRule, Decision
from ictal.inference.events import SCORE_EDGE, form_events
from ictal.metrics.chance import random_predictor_test
from ictal.metrics.counts import Counts, ScoredRecording, SeizureScorer, ratio, sum_by_patient
from ictal.metrics.statistics import Interval, mean_interval, mean_share_interval
from ictal.utils.spans import as_spans, in_any_span

IN_A_CLUSTER = "in a cluster"
TOO_LITTLE_BEFORE = "too little signal before it"
_THRESHOLDS_BY_RANK = 30  # few, because alarms are raised one window at a time
_THRESHOLDS_BY_LOGIT = 15
_PLACE_COLUMNS = ["patient", "recording", "onset_s", "duration_s"]


class AlarmMatching(NamedTuple):
    """Alarms held against seizures. A lead time is the seconds from an alarm to its seizure's onset, or else NaN."""

    counts: Counts
    seizure_leads_s: list[float]  # of each seizure's first alarm
    left_out: list[str]  # why each seizure does not count; empty if it does
    alarms: np.ndarray
    alarm_leads_s: list[float]
    is_postictal: np.ndarray  # for each alarm; a post-ictal one is neither true nor false


def match_alarms(
    alarms: np.ndarray,
    seizures: np.ndarray,
    moments: np.ndarray,
    step_s: float,
    rule: AlarmRule,
    postictal_s: float,
    uncounted: Collection[int] = (),
) -> AlarmMatching:
    """Match alarms and sorted seizures on one clock. `moments` are the times at which the predictor made a decision.

    Seizures and the `postictal_s` after them are not scored. A seizure inside another's post-ictal time belongs to that
    one's cluster. Only a cluster's first seizure counts, and only if an alarm for it was possible, and its index
    is not in `uncounted`.
    """
    onsets = seizures[:, 0]
    not_scored = seizures + np.array([0, postictal_s])
    in_time = np.stack([onsets - rule.horizon_s - rule.occurrence_s, onsets - rule.horizon_s], axis=1)
    moments = moments[~in_any_span(moments, not_scored)]
    raised_s = alarms[:, 0]
    is_postictal = in_any_span(raised_s, not_scored)

    least_moments = min(rule.windows * rule.share, rule.occurrence_s / step_s / 2)
    left_out = []
    seizure_leads_s = []
    alarm_leads_s = np.full(len(alarms), np.nan)
    for at, (onset_s, span) in enumerate(zip(onsets, in_time, strict=True)):
        is_for_it = ~is_postictal & in_any_span(raised_s, [span])
        alarm_leads_s[is_for_it] = np.fmin(alarm_leads_s[is_for_it], onset_s - raised_s[is_for_it])
        if at and onset_s < not_scored[at - 1, 1]:
            left_out.append(IN_A_CLUSTER)
        elif at in uncounted or in_any_span(moments, [span]).sum() < least_moments:
            left_out.append(TOO_LITTLE_BEFORE)
        else:
            left_out.append("")
        is_warned_of = is_for_it.any() and not left_out[-1]
        seizure_leads_s.append(onset_s - raised_s[is_for_it].min() if is_warned_of else math.nan)

    silenced = np.stack([raised_s + step_s / 2, raised_s + rule.silence_s - step_s / 2], axis=1)
    counts = Counts(
        seizures=left_out.count(""),
        detected=int(np.isfinite(seizure_leads_s).sum()),
        false_alarms=int((~is_postictal & np.isnan(alarm_leads_s)).sum()),
        seconds=float((~in_any_span(moments, [*silenced, *in_time])).sum() * step_s),
        scored_s=len(moments) * step_s,
        in_alarm_s=float(in_any_span(moments, alarms).sum() * step_s),
    )
    return AlarmMatching(counts, seizure_leads_s, left_out, alarms, alarm_leads_s.tolist(), is_postictal)


@dataclass
class PatientClock:
    """Those of a patient's recordings whose distances in time are known. Times are seconds from the first one's start.

    Attributes:
        facts: Of all these recordings, in time order. The seizures of an untested recording matter too.
        scored: The recordings that one fold tested, in time order.
        decision: That fold's decision rule.
    """

    facts: list[RecordingInfo]
    scored: list[ScoredRecording]
    decision: Decision

    @property
    def patient(self) -> str:
        return self.scored[0].facts.patient

    @cached_property
    def seizures(self) -> np.ndarray:
        """Return the sorted seizures. A seizure that runs into the next file is one seizure."""
        seizures: list[Any] = []
        for facts in self.facts:
            labelled = list(as_spans(facts.seizures or []) + facts.offset_s)
            if facts.continues and labelled and seizures:
                seizures[-1][1] = labelled.pop(0)[1]
            seizures += [*labelled, *(as_spans(facts.seizures_nearby) + facts.offset_s)]
        return as_spans(seizures)

    @cached_property
    def moments(self) -> np.ndarray:
        """Return the times of the predictor's decisions: the end of each scored window."""
        return np.concatenate([recording.ends + recording.facts.offset_s for recording in self.scored])

    @cached_property
    def scores(self) -> np.ndarray:
        """Return the score at each of `moments`."""
        return np.concatenate([recording.scores for recording in self.scored])

    def alarms(self, threshold: float | None) -> np.ndarray:
        """Raise the alarms at `threshold`, or at the decision's. As in `ictal detect`, each timeline starts afresh."""
        stored = [part.detections + part.facts.offset_s for part in self.scored if part.detections is not None]
        if stored:
            return np.concatenate(stored)
        decision = self.decision if threshold is None else self.decision.changed(threshold=threshold)
        places = scored_timeline_offsets(self.facts)
        timelines = defaultdict(list)
        for recording in self.scored:
            first, offset_s = places[recording.facts.name]
            to_clock_s = np.full(len(recording.scores), recording.facts.offset_s - offset_s)
            starts, ends = recording.starts + offset_s, recording.ends + offset_s
            timelines[first].append([starts, ends, recording.scores, to_clock_s])
        alarms = [np.zeros((0, 2))]
        for parts in timelines.values():
            starts, ends, scores, to_clock_s = np.hstack(parts)
            if (scores >= decision.threshold).any():
                raised = as_spans(form_events(starts, ends, scores, decision))
                alarms.append(raised + to_clock_s[np.searchsorted(starts, raised[:, :1], side="right") - 1])
        return np.concatenate(alarms)

    def place(self, span: np.ndarray) -> list[Any]:
        """Return the values of `_PLACE_COLUMNS` for a span on this clock."""
        start_s, end_s = span.tolist()
        earlier = [facts for facts in self.facts if facts.offset_s <= start_s] or self.facts[:1]
        return [self.patient, earlier[-1].name, round(start_s - earlier[-1].offset_s, 3), round(end_s - start_s, 3)]


def stored_alarm_counts(counts: Counts) -> dict[str, float]:
    """Return a predictor's counts under the keys of `metrics.json`."""
    return counts.stored() | {"possible_s": counts.seconds, "warning_s": counts.in_alarm_s, "seconds": counts.scored_s}


def alarm_metrics(patients: Iterable[Counts], rule: AlarmRule) -> dict[str, float]:
    """Return the alarm metrics of one patient, or of several together."""
    patients = list(patients)
    total = Counts.total(patients)
    chance = random_predictor_test(patients, rule.occurrence_s)
    return {
        "alarm_sensitivity": total.sensitivity,
        "false_alarms_per_hour": ratio(total.false_alarms, total.seconds) * 3600,
        "time_in_warning": total.time_in_alarm,
        "chance_sensitivity": chance["sensitivity"],
        "p_value": chance["p_value"],
    }


def _mean_intervals(patients: Sequence[Counts], rule: AlarmRule) -> dict[str, Interval]:
    """Return the 95 % interval of each alarm metric's mean over patients, computed as a detector's are."""
    low, high = mean_interval(patients, "false_alarms_per_day")
    by_chance = [random_predictor_test([counts], rule.occurrence_s)["sensitivity"] for counts in patients]
    return {
        "alarm_sensitivity": mean_interval(patients, "sensitivity"),
        "false_alarms_per_hour": (low / 24, high / 24),
        "time_in_warning": mean_interval(patients, "time_in_alarm"),
        "chance_sensitivity": mean_share_interval(by_chance),
    }


class AlarmScorer(SeizureScorer):
    """Scores a predictor's alarms.

    Args:
        folds: Each fold's tested recordings, and its decision rule.
        everyone: All recordings, also the untested ones, whose seizures may lie near tested time.
        rule: The horizon, the occurrence period, and how scores become alarms.
        postictal_s: The seconds after a seizure that are not scored.
    """

    warns_ahead = True

    def __init__(
        self,
        folds: Iterable[tuple[Sequence[ScoredRecording], Decision]],
        everyone: Sequence[RecordingInfo],
        rule: AlarmRule,
        postictal_s: float,
    ) -> None:
        self.rule = rule
        self.postictal_s = postictal_s
        # A comparison sets this, before it reads any count, to the recordings and onsets that all of its runs count.
        self.only_seizures: Collection[tuple[str, float]] | None = None
        facts_by_clock = defaultdict(list)
        for facts in sorted(everyone, key=lambda facts: facts.offset_s):
            facts_by_clock[facts.timeline].append(facts)
        self.clocks = []
        for recordings, decision in folds:
            scored_by_clock = defaultdict(list)
            for recording in sorted(recordings, key=lambda part: (part.facts.timeline, part.facts.offset_s)):
                scored_by_clock[recording.facts.timeline].append(recording)
            for number, scored in scored_by_clock.items():
                self.clocks.append(PatientClock(facts_by_clock[number], scored, decision))
        self.clocks.sort(key=lambda clock: clock.patient)

    def _match(self, threshold: float | None) -> list[tuple[PatientClock, AlarmMatching]]:
        matched = []
        for clock in self.clocks:
            times = clock.alarms(threshold), clock.seizures, clock.moments, clock.decision.step_s
            uncounted = []
            if self.only_seizures is not None:
                onsets = [tuple(clock.place(seizure)[1:3]) for seizure in clock.seizures]
                uncounted = [at for at, onset in enumerate(onsets) if onset not in self.only_seizures]
            matched.append((clock, match_alarms(*times, self.rule, self.postictal_s, uncounted)))
        return matched

    @cached_property
    def matched(self) -> list[tuple[PatientClock, AlarmMatching]]:
        """Return each clock with its alarms at its fold's own threshold."""
        return self._match(None)

    def counts(self, threshold: float | None = None, strict: bool = False) -> dict[str, Counts]:
        matched = self.matched if threshold is None else self._match(threshold)
        return sum_by_patient((clock.patient, matching.counts) for clock, matching in matched)

    @cached_property
    def background_hours(self) -> float:
        """Return the hours in which a false alarm is possible, if no alarm silences any of them."""
        return Counts.total(self.counts(math.inf).values()).seconds / 3600

    def thresholds(self) -> np.ndarray:
        """Return thresholds that are evenly spread in rank and in logit, and one above every score."""
        scores = np.concatenate([clock.scores for clock in self.clocks])
        lowest, highest = logits_of(np.array([scores.min(), scores.max()]))
        by_logit = 1 / (1 + np.exp(-np.linspace(lowest, highest, _THRESHOLDS_BY_LOGIT)))
        least_share = min(1.0, self.rule.windows / len(scores) / 2)  # fewer windows raise no alarm
        by_rank = np.quantile(scores, 1 - np.geomspace(least_share, 1, _THRESHOLDS_BY_RANK))
        return np.unique([*by_logit, *by_rank, min(1.0, scores.max() + SCORE_EDGE)])[::-1]

    @property
    def chance(self) -> dict[str, float]:
        return random_predictor_test(list(self.counts().values()), self.rule.occurrence_s)

    def seizures_table(self) -> pd.DataFrame:
        """Return `seizures.csv`. A seizure that does not count says why, and is neither predicted nor missed."""
        rows = []
        for clock, matching in self.matched:
            for seizure, lead_s, why in zip(clock.seizures, matching.seizure_leads_s, matching.left_out, strict=True):
                rows.append([*clock.place(seizure), None if why else not math.isnan(lead_s), round(lead_s, 3), why])
        table = pd.DataFrame(rows, columns=[*_PLACE_COLUMNS, "found", "lead_s", "left_out"])
        # Personalised folds share a clock, and a seizure counts in only one of them.
        return table.sort_values("left_out", kind="stable").drop_duplicates(["recording", "onset_s"]).sort_index()

    def alarms_table(self) -> pd.DataFrame:
        """Return `alarms.csv`. An alarm in or just after a seizure is neither true nor false."""
        rows = []
        for clock, matching in self.matched:
            alarms = zip(matching.alarms, matching.alarm_leads_s, matching.is_postictal, strict=True)
            for alarm, lead_s, postictal in alarms:
                is_true = None if postictal else not math.isnan(lead_s)
                rows.append([*clock.place(alarm), is_true, round(lead_s, 3), postictal])
        return pd.DataFrame(rows, columns=[*_PLACE_COLUMNS, "is_true", "lead_s", "postictal"])

    def metrics(self) -> dict[str, Any]:
        patients = self.counts()
        leads_s = [lead_s for _, matching in self.matched for lead_s in matching.seizure_leads_s]
        return {
            "per_patient": {name: alarm_metrics([counts], self.rule) for name, counts in patients.items()},
            "pooled": alarm_metrics(patients.values(), self.rule),
            "interval": _mean_intervals(list(patients.values()), self.rule),
            "counts": stored_alarm_counts(Counts.total(patients.values())),
            "warnings": {
                "per_patient": {name: stored_alarm_counts(counts) for name, counts in patients.items()},
                "median_lead_s": pd.Series(leads_s, dtype=float).dropna().median(),
                "horizon_s": self.rule.horizon_s,
                "occurrence_s": self.rule.occurrence_s,
            },
        }
