"""`ictal evaluate`, along the one path that every method takes:

    recordings -> windows -> split -> fit -> predict -> scores table -> metrics -> report

`evaluate` makes the windows and the split, `_run_fold` goes from the fit to the scores table, and `write_results` from
there to the report. A method is a config that picks the components along this path. A stored model skips the fit.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ictal.config.loading import ConfigLike, Overrides, load_config, with_split
from ictal.config.schema import Config
from ictal.datasets.loading import DataInput, as_list
from ictal.inference.predictions import Predictions
from ictal.inference.resume import PROGRESS_FOLDER
from ictal.metrics.requirements import checked_requirements
from ictal.preprocessing.windows import load_windows
from ictal.runs.folder import INITIAL_FOLDER, LOCK_FILE, REQUIRED_FILE, finished_folds, fold_folder, is_finished
from ictal.runs.records import FoldRecord
from ictal.runs.repeating import compare_with_original, overrides_to_repeat
from ictal.runs.results import store_fold, tabulate_fold, write_metrics
from ictal.runs.resume import refuse_foreign_out
from ictal.runs.run import Run
from ictal.splits.base import Fold, Split
from ictal.splits.kinds import make_split
from ictal.training.cross_validation import Estimator, refuse_seen_patients, train_fold
from ictal.utils.distributed import is_main_process, wait_for_all
from ictal.utils.errors import IctalError, join_some, require_torch
from ictal.utils.files import PathLike, write_json
from ictal.utils.invocation import records_call
from ictal.utils.locks import locked
from ictal.utils.terminal import log
from ictal.workflows.applied_model import AppliedModel, apply_to_new_patients, open_test_run, plan_for
from ictal.workflows.folds import claim_fold, describe_fold, open_run, save_model
from ictal.workflows.outside_scores import OutsideScores
from ictal.workflows.plan import Plan, make_plan


@records_call
def evaluate(
    config: ConfigLike | None = None,
    data: DataInput | None = None,
    out: PathLike | None = None,
    *,
    split: str | None = None,
    folds: int | None = None,
    fold: int | None = None,
    test_data: DataInput | None = None,
    init: PathLike | None = None,
    network: Any = None,
    model: Any = None,
    scores: Any = None,
    threshold: float | None = None,
    other_people: bool = False,
    trust_code: bool = False,
    require: Mapping[str, float] | None = None,
    dry_run: bool = False,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> Any:
    """Train and test each fold of a split, or test a stored `model`, or an outside detector's `scores`.

    Called again, it resumes where it stopped.

    Args:
        config: A shipped config's name, a YAML path, a mapping, or what `load_config` returned; by default `detection`.
        data: A path, a `Recording`, or a list of either.
        out: The run folder to write.
        split: `pid` tests on new patients, and `official` on the data's own test set; the docs list the others.
        folds: How many folds; for `pid`, one per patient by default.
        fold: Run only this fold, counted from 0; or with a run as `model`, test this fold's model.
        test_data: A separate test set. All of `data` is then the training set.
        init: A model to fine-tune in each fold, as `train` does.
        network: A custom torch module that takes the image planes or the waveform, or a class or function that makes
            one.
        model: A model to test without training: `"starter"`, an ONNX file, a run or a checkpoint.
        scores: Any detector's scores to test: a CSV file or a DataFrame with the columns `recording`, `start_s`,
            `end_s` and `score`.
        threshold: The score from which a window is a seizure; by default 0.5 for `scores`, and chosen in a training.
        other_people: The patients are not the training patients of `model`, although their names match.
        trust_code: Import the network that a run or checkpoint given as `model` names.
        require: Targets: the lowest `sensitivity`, and the most `false_alarms` per 24 h. `metrics["requirements"]` has
            the answers.
        dry_run: Return the plan and its estimated cost without running it.
        overrides: Config values by dotted key.
        overwrite: Replace another run in `out`.

    Returns:
        The `Run`; with `dry_run`, the plan's lines by topic.

    Example:
        >>> run = ictal.evaluate("bandpower", "my-eeg", "runs/first", split="pid", folds=2)
        >>> there = ictal.evaluate(model="starter", data="my-eeg", out="runs/starter")
        >>> there.metrics["events"]["seizures"] == run.metrics["events"]["seizures"]
        True
    """
    if data is None or (out is None and not dry_run):
        raise IctalError("evaluate needs data and out. Pass the recordings, and a folder for the run.")
    required = checked_requirements(require or {})
    if threshold is not None:
        overrides = {**(overrides or {}), "decision.threshold": threshold}
    if split == "official":  # which also picks the test set of a finished model or of scores
        overrides, split = with_split(overrides, split, None), None
    training = {"split": split, "folds": folds, "test-data": test_data, "init": init}
    if scores is not None:
        others = training | {"model": model, "fold": fold, "network": network}
        if given := [name for name, value in others.items() if value is not None]:
            raise IctalError(f"--{given[0]} does not go with --scores, which are tested on all of --data. Drop one.")
        outside = OutsideScores.read(scores, data, overrides_to_repeat(config, data, overrides, "scores"))
        compare_with_original(config, outside.windows)
        if dry_run or out is None:
            return outside.plan()
        with outside.open_run(Path(out), overwrite) as run:
            if not is_finished(run, 0):
                outside.store_in(run)
            return finish_run(run, required)

    if model is not None:
        if given := [name for name, value in training.items() if value is not None]:
            raise IctalError(
                f"--{given[0]} is for training, but --model tests a finished model on all of --data. Drop one."
            )
        options = {"fold": fold, "network": network, "trust_code": trust_code}
        overrides = overrides_to_repeat(config, data, overrides, "model")
        applied = apply_to_new_patients(model, data, overrides, other_people, **options)
        compare_with_original(config, applied.windows)
        if dry_run or out is None:
            return plan_for(applied)
        return run_stored_model(applied, Path(out), overwrite, required)

    # Read the files, cut and label their windows, and split them into folds.
    overrides = overrides_to_repeat(config, data, overrides)
    settings = recipe_for(config or "detection", init, with_split(overrides, split, folds))
    estimator = estimator_for(settings, data, test_data, network)
    compare_with_original(config, estimator.windows, estimator.split)
    if dry_run or out is None:
        return plan_only(estimator, out, fold)

    with open_run(estimator, Path(out), fold, overwrite) as run:
        # In each fold: fit, predict, and store the scores table.
        run_folds(run, estimator, fold)
        if estimator.fine_tunes:
            _test_initial_model(run, estimator.split, [*as_list(data), *as_list(test_data)])

        # From all folds' scores together: the metrics, and then the report.
        return finish_run(run, required)


def run_folds(run: Run, estimator: Estimator, only: int | None) -> None:
    """Train and test each unfinished fold of the `run`, or `only` one fold."""
    with estimator.stopwatch("preparing"):
        indices = range(run.data.folds) if only is None else [only]
        to_do = [index for index in indices if not is_finished(run, index)]
        if to_do:
            estimator.prepare()
    try:
        for index in to_do:
            if run.data.folds > 1:
                log.info("Fold %d (%d of %d)", index, index + 1, run.data.folds)
            with claim_fold(run, index) as has_work:
                if has_work:
                    _run_fold(run, estimator, estimator.split.fold(index))
    finally:
        estimator.release()
    if to_do:
        log.info("That took %s", estimator.stopwatch)
    run.given = {key: name for key, name in estimator.config.plugins() if key != "train.callbacks"}
    wait_for_all()


def _run_fold(run: Run, estimator: Estimator, fold: Fold) -> None:
    # Fit the model, and choose its decision rule on the validation set.
    trained = train_fold(estimator, fold, fold_folder(run, fold.index))

    # Only now predict the test set. `ictal train` has none, and reports on its validation set instead.
    if len(fold.test):
        with estimator.stopwatch("test"):
            rows, predicted = fold.test, trained.model.test(fold.test)
    else:
        rows, predicted = trained.validation.rows, Predictions(trained.validation.probabilities)
    if not is_main_process():
        return

    # Make the scores table, and store it with the model.
    with estimator.stopwatch("results"):
        predicted = predicted._replace(probabilities=trained.decision.calibrated(predicted.probabilities))
        table = tabulate_fold(run, fold.index, estimator.windows, rows, predicted, trained.decision)
        save_model(run, estimator, fold, trained, rows, predicted.probabilities)
        if len(fold.test):  # or else other models than this one gave the scores
            trained.model.track(table, len(rows))
        store_fold(run, describe_fold(estimator, fold, trained), table, estimator.windows, rows, predicted)


def run_stored_model(
    applied: AppliedModel, out: Path, overwrite: bool, required: Mapping[str, float], is_planned: bool = False
) -> Run:
    """Test a stored model as the one fold of the run in `out`, and write the run's results."""
    with open_test_run(applied, out, overwrite, is_planned) as run:
        if not is_finished(run, run.data.folds - 1):
            _run_stored_folds(run, applied)
        return finish_run(run, required)


def _run_stored_folds(run: Run, applied: AppliedModel) -> None:
    """Do what `_run_fold` does, without the fit."""
    card = applied.model.card
    scanned = applied.scan(card.decision, run.path / PROGRESS_FOLDER)
    for index, rows in enumerate(applied.stretches or [applied.rows]):
        statuses = None if scanned.statuses is None else scanned.statuses[rows]
        predicted = scanned._replace(probabilities=scanned.probabilities[rows], statuses=statuses)
        table = tabulate_fold(run, index, applied.windows, rows, predicted, card.decision)
        record = FoldRecord(
            fold=index,
            train_patients=card.provenance.patients,
            validation_patients=card.provenance.tuned_on,
            test_patients=applied.windows.patients_in(rows),
            decision=card.decision,
        )
        fold_folder(run, index).mkdir(parents=True, exist_ok=True)
        store_fold(run, record, table, applied.windows, rows, predicted)


def finish_run(run: Run, required: Mapping[str, float]) -> Run:
    """Store what is `required` of the run, and write its results. Other processes wait for the main one to do so."""
    if is_main_process():
        (run.path / REQUIRED_FILE).unlink(missing_ok=True)
        if required:
            write_json(run.path / REQUIRED_FILE, required)
        write_results(run)
    wait_for_all()
    return run


def write_results(run: Run, publish: bool = False) -> Path:
    """Compute a run's metrics from its finished folds, and then draw them. Return the path of the report."""
    with locked(run.path / LOCK_FILE, "writing this run"):
        table, metrics = write_metrics(run)
        if metrics["missing_folds"]:
            log.warning("%s: folds still missing: %s", run.path, join_some(metrics["missing_folds"], 10))

        from ictal.reporting.run_page import write_run_report  # only now, because matplotlib is slow to import

        return write_run_report(run, table, metrics, publish)


def _test_initial_model(run: Run, split: Split, data: DataInput) -> None:
    """Test a finished fine-tuning's initial model on the same EEG, as a run inside the fine-tuning's folder."""
    records = finished_folds(run)
    has_tested_patients = (split.tests_new_patients or split.cuts_recordings) and not run.data.doubt_about_patients
    if len(records) < run.data.folds or not has_tested_patients:
        return
    settings = {f"data.{key}": value for key, value in run.config.data.model_dump().items()}
    settings["data.patients"] = [name for record in records.values() for name in record.test_patients]
    try:
        applied = apply_to_new_patients(
            run.config.model.init, data, settings, False, network=run.given.get("model.name")
        )
        if split.cuts_recordings:
            applied.stretches = [applied.rows_like(split.windows, test) for test in split.tests]
        run_stored_model(applied, run.path / INITIAL_FOLDER, overwrite=False, required={}, is_planned=True)
    except IctalError as error:  # the training is done, and must not lose its report
        log.warning("The initial model is not shown beside this run: %s", error)


def recipe_for(config: ConfigLike, init: PathLike | None, overrides: Overrides) -> Config:
    """Load the config. With a model to start from, `detection` stands for `fine-tuning`, which trains more gently."""
    if not init:
        return load_config(config, overrides)
    return load_config(
        "fine-tuning" if config == "detection" else config, {**(overrides or {}), "model.init": str(init)}
    )


def config_for_training(config: Config, network: Any) -> Config:
    """Add a custom `network` to the config. torch is imported only here and below, so a feature method never waits."""
    if not config.uses_network and network is None:
        return config
    require_torch("Training a network")
    from ictal.training.classifier import Classifier, with_network

    if isinstance(network, type) and issubclass(network, Classifier):
        return with_network(load_config(config, {"train.module": network}), None)
    return with_network(config, network)


def estimator_for(
    config: Config, data: DataInput, test_data: DataInput | None, network: Any = None, split_name: str | None = None
) -> Estimator:
    """Read the data into windows, split them, and return what fits the config's model to a fold."""
    settings = config_for_training(config, network)
    windows = load_windows(settings, data, test_data, to_test=split_name != "all")
    split = make_split(windows, settings, split_name)
    features = settings.features
    if features and features.classifier:
        from ictal.training.feature_estimator import FeatureEstimator

        return FeatureEstimator(split, features)
    from ictal.training.network_estimator import NetworkEstimator

    return NetworkEstimator(split)


def plan_only(estimator: Estimator, out: PathLike | None, only: int | None) -> Plan:
    """Return a dry run's plan, after refusing what the real run would refuse."""
    refuse_seen_patients(estimator)
    if out is not None:
        refuse_foreign_out(Path(out))
    return make_plan(estimator, only)
