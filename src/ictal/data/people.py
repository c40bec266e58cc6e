"""Who a recording is of. A name alone does not say: one person has several, and two people may share one."""

import json
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ictal.core.errors import IctalError
from ictal.core.files import digest, read_text

CHB_MIT, SIENA, TUSZ = "CHB-MIT", "Siena", "TUSZ"
# What the originals put before a patient's two digits. SzCORE's copies leave it out.
_PREFIXES = {CHB_MIT: "chb", SIENA: "PN"}


def normal_form(name: str) -> str:
    """What all spellings of a name share, whatever their case, separators and leading zeros, or a spreadsheet did."""
    text = unicodedata.normalize("NFKC", name).casefold().strip().removeprefix("sub-")
    if re.fullmatch(r"\d+([.,]0+|([.,]\d+)?e\+\d\d?)", text):
        text = f"{Decimal(text.replace(',', '.')):.0f}"
    text = re.sub(r"(?<=\d)[\W_]+(?=\d)", "\n", text)  # P1-1 is not P11
    text = re.sub(r"[^\w\n]|_", "", text)
    return re.sub(r"(?<!\d)0+(?=\d)", "", text).replace("\n", "-") or name


def loose_form(name: str) -> str:
    """Names that share it may be one: `4471-902` and `4471902`, but also `P1-1` and `P11`."""
    return normal_form(re.sub(r"(?<=\d)[\W_]+(?=\d)", "", name))


def _hashed(form: str) -> str:
    return f"#{digest(form)[:12]}"


class Person(NamedTuple):
    """`name` is the one in the corpus's original release. `corpus` is empty where nothing says which it is."""

    corpus: str
    name: str

    @property
    def spellings(self) -> set[str]:
        """The names that they have in the common copies of their corpus."""
        return {self.name, self.name.removeprefix(_PREFIXES.get(self.corpus, ""))}

    @property
    def forms(self) -> set[str]:
        return {normal_form(name) for name in self.spellings}

    @property
    def hidden(self) -> "Person":
        """With a hash for a name. They are still known again."""
        return Person(self.corpus, _hashed(normal_form(self.name)))

    @property
    def aliases(self) -> set[str]:
        """All that they may go by, as hashes."""
        if re.fullmatch(r"#[0-9a-f]{12}", self.name):
            return {self.name}
        return {_hashed(form) for form in (*self.forms, *map(loose_form, self.spellings))}


def identify(corpus: str, name: str) -> Person:
    """The person whom a copy of `corpus` calls `name`."""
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


def known_among(people: Iterable[tuple[str, Person]], known: Iterable[Person]) -> list[str]:
    """The sorted names of those of `people`, each a name and a person, who may be one of the `known`."""
    by_alias = defaultdict(list)
    for person in known:
        for alias in person.aliases:
            by_alias[alias].append(person)
    names = set()
    for name, person in set(people):
        namesakes = [other for alias in person.aliases for other in by_alias[alias]]
        # Where a corpus is unknown the name decides, as it is worse to test on a known patient than to lose one.
        if any(not person.corpus or other.corpus in ("", person.corpus) for other in namesakes):
            names.add(name)
    return sorted(names)


def _each_in_one_spelling(people: Sequence[Person]) -> list[Person]:
    """The first. Someone without a corpus is taken for the first namesake who has one."""
    first: dict[tuple[str, str], Person] = {}
    for person in sorted(dict.fromkeys(people), key=lambda own: not own.corpus):
        for form in person.forms:
            first.setdefault((person.corpus, form), person)
            first.setdefault(("", form), person)
    return [first[person.corpus, normal_form(person.name)] for person in people]


def distinct_names(names: Sequence[str], people: Sequence[Person]) -> list[str]:
    """One name for each person, and one person for each name. `names` are those that the files give.

    They stay unless two people share one or a person has two. Their corpus then gets its original names back,
    and any that are still shared get the corpus in front.
    """
    people = _each_in_one_spelling(people)
    spellings: dict[str, str] = {}
    names = [spellings.setdefault(normal_form(name), name) for name in names]
    pairs = set(zip(names, people, strict=True))
    people_by_name = Counter(name for name, _ in pairs)
    names_by_person = Counter(person for _, person in pairs)
    unclear = {person.corpus for name, person in pairs if people_by_name[name] > 1 or names_by_person[person] > 1}

    chosen = {person: person.name if person.corpus in unclear else name for name, person in pairs}
    uses = Counter(map(normal_form, chosen.values()))
    for person, name in chosen.items():
        if uses[normal_form(name)] > 1 and person.corpus:
            chosen[person] = f"{person.corpus}/{name}"
    return [chosen[person] for person in people]


DESCRIPTION_FILE = "dataset_description.json"
_DEEPEST = 4  # eeg, ses-, sub-, and the data set's own folder
# By their names and DOIs, as the originals and SzCORE's copies give them.
_KNOWN = {
    CHB_MIT: r"chb.?mit|10\.13026/c2k01r",
    SIENA: r"siena.scalp|bids.siena|^siena(.eeg|.clips)?\s*$|10\.13026/5d4a-j060",
    TUSZ: r"\btusz\b|bids.tuh\b|\btuh\b.*seizure",
}
_PLACEHOLDERS = ("", "n/a", "[unspecified]", "todo")


def _known_corpus(text: str) -> str:
    """The corpus that a name or a DOI points to; empty if none."""
    for corpus, pattern in _KNOWN.items():
        if re.search(pattern, text, re.IGNORECASE):
            return corpus
    return ""


def _described_corpus(description: Path) -> str:
    """The corpus that a `dataset_description.json` names."""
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
    """The corpus of the files in `folder`: by the nearest description, else by a folder's name. Empty if unknown."""
    folder = folder.absolute()
    around = list(islice([folder, *folder.parents], _DEEPEST))
    for candidate in around:
        if (candidate / DESCRIPTION_FILE).is_file():
            return _described_corpus(candidate / DESCRIPTION_FILE)
    for candidate in around:
        if candidate.name.startswith("sub-"):
            return _known_corpus(candidate.parent.name)
    return ""
