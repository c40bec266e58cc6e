"""How one fold is trained and its threshold chosen, with nothing from its test side."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ictal.base.terminal import log
from ictal.decisions.choosing import Validation, budget_applies
from ictal.decisions.decision import Decision
from ictal.training.learner import Fitted, Learner
from ictal.windows.splits import Fold, Splitter


@dataclass
class Trained:
    model: Fitted
    rows: np.ndarray  # that its weights come from
    validation: Validation
    decision: Decision
    seconds: float


def validation_folds(splitter: Splitter, fold: Fold) -> list[Fold]:
    """The trainings whose validation scores choose the threshold.

    A few people's hours cannot resolve a small rate, so for a budget all of the training side validates in turn.
    """
    config = splitter.config
    if config.split.validation and budget_applies(config, splitter.name, splitter.windows, fold.refit):
        return splitter.inner_folds(fold) or [fold]
    return [fold]


def train_fold(learner: Learner, fold: Fold, folder: Path) -> Trained:
    config, inner, seconds = learner.config, validation_folds(learner.splitter, fold), []

    def fit(part: Fold, where: Path) -> Fitted:
        started = time.perf_counter()
        model = learner.fit(part, where)
        seconds.append(time.perf_counter() - started)
        return model

    scores = []
    for number, part in enumerate(inner):
        if len(inner) > 1:
            log.info("Inner fold %d of %d, for the threshold", number + 1, len(inner))
        model = fit(part, folder / f"inner-{number}" if number else folder)
        scores.append(model.predict(part.validation))
    rows = np.concatenate([part.validation for part in inner])
    order = np.argsort(rows)
    validation = Validation(config, learner.splitter.name, learner.windows, rows[order], np.concatenate(scores)[order])
    trained_on = inner[-1].train
    if config.split.refit and len(rows):
        model, trained_on = fit(fold.refitted(), folder / "refit"), fold.refit
    return Trained(model, trained_on, validation, validation.choose(), sum(seconds))
