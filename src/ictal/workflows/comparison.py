"""`ictal compare`: a grid of evaluations, and one table of them."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ictal.base.errors import IctalError
from ictal.base.files import PathLike, digest, read_json, refuse_foreign_folder, write_json
from ictal.base.processes import is_main_process
from ictal.base.terminal import log
from ictal.config.loading import ConfigLike, Overrides, load_config
from ictal.corpora.dataset import Data
from ictal.reporting.comparison_page import write_comparison
from ictal.runs.run import Run
from ictal.workflows.assessment import assess, open_site
from ictal.workflows.experiment import evaluate

COMPARISON_FORMAT = 1
_MANIFEST = "comparison.json"


def _folder_name(cell: Mapping[Any, Any]) -> str:
    text = ",".join(f"{key}={value}" for key, value in cell.items())
    safe = re.sub(r"[^\w=,.+-]", "_", text)
    return safe if safe == text and len(safe) <= 120 else f"{safe[:100]}-{digest(text)[:8]}"


def _claim(folder: Path, keys: list[str], overwrite: bool) -> None:
    refuse_foreign_folder(folder, is_ours=(folder / _MANIFEST).exists())
    if (folder / _MANIFEST).exists() and not overwrite and set(read_json(folder / _MANIFEST)["vary"]) != set(keys):
        raise IctalError(f"{folder}: holds a comparison of other keys. Choose another --out, or pass --overwrite.")
    write_json(folder / _MANIFEST, {"format_version": COMPARISON_FORMAT, "vary": keys})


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
    folder, jobs = Path(out), list[Callable[[Path], Run]]()
    if vary:
        cells = [dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]
        names = list(map(_folder_name, cells))
        for cell in cells:  # every cell is checked before the first one runs
            changes = {key: value for key, value in cell.items() if key != "config"}
            settings = load_config(cell.get("config", config or "detection"), {**(overrides or {}), **changes})
            jobs.append(partial(evaluate, settings, data, test_data=test_data, overwrite=overwrite))
    else:
        sites = [open_site(model, data, overrides, other_people, trust_code=trust_code) for model in models]
        cells = [{"model": site.model.name} for site in sites]
        names = [_folder_name({number: Path(site.model.name).name}) for number, site in enumerate(sites, 1)]
        jobs = [partial(assess, site, overwrite=overwrite) for site in sites]
    if is_main_process():
        _claim(folder, list(vary or ["stored model"]), overwrite)
    runs = []
    for number, (name, job) in enumerate(zip(names, jobs, strict=True), 1):
        log.info("Run %d of %d: %s", number, len(jobs), name)
        runs.append(job(folder / name))
    return write_comparison(folder, cells, runs) if is_main_process() else pd.DataFrame()
