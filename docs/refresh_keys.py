"""Rewrites the defaults in configuration.md's tables of keys, from the schema and from the recipe `detection`."""

import re
from pathlib import Path

import ictal

PAGE = Path(__file__).with_name("configuration.md")
_ROW = re.compile(r"(?m)^\| `([\w.]+)` \|[^|\n]*\|[^|\n]*\|([^|\n]*)\|$")


def _shown(value: object) -> str:
    if value is None or value in ([], {}):
        return "none"
    if isinstance(value, list):
        return ",".join(map(_shown, value))
    if isinstance(value, bool):
        return str(value).lower()
    return f"`{value}`" if isinstance(value, str) else f"{value:g}"


def with_true_defaults(text: str) -> str:
    defaults = ictal.load_config({"features.breakdown": False}).by_dotted_key()
    recipe = ictal.load_config("detection").by_dotted_key()

    def row(found: re.Match[str]) -> str:
        key, meaning = found.groups()
        default = defaults.get(key) if key == "trainer" else defaults[key]
        in_recipe = recipe.get(key, default)
        return f"| `{key}` | {_shown(default)} | {'' if in_recipe == default else _shown(in_recipe)} |{meaning}|"

    return _ROW.sub(row, text)


if __name__ == "__main__":
    PAGE.write_text(with_true_defaults(PAGE.read_text()))
