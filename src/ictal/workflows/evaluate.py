r"""`ictal evaluate`, along the one path that every method takes:

    files -> recordings -> labelled windows -> split -> images   -> network    -> scores -> metrics -> report
                                                     \> features -> classifier /

A method is a config that picks parts along this path. `folds` runs each fold of it.
"""

from pathlib import Path
from typing import Any

import numpy as np

from ictal.base.errors import IctalError, require_torch
from ictal.base.files import PathLike, digest
from ictal.config.loading import ConfigLike, Overrides, load_config, with_split
from ictal.config.schema import Config
from ictal.corpora.dataset import Data
from ictal.evaluation.stored_types import FoldRecord
from ictal.inference.runtime import OnnxModel
from ictal.pipeline.progress import PROGRESS_FOLDER
from ictal.recordings.copies import signal_digest, signal_stamp
from ictal.runs.folder import is_finished
from ictal.runs.run import Run
from ictal.runs.starting import describe_data, refuse_foreign_out, start_run
from ictal.training.protocol import Learner
from ictal.windows.labelled import load_windows
from ictal.windows.splits import Splitter, split_name
from ictal.workflows.applied_model import AppliedModel
from ictal.workflows.plan import Plan, announce, describe_windows, make_plan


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
    if model is None:
        settings = recipe_for(config or "detection", init, with_split(overrides, split, folds))
        return plan_or_run(learner_for(settings, data, test_data, network), out, fold, dry_run, overwrite)

    _refuse_training_options({"config": config, "split": split, "folds": folds, "test-data": test_data, "init": init})
    applied = apply_to_new_people(
        model, data, overrides, other_people, fold=fold, network=network, trust_code=trust_code
    )
    if dry_run or out is None:
        return plan_for(applied)
    return assess(applied, Path(out), overwrite)


def _refuse_training_options(options: dict[str, object]) -> None:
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
    from ictal.training.module import Classifier

    if isinstance(network, type) and issubclass(network, Classifier):
        return with_network(load_config(config, {"train.module": network}), None)
    return with_network(config, network)


def learner_for(config: Config, data: Data, test_data: Data | None, network: Any = None) -> Learner:
    """For an evaluation: with the data read and split."""
    settings = config_for_training(config, network)
    windows = load_windows(settings, data, test_data)
    return choose_learner(Splitter(windows, settings, split_name(windows, settings)))


def choose_learner(splitter: Splitter) -> Learner:
    features = splitter.config.features
    if features and features.classifier:
        from ictal.training.feature_learner import FeatureLearner

        return FeatureLearner(splitter, features)
    from ictal.training.network_learner import NetworkLearner

    return NetworkLearner(splitter)


def plan_or_run(learner: Learner, out: PathLike | None, only: int | None, dry_run: bool, overwrite: bool) -> Run | Plan:
    """What `evaluate` and `train` share, once the data is split."""
    from ictal.workflows.folds import refuse_seen_patients, run_folds

    refuse_seen_patients(learner)
    if dry_run or out is None:
        if out is not None:
            refuse_foreign_out(Path(out))
        return make_plan(learner, only)
    run = run_folds(learner, Path(out), only, overwrite)
    run.given = {key: name for key, name in learner.config.own_parts() if key != "train.callbacks"}
    return run


def apply_to_new_people(
    model: Any, data: Data, overrides: Overrides, other_people: bool, **export_options: Any
) -> AppliedModel:
    """Refuses patients who had a say in the model's weights or threshold."""
    applied = AppliedModel.read(OnnxModel(model, **export_options), data, overrides)
    rows = np.arange(len(applied.windows.table))
    applied.model.card.provenance.refuse_as_test(applied.windows, rows, f"{applied.model.name}:", other_people)
    return applied


def plan_for(applied: AppliedModel) -> dict[str, str]:
    """The plan's lines, by topic."""
    device = applied.model.session.get_providers()[0].removesuffix("ExecutionProvider")
    model = f"{applied.model.name}, as it is, in ONNX Runtime on {device}; nothing is trained"
    return describe_windows(applied.windows) | {"model": model}


def assess(applied: AppliedModel, out: Path, overwrite: bool, is_planned: bool = False) -> Run:
    """Score the recordings, and write a run of one fold to `out`."""
    refuse_foreign_out(out)
    if not is_planned:
        announce(plan_for(applied))
    windows = applied.windows
    card = applied.model.card
    contents = [applied.model.digest, *(signal_digest(recording, probe=True) for recording in windows.recordings)]
    data = describe_data(applied.config, windows, contents, "model", 1)
    data.model = Path(applied.model.name).name
    data.model_digest = applied.model.digest
    data.namesakes = windows.patients_among(card.provenance.people)
    for recording in windows.recordings:
        files = recording.source.files
        data.files[recording.name] = digest(str(files[0].resolve())) if files else "", signal_stamp(recording)
    run = start_run(out, applied.config, data, overwrite)
    tested = None if is_finished(run, 0) else applied.scan(card.decision, out / PROGRESS_FOLDER)
    # Only now, as these take seconds to import, and a run that is stopped keeps no more than it has scanned.
    from ictal.reporting.run_page import write_run_report
    from ictal.runs.results import finish_fold

    if tested:
        rows = np.arange(len(windows.table))
        record = FoldRecord(
            fold=0,
            train_patients=card.provenance.patients,
            validation_patients=card.provenance.tuned_on,
            test_patients=windows.patients_in(rows),
            decision=card.decision,
        )
        finish_fold(run, windows, record, rows, tested)
    write_run_report(run)
    return run
