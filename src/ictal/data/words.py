"""What a label means."""

import re
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

from ictal.core.schema import DataConfig


class Meaning(IntEnum):
    """Of several readings of one label, the highest counts."""

    UNKNOWN = 0  # nothing in it suggests a seizure
    NO_SEIZURE = 1
    DOUBTFUL = 2  # it may be a seizure
    KIND = 3  # a type of seizure, such as "focal", which only in a table of seizures must be one
    SEIZURE = 4
    ONSET = 5
    END = 6


_TUSZ = "seiz|fnsz|gnsz|spsz|cpsz|absz|tnsz|cnsz|tcsz|atsz|mysz|nesz"
_NOUN = rf"(?:seizures?|sz|ictal|ictus|{_TUSZ})"
_KINDS = (
    "focal|generali[sz]ed|partial|complex|simple|absence|tonic|clonic|atonic|myoclonic|aware|impaired|awareness|"
    "unaware|motor|nonmotor|secondar(?:il)?y|gtcs?|fbtcs?|fias|fas|cps|sps|spasms?|subclinical|electrographic|"
    "electroclinical"
)
_QUALIFIER = (
    rf"(?:{_KINDS}|eeg|clinical|electrical|epileptic|typical|atypical|bilateral|left|right|temporal|frontal|to|\d+)"
)
_NAMED = rf"(?:{_QUALIFIER} )*{_NOUN}(?: (?:{_QUALIFIER}|event|activity|no|nr))*"
_STARTS = "onsets?|starts?|started|begins?|beginning|on"
_ENDS = "offsets?|ends?|ended|stops?|stopped|off|over|termination"


def _marker(edges: str) -> str:
    """A pattern for a seizure's name with one of `edges` after it or before it."""
    return rf"{_NAMED} (?:{edges})(?: {_QUALIFIER})*|(?:{_QUALIFIER} )?(?:{edges}) (?:of )?(?:the )?{_NAMED}"


_QUIET = (
    r"bckg|background|normal|baseline|none|impd|impedance|artifacts?|artefacts?|noise|sleep|awake|wake|spikes?|ieds?|"
    r"eyes? \w+|lights? o(?:n|ff|ut)|blinks?|movement|muscle|chewing|photic|hyperventilation"
)
_RULES = {
    Meaning.END: _marker(_ENDS),
    Meaning.ONSET: _marker(_STARTS),
    Meaning.SEIZURE: _NAMED,
    Meaning.NO_SEIZURE: (
        rf"{_QUIET}|(?:no|non|not|not a|without) ?(?:{_QUALIFIER} )*{_NOUN}s?"
        r"(?: (?:activity|seen|noted|observed|recorded|event))*|"
        rf"{_NOUN} ?free|(?:inter|pre|post) ?ictal(?: \w+)?"
    ),
    Meaning.KIND: rf"(?:{_QUALIFIER} )*(?:{_KINDS})(?: {_QUALIFIER})*",
}
_SUGGESTIVE = re.compile(
    rf"seiz|siez|sezu|sei?z?ure\b|\bsz|sz\b|\bictus|{_TUSZ}|"
    r"(?<!inter)(?<!pre)(?<!post)(?<!inter )(?<!pre )(?<!post )ictal|"
    r"convuls|status epilep|epileptic (?:event|fit|attack|spasm)|tonic clonic|\bgtcs?\b|^(?:\w+ )?(?:onset|offset)$|"
    r"anf[aä]ll|\bcrise|\bcrisi|aanval|napad|n[oö]bet|kohtaus|приступ|судорог|発作|发作|癫痫|발작"
)
_NOT_A_SEIZURE_EDGE = re.compile(
    r"(?:stim\w*|sleep|recording|trial|block|tone|sound|task|dc|photic|hv) (?:onset|offset)"
)


def fold(label: str) -> str:
    """In lower case, with single spaces."""
    return " ".join(label.casefold().split())


def _words(label: str) -> str:
    """`SeizureOnset_2` gives `seizure onset 2`. A question mark stays."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z\d])|(?<=\d)(?=[A-Za-z])|(?<=[A-Z])(?=\d)", " ", label).casefold()
    spaced = re.sub(r"\b(seizure|sz)(onset|offset|start|end|stop)\b", r"\1 \2", spaced)
    return " ".join(re.sub(r"[^\w?]|_", " ", spaced).split())


def suggests_seizure(text: str) -> bool:
    """Whether any word of it is close to one for a seizure, in any of several languages."""
    return bool(_SUGGESTIVE.search(_words(text)))


@lru_cache(maxsize=4096)
def _by_the_fields_words(label: str) -> Meaning:
    """What a label means without any word from the user."""
    words = _words(label[:200])
    for meaning, rule in _RULES.items():
        if re.fullmatch(rule, words):
            return meaning
    if re.fullmatch(r"sz[_-][\w-]+", fold(label)):  # SzCORE's types
        edge = words.rpartition(" ")[2]
        if re.fullmatch(_ENDS, edge):
            return Meaning.END
        if re.fullmatch(_STARTS, edge):
            return Meaning.ONSET
        return Meaning.SEIZURE
    is_doubtful = suggests_seizure(label) and not _NOT_A_SEIZURE_EDGE.fullmatch(words)
    return Meaning.DOUBTFUL if is_doubtful else Meaning.UNKNOWN


@dataclass(frozen=True)
class Vocabulary:
    """The field's own words, and before them the user's."""

    seizures: frozenset[str] = frozenset()
    ends: frozenset[str] = frozenset()
    others: frozenset[str] = frozenset()

    @classmethod
    def of(cls, options: DataConfig) -> "Vocabulary":
        return cls(
            seizures=frozenset(map(fold, options.seizure_labels)),
            ends=frozenset(map(fold, options.end_labels)),
            others=frozenset(map(fold, options.other_labels)),
        )

    def meaning(self, label: str) -> Meaning:
        """BrainVision puts a marker's type before a slash, and either part may be the one that tells."""
        kind, slash, text = label.partition("/")
        spellings = {fold(label)}
        if slash:
            spellings |= {fold(text), fold(kind)}
        if self.ends & spellings:
            return Meaning.END
        if self.seizures & spellings:
            return Meaning.SEIZURE
        if self.others & spellings:
            return Meaning.NO_SEIZURE
        whole = _by_the_fields_words(label)
        if slash and whole <= Meaning.DOUBTFUL and not suggests_seizure(kind):
            return _by_the_fields_words(text)
        return whole
