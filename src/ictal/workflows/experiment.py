"""The one path that every method takes:

    files -> recordings -> labelled windows -> split -> images   -> network    -> scores -> metrics -> report
                                                     \\> features -> classifier /

A method is a config that picks parts along this path. `folds` runs each fold of it.
"""

from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack, overload

from ictal.base.errors import IctalError, require_torch
from ictal.base.files import PathLike
from ictal.base.terminal import log
from ictal.config.loading import ConfigLike, Overrides, load_config, with_split
from ictal.config.schema import Config
from ictal.corpora.dataset import Data
from ictal.preprocessing.cache import Cache
from ictal.preprocessing.stage import Stage
from ictal.runs.run import Run
from ictal.runs.starting import refuse_foreign_out
from ictal.training.learner import Learner
from ictal.windows.labelled import load_windows
from ictal.windows.splits import Splitter, split_name
from ictal.workflows.assessment import apply_to_new_people, assess, plan_for
from ictal.workflows.planning import Plan, make_plan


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
    windows = load_windows(settings, data)
    cache = Cache(settings.cache)
    if features_to or settings.features:
        from ictal.features.table import prepare_features, write_feature_table

        if features_to:
            write_feature_table(Path(features_to), settings, windows, cache, overwrite)
        prepare_features(settings, windows, cache)
        return cache.root
    stage = Stage(settings, windows, cache)
    device = "cpu"
    log.info("Cache: %s", cache.describe_need(stage.n_bytes, stage.kind))
    if stage.kind == "images":
        require_torch("Making images")
        from ictal.training.hardware import choose_hardware

        device = str(choose_hardware(settings).device)
    stage.run(device)
    return cache.root


class _TrainOptions(TypedDict, total=False):
    """For type checkers, which tell by `dry_run` whether a call gives a run or a plan."""

    init: PathLike | None
    network: Any
    overrides: Overrides
    overwrite: bool


class _EvaluateOptions(TypedDict, total=False):
    """Likewise."""

    split: str | None
    folds: int | None
    fold: int | None
    test_data: Data | None
    network: Any
    model: Any
    other_people: bool
    trust_code: bool
    overrides: Overrides
    overwrite: bool


@overload
def evaluate(
    config: ConfigLike | None = ...,
    data: Data | None = ...,
    out: PathLike | None = ...,
    *,
    dry_run: Literal[False] = ...,
    **options: Unpack[_EvaluateOptions],
) -> Run: ...


@overload
def evaluate(
    config: ConfigLike | None = ...,
    data: Data | None = ...,
    out: PathLike | None = ...,
    *,
    dry_run: Literal[True],
    **options: Unpack[_EvaluateOptions],
) -> Plan: ...


@overload
def evaluate(
    config: ConfigLike | None = ...,
    data: Data | None = ...,
    out: PathLike | None = ...,
    *,
    dry_run: bool,
    **options: Unpack[_EvaluateOptions],
) -> Run | Plan: ...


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
) -> Run | Plan:
    """Train and test each fold of a split, or test a stored `model`. Called again, it goes on where it stopped.

    Args:
        config: A shipped name, a YAML path, a mapping, or what `load_config` returned; by default `detection`.
        data: A path, a `Recording`, or a list of either.
        out: The run folder to write.
        split: `pid` tests on new patients; the docs on evaluation list the others.
        folds: How many folds; for `pid`, one per patient by default.
        fold: Run only this one, counted from 0; or with a run as `model`, test this fold's.
        test_data: Train on `data`, and test on this.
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
        >>> there.metrics["detections"]["seizures"] == run.metrics["detections"]["seizures"]
        True
    """
    if data is None or (out is None and not dry_run):
        raise IctalError("evaluate needs data and out. Pass the recordings, and a folder for the run.")
    if model is None:
        settings = load_config(config or "detection", with_split(overrides, split, folds))
        return _plan_or_run(learner_for(settings, data, test_data, network), out, fold, dry_run, overwrite)

    _refuse_training_options({"config": config, "split": split, "folds": folds, "test-data": test_data})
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


@overload
def train(
    config: ConfigLike,
    data: Data,
    out: PathLike | None = ...,
    *,
    dry_run: Literal[False] = ...,
    **options: Unpack[_TrainOptions],
) -> Run: ...


@overload
def train(
    config: ConfigLike,
    data: Data,
    out: PathLike | None = ...,
    *,
    dry_run: Literal[True],
    **options: Unpack[_TrainOptions],
) -> Plan: ...


@overload
def train(
    config: ConfigLike, data: Data, out: PathLike | None = ..., *, dry_run: bool, **options: Unpack[_TrainOptions]
) -> Run | Plan: ...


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
) -> Run | Plan:
    """Train one model on all patients, to be exported.

    Args:
        config: A shipped name, a YAML path, a mapping, or what `load_config` returned.
        data: A path, a `Recording`, or a list of either.
        out: The run folder to write.
        init: Fine-tune this: `"starter"`, a run, a checkpoint or an ONNX file. The config `"detection"` then
            stands for `"fine-tuning"`.
        network: Your own torch module over the planes or the waveform, or a class or function that makes one.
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
    values = dict(overrides or {})
    if init:
        values["model.init"] = str(init)
        if config == "detection":  # its steps are sized for a network that knows nothing yet
            config = "fine-tuning"
    settings = _for_training(load_config(config, values), network)
    splitter = Splitter(load_windows(settings, data), settings, "all")
    return _plan_or_run(_choose_learner(splitter), out, None, dry_run, overwrite)


def _for_training(config: Config, network: Any) -> Config:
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
    settings = _for_training(config, network)
    windows = load_windows(settings, data, test_data)
    return _choose_learner(Splitter(windows, settings, split_name(windows, settings)))


def _choose_learner(splitter: Splitter) -> Learner:
    features = splitter.config.features
    if features and features.classifier:
        from ictal.training.feature_learner import FeatureLearner

        return FeatureLearner(splitter, features)
    from ictal.training.network_learner import NetworkLearner

    return NetworkLearner(splitter)


def _plan_or_run(
    learner: Learner, out: PathLike | None, only: int | None, dry_run: bool, overwrite: bool
) -> Run | Plan:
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
