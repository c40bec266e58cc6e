"""The bookkeeping around the folds of `evaluate.py`: opening the run, locking a fold, and storing its model.

Each function here works alone, as one of several processes under torchrun, or as one job of an array.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from ictal.metrics.registry import AT_EQUAL_RATE
from ictal.metrics.summary import EQUAL_RATE, fold_metrics
from ictal.metrics.thresholds import background_hours
from ictal.runs.folder import LOCK_FILE, fold_folder, is_finished
from ictal.runs.records import FoldRecord
from ictal.runs.resume import (
    describe_data,
    hold_run,
    holds_run,
    open_started_run,
    refuse_foreign_out,
    settings_that_matter,
)
from ictal.runs.run import Run
from ictal.splits.base import Fold
from ictal.training.cross_validation import Estimator, Trained, refuse_seen_patients
from ictal.utils.distributed import all_or_none, find_launch, is_main_process, wait_for_all
from ictal.utils.errors import IctalError
from ictal.utils.files import hash_values, to_json_types
from ictal.utils.locks import locked
from ictal.workflows.plan import announce, make_plan


@contextmanager
def open_run(
    estimator: Estimator, out: Path, only: int | None, overwrite: bool, is_planned: bool = False
) -> Iterator[Run]:
    """Start or resume the run in `out`, and hold it until the block ends.

    The plan is stated first, unless the run `is_planned` as a part of a comparison. Everything that can be refused is
    refused here, in every process, before any training.
    """
    refuse_seen_patients(estimator)
    with ExitStack() as held:
        with estimator.stopwatch("preparing"):
            _plan_and_hold(estimator, out, only, overwrite, is_planned, held)
        yield open_started_run(out)


def _plan_and_hold(
    estimator: Estimator, out: Path, only: int | None, overwrite: bool, is_planned: bool, held: ExitStack
) -> None:
    if overwrite and find_launch():
        raise IctalError(f"{out}: --overwrite is not safe under torchrun or srun. Delete the folder first.")
    job = hash_values(settings_that_matter(estimator.config), str(out), only)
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
        data.model_has_unknown_patients = estimator.inherited.has_unknown_patients
        data.avoids_overlap = split.avoids_overlap
        data.batching = estimator.batching()
        if is_main_process():
            held.enter_context(hold_run(out, estimator.config, data, overwrite))
    wait_for_all()


@contextmanager
def claim_fold(run: Run, index: int) -> Iterator[bool]:
    """Lock a fold against other jobs, and yield whether this process has work to do in it."""
    folder = fold_folder(run, index)
    with ExitStack() as held:
        with all_or_none(f"fold {index}"):
            if is_main_process():
                folder.mkdir(parents=True, exist_ok=True)
                held.enter_context(locked(folder / LOCK_FILE, f"training fold {index}"))
        yield not is_finished(run, index) and (is_main_process() or run.config.uses_network)


def save_model(
    run: Run, estimator: Estimator, fold: Fold, trained: Trained, rows: np.ndarray, scores: np.ndarray
) -> None:
    """Store a fold's model, with a card that has its decision rule and everyone who had a say in that.

    The calibrated `scores` of the tested `rows`, `[n_rows, n_classes]`, pick the report's sample images.
    """
    provenance = trained.model.card.provenance.model_copy(update={"data": run.data.digest})
    provenance.add_training(estimator.windows, fold.refit)
    chosen = {"config": estimator.config, "decision": trained.decision, "curve": trained.curve}
    is_scored = ~np.isnan(scores[:, 0])
    card = trained.model.card.model_copy(update=chosen | {"provenance": provenance})
    trained.model.save(fold_folder(run, fold.index), card, rows[is_scored], scores[is_scored])


def _validation_metrics(trained: Trained) -> dict[str, float | None]:
    validation = trained.validation
    metrics = fold_metrics(validation.table(trained.decision), 0)
    curve = trained.curve
    hours = background_hours(validation.config, validation.windows, validation.rows) if curve else 0
    if curve and curve.seizures and not trained.decision.alarms and hours >= EQUAL_RATE.hours_needed(None):
        sensitivities = dict(zip(curve.thresholds, curve.sensitivity, strict=True))
        metrics[AT_EQUAL_RATE] = sensitivities.get(curve.in_hindsight(EQUAL_RATE)) or 0.0
    return to_json_types(metrics)


def describe_fold(estimator: Estimator, fold: Fold, trained: Trained) -> FoldRecord:
    """Return the content of a trained fold's `fold.json`."""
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
        validation=_validation_metrics(trained),
    )
