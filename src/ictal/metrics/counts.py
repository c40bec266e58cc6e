"""What the scoring of detectors and of predictors shares: its input, its counts and its interface."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ictal.data.info import Postictal, RecordingInfo, Span
from ictal.inference.curve import Curve
from ictal.utils.spans import as_spans, in_any_span

SECONDS_PER_DAY = 86400


def ratio(part: float, whole: float) -> float:
    """Return `part / whole`, or NaN if `whole` is zero."""
    return part / whole if whole else math.nan


def share_of_time(part_s: float, whole_s: float) -> float:
    """Return `part_s / whole_s`, but at most 1: the whole is counted in windows or whole seconds, so it can be less."""
    return float(np.minimum(1.0, ratio(part_s, whole_s)))


def mean_of_known(values: Iterable[float]) -> float:
    """Return the mean of the values that are not NaN, or NaN if there are none."""
    known = [value for value in values if not math.isnan(value)]
    return float(np.mean(known)) if known else math.nan


class Counts(NamedTuple):
    """Seizures, alarms and seconds of one recording, or summed over several. A metric that is undefined is NaN.

    Attributes:
        seizures: The labelled seizures that count.
        detected: Those of them that a detector detected, or that a predictor warned of.
        false_alarms: The alarms that belong to no seizure, in fully reviewed recordings. Only those recordings count
            in this field and the next three, because a reviewer who reads part of a recording looks mostly at alarms.
        seconds: The time in which a false alarm was possible, which the false-alarm rate divides by. For a detector
            that is all scored time. For a predictor it leaves out the silence after each alarm, and the time in which
            an alarm would be right.
        scored_s: All scored time.
        in_alarm_s: The part of `scored_s` that lies in a detected event, or in a warning.
        rejected_alarms: The false alarms in the reviewed time of partly reviewed recordings. They lower precision and
            F1, just as the detected seizures of those recordings raise them, but count in no rate.
    """

    seizures: int = 0
    detected: int = 0
    false_alarms: int = 0
    seconds: float = 0.0
    scored_s: float = 0.0
    in_alarm_s: float = 0.0
    rejected_alarms: int = 0

    @classmethod
    def total(cls, parts: Iterable["Counts"]) -> "Counts":
        """Return the sum of `parts`, field by field."""
        return cls._make(map(sum, zip(cls(), *parts, strict=True)))

    @property
    def missed(self) -> int:
        return self.seizures - self.detected

    @property
    def sensitivity(self) -> float:
        return ratio(self.detected, self.seizures)

    @property
    def precision(self) -> float:
        return ratio(self.detected, self.detected + self.false_alarms + self.rejected_alarms)

    @property
    def f1(self) -> float:
        return ratio(2 * self.detected, self.detected + self.false_alarms + self.rejected_alarms + self.seizures)

    @property
    def false_alarms_per_day(self) -> float:
        return ratio(self.false_alarms * SECONDS_PER_DAY, self.seconds)

    @property
    def time_in_alarm(self) -> float:
        return share_of_time(self.in_alarm_s, self.scored_s)

    def stored(self) -> dict[str, float]:
        """Return the three numbers of events under the keys that they have in `counts` of `metrics.json`."""
        return {"true": self.seizures, "hit": self.detected, "false": self.false_alarms}


def sum_by_patient(parts: Iterable[tuple[str, Counts]]) -> dict[str, Counts]:
    """Sum pairs of a patient's name and some of that patient's counts. The patients keep their order."""
    by_patient = defaultdict(list)
    for patient, counts in parts:
        by_patient[patient].append(counts)
    return {patient: Counts.total(counts) for patient, counts in by_patient.items()}


def known_values(patients: Iterable[Counts], metric: str) -> np.ndarray:
    """Return one property of `Counts`, such as `"f1"`, for each of the patients for whom it is defined."""
    values = np.array([getattr(counts, metric) for counts in patients])
    return values[~np.isnan(values)]


def mean_over_patients(patients: Iterable[Counts], metric: str) -> float:
    """Return the mean of one property of `Counts` over the patients for whom it is defined."""
    return mean_of_known(known_values(patients, metric))


@dataclass(frozen=True)
class ScoredRecording:
    """The part of a scores table that one fold has of one recording. All times are seconds from the recording's start.

    Attributes:
        facts: The recording's name, patient and labelled seizures.
        span: The time that was tested: all of the recording, or the stretch that a personalised fold took.
        postictal: The spans that follow a seizure, also one in an earlier file.
        starts: Of the scored windows, in time order, `[n_windows]`.
        ends: Of the same windows.
        scores: Their smoothed scores.
        unscored: The parts of `span` that have no score, `[n, 2]`.
        detections: Events or alarms, `[n, 2]`, where a file gave those in place of scores.
    """

    facts: RecordingInfo
    span: Span
    postictal: Postictal
    starts: np.ndarray
    ends: np.ndarray
    scores: np.ndarray
    unscored: np.ndarray
    detections: np.ndarray | None = None

    @property
    def seizures(self) -> np.ndarray:
        """Return the labelled seizures, cut to the tested span, `[n, 2]`."""
        inside = as_spans(self.facts.seizures or []).clip(*self.span)
        return inside[inside[:, 1] > inside[:, 0]]

    @property
    def length_s(self) -> int:
        """Return the span's length in whole seconds, as SzCORE's evaluator reads it from an `events.tsv`."""
        first_s, last_s = self.span
        return max(1, math.floor(round(last_s, 2)) - math.floor(first_s))

    @property
    def unscored_s(self) -> float:
        return min(float(np.diff(self.unscored).sum()), self.length_s)

    def seizure_free_s(self, step_s: float) -> tuple[float, float]:
        """Return the scored seconds outside seizures: those of background, and those that may be post-ictal.

        A partly reviewed recording has none, as these seconds are what rates divide by.
        """
        if self.facts.unreviewed:
            return 0.0, 0.0
        if not len(self.starts) and self.unscored_s < self.length_s - 1:  # scored, but by no window of its own
            return max(0.0, float(self.length_s - self.unscored_s - np.diff(self.seizures).sum())), 0.0
        longest = np.minimum(np.maximum(self.ends - self.starts, step_s), self.span[1] - self.starts)
        seconds = np.minimum(np.diff(self.starts, append=np.inf), longest)
        middles = self.starts + seconds / 2
        is_free = ~in_any_span(middles, self.seizures)
        is_postictal = in_any_span(middles, self.postictal.possible)
        return float(seconds[is_free & ~is_postictal].sum()), float(seconds[is_free & is_postictal].sum())


class SeizureScorer(ABC):
    """Holds a model's alarms against the labelled seizures, at any threshold.

    `EventScorer` does so for a detector, and `AlarmScorer` for a predictor. `ScoreTable.scorer` picks one.
    """

    warns_ahead = False

    @abstractmethod
    def counts(self, threshold: float | None = None, strict: bool = False) -> dict[str, Counts]:
        """Return each patient's counts at `threshold`; by default, at each fold's own.

        With `strict`, the false alarms are those that a target rate is held to (see `EventCounter.counts`).
        """

    @property
    @abstractmethod
    def background_hours(self) -> float:
        """Return the seizure-free hours from which a false-alarm rate can be estimated."""

    @abstractmethod
    def thresholds(self) -> np.ndarray:
        """Return the thresholds that are worth trying, from the highest to the lowest."""

    @property
    @abstractmethod
    def chance(self) -> dict[str, float]:
        """Return the `sensitivity` and `f1` of alarms at random times, and the `p_value` of the real alarms."""

    @abstractmethod
    def metrics(self) -> dict[str, Any]:
        """Return the sections of `metrics.json` that follow from seizures and alarms, under their stored keys."""

    @abstractmethod
    def seizures_table(self) -> pd.DataFrame:
        """Return the content of `seizures.csv`: a row for each labelled seizure."""

    @abstractmethod
    def alarms_table(self) -> pd.DataFrame:
        """Return the content of `alarms.csv`: a row for each alarm."""

    def curve(self, also: Sequence[float] = ()) -> Curve:
        """Measure false alarms and sensitivity at each of `thresholds`, and at the thresholds in `also`.

        At a low threshold, alarms become fewer only by running together, so the curve holds the highest rate so far.
        """
        thresholds = np.union1d(self.thresholds(), also)[::-1].tolist()
        totals = []
        sensitivities = []
        for threshold in thresholds:
            patients = self.counts(threshold, strict=True).values()
            totals.append(Counts.total(patients))
            sensitivities.append(mean_over_patients(patients, "sensitivity") if totals[-1].seizures else None)
        without_alarms = Counts.total(self.counts(math.inf).values())
        rates = np.fmax.accumulate([0.0, *(total.false_alarms_per_day for total in totals)])[1:]
        times_in_alarm = np.maximum.accumulate([total.time_in_alarm for total in totals])
        return Curve(
            hours=without_alarms.seconds / 3600,
            seizures=without_alarms.seizures,
            thresholds=thresholds,
            false_alarms_per_day=rates.tolist(),
            sensitivity=sensitivities,
            time_in_warning=times_in_alarm.tolist() if self.warns_ahead else [],
        )
