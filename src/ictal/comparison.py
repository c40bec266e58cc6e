"""`ictal compare`: a grid of evaluations, and one table of them."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ictal.base.errors import IctalError
from ictal.base.files import PathLike, digest, read_json, refuse_foreign_folder, write_json
from ictal.base.processes import is_main_process
from ictal.base.spreadsheet import write_csv
from ictal.base.terminal import log
from ictal.config.loading import ConfigLike, Overrides, load_config
from ictal.evaluation.windows import bootstrap_interval, mean_of_known
from ictal.experiment import evaluate
from ictal.recordings.dataset import Data
from ictal.reporting import curves
from ictal.reporting.page import write_page
from ictal.reporting.wording import NAMES, interval_text
from ictal.runs.run import Run

COMPARISON_FORMAT = 1
_SHOWN = ("roc_auc", "balanced_accuracy", "accuracy")
_MANIFEST = "comparison.json"


def _folder_name(cell: Mapping[str, Any]) -> str:
    text = ",".join(f"{key}={value}" for key, value in cell.items())
    safe = re.sub(r"[^\w=,.+-]", "_", text)
    return safe if safe == text and len(safe) <= 120 else f"{safe[:100]}-{digest(text)[:8]}"


def _row(metrics: Mapping[str, Any], first: Mapping[str, Any], key: str) -> dict[str, Any]:
    """Means over patients where each has the figure; otherwise over all test windows."""
    by_patient = metrics["mean"].get(key) is not None
    known = {name: value for name, value in metrics["mean"].items() if by_patient and value is not None}
    figures = metrics["pooled"] | known
    pairs = (
        (own.get(key), first["per_patient"].get(name, {}).get(key)) for name, own in metrics["per_patient"].items()
    )
    differences = [a - b for a, b in pairs if a is not None and b is not None]
    low, high = metrics["interval"].get(key) or (None, None)
    return {
        "split": metrics["split"] + " (optimistic)" * metrics["optimistic"],
        **{name: figures.get(name) for name in (*_SHOWN, "event_f1")},
        "compared": key,
        "over": "patients" if by_patient else "windows",
        "low": low,
        "high": high,
        "difference": mean_of_known(differences),
        **dict(zip(("difference_low", "difference_high"), bootstrap_interval(differences), strict=True)),
        "parameters": metrics["parameters"],
        "training_s": metrics["training_s"],
    }


def _headline(table: pd.DataFrame, names: list[str], key: str) -> str:
    honest = table[~table["split"].str.contains("optimistic")]
    if (honest if len(honest) else table)[key].isna().all():
        return "The test windows hold one class only, so these runs cannot be ranked."
    at = (honest if len(honest) else table)[key].idxmax()
    text = f"The highest {NAMES[key]} is {table[key][at]:.3f}, from {names[at]} (split {table['split'][at]})."
    if not math.isnan(table["difference_low"][at]) and at != 0:
        is_clear = not table["difference_low"][at] <= 0 <= table["difference_high"][at]
        text += f" Its difference from {names[0]} is {'beyond' if is_clear else 'within'} what chance explains."
    if 0 < len(honest) < len(table):
        text += f" Pooled windows give {table.drop(honest.index)[key].max():.3f}, which new patients will not match."
    return text


def _page_row(name: str, row: dict[str, Any], is_first: bool) -> list[Any]:
    interval = interval_text([row["difference_low"], row["difference_high"]])
    difference = "" if is_first or math.isnan(row["difference_low"]) else f"{row['difference']:+.3f} ({interval})"
    parameters = row["parameters"] and f"{row['parameters']:,}"
    return [name, row["split"], *(row[key] for key in _SHOWN), difference, parameters, row["training_s"]]


def _write_table(out: Path, cells: list[dict[str, Any]], runs: list[Run]) -> pd.DataFrame:
    metrics = [run.metrics for run in runs]
    key = "roc_auc" if all(len(m["classes"]) == 2 and m["mean"].get("roc_auc") for m in metrics) else "accuracy"
    names = [", ".join(f"{name}={value}" for name, value in cell.items()) for cell in cells]
    shown = [{k: str(v) if isinstance(v, list | tuple | dict) else v for k, v in cell.items()} for cell in cells]
    rows = [{**c, **_row(m, metrics[0], key), "run": r.path.name} for c, m, r in zip(shown, metrics, runs, strict=True)]
    table = pd.DataFrame(rows)
    write_csv(out / "comparison.csv", table)
    header = ["run", "split", *map(NAMES.get, _SHOWN), f"difference in {NAMES[key]}", "parameters", "training (s)"]
    cautions = dict.fromkeys(limit for m in metrics for limit in m["limits"])
    write_page(
        out / "report.html",
        "comparison.html",
        title=f"Comparison: {out.resolve().name}",
        headline=_headline(table, names, key),
        cautions=[*cautions, "The best row was picked on test figures, so its own figure is a little high."],
        plot=curves.intervals(names, table[key].tolist(), table[["low", "high"]].to_numpy().tolist(), NAMES[key]),
        runs=(header, [_page_row(name, row, row is rows[0]) for name, row in zip(names, rows, strict=True)]),
    )
    return table


def compare(
    config: ConfigLike,
    data: Data,
    out: PathLike,
    *,
    vary: Mapping[str, Sequence[Any]],
    test_data: Data | None = None,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Evaluate every combination of `vary` (dotted keys, or `config`). Finished runs are not repeated."""
    folder = Path(out)
    if not vary or not all(vary.values()):
        raise IctalError("There is nothing to compare. Pass --vary KEY=A,B.")
    cells = [dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]
    configs = [
        load_config(
            cell.get("config", config),
            {**(overrides or {}), **{k: v for k, v in cell.items() if k != "config"}},
        )
        for cell in cells
    ]
    if is_main_process():
        refuse_foreign_folder(folder, is_ours=(folder / _MANIFEST).exists())
        if (folder / _MANIFEST).exists() and not overwrite and set(read_json(folder / _MANIFEST)["vary"]) != set(vary):
            raise IctalError(f"{folder}: holds a comparison of other keys. Choose another --out, or pass --overwrite.")
        write_json(folder / _MANIFEST, {"format_version": COMPARISON_FORMAT, "vary": list(vary)})
    runs = []
    for number, (cell, settings) in enumerate(zip(cells, configs, strict=True), 1):
        log.info("Run %d of %d: %s", number, len(cells), _folder_name(cell))
        runs.append(evaluate(settings, data, folder / _folder_name(cell), test_data=test_data, overwrite=overwrite))
    return _write_table(folder, cells, runs) if is_main_process() else pd.DataFrame()
