"""Upgrade a config that was written for an earlier release, so that it keeps its meaning."""

from typing import Any

from ictal.config.schema import CONFIG_FORMAT
from ictal.utils.errors import require_format
from ictal.utils.terminal import log

# For each format version: the defaults that it changed, with the values that they had before.
_DEFAULTS_BEFORE: dict[int, dict[str, Any]] = {
    4: {"data.each_alone": True},
    5: {"windows.memory": "short", "windows.score_tail": False, "decision.smoother": "centred", "train.batch_size": 32},
}
# What the shipped configs held before version 5, for a file that extends one.
_RECIPES_BEFORE_5: dict[str, dict[str, Any]] = {
    "detection": {"windows.memory": "long", "windows.score_tail": True, "decision.smoother": "causal"}
    | {"augment.textbook": 0.15, "augment.sleep": 0}
}
_RENAMED_RECIPES = {"detection-network": "detection"}


def upgrade(settings: dict[str, Any], version: Any, where: object, recipe: str = "") -> dict[str, Any]:
    """Return the nested `settings` of one file in today's format.

    Old defaults are added only to a file that extends no other, so that every file which extends it overrules them.

    Args:
        settings: The file's content, by section.
        version: The format version that the file was written for.
        where: The file, for messages.
        recipe: The name of the file if it is a shipped config, which then gets the values that it had in `version`.
    """
    require_format(version, CONFIG_FORMAT, where)
    if version == CONFIG_FORMAT:
        return settings
    upgraded = {name: dict(value) if isinstance(value, dict) else value for name, value in settings.items()}
    if upgraded.get("train", {}).pop("mining", 0):
        log.warning("%s: train.mining showed no gain and is gone. A new training goes without it.", where)
    if version < 5:
        for key, value in _RECIPES_BEFORE_5.get(recipe, {}).items():
            section, name = key.split(".")
            upgraded.setdefault(section, {})[name] = value
    if recipe and upgraded.get("split", {}).get("refit") == "auto":  # which is new in version 6
        upgraded["split"]["refit"] = True

    if parent := upgraded.get("extends"):
        upgraded["extends"] = _RENAMED_RECIPES.get(str(parent).lower(), parent)
        return upgraded
    for since, defaults in _DEFAULTS_BEFORE.items():
        if version < since:
            for key, value in defaults.items():
                section, name = key.split(".")
                upgraded.setdefault(section, {}).setdefault(name, value)
    return upgraded
