"""What travels with a model's weights: its preprocessing, classes, decision and provenance."""

import json
from typing import Any

from pydantic import ConfigDict, ValidationError

from ictal.base.errors import IctalError, require_format
from ictal.base.version import __version__
from ictal.config.schema import Config, Section
from ictal.decisions.curve import Curve
from ictal.decisions.decision import Decision

CARD_FORMAT = 2
METADATA_KEY = "ictal"
STARTER = "starter.onnx"


class Provenance(Section):
    model_config = ConfigDict(extra="allow")

    ictal: str = __version__
    data: str = ""  # a hash of the recordings and their labels
    simulated: bool = False
    fold: int | None = None
    patients: list[str] = []  # noqa: RUF012  (pydantic copies defaults)
    tuned_on: list[str] = []  # noqa: RUF012
    fitted: dict[str, Any] = {}  # noqa: RUF012


class ModelCard(Section):
    format_version: int = CARD_FORMAT
    config: Config
    classes: list[str]
    channels: list[str]
    decision: Decision
    curve: Curve | None = None
    feature_columns: list[str] = []  # noqa: RUF012  (pydantic copies defaults)
    provenance: Provenance
    input: str = "eeg"  # or "images", for a network exported alone

    def to_json(self) -> str:
        """Without the settings that name folders on the training machine."""
        local: Any = {"config": {"cache": True, "trainer": True, "data": {"table"}, "model": {"init", "pretrained"}}}
        return self.model_copy(update={"format_version": CARD_FORMAT}).model_dump_json(exclude=local)

    @classmethod
    def from_json(cls, text: str, where: object) -> "ModelCard":
        try:
            values = json.loads(text)
            require_format(values.get("format_version"), CARD_FORMAT, where)
            return cls.model_validate(values)
        except (ValueError, AttributeError, ValidationError) as error:
            raise IctalError(f"{where}: its ictal metadata is damaged. Export the model again.") from error
