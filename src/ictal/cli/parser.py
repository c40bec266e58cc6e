"""Turn the words of a command line into a command and its keyword arguments."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from ictal.cli import data, deployment, experiments
from ictal.cli.common import VERBOSE, Command, GivenSettings
from ictal.utils.errors import IctalError
from ictal.utils.version import __version__

COMMANDS = {
    name.removesuffix("_"): value
    for module in (data, experiments, deployment)
    for name, value in vars(module).items()
    if isinstance(value, Command)
}
# Config keys whose values add up when their flag is repeated. For any other key, the last value holds.
_LISTS = {
    *("data.table", "data.patients", "data.exclude", "data.seizure_labels", "data.end_labels", "data.other_labels"),
    *("data.gain", "data.rename", "signal.channels", "signal.notch"),
}
_SETTINGS_HELP = "\n\nAny config value can be set with its dotted key, as in --train.epochs 5 or --data.table my.csv."


class _Parser(argparse.ArgumentParser):
    """Report a mistake as one message, without the usage text."""

    def error(self, message: str) -> NoReturn:
        raise IctalError(f"{message}. See '{self.prog} --help'.")


def make_parser() -> argparse.ArgumentParser:
    """Build the parser of `ictal`, with a subparser for each command."""
    parser = _Parser(
        prog="ictal",
        description="Seizure detection and prediction from EEG. Research software, not a medical device.",
        epilog="Example: ictal demo --out runs/demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"ictal {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        subparser = subparsers.add_parser(
            name,
            help=command.summary,
            description=f"{command.summary[0].upper()}{command.summary[1:]}.",
            epilog=f"Example:\n  ictal {name} {command.example}{_SETTINGS_HELP if command.takes_settings else ''}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        for option in (*command.options, VERBOSE):
            subparser.add_argument(*option.names, **option.keywords)
    return parser


def _split_settings(argv: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Separate `--section.key value` and `--seed value` from the other words, and return both."""
    other_words = []
    settings: dict[str, str] = {}
    words = list(argv)
    while words:
        word = words.pop(0)
        key, equals, value = word.removeprefix("--").partition("=")
        if not word.startswith("--") or not ("." in key or key == "seed"):
            other_words.append(word)
            continue
        if not equals:
            if not words or words[0].startswith("--"):
                raise IctalError(f"{word} has no value. Write it as {word} VALUE.")
            value = words.pop(0)
        if key in _LISTS and settings.get(key):
            value = f"{settings[key]},{value}"
        if key == "data.table":  # several tables may also follow one flag
            while words and not words[0].startswith("--") and words[0].lower().endswith((".csv", ".xlsx")):
                value += f",{words.pop(0)}"
        settings[key] = value
    return other_words, settings


def parse(argv: Sequence[str]) -> tuple[Command, dict[str, Any]]:
    """Return the command that `argv` names, and the keyword arguments of its function.

    Each option is passed under its `dest`. Where that is a dotted config key, the value goes into the argument
    `overrides` instead, as does every `--section.key value`. `verbose` is for `main`, and not for the function.
    """
    words = list(argv) or ["--help"]
    settings: dict[str, Any] = {}
    if words[0] in COMMANDS and COMMANDS[words[0]].takes_settings:
        words, settings = _split_settings(words)
    arguments = vars(make_parser().parse_args(words))
    command = COMMANDS[arguments.pop("command")]
    from_options = {key: arguments.pop(key) for key in list(arguments) if "." in key}
    if command.takes_settings or from_options:
        arguments["overrides"] = GivenSettings(from_options | settings)
    return command, arguments
