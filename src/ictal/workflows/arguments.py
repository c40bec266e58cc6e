"""The commands' arguments and help. Nothing heavy is imported here, so that `--help` is instant."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from ictal.core.errors import IctalError
from ictal.core.version import __version__

TAKE_SETTINGS = ("demo", "check", "inspect", "prepare", "evaluate", "compare", "train", "tune", "score")
_MODEL_HELP = "'starter', an ONNX file, a run or a checkpoint"
_SETTINGS_HELP = "\n\nAny config value can be set with its dotted key, as in --train.epochs 5 or --data.table my.csv."
_SPLITS_HELP = "pid or pip (new patients), pcd or pcp (pooled windows, optimistic), recordings, time, quarter, seizure"


class _Parser(argparse.ArgumentParser):
    """A mistake becomes one message, without the usage text."""

    def error(self, message: str) -> NoReturn:
        raise IctalError(f"{message}. See '{self.prog} --help'.")


def _command(commands: Any, name: str, summary: str, example: str) -> argparse.ArgumentParser:
    """Add a command, whose help ends with an example."""
    epilog = f"Example:\n  ictal {name} {example}"
    if name in TAKE_SETTINGS:
        epilog += _SETTINGS_HELP
    return commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=epilog,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def _flag(parser: argparse.ArgumentParser, name: str, help_text: str) -> None:
    parser.add_argument(name, action="store_true", help=help_text)


def _trust_code(parser: argparse.ArgumentParser) -> None:
    _flag(parser, "--trust-code", "import your own code, if a run or checkpoint names some")


def _publish(parser: argparse.ArgumentParser) -> None:
    _flag(parser, "--publish", "also write the folder 'paper': tables as CSV and LaTeX, and figures as PDF and SVG")


def _signal_options(parser: argparse.ArgumentParser) -> None:
    """Short names for four config keys, which `detect` takes too."""
    _flag(parser, "--each-alone", "score every file from a cold start, even where it follows another of its patient")
    for name, key, metavar, help_text in (
        ("gain", "data.gain", "FACTOR", "turns the files' numbers into microvolts; or by signal, as in Fp1=1000"),
        ("rename", "data.rename", "OLD=NEW,...", "electrode names for signals that have others, as in A1=Fp1"),
        ("channels", "signal.channels", "PAIR,...", "the pairs to use, as in Fp1-C3,C3-O1"),
    ):
        parser.add_argument(f"--{name}", f"--{key}", metavar=metavar, help=help_text)


def _add_experiments(commands: Any) -> None:
    """The commands that train and test."""
    recipe = "--config detection --data data/chbmit"
    prepare = _command(commands, "prepare", "compute a config's images or features into the cache", recipe)
    evaluate = _command(
        commands,
        "evaluate",
        "train and test each fold of a split, or test a stored model",
        f"{recipe} --split pid --folds 4 --out runs/pid",
    )
    compare = _command(
        commands,
        "compare",
        "compare a grid of settings, stored models or finished runs",
        f"{recipe} --vary transform=sst,stft --out runs/grid",
    )
    train = _command(commands, "train", "train one model on all patients", f"{recipe} --out runs/all")
    for parser in (prepare, evaluate, compare, train):
        parser.add_argument(
            "--config",
            metavar="NAME",
            help="a shipped name or a YAML file (default: detection)",
        )
        parser.add_argument(
            "--data",
            required=parser is not compare,
            nargs="+",
            metavar="PATH",
            help="a folder of recordings, or several",
        )
        _flag(parser, "--skip-bad", "leave out unreadable files, and record them")
        _flag(parser, "--seizure-free", "you know that the recordings without any label hold no seizure")
        _flag(parser, "--overwrite", "replace what is already there")
        _signal_options(parser)
    for parser in (evaluate, compare, train):
        parser.add_argument("--out", metavar="DIR", help="where to write; the same command resumes there")
        _flag(parser, "--dry-run", "state the plan, and stop")
    for parser in (evaluate, compare):
        parser.add_argument("--split", metavar="NAME", help=_SPLITS_HELP)
        parser.add_argument(
            "--folds", type=int, metavar="K", help="how many folds (for pid: one per patient by default)"
        )
        parser.add_argument("--test-data", nargs="+", metavar="PATH", help="train on --data, and test on this")
        parser.add_argument(
            "--model", nargs="+", action="extend", help=f"test this without training, or compare several: {_MODEL_HELP}"
        )
        _flag(parser, "--other-people", "with --model: the patients only share their names with those that it has seen")
        _trust_code(parser)
        parser.add_argument("--fold", type=int, metavar="I", help="run only this fold, counted from 0")
        _publish(parser)
    evaluate.add_argument(
        "--require",
        nargs="+",
        metavar="NAME=VALUE",
        help="as in sensitivity=0.9 false_alarms=6 (a day); the exit status is 1 unless all are met",
    )
    compare.add_argument("runs", nargs="*", metavar="RUN", help="instead of --data: finished runs of the same people")
    prepare.add_argument("--features-to", metavar="FILE.csv", help="also write the features as a table")
    compare.add_argument(
        "--vary",
        nargs="+",
        action="extend",
        metavar="KEY=A,B",
        help="a key and its values; repeat it for a grid",
    )
    for parser in (evaluate, train):
        parser.add_argument("--init", metavar="MODEL", help="fine-tune 'starter', a run or a model file")


def _add_data(commands: Any) -> None:
    """The commands that fetch, check and prepare."""
    demo = _command(commands, "demo", "try everything on simulated EEG", "--out runs/demo")
    demo.add_argument("--out", default="runs/demo", metavar="DIR", help="where to write (default: runs/demo)")

    check = _command(
        commands, "check", "try this machine before a long job, and time its training", "--train.compile true"
    )
    check.add_argument("--config", metavar="NAME", help="a shipped name or a YAML file (default: detection)")
    check.add_argument("--data", nargs="+", metavar="PATH", help="time the loader on this, not on simulated EEG")

    download = _command(commands, "download", "fetch a public corpus", "chbmit --patients chb01 chb02 --to data/chbmit")
    download.add_argument("corpus", choices=("chbmit", "siena"))
    download.add_argument("--to", required=True, metavar="DIR", help="where to write; the same command resumes there")
    download.add_argument("--patients", nargs="+", default=[], metavar="NAME", help="only these folders of the corpus")
    download.add_argument("--url", help="a server to use instead of PhysioNet's mirror and main site")
    download.add_argument("--connections", type=int, default=8, metavar="N", help="files at a time (default: 8)")
    _flag(download, "--seizures-only", "only the files that hold a seizure")
    _flag(download, "--dry-run", "say the size and the licence, and stop")

    inspect = _command(
        commands, "inspect", "show what a file or a data set holds, and what is wrong in it", "data/chbmit"
    )
    inspect.add_argument("path", nargs="+", metavar="PATH")
    inspect.add_argument("--config", metavar="NAME", help="check against this config's channels and labels")
    _flag(inspect, "--check-signals", "read all samples too, to find wrong units and what cannot be scored")
    inspect.add_argument(
        "--to", metavar="FILE.csv", help="write what was found as a table, to correct for --data.table"
    )
    _flag(inspect, "--overwrite", "replace that table")
    _flag(inspect, "--json", "print JSON")


def _add_results(commands: Any) -> None:
    """The commands that use a finished run or model."""
    report = _command(commands, "report", "join the folds of a run or a comparison, and draw its report", "runs/pid")
    report.add_argument("run", metavar="RUN")
    _publish(report)

    export = _command(
        commands,
        "export",
        "write a model as one ONNX file: for single windows, or the whole detector",
        "starter --stream --sfreq 256 --channels Fp1,F7,T3,T5,O1 --to live.onnx",
    )
    export.add_argument("run", metavar="MODEL", help=_MODEL_HELP)
    _trust_code(export)
    export.add_argument("--to", required=True, metavar="FILE.onnx", help="the file to write; its card goes beside it")
    export.add_argument("--fold", type=int, metavar="I", help="which fold's model (default: the first)")
    _flag(export, "--stream", "export the whole detector, from a device's raw samples to its alarms")
    export.add_argument("--sfreq", type=float, metavar="HZ", help="that device's rate")
    export.add_argument("--channels", metavar="NAME,...", help="its electrodes or pairs, in its own order")
    export.add_argument("--like", metavar="FILE", help="a recording to take the rate and the channels from")
    _flag(export, "--szcore", "write a whole entry for SzCORE's benchmark, into the folder --to")
    _flag(export, "--images", "export the network alone, taking images")

    detect = _command(
        commands,
        "detect",
        "find seizures in recordings",
        "night.edf --out night_events.tsv --report night.html",
    )
    detect.add_argument("source", nargs="+", metavar="PATH", help="recordings, or folders of them")
    detect.add_argument("--model", metavar="FILE.onnx", help="an exported model (default: the starter model)")
    detect.add_argument(
        "--out",
        metavar="PATH",
        help="an events.tsv, or a folder for them; without it, events are only printed. The same command resumes there",
    )
    for parser in (export, detect):
        parser.add_argument("--threshold", type=float, metavar="P", help="instead of the model's own")
        parser.add_argument(
            "--false-alarms",
            type=float,
            metavar="N",
            help="pick the threshold for N a day from the model's stored curve",
        )
    detect.add_argument("--jobs", type=int, metavar="N", help="how many cores to use (default: all)")
    detect.add_argument("--scores", metavar="FILE.csv", help="also write every window's score")
    detect.add_argument(
        "--report",
        metavar="PATH",
        help="also write a viewer: FILE.html with the EEG of the events, or a folder with all",
    )
    detect.add_argument(
        "--unit", "--data.unit", choices=("nV", "uV", "mV", "V"), help="if the files state the wrong one"
    )
    detect.add_argument(
        "--annotations",
        nargs="?",
        const=True,
        default=False,
        metavar="FILE.edf",
        help="also write the events as EDF+ (default: beside each events.tsv)",
    )
    tune = _command(
        commands,
        "tune",
        "set a model's threshold for your own recordings",
        "starter --data my-eeg --false-alarms 6 --to tuned.onnx",
    )
    tune.add_argument("model", metavar="MODEL", help=_MODEL_HELP)
    tune.add_argument(
        "--data", required=True, nargs="+", metavar="PATH", help="your recordings, with or without seizures"
    )
    tune.add_argument("--false-alarms", type=float, metavar="N", help="at most this many a day")
    tune.add_argument(
        "--time-in-warning",
        type=float,
        metavar="SHARE",
        help="for a predictor, instead: at most this share of the time",
    )
    tune.add_argument("--to", required=True, metavar="FILE.onnx", help="the file to write")
    _flag(tune, "--seizure-free", "you know that the recordings without any label hold no seizure")
    _flag(tune, "--skip-bad", "leave out unreadable files")
    _flag(tune, "--json", "print JSON")
    _trust_code(tune)
    _signal_options(detect)
    _signal_options(tune)
    for parser in (export, detect, tune):
        _flag(parser, "--overwrite", "replace what is already there")

    score = _command(commands, "score", "score detections by SzCORE's rules", "data/bids runs/detected")
    score.add_argument("reference", metavar="REFERENCE", help="anything that --data takes, or true events.tsv files")
    _flag(score, "--skip-bad", "leave out unreadable files")
    score.add_argument("detected", metavar="DETECTED", help="what 'ictal detect' wrote")
    _flag(score, "--json", "print JSON")


def _split_settings(argv: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Take out `--section.key value` and `--seed value`."""
    rest = []
    settings: dict[str, str] = {}
    words = list(argv)
    while words:
        word = words.pop(0)
        key, equals, value = word.removeprefix("--").partition("=")
        if not word.startswith("--") or not ("." in key or key == "seed"):
            rest.append(word)
        elif equals or (words and not words[0].startswith("--")):
            value = value if equals else words.pop(0)
            if key == "data.table":  # several add up
                tables = [*filter(None, [settings.get(key)]), value]
                while words and not words[0].startswith("--") and words[0].lower().endswith((".csv", ".xlsx")):
                    tables.append(words.pop(0))
                value = ",".join(tables)
            settings[key] = value
        else:
            raise IctalError(f"{word} has no value. Write it as {word} VALUE.")
    return rest, settings


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ictal",
        description="Seizure detection and prediction from EEG. Research software, not a medical device.",
        epilog="Example: ictal demo --out runs/demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"ictal {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add in (_add_data, _add_experiments, _add_results):
        add(commands)
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The flags, and under `settings` the config keys with their texts."""
    rest = list(argv)
    settings: dict[str, str] = {}
    if argv and argv[0] in TAKE_SETTINGS:
        rest, settings = _split_settings(argv)
    arguments = make_parser().parse_args(rest or ["--help"])
    arguments.settings = settings
    return arguments
