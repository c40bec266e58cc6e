"""Cross-validation for any kind of model: a fold's trainings, and its threshold, with nothing from its test set."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import Field

from ictal.config.schema import Config
from ictal.inference.curve import Curve
from ictal.inference.decision import INHERITED, Decision
from ictal.inference.predictions import Predictions
from ictal.metrics.scores import ScoreTable
from ictal.metrics.thresholds import MIN_HOURS_FOR_RATES, Validation, background_hours, usable_target
from ictal.models.card import ModelCard, Provenance
from ictal.preprocessing.cache import Cache
from ictal.preprocessing.preprocessor import expected_amplitudes
from ictal.preprocessing.windows import Windows
from ictal.runs.records import Batching
from ictal.splits.base import Fold, Split
from ictal.utils.terminal import Stopwatch, format_count, format_hours, log

_MAX_PLANNED = 8  # each fold of a whole corpus takes seconds and memory to plan


class Cost(NamedTuple):
    """What training some folds takes. Steps and seconds are None where they cannot be told beforehand."""

    trainings: int
    steps: int | None = None
    seconds: float | None = None

    def __str__(self) -> str:
        text = format_count(self.trainings, "training")
        if self.steps is not None:
            text += f", {self.steps:,} steps"
        if self.seconds is not None:
            hours = max(1.0, self.seconds) / 3600
            text += f"; about {format_hours(hours)} at the pace of a few timed steps, not counting data loading"
        return text


class Planned(NamedTuple):
    """The trainings of each of the `n_folds` that are to run, or of a sample of the folds where they are many."""

    trainings: list[list[Fold]]
    n_folds: int

    @property
    def first(self) -> list[Fold]:
        return self.trainings[0]

    def total(self, count: Callable[[list[Fold]], int]) -> int:
        """Sum over all folds what `count` gives for one fold's trainings, scaling up from the sample."""
        return round(sum(map(count, self.trainings)) * self.n_folds / len(self.trainings))


class FoldConfig(Config):
    """What `evaluate` and `train` give to a module's class: the config, with the seed of one training."""

    training_seed: int = Field(0, exclude=True)


def fold_card(
    config: Config,
    windows: Windows,
    fold: Fold,
    cache: Cache,
    earlier: ModelCard | None,
    channels: Sequence[str],
    feature_columns: Sequence[str],
) -> ModelCard:
    """Return the card, without a threshold, of a model that learns from this fold. `earlier` is its initial model's."""
    provenance = Provenance(simulated=windows.is_simulated, fold=fold.index)
    if windows.task.target_is_seizure:
        provenance.made_up_seizures = bool(config.augment.textbook)
        provenance.made_up_sleep = bool(config.augment.sleep)
    if earlier:
        provenance.inherit(earlier.provenance)
    provenance.add_training(windows, np.union1d(fold.train, fold.validation))
    return ModelCard(
        config=config,
        classes=list(windows.classes),
        channels=list(channels),
        decision=Decision.unfitted(config),
        amplitude_uv=expected_amplitudes(windows, fold.train, cache, earlier.amplitude_uv if earlier else None),
        feature_columns=list(feature_columns),
        provenance=provenance,
        has_own_forward=bool(earlier and earlier.has_own_forward),
    )


class FittedModel(ABC):
    """A trained model of any kind, as `Estimator.fit` returns it."""

    n_parameters: int | None = None
    card: ModelCard  # as `fold_card` gives it

    @abstractmethod
    def predict(self, rows: np.ndarray) -> np.ndarray:
        """Return uncalibrated probabilities `[rows, classes]` for sorted rows, from the cache; NaN where unscored."""

    def test(self, rows: np.ndarray) -> Predictions:
        """Score sorted test rows. A network reads them as `detect` would, and can explain them."""
        return Predictions(self.predict(rows))

    def track(self, table: ScoreTable, n_windows: int) -> None:  # noqa: B027
        """Give the metrics of a test of `n_windows`, scored or not, to the training's loggers, if it has any."""

    @abstractmethod
    def save(self, folder: Path, card: ModelCard, test: np.ndarray, probabilities: np.ndarray) -> None:
        """Write the model, and what the report shows about it. `probabilities` are those of the rows `test`."""


class Estimator(ABC):
    """Trains one kind of model on the folds of a split."""

    def __init__(self, split: Split) -> None:
        self.split = split
        self.config = split.config
        self.windows = split.windows
        self.cache = Cache(self.config.cache)
        self.stopwatch = Stopwatch()
        self.inherited = Provenance()  # whoever had a say in the weights that training starts from
        self.fine_tunes: ModelCard | None = None  # the detector that it starts from, if this is a fine-tuning

    @abstractmethod
    def plan(self, planned: Planned) -> dict[str, str]:
        """Return a few lines for the plan, by topic."""

    def cost(self, planned: Planned) -> Cost:
        """Estimate the work of the planned trainings."""
        return Cost(planned.total(len))

    def batching(self) -> Batching | None:
        """Say how a network's steps are made up, which the config alone does not fix; None for other models."""
        return None

    def contents(self) -> list[str]:
        """Return a hash of each recording, for a new run."""
        return self.cache.contents(self.windows.recordings)

    @abstractmethod
    def prepare(self) -> None:
        """Fill the cache with what training will read."""

    def release(self) -> None:  # noqa: B027
        """Free what is held on a device, once the last fold is done."""

    @abstractmethod
    def fit(self, fold: Fold, folder: Path) -> FittedModel:
        """Learn from the fold's `train` rows. `folder` keeps logs, and whatever is needed to resume."""


def refuse_seen_patients(estimator: Estimator) -> None:
    """Refuse test patients on whom the initial weights were trained, or their threshold was chosen."""
    test_rows = np.concatenate(estimator.split.tests)
    model = estimator.config.model
    where = f"model.init: {model.init}" if model.init else f"model.pretrained: {model.pretrained}"
    estimator.inherited.refuse_as_test(estimator.windows, test_rows, where)


def _new_hours(estimator: Estimator, fold: Fold) -> float:
    """Return the training set's hours of background EEG from subjects whom the initial model was not trained on.

    That model scores the subjects it knows far too low, so a threshold chosen on them would flag everyone else.
    """
    windows = estimator.windows
    known = windows.patients_among(estimator.inherited.trained_people, fold.refit)
    is_new = ~np.isin(windows.patient_of(fold.refit), known)
    return background_hours(estimator.config, windows, fold.refit[is_new])


def inherited_decision(estimator: Estimator, fold: Fold) -> Decision | None:
    """Return the initial model's decision rule, if this is a fine-tuning whose data could only choose a worse one."""
    settings = estimator.config.decision
    if estimator.fine_tunes is None or settings.threshold is not None or settings.criterion != "auto":
        return None
    if _new_hours(estimator, fold) >= MIN_HOURS_FOR_RATES:
        return None
    return estimator.fine_tunes.decision.changed(chosen_by=INHERITED, false_alarms_per_day=None)


def forgetting_warning(estimator: Estimator, fold: Fold) -> str | None:
    """Return a warning if a detector is fine-tuned on too little background EEG."""
    if estimator.fine_tunes is None:
        return None
    hours = background_hours(estimator.config, estimator.windows, fold.refit)
    if hours >= MIN_HOURS_FOR_RATES:
        return None
    text = (
        f"This data has {format_hours(hours)} of seizure-free EEG, and {MIN_HOURS_FOR_RATES:g} h are needed to keep "
        f"a fine-tuned detector's false alarms low. It may raise more false alarms than the initial model"
    )
    if inherited_decision(estimator, fold):
        text += ", whose threshold it keeps"
    return text + ". Add seizure-free recordings to --data, or test it on some with 'ictal evaluate --model'."


@dataclass
class Trained:
    """A fold's model, with its decision rule and the validation scores that chose the rule."""

    model: FittedModel
    rows: np.ndarray  # that its weights come from
    validation: Validation
    decision: Decision
    curve: Curve | None
    seconds: float
    validation_shares_patients: bool


def plan_trainings(estimator: Estimator, fold: Fold) -> list[Fold]:
    """List a fold's trainings in order. Those that validate choose the threshold, and the last one's model is kept.

    A few subjects' hours cannot resolve a low false-alarm rate. So for a target rate, every part of the training set
    validates in turn.
    """
    config = estimator.config
    split = estimator.split
    if inherited_decision(estimator, fold):
        return [fold.refitted() if config.split.refits else fold]
    trainings = [fold]
    if config.split.validation and usable_target(config, type(split), split.windows, split.threshold_rows(fold)):
        trainings = split.inner_folds(fold) or [fold]
    if config.split.refits and any(len(training.validation) for training in trainings):
        trainings.append(fold.refitted())
    return trainings


def plan_folds(estimator: Estimator, only: int | None) -> Planned:
    """Plan the trainings of all folds, or of `only` one."""
    numbers = range(len(estimator.split.tests)) if only is None else [only]
    places = np.unique(np.linspace(0, len(numbers) - 1, _MAX_PLANNED).round().astype(int))
    return Planned([plan_trainings(estimator, estimator.split.fold(numbers[at])) for at in places], len(numbers))


def _folder_of(number: int, training: Fold, folder: Path) -> Path:
    if number == 0:
        return folder
    return folder / (f"inner-{number}" if len(training.validation) else "refit")


def train_fold(estimator: Estimator, fold: Fold, folder: Path) -> Trained:
    """Run the fold's trainings, with their logs under `folder`, and choose its decision rule."""
    trainings = plan_trainings(estimator, fold)
    stopwatch = estimator.stopwatch
    trained_before_s = stopwatch.seconds["training"]
    scores = []
    for number, training in enumerate(trainings):
        if len(trainings) > 2:
            purpose = "for the threshold" if len(training.validation) else "on the whole training set"
            log.info("Training %d of %d, %s", number + 1, len(trainings), purpose)
        with stopwatch("training"):
            model = estimator.fit(training, _folder_of(number, training, folder))
        with stopwatch("validation"):
            scores.append(model.predict(training.validation))

    rows = np.concatenate([training.validation for training in trainings])
    order = np.argsort(rows)
    probabilities = np.concatenate(scores)[order]
    validation = Validation(estimator.config, type(estimator.split), estimator.windows, rows[order], probabilities)
    with stopwatch("thresholds"):
        decision = inherited_decision(estimator, fold) or validation.choose()
        curve = validation.curve(decision)
    seconds = stopwatch.seconds["training"] - trained_before_s
    shares_patients = estimator.split.validates_on_training_patients(trainings)
    return Trained(model, trainings[-1].train, validation, decision, curve, seconds, shares_patients)
