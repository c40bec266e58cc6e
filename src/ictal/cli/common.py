"""What the commands share: how a command and its options are declared, the common options, and printing."""

import argparse
import os
import re
import shlex
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from ictal.utils.distributed import is_main_process


class Option:
    """The arguments of argparse's `add_argument`.

    Its `dest` is the name of an argument of the command's Python function, or else a dotted config key.
    """

    def __init__(self, *names: str, **keywords: Any) -> None:
        self.names = names
        self.keywords = keywords
        if "." in keywords.get("dest", ""):  # unless the option is given, the config's own value holds
            self.keywords["default"] = argparse.SUPPRESS

    def but(self, **changes: Any) -> "Option":
        """Return the same option with other keywords, such as its `help`."""
        return Option(*self.names, **self.keywords | changes)


def flag(name: str, help: str, **keywords: Any) -> Option:
    """Return an option that takes no value, and is true if it is given."""
    return Option(name, action="store_true", help=help, **keywords)


class Command(NamedTuple):
    """A subcommand of `ictal`. `run` takes the options as keyword arguments, and may return an exit status."""

    summary: str
    options: tuple[Option, ...]
    example: str
    takes_settings: bool  # whether any config key can be given, as `--section.key value`
    run: Callable[..., int | None]


def command(summary: str, *options: Option, example: str, takes_settings: bool = False) -> Callable[..., Command]:
    """Return a decorator that makes a function the subcommand of the same name."""
    return partial(Command, summary, options, example, takes_settings)


class StorePaths(argparse.Action):
    """Collect the paths of a flag that may be repeated. A single path is stored by itself, so messages can name it."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, paths: Any, option_string: Any = None) -> None:
        earlier = getattr(namespace, self.dest) or []
        paths = [earlier, *paths] if isinstance(earlier, str) else [*earlier, *paths]
        setattr(namespace, self.dest, paths[0] if len(paths) == 1 else paths)


class _JoinLists(argparse.Action):
    """Join the comma-separated lists of a flag that is repeated."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, text: Any, option_string: Any = None) -> None:
        earlier = getattr(namespace, self.dest, None)
        setattr(namespace, self.dest, f"{earlier},{text}" if earlier else text)


def parse_value(key: str, text: str) -> Any:
    """Convert the text given for `key`. A number, a keyword or a list is YAML; a path or a label stays as typed."""
    from ictal.config.loading import parse_yaml

    is_yaml = re.fullmatch(r"[\[{].*|[-+.\deE]+|true|false|null", text, re.IGNORECASE)
    return parse_yaml(text, f"--{key}") if is_yaml else text


class GivenSettings(dict[str, Any]):
    """The config values of a command line, by dotted key. `words` repeats them for a suggested next command."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.words = []
        for key, value in given.items():
            self[key] = parse_value(key, value) if isinstance(value, str) else value
            if value is True:  # a flag, such as --skip-bad for data.skip_bad
                self.words.append(f"--{key.partition('.')[2].replace('_', '-')}")
            else:
                self.words.append(f"--{key}={value}")


def show(text: str) -> None:
    """Print a command's result, in the main process only. It is no error if the reader, such as `head`, has left."""
    if not is_main_process():
        return
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python's own last flush fails too


def closing_lines(wrote: object, *next_command: object) -> str:
    """Return a command's last two lines: what it wrote, and the command to run next."""
    return f"Wrote {wrote}\nNext: ictal {shlex.join(map(str, next_command))}"


MODEL_HELP = "'starter', an ONNX file, a run or a checkpoint"
CONFIG = Option("--config", metavar="NAME", help="the name of a shipped config, or a YAML file (default: detection)")
DATA = Option("--data", nargs="+", action=StorePaths, metavar="PATH", help="a folder of recordings, or several")
OVERWRITE = flag("--overwrite", "replace existing output")
VERBOSE = flag("--verbose", "print the whole plan, and every table, caveat and warning")
JSON = flag("--json", "print JSON", dest="as_json")
TRUST_CODE = flag("--trust-code", "import the custom components that a run or checkpoint names")
SKIP_BAD = flag("--skip-bad", "leave out unreadable files", dest="data.skip_bad")
SEIZURE_FREE = flag("--seizure-free", "treat recordings without any label as seizure-free", dest="data.seizure_free")


def _short_name(key: str, metavar: str, help: str) -> Option:
    return Option(f"--{key.partition('.')[2]}", f"--{key}", dest=key, action=_JoinLists, metavar=metavar, help=help)


READING_OPTIONS = (
    _short_name(
        "data.gain",
        "FACTOR",
        "the factor from the files' values to microvolts: one for all signals, or by name, as in Fp1=1000",
    ),
    _short_name("data.rename", "OLD=NEW,...", "rename signals to 10-20 electrodes, as in A1=Fp1"),
    _short_name("signal.channels", "PAIR,...", "the electrode pairs to use, as in Fp1-C3,C3-O1"),
)
SIGNAL_OPTIONS = (
    flag(
        "--each-alone",
        "score every file without preceding EEG, even where it follows another file of its patient",
        dest="data.each_alone",
    ),
    *READING_OPTIONS,
)
