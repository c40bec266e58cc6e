"""One function per command: it calls the Python API, and returns what to print."""

import json
import re
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

import ictal
from ictal.base.errors import IctalError
from ictal.base.processes import is_main_process
from ictal.base.terminal import counted, format_seconds, format_table

_MOST_EVENTS = 40
_SIGNAL_OPTIONS = ("data.gain", "data.rename", "signal.channels")
_FIRST_CONFIGS = {"Bonn": "bonn-dwt", "sleep recordings": "sleep"}


def _value(key: str, text: str) -> Any:
    from ictal.config.loading import parse_yaml

    # Only what looks like a number, a keyword or a list is YAML; a path or a label stays as typed.
    is_yaml = re.fullmatch(r"[\[{].*|[-+.\deE]+|true|false|null", text, re.IGNORECASE)
    return parse_yaml(text, f"--{key}") if is_yaml else text


def _settings(arguments: Namespace) -> dict[str, str]:
    """Config values as they were typed, by dotted key."""
    short = {key: getattr(arguments, key.partition(".")[2], None) for key in _SIGNAL_OPTIONS}
    return {key: text for key, text in short.items() if text is not None} | arguments.settings


def _overrides(arguments: Namespace) -> dict[str, Any]:
    flags = {
        "split.name": "split",
        "split.folds": "folds",
        "data.skip_bad": "skip_bad",
        "data.seizure_free": "seizure_free",
    }
    given = {key: value for key, name in flags.items() if (value := getattr(arguments, name, None)) is not None}
    given = {key: value for key, value in given.items() if value is not False}
    return given | {key: _value(key, text) for key, text in _settings(arguments).items()}


def _paths(paths: list[str] | None) -> Any:
    return paths[0] if paths and len(paths) == 1 else paths


def _closing(wrote: object, *following: object) -> str:
    return f"Wrote {wrote}\nNext: ictal {shlex.join(map(str, following))}"


def _run_summary(run: "ictal.Run") -> str:
    from ictal.reporting.wording import format_run

    if not is_main_process():
        return ""
    metrics = run.metrics
    files = "metrics.json and predictions.csv"
    if "events" in metrics:
        files = "metrics.json, predictions.csv, seizures.csv and alarms.csv"
    wrote = f"{run.path / 'report.html'}, with {files}"
    if metrics["missing_folds"]:
        closing = f"Wrote {wrote}\nNext: run the missing folds, then ictal {shlex.join(['report', str(run.path)])}"
    elif metrics["split"] == "model":
        closing = f"Wrote {wrote}\nNext: open the report; 'ictal tune' sets the threshold for these recordings"
    elif metrics["split"] == "all" and not run.config.features:
        closing = _closing(wrote, "export", run.path, "--to", "model.onnx")
    else:
        closing = f"Wrote {wrote}\nNext: open the report; 'ictal train' fits one model on all patients"
    return f"\n{format_run(metrics)}\n\n{closing}"


def demo(arguments: Namespace) -> str:
    from ictal.workflows.demonstration import format_demo

    out = Path(arguments.out)
    result = ictal.demo(out, overrides=_overrides(arguments))
    wrote = f"{out / 'evaluation/report.html'}, {out / 'model.onnx'} and {out / 'detected.html'}"
    return f"\n{format_demo(result)}\n\n{_closing(wrote, 'inspect', 'YOUR_DATA')}"


def download(arguments: Namespace) -> str:
    options = {name: getattr(arguments, name) for name in ("seizures_only", "url", "connections", "dry_run")}
    patients = [name for names in arguments.patients for name in names.split(",")]
    files = ictal.download(arguments.corpus, arguments.to, patients=patients, **options)
    if arguments.dry_run:
        return "No recording was downloaded.\nNext: the same command without --dry-run"
    return _closing(f"{len(files)} checked files in {arguments.to}", "inspect", arguments.to)


def inspect(arguments: Namespace) -> str:
    from ictal.workflows.inspection import format_inspection

    options = {"check_signals": arguments.check_signals, "config": arguments.config}
    found = ictal.inspect(arguments.path, overrides=_overrides(arguments), **options)
    if arguments.json:
        return json.dumps(found, indent=1)
    following = ["detect", arguments.path[0]]
    recipe = arguments.config or _FIRST_CONFIGS.get(found["layout"])
    if recipe or found["unlabelled"] < found["recordings"]:
        what = ["--config", recipe or "detection"] if recipe or found["seizures"] else ["--model", "starter"]
        following = ["evaluate", *what, "--data", *arguments.path, "--out", "runs/first"]
    return f"{format_inspection(found)}\n\nNext: ictal {shlex.join(following)}"


def prepare(arguments: Namespace) -> str:
    options = {"features_to": arguments.features_to, "overwrite": arguments.overwrite}
    cache = ictal.prepare(
        arguments.config or "detection", _paths(arguments.data), overrides=_overrides(arguments), **options
    )
    wrote = f"the cache in {cache}" + f" and {arguments.features_to}" * bool(arguments.features_to)
    settings = [f"--{key}={text}" for key, text in _settings(arguments).items()] + ["--skip-bad"] * arguments.skip_bad
    recipe = ["--config", arguments.config or "detection", *settings]
    return _closing(wrote, "evaluate", *recipe, "--data", *arguments.data, "--out", "runs/first")


def _options(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names}


def _out(arguments: Namespace) -> str | None:
    if not arguments.out and not arguments.dry_run:
        raise IctalError(f"the following arguments are required: --out. See 'ictal {arguments.command} --help'.")
    return arguments.out


def _plan_or_summary(result: Any) -> str:
    from ictal.workflows.planning import format_plan

    return (
        f"{format_plan(result)}\nNext: the same command without --dry-run"
        if isinstance(result, dict)
        else _run_summary(result)
    )


def evaluate(arguments: Namespace) -> str:
    models, out = arguments.model or [None], _out(arguments)
    if len(models) > 1 and not arguments.dry_run:
        return compare(Namespace(**vars(arguments), vary=None))
    options = _options(arguments, "fold", "other_people", "trust_code", "dry_run", "overwrite")
    options |= {"test_data": _paths(arguments.test_data), "overrides": _overrides(arguments)}
    where = (arguments.config, _paths(arguments.data), out)
    return "\n".join(_plan_or_summary(ictal.evaluate(*where, model=model, **options)) for model in models)


def train(arguments: Namespace) -> str:
    where = (arguments.config or "detection", _paths(arguments.data), _out(arguments))
    options = _options(arguments, "init", "dry_run", "overwrite")
    return _plan_or_summary(ictal.train(*where, overrides=_overrides(arguments), **options))


def _grid(texts: list[str]) -> dict[str, list[Any]]:
    vary = {}
    for text in texts:
        key, _, values = text.partition("=")
        if not values or key in vary:
            raise IctalError(f"--vary {text}: give each key once, with its values, as in --vary transform=sst,stft.")
        vary[key] = [_value(key, value) for value in re.split(r",(?![^\[{]*[\]}])", values)]
    return vary


def compare(arguments: Namespace) -> str:
    from ictal.reporting.comparison_page import format_comparison

    options = _options(arguments, "other_people", "trust_code", "overwrite")
    options |= {
        "vary": _grid(arguments.vary or []),
        "models": arguments.model or (),
        "test_data": _paths(arguments.test_data),
    }
    table = ictal.compare(
        arguments.config, _paths(arguments.data), arguments.out, overrides=_overrides(arguments), **options
    )
    if not is_main_process():
        return ""
    out = Path(arguments.out)
    tables = "comparison.csv and seeds.csv" if "seeds" in table.attrs else "comparison.csv"
    closing = f"Wrote {out / 'report.html'}, with {tables}\nNext: open the report"
    return f"\n{format_comparison(table)}\n\n{closing}"


def report(arguments: Namespace) -> str:
    ictal.report(arguments.run)
    return _run_summary(ictal.Run(arguments.run))


def export(arguments: Namespace) -> str:
    from ictal.inference.runtime import OnnxModel

    path = ictal.export(arguments.run, arguments.to, **_options(arguments, "images", "fold", "trust_code", "overwrite"))
    wrote = f"{path} ({path.stat().st_size / 1e6:.1f} MB)"
    try:
        OnnxModel(path)
    except IctalError:  # it takes images, or is no seizure model
        return f"Wrote {wrote}\nNext: run it with ONNX Runtime"
    return _closing(wrote, "detect", "RECORDING.edf", "--model", path, "--report", "events.html")


def detect(arguments: Namespace) -> str:
    from ictal.workflows.detection import unscored_lines

    names = ("model", "threshold", "false_alarms", "scores", "annotations", "report", "unit", "jobs", "overwrite")
    signal_options = {key.partition(".")[2]: value for key, value in _overrides(arguments).items()}
    found = ictal.detect(arguments.source, arguments.out, **_options(arguments, *names), **signal_options)
    rows = [(name, event.label, *map(format_seconds, event[:2])) for name, own in found.items() for event in own.events]
    lines = [format_table(("recording", "event", "start (s)", "end (s)"), rows[:_MOST_EVENTS])] if rows else []
    lines.append(f"{counted(len(rows), 'event')} in {counted(len(found), 'recording')}")
    lines += unscored_lines(found)
    written = [
        p for p in (arguments.out, arguments.scores, arguments.report, arguments.annotations) if isinstance(p, str)
    ]
    wrote = ", ".join(written) or "nothing"
    if arguments.out:
        return "\n".join([*lines, _closing(wrote, "score", "REFERENCE", arguments.out)])
    following = (
        "open the page"
        if arguments.report
        else "add --out events.tsv to keep the events, or --report page.html to see them"
    )
    return "\n".join([*lines, f"Wrote {wrote}\nNext: {following}"])


def tune(arguments: Namespace) -> str:
    from ictal.workflows.tuning import format_tuning

    options = _options(arguments, "false_alarms", "trust_code", "overwrite")
    result = ictal.tune(
        arguments.model, _paths(arguments.data), arguments.to, overrides=_overrides(arguments), **options
    )
    closing = _closing(arguments.to, "detect", "RECORDING.edf", "--model", arguments.to, "--report", "events.html")
    return json.dumps(result, indent=1) if arguments.json else f"{format_tuning(result)}\n\n{closing}"


def score(arguments: Namespace) -> str:
    from ictal.evaluation.scoring import format_scores

    result = ictal.score(arguments.reference, arguments.detected, overrides=_overrides(arguments))
    closing = "Next: add --json to keep these figures, with their spread over patients"
    return json.dumps(result, indent=1) if arguments.json else f"{format_scores(result)}\n\n{closing}"
