"""An exported card names no patient, and still knows each."""

import ictal
from ictal.data.patients import Person, find_known_patients
from ictal.inference.decision import Decision
from ictal.models.anonymous_card import anonymised
from ictal.models.card import ModelCard, Provenance

PRIVATE = [Person("", "4471-902"), Person("EEG of Rosalind", "Rosalind"), Person("TUSZ", "zz889123")]
PUBLIC = [Person("CHB-MIT", "chb03"), Person("TUSZ", "aaaaaajy"), Person("elderly", "elderly001")]
FROM_HEADER = Person("", "H550017")


def exported(data="a hash of the data", classes=("background", "seizure")):
    people = [*PRIVATE, *PUBLIC]
    settings = {
        "data.other_labels": ["Rosalind coughs"],
        "model.options": {"weights": "/home/Rosalind/net.pt", "width": 3},
        "train.callback_options": {"mine:Saver": {"folder": "D:\\Rosalind"}},
    }
    provenance = Provenance(
        data=data,
        patients=[person.name for person in people],
        trained_people=people,
        tuned_on=[FROM_HEADER.hidden.name],
        tuned_people=[FROM_HEADER.hidden],
    )
    config = ictal.load_config("demo").model_copy(deep=True)
    for key, value in settings.items():
        section, name = key.split(".")
        config = config.model_copy(update={section: getattr(config, section).model_copy(update={name: value})})
    card = ModelCard(config=config, classes=classes, channels=[], decision=Decision(step_s=5), provenance=provenance)
    return anonymised(card)


def test_it_holds_no_name_and_no_hash_that_another_model_shares():
    card = exported()
    text = card.to_json().lower()
    unsalted = [alias[1:] for person in [*PRIVATE, FROM_HEADER] for alias in person.aliases]
    assert not [secret for secret in ["rosalind", "4471-902", "889123", *unsalted] if secret in text]
    assert card.config.model.options == {"width": 3} and len(card.provenance.patients) == 6
    assert set(card.provenance.people) & set(exported("other data").provenance.people) == set(PUBLIC)
    assert exported().provenance == card.provenance == anonymised(card).provenance


def test_it_knows_its_patients_in_any_spelling_and_nobody_else():
    seen = [Person("", "4471902"), Person("", "4471_902"), Person("ward", "ROSALIND"), FROM_HEADER, *PRIVATE, *PUBLIC]
    others = [Person("", "4471-903"), Person("another corpus", "zz889123")]
    known = exported().provenance.people
    for person in [*seen, *others]:
        assert bool(find_known_patients([(person.name, person)], known)) == (person in seen), person


def test_classes_that_are_patients_are_numbered():
    assert exported(classes=["4471-902", "Rosalind"]).classes == ["patient 1", "patient 2"]
    assert exported().classes == ["background", "seizure"]
