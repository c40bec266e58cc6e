"""A model card as it is exported: without any patient's name or hospital number, yet able to refuse those patients."""

import json
import re
from functools import cache
from typing import Any

from ictal.config.schema import Config, Section
from ictal.data.patients import CHB_MIT, SIENA, TUSZ, Person, loose_patient_id
from ictal.models.card import STARTER, ModelCard, Provenance
from ictal.utils.files import hash_values, read_json, shipped_path

# The IDs that public corpora and the simulator give. The corpus alone does not tell: a hospital may use its layout.
_PUBLIC_IDS = {CHB_MIT: r"chb\d\d", SIENA: r"PN\d\d", TUSZ: r"aaaa[a-z]{4}"}
_SIMULATED_ID = r"sim\d\d"
_SHORTEST_TELLING_ID = 3
_LABEL_LISTS = ("seizure_labels", "end_labels", "other_labels")  # copied from the notes in patients' files


@cache
def _starter_patients() -> frozenset[Person]:
    """Return the patients of the shipped model, all of whom are from public corpora."""
    facts = read_json((shipped_path("checkpoints") / STARTER).with_suffix(".json"))
    return frozenset(Person(*person) for person in facts["provenance"]["trained_people"])


def _is_public(person: Person) -> bool:
    pattern = _PUBLIC_IDS.get(person.corpus, f"{_PUBLIC_IDS[CHB_MIT]}|{_SIMULATED_ID}")
    return bool(re.fullmatch(pattern, person.name)) or person in _starter_patients()


def _corpus_without_names(corpus: str, people: list[Person]) -> str:
    """Return a corpus's name, or "" if the ID of one of the private `people` is a part of it."""
    names = [loose_patient_id(person.name) for person in people if len(person.name) >= _SHORTEST_TELLING_ID]
    return "" if any(name in loose_patient_id(corpus) for name in names) else corpus


def _anonymous_provenance(card: ModelCard) -> Provenance:
    provenance = card.provenance
    # The salt differs between models and repeats for one model. No name goes into it, or it would confirm a guess.
    salt = hash_values(provenance.data, provenance.fingerprints, card.decision.model_dump())[:16]
    private = [person for person in provenance.people if not person.is_salted and not _is_public(person)]
    corpora = {corpus: _corpus_without_names(corpus, private) for corpus in {person.corpus for person in private}}
    salted = {person: person.salted(salt)._replace(corpus=corpora[person.corpus]) for person in private}

    fields = provenance.model_dump(include=set(Provenance.model_fields) - {"fitted"})
    for people_key, names_key in (("trained_people", "patients"), ("tuned_people", "tuned_on")):
        # Sorted by hash, since the order of the IDs would narrow a search for them.
        people = sorted({salted.get(person, person) for person in getattr(provenance, people_key)})
        fields[people_key] = people
        fields[names_key] = sorted(person.name for person in people)
    return Provenance(**fields)


def _holds_path(value: Any) -> bool:
    return bool(re.search(r"/|\\\\", json.dumps(value, default=str)))


def _anonymous_config(config: Config) -> Config:
    """Leave out the user's lists of labels, and any option of a custom component that holds a path."""
    sections = {name: section for name, section in config if isinstance(section, Section)}
    for name, section in sections.items():
        without_paths = {
            key: {option: value for option, value in options.items() if not _holds_path(value)}
            for key, options in section
            if key.endswith("options")
        }
        sections[name] = section.model_copy(update=without_paths)
    sections["data"] = config.data.model_copy(update={key: [] for key in _LABEL_LISTS})
    return config.model_copy(update=sections)


def anonymised(card: ModelCard) -> ModelCard:
    """Return a copy of `card` in which each patient's ID is a salted, slow hash. Public corpora's IDs stay."""
    anonymous = card.model_copy(
        update={"provenance": _anonymous_provenance(card), "config": _anonymous_config(card.config)}
    )
    private_ids = {loose_patient_id(person.name) for person in card.provenance.people if not _is_public(person)}
    if private_ids.issuperset(map(loose_patient_id, card.classes)):  # the model tells its patients apart
        anonymous.classes = [f"patient {number}" for number in range(1, len(card.classes) + 1)]
        anonymous.config.task = anonymous.config.task.model_copy(update={"classes": {}})
    return anonymous
