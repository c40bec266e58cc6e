"""Write the tables of keys in configuration.md from the schema and from the recipe `detection`.

Each table follows a comment such as `<!-- keys: signal train.epochs -->`, which names its sections and single keys.
A key that one table names by itself is left out of its section's table.
"""

import ast
import inspect
import re
from itertools import pairwise
from pathlib import Path

from ictal import load_config
from ictal.config.schema import Config, Section

PAGE = Path(__file__).with_name("configuration.md")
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


def with_fresh_tables(text: str) -> str:
    """Return the page's `text` with every table of keys written anew."""
    keys = _documented_keys(Config(features={}))
    in_recipe = load_config("detection").by_dotted_key()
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
