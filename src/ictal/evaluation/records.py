"""What a run stores about its data and its folds: `data.json` and `fold.json`."""

from pydantic import BaseModel

from ictal.decisions.decision import Decision
from ictal.recordings.facts import RecordingFacts

RUN_FORMAT = 1


class DataRecord(BaseModel):
    """The recordings of a run, and how they were split."""

    format_version: int = RUN_FORMAT
    digest: str  # changes when any recording or label does
    split: str
    folds: int
    classes: list[str]
    patients_known: bool
    simulated: bool
    skipped: list[str]
    recordings: list[RecordingFacts]
    problems: list[str] = []
    model: str | None = None  # the stored model that was tested, if nothing was trained
    namesakes: list[str] = []  # of people whom that model has seen; the user said that these are others
    code: dict[str, str] = {}  # a hash of the source of each of the user's own parts, by its name
    each_alone: bool | None = None  # None in runs from before a file could continue another
    # Where a stored model was tested: its hash, and by recording a hash of its path, and a stamp of its content.
    model_digest: str | None = None
    files: dict[str, tuple[str, str]] = {}


class FoldRecord(BaseModel):
    """Who trained and tested one fold, and its threshold."""

    fold: int
    train_windows: dict[str, int] = {}
    imbalance_ratio: float | None = None
    train_patients: list[str] = []
    validation_patients: list[str] = []
    test_patients: list[str]
    decision: Decision
    parameters: int | None = None
    training_s: float = 0.0
    validation: dict[str, float | None] = {}  # figures of the windows that chose the decision
