"""A comparison's folder: its runs, and the setting that each fold's validation side would choose."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ictal.core.errors import IctalError
from ictal.core.files import read_json, refuse_foreign_folder, write_json
from ictal.detection.curve import Curve
from ictal.evaluation.judge import seizures_table
from ictal.evaluation.run import Run
from ictal.evaluation.run_folder import finished_folds
from ictal.evaluation.run_tables import metrics_of, read_results
from ictal.evaluation.run_upgrade import COMPARISON_FORMAT, upgrade_comparison
from ictal.evaluation.stored_types import FoldRecord, Metrics
from ictal.metrics.registry import AT_EQUAL_RATE

MANIFEST = "comparison.json"
CHOSEN = "chosen on validation"
_CHOSEN_BY = (AT_EQUAL_RATE, "mean_roc_auc", "roc_auc")  # a later one settles a tie
Cell = dict[str, Any]  # the values that set a run apart from the others, by key


class Member(NamedTuple):
    """One run of a comparison."""

    cell: Cell
    run: Run
    metrics: Metrics
    curve: Curve | None = None  # a detector's, on its test side
    seizures: pd.DataFrame | None = None  # its `seizures.csv`

    @property
    def name(self) -> str:
        return cell_name(self.cell)


class Choice(NamedTuple):
    """In each fold, the test of the run whose validation metric was highest there."""

    among: list[Member]
    by: str  # that metric
    chosen: dict[int, Member]
    metrics: Metrics


def cell_name(cell: Cell) -> str:
    return ", ".join(f"{key}={value}" for key, value in cell.items())


def chosen_cell(choice: Choice) -> Cell:
    """The values that its runs share. The first that they do not says how it was chosen."""
    cell = dict(choice.among[0].cell)
    varied = [key for key in cell if any(member.cell[key] != cell[key] for member in choice.among)]
    return cell | dict.fromkeys(varied, "") | dict.fromkeys(varied[:1], CHOSEN)


def claim(folder: Path, keys: list[str], cells: dict[str, Cell], overwrite: bool) -> None:
    """Mark the folder as a comparison's, unless it is another's. `cells` are by their runs' paths from there."""
    manifest = folder / MANIFEST
    refuse_foreign_folder(folder, is_ours=manifest.exists())
    if manifest.exists() and not overwrite and set(read_json(manifest)["vary"]) != set(keys):
        raise IctalError(f"{folder}: holds a comparison of other keys. Choose another --out, or pass --overwrite.")
    write_json(manifest, {"format_version": COMPARISON_FORMAT, "vary": keys, "runs": cells})


def member_of(cell: Cell, run: Run) -> Member:
    """Its metrics are computed anew, so that all runs are judged alike."""
    folds = finished_folds(run)
    results = read_results(run, folds)
    metrics = metrics_of(results, folds)
    if "events" not in metrics or not metrics["events"]["seizures"]:
        return Member(cell, run, metrics)
    return Member(cell, run, metrics, results.curve, seizures_table(results.counters))


def read_members(folder: Path) -> tuple[list[Member], list[Cell]]:
    """The runs that have a finished fold, and the cells of those that have none yet."""
    members = []
    missing = []
    for name, cell in upgrade_comparison(read_json(folder / MANIFEST), folder)["runs"].items():
        path = folder / name
        if any(path.glob("folds/*/fold.json")):
            members.append(member_of(cell, Run(path)))
        else:
            missing.append(cell)
    return members, missing


def gained_and_lost(members: Sequence[Member]) -> pd.DataFrame:
    """The seizures that a detector finds and the first one misses, or the other way round."""
    detectors = [(member.name, member.seizures) for member in members if member.seizures is not None]
    keys = ["patient", "recording", "onset_s"]
    rows = []
    for name, seizures in detectors[1:]:
        both = seizures.merge(detectors[0][1], on=keys, suffixes=("", "_first"))
        for own in both[both["found"] != both["found_first"]].itertuples():
            rows.append(
                [name, "gained" if own.found else "lost", own.patient, own.recording, own.onset_s, own.duration_s]
            )
    return pd.DataFrame(rows, columns=["run", "seizure", *keys, "duration_s"])


def _test_of(member: Member) -> str:
    """The same for runs that answer one question with the same people in each fold."""
    run = member.run
    folds = [fold["test_patients"] for fold in member.metrics["folds"]]
    seed = run.config.seed if run.config.split.seed is None else run.config.split.seed
    return repr([run.config.task, run.data.split, seed, folds, [facts.name for facts in run.data.recordings]])


def _choose(among: list[Member]) -> Choice | None:
    """None unless every fold of every run has a validation metric."""
    records = [finished_folds(member.run) for member in among]
    everywhere = [record.validation for own in records for record in own.values()]
    known = [key for key in _CHOSEN_BY if all(own.get(key) is not None for own in everywhere)]
    if not known:
        return None

    chosen: dict[int, Member] = {}
    folds: dict[int, FoldRecord] = {}
    parts = []
    for index in records[0]:
        figures = [[own[index].validation[key] or 0 for key in known] for own in records]
        best = figures.index(max(figures))
        chosen[index] = among[best]
        folds[index] = records[best][index]
        parts.append(read_results(among[best].run, {index: folds[index]}))
    results = replace(
        parts[0],
        predictions=pd.concat([part.predictions for part in parts], ignore_index=True),
        unscored=pd.concat([part.unscored for part in parts], ignore_index=True),
        decisions={index: record.decision for index, record in folds.items()},
    )
    return Choice(among, known[0], chosen, metrics_of(results, folds))


def rivals(members: Sequence[Member]) -> list[list[Member]]:
    """The groups of finished runs to choose among. Pooled windows have no side that is clean of the others."""
    groups = defaultdict(list)
    for member in members:
        split = member.run.data.split_kind
        if not member.metrics["missing_folds"] and split.has_training and split.has_test and not split.scatters_windows:
            groups[_test_of(member)].append(member)
    return [group for group in groups.values() if len(group) > 1]


def choose_on_validation(members: Sequence[Member]) -> list[Choice]:
    """One for each group of rivals that has a validation side."""
    return [choice for group in rivals(members) if (choice := _choose(group))]
