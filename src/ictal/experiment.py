"""The one path that every method takes:

    files -> recordings -> labelled windows -> split -> images   -> network    -> scores -> metrics -> report
                                                     \\> features -> classifier /

A method is a config that picks parts along this path. `deploy` takes it on from a finished run.
"""

import time
from pathlib import Path

import numpy as np
from filelock import FileLock

from ictal.base.errors import IctalError, some
from ictal.base.files import PathLike
from ictal.base.processes import is_main_process, launched_processes, wait_for_all
from ictal.base.terminal import log
from ictal.base.version import __version__
from ictal.config.loading import ConfigLike, Overrides, load_config
from ictal.config.schema import Config
from ictal.evaluation.card import ModelCard
from ictal.evaluation.tuning import choose_decision
from ictal.recordings.dataset import Data
from ictal.reporting.run_page import report
from ictal.runs.results import describe_fold, finish_fold, tabulate_predictions
from ictal.runs.run import Run, data_of, fold_folder, is_finished
from ictal.runs.starting import LOCK_FILE, describe_data, start_run, wait_for_run
from ictal.training.learner import Learner
from ictal.windows.cache import Cache
from ictal.windows.labelled import Windows, load_windows
from ictal.windows.splits import DESCRIPTIONS, Fold, Splitter, split_name


def prepare(
    config: ConfigLike,
    data: Data,
    *,
    features_to: PathLike | None = None,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> Path:
    """Fill the cache with a config's images or features, and return its folder.

    `evaluate` and `train` do this themselves when they need to. `features_to` also writes a CSV table.
    """
    settings = load_config(config, overrides)
    learner = _choose_learner(settings, load_windows(settings, data))
    if features_to:
        from ictal.features.table import write_feature_table

        write_feature_table(Path(features_to), settings, learner.windows, learner.cache, overwrite)
    else:
        learner.prepare()
    return learner.cache.root


def evaluate(
    config: ConfigLike,
    data: Data,
    out: PathLike,
    *,
    split: str | None = None,
    folds: int | None = None,
    fold: int | None = None,
    test_data: Data | None = None,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> Run:
    """Train and test each fold of a split, or only `fold`. Called again, it goes on where it stopped."""
    chosen = {key: value for key, value in {"split.name": split, "split.folds": folds}.items() if value is not None}
    settings = load_config(config, {**(overrides or {}), **chosen})
    windows = load_windows(settings, data, test_data)
    return _run(settings, windows, split_name(windows, settings), Path(out), fold, overwrite)


def train(
    config: ConfigLike,
    data: Data,
    out: PathLike,
    *,
    init: PathLike | None = None,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> Run:
    """Train one model on all patients. `init` is `"starter"`, a run or a model file to fine-tune."""
    settings = load_config(config, {**(overrides or {}), **({"model.init": str(init)} if init else {})})
    return _run(settings, load_windows(settings, data), "all", Path(out), None, overwrite)


def _choose_learner(config: Config, windows: Windows) -> Learner:
    """Imported here, so that a feature method never waits for torch."""
    if config.features and config.features.classifier:
        from ictal.training.classical import ClassicalLearner

        return ClassicalLearner(config, config.features, windows, Cache(config.cache))
    from ictal.training.networks import NetworkLearner

    return NetworkLearner(config, windows, Cache(config.cache))


def _run(config: Config, windows: Windows, split: str, out: Path, only: int | None, overwrite: bool) -> Run:
    # Everything that can be refused is refused here, before any training.
    folds = Splitter(windows, config, split).folds()
    if only is not None and not 0 <= only < len(folds):
        raise IctalError(f"There is no fold {only}: this split has folds 0 to {len(folds) - 1}. Change --fold.")
    if overwrite and launched_processes() != (1, 1):
        raise IctalError(f"{out}: --overwrite is not safe under torchrun or srun. Delete the folder first.")
    learner = _choose_learner(config, windows)
    leaked = {p for fold in folds for p in windows.patient_of(fold.test)} & set(learner.seen_patients)
    if leaked:
        raise IctalError(
            f"model.init: {config.model.init} was trained on {some(sorted(leaked))}, so they cannot test it. "
            "Leave them out with --data.exclude."
        )
    data = describe_data(windows, learner.cache, split, len(folds))
    run = start_run(out, config, data, overwrite) if is_main_process() else wait_for_run(out)

    to_do = [fold for fold in folds if only in (None, fold.index) and not is_finished(run, fold.index)]
    log.info(
        "%d recordings, %d windows; %s",
        len(windows.cutters),
        windows.table["scored"].sum(),
        DESCRIPTIONS[split],
    )
    if to_do:
        learner.prepare()
    for fold in to_do:
        log.info("Fold %d (%d of %d)", fold.index, fold.index + 1, len(folds))
        if is_main_process():
            fold_folder(run, fold.index).mkdir(parents=True, exist_ok=True)
            with FileLock(fold_folder(run, fold.index) / LOCK_FILE):  # another job may have the same fold
                if not is_finished(run, fold.index):
                    _run_fold(run, learner, fold)
        else:
            _run_fold(run, learner, fold)
    if is_main_process():
        report(out)
    wait_for_all()
    return run


def _run_fold(run: Run, learner: Learner, fold: Fold) -> None:
    config, windows, folder = learner.config, learner.windows, fold_folder(run, fold.index)
    seed = int(np.random.default_rng([config.seed, fold.index]).integers(2**31))
    to_score = np.union1d(fold.validation, fold.test)

    # Weights come from the training rows; calibration, smoothing and threshold from the validation rows.
    trained_on, started = fold.train, time.perf_counter()
    model = learner.fit(trained_on, fold.validation, to_score, folder, seed)
    training_s = time.perf_counter() - started
    on_validation = model.predict(fold.validation)
    decision = choose_decision(config, data_of(run)["split"], windows, fold.validation, on_validation)
    if config.split.refit and len(fold.validation):
        trained_on, started = fold.refit, time.perf_counter()
        model = learner.fit(trained_on, fold.validation[:0], to_score, folder / "refit", seed)
        training_s += time.perf_counter() - started

    # Only now are the test rows scored. `train` has none, and reports on its validation rows instead.
    rows, probabilities = (fold.test, model.predict(fold.test)) if len(fold.test) else (fold.validation, on_validation)
    probabilities = decision.calibrated(probabilities)
    if not is_main_process():
        return
    seen = {*learner.seen_patients, *windows.patient_of(fold.refit)}
    provenance = {
        "ictal": __version__,
        "data": data_of(run)["digest"],
        "simulated": data_of(run)["simulated"],
    }
    card = ModelCard(
        config=config,
        classes=list(windows.classes),
        channels=list(windows.channels),
        decision=decision,
        feature_columns=list(model.feature_columns),
        provenance=provenance | {"fold": fold.index, "patients": sorted(seen)},
    )
    model.save(folder, card, rows, probabilities)
    about = describe_fold(windows, fold, trained_on)
    about |= {"decision": decision.model_dump(), "parameters": model.n_parameters, "training_s": training_s}
    finish_fold(run, about, tabulate_predictions(windows, fold.index, rows, probabilities, decision))
