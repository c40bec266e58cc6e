"""The one rule from annotations to seizures, for every format, table and corpus.

Seizure-free is a conclusion. Whatever could be a seizure and is not understood leaves the recording unlabelled.
"""

import math
import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import lru_cache

from ictal.core.errors import some
from ictal.core.schema import DataConfig
from ictal.data.source import Event, Source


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


_POINT_S = 0.099  # a marker may be one sample long
_NOMINAL_S = 1.0  # some systems give every marker this length
_POINTS_ELSEWHERE = re.compile(r"^p_comment|^(see|siehe|voir|cf)\b|\.(cmt|lay|xml|json|csv|txt|xlsx?)\b", re.IGNORECASE)
_NAME_IT = "add it to --data.seizure_labels or --data.other_labels"


@dataclass
class Labels:
    """`seizures` is None where nothing says whether there are any. With any `doubts`, they are not to be used."""

    seizures: list[Event] | None = None
    ignored: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    is_explicit: bool = False  # somebody wrote down seizures, or that there are none
    are_notes: bool = False  # the recording's own, which a machine may have written
    reservations: list[str] = field(default_factory=list)  # doubts, if it is to be called seizure-free
    unreviewed: list[Event] = field(default_factory=list)  # time that is neither seizure nor background

    @property
    def is_known(self) -> bool:
        """Whether `seizures` can be used. That there are none needs more than notes or silence."""
        if self.doubts or self.seizures is None:
            return False
        return bool(self.seizures) or self.is_explicit or not (self.are_notes or self.reservations)


def merge_overlaps(events: Iterable[Event]) -> list[Event]:
    """Sorted, with those that overlap as one."""
    merged: list[Event] = []
    for event in sorted(events):
        if merged and event.start_s < merged[-1].end_s:
            merged[-1] = merged[-1]._replace(end_s=max(merged[-1].end_s, event.end_s))
        else:
            merged.append(event)
    return merged


def _awaits_end(event: Event, meaning: Meaning, point_s: float) -> bool:
    """Whether it marks a moment, rather than a whole seizure."""
    length = event.end_s - event.start_s
    return length <= point_s or (meaning == Meaning.ONSET and length <= _NOMINAL_S)


def _pair_markers(marks: Sequence[tuple[Event, Meaning]], point_s: float, doubts: list[str]) -> list[Event]:
    """An end marker closes the onsets before it. Those may be several, such as an electrical and a clinical one."""
    seizures: list[Event] = []
    waiting: dict[str, Event] = {}  # onsets, by their label
    unended: list[Event] = []
    closers: dict[float, set[str]] = defaultdict(set)  # the labels of the end markers, by their time
    ends_first = sorted(marks, key=lambda mark: (mark[0].start_s, mark[1] != Meaning.END))
    for event, meaning in ends_first:
        if meaning != Meaning.END:
            if not _awaits_end(event, meaning, point_s):
                seizures.append(event)
            elif event.label not in waiting:
                waiting[event.label] = event
            elif event.start_s - waiting[event.label].start_s > _NOMINAL_S:
                unended.append(waiting[event.label])
            continue

        if waiting:
            seizures.append(min(waiting.values())._replace(end_s=event.start_s))
            waiting.clear()
        elif seizures and _may_end(seizures[-1], event, closers[seizures[-1].end_s]):
            seizures[-1] = seizures[-1]._replace(end_s=max(seizures[-1].end_s, event.start_s))
        else:
            doubts.append(f"{event.label!r} at {event.start_s:g} s ends a seizure that has no onset")
        closers[event.start_s].add(event.label)

    for onset in waiting.values():
        if not any(seizure.start_s <= onset.start_s < seizure.end_s for seizure in seizures):
            unended.append(onset)
    for onset in dict.fromkeys(unended):
        doubts.append(
            f"the seizure {onset.label!r} at {onset.start_s:g} s has no duration; give it one, or name the marker "
            "that ends it with --data.end_labels"
        )
    return seizures


def _may_end(seizure: Event, end: Event, closers: set[str]) -> bool:
    """An end marker without an open onset: at the close of a seizure with a length, or a second kind of end."""
    is_nominal = seizure.end_s - seizure.start_s <= _NOMINAL_S
    return is_nominal or end.start_s <= seizure.end_s + _NOMINAL_S or bool(closers and end.label not in closers)


def interpret(
    annotations: Iterable[Event], vocabulary: Vocabulary, *, has_markers: bool = True, lists_seizures: bool = False
) -> Labels:
    """Annotations that are known to be all that there are: with no seizure among them, there is none.

    Without `has_markers`, any length above zero is the seizure's own. Where the source `lists_seizures`, a kind
    such as "focal" is one too. Each seizure keeps its label.
    """
    labels = Labels()
    marks = []
    doubtful = set()
    for event in dict.fromkeys(annotations):  # one that is tied to several channels comes once for each
        meaning = vocabulary.meaning(event.label)
        if meaning == Meaning.KIND and lists_seizures:
            meaning = Meaning.SEIZURE
        if meaning >= Meaning.SEIZURE and math.isfinite(event.start_s + event.end_s):
            marks.append((event, meaning))
        elif meaning >= Meaning.DOUBTFUL:
            doubtful.add(event.label)
        if meaning < Meaning.SEIZURE and event.label.casefold() not in ("bckg", "background"):
            labels.ignored.append(event.label)
    if doubtful:
        labels.doubts.append(f"{some(map(repr, sorted(doubtful)))} may be a seizure; {_NAME_IT}")
    labels.seizures = _pair_markers(marks, _POINT_S if has_markers else 0.0, labels.doubts)
    return labels


def own_labels(source: Source, vocabulary: Vocabulary, beside: Sequence[Event] = ()) -> Labels:
    """From the file's own notes, and those `beside` it. Without any, nobody is known to have looked at it."""
    notes = [*source.annotations(), *beside]
    labels = interpret(notes, vocabulary) if notes else Labels()
    labels.are_notes = True
    if source.lost_annotations and (
        notes or source.lost_annotations not in source.problems or "decode" in source.lost_annotations
    ):
        labels.doubts.append(f"its annotations may be incomplete ({source.lost_annotations})")
    for text in dict.fromkeys(note.label for note in notes if vocabulary.meaning(note.label) == Meaning.UNKNOWN):
        if not source.is_legible(text):
            labels.reservations.append(f"the note {text!r} may be in another code page; {_NAME_IT}")
        elif _POINTS_ELSEWHERE.search(text):
            labels.reservations.append(f"the note {text!r} only points elsewhere; list its seizures in a table")
    return labels


def fit_to_recording(seizures: Sequence[Event], source: Source, problems: list[str]) -> list[Event] | None:
    """Clipped and merged, with each change noted. If all are misplaced the recording must not pass as seizure-free."""
    length = source.duration_s
    inside = []
    for start, end, _ in dict.fromkeys(seizures):
        span = f"the seizure at {start:g}-{end:g} s"
        if not (start < length and end > max(start, 0)):
            problems.append(f"{span} is outside its file ({length:g} s) and is left out")
            continue
        if start < 0 or end > length + 0.01:
            problems.append(f"{span} reaches outside its file ({length:g} s) and is cut to fit")
        if not any(start < at + lasting and end > at for at, lasting, _ in source.segments):
            problems.append(f"{span} lies in a gap of the recording")
        inside.append(Event(max(start, 0.0), min(end, length)))
    merged = merge_overlaps(inside)
    if len(merged) < len(inside):
        problems.append("overlapping seizures are merged")
    if seizures and not merged:
        return None
    return merged


OPEN = "unreviewed"


ALL_TIME = Event(-math.inf, math.inf, OPEN)


def without(spans: Iterable[Event], holes: Iterable[Event]) -> list[Event]:
    """What is left of `spans` outside the `holes`."""
    gaps = merge_overlaps(hole for hole in holes if hole.end_s > hole.start_s)
    ends = [gap.end_s for gap in gaps]
    left = []
    for start_s, end_s, label in merge_overlaps(spans):
        at = bisect_right(ends, start_s)
        while at < len(gaps) and gaps[at].start_s < end_s:
            left.append(Event(start_s, gaps[at].start_s, label))
            start_s = gaps[at].end_s
            at += 1
        left.append(Event(start_s, end_s, label))
    return [piece for piece in left if piece.end_s > piece.start_s]


def _times(spans: Iterable[Event]) -> str:
    return some(f"{span.start_s:g}-{span.end_s:g} s" for span in spans)


def add_up(earlier: Labels, later: Labels, replaces: bool, name: str, duration_s: float) -> Labels:
    """The `later` labels, from the file `name`, count in the time that they have reviewed.

    There they clear an earlier seizure, if they are what `replaces`. Either way a problem says what happened.
    """
    whole = Event(0.0, duration_s, OPEN)
    reviewed = without([whole], later.unreviewed)
    if not reviewed and not later.doubts:
        return earlier
    if not earlier.is_known or later.doubts:
        return replace(later, unreviewed=without([whole], reviewed))

    seizures = earlier.seizures or []
    kept = without(seizures, without([ALL_TIME], [*later.unreviewed, *(later.seizures or [])]))
    problems = list(later.problems)
    if replaces and (cleared := without(seizures, kept)):
        problems.append(f"{name} replaces its earlier labels, and so takes away the seizure at {_times(cleared)}")
    elif not replaces:
        untouched = set(without(seizures, later.seizures or []))
        kept = [seizure for seizure in seizures if seizure in untouched]
        if kept:
            problems.append(f"its other labels have a seizure that {name} lacks ({_times(kept)}); it counts")
    together = merge_overlaps([*(later.seizures or []), *kept])
    return replace(later, seizures=together, problems=problems, unreviewed=without(earlier.unreviewed, reviewed))
