"""Running the folds of a split into a run folder, alone or as one of several processes."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ictal.core.distributed import all_or_none, find_launch, is_main_process, wait_for_all
from ictal.core.errors import IctalError
from ictal.core.files import digest, plain
from ictal.core.locks import locked
from ictal.core.terminal import log
from ictal.detection.card import ModelCard
from ictal.detection.curve import Budget
from ictal.detection.predictions import Predictions
from ictal.detection.threshold import ordinary_hours
from ictal.evaluation.run import Run
from ictal.evaluation.run_folder import LOCK_FILE, fold_folder, is_finished
from ictal.evaluation.run_results import forms_events
from ictal.evaluation.run_tables import finish_fold, tabulate_predictions
from ictal.evaluation.starting import (
    describe_data,
    holds_run,
    open_started_run,
    refuse_foreign_out,
    settings_that_matter,
    start_run,
)
from ictal.evaluation.stored_types import FoldRecord
from ictal.evaluation.summary import EQUAL_RATE, fold_metrics
from ictal.metrics.registry import AT_EQUAL_RATE
from ictal.signal.folds import Fold
from ictal.signal.labelled import Windows
from ictal.training.cross_validation import Estimator, Trained, refuse_seen_patients, train_fold
from ictal.workflows.plan import announce, make_plan


def _open_run(estimator: Estimator, out: Path, only: int | None, overwrite: bool, is_planned: bool) -> Run:
    """Everything that can be refused is refused here, in every process, before any training."""
    if overwrite and find_launch():
        raise IctalError(f"{out}: --overwrite is not safe under torchrun or srun. Delete the folder first.")
    job = digest(settings_that_matter(estimator.config), str(out), only)
    with all_or_none(job):
        if is_main_process():
            refuse_foreign_out(out)
        plan = {} if is_planned else make_plan(estimator, only)
    if plan:
        announce(plan)

    windows = estimator.windows
    split = estimator.split
    with all_or_none(job):
        # A run that is there may yet be refused, so no time is spent on preparing before that is known.
        contents = estimator.cache.contents(windows.recordings) if holds_run(out) else estimator.contents()
        data = describe_data(estimator.config, windows, contents, split.name, len(split.tests))
        if is_main_process():
            start_run(out, estimator.config, data, overwrite)
    wait_for_all()
    return open_started_run(out)


def run_folds(estimator: Estimator, out: Path, only: int | None, overwrite: bool, is_planned: bool = False) -> Run:
    """Train and test each fold that is not finished, or `only` that one.

    It states its plan first, unless it `is_planned` as a part of something larger.
    """
    refuse_seen_patients(estimator)
    stopwatch = estimator.stopwatch
    with stopwatch("preparing"):
        run = _open_run(estimator, out, only, overwrite, is_planned)
    indices = range(run.data.folds) if only is None else [only]
    to_do = [index for index in indices if not is_finished(run, index)]
    if to_do:
        with stopwatch("preparing"):
            estimator.prepare()
    try:
        for index in to_do:
            if run.data.folds > 1:
                log.info("Fold %d (%d of %d)", index, index + 1, run.data.folds)
            _run_fold(run, estimator, estimator.split.fold(index))
    finally:
        estimator.release()
    if to_do:
        log.info("That took %s", stopwatch)
    run.given = {key: name for key, name in estimator.config.plugins() if key != "train.callbacks"}
    wait_for_all()
    return run


def _run_fold(run: Run, estimator: Estimator, fold: Fold) -> None:
    """Train, test and store one fold, under its lock."""
    folder = fold_folder(run, fold.index)
    with ExitStack() as held:
        with all_or_none(f"fold {fold.index}"):
            if is_main_process():  # another job may have the same fold
                folder.mkdir(parents=True, exist_ok=True)
                held.enter_context(locked(folder / LOCK_FILE, f"training fold {fold.index}"))
        has_no_share = not is_main_process() and not estimator.config.uses_network
        if is_finished(run, fold.index) or has_no_share:
            return
        trained = train_fold(estimator, fold, folder)
        # Only now are the test rows scored. `train` has none, and reports on its validation rows instead.
        if len(fold.test):
            names_channels = estimator.windows.task.target_is_seizure and forms_events(run.config, run.data)
            with estimator.stopwatch("test"):
                rows, tested = fold.test, trained.model.test(fold.test, trained.decision if names_channels else None)
        else:
            rows, tested = trained.validation.rows, Predictions(trained.validation.probabilities)
        if is_main_process():
            with estimator.stopwatch("results"):
                _store_fold(run, estimator, fold, trained, rows, tested)


def _card(run: Run, estimator: Estimator, fold: Fold, trained: Trained) -> ModelCard:
    """The model's own, with its decision, and with everyone who had a say in that."""
    provenance = trained.model.card.provenance.model_copy(update={"data": run.data.digest})
    provenance.add_training(estimator.windows, fold.refit)
    chosen = {"config": estimator.config, "decision": trained.decision, "curve": trained.curve}
    return trained.model.card.model_copy(update=chosen | {"provenance": provenance})


def _validation_metrics(windows: Windows, fold: Fold, trained: Trained) -> dict[str, Any]:
    validation = trained.validation
    is_scored = ~np.isnan(validation.probabilities[:, 0])
    if not is_scored.any():
        return {}
    calibrated = trained.decision.calibrated(validation.probabilities[is_scored])
    table = tabulate_predictions(windows, fold.index, validation.rows[is_scored], calibrated, trained.decision)
    metrics = fold_metrics(table, list(windows.classes))
    curve = trained.curve
    has_hours = ordinary_hours(validation.config, windows, validation.rows) >= Budget(EQUAL_RATE).hours_needed(None)
    if curve and curve.seizures and not trained.decision.alarms and has_hours:
        threshold = curve.in_hindsight(EQUAL_RATE)
        metrics[AT_EQUAL_RATE] = dict(zip(curve.thresholds, curve.sensitivity, strict=True)).get(threshold) or 0.0
    return plain(metrics)


def _record(estimator: Estimator, fold: Fold, trained: Trained) -> FoldRecord:
    """The content of `fold.json`."""
    windows = estimator.windows
    counts = np.bincount(windows.labels[trained.rows], minlength=len(windows.classes))
    return FoldRecord(
        fold=fold.index,
        train_windows=dict(zip(windows.classes, counts.tolist(), strict=True)),
        imbalance_ratio=counts.max() / counts[counts > 0].min(),
        train_patients=windows.patients_in(trained.rows),
        validation_patients=windows.patients_in(trained.validation.rows),
        test_patients=windows.patients_in(fold.test),
        validation_shares_patients=trained.validation_shares_patients,
        decision=trained.decision,
        parameters=trained.model.n_parameters,
        training_s=trained.seconds,
        validation=_validation_metrics(windows, fold, trained),
    )


def _store_fold(
    run: Run, estimator: Estimator, fold: Fold, trained: Trained, rows: np.ndarray, tested: Predictions
) -> None:
    """The probabilities in `tested` are uncalibrated."""
    model = trained.model
    card = _card(run, estimator, fold, trained)
    calibrated = trained.decision.calibrated(tested.probabilities)
    is_scored = ~np.isnan(calibrated[:, 0])
    model.save(fold_folder(run, fold.index), card, rows[is_scored], calibrated[is_scored])
    if len(fold.test):  # or else other models than this one gave the scores
        model.track(card, rows, tested.probabilities)
    record = _record(estimator, fold, trained)
    finish_fold(run, estimator.windows, record, rows, tested._replace(probabilities=calibrated))
