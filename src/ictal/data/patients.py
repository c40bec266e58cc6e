"""Patient identity: decides when two patient IDs mean the same person.

An ID alone does not tell. One person has several IDs (`chb01`, `chb21` and SzCORE's `sub-01`), while `sub-01` of two
corpora are two subjects. So a `Person` is a corpus together with the ID in that corpus's original release, and IDs are
compared in a normal form. Splits and the check for a model's training patients rely on this module.
"""

import hashlib
import json
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ictal.utils.errors import IctalError
from ictal.utils.files import hash_values, read_text

CHB_MIT, SIENA, TUSZ = "CHB-MIT", "Siena", "TUSZ"
# What the original releases put before a patient's two digits. SzCORE's copies leave it out.
_PREFIXES = {CHB_MIT: "chb", SIENA: "PN"}


def normalise_patient_id(name: str) -> str:
    """Normalise a patient ID's letter case, separators, leading zeros and spreadsheet formatting (`7.0`, `1E+3`)."""
    text = unicodedata.normalize("NFKC", name).casefold().strip().removeprefix("sub-")
    if re.fullmatch(r"\d+([.,]0+|([.,]\d+)?e\+\d\d?)", text):
        text = f"{Decimal(text.replace(',', '.')):.0f}"
    text = re.sub(r"(?<=\d)[\W_]+(?=\d)", "\n", text)  # P1-1 is not P11
    text = re.sub(r"[^\w\n]|_", "", text)
    return re.sub(r"(?<!\d)0+(?=\d)", "", text).replace("\n", "-") or name


def loose_patient_id(name: str) -> str:
    """Like `normalise_patient_id`, but also drop the separators between digits.

    IDs with the same loose form may be one person (`4471-902` and `4471902`), or may not (`P1-1` and `P11`).
    """
    return normalise_patient_id(re.sub(r"(?<=\d)[\W_]+(?=\d)", "", name))


def _hashed(form: str) -> str:
    return f"#{hash_values(form)[:12]}"


@cache
def _salted(alias: str, salt: str) -> str:
    """Hash an alias with scrypt. That takes 8 MB and milliseconds, so trying every hospital number is costly."""
    return hashlib.scrypt(alias.encode(), salt=salt.encode(), n=2**13, r=8, p=1, dklen=6).hex()


_SALTED_NAME = re.compile(r"#((?:[0-9a-f]{12},?)+)@([0-9a-f]{16})")  # the hash of each alias, and the salt


class Person(NamedTuple):
    """A patient's corpus, which is empty if unknown, and the patient's ID in that corpus's original release."""

    corpus: str
    name: str

    @property
    def spellings(self) -> set[str]:
        """The patient's IDs in the common copies of the corpus."""
        return {self.name, self.name.removeprefix(_PREFIXES.get(self.corpus, ""))}

    @property
    def forms(self) -> set[str]:
        """The normal form of each of `spellings`."""
        return {normalise_patient_id(name) for name in self.spellings}

    @property
    def hidden(self) -> "Person":
        """The same person with a hash in place of the ID. `find_known_patients` still recognises the person."""
        return Person(self.corpus, _hashed(normalise_patient_id(self.name)))

    @property
    def aliases(self) -> set[str]:
        """The hashes of all normal and loose forms of the ID."""
        if re.fullmatch(r"#[0-9a-f]{12}", self.name):
            return {self.name}
        return {_hashed(form) for form in (*self.forms, *map(loose_patient_id, self.spellings))}

    def salted(self, salt: str) -> "Person":
        """Return the person as an exported model names them. `find_known_patients` still recognises the person."""
        hashes = sorted(_salted(alias, salt) for alias in self.aliases)
        return Person(self.corpus, f"#{','.join(hashes)}@{salt}")

    @property
    def is_salted(self) -> bool:
        """Whether `salted` has replaced the ID."""
        return bool(_SALTED_NAME.fullmatch(self.name))


def identify_person(corpus: str, name: str) -> Person:
    """Return the person whom a copy of `corpus` calls `name`."""
    name = name.removeprefix(f"{corpus}/")
    if re.fullmatch(r"chb\d\d", name, re.IGNORECASE):  # no other corpus has such names
        corpus = CHB_MIT
    if corpus in _PREFIXES:
        prefix = _PREFIXES[corpus]
        number = re.fullmatch(rf"(?:{prefix})?(\d{{1,2}})", name, re.IGNORECASE)
        if number:
            name = f"{prefix}{int(number[1]):02d}"
    if (corpus, name) == (CHB_MIT, "chb21"):  # chb01, recorded a year and a half later
        name = "chb01"
    return Person(corpus, name)


def bids_subject(name: str) -> str | None:
    """Return the patient in a BIDS file's name, or None if the subject is no valid label, as in `sub-01-night2`."""
    match = re.match(r"sub-((?:[^\W_]|\+)+)_(.*_)?(i?eeg|events)\.", name, re.IGNORECASE)
    return identify_person("", match[1]).name if match else None  # chb21 is chb01


def find_known_patients(people: Iterable[tuple[str, Person]], known: Iterable[Person]) -> list[str]:
    """Return the sorted names of the `people`, given as (name, person), who may be among the `known` persons."""
    by_alias = defaultdict(list)
    salts = set()
    for person in known:
        aliases = person.aliases
        if salted := _SALTED_NAME.fullmatch(person.name):
            aliases = set(salted[1].split(","))
            salts.add(salted[2])
        for alias in aliases:
            by_alias[alias].append(person)
    names = set()
    for name, person in set(people):
        aliases = person.aliases | {_salted(alias, salt) for alias in person.aliases for salt in salts}
        namesakes = [other for alias in aliases for other in by_alias[alias]]
        # If a corpus is unknown the ID decides: testing on a training patient is worse than losing a test patient.
        if any(not person.corpus or other.corpus in ("", person.corpus) for other in namesakes):
            names.add(name)
    return sorted(names)


def _unify_spellings(people: Sequence[Person]) -> list[Person]:
    """Replace each person by the first spelling of their ID. A person without a corpus joins a namesake with one."""
    first: dict[tuple[str, str], Person] = {}
    for person in sorted(dict.fromkeys(people), key=lambda person: not person.corpus):
        for form in person.forms:
            first.setdefault((person.corpus, form), person)
            first.setdefault(("", form), person)
    return [first[person.corpus, normalise_patient_id(person.name)] for person in people]


def distinct_patient_names(names: Sequence[str], people: Sequence[Person]) -> list[str]:
    """Return a name for each of `people`, so that names and persons correspond one to one.

    `names` are the IDs that the files give. They are kept, unless two subjects share an ID or a subject has two. In
    that case the whole corpus gets its original IDs back, and an ID that is still shared becomes `corpus/ID`.
    """
    people = _unify_spellings(people)
    spellings: dict[str, str] = {}
    names = [spellings.setdefault(normalise_patient_id(name), name) for name in names]
    pairs = set(zip(names, people, strict=True))
    people_by_name = Counter(name for name, _ in pairs)
    names_by_person = Counter(person for _, person in pairs)
    unclear = {person.corpus for name, person in pairs if people_by_name[name] > 1 or names_by_person[person] > 1}

    chosen = {person: person.name if person.corpus in unclear else name for name, person in pairs}
    uses = Counter(map(normalise_patient_id, chosen.values()))
    for person, name in chosen.items():
        if uses[normalise_patient_id(name)] > 1 and person.corpus:
            chosen[person] = f"{person.corpus}/{name}"
    return [chosen[person] for person in people]


DESCRIPTION_FILE = "dataset_description.json"
MAX_BIDS_DEPTH = 4  # eeg, ses-, sub-, and the data set's own folder
# Each corpus's names and DOI, as the original release and SzCORE's copy give them.
_CORPUS_PATTERNS = {
    CHB_MIT: r"chb.?mit|10\.13026/c2k01r",
    SIENA: r"siena.scalp|bids.siena|^siena(.eeg|.clips)?\s*$|10\.13026/5d4a-j060",
    TUSZ: r"\btusz\b|bids.tuh\b|\btuh\b.*seizure",
}
_PLACEHOLDERS = ("", "n/a", "[unspecified]", "todo")


def _known_corpus(text: str) -> str:
    """Return the public corpus that a name or a DOI stands for, or ""."""
    for corpus, pattern in _CORPUS_PATTERNS.items():
        if re.search(pattern, text, re.IGNORECASE):
            return corpus
    return ""


def _described_corpus(description: Path) -> str:
    """Return the corpus that a `dataset_description.json` names, or ""."""
    try:
        fields = json.loads(read_text(description))
        name = str(fields.get("Name", "")).strip()
        origins = [fields.get(key, "") for key in ("DatasetDOI", "SourceDatasets")]
    except (IctalError, ValueError, AttributeError):  # the recordings can be read without it
        return ""
    known = _known_corpus(name) or _known_corpus(str(origins))
    if known or name.lower() in _PLACEHOLDERS:
        return known
    return name


def corpus_of(folder: Path) -> str:
    """Return the corpus of the files in `folder`, or "" if it is unknown.

    The nearest `dataset_description.json` decides. Without one, the name of the folder above `sub-*` does.
    """
    folder = folder.absolute()
    around = [folder, *folder.parents][:MAX_BIDS_DEPTH]
    for candidate in around:
        if (candidate / DESCRIPTION_FILE).is_file():
            return _described_corpus(candidate / DESCRIPTION_FILE)
    for candidate in around:
        if candidate.name.startswith("sub-"):
            return _known_corpus(candidate.parent.name)
    return ""
