r"""`ictal evaluate`, along the one path that every method takes:

    files -> recordings -> labelled windows -> split -> images   -> network    -> scores -> metrics -> report
                                                     \> features -> classifier /

A method is a config that picks parts along this path. `folds` runs each fold of it.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ictal.core.distributed import is_main_process, wait_for_all
from ictal.core.errors import IctalError, require_torch
from ictal.core.files import PathLike, write_json
from ictal.core.loading import ConfigLike, Overrides, load_config, with_split
from ictal.core.schema import Config
from ictal.core.terminal import log
from ictal.data.dataset import Data, as_list
from ictal.evaluation.requirements import checked_requirements
from ictal.evaluation.run import Run
from ictal.evaluation.run_folder import INITIAL_FOLDER, REQUIRED_FILE, finished_folds
from ictal.evaluation.starting import refuse_foreign_out
from ictal.signal.folds import Split
from ictal.signal.labelled import load_windows
from ictal.signal.splits import make_split
from ictal.training.cross_validation import Estimator, refuse_seen_patients
from ictal.workflows.applied_model import apply_to_new_people, assess, plan_for
from ictal.workflows.plan import Plan, make_plan


def evaluate(
    config: ConfigLike | None = None,
    data: Data | None = None,
    out: PathLike | None = None,
    *,
    split: str | None = None,
    folds: int | None = None,
    fold: int | None = None,
    test_data: Data | None = None,
    init: PathLike | None = None,
    network: Any = None,
    model: Any = None,
    other_people: bool = False,
    trust_code: bool = False,
    require: Mapping[str, float] | None = None,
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
        init: Test the fine-tuning of this model, as `train` does it.
        network: Your own torch module over the planes or the waveform, or a class or function that makes one.
        model: Test this without training: `"starter"`, an ONNX file, a run or a checkpoint.
        other_people: The patients only share their names with those that `model` has seen.
        trust_code: Import the network that a run or checkpoint given as `model` names.
        require: A least `sensitivity`, and the most `false_alarms` a day. `metrics["requirements"]` has the answers.
        dry_run: State the plan, and stop.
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
    if model is not None:
        training = {"config": config, "split": split, "folds": folds, "test-data": test_data, "init": init}
        _refuse_training_options(training)
        options = {"fold": fold, "network": network, "trust_code": trust_code}
        applied = apply_to_new_people(model, data, overrides, other_people, **options)
        if dry_run or out is None:
            return plan_for(applied)
        return finish_run(assess(applied, Path(out), overwrite), required)

    # Read the files, cut and label their windows, and deal the patients into folds.
    settings = recipe_for(config or "detection", init, with_split(overrides, split, folds))
    estimator = estimator_for(settings, data, test_data, network)
    if dry_run or out is None:
        return plan_only(estimator, out, fold)

    # In each fold: train, choose the threshold on validation, and score the test side.
    from ictal.workflows.folds import run_folds

    run = run_folds(estimator, Path(out), fold, overwrite)
    if estimator.fine_tunes:
        _test_initial_model(run, [*as_list(data), *as_list(test_data)])

    # Judge all folds' scores together, and write the report.
    return finish_run(run, required)


def finish_run(run: Run, required: Mapping[str, float]) -> Run:
    """Write its tables, its metrics with the answers to what is `required`, and its report."""
    from ictal.reporting.run_page import write_run_report

    if is_main_process():
        (run.path / REQUIRED_FILE).unlink(missing_ok=True)
        if required:
            write_json(run.path / REQUIRED_FILE, required)
        write_run_report(run)
    wait_for_all()
    return run


def _test_initial_model(run: Run, data: Data) -> None:
    """On the people whom a finished fine-tuning tested whole, as a run of its own inside that one."""
    records = finished_folds(run)
    has_tested_people = run.data.split_kind.tests_new_patients and not run.data.doubt_about_patients
    if len(records) < run.data.folds or not has_tested_people:
        return
    settings = {f"data.{key}": value for key, value in run.config.data.model_dump().items()}
    settings["data.patients"] = [name for record in records.values() for name in record.test_patients]
    try:
        applied = apply_to_new_people(run.config.model.init, data, settings, False, network=run.given.get("model.name"))
        finish_run(assess(applied, run.path / INITIAL_FOLDER, overwrite=False, is_planned=True), {})
    except IctalError as error:  # the training is done, and must not lose its report
        log.warning("The initial model is not shown beside this run: %s", error)


def _refuse_training_options(options: Mapping[str, object]) -> None:
    given = [name for name, value in options.items() if value is not None]
    if given:
        raise IctalError(
            f"--{given[0]} is for training, but --model tests a finished model on all of --data. Drop one."
        )


def recipe_for(config: ConfigLike, init: PathLike | None, overrides: Overrides) -> Config:
    """With a model to start from, `detection` stands for `fine-tuning`: its own steps suit a network that is new."""
    if not init:
        return load_config(config, overrides)
    return load_config(
        "fine-tuning" if config == "detection" else config, {**(overrides or {}), "model.init": str(init)}
    )


def config_for_training(config: Config, network: Any) -> Config:
    """The config as a run records it. torch is imported here and below, so that a feature method never waits for it."""
    if not config.uses_network and network is None:
        return config
    require_torch("Training a network")
    from ictal.training.assembly import with_network
    from ictal.training.classifier import Classifier

    if isinstance(network, type) and issubclass(network, Classifier):
        return with_network(load_config(config, {"train.module": network}), None)
    return with_network(config, network)


def estimator_for(config: Config, data: Data, test_data: Data | None, network: Any = None) -> Estimator:
    """For an evaluation: with the data read and split."""
    settings = config_for_training(config, network)
    windows = load_windows(settings, data, test_data)
    return choose_estimator(make_split(windows, settings))


def choose_estimator(split: Split) -> Estimator:
    features = split.config.features
    if features and features.classifier:
        from ictal.training.feature_estimator import FeatureEstimator

        return FeatureEstimator(split, features)
    from ictal.training.network_estimator import NetworkEstimator

    return NetworkEstimator(split)


def plan_only(estimator: Estimator, out: PathLike | None, only: int | None) -> Plan:
    """For a dry run, which refuses what the real one would."""
    refuse_seen_patients(estimator)
    if out is not None:
        refuse_foreign_out(Path(out))
    return make_plan(estimator, only)
