"""`ictal compare`: a grid of evaluations, and one table of them."""

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ictal.config.loading import ConfigLike, Overrides, full_key, load_config
from ictal.config.plugins import PluginName
from ictal.config.schema import Config
from ictal.datasets.loading import DataInput
from ictal.runs.comparison import Cell, cell_name, hold_comparison
from ictal.runs.folder import finished_folds
from ictal.runs.repeating import compare_with_original, overrides_to_repeat
from ictal.runs.run import Run
from ictal.training.cross_validation import refuse_seen_patients
from ictal.utils.distributed import is_main_process
from ictal.utils.errors import IctalError
from ictal.utils.files import PathLike, hash_values, to_json_types
from ictal.utils.invocation import records_call
from ictal.utils.terminal import each_warning_once, format_count, log
from ictal.workflows.applied_model import AppliedModel, apply_to_new_patients, plan_for
from ictal.workflows.evaluate import estimator_for, finish_run, run_folds, run_stored_model
from ictal.workflows.folds import open_run
from ictal.workflows.plan import GridPlan, Plan, announce
from ictal.workflows.report import report_comparison


def _folder_name(cell: Mapping[Any, Any]) -> str:
    """Name a run's folder after its cell. Where the cell does not fit a file name, a hash keeps the name unique."""
    text = ",".join(f"{key}={value}" for key, value in cell.items())
    safe = re.sub(r"[^\w=,.+-]", "_", text)
    if safe == text and len(safe) <= 120:
        return safe
    return f"{safe[:100]}-{hash_values(text)[:8]}"


def _as_text_or_number(value: Any) -> Any:
    if callable(value):
        return str(PluginName.of(value))
    value = value.item() if hasattr(value, "item") else value
    return value if value is None or isinstance(value, int | float) else to_json_types(str(value))


def _grid(config: ConfigLike, vary: Mapping[str, Sequence[Any]], overrides: Overrides) -> list[tuple[Cell, Config]]:
    """Return every combination of the values in `vary`, each with its config."""
    grid: list[tuple[Cell, Config]] = []
    for values in itertools.product(*vary.values()):
        changes = {**(overrides or {}), **dict(zip(vary, values, strict=True))}
        cell = dict(zip(vary, map(_as_text_or_number, values), strict=True))
        if any(cell == other for other, _ in grid):
            raise IctalError(
                f"--vary gives {cell_name(cell)} twice. Give each value once, and each custom component its own name."
            )
        grid.append((cell, load_config(changes.pop("config", config), changes)))
    return grid


def _with_same_input(grid: list[tuple[Cell, Config]], plan: GridPlan) -> list[tuple[Cell, Config]]:
    """In a grid over networks, take the channel encoder from our ResNet if another network on images has none."""
    varied = {full_key(key) for key in grid[0][0]}
    has_encoder = {settings.uses_encoder for _, settings in grid if settings.uses_images}
    if "model.name" not in varied or "model.encoder" in varied or len(has_encoder) < 2:
        return grid
    plan.notes["input"] = "the same pooled images for every network, so modified_resnet50 runs without model.encoder"
    return [(cell, load_config(settings, {"model.encoder": []})) for cell, settings in grid]


def _compare_grid(
    config: ConfigLike | None,
    grid: list[tuple[Cell, Config]],
    data: DataInput,
    test_data: DataInput | None,
    out: Path | None,
    only: int | None,
    overwrite: bool,
) -> Plan:
    """Check and plan every run of the grid, and only then start the first. Without `out`, only return the plan."""
    plan = GridPlan(only)
    grid = _with_same_input(grid, plan)
    n_folds: list[int] = []
    for cell, settings in grid:
        estimator = estimator_for(settings, data, test_data)
        if not n_folds:  # the other runs read the same data
            compare_with_original(config, estimator.windows, estimator.split)
        refuse_seen_patients(estimator)
        plan.add(cell, estimator)
        n_folds.append(len(estimator.split.tests))
    if only is not None and not 0 <= only < max(n_folds):
        raise IctalError(f"There is no fold {only}: these runs have folds 0 to {max(n_folds) - 1}. Change --fold.")
    if out is None:
        return plan.lines()
    with hold_comparison(out, list(grid[0][0]), {_folder_name(cell): cell for cell, _ in grid}, overwrite):
        announce(plan.lines())
        for number, ((cell, settings), count) in enumerate(zip(grid, n_folds, strict=True), 1):
            if only is None or only < count:
                log.info("Run %d of %d: %s", number, len(grid), cell_name(cell))
                estimator = estimator_for(settings, data, test_data)
                with open_run(estimator, out / _folder_name(cell), only, overwrite, is_planned=True) as run:
                    run_folds(run, estimator, only)
                    finish_run(run, {})
    return plan.lines()


def _compare_models(applied: list[AppliedModel], out: Path | None, overwrite: bool) -> Plan:
    """Test each stored model as a run under `out`. Without `out`, only return the plan."""
    names = [entry.model.name for entry in applied]
    plan = plan_for(applied[0]) | {"model": f"{format_count(len(names), 'model')}, as they are: {', '.join(names)}"}
    if out is None:
        return plan
    cells = {_folder_name({number: Path(name).name}): {"model": name} for number, name in enumerate(names, 1)}
    with hold_comparison(out, ["stored model"], cells, overwrite):
        announce(plan)
        for number, (entry, folder) in enumerate(zip(applied, cells, strict=True), 1):
            log.info("Run %d of %d: %s", number, len(applied), entry.model.name)
            run_stored_model(entry, out / folder, overwrite, {}, is_planned=True)
    return plan


def _tested(run: Run) -> dict[str, Any]:
    """Return what two runs must share to be compared, by the words that a message uses for it."""
    records = finished_folds(run)
    if len(records) < run.data.folds or not run.data.split_kind.has_test:
        cause = "has folds missing" if run.data.split_kind.has_test else "tested nobody"
        raise IctalError(f"{run.path}: {cause}. Compare finished runs of 'ictal evaluate'.")
    patients = {name for record in records.values() for name in record.test_patients}
    labels = {
        facts.name: (facts.seizures, facts.unreviewed) for facts in run.data.recordings if facts.patient in patients
    }
    return {"task": run.config.task.name, "people": patients, "recordings or labels": labels}


def _compare_runs(runs: list[Run], out: Path, overwrite: bool, publish: bool) -> pd.DataFrame:
    """Write a comparison of finished runs in `out`. The runs' own folders are only read."""
    paths = [os.path.relpath(run.path.resolve(), out.resolve()) for run in runs]
    if len(set(paths)) < max(2, len(runs)):
        raise IctalError("There is nothing to compare. Give two or more runs, each once.")
    first = _tested(runs[0])
    for run in runs[1:]:
        if differences := [name for name, value in _tested(run).items() if value != first[name]]:
            raise IctalError(
                f"{run.path}: differs from {runs[0].path} in its tested {differences[0]}. Test both on the same data."
            )
    names = [run.path.resolve().name for run in runs]
    if len(set(names)) < len(names):
        names = [str(run.path) for run in runs]
    cells = {path: {"run": name} for path, name in zip(paths, names, strict=True)}
    with hold_comparison(out, ["finished run"], cells, overwrite):
        return report_comparison(out, publish)


@records_call
def compare(
    config: ConfigLike | None = None,
    data: DataInput | None = None,
    out: PathLike | None = None,
    *,
    vary: Mapping[str, Sequence[Any]] | None = None,
    test_data: DataInput | None = None,
    models: Sequence[Any] = (),
    runs: Sequence[Run | PathLike] = (),
    fold: int | None = None,
    publish: bool = False,
    dry_run: bool = False,
    other_people: bool = False,
    trust_code: bool = False,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> Any:
    """Evaluate a grid of settings, or test several stored models, on the same recordings. Finished runs are kept.

    Args:
        config: A shipped config's name, a YAML path, a mapping, or what `load_config` returned; by default `detection`.
        data: A path, a `Recording`, or a list of either.
        out: The folder to write, with a run folder for each row.
        vary: Values by dotted key, or by `config`; every combination is run.
        test_data: A separate test set. All of `data` is then the training set.
        models: Instead of `vary`: stored models to test without training, each as `evaluate` takes one.
        runs: Instead of `data`: finished runs that tested the same patients. Nothing is trained or scored.
        fold: Run only this fold of every run that has it, as one job of an array does.
        publish: Also write the folder `paper`, as `report` does.
        dry_run: Return the plan and its estimated cost without running it.
        other_people: The patients are not a model's training patients, although their names match.
        trust_code: Import the networks that runs or checkpoints among `models` name.
        overrides: Config values by dotted key, for every row.
        overwrite: Replace other runs in `out`.

    Returns:
        A DataFrame with a row for each run, and its differences from the first, paired by patient. `attrs["chosen"]`
        has the rows of `chosen.csv`, and where `seed` is varied, `attrs["seeds"]` those of `seeds.csv`.
        With `dry_run`, the plan's lines by topic.

    Example:
        >>> table = ictal.compare(models=["starter", "starter"], data="my-eeg", out="runs/models")
        >>> table["difference"].tolist()
        [0.0, 0.0]
    """
    if runs:
        if out is None or dry_run or any([config, data, vary, test_data, models, overrides, fold is not None]):
            raise IctalError("Finished runs are compared as they are. Give them with --out, and no other settings.")
        return _compare_runs([run if isinstance(run, Run) else Run(run) for run in runs], Path(out), overwrite, publish)
    if data is None or (out is None and not dry_run):
        raise IctalError("compare needs data and out. Pass the recordings, and a folder for the runs.")
    if models and (vary or config is not None or test_data is not None or fold is not None):
        raise IctalError(
            "--model tests finished models on all of --data. Drop --vary, --config, --fold and --test-data."
        )
    if not models and (not vary or not all(vary.values())):
        raise IctalError("There is nothing to compare. Pass --vary KEY=A,B, or --model A B.")
    folder = None if dry_run or out is None else Path(out)
    with each_warning_once():
        if vary:
            grid = _grid(config or "detection", vary, overrides_to_repeat(config, data, overrides))
            plan = _compare_grid(config, grid, data, test_data, folder, fold, overwrite)
        else:
            applied = [
                apply_to_new_patients(model, data, overrides, other_people, trust_code=trust_code) for model in models
            ]
            plan = _compare_models(applied, folder, overwrite)
    if folder is None:
        return plan
    return report_comparison(folder, publish) if is_main_process() else pd.DataFrame()
