"""The commands that train and test: prepare, evaluate, compare, train and report."""

import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import ictal
from ictal.cli import common
from ictal.cli.common import Option, closing_lines, command, flag, parse_value, show
from ictal.utils.distributed import is_main_process
from ictal.utils.errors import IctalError

_EXAMPLE = "--config detection --data data/chbmit"
_INPUT_OPTIONS = (
    common.SKIP_BAD.but(help="leave out unreadable files, and record them"),
    common.SEIZURE_FREE,
    common.OVERWRITE,
    *common.SIGNAL_OPTIONS,
)
_RUN_OPTIONS = (
    Option("--out", metavar="DIR", help="the output folder; running the same command again resumes"),
    flag("--dry-run", "print the plan and its estimated cost without running it"),
)
_INIT = Option("--init", metavar="MODEL", help="fine-tune 'starter', a run or a model file")
_PUBLISH = flag("--publish", "also write the folder 'paper': tables as CSV and LaTeX, and figures as PDF and SVG")
_SPLITS_HELP = (
    "how the test set is chosen. Unseen patients: pid (detection), pip (prediction), or official (the data set's "
    "split). Optimistic: pcd or pcp (all patients' windows pooled), or recordings (whole recordings). One model "
    "per patient: time (train on earlier EEG), quarter (on the first quarter), or seizure (leave one seizure out)"
)
_TEST_OPTIONS = (
    Option("--split", dest="split.name", metavar="NAME", help=_SPLITS_HELP),
    Option(
        "--folds",
        dest="split.folds",
        type=int,
        metavar="K",
        help="how many folds (for pid: one per patient by default)",
    ),
    Option(
        "--test-data", nargs="+", action=common.StorePaths, metavar="PATH", help="train on --data, and test on this"
    ),
    Option(
        "--model",
        dest="models",
        nargs="+",
        action="extend",
        default=[],
        metavar="MODEL",
        help=f"test this model without training, or compare several: {common.MODEL_HELP}",
    ),
    flag(
        "--other-people",
        "with --model: these patients are not the model's training patients, although their names match",
    ),
    common.TRUST_CODE,
    Option("--fold", type=int, metavar="I", help="run only this fold, counted from 0"),
    _PUBLISH,
)


@command(
    "compute a config's images or features before training, and cache them",
    common.CONFIG.but(default="detection"),
    common.DATA.but(required=True),
    *_INPUT_OPTIONS,
    Option("--features-to", metavar="FILE.csv", help="also write the features as a table"),
    example=_EXAMPLE,
    takes_settings=True,
)
def prepare(config: str, data: str | list[str], **arguments: Any) -> None:
    cache = ictal.prepare(config, data, **arguments)
    wrote = f"the cache in {cache}"
    if arguments["features_to"]:
        wrote += f" and {arguments['features_to']}"
    paths = [data] if isinstance(data, str) else data
    settings = arguments["overrides"].words
    show(closing_lines(wrote, "evaluate", "--config", config, *settings, "--data", *paths, "--out", "runs/first"))


@command(
    "train and test each fold of a split, or test a stored model or any detector's scores",
    common.CONFIG,
    common.DATA.but(required=True),
    *_INPUT_OPTIONS,
    *_RUN_OPTIONS,
    *_TEST_OPTIONS,
    Option(
        "--require",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="targets, as in sensitivity=0.9 false_alarms=6 (per 24 h); the exit status is 1 unless all are met",
    ),
    _INIT,
    Option(
        "--scores",
        metavar="FILE.csv",
        help="test any detector's scores, from a table with the columns recording,start_s,end_s,score",
    ),
    Option(
        "--threshold",
        dest="decision.threshold",
        metavar="P",
        help="a fixed threshold (default: chosen on the validation set, or 0.5 with --scores)",
    ),
    example=f"{_EXAMPLE} --split pid --folds 4 --out runs/pid",
    takes_settings=True,
)
def evaluate(models: list[str], require: list[str], init: str | None, publish: bool, **arguments: Any) -> int | None:
    _require_out("evaluate", arguments)
    if len(models) > 1:
        if arguments.pop("scores"):
            raise IctalError("--model does not go with --scores. Test each alone, then 'ictal compare' the runs.")
        if require:
            raise IctalError("--require applies to one model. Give each --model a command of its own.")
        if init:
            raise IctalError("--init is for training, but --model tests finished models on all of --data. Drop one.")
        return compare.run(models=models, vary=[], publish=publish, **arguments)
    pairs = [text.partition("=") for text in require]
    requirements = {name: parse_value("require", value) for name, _, value in pairs}
    if len(requirements) < len(pairs):
        raise IctalError(f"--require {' '.join(require)}: names a metric twice. Give each metric one target.")
    result = ictal.evaluate(model=models[0] if models else None, require=requirements, init=init, **arguments)
    if isinstance(result, dict):
        _show_plan(result)
    elif is_main_process():
        if publish:
            ictal.report(result, publish=True)
        _show_run(result, publish)
        if require and any(verdict["answer"] != "met" for verdict in result.metrics["requirements"]):
            return 1
    return 0


@command(
    "compare a grid of settings, stored models or finished runs",
    common.CONFIG,
    common.DATA,
    *_INPUT_OPTIONS,
    *_RUN_OPTIONS,
    *_TEST_OPTIONS,
    Option("runs", nargs="*", metavar="RUN", help="instead of --data: finished runs that tested the same patients"),
    Option(
        "--vary",
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY=A,B",
        help="a config key and the values to compare; repeat it for a grid",
    ),
    example=f"{_EXAMPLE} --vary transform=sst,stft --out runs/grid",
    takes_settings=True,
)
def compare(vary: list[str], **arguments: Any) -> None:
    grid = parse_grid(vary)
    _require_out("compare", arguments)
    result = ictal.compare(vary=grid, **arguments)
    if isinstance(result, dict):
        _show_plan(result)
    elif is_main_process():
        _show_comparison(result, Path(arguments["out"]), arguments["publish"])


@command(
    "train one model on all patients",
    common.CONFIG.but(default="detection"),
    common.DATA.but(required=True),
    *_INPUT_OPTIONS,
    *_RUN_OPTIONS,
    _INIT,
    Option("--split", dest="split.name", choices=["official"], help="use the data's own training and validation sets"),
    example=f"{_EXAMPLE} --out runs/all",
    takes_settings=True,
)
def train(**arguments: Any) -> None:
    _require_out("train", arguments)
    result = ictal.train(**arguments)
    if isinstance(result, dict):
        _show_plan(result)
    elif is_main_process():
        _show_run(result, is_published=False)


@command(
    "compute the metrics of a run or a comparison from its finished folds, and write its report",
    Option("run", type=Path, metavar="RUN", help="the --out folder of evaluate, train or compare"),
    _PUBLISH,
    example="runs/pid",
)
def report(run: Path, publish: bool) -> None:
    from ictal.runs.comparison import MANIFEST
    from ictal.workflows.report import report_comparison

    if (run / MANIFEST).is_file():
        _show_comparison(report_comparison(run, publish), run, publish)
    else:
        ictal.report(run, publish=publish)
        _show_run(ictal.Run(run), publish)


def parse_grid(texts: list[str]) -> dict[str, list[Any]]:
    """Convert texts such as `KEY=A,B` to each key's values. A comma inside brackets belongs to its value."""
    grid = {}
    for text in texts:
        key, _, values = text.partition("=")
        if not values or key in grid:
            raise IctalError(f"--vary {text}: give each key once, with its values, as in --vary transform=sst,stft.")
        grid[key] = [parse_value(key, value) for value in re.split(r",(?![^\[{]*[\]}])", values)]
    return grid


def _require_out(name: str, arguments: Mapping[str, Any]) -> None:
    """Refuse the command `name` without `--out`, which only a dry run can do without."""
    if not arguments["out"] and not arguments["dry_run"]:
        raise IctalError(f"the following arguments are required: --out. See 'ictal {name} --help'.")


def _show_plan(plan: dict[str, Any]) -> None:
    from ictal.workflows.plan import format_plan

    show(f"{format_plan(plan)}\nNext: the same command without --dry-run")


def _show_run(run: "ictal.Run", is_published: bool) -> None:
    """Print a run's result and its report's path, and the next command where the run is only a step."""
    from ictal.reporting.run_summary import format_run

    metrics = run.metrics
    paper = f"; for a paper: {run.path / 'paper'}" if is_published else ""
    show(f"\n{format_run(metrics).rstrip()}\nReport: {run.path / 'report.html'}{paper}")
    if metrics["missing_folds"] and run.data.can_be_continued:
        show(f"Next: run the missing folds, then ictal {shlex.join(['report', str(run.path)])}")
    elif metrics["split"] == "all" and not run.config.features:
        show(f"Next: ictal {shlex.join(['export', str(run.path), '--to', 'model.onnx'])}")


def _show_comparison(table: Any, out: Path, is_published: bool) -> None:
    """Print a comparison's result and its report's path."""
    paper = f"; for a paper: {out / 'paper'}" if is_published else ""
    show(f"\n{table.attrs['summary']}\nReport: {out / 'report.html'}{paper}")
