"""What travels with a model's weights: its preprocessing, classes, decision and provenance."""

import json
from typing import Any

from pydantic import ValidationError

from ictal.base.errors import IctalError, require_format
from ictal.config.schema import Config, Section
from ictal.evaluation.decisions import Decision

CARD_FORMAT = 1
METADATA_KEY = "ictal"
STARTER = "starter.onnx"


class ModelCard(Section):
    format_version: int = CARD_FORMAT
    config: Config
    classes: list[str]
    channels: list[str]
    decision: Decision
    feature_columns: list[str] = []  # noqa: RUF012  (pydantic copies defaults)
    provenance: dict[str, Any]
    input: str = "eeg"  # or "images", for a network exported alone

    def to_json(self) -> str:
        """Without the settings that name folders on the training machine."""
        local: Any = {"config": {"cache": True, "trainer": True, "data": {"table"}, "model": {"init"}}}
        return self.model_dump_json(exclude=local)

    @classmethod
    def from_json(cls, text: str, where: object) -> "ModelCard":
        try:
            values = json.loads(text)
            require_format(values.get("format_version"), CARD_FORMAT, where)
            return cls.model_validate(values)
        except (ValueError, AttributeError, ValidationError) as error:
            raise IctalError(f"{where}: its ictal metadata is damaged. Export the model again.") from error
