"""One function per command: it calls the Python API, and returns what to print."""

import json
import re
import shlex
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ictal
from ictal.core.errors import IctalError
from ictal.core.processes import is_main_process
from ictal.core.terminal import counted, format_seconds, format_table

_FIRST_CONFIGS = {"Bonn": "bonn-dwt", "sleep recordings": "sleep"}
_FOLDS = 4
_LEAST_CHANNELS = 4
if TYPE_CHECKING:
    from ictal.detection.deciding import Detection

_MOST_CHANNELS = 3
# The flags that stand for config keys.
_SIGNAL_FLAGS = {"data.gain": "gain", "data.rename": "rename", "signal.channels": "channels"}
_CONFIG_FLAGS = {
    "split.name": "split",
    "split.folds": "folds",
    "data.skip_bad": "skip_bad",
    "data.seizure_free": "seizure_free",
    "data.each_alone": "each_alone",
}


def _for_training(found: Mapping[str, Any]) -> list[str]:
    """Without these, there would be a fold for each patient, or no fold at all."""
    with_seizures = {file["patient"] for file in found["files"] if file["seizures"]}
    if len(with_seizures) == 1 and None not in with_seizures:
        return ["--split", "seizure"]
    if found["patients"] > _FOLDS:
        return ["--folds", str(_FOLDS)]
    return []


def next_command(found: Mapping[str, Any], paths: Sequence[str], config: str | None, given: Sequence[str]) -> list[str]:
    """The words after `ictal`. `found` is what `inspect` returned, and `given` are the user's own settings."""
    recipe = config or _FIRST_CONFIGS.get(found["layout"])
    if not recipe and found["unlabelled"] == found["recordings"]:
        return ["detect", paths[0]]

    if found["seizures"] and not found["are_patients_known"]:
        return ["inspect", *paths, *given, "--to", "recordings.csv"]

    n_lacking = sum(len(file["channels"]) < _LEAST_CHANNELS for file in found["files"])
    has_own_channels = bool(recipe) or any(word.startswith("--signal.") for word in given)
    needs_any = not has_own_channels and n_lacking > len(found["files"]) / 2
    if recipe:
        words = ["--config", recipe]
    elif found["seizures"]:
        words = ["--config", "detection"]
    else:
        words = ["--model", "starter"]
    words += ["--data", *paths, *given]
    if needs_any:
        words += ["--signal.channels", "any"]
    if found["unreadable"] or (n_lacking and not has_own_channels and not needs_any):
        words.append("--skip-bad")
    if found["seizures"] and recipe in (None, "detection", "prediction"):
        words += _for_training(found)
    return ["evaluate", *words, "--out", "runs/first"]


def _value(key: str, text: str) -> Any:
    """A config value from its text."""
    from ictal.core.loading import parse_yaml

    # Only what looks like a number, a keyword or a list is YAML; a path or a label stays as typed.
    is_yaml = re.fullmatch(r"[\[{].*|[-+.\deE]+|true|false|null", text, re.IGNORECASE)
    return parse_yaml(text, f"--{key}") if is_yaml else text


def _settings(arguments: Namespace) -> dict[str, str]:
    """Config values as they were typed, by dotted key."""
    settings = {}
    for key, flag in _SIGNAL_FLAGS.items():
        text = getattr(arguments, flag, None)
        if text is not None:
            settings[key] = text
    return settings | arguments.settings


def _as_flags(settings: dict[str, str]) -> list[str]:
    return [f"--{key}={text}" for key, text in settings.items()]


def _overrides(arguments: Namespace) -> dict[str, Any]:
    """All config values that the command line gives, by dotted key."""
    overrides = {}
    for key, flag in _CONFIG_FLAGS.items():
        value = getattr(arguments, flag, None)
        if value is not None and value is not False:
            overrides[key] = value
    for key, text in _settings(arguments).items():
        overrides[key] = _value(key, text)
    return overrides


def _paths(paths: list[str] | None) -> Any:
    """One path alone, so that messages can name it; else the list."""
    return paths[0] if paths and len(paths) == 1 else paths


def _closing(wrote: object, *following: object) -> str:
    """The last two lines: what was written, and the command to run next."""
    return f"Wrote {wrote}\nNext: ictal {shlex.join(map(str, following))}"


def _run_summary(run: "ictal.Run", is_published: bool) -> str:
    """A run's figures, its files, and what to do next."""
    from ictal.reporting.text import format_run

    if not is_main_process():
        return ""
    metrics = run.metrics
    files = "metrics.json and predictions.csv"
    if "events" in metrics or "warnings" in metrics:
        files = "metrics.json, predictions.csv, seizures.csv and alarms.csv"
    wrote = f"{run.path / 'report.html'}, with {files}"
    if is_published:
        wrote += f"; and {run.path / 'paper'}"
    if metrics["missing_folds"] and run.data.can_be_continued:
        closing = f"Wrote {wrote}\nNext: run the missing folds, then ictal {shlex.join(['report', str(run.path)])}"
    elif metrics["split"] == "model":
        closing = f"Wrote {wrote}\nNext: open the report; 'ictal tune' sets the threshold for these recordings"
    elif metrics["split"] == "all" and not run.config.features:
        closing = _closing(wrote, "export", run.path, "--to", "model.onnx")
    else:
        closing = f"Wrote {wrote}\nNext: open the report; 'ictal train' fits one model on all patients"
    return f"\n{format_run(metrics)}\n\n{closing}"


def demo(arguments: Namespace) -> str:
    from ictal.workflows.demo import format_demo

    out = Path(arguments.out)
    result = ictal.demo(out, overrides=_overrides(arguments))
    wrote = f"{out / 'evaluation/report.html'}, {out / 'model.onnx'} and {out / 'detected.html'}"
    return f"\n{format_demo(result)}\n\n{_closing(wrote, 'inspect', 'YOUR_DATA')}"


def download(arguments: Namespace) -> str:
    options = _options(arguments, "seizures_only", "url", "connections", "dry_run")
    patients = []
    for names in arguments.patients:
        patients += names.split(",")
    files = ictal.download(arguments.corpus, arguments.to, patients=patients, **options)
    if arguments.dry_run:
        return "No recording was downloaded.\nNext: the same command without --dry-run"
    return _closing(f"{len(files)} checked files in {arguments.to}", "inspect", arguments.to)


def inspect(arguments: Namespace) -> str:
    from ictal.workflows.inspect import format_inspection

    options = _options(arguments, "check_signals", "config", "to", "overwrite")
    found = ictal.inspect(arguments.path, overrides=_overrides(arguments), **options)
    if arguments.json:
        return json.dumps(found, indent=1)
    if arguments.to:
        again = shlex.join(["inspect", *arguments.path, "--data.table", arguments.to])
        return f"{format_inspection(found)}\n\nWrote {arguments.to}\nNext: correct it, then ictal {again}"
    following = next_command(found, arguments.path, arguments.config, _as_flags(_settings(arguments)))
    return f"{format_inspection(found)}\n\nNext: ictal {shlex.join(following)}"


def check(arguments: Namespace) -> str:
    findings = ictal.check(arguments.config or "detection", _paths(arguments.data), overrides=_overrides(arguments))
    from ictal.workflows.check import format_findings  # only now is torch known to be there

    failed = [finding.topic for finding in findings if not finding.is_ok]
    if failed:
        print(format_findings(findings))
        raise IctalError(f"This machine is not ready. Mend what is said above about the {failed[0]}.")
    return f"{format_findings(findings)}\n\nNext: ictal evaluate --data YOUR_DATA --folds 4 --dry-run"


def prepare(arguments: Namespace) -> str:
    options = {"features_to": arguments.features_to, "overwrite": arguments.overwrite}
    cache = ictal.prepare(
        arguments.config or "detection", _paths(arguments.data), overrides=_overrides(arguments), **options
    )
    wrote = f"the cache in {cache}"
    if arguments.features_to:
        wrote += f" and {arguments.features_to}"
    recipe = ["--config", arguments.config or "detection", *_as_flags(_settings(arguments))]
    if arguments.skip_bad:
        recipe.append("--skip-bad")
    return _closing(wrote, "evaluate", *recipe, "--data", *arguments.data, "--out", "runs/first")


def _options(arguments: Namespace, *names: str) -> dict[str, Any]:
    """The arguments that the Python function takes under the same names."""
    return {name: getattr(arguments, name) for name in names}


def _out(arguments: Namespace) -> str | None:
    if not arguments.out and not arguments.dry_run:
        raise IctalError(f"the following arguments are required: --out. See 'ictal {arguments.command} --help'.")
    return arguments.out


def _plan_or_summary(result: Any, is_published: bool = False) -> str:
    """Of what `evaluate` or `train` returned."""
    from ictal.workflows.plan import format_plan

    if isinstance(result, dict):
        return f"{format_plan(result)}\nNext: the same command without --dry-run"
    return _run_summary(result, is_published)


def evaluate(arguments: Namespace) -> str:
    """Several models are a comparison."""
    out = _out(arguments)
    models = arguments.model or [None]
    if len(models) > 1:
        if arguments.require:
            raise IctalError("--require judges one model. Give each --model a command of its own.")
        return compare(Namespace(**vars(arguments), vary=None, runs=[]))
    options = _options(arguments, "init", "fold", "other_people", "trust_code", "dry_run", "overwrite")
    options["test_data"] = _paths(arguments.test_data)
    options["overrides"] = _overrides(arguments)
    required = [text.partition("=") for text in arguments.require or []]
    options["require"] = {name: _value("require", text) for name, _, text in required}
    result = ictal.evaluate(arguments.config, _paths(arguments.data), out, model=models[0], **options)
    if arguments.publish and not isinstance(result, dict) and is_main_process():
        ictal.report(result, publish=True)
    if required and not isinstance(result, dict) and is_main_process():
        arguments.status = int(any(own["answer"] != "met" for own in result.metrics["requirements"]))
    return _plan_or_summary(result, arguments.publish)


def train(arguments: Namespace) -> str:
    config = arguments.config or "detection"
    options = _options(arguments, "init", "dry_run", "overwrite")
    result = ictal.train(config, _paths(arguments.data), _out(arguments), overrides=_overrides(arguments), **options)
    return _plan_or_summary(result)


def _grid(texts: list[str]) -> dict[str, list[Any]]:
    """From `KEY=A,B` texts to values by key. A comma inside brackets belongs to its value."""
    vary = {}
    for text in texts:
        key, _, values = text.partition("=")
        if not values or key in vary:
            raise IctalError(f"--vary {text}: give each key once, with its values, as in --vary transform=sst,stft.")
        vary[key] = [_value(key, value) for value in re.split(r",(?![^\[{]*[\]}])", values)]
    return vary


def _comparison_summary(table: Any, out: Path, is_published: bool) -> str:
    from ictal.reporting.comparison_page import format_comparison

    tables = [
        name for name in ("comparison.csv", "chosen.csv", "seeds.csv", "gained_and_lost.csv") if (out / name).exists()
    ]
    wrote = f"{out / 'report.html'}, with {' and '.join(tables)}"
    if is_published:
        wrote += f"; and {out / 'paper'}"
    return f"\n{format_comparison(table)}\n\nWrote {wrote}\nNext: open the report"


def compare(arguments: Namespace) -> str:
    options = _options(arguments, "runs", "fold", "publish", "dry_run", "other_people", "trust_code", "overwrite")
    options |= {
        "vary": _grid(arguments.vary or []),
        "models": arguments.model or (),
        "test_data": _paths(arguments.test_data),
    }
    result = ictal.compare(
        arguments.config, _paths(arguments.data), _out(arguments), overrides=_overrides(arguments), **options
    )
    if arguments.dry_run:
        return _plan_or_summary(result)
    return _comparison_summary(result, Path(arguments.out), arguments.publish) if is_main_process() else ""


def report(arguments: Namespace) -> str:
    from ictal.evaluation.comparison import MANIFEST
    from ictal.workflows.report import report_comparison

    folder = Path(arguments.run)
    if (folder / MANIFEST).is_file():
        return _comparison_summary(report_comparison(folder, arguments.publish), folder, arguments.publish)
    ictal.report(folder, publish=arguments.publish)
    return _run_summary(ictal.Run(folder), arguments.publish)


def export(arguments: Namespace) -> str:
    from ictal.deployment.onnx_file import card_path, check_path

    names = ("images", "fold", "trust_code", "szcore", "threshold", "false_alarms", "overwrite")
    device = _options(arguments, "stream", "sfreq", "channels", "like")
    path = ictal.export(arguments.run, arguments.to, **_options(arguments, *names), **device)
    if arguments.szcore:
        from ictal.deployment.szcore_entry import ASKED_FOR, description_path

        return (
            f"Wrote {path}, with the model, ictal's source and a Dockerfile\n"
            f"Next: fill in {', '.join(ASKED_FOR)} in {description_path(path)}, and check its datasets. "
            f"Then: docker build -t IMAGE {shlex.quote(str(path))}"
        )
    wrote = f"{path} ({path.stat().st_size / 1e6:.1f} MB) and its card {card_path(path)}"
    about = json.loads(card_path(path).read_text(encoding="utf-8"))
    if arguments.stream:
        chunk = f"[{len(about['stream']['channels'])}, {about['stream']['samples']}]"
        return f"Wrote {wrote}\nNext: feed it chunks of {chunk} microvolts; {check_path(path)} has an input to try"
    if arguments.images or about["ictal"]["config"]["task"]["name"] not in ("detection", "prediction"):
        return f"Wrote {wrote}\nNext: run it with ONNX Runtime"
    wrote += (
        "\nIt scores single windows, for ictal's --model. Outside ictal, the file of --stream is what gives alarms."
    )
    return _closing(wrote, "detect", "RECORDING.edf", "--model", path, "--report", "events.html")


def _event_lines(found: Mapping[str, "Detection"]) -> list[str]:
    """A table of all events, and their count."""
    from ictal.detection.deciding import whole_events

    rows = []
    for first, last, event in whole_events(found):
        where = first if last == first else f"{first}, into {last}"
        channels = ", ".join(event.channels[:_MOST_CHANNELS])
        rows.append((where, event.label, format_seconds(event.start_s), format_seconds(event.end_s), channels))
    lines = []
    if rows:
        lines.append(format_table(("recording", "event", "start (s)", "end (s)", "channels"), rows))
    lines.append(f"{counted(len(rows), 'event')} in {counted(len(found), 'recording')}")
    return lines


def detect(arguments: Namespace) -> str:
    from ictal.workflows.detect import unscored_lines

    names = ("model", "threshold", "false_alarms", "scores", "annotations", "report", "unit", "jobs", "overwrite")
    options = _options(arguments, *names)
    for key, value in _overrides(arguments).items():
        options[key.partition(".")[2]] = value
    found = ictal.detect(_paths(arguments.source), arguments.out, **options)

    outputs = (arguments.out, arguments.scores, arguments.report, arguments.annotations)
    wrote = ", ".join(path for path in outputs if isinstance(path, str)) or "nothing"
    if arguments.out:
        closing = _closing(wrote, "score", "REFERENCE", arguments.out)
    elif arguments.report:
        closing = f"Wrote {wrote}\nNext: open the page"
    else:
        closing = f"Wrote {wrote}\nNext: add --out events.tsv to keep the events, or --report page.html to see them"
    return "\n".join([*_event_lines(found), *unscored_lines(found), closing])


def tune(arguments: Namespace) -> str:
    from ictal.workflows.tune import format_tuning

    options = _options(arguments, "false_alarms", "time_in_warning", "trust_code", "overwrite")
    result = ictal.tune(
        arguments.model, _paths(arguments.data), arguments.to, overrides=_overrides(arguments), **options
    )
    closing = _closing(arguments.to, "detect", "RECORDING.edf", "--model", arguments.to, "--report", "events.html")
    return json.dumps(result, indent=1) if arguments.json else f"{format_tuning(result)}\n\n{closing}"


def score(arguments: Namespace) -> str:
    from ictal.workflows.score import format_scores

    result = ictal.score(arguments.reference, arguments.detected, overrides=_overrides(arguments))
    closing = "Next: add --json to keep these figures, with their spread over patients"
    return json.dumps(result, indent=1) if arguments.json else f"{format_scores(result)}\n\n{closing}"
