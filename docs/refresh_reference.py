"""Write the tables of reference.md from the code: the commands, the public functions and the config keys.

Each table of keys follows a comment such as `<!-- keys: signal train.epochs -->`, which names its sections and single
keys. A key that one table names by itself is left out of its section's table.
"""

import ast
import inspect
import re
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import ictal
from ictal.cli.parser import COMMANDS
from ictal.config.schema import Config, Section

PAGE = Path(__file__).with_name("reference.md")
_TABLE = re.compile(r"(?m)^<!-- keys: (.*) -->\n\n(?:\|.*\n)*")
_HEADER = "| key | default | in `detection` | what it sets |\n|---|---|---|---|\n"


def _documented_keys(section: Section, prefix: str = "") -> dict[str, tuple[object, str]]:
    """Return each key's value and description, which is the string below its field, by dotted key."""
    statements = ast.parse(inspect.getsource(type(section))).body[0].body
    below = {
        field.target.id: " ".join(text.value.value.split())
        for field, text in pairwise(statements)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }
    keys = {}
    for name, value in section:
        if isinstance(value, Section):
            keys |= _documented_keys(value, f"{name}.")
        elif name in below:
            keys[prefix + name] = value, below[name]
        else:
            raise ValueError(f"{prefix}{name} has no description. Write one as a string below its field.")
    return keys


def _format(value: object) -> str:
    if value is None or value in ([], {}):
        return "none"
    if isinstance(value, list | tuple):
        return ",".join(map(_format, value))
    if isinstance(value, bool):
        return str(value).lower()
    return f"`{value}`" if isinstance(value, str) else f"{value:g}"


def _commands() -> list[str]:
    """Return the lines of a table of the commands, and of one of their options. A shared option stands once."""
    lines = ["| command | what it does |", "|---|---|"]
    users = defaultdict(list)
    for name, command in COMMANDS.items():
        positional = [option for option in command.options if not option.names[0].startswith("-")]
        arguments = [option.keywords.get("metavar", option.names[0].upper()) for option in positional]
        lines.append(f"| `{' '.join(['ictal', name, *arguments])}` | {command.summary} |")
        for option in command.options:
            if option not in positional:
                flag = " ".join(filter(None, [option.names[0], option.keywords.get("metavar")]))
                users[flag, option.keywords["help"]].append(name)
    lines += ["", "| option | of | what it does |", "|---|---|---|"]
    return lines + [f"| `{flag}` | {', '.join(names)} | {text} |" for (flag, text), names in sorted(users.items())]


def _api() -> list[str]:
    """Return the lines of a table of the public functions and classes, with the first line of each docstring."""
    lines = ["| call | what it does |", "|---|---|"]
    for name in sorted(set(ictal.__all__) - {"Recording", "IctalError", "__version__", "transforms"}):
        function = getattr(ictal, name)
        parameters = inspect.signature(function).parameters.values()
        bare = [parameter.replace(annotation=parameter.empty, default=parameter.empty) for parameter in parameters]
        lines.append(f"| `{name}{inspect.Signature(bare)}` | {inspect.getdoc(function).splitlines()[0]} |")
    return lines


def with_fresh_tables(text: str) -> str:
    """Return the page's `text` with every generated table written anew."""
    for mark, lines in (("<!-- commands -->", _commands()), ("<!-- api -->", _api())):
        before, _, after = text.split(mark)
        text = "\n".join([before + mark, "", *lines, "", mark + after])

    keys = _documented_keys(Config(features={}))
    in_recipe = ictal.load_config("detection").by_dotted_key()
    named = " ".join(_TABLE.findall(text)).split()

    def table(match: re.Match[str]) -> str:
        selected = match[1].split()
        rows = []
        for key, (default, description) in keys.items():
            if key in selected or (key.partition(".")[0] in selected and key not in named):
                value = _format(in_recipe.get(key, default))
                changed = "" if value == _format(default) else value
                rows.append(f"| `{key}` | {_format(default)} | {changed} | {description} |\n")
        return f"<!-- keys: {match[1]} -->\n\n{_HEADER}{''.join(rows)}"

    return _TABLE.sub(table, text)


if __name__ == "__main__":
    PAGE.write_text(with_fresh_tables(PAGE.read_text()))
