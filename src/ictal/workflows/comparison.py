"""`ictal compare`: a grid of evaluations, and one table of them."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ictal.base.errors import IctalError
from ictal.base.files import PathLike, digest, read_json, refuse_foreign_folder, write_json
from ictal.base.processes import is_main_process
from ictal.base.terminal import log
from ictal.config.loading import ConfigLike, Overrides, load_config
from ictal.corpora.dataset import Data
from ictal.reporting.comparison_page import write_comparison
from ictal.runs.run import Run
from ictal.workflows.applied_model import AppliedModel
from ictal.workflows.assessment import apply_to_new_people, assess
from ictal.workflows.experiment import evaluate

COMPARISON_FORMAT = 1
_MANIFEST = "comparison.json"


class _Row(NamedTuple):
    """One run of the comparison, before it has started."""

    cell: dict[str, Any]  # what sets it apart from the others
    folder_name: str
    run_into: Callable[[Path], Run]


def _folder_name(cell: Mapping[Any, Any]) -> str:
    """The cell in words. Where those do not fit a file name, a hash keeps it apart from others."""
    text = ",".join(f"{key}={value}" for key, value in cell.items())
    safe = re.sub(r"[^\w=,.+-]", "_", text)
    if safe == text and len(safe) <= 120:
        return safe
    return f"{safe[:100]}-{digest(text)[:8]}"


def _claim(folder: Path, keys: list[str], overwrite: bool) -> None:
    """Mark the folder as this comparison's, unless it is another's."""
    manifest = folder / _MANIFEST
    refuse_foreign_folder(folder, is_ours=manifest.exists())
    if manifest.exists() and not overwrite and set(read_json(manifest)["vary"]) != set(keys):
        raise IctalError(f"{folder}: holds a comparison of other keys. Choose another --out, or pass --overwrite.")
    write_json(manifest, {"format_version": COMPARISON_FORMAT, "vary": keys})


def _rows_of_grid(
    config: ConfigLike,
    vary: Mapping[str, Sequence[Any]],
    data: Data,
    test_data: Data | None,
    overrides: Overrides,
    overwrite: bool,
) -> list[_Row]:
    """Every combination of the values. All their settings are checked before the first one runs."""
    rows = []
    for values in itertools.product(*vary.values()):
        cell = dict(zip(vary, values, strict=True))
        changes = {**(overrides or {}), **cell}
        own_config = changes.pop("config", config)
        settings = load_config(own_config, changes)
        run_into = partial(evaluate, settings, data, test_data=test_data, overwrite=overwrite)
        rows.append(_Row(cell, _folder_name(cell), run_into))
    return rows


def _rows_of_models(models: Sequence[AppliedModel], overwrite: bool) -> list[_Row]:
    rows = []
    for number, applied in enumerate(models, 1):
        name = applied.model.name
        run_into = partial(assess, applied, overwrite=overwrite)
        rows.append(_Row({"model": name}, _folder_name({number: Path(name).name}), run_into))
    return rows


def compare(
    config: ConfigLike | None = None,
    data: Data | None = None,
    out: PathLike | None = None,
    *,
    vary: Mapping[str, Sequence[Any]] | None = None,
    test_data: Data | None = None,
    models: Sequence[Any] = (),
    other_people: bool = False,
    trust_code: bool = False,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Evaluate a grid of settings, or test several stored models, on the same recordings. Finished runs are kept.

    Args:
        config: A shipped name, a YAML path, a mapping, or what `load_config` returned; by default `detection`.
        data: A path, a `Recording`, or a list of either.
        out: The folder to write, with a run folder for each row.
        vary: Values by dotted key, or by `config`; every combination is run.
        test_data: Train on `data`, and test on this.
        models: Instead of `vary`: stored models to test without training, each as `evaluate` takes one.
        other_people: The patients only share their names with those that a model has seen.
        trust_code: Import the networks that runs or checkpoints among `models` name.
        overrides: Config values by dotted key, for every row.
        overwrite: Replace other runs in `out`.

    Returns:
        A row for each run, with its differences from the first, paired by patient. Where `seed` is varied,
        `attrs["seeds"]` has the rows of `seeds.csv`.

    Example:
        >>> table = ictal.compare(models=["starter", "starter"], data="my-eeg", out="runs/models")
        >>> table["difference"].tolist()
        [0.0, 0.0]
    """
    if data is None or out is None:
        raise IctalError("compare needs data and out. Pass the recordings, and a folder for the runs.")
    if models and (vary or config is not None or test_data is not None):
        raise IctalError("--model tests finished models on all of --data. Drop --vary, --config and --test-data.")
    if not models and (not vary or not all(vary.values())):
        raise IctalError("There is nothing to compare. Pass --vary KEY=A,B, or --model A B.")
    if vary:
        rows = _rows_of_grid(config or "detection", vary, data, test_data, overrides, overwrite)
    else:
        applied = [apply_to_new_people(model, data, overrides, other_people, trust_code=trust_code) for model in models]
        rows = _rows_of_models(applied, overwrite)
    folder = Path(out)
    if is_main_process():
        _claim(folder, list(vary or ["stored model"]), overwrite)
    runs = []
    for number, row in enumerate(rows, 1):
        log.info("Run %d of %d: %s", number, len(rows), row.folder_name)
        runs.append(row.run_into(folder / row.folder_name))
    if not is_main_process():
        return pd.DataFrame()
    return write_comparison(folder, [row.cell for row in rows], runs)
