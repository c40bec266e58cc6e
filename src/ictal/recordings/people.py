"""Who a recording is of. A name alone does not say: one person has several, and two people may share one."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

CHB_MIT, SIENA, TUSZ = "CHB-MIT", "Siena", "TUSZ"
# What the originals put before a patient's two digits. SzCORE's copies leave it out.
_PREFIXES = {CHB_MIT: "chb", SIENA: "PN"}


class Person(NamedTuple):
    """`name` is the one in the corpus's original release. `corpus` is empty where nothing says which it is."""

    corpus: str
    name: str

    @property
    def aliases(self) -> set[str]:
        """The names that they have in the common copies of their corpus."""
        return {self.name, self.name.removeprefix(_PREFIXES.get(self.corpus, ""))}

    def may_be(self, other: "Person") -> bool:
        """Where a corpus is unknown the name decides, as it is worse to test on a known patient than to lose one."""
        if self.corpus and other.corpus:
            return self == other
        return bool(self.aliases & other.aliases)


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
    for name, person in people:
        namesakes = [other for alias in person.aliases for other in by_alias[alias]]
        if any(person.may_be(other) for other in namesakes):
            names.add(name)
    return sorted(names)


def _with_corpora(people: Sequence[Person]) -> list[Person]:
    """Someone without a corpus is taken for the first namesake who has one."""
    namesakes: dict[str, Person] = {}
    for person in people:
        if person.corpus:
            for alias in person.aliases:
                namesakes.setdefault(alias, person)
    return [person if person.corpus else namesakes.get(person.name, person) for person in people]


def distinct_names(names: Sequence[str], people: Sequence[Person]) -> list[str]:
    """One name for each person, and one person for each name. `names` are those that the files give.

    They stay unless two people share one or a person has two. Their corpus then gets its original names back,
    and any that are still shared get the corpus in front.
    """
    people = _with_corpora(people)
    pairs = set(zip(names, people, strict=True))
    people_by_name = Counter(name for name, _ in pairs)
    names_by_person = Counter(person for _, person in pairs)
    unclear = {person.corpus for name, person in pairs if people_by_name[name] > 1 or names_by_person[person] > 1}

    chosen = {person: person.name if person.corpus in unclear else name for name, person in pairs}
    uses = Counter(chosen.values())
    for person, name in chosen.items():
        if uses[name] > 1 and person.corpus:
            chosen[person] = f"{person.corpus}/{name}"
    return [chosen[person] for person in people]
