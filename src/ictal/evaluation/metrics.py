"""What `metrics.json` holds, as typed records. docs/evaluation.md defines each figure.

A figure that cannot be computed is NaN in memory, and null in the file.
"""

from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict

from ictal.evaluation.intervals import Interval

Figures = dict[str, float]


class GroupFigures(TypedDict):
    """Of a group of people, with their seizures and their hours put together."""

    people: int
    people_with_seizures: int
    seizures: int
    found: int
    share_found: float
    share_found_interval: Interval
    hours: float
    unscored_hours: float
    false_alarms: int
    false_alarms_per_day: float
    false_alarms_interval: Interval
    postictal_false_alarms: int
    maybe_postictal_false_alarms: int
    time_in_alarm: float
    seizure_free_time_in_alarm: float


class EventFigures(GroupFigures):
    """Of everyone, and again of each part."""

    missed_in_unscored_time: int
    patients: GroupFigures  # those who have a seizure
    others: GroupFigures
    per_source: dict[str, GroupFigures]
    per_patient: dict[str, Figures]
    by_duration: dict[str, Figures]
    by_type: dict[str, Figures]


class WarningFigures(TypedDict):
    """Of a prediction."""

    per_patient: dict[str, Figures]  # as `counts`
    median_lead_s: float  # from the first alarm to the onset, of the seizures that were warned of


class Summary(TypedDict):
    """All that is computed from a run's predictions."""

    pooled: Figures  # over all test windows or events
    mean: Figures  # over patients
    interval: dict[str, Interval]  # 95 %, of `mean`
    per_patient: dict[str, Figures]
    background_hours: float
    confusion: NotRequired[Any]  # [true class, predicted class] windows
    per_person: NotRequired[Figures]  # where a person or a clip has one label
    counts: NotRequired[Mapping[str, Any]]  # of seizures and alarms
    warnings: NotRequired[WarningFigures]  # a prediction's
    szcore: NotRequired[Figures]  # a detection's, as the official evaluator gives them
    events: NotRequired[EventFigures]  # a detection's
    detections: NotRequired[dict[str, Any]]  # a detection's, in ordinary EEG


class Metrics(Summary):
    """The figures, and what is needed to read them."""

    format_version: int
    task: str
    classes: list[str]
    split: str
    split_description: str
    optimistic: bool
    simulated: bool
    each_alone: bool  # whether every file was scored without the past of the one before
    timelines: int
    missing_folds: list[int]
    unscored_hours: dict[str, float]  # by cause
    rate_caveat: str | None
    limits: list[str]
    skipped: list[str]
    parameters: int | None
    training_s: float
    validation: Figures  # the mean over folds; empty without a validation side
    folds: list[dict[str, Any]]  # each as in `fold.json`, with its `test` figures
