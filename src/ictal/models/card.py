"""What travels with a model's weights: its preprocessing, classes, decision and provenance."""

import json
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from pydantic import ConfigDict, model_validator

from ictal.config.schema import Config, Marker, Section
from ictal.data.patients import Person
from ictal.inference.curve import Curve
from ictal.inference.decision import Decision
from ictal.models.card_upgrade import CARD_FORMAT, upgrade
from ictal.utils.errors import IctalError, join_some
from ictal.utils.version import __version__

if TYPE_CHECKING:  # `detect` must not wait for pandas
    from ictal.preprocessing.windows import Windows

METADATA_KEY = "ictal"
STARTER = "starter.onnx"


class Provenance(Section):
    """Where a model comes from. Its patients are recorded, so that they are never used to test it."""

    model_config = ConfigDict(extra="allow")

    ictal: str = __version__
    data: str = ""  # a hash of the recordings and their labels
    simulated: bool = False
    fold: int | None = None
    patients: list[str] = []  # noqa: RUF012  (pydantic copies defaults)
    tuned_on: list[str] = []  # noqa: RUF012
    trained_people: list[Person] = []  # noqa: RUF012  (`patients`, each with their corpus)
    tuned_people: list[Person] = []  # noqa: RUF012  (`tuned_on`, each with their corpus)
    fingerprints: list[str] = []  # noqa: RUF012  (of each recording of those patients)
    has_unknown_patients: bool = False  # whether it was trained or tuned on a recording whose patient was unknown
    made_up_seizures: bool = False  # whether its training had synthetic seizures beside the real ones
    made_up_sleep: bool = False  # whether it had synthetic sleep
    fitted: dict[str, Any] = {}  # noqa: RUF012

    def add_training(self, windows: "Windows", rows: np.ndarray) -> None:
        """Record the patients and recordings of `rows` as having shaped the weights or their first threshold."""
        people = windows.people_in(rows)
        self.patients = sorted({*self.patients, *people.values()})
        self.trained_people = sorted({*self.trained_people, *people})
        self.has_unknown_patients |= windows.has_unknown_patients(rows)
        self.fingerprints = sorted({*self.fingerprints, *windows.fingerprints_in(rows)})

    def add_tuning(self, windows: "Windows", rows: np.ndarray) -> None:
        """Record the patients and recordings of `rows` as having chosen a new threshold."""
        people = windows.people_in(rows)
        self.tuned_on = sorted({*self.tuned_on, *people.values()})
        self.tuned_people = sorted({*self.tuned_people, *people})
        self.has_unknown_patients |= windows.has_unknown_patients(rows)
        self.fingerprints = sorted({*self.fingerprints, *windows.fingerprints_in(rows)})

    def refuse_as_test(
        self, windows: "Windows", rows: np.ndarray, model: str, other_people: bool | None = None
    ) -> None:
        """Refuse to test on `rows` if the `model` (a name for messages) has seen their patients or their signal.

        `other_people` is the user's word that equal names are a coincidence; None where the command has no such option.
        """
        fix = "Leave them out with --data.exclude"
        if other_people is False:
            fix += ", or if these are different subjects with the same names, pass --other-people"
        for people, verb in ((self.trained_people, "trained"), (self.tuned_people, "tuned")):
            if not other_people and (seen := windows.patients_among(people, rows)):
                raise IctalError(f"{model} was {verb} on {join_some(seen)}, so they cannot test it. {fix}.")
        if seen := windows.recordings_among(self.fingerprints, rows):
            raise IctalError(
                f"{model} was trained or tuned on the same signal as {join_some(seen, 3)}, so that cannot test it. "
                "Leave out its patient's files."
            )

    @property
    def people(self) -> list[Person]:
        """Return everyone who shaped the weights or a threshold, of this model or of one that it descends from."""
        return [*self.trained_people, *self.tuned_people]

    def inherit(self, earlier: "Provenance") -> None:
        """Add the provenance of an `earlier` model whose weights this model starts from."""
        for name in ("patients", "trained_people", "tuned_on", "tuned_people", "fingerprints"):
            setattr(self, name, sorted({*getattr(self, name), *getattr(earlier, name)}))
        self.has_unknown_patients |= earlier.has_unknown_patients
        self.simulated |= earlier.simulated
        self.made_up_seizures |= earlier.made_up_seizures
        self.made_up_sleep |= earlier.made_up_sleep


class ModelCard(Section):
    """All that is known of a model but its weights. It is stored with them, as JSON."""

    format_version: int = CARD_FORMAT
    config: Config
    classes: list[str]
    channels: list[str]
    decision: Decision
    curve: Curve | None = None
    amplitude_uv: tuple[float, float] | None = None  # the typical amplitudes that its training data allows
    feature_columns: list[str] = []  # noqa: RUF012  (pydantic copies defaults)
    provenance: Provenance
    missing_channels: Literal["left out", "zeros"] = "left out"  # zeros keep each channel in its place
    has_own_forward: bool = False  # whether scores come through the `forward` of `train.module`
    input: str = "eeg"  # or "images" for a network exported alone, or "stream" for the whole detector

    @model_validator(mode="after")
    def _fixed_montage(self) -> Self:
        if self.config.uses_waveform:
            self.missing_channels = "zeros"
        return self

    def to_json(self) -> str:
        """Return the card as JSON, without the settings that name patients or folders on the training machine."""
        card = self
        if self.config.split.names_validation:  # what `refit: auto` means depends on those names
            split = self.config.split.model_copy(update={"refit": self.config.split.refits})
            card = self.model_copy(update={"config": self.config.model_copy(update={"split": split})})
        return card.model_dump_json(exclude={"config": Config.keys_marked(Marker.PRIVATE | Marker.MACHINE)})

    @classmethod
    def from_json(cls, text: str, where: object) -> "ModelCard":
        """Read a card of any release. `where` names its file in messages."""
        try:
            card = cls.model_validate(upgrade(json.loads(text), where))
            card.config.mark_plugins(is_stored=True)
            return card
        except (ValueError, AttributeError, KeyError, TypeError) as error:
            raise IctalError(f"{where}: its ictal metadata is damaged. Export the model again.") from error
