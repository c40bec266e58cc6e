"""Test a detection recipe with one training a fold, where `ictal evaluate` needs four.

python benchmarks/recipe_figures.py RUN... --data DATA... --sleep FOLDER

Each RUN is one seed's evaluation of DATA with `--split.validation 0`, so its networks have no threshold yet. Each
fold's test people are dealt into groups. A group's calibration, recent level and threshold are chosen on the other
groups, by the code that `ictal evaluate` uses. So nothing about a person reaches the network or the threshold that
scores them. FOLDER has sleep in one channel, which every network scores at every group's threshold.
"""

import argparse
import logging
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from detector_figures import ICU, MADE_UP, PAST, REAL_SLEEP, Scored, metrics, score_windows
from made_up import episodes
from measuring import table
from stand_in_past import with_pasts
from torch import nn

import ictal
from ictal.config.schema import Config
from ictal.inference.decision import Decision
from ictal.inference.events import smooth
from ictal.metrics.thresholds import Validation
from ictal.preprocessing.windows import Windows
from ictal.splits.kinds import SPLITS
from ictal.utils.spans import as_spans
from ictal.utils.terminal import format_value

BUDGETS = (24, 8)  # false alarms a day, in everyone's hours together
_GROUPS = 4
_CENTRAL_PAIR = "C3-CZ"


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


def _in_sleep(model: nn.Module, config: Config, folder: str) -> Iterator[Scored]:
    """Its one channel stands as a central pair."""
    one_pair = ictal.load_config(config, {"signal.channels": [_CENTRAL_PAIR]})
    for own in ictal.read(folder):
        recording = ictal.Recording.from_array(own.read([0]), own.sfreqs[0], [_CENTRAL_PAIR])
        yield Scored(REAL_SLEEP, own.name, as_spans([]), 0, *score_windows(model, one_pair, recording))


def score_fold(run: ictal.Run, paths: Sequence[str], sleep: str, index: int) -> Fold:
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
    patients = {own.patient for own in clips if own.seizures}
    for kind, own in episodes([own for own in clips if own.patient not in patients]):
        scores = score_windows(model, run.config, own.recording)
        recordings.append(Scored(MADE_UP + kind, own.patient, own.seizures, own.past_s, *scores))
    recordings += _in_sleep(model, run.config, sleep)
    return Fold(windows, rows, probabilities, recordings)


def _groups(fold: Fold) -> list[list[str]]:
    """The fold's people, with each source spread evenly."""
    is_real = [not own.past_s and own.source != REAL_SLEEP for own in fold.recordings]
    source_of = {own.patient: own.source for own in compress(fold.recordings, is_real)}
    people = sorted(source_of, key=lambda patient: (source_of[patient], patient))
    return [people[first::_GROUPS] for first in range(_GROUPS)]


def decided(fold: Fold, config: Config) -> Iterator[Scored]:
    """The fold's recordings, each measured from a threshold that other people chose."""
    for people in _groups(fold):
        is_other = ~np.isin(fold.windows.patient_of(fold.rows), people)
        validation = Validation(config, SPLITS["pid"], fold.windows, fold.rows[is_other], fold.probabilities[is_other])
        decision = validation.choose()
        for own in fold.recordings:
            if own.patient in people or own.source == REAL_SLEEP:
                scores = smooth(own.windows[:, 0], decision.calibrated(own.margins)[:, 1], decision)
                yield own._replace(margins=scores - decision.threshold)


def measure(run: ictal.Run, folds: Sequence[Fold], budget: float) -> dict[str, float]:
    config = ictal.load_config(run.config, {"decision.false_alarms_per_day": budget})
    return metrics([own for fold in folds for own in decided(fold, config)], Decision.unfitted(config))


def mean_and_range(values: Sequence[float]) -> str:
    mean, least, most = (format_value(float(own)) for own in (np.mean(values), min(values), max(values)))
    return f"{mean} ({least} to {most})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("runs", nargs="+", type=ictal.Run)
    parser.add_argument("--data", nargs="+", required=True)
    parser.add_argument("--sleep", required=True)
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    measured = {budget: [] for budget in BUDGETS}
    for run in given.runs:
        if run.config.split.validation:
            parser.error(f"{run.path}: its scores are already calibrated. Evaluate with --split.validation 0.")
        folds = [score_fold(run, given.data, given.sleep, index) for index in range(run.data.folds)]
        for budget in BUDGETS:
            measured[budget].append(measure(run, folds, budget))
    rows = []
    for name in measured[BUDGETS[0]][0]:
        rows.append([name, *(mean_and_range([own[name] for own in measured[budget]]) for budget in BUDGETS)])
    table(("mean and range of the seeds", *(f"at {budget} a day" for budget in BUDGETS)), rows)
