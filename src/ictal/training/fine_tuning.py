"""Keeping a detector quiet when it is fine-tuned on too little ordinary EEG to learn that again."""

import numpy as np

from ictal.base.terminal import format_hours
from ictal.decisions.choosing import INHERITED, MIN_HOURS_FOR_RATES, ordinary_hours
from ictal.decisions.decision import Decision
from ictal.training.learner import Learner
from ictal.windows.splits import Fold


def _new_hours(learner: Learner, fold: Fold) -> float:
    """The training side's ordinary EEG, of people whom the initial model was not trained on.

    It scores those that it knows far too low, so a threshold that is chosen on them would flag everyone else.
    """
    windows = learner.windows
    known = windows.patients_among(learner.inherited.trained_people, fold.refit)
    is_new = ~np.isin(windows.patient_of(fold.refit), known)
    return ordinary_hours(learner.config, windows, fold.refit[is_new])


def inherited_decision(learner: Learner, fold: Fold) -> Decision | None:
    """In a fine-tuning the initial model's, if the new data could only choose a worse one."""
    settings = learner.config.decision
    if learner.fine_tunes is None or settings.threshold is not None or settings.criterion != "auto":
        return None
    if _new_hours(learner, fold) >= MIN_HOURS_FOR_RATES:
        return None
    return learner.fine_tunes.decision.changed(chosen_by=INHERITED, false_alarms_per_day=None)


def forgetting_warning(learner: Learner, fold: Fold) -> str | None:
    """Where a detector is fine-tuned on too little ordinary EEG."""
    if learner.fine_tunes is None:
        return None
    hours = ordinary_hours(learner.config, learner.windows, fold.refit)
    if hours >= MIN_HOURS_FOR_RATES:
        return None
    text = (
        f"This data has {format_hours(hours)} of ordinary, seizure-free EEG, and {MIN_HOURS_FOR_RATES:g} h are needed "
        "to keep a fine-tuned detector quiet. It may raise more false alarms than the initial model"
    )
    if inherited_decision(learner, fold):
        text += ", whose threshold it keeps"
    return text + ". Add seizure-free recordings to --data, or test it on some with 'ictal evaluate --model'."
