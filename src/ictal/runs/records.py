"""What a run stores about its data (`data.json`) and about each finished fold (`fold.json`)."""

from typing import Any

from pydantic import BaseModel, Field

from ictal.data.info import RecordingInfo
from ictal.inference.decision import Decision
from ictal.splits.base import Split
from ictal.splits.kinds import SPLITS

RUN_FORMAT = 2


class Batching(BaseModel):
    """How many processes began a run of networks, and the windows that they share in a step of its first fold."""

    processes: int
    windows: int


class DataRecord(BaseModel):
    """The recordings of a run, and how they were split."""

    format_version: int = RUN_FORMAT
    digest: str  # changes when any recording or label does
    split: str
    folds: int
    classes: list[str]
    patients_known: bool
    doubt_about_patients: str = ""
    model_has_unknown_patients: bool = False  # of the stored model that is tested, or that training starts from
    simulated: bool
    skipped: list[str]
    recordings: list[RecordingInfo]
    problems: list[str] = []
    model: str | None = None  # the stored model that was tested, if nothing was trained
    namesakes: list[str] = []  # subjects named like some that this model has seen; the user said that they are others
    code: dict[str, str] = {}  # a hash of the source of each custom component, by its name
    inputs: dict[str, str] = {}  # a hash of each input that `digest` lacks, such as initial weights, by its name
    each_alone: bool = False  # whether every file was scored without the EEG that precedes it
    avoids_overlap: bool = False  # whether a pooled split left out windows that overlap; up to 0.2.0 it dealt all
    batching: Batching | None = None  # where networks are trained; not stored up to 0.2.0
    can_be_continued: bool = True  # or else its missing folds stay missing
    # Where a stored model was tested: its hash; and by recording, a hash of the path and a stamp of the content.
    model_digest: str | None = None
    files: dict[str, tuple[str, str]] = {}
    summary: dict[str, Any] = Field(default={}, exclude=True)  # of the data, which goes into `config.yaml`

    @property
    def split_kind(self) -> type[Split]:
        """Return the class of the run's split, whose attributes say what its results mean."""
        return SPLITS[self.split]


class FoldRecord(BaseModel):
    """The patients who trained, validated and tested one fold, and the fold's decision rule."""

    fold: int
    train_windows: dict[str, int] = {}
    imbalance_ratio: float | None = None
    train_patients: list[str] = []
    validation_patients: list[str] = []
    test_patients: list[str]
    validation_shares_patients: bool = False  # with training, because the patients were too few or unknown
    decision: Decision
    parameters: int | None = None
    training_s: float = 0.0
    validation: dict[str, float | None] = {}  # metrics of the windows that chose the decision
