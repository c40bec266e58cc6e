"""Settings that were written for an earlier release, as today's."""

from typing import Any

from ictal.core.errors import require_format
from ictal.core.schema import CONFIG_FORMAT
from ictal.core.terminal import log

# For each version: what a file from before it meant by leaving a key out.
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
    """The nested `settings` of one file, which may be the shipped `recipe` as a file of that `version` knew it.

    Old defaults go into the file that extends no other, so that all which extend it still overrule them.
    """
    require_format(version, CONFIG_FORMAT, where)
    if version == CONFIG_FORMAT:
        return settings
    upgraded = {name: dict(own) if isinstance(own, dict) else own for name, own in settings.items()}
    if upgraded.get("train", {}).pop("mining", 0):
        log.warning("%s: train.mining showed no gain and is gone. A new training goes without it.", where)
    for key, value in _RECIPES_BEFORE_5.get(recipe, {}).items():
        section, name = key.split(".")
        upgraded.setdefault(section, {})[name] = value

    if parent := upgraded.get("extends"):
        upgraded["extends"] = _RENAMED_RECIPES.get(str(parent).lower(), parent)
        return upgraded
    for since, defaults in _DEFAULTS_BEFORE.items():
        for key, value in defaults.items() if version < since else ():
            section, name = key.split(".")
            upgraded.setdefault(section, {}).setdefault(name, value)
    return upgraded
