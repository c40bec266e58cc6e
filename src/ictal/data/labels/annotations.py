"""Turns annotations into seizures, by one rule for every file format, table and corpus.

A `Vocabulary` gives each annotation's text a `Meaning`. `interpret` pairs onset and end markers into seizures, and
returns `Labels`. `combine_labels` merges the labels that two sources give one recording.

A missed seizure would be trained and scored as background. So any annotation that could be a seizure and is not
understood becomes a doubt, and a doubt leaves the recording unlabelled rather than seizure-free.
"""

import math
import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from ictal.config.schema import DataConfig
from ictal.io.source import Event, Source
from ictal.utils.errors import join_some


class Meaning(IntEnum):
    """What an annotation's text says about a seizure. The members are ordered by strength, and can be compared."""

    UNKNOWN = 0  # nothing in it suggests a seizure
    NO_SEIZURE = 1
    DOUBTFUL = 2  # it may be a seizure
    KIND = 3  # a seizure type such as "focal": a seizure in a table of seizures, and doubtful elsewhere
    SEIZURE = 4
    ONSET = 5
    END = 6


_TUSZ_CODES = "seiz|fnsz|gnsz|spsz|cpsz|absz|tnsz|cnsz|tcsz|atsz|mysz|nesz"
_NOUN = rf"(?:seizures?|sz|ictal|ictus|{_TUSZ_CODES})"
_KINDS = (
    "focal|generali[sz]ed|partial|complex|simple|absence|tonic|clonic|atonic|myoclonic|aware|impaired|awareness|"
    "unaware|motor|nonmotor|secondar(?:il)?y|gtcs?|fbtcs?|fias|fas|cps|sps|spasms?|subclinical|electrographic|"
    "electroclinical"
)
_QUALIFIER = (
    rf"(?:{_KINDS}|eeg|clinical|electrical|epileptic|typical|atypical|bilateral|left|right|temporal|frontal|to|\d+)"
)
_SEIZURE_NAME = rf"(?:{_QUALIFIER} )*{_NOUN}(?: (?:{_QUALIFIER}|event|activity|no|nr))*"
_STARTS = "onsets?|starts?|started|begins?|beginning|on"
_ENDS = "offsets?|ends?|ended|stops?|stopped|off|over|termination"


def _marker_pattern(edges: str) -> str:
    """Build a pattern for a seizure's name with one of the words `edges` after it or before it."""
    edge_last = rf"{_SEIZURE_NAME} (?:{edges})(?: {_QUALIFIER})*"
    edge_first = rf"(?:{_QUALIFIER} )?(?:{edges}) (?:of )?(?:the )?{_SEIZURE_NAME}"
    return f"{edge_last}|{edge_first}"


_NOT_A_SEIZURE = (
    r"bckg|background|normal|baseline|none|impd|impedance|artifacts?|artefacts?|noise|sleep|awake|wake|spikes?|ieds?|"
    r"eyes? \w+|lights? o(?:n|ff|ut)|blinks?|movement|muscle|chewing|photic|hyperventilation"
)
_RULES = {
    Meaning.END: _marker_pattern(_ENDS),
    Meaning.ONSET: _marker_pattern(_STARTS),
    Meaning.SEIZURE: _SEIZURE_NAME,
    Meaning.NO_SEIZURE: (
        rf"{_NOT_A_SEIZURE}|(?:no|non|not|not a|without) ?(?:{_QUALIFIER} )*{_NOUN}s?"
        r"(?: (?:activity|seen|noted|observed|recorded|event))*|"
        rf"{_NOUN} ?free|(?:inter|pre|post) ?ictal(?: \w+)?"
    ),
    Meaning.KIND: rf"(?:{_QUALIFIER} )*(?:{_KINDS})(?: {_QUALIFIER})*",
}
_SUGGESTIVE = re.compile(
    rf"seiz|siez|sezu|sei?z?ure\b|\bsz|sz\b|\bictus|{_TUSZ_CODES}|"
    r"(?<!inter)(?<!pre)(?<!post)(?<!inter )(?<!pre )(?<!post )ictal|"
    r"convuls|status epilep|epileptic (?:event|fit|attack|spasm)|tonic clonic|\bgtcs?\b|^(?:\w+ )?(?:onset|offset)$|"
    r"anf[aä]ll|\bcrise|\bcrisi|aanval|napad|n[oö]bet|kohtaus|приступ|судорог|発作|发作|癫痫|발작"
)
_NOT_A_SEIZURE_EDGE = re.compile(
    r"(?:stim\w*|sleep|recording|trial|block|tone|sound|task|dc|photic|hv) (?:onset|offset)"
)


def _fold(label: str) -> str:
    """Return a label in lower case, with single spaces."""
    return " ".join(label.casefold().split())


def _words(label: str) -> str:
    """Split a label into lower-case words: `SeizureOnset_2` gives `seizure onset 2`. A question mark is kept."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z\d])|(?<=\d)(?=[A-Za-z])|(?<=[A-Z])(?=\d)", " ", label).casefold()
    spaced = re.sub(r"\b(seizure|sz)(onset|offset|start|end|stop)\b", r"\1 \2", spaced)
    return " ".join(re.sub(r"[^\w?]|_", " ", spaced).split())


def suggests_seizure(text: str) -> bool:
    """Return whether any word of `text` resembles a word for a seizure, in any of several languages."""
    return bool(_SUGGESTIVE.search(_words(text)))


@lru_cache(maxsize=4096)
def _default_meaning(label: str) -> Meaning:
    """Return what a label means in the usual terms of clinical EEG, without the user's settings."""
    words = _words(label[:200])
    for meaning, rule in _RULES.items():
        if re.fullmatch(rule, words):
            return meaning
    if re.fullmatch(r"sz[_-][\w-]+", _fold(label)):  # SzCORE's types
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
    """Gives labels their meaning: by the user's lists of labels first, and else by the usual terms of clinical EEG."""

    seizures: frozenset[str] = frozenset()
    ends: frozenset[str] = frozenset()
    others: frozenset[str] = frozenset()

    @classmethod
    def of(cls, options: DataConfig) -> "Vocabulary":
        """Build the vocabulary from `data.seizure_labels`, `data.end_labels` and `data.other_labels`."""
        return cls(
            seizures=frozenset(map(_fold, options.seizure_labels)),
            ends=frozenset(map(_fold, options.end_labels)),
            others=frozenset(map(_fold, options.other_labels)),
        )

    def meaning(self, label: str) -> Meaning:
        """Return what a label means. In BrainVision's `type/text`, either part may carry the meaning."""
        kind, slash, text = label.partition("/")
        spellings = {_fold(label)}
        if slash:
            spellings |= {_fold(text), _fold(kind)}
        if self.ends & spellings:
            return Meaning.END
        if self.seizures & spellings:
            return Meaning.SEIZURE
        if self.others & spellings:
            return Meaning.NO_SEIZURE
        whole = _default_meaning(label)
        if slash and whole <= Meaning.DOUBTFUL and not suggests_seizure(kind):
            return _default_meaning(text)
        return whole


_POINT_S = 0.099  # a marker may be one sample long
_NOMINAL_S = 1.0  # some systems give every marker this length
_POINTS_ELSEWHERE = re.compile(r"^p_comment|^(see|siehe|voir|cf)\b|\.(cmt|lay|xml|json|csv|txt|xlsx?)\b", re.IGNORECASE)
_BY_PERSYST = re.compile(r"@(Seizures?[A-Z(]|Spike)")  # its detectors' notes, as its exports to EDF+ have them
_HOW_TO_CLASSIFY = "add it to --data.seizure_labels or --data.other_labels"


class TimedRow(NamedTuple):
    """A table's row that has times, with its cells by `heading_key`. Those describe that span only."""

    span: Event
    is_seizure: bool
    cells: dict[str, str]


@dataclass
class Labels:
    """One recording's seizures, with everything that limits their use.

    `seizures` is None if nothing says whether there are any. `problems` are only warnings, whereas any of `doubts`
    leaves the recording unlabelled.
    """

    seizures: list[Event] | None = None
    ignored: list[str] = field(default_factory=list)  # the texts of annotations that are no seizure
    problems: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    is_explicit: bool = False  # somebody wrote down seizures, or that there are none
    from_annotations: bool = False  # from the EEG file's annotations, which a machine may have written
    seizure_free_doubts: list[str] = field(default_factory=list)  # doubts that count only if there is no seizure
    unreviewed: list[Event] = field(default_factory=list)  # time that is neither seizure nor background
    is_throughout: bool = False  # a reader went through all of it in the viewer, and left the `unreviewed` time open
    timed_rows: list[TimedRow] = field(default_factory=list)  # of all tables, of which a later one overrules

    @property
    def is_known(self) -> bool:
        """Whether `seizures` can be used. Annotations without a seizure do not prove a recording seizure-free."""
        if self.doubts or self.seizures is None:
            return False
        return bool(self.seizures) or self.is_explicit or not (self.from_annotations or self.seizure_free_doubts)


def merge_overlaps(events: Iterable[Event]) -> list[Event]:
    """Sort events, and merge those that overlap. A merged event keeps the label of its first part."""
    merged: list[Event] = []
    for event in sorted(events):
        if merged and event.start_s < merged[-1].end_s:
            merged[-1] = merged[-1]._replace(end_s=max(merged[-1].end_s, event.end_s))
        else:
            merged.append(event)
    return merged


def _is_onset_marker(event: Event, meaning: Meaning, point_s: float) -> bool:
    """Return whether an annotation marks a moment, rather than a whole seizure."""
    length = event.end_s - event.start_s
    return length <= point_s or (meaning == Meaning.ONSET and length <= _NOMINAL_S)


def _pair_markers(marks: Sequence[tuple[Event, Meaning]], point_s: float, doubts: list[str]) -> list[Event]:
    """Pair onset and end markers into seizures, and add a message to `doubts` for each marker without a partner.

    An end marker closes all open onsets, of which there may be several, such as an electrical and a clinical onset. An
    annotation that is longer than `point_s` is a whole seizure.
    """
    seizures: list[Event] = []
    open_onsets: dict[str, Event] = {}  # by label
    unended: list[Event] = []
    end_labels: dict[float, set[str]] = defaultdict(set)  # the labels of the end markers, by their time
    ends_first = sorted(marks, key=lambda mark: (mark[0].start_s, mark[1] != Meaning.END))
    for event, meaning in ends_first:
        if meaning != Meaning.END:
            if not _is_onset_marker(event, meaning, point_s):
                seizures.append(event)
            elif event.label not in open_onsets:
                open_onsets[event.label] = event
            elif event.start_s - open_onsets[event.label].start_s > _NOMINAL_S:
                unended.append(open_onsets[event.label])
            continue

        if open_onsets:
            seizures.append(min(open_onsets.values())._replace(end_s=event.start_s))
            open_onsets.clear()
        elif seizures and _may_end(seizures[-1], event, end_labels[seizures[-1].end_s]):
            seizures[-1] = seizures[-1]._replace(end_s=max(seizures[-1].end_s, event.start_s))
        else:
            doubts.append(f"{event.label!r} at {event.start_s:g} s ends a seizure that has no onset")
        end_labels[event.start_s].add(event.label)

    for onset in open_onsets.values():
        if not any(seizure.start_s <= onset.start_s < seizure.end_s for seizure in seizures):
            unended.append(onset)
    for onset in dict.fromkeys(unended):
        doubts.append(
            f"the seizure {onset.label!r} at {onset.start_s:g} s has no duration; give it one, or name the marker "
            "that ends it with --data.end_labels"
        )
    return seizures


def _may_end(seizure: Event, end: Event, end_labels: set[str]) -> bool:
    """Return whether an end marker without an open onset belongs to the previous `seizure`.

    It does if the seizure has only a nominal length, ends about there, or was ended by another kind of marker.
    `end_labels` are the labels of the markers that ended the seizure.
    """
    is_nominal = seizure.end_s - seizure.start_s <= _NOMINAL_S
    return is_nominal or end.start_s <= seizure.end_s + _NOMINAL_S or bool(end_labels and end.label not in end_labels)


def interpret(
    annotations: Iterable[Event], vocabulary: Vocabulary, *, has_markers: bool = True, lists_seizures: bool = False
) -> Labels:
    """Find the seizures among all of a recording's annotations. Each seizure keeps its annotation's label.

    Without `has_markers`, any annotation with a length is a whole seizure, however short. With `lists_seizures`, a bare
    seizure type such as "focal" is a seizure too.
    """
    labels = Labels()
    marks = []
    doubtful = set()
    for event in dict.fromkeys(annotations):  # an annotation may be repeated for each of its channels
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
        labels.doubts.append(f"{join_some(map(repr, sorted(doubtful)))} may be a seizure; {_HOW_TO_CLASSIFY}")
    labels.seizures = _pair_markers(marks, _POINT_S if has_markers else 0.0, labels.doubts)
    return labels


def labels_from_annotations(source: Source, vocabulary: Vocabulary, beside: Sequence[Event] = ()) -> Labels:
    """Build labels from a file's annotations, and from the annotations of the files `beside` it.

    Without any annotation the recording is unlabelled, as nobody is known to have reviewed it.
    """
    annotations = [event for event in [*source.annotations(), *beside] if not _BY_PERSYST.match(event.label)]
    labels = interpret(annotations, vocabulary) if annotations else Labels()
    labels.from_annotations = True
    lost = source.lost_annotations
    if lost and (annotations or lost not in source.problems or "decode" in lost):
        labels.doubts.append(f"its annotations may be incomplete ({lost})")
    unknown = [event.label for event in annotations if vocabulary.meaning(event.label) == Meaning.UNKNOWN]
    for text in dict.fromkeys(unknown):
        if not source.is_legible(text):
            labels.seizure_free_doubts.append(f"the note {text!r} may be in another code page; {_HOW_TO_CLASSIFY}")
        elif _POINTS_ELSEWHERE.search(text):
            labels.seizure_free_doubts.append(f"the note {text!r} only points elsewhere; list its seizures in a table")
    return labels


def fit_to_recording(seizures: Sequence[Event], source: Source, problems: list[str]) -> list[Event] | None:
    """Clip seizures to the recording and merge overlaps, and add a message to `problems` for each change.

    Returns None if all seizures lie outside the recording, which must then not pass as seizure-free.
    """
    length = source.duration_s
    inside = []
    for start, end, _ in dict.fromkeys(seizures):
        span = f"the seizure at {start:g}-{end:g} s"
        if not (start < length and end > max(start, 0)):
            problems.append(f"{span} is outside its file ({length:g} s) and is left out")
            continue
        if start < 0 or end > length + 0.01:
            problems.append(f"{span} reaches outside its file ({length:g} s) and is cut to fit")
        if not any(start < first_s + length_s and end > first_s for first_s, length_s, _ in source.segments):
            problems.append(f"{span} lies in a gap of the recording")
        inside.append(Event(max(start, 0.0), min(end, length)))
    merged = merge_overlaps(inside)
    if len(merged) < len(inside):
        problems.append("overlapping seizures are merged")
    if seizures and not merged:
        return None
    return merged


UNREVIEWED = "unreviewed"  # the label of time that nobody has reviewed


ALL_TIME = Event(-math.inf, math.inf, UNREVIEWED)


def subtract_spans(spans: Iterable[Event], holes: Iterable[Event]) -> list[Event]:
    """Return the parts of `spans` that lie outside `holes`, sorted and with their labels."""
    gaps = merge_overlaps(hole for hole in holes if hole.end_s > hole.start_s)
    ends = [gap.end_s for gap in gaps]
    left = []
    for start_s, end_s, label in merge_overlaps(spans):
        index = bisect_right(ends, start_s)
        while index < len(gaps) and gaps[index].start_s < end_s:
            left.append(Event(start_s, gaps[index].start_s, label))
            start_s = gaps[index].end_s
            index += 1
        left.append(Event(start_s, end_s, label))
    return [piece for piece in left if piece.end_s > piece.start_s]


def _format_spans(spans: Iterable[Event]) -> str:
    return join_some(f"{span.start_s:g}-{span.end_s:g} s" for span in spans)


def combine_labels(earlier: Labels, later: Labels, replaces: bool, name: str, duration_s: float) -> Labels:
    """Lay the `later` labels, from the file `name`, over a recording's `earlier` labels.

    The later labels count only in the time that they have reviewed. An earlier seizure that they lack in that time is
    removed if `replaces` is set, and kept otherwise. Either way a problem tells the user. What a reader of all of the
    recording left open is no longer background, as it may be a seizure that the earlier labels missed.
    """
    later = replace(later, timed_rows=earlier.timed_rows + later.timed_rows)
    whole = Event(0.0, duration_s, UNREVIEWED)
    reviewed = subtract_spans([whole], later.unreviewed)
    if not reviewed and not later.doubts and not (later.is_throughout and earlier.is_known):
        return replace(earlier, timed_rows=later.timed_rows)
    if not earlier.is_known or later.doubts:
        return replace(later, unreviewed=subtract_spans([whole], reviewed))

    seizures = earlier.seizures or []
    kept = subtract_spans(seizures, subtract_spans([ALL_TIME], [*later.unreviewed, *(later.seizures or [])]))
    problems = list(later.problems)
    if replaces and (cleared := subtract_spans(seizures, kept)):
        times = _format_spans(cleared)
        problems.append(f"{name} replaces its earlier labels, and so takes away the seizure at {times}")
    elif not replaces:
        untouched = set(subtract_spans(seizures, later.seizures or []))
        kept = [seizure for seizure in seizures if seizure in untouched]
        if kept:
            problems.append(f"its other labels have a seizure that {name} lacks ({_format_spans(kept)}); it counts")
    together = merge_overlaps([*(later.seizures or []), *kept])
    unreviewed = subtract_spans([whole] if later.is_throughout else earlier.unreviewed, [*reviewed, *together])
    return replace(later, seizures=together, problems=problems, unreviewed=unreviewed)
