"""What `metrics.json`, `data.json` and `fold.json` hold. docs/evaluation.md defines each metric.

One that cannot be computed is NaN in memory, and null in the file.
"""

from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict

from pydantic import BaseModel

from ictal.data.facts import RecordingFacts
from ictal.detection.decision import Decision
from ictal.evaluation.intervals import Interval
from ictal.signal.folds import Split
from ictal.signal.splits import SPLITS

RUN_FORMAT = 2
MetricValues = dict[str, float]


class DataRecord(BaseModel):
    """The recordings of a run, and how they were split."""

    format_version: int = RUN_FORMAT
    digest: str  # changes when any recording or label does
    split: str
    folds: int
    classes: list[str]
    patients_known: bool
    doubt_about_patients: str = ""
    simulated: bool
    skipped: list[str]
    recordings: list[RecordingFacts]
    problems: list[str] = []
    model: str | None = None  # the stored model that was tested, if nothing was trained
    namesakes: list[str] = []  # of people whom that model has seen; the user said that these are others
    code: dict[str, str] = {}  # a hash of the source of each of the user's own parts, by its name
    each_alone: bool = False
    can_be_continued: bool = True  # or else its missing folds stay missing
    # Where a stored model was tested: its hash, and by recording a hash of its path, and a stamp of its content.
    model_digest: str | None = None
    files: dict[str, tuple[str, str]] = {}

    @property
    def split_kind(self) -> type[Split]:
        """Return the class of the run's split, whose attributes say what its results mean."""
        return SPLITS[self.split]


class FoldRecord(BaseModel):
    """Who trained and tested one fold, and its threshold."""

    fold: int
    train_windows: dict[str, int] = {}
    imbalance_ratio: float | None = None
    train_patients: list[str] = []
    validation_patients: list[str] = []
    test_patients: list[str]
    validation_shares_patients: bool = False  # with training, as they were too few or unknown
    decision: Decision
    parameters: int | None = None
    training_s: float = 0.0
    validation: dict[str, float | None] = {}  # metrics of the windows that chose the decision


class GroupMetrics(TypedDict):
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
    rings: int  # the alarms that a live stream would ring, none joined or split
    false_rings: int  # those of them that overlap no seizure
    budget_alarms: int  # SzCORE's false alarms, or in a recording its ordinary alarms if they are more


class EventMetrics(GroupMetrics):
    """Of everyone, and again of each part."""

    missed_in_unscored_time: int
    labelled_seizures: int  # none joined or split
    overlapped: int  # those of them that an alarm overlaps, without tolerance
    live_delay_s: float  # the median, from an onset until a live stream rings
    ordinary_alarms: int  # in ordinary EEG, also those that run on into a seizure
    roc_auc_per_source: dict[str, float]  # the mean over its people
    patients: GroupMetrics  # those who have a seizure
    others: GroupMetrics
    per_source: dict[str, GroupMetrics]
    per_patient: dict[str, MetricValues]
    by_duration: dict[str, MetricValues]
    by_type: dict[str, MetricValues]


class Chance(TypedDict):
    """SzCORE's means for the same alarms at random times, and the share of such draws that reach the real F1."""

    sensitivity: float
    f1: float
    p_value: float


class Requirement(TypedDict):
    """One of `--require`, answered."""

    name: str
    target: float
    value: float
    interval: Interval
    answer: str  # "met", "not met" or "undecided"
    reason: str


class WarningMetrics(TypedDict):
    """Of a prediction."""

    per_patient: dict[str, MetricValues]  # as `counts`
    median_lead_s: float  # from the first alarm to the onset, of the seizures that were warned of


class Summary(TypedDict):
    """All that is computed from a run's predictions."""

    pooled: MetricValues  # over all test windows or events
    mean: MetricValues  # over patients
    interval: dict[str, Interval]  # 95 %, of `mean`
    per_patient: dict[str, MetricValues]
    background_hours: float
    confusion: NotRequired[Any]  # [true class, predicted class] windows
    per_person: NotRequired[MetricValues]  # where a person or a clip has one label
    counts: NotRequired[Mapping[str, Any]]  # of seizures and alarms
    warnings: NotRequired[WarningMetrics]  # a prediction's
    szcore: NotRequired[MetricValues]  # a detection's, as the official evaluator gives them
    events: NotRequired[EventMetrics]  # a detection's
    chance: NotRequired[Chance]  # a detection's


class Metrics(Summary):
    """The metrics, and what is needed to read them."""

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
    requirements: NotRequired[list[Requirement]]
    initial: NotRequired[dict[str, Any]]  # of a fine-tuning: the `mean`, `events` and `chance` of the initial model
    skipped: list[str]
    parameters: int | None
    training_s: float
    validation: MetricValues  # the mean over folds; empty without a validation side
    folds: list[dict[str, Any]]  # each as in `fold.json`, with its `test` metrics
