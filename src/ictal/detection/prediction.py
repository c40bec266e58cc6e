"""A predictor's warnings against the seizures that follow, at any threshold."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ictal.data.facts import RecordingFacts, timeline_offsets
from ictal.data.source import Event
from ictal.data.spans import within
from ictal.detection.counting import ScoredRecording
from ictal.detection.decision import Alarms, Decision
from ictal.detection.events import form_events

# Seizures (true), those warned of (hit), false alarms (false), and seconds: possible_s, warning_s, seconds.
AlarmCounts = dict[str, float]
IN_A_CLUSTER = "in a cluster"
TOO_LITTLE_BEFORE = "too little signal before it"


class Judgement(NamedTuple):
    """Of the alarms on one clock. A lead time is the seconds from an alarm to its seizure's onset, or else NaN."""

    counts: AlarmCounts
    seizure_leads_s: list[float]  # of the first alarm for each seizure, in order of onset
    left_out: list[str]  # why each seizure does not count; empty if it does
    alarm_leads_s: list[float]
    is_alarm_counted: np.ndarray


def judge_alarms(
    raised: Sequence[Event],
    seizures: Sequence[Event],
    moments: np.ndarray,
    step_s: float,
    alarms: Alarms,
    postictal_s: float,
) -> Judgement:
    """`moments` are the times at which the predictor made a decision.

    Seizures and the post-ictal time after them are not scored. A seizure inside another's post-ictal time
    belongs to its cluster; only the first counts, and only if an alarm for it was possible.
    """
    seizures = sorted(seizures)
    not_scored = []
    in_time = []  # for each seizure, when an alarm for it is right
    for onset_s, end_s, _ in seizures:
        not_scored.append((onset_s, end_s + postictal_s))
        in_time.append((onset_s - alarms.horizon_s - alarms.occurrence_s, onset_s - alarms.horizon_s))
    moments = moments[~within(moments, not_scored)]
    times = np.array([alarm.start_s for alarm in raised])
    is_counted = ~within(times, not_scored)

    least_moments = min(alarms.windows * alarms.share, alarms.occurrence_s / step_s / 2)
    left_out = []
    seizure_leads_s = []
    alarm_leads_s = np.full(len(times), np.nan)
    for at, (seizure, span) in enumerate(zip(seizures, in_time, strict=True)):
        is_for_it = is_counted & within(times, [span])
        alarm_leads_s[is_for_it] = np.fmin(alarm_leads_s[is_for_it], seizure.start_s - times[is_for_it])
        if at and seizure.start_s < not_scored[at - 1][1]:
            left_out.append(IN_A_CLUSTER)
        elif within(moments, [span]).sum() < least_moments:
            left_out.append(TOO_LITTLE_BEFORE)
        else:
            left_out.append("")
        is_warned_of = is_for_it.any() and not left_out[-1]
        seizure_leads_s.append(seizure.start_s - times[is_for_it].min() if is_warned_of else math.nan)

    # Time in which a false alarm was possible: not silenced, and not where an alarm would be right.
    silenced = [(at + step_s / 2, at + alarms.silence_s - step_s / 2) for at in times]
    counts = {
        "true": left_out.count(""),
        "hit": int(np.isfinite(seizure_leads_s).sum()),
        "false": int((is_counted & np.isnan(alarm_leads_s)).sum()),
        "possible_s": float((~within(moments, silenced + in_time)).sum() * step_s),
        "warning_s": float(within(moments, [alarm[:2] for alarm in raised]).sum() * step_s),
        "seconds": len(moments) * step_s,
    }
    return Judgement(counts, seizure_leads_s, left_out, alarm_leads_s.tolist(), is_counted)


def total(parts: Iterable[AlarmCounts]) -> AlarmCounts:
    """The sums over clocks or patients."""
    summed: Counter[str] = Counter()
    for counts in parts:
        summed.update(counts)
    return dict(summed)


@dataclass
class Clock:
    """One patient's recordings whose distances in time are known. Its times are seconds from the first one's start."""

    patient: str
    facts: list[RecordingFacts]  # of all its recordings, in order
    scored: list[ScoredRecording]  # of those that were tested, likewise

    @property
    def seizures(self) -> list[Event]:
        """One that runs into the next file is one."""
        seizures: list[Event] = []
        for facts in self.facts:
            own = [Event(start_s + facts.offset_s, end_s + facts.offset_s) for start_s, end_s in facts.seizures or []]
            if facts.continues and own and seizures:
                seizures[-1] = Event(seizures[-1].start_s, own.pop(0).end_s)
            seizures += own
            seizures += [Event(span[0] + facts.offset_s, span[1] + facts.offset_s) for span in facts.seizures_nearby]
        return sorted(seizures)

    @property
    def moments(self) -> np.ndarray:
        """When each window ended."""
        return np.concatenate([own.ends + own.facts.offset_s for own in self.scored])

    def place(self, time_s: float) -> tuple[str, float]:
        """The recording in which this time lies, and its seconds there."""
        earlier = [facts for facts in self.facts if facts.offset_s <= time_s] or self.facts[:1]
        return earlier[-1].name, round(time_s - earlier[-1].offset_s, 3)


class Warned(NamedTuple):
    """What one threshold gives on one clock."""

    clock: Clock
    raised: list[Event]
    judgement: Judgement


class WarningCounter:
    """A predictor's scored `recordings`. `everyone` holds those too whose seizures lie near, but were not tested.

    Alarms form along each timeline, as in `detect`.
    """

    def __init__(
        self,
        recordings: Sequence[ScoredRecording],
        everyone: Sequence[RecordingFacts],
        decision: Decision,
        postictal_s: float,
    ) -> None:
        assert decision.alarms is not None
        self.decision = decision
        self.rules = decision.alarms
        self.postictal_s = postictal_s
        self._timelines = timeline_offsets(everyone)
        facts_by_clock = defaultdict(list)
        for facts in sorted(everyone, key=lambda facts: facts.offset_s):
            facts_by_clock[facts.timeline].append(facts)
        clocks: dict[int, Clock] = {}
        for own in sorted(recordings, key=lambda own: (own.facts.patient, own.facts.timeline, own.facts.offset_s)):
            number = own.facts.timeline
            clocks.setdefault(number, Clock(own.facts.patient, facts_by_clock[number], [])).scored.append(own)
        self.clocks = list(clocks.values())
        self.scores = np.concatenate([np.zeros(0), *(own.scores for own in recordings)])

    def _raised(self, recordings: list[ScoredRecording], decision: Decision) -> list[Event]:
        """The alarms of one timeline, on its clock."""
        scores = np.concatenate([own.scores for own in recordings])
        if not (scores >= decision.threshold).any():
            return []
        counts = [len(own.scores) for own in recordings]
        offsets = np.repeat([self._timelines[own.facts.name][1] for own in recordings], counts)
        to_clock = np.repeat([own.facts.offset_s for own in recordings], counts) - offsets
        starts = np.concatenate([own.starts for own in recordings]) + offsets
        ends = np.concatenate([own.ends for own in recordings]) + offsets
        raised = []
        for alarm in form_events(starts, ends, scores, decision):
            shift_s = to_clock[np.searchsorted(starts, alarm.start_s, side="right") - 1]
            raised.append(Event(alarm.start_s + shift_s, alarm.end_s + shift_s, alarm.label))
        return raised

    def warned(self, threshold: float | None = None) -> list[Warned]:
        """For each clock; by default at the decision's own threshold."""
        decision = self.decision if threshold is None else self.decision.changed(threshold=threshold)
        results = []
        for clock in self.clocks:
            timelines = defaultdict(list)
            for own in clock.scored:
                timelines[self._timelines[own.facts.name][0]].append(own)
            raised = [alarm for recordings in timelines.values() for alarm in self._raised(recordings, decision)]
            arguments = clock.seizures, clock.moments, decision.step_s, self.rules, self.postictal_s
            results.append(Warned(clock, raised, judge_alarms(raised, *arguments)))
        return results

    @property
    def hours(self) -> float:
        """In which a false alarm is possible."""
        return sum(own.judgement.counts["possible_s"] for own in self.warned(math.inf)) / 3600


def by_patient(warned: Iterable[Warned]) -> dict[str, AlarmCounts]:
    parts = defaultdict(list)
    for own in warned:
        parts[own.clock.patient].append(own.judgement.counts)
    return {patient: total(own) for patient, own in parts.items()}


def mean_sensitivity(patients: Iterable[AlarmCounts]) -> float | None:
    """The share of seizures warned of, as a mean over the people who have any."""
    shares = [counts["hit"] / counts["true"] for counts in patients if counts["true"]]
    return float(np.mean(shares)) if shares else None
