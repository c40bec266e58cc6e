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
from ictal.base.terminal import format_table

_MOST_EVENTS = 40
_FIRST_CONFIGS = {"Bonn": "bonn-dwt", "sleep recordings": "sleep"}


def _value(key: str, text: str) -> Any:
    from ictal.config.loading import parse_yaml

    # Only what looks like a number, a keyword or a list is YAML; a path or a label stays as typed.
    is_yaml = re.fullmatch(r"[\[{].*|[-+.\deE]+|true|false|null", text, re.IGNORECASE)
    return parse_yaml(text, f"--{key}") if is_yaml else text


def _overrides(arguments: Namespace) -> dict[str, Any]:
    flags = {"split.name": "split", "split.folds": "folds", "data.skip_bad": "skip_bad"}
    given = {key: value for key, name in flags.items() if (value := getattr(arguments, name, None)) is not None}
    given = {key: value for key, value in given.items() if value is not False}
    return given | {key: _value(key, text) for key, text in arguments.settings.items()}


def _paths(paths: list[str] | None) -> Any:
    return paths[0] if paths and len(paths) == 1 else paths


def _closing(wrote: object, *following: object) -> str:
    return f"Wrote {wrote}\nNext: ictal {shlex.join(map(str, following))}"


def _run_summary(run: "ictal.Run") -> str:
    from ictal.reporting.wording import format_run

    if not is_main_process():
        return ""
    metrics, wrote = run.metrics, f"{run.path / 'report.html'}, with metrics.json and predictions.csv"
    if metrics["missing_folds"]:
        closing = f"Wrote {wrote}\nNext: run the missing folds, then ictal {shlex.join(['report', str(run.path)])}"
    elif metrics["split"] == "all" and not run.config.features:
        closing = _closing(wrote, "export", run.path, "--to", "model.onnx")
    else:
        closing = f"Wrote {wrote}\nNext: open the report; 'ictal train' fits one model on all patients"
    return f"\n{format_run(metrics)}\n\n{closing}"


def demo(arguments: Namespace) -> str:
    from ictal.evaluation.scoring import format_scores
    from ictal.reporting.wording import format_run

    out = Path(arguments.out)
    result = ictal.demo(out, overrides=_overrides(arguments))
    wrote = f"{out / 'evaluation/report.html'}, {out / 'model.onnx'} and {out / 'detected.html'}"
    scores = f"The exported model on a new simulated patient:\n{format_scores(result['scores'])}"
    return f"\n{format_run(result['metrics'])}\n\n{scores}\n\n{_closing(wrote, 'inspect', 'YOUR_DATA')}"


def download(arguments: Namespace) -> str:
    options = {name: getattr(arguments, name) for name in ("seizures_only", "url", "dry_run")}
    patients = [name for names in arguments.patients for name in names.split(",")]
    files = ictal.download(arguments.corpus, arguments.to, patients=patients, **options)
    if arguments.dry_run:
        return "No recording was downloaded.\nNext: the same command without --dry-run"
    return _closing(f"{len(files)} checked files in {arguments.to}", "inspect", arguments.to)


def inspect(arguments: Namespace) -> str:
    from ictal.recordings.inspection import format_inspection

    options = {"check_signals": arguments.check_signals, "config": arguments.config}
    found = ictal.inspect(arguments.path, overrides=_overrides(arguments), **options)
    if arguments.json:
        return json.dumps(found, indent=1)
    following = ["detect", arguments.path[0]]
    recipe = arguments.config or _FIRST_CONFIGS.get(found["layout"])
    if recipe or found["unlabelled"] < found["recordings"]:
        following = [
            "evaluate",
            "--config",
            recipe or "detection",
            "--data",
            *arguments.path,
            "--out",
            "runs/first",
        ]
    return f"{format_inspection(found)}\n\nNext: ictal {shlex.join(following)}"


def prepare(arguments: Namespace) -> str:
    options = {"features_to": arguments.features_to, "overwrite": arguments.overwrite}
    cache = ictal.prepare(arguments.config, _paths(arguments.data), overrides=_overrides(arguments), **options)
    wrote = f"the cache in {cache}" + f" and {arguments.features_to}" * bool(arguments.features_to)
    settings = [f"--{key}={text}" for key, text in arguments.settings.items()] + ["--skip-bad"] * arguments.skip_bad
    return _closing(
        wrote,
        "evaluate",
        "--config",
        arguments.config,
        *settings,
        "--data",
        *arguments.data,
        "--out",
        "runs/first",
    )


def evaluate(arguments: Namespace) -> str:
    options = {
        "fold": arguments.fold,
        "test_data": _paths(arguments.test_data),
        "overwrite": arguments.overwrite,
    }
    where = (arguments.config, _paths(arguments.data), arguments.out)
    return _run_summary(ictal.evaluate(*where, overrides=_overrides(arguments), **options))


def train(arguments: Namespace) -> str:
    where, options = (arguments.config, _paths(arguments.data), arguments.out), {"init": arguments.init}
    return _run_summary(ictal.train(*where, overrides=_overrides(arguments), overwrite=arguments.overwrite, **options))


def _grid(texts: list[str]) -> dict[str, list[Any]]:
    vary = {}
    for text in texts:
        key, _, values = text.partition("=")
        if not values or key in vary:
            raise IctalError(f"--vary {text}: give each key once, with its values, as in --vary transform=sst,stft.")
        vary[key] = [_value(key, value) for value in re.split(r",(?![^\[{]*[\]}])", values)]
    return vary


def compare(arguments: Namespace) -> str:
    options = {
        "vary": _grid(arguments.vary),
        "test_data": _paths(arguments.test_data),
        "overwrite": arguments.overwrite,
    }
    table = ictal.compare(
        arguments.config, _paths(arguments.data), arguments.out, overrides=_overrides(arguments), **options
    )
    shown = table.drop(columns=["compared", "over", "low", "high", "run"], errors="ignore").dropna(axis=1, how="all")
    out = Path(arguments.out)
    closing = f"Wrote {out / 'comparison.csv'} and {out / 'report.html'}\nNext: open the report"
    return f"\n{format_table(list(shown), shown.astype(object).to_numpy().tolist())}\n\n{closing}"


def report(arguments: Namespace) -> str:
    ictal.report(arguments.run)
    return _run_summary(ictal.Run(arguments.run))


def export(arguments: Namespace) -> str:
    path = ictal.export(
        arguments.run,
        arguments.to,
        images=arguments.images,
        fold=arguments.fold,
        overwrite=arguments.overwrite,
    )
    wrote = f"{path} ({path.stat().st_size / 1e6:.1f} MB)"
    if arguments.images or ictal.Run(arguments.run).config.task.name not in ("detection", "prediction"):
        return f"Wrote {wrote}\nNext: run it with ONNX Runtime"
    return _closing(wrote, "detect", "RECORDING.edf", "--model", path, "--out", "events.tsv")


def detect(arguments: Namespace) -> str:
    names = ("model", "threshold", "scores", "annotations", "report", "unit", "overwrite")
    found = ictal.detect(arguments.source, arguments.out, **{name: getattr(arguments, name) for name in names})
    rows = [(name, event.label, event.start_s, event.end_s) for name, own in found.items() for event in own.events]
    lines = [format_table(("recording", "event", "start (s)", "end (s)"), rows[:_MOST_EVENTS])] if rows else []
    lines.append(f"{len(rows)} event{'s' * (len(rows) != 1)} in {len(found)} recording{'s' * (len(found) != 1)}")
    written = [
        p for p in (arguments.out, arguments.scores, arguments.report, arguments.annotations) if isinstance(p, str)
    ]
    wrote = ", ".join(written) or "nothing"
    if arguments.out:
        return "\n".join([*lines, _closing(wrote, "score", "REFERENCE", arguments.out)])
    return "\n".join(
        [
            *lines,
            f"Wrote {wrote}\nNext: add --out events.tsv to keep the events, or --report page.html to see them",
        ]
    )


def score(arguments: Namespace) -> str:
    from ictal.evaluation.scoring import format_scores

    result = ictal.score(arguments.reference, arguments.detected)
    closing = "Next: add --json to keep these figures, with their spread over patients"
    return json.dumps(result, indent=1) if arguments.json else f"{format_scores(result)}\n\n{closing}"
