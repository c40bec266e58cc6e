"""Test a detection recipe with one training a fold, where `ictal evaluate` needs four.

python benchmarks/recipe_figures.py RUN DATA...

RUN is an evaluation of DATA with `--split.validation 0`, so its networks have no threshold yet. Each fold's test
people are dealt into groups. A group's calibration, recent level and threshold are chosen on the other groups, by the
code that `ictal evaluate` uses. So nothing about a person reaches the network or the threshold that scores them.
"""

import logging
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from detector_figures import HEADER, ICU, PAST, Scored, figures, score_windows
from measuring import table
from stand_in_past import with_pasts

import ictal
from ictal.config.schema import Config
from ictal.decisions.decision import Decision
from ictal.decisions.events import smooth
from ictal.decisions.threshold import Validation
from ictal.recordings.spans import as_spans
from ictal.windows.labelled import Windows

BUDGETS = (24, 8)  # false alarms a day, in everyone's hours together
_GROUPS = 4


class Fold(NamedTuple):
    """A network's uncalibrated probabilities for people that it has not seen."""

    windows: Windows
    rows: np.ndarray  # of the window table
    probabilities: np.ndarray  # [rows, 2]; NaN where unscored
    recordings: list[Scored]  # cold and with a past, with probabilities `[n, 2]` in place of margins


def _stored_probabilities(run: ictal.Run, windows: Windows, rows: np.ndarray) -> np.ndarray:
    joined = windows.describe(rows).merge(run.predictions, on=["recording", "start_s"], how="left")
    seizure = joined["raw_score"].to_numpy()
    return np.stack([1 - seizure, seizure], axis=1)


def score_fold(run: ictal.Run, paths: Sequence[str], index: int) -> Fold:
    """The cold scores are the run's own. Those behind a stand-in past are computed here."""
    data = ictal.DataModule(run.config, list(paths), fold=index)
    windows = data.windows
    rows = data.fold.test
    probabilities = _stored_probabilities(run, windows, rows)
    spans = windows.table[["start_s", "end_s"]].to_numpy()

    recordings = []
    clips = []
    for number, own in windows.by_recording(rows[~np.isnan(probabilities[:, 0])]):
        facts = windows.facts[number]
        source = ICU if ICU in facts.source else facts.source
        own_probabilities = probabilities[np.searchsorted(rows, own)]
        recordings.append(Scored(source, facts.patient, as_spans(facts.seizures), 0, spans[own], own_probabilities))
        if source != ICU:
            clips.append(windows.recordings[number])

    model = run.load_model(index)
    for past in with_pasts(clips):
        scores = score_windows(model, run.config, past.recording)
        recordings.append(Scored(PAST, past.patient, past.seizures, past.past_s, *scores))
    return Fold(windows, rows, probabilities, recordings)


def _groups(fold: Fold) -> list[list[str]]:
    """The fold's people, with each source spread evenly."""
    source_of = {own.patient: own.source for own in fold.recordings if own.source != PAST}
    people = sorted(source_of, key=lambda patient: (source_of[patient], patient))
    return [people[first::_GROUPS] for first in range(_GROUPS)]


def decided(fold: Fold, config: Config) -> Iterator[Scored]:
    """The fold's recordings, each measured from a threshold that other people chose."""
    for people in _groups(fold):
        is_other = ~np.isin(fold.windows.patient_of(fold.rows), people)
        validation = Validation(config, "pid", fold.windows, fold.rows[is_other], fold.probabilities[is_other])
        decision = validation.choose()
        for own in fold.recordings:
            if own.patient in people:
                scores = smooth(own.windows[:, 0], decision.calibrated(own.margins)[:, 1], decision)
                yield own._replace(margins=scores - decision.threshold)


def rows(config: Config, folds: Sequence[Fold]) -> Iterator[list[str]]:
    """At each budget; with the recipe's recent level and without it, which needs no other training."""
    for budget in BUDGETS:
        for level in sorted({config.decision.recent_level, 0}, reverse=True):
            changed = ictal.load_config(
                config, {"decision.false_alarms_per_day": budget, "decision.recent_level": level}
            )
            recordings: list[Scored] = []
            for fold in folds:
                recordings += decided(fold, changed)
            yield [str(budget), f"{level:g}", *figures(recordings, Decision.unfitted(config))]


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    logging.disable(logging.WARNING)
    run = ictal.Run(sys.argv[1])
    if run.config.split.validation:
        sys.exit(f"{run.path}: its scores are already calibrated. Evaluate with --split.validation 0.")
    folds = [score_fold(run, sys.argv[2:], index) for index in range(run.data.folds)]
    table(("budget", "recent level", *HEADER), rows(run.config, folds))
