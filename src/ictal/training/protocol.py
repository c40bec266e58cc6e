"""How one fold is trained and its threshold chosen, with nothing from its test side."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ictal.base.terminal import log
from ictal.decisions.choosing import Validation, usable_budget
from ictal.decisions.decision import Decision
from ictal.training.fine_tuning import inherited_decision
from ictal.training.learner import Fitted, Learner, Planned
from ictal.windows.splits import Fold

_MOST_PLANNED = 8  # each fold of a whole corpus takes seconds and memory to plan


@dataclass
class Trained:
    """A fold's model, with what its decision was chosen on."""

    model: Fitted
    rows: np.ndarray  # that its weights come from
    validation: Validation
    decision: Decision
    seconds: float


def plan_trainings(learner: Learner, fold: Fold) -> list[Fold]:
    """In order. Those with a validation side choose the threshold, and the last one's model is kept.

    A few people's hours cannot resolve a small rate, so for a budget all of the training side validates in turn.
    """
    config = learner.config
    splitter = learner.splitter
    if inherited_decision(learner, fold):
        return [fold.refitted() if config.split.refit else fold]
    trainings = [fold]
    if config.split.validation and usable_budget(config, splitter.name, splitter.windows, splitter.judged(fold)):
        trainings = splitter.inner_folds(fold) or [fold]
    if config.split.refit and any(len(training.validation) for training in trainings):
        trainings.append(fold.refitted())
    return trainings


def plan_folds(learner: Learner, only: int | None) -> Planned:
    """For all folds, or `only` one."""
    numbers = range(len(learner.splitter.tests)) if only is None else [only]
    places = np.unique(np.linspace(0, len(numbers) - 1, _MOST_PLANNED).round().astype(int))
    return Planned([plan_trainings(learner, learner.splitter.fold(numbers[at])) for at in places], len(numbers))


def _folder_of(number: int, training: Fold, folder: Path) -> Path:
    if number == 0:
        return folder
    return folder / (f"inner-{number}" if len(training.validation) else "refit")


def train_fold(learner: Learner, fold: Fold, folder: Path) -> Trained:
    """Run the fold's trainings, with their logs under `folder`."""
    trainings = plan_trainings(learner, fold)
    seconds = 0.0
    scores = []
    for number, training in enumerate(trainings):
        if len(trainings) > 2:
            purpose = "for the threshold" if len(training.validation) else "on all of the training side"
            log.info("Training %d of %d, %s", number + 1, len(trainings), purpose)
        started = time.perf_counter()
        model = learner.fit(training, _folder_of(number, training, folder))
        seconds += time.perf_counter() - started
        scores.append(model.predict(training.validation))

    rows = np.concatenate([training.validation for training in trainings])
    order = np.argsort(rows)
    probabilities = np.concatenate(scores)[order]
    validation = Validation(learner.config, learner.splitter.name, learner.windows, rows[order], probabilities)
    decision = inherited_decision(learner, fold) or validation.choose()
    return Trained(model, trainings[-1].train, validation, decision, seconds)
