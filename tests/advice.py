"""Whether the commands and flags that a message names exist."""

import re
from functools import cache

from ictal.cli.parser import COMMANDS, make_parser
from ictal.config.loading import config_keys

FLAG = re.compile(r"(?<![\w-])--[a-z][a-z_-]*(?:\.[a-z_]+)?(?![\w-])(?!\.X)")
_QUOTED = re.compile(r"['`]ictal ([a-z]+)([^'`]*)['`]")


@cache
def commands():
    """Their parsers, by name."""
    return next(action.choices for action in make_parser()._actions if action.dest == "command")


def has_flag(command, flag):
    is_setting = COMMANDS[command].takes_settings and (flag[2:] in config_keys() or flag.startswith("--trainer."))
    return is_setting or flag in commands()[command]._option_string_actions


def suggestions(text):
    """Each quoted command, with its flags."""
    return [(command, FLAG.findall(rest)) for command, rest in _QUOTED.findall(text)]


def lacking_flags(command, text):
    """Those that a message of `command` names, outside of any other command, and that it does not have."""
    return [flag for flag in FLAG.findall(_QUOTED.sub("", text)) if not has_flag(command, flag)]
