"""The one path that every method takes:

    files -> recordings -> labelled windows -> split -> images   -> network    -> scores -> metrics -> report
                                                     \\> features -> classifier /

A method is a config that picks parts along this path. `deploy` takes it on from a finished run.
"""

from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from ictal.base.errors import IctalError, require_torch, some
from ictal.base.files import PathLike
from ictal.base.processes import find_launch, is_main_process, wait_for_all
from ictal.base.terminal import log
from ictal.config.loading import ConfigLike, Overrides, load_config
from ictal.config.schema import Config
from ictal.corpora.dataset import Data
from ictal.decisions.card import ModelCard
from ictal.evaluation.records import FoldRecord
from ictal.preprocessing.cache import Cache
from ictal.preprocessing.stage import Stage
from ictal.reporting.run_page import report
from ictal.runs.results import finish_fold
from ictal.runs.run import Run, fold_folder, is_finished
from ictal.runs.starting import LOCK_FILE, describe_data, refuse_foreign_out, start_run, wait_for_run
from ictal.training.learner import Learner
from ictal.training.protocol import Trained, train_fold
from ictal.windows.labelled import load_windows
from ictal.windows.splits import Fold, Splitter, split_name
from ictal.workflows.assessment import assess, open_site, plan_for
from ictal.workflows.planning import announce, make_plan

Plan = dict[str, str]


def prepare(
    config: ConfigLike,
    data: Data,
    *,
    features_to: PathLike | None = None,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> Path:
    """Run the preprocessing stage alone. `evaluate` and `train` do this themselves when they need to.

    Args:
        config: A shipped name, a YAML path, a mapping, or what `load_config` returned.
        data: A path, a `Recording`, or a list of either.
        features_to: For a feature method, also write its features to this CSV file.
        overrides: Config values by dotted key.
        overwrite: Replace `features_to`.

    Returns:
        The cache's folder, which now holds the config's signals, images or features.

    Example:
        >>> ictal.prepare("detection", "my-eeg").name
        'v1'
    """
    settings = load_config(config, overrides)
    windows, cache = load_windows(settings, data), Cache(settings.cache)
    if features_to or settings.features:
        from ictal.features.table import prepare_features, write_feature_table

        if features_to:
            write_feature_table(Path(features_to), settings, windows, cache, overwrite)
        prepare_features(settings, windows, cache)
        return cache.root
    stage, device = Stage(settings, windows, cache), "cpu"
    log.info("Cache: %s", cache.describe_need(stage.n_bytes, stage.kind))
    if stage.kind == "images":
        require_torch("Making images")
        from ictal.training.hardware import choose_hardware

        device = str(choose_hardware(settings).device)
    stage.run(device)
    return cache.root


def evaluate(
    config: ConfigLike | None = None,
    data: Data | None = None,
    out: PathLike | None = None,
    *,
    split: str | None = None,
    folds: int | None = None,
    fold: int | None = None,
    test_data: Data | None = None,
    network: Any = None,
    model: Any = None,
    other_people: bool = False,
    trust_code: bool = False,
    dry_run: bool = False,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> Any:
    """Train and test each fold of a split, or test a stored `model`. Called again, it goes on where it stopped.

    Args:
        config: A shipped name, a YAML path, a mapping, or what `load_config` returned; by default `detection`.
        data: A path, a `Recording`, or a list of either.
        out: The run folder to write.
        split: `pid` tests on new patients; the docs on evaluation list the others.
        folds: How many folds; for `pid`, one per patient by default.
        fold: Run only this one, counted from 0; or with a run as `model`, test this fold's.
        test_data: Train on `data`, and test on this.
        network: Your own torch module over the planes, or a class or function that makes one.
        model: Test this without training: `"starter"`, an ONNX file, a run or a checkpoint.
        other_people: The patients only share their names with those that `model` has seen.
        trust_code: Import the network that a run or checkpoint given as `model` names.
        dry_run: State the plan, and stop.
        overrides: Config values by dotted key.
        overwrite: Replace another run in `out`.

    Returns:
        The `Run`; with `dry_run`, the plan's lines by topic.

    Example:
        >>> run = ictal.evaluate("bandpower", "my-eeg", "runs/first", split="pid", folds=2)
        >>> there = ictal.evaluate(model="starter", data="my-eeg", out="runs/starter")
        >>> there.metrics["detections"]["seizures"] == run.metrics["detections"]["seizures"]
        True
    """
    if data is None or (out is None and not dry_run):
        raise IctalError("evaluate needs data and out. Pass the recordings, and a folder for the run.")
    if model is not None:
        given = {"config": config, "split": split, "folds": folds, "test-data": test_data}
        for name in (name for name, value in given.items() if value is not None):
            raise IctalError(
                f"--{name} is for training, but --model tests a finished model on all of --data. Drop one."
            )
        site = open_site(model, data, overrides, other_people, fold=fold, network=network, trust_code=trust_code)
        return plan_for(site) if dry_run or out is None else assess(site, Path(out), overwrite)
    chosen = {key: value for key, value in {"split.name": split, "split.folds": folds}.items() if value is not None}
    settings = _settled(load_config(config or "detection", {**(overrides or {}), **chosen}), network)
    windows = load_windows(settings, data, test_data)
    learner = _choose_learner(Splitter(windows, settings, split_name(windows, settings)), network)
    return _plan_and_run(learner, out, fold, network, dry_run, overwrite)


def train(
    config: ConfigLike,
    data: Data,
    out: PathLike | None = None,
    *,
    init: PathLike | None = None,
    network: Any = None,
    dry_run: bool = False,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> Any:
    """Train one model on all patients, to be exported.

    Args:
        config: A shipped name, a YAML path, a mapping, or what `load_config` returned.
        data: A path, a `Recording`, or a list of either.
        out: The run folder to write.
        init: Fine-tune this: `"starter"`, a run, a checkpoint or an ONNX file.
        network: Your own torch module over the planes, or a class or function that makes one.
        dry_run: State the plan, and stop.
        overrides: Config values by dotted key.
        overwrite: Replace another run in `out`.

    Returns:
        The `Run`; with `dry_run`, the plan's lines by topic.

    Example:
        >>> ictal.train("detection", "my-eeg", dry_run=True)["folds"]
        '1, 2 trainings each; no test: one model on all patients'
    """
    if out is None and not dry_run:
        raise IctalError("train needs out. Pass a folder for the run.")
    settings = load_config(config, {**(overrides or {}), **({"model.init": str(init)} if init else {})})
    settings = _settled(settings, network)
    learner = _choose_learner(Splitter(load_windows(settings, data), settings, "all"), network)
    return _plan_and_run(learner, out, None, network, dry_run, overwrite)


def _settled(config: Config, network: Any) -> Config:
    """Imported here and below, so that a feature method never waits for torch."""
    if not config.uses_network and network is None:
        return config
    require_torch("Training a network")
    from ictal.training.assembly import with_network

    return with_network(config, network)


def _choose_learner(splitter: Splitter, network: Any) -> Learner:
    features = splitter.config.features
    if features and features.classifier:
        from ictal.training.feature_learner import FeatureLearner

        return FeatureLearner(splitter, features)
    from ictal.training.network_learner import NetworkLearner

    return NetworkLearner(splitter, network)


def _refuse_seen_patients(learner: Learner) -> None:
    test_rows = np.concatenate(learner.splitter.tests)
    if leaked := learner.windows.patients_among(learner.initial_provenance.trained_people, test_rows):
        raise IctalError(
            f"model.init: {learner.config.model.init} was trained on {some(leaked)}, so they cannot test it. "
            "Leave them out with --data.exclude."
        )


def _plan_and_run(
    learner: Learner, out: PathLike | None, only: int | None, network: Any, dry_run: bool, overwrite: bool
) -> Run | Plan:
    # Everything that can be refused is refused here, before any training.
    _refuse_seen_patients(learner)
    if overwrite and find_launch():
        raise IctalError(f"{out}: --overwrite is not safe under torchrun or srun. Delete the folder first.")
    if out is not None and is_main_process():
        refuse_foreign_out(Path(out))
    plan = make_plan(learner, only)
    if dry_run or out is None:
        return plan
    announce(plan)
    run = _open_run(learner, Path(out), overwrite)
    run.network = network
    indices = range(run.data.folds) if only is None else [only]
    to_do = [index for index in indices if not is_finished(run, index)]
    if to_do:
        learner.prepare()
    for index in to_do:
        if run.data.folds > 1:
            log.info("Fold %d (%d of %d)", index, index + 1, run.data.folds)
        _run_fold(run, learner, learner.splitter.fold(index))
    if is_main_process():
        report(run)
    wait_for_all()
    return run


def _open_run(learner: Learner, out: Path, overwrite: bool) -> Run:
    windows, splitter = learner.windows, learner.splitter
    data = describe_data(windows, learner.cache.contents(windows.recordings), splitter.name, len(splitter.tests))
    run = start_run(out, learner.config, data, overwrite) if is_main_process() else None
    wait_for_all()
    return run or wait_for_run(out)


def _run_fold(run: Run, learner: Learner, fold: Fold) -> None:
    folder = fold_folder(run, fold.index)
    if not is_main_process():
        if learner.config.uses_network:  # a classifier has no work to share
            _test(train_fold(learner, fold, folder), fold)
        return
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / LOCK_FILE):  # another job may have the same fold
        if not is_finished(run, fold.index):
            trained = train_fold(learner, fold, folder)
            _store_fold(run, learner, fold, trained, *_test(trained, fold))


def _test(trained: Trained, fold: Fold) -> tuple[np.ndarray, np.ndarray]:
    """Only now are the test rows scored. `train` has none, and reports on its validation rows instead."""
    if len(fold.test):
        return fold.test, trained.decision.calibrated(trained.model.predict(fold.test))
    return trained.validation.rows, trained.decision.calibrated(trained.validation.probabilities)


def _card(run: Run, learner: Learner, fold: Fold, trained: Trained) -> ModelCard:
    windows = learner.windows
    provenance = learner.initial_provenance.inherited()
    provenance.add_training(windows.people_in(fold.refit))
    provenance.data = run.data.digest
    provenance.simulated = run.data.simulated
    provenance.fold = fold.index
    return ModelCard(
        config=learner.config,
        classes=list(windows.classes),
        channels=list(trained.model.channels or windows.channels),
        decision=trained.decision,
        curve=trained.validation.curve(trained.decision),
        amplitude_uv=windows.expected_amplitudes(trained.rows),
        feature_columns=list(trained.model.feature_columns),
        provenance=provenance,
    )


def _store_fold(
    run: Run, learner: Learner, fold: Fold, trained: Trained, rows: np.ndarray, probabilities: np.ndarray
) -> None:
    windows = learner.windows
    is_scored = ~np.isnan(probabilities[:, 0])
    card = _card(run, learner, fold, trained)
    trained.model.save(fold_folder(run, fold.index), card, rows[is_scored], probabilities[is_scored])
    counts = np.bincount(windows.labels[trained.rows], minlength=len(windows.classes))
    about = FoldRecord(
        fold=fold.index,
        train_windows=dict(zip(windows.classes, counts.tolist(), strict=True)),
        imbalance_ratio=counts.max() / counts[counts > 0].min(),
        train_patients=windows.patients_in(trained.rows),
        validation_patients=windows.patients_in(trained.validation.rows),
        test_patients=windows.patients_in(fold.test),
        decision=trained.decision,
        parameters=trained.model.n_parameters,
        training_s=trained.seconds,
    )
    finish_fold(run, windows, about, rows, probabilities)
