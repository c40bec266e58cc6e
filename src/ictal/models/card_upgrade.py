"""Reading a model card of an earlier release as if it were today's. The model keeps its scores."""

from typing import Any

from ictal.config import upgrade as config_upgrade
from ictal.config.schema import CONFIG_FORMAT
from ictal.utils.errors import require_format

CARD_FORMAT = CONFIG_FORMAT  # a card holds a config


def upgrade_decision(decision: dict[str, Any]) -> dict[str, Any]:
    """Upgrade a card's or a fold's decision rule. Before these keys, smoothing was centred and the memory short."""
    upgraded = {"smoother": "centred"} | decision
    if decision.get("level"):
        upgraded["level"] = {"memory": "short"} | decision["level"]
    return upgraded


def upgrade(card: dict[str, Any], where: object) -> dict[str, Any]:
    """Upgrade the JSON of a card of any version. `where` names its file in messages."""
    version: Any = card.get("format_version")
    require_format(version, CARD_FORMAT, where)
    if version == CARD_FORMAT:
        return card
    upgraded = card | {"format_version": CARD_FORMAT, "decision": upgrade_decision(card["decision"])}
    upgraded["config"] = config_upgrade.upgrade(card["config"], version, where)
    if version == 2 and card.get("curve"):
        upgraded["curve"] = card["curve"] | {"of_ordinary_eeg": True}

    # Without a corpus, a name stands for any person of that name.
    provenance = upgraded["provenance"] = dict(card["provenance"])
    for people, names in (("trained_people", "patients"), ("tuned_people", "tuned_on")):
        if not provenance.get(people):
            provenance[people] = [["", name] for name in provenance.get(names, [])]
    return upgraded
