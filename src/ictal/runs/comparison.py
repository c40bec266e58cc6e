"""A comparison's folder: its runs, and the run that each fold's validation set would choose."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ictal.metrics.registry import AT_EQUAL_RATE
from ictal.metrics.scores import ScoreTable
from ictal.metrics.statistics import bootstrap_interval
from ictal.metrics.summary import Metrics
from ictal.runs.folder import LOCK_FILE, finished_folds, read_table
from ictal.runs.records import FoldRecord
from ictal.runs.results import compute_metrics
from ictal.runs.run import Run
from ictal.runs.scope import Scope, common_scope, exceeds, limited_to, scope_of
from ictal.runs.upgrade import COMPARISON_FORMAT, upgrade_comparison
from ictal.tasks import task_of
from ictal.utils.distributed import is_main_process
from ictal.utils.errors import IctalError, join_some
from ictal.utils.files import read_json, refuse_foreign_folder, write_json
from ictal.utils.locks import locked, refuse_if_in_use, working_in

MANIFEST = "comparison.json"
CHOSEN = "chosen on validation"
_CHOSEN_BY = (AT_EQUAL_RATE, "mean_roc_auc", "roc_auc")  # a later one settles a tie
Cell = dict[str, Any]  # the values that set a run apart from the others, by key


class CellRun(NamedTuple):
    """One run of a comparison.

    Attributes:
        cell: The config values that set it apart from the others.
        run: Its folder.
        metrics: Its metrics, under the keys of `metrics.json`. Without patients, `per_recording` is added.
        question: Equal for the runs that can be compared with one another.
        scope: The time and the seizures that `metrics` are of.
        is_limited: Whether the run tested more than that, which another run of its question did not.
        curve: A detector's `mean_trade_off`, on its test set.
        seizures: A detector's `seizures.csv`.
    """

    cell: Cell
    run: Run
    metrics: Metrics
    question: str
    scope: Scope
    is_limited: bool = False
    curve: list[list[float]] | None = None
    seizures: pd.DataFrame | None = None

    def roc_inputs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Read each labelled window's truth and score, and its group in the mean that gives the run's ROC-AUC."""
        table = read_table(self.run, finished_folds(self.run))
        rows = (limited_to(table, self.scope) if self.is_limited else table).labelled
        is_by_patient = self.metrics["mean"].get("roc_auc") is not None
        groups = pd.factorize(rows["patient"])[0] if is_by_patient else np.zeros(len(rows))
        return (rows["label"] == table.classes[1]).to_numpy(), rows["score"].to_numpy(), groups

    @property
    def name(self) -> str:
        return cell_name(self.cell)


class Choice(NamedTuple):
    """A result that takes each fold's test from the run whose validation metric was highest in that fold."""

    among: list[CellRun]
    by: str  # the key of that metric
    chosen: dict[int, CellRun]
    metrics: Metrics


def cell_name(cell: Cell) -> str:
    """Return a cell as text, such as `seed=0, transform=sst`."""
    return ", ".join(f"{key}={value}" for key, value in cell.items())


def chosen_cell(choice: Choice) -> Cell:
    """Return the values that a choice's runs share. The first key in which they differ says how it was chosen."""
    cell = dict(choice.among[0].cell)
    varied = [key for key in cell if any(member.cell[key] != cell[key] for member in choice.among)]
    return cell | dict.fromkeys(varied, "") | dict.fromkeys(varied[:1], CHOSEN)


@contextmanager
def hold_comparison(folder: Path, keys: list[str], cells: dict[str, Cell], overwrite: bool) -> Iterator[None]:
    """Write `comparison.json`, and hold the folder until the block ends. `cells` are keyed by relative run folder.

    Without `overwrite`, a comparison that is there may only gain runs. Only a job's main process does anything.
    """
    manifest = folder / MANIFEST
    with ExitStack() as held:
        if is_main_process():
            refuse_foreign_folder(folder, is_ours=manifest.exists())
            with locked(folder / LOCK_FILE, "writing this comparison"):
                if overwrite:
                    refuse_if_in_use(folder)
                elif manifest.exists():
                    _refuse_other_comparison(folder, keys, cells)
                write_json(manifest, {"format_version": COMPARISON_FORMAT, "vary": keys, "runs": cells})
                held.enter_context(working_in(folder))
        yield


def _refuse_other_comparison(folder: Path, keys: list[str], cells: dict[str, Cell]) -> None:
    stored = read_json(folder / MANIFEST)
    fix = "Choose another --out, or pass --overwrite."
    if set(stored["vary"]) != set(keys):
        raise IctalError(f"{folder}: holds a comparison of other keys. {fix}")
    if dropped := [name for name, cell in stored["runs"].items() if name not in cells and cell not in cells.values()]:
        raise IctalError(f"{folder}: holds a comparison that also has {join_some(dropped)}. {fix}")


def _measured(table: ScoreTable, run: Run, folds: Mapping[int, FoldRecord]) -> Metrics:
    """Compute a run's metrics anew, so that the runs of all releases are scored alike."""
    metrics = compute_metrics(table, run.data, folds)
    if not metrics["per_patient"] and len(rows := table.labelled):
        # Recordings are paired instead. Each is weighed by its windows, so that their mean is the pooled accuracy.
        is_right = (rows["label"] == rows["predicted"]).groupby(rows["recording"])
        accuracies = is_right.sum() / is_right.size().mean()
        metrics["per_recording"] = {name: {"accuracy": accuracy} for name, accuracy in accuracies.items()}
        metrics["interval"]["accuracy"] = np.clip(bootstrap_interval(accuracies.tolist()), 0, 1).tolist()
    return metrics


def _read_run(cell: Cell, run: Run, common: Scope | None = None) -> CellRun:
    """Measure a run on all that it tested, or only on `common`."""
    folds = finished_folds(run)
    table = read_table(run, folds)
    if common:
        table = limited_to(table, common)
    metrics = _measured(table, run, folds)
    task = run.config.task
    question = task.name if task_of(run.config).raises_alarms else repr([task.name, task.column, task.classes])
    member = CellRun(cell, run, metrics, question, common or scope_of(table), is_limited=bool(common))
    if table.event_scorer and "events" in metrics and metrics["events"]["seizures"]:
        curve = table.event_scorer.mean_trade_off() if metrics["events"]["hours"] else None
        return member._replace(curve=curve, seizures=table.scorer.seizures_table())
    return member


def _on_common_scope(members: list[CellRun]) -> Iterator[CellRun]:
    """Yield each run as measured on what all runs of its question tested. If that is nothing, each run stands alone."""
    scopes = defaultdict(list)
    for member in members:
        scopes[member.question].append(member.scope)
    commons = {question: common_scope(of_question) for question, of_question in scopes.items()}
    for member in members:
        common = commons[member.question]
        if not common.spans:
            yield member._replace(question=member.name)
        elif exceeds(member.scope, common):
            limited = _read_run(member.cell, member.run, common)
            limited.metrics["limits"] = member.metrics["limits"]  # or they would call the time that was cut unscored
            yield limited
        else:
            yield member


def read_runs(folder: Path) -> tuple[list[CellRun], list[Cell]]:
    """Return a comparison's runs that have a finished fold, and the cells of the runs that have none yet.

    The runs of one question are measured on the time and the seizures that all of them tested.
    """
    members = []
    missing = []
    for name, cell in upgrade_comparison(read_json(folder / MANIFEST), folder)["runs"].items():
        path = folder / name
        if any(path.glob("folds/*/fold.json")):
            members.append(_read_run(cell, Run(path)))
        else:
            missing.append(cell)
    return list(_on_common_scope(members)), missing


def gained_and_lost(members: Sequence[CellRun]) -> pd.DataFrame:
    """List the seizures that each detector detects and the first detector misses, or the other way round."""
    detectors = [(member.name, member.seizures) for member in members if member.seizures is not None]
    keys = ["patient", "recording", "onset_s"]
    rows = []
    for name, seizures in detectors[1:]:
        both = seizures.merge(detectors[0][1], on=keys, suffixes=("", "_first"))
        for row in both[both["found"] != both["found_first"]].itertuples():
            change = "gained" if row.found else "lost"
            rows.append([name, change, row.patient, row.recording, row.onset_s, row.duration_s])
    return pd.DataFrame(rows, columns=["run", "seizure", *keys, "duration_s"])


def _test_of(member: CellRun) -> str:
    """Return a key that is equal for runs that answer one question with the same patients in each fold."""
    run = member.run
    folds = [fold["test_patients"] for fold in member.metrics["folds"]]
    seed = run.config.seed if run.config.split.seed is None else run.config.split.seed
    return repr([run.config.task, run.data.split, seed, folds, [facts.name for facts in run.data.recordings]])


def _choose(among: list[CellRun]) -> Choice | None:
    """Choose a run for each fold; None unless every fold of every run has a validation metric."""
    records = [finished_folds(member.run) for member in among]
    validations = [record.validation for of_run in records for record in of_run.values()]
    known = [key for key in _CHOSEN_BY if all(validation.get(key) is not None for validation in validations)]
    if not known:
        return None

    chosen: dict[int, CellRun] = {}
    folds: dict[int, FoldRecord] = {}
    for index in records[0]:
        merits = [[of_run[index].validation[key] or 0 for key in known] for of_run in records]
        best = merits.index(max(merits))
        chosen[index] = among[best]
        folds[index] = records[best][index]
    parts = [read_table(chosen[index].run, {index: record}) for index, record in folds.items()]
    table = replace(
        parts[0],
        predictions=pd.concat([part.predictions for part in parts], ignore_index=True),
        unscored=pd.concat([part.unscored for part in parts], ignore_index=True),
        decisions={index: record.decision for index, record in folds.items()},
    )
    if not any(member.is_limited for member in among):
        return Choice(among, known[0], chosen, _measured(table, among[0].run, folds))
    metrics = _measured(limited_to(table, among[0].scope), among[0].run, folds)
    return Choice(among, known[0], chosen, metrics | {"limits": among[0].metrics["limits"]})


def rivals(members: Sequence[CellRun]) -> list[list[CellRun]]:
    """Group the finished runs among which validation may choose. In a pooled split, validation leaks into the test."""
    groups = defaultdict(list)
    for member in members:
        split = member.run.data.split_kind
        if not member.metrics["missing_folds"] and split.has_training and split.has_test and not split.scatters_windows:
            groups[_test_of(member)].append(member)
    return [group for group in groups.values() if len(group) > 1]


def choose_on_validation(members: Sequence[CellRun]) -> list[Choice]:
    """Return a choice for each group of `rivals` that has validation metrics."""
    return [choice for group in rivals(members) if (choice := _choose(group))]
